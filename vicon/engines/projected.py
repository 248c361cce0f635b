"""The accelerated IPR-EG: projected gradient steps on the set of equilibria.

Each projection is an accelerated ir-eg-sm run with H(x) = x - p. Distances are in scaled units, and
the outer step grows while the objective falls. The result is a stationary point.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.job import Job
from vicon.engines.restarts import MARGIN, Divergence, proximal_step, regularise, settle, unbounded
from vicon.interrupts import Stop
from vicon.numeric.operators import pull

_MOST_OUTER_STEPS = 300


def descend(job: Job) -> Array:
    problem, cost, solver, size = job.selection, job.cost, job.quiet, job.system.size
    assert problem is not None and cost is not None
    z = solver.find(job.system, job.start, job.monotone)
    job.run.hold(z)
    horizon, own = Divergence(problem, z), np.arange(len(z)) < size
    rng = np.random.default_rng(0)

    def project(point: Array, direction: Array, length: float) -> Array:
        """The equilibrium nearest to a point `length` units along a gradient."""
        scaling = problem.scaling(z)[0]
        scaled = np.where(own, direction * scaling.unit, 0.0)
        open_ = np.abs(job.system.operator(z)) < 1e-9 * scaling.force
        scaled /= largest(scaled[open_]) or largest(scaled) or 1.0
        target = point + np.clip(length * scaled, -1e6 * length, 1e6 * length) * scaling.unit
        return regularise(problem, pull(target, own / scaling.unit**2), z, solver).z

    def descent(point: Array) -> Array:
        return -problem.outer(problem.finite(point, problem.scaling(z)[0].unit, 1e-9))

    def improves(point: Array) -> bool:
        return cost(point) < cost(z) - 1e-12 * abs(cost(z))

    # The first step leaves from the start, which need not be an equilibrium.
    length, gains = 0.1, [0.0]
    first = project(job.start, descent(job.start), length)
    z = first if np.isfinite(cost(first)) or not np.isfinite(cost(z)) else z
    for _ in range(_MOST_OUTER_STEPS):
        job.run.hold(z)
        job.run.step(z)
        settled = settle(problem, problem.outer, z, solver, cost=cost)
        if horizon.has_passed(settled, solver.tol) and (job.convex or gains[-1] >= max(gains) > 0):
            raise unbounded()
        # Close to a minimum the cost no longer tells steps apart; proximal steps finish.
        while MARGIN * solver.tol < settled.error < 1e-2:
            finished = proximal_step(problem, settled.z, 1e-3, solver)
            level = cost(settled.z) + 1e-9 * abs(cost(settled.z))
            if not (finished.error < settled.error / 2 and cost(finished.z) <= level):
                break
            settled = finished
        z, after = settled.z, None
        while settled.error > MARGIN * solver.tol and after is None and length > 1e-9:
            trial = project(z, descent(z), length)
            after, length = (trial, 4 * length) if improves(trial) else (None, length / 30)
        if after is None and not job.convex:
            # A maximum or a saddle is stationary too: try a short step either way.
            noise, length = rng.standard_normal(len(z)) / problem.scaling(z)[0].unit, 0.1
            after = next(filter(improves, (project(z, s * noise, 1e-2) for s in (1, -1))), None)
        if after is None:
            return z
        gains.append(cost(z) - cost(after))
        z = after
    raise Stop("iteration_limit", f"The limit of {_MOST_OUTER_STEPS} outer steps was reached.")
