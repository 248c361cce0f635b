"""From a task and its options to a `Result`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from vicon.arrays import Array, largest
from vicon.backends.conic import ProjectionFailed
from vicon.engines.equilibrium import Diverged, Solver
from vicon.engines.job import Job
from vicon.engines.newton import polish
from vicon.engines.run import Gauges, Run
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock, Stop, as_stop, limited
from vicon.methods.method import Method
from vicon.numeric.boosts import boosts_of
from vicon.numeric.kkt import kkt_of
from vicon.numeric.points import is_defined
from vicon.numeric.slacks import slack_form
from vicon.proofs.kinked import verdict_of
from vicon.proofs.report import CUT_OFF, postponed
from vicon.result import Result
from vicon.solving import coupled
from vicon.solving.choice import choose, monotone_form
from vicon.solving.evidence import Checked, check, check_bare, check_witness
from vicon.solving.existence import advice, after_divergence
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, pointless, unstarted
from vicon.solving.progress import Progress
from vicon.solving.published import PlainRun
from vicon.solving.selected import (
    checked_unbounded,
    is_infinitely_good,
    is_unique,
    limiting_cost,
    run_method,
)
from vicon.solving.start import indicated_solution
from vicon.solving.task import Task
from vicon.solving.verdict import is_at_domains_edge, judge, missing_proofs
from vicon.tolerances import DEFAULT_TOL

_GRACE_SECONDS = 0.25  # for checking the point of a run that was cut off
_UNEVEN, _MOST_RESTATEMENTS = 1e3, 3  # a ratio of sizes that costs a cone digits; tries to mend it
_HURRIED = ("time_limit", "interrupted")
INFINITE = "There is no optimum: the objective is infinite at one of the equilibria."


def attempt(task: Task, options: Options, clock: Clock) -> Outcome:
    """With `check=False`, costly proofs wait until a first run has failed without them."""
    if task.outer is not None and options.accelerate:
        return _with_even_cones(task, options, clock)
    is_bare = task.outer is None and task.goal is None and options.accelerate
    if options.check or not is_bare:
        return _analysed_run(task, options, clock)
    first = _analysed_run(replace(task, thorough=False), options, clock)
    if first.result.status not in ("numerical_error", "no_equilibrium"):
        return first
    if (coupling := task.inner.coupling) is not None and not coupling.is_variational:
        return first  # multipliers that push on only some variables are hardly ever monotone
    try:
        with limited(clock):
            gains = not first.task.structure.monotone and (
                monotone_form(task, check=False).structure.monotone
            )
    except (Stop, KeyboardInterrupt) as cause:
        return unstarted(task, options, cause)
    return _analysed_run(task, options, clock) if gains else first


def _with_even_cones(task: Task, options: Options, clock: Clock) -> Outcome:
    """A selection that fails on very uneven cones is run again in the sizes that it has shown."""
    outcome = _analysed_run(task, options, clock)
    for _ in range(_MOST_RESTATEMENTS):
        boosts, z = boosts_of(task.inner), outcome.z
        if outcome.result.status != "numerical_error" or boosts is None or z is None:
            break
        sizes = boosts.sizes(z)
        if not (boosts.cones.greatest(sizes) > _UNEVEN * sizes).any():
            break
        task = replace(task, inner=replace(task.inner, feasible=boosts.feasible(sizes)))
        outcome = _analysed_run(task, options, clock)
    return outcome


def _analysed_run(task: Task, options: Options, clock: Clock) -> Outcome:
    try:
        with limited(clock):
            solve = _Solve(task, options, clock)
    except (Stop, KeyboardInterrupt) as cause:
        return unstarted(task, options, cause)
    return solve.outcome()


class _Solve:
    def __init__(self, declared: Task, options: Options, clock: Clock) -> None:
        self.declared, self.options, self.clock = declared, options, clock
        self._accepted: Checked | None = None  # the checker's word on the last point that it passed
        if options.callback is not None:
            declared.require_feasible()  # so that it is shown no step of a model that is refused
        self.start = declared.first_point(options.start)
        # With check=False, a published recursion on a VI runs on F as it is written.
        as_written = not (options.accelerate or options.check or declared.inner.roles)
        self.task = declared
        if not as_written:
            self.task = monotone_form(declared, options.check, logarithms=options.accelerate)
        if self.task.inner.costs is not declared.inner.costs:  # logarithms have a smaller domain
            self.start = self.task.first_point(options.start)
        self.report = postponed(lambda: verdict_of(declared.inner))
        if declared.thorough or declared.structure.monotone:
            self.report = verdict_of(declared.inner)
        self.method: Method = choose(self.task, options.method, not options.accelerate)
        given = options.of(self.method)
        plain = not options.accelerate or self.method.accelerated is None
        if plain:
            self.start = self.task.start(options.start)
        self.plain = PlainRun(self.task, self.method, options, given, self.start) if plain else None

    def outcome(self) -> Outcome:
        task, options, plain = self.task, self.options, self.plain
        first = self.start if plain else task.extend(self.start)
        gauges = plain.gauges() if plain else self._gauges(first)
        self.progress = Progress(options.verbose, self.method.name, task.size)
        run = Run(self.clock, options.max_iters, gauges, self._observe, first)
        try:
            run.step(first, 0)
            with limited(self.clock):
                point, stop = self._steps(run, first)
        except (Stop, KeyboardInterrupt) as cause:
            point, stop = run.best, as_stop(cause)
            if not (task.thorough or task.structure.monotone):
                self.report = CUT_OFF
        finally:
            self.progress.close()
        point = point[: len(first)]
        if stop is not None and stop.status in ("no_equilibrium", "unbounded"):
            result = self._record(run, stop.status, stop.message, np.inf, point)
            far = max(point, run.last, key=lambda z: largest(z[: task.size] - self.start))
            runaway = self.start, far[: task.size]
            cost = limiting_cost(task, stop)
            outcome = Outcome(self.declared, result, point, runaway=runaway)
            return pointless(outcome, stop.status, stop.message, cost)
        outcome = self._checked(run, point, stop)
        if outcome.is_solved and is_infinitely_good(task, point):
            return pointless(outcome, "unbounded", INFINITE)
        return replace(outcome, result=plain.finish(outcome.result)) if plain else outcome

    def _steps(self, run: Run, first: Array) -> tuple[Array, Stop | None]:
        """The method's point and, if it failed, the cause. A limit or Ctrl-C passes through."""
        task = self.task
        try:
            point = (
                self.plain.run(run)
                if self.plain
                else self._normalised(self._accelerated(run, first))
            )
            run.hold(point)
            missing_proofs(task)  # within the time limit; the check then finds them kept
            return point, None
        except ProjectionFailed as failure:
            stop = Stop("numerical_error", f"{failure}.")
        except Stop as caught:
            if caught.status in _HURRIED:
                raise
            stop = caught
        task.require_feasible()
        if stop.status == "unbounded":
            stop = checked_unbounded(task, stop)
        return run.best, after_divergence(task, stop) if isinstance(stop, Diverged) else stop

    def _gauges(self, first: Array) -> Gauges:
        """Cheap measures for the history, in the scales of the start."""
        system = self.task.system
        scaling = Scaling.balanced(system, first, system.operator(first))

        def gap(z: Array) -> float:
            z = z[: len(first)]  # without the slacks of steep terms
            return largest(scaling.gap(z, system.operator(z)))

        return Gauges(self.task.size, gap, self.task.value)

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
        solver = Solver(run, DEFAULT_TOL, project, self._accepts, partial(advice, task))
        is_warm = self.options.start is not None
        if (indicated := self._indicated(run)) is not None:
            run.step(first := task.extend(indicated))
            if task.outer is None and self._accepts(first):
                assert self._accepted is not None
                return self._accepted.z
        for z in self._shortcuts(solver, first, is_warm):
            if self._accepts(z):
                assert self._accepted is not None
                return self._accepted.z
        job = Job(task.system, first, run, solver, task.structure.monotone, is_warm=is_warm)
        assert self.method.accelerated is not None
        if task.outer is not None:
            return run_method(task, job, self.method.accelerated)
        # On a single level, the point that is returned is the witness that the checker has passed.
        try:
            point = self.method.accelerated(job)
        except Stop as stop:
            if stop.status != "numerical_error" or not self._accepts(point := run.best):
                raise
        return point if self._accepted is None else self._accepted.z

    def _normalised(self, z: Array) -> Array:
        """Prices that count only up to a factor add up to 1, or to what those of the start do."""
        task, start = self.task, self.options.start
        if task.inner.coupling is None or task.outer is not None:
            return z
        given = task.inner.layout.vector(start or {}, "start")[task.inner.coupling.prices]
        total = 1.0 if np.isnan(given).any() else float(np.abs(given).sum()) or 1.0
        before, found = self._accepted, coupled.normalised(task.inner, z, total, self.clock)
        if found is None or not self._accepts(found):
            self._accepted = before
        return z if self._accepted is None else self._accepted.z

    def _indicated(self, run: Run) -> Array | None:
        """The equilibrium that the user's start points at, where it matters which is found."""
        task, given, proved = self.task, self.options.start, self.task.structure
        if given is None or proved.strict or (proved.monotone and task.outer is not None):
            return None
        z = indicated_solution(task.inner, given, self.start, proved.monotone, run.inner())
        if z is None or task.outer is None or is_defined([task.outer.operator], z[: task.size]):
            return z
        return None

    def _accepts(self, z: Array) -> bool:
        inner = self.task.inner
        test = check_witness if self.task.outer is None else check
        checked = test(inner, z[: kkt_of(inner).size], self.clock)
        self._accepted = checked if checked.residual <= DEFAULT_TOL else None
        return self._accepted is not None

    def _shortcuts(self, solver: Solver, first: Array, is_warm: bool) -> Iterator[Array]:
        """Candidates for a single level that are worth trying before the method's own."""
        task, guess = self.task, self.declared.inner.guess
        if task.outer is not None:
            return
        form = slack_form(task.inner)
        system, extend = (task.system, np.copy) if form is None else (form.relaxed, form.extend)
        given = task.inner.family.given
        if given is not None and not is_warm and self.options.method == "auto":
            near = polish(system, extend(given), solver.clock.inner(), solver.tol)[0]
            yield near if form is None else form.split(near)[0]
        # The last solution serves only if there is just one, so that no answer depends on the past.
        is_fresh = guess is None or is_warm or self.options.method != "auto"
        if not is_fresh and guess is not None and len(guess) == len(first) and is_unique(task):
            # One step of continuation in the parameters, with Newton's method as its corrector.
            near = extend(task.system.domain.project(guess))
            found = polish(system, near, solver.clock.inner(), solver.tol)
            if found[1] <= solver.tol:
                solver.clock.step(found[0])
                yield found[0] if form is None else form.split(found[0])[0]
        if not is_warm and coupled.has_free_level(task.inner):
            yield from coupled.at_fixed_level(task.inner, first, solver)
        if not is_warm and (game := coupled.monotone_part(task.inner)) is not None:
            quiet = Options(max_iters=self.options.max_iters, check=False, verbose=False)
            found_there = attempt(Task(game), quiet, self.clock)
            if found_there.result.status == "interrupted":
                raise KeyboardInterrupt
            if found_there.is_solved and found_there.x is not None:
                solver.clock.step(z := coupled.lifted(task.inner, found_there.x, self.clock))
                yield z
        if form is not None:
            if not (form.sums(first[: task.size]) > 0).all():
                first = task.extend(task.inner.anchor)
            w, error = solver.solve(system, extend(first), is_warm)
            if error <= solver.tol:
                yield form.split(w)[0]

    def _checked(self, run: Run, point: Array, stop: Stop | None) -> Outcome:
        task, options = self.task, self.options
        hurried = stop is not None and stop.status in _HURRIED
        clock = Clock(_GRACE_SECONDS if hurried else max(self.clock.remaining, _GRACE_SECONDS))
        known = self._accepted if stop is None and task.outer is None else None
        try:
            verdict = judge(task, point, options.tol, clock, self.plain is not None, known)
        except KeyboardInterrupt as cause:
            if hurried:
                raise
            return self._checked(run, point, as_stop(cause))
        if verdict.status is None and not hurried and clock.remaining <= 0:
            stop = self.clock.expiry()
        x, z = point[: task.size], verdict.z
        if task is not self.declared and verdict.status is not None:
            # The weights or the logarithms scaled the multipliers.
            own = check_bare(self.declared.inner, x, Clock()).z
            z = np.concatenate([own, z[len(own) :]])
        status, message = verdict.status, verdict.message
        if status is not None:
            self.declared.inner.family.solution = verdict.z
            message += task.remark
        if status is None:
            if stop is None and self.plain is None:
                stop = Stop("numerical_error", "The steps stopped making progress.")
            elif stop is None:
                stop = Stop("iteration_limit", f"The {run.iterations} steps asked for were taken.")
            status, message = stop.status, f"{stop.message} {message}"
            if status == "numerical_error" and is_at_domains_edge(task.inner, x):
                part = "A cost" if task.inner.roles else "F"
                message += f" {part} is undefined right beside it: add constraints such as x >= 0."
        run.close(point, verdict.residual)
        result = self._record(run, status, message, verdict.residual, point)
        priced = np.isfinite(verdict.residual) and (verdict.status or task is self.declared)
        expected = not options.accelerate and status == "iteration_limit"
        return Outcome(self.declared, result, x, z if priced else None, expected)

    def _record(self, run: Run, status: str, message: str, residual: float, point: Array) -> Result:
        task = self.task
        return Result(
            status,
            message,
            task.value(point) if task.goal else None,
            float(residual),
            run.iterations,
            self.method.name,
            self.report,
            run.history(),
            _values=task.values(point),
            _variables=task.variables,
            _path=[task.inner.layout.values(x) for x in run.points] if status != "running" else (),
        )
