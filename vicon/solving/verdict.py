"""Putting a run's point through the checks in turn. `certify/status.py` decides what follows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array
from vicon.certify.audit import disagreement
from vicon.certify.status import Findings, decide
from vicon.engines.scaling import residual
from vicon.interrupts import Clock, Stop, limited
from vicon.numeric.instance import KINKS_OF, OBJECTIVE, Instance
from vicon.numeric.kkt import kkt_of
from vicon.proofs.at_point import is_convex_at
from vicon.proofs.convexity import curvature, unproved_costs
from vicon.proofs.monotonicity import structure
from vicon.solving.choice import CONVEX
from vicon.solving.evidence import Checked, check, check_bare
from vicon.solving.selected import is_unique, selection_error
from vicon.solving.task import Task
from vicon.tolerances import VERIFY_TOL

_BESIDE = 1e-4  # the relative distance at which steps that cannot cross an edge come to rest


@dataclass(frozen=True)
class Verdict:
    status: str | None  # None if the point falls short
    message: str
    residual: float
    z: Array  # the point with multipliers


def judge(
    task: Task, point: Array, tol: float, clock: Clock, bare: bool, known: Checked | None = None
) -> Verdict:
    """`point` is a whole z, or if `bare` an x for which the multipliers must still be found."""
    x, z, count = point[: task.size], task.extend(point) if bare else point, kkt_of(task.inner).size
    found = Findings(np.inf, None if task.outer is None else "objective" if task.goal else "VI")
    try:
        with limited(clock):
            if known is None:
                inner = task.inner
                known = check_bare(inner, x, clock) if bare else check(inner, z[:count], clock)
            z = np.concatenate([known.z, z[count:]])
            found = replace(found, residual=known.residual, is_level=known.is_level)
            if found.residual <= tol:
                faults = (
                    disagreement(level, x, tol) for level in (task.inner, task.outer) if level
                )
                found = replace(found, disagreement=next(filter(None, faults), None))
            if found.residual <= tol and not found.disagreement:
                z, error = selection_error(task, z, tol, clock)
                found = replace(found, selection_residual=error)
            if found.selection_residual <= tol:
                found = replace(found, missing_proofs=missing_proofs(task, z[: task.size]))
    except Stop:
        error = found.residual
        error = error if np.isfinite(error) else max(residual(task.system, z), 2 * tol)
        return Verdict(None, "No time was left to check the point in full.", error, z)
    return Verdict(*decide(found, tol), found.residual, z)


def is_at_domains_edge(instance: Instance, x: Array) -> bool:
    """Whether F is undefined at points that the linear inequalities allow, a short way from x."""
    feasible, step = instance.feasible, _BESIDE * (np.abs(x) + np.abs(instance.start) + VERIFY_TOL)
    beside = [np.clip(x + sign * step, feasible.lower, feasible.upper) for sign in (-1, 1)]
    linear = feasible.linear
    allowed = (p for p in beside if ((linear.rows @ p <= linear.rhs) | linear.equal).all())
    return any(np.isnan(instance.operator(point)).any() for point in allowed)


def missing_proofs(task: Task, x: Array | None = None) -> list[str]:
    """A coupled game may have a proof that holds only at the equilibrium x."""
    missing = []
    for level in (task.inner,) if task.has_objective else (task.inner, task.outer):
        if level is not None and level.has_players and (titles := unproved_costs(level)):
            if x is not None and level.coupling is not None and is_convex_at(level.coupling, x):
                continue
            titles = [title for title in titles if not title.startswith(KINKS_OF)] or titles
            others = f" and {len(titles) - 1} more" if len(titles) > 1 else ""
            cost = f"the cost of {titles[0]}{others} is not proved convex in its own variables"
            alone = titles[0] == OBJECTIVE
            missing.append(
                "the objective is not proved convex, so the optimum may be only local"
                if alone
                else cost
            )
    if task.outer is None or is_unique(task):
        return missing
    if not structure(task.inner).monotone:
        missing.append(
            "the model is not proved monotone, so there may be better equilibria elsewhere"
        )
    if task.has_objective and curvature(task.outer) not in CONVEX:
        shape = "convex" if task.outer.roles[0].sign > 0 else "concave"
        missing.append(f"the objective is not proved {shape}, so the optimum may be only local")
    return missing
