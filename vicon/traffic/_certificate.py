"""The check of an assignment, which shares no code with the solver.

Let route flows h >= 0 serve every trip, and load the links with x. At the costs c(x), the trips
pay x @ c(x) in all, and on shortest routes they would pay trips @ u. The difference is zero exactly
at an equilibrium, and it bounds how far Beckmann's objective is above its least value.
"""

import numpy as np
from scipy.sparse.csgraph import dijkstra

from vicon.arrays import EPS
from vicon.tolerances import ROUNDING
from vicon.traffic._costs import Costs
from vicon.traffic._graph import Graph, without_through_routes
from vicon.traffic._routes import Routes

_DISTANCES_PER_CALL = 1_000_000  # bounds the memory, and the wait for Ctrl-C
_DRIFT = 1e-10  # the share of a pair's trips that the rounding of many shifts may lose or add


def is_equilibrium(
    graph: Graph, costs: Costs, routes: Routes, link_flows: np.ndarray, tol: float
) -> bool:
    """Whether these routes serve the trips, give these link flows, and leave a gap within `tol`."""
    if not (_are_routes(graph, routes) and (routes.flow >= 0).all()):
        return False
    served = np.bincount(routes.pair_of_route(), routes.flow, len(graph.trips))
    loads = np.bincount(
        routes.links, routes.flow.repeat(np.diff(routes.link_start)), len(link_flows)
    )
    rounding = ROUNDING + EPS * np.sqrt(len(routes.flow))
    if not (_agree(served, graph.trips, _DRIFT) and _agree(loads, link_flows, rounding)):
        return False
    cost = costs.at(link_flows)
    paid = link_flows @ cost
    return bool(paid - graph.trips @ _least_costs(graph, cost) <= (tol + rounding) * paid)


def _agree(found: np.ndarray, wanted: np.ndarray, share: float) -> bool:
    return bool((np.abs(found - wanted) <= share * wanted).all())


def _are_routes(graph: Graph, routes: Routes) -> bool:
    """Whether each leads from its pair's origin to its destination, on links that it may use."""
    pair, starts, stops = routes.pair_of_route(), routes.link_start[:-1], routes.link_start[1:]
    origin = graph.origins.repeat(np.diff(graph.origin_start))[pair]
    tails, heads, moves = (
        graph.tail.take(routes.links),
        graph.head.take(routes.links),
        stops > starts,
    )
    first, reached = starts[moves], origin.copy()
    reached[moves] = heads[stops[moves] - 1]
    follows = (tails == np.roll(heads, 1)) & (tails >= graph.first_thru)
    follows[first] = tails[first] == origin[moves]
    is_open = np.bincount(graph.out_links, minlength=len(graph.tail)) > 0
    arrives = reached == graph.destination[pair]
    return bool(follows.all() and arrives.all() and is_open.take(routes.links).all())


def _least_costs(graph: Graph, cost: np.ndarray) -> np.ndarray:
    """For each pair."""
    matrix, sources = without_through_routes(graph, cost)
    row = np.arange(len(sources)).repeat(np.diff(graph.origin_start))
    least, batch = np.zeros(len(row)), 1 + _DISTANCES_PER_CALL // matrix.shape[0]
    for first in range(0, len(sources), batch):
        pairs = slice(*graph.origin_start[[first, min(first + batch, len(sources))]])
        distances = dijkstra(matrix, indices=sources[first : first + batch])
        least[pairs] = distances[row[pairs] - first, graph.destination[pairs]]
    return np.where(graph.origins[row] == graph.destination, 0.0, least)
