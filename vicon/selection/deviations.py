"""Telling equilibria from other points that meet the first-order conditions.

Where a cost is not convex, such a point may be a player's local minimum, or even a maximum. The
search of `verify` then finds a better move, and a solve from there often ends at an equilibrium.
"""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat, largest
from vicon.numeric.instance import Derived, Instance
from vicon.proofs.convexity import unproved_players
from vicon.solving.outcome import Outcome
from vicon.tolerances import DEFAULT_TOL, ROUNDING, VERIFY_TOL
from vicon.verify.coupled import verify_coupled
from vicon.verify.report import verify

GAINS = "a player whose cost is not convex gains by moving away from the point found"
_RESTARTS = 2  # from the players' better moves, which may lead round in a circle

Start = dict[cp.Variable, Array]


def better_moves(instance: Instance, x: Array) -> Start | None:
    """x with the move of the player who gains most, or None if no one is shown to gain."""
    if not (instance.has_players and unproved_players(instance)):
        return None
    x, checked = x[: len(instance.declared_entries)], _checked(instance)
    for other, moves in checked:
        if np.allclose(x, other, rtol=DEFAULT_TOL, atol=ROUNDING * largest(x)):
            return moves
    checked.append((x, _search(instance.plain or instance, x)))
    return checked[-1][1]


@Derived
def _checked(instance: Instance) -> list[tuple[Array, Start | None]]:
    """The points searched so far, since many starts end at the same one."""
    return []


def _search(plain: Instance, x: Array) -> Start | None:
    check = verify if plain.coupling is None else verify_coupled
    layout, report = (plain.coupling or plain).layout, check(plain, x, has_gap=False)
    if VERIFY_TOL < report.residual < np.inf:  # a point from a solve with a loose tol
        report = check(plain, x, 2 * report.residual, has_gap=False)
    if report.is_equilibrium or not (report.regrets and any(report.regrets)):
        return None
    assert report.best_responses is not None
    moved = x.copy()
    for variable, value in (report.best_responses[int(np.argmax(report.regrets))] or {}).items():
        moved[layout.index[variable.id]] = flat(value)
    return layout.point(moved)


def unrefuted(
    instance: Instance, outcome: Outcome, solve: Callable[[Start], Outcome]
) -> Outcome | None:
    """The outcome, or if a player gains there, one from their move. None if all are refuted."""
    for restarts_left in range(_RESTARTS, -1, -1):
        if outcome.result.status != "stationary" or outcome.x is None:
            return outcome
        if (start := better_moves(instance, outcome.x)) is None:
            return outcome
        if restarts_left:
            outcome = solve(start)
    return None
