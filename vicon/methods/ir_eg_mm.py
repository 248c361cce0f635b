"""IR-EG for a monotone outer map H or a convex objective (the paper's Algorithm 1).

Extragradient steps on F + eta_k * H with eta_k = eta / (k + 1) ** decay; the output is the mean of
the y. The printed algorithm updates eta one step late. This is the theorems' schedule.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from vicon.arrays import Array
from vicon.engines.job import Job
from vicon.engines.projected import projected_gradient
from vicon.engines.proximal import select
from vicon.engines.run import Run
from vicon.methods.method import POSITIVE, SHARPNESS, Method, number
from vicon.published import bounds
from vicon.published.recursion import Schedule
from vicon.published.setting import Published, finite


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    eta: float | None = None,
    decay: float = 0.5,
    sharpness: float | None = None,
    order: float = 1,
) -> Array:
    sharp = bounds.Sharpness(sharpness, order)
    inner, outer = problem.lipschitz_F(), problem.lipschitz_H()
    if step is None:
        step = problem.safe_step()
        if eta is not None and outer:
            step = min(step, 1 / (np.sqrt(2) * np.hypot(inner, eta * finite(outer, "L_H", "step"))))
    if eta is None:
        room = 0.5 - (step * inner) ** 2
        eta = np.sqrt(min(room, 0.25) if room > 0 else 0.25) / (step * problem.slope_H("eta"))
        if not decay and sharp.linear and 0 < (steepest := problem.steepest()) < np.inf:
            eta = min(eta, sharp.linear / (2 * steepest))
    problem.require(
        step**2 * (inner**2 + (eta * outer) ** 2), 0.5, "step² (L_F² + eta² L_H²) <= 1/2"
    )
    plan = Schedule(float(step), float(eta), decay)
    problem.promise(partial(bounds.monotone, plan, sharp), step)
    return problem.iterate(plan, run, lambda state: state.mean)


def accelerated(job: Job) -> Array:
    """An objective that may not be convex needs steps that lower it, to keep off saddles."""
    return select(job) if job.cost is None or job.convex else projected_gradient(job)


DECAY = number(lambda value: 0 <= value < 1, "a number from 0 up to, but not including, 1")
OPTIONS = {"step": POSITIVE, "eta": POSITIVE, "decay": DECAY} | SHARPNESS
METHOD = Method("ir-eg-mm", "monotone", accelerated, published, OPTIONS)
