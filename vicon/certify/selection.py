"""Whether an equilibrium is the selected one, and whether no equilibrium is.

Let z solve the monotone system G, with the Jacobian J and the critical cone C there, and let H be
the outer level's map, such as the objective's gradient. The way e from z to any other solution lies
in C. By Minty's lemma it has e'Jd <= 0 for every d in C, and it has Ae = 0 for the invariants A,
the linear forms that the proof of monotonicity shows to be the same at all solutions. So if

    r = H(z) + J d + A'w   lies in the dual cone of C,   for some d in C and some w,

then H(z)'e >= r'e >= 0: the objective falls towards no other solution. The evidence is (z, d, w).
Each row of r must hold to the rounding of its own terms, so z is exactly the selected solution for
data that differ only by rounding, in any units. Terms that are huge only because d is huge, or
because H is beside a pole, are not allowed to widen that test.

The evidence that there is no optimum is a ray. Its points are checked to be solutions at lengths
from 1 to 1e100 times its direction. The solutions of a monotone system form a convex set, so that
covers the points between. What the cost does along it is proved from its formula, in `rays`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.certify.inexact import Inexact
from vicon.certify.optimum import along
from vicon.numeric.critical import (
    CLEAR,
    CriticalCone,
    backward_error,
    critical_cone,
    defined_beside,
)
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator
from vicon.tolerances import DEFAULT_TOL, ROUNDING, TINY, VERIFY_TOL

# A row of r inherits the rounding of z, of H and of a linear solve.
_ROW_ROUNDING = 8 * ROUNDING
_STEP_ASIDE = 1e-3  # a relative move that leaves a pole, and changes smooth terms little
_LENGTHS = 10.0 ** np.arange(0, 101, 4)


@dataclass(frozen=True, eq=False)
class Stationarity:
    """The evidence that z solves the outer level. Nothing in it is trusted."""

    z: Array
    direction: Array  # d
    multipliers: Array | None = None  # w


@dataclass(frozen=True, eq=False)
class Ray:
    """The points origin + t * direction for t >= 0, each with its multipliers."""

    origin: Array
    direction: Array


def residual(
    inner: System, outer: Operator, invariants: Matrix | None, x: Array, evidence: Stationarity
) -> float:
    """The least `tol` at which the evidence shows x to be the selected solution."""
    z = evidence.z
    if not (np.isfinite(z).all() and np.isfinite(evidence.direction).all()):
        return np.inf
    rounding = _ROW_ROUNDING + inner.noise * (16 + np.sqrt(len(z)))
    if not (miss := backward_error(inner, z)) <= rounding:
        return float(np.sqrt(miss))
    cone = critical_cone(inner, z, max(CLEAR, 16 * miss))
    miss = _outer_miss(inner, outer, invariants, cone, evidence, rounding)
    if _has_levelled_off(inner, outer, cone, z):
        return 1.0
    # A condition number of up to 1 / tol turns an error of tol² into one of tol.
    return max(float(np.sqrt(miss)), _distance(inner, cone, x, z))


def _outer_miss(
    inner: System,
    outer: Operator,
    invariants: Matrix | None,
    cone: CriticalCone,
    evidence: Stationarity,
    rounding: float,
) -> float:
    """The greatest share of its terms by which a row of r misses, beyond its rounding."""
    z, size, domain = evidence.z, inner.size, inner.domain
    sizes = np.where(cone.sizes > 0, cone.sizes, largest(z[:size]) or 1.0)
    at = defined_beside(outer, domain, z, ROUNDING**2 * sizes)
    d = cone.direction(cone.domain.project(cone.coordinates(evidence.direction)))
    jacobian = inner.operator.jacobian(z)
    r, added = outer(at) + jacobian @ d, jacobian.absolute @ np.abs(d)
    if invariants is not None and evidence.multipliers is not None:
        r[:size] += invariants.T @ evidence.multipliers
        added[:size] += abs(invariants).T @ np.abs(evidence.multipliers)

    # What was added to H counts as a term up to the level of H's own largest. Beyond that only its
    # rounding counts, and may hide a share VERIFY_TOL of that level at most.
    # The same holds for the terms of H beside a pole, and what they are a short way off.
    steep = outer.magnitude(at)
    own = steep if outer.is_affine else np.minimum(steep, _terms_beside(inner, outer, at))
    # A row without H may have nothing else in it, so there d is known only to its norm.
    norm = largest((d / sizes)[cone.sizes > 0])
    floor = np.where(own > 0, 0.0, jacobian.absolute @ (norm * cone.sizes))
    has_size = (cone.sizes > 0) | (np.arange(len(z)) < size)
    level = np.where(has_size, largest((own * sizes)[cone.is_open]) / sizes, np.inf)
    terms = np.maximum(domain.uniform(own + np.minimum(added + floor, level)), TINY)
    allowed = np.minimum(rounding * (added + floor), VERIFY_TOL * level)
    allowed += np.minimum(rounding * steep, DEFAULT_TOL * own)
    allowed += np.minimum(_sway(inner, z, d), DEFAULT_TOL * level)
    slack = (domain.uniform(allowed) - EPS * domain.uniform(added)) / terms

    # The dual cone has r >= 0 where an entry is on its lower bound, and r = 0 where it is free.
    shares = cone.coordinates(r / terms)
    is_on = z == np.where(shares > 0, domain.lower, domain.upper)
    is_on[domain.coned] = True
    is_signed = is_on & (np.where(shares > 0, cone.domain.lower, cone.domain.upper) == 0)
    misses = np.where(is_signed, -np.abs(shares), np.abs(shares))
    if len(kernel := cone.domain.coned):
        misses[kernel] = np.abs(cone.domain.batch.project(-shares[kernel]))
    excess = (misses - slack)[cone.is_open & (cone.bending == 0)]
    return float(np.nan_to_num(excess, nan=np.inf).max(initial=0.0))


def _sway(inner: System, z: Array, d: Array) -> Array:
    """What a change of x in its last digits does to J d, where the constraints are curved."""
    sway = np.zeros(len(z))
    if inner.operator.is_affine and not inner.domain.cones:
        return sway
    product = inner.operator.jacobian(z) @ d
    for draw in np.random.default_rng(0).uniform(-ROUNDING, ROUNDING, (2, inner.size)):
        other = np.r_[z[: inner.size] * (1 + draw), z[inner.size :]]
        turned, at = d.copy(), inner.domain.coned
        if len(at):
            cone = critical_cone(inner, other)
            turned[at] = cone.direction(cone.domain.project(cone.coordinates(d)))[at]
        sway = np.fmax(sway, np.abs(inner.operator.jacobian(other) @ turned - product))
    return sway


def _terms_beside(inner: System, outer: Operator, z: Array) -> Array:
    """The largest terms that H has a short way off z."""
    aside = _STEP_ASIDE * z * np.random.default_rng(0).uniform(-1, 1, len(z))
    beside = np.zeros(len(z))
    for point in (z + aside, z - aside, z * (1 - _STEP_ASIDE), z * (1 + _STEP_ASIDE)):
        point = np.clip(point, inner.domain.lower, inner.domain.upper)
        beside = np.fmax(beside, np.where(np.isnan(outer(point)), 0.0, outer.magnitude(point)))
    return beside


def _has_levelled_off(inner: System, outer: Operator, cone: CriticalCone, z: Array) -> bool:
    """Whether a row of H is zero only to the machine's precision, as exp(-x) is at x = 800.

    Formulas are analytic, so a row that vanishes on a stretch of a line vanishes on all of it.
    """
    if outer.is_affine:
        return False

    def shares(factor: float) -> Array:
        point = np.r_[factor * z[: inner.size], z[inner.size :]]
        return np.abs(outer(point)) / np.maximum(outer.magnitude(point), TINY)

    can_grow = np.where(z > 0, cone.domain.upper, -cone.domain.lower) > 0
    is_level = can_grow & (z != 0) & (shares(1) <= CLEAR) & (shares(2) <= CLEAR)
    return bool(is_level.any() and (is_level & (shares(_STEP_ASIDE) > DEFAULT_TOL)).any())


def _distance(inner: System, cone: CriticalCone, x: Array, z: Array) -> float:
    """The greatest relative difference between x and the witness."""
    size, domain = len(x), inner.domain
    sizes = np.where(cone.sizes > 0, cone.sizes, largest(z[:size]) or 1.0)
    width = np.maximum(domain.upper - domain.lower, _STEP_ASIDE * np.abs(z))
    return largest((x - z[:size]) / np.maximum(np.minimum(sizes, width)[:size], TINY))


def is_ray_of_solutions(system: System, ray: Ray) -> bool:
    domain, way = system.domain, ray.direction
    ahead = np.where(way > 0, domain.upper, domain.lower)[way != 0]
    if not way[: system.size].any() or np.isfinite(ahead).any():
        return False
    if system.noise > EPS:  # a callable has no formula that could be trusted so far out
        return False
    points = (ray.origin + length * way for length in (0, *_LENGTHS))
    return all(backward_error(system, point) <= CLEAR for point in points)


def limit_along(inner: System, goal: Instance, ray: Ray) -> float | None:
    """The cost's limit along the ray, if that shows it to have no minimum over the solutions."""
    if not is_ray_of_solutions(inner, ray):
        return None
    size = goal.layout.size
    way = ray.direction[:size, None]
    found = along(goal, ray.origin[:size], Inexact.of(way, CLEAR * np.abs(way)))
    return None if found is None else found.cost
