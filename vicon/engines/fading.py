"""Maps that approach zero far out without reaching it, and that floating point rounds to zero."""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.engines.scaling import Scaling
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator

_FLAT = 1e-8  # a scaled slope


def has_faded(operator: Operator, z: Array, origin: Array) -> bool:
    """Whether a row is zero only by underflow, as exp(-x) is at x = 800."""
    gone = (operator.magnitude(z) < 1e-200) & (np.abs(z) > np.abs(origin))
    if not (gone.any() and (operator.magnitude(origin)[gone] >= 1e-200).any()):
        return False
    operator(origin)  # so that the value at z is computed again, and not recalled
    try:
        with np.errstate(under="raise"):
            return bool(((size := np.abs(operator(z))[gone]) > 0).any() and size.max() < 1e-200)
    except FloatingPointError:
        return True


def has_saturated(system: System, z: Array, origin: Array) -> bool:
    """Whether a row is zero only by cancellation, as tanh(x) - 1 is at x = 30.

    The formulas are analytic: a row that vanishes on a ray vanishes on its whole line. So a row
    that is zero from z onwards, and is not zero on the way back to the origin, is zero nowhere.
    """
    operator, domain = system.operator, system.domain
    if operator.is_affine or system.noise > EPS or domain.cones:
        return False
    inside = (domain.lower < z) & (z < domain.upper)
    scaling = Scaling.strict(system, z)
    solve = scaling.newton(z, operator(z), operator.jacobian(z), _FLAT)
    way = (z - origin) / scaling.unit * (inside & (np.arange(len(z)) < system.size))
    for _ in range(3):  # what is left of the way are the directions in which G is flat
        way = -_FLAT * solve(way) * inside
    if not largest(way) > 1e-3:
        return False
    points = [z + length * way * scaling.unit for length in (1, 9, -1)]
    *ahead, back = (np.abs(operator(point)) / operator.magnitude(point) for point in points)
    beyond = np.maximum(*ahead)
    return bool((inside & (beyond <= 1e-13) & (back > 1e3 * (beyond + 4 * EPS))).any())


def is_mirage(system: System, z: Array, origin: Array) -> bool:
    """Whether a point with no residual owes that to rounding alone."""
    return has_faded(system.operator, z, origin) or has_saturated(system, z, origin)
