"""Kinks, norms and running sums in constraints: their values, their prices and their sparsity."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.numeric.kkt import kkt_of

RNG = np.random.default_rng(5)
TARGET, LIMITS = 2 * RNG.normal(size=(3, 4)), RNG.uniform(0.5, 1, (3, 4))

PLAIN = {
    "abs": lambda X: [cp.abs(X - 0.2) <= LIMITS],
    "abs of differences": lambda X: [cp.abs(cp.diff(X, axis=1)) <= 0.5],
    "abs under a variable": lambda X: [2 * cp.abs(X[0]) + X[1] <= X[2] / 3 + 1],
    "max by row": lambda X: [cp.max(X, axis=1) <= LIMITS[:, 0]],
    "min": lambda X: [cp.min(X) >= -0.3],
    "nested": lambda X: [cp.maximum(cp.abs(X[0]), X[1], 0.1) / 2 <= 0.3],
    "minimum": lambda X: [cp.minimum(X[0], 2 * X[1] + 1) >= X[2, 0]],
    "pos of a slice": lambda X: [cp.pos(X)[1:, ::2].T <= 0.25],
    "infinity norm": lambda X: [cp.norm(X, "inf", axis=0) <= 0.7],
    "negative factor": lambda X: [cp.multiply(-LIMITS, cp.abs(X)) >= -0.5],
}
LIFTED = {
    "max kept": lambda X: [cp.max(X, axis=0, keepdims=True) <= LIMITS],
    "one-norms": lambda X: [cp.norm1(X[i]) <= 1 + i / 4 for i in range(3)],
    "two kinks": lambda X: [cp.abs(X[0]) + cp.pos(X[1]) <= 1],
    "sums of pos": lambda X: [cp.sum(cp.pos(X[i])) + cp.max(X[i]) <= 0.5 for i in range(3)],
    "sum of minima": lambda X: [cp.sum(cp.minimum(X, LIMITS)) >= 2],
    "cvar": lambda X: [cp.cvar(cp.vec(X, "F"), 0.7) <= 0.2],
    "largest by row": lambda X: [cp.sum_largest(X, 2, axis=1) <= 0.3],
    "largest in a loop": lambda X: [cp.sum_smallest(X[i], 2) >= -0.3 for i in range(3)],
    "all the largest": lambda X: [cp.sum_largest(X[0], 4) + cp.abs(X[1, 0]) <= -3],
    "norms by row": lambda X: [cp.norm(X, axis=1) <= LIMITS[:, 0]],
    "norms by column": lambda X: [cp.norm(X[:2], axis=0) <= X[2] + 1],
    "sums of norms": lambda X: [cp.norm(X[i]) + cp.norm(X[i, :2] - 1) <= 2 for i in range(3)],
    "cones by row": lambda X: [cp.SOC(X[:, 0] + 1, X[:, 1:], axis=1)],
    "cones by column": lambda X: [cp.SOC(X[0] + 1, X[1:])],
    "beside CVXPY's": lambda X: [cp.sum(X[0] ** 3) <= 1, cp.norm1(X) <= 3, cp.abs(X) <= 0.8],
}


def instance_of(model):
    with np.errstate(all="ignore"):
        return model._declaration.instance()


def assert_as_cvxpy(X, target, constraints, atol=1e-6):
    cp.Problem(cp.Minimize(cp.sum_squares(X - target) / 2), constraints).solve(cp.SCS, eps=1e-10)
    expected, prices = X.value, [[d.value for d in c.dual_variables] for c in constraints]
    model = vc.VI({X: X - target}, constraints)
    assert model.solve().status == "optimal"
    np.testing.assert_allclose(X.value, expected, atol=atol)
    for constraint, own in zip(constraints, prices, strict=True):
        for dual, price in zip(constraint.dual_variables, own, strict=True):
            assert np.shape(dual.value) == np.shape(price)
            np.testing.assert_allclose(dual.value, price, atol=atol)
    feasible = instance_of(model).feasible
    found = feasible.project(np.ravel(target, "F"))
    np.testing.assert_allclose(found, np.ravel(expected, "F"), atol=atol)
    return feasible


@pytest.mark.parametrize("name", PLAIN | LIFTED)
def test_the_nearest_point_and_its_prices_are_cvxpys(name):
    X = cp.Variable((3, 4))
    feasible = assert_as_cvxpy(X, TARGET, (PLAIN | LIFTED)[name](X))
    assert feasible.is_polyhedral == (name in PLAIN)


@pytest.mark.parametrize("name", LIFTED)
def test_the_auxiliaries_of_a_feasible_point_are_feasible(name):
    X = cp.Variable((3, 4))
    feasible = instance_of(vc.VI({X: X}, LIFTED[name](X))).feasible
    x, form = feasible.project(TARGET.ravel("F")), feasible.conic
    y = np.r_[x, feasible.auxiliaries(x)]
    assert not form.fails(form.rhs - form.matrix @ y, 1e-6).any()
    assert (y >= form.lower - 1e-6).all() and (y <= form.upper + 1e-6).all()


def test_a_limit_on_an_absolute_value_is_a_pair_of_bounds():
    x, width = cp.Variable(2), cp.Parameter(nonneg=True, value=2.0)
    feasible = instance_of(vc.VI({x: x}, [cp.abs(x - 5) <= width * np.array([1, 3])])).feasible
    assert (feasible.lower.tolist(), feasible.upper.tolist()) == ([3, -1], [7, 11])


def test_a_lifted_constraint_follows_its_parameters():
    x, price = cp.Variable(2), cp.Parameter(nonneg=True)
    model = vc.VI({x: x - 5}, [price * cp.norm1(x) <= 4])
    for price.value in (1.0, 4.0):
        np.testing.assert_allclose(model.solve()[x], 2 / price.value)


STORES = {
    "limits": lambda X: [cp.cumsum(X, axis=1) >= -1, 1 + cp.cumsum(X, axis=1) <= 3],
    "absolute": lambda X: [cp.abs(cp.cumsum(X.T, axis=0)) <= 1.5],
    "players": lambda X: [c for x in X for c in (cp.cumsum(x) <= 1, cp.cumsum(x)[-1] == 0)],
    "shared": lambda X: [cp.cumsum(X[0]) + cp.cumsum(X[1]) <= X[2]],
}


@pytest.mark.parametrize("name", STORES)
def test_a_long_running_sum_is_a_recurrence(name):
    X, target = cp.Variable((3, 90)), np.random.default_rng(0).normal(size=(3, 90))
    feasible = assert_as_cvxpy(X, target, STORES[name](X))
    assert feasible.linear.rows.nnz + feasible.conic.matrix.nnz <= 3 * X.size


def test_a_year_of_storage_has_three_unknowns_an_hour():
    x = cp.Variable(8760, bounds=[-1, 1])
    model = vc.VI({x: x}, [cp.cumsum(x) >= 0, cp.cumsum(x) <= 4])
    assert kkt_of(instance_of(model)).size == 3 * 8760


def test_a_maximum_beside_a_long_sum_is_not_copied_into_every_row():
    x = cp.Variable(500)
    feasible = instance_of(vc.VI({x: x}, [cp.max(x) + cp.sum(x) <= 1])).feasible
    assert feasible.linear.rows.nnz + feasible.conic.matrix.nnz <= 4 * 500
