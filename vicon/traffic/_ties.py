"""Listing the routes that tie for the shortest."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from vicon.errors import ModelError
from vicon.traffic._graph import Graph
from vicon.traffic._routes import Routes
from vicon.traffic._shortest import grow_tree

# Cycles of zero cost can lead a search into ever more dead ends, which no count of routes stops.
_DEAD_ENDS_PER_ROUTE = 40


def too_many_routes(limit: int) -> ModelError:
    return ModelError(
        f"more than {limit:,} routes tie for the shortest, which is the limit for route_set, "
        "route_flow, flow_on and vi. The link flows, and one equilibrium's routes, are still there."
    )


def tied_routes(
    graph: Graph, cost: np.ndarray, allowed: np.ndarray, tie: float, known: Routes, limit: int
) -> Routes:
    """The `known` routes, and all others on `allowed` links within `tie` of the least cost."""
    search = _Search(graph, cost, allowed, tie, _DEAD_ENDS_PER_ROUTE * limit)
    counts: list[int] = []
    found: list[tuple[tuple[int, ...], float]] = []
    for index, origin in enumerate(graph.origins.tolist()):
        search.start_from(origin)
        for pair in range(graph.origin_start[index], graph.origin_start[index + 1]):
            own = range(known.pair_start[pair], known.pair_start[pair + 1])
            flows = {known.links_of(route): known.flow[route] for route in own}
            for links in search.routes_to(int(graph.destination[pair])):
                flows.setdefault(links, 0.0)
                if len(found) + len(flows) > limit:
                    raise too_many_routes(limit)
            counts.append(len(flows))
            found += sorted(flows.items())
    return Routes.from_sizes(
        np.array(counts),
        np.array([len(links) for links, _ in found]),
        np.fromiter(chain.from_iterable(links for links, _ in found), np.int32),
        np.array([flow for _, flow in found]),
    )


class _Search:
    """Depth-first search back from a destination, along links that cost next to no detour."""

    def __init__(
        self, graph: Graph, cost: np.ndarray, allowed: np.ndarray, tie: float, dead_ends: int
    ) -> None:
        self.graph, self.cost, self.tie, self.dead_ends = graph, cost, tie, dead_ends
        self.links = graph.out_links[allowed[graph.out_links]]

    def start_from(self, origin: int) -> None:
        graph = self.graph
        distance = np.empty(len(graph.out_start) - 1)
        grow_tree(graph, self.cost, origin, distance, np.empty(len(distance), np.int64))
        tails = graph.tail[self.links]
        passable = (tails >= graph.first_thru) | (tails == origin)
        links = self.links[passable & np.isfinite(distance[tails])]
        detours = distance[graph.tail[links]] + self.cost[links] - distance[graph.head[links]]
        links, detours = links[detours <= self.tie], detours[detours <= self.tie]
        self.origin = origin
        self.entering: dict[int, list[tuple[int, int, float]]] = defaultdict(list)
        for link, detour in zip(links.tolist(), detours.tolist(), strict=True):
            self.entering[int(graph.head[link])].append((link, int(graph.tail[link]), detour))

    def routes_to(self, destination: int) -> Iterator[tuple[int, ...]]:
        if destination == self.origin:
            yield ()
            return
        # The nodes on the way, in order, each with the link that leaves it.
        way = {destination: -1}
        stack = [(iter(self.entering[destination]), self.tie)]
        while stack:
            choices, slack = stack[-1]
            for link, tail, detour in choices:
                if detour > slack or tail in way:
                    self._count_dead_end()
                elif tail == self.origin:
                    yield (link, *reversed(way.values()))[:-1]
                else:
                    way[tail] = link
                    stack.append((iter(self.entering[tail]), slack - detour))
                    break
            else:
                stack.pop()
                way.popitem()

    def _count_dead_end(self) -> None:
        self.dead_ends -= 1
        if self.dead_ends < 0:
            raise ModelError(
                "the routes that tie for the shortest are too many to search, because links of "
                "no cost form many cycles. Give those links a cost, or merge their nodes."
            )
