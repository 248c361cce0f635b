"""Points of a feasible set: random ones, and a start at which the operators are defined."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from vicon.arrays import Array
from vicon.backends.conic import ProjectionFailed
from vicon.interrupts import checkpoint
from vicon.numeric.operators import Operator
from vicon.numeric.sets import ConvexSet


def scattered(feasible: ConvexSet, around: Array, count: int, seed: int = 0) -> Iterator[Array]:
    """Feasible points at growing and shrinking distances, mostly off the boundary."""
    rng = np.random.default_rng(seed)
    width = feasible.upper - feasible.lower
    size = np.where(np.isfinite(width), width, np.maximum(np.abs(around), 1.0))
    mean = around
    for k in range(count):
        reach = 10.0 ** ((k // 3 + 1) // 2 * (-1) ** (k // 3))
        noise = rng.standard_normal(feasible.size)
        if k % 3 == 0:
            noise = np.abs(noise)
        checkpoint()
        try:
            point = feasible.project(around + reach * size * noise)
        except ProjectionFailed:
            continue
        yield 0.9 * point + 0.1 * mean
        mean = mean + (point - mean) / (k + 2) / max(reach, 1)


def is_defined(operators: Sequence[Operator], x: Array) -> bool:
    return all(np.isfinite(operator(x)).all() for operator in operators)


def defined_point(
    feasible: ConvexSet, operators: Sequence[Operator], near: Array | None
) -> Array | None:
    """A feasible point, near `near` or the middle, at which every operator is finite; or None."""
    x = feasible.middle if near is None else _nearest(feasible, near)
    if is_defined(operators, x):
        return x
    total, middle = x, feasible.middle
    for k, point in enumerate([middle, *scattered(feasible, middle, 45)], 2):
        total = total + point
        for candidate in (0.99 * x + 0.01 * point, point, total / k):
            if is_defined(operators, candidate):
                return candidate
    # The variables' natural size may be far from 1, where exp(x) overflows.
    for power in range(1, 13):
        for factor in (10.0**-power, 10.0**power, -(10.0**power)):
            if is_defined(operators, candidate := _nearest(feasible, factor * (x + (x == 0)))):
                return candidate
    return None


def _nearest(feasible: ConvexSet, p: Array) -> Array:
    """The projection of p, or another point of the set if none is found."""
    try:
        return feasible.project(p)
    except ProjectionFailed:
        return feasible.middle
