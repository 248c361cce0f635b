"""The outer level of a selection: whether a point is the selected one, or none can be."""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.fading import has_faded
from vicon.engines.restarts import settle
from vicon.engines.tangent import Tangent
from vicon.interrupts import Clock, Stop
from vicon.solving.task import Task


def is_unique(task: Task) -> bool:
    """Whether it is proved that there is nothing to select from."""
    return task.structure.strict and len(task.outer_index) == task.size


def selection_error(
    task: Task, z: Array, tol: float, clock: Clock, bare: bool
) -> tuple[Array, float]:
    """The residual of the outer level at an equilibrium z, and z with that level's multipliers.

    If `bare`, those multipliers must still be found. Without an outer level the residual is zero.
    """
    problem = task.selection
    if problem is None or is_unique(task):
        return z, 0.0
    if has_faded(problem.outer, z, task.extend(task.inner.anchor)):
        return z, np.inf
    if not bare:
        return z, Tangent(problem, z, problem.outer, clock).error
    found = settle(problem, problem.outer, z, Solver(clock))
    sizes = np.maximum(np.abs(z), 1e-2 * problem.scaling(z)[0].unit)
    return found.z, max(found.error, largest(((found.z - z) / sizes)[: task.size]))


def checked_unbounded(task: Task, stop: Stop) -> Stop:
    """How a run ends whose engine said "unbounded". Only the status returned may be reported."""
    if task.goal is None:
        return Stop("no_equilibrium", "The iterates diverge, so no solution is in reach.")
    return stop


def limiting_cost(task: Task, start: Array, far: Array) -> float:
    """The cost at the farthest point. `vicon.selection` looks for a ray that proves its limit."""
    return task.cost(far) if task.goal else -np.inf


def is_infinitely_good(task: Task, point: Array) -> bool:
    """Whether the cost is minus infinity at a checked equilibrium, as log(x) is at zero."""
    return bool(task.outer and task.goal and task.cost(point) == -np.inf)
