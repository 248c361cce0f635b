"""IR-EG for a monotone outer map H or a convex objective (the paper's Algorithm 1).

Extragradient steps on F + eta_k * H with eta_k = eta / (k + 1) ** decay; the output is the mean of
the y. The printed algorithm updates eta one step late. This is the theorems' schedule.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.engines.methods.method import POSITIVE, Method, number
from vicon.engines.proximal import select
from vicon.engines.recursion import Published, Schedule
from vicon.engines.run import Run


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


DECAY = number(lambda value: 0 <= value < 1, "a number from 0 up to, but not including, 1")
OPTIONS = {"step": POSITIVE, "eta": POSITIVE, "decay": DECAY}
METHOD = Method("ir-eg-mm", "monotone", select, published, OPTIONS)
