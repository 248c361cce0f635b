"""Iterative regularisation with restarts, which the accelerated selection methods share.

For a monotone G and a strongly monotone H, the solutions of G + eta H tend to the selected solution
of G as eta falls to zero (Tikhonov). Each stage solves that system from the last stage's point,
with a tenth of its eta. The stages' points are extrapolated to eta = 0 and put on the set of
solutions. Newton steps along that set finish, until the reduced gradient is down to rounding.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish
from vicon.engines.tangent import NEARBY, SOLVED, Selection, Tangent
from vicon.numeric.critical import backward_error, critical_cone
from vicon.numeric.kkt import System
from vicon.numeric.operators import blend, pull
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_ETAS = 10.0 ** -np.arange(2, 14)  # of the stages, relative to the weight at which H matches G
_NEWTON_ETA = 1e-6  # Newton steps gain this factor at best; a smaller one magnifies rounding more
_ON_PATH = 1e-4  # the residual up to which a stage counts as solved
_MOST_NEWTON_STEPS = 20
_CLOSE = 1e-10  # what rounding leaves of the reduced gradient on a curved set near 1e6


@dataclass(frozen=True)
class Candidate:
    """A solution of the inner system, and the relative size of the reduced gradient there."""

    z: Array
    error: float
    eta: float = _NEWTON_ETA  # a relative weight of H at which G's curvature outweighs H's
    tangent: Tangent | None = None

    @property
    def is_close(self) -> bool:
        """Whether the error may be all rounding, so that more work is tried only once or twice."""
        return self.error <= _CLOSE


def onto_solutions(system: System, z: Array, solver: Solver) -> Array | None:
    """A solution near z, whose entries are exactly zero or on a bound where they nearly are."""
    z, error = polish(system, z, solver.clock, min(solver.tol, DEFAULT_TOL))
    if error > solver.tol:
        return None
    cone, domain = critical_cone(system, z), system.domain
    exact = np.where(domain.uniform(np.abs(z)) <= ROUNDING * cone.sizes, 0.0, z)
    is_boxed = np.isfinite(domain.lower) | np.isfinite(domain.upper)
    nearer = np.where(z - domain.lower <= domain.upper - z, domain.lower, domain.upper)
    touches = is_boxed & ((cone.domain.lower == 0) | (cone.domain.upper == 0))
    exact = np.clip(np.where(touches, nearer, exact), domain.lower, domain.upper)
    if np.array_equal(exact, z):
        return z
    allowed = max(backward_error(system, z), ROUNDING)
    if backward_error(system, exact) > allowed:
        lower, upper = (np.where(touches, exact, bound) for bound in (domain.lower, domain.upper))
        face = replace(system, domain=replace(domain, lower=lower, upper=upper))
        exact = polish(face, exact, solver.clock, DEFAULT_TOL)[0]
    return exact if backward_error(system, exact) <= allowed else z


def refine(
    problem: Selection,
    z: Array,
    solver: Solver,
    eta: float = _NEWTON_ETA,
    cost: Callable[[Array], float] | None = None,
) -> Candidate:
    """Newton steps along the solutions from z, as long as they help and do not raise `cost`."""
    best = tangent = Tangent(problem, z, solver.clock)
    last, misses = np.zeros(len(z)), 0
    for _ in range(_MOST_NEWTON_STEPS):
        if not SOLVED < tangent.error < np.inf or misses > 1:
            break
        step, z = tangent.newton_step(eta), tangent.z
        # At a flat minimum, as of x**4, the steps form a geometric series. Take its sum (Aitken).
        ratio = step / last
        is_geometric = (ratio > 0.4) & (ratio < 0.95) & (ratio[np.argmax(np.abs(step))] > 0.4)
        last, step = step * ~is_geometric, np.where(is_geometric, step / (1 - ratio), step)
        target = tangent.moved(step)
        target[is_geometric & (np.abs(target) < NEARBY * np.abs(z))] = 0
        moved = onto_solutions(problem.inner, problem.inner.domain.project(target), solver)
        if moved is None or np.array_equal(moved, z):
            break
        # Close to a minimum the cost no longer tells points apart.
        if cost is not None and tangent.error > DEFAULT_TOL and not cost(moved) <= cost(z):
            break
        tangent = Tangent(problem, moved, solver.clock)
        # Towards a flat minimum at zero the terms shrink with the gradient, so the error stays.
        has_gained = tangent.error < (2 if is_geometric.any() else 0.9) * best.error
        misses = 0 if has_gained else misses + 1
        best = tangent if has_gained or tangent.error < best.error else best
    return Candidate(best.z, best.error, eta, best)


def regularise(problem: Selection, z: Array, solver: Solver) -> Candidate:
    """The selected solution for a strongly monotone H, given any solution z."""
    inner = problem.inner
    scaling, weight = problem.scaling(z)
    best, point = Candidate(z, np.inf), problem.defined(z, _NEWTON_ETA * scaling.unit)
    previous, retries = None, 0
    for eta in _ETAS:
        after, error = solver.solve(inner.plus(eta * weight, problem.outer), point)
        if error > _ON_PATH:
            previous = None
            continue
        before, previous, point = previous, after, after
        if before is None:
            continue
        # Richardson's rule for a path that is linear in eta.
        guess = inner.domain.landed(point, point + (point - before) / 9, NEARBY)
        guess = guess if np.isfinite(inner.operator(guess)).all() else point
        if (solution := onto_solutions(inner, guess, solver)) is None:
            continue
        found = refine(problem, solution, solver, min(eta, _NEWTON_ETA))
        retries += best.is_close
        best = min(best, found, key=lambda candidate: candidate.error)
        if best.error <= ROUNDING or retries:
            break
    return best


def proximal_step(problem: Selection, z: Array, strength: float, solver: Solver) -> Candidate:
    """The selected solution when a pull towards z, of this strength relative to H, is added."""
    if not strength:
        return regularise(problem, z, solver)
    scaling, weight = problem.scaling(z)
    selected = (np.arange(len(z)) < problem.inner.size) | (np.arange(len(z)) >= problem.extras)
    spring = pull(z, selected * scaling.force / scaling.unit / weight)
    pulled = replace(problem, outer=blend(len(z), (1.0, problem.outer), (strength, spring)))
    found = regularise(pulled, z, solver)
    finished = refine(problem, found.z, solver, found.eta)
    # Far from the end, Newton steps may have gone anywhere, and the proximal point is the safe one.
    return finished if finished.error <= NEARBY else replace(finished, z=found.z, tangent=None)


def relative_move(problem: Selection, origin: Array, z: Array) -> float:
    """The greatest change of a variable from `origin` to z, in the units at the origin."""
    return largest(((z - origin) / problem.scaling(origin)[0].unit)[: problem.inner.size])
