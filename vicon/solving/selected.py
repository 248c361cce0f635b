"""The outer level of a selection: whether a point is the selected one, or none can be."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from vicon.arrays import Array
from vicon.certify import selection
from vicon.certify.selection import Ray, Stationarity
from vicon.engines.equilibrium import Solver
from vicon.engines.job import Job
from vicon.engines.rays import Runaway
from vicon.engines.regularised import Candidate, Metric, limit_step, onto_solutions
from vicon.engines.scaling import flat_directions
from vicon.interrupts import Clock, Stop
from vicon.numeric.bilevel import Selection
from vicon.numeric.operators import blend
from vicon.proofs.convexity import curvature, unproved_costs
from vicon.proofs.kinked import is_strict_game
from vicon.solving.choice import CONVEX
from vicon.solving.steep_selection import off_slice, on_slice
from vicon.solving.task import Task
from vicon.tolerances import DEFAULT_TOL


def is_unique(task: Task) -> bool:
    """Whether it is proved that there is nothing to select from."""
    if len(task.outer_index) != task.size:
        return False
    return task.structure.strict or (task.outer is not None and is_strict_game(task.inner))


def run_method(task: Task, job: Job, method: Callable[[Job], Array]) -> Array:
    """The point of an accelerated method, which gets all that it needs of the outer level."""
    z = method(on_slice(task, _with_outer_level(task, job)))
    return off_slice(task, z) if len(z) > len(job.start) else z


def _with_outer_level(task: Task, job: Job) -> Job:
    assert task.outer is not None
    job = replace(job, selection=task.selection, is_selected=partial(_is_selected, task, job.quiet))
    if task.goal is None:
        return job
    has_kinks = not task.has_objective
    convex = not unproved_costs(task.outer) if has_kinks else curvature(task.outer) in CONVEX
    # On a set that may be curved, even a convex objective has local minima and saddles.
    convex &= not (task.selection is not None and task.selection.may_curve)
    hidden, endless = task.goal.layout.size if has_kinks else None, partial(is_endless, task)
    return replace(job, cost=task.cost, convex=convex, hidden=hidden, is_endless=endless)


def _is_selected(task: Task, solver: Solver, candidate: Candidate) -> bool:
    if is_unique(task):
        return True
    problem, x = candidate.problem, candidate.z[: task.size]
    proofs: Iterable[Candidate] = [candidate]
    if problem.may_curve:
        # The anchor must be the point itself. That is worth a solve only if all else holds.
        evidence = _stationarity(candidate)
        if not selection.residual(replace(problem, may_curve=False), x, evidence) <= DEFAULT_TOL:
            return False
        proofs = _evidence(
            problem, candidate.z, solver, candidate.relaxation.direction(candidate.w)
        )
    for proof in proofs:
        task.proposals[:] = [proof]
        if residual_of(proof, x) <= DEFAULT_TOL:
            return True
    return False


def _stationarity(candidate: Candidate) -> Stationarity:
    """The evidence, with the direction along which the outer level may have levelled off."""
    outer, relaxation, w = candidate.problem.outer, candidate.relaxation, candidate.w
    if outer.is_affine:
        return Stationarity(relaxation.anchor, w)
    flat = flat_directions(relaxation.system(outer), w, np.where(w < 0, -1.0, 1.0)[None])
    return Stationarity(relaxation.anchor, w, flat)


def residual_of(candidate: Candidate, x: Array | None = None) -> float:
    """The checker's word on x, by default the candidate's own."""
    problem = candidate.problem
    x = candidate.z[: problem.inner.size] if x is None else x
    return selection.residual(problem, x, _stationarity(candidate))


def selection_error(task: Task, z: Array, tol: float, clock: Clock) -> tuple[Array, float]:
    """The residual of the outer level at an equilibrium z, and z with that level's multipliers.

    Without an outer level the residual is zero.
    """
    if task.selection is None or is_unique(task) or is_infinitely_good(task, z):
        return z, 0.0
    best, count = (z, np.inf), task.selection.kkt.size
    for candidate in chain(task.proposals, _evidence(task.selection, z, Solver(clock.inner()))):
        if (error := residual_of(candidate, z[: task.size])) < best[1]:
            best = np.r_[z[:count], candidate.z[count : len(z)]], error
        if error <= tol:
            break
    return best


def _evidence(
    problem: Selection, z: Array, solver: Solver, guess: Array | None = None
) -> Iterator[Candidate]:
    """Solutions of the outer level that lie at z, if z is one. `guess` is one of their d."""
    if (exact := onto_solutions(problem.inner, z, solver)) is None:
        return
    here, outer = Candidate.at(problem, exact), problem.outer
    near = here if guess is None else replace(here, w=here.relaxation.directed(here.w, guess))
    if found := limit_step(near, outer, solver, is_local=True):
        yield found
    # A pull towards z finds its multipliers, and keeps other solutions from being found instead.
    pulled = blend(len(z), (1.0, outer), (1.0, Metric(problem, exact).pull(exact, 1.0)))
    if found := limit_step(here, pulled, solver):
        yield limit_step(found, outer, solver, is_local=True) or found


def _ray(task: Task, origin: Array, direction: Array) -> Ray:
    size = len(task.system.domain.lower)
    return Ray(origin[:size], direction[:size])


def is_endless(task: Task, origin: Array, direction: Array) -> bool:
    """Whether the checker takes this ray for a proof that the objective has no optimum."""
    if task.goal is None:
        return False
    return selection.limit_along(task.system, task.goal, _ray(task, origin, direction)) is not None


def checked_unbounded(task: Task, stop: Stop) -> Stop:
    """How a run ends whose engine said "unbounded". Only the status returned may be reported."""
    if isinstance(stop, Runaway):
        if is_endless(task, stop.origin, stop.direction):
            return stop
        ray = _ray(task, stop.origin, stop.direction)
        if task.goal is None and selection.is_ray_of_solutions(task.system, ray):
            return Stop("no_equilibrium", "The iterates diverge, so no solution is in reach.")
    return Stop("numerical_error", "The iterates ran away, but along no ray that could be checked.")


def limiting_cost(task: Task, stop: Stop) -> float:
    """The cost that the equilibria approach along the ray of a run that ended "unbounded"."""
    if task.goal is None or not isinstance(stop, Runaway):
        return -np.inf
    limit = selection.limit_along(task.system, task.goal, _ray(task, stop.origin, stop.direction))
    return np.nan if limit is None else limit


def is_infinitely_good(task: Task, point: Array) -> bool:
    """Whether the cost is minus infinity at a checked equilibrium, as log(x) is at zero."""
    return bool(task.outer and task.goal and task.cost(point) == -np.inf)
