"""Who chooses which entries of x, and at what cost.

`Roles` holds this as arrays, with an entry for each player, so that a population of any size costs
no loop in Python. A `Role` is the view of one player, and is made only when it is asked for.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import overload

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries


@dataclass(frozen=True, eq=False)
class Role:
    """One player, or the one who selects."""

    title: str  # for messages: 'player "firm 2"'
    index: Array  # of the own variables in x
    objective: cp.Minimize | cp.Maximize
    weight: float = 1.0

    @property
    def sign(self) -> float:
        """The cost is this times the objective's expression."""
        return -1.0 if isinstance(self.objective, cp.Maximize) else 1.0

    @property
    def expression(self) -> cp.Expression:
        return self.objective.args[0]


@dataclass(frozen=True, eq=False)
class Group:
    """The players who were declared together: one `Player`, or all the members of a `Players`."""

    title: str  # of them all: 'players 1 to 100'
    expression: cp.Expression  # with an entry for each member
    sign: float  # the costs are this times the expression
    index: Array  # of the members' variables in x, one member after another
    counts: Array  # how many of those each member owns
    weights: Array
    member_title: Callable[[int], str] | None = None  # None if `title` is the only member's
    constraints: Sequence[cp.Constraint] = ()  # each row binds the member whose variables it holds

    @staticmethod
    def of(role: Role) -> Group:
        counts, weights = np.array([len(role.index)]), np.array([role.weight])
        return Group(role.title, role.expression, role.sign, role.index, counts, weights)

    def __len__(self) -> int:
        return len(self.counts)

    def title_of(self, member: int) -> str:
        return self.title if self.member_title is None else self.member_title(member)

    def cost_of(self, member: int) -> cp.Expression:
        """One member's entry of the expression."""
        return self.expression if self.expression.size == 1 else self.expression[member]


class Roles(Sequence[Role]):
    """All players in order. A loop over it makes every view, so large games use the arrays.

    Attributes:
        groups: The players as they were declared. Group g begins with player `firsts[g]`.
        places, starts: Player k owns the entries `places[starts[k] : starts[k + 1]]` of x.
        signs, weights: One for each player.
    """

    def __init__(self, groups: Iterable[Group | Role] = ()) -> None:
        self.groups = [Group.of(g) if isinstance(g, Role) else g for g in groups]
        sizes, none = np.array([len(group) for group in self.groups], int), np.zeros(0, int)
        self.firsts = boundaries(sizes)
        self.places = np.concatenate([none, *(group.index for group in self.groups)])
        self.starts = boundaries(np.concatenate([none, *(group.counts for group in self.groups)]))
        self.signs = np.repeat([group.sign for group in self.groups], sizes)
        self.weights = np.concatenate([np.zeros(0), *(group.weights for group in self.groups)])
        self._views: dict[int, Role] = {}

    def __len__(self) -> int:
        return len(self.weights)

    @overload
    def __getitem__(self, number: int) -> Role: ...
    @overload
    def __getitem__(self, number: slice) -> list[Role]: ...
    def __getitem__(self, number: int | slice) -> Role | list[Role]:
        """A player's view, which is the same object each time."""
        if isinstance(number, slice):
            return [self[k] for k in range(len(self))[number]]
        number = range(len(self))[number]
        if number not in self._views:
            group, member = self._member(number)
            objective = (cp.Minimize if group.sign > 0 else cp.Maximize)(group.cost_of(member))
            title, weight = group.title_of(member), float(self.weights[number])
            self._views[number] = Role(title, self.index_of(number), objective, weight)
        return self._views[number]

    def _member(self, number: int) -> tuple[Group, int]:
        at = int(self.firsts.searchsorted(number, "right")) - 1
        return self.groups[at], int(number - self.firsts[at])

    def title(self, number: int) -> str:
        group, member = self._member(number)
        return group.title_of(member)

    def index_of(self, number: int) -> Array:
        return self.places[self.starts[number] : self.starts[number + 1]]

    @property
    def counts(self) -> Array:
        """How many entries of x each player owns."""
        return np.diff(self.starts)

    @property
    def expressions(self) -> list[cp.Expression]:
        """The user's expressions. Taken together, they have an entry for each player."""
        return [group.expression for group in self.groups]

    def owners(self, size: int) -> Array:
        """The player who owns each entry of an x of this size; 0 for those that no one owns."""
        owners = np.zeros(size, int)
        owners[self.places] = np.arange(len(self)).repeat(self.counts)
        return owners

    def reduce(self, join: np.ufunc, values: Array) -> Array:
        """For each player, the sum, maximum or the like of their own entries of the values."""
        return join.reduceat(values[self.places], self.starts[:-1])

    def placed(self, place: Array) -> Roles:
        """The same players in a longer x, in which entry j has moved to place[j]."""
        return self._with(place[self.places], self.weights)

    def reweighted(self, factors: Array) -> Roles:
        return self._with(self.places, self.weights * factors)

    def restated(self, expressions: Sequence[cp.Expression]) -> Roles:
        """The same players, with another expression for each group."""
        other = self._with(self.places, self.weights)
        pairs = zip(self.groups, expressions, strict=True)
        other.groups = [replace(group, expression=new) for group, new in pairs]
        return other

    def _with(self, index: Array, weights: Array) -> Roles:
        other = copy.copy(self)
        other.places, other.weights, other._views = index, weights, {}
        return other
