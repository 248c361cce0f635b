"""Rows that are zero only to the precision of the machine, as tanh(x) - 1 is at x = 30.

Formulas are analytic, so a row that vanishes on a stretch of a line vanishes on all of it. If a row
is as good as zero on a stretch and clearly not zero elsewhere on that line, the point is no root.
`level` is the share of its terms up to which a row counts as zero.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.numeric.cones import Domain
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator
from vicon.tolerances import DEFAULT_TOL, ROUNDING, TINY

_LENGTHS = (1.0, 10.0, 1e3, 1e6)  # how far a flat direction is followed, either way
_CLEARLY = 1e3  # times the level, from which a row is not zero


def is_level_along(system: System, z: Array, flat: Array, level: float) -> bool:
    """Whether the rows of the entries that move along a direction have levelled off there."""
    operator, moving, clear = system.operator, np.flatnonzero(flat), _clear(level)
    points = [z + sign * length * flat for length in _LENGTHS for sign in (1, -1)]
    values = np.array([operator(point)[moving] for point in points])
    terms = np.array([operator.magnitude(point)[moving] for point in points])
    is_level = np.abs(values[:2]) <= level * terms[:2]
    # A single row carries the rounding of z with it, and that of the direction, which grows with
    # the length. In the force along the line they cancel.
    carried = level * (operator.magnitude(z)[moving] + np.repeat(_LENGTHS, 2)[:, None] * terms)
    if (is_level.any(axis=0) & (np.abs(values) > clear * terms + carried).any(axis=0)).any():
        return True
    along = np.abs(values @ flat[moving]) > clear * (terms @ np.abs(flat[moving]))
    return bool(is_level.all(axis=1).any() and along.any())


def has_level_row(F: Operator, box: Domain, x: Array, start: Array, level: float) -> bool:
    """Whether a row of F is level from x outwards, yet not at the start. It needs no evidence."""

    def shares(point: Array) -> Array:
        return np.abs(F(point)) / np.maximum(F.magnitude(point), TINY)

    is_zero = (shares(x) <= level) & (box.lower < x) & (x < box.upper)
    has_slope = F.jacobian(x).absolute @ np.abs(x) > _clear(level) * F.magnitude(x)
    for rows in filter(np.any, (is_zero & ~has_slope, is_zero)):
        near = np.where(rows, start, x)
        # No second root lies at this multiple by chance.
        is_level = rows & (shares(near + np.pi / 2 * (x - near)) <= level)
        if is_level.any() and (is_level & (shares(near) > _clear(level))).any():
            return True
    return False


def _clear(level: float) -> float:
    return max(DEFAULT_TOL, _CLEARLY * level)


def level_of(miss: float) -> float:
    """The level at a point whose rows miss by this share of their terms."""
    return max(8 * ROUNDING, 2 * miss)


def has_underflowed(system: System, z: Array) -> bool:
    """Whether a row has lost its value and its slopes to underflow, as exp(-x) has at 800."""
    operator, domain = system.operator, system.domain
    is_gone = (operator.magnitude(z) < TINY) & (domain.lower < domain.upper)
    if operator.is_affine or not (is_gone := is_gone & (np.arange(len(z)) < system.size)).any():
        return False
    if not (is_gone := is_gone & (operator.jacobian(z).absolute @ np.ones(len(z)) < TINY)).any():
        return False
    operator(z + 1)  # so that the value at z is computed again, and not recalled
    try:
        with np.errstate(under="raise"):
            return bool(operator(z)[is_gone].any())
    except FloatingPointError:
        return True
