"""Convexity by the rules of composition, helped by the Hessian where those are silent.

A twice differentiable function is convex on a convex set if its Hessian is semidefinite there. A
quadratic's Hessian is a constant matrix. For a function of a few features, the principal minors
are shown not to be negative.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.sets import linear_map
from vicon.proofs.bounds import signs
from vicon.proofs.bounds.algebra import Poly, TooLarge, algebra_of, combine
from vicon.proofs.bounds.composition import Composition, Shape
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.features import parallel
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import LINEAR

_MOST_FEATURES = 3
_MOST_HESSIANS = 300
_MOST_FAILURES = 12


class Shapes:
    """The shapes of a model's nodes as functions of some of its variables."""

    def __init__(self, decomposition: Decomposition, moving: Array, roots: Array) -> None:
        self.decomposition, self.moving = decomposition, moving
        self._features = abs(decomposition.directions) @ (1.0 * moving) > 0
        bounds = decomposition.bounds(roots)
        self._plain = Composition(decomposition.graph, bounds, self._features)
        self._helped = Composition(decomposition.graph, bounds, self._features, self._examine)
        self._left, self._failures = _MOST_HESSIANS, 0

    def are_convex(self, nodes: Array, coefs: Array) -> Array:
        """Whether each of coefs * nodes is proved convex."""

        def convex(shapes: list[Shape], signs: Array) -> list[bool]:
            return [shape.times(sign).convex for shape, sign in zip(shapes, signs, strict=True)]

        found = np.array(convex(self._plain.shapes(nodes), coefs), dtype=bool)
        found[~found] = convex(self._helped.shapes(nodes[~found]), coefs[~found])
        return found

    def are_all_convex(self, nodes: Array, coefs: Array) -> bool:
        """The same for all at once, which ends at the first whose Hessian does not help."""
        plain = self._plain.shapes(nodes)
        return all(
            plain[k].times(coef).convex
            or self._helped.shapes(nodes[k : k + 1])[0].times(coef).convex
            for k, coef in enumerate(coefs)
        )

    def _examine(self, node: int) -> tuple[bool, bool]:
        graph, row = self.decomposition.graph, Forms.of(np.array([node]))
        if self._left <= 0 or self._failures >= _MOST_FAILURES:
            return False, False
        if graph.degrees(row)[0] == 2:
            if graph["kind"][node] != LINEAR:  # one product of a quadratic form
                return False, False
            found = self._quadratic(row)
        else:
            try:
                found = self._small(row)
            except TooLarge:
                found = False, False
        self._left -= 1
        self._failures += not any(found)
        return found

    def _quadratic(self, row: Forms) -> tuple[bool, bool]:
        decomposition = self.decomposition
        hessian = linear_map(
            decomposition.space, gradient(decomposition.graph, row, decomposition.space.inputs)
        )[0]
        axes = sparse.csr_array(decomposition.directions[:, np.flatnonzero(self.moving)])
        matrix, sizes = axes.T @ hessian @ axes, abs(axes.T) @ abs(hessian) @ abs(axes)
        up, down = (Form(Jacobian(sign * matrix), sizes=Jacobian(sizes)) for sign in (1, -1))
        return up.is_semidefinite, down.is_semidefinite

    def _small(self, row: Forms) -> tuple[bool, bool]:
        algebra = algebra_of(self.decomposition)
        features = [f for f in sorted(algebra.features(int(row.nodes[0]))) if self._features[f]]
        if not self.decomposition.is_analytic or len(features) > 4 * _MOST_FEATURES:
            return False, False
        # Features that differ only in what stands still, such as x and x + y, move as one.
        moving = self.decomposition.directions[features][:, np.flatnonzero(self.moving)]
        axis, factor = parallel(moving)
        if len(axes := np.unique(axis)) > _MOST_FEATURES:
            return False, False

        def derivatives(poly: Poly) -> list[Poly]:
            slopes = algebra.gradient(poly)
            parts = [(float(c), slopes.get(f, {})) for c, f in zip(factor, features, strict=True)]
            return [combine(*(parts[k] for k in np.flatnonzero(axis == a))) for a in axes]

        up = [derivatives(slope) for slope in derivatives(algebra.rows(row)[0])]
        down = [[combine((-1.0, entry)) for entry in line] for line in up]
        return signs.is_semidefinite(algebra, up), signs.is_semidefinite(algebra, down)
