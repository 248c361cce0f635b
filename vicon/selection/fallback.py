"""Any one equilibrium: by the engines, and where they fail on an affine model, by a search.

The engines are only local on a model that is not monotone. The search over the complementary pairs
is complete, so it finds an equilibrium or proves that there is none.
"""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock
from vicon.selection.choose import Selector
from vicon.selection.pieces import is_affine
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.solve import attempt
from vicon.solving.task import Task


def any_equilibrium(model: Declaration, options: Options, clock: Clock) -> Outcome:
    task = Task(model.smooth.instance())
    first = attempt(task, options, clock)
    is_free = options.method == "auto" and options.accelerate
    if first.result.status != "numerical_error" or not (is_free and is_affine(task.inner)):
        return first
    if task.structure.monotone:
        return first
    selector = Selector(model, declare_objective(model, cp.Minimize(0)), task.inner.values)
    selecting = Task(task.inner, goal=selector.goal)
    found = selector.among_pieces(selecting, options, clock, replace(first, task=selecting))
    if found is None:
        return first
    result = found.result
    history = result.history | {"value": np.full(len(result.history["value"]), np.nan)}
    message = "The point is an equilibrium." if result.status == "optimal" else result.message
    result = replace(result, message=message, value=None, bound=None, history=history)
    return replace(found, task=task, result=result)
