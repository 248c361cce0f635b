"""The accelerated IR-EG, for a monotone outer map H.

It is the proximal point method on the set of equilibria. Each restart adds to H a weak pull towards
the last equilibrium, so that every regularised problem has one solution, even on an unbounded set.
The pull fades from one restart to the next.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.engines.job import Job
from vicon.engines.rays import Recession
from vicon.engines.restarts import Candidate, onto_solutions, proximal_step, relative_move
from vicon.engines.tangent import Selection
from vicon.tolerances import ROUNDING

_PULLS = (1e-1, 1e-2, 1e-3, *[1e-4] * 12)  # relative to H; a weaker one leaves stages ill-posed


def first_equilibrium(job: Job) -> tuple[Selection, Array]:
    """Any solution of the inner level, and the problem augmented around it."""
    assert job.selection is not None
    solver = job.solver
    z = solver.find(job.system, job.start, job.monotone, job.is_warm)
    exact = onto_solutions(job.system, z, job.quiet)
    job.run.hold(z := z if exact is None else exact)
    return job.selection.augmented(z), z


def select(job: Job, pulls: tuple[float, ...] = ()) -> Array:
    """`pulls` are the strengths of the first restarts' pulls, relative to H."""
    problem, z = first_equilibrium(job)
    recession, best, retries = Recession(job, problem, z), Candidate(z, np.inf), 0
    for strength in (*pulls, *_PULLS):
        found = proximal_step(problem, z, strength, job.solver)
        recession.watch(z, found.z)
        retries += best.is_close or relative_move(problem, z, found.z) <= ROUNDING
        z = found.z if found.is_close else recession.extrapolate(z, found.z)
        best = found if not best.is_close or found.error < best.error else best
        job.run.hold(best.z)
        if best.error <= ROUNDING or retries >= 2:
            break
    return best.z
