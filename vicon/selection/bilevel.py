"""A VI over the equilibria of another, whose constraints may exclude them all."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.arrays import largest
from vicon.certify.inexact import Unproved
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.formulation.faults import require_points
from vicon.interrupts import Clock, Stop, limited
from vicon.selection.explicit import constraints_on, equilibrium_set, leeway_of
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, pointless
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.layout import Layout
from vicon.tolerances import DEFAULT_TOL


def solve_bilevel(task: Task, options: Options, clock: Clock) -> Outcome:
    outcome = attempt(task, options, clock)
    try:
        with limited(clock):
            has_failed = outcome.result.status == "numerical_error"
            if not (has_failed and _excludes_all(task, options, clock)):
                return outcome
    except (Unproved, Stop):
        return outcome
    message = "There is no solution: no inner equilibrium meets the outer level's constraints."
    return pointless(outcome, "no_equilibrium", message)


def _excludes_all(task: Task, options: Options, clock: Clock) -> bool:
    """Whether the inner level's set is proved to lie apart from the outer level's own."""
    assert task.limits is not None
    quiet = Options(check=False, verbose=False, max_iters=options.max_iters)
    if not (inner := attempt(replace(task, outer=None, limits=None), quiet, clock)).is_solved:
        return False
    found = equilibrium_set(inner, clock)
    if leeway_of(inner.task.inner) is not None:
        return False
    # The set's place is known only as well as the equilibrium that it was built around.
    error = DEFAULT_TOL * (np.abs(found.origin) + largest(found.origin))
    x, shift = cp.Variable(task.size), cp.Variable(task.size)
    held = [*constraints_on(found, x), shift >= -error, shift <= error]
    held += task.limits.constraints(x + shift)
    layout = Layout((v, np.arange(v.size)) for v in trees.variables(held))
    zero = [(cp.Constant(np.zeros(layout.size)), np.arange(layout.size))]
    owned = [(constraint, "both levels", 1.0) for constraint in held]
    try:
        require_points(Declaration(layout, owned, parts=zero).feasible({}, layout))
    except ModelError:  # raised only on a checked certificate of emptiness
        return True
    return False
