"""A model at one setting of its parameters: all that the proofs and the engines get to see."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from vicon.arrays import Array
from vicon.numeric.operators import Operator
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Space

OBJECTIVE = "the objective"  # the title of the role that selects
KINKS_OF = "the kinks of"  # begins the title of a hidden role, which prices a player's kinks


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
class Instance:
    layout: Layout
    space: Space
    values: Mapping[int, Any]  # of the parameters, by id
    feasible: ConvexSet
    operator: Operator  # F, with the weights; a Program unless F is a callable or has kinks
    anchor: Array  # a feasible point at which F is finite
    roles: Sequence[Role] = ()  # none for a plain VI
    costs: Forms | None = None  # a row for each role, to be minimised, without the weights
    # For a plain VI: the user's expression for each part of F, and its place in x.
    parts: Sequence[tuple[cp.Expression, Array]] = ()
    # A game with kinks is solved in a smooth form with hidden variables. Each knows the other.
    plain: Instance | None = None
    smooth: Callable[[], Instance] | None = None
    declared: Sequence[cp.Variable] = ()  # the variables that are not hidden
    foreign: Array | tuple[()] = ()  # the entries of x that only another level declares
    lasting: dict[Any, Any] = field(default_factory=dict)  # what holds for all parameters' values
    cache: dict[str, Any] = field(default_factory=dict)  # proofs, which hold as long as it does

    @property
    def cost_values(self) -> Program:
        """The costs as a function of x."""
        assert self.costs is not None
        if (known := self.cache.get("costs")) is None or known.forms is not self.costs:
            self.cache["costs"] = Program(self.space, self.costs)
        return self.cache["costs"]
