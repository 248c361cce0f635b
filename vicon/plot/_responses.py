"""A player's best response as a curve over the rival's variable.

`verify` finds one response to full accuracy. A curve needs a hundred, each to within a pixel.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.optimize import minimize_scalar

from vicon.arrays import Array
from vicon.numeric.critical import CLEAR
from vicon.numeric.program import Program
from vicon.plot import _polygon as polygon
from vicon.plot._view import PIXEL, REACH, View

_FAR = np.geomspace(0.05, REACH, 12)
_TRIALS = np.concatenate([-_FAR, np.linspace(0, 1, 25), 1 + _FAR])


def response_curve(view: View, number: int) -> Array:
    """Points in the window's coordinates, with NaN where the response jumps or does not exist."""
    instance, corners = view.instance, view.feasible
    assert instance.costs is not None
    axis = int(instance.roles[number].index[0])
    program = Program(instance.space, instance.costs.take(np.array([number])))

    def at(own: float, rival: float) -> Array:
        return np.array([rival, own] if axis else [own, rival])

    def cost(own: float, rival: float) -> float:
        value = float(program(view.point(at(own, rival)))[0])
        return np.inf if np.isnan(value) else value

    def respond(rival: float) -> Array:
        trials = np.unique(np.clip(_TRIALS, *polygon.section(corners, axis, rival)))
        values = np.array([cost(own, rival) for own in trials])
        padded = np.r_[np.inf, values, np.inf]
        found = [(np.inf, np.nan)]
        for k in np.flatnonzero((values < padded[:-2]) & (values <= padded[2:])).tolist():
            ends = trials[max(k - 1, 0)], trials[min(k + 1, len(trials) - 1)]
            best = minimize_scalar(cost, bounds=ends, args=(rival,), options={"xatol": PIXEL**2})
            found += [(values[k], trials[k]), (best.fun, best.x)]
        own = min(found, key=lambda pair: pair[0])[1]
        return at(own if abs(own - 0.5) < REACH else np.nan, rival)

    def is_tie(a: Array, b: Array) -> bool:
        """Whether the points between two responses are as good, as they are for a linear cost."""
        steps = np.linspace(a[axis], b[axis], 7)
        for rival in (a[1 - axis], b[1 - axis]):
            values = np.array([cost(own, rival) for own in steps])
            if not values.max() <= values[[0, -1]].max() + CLEAR * np.abs(values).max():
                return False
        return True

    def between(a: Array, b: Array) -> list[Array]:
        ends = np.array([a[axis], b[axis]])
        if np.isnan(ends).all() or (ends > 1).all() or (ends < 0).all():
            return []
        if b[1 - axis] - a[1 - axis] < PIXEL / 16:
            joined = abs(ends[1] - ends[0]) < 4 * PIXEL or is_tie(a, b)
            return [] if joined else [np.full(2, np.nan)]
        c = respond((a[1 - axis] + b[1 - axis]) / 2)
        if abs(c[axis] - ends.mean()) < PIXEL:
            return [c]
        return [*between(a, c), c, *between(c, b)]

    reached = corners[:, 1 - axis]
    first, last = max(reached.min(), 0.0), min(reached.max(), 1.0)
    if last - first < PIXEL:
        return respond(first)[None]
    knots = [respond(rival) for rival in np.linspace(first, last, 17)]
    return np.array([knots[0], *(p for a, b in pairwise(knots) for p in (*between(a, b), b))])
