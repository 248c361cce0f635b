"""A model at one setting of its parameters: all that the proofs and the engines get to see."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar, cast

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, Matrix
from vicon.numeric.coupling import PricedRows
from vicon.numeric.operators import Operator
from vicon.numeric.points import is_defined
from vicon.numeric.program import Program
from vicon.numeric.roles import Role as Role
from vicon.numeric.roles import Roles
from vicon.numeric.sets import ConvexSet, centre
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Space

T = TypeVar("T")

OBJECTIVE = "the objective"  # the title of the role that selects
KINKS_OF = "the kinks of"  # begins the title of a hidden role, which prices a player's kinks


class Leeway(Protocol):
    """The points outside the set of equilibria that rounding cannot tell from those in it."""

    def moves(self, rows: Matrix) -> bool:
        """Whether they widen the range of any of these linear functions of x."""
        ...


@dataclass(frozen=True, eq=False)
class Eliminated:
    """A coupled game without its states, as an ordinary model for the proofs."""

    instance: Instance
    states: Sequence[tuple[cp.Variable, cp.Expression]]  # each in terms of the instance's variables
    is_whole: (
        bool  # whether its set has all the constraints; those that are not convex are left out
    )


class Coupling(Protocol):
    """The game with markets, states or generalised equilibria whose conditions an instance holds.

    Attributes:
        layout, roles: The declared variables, which come first in x, and the declared players.
        prices, multipliers: The entries of x that are prices, and hidden multipliers or costates.
        parts: Some parts of F in the user's expressions, each with its places in x.
        duals: Dual variables of the user's constraints, in terms of the instance's own unknowns.
        is_direct: Whether x has neither states nor hidden entries, so that F is the game's own.
        is_variational: Whether its equilibria are just the solutions of the eliminated game.
        has_plain_form: Whether the eliminated game is fit for solving, and gives equilibria.
    """

    layout: Layout
    roles: Roles
    prices: Array
    multipliers: Array
    parts: Sequence[tuple[cp.Expression, Array]]
    duals: Sequence[tuple[cp.Variable, cp.Expression]]
    is_direct: bool
    is_variational: bool
    has_plain_form: bool

    @property
    def players(self) -> Instance:
        """An ordinary game in the choices and the states' shifts. A last role holds the rest."""
        ...

    @property
    def rows(self) -> PricedRows:
        """The constraints and equations that `players` lacks, over its smooth form."""
        ...

    @property
    def each_alone(self) -> Coupling:
        """The same game, with hidden variables that no two players share."""
        ...

    def eliminated(self, players_only: bool = False) -> Eliminated | None:
        """None if the states cannot be eliminated. `players_only` serves proofs of convexity."""
        ...

    def to_players(self, x: Array) -> Array:
        """A whole x, or its declared entries, as a point of the smooth form of `players`."""
        ...

    def from_players(self, y: Array) -> Array: ...

    def with_states(self, x: Array, moves: Array) -> Array:
        """The declared entries, with the states that `moves` marks set by their equations."""
        ...

    def state_error(self, x: Array) -> float:
        """By how much the declared entries miss the states' equations."""
        ...

    def start(self, needed: Sequence[Operator]) -> Array:
        """A whole x within the bounds, if possible one at which these are finite."""
        ...


@dataclass(eq=False)
class Family:
    """What the instances of one declaration share, whatever the parameters' values."""

    solution: Array | None = None  # the last one found, with its multipliers
    given: Array | None = None  # one that came with the model, as a road network's flows do
    leeway: Callable[[], Leeway | None] | None = None  # if the model knows its own


@dataclass(frozen=True, eq=False)
class Instance:
    layout: Layout
    space: Space
    values: Mapping[int, Any]  # of the parameters, by id
    feasible: ConvexSet
    operator: Operator  # F, with the weights; a Program unless F is a callable or has kinks
    find_anchor: Callable[[], Array]  # raises a ModelError if there is none
    require_points: Callable[[], None]  # raises a ModelError if the set is proved empty
    roles: Roles = field(default_factory=Roles)  # none for a plain VI
    costs: Forms | None = None  # a row for each role, to be minimised, without the weights
    # For a plain VI: the user's expression for each part of F, and its place in x.
    parts: Sequence[tuple[cp.Expression, Array]] = ()
    # A game with kinks is solved in a smooth form with hidden variables. Each knows the other.
    find_plain: Callable[[], Instance] | None = None
    smooth: Callable[[], Instance] | None = None
    declared: Sequence[cp.Variable] = ()  # the variables that are not hidden
    foreign: Array | tuple[()] = ()  # the entries of x that only another level declares
    coupling: Coupling | None = None  # if F holds the conditions of such a game
    domain: Forms | None = None  # without roles: costs that must be finite, though F may be without
    family: Family = field(default_factory=Family)
    guess: Array | None = None  # the solution before the parameters changed, with its multipliers
    twin: Instance | None = None  # an earlier instance, whose F differs only by a constant
    _derived: dict[Derived[Any], Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def plain(self) -> Instance | None:
        """The game with kinks of which this is the smooth form. It is read only on demand."""
        return None if self.find_plain is None else self.find_plain()

    @cached_property
    def declared_entries(self) -> Array:
        """The places in x of the variables that are not hidden."""
        return np.concatenate([np.ravel(self.layout.index[v.id]) for v in self.declared])

    @cached_property
    def cost_values(self) -> Program:
        """The costs as a function of x."""
        assert self.costs is not None
        return Program(self.space, self.costs)

    @cached_property
    def guards(self) -> list[Program]:
        """What must be finite beside F. log(x) has the derivative 1 / x, even where x < 0."""
        if self.costs is not None:
            return [self.cost_values]
        return [] if self.domain is None else [Program(self.space, self.domain)]

    @property
    def has_players(self) -> bool:
        return bool(self.roles) or self.coupling is not None

    @property
    def anchor(self) -> Array:
        """A feasible point at which F is finite. The first use may take a conic solve."""
        with np.errstate(all="ignore"):
            self.require_points()
            return self.find_anchor()

    def require_feasible(self) -> None:
        """Raise a ModelError if the set is empty, or if F is finite nowhere on it."""
        with np.errstate(all="ignore"):
            self.require_points()
            if not self.operator.is_affine:
                self.find_anchor()

    @cached_property
    def start(self) -> Array:
        """A point within the bounds at which F is finite. It need not meet the other constraints.

        Nothing is solved for it, unless F is undefined at the centre of the bounds.
        """
        feasible = self.feasible
        needed = [self.operator, *self.guards]
        needed += [feasible.smooth_rows] if len(feasible.smooth) else []
        with np.errstate(all="ignore"):
            x = (
                self.coupling.start(needed)
                if self.coupling
                else centre(feasible.lower, feasible.upper)
            )
            return x if is_defined(needed, x) else self.anchor


class Derived(Generic[T]):
    """A function of an instance whose value is computed once, and lives as long as the instance.

    The module that defines the function owns the value, and others reach it by importing that
    function. Nothing is kept if the computation raises, so work that is cut off leaves no trace.
    A copy made by `dataclasses.replace` starts with no values.
    """

    def __init__(self, compute: Callable[[Instance], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __call__(self, instance: Instance) -> T:
        if self not in instance._derived:
            with np.errstate(all="ignore"):
                instance._derived[self] = self._compute(instance)
        return cast(T, instance._derived[self])

    def known(self, instance: Instance) -> T | None:
        """The value, if it has been computed."""
        return instance._derived.get(self)

    def share(self, source: Instance, target: Instance) -> Instance:
        """Give the target the source's value, for a value that does not depend on what differs."""
        target._derived[self] = self(source)
        return target
