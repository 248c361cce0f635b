"""What the proofs know about the feasible set: its directions, and linear functions' ranges.

A linear program's answer counts only through its dual certificate, which is checked here: a
solver's tolerance would otherwise turn a thin set into a flat one.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.backends import conic, highs
from vicon.linear_program import LinearProgram
from vicon.numeric.closed_forms import Ball
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Interval, Sums
from vicon.numeric.jacobian import selection
from vicon.numeric.sets import ConvexSet
from vicon.proofs.bounds.features import NONE, match

MOST_PROGRAMS = 40  # directions whose ranges are found by optimisation
_LARGEST_PROGRAM = 50_000  # nonzeros and variables
_CERTIFIED = 64 * EPS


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
        self._has_room = self.rows.nnz / 10 + self.size <= _LARGEST_PROGRAM

    @cached_property
    def equalities(self) -> Matrix:
        """Rows that are constant on the set by declaration."""
        fixed = np.flatnonzero(self.feasible.lower == self.feasible.upper)
        rows = [self.rows[np.flatnonzero(self.equal)], selection(fixed, self.size)]
        return sparse.vstack(rows, format="csr")

    @cached_property
    def hull(self) -> Matrix:
        """The equalities, and the inequalities that hold with equality all over the set."""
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
        if not len(self.rhs) or not self._has_room or not self._scaled[2]:
            return nothing, None
        matrix, rhs, count = self._scaled
        length = np.median(np.abs(rhs[rhs != 0])) if rhs.any() else 1.0
        slacks = sparse.eye_array(len(rhs), count)
        system = sparse.hstack([matrix, -rhs[:, None] / length, slacks], format="csr")
        bounds = [(None, None)] * self.size + [(1, None)] + [(0, 1)] * count
        cost = np.concatenate([np.zeros(self.size + 1), -np.ones(count)])
        if (found := _solve(cost, system, 0 * rhs, count, bounds)) is None:
            return nothing, None
        z, y = found
        point = z[: self.size] / z[self.size] * length * self.units
        tight = np.flatnonzero((z[self.size + 1 :] < 0.5) & (y[:count] > 0.5))
        balanced = np.abs(matrix.T @ y) <= _CERTIFIED * (abs(matrix.T) @ np.abs(y))
        flat = balanced.all() and abs(rhs @ y) <= 8 * EPS * (np.abs(rhs) @ np.abs(y))
        return (tight if flat else nothing), point

    @cached_property
    def box(self) -> Interval:
        """The bounds, tightened by what the balls and each row imply."""
        low, high = self.feasible.lower.copy(), self.feasible.upper.copy()
        product = None if self.feasible.is_polyhedral else self.feasible.closed_form
        for piece in product.pieces if product else ():
            if isinstance(piece, Ball):
                low[piece.index] = piece.centre - piece.radius
                high[piece.index] = piece.centre + piece.radius
        equal = np.flatnonzero(self.equal)
        rows = sparse.coo_array(sparse.vstack([self.rows, -self.rows[equal]]))
        rhs = np.concatenate([self.rhs, -self.rhs[equal]])
        r, c, a = rows.row, rows.col, rows.data
        for _ in range(3 if len(rhs) else 0):
            least = np.minimum(a * low[c], a * high[c])
            endless = np.isinf(least)
            least[endless] = 0
            room = (rhs - np.bincount(r, least, len(rhs)))[r] + least
            noise = 4 * EPS * (np.abs(rhs) + np.bincount(r, np.abs(least), len(rhs)))[r]
            # Taking a large term back out of the sum leaves its rounding behind.
            room += np.where(np.abs(least) > 1e3 * np.abs(room), noise, 0)
            limit = np.where(np.bincount(r, endless, len(rhs))[r] > endless, np.inf, room) / a
            np.minimum.at(high, c[a > 0], limit[a > 0])
            np.maximum.at(low, c[a < 0], limit[a < 0])
        return np.minimum(low, high), np.maximum(low, high)

    def ranges(self, directions: Matrix) -> Interval:
        """Bounds on directions @ x, from the box and from the rows that are parallel to them."""
        low, high = Sums(directions)(*self.box)
        if len(self.rhs):
            which, factor = match(self.rows, directions)
            for sign, bound, tighten in ((1, high, np.minimum), (-1, low, np.maximum)):
                rows = (which != NONE) & ((sign * factor > 0) | self.equal)
                tighten.at(bound, which[rows], self.rhs[rows] / factor[rows])
        return np.minimum(low, high), np.maximum(low, high)

    @property
    def is_box(self) -> bool:
        return self.feasible.is_polyhedral and not len(self.rhs)

    def extremes(self, direction: Array) -> tuple[float, float]:
        """Bounds on direction @ x, by optimisation."""
        if not self._small:
            return -np.inf, np.inf
        low, high = self._least(direction), -self._least(-direction)
        if not self.feasible.is_polyhedral:
            a, b = self._conic_least(direction), -self._conic_least(-direction)
            ends = np.abs([a, b])
            margin = 1e-6 * ends[np.isfinite(ends)].sum() + 1e-7 * np.abs(direction).sum()
            low, high = max(low, a - margin), min(high, b + margin)
        return low, high

    def _least(self, direction: Array) -> float:
        if not len(self.rhs):
            return -np.inf
        matrix, rhs, count = self._scaled
        cost = direction * self.units
        size = np.abs(cost).max()
        if (found := _solve(cost / size, matrix, rhs, count, (None, None))) is None:
            return -np.inf
        y = found[1] * size
        rest = cost + matrix.T @ y
        rest[np.abs(rest) <= _CERTIFIED * (np.abs(cost) + abs(matrix.T) @ np.abs(y))] = 0
        low, high = (np.concatenate([end / self.units, -rhs]) for end in self.box)
        return float(Sums(np.concatenate([rest, y])[None])(low, high)[0][0])

    @cached_property
    def _support(self) -> tuple[cp.Problem, cp.Parameter]:
        x, cost = cp.Variable(self.size), cp.Parameter(self.size)
        return cp.Problem(cp.Minimize(cost @ x), self.feasible.constraints(x)), cost

    def _conic_least(self, direction: Array) -> float:
        problem, cost = self._support
        size = np.abs(direction).max()
        cost.value = direction / size
        conic.solve(problem)
        if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return -np.inf
        # A set such as y >= x**2 has no bound on x, and no ray that shows the solver so.
        far = np.abs(problem.variables()[0].value).max() > 1e3 * (
            1 + np.abs(self.feasible.middle).max()
        )
        slack = 0.0 if problem.status == cp.OPTIMAL else 1e-3 * abs(problem.value)
        return -np.inf if far else float((problem.value - slack) * size)


def _solve(
    cost: Array, matrix: Matrix, rhs: Array, count: int, bounds: Any
) -> tuple[Array, Array] | None:
    """A solution and its multipliers, where the first `count` rows are inequalities."""
    lower, upper = np.array(bounds, float).T
    program = LinearProgram.of(
        matrix,
        row_lower=np.where(np.arange(len(rhs)) < count, -np.inf, rhs),
        row_upper=rhs,
        lower=np.where(np.isnan(lower), -np.inf, lower),
        upper=np.where(np.isnan(upper), np.inf, upper),
        cost=cost,
    )
    found = highs.solve(program)
    if found.x is None or found.duals is None:
        return None
    return found.x, -program.admissible(found.duals)
