"""From a task and its options to a `Result`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.job import Job
from vicon.engines.methods.method import Method
from vicon.engines.run import Clock, Gauges, Run, Stop
from vicon.errors import warn
from vicon.numeric.convex import ProjectionFailed
from vicon.numeric.frame import Frame
from vicon.result import Result
from vicon.solving import answer
from vicon.solving.choice import CONVEX, choose, monotone_form
from vicon.solving.options import Options
from vicon.solving.progress import Progress
from vicon.solving.published import PlainRun
from vicon.solving.task import Task
from vicon.solving.verdict import judge
from vicon.verify.check import certify
from vicon.verify.convexity import curvature
from vicon.verify.monotonicity import check_monotonicity, structure

_GRACE_SECONDS = 0.25  # for checking the point of a run that was cut off


def solve(build: Callable[[], Task], options: Options) -> Result:
    clock = Clock(options.time_limit)
    with np.errstate(all="ignore"):
        result = _Solve(build(), options, clock).result()
    if options.verbose:
        print(f"{result.status}: {result.message}")
    return result


class _Solve:
    def __init__(self, declared: Task, options: Options, clock: Clock) -> None:
        self.declared, self.options, self.clock = declared, options, clock
        self.start = declared.start(options.start)
        self.task = monotone_form(declared, options.check)
        self.method: Method = choose(self.task, options.method, not options.accelerate)
        given = options.of(self.method)
        plain = not options.accelerate or self.method.accelerated is None
        self.plain = PlainRun(self.task, self.method, options, given, self.start) if plain else None

    def result(self) -> Result:
        task, options, plain = self.task, self.options, self.plain
        first = self.start if plain else task.extend(self.start)
        gauges = plain.gauges() if plain else self._gauges(first)
        self.progress = Progress(options.verbose, self.method.name, task.size)
        run = Run(self.clock, options.max_iters, gauges, self._observe, first)
        stop = None
        try:
            run.step(first, 0)
            point = plain.run(run) if plain else self._accelerated(run, first)
        except Stop as caught:
            point, stop = run.best, caught
        except KeyboardInterrupt:
            point, stop = run.best, Stop("interrupted", "The run was interrupted.")
        except ProjectionFailed as failure:
            point, stop = run.best, Stop("numerical_error", f"{failure}.")
        finally:
            self.progress.close()
        if stop is not None and stop.status == "no_equilibrium" and task.feasible.diameter < np.inf:
            stop = Stop("numerical_error", "The steps stopped making progress.")
        if stop is not None and stop.status in ("no_equilibrium", "unbounded"):
            answer.assign(self.declared, None, [])
            return self._pointless(run, stop)
        result = self._checked(run, point, stop)
        return plain.finish(result) if plain else result

    def _gauges(self, first: Array) -> Gauges:
        """Cheap measures for the history, in the scales of the start."""
        system = self.task.system
        frame = Frame.balanced(system, first, system.operator(first))
        return Gauges(
            self.task.size, lambda z: largest(frame.gap(z, system.operator(z))), self.task.value
        )

    def _observe(self, run: Run, point: Array) -> bool:
        self.progress.update(run)
        if self.options.callback is None:
            return False
        so_far = self._record(run, "running", "The run goes on.", run.rows[-1][2], point)
        with np.errstate(divide="warn", over="warn", invalid="warn"):
            return bool(self.options.callback(so_far))

    def _accelerated(self, run: Run, first: Array) -> Array:
        task, forced = self.task, self.options.projection == "cvxpy"
        project = task.inner.feasible.through_cvxpy if forced else None
        solver = Solver(run, min(max(self.options.tol, 1e-13), 1e-8), project)
        job = Job(task.system, first, run, solver, structure(task.inner).monotone, task.selection)
        if task.outer is not None and task.has_objective:
            job = replace(job, cost=task.cost, convex=curvature(task.outer) in CONVEX)
        assert self.method.accelerated is not None
        return self.method.accelerated(job)

    def _checked(self, run: Run, point: Array, stop: Stop | None) -> Result:
        task, options = self.task, self.options
        hurried = stop is not None and stop.status in ("time_limit", "interrupted")
        clock = Clock(_GRACE_SECONDS if hurried else None)
        verdict = judge(task, point, options.tol, clock, self.start, bare=self.plain is not None)
        x, z = point[: task.size], verdict.z
        if task is not self.declared and verdict.status is not None:
            # The weights scaled the multipliers.
            own = certify(self.declared.inner, x, Clock())[0]
            z = np.concatenate([own, z[len(own) :]])
        status, message = verdict.status, verdict.message
        if status is None:
            if stop is None and self.plain is None:
                stop = Stop("numerical_error", "The steps stopped making progress.")
            elif stop is None:
                stop = Stop("iteration_limit", f"The {run.iterations} steps asked for were taken.")
            status, message = stop.status, f"{stop.message} {message}"
        run.close(point, verdict.residual)
        result = self._record(run, status, message, verdict.residual, point)
        priced = np.isfinite(verdict.residual) and (verdict.status or task is self.declared)
        prices = answer.duals(self.declared, z) if priced else []
        if verdict.status is None and (options.accelerate or status != "iteration_limit"):
            warn(f"{status}: {result.message}")
        answer.assign(self.declared, x, prices)
        return result

    def _pointless(self, run: Run, stop: Stop) -> Result:
        result = self._record(run, stop.status, stop.message, np.inf, run.best)
        value = None
        if stop.status == "unbounded" and self.task.outer is not None and self.task.has_objective:
            value = -self.task.outer.roles[0].sign * np.inf
        return replace(result, value=value, _values=None)

    def _record(self, run: Run, status: str, message: str, residual: float, point: Array) -> Result:
        task = self.task
        return Result(
            status,
            message,
            task.value(point) if task.has_objective else None,
            float(residual),
            run.iterations,
            self.method.name,
            check_monotonicity(self.declared.inner),
            run.history(),
            _values=task.values(point),
        )
