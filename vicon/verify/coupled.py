"""The report on a point of a game with markets, states or generalised equilibria.

The point is checked against the game's conditions, like any other. The regrets are those of players
who take the prices as given, foresee the states, and meet their constraints at the rivals' choices.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, cast

import numpy as np

from vicon.arrays import Array, largest
from vicon.certify import deviation
from vicon.interrupts import Clock
from vicon.numeric.deviations import deviation_costs
from vicon.numeric.instance import Coupling, Instance
from vicon.numeric.kkt import kkt_of
from vicon.numeric.program import Program
from vicon.proofs.at_point import is_convex_at
from vicon.proofs.convexity import unproved_players
from vicon.solving.dual_gap import dual_gap, nearest_feasible
from vicon.solving.evidence import check, check_bare
from vicon.tolerances import VERIFY_TOL
from vicon.verify.records import Responses, Verification
from vicon.verify.report import infeasibility
from vicon.verify.responses import Priced, best_responses, inside_edges


def verify_coupled(
    instance: Instance, x: Array, tol: float = VERIFY_TOL, has_gap: bool = True
) -> Verification:
    """`x` has the declared entries."""
    coupling = instance.coupling
    assert coupling is not None
    with np.errstate(all="ignore"):
        checked, last = check_bare(instance, x, Clock()), instance.family.solution
        if checked.residual > tol and last is not None and len(last) == len(checked.z):
            # In a degenerate continuum, other multipliers may lead the witness away from x.
            checked = min(checked, check(instance, last, Clock(), x), key=lambda c: c.residual)
        passes, witness = checked.residual <= tol, checked.z[: instance.layout.size]
        passes = passes and _meets_rows(coupling, x, tol)
        is_convex = not unproved_players(instance) or (passes and is_convex_at(coupling, witness))
        alone = coupling.each_alone
        game, whole = alone.players, alone.to_players(x)
        smooth, y = game.smooth() if game.smooth else game, whole[: game.layout.size]
        inside, z = nearest_feasible(game, y), None
        if passes:
            near = alone.to_players(witness if alone is coupling else witness[: len(x)])
            inside, z = near[: len(y)], kkt_of(smooth).extend(near)
        given = np.arange(len(coupling.roles.places), len(x))
        found = best_responses(game, y, inside, z, Priced(alone.rows, given, passes, is_convex))
        found = replace(found, y=inside_edges(game, found.y))
        if z is not None and not is_convex:
            costs = deviation_costs(game, inside)[0]
            passes = deviation.is_equilibrium(game, checked.residual, tol, z, found.y, costs)
        count, owners = len(coupling.roles), game.roles.owners(len(y))
        now, least = game.cost_values(y)[:count], found.costs[:count]
        gains = np.where(np.isfinite(now), np.fmax(now - least, 0.0), np.inf)
        stays = np.r_[(gains == 0) & (passes or not found.is_solved), True]
        moved = np.where(stays[owners], inside, found.y)[: len(x)]
        declared = replace(instance, layout=coupling.layout, roles=coupling.roles)
        responses = Responses.of(declared, x, moved, np.isfinite(least))
        gap, side = np.nan, cast(Literal["exact", "lower bound"], "lower bound")
        if has_gap and coupling.is_direct:
            near = witness if passes else nearest_feasible(instance, x)
            gap, side = dual_gap(instance, x, near, passes)
        missed = max(
            infeasibility(game, y), largest(alone.rows.excess(whole)), coupling.state_error(x)
        )
        regrets = tuple(gains.tolist())
        return Verification(
            bool(passes), float(checked.residual), missed, gap, side, regrets, responses
        )


def _meets_rows(coupling: Coupling, x: Array, tol: float) -> bool:
    """Whether x meets the priced rows, each to within the sizes of the variables that it holds.

    The check of a point reads an entry as zero if it is rounding beside the largest of all. A
    projection keeps the constraints of a feasible set from being lost so, but not these rows.
    """
    rows, y = coupling.rows, coupling.to_players(x)
    sizes, program = np.abs(y), Program(rows.space, rows.forms)
    for index in coupling.layout.index.values():
        sizes[index] = largest(x[index])
    terms = program.magnitude(y) + program.jacobian(y).absolute @ sizes
    return not (np.abs(rows.excess(y)) > tol * terms).any()
