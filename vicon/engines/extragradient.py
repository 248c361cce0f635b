"""Extragradient steps that choose their own length.

    y = project(z - step * G(z)),    z+ = project(z - step * G(y))

In scaled units the step is halved until step * |G(y) - G(z)| <= 0.8 * |y - z| (Khobotov's rule),
which also keeps y inside the domain of G. It grows again after each success.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vicon.arrays import Array
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock
from vicon.numeric.kkt import System

Projection = Callable[[Array], Array]


def extragradient(
    system: System, z: Array, clock: Clock, steps: int, project: Projection | None = None
) -> Array:
    """The iterate after `steps` steps, or the start if they only made things worse.

    With `project`, the steps move the user's variables alone, by true projections on X.
    """
    operator, size = system.operator, system.size
    value = operator(z)
    scaling = Scaling.balanced(system, z, value)
    unit, rate = scaling.unit, scaling.unit / scaling.force
    if project is None:
        project = system.domain.project
    else:
        onto = project
        moving = np.arange(len(z)) < size
        unit, rate = np.where(moving, unit[:size].min(), np.inf), moving * rate[:size].min()

        def project(point: Array) -> Array:
            return np.concatenate([onto(point[:size]), point[size:]])

    start, first, step = z, scaling.merit(z, value), 1.0
    for _ in range(steps):
        for _ in range(40):
            y = project(z - step * rate * value)
            ahead = operator(y)
            moved = np.linalg.norm((y - z) / unit)
            if step * np.linalg.norm((ahead - value) * rate / unit) <= 0.8 * moved:
                after = project(z - step * rate * ahead)
                if np.isfinite(next_value := operator(after)).all():
                    break
            step /= 2
        else:
            break
        if moved < 1e-14:
            break
        z, value, step = after, next_value, min(1.3 * step, 1e6)
        clock.step(z)
    return z if scaling.merit(z, value) <= 10 * first else start
