"""Selecting among equilibria."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.display import statement
from vicon.display.summary import Summary, quantities
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective, two_levels
from vicon.formulation.programs import declare_program
from vicon.interrupts import Clock
from vicon.leaders.leader import Leader, chosen_list, require_known
from vicon.leaders.solve import solve_for, solve_outer_vi
from vicon.model.game import Game
from vicon.model.player import constraint_list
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
from vicon.symbolic.leaves import restoring


class Problem(Solvable):
    """The best or the worst equilibrium, a leader's best choice, or a bilevel VI.

    Args:
        objective: `cp.Minimize` or `cp.Maximize`, which need not be DCP; or a `VI` or `Game`,
            to be solved over the equilibria.
        equilibria: The `VI`, `Game` or convex `cp.Problem` whose solutions are selected from.
        constraints: They may hold the model's variables and the chosen parameters, and bind the
            selection only, never a player. If no equilibrium meets them, the status is
            `"no_equilibrium"`.
        choose: The `cp.Parameter`s that a leader sets, within their attributes and `constraints`,
            knowing the equilibrium that follows. They need no value beforehand, and hold the
            chosen one afterwards. `solve(start=)` takes values for them too.
        pessimistic: Whether the worst of several equilibria counts, in place of the best.

    Attributes:
        status: The last solve's status, or None.
        value: The objective's value at the last solve, or None.
    """

    constraints: tuple[cp.Constraint, ...] = ()
    choose: tuple[cp.Parameter, ...] = ()
    pessimistic = False

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize | VI,
        equilibria: VI | cp.Problem,
        constraints: Iterable[cp.Constraint] = (),
        *,
        choose: Iterable[cp.Parameter] = (),
        pessimistic: bool = False,
    ) -> None:
        if not isinstance(objective, cp.Minimize | cp.Maximize | VI):
            raise ModelError(
                f"the objective is {trees.describe(objective)}. Wrap an expression in "
                "cp.Minimize or cp.Maximize, or give a VI or a Game."
            )
        if not isinstance(equilibria, VI | cp.Problem):
            raise ModelError(
                f"Problem selects among the solutions of a VI, a Game or a cp.Problem, not of "
                f"{trees.describe(equilibria)}. Constraints come after that model."
            )
        self.objective, self.equilibria = objective, equilibria
        self.constraints = constraint_list(constraints, "the Problem")
        self.choose, self.pessimistic = chosen_list(choose), bool(pessimistic)
        if not isinstance(pessimistic, bool | np.bool_):
            raise ModelError(f"pessimistic must be True or False, not {pessimistic!r}.")
        if isinstance(objective, VI) and (self.choose or pessimistic):
            raise ModelError(
                "choose= and pessimistic= rank the equilibria by a number, so the objective must "
                "be cp.Minimize or cp.Maximize, not a VI or a Game."
            )
        if isinstance(objective, Game) and objective._is_coupled:
            raise ModelError(
                "the outer level cannot have markets, states or variational=False: its players "
                "share the inner level's solutions at one price. State it as a plain Game or a VI."
            )
        self.status: str | None = None
        self.value: float | None = None
        identity.mark(self._identified())
        self._levels = self._declare()
        require_known(self._levels, self.constraints, self.choose)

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

    def _derivative(
        self, values: Mapping[int, Array], expression: cp.Expression, parameter: cp.Parameter
    ) -> Array:
        if self.choose:
            raise ModelError(
                "a leader's optimum has no derivative here, since the choice would move too. The "
                "parameters hold the chosen values: for the response at those, solve the model "
                "itself and differentiate its result. vicon.sweep shows how the optimum moves."
            )
        if self.constraints or self.pessimistic:
            raise ModelError(
                "a selection with constraints or pessimistic=True has no derivative here. "
                "vicon.sweep shows how it moves."
            )
        return super()._derivative(values, expression, parameter)

    def _afresh(self) -> Problem:
        levels = (self.objective, self.equilibria)
        goal, given = (m._afresh() if isinstance(m, VI) else m for m in levels)
        return Problem(
            goal, given, self.constraints, choose=self.choose, pessimistic=self.pessimistic
        )

    def _roots(self) -> list[Any]:
        roots = [] if isinstance(self.objective, VI) else [self.objective.args[0]]
        if isinstance(given := self.equilibria, cp.Problem):
            roots += [given.objective.args[0], *given.constraints]
        roots += [root for level in self._models for root in level._roots()]
        return [*roots, *self.constraints, *self.choose]

    def _dual_values(self) -> dict[int, Array]:
        """The Problem's own constraints have no price, unless a level holds them too."""
        priced = {id(r.constraint) for level in self._levels for r in level.requirements}
        own = {d.id for c in self.constraints if id(c) not in priced for d in c.dual_variables}
        return {key: value for key, value in super()._dual_values().items() if key not in own}

    def _labelled(self) -> list[Labelled]:
        return [item for level in self._models for item in level._labelled()]

    def _summary(self, values: Mapping[int, Array] | None) -> Summary:
        """The players and the shared prices are those of the model that is selected from."""
        own = super()._summary(values)
        chosen = {p: values[p.id] for p in self.choose} if values else {}
        own = replace(own, chosen=quantities(chosen, own.labels))
        if not isinstance(self.equilibria, VI):
            return own
        inner = self.equilibria._summary(values)
        return replace(inner, labels=own.labels, parameters=own.parameters, chosen=own.chosen)

    def _lines(self) -> list[statement.Line]:
        goal, given = self.objective, self.equilibria
        outer = goal._lines() if isinstance(goal, VI) else statement.optimisation(goal, self.choose)
        outer += statement.conditions(self.constraints, self.choose)
        worst = "worst " * self.pessimistic
        if isinstance(given, VI):
            return statement.nested(outer, f"{worst}equilibria", given._lines())
        variables = trees.variables([given.objective.args[0], *given.constraints])
        inner = statement.optimisation(given.objective, variables)
        inner += statement.conditions(given.constraints, variables)
        return statement.nested(outer, f"{worst}solutions", inner)

    def __repr__(self) -> str:
        levels = (self.objective, self.equilibria)
        shown = [repr(m) if isinstance(m, VI) else trees.describe(m) for m in levels]
        shown += [f"{len(self.constraints)} constraints"] if self.constraints else []
        shown += [f"choose=[{', '.join(p.name() for p in self.choose)}]"] if self.choose else []
        shown += ["pessimistic=True"] if self.pessimistic else []
        return f"Problem({', '.join(shown)})"

    def _attempt(self, options: Options, clock: Clock) -> Outcome:
        inner, outer = self._levels
        if isinstance(self.objective, VI) and self.constraints:
            return solve_outer_vi(inner, outer, self.constraints, options, clock)
        if self.constraints or self.choose or self.pessimistic:
            leader = Leader(inner, outer, self.constraints, self.choose, self.pessimistic)
            return solve_for(leader, options, clock)
        values = inner.parameter_values() | outer.parameter_values()
        if isinstance(self.objective, VI):
            return solve_bilevel(
                Task(*two_levels(inner.smooth, outer.smooth, values)), options, clock
            )
        return Selector(inner, outer, values).solve(options, clock)

    def _deliver(self, outcome: Outcome) -> Result:
        """The dual values come from F at the choice, which a Python function reads for itself."""
        with restoring(self.choose):
            self._set_choice(outcome.result)
            return super()._deliver(outcome)

    def _set_choice(self, result: Result) -> None:
        for parameter in self.choose if result._values is not None else ():
            parameter.save_value(np.array(result[parameter]))

    def _solved(self, result: Result) -> None:
        self.status, self.value = result.status, result.value
        self._set_choice(result)
