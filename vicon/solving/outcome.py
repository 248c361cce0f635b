"""How a run ended, and handing that to the user: the warning, the values and the dual values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array
from vicon.engines.run import COLUMNS
from vicon.errors import ModelError, warn
from vicon.interrupts import as_stop
from vicon.numeric.sets import centre
from vicon.proofs.report import CUT_OFF
from vicon.result import Result
from vicon.solving import answer
from vicon.solving.options import Options
from vicon.solving.task import Task


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished run, before anything is written onto the user's objects."""

    task: Task
    result: Result
    x: Array | None  # None if there is no equilibrium, or no optimum
    z: Array | None = None  # an equilibrium at or next to x with its multipliers, if they are known
    expected: bool = False  # whether stopping short is what was asked for
    runaway: tuple[Array, Array] | None = None  # the start and the farthest x, if the run diverged

    @property
    def is_solved(self) -> bool:
        return self.result.status in ("optimal", "stationary")


def unstarted(task: Task, options: Options, cause: BaseException) -> Outcome:
    """The outcome of a solve that was stopped while it analysed the model."""
    stop = as_stop(cause)
    x = centre(task.feasible.lower, task.feasible.upper)
    if options.start is not None:
        given = task.inner.layout.vector(options.start, "start")
        x = np.where(np.isnan(given), x, given)
    result = Result(
        status=stop.status,
        message=f"{stop.message} The model was still being analysed.",
        value=task.value(x) if task.goal else None,
        residual=np.inf,
        iterations=0,
        method="none",
        monotonicity=CUT_OFF,
        history={name: np.zeros(0, int if name == "iteration" else float) for name in COLUMNS},
        _values=task.values(x),
        _variables=task.variables,
    )
    return Outcome(task, result, x)


def pointless(outcome: Outcome, status: str, message: str, cost: float = -np.inf) -> Outcome:
    """The outcome of a run that showed there to be no equilibrium, or no optimum.

    `cost` is what ever better equilibria approach.
    """
    goal = outcome.task.goal
    value = goal.roles[0].sign * cost if goal and status == "unbounded" else None
    if value is not None and np.isfinite(value):
        message += f" The objective seems to approach {value:.6g}."
    result = replace(
        outcome.result, status=status, message=message, value=value, residual=np.inf, _values=None
    )
    return Outcome(outcome.task, result, None, runaway=outcome.runaway)


def warn_if_short(outcome: Outcome) -> Result:
    result = outcome.result
    if outcome.is_solved and result.value is not None and np.isnan(result.value):
        raise ModelError(
            "the objective is undefined at the equilibrium. Look in it for a logarithm or a root "
            "of a negative number, or for 0 / 0."
        )
    if outcome.x is not None and not (outcome.is_solved or outcome.expected):
        warn(f"{result.status}: {result.message}")
    return result


def deliver(outcome: Outcome) -> Result:
    """Warn if the run stopped short, and set the variables' values and the dual values."""
    prices = [] if outcome.z is None else answer.duals(outcome.task, outcome.z)
    result = warn_if_short(outcome)
    answer.assign(outcome.task, outcome.x, prices)
    return result
