"""Forms that are affine in x, with coefficients that are functions of the parameters."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from vicon.arrays import Array, spans
from vicon.interrupts import checkpoint
from vicon.numeric.intervals import Enclosure, Interval, Sums
from vicon.numeric.program import Program
from vicon.parametric.box import Box
from vicon.parametric.dependence import Dependence, is_defined
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import LINEAR
from vicon.symbolic.reader import Space

_MOST_TERMS = 5_000_000  # that are written out, which takes some seconds


class Terms(NamedTuple):
    """Row `row` holds coef * node * x[column], where no node depends on x.

    The column after the last of x holds the terms without x.
    """

    row: Array
    column: Array
    node: Array
    coef: Array


def linear_terms(dependence: Dependence, forms: Forms) -> Terms | None:
    """Multiply out forms that are affine in x, from the outside in. None if they are too long."""
    graph, size = dependence.graph, dependence.size
    # Each open term is coef * factor * node, where only the node may depend on x.
    row, factor, node, coef = forms.rows, np.full(len(forms.nodes), ONE), forms.nodes, forms.coefs
    done, count = [Terms(row[:0], row[:0], node[:0], coef[:0])], 0
    while len(row):
        checkpoint()
        kind, varies = graph["kind"][node], graph["varies"][node]
        is_sum, is_product = varies & (kind == LINEAR), varies & (kind > LINEAR)
        if (count := count + graph["terms"][node[is_sum]].sum()) > _MOST_TERMS:
            return None
        u, v = graph["u"][node], graph["v"][node]
        first_varies = graph["varies"][np.where(is_product, u, ONE)]
        outer = np.where(is_product, np.where(first_varies, v, u), np.where(varies, ONE, node))
        inner = np.where(first_varies, u, v)[is_product]
        is_new = outer != ONE
        factor = factor.copy()
        factor[is_new], scales = graph.factor(
            graph.multiply(Forms.of(factor[is_new]), Forms.of(outer[is_new]))
        )
        coef = coef.copy()
        coef[is_new] *= scales
        ends = ~is_sum & ~is_product
        done.append(Terms(row[ends], np.where(varies, u, size)[ends], factor[ends], coef[ends]))
        sums = graph.definitions(node[is_sum])
        at = np.concatenate([np.flatnonzero(is_sum)[sums.rows], np.flatnonzero(is_product)])
        row, factor, node = row[at], factor[at], np.concatenate([sums.nodes, inner])
        coef = coef[at] * np.concatenate([sums.coefs, np.ones(len(inner))])
    row, column, node, coef = map(np.concatenate, zip(*done, strict=True))
    # A factor such as 2 - b is split into its terms, so that they can cancel against others.
    distinct, place = np.unique(node, return_inverse=True)
    parts = graph.inline(Forms.of(distinct))
    if (counts := parts.counts[place]).sum() > _MOST_TERMS:
        return None
    at, own = spans(parts.starts[place], counts), np.arange(len(row)).repeat(counts)
    return Terms(row[own], column[own], parts.nodes[at], coef[own] * parts.coefs[at])


class Functions:
    """Forms that do not depend on x, as functions of p."""

    def __init__(self, dependence: Dependence, forms: Forms) -> None:
        self._dependence, self._space = dependence, Space(len(dependence.unknowns))
        origin, inputs = Forms.constant(np.zeros(dependence.size)), Forms.of(self._space.inputs)
        self._forms = dependence.rebuilt(forms, self._space.graph, origin, inputs)
        size = len(self._space.graph)
        self._enclosure = Enclosure(self._space, self._forms.nodes)
        self._sums = Sums(self._forms.matrix(np.arange(size), size))

    @cached_property
    def _program(self) -> Program:
        return Program(self._space, self._forms)

    def __call__(self, p: Array) -> Array:
        return self._program(self._dependence.at(p))

    def gradient(self, p: Array, weights: Array) -> Array:
        """Of a weighted sum of the functions."""
        return (self._program.jacobian(self._dependence.at(p)).T @ weights)[: len(p)]

    def bounds(self, box: Box) -> Interval | None:
        """None unless they are seen to be defined all over the box."""
        ends = self._enclosure(*(end[:, None] for end in self._dependence.bounds(box)))
        if not is_defined(self._space.graph, self._forms.nodes, ends)[0]:
            return None
        low, high = self._sums(*ends)
        return low[:, 0], high[:, 0]


def constant_parts(dependence: Dependence) -> Functions:
    """All the functions of p alone that the Jacobian holds."""
    graph = dependence.graph
    used = graph.reachable(dependence.F.nodes)
    return Functions(dependence, Forms.of(used[~graph["varies"][used]]))
