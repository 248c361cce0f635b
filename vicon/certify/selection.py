"""Whether an equilibrium is the selected one, and whether no equilibrium is.

The evidence is any solution of the inner system G, the anchor, and a solution w = (z, multipliers)
of the outer level over the relaxation around it (`numeric.bilevel`). The relaxation holds every
equilibrium. So if x is an equilibrium and is z, no equilibrium is better than x. If G is not
proved monotone, that shows only that x is stationary, and for a nonlinear F it must be the anchor.

The anchor and w must be exact for data that differ only by rounding: each row may miss by the
rounding of its own terms, in any units. A row without H may also miss by what changes the objective
by less than its rounding. That test is empty where rounding is itself large, so the evidence is
refused under huge multipliers, beside a pole of H, and where H has levelled off.

The evidence that there is no optimum is a ray. Its points are checked to be solutions at lengths
from 1 to 1e100 times its direction. The solutions of a monotone system form a convex set, so that
covers the points between. What the cost does along it is proved from its formula, in `rays`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.certify.cones import hidden_in_selection
from vicon.certify.inexact import Inexact
from vicon.certify.level import has_level_row, has_underflowed, is_level_along
from vicon.certify.optimum import along
from vicon.numeric.bilevel import Relaxation, Selection, jacobians_beside
from vicon.numeric.critical import CLEAR, Contact, backward_error, row_errors
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator
from vicon.numeric.sets import centre
from vicon.tolerances import ROUNDING, TINY, VERIFY_TOL

# A row inherits the rounding of z, of H and of a linear solve.
_ROW_ROUNDING = 8 * ROUNDING
_STEP_ASIDE = 1e-3  # a relative move that leaves a pole, and changes smooth terms little
_LENGTHS = 10.0 ** np.arange(0, 101, 4)


@dataclass(frozen=True, eq=False)
class Stationarity:
    """The evidence that a point solves the outer level. Nothing in it is trusted."""

    anchor: Array
    w: Array
    flat: Array | None = None  # directions from w, as rows, in which the system seems not to change


@dataclass(frozen=True, eq=False)
class Ray:
    """The points origin + t * direction for t >= 0, each with its multipliers."""

    origin: Array
    direction: Array


def residual(problem: Selection, x: Array, evidence: Stationarity) -> float:
    """The least `tol` at which the evidence shows the equilibrium x to be the selected one."""
    inner, w = problem.inner, evidence.w
    if not (np.isfinite(evidence.anchor).all() and np.isfinite(w).all()):
        return np.inf
    relaxation = Relaxation(problem, evidence.anchor)
    rounding = _ROW_ROUNDING + inner.noise * (16 + np.sqrt(len(w)))
    if w.shape != relaxation.start.shape:
        return np.inf
    if not relaxation.error <= max(rounding, CLEAR):
        return float(np.sqrt(relaxation.error))
    system, size = relaxation.system(problem.outer), len(relaxation.anchor)
    errors, terms = row_errors(system, w), system.domain.uniform(system.operator.magnitude(w))
    if not np.isfinite(errors).all():
        return np.inf

    # A row's terms times its entry's size are in the units of the objective, whose own are `level`.
    z, is_open = relaxation.point(w), system.domain.lower < system.domain.upper
    sizes = np.maximum(np.abs(z), np.minimum(relaxation.sizes, Contact(inner, z).sizes))
    sizes[: inner.size][sizes[: inner.size] == 0] = largest(z[: inner.size]) or 1.0
    outer = relaxation.on_face(problem.outer)
    steep = outer.magnitude(z)
    own = steep if outer.is_affine else _terms_beside(inner, outer, z)
    level = largest(own * sizes)
    weights = system.domain.uniform(np.r_[inner.domain.uniform(sizes), np.abs(w[size:])])
    bounds = np.maximum(terms, np.r_[_terms_of_slopes(relaxation, w), np.zeros(len(w) - size)])
    # Rounding hides nothing in a row that clearly presses its entry on a bound.
    is_pressed = (errors == 0) & (np.abs(system.operator(w)) > VERIFY_TOL * bounds)
    is_pressed[system.domain.coned] = False
    if (
        not _ROW_ROUNDING * largest((bounds * weights)[is_open & ~is_pressed]) <= VERIFY_TOL * level
        or (_ROW_ROUNDING * steep > VERIFY_TOL * own).any()
        or _has_levelled_off(relaxation, system, evidence)
    ):
        return 1.0
    is_minor = errors * terms * weights <= ROUNDING * level
    is_minor[:size] &= (own == 0) & (sizes > 0)
    miss = largest(np.maximum(errors - rounding, 0)[~is_minor])
    near = [z, relaxation.anchor] if problem.may_curve else [z]
    # A condition number of up to 1 / tol turns an error of tol² into one of tol.
    hidden = hidden_in_selection(problem.kkt, z, relaxation.direction(w))
    return max(float(np.sqrt(miss)), hidden, *(_distance(inner, sizes, x, point) for point in near))


def _terms_of_slopes(relaxation: Relaxation, w: Array) -> Array:
    """The terms of J d, with those that the rounding of the anchor and of a cone's basis bring."""
    inner, d = relaxation.problem.inner, relaxation.direction(w)
    terms = relaxation.jacobian.absolute @ inner.domain.uniform(np.abs(d))
    if inner.operator.is_affine or inner.is_black_box:
        return terms
    above, below = jacobians_beside(inner, relaxation.anchor)
    if relaxation.is_tangential:
        above, below = above.T, below.T
    return terms + np.abs(above @ d - below @ d) / CLEAR


def _terms_beside(inner: System, outer: Operator, z: Array) -> Array:
    """The largest terms that H has a short way off z."""
    aside = _STEP_ASIDE * z * np.random.default_rng(0).uniform(-1, 1, len(z))
    beside = np.zeros(len(z))
    for point in (z + aside, z - aside, z * (1 - _STEP_ASIDE), z * (1 + _STEP_ASIDE)):
        point = np.clip(point, inner.domain.lower, inner.domain.upper)
        beside = np.fmax(beside, np.where(np.isnan(outer(point)), 0.0, outer.magnitude(point)))
    return beside


def _has_levelled_off(relaxation: Relaxation, system: System, evidence: Stationarity) -> bool:
    """An H that can level off is taken to have, unless its flat directions are handed in."""
    problem, w = relaxation.problem, evidence.w
    if problem.outer.is_affine or system.is_black_box:
        return False
    if evidence.flat is None or has_underflowed(system, w):
        return True
    box, z = problem.inner.domain, relaxation.point(w)
    outer, start = relaxation.on_face(problem.outer), centre(box.lower, box.upper)
    return has_level_row(outer, box, z, start, CLEAR) or any(
        is_level_along(system, w, way, CLEAR) for way in filter(np.any, evidence.flat)
    )


def _distance(inner: System, sizes: Array, x: Array, z: Array) -> float:
    """The greatest relative difference between x and the witness."""
    size, domain = len(x), inner.domain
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
