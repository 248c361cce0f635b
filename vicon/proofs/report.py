"""The report of `check_monotonicity`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends.threads import numerics
from vicon.display.formulas import plain
from vicon.display.table import MOST_ROWS, Table, Tabular, points, shown
from vicon.interrupts import Stop

Point = dict[cp.Variable, Array]
Verdict = Literal["strongly_monotone", "monotone", "not_monotone", "unknown"]


@dataclass(frozen=True)
class Later:
    """A field's value, computed when it is first read: every solve checks, and few look.

    If a running solve's time limit cuts that short, the reader gets `meanwhile`, which is not kept.
    """

    compute: Callable[[], Any]
    meanwhile: Any


def later(compute: Callable[[], Any], meanwhile: Any = None) -> Any:
    return Later(compute, meanwhile)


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
            that make the game monotone; None if none were found. A VI has a number or an array
            for each part of F.
    """

    verdict: Verdict
    reason: str
    modulus: float | None = None
    lipschitz: float | None = None
    witness: tuple[Point, Point] | None = None
    weights: tuple[float | Array, ...] | None = None

    def __getattribute__(self, name: str) -> Any:
        value = _field(self, name)
        return plain(value) if name == "reason" else value

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: _field(self, field.name) for field in fields(self)}

    def _table(self) -> Table:
        weights: Any = self.weights
        if weights is not None and any(map(np.ndim, weights)):
            weights = ", ".join(map(shown, weights[:MOST_ROWS])) + ", ..." * (
                len(weights) > MOST_ROWS
            )
        facts = {"modulus": self.modulus, "lipschitz": self.lipschitz, "weights": weights}
        pair = dict(zip("ab", self.witness or (), strict=False))
        return Table(self.verdict, argument(self), facts, [points("witness", pair)] if pair else [])


def _field(report: Monotonicity, name: str) -> Any:
    value = object.__getattribute__(report, name)
    if isinstance(value, Later):
        try:
            with numerics():
                value = value.compute()
        except Stop:
            return value.meanwhile
        object.__setattr__(report, name, value)
    return value


def argument(report: Monotonicity) -> str:
    """The reason as it was given, with its formulas still marked."""
    return _field(report, "reason")


def with_remark(report: Monotonicity, remark: str) -> Monotonicity:
    """With a further sentence in its reason. Fields that were not yet computed stay so."""
    reason = later(lambda: f"{argument(report)} {remark}", remark)
    return Monotonicity(
        **{f.name: vars(report)[f.name] for f in fields(report)} | {"reason": reason}
    )


CUT_OFF = Monotonicity("unknown", "the solve was stopped before the analysis had finished.")


def postponed(examine: Callable[[], Monotonicity]) -> Monotonicity:
    """A report for which nothing is examined until one of its fields is read."""

    def field(name: str) -> Any:
        return later(lambda: _field(examine(), name), getattr(CUT_OFF, name))

    return Monotonicity(*(field(each.name) for each in fields(Monotonicity)))
