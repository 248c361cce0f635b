"""The status of a run's point: `optimal`, `stationary`, or no claim at all.

The first-order conditions make a point `stationary`. They are sufficient, and the point `optimal`,
if every cost is convex in its player's variables and, for a selection, if F is monotone and the
objective convex. Those proofs come from `vicon.proofs`, which reports the ones that it lacks.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from vicon.certify.optimum import Minimum
from vicon.certify.pairs import Optimum

HIDDEN = "the model is so flat that rounding hides where the equilibria lie"


@dataclass(frozen=True)
class Findings:
    """What the checks found. Each is made only if those before it have passed."""

    residual: float  # from `point.residual`
    outer: Literal["objective", "VI"] | None = None  # what selects among the equilibria
    is_level: bool = False  # from `level.is_level_along`, in a direction that does not run away
    disagreement: str | None = None  # from `audit.disagreement`
    selection_residual: float = float("inf")  # from `selection.residual`
    missing_proofs: Sequence[str] = ("no proof was tried",)


def decide(found: Findings, tol: float) -> tuple[str | None, str]:
    """The status, which is None if the point falls short, and the reason in words."""
    if not found.residual <= tol:
        return None, f"The residual is {found.residual:.1e}, above tol = {tol:g}."
    if found.disagreement:
        return None, f"At the point found, {found.disagreement}."
    if not (error := found.selection_residual) <= tol:
        return None, f"The point is an equilibrium, but its selection's residual is {error:.1e}."
    if missing := "; and ".join([*found.missing_proofs, *[HIDDEN] * found.is_level]):
        return "stationary", f"The first-order conditions hold, but {missing}."
    if found.outer is None:
        return "optimal", "The point is an equilibrium."
    what = "is optimal" if found.outer == "objective" else "solves the outer VI"
    return "optimal", f"The point is an equilibrium, and {what} over all of them."


def after_search(least: Minimum, ending: str, doubt: str) -> tuple[str, str]:
    """The status of a checked equilibrium from a global search: `optimal`, or its `ending`."""
    if least.is_proved:
        return "optimal", "The point is an equilibrium, and is optimal over all of them."
    return ending, f"The point is an equilibrium, but {doubt}."


def reaches(found: Optimum, cost: float, least_seen: float, error: float) -> bool:
    """Whether a checked equilibrium, whose cost is known to this error, has a proved optimum.

    `least_seen` is the least cost of any checked equilibrium, which no true bound exceeds.
    """
    gap = found.value - found.bound
    return (
        found.is_proved and cost - error <= found.value + gap and least_seen + error >= found.bound
    )
