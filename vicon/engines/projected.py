"""The accelerated IPR-EG: projected gradient steps on the set S of equilibria,

    x+ = project_S(x - length * grad f(x)).

Each projection is one step of `engines.regularised`, with H(y) = y - p for the point p. Distances
are in scaled units, and the length grows while the objective falls. Newton steps on the optimality
conditions over S finish. An objective with kinks has no gradient, and gets proximal steps instead:

    x+ = argmin over y in S of  f(y) + |y - x|² / (2 length).

A saddle is stationary too. So the run ends only when steps from a point nearby lead no lower.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import islice

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.job import Job
from vicon.engines.proximal import first_equilibrium, proximal_points
from vicon.engines.rays import Recession
from vicon.engines.regularised import NEARBY, Candidate, Metric, limit_step, step
from vicon.interrupts import Stop
from vicon.numeric.critical import defined_beside
from vicon.numeric.operators import Affine, blend, pull
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_MOST_OUTER_STEPS = 300
_FIRST_LENGTH = 0.1  # in scaled units
_MOST_PRESSURE = 1e6  # times the length, by which a held entry's target may lie beyond its bound
_ESCAPE_STEPS = 4  # from beside a stationary point; each damps the directions that lead uphill
_MOST_SECANTS, _MOST_GROWTH = 40, 100  # steps by secants, and the factor between two lengths
_FINISHING_STEPS = 4  # proximal ones, where the cost no longer tells points apart


def projected_gradient(job: Job) -> Array:
    return _ProjectedGradient(job).run()


class _ProjectedGradient:
    def __init__(self, job: Job) -> None:
        assert job.cost is not None and job.selection is not None
        self.job, self.cost, self.problem = replace(job, solver=job.quiet), job.cost, job.selection
        self.point = first_equilibrium(self.job)
        self.metric = Metric(self.problem, self.point.z)
        self.length, self.rng = _FIRST_LENGTH, np.random.default_rng(0)

    def run(self) -> Array:
        job = self.job
        recession = Recession(job, self.problem, self.point.z)
        # The first step leaves from the start, which need not be an equilibrium.
        first = self._step(self.point, job.start, self.length)
        if first and (self.cost(first.z) < np.inf or not self.cost(self.point.z) < np.inf):
            self.point = first
        for count in range(_MOST_OUTER_STEPS):
            job.run.hold(self.point.z)
            job.run.step(self.point.z)
            if self.cost(self.point.z) == -np.inf:
                return self.point.z
            # A convex objective has no other minima, to which a long step could lead astray.
            is_local = not job.convex or count > 0
            is_done = self._finishes(
                limit_step(self.point, self.problem.outer, job.solver, is_local)
            )
            if is_done and job.convex:
                return self.point.z
            self.metric = Metric(self.problem, self.point.z)
            after = None if is_done else self._line_search()
            if after is None and not is_done and self.point.relaxation.is_tangential:
                self._by_secants()
            elif after is None and not is_done:
                any(map(self._finishes, islice(proximal_points(job, self.point), _FINISHING_STEPS)))
            if after is None and not job.convex:
                after = self._off_saddle()
            if after is None:
                return self.point.z
            recession.watch(self.point.z, after.z)
            self.point = after
        raise Stop("iteration_limit", f"The limit of {_MOST_OUTER_STEPS} outer steps was reached.")

    def _step(self, last: Candidate, origin: Array, length: float) -> Candidate | None:
        """The equilibrium that a step from `origin` leads to. It moves about `length` units."""
        problem, metric, unit = self.problem, self.metric, self.metric.unit
        if (hidden := self.job.hidden) is not None:
            spring = metric.pull(origin, (np.arange(len(unit)) < hidden) / length)
            return step(
                last, blend(len(unit), (1.0, problem.outer), (1.0, spring)), self.job.solver
            )
        at = defined_beside(problem.outer, problem.inner.domain, origin, DEFAULT_TOL * unit)
        slope = np.nan_to_num(problem.outer(at)) * unit
        steepest = largest(slope[metric.is_open]) or largest(slope) or 1.0
        slope = np.clip(slope, -_MOST_PRESSURE * steepest, _MOST_PRESSURE * steepest)
        is_variable = np.arange(len(unit)) < problem.inner.size
        matrix = pull(origin, is_variable * steepest / (length * unit**2)).matrix
        return step(last, Affine(matrix, slope / unit, origin), self.job.solver)

    def _is_below(self, trial: Candidate, other: Candidate) -> bool:
        level = self.cost(other.z)
        return self.cost(trial.z) < (level - ROUNDING * abs(level) if level < np.inf else np.inf)

    def _finishes(self, found: Candidate | None) -> bool:
        """Move to a stationary point unless it lies higher, and tell whether the checker agrees."""
        level = self.cost(self.point.z)
        if found is None or self.cost(found.z) > level + DEFAULT_TOL * abs(level):
            return False
        is_selected = self.job.is_selected(found)
        # Newton steps that failed may have run far out, where no slope is left to follow back.
        is_near = self.job.convex or self.metric.distance(self.point.z, found.z) <= 1
        if is_selected or (is_near and self.cost(found.z) <= level):
            self.point = found
        return is_selected

    def _by_secants(self) -> None:
        """Steps of Barzilai and Borwein's lengths, where the cost no longer tells points apart."""
        point, size, unit = self.point, self.problem.inner.size, self.metric.unit
        length, before = NEARBY, None
        for _ in range(_MOST_SECANTS):
            if (trial := self._step(point, point.z, length)) is None or self._finishes(trial):
                return
            move = ((trial.z - point.z) / unit)[:size]
            if before is not None and (bending := before[0] @ (before[1] - move / length)) > 0:
                after = min(before[0] @ before[0] / bending, _MOST_GROWTH * length)
            else:
                after = length
            point, before, length = trial, (move, move / length), after

    def _line_search(self) -> Candidate | None:
        while self.length > DEFAULT_TOL:
            trial = self._step(self.point, self.point.z, self.length)
            if trial and self._is_below(trial, self.point):
                self.length *= 4
                return trial
            self.length /= 30
        return None

    def _off_saddle(self) -> Candidate | None:
        """A lower point, from a short random move either way and a few steps downhill."""
        point, size, unit = self.point, self.problem.inner.size, self.metric.unit
        self.length, noise = _FIRST_LENGTH, np.zeros(len(unit))
        noise[:size] = NEARBY * unit[:size] * self.rng.standard_normal(size)
        for origin in (point.z + noise, point.z - noise):
            if self.job.hidden is None:
                trial, length = step(point, self.metric.pull(origin, 1.0), self.job.solver), NEARBY
            else:
                trial, length = self._step(point, origin, self.length), self.length
            for _ in range(_ESCAPE_STEPS):
                if trial is None or self.metric.distance(trial.z, point.z) <= DEFAULT_TOL:
                    break
                if self._is_below(trial, point):
                    return trial
                after = self._step(trial, trial.z, length)
                trial, length = (
                    (after, length)
                    if after and self._is_below(after, trial)
                    else (trial, length / 4)
                )
        return None
