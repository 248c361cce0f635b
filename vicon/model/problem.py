"""Selecting among equilibria."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from vicon.arrays import Array
from vicon.display import statement
from vicon.display.summary import Summary
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective, two_levels
from vicon.formulation.programs import declare_program
from vicon.interrupts import Clock
from vicon.model.solvable import Solvable
from vicon.model.vi import VI
from vicon.result import Result
from vicon.selection.bilevel import solve_bilevel
from vicon.selection.choose import Selector
from vicon.sensitivity.subject import Subject
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.task import Task
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import Labelled


class Problem(Solvable):
    """The best or the worst equilibrium, or a bilevel VI.

    Args:
        objective: `cp.Minimize` or `cp.Maximize`, which need not be DCP; or a `VI` or `Game`,
            to be solved over the equilibria.
        equilibria: The `VI`, `Game` or convex `cp.Problem` whose solutions are selected from.

    Attributes:
        status: The last solve's status, or None.
        value: The objective's value at the last solve, or None.
    """

    def __init__(
        self, objective: cp.Minimize | cp.Maximize | VI, equilibria: VI | cp.Problem
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize | VI):
            raise ModelError(
                f"the objective is {trees.describe(objective)}. Wrap an expression in "
                "cp.Minimize or cp.Maximize, or give a VI or a Game."
            )
        if not isinstance(equilibria, VI | cp.Problem):
            raise ModelError(
                f"Problem selects among the solutions of a VI, a Game or a cp.Problem, not of "
                f"{trees.describe(equilibria)}. Constraints belong to that model."
            )
        self.objective, self.equilibria = objective, equilibria
        self.status: str | None = None
        self.value: float | None = None
        identity.mark(self._identified())
        self._levels = self._declare()

    def _declare(self) -> tuple[Declaration, Declaration]:
        given = self.equilibria
        inner = given._declaration if isinstance(given, VI) else declare_program(given)
        if isinstance(self.objective, VI):
            return inner, self.objective._declaration
        return inner, declare_objective(inner, self.objective)

    @cached_property
    def _levels(self) -> tuple[Declaration, Declaration]:
        return self._declare()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(given := self.equilibria, cp.Problem):  # a solved one holds its solver
            state["equilibria"] = cp.Problem(given.objective, given.constraints)
        return state

    @property
    def _models(self) -> list[VI]:
        return [level for level in (self.objective, self.equilibria) if isinstance(level, VI)]

    @property
    def _is_callable(self) -> bool:
        return any(level._is_callable for level in self._models)

    @property
    def _should_be_monotone(self) -> bool:
        return all(level._should_be_monotone for level in self._models)

    def _subject(self) -> Subject:
        return Subject(*self._levels)

    def _afresh(self) -> Problem:
        levels = (self.objective, self.equilibria)
        return Problem(*(m._afresh() if isinstance(m, VI) else m for m in levels))

    def _roots(self) -> list[Any]:
        roots = [] if isinstance(self.objective, VI) else [self.objective.args[0]]
        if isinstance(given := self.equilibria, cp.Problem):
            roots += [given.objective.args[0], *given.constraints]
        return roots + [root for level in self._models for root in level._roots()]

    def _labelled(self) -> list[Labelled]:
        return [item for level in self._models for item in level._labelled()]

    def _summary(self, values: Mapping[int, Array] | None) -> Summary:
        """The players and the shared prices are those of the model that is selected from."""
        own = super()._summary(values)
        if not isinstance(self.equilibria, VI):
            return own
        inner = self.equilibria._summary(values)
        return replace(inner, labels=own.labels, parameters=own.parameters)

    def _lines(self) -> list[statement.Line]:
        goal, given = self.objective, self.equilibria
        outer = goal._lines() if isinstance(goal, VI) else statement.optimisation(goal, ())
        if isinstance(given, VI):
            return statement.nested(outer, "equilibria", given._lines())
        variables = trees.variables([given.objective.args[0], *given.constraints])
        inner = statement.optimisation(given.objective, variables)
        inner += statement.conditions(given.constraints, variables)
        return statement.nested(outer, "solutions", inner)

    def __repr__(self) -> str:
        levels = (self.objective, self.equilibria)
        shown = (repr(m) if isinstance(m, VI) else trees.describe(m) for m in levels)
        return f"Problem({', '.join(shown)})"

    def _attempt(self, options: Options, clock: Clock) -> Outcome:
        inner, outer = self._levels
        values = inner.parameter_values() | outer.parameter_values()
        if isinstance(self.objective, VI):
            return solve_bilevel(
                Task(*two_levels(inner.smooth, outer.smooth, values)), options, clock
            )
        return Selector(inner, outer, values).solve(options, clock)

    def _solved(self, result: Result) -> None:
        self.status, self.value = result.status, result.value
