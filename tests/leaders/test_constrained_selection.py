"""A Problem's constraints with nothing chosen, for each kind of model."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc


def segment():
    """The equilibria are x >= 0 with x[0] + x[1] = 2."""
    x = cp.Variable(2, nonneg=True, name="x")
    return vc.VI({x: (cp.sum(x) - 2) * np.ones(2)}), x


@pytest.mark.parametrize(
    ("goal", "held", "first", "status"),
    [
        (lambda x: x[0], lambda x: x[1] <= 1.5, 0.5, "optimal"),
        (lambda x: x[0], lambda x: cp.sum(x) <= 2, 0, "optimal"),
        (lambda x: x[0], lambda x: x[0] == 3 * x[1], 1.5, "optimal"),
        (lambda x: x[0], lambda x: cp.sum_squares(x) <= 2.5, 0.5, "optimal"),
        (lambda x: cp.exp(x[0]), lambda x: cp.norm(x) <= np.sqrt(2.5), 0.5, "optimal"),
        (lambda x: -cp.sum_squares(x), lambda x: x <= [1.8, 1.5], 1.8, "optimal"),
        (lambda x: cp.norm1(x - [0, 3]), lambda x: x[0] >= 0.25, 0.25, "optimal"),
        (lambda x: x[0], lambda x: cp.abs(x[0] - 0.2) >= 0.5, 0.7, "optimal"),
        (lambda x: x[0], lambda x: x[0] * x[1] >= 0.75, 0.5, "stationary"),
    ],
)
def test_constraints_cut_an_explicit_set(goal, held, first, status):
    model, x = segment()
    result = vc.Problem(cp.Minimize(goal(x)), model, [held(x)]).solve()
    assert result.status == status
    np.testing.assert_allclose(x.value, [first, 2 - first], atol=1e-7)
    assert status != "optimal" or result.bound == pytest.approx(result.value, abs=1e-6)


@pytest.mark.parametrize(
    "held", [lambda x: cp.sum(x) <= 1, lambda x: x[0] <= -1, lambda x: cp.sum_squares(x) <= 1]
)
def test_constraints_never_bind_the_players(held):
    model, x = segment()
    for goal in (cp.Minimize(x[0]), vc.VI({x: x})):
        result = vc.Problem(goal, model, [held(x)]).solve()
        assert (result.status, x.value) == ("no_equilibrium", None)


def test_a_pessimist_with_nothing_to_choose_gets_the_worst():
    model, x = segment()
    result = vc.Problem(cp.Minimize(x[0]), model, [x[1] >= 0.5], pessimistic=True).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1.5))


def test_the_only_equilibrium_meets_them_or_not():
    x = cp.Variable()
    model = vc.VI({x: x + x**3 - 2})
    for held, status in (
        (x <= 1, "optimal"),
        (x**2 >= 0.9, "optimal"),
        (x >= 1.001, "no_equilibrium"),
    ):
        assert vc.Problem(cp.Minimize(x), model, [held]).solve().status == status


def test_a_set_that_is_not_a_polyhedron():
    x = cp.Variable(3)
    model = vc.VI({x: np.array([0, 0, 1]) * x[2]}, [cp.sum_squares(x) <= 1])
    result = vc.Problem(cp.Maximize(x[0]), model, [x[1] >= 0.6]).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, [0.8, 0.6, 0], atol=1e-6)


def test_a_model_that_is_not_monotone():
    x = cp.Variable(2, bounds=[0, 1])
    model = vc.VI({x: 1 - 2 * x[::-1]})  # at (0, 0), (1/2, 1/2) and (1, 1)
    problem = vc.Problem(cp.Maximize(cp.sum(x)), model, [x[0] <= 0.9])
    with pytest.raises(vc.NotMonotoneError):
        problem.solve()
    assert (problem.solve(check=False).status, problem.value) == ("optimal", pytest.approx(1))
    between = vc.Problem(cp.Maximize(x[0]), model, [x[0] <= 0.9, x[1] >= 0.6])
    assert between.solve(check=False).status == "no_equilibrium"
    y = cp.Variable(bounds=[-3, 3])
    cubic = vc.Problem(cp.Minimize(y), vc.VI({y: y**3 - 4 * y}), [y >= 1])
    assert (cubic.solve(check=False).status, cubic.value) == ("stationary", pytest.approx(2))


def test_a_vi_as_the_objective_and_a_named_method():
    model, x = segment()
    floor = cp.Parameter(value=1.5)
    for goal, method in ((vc.VI({x: x}), "auto"), (cp.Minimize(cp.sum_squares(x)), "ir-eg-mm")):
        assert vc.Problem(goal, model, [x[0] >= floor]).solve(method).status == "optimal"
        np.testing.assert_allclose(x.value, [1.5, 0.5], atol=1e-7)
    with pytest.raises(vc.ModelError, match="not convex"):
        vc.Problem(vc.VI({x: x}), model, [x[0] * x[1] >= 0.5]).solve()


def test_a_ray_that_the_constraints_leave_open():
    x = cp.Variable(2, nonneg=True)
    model = vc.VI({x: (x[0] - x[1]) * np.array([1, -1])})
    assert vc.Problem(cp.Maximize(x[0]), model, [x[1] >= 1]).solve().status == "unbounded"
    assert vc.Problem(cp.Maximize(x[0]), model, [x[1] <= 4]).solve().value == pytest.approx(4)
