"""A population of players, declared as arrays."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.display import statement
from vicon.errors import ModelError
from vicon.model.player import Declared, constraint_list, owned_parts
from vicon.symbolic import trees


class Players(Declared):
    """Many players at once. It stands wherever a `Player` may, and is much quicker than a loop.

    Args:
        variables: A CVXPY variable, a slice of one, or a list of these. Player i owns entry or
            row i of each.
        minimize: A vector whose entry i is the cost of player i. It need not be DCP.
        maximize: A vector of payoffs, in place of `minimize`.
        constraints: DCP constraints. Each row is the one player's whose variables it holds.
        names: What messages and reports call the players, one for each.

    Raises:
        ModelError: If an argument is not of these kinds, or their lengths differ.
    """

    def __init__(
        self,
        variables: cp.Expression | Iterable[cp.Expression],
        *,
        minimize: cp.Expression | None = None,
        maximize: cp.Expression | None = None,
        constraints: Iterable[cp.Constraint] = (),
        names: Iterable[Any] | None = None,
    ) -> None:
        self.variables, self._parts = owned_parts(variables, "Players")
        self._count = count = _count(self.variables)
        if (minimize is None) == (maximize is None):
            raise ModelError(
                "Players takes exactly one of minimize= (a vector of costs) and maximize= "
                f"(a vector of payoffs), but got {'neither' if minimize is None else 'both'}."
            )
        self._sign = 1.0 if maximize is None else -1.0
        given = ("minimize", minimize) if maximize is None else ("maximize", maximize)
        self._vector = _vector(*given, count)
        self.constraints = constraint_list(constraints, "Players")
        self.names = None if names is None else name_list(names, count)

    @property
    def _expression(self) -> cp.Expression:
        return self._vector

    def _name(self, member: int) -> Any:
        return None if self.names is None else self.names[member]

    def _lines(self, title: str = "", weights: Any = 1.0) -> list[statement.Line]:
        lines = statement.population(self._sign, self._expression, self.variables, weights)
        lines += statement.conditions(self.constraints, self.variables)
        if self.names is not None:
            few = self.names if self._count <= 3 else (self.names[0], "...", self.names[-1])
            title = ", ".join(map(str, few))
        return statement.titled(title or f"{self._count:,} players", lines)

    def __repr__(self) -> str:
        owned = ", ".join(map(trees.describe, self.variables))
        return f"Players({owned}; {self._count} players)"


def _count(variables: tuple[cp.Expression, ...]) -> int:
    """The number of players, on which the variables must agree."""
    first = variables[0]
    for part in variables:
        if not part.shape:
            raise ModelError(
                f"{trees.describe(part)} is a scalar, but each variable of Players needs an entry "
                "or a row for each player. For one player, use Player."
            )
        if part.shape[0] != first.shape[0]:
            raise ModelError(
                "each variable of Players needs an entry or a row for each player, but "
                f"{trees.describe(first)} has shape {first.shape} and {trees.describe(part)} has "
                f"shape {part.shape}. If the players are its columns, pass its transpose."
            )
    return int(first.shape[0])


def _vector(keyword: str, given: Any, count: int) -> cp.Expression:
    """The costs or payoffs as an expression of shape (count,)."""
    if isinstance(given, cp.Minimize | cp.Maximize):
        raise ModelError(
            f"{keyword}= takes the vector itself, without cp.{type(given).__name__} around it."
        )
    try:
        if isinstance(given, list | tuple) and any(isinstance(e, cp.Expression) for e in given):
            given = cp.hstack(given)
        vector = given if isinstance(given, cp.Expression) else cp.Constant(np.array(given, float))
    except (TypeError, ValueError):
        raise ModelError(
            f"{keyword}= takes a CVXPY expression, not {trees.describe(given)}."
        ) from None
    if vector.shape == (count,):
        return vector
    if vector.size == count and (count == 1 or count in vector.shape):
        return cp.vec(vector, "F")
    remedy = (
        "Leave out the sum over the players, or sum with axis=1."
        if vector.size == 1
        else "Player i owns row i of each variable: sum with axis=1, or transpose the variables."
    )
    raise ModelError(
        f"{keyword}= needs an entry for each of the {count} players, but "
        f"{trees.describe(vector)} has shape {vector.shape}. {remedy}"
    )


def name_list(names: Any, count: int) -> tuple[Any, ...]:
    is_list = isinstance(names, Iterable) and not isinstance(names, str)
    if not is_list or len(found := tuple(names)) != count:
        raise ModelError(f"names must be a list of {count} names, one for each player.")
    return found
