"""The accelerated IR-EG, for a monotone outer map H.

Each restart adds to H a weak pull towards the last equilibrium, so that every regularised problem
has a solution even on an unbounded set. The pull fades from one restart to the next.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.engines.job import Job
from vicon.engines.restarts import MARGIN, Candidate, Divergence, proximal_step, unbounded


def select(job: Job, pulls: tuple[float, ...] = ()) -> Array:
    """`pulls` are the strengths of the first restarts' pulls, relative to H."""
    problem, solver = job.selection, job.solver
    assert problem is not None
    z = solver.find(job.system, job.start, job.monotone)
    job.run.hold(z)
    horizon, best = Divergence(problem, z), Candidate(z, np.inf)
    stale = 0
    for strength in (*pulls, 1e-1, 1e-2, 1e-3, *[1e-4] * 12):
        found = proximal_step(problem, z, strength, solver)
        stale += best.error <= solver.tol or np.allclose(found.z, z, rtol=1e-12, atol=0)
        is_better = job.cost is None or job.cost(found.z) <= job.cost(horizon.start)
        if is_better and horizon.has_passed(found, solver.tol):
            raise unbounded()
        z = found.z if found.error <= 1e-4 else horizon.stretch(z, found.z, solver)
        best = found if best.error > solver.tol or found.error < best.error else best
        job.run.hold(best.z)
        if best.error <= MARGIN * solver.tol or stale >= 2:
            break
    return best.z
