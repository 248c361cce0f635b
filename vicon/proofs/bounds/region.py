"""What the proofs know about the feasible set X: its directions, and linear functions' ranges.

Monotonicity concerns only the directions of X's affine hull. The declared equalities restrict
those, and so does any inequality that is tight on all of X. Rows A x <= b are tight exactly where
some y >= 0 with A'y = 0 and b'y = 0 is positive. One linear program finds such a y together with a
point of the relative interior (Freund, Roundy and Todd, 1985). Only that y counts, after a check:
a solver's tolerance would otherwise turn a thin set into a flat one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from vicon.arrays import EPS, Array, Matrix
from vicon.backends import highs
from vicon.linear_program import LinearProgram
from vicon.numeric import intervals
from vicon.numeric.closed_forms import Ball
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Interval, Sums
from vicon.numeric.jacobian import selection
from vicon.numeric.presolve import propagated
from vicon.numeric.sets import ConvexSet
from vicon.proofs.bounds.features import NONE, match
from vicon.proofs.bounds.ranges import OuterPolyhedron, least_cost
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement, classify
from vicon.symbolic.reader import Reader
from vicon.tolerances import ROUNDING

MOST_PROGRAMS = 40  # directions whose ranges are found by optimisation
_LARGEST_PROGRAM = 50_000  # nonzeros and variables
_MOST_WRITTEN = 2e6  # rows of running sums times their length, up to which they are written out
_FLAT = 8 * EPS  # a width below this share of the limits on its two sides is their rounding


@Derived
def region_of(instance: Instance) -> Region:
    return Region(instance.feasible)


def holding_still(equalities: Matrix, moving: Array) -> Matrix:
    """The equalities, and a row for each variable that does not move."""
    if moving.all():
        return equalities
    still = selection(np.flatnonzero(~moving), len(moving))
    return sparse.vstack([equalities, still], format="csr")


class Region:
    def __init__(self, feasible: ConvexSet) -> None:
        self.feasible, self.size = feasible, feasible.size
        linear = feasible.linear
        self.rows, self.rhs, self.equal = sparse.csr_array(linear.rows), linear.rhs, linear.equal
        self._small = self.rows.nnz + self.size <= _LARGEST_PROGRAM
        # One program may be larger than each of many, if its rows are few and long.
        self.has_room = self.rows.nnz / 10 + self.size <= _LARGEST_PROGRAM

    @cached_property
    def equalities(self) -> Matrix:
        """Rows that are constant on the set by declaration."""
        fixed = np.flatnonzero(self.feasible.lower == self.feasible.upper)
        rows = [self.rows[np.flatnonzero(self.equal)], selection(fixed, self.size)]
        return sparse.vstack(rows, format="csr")

    @cached_property
    def explicit(self) -> Region:
        """The same set with its running sums as rows, if those triangles are affordable.

        The solvers take them as recurrences among the conic constraints, where no rule sees them.
        """
        feasible = self.feasible
        sums = {r: found for r in feasible.requirements if (found := _as_linear(r))}
        entries = sum(r.constraint.size * _length(g) for r, (g, _) in sums.items())
        if not sums or entries > _MOST_WRITTEN:
            return self
        layout, held = feasible.layout, []
        reader = Reader(layout)  # the model's own is shared by all values of the parameters
        for old in feasible.requirements:
            if old in sums:
                forms = reader.read(sums[old][0], "a constraint", infinite=True)
                held.append(Requirement(old.constraint, old.owner, "linear", forms, sums[old][1]))
            else:
                held.append(
                    old if old.kind == "conic" else classify(reader, old.constraint, old.owner)
                )
        return Region(ConvexSet(held, reader, reader.space(layout), layout, feasible.values))

    @cached_property
    def hull(self) -> Matrix:
        """The equalities, and the inequalities that hold with equality all over the set."""
        if self.explicit is not self:
            hull = self.explicit.hull
            return hull if hull.shape[0] > self.equalities.shape[0] else self.equalities
        if not len(self.rhs) or not len(tight := self._relative_interior[0]):
            return self.equalities
        return sparse.vstack([self.equalities, self.inequalities[0][tight]], format="csr")

    @property
    def inner_point(self) -> Array | None:
        """A point in the relative interior of the linear constraints, if a program found one."""
        return self._relative_interior[1]

    @cached_property
    def inequalities(self) -> tuple[Matrix, Array]:
        """All linear inequalities as A x <= b, with the bounds among them."""
        lower, upper = self.feasible.lower, self.feasible.upper
        below = np.flatnonzero(np.isfinite(lower) & (lower < upper))
        above = np.flatnonzero(np.isfinite(upper) & (lower < upper))
        general = np.flatnonzero(~self.equal)
        rows = [self.rows[general], -selection(below, self.size), selection(above, self.size)]
        rhs = np.concatenate([self.rhs[general], -lower[below], upper[above]])
        return sparse.vstack(rows, format="csr"), rhs

    @cached_property
    def units(self) -> Array:
        """A length for each variable, under which the general rows are balanced."""
        width = self.feasible.upper - self.feasible.lower
        given = np.isfinite(width) & (width > 0)
        units = np.where(given, width, 1.0)
        pattern, logs = self.rows.copy(), self.rows.copy()
        pattern.data[:], logs.data[:] = 1.0, np.log(np.abs(logs.data))
        counts = pattern.sum(axis=0)
        for _ in range(8):
            means = (logs.sum(axis=1) + pattern @ np.log(units)) / np.diff(pattern.indptr)
            balanced = np.exp((pattern.T @ means - logs.sum(axis=0)) / np.maximum(counts, 1))
            units = np.where(counts > 0, balanced, units)
        return units

    @cached_property
    def _scaled(self) -> tuple[Matrix, Array, int]:
        """(A, b, m): A (x / units) <= b in the first m rows, and equality in the others."""
        (rows, rhs), lower = self.inequalities, self.feasible.lower
        levels = [rhs, self.rhs[self.equal], lower[lower == self.feasible.upper]]
        matrix = sparse.vstack([rows, self.equalities]) @ sparse.diags_array(self.units)
        norms = abs(matrix) @ np.ones(self.size)
        matrix = sparse.csr_array(sparse.diags_array(1 / norms) @ matrix)
        return matrix, np.concatenate(levels) / norms, len(rhs)

    @cached_property
    def _relative_interior(self) -> tuple[Array, Array | None]:
        """Maximise the sum of slacks t <= 1 in A x + t <= s b, s >= 1: each is 0 or 1."""
        nothing = np.zeros(0, int)
        if not len(self.rhs) or not self.has_room or not self._scaled[2]:
            return nothing, None
        matrix, rhs, count = self._scaled
        length = np.median(np.abs(rhs[rhs != 0])) if rhs.any() else 1.0
        slacks = sparse.eye_array(len(rhs), count)
        program = LinearProgram.of(
            sparse.hstack([matrix, -rhs[:, None] / length, slacks], format="csr"),
            row_lower=np.where(np.arange(len(rhs)) < count, -np.inf, 0.0),
            row_upper=0.0,
            lower=np.r_[np.full(self.size, -np.inf), 1, np.zeros(count)],
            upper=np.r_[np.full(self.size + 1, np.inf), np.ones(count)],
            cost=np.r_[np.zeros(self.size + 1), -np.ones(count)],
        )
        found = highs.solve(program)
        if found.x is None or found.duals is None:
            return nothing, None
        z, y = found.x, -program.admissible(found.duals)
        is_tight = (y[:count] > 0.5) & _is_flat(matrix, rhs, y)[:count]
        return np.flatnonzero(is_tight), z[: self.size] / z[self.size] * length * self.units

    @cached_property
    def box(self) -> Interval:
        """The bounds, tightened by what the balls and each row imply."""
        feasible = self.feasible
        low, high = feasible.lower.copy(), feasible.upper.copy()
        product = None if feasible.is_polyhedral else feasible.closed_form
        for piece in product.pieces if product else ():
            if isinstance(piece, Ball):
                radius = np.full(len(piece.index), piece.radius)
                ends = intervals.add((piece.centre, piece.centre), (-radius, radius))
                low[piece.index], high[piece.index] = ends
        low, high = propagated(self.rows, self.rhs, self.equal, low, high, keep_zeros=True)
        return np.minimum(low, high), np.maximum(low, high)

    def ranges(self, directions: Matrix) -> Interval:
        """Bounds on directions @ x, from the box and from the rows that are parallel to them."""
        low, high = Sums(directions)(*self.box)
        if len(self.rhs):
            which, factor = match(self.rows, directions)
            sides = np.where(self.equal, self.rhs, -np.inf), self.rhs
            least, most = (end[which != NONE] for end in intervals.divide(sides, factor))
            np.maximum.at(low, which[which != NONE], least)
            np.minimum.at(high, which[which != NONE], most)
        return np.minimum(low, high), np.maximum(low, high)

    def closer_ranges(self, directions: Matrix) -> Interval:
        """The same with the conic constraints' help, but still without a solver."""
        region = self.explicit
        low, high = region.ranges(directions)
        if region.feasible.is_polyhedral or not region._small:
            return low, high
        least, most = Sums(directions)(*(end[: self.size] for end in region._outer.box))
        return np.clip(least, low, high), np.clip(most, low, high)

    @property
    def is_box(self) -> bool:
        return self.feasible.is_polyhedral and not len(self.rhs)

    def extremes(self, direction: Array) -> tuple[float, float]:
        """Bounds on direction @ x, by optimisation."""
        if not (region := self.explicit if self.explicit._small else self)._small:
            return -np.inf, np.inf
        return region._least(direction), -region._least(-direction)

    def _least(self, direction: Array) -> float:
        if not self.feasible.is_polyhedral:
            point = self.feasible.programs.point
            return -np.inf if point is None else self._outer.least(direction, point)
        return least_cost(replace(self._program, cost=direction), self.box)

    @cached_property
    def _program(self) -> LinearProgram:
        return LinearProgram.of(
            self.rows,
            row_lower=np.where(self.equal, self.rhs, -np.inf),
            row_upper=self.rhs,
            lower=self.feasible.lower,
            upper=self.feasible.upper,
        )

    @cached_property
    def _outer(self) -> OuterPolyhedron:
        return OuterPolyhedron(self.feasible.programs.form, self.box)


def _as_linear(requirement: Requirement) -> tuple[cp.Expression, bool] | None:
    """For a linear constraint among the conic ones, its g, and whether g == 0 and not g <= 0."""
    found = trees.standard_form(requirement.constraint) if requirement.is_lifted else None
    return found if found is not None and found[0].is_affine() else None


def _length(expression: cp.Expression) -> int:
    """The number of terms in the longest of its running sums."""
    sums = (node for node in trees.walk([expression]) if type(node) is cp.cumsum and node.shape)
    return max((node.shape[node.axis or 0] for node in sums), default=1)


def _is_flat(matrix: Matrix, rhs: Array, y: Array) -> Array:
    """The rows whose group has A'y = 0 and b'y = 0. Rows that share a variable form a group.

    Each group is judged by itself, so that large limits in one cannot hide a gap in another.
    """
    used = sparse.csr_array(sparse.diags_array(y) @ matrix)
    used.eliminate_zeros()
    count, groups = connected_components(sparse.block_array([[None, used], [used.T, None]]))
    rows, columns = np.split(groups, [len(y)])
    is_uneven = ~(np.abs(used.sum(axis=0)) <= ROUNDING * abs(used).sum(axis=0))
    gaps, sizes = (np.bincount(rows, terms, count) for terms in (rhs * y, np.abs(rhs * y)))
    return ((np.bincount(columns, is_uneven, count) == 0) & (np.abs(gaps) <= _FLAT * sizes))[rows]
