"""The problem classes of the paper's introduction, besides selection in a plain game."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import vicon as vc


def optimal_solutions() -> tuple[cp.Problem, cp.Variable]:
    """A convex program that is solved by the chord x[0] + x[1] = 1 of a disc."""
    x = cp.Variable(2, name="x")
    return cp.Problem(cp.Minimize((cp.sum(x) - 1) ** 2), [cp.sum_squares(x) <= 5]), x


def firms() -> tuple[vc.Game, cp.Variable]:
    """Two firms that would each like to produce 3, and get in each other's way."""
    q = cp.Variable(2, name="q")
    costs = [(q[0] - 3) ** 2 + q[0] * q[1], (q[1] - 3) ** 2 - q[0] * q[1]]
    return vc.Game([vc.Player(q[i], cp.Minimize(costs[i])) for i in range(2)]), q


def shared_equations() -> tuple[vc.Problem, cp.Variable]:
    """The firms share a monotone system of equations, whose solutions are q[0] + q[1] = 2."""
    game, q = firms()
    excess = cp.sum(q) - 2
    return vc.Problem(game, vc.VI({q: (excess + excess**3) * np.ones(2)})), q


def shared_complementarity() -> tuple[vc.Problem, cp.Variable]:
    """The firms share 0 <= q ⊥ M q + b >= 0, whose solutions are q >= 0, q[0] + 4 q[1] = 1."""
    game, q = firms()
    weights = np.array([1.0, 4.0])
    return vc.Problem(game, vc.VI({q: weights * (weights @ q - 1)}, [q >= 0])), q


def main() -> None:
    program, x = optimal_solutions()
    for name, objective in [
        ("the optimal solution nearest to (3, 0)", cp.Minimize((x[0] - 3) ** 2 + x[1] ** 2)),
        ("an optimal solution with the least product", cp.Minimize(x[0] * x[1] - x[1])),
    ]:
        result = vc.Problem(objective, program).solve()
        print(f"{name}: {x.value.round(6)} ({result.status})")
    for build in (shared_equations, shared_complementarity):
        problem, q = build()
        result = problem.solve()
        print(f"{build.__name__}: {q.value.round(6)} ({result.status})")


if __name__ == "__main__":
    main()
