"""IPR-EG for a smooth objective f that need not be convex (the paper's Algorithm 3).

Projected gradient steps on the set of equilibria,

    x+ = project_SOL(x - outer_step * grad f(x)),

where ir-eg-sm makes each projection of a point p, with H(x) = x - p and mu_H = 1/2. Published, outer
step k takes T_k = max(k ** (1.5 M), 151) inner steps at eta = 6 ln(T_k) / (step T_k). With weak
sharpness alpha of order M = 1, it takes tau ln(k + 1) steps at a constant eta.

Accelerated, the projections are exact, distances are in scaled units, and the outer step grows
while f falls. The result is a stationary point, which need not be the global optimum.
"""

from __future__ import annotations

import math

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.methods.method import AT_LEAST_ONE, POSITIVE, Job, Method
from vicon.engines.recursion import Published, Schedule, State
from vicon.engines.restarts import MARGIN, Horizon, regularise, settle, unbounded
from vicon.engines.run import Run, Stop
from vicon.errors import ModelError
from vicon.numeric.operators import pull

_MOST_OUTER_STEPS = 300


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
    """The largest eta <= alpha L / (2 sqrt(2) D_X L + C_f) with step eta / 2 + (step eta)² <= 1/4."""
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


def accelerated(job: Job) -> Array:
    problem, cost, solver, size = job.selection, job.cost, job.quiet, job.system.size
    assert problem is not None and cost is not None
    z = solver.find(job.system, job.start, job.monotone)
    job.run.hold(z)
    horizon, own = Horizon(problem, z), np.arange(len(z)) < size
    rng = np.random.default_rng(0)

    def project(point: Array, direction: Array, length: float) -> Array:
        """The equilibrium nearest to a point `length` units along a gradient."""
        frame = problem.frame(z)[0]
        scaled = np.where(own, direction * frame.unit, 0.0)
        open_ = np.abs(job.system.operator(z)) < 1e-9 * frame.force
        scaled /= largest(scaled[open_]) or largest(scaled) or 1.0
        target = point + np.clip(length * scaled, -1e6 * length, 1e6 * length) * frame.unit
        return regularise(problem, pull(target, own / frame.unit**2), z, solver).z

    def descent(point: Array) -> Array:
        return -problem.outer(problem.finite(point, problem.frame(z)[0].unit, 1e-9))

    def improves(point: Array) -> bool:
        return cost(point) < cost(z) - 1e-12 * abs(cost(z))

    # The first step leaves from the start, which need not be an equilibrium.
    length, gains = 0.1, [0.0]
    first = project(job.start, descent(job.start), length)
    z = first if np.isfinite(cost(first)) or not np.isfinite(cost(z)) else z
    for _ in range(_MOST_OUTER_STEPS):
        job.run.hold(z)
        job.run.step(z)
        if horizon.has_passed(z) and (job.convex or gains[-1] >= max(gains) > 0):
            raise unbounded()
        settled = settle(problem, problem.outer, z, solver, cost=cost)
        if settled.error <= MARGIN * solver.tol or length < 1e-9:
            z = settled.z
            if job.convex or length < 1e-9:
                return z
            # A maximum or a saddle is stationary too: try a short step either way.
            noise = rng.standard_normal(len(z)) / problem.frame(z)[0].unit
            trials = (project(z, sign * noise, 1e-2) for sign in (1, -1))
            if (after := next(filter(improves, trials), None)) is None:
                return z
        else:
            z = settled.z
            while not improves(after := project(z, descent(z), length)) and length >= 1e-9:
                length /= 8
            if length < 1e-9:
                return z
            length *= 4
        gains.append(cost(z) - cost(after))
        z = after
    raise Stop("iteration_limit", f"The limit of {_MOST_OUTER_STEPS} outer steps was reached.")


OPTIONS = {"step": POSITIVE, "outer_step": POSITIVE, "sharpness": POSITIVE, "order": AT_LEAST_ONE}
METHOD = Method("ipr-eg", "objective", accelerated, published, OPTIONS)
