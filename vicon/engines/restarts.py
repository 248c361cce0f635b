"""Iterative regularisation with restarts, which the accelerated selection methods share.

Each stage solves G + eta * H from the last stage's point, with eta a tenth of what it was. The
stages' points are extrapolated to eta = 0, put on the solution set, and moved along it by Newton
steps. The outer level's own conditions decide when to stop.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.fading import has_faded
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling
from vicon.engines.tangent import Selection, Tangent
from vicon.interrupts import Stop
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator, blend, pull

# The stages go on until the outer conditions hold this much better than asked, if they can.
MARGIN = 1e-4


@dataclass(frozen=True)
class Candidate:
    """A solution of the inner system, and the residual of the outer conditions there."""

    z: Array
    error: float
    weight: float = 1e-6  # a relative eta at which G's curvature outweighs H's


def settle(
    problem: Selection,
    outer: Operator,
    z: Array,
    solver: Solver,
    weight: float = 1e-6,
    cost: Callable[[Array], float] | None = None,
) -> Candidate:
    """Newton steps along the solution set from z, as long as they help and do not raise `cost`."""
    clock, goal = solver.clock, MARGIN * solver.tol
    tangent = Tangent(problem, z, outer, clock)
    for _ in range(12):
        if not goal < tangent.error < np.inf:
            break
        moved, error = polish(problem.inner, tangent.slide(weight), clock, solver.tol)
        if error > solver.tol:
            break
        if cost is not None and not cost(moved) <= cost(tangent.z) + 1e-13 * abs(cost(tangent.z)):
            break
        after = Tangent(problem, moved, outer, clock)
        if not after.error < 0.9 * tangent.error:
            break
        tangent = after
    return Candidate(tangent.z, tangent.error, weight)


def regularise(problem: Selection, outer: Operator, z: Array, solver: Solver) -> Candidate:
    """The solution of the outer VI with a strongly monotone map, given one solution z of G."""
    inner = problem.inner
    scaling, strength = Selection(inner, outer, problem.extras).scaling(z)
    best, point, stale = Candidate(z, np.inf), problem.finite(z, scaling.unit, 1e-6), 0
    stages: list[Array] = []
    for weight in 10.0 ** -np.arange(2, 14):
        after, error = solver.solve(inner.plus(weight * strength, outer), point)
        if error > 1e-5:
            stages = []
            continue
        point = after
        stages.append(point)
        if len(stages) < 2:
            continue
        # Richardson's rule for a path that is linear in eta, on the entries that are still moving.
        guess = inner.domain.landed(point, point + (point - stages[-2]) / 9, 1e-2)
        if not np.isfinite(inner.operator(guess)).all():
            guess = point
        solution, error = polish(inner, guess, solver.clock, solver.tol)
        if error > solver.tol:
            continue
        found = settle(problem, outer, solution, solver, min(weight, 1e-6))
        stale += best.error <= solver.tol
        best = min(best, found, key=lambda candidate: candidate.error)
        if best.error <= MARGIN * solver.tol or stale >= 2:
            break
    return best


def proximal_step(problem: Selection, z: Array, strength: float, solver: Solver) -> Candidate:
    """The outer VI's solution when a pull towards z, of this strength relative to H, is added."""
    scaling, weight = problem.scaling(z)
    selected = (np.arange(len(z)) < problem.inner.size) | (np.arange(len(z)) >= problem.extras)
    spring = pull(z, selected * scaling.force / scaling.unit / weight)
    found = regularise(problem, blend(len(z), (1.0, problem.outer), (strength, spring)), z, solver)
    return settle(problem, problem.outer, found.z, solver, found.weight) if strength else found


class Divergence:
    """Notices a sequence of ever better equilibria that runs away."""

    def __init__(self, problem: Selection, z: Array) -> None:
        self.problem, self.start, self.unit = problem, z, problem.scaling(z)[0].unit
        self._heading = np.zeros(len(z))

    def stretch(self, origin: Array, z: Array, solver: Solver) -> Array:
        """Go on from z along the last move, while that stays an equilibrium and goes downhill.

        Only a move that repeats the one before counts. Those of a game may spiral in.
        """
        inner, way = self.problem.inner, z - origin
        way[inner.size :] = 0
        before, self._heading = self._heading, way / self.unit / np.linalg.norm(way / self.unit)
        if not before @ self._heading > 0.99:
            return z
        for factor in 4.0 ** np.arange(5):
            far = inner.domain.project(z + factor * way)
            if not self.problem.outer(far) @ (far - z) <= 0 or _strays(inner, far):
                break
            far, error = polish(inner, far, solver.clock, solver.tol)
            z = far if error <= solver.tol else z
        return z

    def has_passed(self, found: Candidate, tol: float) -> bool:
        inner, z = self.problem.inner, found.z
        if has_faded(self.problem.outer, z, self.start):
            return True
        way = z - self.start
        extent = largest((way / self.unit)[: inner.size])
        if extent < 1e7 or found.error <= tol:
            return False
        # It must be a ray: no bound ahead, and no force that would turn it back.
        bound = np.where(way > 0, inner.domain.upper, inner.domain.lower)
        if (np.isfinite(bound) & (np.abs(way) > 1e-6 * extent * self.unit)).any():
            return False
        far = inner.domain.project(z + 1e12 * way * (np.abs(way) > 1e-6 * extent * self.unit))
        return not _strays(inner, far)


def _strays(system: System, z: Array) -> bool:
    return not largest(Scaling.strict(system, z).gap(z, system.operator(z))) <= 1e-7


def unbounded() -> Stop:
    return Stop("unbounded", "There is no optimum: the equilibria keep improving along a ray.")
