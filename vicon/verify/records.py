"""The report of `verify`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, shown
from vicon.proofs.report import Monotonicity, Point

# Released pickles look for Monotonicity in this module.
__all__ = ["Monotonicity", "Point", "Verification"]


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
    best_responses: tuple[Point | None, ...] | None = None
    _players: tuple[str, ...] = ()  # their names

    def _table(self) -> Table:
        facts = {
            "residual": self.residual,
            "infeasibility": self.infeasibility,
            "dual_gap": f"{shown(self.dual_gap)} ({self.dual_gap_is})",
        }
        regrets, responses = self.regrets or (), self.best_responses or ()
        # Of many players, those who can gain most.
        chosen = sorted(sorted(range(len(regrets)), key=lambda k: -regrets[k])[:MOST_ROWS])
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
