"""Games: variational inequalities whose F is the players' pseudo-gradient."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import Array
from vicon.display import statement
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.model.player import Player, constraint_list
from vicon.model.vi import VI, partition
from vicon.numeric.instance import Role
from vicon.symbolic import trees
from vicon.symbolic.constraints import SHARED
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout, slice_of
from vicon.symbolic.reader import Reader
from vicon.verify.records import Verification


class Game(VI):
    """A game, which is the `VI` of its pseudo-gradient over the strategy sets.

    It has every method of a `VI`. `solve` finds a Nash equilibrium.

    Args:
        players: The `Player`s.
        shared: DCP constraints that couple the players. The solutions are then the variational
            equilibria, at which all players face the same price for each shared constraint.
        weights: A positive number for each player, which multiplies that player's cost. With
            shared constraints they select Rosen's normalised equilibrium.

    Raises:
        ModelError: If an entry of a variable has no owner or two, a player's constraint holds a
            rival's variable or is not DCP, or a cost holds an atom that is not supported.
    """

    def __init__(
        self,
        players: Iterable[Player],
        shared: Iterable[cp.Constraint] = (),
        weights: Sequence[float] | None = None,
    ) -> None:
        self.players = tuple(players) if isinstance(players, Iterable) else ()
        if not self.players or not all(isinstance(player, Player) for player in self.players):
            raise ModelError("Game takes a list of one or more vicon.Player objects.")
        self.shared = constraint_list(shared, SHARED)
        self.weights = None if weights is None else _weights(weights, len(self.players))
        self._finish((*(c for player in self.players for c in player.constraints), *self.shared))

    def _declare(self) -> Declaration:
        titles = [
            f"player {number}" if player.name is None else f'player "{player.name}"'
            for number, player in enumerate(self.players, 1)
        ]
        named = list(zip(self.players, titles, strict=True))
        layout = partition(
            [part for player in self.players for part in player._parts],
            [title for player, title in named for _ in player._parts],
        )
        roles, constraints = [], []
        for (player, title), weight in zip(named, self.weights or [1.0] * len(named), strict=True):
            index = np.concatenate([layout.index[v.id][at] for v, at in player._parts])
            roles.append(Role(title, index, player.objective, weight))
            for constraint in player.constraints:
                _require_private(constraint, title, index, layout)
                constraints.append((constraint, title, weight))
        constraints += [(constraint, SHARED, 1.0) for constraint in self.shared]
        return Declaration(layout, constraints, roles=roles)

    def __repr__(self) -> str:
        return f"Game({len(self.players)} players, {len(self.shared)} shared constraints)"

    def _lines(self) -> list[statement.Line]:
        def player(k: int) -> list[statement.Line]:
            weight = self.weights[k] if self.weights else 1.0
            return self.players[k]._lines(f"player {k + 1}", weight)

        lines = statement.some(range(len(self.players)), player, "players")
        return lines + statement.titled("shared", statement.conditions(self.shared, ()))

    def _roots(self) -> list[Any]:
        own = (root for p in self.players for root in (*p.variables, p.objective.args[0]))
        return [*own, *self.constraints]

    def verify(self, point: Mapping[cp.Expression, Any] | None = None) -> Verification:
        """How far a point `{variable: value}` is from an equilibrium, with each player's regret.

        Variables that the point leaves out, by default all, count at their present values.
        """
        names = (
            f"player {number}" if player.name is None else str(player.name)
            for number, player in enumerate(self.players, 1)
        )
        return replace(super().verify(point), _players=tuple(names))

    def pseudo_gradient(self) -> sp.Matrix:
        """Each player's gradient in their own variables, stacked. The same as `operator()`."""
        return self.operator()

    def _costs(self) -> cp.Expression:
        """The players' costs without the weights. A payoff counts as a negative cost."""
        return cp.hstack(
            [role.sign * cp.vec(role.expression, "F") for role in self._declaration.roles]
        )

    def utilitarian(self) -> cp.Expression:
        """The mean of the players' costs."""
        return cp.sum(self._costs()) / len(self.players)

    def egalitarian(self) -> cp.Expression:
        """The greatest of the players' costs."""
        return cp.max(self._costs())

    def risk_averse(self, level: float) -> cp.Expression:
        """The CVaR of the players' costs: the mean over the worst-off share 1 - level of them."""
        if not (isinstance(level, Real) and 0 <= level < 1):
            raise ModelError(f"level must be at least 0 and below 1, not {level!r}.")
        count = round((1 - level) * len(self.players), 12)
        return cp.sum_largest(self._costs(), count) / count


def _weights(weights: Any, count: int) -> tuple[float, ...]:
    try:
        values = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (count,) or not (np.isfinite(values) & (values > 0)).all():
        raise ModelError(f"weights must be {count} positive numbers, one for each player.")
    return tuple(values.tolist())


def _require_private(constraint: cp.Constraint, title: str, own: Array, layout: Layout) -> None:
    """Refuse a player's constraint that involves a rival's variable."""
    used = []

    def is_slice(node: Any) -> bool:
        if (found := slice_of(node)) is not None and found[0].id in layout.index:
            used.append(layout.index[found[0].id][found[1]])
        return found is not None

    for _ in trees.walk([constraint], is_slice):
        pass
    mine = set(own.tolist())
    foreign = np.array([at for part in used for at in part.tolist() if at not in mine], int)
    if len(foreign):
        foreign = np.setdiff1d(_dependence(constraint, layout, foreign), own)
    if len(foreign):
        raise ModelError(
            f"the constraint {trees.describe(constraint)} of {title} involves "
            f"{layout.names(foreign[:1])[0]}, which is another player's. A constraint that couples "
            "players binds all of them: pass it as Game(players, shared=[...])."
        )


def _dependence(constraint: cp.Constraint, layout: Layout, fallback: Array) -> Array:
    """The entries that a constraint really depends on: (A @ q)[0] need not use all of q."""
    reader = Reader(layout, kinks=True)
    try:
        forms = Forms.stack([reader.read(arg, "", infinite=True) for arg in constraint.args])
    except ModelError:
        return fallback
    return np.flatnonzero(np.isin(reader.inputs, reader.graph.reachable(forms.nodes)))
