"""Whether a point is an equilibrium, judged from the model alone.

Multipliers only serve as a certificate. Wrong ones can fail a good point, never pass a bad one.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.fading import is_mirage
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling, inward, residual, sizes
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System, kkt_of, system_of
from vicon.numeric.operators import Affine, pull


def with_multipliers(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by the multipliers of a projected step from it: at an equilibrium, its own."""
    kkt, size = kkt_of(instance), len(x)
    z = kkt.extend(x)
    if kkt.size == size:
        return z
    scaling = Scaling.balanced(system_of(instance), z)
    spring = pull(x, (scaling.force / scaling.unit)[:size])
    step = kkt.system(Affine(spring.matrix, instance.operator(x), x))
    return np.concatenate([x, Solver(clock).solve(step, z)[0][size:]])


def completed(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by the hidden variables of a game with kinks, from a proximal step."""
    size = instance.layout.size
    if len(x) == size:
        return x
    system, z = system_of(instance), kkt_of(instance).extend(np.r_[x, instance.anchor[len(x) :]])
    scaling = Scaling.balanced(system, z)
    spring = pull(z, (np.arange(len(z)) < len(x)) * scaling.force / scaling.unit)
    return np.r_[x, Solver(clock).solve(system.plus(1.0, spring), z)[0][len(x) : size]]


def certify(
    instance: Instance, x: Array, clock: Clock, reach: Array | float = 0.0
) -> tuple[Array, float]:
    """For any point: the z of an equilibrium near it, if there is one, and the relative distance.

    `reach` is the size against which an entry that should be zero is measured, if the model has
    none.
    """
    x = completed(instance, x, clock)
    system, size = system_of(instance), len(x)
    inside = np.clip(x, instance.feasible.lower, instance.feasible.upper)
    if not np.isfinite(instance.operator(inside)).all():
        box = Domain(instance.feasible.lower, instance.feasible.upper)
        touching = (inside == box.lower) | (inside == box.upper)
        inside = np.where(touching, inward(box, inside, 1e-30 * np.abs(instance.anchor)), inside)
        if not np.isfinite(instance.operator(inside)).all():
            return kkt_of(instance).extend(x), np.inf
    z = with_multipliers(instance, inside, clock)
    near, error = polish(system, z, clock, 1e-10)
    if error > 1e-8 or is_mirage(system, near, kkt_of(instance).extend(instance.anchor)):
        rough = max(residual(system, z), largest((x - inside) / _sizes(system, z, reach)))
        return z, max(rough, error) if error > 1e-8 else 1.0
    return near, max(error, largest((x - near[:size]) / _sizes(system, near, reach)))


def _sizes(system: System, z: Array, reach: Array | float) -> Array:
    if not system.operator.magnitude(z).any() and np.any(reach):
        return np.full(system.size, largest(np.asarray(reach)))
    return sizes(system, z, Scaling.balanced(system, z).unit)[: system.size]


def residual_at(instance: Instance, x: Array) -> float:
    """The relative distance from x to an equilibrium, whatever the units."""
    return certify(instance.smooth() if instance.smooth else instance, x, Clock())[1]
