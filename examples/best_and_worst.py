"""The best and the worst equilibrium of a zero-sum game and of a traffic network.

Both are from Samadi and Yousefian (arXiv 2307.12511). No step size is chosen anywhere.
"""

from __future__ import annotations

from itertools import pairwise

import cvxpy as cp
import numpy as np

import vicon as vc

# The network of Nguyen and Dupuis (1984): (tail, head): (free-flow time, capacity).
ARCS = {
    (1, 5): (7, 750), (1, 12): (9, 350), (4, 5): (9, 150), (4, 9): (12, 750), (5, 6): (3, 300),
    (5, 9): (9, 350), (6, 7): (5, 750), (6, 10): (13, 200), (7, 8): (5, 200), (7, 11): (9, 250),
    (8, 2): (9, 500), (9, 10): (10, 500), (9, 13): (9, 550), (10, 11): (5, 650), (11, 2): (9, 450),
    (11, 3): (8, 250), (12, 6): (7, 150), (12, 8): (14, 350), (13, 3): (11, 550),
}  # fmt: skip
DEMAND = {(1, 2): 400, (1, 3): 800, (4, 2): 600, (4, 3): 450}


def zero_sum() -> tuple[vc.Game, cp.Variable, cp.Variable]:
    x1, x2 = cp.Variable(name="x1"), cp.Variable(name="x2")
    payment = 20 - 0.1 * x1 * x2 + x1
    buyer = vc.Player(x1, cp.Minimize(payment), [x1 >= 11, x1 <= 60], name="buyer")
    seller = vc.Player(x2, cp.Maximize(payment), [x2 >= 10, x2 <= 50], name="seller")
    return vc.Game([buyer, seller]), x1, x2


def paths(origin: int, destination: int) -> list[list[int]]:
    if origin == destination:
        return [[origin]]
    heads = [head for tail, head in ARCS if tail == origin]
    return [[origin, *rest] for head in heads for rest in paths(head, destination)]


def traffic(exponent: float) -> tuple[vc.VI, cp.Variable, cp.Expression, cp.Expression]:
    """Wardrop's conditions as a complementarity problem; its path flows, arc flows, path costs."""
    routes = [path for pair in DEMAND for path in paths(*pair)]
    uses = np.array([[arc in pairwise(path) for path in routes] for arc in ARCS], float)
    serves = np.array([[pair == (path[0], path[-1]) for path in routes] for pair in DEMAND], float)
    free_flow, capacity = np.array(list(ARCS.values()), float).T

    h = cp.Variable(len(routes), name="h")  # the flow on each path
    u = cp.Variable(len(DEMAND), name="u")  # the least cost of each trip
    flow = uses @ h
    cost = uses.T @ cp.multiply(free_flow, 1 + 0.15 * (flow / capacity) ** exponent)
    demand = np.array(list(DEMAND.values()))
    return vc.VI({h: cost - serves.T @ u, u: serves @ h - demand}, [h >= 0, u >= 0]), h, flow, cost


def report(model: vc.VI, measure: cp.Expression, shown: cp.Expression, label: str) -> None:
    for name, objective, method in [
        ("best", cp.Minimize(measure), "ir-eg-mm"),
        ("worst", cp.Maximize(measure), "ipr-eg"),
    ]:
        result = vc.Problem(objective, model).solve(method=method)
        point = np.array2string(result[shown], precision=4, suppress_small=True)
        print(f"  {name:5} {result.value:12.4f} at {label} = {point}  ({method}: {result.status})")


def main() -> None:
    game, x1, x2 = zero_sum()
    print("Zero-sum game, ranked by (x1^2 + x2^2) / 2")
    print(f"  F = {list(game.pseudo_gradient())}, {game.check_monotonicity().verdict}")
    report(game, (x1**2 + x2**2) / 2, cp.hstack([x1, x2]), "(x1, x2)")

    network, h, _, cost = traffic(1.2)
    print("\nNguyen-Dupuis network with exponent 1.2, ranked by the sum of the path costs")
    print(f"  F has {len(F := network.operator())} entries, {network.check_monotonicity().verdict}")
    print(f"  the last is {F[-1]}")
    report(network, cp.sum(cost), h[:2], "h[:2]")

    network, h, _, _ = traffic(4)
    print("\nThe same with exponent 4, where the equilibria form a segment, ranked by |h|^2 / 2")
    report(network, cp.sum_squares(h) / 2, h[[10, 11, 23, 24]], "h[[10, 11, 23, 24]]")


if __name__ == "__main__":
    main()
