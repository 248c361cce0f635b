"""F taken apart for the proofs: a matrix, nonlinear terms over features, and bounds on them.

A bound on the Jacobian says something about pairs of points only if F is continuous between them.
So the part of X where the model is defined must be convex, with no pole inside: `is_regular`.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, distinct
from vicon.interrupts import Clock, checkpoint, deferred, limited
from vicon.numeric import intervals
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import DOMAINS, Enclosure, Interval
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.program import Program
from vicon.proofs.bounds.composition import Composition
from vicon.proofs.bounds.features import (
    CLEARLY,
    NONE,
    SAME,
    features_of,
    match,
    over_features,
    select,
    separate,
)
from vicon.proofs.bounds.region import MOST_PROGRAMS, region_of
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, KIND, LINEAR, VARIABLE

MOST_EFFORT = 2e7  # interval operations in the subdivisions of one proof
_VANISH_WITH_ARGUMENT = ("pow", "log1p", "sinh", "tanh", "asinh", "atanh")


@Derived
def decomposition_of(instance: Instance) -> Decomposition | None:
    """None for a callable."""
    operator = instance.operator
    return Decomposition(instance, operator) if isinstance(operator, Program) else None


class Decomposition:
    """F(x) = linear @ x + constant + terms(directions @ x)"""

    def __init__(self, instance: Instance, operator: Program) -> None:
        self.instance, self.region = instance, region_of(instance)
        self.size, old = operator.size, operator.space
        self.costs = Forms.stack([])  # their terms beyond the quadratic, times the weights
        if operator.is_affine:
            self.linear, terms = operator.jacobian(np.zeros(self.size)), Forms.stack([])
        else:
            affine, terms = separate(old.graph, operator.forms)
            self.linear = self.matrix_of(affine)
            if instance.costs is not None:
                costs = separate(old.graph, instance.costs)[1]
                costs = select(costs, old.graph.degrees(Forms.of(costs.nodes)) > 2)
                self.costs = costs.scale(instance.roles.weights)
        self.is_affine = not len(terms.nodes)
        self.effort = MOST_EFFORT
        self.hints: list[tuple[Array, Array]] = []  # (features, values) where a proof broke down
        if self.is_affine:
            return
        self.original_costs = self.costs
        self.feature_map = over_features(old, np.concatenate([terms.nodes, self.costs.nodes]))
        self.space, self.directions = self.feature_map.space, self.feature_map.directions
        self.graph = self.space.graph
        self.terms, self.costs = self.feature_map.carry(terms), self.feature_map.carry(self.costs)
        self.roots = distinct(np.concatenate([self.terms.nodes, self.costs.nodes]), len(self.graph))
        self.features = features_of(self.space, self.roots)
        self.low, self.high = self.region.ranges(self.directions)
        self._is_tight, self._is_sharp = self.region.feasible.is_polyhedral, self.region.is_box
        self._restrict()

    def matrix_of(self, affine: Forms) -> Jacobian:
        return Program(self.instance.space, affine).jacobian(np.zeros(self.size))

    def tighten(self) -> bool:
        """Narrow the features' ranges by the conic constraints, once. Whether any narrowed."""
        if self.is_affine or self._is_tight:
            return False
        is_narrower = self._narrow(*self.region.closer_ranges(self.directions))
        self._is_tight = True
        return is_narrower

    def sharpen(self) -> bool:
        """Narrow them further by optimisation, once. Whether any narrowed."""
        if self.is_affine or self._is_sharp:
            return False
        is_narrower, low, high = self.tighten(), self.low.copy(), self.high.copy()
        for feature in self.features[::-1][:MOST_PROGRAMS].tolist():
            checkpoint()
            direction = self.directions[[feature]].toarray()[0]
            low[feature], high[feature] = self.region.extremes(direction)
        is_narrower |= self._narrow(low, high)
        self._is_sharp = True
        return is_narrower

    def _narrow(self, least: Array, most: Array) -> bool:
        low = np.clip(least, self.low, self.high)
        high = np.clip(most, low, self.high)
        if np.array_equal([low, high], [self.low, self.high]):
            return False
        is_narrower = not np.allclose([low, high], [self.low, self.high], rtol=CLEARLY, atol=0)
        with deferred(), limited(Clock()):  # all that follows from the ranges changes with them
            self.low, self.high = low, high
            self._restrict()
        return is_narrower

    def _restrict(self) -> None:
        """Record what the kernels' domains say about their arguments, and bound every node."""
        graph = self.graph
        least, most = np.full(len(graph), -np.inf), np.full(len(graph), np.inf)
        for kind, nodes in graph.layers(self.roots):
            name = KERNEL_OF[kind].name if kind > LINEAR else ""
            u, v = graph["u"][nodes], graph["v"][nodes]
            if name in DOMAINS:
                least[u] = np.maximum(least[u], DOMAINS[name][0])
                most[u] = np.minimum(most[u], DOMAINS[name][1])
            if name in ("pow", "rel_entr"):
                positive = v if name == "rel_entr" else u[graph["value"][v] % 1 != 0]
                least[positive] = np.maximum(least[positive], 0)
        most[self._below_a_soft_maximum()] = 0
        self.known = least, most
        nodes, feature, slope, offset = self.affine_nodes
        ends = intervals.divide(intervals.add((least[nodes], most[nodes]), (-offset,) * 2), slope)
        np.maximum.at(self.low, feature, ends[0])
        np.minimum.at(self.high, feature, ends[1])
        self.high = np.maximum(self.low, self.high)
        # On paper 1 - x / 10 is not negative up to x = 10, though the float 1 / 10 makes it so.
        sizes = intervals.multiply((self.low[feature], self.high[feature]), (slope, slope))
        low, high = intervals.add(sizes, (offset, offset))
        noise = SAME * np.abs(offset)
        least[nodes[(low < 0) & (low >= -noise) & (high > noise)]] = 0
        most[nodes[(high > 0) & (high <= noise) & (low < -noise)]] = 0
        self.node_bounds = self.bounds(self.roots)
        for stale in ("_regularity", "inner_point"):
            vars(self).pop(stale, None)

    def _below_a_soft_maximum(self) -> Array:
        """The nodes u - log(exp(u) + exp(v)), which intervals do not see to be negative."""
        graph = self.graph
        used = graph.reachable(self.roots)
        if not (graph["kind"][used] == KIND["logaddexp"]).any():
            return used[:0]
        sums = used[graph["kind"][used] == LINEAR]
        rows = graph.definitions(sums)
        at = (graph["kind"][rows.nodes] == KIND["logaddexp"]) & (rows.coefs == -1)
        sums, soft = sums[rows.rows[at]], rows.nodes[at]
        rests = (Forms.of(sums) + Forms.of(soft) - Forms.of(graph[arg][soft]) for arg in "uv")
        return sums[np.logical_or(*(graph.inline(rest).counts == 0 for rest in rests))]

    @cached_property
    def affine_nodes(self) -> tuple[Array, Array, Array, Array]:
        """(nodes, features, slopes, offsets) of the nodes that are slope * feature + offset."""
        graph = self.graph
        used = graph.reachable(self.roots)
        plain, sums = used[graph["kind"][used] == VARIABLE], used[graph["kind"][used] == LINEAR]
        rows = Forms.stack([Forms.of(plain), graph.definitions(sums)])
        live = select(rows, rows.nodes != ONE)
        single = np.flatnonzero(live.counts == 1)
        single = single[graph["kind"][live.nodes[live.starts[single]]] == VARIABLE]
        at = live.starts[single]
        nodes = np.concatenate([plain, sums])[single]
        return nodes, graph["u"][live.nodes[at]], live.coefs[at], rows.offsets()[single]

    def breakpoints(self, shifted_only: bool) -> tuple[Array, Array, Array]:
        """(features, values, widths) where a kernel's argument is zero, or at a tangent's pole."""
        _, features, slopes, offsets = self.affine_nodes
        has_tangent = not shifted_only and (self.graph["kind"] == KIND["tan"]).any()
        levels = np.array([0, np.pi / 2, -np.pi / 2][: 3 if has_tangent else 1])
        marks = (levels[:, None] - offsets) / slopes
        inside = (self.low[features] <= marks) & (marks <= self.high[features]) & (marks != 0)
        if not shifted_only:
            inside |= (self.low[features] < marks) & (marks < self.high[features])
        at = np.nonzero(inside)[1]
        return features[at], marks[inside], np.abs(1 / slopes[at])

    def bounds(self, roots: Array) -> Interval:
        """Arrays over the graph, which bound the nodes behind the roots."""
        low, high = Enclosure(self.space, roots, self.known)(self.low[:, None], self.high[:, None])
        return low[:, 0], high[:, 0]

    @cached_property
    def lengths(self) -> Array:
        """For each feature, a distance over which its kernels' arguments change by about 1."""
        _, features, slopes, offsets = self.affine_nodes
        scaled = (slopes != 1) | (offsets != 0)
        logs = np.log(np.where(offsets != 0, np.abs(offsets), 1.0) / np.abs(slopes))[scaled]
        counts = np.bincount(features[scaled], minlength=len(self.low))
        lengths = np.exp(np.bincount(features[scaled], logs, len(self.low)) / np.maximum(counts, 1))
        width = self.high - self.low
        return np.where((counts == 0) & np.isfinite(width) & (width > 0), width, lengths)

    @property
    def pinned(self) -> Array:
        """Which features are constant on X."""
        is_pinned = self.low == self.high
        if self.region.equal.any():
            is_pinned |= match(self.directions, self.region.equalities)[0] != NONE
        return is_pinned

    @cached_property
    def given(self) -> frozenset[int]:
        """The features that hold none of the model's own variables, only parameters as unknowns."""
        is_own = ~np.isin(np.arange(self.size), self.instance.foreign)
        return frozenset(np.flatnonzero(abs(self.directions) @ is_own == 0).tolist())

    @cached_property
    def inner_point(self) -> Array:
        """Values of the features inside their ranges. No x need have them all at once."""
        z, low, high = self.directions @ self.instance.start, self.low, self.high
        room = np.minimum((high - low) / 2, self.lengths)
        return np.where(z <= low, low + room, np.where(z >= high, high - room, z))

    @property
    def is_regular(self) -> bool:
        return self.is_affine or self._regularity[0]

    @property
    def is_analytic(self) -> bool:
        """Whether F has no kink either, so that a slope that vanishes on a stretch is zero."""
        return self.is_affine or all(self._regularity)

    @cached_property
    def _regularity(self) -> tuple[bool, bool]:
        graph, (least, most), (low, high) = self.graph, self.known, self.node_bounds
        composition = Composition(graph, self.node_bounds, np.ones(len(self.low), bool))
        affine = np.zeros(len(graph), bool)
        affine[self.affine_nodes[0]] = True
        signed = (low >= 0) | (high <= 0)
        # Nodes that are zero either nowhere inside X, or all over it.
        nonzero = (low > 0) | (high < 0) | (affine & signed) | ~graph["varies"]

        def are_nonzero(nodes: Array) -> bool:
            """A concave function that is not negative can vanish only on the boundary."""
            doubtful = nodes[~nonzero[nodes] & signed[nodes]]
            for node, shape in zip(doubtful, composition.shapes(doubtful), strict=True):
                nonzero[node] = not np.isnan(shape.degree)
            return bool(nonzero[nodes].all())

        regular = analytic = True
        for kind, nodes in graph.layers(self.roots):
            u, v = graph["u"][nodes], graph["v"][nodes]
            name = KERNEL_OF[kind].name if kind > LINEAR else ""
            if kind == LINEAR:
                rows = graph.definitions(nodes)
                signs = np.sign(rows.coefs) * np.where(low[rows.nodes] >= 0, 1, -1)
                known_signs = signs * (nonzero & signed)[rows.nodes]
                nonzero[nodes] |= (
                    np.abs(np.bincount(rows.rows, known_signs, len(nodes))) == rows.counts
                )
            elif name == "mul":
                nonzero[nodes] |= nonzero[u] & nonzero[v]
            elif name in ("exp", "normcdf"):
                nonzero[nodes] = True
            elif name in _VANISH_WITH_ARGUMENT:
                nonzero[nodes] |= nonzero[u]
            if name == "pow":
                p = graph["value"][v]
                regular &= not np.isnan(p).any() and are_nonzero(u[p < 0])
                analytic &= are_nonzero(u[p % 1 != 0])
            elif name in ("log", "rel_entr"):
                regular &= are_nonzero(v)
            elif name in ("log1p", "atanh"):
                edge = u[(low[u] <= -1) | ((high[u] >= 1) & (name == "atanh"))]
                regular &= all(
                    s.concave and (s.convex or kind == KIND["log1p"])
                    for s in composition.shapes(edge)
                )
            elif name == "tan":
                regular &= not intervals.has_tangent_pole((low[u] + SAME, high[u] - SAME)).any()
            if name in ("entr", "rel_entr"):
                analytic &= are_nonzero(u)

        # Where a domain cuts into X, what is left must be convex.
        most = most.copy()
        most[self._below_a_soft_maximum()] = np.inf
        cut = np.flatnonzero((np.isfinite(least) | np.isfinite(most)) & ~affine)
        if len(cut := cut[graph["varies"][cut]]):
            for level in np.unique(graph["level"][cut]).tolist():
                nodes, free = (
                    cut[graph["level"][cut] == level],
                    graph["level"][: len(least)] >= level,
                )
                below = np.where(free, -np.inf, least), np.where(free, np.inf, most)
                raw = Enclosure(self.space, nodes, below)(self.low[:, None], self.high[:, None])
                unrestricted = Composition(graph, (raw[0][:, 0], raw[1][:, 0]), composition.moving)
                under, over = raw[0][nodes, 0] < least[nodes], raw[1][nodes, 0] > most[nodes]
                regular &= all(shape.concave for shape in unrestricted.shapes(nodes[under]))
                regular &= all(shape.convex for shape in unrestricted.shapes(nodes[over]))
        return regular, analytic

    def name(self, feature: int) -> str:
        """A feature in the user's names."""
        row = sparse.coo_array(self.directions[[feature]])
        shown = np.arange(row.nnz) if row.nnz <= 3 else np.array([0, 1, row.nnz - 1])
        names = self.instance.layout.labelled(row.col[shown].tolist())
        parts = [
            name if coef == 1 else f"{coef:.4g} {name}"
            for coef, name in zip(row.data[shown], names, strict=True)
        ]
        if row.nnz > 3:
            parts.insert(2, "...")
        return " + ".join(parts).replace("+ -1 ", "- ").replace("+ -", "- ")

    def span(self, feature: int) -> str:
        return f"[{self.low[feature] + 0:.6g}, {self.high[feature] + 0:.6g}]"
