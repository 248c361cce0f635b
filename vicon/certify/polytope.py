"""A proved set of equilibria, and the check of a linear function's least value over it.

The set is x = origin + directions @ t with rows @ t <= slack. The coordinates t are displacements
of some of the model's own unknowns, so the data stay sparse, and a base level does not enter them.
The set has an interior in t, and holds t = 0.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, dense
from vicon.certify.inexact import Inexact
from vicon.certify.linear import dual_value, is_feasible, is_ray
from vicon.linear_program import LinearProgram, Solution
from vicon.tolerances import ROUNDING

NO_ENTRY = -1
# Error bounds are pessimistic. However large they grow, a program forgives no more than this.
_MOST_FORGIVEN = 1e-10


@dataclass(frozen=True, eq=False)
class Least:
    """A linear function's least value is attained at t, and is at most `gap` below its value there.

    If `ray` is given, the function instead falls for ever along it.
    """

    t: Array
    gap: float = 0.0
    ray: Array | None = None


@dataclass(frozen=True, eq=False)
class Polytope:
    origin: Array
    lower: Array  # the bounds on x
    upper: Array
    directions: Inexact
    coordinates: Array  # the unknown that each entry of t displaces; multipliers come after x
    rows: Inexact
    slack: Inexact  # one column
    entries: Array  # for each row, the unknown whose bound it is, or NO_ENTRY
    interior: Array  # a t that leaves every row
    declared: int  # the user's entries of x; the rest stand for kinks
    dimension: int  # in the user's entries
    error: Array | float = 0.0  # of the user's entries of the origin, where it was estimated

    @staticmethod
    def point(x: Array, declared: int) -> Polytope:
        directions, rows, slack = (
            Inexact.exact(np.zeros(s)) for s in ((len(x), 0), (0, 0), (0, 1))
        )
        none = np.zeros(0, int)
        return Polytope(x, x, x, directions, none, rows, slack, none, np.zeros(0), declared, 0)

    @property
    def size(self) -> int:
        return len(self.coordinates)

    @cached_property
    def free(self) -> Array:
        """The user's entries of x that differ between equilibria."""
        return np.flatnonzero(self.directions.counts[: self.declared])

    @cached_property
    def room(self) -> Array:
        return dense(self.slack.value)[:, 0]

    @cached_property
    def program(self) -> LinearProgram:
        """The set in t, with rows of one entry as bounds."""
        matrix, is_single = sparse.csr_array(self.rows.value), self.rows.counts == 1
        single = matrix[is_single].tocoo()
        single.eliminate_zeros()
        ends, rises = self.room[is_single] / single.data, single.data > 0
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(lower, single.col[~rises], ends[~rises])
        np.minimum.at(upper, single.col[rises], ends[rises])
        general, limits = matrix[~is_single], self.room[~is_single]
        program = LinearProgram.of(general, row_upper=limits, lower=lower, upper=upper)
        return replace(program, rounding=forgiven(self.rows))

    def at(self, t: Array) -> Array:
        """The x for t. An entry that is within its error of a bound is put on it."""
        x = self.origin + self.directions.value @ t
        error = ROUNDING * np.abs(self.origin) + self.program.rounding * (self._lengths @ np.abs(t))
        for bound in (0.0, self.lower, self.upper):
            x = np.where((np.abs(x - bound) <= error) & (x != self.origin), bound, x)
        return np.clip(x, self.lower, self.upper)

    @cached_property
    def _lengths(self) -> Array:
        return abs(self.directions.value)

    def around(self, t: Array) -> Polytope:
        """The same set, with its origin moved to one of its points."""
        moved = Inexact(t[:, None], self.program.rounding * np.abs(t[:, None]))
        slack = self.slack + -(self.rows @ moved)
        slack = Inexact(np.maximum(dense(slack.value), 0), dense(slack.error))
        return replace(self, origin=self.at(t), slack=slack, interior=self.interior - t)

    def holds(self, t: Array | None) -> bool:
        return is_feasible(self.program, t)

    def minimising(self, slope: Inexact) -> LinearProgram:
        """The program for a linear function of t, which is given as one row."""
        rounding = max(self.program.rounding, forgiven(slope))
        return replace(self.program, cost=dense(slope.value)[0], rounding=rounding)

    def least(self, slope: Inexact, found: Solution) -> Least | None:
        """What a solver's answer to `minimising(slope)` proves, if anything."""
        program = self.minimising(slope)
        if found.ray is not None and is_ray(program, found.ray):
            falls = dense((slope @ Inexact.exact(found.ray[:, None])).value).item() < 0
            return Least(np.zeros(self.size), np.inf, found.ray) if falls else None
        if found.x is None or not is_feasible(program, found.x):
            return None
        bound, terms = dual_value(program, found.duals)
        # The terms are those at the optimum. A loose bound that is not reached is not among them.
        own = np.abs(program.cost) @ np.abs(found.x)
        rounding, gap = program.rounding * (terms + own), program.cost @ found.x - bound
        return Least(found.x, max(gap, 0.0) + rounding) if gap <= 2 * rounding else None


def forgiven(matrix: Inexact, most: float = _MOST_FORGIVEN) -> float:
    """The relative error with which a linear program is to read these entries."""
    return float(np.clip(4 * matrix.relative_error, ROUNDING, most))
