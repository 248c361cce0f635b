"""Why some trips have no route, and what would give them one."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse.csgraph import dijkstra

from vicon.traffic._graph import Roads, build_graph, unreachable, without_through_routes


class TimedRoads(Roads, Protocol):
    @property
    def free_flow_time(self) -> np.ndarray: ...


class _Trial(NamedTuple):
    """The roads with one pair of zones, and perhaps with fewer restrictions."""

    links: np.ndarray
    pairs: np.ndarray
    trips: np.ndarray
    closed: np.ndarray
    first_thru_node: int


def tally(network: Roads, lost: np.ndarray) -> str:
    count = int(lost.sum())
    return (
        f"{count:,} pair{'s' * (count > 1)} of zones with {network.trips[lost].sum():,.10g} of the "
        f"{network.trips.sum():,.10g} trips"
    )


def explain(network: TimedRoads, pair: int) -> str:
    """A restriction is blamed only if lifting it gives the pair a route."""
    origin, destination = network.pairs[pair]
    text = (
        f"there is no route for the {network.trips[pair]:g} trips from {origin} to {destination}."
    )
    for zone in (origin, destination):
        if zone not in network.links:
            return f"{text} No link touches node {zone}."
    first, one = network.first_thru_node, slice(pair, pair + 1)
    trial = _Trial(network.links, network.pairs[one], network.trips[one], network.closed, first)
    opened = trial._replace(closed=np.zeros_like(network.closed))
    if not unreachable(build_graph(opened))[0]:
        return f"{text} {_closure(network, _closed_on_route(opened, network.closed))}"
    if not unreachable(build_graph(opened._replace(first_thru_node=0)))[0]:
        return f"{text} Routes may not pass through nodes below {first} (first_thru_node)."
    return f"{text} No chain of links leads there: each link goes one way, from tail to head."


def _closed_on_route(trial: _Trial, closed: np.ndarray) -> int:
    """A closed link of a route that has as few of them as possible."""
    graph = build_graph(trial)
    matrix, sources = without_through_routes(graph, 1.0 + len(closed) * closed)
    before = dijkstra(matrix, indices=sources[0], return_predecessors=True)[1]
    head = graph.destination[0]
    while True:
        tail = graph.origins[0] if before[head] == sources[0] else before[head]
        parallel = np.flatnonzero((graph.tail == tail) & (graph.head == head))
        if closed[parallel].all():
            return int(parallel[0])
        head = tail


def _closure(network: TimedRoads, link: int) -> str:
    (tail, head), time = network.links[link], network.free_flow_time[link]
    if np.isinf(time):
        remedy = "give it a finite free_flow_time, and a capacity above 0"
    elif time > 0:
        remedy = "give it a capacity, or set its b to 0 for a constant time"
    else:
        remedy = "as a connector that takes no time, set both its b and its free_flow_time to 0"
    return (
        f"Links of zero capacity or infinite time are closed ({network.closed.sum()} here, such "
        f"as {tail} -> {head}, which would lie on the way). To open it, {remedy}."
    )
