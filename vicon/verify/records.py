"""The report of `verify`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, shown
from vicon.numeric.instance import Instance
from vicon.proofs.report import Monotonicity, Point

# Released pickles look for Monotonicity in this module.
__all__ = ["Monotonicity", "Point", "Verification"]

_MOST_NUMBERS = 1_000_000  # players times entries, up to which all responses are written out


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
            than that by deviating. With shared constraints it means a variational equilibrium.
        residual: The relative distance from x to an equilibrium, whatever the units.
        infeasibility: The greatest violation of a constraint, in that constraint's units.
        dual_gap: The supremum of F(y)'(x - y) over feasible y, or a lower bound on it.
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

    def _table(self) -> Table:
        facts = {
            "residual": self.residual,
            "infeasibility": self.infeasibility,
            "dual_gap": f"{shown(self.dual_gap)} ({self.dual_gap_is})",
        }
        regrets, responses = self.regrets or (), self.best_responses or ()
        # Of many players, those who can gain most.
        chosen = np.sort(np.argsort(-np.array(regrets), kind="stable")[:MOST_ROWS]).tolist()
        names = self._players or [f"player {k + 1}" for k in range(len(regrets))]
        rows = [[names[k], regrets[k], _deviation(responses[k])] for k in chosen]
        grid = Grid(["player", "regret", "best response"], rows, len(regrets) - len(rows))
        heading = "an equilibrium" if self.is_equilibrium else "not an equilibrium"
        return Table(heading, "", facts, [grid])


def _deviation(point: Point | None) -> str:
    if point is None:
        return "none: the gain has no bound"
    parts = [f"{variable.name()} = {shown(value)}" for variable, value in list(point.items())[:4]]
    return ", ".join(parts + ["..."] * (len(point) > 4))
