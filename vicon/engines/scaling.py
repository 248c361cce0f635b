"""Scales for a system's unknowns and rows, and the residual and Newton step measured in them.

Entry i of z is measured in unit[i], and row i of G in force[i]. The scaled system is monotone if
the product unit[i] * force[i], which has the dimension of a cost and is called the energy, is the
same in all rows. The force of a row is the size of its terms within one unit of z, and so

    unit * (terms + |J| unit) = energy,

by the square-root iteration of Ruiz (2001). No unit exceeds the width of its bounds. Every scale
comes from the model's own terms, so a change of units changes no scaled number.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.backends.factors import LinearSolver
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.kkt import System
from vicon.numeric.operators import Latest, Operator
from vicon.tolerances import DEFAULT_TOL, HUGE, NEAREST_TO_POLE, ROUNDING, TINY

_NOISE = 8 * ROUNDING  # of the largest entry: what a linear solve leaves in one that should be zero
_FELT = 1e-3  # the least share of a row's terms that counts as a part of them
_OFF_CENTRE = 1e-3  # the share of its magnitude that an entry on a bound is taken to have as size
_FLAT = 1e-8  # a slope, in units of an entry's size and a row's terms, that counts as none
_LEAST_FLAT_PART = 1e-3  # of z; what is left of a smaller one is the iteration's own error


def _usable(values: Array) -> Array:
    return np.isfinite(values) & (values > 0)


def _stands_out(values: Array) -> Array:
    return np.abs(values) > _NOISE * largest(values[np.abs(values) < HUGE])


def balance(
    system: System, z: Array, value: Array | None = None, own: Array | None = None
) -> tuple[Array, float]:
    """Units for z and an energy, with unit * (size of the row's terms) = energy in every row.

    Given the operator's `value` at z, the units grow until they span the move that it asks for.
    """
    operator, domain = system.operator, system.domain
    slopes, terms = operator.jacobian(z).absolute, domain.uniform(operator.magnitude(z))
    width = np.where(domain.upper > domain.lower, domain.upper - domain.lower, np.inf)
    extent = np.abs(z)
    if value is not None:
        # A base level is no size. An entry counts by how far it is from the centre of the bounds.
        away = np.maximum(np.abs(z - np.clip(0, domain.lower, domain.upper)), _OFF_CENTRE * extent)
        if (is_based := np.minimum(away, width) < extent / 10).any():
            extent = np.where(is_based, np.minimum(away, width), extent)
            shifted = domain.uniform(np.abs(value) + 2 * (slopes @ extent))
            terms = np.where(slopes @ (1.0 * is_based) > 0, np.fmin(terms, shifted), terms)
    terms = terms + system.typical
    if own is not None:
        width = np.where(own, z, width)
    # Where a multiplier and its rows all vanish, many balances fit. Rounding must not pick one.
    default, seed = np.where(_stands_out(extent), extent, 1.0), terms * _stands_out(terms)
    if value is None and not seed.all():
        # An entry that feels no force is as large as it must be to matter in the other rows.
        matters = 1 / (slopes.T @ np.where(seed > 0, 1 / seed, 0.0))
        width = np.where(seed > 0, width, np.fmin(width, np.maximum(np.abs(z), matters)))

    def units(energy: float) -> Array:
        unit = energy / seed
        unit = energy / (seed + slopes @ np.where(_usable(unit), np.minimum(unit, default), 0))
        unit = np.where(_usable(unit), unit, default)
        for _ in range(10):
            unit = np.minimum(unit, width)
            improved = np.sqrt(unit) * np.sqrt(energy / (terms + slopes @ unit))
            unit = np.where(_usable(improved), improved, unit)
        return np.minimum(unit, width)

    products = extent * terms
    energy = largest(products[np.isfinite(products)])
    if energy < NEAREST_TO_POLE:
        energy = largest(terms * np.minimum(default, width)) or 1.0
    unit = units(energy)
    if value is not None:
        room = np.where(value > 0, z - domain.lower, domain.upper - z)
        for _ in range(3):
            needed = np.minimum(np.abs(value) / (slopes @ unit), room / unit)
            growth = largest(needed[np.isfinite(needed)])
            if not 4 < growth < 1e30:
                break
            energy *= growth**2
            unit = units(energy)
    return unit, energy


def sizes(system: System, z: Array, unit: Array) -> Array:
    """Each entry's own size or, if greater, that at which it begins to matter; at most its unit."""
    slopes, terms = system.operator.jacobian(z).absolute, system.operator.magnitude(z)
    # A row made of rounding noise has no size. One that is small for a reason, as exp(-60) is, has.
    is_noisy = slopes @ (np.abs(z) * ~_stands_out(z)) > _FELT * terms
    has_size = _stands_out(terms) | (~is_noisy & (slopes @ np.abs(z) > _FELT * terms))
    has_size &= terms > _NOISE * (slopes @ np.minimum(unit, largest(z)))
    matters = 1 / (slopes.T @ np.where(has_size, 1 / terms, 0.0))
    return np.maximum(np.abs(z), np.fmin(matters, unit))


def inward(domain: Domain, z: Array, distance: Array) -> Array:
    """z moved by the distance, towards the farther side of the box."""
    above, below = domain.upper - z, z - domain.lower
    step = np.minimum(np.maximum(distance, 2 * EPS * np.abs(z)), (above + below) / 2)
    return z + np.where(above >= below, step, -step)


def term_sizes(operator: Operator, domain: Domain, z: Array, reach: Array) -> Array:
    """The size of each row's terms at z or a short way off, so that vanishing terms have one.

    A second evaluation does this where a tangent would not: log(x) is steep at 1e-30, not large.
    """
    nearby = operator.magnitude(inward(domain, z, reach))
    return np.fmax(operator.magnitude(z), np.where(nearby < HUGE, nearby, 0))


@dataclass(eq=False)
class _Scaled:
    """A Jacobian in a scaling, with its factors on the last face."""

    source: Jacobian
    matrix: Jacobian
    factors: Latest[LinearSolver] = field(default_factory=Latest)


@dataclass(eq=False)
class Scaling:
    """z is measured in `unit`, and the rows of G in `force`."""

    domain: Domain
    unit: Array
    force: Array
    _last: _Scaled | None = field(default=None, init=False, repr=False)

    @staticmethod
    def balanced(
        system: System, z: Array, value: Array | None = None, own: Array | None = None
    ) -> Scaling:
        """A scaling in which a monotone system stays monotone: unit * force is constant.

        The entries marked in `own` are the exception. Each is its own unit, as is its row.
        """
        if own is not None and own.any():
            unit, energy = balance(system, z, value, own)
            unit, terms = system.domain.uniform(unit), system.operator.magnitude(z)
            terms = terms + system.operator.jacobian(z).absolute @ unit
            force = np.where(own & _usable(terms), terms, energy / unit)
            return Scaling(system.domain, np.where(own, z, unit), force)
        latest = system.settled if value is None else system.moving
        unit, energy = latest.at(z, lambda: balance(system, z, value))
        unit = system.domain.uniform(unit)
        return Scaling(system.domain, unit, energy / unit)

    @staticmethod
    def strict(system: System, z: Array) -> Scaling:
        """A scaling that measures each entry and each row by its own size."""
        loose, domain, operator = Scaling.balanced(system, z), system.domain, system.operator
        slopes, terms = operator.jacobian(z).absolute, operator.magnitude(z)
        matters = 1 / (slopes.T @ np.where(terms > TINY, 1 / terms, 0.0))
        unit = domain.uniform(np.maximum(np.abs(z), np.fmin(matters, loose.unit)))
        unit = np.where(_usable(unit), unit, loose.unit)
        force = domain.uniform(terms + slopes @ unit)
        return Scaling(domain, unit, np.where(_usable(force), force, loose.force))

    @staticmethod
    def by_rows(system: System, z: Array) -> Scaling:
        """Each entry is its own unit, and each row has the size of its terms within one unit.

        Monotonicity is lost, but no row that is far from holding sets the scales of the others.
        """
        loose = Scaling.balanced(system, z, system.operator(z))
        domain, operator = system.domain, system.operator
        width = np.where(domain.upper > domain.lower, domain.upper - domain.lower, np.inf)
        unit = domain.uniform(np.where(_stands_out(z), np.minimum(np.abs(z), width), loose.unit))
        force = domain.uniform(operator.magnitude(z) + operator.jacobian(z).absolute @ unit)
        return Scaling(domain, unit, np.where(_usable(force), force, loose.force))

    def gap(self, z: Array, value: Array) -> Array:
        """The natural residual z - project(z - G), scaled."""
        push = value * (self.unit / self.force)
        gap = np.clip(push, z - self.domain.upper, z - self.domain.lower)
        if len(at := self.domain.coned):
            gap[at] = z[at] - self.domain.batch.project(z[at] - push[at])
        return gap / self.unit

    def merit(self, z: Array, value: Array) -> float:
        return float(np.linalg.norm(self.gap(z, value))) if np.isfinite(value).all() else np.inf

    def _scaled(self, jacobian: Jacobian) -> _Scaled:
        if self._last is None or self._last.source is not jacobian:
            self._last = _Scaled(jacobian, jacobian.scaled(1 / self.force, self.unit))
        return self._last

    def scale(self, jacobian: Jacobian) -> Jacobian:
        return self._scaled(jacobian).matrix

    def newton(self, z: Array, value: Array, jacobian: Jacobian, proximity: float) -> LinearSolver:
        """The map from a scaled gap to the scaled semismooth Newton step that closes it."""
        push, scaled = value * (self.unit / self.force), self._scaled(jacobian)
        # On a box, one factorisation serves for as long as the same bounds hold.
        face = z - push if self.domain.cones else _free(self.domain, z, push)
        return scaled.factors.at(
            np.append(face, proximity),
            lambda: face_solver(scaled.matrix, self.domain, z, push, proximity),
        )


def _free(domain: Domain, z: Array, push: Array) -> Array:
    return (push < z - domain.lower) & (push > z - domain.upper)


def face_solver(
    matrix: Jacobian, domain: Domain, z: Array, push: Array, proximity: float
) -> LinearSolver:
    """Solves (I - D + D (matrix + proximity)) step = -gap; D is project's slope at z - push."""
    free = _free(domain, z, push)
    index = np.flatnonzero(free)
    if not domain.cones:
        solve = matrix.part(index).plus(np.full(len(index), proximity)).solver()
    else:
        free[domain.coned], ones = False, np.ones(len(z))
        slope = domain.placed(domain.batch.slope((z - push)[domain.coned])).plus(1.0 * free)
        matrix = slope.times(matrix.plus((proximity - 1) * ones)).plus(ones)
        solve = matrix.part(index).solver()

    def step(gap: Array) -> Array:
        result = -gap
        result[index] = 0
        result[index] = solve(-(gap + matrix @ result)[index])
        return result

    return step


def residual(system: System, z: Array) -> float:
    """The engines' measure of a point: each row's natural residual over the size of its own terms.

    Up to rounding it is that share itself. Beyond, it is the square root, as an estimate of the
    distance to a solution that allows for an ill-conditioned system.
    """
    operator, domain = system.operator, system.domain
    value, terms = operator(z), system.terms(z)
    if not (np.isfinite(value).all() and np.isfinite(z).all()):
        return np.inf
    unit = domain.uniform(np.maximum(np.abs(z), NEAREST_TO_POLE))
    gaps = np.abs(Scaling(domain, unit, np.maximum(terms, TINY)).gap(z, value))
    if len(at := domain.coned):
        # In units of 1e-250 a cone's norms would underflow.
        u, force = (z / unit)[at], (value / np.maximum(terms, TINY))[at]
        gaps[at] = np.abs(u - domain.batch.project(u - force))
    gaps[(z <= NEAREST_TO_POLE) & (domain.lower == 0) & (value > 0)] = 0
    gaps[domain.coned] /= 8
    rounding = EPS * (12 + np.sqrt(len(z)))
    if largest(gaps) > rounding:
        gaps = np.where(_is_negligible(system, z), np.minimum(gaps, rounding), gaps)
    error = largest(gaps)
    if system.is_black_box:
        return 100 * error
    return error if error <= rounding else float(np.sqrt(error))


def _is_negligible(system: System, z: Array) -> Array:
    """The rows that hold nothing but noise, as those in the tail of a decaying solution do."""
    x, rest = np.split(np.abs(z), [system.size])
    kept = z * np.concatenate([x > ROUNDING * largest(x), rest > ROUNDING * largest(rest)])
    slopes = system.operator.jacobian(z).absolute
    typical = slopes @ np.concatenate([np.full(len(x), largest(x)), 0 * rest])
    typical[: len(x)] = typical[slopes @ np.abs(kept) > 0] = 0
    return system.domain.uniform(system.operator.magnitude(kept) - ROUNDING * typical) <= 0


def flat_directions(system: System, z: Array, starts: Array, held: Array | None = None) -> Array:
    """The parts of some moves along which the binding rows of G have no slope.

    They are found by inverse iteration. Each row of `starts` is a move relative to |z|, and `held`
    lists entries that stay.
    """
    operator, domain = system.operator, system.domain
    value, terms = operator(z), domain.uniform(operator.magnitude(z))
    binds = (np.abs(value) <= DEFAULT_TOL * terms) & (domain.lower < domain.upper)
    binds[domain.coned], binds[[] if held is None else held] = True, False
    unit, force = domain.uniform(np.abs(z)), np.where(terms > TINY, terms, 1.0)
    unit[unit == 0] = 1.0
    reach = np.where(binds, np.inf, 0.0)
    face = Domain(z / unit - reach, z / unit + reach, domain.cones and domain.batch)
    matrix = operator.jacobian(z).scaled(1 / force, unit)
    solve = face_solver(matrix, face, z / unit, value / force, _FLAT)
    ways = starts * binds * (np.arange(len(z)) < system.size)
    for way in ways:
        for _ in range(3):
            way[:] = -_FLAT * solve(way)
            if not largest(way[: system.size]) > _LEAST_FLAT_PART:
                way[:] = 0
                break
        way[np.abs(way) <= ROUNDING * largest(way)] = way[domain.coned] = 0
    return ways * unit
