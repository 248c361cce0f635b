"""A fill-reducing order for a sparse matrix, and the exact size of its factors in that order.

Eliminating an unknown joins all its neighbours in the matrix's graph. Approximate minimum degree
(Amestoy, Davis and Duff, 1996) picks an order that keeps those new entries few. They can be counted
without being formed (Gilbert, Ng and Peyton, 1994): row i of the factor L holds the nodes on the
paths of the elimination tree that lead from i's earlier neighbours up to i.
"""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from vicon.arrays import Array, Matrix
from vicon.backends.threads import interruptible

_QUICK_ENTRIES = 100_000  # fewer are ordered within a few tenths of a second, whatever the graph
_GROWTH_ROUNDS = 6  # of the groups of a minor; in a graph that fills in, they grow geometrically
_MINOR_EDGES = 10  # for each node: enough to fill over half of a random graph


def minimum_degree(rows: Array, columns: Array, size: int) -> Array:
    """Each unknown's place in the order, for a matrix with entries at these places."""
    # qdldl orders the graph of both triangles, but factorises only the upper one. Given the lower
    # one, it returns the order without the factorisation, which might never finish.
    graph = sparse.csc_matrix(_lower_triangle(rows, columns, size) + sparse.eye_array(size))

    def order() -> Array:
        return qdldl.Solver(graph, upper=True).factors()[2]

    place = np.empty(size, int)
    place[order() if graph.nnz < _QUICK_ENTRIES else interruptible(order).value] = np.arange(size)
    return place


def column_counts(rows: Array, columns: Array, size: int) -> Array:
    """The entries below the diagonal in each column of L, for the pattern made symmetric."""
    graph = _lower_triangle(rows, columns, size)
    parent = _elimination_tree(graph)
    start, extent = _preorder(parent)
    # Each row puts +1 on its own nodes, and -1 where the paths from two neighbouring ones meet.
    # The sum over a subtree is then 1 for each row whose paths pass through the subtree's root.
    nodes = sparse.csr_array((graph.data, start[graph.indices], graph.indptr), graph.shape)
    nodes.sort_indices()
    row = np.arange(size).repeat(np.diff(nodes.indptr))
    (pairs,) = (row[1:] == row[:-1]).nonzero()
    parents = np.empty(size, int)
    parents[start] = parent
    meetings = _range_maxima(parents, nodes.indices[pairs] + 1, nodes.indices[pairs + 1] + 1)
    ends = np.concatenate([meetings, np.flatnonzero(np.diff(nodes.indptr))])
    marks = np.bincount(nodes.indices, minlength=size) - np.bincount(start[ends], minlength=size)
    totals = np.concatenate([[0], marks.cumsum()])
    return totals[start + extent] - totals[start]


def minor(rows: Array, columns: Array, size: int, count: int) -> tuple[Array, Array]:
    """Some edges of the graph that is left when connected groups are merged into `count` nodes.

    Merging neighbours and dropping edges never widen the narrowest elimination. So if this small
    graph fills in, then so does the given one, whose ordering alone would take seconds.
    """
    rng, group = np.random.default_rng(0), np.full(size, -1, np.int32)
    group[rng.choice(size, count, replace=False)] = np.arange(count)
    is_hub = np.bincount(rows, minlength=size) > 10 * np.sqrt(size)  # it would swallow all groups
    for _ in range(_GROWTH_ROUNDS):
        is_open = (group < 0) & ~is_hub
        if is_open.sum() < size / 5:
            break
        (joins,) = (is_open.take(rows) & (group >= 0).take(columns)).nonzero()
        group[rows[joins]] = group[columns[joins]]
    sample = rng.integers(len(rows), size=min(len(rows), 4 * _MINOR_EDGES * count))
    rows, columns = group[rows[sample]], group[columns[sample]]
    kept = np.flatnonzero((rows >= 0) & (columns >= 0) & (rows != columns))[: _MINOR_EDGES * count]
    return rows[kept], columns[kept]


def _lower_triangle(rows: Array, columns: Array, size: int) -> Matrix:
    apart = rows != columns
    later, earlier = np.maximum(rows, columns)[apart], np.minimum(rows, columns)[apart]
    return sparse.csr_array((np.ones(len(later)), (later, earlier)), (size, size))


def _elimination_tree(graph: Matrix) -> list[int]:
    """Each node's parent, or the size for a root, by Liu's method.

    An edge matters only if it joins two parts when its later end is reached. Those edges are a
    minimum spanning forest, which leaves the interpreted loop one edge for each node.
    """
    size = graph.shape[0]
    weights = np.arange(1.0, size + 1).repeat(np.diff(graph.indptr))
    # Older releases of SciPy take only 32-bit indices here.
    pattern = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    forest = minimum_spanning_tree(sparse.csr_array((weights, *pattern), graph.shape)).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = later.argsort(kind="stable")
    parent, ancestor = [size] * size, [size] * size
    for top, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while (above := ancestor[node]) != size:
            ancestor[node], node = top, above
        parent[node] = ancestor[node] = top
    return parent


def _preorder(parent: list[int]) -> tuple[Array, Array]:
    """Where each subtree starts when every node precedes its descendants, and its size."""
    size = len(parent)
    extent, offset, start = [1] * (size + 1), [0] * size, [0] * size + [-1]
    for node, above in enumerate(parent):
        offset[node] = extent[above]
        extent[above] += extent[node]
    for node in range(size - 1, -1, -1):
        start[node] = start[parent[node]] + offset[node]
    return np.array(start[:size]), np.array(extent[:size])


def _range_maxima(values: Array, starts: Array, stops: Array) -> Array:
    """The maximum of each values[start:stop], from two windows whose length is a power of two."""
    result, powers = np.empty(len(starts), int), np.frexp(stops - starts)[1] - 1
    for power in range(powers.max(initial=-1) + 1):
        (these,) = (powers == power).nonzero()
        width = 1 << power
        result[these] = np.maximum(values[starts[these]], values[stops[these] - width])
        values = np.maximum(values[:-width], values[width:])
    return result
