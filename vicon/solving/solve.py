"""From a task and its options to a `Result`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.methods.method import Job, Method
from vicon.engines.recursion import Published
from vicon.engines.run import Clock, Gauges, Run, Stop
from vicon.errors import warn
from vicon.numeric.convex import ProjectionFailed
from vicon.numeric.frame import Frame
from vicon.numeric.instance import Instance
from vicon.result import Result
from vicon.solving import answer
from vicon.solving.choice import CONVEX, choose, monotone_form
from vicon.solving.options import Options
from vicon.solving.progress import Progress
from vicon.solving.task import Task
from vicon.solving.verdict import judge
from vicon.verify import constants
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
        self.method_options = options.of(self.method)
        feasible = self.task.feasible
        self.project = feasible.through_cvxpy if options.projection == "cvxpy" else feasible.project
        self.notes: list[str] = []

    def result(self) -> Result:
        task, options = self.task, self.options
        first = task.extend(self.start) if options.accelerate else self.start
        gauges = Gauges(task.size, self._gauge(first), task.value)
        self.progress = Progress(options.verbose, self.method.name, task.size)
        run = Run(self.clock, options.max_iters, gauges, self._observe, first)
        stop = None
        try:
            run.step(first, 0)
            point = self._accelerated(run, first) if options.accelerate else self._published(run)
        except Stop as caught:
            point, stop = run.best, caught
        except KeyboardInterrupt:
            point, stop = run.best, Stop("interrupted", "The run was interrupted.")
        except ProjectionFailed as failure:
            point, stop = run.best, Stop("numerical_error", f"{failure}.")
        finally:
            self.progress.close()
        if stop is not None and stop.status in ("no_equilibrium", "unbounded"):
            answer.assign(self.declared, None, [])
            return self._pointless(run, stop)
        return self._checked(run, point, stop)

    def _gauge(self, first: Array) -> Callable[[Array], float]:
        """A cheap residual for the history, in the scales of the start."""
        if self.options.accelerate:
            system = self.task.system
            frame = Frame.balanced(system, first, system.operator(first))
            return lambda z: largest(frame.gap(z, system.operator(z)))
        operator = self.task.inner.operator
        size = largest(first) or 1.0
        rate = size / (largest(operator.magnitude(first)) or 1.0)
        return lambda x: largest(x - self.project(x - rate * operator(x))) / size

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
        return self.method.accelerated(job)

    def _published(self, run: Run) -> Array:
        task, outer = self.task, self.task.outer

        def constant(name: str, find: Any, level: Instance | None, share: float = 1.0) -> Any:
            @cache
            def value() -> float:
                found, proved = find(level)
                if not proved:
                    self.notes.append(
                        f"{name} = {share * found:.4g} is an estimate, not a proved bound."
                    )
                return float(share * found)

            return value

        problem = Published(
            task.inner.operator,
            None if outer is None else outer.operator,
            self.project,
            self.start,
            self.options.max_iters or 0,
            constant("L_F", constants.lipschitz, task.inner),
            constant("L_H", constants.lipschitz, outer),
            constant("mu_H", constants.modulus, outer, 0.5 if task.has_objective else 1.0),
            lambda: task.feasible.diameter,
        )
        return self.method.published(problem, run, **self.method_options)

    def _checked(self, run: Run, point: Array, stop: Stop | None) -> Result:
        task, options = self.task, self.options
        hurried = stop is not None and stop.status in ("time_limit", "interrupted")
        clock = Clock(_GRACE_SECONDS if hurried else None)
        verdict = judge(task, point, options.tol, clock, self.start, bare=not options.accelerate)
        x, z = point[: task.size], verdict.z
        if task is not self.declared and verdict.status is not None:
            # The weights scaled the multipliers.
            own = certify(self.declared.inner, x, Clock())[0]
            z = np.concatenate([own, z[len(own) :]])
        status, message = verdict.status, verdict.message
        if status is None:
            if stop is None and options.accelerate:
                stop = Stop("numerical_error", "The steps stopped making progress.")
            elif stop is None:
                stop = Stop("iteration_limit", f"The {run.iterations} steps asked for were taken.")
            status, message = stop.status, f"{stop.message} {message}"
        run.close(point, verdict.residual)
        result = self._record(
            run, status, " ".join([message, *self.notes]), verdict.residual, point
        )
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
