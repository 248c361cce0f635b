"""Routes and their flows, as flat arrays for the solver and as records for users."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vicon.traffic._graph import offsets
from vicon.traffic._network import Network


@dataclass(frozen=True, slots=True)
class Route:
    """A route's node numbers, its links as positions in `Network.links`, and its flow.

    Its first and last nodes are `origin` and `destination`.
    """

    nodes: tuple[int, ...]
    links: tuple[int, ...]
    flow: float

    @property
    def origin(self) -> int:
        return self.nodes[0]

    @property
    def destination(self) -> int:
        return self.nodes[-1]


class Routes(NamedTuple):
    pair_start: np.ndarray  # pair p has the routes pair_start[p]:pair_start[p + 1]
    link_start: np.ndarray  # route r follows links[link_start[r]:link_start[r + 1]]
    links: np.ndarray
    flow: np.ndarray

    @classmethod
    def from_sizes(
        cls, route_counts: np.ndarray, lengths: np.ndarray, links: np.ndarray, flow: np.ndarray
    ) -> "Routes":
        return cls(
            offsets(route_counts), offsets(lengths), links.astype(np.int32, copy=False), flow
        )

    @classmethod
    def none(cls, pair_count: int) -> "Routes":
        nothing = np.zeros(0, np.int64)
        return cls.from_sizes(np.zeros(pair_count, np.int64), nothing, nothing, np.zeros(0))

    def pair_of_route(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.pair_start) - 1), np.diff(self.pair_start))

    def links_of(self, route: int) -> tuple[int, ...]:
        return tuple(self.links[self.link_start[route] : self.link_start[route + 1]].tolist())

    def select(self, keep: np.ndarray) -> "Routes":
        lengths = np.diff(self.link_start)
        counts = np.bincount(self.pair_of_route()[keep], minlength=len(self.pair_start) - 1)
        links = self.links[np.repeat(keep, lengths)]
        return Routes.from_sizes(counts, lengths[keep], links, self.flow[keep])

    def incidence(self, link_count: int) -> sparse.csc_array:
        """The links-by-routes matrix, with 1 where the route follows the link."""
        parts = np.ones(len(self.links)), self.links, self.link_start
        return sparse.csc_array(parts, shape=(link_count, len(self.flow)), copy=True)

    def pair_incidence(self) -> sparse.csr_array:
        """The pairs-by-routes matrix."""
        count = len(self.flow)
        return sparse.csr_array((np.ones(count), np.arange(count), self.pair_start))

    def records(self, network: Network) -> tuple[Route, ...]:
        heads = network.links[:, 1].tolist()
        records = []
        for route, origin in enumerate(network.pairs[self.pair_of_route(), 0].tolist()):
            links = self.links_of(route)
            nodes = (origin, *(heads[link] for link in links))
            records.append(Route(nodes, links, float(self.flow[route])))
        return tuple(records)
