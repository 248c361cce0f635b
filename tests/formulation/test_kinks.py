"""Convex nonsmooth terms in costs and objectives, against CVXPY and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import zero_sum

import vicon as vc

POINT, A = np.array([2.0, -0.3, 0.7]), np.array([[1.0, 2, 0], [0, 1, -1]])
TERMS = {
    "abs": lambda x: cp.abs(x[0] - x[1]) + 2 * cp.sum(cp.abs(x[1:])),
    "norm1": lambda x: 0.5 * cp.norm1(x),
    "norm2": lambda x: cp.norm2(A @ x),
    "norm2 at its apex": lambda x: 5 * cp.norm2(x - 1),
    "norm3": lambda x: cp.pnorm(x, 3),
    "norm_inf": lambda x: cp.norm_inf(x) * 1.5,
    "pos": lambda x: cp.sum(cp.pos(x - 0.5) + cp.neg(x)),
    "maximum": lambda x: cp.maximum(x[0] ** 2, 3 * x[2], 0.5),
    "max": lambda x: 2 * cp.max(x),
    "min": lambda x: -cp.min(x) - cp.minimum(x[0], 1),
    "axis": lambda x: cp.sum(cp.max(cp.vstack([x, -2 * x]), axis=0)) / 2,
    "huber": lambda x: cp.sum(cp.huber(x, 0.4)),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "squared hinge": lambda x: cp.sum_squares(cp.pos(A @ x)),
    "nested": lambda x: cp.exp(cp.maximum(cp.norm1(x) - 2, 0)),
    "squared norm": lambda x: cp.norm(x) ** 2,
}


def reference(objective, constraints=()):
    cp.Problem(objective, list(constraints)).solve(solver=cp.SCS, eps=1e-11)


@pytest.mark.parametrize("k", [1, 1e6, 1e-6])
def test_soft_thresholding(k):
    x = cp.Variable()
    game = vc.Game([vc.Player(x, cp.Minimize(k * ((x - 3) ** 2 / 2 + cp.abs(x))))])
    assert (game.solve().status, x.value) == ("optimal", pytest.approx(2, rel=1e-12))
    assert game.check_monotonicity().verdict in ("monotone", "strongly_monotone")
    assert game.equilibria().is_unique
    assert game.verify().is_equilibrium
    report = game.verify({x: 0})
    assert (report.is_equilibrium, report.regrets[0]) == (False, pytest.approx(2 * k))


@pytest.mark.parametrize("name", TERMS)
def test_a_kink_in_a_cost(name):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x - POINT) / 2 + TERMS[name](x))
    reference(objective)
    expected = x.value
    game = vc.Game([vc.Player(x, objective)])
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-7)
    assert game.verify().is_equilibrium


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm"])
@pytest.mark.parametrize("name", TERMS)
def test_a_kink_in_the_objective(name, method):
    x = cp.Variable(3)
    objective = cp.Minimize(cp.sum_squares(x - POINT) / 2 + TERMS[name](x))
    reference(objective, [cp.sum(x) == 3])
    expected = x.value
    result = vc.Problem(objective, vc.VI({x: (cp.sum(x) - 3) * np.ones(3)})).solve(method)
    assert (result.status, result.value) == ("optimal", pytest.approx(objective.value))
    np.testing.assert_allclose(x.value, expected, atol=1e-7)


def test_a_zero_sum_game_with_a_kink_for_each_side():
    x, y = cp.Variable(), cp.Variable()
    payment = (x - 3) ** 2 / 2 + x * y - y**2 / 2 + cp.abs(x) - 4 * cp.abs(y)
    game = vc.Game([vc.Player(x, cp.Minimize(payment)), vc.Player(y, cp.Maximize(payment))])
    assert game.solve().status == "optimal"
    assert (x.value, y.value) == pytest.approx((2, 0), abs=1e-12)


def test_a_kink_may_hold_a_rivals_variable():
    x, y = cp.Variable(), cp.Variable()
    follower = vc.Player(x, cp.Minimize(x**2 / 2 + 5 * cp.abs(x - y)))
    game = vc.Game([follower, vc.Player(y, cp.Minimize((y - 2) ** 2))])
    assert game.solve(check=False).status == "optimal"
    assert (x.value, y.value) == pytest.approx((2, 2))


def test_slices_see_only_their_own_kinks():
    q, target = cp.Variable(3), np.array([3, 0.5, -2])
    cost = cp.sum_squares(q - target) / 2 + cp.norm1(q)
    result = vc.Game([vc.Player(q[i], cp.Minimize(cost)) for i in range(3)]).solve()
    assert (result.status, result.monotonicity.verdict) == ("optimal", "monotone")
    assert q.value == pytest.approx([2, 0, -1], abs=1e-12)


def test_a_flat_stretch_between_kinks_is_a_set_of_equilibria():
    x = cp.Variable()
    game = vc.Game([vc.Player(x, cp.Minimize(cp.abs(x - 1) + cp.abs(x - 4)))])
    assert game.equilibria().dimension == 1
    assert [vertex[x] for vertex in game.equilibria().vertices()] == pytest.approx([1, 4])
    assert vc.Problem(cp.Maximize(x**2), game).solve().value == pytest.approx(16)
    assert vc.Problem(cp.Minimize(x**2), game).solve("ir-eg-sm").value == pytest.approx(1)


@pytest.mark.parametrize("method", ["auto", "ipr-eg"])
def test_the_farthest_equilibrium_by_a_kinked_measure(method):
    game, x1, x2 = zero_sum()
    result = vc.Problem(cp.Maximize(cp.abs(x1 - 40) + cp.pos(x2)), game).solve(method)
    assert (result.status, result.value) == ("optimal", pytest.approx(39))


@pytest.mark.parametrize(
    "term", [lambda x: -cp.abs(x), lambda x: cp.Parameter(value=1) * cp.abs(x)]
)
def test_a_kink_that_may_bend_the_wrong_way_is_refused(term):
    x = cp.Variable(name="x")
    with pytest.raises(vc.ModelError, match=r'"Ann" is not convex(?s:.*)abs\(x\)'):
        vc.Game([vc.Player(x, cp.Minimize(x**2 + term(x)), name="Ann")])


def test_curvature_that_a_kink_supplies_is_not_refuted():
    x = cp.Variable(bounds=[-1, 1])
    game = vc.Game([vc.Player(x, cp.Minimize(cp.huber(x, 2) - x**2 / 2 - x / 2))])
    assert game.check_monotonicity().verdict != "not_monotone"
    assert game.solve()[x] == pytest.approx(0.5)


@pytest.mark.parametrize("nonneg", [False, True])
def test_a_named_method_finds_the_equilibrium_of_least_norm(nonneg):
    x, normal = cp.Variable(2, nonneg=nonneg), np.array([1.0, 2])
    line = vc.VI({x: (normal @ x - 1) * normal})
    assert vc.Problem(cp.Minimize(cp.norm(x)), line).solve("ir-eg-mm").status == "optimal"
    np.testing.assert_allclose(x.value, normal / 5)
