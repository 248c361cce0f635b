"""The equilibrium conditions of an affine model on a polyhedron, as a system with pairs.

The model is a system G(z) = J z + q over a box. Entry i solves it if G_i is zero, or positive with
z_i on its lower bound, or negative with z_i on its upper one. So a free entry gives an equation,
and an entry with one bound gives a signed row that is paired with that bound. An entry with two
bounds gets a further unknown b >= 0 for the force on the upper one: G_i + b >= 0 is paired with the
lower bound, and b with the upper.

A base level in a player's payoffs only moves the multiplier of the equation that their strategy
sums to one. Left in J, it would make all the rows nearly parallel. So each free multiplier is
redefined to take in what the rows in which it stands have in common.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, dense
from vicon.certify.branching import Complementarity
from vicon.certify.inexact import Inexact, identity, image
from vicon.certify.linear import dual_bound
from vicon.certify.polytope import forgiven
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram, Solution
from vicon.numeric.jacobian import selection
from vicon.numeric.kkt import System
from vicon.tolerances import ROUNDING

_LEVEL = 16  # entries have a base level if it is this many times their differences
_MOST_DENSE = 2000  # unknowns, among which base levels are sought


@dataclass(frozen=True, eq=False)
class Conditions:
    problem: Complementarity  # in the unknowns (z, b), with the free multipliers redefined
    system: System
    shifts: dict[int, Array]  # what was added to some multipliers, as rows that act on (z, 1)

    def point(self, z: Array) -> Array:
        """A solution of the system, as one of the problem."""
        lower, upper = self.system.domain.lower, self.system.domain.upper
        pressed = np.maximum(-self.system.operator(z), 0)
        z = z.copy()
        for place, shift in self.shifts.items():
            z[place] += shift @ np.r_[z, 1.0]
        return np.r_[z, pressed[np.isfinite(upper - lower) & (lower < upper)]]


def count_pairs(system: System) -> int:
    lower, upper = system.domain.lower, system.domain.upper
    return int(np.isfinite([lower, upper])[:, lower < upper].sum())


def conditions(system: System) -> Conditions:
    """G must be affine, and the domain a box."""
    lower, upper, operator = system.domain.lower, system.domain.upper, system.operator
    size, moving = len(lower), np.flatnonzero(lower < upper)
    zero = np.zeros(size)
    offsets = Inexact.data(operator(zero)[None])
    cancelled = ROUNDING / 4 * (operator.magnitude(zero) - np.abs(operator(zero)))
    offsets = Inexact.of(dense(offsets.value), dense(offsets.error) + np.maximum(cancelled, 0))
    table = Inexact.stack([image(operator.jacobian(zero), identity(size)).T, offsets]).T[moving]
    is_free = (np.arange(size) >= system.size) & (lower == -np.inf) & (upper == np.inf)
    table, shifts = _without_levels(table, np.flatnonzero(is_free))
    slopes, levels = table.columns(np.arange(size)), 0.0 - dense(table.value[:, [size]])[:, 0]
    has_lower, has_upper = np.isfinite([lower, upper])[:, moving]
    both = np.flatnonzero(has_lower & has_upper)
    program = LinearProgram.of(
        sparse.hstack([sparse.csr_array(slopes.value), selection(both, len(moving)).T]),
        row_lower=np.where(has_upper & ~has_lower, -np.inf, levels),
        row_upper=np.where(has_lower, np.inf, levels),
        lower=np.r_[lower, np.zeros(len(both))],
        upper=np.r_[upper, np.full(len(both), np.inf)],
    )
    rows = np.flatnonzero(has_lower | has_upper)
    first = np.r_[moving[rows], moving[both]]
    second = np.r_[program.size + rows, size + np.arange(len(both))]
    is_upper = np.r_[np.c_[~has_lower, ~has_lower][rows], np.tile([True, False], (len(both), 1))]
    program = replace(program, rounding=forgiven(slopes))
    problem = Complementarity(program, np.c_[first, second], is_upper, has_cost=False)
    return Conditions(problem, system, shifts)


def without_spare_pairs(
    problem: Complementarity, declared: int, solve: Callable[[LinearProgram], Solution]
) -> Complementarity:
    """The problem with equations for the rows whose slack only reflects too high a multiplier.

    A player's own price on a shared constraint may stand in one row alone. If that row can have no
    slack without such prices, then lowering them closes it, and changes none of the `declared`
    entries. Left as pairs, n such rows would give 2^n faces inside one piece.
    """
    base, size = problem.program, problem.program.size
    is_spare = (np.arange(size) >= declared) & (base.coefficients.column_counts == 1)
    is_spare &= (base.lower == 0) & (base.upper == np.inf)
    limits, is_kept = problem.limits.copy(), np.ones(len(problem.places), bool)
    for pair in np.flatnonzero(problem.places[:, 1] >= size):
        place, sign = problem.places[pair, 1], -1 if problem.is_upper[pair, 1] else 1
        row = sign * dense(base.matrix[[place - size]])[0]
        if not (opens := is_spare & (row > 0)).any():
            continue
        checkpoint()
        tight = np.zeros(problem.places.shape, bool)
        tight[pair, 0] = True
        program = replace(problem.restricted(problem.implied(tight)), cost=-row * ~opens)
        if -dual_bound(program, solve(program).duals) <= sign * problem.levels[pair, 1]:
            limits[:, place], is_kept[pair] = problem.levels[pair, 1], False
    program = replace(base, row_lower=limits[0, size:], row_upper=limits[1, size:])
    places, is_upper = problem.places[is_kept], problem.is_upper[is_kept]
    return replace(problem, program=program, places=places, is_upper=is_upper)


def _without_levels(table: Inexact, free: Array) -> tuple[Inexact, dict[int, Array]]:
    """The table less multiples of its free columns, and those multiples."""
    shifts: dict[int, Array] = {}
    for place in free if table.shape[1] <= _MOST_DENSE else ():
        column = table.columns(np.array([place]))
        if len(rows := np.flatnonzero(column.counts)) < 2:
            continue
        ratios = dense(table.value[rows]) / dense(column.value[rows])
        shift = ratios[0] * (_LEVEL * np.ptp(ratios, axis=0) < np.abs(ratios[0]))
        shift[free] = 0
        if shift.any():
            shifts[int(place)], error = shift, EPS * np.abs(shift) * (shift != np.round(shift))
            table = table + -(column @ Inexact(shift[None], error[None]))
    return table, shifts
