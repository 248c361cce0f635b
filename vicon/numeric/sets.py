"""The feasible set X, in every form that the methods need."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, flat, largest
from vicon.backends import conic
from vicon.numeric.closed_forms import Ball, Product
from vicon.numeric.conic_form import ConicForm, conic_form
from vicon.numeric.nearest import MOST_ROWS, Nearest, behind_tangents
from vicon.numeric.polyhedron import Polyhedron
from vicon.numeric.program import Program
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, Space, UnsupportedAtom

_MANY = 50  # variables, from which CVXPY is slow to compile a set


def linear_map(space: Space, forms: Forms) -> tuple[Matrix, Array]:
    """The sparse matrix and the offset of affine forms."""
    forms = space.graph.inline(forms)
    return forms.without_offsets().matrix(space.graph["u"], len(space.inputs)), forms.offsets()


def centre(lower: Array, upper: Array) -> Array:
    """A point strictly inside a box: near its middle, or near zero where the box is wide."""
    margin = np.minimum(
        (upper - lower) / 2, np.maximum(1.0, 0.1 * np.abs(np.clip(0, lower, upper)))
    )
    inside = np.clip(0, lower + margin, upper - margin)
    narrow = upper - lower <= 100 * np.maximum(np.abs(inside), 1)
    return np.where(narrow, (np.where(narrow, lower, 0) + np.where(narrow, upper, 0)) / 2, inside)


class ConvexSet:
    """A polyhedron (`linear`), cut by smooth rows g(x) <= 0 (`smooth`) and by conic constraints."""

    def __init__(
        self,
        requirements: Sequence[Requirement],
        reader: Reader,
        space: Space,
        layout: Layout,
        values: Mapping[int, Any],
    ) -> None:
        self.requirements, self.reader = requirements, reader
        self.space, self.layout, self.values = space, layout, values
        self.size = layout.size
        matrix, offset = linear_map(space, self._bound("linear"))
        equal = [np.full(r.constraint.size, r.is_equality) for r in self.of_kind("linear")]
        self.linear = Polyhedron(matrix, -offset, np.concatenate([np.zeros(0, bool), *equal]))
        self.lower, self.upper = self.linear.lower, self.linear.upper
        self.smooth = self._bound("smooth")
        self.is_polyhedral = all(r.kind == "linear" for r in requirements)

    def of_kind(self, *kinds: str) -> list[Requirement]:
        return [r for r in self.requirements if r.kind in kinds]

    def _bound(self, kind: str) -> Forms:
        forms = Forms.stack([r.forms for r in self.of_kind(kind) if r.forms is not None])
        return self.reader.bind(forms, self.space, self.layout, self.values)

    def subset(self, requirements: Sequence[Requirement]) -> ConvexSet:
        return ConvexSet(requirements, self.reader, self.space, self.layout, self.values)

    def copies(self, objects: Sequence[Any], x: cp.Expression) -> list[Any]:
        """Users' expressions or constraints in terms of a vector x, with parameters as numbers.

        Solving with the copies leaves the users' values and dual values alone.
        """

        def replace(node: Any) -> cp.Expression | None:
            if isinstance(node, cp.Variable):
                return trees.stand_in(node, x[self.layout.index[node.id]])
            if isinstance(node, cp.Parameter):
                return cp.Constant(trees.evaluate([node], self.values)[0])
            return None

        return trees.substitute(list(objects), replace)

    def constraints(self, x: cp.Expression) -> list[cp.Constraint]:
        """The set, as CVXPY constraints on a vector."""
        linear, fixed = self.linear, self.lower == self.upper
        found = self.copies([r.constraint for r in self.of_kind("smooth", "conic")], x)
        if (at := np.flatnonzero(fixed)).size:
            found.append(x[at] == self.lower[at])
        if (at := np.flatnonzero(np.isfinite(self.lower) & ~fixed)).size:
            found.append(x[at] >= self.lower[at])
        if (at := np.flatnonzero(np.isfinite(self.upper) & ~fixed)).size:
            found.append(x[at] <= self.upper[at])
        if (at := np.flatnonzero(linear.equal)).size:
            found.append(linear.rows[at] @ x == linear.rhs[at])
        if (at := np.flatnonzero(~linear.equal)).size:
            found.append(linear.rows[at] @ x <= linear.rhs[at])
        return found

    @cached_property
    def conic(self) -> ConicForm:
        return conic_form(self)

    @cached_property
    def closed_form(self) -> Product | None:
        balls = [self._norm_ball(r.constraint) for r in self.of_kind("conic")]
        found = [ball for ball in (*balls, *self._quadratic_balls()) if ball is not None]
        complete = len(found) == len(balls) + len(self.smooth)
        return Product.of(self.linear, found) if complete else None

    @cached_property
    def through_cvxpy(self) -> Callable[[Array], Array]:
        x = cp.Variable(self.size)
        projection = conic.Projection(x, self.constraints(x))
        return lambda p: np.clip(projection(p), self.lower, self.upper)

    @cached_property
    def _nearest(self) -> Nearest | None:
        is_small = self.is_polyhedral and len(self.linear.rhs) <= MOST_ROWS
        return Nearest(self.linear) if is_small else None

    def project(self, p: Array) -> Array:
        """The nearest point of the set."""
        if self.closed_form is not None:
            return self.closed_form(p)
        x = np.clip(p, self.lower, self.upper)
        inside = not self.of_kind("conic") and (self.linear.violation(x) <= 1e-13).all()
        if inside and (self.is_polyhedral or (self.smooth_rows(x) <= 0).all()):
            return x
        if self._nearest is not None and (found := self._nearest(p)) is not None:
            return found
        # Entries that the solver moved only by its own noise stay where they were.
        x = self.through_cvxpy(p)
        return np.where(
            np.abs(x - p) <= 1e-14 * (largest(p) or 1.0), np.clip(p, self.lower, self.upper), x
        )

    @cached_property
    def smooth_rows(self) -> Program:
        return Program(self.space, self.smooth)

    @cached_property
    def middle(self) -> Array:
        """A point of the set that is near the centre of its bounds."""
        x = centre(self.lower, self.upper)
        if self.size > _MANY and len(self.smooth) and not self.of_kind("conic"):
            found = behind_tangents(self.linear, self.smooth_rows, x)
            x = x if found is None else found
        return self.project(x)

    @cached_property
    def is_empty(self) -> bool:
        if self.linear.is_contradictory:
            return True
        if self.closed_form is not None:
            return any(piece.is_empty for piece in self.closed_form.pieces)
        try:
            x = self.middle
        except conic.ProjectionFailed as failure:
            return failure.status == cp.INFEASIBLE
        return self.linear.excludes_all_near(x)

    @cached_property
    def diameter(self) -> float:
        """An upper bound: the diagonal of the smallest box around the set."""
        lower, upper = self.lower.copy(), self.upper.copy()
        x, direction = cp.Variable(self.size), cp.Parameter(self.size)
        problem = cp.Problem(cp.Minimize(direction @ x), self.constraints(x))
        for sign, bound in ((1, lower), (-1, upper)):
            for entry in np.flatnonzero(~np.isfinite(bound)):
                direction.value = sign * (np.arange(self.size) == entry)
                if not problem.constraints or conic.solve(problem) != cp.OPTIMAL:
                    return np.inf
                bound[entry] = sign * (problem.value - 1e-8 * abs(problem.value))
        return float(np.linalg.norm(upper - lower))

    def _quadratic_balls(self) -> list[Ball]:
        """The smooth rows, if each is a * |x[index] - centre|² + b in entries of its own."""
        graph, count = self.space.graph, len(self.smooth)
        if not count or (graph.degrees(self.smooth) != 2).any():
            return []
        generic = np.random.default_rng(0).uniform(1, 2, self.size)
        pattern = sparse.coo_array(self.smooth_rows.jacobian(generic).whole())
        pattern.eliminate_zeros()
        if np.bincount(pattern.col).max(initial=0) != 1:
            return []
        rows = gradient(graph, self.smooth, self.space.inputs[pattern.col], pattern.row.astype(int))
        hessian, slope = linear_map(self.space, rows)
        if (np.diff(hessian.indptr) != 1).any() or (hessian.indices != pattern.col).any():
            return []
        middle = np.zeros(self.size)
        middle[pattern.col] = -slope / hessian.data
        balls = []
        for row, depth in enumerate(self.smooth_rows(middle)):
            index, curvature = pattern.col[pattern.row == row], hessian.data[pattern.row == row]
            if not len(index) or np.ptp(curvature) > 0:
                return []
            radius = -np.sign(depth) * np.sqrt(2 * abs(depth) / curvature[0])
            balls.append(Ball(index, middle[index], radius))
        return balls

    def _norm_ball(self, constraint: cp.Constraint) -> Ball | None:
        """The ball of norm(a * x[index] + b) <= number."""
        if isinstance(constraint, cp.SOC) and constraint.args[0].size == 1:
            radius, inside = constraint.args
        elif isinstance(norm := constraint.args[0], cp.Pnorm) and len(constraint.args) == 2:
            radius, inside = constraint.args[1], norm.args[0]
            if norm.original_p != 2 or constraint.size != 1:
                return None
        else:
            return None
        if trees.variables([radius]) or not inside.is_affine():
            return None
        reader = Reader(self.layout)
        try:
            forms = reader.read(inside, "a constraint")
        except UnsupportedAtom:
            return None
        bound = reader.bind(forms, self.space, self.layout, self.values)
        matrix, offset = linear_map(self.space, bound)
        if (np.diff(matrix.indptr) != 1).any() or np.ptp(np.abs(matrix.data)) > 0:
            return None
        length = flat(trees.evaluate([radius], self.values)[0])[0] / abs(matrix.data[0])
        return Ball(matrix.indices, -offset / matrix.data, length)
