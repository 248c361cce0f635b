"""The feasible set X, in every form that the methods need.

Building it takes only what can be read off the constraints. Whatever needs a solver is computed
when it is first asked for, so a solve that succeeds never pays for it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, boundaries, largest
from vicon.backends.conic import Dims, ProjectionFailed
from vicon.numeric.closed_forms import Ball, Product
from vicon.numeric.conic_form import ConicForm, stacked
from vicon.numeric.conic_programs import ConicPrograms, completion
from vicon.numeric.epigraph_form import EpigraphForm, affine_map
from vicon.numeric.nearest import MOST_ROWS, Nearest, behind_tangents
from vicon.numeric.polyhedron import Polyhedron
from vicon.numeric.presolve import Presolved
from vicon.numeric.program import Program
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.piecewise import Pieces
from vicon.symbolic.reader import Reader, Space
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_MANY = 50  # variables, from which CVXPY is slow to compile a set


def linear_map(space: Space, forms: Forms) -> tuple[Matrix, Array]:
    """The sparse matrix and the offset of affine forms."""
    return affine_map(space.graph, forms, len(space.inputs))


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
        self.linear = self._polyhedron()
        self.lower, self.upper = self.linear.lower, self.linear.upper
        self.smooth = self._bound([r.rows.forms for r in self.of_kind("smooth")])
        self.is_polyhedral = all(r.kind == "linear" for r in requirements)

    def of_kind(self, *kinds: str) -> list[Requirement]:
        return [r for r in self.requirements if r.kind in kinds]

    def _bound(self, forms: list[Forms]) -> Forms:
        return self.reader.bind(Forms.stack(forms), self.space, self.layout, self.values)

    def _polyhedron(self) -> Polyhedron:
        """The linear constraints, and then the domains of the smooth ones."""
        held = self.of_kind("linear")
        domains = [r.domain for r in self.requirements if r.domain is not None]
        rows = [r.rows for r in held] + [Pieces.single(own, (len(own),)) for own in domains]
        matrix, offset = linear_map(self.space, self._bound([own.forms for own in rows]))
        counts = [len(own.entries) for own in rows]
        firsts = boundaries(np.array([math.prod(own.shape) for own in rows], int))[:-1]
        entries = np.concatenate([np.zeros(0, int), *(own.entries for own in rows)])
        equal = np.array([r.is_equality for r in held] + [False] * len(domains), bool)
        return Polyhedron(matrix, -offset, equal.repeat(counts), firsts.repeat(counts) + entries)

    @property
    def presolved(self) -> Presolved:
        """A box around the set, a centre and scales, from its linear rows alone."""
        return self.linear.presolved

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
    def epigraphs(self) -> EpigraphForm | None:
        """The conic constraints that are read without CVXPY's compiler, if there are any."""
        held = [r for r in self.of_kind("conic") if r.is_lifted]
        return EpigraphForm(held, self.layout, self.values) if held else None

    @cached_property
    def _exotic(self) -> list[Requirement]:
        """The other conic constraints."""
        return [r for r in self.of_kind("conic") if not r.is_lifted]

    def _compiled(self, held: Sequence[Requirement]) -> list[ConicForm]:
        x = cp.Variable(self.size)
        return [ConicForm.compiled(x, self.copies([r.constraint for r in held], x))] if held else []

    @cached_property
    def conic(self) -> ConicForm:
        """The conic constraints. Their dual values come in the order of `of_kind("conic")`."""
        forms = ([self.epigraphs.form] if self.epigraphs else []) + self._compiled(self._exotic)
        if not forms:
            return ConicForm.free(
                sparse.csr_array((0, self.size)), np.zeros(0), Dims(), lambda y: []
            )
        form = stacked(forms, self.size)
        held = [*(self.epigraphs.requirements if self.epigraphs else ()), *self._exotic]

        def duals(multipliers: Array) -> list[list[Any]]:
            found = dict(zip(held, form.duals(multipliers), strict=True))
            return [found[requirement] for requirement in self.of_kind("conic")]

        return replace(form, duals=duals)

    def auxiliaries(self, x: Array) -> Array:
        """Values for the conic form's auxiliaries that fit x, and are feasible if x is.

        Those of kinks, norms and running sums are computed. Those that CVXPY made take a conic
        solve.
        """
        known = self.epigraphs.auxiliaries(x) if self.epigraphs else np.zeros(0)
        if len(self.conic.lower) == self.size + len(known):
            return known
        return np.concatenate([known, completion(self.conic, np.concatenate([x, known]))])

    @cached_property
    def programs(self) -> ConicPrograms:
        """The whole set. Its dual values are the linear ones, the conic, then the smooth."""
        ends = np.cumsum([r.constraint.size for r in self.of_kind("linear")], dtype=int)
        linear = ConicForm.linear(self.linear, lambda y: [[own] for own in np.split(y, ends)[:-1]])
        forms = [linear, *([self.conic] if self.of_kind("conic") else [])]
        forms += self._compiled(self.of_kind("smooth"))
        return ConicPrograms(stacked(forms, self.size), self.size)

    @cached_property
    def closed_form(self) -> Product | None:
        norms = [] if self.epigraphs is None else self.epigraphs.balls
        if self._exotic or norms is None:
            return None
        squares = self._quadratic_balls()
        return (
            Product.of(self.linear, norms + squares) if len(squares) == len(self.smooth) else None
        )

    def through_cvxpy(self, p: Array) -> Array:
        """The nearest point of the set by a conic solver, whatever the set's shape."""
        return self.programs.nearest(p)

    @cached_property
    def _nearest(self) -> Nearest | None:
        is_small = self.is_polyhedral and len(self.linear.rhs) <= MOST_ROWS
        return Nearest(self.linear) if is_small else None

    def project(self, p: Array) -> Array:
        """The nearest point of the set. Raises `ProjectionFailed` if none is found."""
        if self.closed_form is not None:
            return self.closed_form(p)
        found = self._nearest_without_solver(p)
        return self._cleaned(p, self.programs.nearest(p)) if found is None else found

    def _nearest_without_solver(self, p: Array) -> Array | None:
        x = np.clip(p, self.lower, self.upper)
        return x if self._contains(x) else None if self._nearest is None else self._nearest(p)

    def _cleaned(self, p: Array, x: Array) -> Array:
        """Entries that a solver moved only by its own noise stay where they were."""
        is_still = np.abs(x - p) <= ROUNDING * (largest(p) or largest(x))
        return np.where(is_still, np.clip(p, self.lower, self.upper), x)

    def _contains(self, x: Array) -> bool:
        """Whether a point of the box is seen to be in the set, with nothing compiled or solved."""
        return bool(
            not self._exotic
            and (self.linear.violation(x) <= ROUNDING).all()
            and (not len(self.smooth) or (self.smooth_rows(x) <= 0).all())
            and (self.epigraphs is None or self.epigraphs.contains(x))
        )

    @cached_property
    def smooth_rows(self) -> Program:
        return Program(self.space, self.smooth)

    @cached_property
    def likely_point(self) -> Array | None:
        """A point of the set near the centre of its bounds, if one comes without a solver."""
        x = centre(self.lower, self.upper)
        if self.closed_form is not None:
            return None if self.closed_form.seems_empty else self.closed_form(x)
        if self.size > _MANY and len(self.smooth) and not self.of_kind("conic"):
            found = behind_tangents(self.linear, self.smooth_rows, x)
            x = x if found is None else found
        return self._nearest_without_solver(x)

    @cached_property
    def middle(self) -> Array:
        """A point of the set, near the centre of its bounds. If none is found, that centre."""
        if (x := self.likely_point) is not None:
            return x
        x = centre(self.lower, self.upper)
        try:
            return self.project(x)
        except ProjectionFailed:
            return x if (y := self.programs.point) is None else y[: self.size]

    @cached_property
    def diameter(self) -> float:
        """An upper bound: the diagonal of a box around the set."""
        lower, upper = self.lower.copy(), self.upper.copy()
        if self.is_polyhedral and not len(self.linear.rhs):
            return float(np.linalg.norm(upper - lower))
        for sign, bound in ((1, lower), (-1, upper)):
            for entry in np.flatnonzero(~np.isfinite(bound)):
                x = self.programs.lowest(sign * np.eye(1, self.size, int(entry))[0])
                if x is None:
                    return np.inf
                bound[entry] = x[entry] - sign * DEFAULT_TOL * abs(x[entry])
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
