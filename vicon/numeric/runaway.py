"""The value that a cost approaches along a sequence that runs away."""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.numeric.instance import Instance
from vicon.numeric.intervals import Enclosure


def has_floor(goal: Instance, lower: Array, upper: Array) -> bool:
    """Whether interval arithmetic proves the cost bounded below on a box."""
    assert goal.costs is not None
    nodes, coefs = goal.costs.nodes, goal.costs.coefs
    low, high = Enclosure(goal.space, nodes)(lower[:, None], upper[:, None])
    return bool(np.isfinite(np.where(coefs > 0, low[nodes, 0], high[nodes, 0])).all())


def limit(goal: Instance, start: Array, far: Array) -> float:
    """The level at which the cost flattens out beyond `far`, as 5 + 1 / x does; or else -inf."""
    start, far = start[: goal.layout.size], far[: goal.layout.size]
    way = far - start
    reach = np.abs(way) / (np.abs(start) + 1)
    way = way * (reach > 1e-2 * largest(reach))
    points = [start, *(far + length * way for length in (0, 1e40, 1e80))]
    costs = np.array([goal.cost_values(point)[0] for point in points])
    falls = np.abs(np.diff(costs))
    is_flat = np.isfinite(falls).all() and falls[-1] <= 1e-3 * falls.sum()
    if is_flat or has_floor(goal, goal.feasible.lower, goal.feasible.upper):
        return float(np.nanmin(costs))
    return -np.inf
