"""What to say when no equilibrium is found: that there is none, or only that the steps failed."""

from __future__ import annotations

import numpy as np

from vicon.backends import highs
from vicon.certify import linear
from vicon.certify.existence import runs_away, sign_conditions
from vicon.engines.equilibrium import Advice, Diverged
from vicon.interrupts import Stop
from vicon.numeric.extent import extent
from vicon.numeric.kkt import kkt_of
from vicon.proofs.kinked import verdict_of
from vicon.solving.task import Task

_MOST_MEASURED = 200  # variables, up to which a convex program for each may show X to be bounded


def advice(task: Task) -> Advice:
    """Raises a ModelError if the set is empty, and `Stop` if there is proved to be no solution."""
    task.require_feasible()
    is_solvable, x = _is_solvable(task), task.start(None)
    start = task.extend(kkt_of(task.inner).extend_feasibly(x))
    return Advice(is_solvable, start, task.extend(task.inner.start))


def _is_solvable(task: Task) -> bool:
    """Whether an equilibrium is known to exist.

    One exists if the set is bounded, if F is strongly monotone, and if F is affine and monotone
    and can have the signs that a solution needs.
    """
    if task.structure.monotone and verdict_of(task.inner).verdict == "strongly_monotone":
        return True
    feasible, own = task.inner.feasible, task.inner.declared_entries
    is_boxed = np.isfinite([feasible.presolved.lower[own], feasible.presolved.upper[own]]).all()
    if is_boxed and task.inner.coupling is None:  # a player's set that moves may leave none
        return True
    if (program := sign_conditions(task.system)) is not None:
        found = highs.solve(program)
        if linear.proves_empty(program, found.farkas):
            cause = (
                "the players' costs fall at the margin in a direction that no constraint limits"
                if task.inner.roles
                else "F points down some unbounded direction of the feasible set"
            )
            raise Stop(
                "no_equilibrium",
                "There is no equilibrium: a linear program shows that at every feasible point, "
                f"{cause}.",
            )
        if linear.is_feasible(program, found.x) and task.structure.monotone:
            return True
    return extent(feasible, task.inner.anchor, task.size <= _MOST_MEASURED).diameter < np.inf


def after_divergence(task: Task, evidence: Diverged) -> Stop:
    """How a run ends whose iterates ran away."""
    if task.inner.coupling is not None and not task.structure.monotone:
        return evidence  # prices may drift along a ray of equilibria, or multipliers not exist
    try:
        if runs_away(task.inner, task.system, evidence.z, evidence.way) and not _is_solvable(task):
            return Stop("no_equilibrium", "The iterates diverge, so no equilibrium is in reach.")
    except Stop as stop:
        return stop
    return evidence
