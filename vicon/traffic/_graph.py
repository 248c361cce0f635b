"""A network's open links as a forward star, with its nodes renumbered 0, 1, 2, ..."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order


class Roads(Protocol):
    """What a graph is built from: the attributes of a `Network` with these names."""

    @property
    def links(self) -> np.ndarray: ...
    @property
    def pairs(self) -> np.ndarray: ...
    @property
    def trips(self) -> np.ndarray: ...
    @property
    def closed(self) -> np.ndarray: ...
    @property
    def first_thru_node(self) -> int: ...


class Graph(NamedTuple):
    tail: np.ndarray  # by link
    head: np.ndarray
    out_start: np.ndarray  # node n is left by out_links[out_start[n]:out_start[n + 1]]
    out_links: np.ndarray
    first_thru: int  # lower nodes only start or end routes
    origins: np.ndarray  # distinct
    origin_start: np.ndarray  # origins[i] has the pairs origin_start[i]:origin_start[i + 1]
    destination: np.ndarray  # by pair
    trips: np.ndarray


def offsets(counts: np.ndarray) -> np.ndarray:
    """Where each of consecutive groups of these sizes starts, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def build_graph(network: Roads) -> Graph:
    nodes = np.union1d(network.links, network.pairs)
    tail, head = np.ascontiguousarray(np.searchsorted(nodes, network.links.T))
    origin, destination = np.ascontiguousarray(np.searchsorted(nodes, network.pairs.T))
    open_links = np.flatnonzero(~network.closed)
    origins, pair_counts = np.unique(origin, return_counts=True)
    return Graph(
        tail=tail,
        head=head,
        out_start=offsets(np.bincount(tail[open_links], minlength=len(nodes))),
        out_links=open_links[np.argsort(tail[open_links], kind="stable")],
        first_thru=int((nodes < network.first_thru_node).sum()),
        origins=origins,
        origin_start=offsets(pair_counts),
        destination=destination,
        trips=network.trips.copy(),
    )


def without_through_routes(graph: Graph, cost: np.ndarray) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The cheapest link between each two nodes as a matrix for SciPy, and each origin's row.

    Links leave a copy of each end-only node, which nothing enters, so no route passes through.
    """
    count = len(graph.out_start) - 1
    source, size = np.arange(count), count + graph.first_thru
    source[: graph.first_thru] += count
    links = graph.out_links[np.argsort(cost[graph.out_links])]
    ends, first = np.unique(source[graph.tail[links]] * size + graph.head[links], return_index=True)
    matrix = sparse.csr_matrix((cost[links[first]], np.divmod(ends, size)), shape=(size, size))
    return matrix, source[graph.origins]


def unreachable(graph: Graph) -> np.ndarray:
    """For each pair, whether no route joins it."""
    matrix, sources = without_through_routes(graph, np.ones(len(graph.tail)))
    found = np.zeros(len(graph.destination), bool)
    for origin, source, first, last in zip(
        graph.origins, sources, graph.origin_start, graph.origin_start[1:], strict=False
    ):
        reached = np.zeros(matrix.shape[0], bool)
        reached[origin] = True
        reached[breadth_first_order(matrix, source, return_predecessors=False)] = True
        found[first:last] = ~reached[graph.destination[first:last]]
    return found
