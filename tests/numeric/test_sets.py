"""Feasible sets of every kind, against CVXPY's solution of the same convex program."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

RNG = np.random.default_rng(3)
A, POINT = RNG.normal(size=(5, 4)), np.array([2.0, -1.0, 0.7, 1.5])

CLOSED = {
    "box": lambda x: [x >= -0.5, x <= np.array([1, np.inf, 0.2, 3])],
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "capped simplex": lambda x: [x >= 0, x <= 0.6, np.arange(1, 5) @ x <= 2],
    "half-space": lambda x: [A[0] @ x >= 3],
    "hyperplane": lambda x: [A[1] @ x == 1],
    "ball": lambda x: [cp.norm(2 * x - 1) <= 1],
    "squared ball": lambda x: [cp.sum_squares(x - 0.5) <= 2],
    "cone ball": lambda x: [cp.SOC(1.5, x)],
    "product": lambda x: [x[:2] >= 0, cp.sum(x[:2]) == 1, x[2] ** 2 + x[3] ** 2 <= 1],
}
GENERAL = {
    "polyhedron": lambda x: [A @ x <= 0.3, cp.sum(x) == 0.2],
    "repeated rows": lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1, x[0] - x[1] <= 1],
    "ball and box": lambda x: [cp.norm(x) <= 1, x >= 0],
    "ellipsoid": lambda x: [cp.quad_form(x, A.T @ A) <= 1],
    "second-order cone": lambda x: [cp.norm(x[1:]) <= x[0] - 1],
    "apex": lambda x: [cp.norm(x[1:]) <= -x[0] - 3, x[0] <= 5],
    "one-norm": lambda x: [cp.norm1(x) <= 1.5],
    "kept axes": lambda x: [
        cp.norm1(cp.reshape(x, (2, 2), "F"), axis=1, keepdims=True) <= np.array([[1.0], [2.0]])
    ],
    "maximum": lambda x: [cp.max(x) + cp.abs(x[1]) <= 1],
    "exponential": lambda x: [cp.sum(cp.exp(x)) <= 4],
    "log_sum_exp": lambda x: [cp.log_sum_exp(A @ x) <= 2],
    "logarithm": lambda x: [cp.sum(cp.log(x)) >= 0.5],
    "entropy": lambda x: [cp.sum(cp.entr(x)) >= 1, cp.sum(x) == 1],
    "exponential cone": lambda x: [cp.ExpCone(x[0], x[2], x[3])],
    "power cone": lambda x: [cp.PowCone3D(x[1], x[2], x[0], 0.3)],
    "geometric mean": lambda x: [cp.geo_mean(x) >= 1],
    "cube": lambda x: [cp.sum(x**3) <= 1],
    "semidefinite": lambda x: [cp.bmat([[x[0], x[3]], [x[3], x[1]]]) >> 0],
    "eigenvalue": lambda x: [cp.lambda_max(cp.bmat([[x[0], x[3]], [x[3], x[1]]])) <= 1],
}


def entries(dual):
    return np.hstack([np.ravel(part) for part in (dual if isinstance(dual, list) else [dual])])


def reference(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(solver=cp.SCS, eps=1e-11)
    return problem.value


@pytest.mark.parametrize("projection", ["auto", "cvxpy"])
@pytest.mark.parametrize("name", CLOSED | GENERAL)
def test_the_nearest_point_and_its_prices_are_cvxpys(name, projection):
    x = cp.Variable(4)
    constraints = (CLOSED | GENERAL)[name](x)
    finite = [x >= -0.5, x <= np.array([1, 1e3, 0.2, 3])] if name == "box" else constraints
    reference(cp.Minimize(cp.sum_squares(x - POINT) / 2), finite)
    expected, prices = x.value, [c.dual_value for c in finite]
    x.value = None
    result = vc.VI({x: x - POINT}, constraints).solve(projection=projection)
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-7)
    for constraint, price in zip(constraints, prices, strict=True):
        if name != "repeated rows":
            np.testing.assert_allclose(entries(constraint.dual_value), entries(price), atol=1e-7)


@pytest.mark.parametrize("name", CLOSED)
def test_closed_forms_agree_with_cvxpy(name):
    x = cp.Variable(4)
    with np.errstate(all="ignore"):
        feasible = vc.VI({x: x}, CLOSED[name](x))._declaration.instance().feasible
    assert feasible.closed_form is not None
    for point in np.random.default_rng(0).normal(size=(8, 4)) * 2:
        np.testing.assert_allclose(
            feasible.project(point), feasible.through_cvxpy(point), atol=1e-6
        )


@pytest.mark.parametrize("name", GENERAL)
def test_published_steps_project_on_any_set(name):
    x = cp.Variable(4)
    constraints = GENERAL[name](x)
    reference(cp.Minimize(cp.sum_squares(x - POINT)), constraints)
    expected = x.value
    vc.VI({x: x - POINT}, constraints).solve("eg", accelerate=False, max_iters=50)
    np.testing.assert_allclose(x.value, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["ir-eg-sm", "ir-eg-mm", "ipr-eg", "auto"])
@pytest.mark.parametrize(
    "name",
    [
        "ball",
        "squared ball",
        "polyhedron",
        "second-order cone",
        "one-norm",
        "logarithm",
        "semidefinite",
    ],
)
def test_selection_on_a_slice_of_any_set(name, method):
    """The equilibria are the points of the set with x[2] = 0.5."""
    x = cp.Variable(4)
    constraints, objective = (CLOSED | GENERAL)[name](x), cp.Minimize(cp.sum_squares(x - POINT))
    level = 0.05 if name == "polyhedron" else 0.5
    reference(objective, [*constraints, x[2] == level])
    expected = x.value
    vi = vc.VI({x: np.array([0, 0, 1] + [0]) * (x[2] - level)}, constraints)
    assert vc.Problem(objective, vi).solve(method).status == "optimal"
    np.testing.assert_allclose(x.value, expected, atol=1e-6)


def test_a_semidefinite_variable_gets_the_nearest_such_matrix():
    X, C = cp.Variable((3, 3), PSD=True), np.array([[1, 2, 0], [2, 1, 1], [0, 1, -2.0]])
    values, vectors = np.linalg.eigh(C)
    assert vc.Game([vc.Player(X, cp.Minimize(cp.sum_squares(X - C)))]).solve().status == "optimal"
    np.testing.assert_allclose(X.value, vectors * np.maximum(values, 0) @ vectors.T, atol=1e-10)


def test_water_filling_over_covariance_matrices():
    X, noise = cp.Variable((2, 2), PSD=True), np.array([[1.5, 0.5], [0.5, 1.5]])
    vc.Game([vc.Player(X, cp.Maximize(cp.log_det(X + noise)), [cp.trace(X) <= 3])]).solve()
    np.testing.assert_allclose(X.value, 3 * np.eye(2) - noise, atol=1e-9)


@pytest.mark.parametrize("attribute", ["symmetric", "diag"])
def test_structured_matrices_keep_their_structure(attribute):
    X, C = cp.Variable((2, 2), **{attribute: True}), np.array([[1.0, 2], [4, 3]])
    result = vc.VI({X: X - C}).solve()
    expected = (C + C.T) / 2 if attribute == "symmetric" else np.diag([1, 3])
    np.testing.assert_allclose(result[X], expected)
    np.testing.assert_allclose((X @ np.eye(2)).value, expected)


def test_a_constraint_keeps_cvxpys_domain_but_a_cost_is_a_polynomial():
    x = cp.Variable()
    vc.VI({x: x**3 + 8}).solve()
    assert x.value == pytest.approx(-2)
    vc.VI({x: x**3 + 8}, [x**3 <= 1]).solve()
    assert x.value == pytest.approx(0, abs=1e-9)
