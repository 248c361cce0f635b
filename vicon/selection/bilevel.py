"""A VI over the equilibria of another, whose constraints may exclude them all."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.backends import conic
from vicon.interrupts import Clock
from vicon.selection.choose import equilibrium_set
from vicon.selection.explicit import NotExplicit
from vicon.solving.options import Options
from vicon.solving.solve import Outcome, attempt, pointless
from vicon.solving.task import Task


def solve_bilevel(task: Task, options: Options, clock: Clock) -> Outcome:
    outcome = attempt(task, options, clock)
    if outcome.result.status == "numerical_error" and _excludes_all(task, options, clock):
        message = "There is no solution: no inner equilibrium meets the outer level's constraints."
        return pointless(outcome, "no_equilibrium", message)
    return outcome


def _excludes_all(task: Task, options: Options, clock: Clock) -> bool:
    """Whether the inner level's set is explicit, and CVXPY finds it apart from the outer's."""
    assert task.limits is not None
    quiet = Options(check=False, verbose=False, max_iters=options.max_iters)
    if not (inner := attempt(replace(task, outer=None, limits=None), quiet, clock)).is_solved:
        return False
    try:
        found = equilibrium_set(inner)
    except NotExplicit:
        return False
    x, fixed = cp.Variable(task.size), np.setdiff1d(np.arange(len(found.origin)), found.free)
    held = [x[fixed] == found.origin[fixed]] if len(fixed) else []
    if len(found.free):
        held += found.describe(x[found.free], np.zeros(found.polytope.size))[0]
    problem = cp.Problem(cp.Minimize(0), held + task.limits.constraints(x))
    return bool(conic.solve(problem) == cp.INFEASIBLE)
