"""Whether a point is an equilibrium, judged from the model alone.

Multipliers only serve as a certificate. Wrong ones can fail a good point, never pass a bad one.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array, flat, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish
from vicon.engines.run import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.fading import is_mirage
from vicon.numeric.frame import Frame, inward, residual, sizes
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import Lift, System
from vicon.numeric.operators import Affine, Operator, pull
from vicon.numeric.program import Program
from vicon.symbolic import trees

_DIFFERENCE_NOISE = 1e-10


def lift_of(instance: Instance) -> Lift:
    if "lift" not in instance.cache:
        instance.cache["lift"] = Lift(instance.feasible)
    return instance.cache["lift"]


def system_of(instance: Instance) -> System:
    exact = isinstance(instance.operator, Program)
    return lift_of(instance).system(instance.operator, EPS if exact else _DIFFERENCE_NOISE)


def with_multipliers(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by the multipliers of a projected step from it: at an equilibrium, its own."""
    lift, size = lift_of(instance), len(x)
    z = lift.extend(x)
    if lift.size == size:
        return z
    frame = Frame.balanced(system_of(instance), z)
    spring = pull(x, (frame.force / frame.unit)[:size])
    step = lift.system(Affine(spring.matrix, instance.operator(x), x))
    return np.concatenate([x, Solver(clock).solve(step, z)[0][size:]])


def completed(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by the hidden variables of a game with kinks, from a proximal step."""
    size = instance.layout.size
    if len(x) == size:
        return x
    system, z = system_of(instance), lift_of(instance).extend(np.r_[x, instance.anchor[len(x) :]])
    frame = Frame.balanced(system, z)
    spring = pull(z, (np.arange(len(z)) < len(x)) * frame.force / frame.unit)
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
            return lift_of(instance).extend(x), np.inf
    z = with_multipliers(instance, inside, clock)
    near, error = polish(system, z, clock, 1e-10)
    if error > 1e-8 or is_mirage(system, near, lift_of(instance).extend(instance.anchor)):
        rough = max(residual(system, z), largest((x - inside) / _sizes(system, z, reach)))
        return z, max(rough, error) if error > 1e-8 else 1.0
    return near, max(error, largest((x - near[:size]) / _sizes(system, near, reach)))


def _sizes(system: System, z: Array, reach: Array | float) -> Array:
    if not system.operator.magnitude(z).any() and np.any(reach):
        return np.full(system.size, largest(np.asarray(reach)))
    return sizes(system, z, Frame.balanced(system, z).unit)[: system.size]


def residual_at(instance: Instance, x: Array) -> float:
    """The relative distance from x to an equilibrium, whatever the units."""
    return certify(instance.smooth() if instance.smooth else instance, x, Clock())[1]


def disagreement(instance: Instance, x: Array, tol: float) -> str | None:
    """Where the user's own expressions, in CVXPY's arithmetic, contradict the derived model."""
    values = instance.layout.values(x) | dict(instance.values)
    pairs: list[tuple[str, Array, Operator, Array | slice]] = []
    if instance.costs is not None:
        found = trees.evaluate([role.expression for role in instance.roles], values)
        costs = [role.sign * flat(cost) for role, cost in zip(instance.roles, found, strict=True)]
        pairs.append(("a cost", np.concatenate(costs), instance.cost_values, slice(None)))
    if instance.parts:
        found = trees.evaluate([expression for expression, _ in instance.parts], values)
        index = np.concatenate([index for _, index in instance.parts])
        pairs.append(
            ("F", np.concatenate([flat(part) for part in found]), instance.operator, index)
        )
    for name, own, derived, where in pairs:
        value = derived(x)
        excess = np.abs(own - value[where]) - 1e-7 * derived.magnitude(x)[where] - 1e-290
        if (excess > 0).any() and (excess > _sway(derived, x, value)[where]).any():
            return f"{name} has another value in CVXPY than in the derived model"
    return _broken_constraint(instance, values, largest(x), max(tol, 1e-6))


def _sway(operator: Operator, x: Array, value: Array) -> Array:
    """What a change of x in its last digits does. At u = 0, no slope shows that u**2 feels it."""
    changes = 1e-12 * np.random.default_rng(0).standard_normal((3, len(x)))
    return np.fmax.reduce([0 * value, *(np.abs(operator(x + x * r) - value) for r in changes)])


def _broken_constraint(
    instance: Instance, values: dict[int, Array], size: float, tol: float
) -> str | None:
    forms = [
        (requirement.constraint, form)
        for requirement in instance.feasible.requirements
        if not requirement.implied and (form := trees.standard_form(requirement.constraint))
    ]
    sides = [[form[0], *constraint.args] for constraint, form in forms]
    found = iter(trees.evaluate([side for group in sides for side in group], values))
    for (constraint, (expression, equal)), group in zip(forms, sides, strict=True):
        gap, *ends = (next(found) for _ in group)
        gap = np.abs(gap) if equal else gap
        if (gap > tol * (size + sum(np.abs(end) for end in ends))).any():
            # The terms may be large and cancel. Compare with what a small change of x does.
            moved = [
                {
                    key: value * (1 + tol * rng.standard_normal(value.shape))
                    for key, value in values.items()
                }
                for rng in map(np.random.default_rng, range(3))
            ]
            changes = [np.abs(trees.evaluate([expression], other)[0]) for other in moved]
            if (
                gap
                > np.sum([np.abs(change - np.abs(gap)) for change in changes], axis=0) + tol * size
            ).any():
                return f"the constraint {trees.describe(constraint)} does not hold"
    return None
