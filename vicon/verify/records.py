"""The reports that users get."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal

import cvxpy as cp

from vicon.arrays import Array
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, points, shown

Point = dict[cp.Variable, Array]
Verdict = Literal["strongly_monotone", "monotone", "not_monotone", "unknown"]


@dataclass(frozen=True)
class Later:
    """A field's value, computed when it is first read: every solve checks, and few look."""

    compute: Callable[[], Any]


def later(compute: Callable[[], Any]) -> Any:
    return Later(compute)


@dataclass(frozen=True, eq=False, repr=False)
class Monotonicity(Tabular):
    """Whether (F(x) - F(y))'(x - y) >= 0 for all feasible x and y.

    Attributes:
        verdict: `"strongly_monotone"` or `"monotone"` (proved), `"not_monotone"` (refuted by
            `witness`), or `"unknown"`.
        reason: The argument behind the verdict.
        modulus: A proved m with (F(x) - F(y))'(x - y) >= m |x - y|², or None without a proof.
        lipschitz: A proved L with |F(x) - F(y)| <= L |x - y|, or None.
        witness: Beside `"not_monotone"`, two feasible points as `{variable: value}`.
        weights: Beside `"not_monotone"`, positive multipliers of the players' costs, in order,
            that make the game monotone; None if none were found.
    """

    verdict: Verdict
    reason: str
    modulus: float | None = None
    lipschitz: float | None = None
    witness: tuple[Point, Point] | None = None
    weights: tuple[float, ...] | None = None

    def __getattribute__(self, name: str) -> Any:
        value = object.__getattribute__(self, name)
        if isinstance(value, Later):
            value = value.compute()
            object.__setattr__(self, name, value)
        return value

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _table(self) -> Table:
        facts = {"modulus": self.modulus, "lipschitz": self.lipschitz, "weights": self.weights}
        pair = dict(zip("ab", self.witness or (), strict=False))
        return Table(self.verdict, self.reason, facts, [points("witness", pair)] if pair else [])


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
