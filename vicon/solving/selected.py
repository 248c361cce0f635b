"""The outer level of a selection: whether a point is the selected one, or none can be."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vicon.arrays import Array
from vicon.certify import selection
from vicon.certify.selection import Ray, Stationarity
from vicon.engines.equilibrium import Solver
from vicon.engines.rays import Runaway
from vicon.engines.restarts import onto_solutions, refine
from vicon.engines.tangent import Selection, Tangent
from vicon.interrupts import Clock, Stop
from vicon.numeric.critical import CLEAR
from vicon.solving.task import Task
from vicon.tolerances import ROUNDING

_ZERO_SHARES = (ROUNDING / 8, CLEAR, 0.0)  # of a certificate, below which entries are tried as zero


def is_unique(task: Task) -> bool:
    """Whether it is proved that there is nothing to select from."""
    return task.structure.strict and len(task.outer_index) == task.size


def selection_error(
    task: Task, z: Array, tol: float, clock: Clock, bare: bool
) -> tuple[Array, float]:
    """The residual of the outer level at an equilibrium z, and z with that level's multipliers.

    Without an outer level the residual is zero.
    """
    if task.selection is None or is_unique(task):
        return z, 0.0
    return checked_selection(task.selection, z, tol, clock)


def checked_selection(
    problem: Selection, z: Array, tol: float, clock: Clock
) -> tuple[Array, float]:
    """The best witness for the equilibrium z, and the checker's residual for it."""
    best, x = (z, np.inf), z[: problem.inner.size]
    for evidence in _evidence(problem, z, Solver(clock.inner())):
        error = selection.residual(problem.inner, problem.outer, problem.invariants, x, evidence)
        if error < best[1]:
            best = evidence.z, error
        if error <= tol:
            break
    return best


def _evidence(problem: Selection, z: Array, solver: Solver) -> Iterator[Stationarity]:
    """Evidence at z itself, and then at the end of Newton steps along the equilibria."""
    augmented = problem.augmented(z)
    if (exact := onto_solutions(augmented.inner, z, solver)) is None:
        return
    tangent: Tangent | None = Tangent(augmented, exact, solver.clock)
    for is_last in (False, True):
        if tangent is not None:
            yield from (Stationarity(tangent.z, *tangent.certificate(s)) for s in _ZERO_SHARES)
        tangent = None if is_last else refine(augmented, exact, solver).tangent


def is_endless(task: Task, origin: Array, direction: Array) -> bool:
    """Whether the checker takes this ray for a proof that the objective has no optimum."""
    if task.goal is None:
        return False
    return selection.limit_along(task.system, task.goal, Ray(origin, direction)) is not None


def checked_unbounded(task: Task, stop: Stop) -> Stop:
    """How a run ends whose engine said "unbounded". Only the status returned may be reported."""
    if isinstance(stop, Runaway):
        if is_endless(task, stop.origin, stop.direction):
            return stop
        ray = Ray(stop.origin, stop.direction)
        if task.goal is None and selection.is_ray_of_solutions(task.system, ray):
            return Stop("no_equilibrium", "The iterates diverge, so no solution is in reach.")
    return Stop("numerical_error", "The iterates ran away, but along no ray that could be checked.")


def limiting_cost(task: Task, stop: Stop) -> float:
    """The cost that the equilibria approach along the ray of a run that ended "unbounded"."""
    if task.goal is None or not isinstance(stop, Runaway):
        return -np.inf
    limit = selection.limit_along(task.system, task.goal, Ray(stop.origin, stop.direction))
    return np.nan if limit is None else limit


def is_infinitely_good(task: Task, point: Array) -> bool:
    """Whether the cost is minus infinity at a checked equilibrium, as log(x) is at zero."""
    return bool(task.outer and task.goal and task.cost(point) == -np.inf)
