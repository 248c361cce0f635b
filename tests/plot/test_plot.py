"""What the pictures hold, against formulas worked out by hand."""

import io
import itertools
import subprocess
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.markers import MarkerStyle
from matplotlib.quiver import Quiver

import vicon as vc
from vicon import plot, traffic


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def drawn(ax, label):
    """The points of the line or the corners of the polygon with a label."""
    (artist,) = [a for a in (*ax.lines, *ax.patches) if a.get_label() == label]
    return artist.get_xydata() if artist in ax.lines else artist.get_xy()[:-1]


def assert_same_points(found, expected, atol=1e-6):
    assert len(found) == len(expected)
    for point in expected:
        assert np.abs(found - point).max(axis=1).min() <= atol, (point, found)


def svg(ax):
    """The figure with its text as text, except what was read as mathematics."""
    with plt.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(buffer := io.StringIO(), format="svg")
    return buffer.getvalue()


def duel(costs, low=0, high=None, shared=lambda x, y: [], names=("x", "y")):
    x, y = (cp.Variable(name=name, bounds=[low, high]) for name in names)
    players = [vc.Player(v, cp.Minimize(c)) for v, c in zip((x, y), costs(x, y), strict=True)]
    return vc.Game(players, shared(x, y)), x, y


def cournot(**options):
    """F = (2x + y - 9, x + 2y - 8), which is zero at (10/3, 7/3)."""
    return duel(lambda x, y: (x * (x + y - 9), y * (x + y - 8)), **options)


def zero_sum(floor=11):
    """The equilibria are [floor, 60] x {10}."""
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    payment = 20 - 0.1 * x * y + x
    buyer = vc.Player(x, cp.Minimize(payment), [x >= floor, x <= 60], name="buyer")
    seller = vc.Player(y, cp.Maximize(payment), [y >= 10, y <= 50], name="seller")
    return vc.Game([buyer, seller]), x, y


def halving(steps):
    """Extragradient on F(z) = z with step 1/2 multiplies z by 1 - 1/2 + 1/4."""
    z = cp.Variable(2, name="z")
    vi = vc.VI({z: z})
    return vi, vi.solve("eg", accelerate=False, step=0.5, max_iters=steps, start={z: [4, 3]})


# Convergence


def test_convergence_draws_the_steps_of_a_known_recursion(ax):
    assert plot.convergence(halving(12)[1], "step_norm", ax=ax) is ax
    k, length = drawn(ax, "eg").T
    assert k.tolist() == list(range(13))
    assert length[1:] == pytest.approx(5 * 0.25 * 0.75 ** np.arange(12))
    assert 0 < length[0] <= 1e-16  # no step yet: a zero, which must stay on the axis
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel()) == ("linear", "log", "step norm")


def test_several_runs_get_their_own_labels_and_long_ones_a_log_axis(ax):
    short, long = halving(5)[1], halving(300)[1]
    plot.convergence([short, long], ax=ax)
    plot.convergence({"mine": short}, ax=ax)
    assert [t.get_text() for t in ax.get_legend().texts] == ["eg (1)", "eg (2)", "mine"]
    assert [drawn(ax, label)[-1, 0] for label in ("eg (1)", "eg (2)")] == [5, 300]
    assert ax.get_xscale() == "symlog" and ax.get_xlim()[1] > 300


def test_the_objective_is_drawn_on_a_linear_axis(ax):
    game, x, y = zero_sum()
    result = vc.Problem(cp.Minimize(x**2 + y**2), game).solve("ir-eg-sm", start={x: 40, y: 30})
    plot.convergence(result, "value", against="seconds", ax=ax)
    assert drawn(ax, "ir-eg-sm")[[0, -1], 1] == pytest.approx([2500, 221])
    assert (ax.get_xlabel(), ax.get_yscale()) == ("seconds", "linear")


# The plane


def test_a_duopoly_has_its_textbook_picture(ax):
    assert plot.plane(cournot(high=10)[0], ax=ax) is ax
    assert_same_points(drawn(ax, "feasible set"), [(0, 0), (10, 0), (10, 10), (0, 10)])
    assert_same_points(drawn(ax, "equilibrium"), [(10 / 3, 7 / 3)])
    levels = np.linspace(0, 10, 101)
    x, y = drawn(ax, "best response of player 1").T
    assert np.interp(levels, y, x) == pytest.approx(np.maximum(9 - levels, 0) / 2, abs=0.02)
    x, y = drawn(ax, "best response of player 2").T
    assert np.interp(levels, x, y) == pytest.approx(np.maximum(8 - levels, 0) / 2, abs=0.02)


def test_arrows_point_against_the_operator_from_feasible_points(ax):
    plot.plane(cournot(shared=lambda x, y: [x + 4 * y <= 8])[0], ax=ax)
    (field,) = [c for c in ax.collections if isinstance(c, Quiver)]
    x, y = field.get_offsets().T
    assert len(x) > 50 and (x >= 0).all() and (y >= 0).all() and (x + 4 * y <= 8 + 1e-6).all()
    assert field.angles == "xy"
    assert np.arctan2(field.V, field.U) == pytest.approx(np.arctan2(8 - x - 2 * y, 9 - 2 * x - y))


def test_a_shared_constraint_cuts_the_set_and_the_responses(ax):
    plot.plane(cournot(shared=lambda x, y: [x + y <= 5])[0], ax=ax)
    assert_same_points(drawn(ax, "feasible set"), [(0, 0), (5, 0), (0, 5)])
    assert_same_points(drawn(ax, "equilibrium"), [(3, 2)])
    x, y = drawn(ax, "best response of player 1").T
    assert x == pytest.approx(np.minimum((9 - y) / 2, 5 - y), abs=1e-4)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e5])
def test_a_disc_is_round_in_any_unit(ax, unit):
    z = cp.Variable(2, name="z")
    plot.plane(vc.VI({z: z - unit * np.array([3, 4])}, [cp.norm(z) <= unit]), ax=ax)
    x, y = drawn(ax, "feasible set").T / unit
    assert np.hypot(x, y) == pytest.approx(1, abs=1e-5)
    assert (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 == pytest.approx(np.pi, rel=2e-3)
    assert_same_points(drawn(ax, "equilibrium") / unit, [(0.6, 0.8)])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("z[0]", "z[1]")


def test_a_segment_of_equilibria_is_drawn_whole(ax):
    plot.plane(zero_sum()[0], ax=ax)
    assert_same_points(drawn(ax, "equilibria"), [(11, 10), (60, 10)], 1e-5)
    assert drawn(ax, "best response of seller")[:, 1] == pytest.approx(10)


def test_a_line_of_equilibria_crosses_the_whole_picture(ax):
    game, _, _ = duel(lambda x, y: [(x + y - 1) ** 2] * 2, low=None)
    plot.plane(game, limits=((-3, 3), (-2, 2)), ax=ax)
    ends = drawn(ax, "equilibria")
    assert ends.sum(axis=1) == pytest.approx([1, 1], abs=1e-5)
    assert ends[:, 0].min() < -3 and ends[:, 0].max() > 3
    assert (ax.get_xlim(), ax.get_ylim()) == ((-3, 3), (-2, 2))


def test_where_every_point_is_an_equilibrium_the_area_is_filled(ax):
    z = cp.Variable(2, nonneg=True)
    plot.plane(vc.VI({z: 0}, [cp.sum(z) <= 1]), ax=ax)
    assert_same_points(drawn(ax, "equilibria"), [(0, 0), (1, 0), (0, 1)])


def test_a_feasible_set_without_interior_is_a_segment(ax):
    z = cp.Variable(2, nonneg=True)
    plot.plane(vc.VI({z: cp.hstack([z[0] - 1, 2 * z[1]])}, [cp.sum(z) == 2]), ax=ax)
    assert_same_points(drawn(ax, "feasible set"), [(2, 0), (0, 2)])
    assert_same_points(drawn(ax, "equilibrium"), [(5 / 3, 1 / 3)])


def test_all_three_equilibria_of_a_coordination_game_are_found(ax):
    game, _, _ = duel(lambda p, q: (p * (2 - 3 * q), q * (1 - 3 * p)), high=1)
    plot.plane(game, ax=ax)
    assert_same_points(drawn(ax, "equilibria found"), [(0, 0), (1 / 3, 2 / 3), (1, 1)])
    # At q = 2/3 the first player is indifferent, so the curve has no gap.
    p, q = drawn(ax, "best response of player 1").T
    assert p == pytest.approx((q > 2 / 3) * 1.0, abs=1e-5)
    (jump,) = np.flatnonzero(np.diff(p) > 0.5)
    assert q[jump] == pytest.approx(2 / 3, abs=1e-3)


def test_a_jump_is_left_open_and_a_stationary_point_is_no_equilibrium(ax):
    """The first player flees from the second, and F is zero wherever they meet."""
    game, _, _ = duel(lambda x, y: (-((x - y) ** 2), (y - x) ** 2), high=10)
    plot.plane(game, ax=ax)
    x, y = drawn(ax, "best response of player 1").T
    (gap,) = np.flatnonzero(np.isnan(x))
    assert x[:gap] == pytest.approx(10) and x[gap + 1 :] == pytest.approx(0, abs=1e-6)
    assert y[[gap - 1, gap + 1]] == pytest.approx(5, abs=0.01)
    assert not any("equilibri" in text.get_text() for text in ax.get_legend().texts)


def test_a_contest_on_an_unbounded_set_is_framed_around_its_equilibrium(ax):
    game, _, _ = duel(lambda x, y: (x - 400 * x / (x + y), y - 100 * y / (x + y)))
    plot.plane(game, ax=ax)
    assert_same_points(drawn(ax, "equilibrium"), [(64, 16)], 1e-4)
    assert ax.get_xlim()[0] < 0 and 64 < ax.get_xlim()[1] < 640
    x, y = drawn(ax, "best response of player 2")[1:].T
    assert y == pytest.approx(np.maximum(10 * np.sqrt(x) - x, 0), abs=0.01)


def test_a_response_follows_a_kink(ax):
    game, _, _ = duel(lambda x, y: (cp.abs(x - y) + x**2 / 8, (y - 1) ** 2), high=10)
    plot.plane(game, ax=ax)
    x, y = drawn(ax, "best response of player 1").T
    assert x == pytest.approx(np.minimum(y, 4), abs=1e-3)


def test_iterates_are_those_of_the_recursion(ax):
    vi, result = halving(6)
    plot.plane(vi, {"run": result}, ax=ax)
    assert drawn(ax, "run") == pytest.approx(np.outer(0.75 ** np.arange(7), [4, 3]))
    assert ax.get_xlim()[1] > 4 and ax.get_ylim()[1] > 3


def test_axes_follow_the_order_of_the_players_not_of_the_entries(ax):
    q = cp.Variable(2, name="q")
    game = vc.Game([vc.Player(q[i], cp.Minimize((q[i] - 1 - i) ** 2)) for i in (1, 0)])
    plot.plane(game, game.solve(), ax=ax)
    assert ax.get_xlabel() == "q[1]"
    assert_same_points(drawn(ax, "equilibrium"), [(2, 1)])
    assert drawn(ax, "eg")[-1] == pytest.approx([2, 1])


@pytest.mark.parametrize("sign", [1, -1], ids=["monotone", "not monotone"])
def test_drawing_leaves_values_and_prices_alone(ax, sign):
    game, x, y = duel(lambda x, y: [sign * (x + y - 1) ** 2] * 2, shared=lambda x, y: [x + y <= 3])
    x.value, y.value = 0.25, 0.125
    plot.plane(game, ax=ax)
    plot.monotonicity(game, ax=ax)
    assert (x.value, y.value, game.shared[0].dual_value) == (0.25, 0.125, None)


def test_names_stay_text(ax):
    x, y = cp.Variable(name="$x$"), cp.Variable(name=r"a_b_c$\oops{$")
    game = vc.Game([vc.Player(v, cp.Minimize((v - 1) ** 2), name="$1 or $2") for v in (x, y)])
    plot.plane(game, {"_first": game.solve()}, ax=ax)
    page = svg(ax)
    for name in (">$x$<", r">a_b_c$\oops{$<", "best response of $1 or $2<", "_first<"):
        assert name in page


# Monotonicity


def red_area(ax):
    """A test of whether a point lies in a band of the map below zero."""
    (bands,) = ax.collections
    paths = [p for p, layer in zip(bands.get_paths(), bands.layers, strict=True) if layer < 0]
    return lambda point: any(len(path) and path.contains_point(point) for path in paths)


def test_the_map_is_red_where_the_jacobian_is_indefinite(ax):
    """J = [[1, 2y], [0, 1]], whose symmetric part has the least eigenvalue 1 - |y|."""
    x, y = cp.Variable(name="x", bounds=[0, 1]), cp.Variable(name="y", bounds=[-0.5, 3])
    assert plot.monotonicity(vc.VI({x: x + y**2, y: y}), ax=ax) is ax
    is_red = red_area(ax)
    assert [is_red((0.4, y)) for y in (-0.4, 0.5, 0.98, 1.02, 2.9)] == [0, 0, 0, 1, 1]
    (bands,) = ax.collections
    assert (bands.zmin, bands.zmax) == pytest.approx((-2, 1), abs=0.03)
    (ax_, ay), (bx, by) = drawn(ax, "witness")
    assert (ax_ + ay**2 - bx - by**2) * (ax_ - bx) + (ay - by) ** 2 < 0


@pytest.mark.parametrize(
    "model",
    [
        lambda: zero_sum()[0],
        lambda: duel(lambda x, y: [cp.exp(0.3 * x + 0.7 * y)] * 2, high=1)[0],
        lambda: vc.VI.from_callable(lambda z: [z[1] + z[0] ** 3, 1 - z[0]], cp.Variable(2)),
    ],
    ids=["skew", "singular", "callable"],
)
def test_rounding_does_not_paint_a_monotone_model_red(ax, model):
    plot.monotonicity(model(), ax=ax)
    assert ax.collections[0].zmin >= 0 and not ax.lines


def test_a_larger_model_shows_the_fall_between_its_witness_points(ax):
    z = cp.Variable(3, bounds=[-2, 2])
    vi = vc.VI({z: z**3 - z})
    plot.monotonicity(vi, ax=ax)
    a, b = (point[z] for point in vi.check_monotonicity().witness)
    t, slope = ax.lines[0].get_xydata().T
    points = a + np.outer(t, b - a)
    assert slope == pytest.approx((points**3 - points) @ (b - a)) and slope[-1] < slope[0]
    rate = (3 * points**2 - 1) @ (b - a) ** 2
    clear = np.abs(rate) > 0.05 * np.abs(rate).max()
    assert (np.isfinite(drawn(ax, "falls: not monotone")[:, 1]) == (rate < 0))[clear].all()


# Sweeps


def test_best_and_worst_enclose_a_band(ax):
    floor, floors = cp.Parameter(name="$floor$"), np.array([30.0, 11.0, 50.0])
    game, x, y = zero_sum(floor)
    best, worst = (
        vc.sweep(vc.Problem(sense(x**2 + y**2), game), {floor: floors})
        for sense in (cp.Minimize, cp.Maximize)
    )
    assert plot.sweep(floor, best, worst, ax=ax) is ax
    low, high = [(11, 221), (30, 1000), (50, 2600)], [(11, 3700), (30, 3700), (50, 3700)]
    assert drawn(ax, "best") == pytest.approx(np.array(low))
    assert drawn(ax, "worst") == pytest.approx(np.array(high))
    band = ax.collections[0].get_paths()[0]
    assert [band.contains_point((30, v)) for v in (900, 1100, 3600, 3800)] == [0, 1, 1, 0]
    assert ">$floor$<" in svg(ax)


def test_each_entry_gets_a_curve_and_a_failed_point_a_gap(ax):
    slope, z = cp.Parameter(2, name="slope"), cp.Variable(2, name="z", nonneg=True)
    vi = vc.VI({z: cp.multiply(slope, z) - np.array([1, 6])})
    results = []
    for slope.value in ([1, 3], [0, 3], [4, 3]):  # at a slope of 0 there is no equilibrium
        results.append(vi.solve())
    plot.sweep(slope[0], results, expression=z, ax=ax)
    expected = np.array([(1, 1), (np.nan, np.nan), (4, 0.25)])
    assert drawn(ax, "z[0]") == pytest.approx(expected, nan_ok=True)
    assert drawn(ax, "z[1]")[:, 1] == pytest.approx([2, np.nan, 2], nan_ok=True)


def test_a_constraint_stands_for_its_price(ax):
    """Under x + y <= cap, the two conditions add up to 3 cap - 17 + 2 price = 0."""
    cap = cp.Parameter(name="cap")
    game, _, _ = cournot(shared=lambda x, y: [x + y <= cap])
    plot.sweep(cap, vc.sweep(game, {cap: [3, 5, 7]}), expression=game.shared[0], ax=ax)
    assert drawn(ax, "dual value") == pytest.approx(np.array([(3, 4), (5, 1), (7, 0)]))


def test_a_point_that_is_only_stationary_is_hollow(ax):
    bend, x = cp.Parameter(), cp.Variable(bounds=[1, 2])
    game = vc.Game([vc.Player(x, cp.Minimize(bend * (x**2 + x)))])
    results = [game.solve(check=False) for bend.value in (-1, 1)]
    plot.sweep(bend, results, expression=x, ax=ax)
    hollow = [line.get_xydata() for line in ax.lines if line.get_markerfacecolor() == "white"]
    assert_same_points(np.concatenate(hollow), [(-1, 2)])
    assert "stationary only" in [text.get_text() for text in ax.get_legend().texts]


# Networks


def roads():
    """Times 1 + f, 2 + f and 9 from node 5 to node 7, so its 5 trips split into 3, 2 and 0."""
    links, times = [(5, 7), (5, 7), (5, 7), (7, 20)], np.array([1, 2, 9, 1])
    network = traffic.Network(
        links, {(5, 20): 5}, free_flow_time=times, capacity=times, b=[1, 1, 0, 0], power=1
    )
    return traffic.assign(network, verbose=False)


def grid(side):
    nodes = np.arange(side * side).reshape(side, side) + 1
    pairs = np.c_[nodes[:, :-1].ravel(), nodes[:, 1:].ravel()]
    pairs = np.r_[pairs, np.c_[nodes[:-1].ravel(), nodes[1:].ravel()]]
    network = traffic.Network(pairs, {(1, side * side): 1}, free_flow_time=1, capacity=1, b=0)
    return traffic.assign(network, verbose=False)


def test_links_run_between_their_nodes_as_wide_as_their_flows(ax):
    assert plot.network(roads(), {5: (0, 0), 7: (2, 0), 20: (2, 1)}, ax=ax) is ax
    idle, busy = ax.collections
    ends = [arc[[0, -1]].tolist() for arc in busy.get_segments()]
    assert ends == [[[0, 0], [2, 0]], [[0, 0], [2, 0]], [[2, 0], [2, 1]]]
    assert np.asarray(busy.get_array()) == pytest.approx([3, 2, 5])
    three, two, five = busy.get_linewidths()
    assert five - three == pytest.approx(2 * (three - two)) and three > two
    assert sorted(text.get_text() for text in ax.texts) == ["2", "20", "3", "5", "5", "7"]
    middles = [arc[len(arc) // 2, 1] for arc in (*busy.get_segments()[:2], *idle.get_segments())]
    assert np.diff(sorted(middles)).min() > 0.2  # parallel links do not cover each other


def test_an_arrowhead_points_from_tail_to_head(ax):
    plot.network(roads(), {5: (0, 0), 7: (2, 0), 20: (5, 4)}, ax=ax)
    marker = MarkerStyle(ax.lines[-1].get_marker())
    tip = marker.get_transform().transform(marker.get_path().vertices[0])
    assert tip / np.linalg.norm(tip) == pytest.approx([0.6, 0.8])


def test_without_positions_no_labels_overlap_and_trips_go_right(ax):
    plot.network(traffic.assign(traffic.nguyen_dupuis(), verbose=False), ax=ax)
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert len(boxes) > 13 and not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    across = {text.get_text(): text.get_position()[0] for text in ax.texts}
    assert max(across["1"], across["4"]) < min(across["2"], across["3"])


@pytest.mark.parametrize("side", [8, 20])
def test_a_grid_is_laid_out_as_a_grid_with_a_colour_bar(ax, side):
    plot.network(grid(side), ax=ax)
    ends = np.array([arc[[0, -1]] for lines in ax.collections for arc in lines.get_segments()])
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)
    assert len(ends) == 2 * side * (side - 1) and lengths.min() > 0.1 * lengths.max()
    assert np.ptp(ends, axis=(0, 1)).min() > 0.7 * side * np.median(lengths)
    assert not ax.texts and ax.figure.axes[1].get_ylabel() == "flow"


# Bad input


def two_sweeps():
    level, x = cp.Parameter(name="level"), cp.Variable(name="x")
    vi = vc.VI({x: x - level})
    return level, x, *([vi.solve() for level.value in values] for values in ([1, 2], [1, 3]))


def of_size(size):
    z = cp.Variable(size)
    return vc.VI({z: z})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ax: plot.convergence([], ax=ax), "results is empty"),
        (lambda ax: plot.convergence(of_size(1), ax=ax), "what solve returns, not .* VI"),
        (lambda ax: plot.convergence(halving(1)[1], "gap", ax=ax), "no column 'gap'. It has iter"),
        (lambda ax: plot.convergence(halving(1)[1], "value", ax=ax), "needs an objective"),
        (lambda ax: plot.convergence(halving(1)[1], ax=ax.figure), "one matplotlib Axes"),
        (lambda ax: plot.plane(of_size(3), ax=ax), "two scalar variables, and this one has 3"),
        (lambda ax: plot.plane(vc.Problem(vi := of_size(2), vi), ax=ax), "For a Problem"),
        (lambda ax: plot.plane(cournot()[0], halving(1)[1], ax=ax), "no value for x"),
        (lambda ax: plot.plane(of_size(2), limits=(0, 1), ax=ax), "limits must be"),
        (lambda ax: plot.plane(of_size(2), limits=((1, 0), (0, 1)), ax=ax), "finite and rising"),
        (lambda ax: plot.plane(cournot()[0], limits=((-2, -1), (0, 1)), ax=ax), "no feasible"),
        (lambda ax: plot.monotonicity(of_size(3), ax=ax), 'verdict is "strongly_monotone"'),
        (lambda ax: plot.monotonicity(of_size(3), limits=((0, 1),) * 2, ax=ax), "has 3"),
        (lambda ax: plot.network(traffic.nguyen_dupuis(), ax=ax), "what traffic.assign returns"),
        (lambda ax: plot.network(roads(), {5: (0, 0)}, ax=ax), "lacks node 7"),
        (lambda ax: plot.network(roads(), {5: (0, np.nan)}, ax=ax), "position of node 5"),
        (lambda ax: plot.network(roads(), [(0, 0)], ax=ax), "positions must be"),
    ],
)
def test_bad_input_names_its_cause_and_draws_nothing(ax, call, cause):
    with pytest.raises(vc.ModelError, match=cause):
        call(ax)
    assert not ax.has_data()


def test_a_bad_sweep_names_its_cause(ax):
    level, x, first, second = two_sweeps()
    for arguments, expression, cause in [
        ((x, first), x, "must be a scalar cp.Parameter"),
        ((cp.Parameter(name="other", value=1), first), x, "has no parameter other"),
        ((level, first), None, "no objective"),
        ((level, first), "x", "must be a CVXPY expression"),
        ((level, []), x, "the list is empty"),
        ((level, first, second), x, "the same values"),
        ((level, first, first), cp.hstack([x, x]), "must have one entry"),
    ]:
        with pytest.raises(vc.ModelError, match=cause):
            plot.sweep(*arguments, expression=expression, ax=ax)
    assert not ax.has_data()


def test_without_axes_a_new_figure_is_made():
    plt.switch_backend("agg")
    first, second = (plot.convergence(halving(2)[1]) for _ in range(2))
    assert first.figure is not second.figure and len(first.lines) == len(second.lines) == 1
    plt.close("all")


def test_without_matplotlib_only_drawing_fails_and_says_what_to_install():
    script = """
import sys
sys.modules["matplotlib"] = None
import cvxpy as cp, vicon as vc
from vicon import plot
x = cp.Variable()
print(vc.VI({x: x - 1}).solve().status)
for name in plot.__all__:
    try:
        getattr(plot, name)(*[None] * (2 if name == "sweep" else 1))
    except ImportError as error:
        print(str(error).split(": ")[-1])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert run.stdout.splitlines() == ["optimal", *["pip install matplotlib"] * 5]
