"""The accelerated IR-EG, for a monotone outer map H.

One step of `engines.regularised` with H itself most often ends the run. If it does not, as on an
unbounded set without an optimum, the proximal point method on the set of equilibria follows. Each
of its steps adds to H a pull towards the last equilibrium, so that it has exactly one solution. The
pull fades from one step to the next.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.interior import central_path
from vicon.engines.job import Job
from vicon.engines.newton import polish, with_least_multipliers
from vicon.engines.rays import Recession
from vicon.engines.regularised import (
    Candidate,
    Metric,
    limit_step,
    onto_solutions,
    staged_step,
    step,
)
from vicon.numeric.critical import Contact, backward_error
from vicon.numeric.jacobian import ALWAYS_DENSE
from vicon.numeric.kkt import System
from vicon.numeric.operators import blend
from vicon.numeric.points import is_defined
from vicon.tolerances import ROUNDING

_PULLS = (1e-1, 1e-2, 1e-3, *[1e-4] * 12)  # relative to H; a weaker one leaves stages ill-posed


def first_equilibrium(job: Job) -> Candidate:
    """A solution of the inner level, as far inside the set of solutions as can be had."""
    assert job.selection is not None
    system = job.system
    z = job.solver.find(system, job.start, job.monotone, job.is_warm)
    job.run.hold(z := _without_drift(system, z, job.start))
    if job.monotone and (job.is_warm or len(z) <= ALWAYS_DENSE):
        z = _central(system, z, job.quiet)
    exact = onto_solutions(system, z, job.quiet)
    job.run.hold(z := z if exact is None else exact)
    found = Candidate.at(job.selection, z)
    if not is_defined([found.relaxation.system(job.selection.outer).operator], found.w):
        # H may be undefined at this solution, but is defined at the start.
        return replace(found, w=found.relaxation.moved(found.w, job.start))
    return found


def _without_drift(system: System, z: Array, start: Array) -> Array:
    """z with the start's values where G does not care. The barrier pushes those entries far out."""
    slopes, ones = system.operator.jacobian(z).absolute, np.ones(len(z))
    is_idle = (slopes @ ones + slopes.T @ ones == 0) & (system.operator.magnitude(z) == 0)
    reset = system.domain.project(np.where(is_idle, start, z))
    return reset if backward_error(system, reset) <= backward_error(system, z) else z


def _central(system: System, z: Array, solver: Solver) -> Array:
    """A solution between z, which Newton steps may have found, and the end of the central path.

    It touches only the bounds that all solutions touch. The relaxation around it therefore has an
    interior, which keeps the outer level's multipliers bounded.
    """
    contact = Contact(system, z)
    is_strict = (contact.low | contact.high) == contact.is_held
    if (is_strict.all() and not system.domain.cones) or system.operator.jacobian(z).fills_in:
        return z
    for point in central_path(system, z, solver.clock):
        found, error = polish(system, point, solver.clock, solver.tol)
        if error <= solver.tol:
            # On an unbounded set the path ends far out, but any point on the way there serves.
            way = _without_drift(system, found, z) - z
            sizes = np.where(contact.sizes > 0, contact.sizes, largest(z) or 1.0)
            found = system.domain.project(z + way / max(largest(way / sizes), 2.0))
            found = with_least_multipliers(system, found, system.size, solver.clock, solver.tol)
            exact = onto_solutions(system, found, solver)
            return exact if exact is not None and solver.accepts(exact) else z
    return z


def select(job: Job) -> Array:
    last = first_equilibrium(job)
    for last in proximal_points(job, last):  # noqa: B020
        job.run.hold(last.z)
        if job.is_selected(last):
            break
    return last.z


def proximal_points(job: Job, last: Candidate) -> Iterator[Candidate]:
    """Ever better candidates. Raises `Runaway` if they follow a ray without an optimum."""
    problem, solver = last.problem, job.solver
    recession = Recession(job, problem, last.z)
    if (found := limit_step(last, problem.outer, solver)) is not None:
        yield found
        last = Candidate.at(problem, found.z)
    for strength in _PULLS:
        metric = Metric(problem, last.z)
        pulled = blend(len(last.z), (1.0, problem.outer), (1.0, metric.pull(last.z, strength)))
        is_curved = problem.may_curve and not last.relaxation.is_tangential
        # Only the stages follow solutions that lie on a curve.
        found = staged_step(last, pulled, solver) if is_curved else None
        if (found := found or step(last, pulled, solver)) is None:
            continue
        recession.watch(last.z, found.z)
        finished = limit_step(found, problem.outer, job.quiet, is_local=True)
        yield finished or found
        if metric.distance(last.z, found.z) <= ROUNDING:
            return
        z = recession.extrapolate(last.z, found.z)
        last = Candidate(z, found.relaxation, found.relaxation.moved(found.w, z))
