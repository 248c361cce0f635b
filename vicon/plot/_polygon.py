"""Convex sets of the plane as polygons: arrays of corners in anticlockwise order.

A segment has two corners, a point one and the empty set none.
"""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends import conic
from vicon.tolerances import TINY

_COARSEST = 2e-4  # the greatest gap between a curved edge and its chord
_SAME = 1e-6  # the distance below which a corner adds nothing


def outline(u: cp.Variable, constraints: Sequence[cp.Constraint]) -> Array:
    """The corners of a bounded set of about unit size, from its farthest points."""
    direction = cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(direction @ u), list(constraints))

    def farthest(towards: Array) -> Array | None:
        direction.value = towards
        return np.array(u.value) if conic.solve(problem) == cp.OPTIMAL else None

    def between(a: Array, b: Array) -> list[Array]:
        if (length := np.linalg.norm(b - a)) <= _SAME:
            return []
        outward = np.array([b[1] - a[1], a[0] - b[0]]) / length
        if (c := farthest(outward)) is None or (gain := outward @ (c - a)) <= _SAME:
            return []
        return [c] if gain <= 4 * _COARSEST else [*between(a, c), c, *between(c, b)]

    # No edge of a box is normal to these directions.
    angles = 0.4 + np.pi / 2 * np.arange(4)
    found = (farthest(np.array([np.cos(angle), np.sin(angle)])) for angle in angles)
    first = [point for point in found if point is not None]
    corners = []
    for a, b in zip(first, first[1:] + first[:1], strict=True):
        corners += [a, *between(a, b)]
    return _pruned(corners)


def _pruned(corners: list[Array]) -> Array:
    """Without the corners that lie between their neighbours."""
    for k in reversed(range(len(corners))):
        ends = np.array([corners[k - 1], corners[(k + 1) % len(corners)]])
        if len(corners) > 1 and np.linalg.norm(nearest(ends, corners[k]) - corners[k]) <= _SAME:
            del corners[k]
    return np.reshape(corners, (-1, 2))


def nearest(corners: Array, point: Array) -> Array:
    """The polygon's point that is nearest to a given one."""
    edges, offsets = np.roll(corners, -1, axis=0) - corners, point - corners
    if len(corners) > 2 and (edges[:, 0] * offsets[:, 1] >= edges[:, 1] * offsets[:, 0]).all():
        return point
    shares = (edges * offsets).sum(axis=1) / np.maximum((edges**2).sum(axis=1), TINY)
    feet = corners + np.clip(shares, 0, 1)[:, None] * edges
    return feet[np.argmin(((feet - point) ** 2).sum(axis=1))]


def section(corners: Array, axis: int, level: float) -> tuple[float, float]:
    """The range of one coordinate where the other has a level that the polygon reaches."""
    own, other = corners[:, axis], corners[:, 1 - axis] - level
    own_next, other_next = np.roll(own, -1), np.roll(other, -1)
    cut = other * other_next < 0
    crossings = own[cut] + (own_next - own)[cut] * other[cut] / (other - other_next)[cut]
    found = np.concatenate([crossings, own[np.abs(other) <= _SAME]])
    return float(found.min()), float(found.max())
