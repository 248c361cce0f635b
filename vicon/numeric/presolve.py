"""What linear rows A x <= b show at sight: tighter bounds, a centre, scales, and rounding noise.

Bounds are propagated as in any presolver (Andersen and Andersen, Mathematical Programming 71,
1995): each row bounds one of its variables once the others take the values that leave it the most
room.

The centre is the point of the tightened box nearest to zero. It follows a base level, and ignores
a loose bound. The scale of a variable is the distance that it must move from the centre to meet
the rows that fail there. If none fails, it is the distance at which a row first stops it. Scales
then spread through the rows to the other variables, so all of them follow a change of units.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.tolerances import ROUNDING

_PASSES = 3  # of propagation; later ones seldom tighten much
_MOST_SPREADS = 12  # rows between a variable and the datum that gives it its scale
# A right-hand side can be noise only if it is this small beside the largest one. The numbers that
# cancelled in it may have been a few thousand times as large as those that the model shows.
_NOISE_SHARE = 4096 * EPS
_LARGEST_NOISE = 5e-10  # and only below this, so that a loose bound turns no datum into noise


@dataclass(frozen=True, eq=False)
class Presolved:
    """A box around the set, and coordinates (x - centre) / scale in which it is of order 1."""

    lower: Array
    upper: Array
    centre: Array
    scale: Array
    is_sized: Array  # False where no row tells the scale, and it is only a guess


class _Entries:
    """The nonzero entries of a matrix, with sums and extremes over its rows and columns."""

    def __init__(self, matrix: Matrix) -> None:
        matrix = sparse.csr_array(matrix)
        self.count, self.size = matrix.shape
        keep = matrix.data != 0
        self.row = np.arange(self.count).repeat(np.diff(matrix.indptr))[keep]
        self.column, self.value = matrix.indices[keep], matrix.data[keep]
        self.weight = np.abs(self.value)

    def row_total(self, values: Array) -> Array:
        return np.bincount(self.row, values, self.count)

    def row_greatest(self, values: Array) -> Array:
        """NaN stands for an unknown number, here and below."""
        found = np.full(self.count, np.nan)
        np.fmax.at(found, self.row, values)
        return found

    def reach(self, sizes: Array) -> Array:
        """For each variable, the least move that changes one of its rows by that row's size."""
        found = np.full(self.size, np.nan)
        np.fmin.at(found, self.column, sizes[self.row] / self.weight)
        return found

    def spread(self, scale: Array) -> Array:
        """Give each variable without a scale the one that balances the known terms in its rows."""
        for _ in range(_MOST_SPREADS):
            if not (unknown := np.isnan(scale)).any():
                break
            found = self.reach(self.row_greatest(self.weight * scale[self.column]))
            if np.isnan(found[unknown]).all():
                break
            scale = np.where(unknown, found, scale)
        return scale


def propagated(
    matrix: Matrix,
    rhs: Array,
    equal: Array,
    lower: Array,
    upper: Array,
    outwards: bool = True,
    keep_zeros: bool = False,
) -> tuple[Array, Array]:
    """Tighter bounds for the points of a box that meet the rows.

    Rounded outwards, they are sure to hold. Rounded inwards, they leave no width to a variable that
    the rows fix. With `keep_zeros`, a bound whose data cancel to rounding is zero, as on paper.
    """
    lower, upper, both = lower.copy(), upper.copy(), np.flatnonzero(equal)
    if not len(rhs):
        return lower, upper
    entries = _Entries(sparse.vstack([matrix, -matrix[both]]) if len(both) else matrix)
    row, column, a = entries.row, entries.column, entries.value
    limit, rises = np.concatenate([rhs, -rhs[both]])[row], a > 0
    unit = EPS if outwards else -EPS
    for _ in range(_PASSES):
        least = a * np.where(rises, lower[column], upper[column])
        is_open = ~np.isfinite(least)
        least[is_open] = 0.0
        sizes = entries.row_total(np.abs(least))[row] + np.abs(limit)
        margin = unit * (entries.row_total(1.0 * (least != 0))[row] + 2) * sizes
        room = limit - (entries.row_total(least)[row] - least)
        bound = (room + margin) / a
        if keep_zeros:  # but not for the rounding that the variable's own loose bound brings
            bound[(np.abs(room) <= margin) & (2 * np.abs(least) <= sizes)] = 0.0
        known = entries.row_total(1.0 * is_open)[row] == is_open
        tighter = known & np.where(rises, bound < upper[column], bound > lower[column])
        if not tighter.any():
            break
        np.minimum.at(upper, column[tighter & rises], bound[tighter & rises])
        np.maximum.at(lower, column[tighter & ~rises], bound[tighter & ~rises])
    return lower, upper


def natural_scales(
    matrix: Matrix, slack: Array, terms: Array, fails: Array, centre: Array, width: Array
) -> tuple[Array, Array]:
    """The scales, and which of them the rows tell, from the rows' slacks at the centre.

    `terms` is the size of the numbers that each slack was computed from.
    """
    entries = _Entries(matrix)
    sizes = np.where(np.abs(slack) > _NOISE_SHARE * terms, np.abs(slack), np.nan)
    needed = entries.reach(np.where(fails, sizes, np.nan))
    width = np.where(width > _NOISE_SHARE * np.abs(centre), width, np.nan)
    # What is forced on a neighbour tells more than a limit, which may be loose.
    forced = entries.spread(np.minimum(needed, width))
    allowed = np.where(np.isnan(needed), np.fmin(forced, entries.reach(sizes)), needed)
    scale = entries.spread(np.minimum(allowed, width))
    is_sized = np.isfinite(scale) & (scale > 0)
    scale = np.where(is_sized, scale, np.maximum(np.abs(centre), 1.0))
    return np.fmin(scale, width), is_sized


def tightened(
    matrix: Matrix, rhs: Array, equal: Array, lower: Array, upper: Array
) -> tuple[Array, Array, Array]:
    """The propagated bounds, and widths that are not positive for the variables that they fix."""
    low, high = propagated(matrix, rhs, equal, lower, upper, outwards=False)
    return *propagated(matrix, rhs, equal, lower, upper), high - low


def presolve(matrix: Matrix, rhs: Array, equal: Array, lower: Array, upper: Array) -> Presolved:
    lower, upper, width = tightened(matrix, rhs, equal, lower, upper)
    centre = np.minimum(np.maximum(lower, 0.0), upper)
    slack, terms = rhs - matrix @ centre, np.abs(rhs) + abs(matrix) @ np.abs(centre)
    found = natural_scales(matrix, slack, terms, equal | (slack < 0), centre, width)
    return Presolved(lower, upper, centre, *found)


def without_noise(matrix: Matrix, rhs: Array, equal: Array) -> Array:
    """The right-hand sides, with zero for what is left of sums such as 0.3 - 0.1 - 0.2.

    Being tiny is not enough, since a variable may have tiny units. The datum must also clash with
    the zeros around it, or be lost in the rounding of the terms that other data force on its row.
    A bound that clashes with nothing stays, for it may be there to keep a logarithm finite.
    """
    if not (np.abs(rhs[rhs != 0]) <= _LARGEST_NOISE * np.abs(matrix.data).max(initial=1.0)).any():
        return rhs
    entries = _Entries(matrix)
    counts = entries.row_total(np.ones(len(entries.row)))
    sizes = np.abs(rhs) / np.nan_to_num(entries.row_greatest(entries.weight), nan=1.0)
    data = sizes[(sizes > 0) & (sizes < np.inf)]
    largest = data.max() if np.ptp(data) else 1.0  # a lone datum has nothing else to go by
    is_tiny = (sizes > 0) & (sizes <= min(_NOISE_SHARE * largest, _LARGEST_NOISE))
    if not is_tiny.any():
        return rhs

    near_zero, whole = np.flatnonzero(is_tiny | (rhs == 0)), np.full(entries.size, np.inf)
    lower, upper = propagated(matrix[near_zero], rhs[near_zero], equal[near_zero], -whole, whole)
    clashes = entries.row_total(1.0 * (lower > upper)[entries.column]) > 0

    forces = (equal | (rhs < 0)) & ~is_tiny & (rhs != 0)
    scale = entries.spread(entries.reach(np.where(forces, np.abs(rhs), np.nan)))
    is_lost = np.abs(rhs) <= ROUNDING * entries.row_greatest(entries.weight * scale[entries.column])
    return np.where(is_tiny & (clashes | (counts == 0) | (is_lost & (counts > 1))), 0.0, rhs)
