"""Convexity by composition, as in disciplined convex programming, but with proved signs.

Beyond convex and concave, a nonnegative node records which of its powers are convex or concave.
That covers norms, log-sum-exp, quotients such as x**2 / y, Cobb-Douglas and CES functions.
A contest's share f / (f + c) has a rule of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isnan, nan
from typing import NamedTuple

import numpy as np

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.intervals import Interval
from vicon.proofs.bounds.features import SAME_EXPONENT
from vicon.symbolic.graph import KERNEL_OF, KIND, LINEAR, VARIABLE, Graph

_CONVEX_ABOVE_ZERO = {"sinh": True, "tan": True, "atanh": True}
_CONVEX_ABOVE_ZERO |= {"tanh": False, "asinh": False, "normcdf": False}


class Shape(NamedTuple):
    """What is proved of a function u. The last three are about |u|, where u keeps one sign."""

    convex: bool = False
    concave: bool = False
    growth: float = 0.0  # |u| = c ** growth for a convex c >= 0; 0 if unknown
    degree: float = nan  # |u| = c ** degree for a concave c >= 0; inf if log-concave
    decay: float = nan  # |u| = c ** -decay for a concave c > 0; inf if log-convex

    def times(self, sign: float) -> Shape:
        return self if sign > 0 else self._replace(convex=self.concave, concave=self.convex)


CONSTANT = Shape(True, True, inf, 0.0, 0.0)
AFFINE = Shape(True, True)


class Composition:
    """The shapes of nodes as functions of the `moving` features, with the others held still.

    `examine` may prove (convex, concave) for a node on which the rules here are silent.
    """

    def __init__(
        self,
        graph: Graph,
        bounds: Interval,
        moving: Array,
        examine: Callable[[int], tuple[bool, bool]] | None = None,
    ) -> None:
        self.graph, self.moving, self.examine = graph, moving, examine
        self.low, self.high = bounds
        self._shapes: dict[int, Shape] = {0: CONSTANT}

    def shapes(self, nodes: Array) -> list[Shape]:
        for node in self.graph.reachable(nodes).tolist():
            if node not in self._shapes:
                checkpoint()
                shape = self._derive(node)
                if shape is not CONSTANT:
                    shape = self._complete(node, shape)
                    if self.examine and not (shape.convex or shape.concave):
                        convex, concave = self.examine(node)
                        shape = self._complete(node, shape._replace(convex=convex, concave=concave))
                self._shapes[node] = shape
        return [self._shapes[node] for node in nodes.tolist()]

    def sign(self, node: int) -> int:
        return 1 if self.low[node] >= 0 else -1 if self.high[node] <= 0 else 0

    def _complete(self, node: int, shape: Shape) -> Shape:
        """Add what the facts imply about each other."""
        if not (sign := self.sign(node)):
            return Shape(shape.convex, shape.concave)
        convex, concave, growth, degree, decay = shape.times(sign)
        growth = inf if not isnan(decay) else max(growth, 1.0 * convex)
        degree = 1.0 if concave and not degree <= 1 else degree
        found = Shape(
            growth >= 1 - SAME_EXPONENT, degree <= 1 + SAME_EXPONENT, growth, degree, decay
        )
        return found.times(sign)

    def _derive(self, node: int) -> Shape:
        graph = self.graph
        kind, u, v = (int(graph[field][node]) for field in ("kind", "u", "v"))
        if kind == VARIABLE:
            return AFFINE if self.moving[u] else CONSTANT
        if kind == LINEAR:
            row = graph.definitions(np.array([node]))
            return self._sum(row.nodes.tolist(), row.coefs.tolist())
        a, b, name = self._shapes[u], self._shapes[v], KERNEL_OF[kind].name
        if a is CONSTANT and b is CONSTANT:
            return CONSTANT
        if name == "mul":
            return self._product(u, v)
        if name == "pow":
            return self._power(u, float(graph["value"][v]))
        return self._function(name, node, u, b)

    def _sum(self, nodes: list[int], coefs: list[float]) -> Shape:
        if all(self._shapes[node] is CONSTANT for node in nodes):
            return CONSTANT
        parts = [self._shapes[node].times(coef) for node, coef in zip(nodes, coefs, strict=True)]
        shape = Shape(all(p.convex for p in parts), all(p.concave for p in parts))
        signs = {self.sign(node) * np.sign(coef) for node, coef in zip(nodes, coefs, strict=True)}
        if signs not in ({1}, {-1}):
            return shape
        # Minkowski's inequality, and its reverse for exponents below 1.
        _, _, growths, degrees, decays = np.array(parts).T
        return shape._replace(
            growth=float(growths.min()) if growths.min() >= 1 else 0.0,
            degree=float(degrees.max()) if degrees.max() <= 1 else nan,
            decay=float(decays.max()),
        )

    def _product(self, u: int, v: int) -> Shape:
        a, b = self._shapes[u], self._shapes[v]
        for factor, other in ((u, b), (v, a)):
            if self._shapes[factor] is CONSTANT:
                if sign := self.sign(factor):
                    return other.times(sign)
                return AFFINE if other.convex and other.concave else Shape()
        if self._is_concave_share(u, v) or self._is_concave_share(v, u):
            return Shape(concave=True)
        growth = max(
            (p.growth - q.decay for p, q in ((a, b), (b, a)) if q.decay < p.growth < inf),
            default=0.0,
        )
        return Shape(growth=growth, degree=a.degree + b.degree, decay=a.decay + b.decay)

    def _is_concave_share(self, part: int, inverse: int) -> bool:
        """Whether this is f / (a f + c), for a concave f >= 0, a > 0 and a constant c >= 0."""
        graph = self.graph
        if graph["kind"][inverse] != KIND["pow"] or graph["value"][graph["v"][inverse]] != -1:
            return False
        total = graph["u"][inverse : inverse + 1]
        if graph["kind"][total[0]] != LINEAR or not self._shapes[part].concave:
            return False
        row = graph.definitions(total)
        return part in row.nodes and all(
            coef > 0 and self.sign(node) > 0 and (node == part or self._shapes[node] is CONSTANT)
            for node, coef in zip(row.nodes.tolist(), row.coefs.tolist(), strict=True)
        )

    def _power(self, u: int, p: float) -> Shape:
        a = self._shapes[u]
        if isnan(p):
            return Shape()
        if not self.sign(u):
            return Shape(growth=p) if a.convex and a.concave and p > 0 and p % 2 == 0 else Shape()
        if p > 0:
            return Shape(growth=a.growth * p, degree=a.degree * p, decay=a.decay * p)
        return Shape(degree=a.decay * -p, decay=a.degree * -p)

    def _function(self, name: str, node: int, u: int, second: Shape) -> Shape:
        a, sign = self._shapes[u], self.sign(u)
        affine = a.convex and a.concave
        if name == "exp":
            return Shape(degree=inf if a.concave else nan, decay=inf if a.convex else nan)
        if name in ("log", "log1p"):
            concave = a.concave or (name == "log" and not isnan(a.degree))
            return Shape(sign > 0 and not isnan(a.decay), concave)
        if name == "logaddexp":
            return Shape(convex=a.convex and second.convex)
        if name == "rel_entr":
            return Shape(convex=affine and second.concave)
        if name == "entr":
            return Shape(concave=affine)
        if name == "cosh":
            return Shape(decay=inf) if affine or a.growth >= 1 else Shape()
        if name in ("sin", "cos") and affine:
            return Shape(self.sign(node) < 0, self.sign(node) > 0)
        if name in _CONVEX_ABOVE_ZERO and sign and (name != "tan" or self.sign(node)):
            upward = _CONVEX_ABOVE_ZERO[name] == (self.sign(node if name == "tan" else u) > 0)
            return Shape(upward and a.convex, not upward and a.concave)
        return Shape()
