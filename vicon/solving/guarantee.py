"""Whether a theorem's assumptions are proved for a published run, and the facts that it needs."""

from __future__ import annotations

import math

import numpy as np

from vicon.arrays import EPS
from vicon.numeric.extent import Extent
from vicon.proofs import constants
from vicon.proofs.monotonicity import Monotonicity, structure
from vicon.published.bounds import Facts
from vicon.published.setting import Output, Published
from vicon.solving.task import Task

_SOLVER_ERROR = 1e-8  # of a projection through CVXPY


def unproved(task: Task, declared: Monotonicity, needs: str) -> list[str]:
    """The assumptions on F and H that lack a proof. `needs` is what the method asks of H."""
    assert task.outer is not None
    if task.inner.plain or task.outer.plain or (task.goal and not task.has_objective):
        return ["the model has kinks, so F or H has no Lipschitz constant"]
    missing = []
    if declared.verdict not in ("monotone", "strongly_monotone"):
        missing.append("F, as declared, is not proved monotone")
    if _is_restricted(task):
        missing.append("the outer VI has constraints of its own, which the theorems do not cover")
    name = "the objective's gradient" if task.has_objective else "H"
    for title, level in (("F", task.inner), (name, task.outer)):
        if not constants.lipschitz(level)[1]:
            missing.append(f"{title} has no proved Lipschitz constant")
    shape = "monotone"
    if task.has_objective:
        name, shape = "the objective", "convex" if task.outer.roles[0].sign > 0 else "concave"
    if needs == "monotone" and not structure(task.outer).monotone:
        missing.append(f"{name} is not proved {shape}")
    if needs == "strongly monotone" and not constants.modulus(task.outer)[1]:
        missing.append(f"{name} is not proved strongly {shape}")
    return missing


def _is_restricted(task: Task) -> bool:
    """Whether the outer level may cut something off X."""
    limits, own = task.limits, task.inner.feasible
    if limits is None:
        return False
    known = {requirement.constraint.id for requirement in own.requirements}
    extra = limits.subset([r for r in limits.requirements if r.constraint.id not in known])
    is_box = extra.is_polyhedral and not len(extra.linear.rhs)
    return not (is_box and (extra.lower <= own.lower).all() and (extra.upper >= own.upper).all())


def steepest(task: Task, problem: Published, box: Extent) -> float:
    """C_H: a bound on |H| over X, if L_H is one."""
    assert task.outer is not None
    H, lipschitz = task.outer.operator, problem.lipschitz_H()
    bound = float(np.linalg.norm(H(problem.start))) + (lipschitz and lipschitz * box.diameter)
    if H.is_affine and box.diameter < np.inf:
        centre, radius = (box.lower + box.upper) / 2, (box.upper - box.lower) / 2
        sizes = np.abs(H(centre)) + H.jacobian(centre).absolute @ radius
        bound = min(bound, float(np.linalg.norm(sizes)))
    return bound


def facts(task: Task, problem: Published, box: Extent, output: Output) -> Facts:
    x, step, F, norm = output.x, problem.step, task.inner.operator, np.linalg.norm
    force, size = F(x), float(norm(np.maximum(np.abs(box.lower), np.abs(box.upper))))
    terms = size + step * float(norm(F.magnitude(x)))
    error = terms * (_SOLVER_ERROR if problem.product is None else 8 * EPS)
    # By monotonicity F(y)'(x - y) <= F(x)'(x - y), which is greatest at a corner of the box.
    gap = force @ (x - np.where(force > 0, box.lower, box.upper)) + error * box.diameter / step
    return Facts(
        K=output.steps,
        L_F=problem.lipschitz_F(),
        L_H=problem.lipschitz_H(),
        D=box.diameter / math.sqrt(2),
        C=steepest(task, problem, box),
        has_objective=task.has_objective,
        gap=max(float(gap), 0.0),
        force=float(norm(force)),
        slope=float(norm(problem.H(x))),
        step_error=error,
        mean_error=error + EPS * output.terms * size,
    )
