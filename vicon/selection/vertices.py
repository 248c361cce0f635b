"""The vertices and rays of a polyhedron, by Motzkin's double description method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg as linalg

from vicon.arrays import Array
from vicon.interrupts import Clock
from vicon.selection.polytope import Polytope

MOST_VERTICES = 5000
_MOST_WORK = 2e10  # operations in one step's test of adjacency


@dataclass(frozen=True, eq=False)
class Generators:
    """The polyhedron is the hull of the points, plus the cone of the rays, plus the lines' span."""

    points: Array
    rays: Array
    lines: Array


def generators(polytope: Polytope, clock: Clock, most: int = MOST_VERTICES) -> Generators | None:
    """None if there are more than `most`, at the end or by a factor of two along the way."""
    rows, size = polytope.rows, polytope.size
    values, right = linalg.svd(rows)[1:] if rows.size else (np.zeros(0), np.eye(size))
    rank = int((values > 1e-9).sum())
    span, lines = right[:rank], right[rank:]
    # The cone of (t, w) with slack * w - rows @ t >= 0 and w >= 0.
    scale = float(np.median(polytope.slack[polytope.slack > 0])) if polytope.slack.any() else 1.0
    cone = np.vstack([np.eye(1, rank + 1, rank), np.c_[-rows @ span.T, polytope.slack / scale]])
    cone /= np.linalg.norm(cone, axis=1, keepdims=True)
    order = linalg.qr(cone.T, mode="r", pivoting=True)[1]
    cone = cone[order]
    rays = np.linalg.inv(cone[: rank + 1]).T
    touches = ~np.eye(rank + 1, dtype=bool)
    for row in cone[rank + 1 :]:
        clock.check_time()
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        heights = rays @ row
        flat = (
            np.abs(heights)
            <= 1e-9 * (np.abs(rays) @ np.abs(row))
            + 10 * polytope.noise * np.abs(rays[:, :-1]).sum(axis=1) * np.abs(row[:-1]).sum()
        )
        above, below = np.flatnonzero(~flat & (heights > 0)), np.flatnonzero(~flat & (heights < 0))
        if (pairs := _adjacent(touches, above, below, rank - 1)) is None:
            return None
        a, b = pairs
        keep = flat | (heights > 0)
        rays = np.vstack([rays[keep], heights[a, None] * rays[b] - heights[b, None] * rays[a]])
        touches = np.c_[
            np.vstack([touches[keep], touches[a] & touches[b]]),
            np.concatenate([flat[keep], np.ones(len(a), bool)]),
        ]
        if len(rays) > 2 * most:
            return None
    endless = touches[:, np.flatnonzero(order == 0)[0]]
    if (~endless).sum() > most:
        return None
    points = scale * rays[~endless, :-1] / rays[~endless, -1:]
    directions = rays[endless, :-1] / np.linalg.norm(rays[endless, :-1], axis=1, keepdims=True)
    return Generators(points @ span, directions @ span, lines)


def _adjacent(
    touches: Array, above: Array, below: Array, needed: int
) -> tuple[Array, Array] | None:
    """The pairs that span an edge: no third ray touches all the rows that both do."""
    counts = touches.astype(np.float32)
    i, j = np.nonzero(counts[above] @ counts[below].T >= needed)
    a, b = above[i], below[j]
    if len(a) * counts.size > _MOST_WORK:
        return None
    edge = np.zeros(len(a), bool)
    for start in range(0, len(a), 500):
        part = slice(start, start + 500)
        edge[part] = ((counts[a[part]] * counts[b[part]]) @ (1 - counts).T == 0).sum(axis=1) == 2
    return a[edge], b[edge]
