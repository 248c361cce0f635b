"""One step of a selection: the solution of a VI with the map H over the solutions of G.

As eta falls to zero, the solutions of G + eta H tend to that point (Tikhonov). The limit is taken
exactly, by solving the one monotone system of `numeric.bilevel`. That is done like any equilibrium:
by interior-point and Newton steps, or by restarted extragradient steps where factors would fill in.

That system describes the solutions of G by a linearisation at one of them. If its answer is not
itself a solution of G, the limit is approached instead: each stage solves G + eta H from the last
stage's point with a tenth of its eta, and the stages are extrapolated to zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish, with_least_multipliers
from vicon.engines.scaling import Scaling, term_sizes
from vicon.numeric.bilevel import Relaxation, Selection
from vicon.numeric.critical import Contact, backward_error, defined_beside
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine, Operator, pull
from vicon.tolerances import DEFAULT_TOL, ROUNDING, VERIFY_TOL

NEARBY = 1e-2  # a move, in scaled units, that is short but far above any error
_ETAS = 10.0 ** -np.arange(2, 11)  # of the stages, relative to the weight at which H matches G
_NOISY_ETA = 1e-6  # below it, rounding divided by eta may outgrow what a further stage gains
_ON_PATH = 1e-4  # the residual up to which a stage counts as solved
_SHORT_WAY = 1e-5  # in scaled units; over it, even exp(x) has the terms that it has at the point


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solution z of G, and the w that led to it, with the multipliers of the outer level."""

    z: Array
    relaxation: Relaxation
    w: Array

    @staticmethod
    def at(problem: Selection, z: Array) -> Candidate:
        """With a new relaxation, anchored at z."""
        relaxation = Relaxation(problem, z)
        return Candidate(z, relaxation, relaxation.start)

    @property
    def problem(self) -> Selection:
        return self.relaxation.problem


class Metric:
    """Units for z at a solution, and the weight at which H is as strong as G in them."""

    def __init__(self, problem: Selection, z: Array) -> None:
        inner, outer, domain = problem.inner, problem.outer, problem.inner.domain
        self.problem, scaling = problem, Scaling.balanced(inner, z)
        energy = scaling.unit[0] * scaling.force[0]
        self.unit = unit = domain.uniform(np.maximum(scaling.unit, np.abs(z)))
        at = defined_beside(outer, domain, z, NEARBY * unit)
        far, near = (term_sizes(outer, domain, at, share * unit) for share in (1, _SHORT_WAY))
        forces = np.minimum(far, near / _SHORT_WAY) * unit / energy
        forces[~np.isfinite(forces) | (np.arange(len(z)) >= inner.size)] = 0
        # Entries that G does not involve have no scale but the one that H gives them.
        slopes, ones = inner.operator.jacobian(z).absolute, np.ones(len(z))
        is_idle = (inner.operator.magnitude(z) == 0) & (slopes @ ones + slopes.T @ ones == 0)
        # A huge price that only holds its entry on a bound must not drown the others.
        contact = Contact(inner, z, DEFAULT_TOL)
        is_pressed = np.where(outer(at) > 0, contact.low, contact.high)
        self.is_open = is_open = ~contact.is_held & ~is_pressed
        strength = largest(forces[is_open & ~is_idle]) or largest(forces[is_open])
        self.weight = 1 / (strength or largest(forces) or 1.0)
        if is_idle.any():
            both = Scaling.balanced(inner.plus(self.weight, outer), at)
            self.unit = domain.uniform(np.where(is_idle, both.unit, unit))
        self.force = energy / self.unit

    def pull(self, target: Array, strength: float | Array) -> Affine:
        """A pull of this strength relative to H. The inner level's multipliers feel none."""
        places = np.arange(len(target))
        feels = (places < self.problem.inner.size) | (places >= self.problem.kkt.size)
        return pull(target, strength * feels * self.force / self.weight / self.unit)

    def distance(self, first: Array, second: Array) -> float:
        """The greatest difference in a variable."""
        return largest(((first - second) / self.unit)[: self.problem.inner.size])


def onto_solutions(system: System, z: Array, solver: Solver) -> Array | None:
    """A solution near z, whose entries are exactly zero or on a bound where they nearly are."""
    z, error = polish(system, z, solver.clock, DEFAULT_TOL)
    if error > DEFAULT_TOL:
        return None
    contact, domain = Contact(system, z), system.domain
    if np.array_equal(exact := contact.snapped(), z):
        return z
    allowed = max(backward_error(system, z), ROUNDING / 8)
    if backward_error(system, exact) > allowed:
        touches = contact.low | contact.high
        lower, upper = (np.where(touches, exact, bound) for bound in (domain.lower, domain.upper))
        face = replace(system, domain=replace(domain, lower=lower, upper=upper))
        exact = polish(face, exact, solver.clock, DEFAULT_TOL)[0]
    return exact if backward_error(system, exact) <= allowed else z


def limit_step(
    last: Candidate, outer: Operator, solver: Solver, is_local: bool = False
) -> Candidate | None:
    """The solution over the last relaxation, if one is found and lies among the solutions of G.

    With `is_local`, only Newton steps from the last point are taken.
    """
    relaxation, inner = last.relaxation, last.problem.inner
    # Before the multipliers are known, most rows have no terms. They take their scales from G.
    metric, typical = Metric(replace(last.problem, outer=outer), last.z), np.zeros(len(last.w))
    typical[: 2 * len(last.z)] = np.r_[metric.force / metric.weight, metric.force]
    solver.clock.check_time()
    system, w = replace(relaxation.system(outer), typical=typical), last.w
    if not np.isfinite(system.operator(w)).all():
        sizes = np.where(relaxation.sizes > 0, relaxation.sizes, largest(w[: inner.size]) or 1.0)
        depth = np.r_[NEARBY * sizes, np.zeros(len(w) - len(sizes))]
        w = defined_beside(system.operator, system.domain, w, depth)
    if is_local:
        w, error = polish(system, w, solver.clock, solver.tol)
    else:
        w, error = solver.solve(system, w, is_warm=bool(w[len(last.z) :].any()))
    if not error <= VERIFY_TOL:
        return None
    w = with_least_multipliers(
        relaxation.system(outer), w, len(last.z), solver.clock.inner(), solver.tol
    )
    proposed, quiet = relaxation.point(w), replace(solver, clock=solver.clock.inner())
    if (z := onto_solutions(inner, proposed, quiet)) is None:
        return None
    sizes = np.maximum(np.abs(proposed), relaxation.sizes)[: inner.size]
    is_same = np.abs(z - proposed)[: inner.size] <= VERIFY_TOL * np.fmax(sizes, largest(sizes))
    if is_same.all():
        return Candidate(z, relaxation, w)
    # A step along the tangent of a curve of solutions, and then back onto the curve.
    return Candidate.at(last.problem, z) if relaxation.is_tangential else None


def staged_step(last: Candidate, outer: Operator, solver: Solver) -> Candidate | None:
    """The same solution for a strongly monotone map, by following G + eta H as eta falls."""
    problem, inner = last.problem, last.problem.inner
    metric, quiet = Metric(problem, last.z), replace(solver, clock=solver.clock.inner())
    point = defined_beside(outer, inner.domain, last.z, VERIFY_TOL * metric.unit)
    previous, best, least, slope = None, None, np.inf, 0 * point
    for eta in _ETAS:
        after, error = solver.solve(inner.plus(eta * metric.weight, outer), point)
        if error > _ON_PATH:
            previous = None
            continue
        before, previous, point = previous, after, after
        if before is None:
            continue
        # Richardson's rule for a path that is linear in eta.
        guess = inner.domain.landed(point, point + (point - before) / 9, NEARBY)
        guess = guess if np.isfinite(inner.operator(guess)).all() else point
        if (z := onto_solutions(inner, guess, quiet)) is None:
            continue
        if best is not None:
            change = metric.distance(z, best)
            if change > least and eta < _NOISY_ETA:
                break
            least = change
        best, slope = z, (before - point) / (9 * eta * metric.weight)
        if least <= ROUNDING:
            break
    if best is None:
        return None
    found = Candidate.at(problem, best)
    return replace(found, w=found.relaxation.directed(found.w, slope))


def step(last: Candidate, outer: Operator, solver: Solver) -> Candidate | None:
    """The solution of the VI with a strongly monotone map, over the solutions of G."""
    if last.relaxation.is_tangential:  # the stages would tend to another point
        return limit_step(Candidate.at(last.problem, last.z), outer, solver)
    return limit_step(last, outer, solver) or staged_step(last, outer, solver)
