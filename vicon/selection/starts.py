"""Local selection from several starts, which never ends worse than an equilibrium that it knows."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.backends.conic import ProjectionFailed
from vicon.interrupts import Clock, Stop, as_stop, limited
from vicon.numeric import points
from vicon.selection.deviations import GAINS, Start, better_moves, unrefuted
from vicon.selection.projection import distinct
from vicon.solving.evidence import completed
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, pointless
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.solving.verdict import judge

Select = Callable[[Options, Clock], Outcome]

HURRIED = ("time_limit", "interrupted")
GRACE_SECONDS = 1.0  # for checking the best point of a search that was cut off
_STARTS = 8  # of each kind, from which an equilibrium is sought
_REACH = 4  # times the set's width, for a step that is to end on its boundary
_MOST_STEPS = 2000  # from each of them, since another start is cheaper than a long struggle
_IMPROVED = 3  # of the best equilibria, from which the selection goes on


def from_several_starts(
    task: Task, first: Outcome, select: Select, options: Options, clock: Clock
) -> Outcome:
    """For a model whose equilibria may lie far apart. `task` has the goal, and no outer level."""
    inner, found, kept = task.inner, [first] if first.is_solved else [], list[Outcome]()
    quiet = replace(options, check=False, verbose=False, callback=None)
    steps = min(options.max_iters or _MOST_STEPS, _MOST_STEPS)

    def solve(start: Start) -> Outcome:
        outcome = attempt(Task(inner), replace(quiet, start=start, max_iters=steps), clock)
        if outcome.result.status in HURRIED:
            raise Stop(outcome.result.status, outcome.result.message)
        return replace(outcome, task=task)

    def has_ended() -> bool:
        return bool(runs) and runs[-1].result.status in (*HURRIED, "unbounded")

    runs = [select(options, clock)] if first.is_solved else []
    try:
        with limited(clock):
            for x in _starts(task):
                if not has_ended() and (outcome := solve(inner.layout.point(x))).is_solved:
                    found.append(outcome)
            for outcome in sorted(found, key=lambda outcome: _cost(task, outcome)):
                if has_ended() or len(_best_points(task, kept)) >= _IMPROVED:
                    break
                if (other := unrefuted(inner, outcome, solve)) is not None and other.is_solved:
                    kept.append(other)
    except (Stop, KeyboardInterrupt) as cause:
        stop = as_stop(cause)
        runs.append(_with_status(first, stop.status, stop.message))
    if has_ended():
        kept = found
    for x in _best_points(task, kept)[:_IMPROVED]:
        if not has_ended():
            runs.append(select(replace(quiet, start=inner.layout.point(x.astype(float))), clock))
    if not runs and found:
        runs.append(found[0])
    if not runs or runs[-1].result.status == "unbounded":
        return runs[-1] if runs else first
    solved = sorted((run for run in runs if run.is_solved), key=lambda run: _cost(task, run))
    best = next((run for run in solved if not _is_refuted(task, run.x)), runs[-1])
    if best.is_solved and _is_refuted(task, best.x):
        best = pointless(best, "numerical_error", f"No equilibrium was found: {GAINS}.")
    elif best.is_solved:
        message = f"{best.result.message} It is the best from several starts."
        best = _with_status(best, best.result.status, message)
    if runs[-1].result.status == "interrupted":
        best = _with_status(best, "interrupted", "The run was interrupted.")
    for other in sorted(kept, key=lambda outcome: _cost(task, outcome))[:1]:
        assert other.x is not None
        best = no_worse_than(other.x, task, best, options.tol)
    return best


def _best_points(task: Task, outcomes: list[Outcome]) -> list[Array]:
    """Their distinct points, the cheapest first."""
    known = [o.x for o in outcomes if o.x is not None and not np.isnan(task.cost(o.x))]
    return sorted(distinct(np.array(known, np.float32)), key=task.cost) if known else []


def _starts(task: Task) -> Iterator[Array]:
    """Points inside the set, and on its boundary, where a game's pure equilibria lie.

    Half of the latter are on the side towards which the cost falls.
    """
    assert task.goal is not None
    feasible, anchor, rng = task.inner.feasible, task.inner.anchor, np.random.default_rng(0)
    yield from points.scattered(feasible, anchor, _STARTS)
    width = feasible.upper - feasible.lower
    size = np.where(np.isfinite(width), width, np.maximum(np.abs(anchor), 1.0))
    downhill = -np.nan_to_num(task.goal.operator(anchor) * size, posinf=0.0, neginf=0.0)
    downhill /= largest(downhill) or 1.0
    for number in range(_STARTS):
        way = rng.standard_normal(len(anchor)) + _REACH * downhill * (number % 2)
        with suppress(ProjectionFailed):
            yield feasible.project(anchor + _REACH * size * way)


def no_worse_than(x: Array, task: Task, outcome: Outcome, tol: float) -> Outcome:
    """The outcome, or else one at x, if x is an equilibrium and the outcome has none as good."""
    assert task.goal is not None
    result, inner = outcome.result, task.inner
    if result.status == "unbounded":
        return outcome
    whole = np.r_[x, inner.start[len(x) :]]
    margin = tol * task.goal.cost_values.magnitude(whole)[0] * (result.status == "optimal")
    is_equilibrium = outcome.x is not None and (outcome.is_solved or result.residual <= tol)
    if not task.cost(whole) < (_cost(task, outcome) - margin if is_equilibrium else np.inf):
        return outcome
    try:
        with limited(Clock(GRACE_SECONDS if result.status in HURRIED else None)) as clock:
            x = completed(inner, x, clock)
            verdict = judge(task, x, tol, clock, bare=True)
            if verdict.status is None or better_moves(inner, x) is not None:
                return outcome
            # The same checks as the outcome's own point had to pass.
            same = outcome.task.size == len(x) and outcome.task.outer is not None
            selected = judge(outcome.task, x, tol, clock, bare=True) if same else None
    except Stop:
        return outcome
    message = "No better equilibrium was found than this, from which the search started."
    if selected is not None and selected.status is not None:
        status, message = selected.status, f"{selected.message} {message}"
    elif outcome.is_solved and np.isclose(task.cost(x), _cost(task, outcome), rtol=tol, atol=0):
        return outcome
    else:
        is_cut_off = result.status in (*HURRIED, "iteration_limit")
        status = result.status if is_cut_off else "numerical_error"
        message += " It is not shown to be even a local optimum."
    result = replace(
        result,
        status=status,
        message=message,
        value=task.value(x),
        residual=verdict.residual,
        bound=result.bound if result.status in HURRIED else None,
        _values=task.values(x),
    )
    return Outcome(task, result, x, verdict.z)


def _is_refuted(task: Task, x: Array | None) -> bool:
    return x is not None and better_moves(task.inner, x) is not None


def _cost(task: Task, outcome: Outcome) -> float:
    assert outcome.x is not None
    return float(np.nan_to_num(task.cost(outcome.x), nan=np.inf, posinf=np.inf, neginf=-np.inf))


def _with_status(outcome: Outcome, status: str, message: str) -> Outcome:
    return replace(outcome, result=replace(outcome.result, status=status, message=message))
