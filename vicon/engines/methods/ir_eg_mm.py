"""IR-EG for a monotone outer map H or a convex objective (the paper's Algorithm 1).

Extragradient steps on F + eta_k * H with eta_k = eta / (k + 1) ** decay; the output is the mean of
the y. The printed algorithm updates eta one step late. This is the theorems' schedule.

Accelerated, each restart adds to H a weak pull towards the last equilibrium, so that every
regularised problem has a solution even on an unbounded set. The pull fades from one to the next.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.engines.methods.method import POSITIVE, Job, Method, number
from vicon.engines.recursion import Published, Schedule
from vicon.engines.restarts import MARGIN, Candidate, Horizon, regularise, settle, unbounded
from vicon.engines.run import Run
from vicon.numeric.operators import blend, pull


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    eta: float | None = None,
    decay: float = 0.5,
) -> Array:
    assert problem.H is not None
    inner, outer = problem.lipschitz_F(), problem.lipschitz_H()
    if step is None:
        step = problem.safe_step()
        if eta is not None and outer:
            step = min(step, 1 / (np.sqrt(2) * np.hypot(inner, eta * outer)))
    if eta is None:
        # A linear objective sets no limit. Then its first step spans about half of X.
        slope = outer or float(np.linalg.norm(problem.H(problem.start))) / problem.reach() or 1.0
        room = 0.5 - (step * inner) ** 2
        eta = np.sqrt(min(room, 0.25) if room > 0 else 0.25) / (step * slope)
    problem.require(
        step**2 * (inner**2 + (eta * outer) ** 2), 0.5, "step² (L_F² + eta² L_H²) <= 1/2"
    )
    return problem.iterate(Schedule(step, eta, decay), run, lambda state: state.mean)


def accelerated(job: Job, pulls: tuple[float, ...] = ()) -> Array:
    """`pulls` are the strengths of the first restarts' pulls, relative to H."""
    problem, solver = job.selection, job.solver
    assert problem is not None
    z = solver.find(job.system, job.start, job.monotone)
    job.run.hold(z)
    horizon, best = Horizon(problem, z), Candidate(z, np.inf)
    selected = (np.arange(len(z)) < job.system.size) | (np.arange(len(z)) >= problem.extras)
    stale = 0
    for strength in (*pulls, 1e-1, 1e-2, 1e-3, *[1e-4] * 12):
        frame, weight = problem.frame(z)
        spring = pull(z, selected * frame.force / frame.unit / weight)
        outer = blend(len(z), (1.0, problem.outer), (strength, spring))
        found = regularise(problem, outer, z, solver)
        if strength:
            found = settle(problem, problem.outer, found.z, solver, found.weight)
        stale += best.error <= solver.tol or np.allclose(found.z, z, rtol=1e-12, atol=0)
        z = found.z
        if horizon.has_passed(z):
            raise unbounded()
        best = found if best.error > solver.tol or found.error < best.error else best
        job.run.hold(best.z)
        if best.error <= MARGIN * solver.tol or stale >= 2:
            break
    return best.z


DECAY = number(lambda value: 0 <= value < 1, "a number from 0 up to, but not including, 1")
OPTIONS = {"step": POSITIVE, "eta": POSITIVE, "decay": DECAY}
METHOD = Method("ir-eg-mm", "monotone", accelerated, published, OPTIONS)
