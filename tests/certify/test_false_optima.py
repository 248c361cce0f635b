"""Models on which rounding, units or a far horizon could pass a wrong point as optimal."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

x, y = cp.Variable(name="x"), cp.Variable(2, name="y")


def least(cost, constraints, method="auto"):
    (variable,) = cost.variables()
    return vc.Problem(cp.Minimize(cost), vc.VI({variable: 0}, constraints)).solve(method)


@pytest.mark.parametrize(
    "cost",
    [
        -x / (1 + x),
        cp.log(1 + x) - cp.log(x),
        cp.sqrt(1 + x**2) - x,
        cp.log_sum_exp(cp.hstack([x, 2 * x])) - 2 * x,
    ],
    ids=["share", "logarithms", "hyperbola", "separable logit"],
)
def test_a_cost_that_falls_for_ever_has_no_equilibrium(cost):
    game = vc.Game([vc.Player(x, cp.Minimize(cost), [x >= 0])])
    assert game.solve().status == "no_equilibrium"
    assert not any(game.verify({x: far}).is_equilibrium for far in (4e13, 1e16, 1e50, 1e130, 1e250))


def test_saturation_is_noticed_beside_a_direction_that_has_a_root():
    level, tilt = cp.nlp.tanh(y[0] + y[1]) - 1, y[0] - y[1] - 1
    vi = vc.VI({y: cp.hstack([level + tilt, level - tilt])})
    assert vi.solve().status == "no_equilibrium"


def test_a_root_where_the_map_is_nearly_flat_still_counts():
    assert vc.VI({x: cp.nlp.tanh(x) - (1 - 1e-7)}).solve().status == "optimal"
    assert x.value == pytest.approx(np.arctanh(1 - 1e-7), rel=1e-8)


@pytest.mark.parametrize("cost", [cp.sqrt(x + 1) - 1e-4 * x, cp.minimum(x, 1e9 - x)])
def test_a_concave_cost_that_turns_down_late_is_unbounded(cost):
    result = least(cost, [x >= 0])
    assert (result.status, result.value) == ("unbounded", -np.inf)


@pytest.mark.parametrize(
    "cost", [x - cp.exp(x - 2000), cp.minimum(x, 5 - 1e-30 * x), 1e3 * x - x**1.01]
)
def test_a_turn_beyond_any_sample_is_never_called_optimal(cost):
    assert least(cost, [x >= 0]).status in ("unbounded", "stationary")


@pytest.mark.parametrize("cost", [cp.sqrt(x), cp.minimum(x, 5)])
def test_a_concave_cost_that_never_turns_down_is_least_at_the_vertex(cost):
    result = least(cost, [x >= 0])
    assert (result.status, result.value) == ("optimal", 0)


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm", "ipr-eg"])
@pytest.mark.parametrize(("cost", "bound"), [(5 + 1 / x, 5), (-cp.log(x), -np.inf)])
def test_without_an_optimum_the_value_is_what_the_objective_approaches(cost, bound, method):
    result = least(cost, [x >= 1], method)
    assert (result.status, result.value) == ("unbounded", pytest.approx(bound))


def test_an_objective_that_is_undefined_at_the_only_equilibrium_is_an_error():
    with pytest.raises(vc.ModelError, match="undefined at the equilibrium"):
        vc.Problem(cp.Maximize(cp.log(x)), vc.VI({x: x + 1})).solve()


def test_a_slowly_vanishing_objective_gets_no_infinite_end():
    with pytest.warns(vc.ConvergenceWarning, match="not certified"):
        assert 0 <= vc.VI({x: 0}, [x >= 3]).equilibria().range(x**-0.01)[0] < 0.5


def test_an_end_that_is_only_approached_is_not_certified():
    with pytest.warns(vc.ConvergenceWarning, match="not certified"):
        assert vc.VI({x: 0}, [x >= 1]).equilibria().range(5 + 1 / x) == pytest.approx((5, 6))


@pytest.mark.parametrize("method", ["auto", "ipr-eg"])
def test_an_infinite_value_is_no_optimum(method):
    assert least(cp.log(x), [x >= 0, x <= 1], method).status == "unbounded"


@pytest.mark.parametrize("unit", [1e-6, 1e4, 1e8])
def test_global_selection_does_not_depend_on_one_variables_unit(unit):
    u, v = y[0], y[1] / unit
    box = [u >= -1, u <= 1, v >= -1, v <= 10]
    for cost, constraints, value in [
        (u**2 - v**2, box, -100),
        (u**2 + 4 * u * v, [*box, u + v <= 5], -23),
        (u - v / unit, [y >= 0, v <= 3 * unit], -3),
    ]:
        result = least(cost, constraints)
        assert (result.status, result.value) == ("optimal", pytest.approx(value))
    assert least(u**2 - v**2, [y >= 0]).status == "unbounded"
    assert least(u - v / unit, [y >= 0]).status == "unbounded"


@pytest.mark.parametrize("tol", [1e-8, 1e-4])
def test_outer_constraints_that_exclude_every_equilibrium_leave_no_solution(tol):
    alone = vc.Problem(vc.VI({x: x}, [x >= 5]), vc.VI({x: x - 1}))
    assert alone.solve(tol=tol).status == "no_equilibrium"
    game = vc.Game([vc.Player(u, cp.Minimize((u - 1) ** 2), [u >= 0, u <= 1]) for u in y])
    shared = vc.Problem(game, vc.VI({y: (cp.sum(y) - 3) * np.ones(2)}))
    assert shared.solve(tol=tol).status == "no_equilibrium"


@pytest.mark.parametrize("seed", range(8))
def test_an_outer_ball_around_the_first_equilibrium_does_not_hold_the_point_there(seed):
    rng = np.random.default_rng(seed)
    rows, inside, target = rng.integers(-2, 3, (4, 5)), rng.uniform(0, 1, 5), rng.normal(size=5)
    u = cp.Variable(5)
    ball = [cp.norm(u - inside) <= 0.5]
    line = np.linalg.svd(rows)[2][np.linalg.matrix_rank(rows) :]
    way = line.T @ line @ (target - inside)
    inner = vc.VI({u: rows.T @ (rows @ (u - inside))})
    assert vc.Problem(vc.VI({u: (u - target) / 1000}, ball), inner).solve().status == "optimal"
    np.testing.assert_allclose(u.value, inside + way / max(1, 2 * np.linalg.norm(way)), atol=1e-7)


def test_a_fading_cost_is_noticed_beside_a_player_who_has_an_optimum():
    players = [
        vc.Player(x, cp.Minimize(cp.logistic(x))),
        vc.Player(y, cp.Minimize(cp.sum_squares(y - 1))),
    ]
    assert vc.Game(players).solve().status == "no_equilibrium"


@pytest.mark.parametrize("scale", [1, 1e6, 1e-6])
@pytest.mark.parametrize("tol", [1e-8, 1e-4])
def test_a_variable_that_f_ignores_is_selected_whatever_fs_unit(scale, tol):
    u = cp.Variable(3)
    disc = vc.VI({u: scale * np.array([1, 1, 0]) * (u[0] + u[1] - 1)}, [cp.norm(u) <= 2])
    assert vc.Problem(cp.Minimize(u[2]), disc).solve(tol=tol).status == "optimal"
    np.testing.assert_allclose(u.value, [0.5, 0.5, -np.sqrt(3.5)], atol=10 * tol)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12, 1e15])
@pytest.mark.parametrize("method", ["auto", "ir-eg-mm"])
def test_a_huge_penalty_does_not_hide_the_other_costs(penalty, method):
    u = cp.Variable(3, nonneg=True)
    result = least(penalty * u[0] + u[1] + 1.1 * u[2], [cp.sum(u) == 1, cp.norm(u) <= 2], method)
    assert (result.status, result.value) == ("optimal", pytest.approx(1))


def test_a_split_that_rounding_hides_is_not_called_optimal():
    """The delays are equal at (75, 25), but both are below the rounding of 1."""
    flows = cp.Variable(2, nonneg=True)
    times = 1 + (flows / np.array([3e6, 1e6])) ** 4
    result = vc.VI({flows: times}, [cp.sum(flows) == 100]).solve(verbose=False)
    assert result.status == "stationary" and "rounding hides" in result.message


@pytest.mark.parametrize("method", ["auto", "ipr-eg"])
@pytest.mark.parametrize("gain", [x / (1 + x), 100 * x / (50 + x), x / cp.sqrt(1 + x**2)])
def test_a_gain_that_saturates_has_no_maximum(gain, method):
    assert least(-gain, [x >= 0], method).status == "unbounded"


@pytest.mark.filterwarnings("ignore::vicon.ConvergenceWarning")
def test_saturation_is_noticed_behind_a_multiplier():
    cost = y[0] - y[1] - y[1] / (1 + y[1])
    assert least(cost, [y >= 0, y[0] >= y[1]]).status in ("unbounded", "numerical_error")


def test_a_mean_that_grows_for_ever_is_unbounded():
    assert least(-cp.geo_mean(y), [y >= 0]).status == "unbounded"


def test_a_tolerance_near_the_machines_precision_is_met_by_an_exact_witness():
    firms = [vc.Player(q, cp.Maximize((10.3 - cp.sum(y)) * q), [q >= 0]) for q in y]
    assert vc.Game(firms, [cp.sum(y) <= 4.7]).solve(tol=1e-15).status == "optimal"
    np.testing.assert_allclose(y.value, 2.35, rtol=1e-15)
