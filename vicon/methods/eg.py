"""Korpelevich's extragradient method, which finds any one equilibrium.

    y = project(x - step * F(x)),    x+ = project(x - step * F(y))

The published form returns the last x, and converges for step < 1 / L_F.
"""

from __future__ import annotations

from vicon.arrays import Array
from vicon.engines.job import Job
from vicon.engines.run import Run
from vicon.methods.method import POSITIVE, Method
from vicon.published.recursion import Schedule
from vicon.published.setting import Published


def published(problem: Published, run: Run, step: float | None = None) -> Array:
    step = step or problem.safe_step()
    problem.require(step * problem.lipschitz_F(), 1, "step * L_F < 1", strictly=True)
    return problem.iterate(Schedule(step), run, lambda state: state.x)


def accelerated(job: Job) -> Array:
    return job.solver.find(job.system, job.start, job.monotone, job.is_warm)


METHOD = Method("eg", "nothing", accelerated, published, {"step": POSITIVE})
