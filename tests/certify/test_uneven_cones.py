"""Cones with entries of very different sizes, in which the small one is lost to rounding."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

x, y, one = cp.Variable(nonneg=True), cp.Variable(nonneg=True), cp.Variable(bounds=[1, 1])

# Each says x y >= 1, or x >= 1 / K outright. With y <= K the least x is 1 / K.
CONSTRAINTS = {
    "mean": lambda K: cp.geo_mean(cp.hstack([x, y])) >= 1,
    "quotient": lambda K: cp.quad_over_lin(one, x) <= y,
    "root": lambda K: cp.sqrt(x) >= K**-0.5,
    "matrix": lambda K: cp.bmat([[x, one], [one, y]]) >> 0,
}


def least_x(name, K):
    return vc.Game([vc.Player([x, y, one], cp.Minimize(x), [CONSTRAINTS[name](K), y <= K])])


@pytest.mark.parametrize("K", [1e2, 1e8, 1e10])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_small_entry_keeps_its_digits(name, K):
    assert least_x(name, K).solve(verbose=False).status == "optimal"
    np.testing.assert_allclose(x.value, 1 / K, rtol=1e-8)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_verify_tells_a_small_entry_from_zero(name):
    game = least_x(name, 1e9)
    assert game.verify({x: 1e-9, y: 1e9, one: 1}).is_equilibrium
    assert not game.verify({x: 0, y: 1e9, one: 1}).is_equilibrium


def test_an_entry_that_is_truly_zero_is_left_alone():
    game = vc.Game([vc.Player([x, y], cp.Minimize(x + y), [y**1.5 <= x])])
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([x.value, y.value], 0, atol=1e-14)


ASYMPTOTES = {
    "hyperbola": (y - x, cp.norm(cp.hstack([1, x])) <= y, lambda far: np.hypot(1, far)),
    "reciprocal": (y, cp.quad_over_lin(1, x) <= y, lambda far: 1 / far),
    "exponential": (y, cp.exp(-x) <= y, lambda far: np.exp(-far)),
}


@pytest.mark.filterwarnings("ignore::vicon.ConvergenceWarning")
@pytest.mark.parametrize("name", ASYMPTOTES)
def test_a_least_cost_that_is_only_approached_is_not_optimal(name):
    cost, constraint, boundary = ASYMPTOTES[name]
    game = vc.Game([vc.Player([x, y], cp.Minimize(cost), [constraint])])
    assert game.solve(verbose=False).status in ("no_equilibrium", "numerical_error")
    for far in (1e3, 1e8, 1e20):
        assert not game.verify({x: far, y: boundary(far)}).is_equilibrium


@pytest.mark.parametrize("K", [1e4, 1e8])
@pytest.mark.parametrize("name", ["quotient", "root", "matrix"])
def test_a_selection_keeps_the_small_entrys_digits(name, K):
    model = vc.VI({x: 0, y: 0, one: one}, [CONSTRAINTS[name](K), y <= K])
    assert vc.Problem(cp.Minimize(x), model).solve(verbose=False).status == "optimal"
    np.testing.assert_allclose(x.value, 1 / K, rtol=1e-8)
