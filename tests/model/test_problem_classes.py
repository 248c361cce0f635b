"""Selection among a convex program's solutions, and games that share a VI."""

import cvxpy as cp
import numpy as np
import pytest
from problem_classes import optimal_solutions, shared_complementarity, shared_equations

import vicon as vc


def test_a_convex_objective_over_optimal_solutions():
    program, x = optimal_solutions()
    result = vc.Problem(cp.Minimize((x[0] - 4) ** 2 + x[1] ** 2), program).solve()
    assert result.status == "optimal"
    assert x.value == pytest.approx([2, -1])


def test_a_nonconvex_objective_over_optimal_solutions():
    program, x = optimal_solutions()
    result = vc.Problem(cp.Minimize(x[0] * x[1] - x[1]), program).solve()
    assert (result.status, result.value) == ("stationary", pytest.approx(-4))
    assert x.value == pytest.approx([-1, 2])


def test_the_sparsest_least_squares_solution():
    x, A = cp.Variable(3), np.array([[1.0, 2, 4]])
    program = cp.Problem(cp.Minimize(cp.norm(A @ x - 8)))
    assert vc.Problem(cp.Minimize(cp.norm1(x)), program).solve().status == "optimal"
    assert x.value == pytest.approx([0, 0, 2], abs=1e-9)


def test_a_program_keeps_cvxpys_meaning_and_all_its_atoms():
    x = cp.Variable(2, bounds=[-1, 1])
    vc.Problem(cp.Minimize(x[1]), cp.Problem(cp.Minimize(x[0] ** 3 + x[0]))).solve()
    assert x.value == pytest.approx([0, -1], abs=1e-9)
    program = cp.Problem(cp.Minimize(cp.lambda_max(cp.diag(cp.hstack([x[0], -x[0], x[1]])))))
    assert vc.Problem(cp.Maximize(x[1] + x[0]), program).solve().value == pytest.approx(0, abs=1e-8)


def test_a_program_that_is_not_convex_is_refused():
    x = cp.Variable()
    with pytest.raises(vc.ModelError, match="not convex"):
        vc.Problem(cp.Minimize(x), cp.Problem(cp.Maximize(x**2)))


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm"])
@pytest.mark.parametrize(
    ("build", "expected"), [(shared_equations, (0.5, 1.5)), (shared_complementarity, (1, 0))]
)
def test_a_game_that_shares_a_vi(build, expected, method):
    problem, q = build()
    assert problem.solve(method).status == "optimal"
    assert q.value == pytest.approx(expected, abs=1e-9)


def test_a_skew_vi_over_a_game_whose_value_and_prices_all_vanish():
    A = np.array([[1, -1, 0, 2.0], [-1, 1, 0, 2], [0, 0, 0, 1]])
    x, y = cp.Variable(3, nonneg=True), cp.Variable(4, nonneg=True)
    simplices = [cp.sum(x) == 1, cp.sum(y) == 1]
    row = vc.Player(x, cp.Maximize(x @ A @ y), simplices[:1])
    game = vc.Game([row, vc.Player(y, cp.Minimize(x @ A @ y), simplices[1:])])
    rng, z = np.random.default_rng(1), cp.hstack([x, y])
    K = rng.normal(size=(7, 7))
    H = (K - K.T) @ z + rng.normal(size=7)
    result = vc.Problem(vc.VI({x: H[:3], y: H[3:]}), game).solve()
    best = cp.Problem(cp.Minimize(result[H] @ z), [*simplices, A @ y <= 0, A.T @ x >= 0])
    assert result.status == "optimal"
    assert result[H] @ result[z] == pytest.approx(best.solve(cp.HIGHS), abs=1e-8)
