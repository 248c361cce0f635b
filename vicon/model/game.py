"""Games: variational inequalities whose F is the players' pseudo-gradient."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import Array, flat
from vicon.display import statement
from vicon.display.summary import Summary
from vicon.errors import ModelError
from vicon.formulation.coupled.game import CoupledGame
from vicon.formulation.coupled.statement import Statement
from vicon.formulation.declaration import Declaration
from vicon.formulation.ownership import partition
from vicon.model.finite import action_labels, mixed_players
from vicon.model.naming import Roster, named_rows
from vicon.model.pairing import Market, State, read_markets, read_states
from vicon.model.player import Player, constraint_list
from vicon.model.players import Players
from vicon.model.vi import VI
from vicon.numeric.roles import Group
from vicon.symbolic import trees
from vicon.symbolic.constraints import SHARED
from vicon.symbolic.labels import Labelled, Labels
from vicon.symbolic.layout import entries
from vicon.verify.records import Verification


class Game(VI):
    """A game, which is the `VI` of its pseudo-gradient over the strategy sets.

    It has every method of a `VI`. `solve` finds a Nash equilibrium.

    Args:
        players: A list of `Player` and `Players` objects, or one `Players`.
        shared: DCP constraints that couple the players. The solutions are then the variational
            equilibria, at which all players face the same price for each shared constraint.
        weights: A positive number for each player, also for each member of a `Players`, which
            multiplies that player's cost. With shared constraints they select Rosen's normalised
            equilibrium.
        markets: `{price: excess supply}`. All players take a price as given, in their costs and
            in their own constraints. A `nonneg` price is positive only if nothing is left over; a
            free one leaves no excess at all.
        states: `{state: an equation, or a list of them}`. The equations fix the state from the
            players' choices, and each player foresees how their own choice moves it.
        variational: If False, all generalised Nash equilibria count. Each player then has their
            own price for a shared constraint, whose dual value gets a leading axis of players, and
            a player's own constraints may hold rivals' variables.
        labels: `{variable: index}`, as for a `VI`. Players without names take the labels of
            their rows.

    Raises:
        ModelError: If an entry of a variable has no owner or two, a player's constraint holds a
            rival's variable or is not DCP, a cost holds an atom that is not supported, or
            equations do not fix their state.
    """

    _is_finite = False  # whether it is from `from_payoffs`
    _markets: tuple[Market, ...] = ()
    _states: tuple[State, ...] = ()
    _variational = True

    def __init__(
        self,
        players: Iterable[Player | Players] | Players,
        shared: Iterable[cp.Constraint] = (),
        weights: Sequence[float] | None = None,
        *,
        markets: Mapping[cp.Expression, Any] | None = None,
        states: Mapping[cp.Expression, Any] | None = None,
        variational: bool = True,
        labels: Mapping[Any, Any] | None = None,
    ) -> None:
        players = [players] if isinstance(players, Players) else players
        self.players = tuple(players) if isinstance(players, Iterable) else ()
        if not self.players or not all(isinstance(p, Player | Players) for p in self.players):
            raise ModelError(
                "Game takes a list of one or more vicon.Player or vicon.Players objects."
            )
        self.shared = constraint_list(shared, SHARED)
        self.weights = None if weights is None else _weights(weights, self._count)
        self._markets, self._states = read_markets(markets), read_states(states)
        if not isinstance(variational, bool | np.bool_):
            raise ModelError(f"variational must be True or False, not {variational!r}.")
        self._variational = bool(variational)
        own = (c for player in self.players for c in player.constraints)
        self._finish((*own, *self.shared), labels)

    @staticmethod
    def from_payoffs(*tables: Any, names: Iterable[Any] | None = None) -> Game:
        """A finite game in mixed strategies. `game.players[i].variables[0]` is a strategy.

        Args:
            *tables: A table for each player, who maximises. Each has an axis for each player, in
                the players' order. A table may be an expression in parameters. DataFrames are
                read by their labels, which name the actions.
            names: What messages and reports call the players.
        """
        players = mixed_players(tables, names)
        game = Game(players, labels=action_labels(tables, players))
        game._is_finite = True
        return game

    @property
    def _should_be_monotone(self) -> bool:
        return not (self._is_finite or self._is_coupled)

    @property
    def _is_coupled(self) -> bool:
        return bool(self._markets or self._states or not self._variational)

    @property
    def _count(self) -> int:
        """The number of players, with each member of a population."""
        return sum(player._count for player in self.players)

    def _numbered(self) -> list[tuple[Player | Players, int, Array]]:
        """Each entry of `players`, with the number of players before it and with its weights."""
        weights = np.ones(self._count) if self.weights is None else np.array(self.weights)
        firsts = accumulate((player._count for player in self.players), initial=0)
        return [
            (player, first, weights[first : first + player._count])
            for player, first in zip(self.players, firsts, strict=False)
        ]

    def _declare(self) -> Declaration:
        numbered, labels = self._numbered(), Labels(self._labels)
        roster = Roster.of(self.players, labels)
        holders = [(first, player._count) for player, first, _ in numbered for _ in player._parts]
        parts = [part for player in self.players for part in player._parts]
        prices = [entries(price) for price, _ in self._markets]
        unowned = [*prices, *(entries(state) for state, _ in self._states)]

        def owner(part: int, entry: int) -> str:
            if part < len(parts):
                return roster.title(holders[part][0], entry % holders[part][1])
            return "markets=" if part < len(parts) + len(prices) else "states="

        layout = partition(parts + unowned, owner, labels)
        # In x, each player's entries stand together, as they would after a loop of `Player`s.
        groups, order, size = [], [], 0
        for player, first, weights in numbered:
            count = player._count
            rows = [layout.index[v.id][at].reshape(count, -1, order="F") for v, at in player._parts]
            order.append(np.concatenate(rows, axis=1).ravel())
            index = np.arange(size, size := size + len(order[-1]))
            groups.append(
                Group(
                    roster.joint_title(first, count),
                    player._expression,
                    player._sign,
                    index,
                    counts=np.full(count, len(index) // count),
                    weights=weights,
                    member_title=partial(roster.title, first),
                    constraints=player.constraints,
                )
            )
        layout.move(np.r_[np.concatenate(order).argsort(kind="stable"), size : layout.size])
        if self._is_coupled:
            places = (layout.index[variable.id][at] for variable, at in prices)
            markets = [(z, index) for (_, z), index in zip(self._markets, places, strict=True)]
            return CoupledGame(
                Statement(layout, groups, self.shared, markets, self._states, self._variational)
            )
        shared = [(constraint, SHARED, 1.0) for constraint in self.shared]
        return Declaration(layout, shared, roles=groups)

    def __repr__(self) -> str:
        found = [f"{self._count} players", f"{len(self.shared)} shared constraints"]
        for noun, pairs in (("price", self._markets), ("state", self._states)):
            count = sum(part.size for part, _ in pairs)
            found += [f"{count} {noun}{'s' * (count > 1)}"] if count else []
        return f"Game({', '.join(found + ['variational=False'] * (not self._variational))})"

    def _lines(self) -> list[statement.Line]:
        def show(entry: tuple[Player | Players, int, Array]) -> list[statement.Line]:
            player, first, weights = entry
            last = first + player._count
            title = f"player {last}" if player._count == 1 else f"players {first + 1} to {last}"
            return player._lines(title, weights)

        noun = "players" if self._count == len(self.players) else "groups of players"
        lines = statement.some(self._numbered(), show, noun)
        title = "shared" if self._variational else "shared, at each player's own price"
        lines += statement.titled(title, statement.conditions(self.shared, ()))
        lines += statement.titled("markets", statement.markets(self._markets))
        equations = [equation for _, own in self._states for equation in own]
        states = [state for state, _ in self._states]
        return lines + statement.titled("states", statement.conditions(equations, states, "follow"))

    def _roots(self) -> list[Any]:
        own = (root for p in self.players for root in (*p.variables, p._expression))
        markets = (root for market in self._markets for root in market)
        states = (root for state, equations in self._states for root in (state, *equations))
        return [*own, *self.constraints, *markets, *states]

    def _expressions(self) -> list[cp.Expression]:
        return [p._expression for p in self.players] + [excess for _, excess in self._markets]

    @property
    def _state_ids(self) -> set[int]:
        return {state.id for state, _ in self._states}

    def _names(self) -> list[str]:
        """What reports and plots call each player."""
        return list(map(Roster.of(self.players, Labels(self._labels)).name, range(self._count)))

    @property
    def _terms(self) -> str:
        weighted = " times their weights" * (self.weights is not None)
        markets = " and the markets' excess supplies" * bool(self._markets)
        return (
            f"Here F lists the players' marginal costs{weighted} (a payoff is a negative cost)"
            f"{markets}, and X is the set of feasible choices."
        )

    def _labelled(self) -> list[Labelled]:
        return [*self._labels, *named_rows(self.players, Labels(self._labels))]

    def _summary(self, values: Mapping[int, Array] | None) -> Summary:
        maximises = [p._sign < 0 for p in self.players for _ in range(p._count)]
        found = replace(super()._summary(values), players=self._names(), maximises=maximises)
        if values is None:
            return found
        objectives = trees.evaluate([p._expression for p in self.players], values)
        found = replace(found, objectives=np.concatenate(list(map(flat, objectives))) + 0.0)
        return found.with_prices(self.shared, values)

    def _owned(self, number: int) -> list[tuple[cp.Variable, Array]]:
        """A player's variables, each with the positions of the entries that are that player's."""
        player, first, _ = next(e for e in reversed(self._numbered()) if e[1] <= number)
        rows = ((v, at.reshape(player._count, -1, order="F")) for v, at in player._parts)
        return [(variable, at[number - first]) for variable, at in rows]

    def verify(self, point: Mapping[cp.Expression, Any] | None = None) -> Verification:
        """How far a point `{variable: value}` is from an equilibrium, with each player's regret.

        Variables that the point leaves out, by default all, count at their present values.
        States that it leaves out follow from their equations.
        """
        return super().verify(point)._named(self._names(), self._owned, Labels(self._labelled()))

    def pseudo_gradient(self) -> sp.Matrix:
        """Each player's gradient in their own variables, stacked. The same as `operator()`."""
        return self.operator()

    def _costs(self) -> cp.Expression:
        """The players' costs without the weights. A payoff counts as a negative cost."""
        return cp.hstack([p._sign * cp.vec(p._expression, "F") for p in self.players])

    def utilitarian(self) -> cp.Expression:
        """The mean of the players' costs."""
        return cp.sum(self._costs()) / self._count

    def egalitarian(self) -> cp.Expression:
        """The greatest of the players' costs."""
        return cp.max(self._costs())

    def risk_averse(self, level: float) -> cp.Expression:
        """The CVaR of the players' costs: the mean over the worst-off share 1 - level of them."""
        if not (isinstance(level, Real) and 0 <= level < 1):
            raise ModelError(f"level must be at least 0 and below 1, not {level!r}.")
        count = round((1 - level) * self._count, 12)
        return cp.sum_largest(self._costs(), count) / count


def _weights(weights: Any, count: int) -> tuple[float, ...]:
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (count,) or not (np.isfinite(values) & (values > 0)).all():
        raise ModelError(f"weights must be {count} positive numbers, one for each player.")
    return tuple(values.tolist())
