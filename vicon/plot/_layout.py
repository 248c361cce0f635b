"""Positions for a network's nodes, at distances like the numbers of links between them.

Pivot scaling (Brandes and Pich) gives a start at any size, and stress majorisation (Gansner, Koren
and North) improves it for small networks.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import shortest_path

from vicon.arrays import Array
from vicon.tolerances import DEFAULT_TOL

_PIVOTS = 50
_MOST_REFINED = 300  # nodes


def arrange(count: int, links: Array, pairs: Array, trips: Array) -> Array:
    """A row for each node, turned so that most trips go from left to right."""
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), (count, count))
    pivots = np.arange(count)
    if count > _MOST_REFINED:
        pivots = np.linspace(0, count - 1, _PIVOTS).astype(int)
    hops = shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squares = hops**2 - (hops**2).mean(axis=0)
    vectors, values, _ = np.linalg.svd(squares - squares.mean(axis=1)[:, None], full_matrices=False)
    points = np.zeros((count, 2))
    points[:, : len(values)] = (vectors * np.sqrt(values / 2))[:, :2]
    # A singular vector's sign is arbitrary, and the picture should be the same everywhere.
    points *= np.where(np.arange(count) @ points < 0, -1, 1)
    if count <= _MOST_REFINED:
        points = _refined(points, hops)
    heading = trips @ (points[pairs[:, 1]] - points[pairs[:, 0]])
    if (length := np.linalg.norm(heading)) > 0.01 * trips.sum() * np.ptp(points):
        cos, sin = heading / length
        points = points @ np.array([[cos, -sin], [sin, cos]])
    return points


def _refined(points: Array, hops: Array) -> Array:
    weights = np.where(hops > 0, hops, np.inf) ** -2.0
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, DEFAULT_TOL, hermitian=True)
    # Nodes with the same neighbours start at one spot, which the steps alone would never leave.
    points = points + 0.01 * np.random.default_rng(0).standard_normal(points.shape)
    for _ in range(150):
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        pull = weights * hops / np.maximum(distances, DEFAULT_TOL)
        points = inverse @ (pull.sum(axis=1)[:, None] * points - pull @ points)
    return points
