"""The value that a cost approaches along a sequence that runs away."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vicon.arrays import Array, largest


def limit(cost: Callable[[Array], float], start: Array, far: Array) -> float:
    """The level at which the cost flattens out beyond `far`, as 5 + 1 / x does; or else -inf."""
    way = far - start
    reach = np.abs(way) / (np.abs(start) + 1)
    way = way * (reach > 1e-2 * largest(reach))
    first, second, third = (cost(far + length * way) for length in (0, 1e40, 1e80))
    fall = abs(first - second) + abs(cost(start) - first)
    return third if np.isfinite(fall) and abs(second - third) <= 1e-3 * fall else -np.inf
