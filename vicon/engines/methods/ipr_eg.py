"""IPR-EG for a smooth objective f that need not be convex (the paper's Algorithm 3).

Projected gradient steps on the set of equilibria,

    x+ = project_SOL(x - outer_step * grad f(x)),

where ir-eg-sm makes each projection of a point p, with H(x) = x - p and mu_H = 1/2. Outer
step k takes T_k = max(k ** (1.5 M), 151) inner steps at eta = 6 ln(T_k) / (step T_k). With weak
sharpness alpha of order M = 1, it takes tau ln(k + 1) steps at a constant eta.
"""

from __future__ import annotations

import math

import numpy as np

from vicon.arrays import Array
from vicon.engines.methods.method import AT_LEAST_ONE, POSITIVE, Method
from vicon.engines.projected import descend
from vicon.engines.recursion import Published, Schedule, State
from vicon.engines.run import Run
from vicon.errors import ModelError
from vicon.numeric.operators import pull


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    outer_step: float | None = None,
    sharpness: float | None = None,
    order: float = 1,
) -> Array:
    assert problem.H is not None
    step = step or problem.safe_step()
    outer_step = outer_step or 1 / math.sqrt(max(problem.iterations, 1))
    problem.require(step * problem.lipschitz_F(), 0.5, "step <= 1 / (2 L_F)")
    problem.require(outer_step * problem.lipschitz_H(), 0.5, "outer_step <= 1 / (2 L)")
    sharp_eta = _sharp_eta(problem, step, outer_step, sharpness) if sharpness and order == 1 else 0
    x = problem.start
    for k in range(problem.iterations):
        if eta := sharp_eta:
            count = max(math.ceil(-2 / math.log1p(-step * eta / 2) * math.log(k + 1)), 1)
        else:
            count = max(math.ceil(k ** (1.5 * order)), 151)
            eta = 6 * math.log(count) / (step * count)
        distance = pull(x - outer_step * problem.H(x), np.ones(len(x)))
        x = problem.chunks(distance, Schedule(step, eta, modulus=0.5), State(x, x), count, run).mean
        run.hold(x)
        run.step(x)
    return x


def _sharp_eta(problem: Published, step: float, outer_step: float, sharpness: float) -> float:
    """The largest eta that both of the algorithm's conditions allow.

    They are eta <= alpha L / (2 sqrt(2) D_X L + C_f) and step eta / 2 + (step eta)² <= 1/4.
    """
    assert problem.H is not None
    diameter = problem.diameter()  # sqrt(2) D_X
    if diameter == np.inf:
        raise ModelError(
            "sharpness= sets eta from the diameter of the feasible set, which is unbounded here. "
            "Bound the variables, or leave sharpness out."
        )
    smoothness = problem.lipschitz_H() or 1 / (2 * outer_step)
    steepest = float(np.linalg.norm(problem.H(problem.start))) + problem.lipschitz_H() * diameter
    threshold = sharpness * smoothness / (2 * diameter * smoothness + steepest or 1.0)
    return min(threshold, (math.sqrt(5) - 1) / (4 * step))


OPTIONS = {"step": POSITIVE, "outer_step": POSITIVE, "sharpness": POSITIVE, "order": AT_LEAST_ONE}
METHOD = Method("ipr-eg", "objective", descend, published, OPTIONS)
