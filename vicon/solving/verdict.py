"""The status of a point, from a check that knows nothing of how the point was made."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array
from vicon.certify.audit import disagreement
from vicon.engines.scaling import residual
from vicon.interrupts import Clock, Stop, limited
from vicon.numeric.instance import KINKS_OF, OBJECTIVE, Instance
from vicon.numeric.kkt import kkt_of
from vicon.proofs.convexity import curvature, unproved_costs
from vicon.proofs.monotonicity import structure
from vicon.solving.choice import CONVEX
from vicon.solving.evidence import Checked, check, check_bare
from vicon.solving.selected import is_unique, selection_error
from vicon.solving.task import Task


@dataclass(frozen=True)
class Verdict:
    status: str | None  # None if the point falls short
    message: str
    residual: float
    z: Array  # the point with multipliers


def judge(
    task: Task,
    point: Array,
    tol: float,
    clock: Clock,
    start: Array,
    bare: bool,
    known: Checked | None = None,
) -> Verdict:
    """`point` is a whole z, or if `bare` an x for which the multipliers must still be found."""
    x, z, error = point[: task.size], task.extend(point) if bare else point, np.inf
    try:
        count = kkt_of(task.inner).size
        if known is None:
            known = (
                check_bare(task.inner, x, clock) if bare else check(task.inner, z[:count], clock)
            )
        z, error = np.concatenate([known.z, z[count:]]), known.residual
        if not error <= tol:
            return Verdict(None, f"The residual is {error:.1e}, above tol = {tol:g}.", error, z)
        for level in (task.inner, task.outer):
            if level is not None and (fault := disagreement(level, x, tol)):
                return Verdict(None, f"At the point found, {fault}.", error, z)
        z, outer_error = selection_error(task, z, tol, clock)
        with limited(clock):
            missing = missing_proofs(task) if outer_error <= tol else []
    except Stop:
        error = error if np.isfinite(error) else max(residual(task.system, z), 2 * tol)
        return Verdict(None, "No time was left to check the point in full.", error, z)
    if not outer_error <= tol:
        message = f"The point is an equilibrium, but its selection's residual is {outer_error:.1e}."
        return Verdict(None, message, error, z)
    if missing:
        message = f"The first-order conditions hold, but {'; and '.join(missing)}."
        return Verdict("stationary", message, error, z)
    if task.outer is None:
        return Verdict("optimal", "The point is an equilibrium.", error, z)
    what = "is optimal" if task.goal else "solves the outer VI"
    return Verdict(
        "optimal", f"The point is an equilibrium, and {what} over all of them.", error, z
    )


def is_at_domains_edge(instance: Instance, x: Array) -> bool:
    """Whether F is undefined at points that the bounds allow, a short way from x."""
    step, feasible = 1e-4 * (np.abs(x) + np.abs(instance.start) + 1e-6), instance.feasible
    beside = [np.clip(x + sign * step, feasible.lower, feasible.upper) for sign in (-1, 1)]
    return any(np.isnan(instance.operator(point)).any() for point in beside)


def missing_proofs(task: Task) -> list[str]:
    missing = []
    for level in (task.inner,) if task.has_objective else (task.inner, task.outer):
        if level is not None and level.roles and (titles := unproved_costs(level)):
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
        missing.append("F is not proved monotone, so there may be better equilibria elsewhere")
    if task.has_objective and curvature(task.outer) not in CONVEX:
        shape = "convex" if task.outer.roles[0].sign > 0 else "concave"
        missing.append(f"the objective is not proved {shape}, so the optimum may be only local")
    return missing
