"""Selecting among equilibria that lie on the edge of a steep term, such as a full capacity.

There the slack a(x) inside the term is below the rounding of x, so G and its Jacobian cannot be
computed from x (`numeric.slacks`). But a term that curves has the same slack s at all equilibria.
So they all solve the VI on the slice a(x) = s, in which the term is a constant. The selection is
made among the solutions of that VI, and its answer is checked to be an equilibrium like any other.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.engines.job import Job
from vicon.numeric.bilevel import Restricted
from vicon.numeric.cones import Domain
from vicon.numeric.operators import Sum
from vicon.numeric.slacks import SlackForm, slack_form
from vicon.solving.evidence import check, off_the_edge
from vicon.solving.task import Task
from vicon.tolerances import DEFAULT_TOL, VERIFY_TOL


def on_slice(task: Task, job: Job) -> Job:
    """The job on the slice, with (s, nu) after z, if the equilibria lie on such an edge."""
    form, problem = slack_form(task.inner), job.selection
    if form is None or problem is None or not _has_invariant_slacks(task, form):
        return job
    count, solver = problem.kkt.size, job.quiet
    w, error = solver.solve(form.relaxed, form.extend(job.start[:count]), job.is_warm)
    if not error <= DEFAULT_TOL:
        return job
    checked = check(task.inner, form.split(w)[0], solver.clock)
    if (slacks := checked.slacks) is None or not checked.residual <= DEFAULT_TOL:
        return job
    if (slacks > VERIFY_TOL * form.sums.magnitude(checked.z[: task.size])).all():
        return job

    size, free = len(job.start), np.full(len(slacks), np.inf)
    start = np.r_[w[:count], job.start[count:], slacks, w[len(w) - len(slacks) :]]
    own, extras = np.r_[:count, size : len(start)], problem.inner.domain
    lower, upper = (
        np.r_[inner[:count], outer[count:], slacks, reach]
        for inner, outer, reach in (
            (form.relaxed.domain.lower, extras.lower, -free),
            (form.relaxed.domain.upper, extras.upper, free),
        )
    )
    whole = Sum([(1.0, form.relaxed.operator, own)], len(start))
    operator = Restricted(whole, lower < upper, start)
    system = replace(job.system, operator=operator, domain=Domain(lower, upper, extras.cones))
    outer = Sum([(1.0, problem.outer, np.arange(size))], len(start))
    return replace(
        job,
        system=system,
        start=start,
        is_warm=True,
        solver=replace(job.solver, accepts=_is_finite),
        selection=replace(problem, inner=system, outer=outer),
    )


def off_slice(task: Task, w: Array) -> Array:
    """The z of a solution on the slice, at which the steep terms are defined."""
    form, size = slack_form(task.inner), len(task.system.domain.lower)
    assert form is not None
    count = form.repeats.shape[0]
    return np.r_[off_the_edge(form, form.split(np.r_[w[:count], w[size:]])[0]), w[count:size]]


def _is_finite(z: Array) -> bool:
    return bool(np.isfinite(z).all())


def _has_invariant_slacks(task: Task, form: SlackForm) -> bool:
    """Whether each slack is proved to be the same at all equilibria."""
    proved = task.structure
    if proved.strict:
        return True
    if proved.invariants is None or not form.sums.is_affine:
        return False
    rows = sparse.csr_array(form.sums.jacobian(task.inner.start).whole())
    return proved.fixes(rows)
