"""A market's equilibrium, and the best and the worst one of a zero-sum game and of a road network.

The last two are from Samadi and Yousefian (arXiv 2307.12511). No step size is chosen anywhere.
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


def market() -> vc.Game:
    """Each firm chooses its output, and the price falls with their total."""
    q = cp.Variable(3, nonneg=True, name="output")
    price, cost = 100 - cp.sum(q), np.array([10, 20, 30])
    firms = vc.Players(q, maximize=cp.multiply(q, price - cost), names=["Acme", "Bolt", "Crux"])
    return vc.Game(firms, shared=[cp.sum(q) <= 51])


def report(model: vc.VI, measure: cp.Expression, shown: dict[str, cp.Expression]) -> None:
    for name, objective in [("best", cp.Minimize(measure)), ("worst", cp.Maximize(measure))]:
        result = vc.Problem(objective, model).solve()
        point = ", ".join(f"{key} = {round(result[e], 2) + 0:g}" for key, e in shown.items())
        print(f"  {name + ':':6} {result.value:9,.1f} where {point}  ({result.status})")


def main() -> None:
    print("1. Three firms with unit costs of 10, 20 and 30 sell at the price 100 - total output.")
    print("   Together they may make at most 51. None gains by changing its own output here:\n")
    print(market().solve())

    game, x1, x2 = zero_sum()
    print("\n2. A zero-sum game, in which the buyer pays the seller:\n")
    print(game)
    print("\nIt has many equilibria. Ranked by (x1^2 + x2^2) / 2, they run from")
    report(game, (x1**2 + x2**2) / 2, {"x1": x1, "x2": x2})

    network, h, flow, cost = traffic(1.2)
    print(f"\n3. Drivers have {h.size} routes over {len(ARCS)} roads. All take a quickest one.")
    print("   All equilibria put the same flow on each road, so the routes' times add up alike:")
    report(network, cp.sum(cost), {"the flow from 1 to 5": flow[0]})

    network, h, _, _ = traffic(4)
    print("\n   Yet the drivers may divide among the routes in many ways. With steeper delays,")
    print("   ranked by half the sum of the routes' squared flows:")
    routes = ["-".join(map(str, path)) for pair in DEMAND for path in paths(*pair)]
    report(network, cp.sum_squares(h) / 2, {f"the flow on {routes[10]}": h[10]})
    print('\n"optimal" means that vicon has proved that no equilibrium goes further.')


if __name__ == "__main__":
    main()
