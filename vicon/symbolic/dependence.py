"""Which players' variables an expression holds, and which players' costs hold a node.

Players are numbered, and a set of them is summed up by its least and its greatest number. That
tells none, one and several apart, and it takes one pass over the graph for all rows at once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import LINEAR, Graph

NOBODY, SEVERAL = -1, -2
_ABOVE_ALL = np.iinfo(int).max


class Range(NamedTuple):
    """The least and the greatest player of each of several sets. An empty set has low > high."""

    low: Array
    high: Array

    @staticmethod
    def empty(size: int) -> Range:
        return Range(np.full(size, _ABOVE_ALL), np.full(size, NOBODY))

    @property
    def sole(self) -> Array:
        """The one player of each set, NOBODY or SEVERAL."""
        return np.where(self.low < self.high, SEVERAL, self.high)

    def take(self, at: Array) -> Range:
        return Range(self.low[at], self.high[at])

    def include(self, at: Array, other: Range) -> None:
        """Add the other's sets to those at these places, which may repeat."""
        np.minimum.at(self.low, at, other.low)
        np.maximum.at(self.high, at, other.high)

    def group(self, targets: Array, size: int) -> Range:
        """The unions of the sets that have the same target."""
        result = Range.empty(size)
        result.include(targets, self)
        return result


def node_owners(
    graph: Graph, layers: Sequence[tuple[int, Array]], variables: Array, owners: Array
) -> Range:
    """For each node of the layers, the owners of the variable nodes that it depends on."""
    low, high = found = Range.empty(len(graph))
    low[variables] = high[variables] = owners
    for kind, nodes in layers:
        if kind == LINEAR:
            rows = graph.definitions(nodes)
            low[nodes] = np.minimum.reduceat(low[rows.nodes], rows.starts[:-1])
            high[nodes] = np.maximum.reduceat(high[rows.nodes], rows.starts[:-1])
        else:
            u, v = graph["u"][nodes], graph["v"][nodes]
            low[nodes], high[nodes] = np.minimum(low[u], low[v]), np.maximum(high[u], high[v])
    return found


def row_owners(graph: Graph, forms: Forms, variables: Array, owners: Array) -> Range:
    """For each row, the owners of the variable nodes that it depends on."""
    found = node_owners(graph, list(graph.layers(forms.nodes)), variables, owners)
    return found.take(forms.nodes).group(forms.rows, len(forms))


def node_users(graph: Graph, costs: Forms) -> Range:
    """For each node, the rows of the costs that depend on it."""
    found = Range.empty(len(graph))
    found.include(costs.nodes, Range(costs.rows, costs.rows))
    for kind, nodes in reversed(list(graph.layers(costs.nodes))):
        if kind == LINEAR:
            rows = graph.definitions(nodes)
            found.include(rows.nodes, found.take(nodes[rows.rows]))
        else:
            for argument in graph.arguments(kind, nodes):
                found.include(argument, found.take(nodes))
    return found


def incidence(graph: Graph, forms: Forms, variables: Array, labels: Array, count: int) -> Matrix:
    """A sparse matrix with a one where a row depends on a variable node with that label.

    It is exact where a `Range` is not, but has an entry for every such pair.
    """
    nodes = np.union1d(graph.reachable(forms.nodes), variables)
    size, position = len(nodes), np.zeros(len(graph), int)
    position[nodes] = np.arange(size)

    def ones(rows: Array, columns: Array, shape: tuple[int, int]) -> Matrix:
        return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)

    found = ones(position[variables], labels, (size, count))
    for kind, layer in graph.layers(forms.nodes):
        if kind == LINEAR:
            sums = graph.definitions(layer)
            parents, children = layer[sums.rows], sums.nodes
        else:
            parents, children = np.r_[layer, layer], np.r_[graph["u"][layer], graph["v"][layer]]
        found = found + ones(position[parents], position[children], (size, size)) @ found
    return ones(forms.rows, position[forms.nodes], (len(forms), size)) @ found
