"""The active set at a solution z of a system G over a box: which bounds hold, and with what force.

The whole set of solutions follows from it, and jumps when one entry changes sides. So the
point must be exact: each entry either has G_i(z) = 0 to the rounding of its terms, or lies on a
bound against which G_i presses. It is then a true solution for data that differ only by rounding.

A force, or a distance from a bound, is used only if it stands well clear of that rounding. One that
is neither zero nor clear is doubtful, and nothing that depends on it is claimed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array
from vicon.numeric.kkt import System
from vicon.tolerances import ROUNDING

CLEAR = 64 * ROUNDING  # leaves room for a moderate condition number


@dataclass(frozen=True, eq=False)
class ActiveSet:
    z: Array
    is_exact: bool
    is_near: bool  # whether every clear force is held, as it is next to a solution
    margin: float  # the relative size from which a force or a distance is clear
    low: Array  # on the lower bound, or not clearly off it
    high: Array
    force: Array  # G(z), with zero where it is rounding or points away from a bound
    is_held: Array  # whether the bounds are equal, or the force clearly presses on one
    terms: Array  # the magnitude of the terms of G(z)
    sizes: Array  # each entry's own, or that at which it begins to matter
    doubtful_force: Array
    doubtful_distance: Array

    @property
    def is_clear(self) -> bool:
        return self.is_exact and not (self.doubtful_force | self.doubtful_distance).any()


def active_set(system: System, z: Array, residual: float) -> ActiveSet:
    """`residual` is that of a checked solution next to z. It serves if z is not exact."""
    lower, upper = system.domain.lower, system.domain.upper
    value, terms = system.operator(z), system.operator.magnitude(z)
    is_tie = np.abs(value) <= ROUNDING * terms
    is_fixed = upper - lower <= ROUNDING * np.abs(z)  # bounds that differ by rounding are equal
    presses = is_fixed | ((z == lower) & (value > 0)) | ((z == upper) & (value < 0))
    inside = (lower <= z) & (z <= upper) & np.isfinite(terms)
    is_exact = bool((inside & (is_tie | presses)).all()) and not system.domain.cones
    # Near a degenerate solution, a point's error is the square root of its residual.
    margin = CLEAR if is_exact else float(np.sqrt(max(residual, ROUNDING)))

    # The equations fix an entry only to the rounding of their terms.
    slopes = system.operator.jacobian(z).absolute
    weights = np.where((is_tie | ~presses) & (terms > 0), 1 / terms, 0.0)
    influence = slopes.T @ weights
    sizes = np.maximum(np.abs(z), np.where(influence > 0, 1 / influence, 0.0))
    is_on = is_fixed | (z == lower) | (z == upper)
    near = margin * np.minimum(sizes, (upper - lower) / np.sqrt(margin)) * ~is_on
    low, high = is_fixed | (z - lower <= near), is_fixed | (upper - z <= near)

    is_clear = np.abs(value) > margin * (terms + slopes @ np.where(is_on, 0.0, sizes))
    is_held = is_fixed | (is_clear & np.where(value > 0, low, high))
    is_clear[system.domain.coned] = False
    return ActiveSet(
        z=z,
        is_exact=is_exact,
        is_near=bool((is_held | ~is_clear).all()),
        margin=margin,
        low=low,
        high=high,
        force=np.where(~is_tie & np.where(value > 0, low, high), value, 0.0),
        is_held=is_held,
        terms=terms,
        sizes=sizes,
        doubtful_force=~is_tie & ~is_held,
        doubtful_distance=(low | high) & ~is_on,
    )
