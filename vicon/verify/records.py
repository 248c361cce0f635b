"""The report of `verify`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, shown
from vicon.numeric.instance import Instance
from vicon.proofs.report import Monotonicity, Point
from vicon.symbolic.labels import NO_LABELS, Labels

# Released pickles look for Monotonicity in this module.
__all__ = ["Monotonicity", "Point", "Verification"]

_MOST_NUMBERS = 1_000_000  # players times entries, up to which all responses are written out
_MOST_NAMED = 4  # entries or variables in the table's cell for a best response

Owned = list[tuple[cp.Variable, Array]]  # variables, each with the positions of a player's entries


@dataclass(frozen=True, eq=False, repr=False)
class Responses(Sequence["Point | None"]):
    """The players' deviations from x to their parts of y, each written out when it is read."""

    variables: list[tuple[cp.Variable, Array]]  # each with its places in x
    holders: Array  # for each entry of x, the number of its variable
    places: Array  # player k owns the entries places[starts[k] : starts[k + 1]]
    starts: Array
    x: Array
    y: Array
    exists: Array

    @staticmethod
    def of(game: Instance, x: Array, y: Array, exists: Array) -> Sequence[Point | None]:
        layout, roles, holders = game.layout, game.roles, np.zeros(len(x), int)
        variables = [(variable, layout.index[key]) for key, variable in layout.variables.items()]
        for number, (_, index) in enumerate(variables):
            holders[index] = number
        found = Responses(variables, holders, roles.places, roles.starts, x, y, exists)
        return tuple(found) if len(roles) * len(x) <= _MOST_NUMBERS else found

    def __len__(self) -> int:
        return len(self.exists)

    def __getitem__(self, number: Any) -> Any:
        chosen = range(len(self))[number]
        if isinstance(chosen, range):
            return tuple(self[k] for k in chosen)
        if not self.exists[chosen]:
            return None
        own, point = self.places[self.starts[chosen] : self.starts[chosen + 1]], self.x.copy()
        point[own] = self.y[own]
        held = (self.variables[k] for k in dict.fromkeys(self.holders[own].tolist()))
        return {v: point[index].reshape(v.shape, order="F") for v, index in held}

    def __repr__(self) -> str:
        return f"<the best responses of {len(self)} players>"


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Tabular):
    """How far a point x is from being an equilibrium.

    Attributes:
        is_equilibrium: Whether `residual` is within the tolerance, and no player can gain more
            than that by deviating. With shared constraints it means a variational equilibrium,
            unless the game has `variational=False`.
        residual: The relative distance from x to an equilibrium, whatever the units.
        infeasibility: The greatest violation of a constraint, in that constraint's units.
        dual_gap: The supremum of F(y)'(x - y) over feasible y, or a lower bound on it. NaN for
            a game with states, or with constraints that move with prices or with rivals.
        dual_gap_is: `"exact"` or `"lower bound"`.
        regrets: For a game, what each player can gain by deviating alone, in order and without
            the weights. For a cost that is not proved convex, the most that a search found.
        best_responses: For a game, each player's deviation as `{variable: value}`, in which the
            entries that others own keep their values; None where the gain has no bound.
    """

    is_equilibrium: bool
    residual: float
    infeasibility: float
    dual_gap: float
    dual_gap_is: Literal["exact", "lower bound"]
    regrets: tuple[float, ...] | None = None
    best_responses: Sequence[Point | None] | None = None
    _players: tuple[str, ...] = ()  # their names
    _deviations: Mapping[int, str] | None = None  # the best responses that the table shows

    def _listed(self) -> list[int]:
        """The players in the table: of many, those who can gain most."""
        order = np.argsort(-np.array(self.regrets or ()), kind="stable")
        return np.sort(order[:MOST_ROWS]).tolist()

    def _named(
        self, names: Sequence[str], owned: Callable[[int], Owned], labels: Labels
    ) -> Verification:
        responses = self.best_responses or ()
        written = {k: _deviation(responses[k], owned(k), labels) for k in self._listed()}
        return replace(self, _players=tuple(names), _deviations=written)

    def _table(self) -> Table:
        has_gap = not np.isnan(self.dual_gap)
        facts = {
            "residual": self.residual,
            "infeasibility": self.infeasibility,
            "dual_gap": f"{shown(self.dual_gap)} ({self.dual_gap_is})" if has_gap else None,
        }
        regrets, responses = self.regrets or (), self.best_responses or ()
        written = self._deviations or {
            k: _deviation(responses[k], None, NO_LABELS) for k in self._listed()
        }
        names = self._players or [f"player {k + 1}" for k in range(len(regrets))]
        rows = [[names[k], regrets[k], text] for k, text in written.items()]
        grid = Grid(["player", "regret", "best response"], rows, len(regrets) - len(rows))
        heading = "an equilibrium" if self.is_equilibrium else "not an equilibrium"
        return Table(heading, "", facts, [grid])


def _deviation(point: Point | None, owned: Owned | None, labels: Labels) -> str:
    """The player's own entries of a point. An older pickle does not say which those are."""
    if point is None:
        return "none: the gain has no bound"
    parts = []
    for variable, positions in owned or [(v, np.arange(v.size)) for v in point]:
        name, value = variable.name(), point[variable]
        is_short = len(positions) <= _MOST_NAMED
        if len(positions) == variable.size and not (is_short and any(labels.of(variable))):
            parts.append(f"{name} = {shown(value)}")
        elif is_short:
            parts += [f"{labels.name_at(variable, k)} = {shown(flat(value)[k])}" for k in positions]
        else:
            first, last = (labels.name_at(variable, k) for k in positions[[0, -1]])
            parts.append(f"{first}, ..., {last} = {shown(flat(value)[positions])}")
    return ", ".join(parts[:_MOST_NAMED] + ["..."] * (len(parts) > _MOST_NAMED))
