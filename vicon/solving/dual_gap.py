"""The dual gap of a point x: the greatest F(y)'(x - y) over all feasible y.

The function F(y)'(y - x) has the gradient F(y) + J(y)'(y - x). If F is affine and monotone, that is
the monotone map F(x) + (J + J')(y - x), and one solve gives the gap. Otherwise a search gives a
lower bound on it.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from vicon.arrays import Array
from vicon.backends.conic import ProjectionFailed
from vicon.errors import ModelError
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import assemble
from vicon.numeric.kkt import kkt_of
from vicon.numeric.operators import Affine
from vicon.proofs.monotonicity import structure
from vicon.solving.separable import Blocks, evaluated, minimise_convex, search


def nearest_feasible(instance: Instance, x: Array) -> Array:
    try:
        return instance.feasible.project(x)
    except ProjectionFailed:
        return instance.anchor


def dual_gap(
    instance: Instance, x: Array, inside: Array, passes: bool
) -> tuple[float, Literal["exact", "lower bound"]]:
    """`inside` is a feasible point near x, and `passes` says that x is an equilibrium."""
    operator, kkt, size = instance.operator, kkt_of(instance), len(x)
    blocks = Blocks(
        kkt, np.zeros(size, int), inside, kkt.domain.lower[:size], kkt.domain.upper[:size]
    )

    def value(y: Array) -> Array:
        if np.array_equal(y, x):  # also at a kink, where F has many values
            return np.zeros(1)
        force = _force(instance, y)
        return np.array([force @ (y - x) if np.isfinite(force).all() else np.inf])

    def gradient(y: Array) -> Array:
        force = _force(instance, y)
        return force + operator.jacobian(y).T @ (y - x) if np.isfinite(force).all() else force

    least, hint = evaluated(value, inside).costs[0], None
    is_monotone = structure(instance.smooth() if instance.smooth else instance).monotone
    if operator.is_affine and is_monotone:
        jacobian, every = operator.jacobian(x), np.arange(size)
        hessian = assemble([(1.0, jacobian, every), (1.0, jacobian.T, every)], size)
        found = minimise_convex(blocks, Affine(hessian, operator(x), x), value)
        # At a rounded equilibrium, a slope of -1e-9 along a ray is no news.
        if found.is_solved and not (passes and found.costs[0] == -np.inf):
            return float(-min(found.costs[0], least)) + 0.0, "exact"
        hint = found.y
    if not (passes and is_monotone):
        least = min(least, value(search(blocks, gradient, value, hint).y)[0])
    return float(-least) + 0.0, "lower bound"


def _force(instance: Instance, y: Array) -> Array:
    """F(y), or NaN outside the domain of F or of a cost."""
    try:
        if all(np.isfinite(guard(y)).all() for guard in instance.guards):
            return instance.operator(y)
    except ModelError:
        raise
    except (ArithmeticError, ValueError):  # from a callable, such as math.exp(1e3)
        pass
    return np.full(len(y), np.nan)
