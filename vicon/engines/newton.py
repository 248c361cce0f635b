"""Semismooth Newton steps on the natural residual z - project(z - G(z)).

Each step guesses which bounds hold, and solves the linearised equations for the other entries.
Singular Jacobians are the normal case, so a small multiple of the identity is added, as in a
proximal method. It shrinks when it is what slows progress.

Where G has a pole at zero, as log(x) and x**-p have, the step is Newton's in that function of the
entry and not in the entry itself. It stays positive, and reaches 1e-100 in a step or two.

The steps go on until every row is right to the rounding of its own terms. The best point met is
returned, so a call never makes things worse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.engines.scaling import Scaling, residual
from vicon.interrupts import Clock
from vicon.numeric.kkt import System
from vicon.numeric.poles import pole_orders
from vicon.tolerances import DEFAULT_TOL, NEAREST_TO_POLE, ROUNDING

_MOST_SCALINGS = 8  # times that the scales are taken anew, while steps make good progress
_MOST_STEPS = 15  # in one scaling
_MOST_MISSES = 3  # steps in a row without progress; a wrong guess of the bounds costs one or two
_PROXIMITY = 1e-8  # added to the scaled diagonal: the least that unpivoted factors bear well
_SETTLED = 2 * EPS  # a residual that no further step can improve
_COSTLY = 1e3  # times the largest terms of an affine map: multipliers that cost three digits
_DROWNING = 1e6  # times the map's own terms, from which the multipliers' rounding limits accuracy
_NEAR = 1e-7  # a scaled natural residual below which only the small rows can still be wrong
# Entries below these shares of their units may be zeros. A flat root, as of x**3, needs the last.
_ZERO_SHARES = (16 * ROUNDING, DEFAULT_TOL, 1e-2)
# Where G is undefined on a bound, a step stops short of it by one of these shares of the way.
_SHORT_SHARES = (1e-12, 1e-6, 1e-3, 0.03, 0.3)
# On exp(x) and x**3 a step gains only a factor of about e, and one of these multiples does better.
_STRETCHES = (2, 3, 5, 9, 17, 33)


@dataclass(frozen=True, eq=False)
class _Iterate:
    z: Array
    value: Array  # G(z)
    merit: float  # the norm of the scaled natural residual


def polish(system: System, z: Array, clock: Clock, tol: float) -> tuple[Array, float]:
    """Newton steps from z, for as long as they help. Returns the best point and its residual."""
    best = (z, residual(system, z))
    is_strict = False
    for _ in range(_MOST_SCALINGS if best[1] > _SETTLED else 0):
        if not np.isfinite(system.operator(z)).all():
            break
        newton = _Newton(system, z, is_strict)
        z, error, is_promising = newton.run(clock, tol)
        best = (z, error) if error <= best[1] or (best[1] > tol and not is_strict) else best
        # What is still wrong may be too small to show beside the other rows, as a flat root is.
        turns_strict = newton.is_near and not (is_strict or is_promising)
        if best[1] <= tol or not (is_promising or turns_strict):
            break
        is_strict |= turns_strict
    return best


def with_least_multipliers(system: System, z: Array, first: int, clock: Clock, tol: float) -> Array:
    """The solution z, or a more accurate one if its multipliers, from `first` on, cancel out.

    Their rounding costs digits, and may hide a flat root of a nonlinear map in any one row. Newton
    steps from zero find the least multipliers.
    """
    if not z[first:].any():
        return z
    bare = system.domain.project(np.r_[z[:first], np.zeros(len(z) - first)])
    terms, own = (system.operator.magnitude(point)[:first] for point in (z, bare))
    is_inside = ((system.domain.lower < z) & (z < system.domain.upper))[:first]
    allowed = _COSTLY * largest(own) if system.operator.is_affine else _DROWNING * own
    if not (is_inside & (own > 0) & (terms > allowed)).any():
        return z
    found, error = polish(system, bare, clock, tol)
    return found if error <= tol else z


class _Newton:
    """A series of steps in the scales of its first point."""

    def __init__(self, system: System, z: Array, is_strict: bool) -> None:
        self.system, self.orders = system, pole_orders(system)
        self.poles = (self.orders >= 0) & (z > 0)
        self.scaling = Scaling.balanced(system, z, system.operator(z), self.poles)
        if is_strict:
            self.scaling = Scaling.strict(system, z)
        self.start, self.is_near = self._at(z), False

    def _local(self, z: Array) -> Scaling:
        """The scaling at z. Beside a pole an entry is its own unit, and meets no bound."""
        scaling = self.scaling
        if not self.poles.any():
            return scaling
        lower = np.where(z > NEAREST_TO_POLE, -np.inf, z)
        domain = replace(scaling.domain, lower=np.where(self.poles, lower, scaling.domain.lower))
        return Scaling(domain, np.where(self.poles, z, scaling.unit), scaling.force)

    def _at(self, z: Array) -> _Iterate:
        value = self.system.operator(z)
        return _Iterate(z, value, self._local(z).merit(z, value))

    def run(self, clock: Clock, tol: float) -> tuple[Array, float, bool]:
        """The best point, its residual, and whether steps in new scales would be worth trying."""
        best = point = self.start
        solution, least = self._rounded(point, tol)
        first, misses, proximity = least, 0, _PROXIMITY
        for _ in range(_MOST_STEPS):
            if least <= _SETTLED or (step := self._step(point, proximity)) is None:
                break
            before, point = point, self._search(point, step)
            if point.merit == np.inf:
                break
            clock.step(point.z)
            rounded, error = self._rounded(point, tol)
            has_gained = error < least / 10 or (ROUNDING < point.merit < 0.8 * best.merit)
            if point.merit < best.merit:
                best = point
            if error < least:
                solution, least = rounded, error
            is_held_back = proximity * np.linalg.norm(step) > 0.3 * point.merit > ROUNDING
            if is_held_back and point.merit > 0.02 * before.merit and proximity > ROUNDING:
                proximity = max(proximity / 1e3, ROUNDING)
            else:
                misses = 0 if has_gained else misses + 1
            if misses >= (1 if least <= tol else _MOST_MISSES) or least <= min(tol, 6 * _SETTLED):
                break
        self.is_near = best.merit <= _NEAR
        is_promising = best.merit < self.start.merit / 100 or least < first / 100
        if least > tol and (least > np.sqrt(_NEAR) or (is_promising and least == first)):
            solution, least = best.z, residual(self.system, best.z)
        return solution, least, is_promising

    def _step(self, point: _Iterate, proximity: float) -> Array | None:
        scaling, jacobian = self._local(point.z), self.system.operator.jacobian(point.z)
        solve = scaling.newton(point.z, point.value, jacobian, proximity)
        value = point.value
        if point.merit < ROUNDING:
            # Chasing the rounding of the large rows would only disturb the small ones.
            value = value * (np.abs(value) > 2 * _SETTLED * self.system.operator.magnitude(point.z))
        step = solve(scaling.gap(point.z, value))
        return step if np.isfinite(step).all() and step.any() else None

    def _search(self, point: _Iterate, step: Array) -> _Iterate:
        """The end of a step: drawn back if G is undefined or huge there, or carried farther."""
        system, after = self.system, self._at(self._moved(point.z, step))
        if system.operator.is_affine:
            return after
        if after.merit == np.inf:
            on_bound = (after.z == system.domain.lower) | (after.z == system.domain.upper)
            back = on_bound * (point.z - after.z)
            shorter = (self._at(after.z + share * back) for share in _SHORT_SHARES)
            after = min(shorter, key=lambda trial: trial.merit)
        for length in 0.3 ** np.arange(1, 30):
            if after.merit < max(10 + np.sqrt(len(step)), point.merit):
                break
            after = self._at(self._moved(point.z, length * step))
        for length in _STRETCHES if 0.1 < after.merit / (point.merit or np.inf) < 0.5 else ():
            farther = self._at(self._moved(point.z, length * step))
            if not farther.merit < after.merit:
                break
            after = farther
        return after

    def _moved(self, z: Array, step: Array) -> Array:
        domain = self.system.domain
        target = z + step * self._local(z).unit
        if self.poles.any():
            order = np.maximum(self.orders, EPS)
            factor = np.exp(-np.log1p(-np.minimum(order * step, 1)) / order)
            # An entry that has grown out of the pole's reach goes on by differences.
            ceiling = np.maximum(target, DEFAULT_TOL * largest(z[: self.system.size]))
            factored = np.maximum(np.minimum(z * factor, ceiling), NEAREST_TO_POLE)
            target = np.where(self.poles, factored, target)
        target = domain.project(target)
        for bound in (domain.lower, domain.upper):
            is_reached = ~self.poles & (np.abs(target - bound) <= 4 * EPS * np.abs(z))
            target[is_reached] = bound[is_reached]
        return target

    def _rounded(self, point: _Iterate, tol: float) -> tuple[Array, float]:
        """The point and its residual, with zeros for its tiny entries if that makes it a solution.

        A row in which everything should be zero has no terms for an error to be relative to.
        """
        if point.merit > _NEAR * np.sqrt(len(point.z)):
            return point.z, np.inf
        z, shares = point.z, np.abs(point.z) / self.scaling.unit
        last, found = z, (z, residual(self.system, z))
        for share in _ZERO_SHARES:
            cleared = self.system.domain.project(np.where((shares < share) & ~self.poles, 0.0, z))
            if not np.array_equal(cleared, last):
                error = residual(self.system, last := cleared)
                if error <= min(tol, max(found[1], 4 * _SETTLED)):
                    return cleared, error
            if found[1] <= tol:
                break
        return found
