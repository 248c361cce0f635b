"""Nonlinear terms rewritten over features: the linear functions of x that they depend on.

The first features are the entries of x. The others are distinct directions, such as a link's flow
or a market's total, so that a function of one of them is a function of one variable.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, distinct, product, spans
from vicon.interrupts import checkpoint
from vicon.numeric.sets import linear_map
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, KIND, LINEAR, Graph
from vicon.symbolic.reader import Space
from vicon.tolerances import HUGE, TINY

SAME = 32 * EPS  # coefficients this close, relative to their size, differ only by rounding
SAME_EXPONENT = 48 * EPS  # the same for exponents, which are sums of a few numbers of ordinary size
CLEARLY = EPS**0.6  # a sum that keeps this share of its terms is not zero, however it was rounded
NONE, SEVERAL = -1, -2


def select(forms: Forms, keep: Array) -> Forms:
    """The terms that a mask keeps."""
    return Forms.collect(forms.rows[keep], forms.nodes[keep], forms.coefs[keep], len(forms))


def columns(forms: Forms) -> tuple[Array, Matrix]:
    """The distinct nodes, and for each a sparse row of its coefficients."""
    nodes, position = np.unique(forms.nodes, return_inverse=True)
    matrix = sparse.csr_array((forms.coefs, position, forms.starts), (len(forms), len(nodes)))
    return nodes, sparse.csr_array(matrix.T)


def pruned(left: Matrix, right: Matrix) -> Matrix:
    """A sparse product without the entries that cancel to rounding."""
    result, sizes = product(left, right), product(abs(left), abs(right))
    result = sparse.csr_array(result.multiply(abs(result) > SAME * sizes))
    result.eliminate_zeros()
    return result


def parallel(matrix: Matrix) -> tuple[Array, Array]:
    """For each sparse row, the first row that it is a multiple of, and the factor."""
    checkpoint()
    matrix = sparse.csr_array(matrix)
    matrix.sort_indices()
    starts, counts = matrix.indptr[:-1], np.diff(matrix.indptr)
    first, factor = np.arange(len(counts)), np.ones(len(counts))
    if not len(rows := np.flatnonzero(counts)):
        return first, factor
    leading = np.ones(len(counts))
    leading[rows] = matrix.data[starts[rows]]
    unit = matrix.data / np.repeat(leading, counts)
    salt = np.random.default_rng(0).integers(1, 2**62, matrix.shape[1])
    keys = np.add.reduceat(
        salt[matrix.indices] * unit.astype(np.float32).view(np.int32), starts[rows]
    )
    _, earliest, group = np.unique(keys, return_index=True, return_inverse=True)
    twins = rows[earliest[group]]
    # Equal keys only suggest equal rows.
    check = (twins != rows) & (counts[twins] == counts[rows])
    rows, twins = rows[check], twins[check]
    a, b = spans(starts[rows], counts[rows]), spans(starts[twins], counts[rows])
    differs = (matrix.indices[a] != matrix.indices[b]) | ~(
        np.abs(unit[a] - unit[b]) <= SAME * np.abs(unit[a])
    )
    same = np.bincount(np.repeat(np.arange(len(rows)), counts[rows]), differs, len(rows)) == 0
    first[rows[same]] = twins[same]
    return first, leading / leading[first]


def match(rows: Matrix, known: Matrix) -> tuple[Array, Array]:
    """For each row, the known row that it is a multiple of (or NONE), and the factor."""
    count = known.shape[0]
    first, factor = parallel(sparse.vstack([known, rows], format="csr"))
    return np.where(first[count:] < count, first[count:], NONE), factor[count:]


def nonlinear_nodes(graph: Graph, roots: Array) -> Array:
    """A mask of the nodes that have a kernel behind them."""
    mask = graph["kind"] > LINEAR
    for kind, nodes in graph.layers(roots):
        if kind == LINEAR:
            rows = graph.definitions(nodes)
            mask[nodes[rows.rows[mask[rows.nodes]]]] = True
    return mask


def separate(graph: Graph, forms: Forms) -> tuple[Forms, Forms]:
    """The affine part of the forms, and the rest as a combination of kernel nodes."""
    nonlinear = nonlinear_nodes(graph, forms.nodes)
    while (mixed := nonlinear[forms.nodes] & (graph["kind"][forms.nodes] == LINEAR)).any():
        nodes, weights = columns(select(forms, mixed))
        forms = graph.definitions(nodes).combine(weights.T) + select(forms, ~mixed)
    return select(forms, ~nonlinear[forms.nodes]), select(forms, nonlinear[forms.nodes])


@dataclass(frozen=True, eq=False)
class FeatureMap:
    space: Space  # its inputs are the features
    directions: Matrix  # features = directions @ x
    image: Array  # each lifted node of the old graph is scale times this node
    scale: Array

    def carry(self, forms: Forms) -> Forms:
        coefs = forms.coefs * self.scale[forms.nodes]
        return Forms.collect(forms.rows, self.image[forms.nodes], coefs, len(forms))


def over_features(space: Space, roots: Array) -> FeatureMap:
    """Rebuild some nonlinear nodes, and all behind them, over their features."""
    graph, size = space.graph, len(space.inputs)
    nonlinear, used = nonlinear_nodes(graph, roots), graph.reachable(roots)
    kernels = used[graph["kind"][used] > LINEAR]
    args = distinct(np.concatenate([graph["u"][kernels], graph["v"][kernels]]), len(graph))
    args = args[~nonlinear[args]]
    mixed = used[(graph["kind"][used] == LINEAR) & nonlinear[used]]
    sums = graph.definitions(mixed)
    affine = Forms.stack([Forms.of(args), select(sums, ~nonlinear[sums.nodes])])
    matrix, offsets = linear_map(space, affine)
    varying = np.flatnonzero(np.diff(matrix.indptr))
    stacked = sparse.vstack([sparse.eye_array(size), matrix[varying]], format="csr")
    first, factor = parallel(stacked)
    kept, feature = np.unique(first, return_inverse=True)
    directions = stacked[kept]
    leading = directions.data[directions.indptr[:-1]]
    directions.data /= np.repeat(leading, np.diff(directions.indptr))

    new = Space(len(kept))
    coefs = (factor * leading[feature])[size:]
    images = Forms.collect(varying, new.inputs[feature[size:]], coefs, len(affine))
    images += Forms.constant(offsets)
    feature_map = FeatureMap(new, directions, np.full(len(graph), ONE), np.ones(len(graph)))
    image, scale = feature_map.image, feature_map.scale
    image[args], scale[args] = new.graph.factor(images.take(np.arange(len(args))))
    for kind, nodes in graph.layers(roots):
        checkpoint()
        if not len(nodes := nodes[nonlinear[nodes]]):
            continue
        if kind == LINEAR:
            at = np.searchsorted(mixed, nodes)
            rows = sums.take(at)
            built = feature_map.carry(select(rows, nonlinear[rows.nodes])) + images.take(
                len(args) + at
            )
        else:
            given = [Forms.of(image[arg], scale[arg]) for arg in graph.arguments(kind, nodes)]
            is_exp = kind == KIND["exp"]
            built = (
                _exp(new.graph, *given) if is_exp else new.graph.apply(KERNEL_OF[kind].name, *given)
            )
        image[nodes], scale[nodes] = new.graph.factor(built)
    return feature_map


def _exp(graph: Graph, arguments: Forms) -> Forms:
    """The exponentials, with exp(p log u + c) as exp(c) u**p, which merges with powers of u.

    That is how a model gives each entry an exponent of its own.
    """
    rows = graph.inline(arguments)
    varying = rows.without_offsets()
    at = np.flatnonzero(varying.counts == 1)
    at = at[graph["kind"][varying.nodes[varying.starts[at]]] == KIND["log"]]
    factors = np.exp(rows.offsets()[at])
    at, factors = (part[(factors > TINY**0.5) & (factors < HUGE**0.5)] for part in (at, factors))
    if not len(at):
        return graph.apply("exp", arguments)
    logs, others = varying.take(at), np.setdiff1d(np.arange(len(arguments)), at)
    bases = graph.inline(Forms.of(graph["u"][logs.nodes]))
    parts = [graph.power(bases, logs.coefs).scale(factors)]
    parts += [graph.apply("exp", arguments.take(others))] if len(others) else []
    return Forms.stack(parts).group(np.concatenate([at, others]), len(arguments))


def sole_feature(space: Space, roots: Array) -> Array:
    """For each node, the one feature that it depends on, NONE or SEVERAL."""
    graph = space.graph
    low, high = np.full(len(graph), len(graph)), np.full(len(graph), NONE)
    low[space.inputs] = high[space.inputs] = np.arange(len(space.inputs))
    for kind, nodes in graph.layers(roots):
        if kind == LINEAR:
            rows = graph.definitions(nodes)
            edges = [(nodes[rows.rows], rows.nodes)]
        else:
            edges = [(nodes, arg) for arg in graph.arguments(kind, nodes)]
        for parents, children in edges:
            np.minimum.at(low, parents, low[children])
            np.maximum.at(high, parents, high[children])
    return np.where(low < high, SEVERAL, high)


def features_of(space: Space, roots: Array) -> Array:
    """The features that some nodes depend on."""
    return np.flatnonzero(np.isin(space.inputs, space.graph.reachable(roots)))
