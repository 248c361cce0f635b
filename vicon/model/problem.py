"""Selecting among equilibria."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.model.declaration import OBJECTIVE, Declaration, same_values
from vicon.model.solvable import Solvable
from vicon.model.vi import VI
from vicon.numeric.instance import Role
from vicon.numeric.sets import ConvexSet
from vicon.result import Result
from vicon.solving.task import Task
from vicon.symbolic import trees


class Problem(Solvable):
    """The best or the worst equilibrium, or a bilevel VI.

    Args:
        objective: `cp.Minimize` or `cp.Maximize`, which need not be DCP; or a `VI` or `Game`,
            to be solved over the equilibria.
        equilibria: The `VI` or `Game` whose solutions are selected from.

    Attributes:
        status: The last solve's status, or None.
        value: The objective's value at the last solve, or None.
    """

    def __init__(self, objective: cp.Minimize | cp.Maximize | VI, equilibria: VI) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize | VI):
            raise ModelError(
                f"the objective is {trees.describe(objective)}. Wrap an expression in "
                "cp.Minimize or cp.Maximize, or give a VI or a Game."
            )
        if not isinstance(equilibria, VI):
            raise ModelError(
                f"Problem selects among the solutions of a VI or a Game, not of "
                f"{trees.describe(equilibria)}. Constraints belong to that VI or Game."
            )
        self.objective, self.equilibria = objective, equilibria
        self.status: str | None = None
        self.value: float | None = None
        self._last: Task | None = None
        self._outer = self._declare()

    def _declare(self) -> Declaration:
        if isinstance(self.objective, VI):
            return self.objective._declaration
        layout = self.equilibria._declaration.layout
        role = Role(OBJECTIVE, np.arange(layout.size), self.objective)
        return Declaration(layout, None, roles=[role])

    @cached_property
    def _outer(self) -> Declaration:
        return self._declare()

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_outer"} | {
            "_last": None
        }

    def __repr__(self) -> str:
        return f"Problem({trees.describe(self.objective)}, {self.equilibria!r})"

    def _task(self) -> Task:
        inner, outer = self.equilibria._declaration, self._outer
        values, last = inner.parameter_values() | outer.parameter_values(), self._last
        if last is not None and last.outer is not None and same_values(values, last.outer.values):
            return last
        if not isinstance(self.objective, VI):
            instance = inner.instance()
            self._last = Task(instance, outer.place(instance.feasible, values))
            return self._last
        layout = inner.layout.extended(outer.layout.variables.values())
        instance = (
            inner.instance() if layout.size == inner.layout.size else inner.bind(values, layout)
        )
        limits = ConvexSet(outer.requirements, outer.reader, instance.space, layout, values)
        declared = [r for r in (*inner.requirements, *outer.requirements) if not r.implied]
        both = Declaration(layout, [(r.constraint, r.owner, r.weight) for r in declared])
        self._last = Task(instance, outer.place(both.feasible(values, layout), values), limits)
        return self._last

    def _solved(self, result: Result) -> None:
        self.status, self.value = result.status, result.value
