"""The accelerated IPR-EG: projected gradient steps on the set S of equilibria,

    x+ = project_S(x - length * grad f(x)).

Each projection is an accelerated ir-eg-sm run with H(x) = x - p. Distances are in scaled units, and
the length grows while the objective falls. Newton steps along S finish. The result is a stationary
point from which two short random steps lead no lower.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.job import Job
from vicon.engines.proximal import first_equilibrium
from vicon.engines.rays import Recession
from vicon.engines.restarts import Candidate, proximal_step, refine, regularise
from vicon.engines.tangent import NEARBY
from vicon.interrupts import Stop
from vicon.numeric.critical import CLEAR
from vicon.numeric.operators import pull
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_MOST_OUTER_STEPS = 300
_FIRST_LENGTH = 0.1  # in scaled units
_FINISHING_PULL = 1e-3  # relative to the gradient; close to a minimum the objective curves more
_MOST_PRESSURE = 1e6  # times the length, by which a held entry's target may lie beyond its bound


def projected_gradient(job: Job) -> Array:
    return _ProjectedGradient(job).run()


class _ProjectedGradient:
    def __init__(self, job: Job) -> None:
        assert job.cost is not None
        self.job, self.cost, self.solver = job, job.cost, job.quiet
        self.problem, self.z = first_equilibrium(replace(job, solver=job.quiet))
        self.length, self.rng = _FIRST_LENGTH, np.random.default_rng(0)

    def run(self) -> Array:
        job, cost = self.job, self.cost
        recession = Recession(job, self.problem, self.z)
        # The first step leaves from the start, which need not be an equilibrium.
        first = self._projected(job.start, self._downhill(job.start), self.length)
        self.z = first if np.isfinite(cost(first)) or not np.isfinite(cost(self.z)) else self.z
        for _ in range(_MOST_OUTER_STEPS):
            job.run.hold(self.z)
            job.run.step(self.z)
            finished = self._finished()
            self.z = finished.z
            after = None if finished.is_close else self._line_search()
            if after is None and not job.convex:
                after = self._off_saddle()
            if after is None:
                return self.z
            recession.watch(self.z, after)
            self.z = after
        raise Stop("iteration_limit", f"The limit of {_MOST_OUTER_STEPS} outer steps was reached.")

    def _projected(self, point: Array, direction: Array, length: float) -> Array:
        """The equilibrium nearest to a point `length` units along a gradient."""
        problem, z = self.problem, self.z
        unit, is_variable = problem.scaling(z)[0].unit, np.arange(len(z)) < problem.inner.size
        scaled = np.where(is_variable, direction * unit, 0.0)
        scaled /= largest(scaled[problem.is_open(z)]) or largest(scaled) or 1.0
        target = point + length * np.clip(scaled, -_MOST_PRESSURE, _MOST_PRESSURE) * unit
        nearest = replace(problem, outer=pull(target, is_variable / unit**2))
        return regularise(nearest, z, self.solver).z

    def _downhill(self, point: Array) -> Array:
        depth = DEFAULT_TOL * self.problem.scaling(self.z)[0].unit
        return -self.problem.outer(self.problem.defined(point, depth))

    def _improves(self, point: Array) -> bool:
        return self.cost(point) < self.cost(self.z) - ROUNDING * abs(self.cost(self.z))

    def _finished(self) -> Candidate:
        """Close to a minimum the cost no longer tells steps apart, but its gradient does."""
        best = refine(self.problem, self.z, self.solver, cost=self.cost)
        while CLEAR < best.error < NEARBY:
            after = proximal_step(self.problem, best.z, _FINISHING_PULL, self.solver)
            level = self.cost(best.z) + DEFAULT_TOL * abs(self.cost(best.z))
            if not (after.error < best.error / 2 and self.cost(after.z) <= level):
                break
            best = after
        return best

    def _line_search(self) -> Array | None:
        while self.length > DEFAULT_TOL:
            trial = self._projected(self.z, self._downhill(self.z), self.length)
            if self._improves(trial):
                self.length *= 4
                return trial
            self.length /= 30
        return None

    def _off_saddle(self) -> Array | None:
        """A maximum or a saddle is stationary too, so try a short step either way."""
        noise = self.rng.standard_normal(len(self.z)) / self.problem.scaling(self.z)[0].unit
        self.length = _FIRST_LENGTH
        trials = (self._projected(self.z, sign * noise, NEARBY) for sign in (1, -1))
        return next(filter(self._improves, trials), None)
