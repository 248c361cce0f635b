"""The report on any point: residual, infeasibility, dual gap, regrets and best responses."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.certify import deviation
from vicon.interrupts import Clock
from vicon.numeric.deviations import deviation_costs
from vicon.numeric.instance import Instance
from vicon.proofs.convexity import unproved_players
from vicon.proofs.refutation.sampling import sampler_of
from vicon.solving.dual_gap import dual_gap, nearest_feasible
from vicon.solving.evidence import check_bare
from vicon.tolerances import VERIFY_TOL
from vicon.verify.records import Responses, Verification
from vicon.verify.responses import best_responses, inside_edges


def verify(
    instance: Instance, x: Array, tol: float = VERIFY_TOL, has_gap: bool = True
) -> Verification:
    with np.errstate(all="ignore"):
        smooth, size = instance.smooth() if instance.smooth else instance, len(x)
        checked = check_bare(smooth, x, Clock())
        passes, witness = checked.residual <= tol, checked.z[:size]
        inside = witness if passes else nearest_feasible(instance, x)
        regrets = responses = None
        if instance.roles:
            found = best_responses(instance, x, inside, checked.z if passes else None)
            found = replace(found, y=inside_edges(instance, found.y))
            # A deviation may gain by a cone's rounding. With convex costs the witness is enough.
            if passes and (not smooth.feasible.conic.cones or unproved_players(smooth)):
                costs = deviation_costs(instance, witness)[0]
                passes = deviation.is_equilibrium(
                    instance, checked.residual, tol, checked.z, found.y, costs
                )
            now = instance.cost_values(x)
            gains = np.where(np.isfinite(now), np.fmax(now - found.costs, 0.0), np.inf)
            # Where nothing was found that is better, a player may as well stay.
            stays = (gains == 0) & (passes or not found.is_solved)
            y = np.where(stays[instance.roles.owners(size)], inside, found.y)
            regrets = tuple(gains.tolist())
            responses = Responses.of(instance, x, y, np.isfinite(found.costs))
        gap, side = dual_gap(instance, x, inside, passes) if has_gap else (np.nan, "lower bound")
        residual, missed = float(checked.residual), infeasibility(instance, x)
        return Verification(bool(passes), residual, missed, gap, side, regrets, responses)


def infeasibility(instance: Instance, x: Array) -> float:
    feasible, linear = instance.feasible, instance.feasible.linear
    gaps = linear.rows @ x - linear.rhs
    found = [feasible.lower - x, x - feasible.upper, np.where(linear.equal, np.abs(gaps), gaps)]
    found.append(feasible.smooth_rows(x))
    if feasible.of_kind("conic"):
        found += sampler_of(instance).conic_residuals(x)
    # An atom is undefined outside its domain, whose own constraint then gives the distance.
    return largest(np.fmax(np.concatenate(found), 0))
