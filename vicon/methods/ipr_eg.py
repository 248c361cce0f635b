"""IPR-EG for a smooth objective f that need not be convex (the paper's Algorithm 3).

Projected gradient steps on the set of equilibria,

    x+ = project_SOL(x - outer_step * grad f(x)),

where ir-eg-sm makes each projection of a point p, with H(x) = x - p and mu_H = 1/2. Outer
step k takes T_k = max(k ** (1.5 M), 151) inner steps at eta = 6 ln(T_k) / (step T_k). With weak
sharpness alpha of order M = 1, it takes tau ln(k + 1) steps at a constant eta.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from vicon.arrays import Array
from vicon.engines.projected import projected_gradient
from vicon.engines.run import Run
from vicon.errors import ModelError
from vicon.methods.method import POSITIVE, SHARPNESS, Method
from vicon.published import bounds
from vicon.published.loop import State
from vicon.published.recursion import Schedule
from vicon.published.setting import Output, Published


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    outer_step: float | None = None,
    sharpness: float | None = None,
    order: float = 1,
) -> Array:
    steps, sharp = problem.iterations, bounds.Sharpness(sharpness, order)
    step = step or problem.safe_step()
    outer_step = outer_step or problem.default_outer_step()
    problem.require(step * problem.lipschitz_F(), 0.5, "step <= 1 / (2 L_F)")
    problem.require(outer_step * problem.lipschitz_H(), 0.5, "outer_step <= 1 / (2 L)")
    smoothness = problem.lipschitz_H() or 1 / (2 * outer_step)
    constant = _sharp_eta(problem, step, smoothness, sharp.linear) if sharp.linear else 0.0
    plan = bounds.Projections(step, outer_step, smoothness, order, constant)
    problem.promise(partial(bounds.nonconvex, plan, sharp, steps), step)
    if sharpness is None:
        problem.unmet.append("weak sharpness is not known (give sharpness=)")
    loop = problem.open(run, 2 * steps * plan.at(steps // 2)[0], with_H=False)
    x, best, shortest = problem.start, None, math.inf
    for k in range(steps):
        count, eta = plan.at(k)
        inner = Schedule(step, eta, modulus=0.5, spring=eta)
        state = loop.take(inner, State(x, x), count, x - outer_step * problem.H(x))
        # The step is outer_step times the residual mapping, up to the projection's error.
        if k >= steps // 2 and (length := float(np.linalg.norm(state.mean - x))) < shortest:
            best, shortest = x, length
        x = state.mean
        if k + 1 == steps:
            problem.best_iterate = best
        problem.report(run, Output(x, k + 1, state.ratio))
    return x


def _sharp_eta(problem: Published, step: float, smoothness: float, sharpness: float) -> float:
    """The largest eta that both of the algorithm's conditions allow.

    They are eta <= alpha L / (2 sqrt(2) D_X L + C_f) and step eta / 2 + (step eta)² <= 1/4.
    """
    diameter = problem.diameter()  # sqrt(2) D_X
    if diameter == np.inf or smoothness == np.inf:
        raise ModelError(
            "sharpness= sets eta from the diameter of the feasible set and the objective's "
            "smoothness, and one is unbounded here. Bound the variables, or leave sharpness out."
        )
    threshold = sharpness * smoothness / (2 * diameter * smoothness + problem.steepest() or 1.0)
    return min(threshold, (math.sqrt(5) - 1) / (4 * step))


OPTIONS = {"step": POSITIVE, "outer_step": POSITIVE} | SHARPNESS
METHOD = Method("ipr-eg", "objective", projected_gradient, published, OPTIONS)
