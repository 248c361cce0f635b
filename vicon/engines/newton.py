"""Safeguarded semismooth Newton steps on the natural residual z - project(z - G(z)).

Each step guesses which bounds hold, and solves for the rest. Singular Jacobians are the normal
case, so a small multiple of the identity is added; it shrinks when it is what slows progress. The
best point met is returned, so a call never makes things worse.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.engines.scaling import PROXIMITY, Scaling, residual
from vicon.interrupts import Clock
from vicon.numeric.kkt import System

_MOST_MISSES = 3


def _move(system: System, scaling: Scaling, z: Array, step: Array) -> tuple[Array, Array]:
    """The end of a step, drawn back where G is undefined or has grown out of all measure."""
    target = system.domain.project(z + step * scaling.unit)
    for bound in (system.domain.lower, system.domain.upper):
        near = np.abs(target - bound) <= 4 * EPS * np.abs(z)
        target[near] = bound[near]
    value = system.operator(target)
    if not np.isfinite(value).all():
        # Often G is undefined on a bound, as log(x) is. Stop short of the bounds alone.
        hit = (target == system.domain.lower) | (target == system.domain.upper)
        short = [target + share * hit * (z - target) for share in (1e-12, 1e-6, 1e-3, 0.03, 0.3)]
        pairs = [(point, system.operator(point)) for point in short]
        target, value = min(pairs, key=lambda pair: scaling.merit(*pair))
    for _ in range(30):
        if system.operator.is_affine or scaling.merit(target, value) < 10 + np.sqrt(len(z)):
            break
        target = z + 0.3 * (target - z)
        value = system.operator(target)
    return target, value


def descend(system: System, z: Array, scaling: Scaling, clock: Clock) -> tuple[Array, float]:
    """The best point of up to 15 steps, and the factor by which they cut the residual."""
    value = system.operator(z)
    best, first = z, scaling.merit(z, value)
    least, merit, misses, proximity = first, first, 0, PROXIMITY
    for _ in range(15):
        gap = scaling.gap(z, value)
        if not 0 < merit < np.inf or (merit == least and largest(gap) <= EPS / 2):
            break
        step = scaling.newton(z, value, system.operator.jacobian(z), proximity)(gap)
        if not np.isfinite(step).all():
            break
        origin, before = z, merit
        z, value = _move(system, scaling, origin, step)
        merit = scaling.merit(z, value)
        if not system.operator.is_affine and 0.1 * before < merit < 0.5 * before:
            # Steps fall short on exp(x) and x**3, where each gains only about a factor of e.
            for factor in (2, 3, 5, 9, 17, 33):
                point = system.domain.project(origin + factor * step * scaling.unit)
                if not (farther := scaling.merit(point, there := system.operator(point))) < merit:
                    break
                z, value, merit = point, there, farther
        if merit == np.inf:
            break
        if merit > 0.02 * before and proximity * np.linalg.norm(step) > 0.3 * merit:
            proximity = max(proximity / 1e3, 1e-14)
        else:
            misses = 0 if merit < 0.8 * least else misses + 1
        if merit < least:
            best, least = z, merit
        clock.step(z)
        if misses >= (1 if least < 30 * EPS else _MOST_MISSES):
            break
    return best, least / first if 0 < first < np.inf else 1.0


def polish(system: System, z: Array, clock: Clock, tol: float) -> tuple[Array, float]:
    """Newton steps, in new scales as long as they help. Returns the point and its residual."""
    error = np.inf
    for _ in range(8):
        scaling = Scaling.balanced(system, z, system.operator(z))
        z, gain = descend(system, z, scaling, clock)
        z, error = _tidy(system, z, scaling.unit, tol)
        if error > tol and scaling.merit(z, system.operator(z)) < 1e-7:
            # What is left lies in entries far below their units.
            z, last_gain = descend(system, z, Scaling.strict(system, z), clock)
            z, error = _tidy(system, z, scaling.unit, tol)
            gain = min(gain, last_gain)
        if error <= tol or gain > 1e-2:
            break
    return z, error


def _tidy(system: System, z: Array, unit: Array, tol: float) -> tuple[Array, float]:
    """Put zero for specks. A solution at the origin has no size for an error to be relative to."""
    enough = max(tol, 1e-6)
    speck = (z != 0) & (np.abs(z) < 1e-13 * np.maximum(unit, largest(z)))
    if speck.any():
        clean = system.domain.project(np.where(speck, 0.0, z))
        if (error := residual(system, clean, enough)) <= tol / 100:
            return clean, error
    error = residual(system, z, enough)
    if error > tol:
        clean = system.domain.project(np.where(np.abs(z) < 1e-2 * unit, 0.0, z))
        if (clean != z).any() and (other := residual(system, clean, enough)) <= tol / 100:
            return clean, other
    return z, error
