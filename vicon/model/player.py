"""A player: variables, a cost or a payoff, and a strategy set."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.display import statement
from vicon.errors import ModelError
from vicon.symbolic import identity, trees
from vicon.symbolic.layout import entries


def constraint_list(constraints: Any, owner: str) -> tuple[cp.Constraint, ...]:
    if isinstance(constraints, cp.Expression | str) or not isinstance(constraints, Iterable):
        constraints = [] if constraints is None else [constraints]
    found = {id(constraint): constraint for constraint in constraints}
    for constraint in found.values():
        if not isinstance(constraint, cp.Constraint):
            raise ModelError(
                f"{trees.describe(constraint)}, given as a constraint of {owner}, is not a CVXPY "
                "constraint. Give a flat list such as [x >= 0, cp.sum(x) == 1]."
            )
    return tuple(found.values())


def owned_parts(
    variables: Any, title: str
) -> tuple[tuple[cp.Expression, ...], list[tuple[cp.Variable, Array]]]:
    """The variables or slices as a tuple, and each as its variable and the positions in that."""
    several = not isinstance(variables, cp.Expression | str) and isinstance(variables, Iterable)
    given = tuple(variables) if several else (variables,)
    try:
        parts = [entries(part) for part in given]
    except ModelError as error:
        raise ModelError(f"among the variables of {title}, {error}") from None
    if not any(len(positions) for _, positions in parts):
        raise ModelError(f"{title} has no variables. Give each player at least one.")
    return given, parts


class Declared(statement.Stated):
    """What a `Player` and a `Players` have in common."""

    variables: tuple[cp.Expression, ...]
    constraints: tuple[cp.Constraint, ...]

    @property
    def _expression(self) -> cp.Expression:
        raise NotImplementedError

    def _roots(self) -> list[Any]:
        return [*self.variables, self._expression, *self.constraints]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | identity.record(identity.objects(self._roots()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrival = identity.Arrival(state)
        vars(self).update(state)
        arrival.admit(identity.objects(self._roots()))


class Player(Declared):
    """One player of a `Game`.

    Args:
        variables: A CVXPY variable, a slice of one such as `q[i]`, or a list of these.
        objective: `cp.Minimize(cost)` or `cp.Maximize(payoff)`. It need not be DCP.
        constraints: DCP constraints in the player's own variables.
        name: What messages and reports call the player.

    Raises:
        ModelError: If an argument is not of these kinds.
    """

    def __init__(
        self,
        variables: cp.Expression | Iterable[cp.Expression],
        objective: cp.Minimize | cp.Maximize,
        constraints: Iterable[cp.Constraint] = (),
        name: str | None = None,
    ) -> None:
        title = "a player" if name is None else f'player "{name}"'
        self.variables, self._parts = owned_parts(variables, title)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"the objective of {title} is {trees.describe(objective)}. "
                "Wrap it in cp.Minimize if it is a cost, or in cp.Maximize if it is a payoff."
            )
        self.objective = objective
        self.constraints = constraint_list(constraints, title)
        self.name = name

    # A game sees a player as a population of one, through the members that `Players` also has.
    _count = 1

    @property
    def _expression(self) -> cp.Expression:
        return self.objective.args[0]

    @property
    def _sign(self) -> float:
        return -1.0 if isinstance(self.objective, cp.Maximize) else 1.0

    def _name(self, member: int) -> Any:
        return self.name

    def _lines(self, title: str = "", weights: Any = 1.0) -> list[statement.Line]:
        weight = float(np.max(weights))
        lines = statement.optimisation(self.objective, self.variables, weight)
        lines += statement.conditions(self.constraints, self.variables)
        return statement.titled(title if self.name is None else str(self.name), lines)

    def __repr__(self) -> str:
        owned = ", ".join(map(trees.describe, self.variables))
        return f"Player({owned})" if self.name is None else f"Player({owned}, name={self.name!r})"
