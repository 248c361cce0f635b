"""One verdict for a box of parameter values. Each threshold is worked out by hand."""

import pickle
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

PROVED = ("monotone", "strongly_monotone")


def verdict(model, over):
    return model.check_monotonicity(over=over).verdict


def market(price, count=3, **options):
    q = cp.Variable(count, nonneg=True, name="q")
    return vc.Game(vc.Players(q, maximize=price(cp.sum(q)) * q - q), **options), q


def test_a_parameter_that_only_shifts_the_operator_needs_no_value():
    a, b = cp.Parameter(name="a"), cp.Parameter(value=2.0)
    game, _ = market(lambda total: b * (a - total), 2)
    report = game.check_monotonicity()  # J = 2 [[2, 1], [1, 2]]
    assert report.verdict == "strongly_monotone" and "cannot depend on a" in report.reason
    assert np.allclose([report.modulus, report.lipschitz], [2, 6]) and a.value is None
    b.value = -1.0
    assert game.check_monotonicity().verdict == "not_monotone"


def test_a_range_of_one_value_is_not_taken_for_an_idle_parameter():
    b, x = cp.Parameter(), cp.Variable()
    report = vc.VI({x: b * x}).check_monotonicity(over={b: (1, 1)})
    assert report.verdict == "strongly_monotone" and "cannot depend" not in report.reason


def test_a_capacity_and_an_entry_of_a_zero_sum_game_need_no_value():
    t, x, y = cp.Parameter(name="t"), cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    assert verdict(vc.VI({x: 2 * x - 1}, [x <= t]), None) == "strongly_monotone"
    game = vc.Game([vc.Player(x, cp.Minimize(t * x * y)), vc.Player(y, cp.Maximize(t * x * y))])
    assert verdict(game, None) == "monotone"


def test_a_parameter_that_decides_the_verdict_is_asked_for():
    b, x = cp.Parameter(name="b"), cp.Variable(nonneg=True)
    for model in (vc.VI({x: b * x}), vc.VI({x: x - x**3}, [x <= b])):
        with pytest.raises(vc.ModelError, match="parameter b has no value.*over="):
            model.check_monotonicity()


@pytest.mark.parametrize("count", [2, 3, 60])
def test_an_isoelastic_market_is_proved_up_to_the_exponent_one(count):
    e = cp.Parameter(pos=True, name="e")
    game, q = market(lambda total: 1 / cp.power(total, e), count)
    assert verdict(game, {e: (0.2, 1)}) in PROVED
    a, b = game.check_monotonicity(over={e: (0.2, 4)}).witness
    assert 1 < a[e] == b[e] <= 4 and e.value is None

    def F(x):
        return 1 - x.sum() ** -a[e] + a[e] * x * x.sum() ** (-a[e] - 1)

    assert (F(a[q]) - F(b[q])) @ (a[q] - b[q]) < 0 <= min(a[q].min(), b[q].min())


def test_the_modulus_holds_for_the_whole_range():
    b = cp.Parameter()
    game, _ = market(lambda total: 10 - b * total)
    assert np.isclose(game.check_monotonicity(over={b: (0.5, np.inf)}).modulus, 0.5)
    assert verdict(game, {b: (0, 3)}) == "monotone"


@pytest.mark.parametrize(
    "holds",
    [
        lambda x, r: [x >= 0, x <= r],
        lambda x, r: [x >= 0, x / r <= 1],
        lambda x, r: [cp.abs(x) <= r**2],
        lambda x, r: [cp.norm(x) <= r],
        lambda x, r: [x >= 0, cp.sum(x) <= r],
    ],
)
def test_a_parameter_may_move_the_set(holds):
    x, r = cp.Variable(2), cp.Parameter(pos=True)
    model = vc.VI({x: x - x**3 / 3}, holds(x, r))  # the slopes 1 - x² turn at 1
    assert verdict(model, {r: (0.1, 0.99)}) in PROVED
    for point in model.check_monotonicity(over={r: (0.1, 1.3)}).witness:
        x.value, r.value = point[x], point[r]
        assert 1 < r.value <= 1.3 and all(c.value(1e-12) for c in model.constraints)


def test_a_set_that_opens_only_inside_the_range_is_not_judged_by_its_ends():
    x, t = cp.Variable(nonneg=True), cp.Parameter()
    assert verdict(vc.VI({x: -x}, [x <= t, x <= 1 - t]), {t: (0, 1)}) == "not_monotone"


def test_a_matrix_with_two_to_the_870_corners():
    """The worst W is all at its top, or with the other sign, at its top between two halves."""
    n = 30
    x, W, links = cp.Variable(n), cp.Parameter((n, n)), 1 - np.eye(n)
    model = vc.VI({x: x - W @ x})
    assert verdict(model, {W: (0, links / (n - 1))}) in PROVED
    assert verdict(model, {W: (-1.99 * links / n, 0)}) in PROVED
    for low, high in ((0 * links, 1.01 * links / (n - 1)), (-2.05 * links / n, 0 * links)):
        found = model.check_monotonicity(over={W: (low, high)}).witness[0][W]
        assert ((low <= found) & (found <= high)).all()
        assert np.linalg.eigvalsh(found + found.T)[-1] > 2


@pytest.mark.parametrize("seed", range(12))
def test_a_small_interval_matrix_agrees_with_all_its_corners(seed):
    rng = np.random.default_rng(seed)
    middle, radius = rng.normal(size=(4, 4)), rng.uniform(0, 1, (4, 4))
    signs = (np.outer(s, s) for s in product((-1, 1), repeat=4))
    least = min(np.linalg.eigvalsh((m := middle - s * radius) + m.T)[0] / 2 for s in signs)
    x, W, units = cp.Variable(4), cp.Parameter((4, 4)), 10.0 ** rng.integers(-4, 5, 4)
    for margin, expected in ((1e-3, "strongly_monotone"), (-1e-3, "not_monotone")):
        y = cp.multiply(units, x)
        model = vc.VI({x: cp.multiply(units, W @ y + (margin - least) * y)})
        assert verdict(model, {W: (middle - radius, middle + radius)}) == expected


def test_arrays_of_capacities_in_a_nonlinear_model():
    x, demand = cp.Variable(40, nonneg=True), cp.Parameter()
    free, capacity = cp.Parameter(40), cp.Parameter(40, pos=True)
    model = vc.VI({x: cp.multiply(free, 1 + 0.15 * (x / capacity) ** 4)}, [cp.sum(x) == demand])
    over = {free: (1, 2), capacity: (1, 5), demand: (1, 10)}
    assert verdict(model, over) in PROVED
    assert verdict(model, over | {free: (np.r_[-0.5, np.ones(39)], 2)}) == "not_monotone"


def test_a_witness_keeps_to_the_attributes():
    x, S, k = cp.Variable(2), cp.Parameter((2, 2), symmetric=True), cp.Parameter(integer=True)
    S.value = vc.VI({x: x + S @ x}).check_monotonicity(over={S: (-0.6, 0.6)}).witness[0][S]
    assert np.linalg.eigvalsh(S.value)[0] < -1
    assert verdict(vc.VI({x: ((k - 0.5) ** 2 - 0.1) * x}), {k: (-3, 5)}) in PROVED


def test_a_whole_exponent_inside_the_range_widens_the_domain():
    x, e = cp.Variable(), cp.Parameter(pos=True)
    assert verdict(vc.VI({x: cp.power(x, e)}), {e: (1.3, 2.1)}) not in PROVED  # x² falls
    assert verdict(vc.VI({x: cp.power(x, e)}, [x >= 0]), {e: (0, 3)}) in PROVED


def test_kinks_in_the_costs_and_in_the_parameters():
    q, fee, d = cp.Variable(2, nonneg=True), cp.Parameter(nonneg=True), cp.Parameter()
    game = vc.Game(vc.Players(q, maximize=(9 - cp.sum(q)) * q - fee * cp.abs(q - 1) - d * q**2))
    assert verdict(game, {fee: (0, 2), d: (-0.5, 1)}) == "monotone"
    assert verdict(game, {fee: (0, 2), d: (-0.9, 1)}) == "not_monotone"
    assert verdict(vc.VI({q: (1 - cp.abs(d)) * q}), {d: (-1, 1)}) == "monotone"
    assert verdict(vc.VI({q: (cp.abs(d - 0.31) - 1e-4) * q}), {d: (-1, 1)}) == "not_monotone"


def test_a_report_shows_its_parameters_and_pickles():
    x, b = cp.Variable(name="x"), cp.Parameter(name="<b>$")
    report = vc.VI({x: b * x}).check_monotonicity(over={b: (-2, 1)})
    assert "<b>$ = -2" in report.reason and "<b>" not in report._repr_html_()
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


def test_faulty_ranges_are_explained():
    x, b, e = cp.Variable(), cp.Parameter(name="b"), cp.Parameter(nonneg=True, name="e", value=1)
    model = vc.VI({x: cp.sqrt(b) * x}, [x >= 2, x <= e + 3])
    for over, words in [
        ([b], "must be a dict"),
        ({"b": (0, 1)}, "whole cp.Parameter"),
        ({cp.Parameter(name="c"): (0, 1)}, "c is not in the model. It has b and e"),
        ({b: 1}, "pair"),
        ({b: ([0, 1], 2)}, "pair"),
        ({b: (1, 0)}, "low <= high"),
        ({b: (np.nan, 1)}, "NaN"),
        ({b: (0, 1), e: (-1, 1)}, r"leaves \[0, inf\)"),
        ({b: (-1, 1)}, "at b = -1, .* undefined"),
    ]:
        with pytest.raises(vc.ModelError, match=words):
            model.check_monotonicity(over=over)
    with pytest.raises(vc.ModelError, match="set is empty"):
        vc.VI({x: x}, [x >= 0, x <= b]).check_monotonicity(over={b: (-2, -1)})
    with pytest.raises(vc.ModelError, match="no formula"):
        vc.VI.from_callable(lambda z: z, x, [x <= b]).check_monotonicity(over={b: (0, 1)})
    twice = cp.CallbackParam(lambda: 2 * e.value)
    with pytest.raises(vc.ModelError, match="CallbackParam"):
        vc.VI({x: (e - twice) * x}).check_monotonicity(over={e: (0, 1)})


def test_a_games_reason_says_what_its_letters_stand_for():
    q, d = cp.Variable(2, name="q"), cp.Parameter(name="d", value=1.0)
    game = vc.Game(vc.Players(q, maximize=cp.multiply(q, 1 - q - d * q[::-1])))
    reports = (
        game.check_monotonicity(),
        game.check_monotonicity({d: (0, 3)}),
        game.monotone_range(d),
    )
    assert all("F lists the players' marginal costs" in report.reason for report in reports)
    assert "players" not in vc.VI({q: q}).check_monotonicity().reason
