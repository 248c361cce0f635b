"""The check of a polyhedron's vertices, and that none is missing.

The evidence for a vertex of rows @ t <= slack is a basis: as many rows as t has entries, with an
approximate inverse. The vertex, the rows that are tight there and its edges follow from that. The
graph of a polyhedron is connected. So a list of vertices is complete if each edge that leaves one
of them either reaches another, or never ends. An edge is named by the rows that are tight on it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicon.arrays import Array, dense
from vicon.certify.inexact import Inexact, Unproved, identity, solution
from vicon.certify.linear import is_feasible, proves_empty
from vicon.certify.polytope import Polytope, forgiven
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram, Solution
from vicon.numeric.jacobian import selection
from vicon.tolerances import DEFAULT_TOL

MOST_VERTICES = 5000
_MOST_WORK = 2e10  # operations in one test of adjacency
_GROWTH = 1000  # of the relative error, over the steps that find a degenerate vertex's edges


class TooMany(Unproved):
    """A polyhedron has more vertices, or a vertex more edges, than can be listed."""


@dataclass(frozen=True, eq=False)
class Vertex:
    t: Array
    error: Array  # of t
    slack: Array  # of each row; zero where it is tight
    edges: Inexact  # a direction in each column
    rates: Array  # how fast each row rises along each edge

    @property
    def name(self) -> bytes:
        return np.packbits(self.slack == 0).tobytes()

    @property
    def edge_names(self) -> list[bytes]:
        along = np.packbits((self.rates.T == 0) & (self.slack == 0), axis=1)
        return [rows.tobytes() for rows in along]

    @property
    def is_endless(self) -> Array:
        """For each edge, whether it is a ray."""
        return np.asarray((self.rates <= 0).all(axis=0))


def vertex(rows: Inexact, slack: Inexact, basis: Array, inverse: Array) -> Vertex | None:
    """The vertex at which the rows of this basis are tight, if there is one."""
    size = len(basis)
    solved = solution(rows[basis], inverse, Inexact.stack([slack[basis].T, -identity(size)]).T)
    if solved is None:
        return None
    t, edges = solved.columns(np.arange(1)), solved.columns(1 + np.arange(size))
    left = dense((slack + -(rows @ t)).value)[:, 0]
    if (left < 0).any() or left[basis].any():
        return None
    rates = rows @ edges
    if len(extra := np.setdiff1d(np.flatnonzero(left == 0), basis)):
        tolerance = _GROWTH * forgiven(rates[extra])
        weights = _extreme_rays(dense(rates[extra].value), tolerance).T
        mixed = Inexact(weights, tolerance * weights)
        edges, rates = edges @ mixed, rates @ mixed
    return Vertex(dense(t.value)[:, 0], dense(t.error)[:, 0], left, edges, dense(rates.value))


@dataclass(frozen=True, eq=False)
class Skeleton:
    """A polyhedron is the hull of the vertices plus the cone of the rays, which are columns.

    If it holds lines, these are among the rays both ways, and the vertices are those of a section.
    """

    vertices: Sequence[Vertex]
    rays: Inexact
    has_lines: bool

    @cached_property
    def points(self) -> Inexact:
        """A row for each vertex."""
        return Inexact(
            np.array([v.t for v in self.vertices]), np.array([v.error for v in self.vertices])
        )


def skeleton(vertices: Sequence[Vertex], section: Array, lines: Inexact) -> Skeleton:
    """From the vertices in the entries `section` of t, if these are all of them, each once."""
    ends: Counter[bytes] = Counter()
    for each in vertices:
        for name, is_endless in zip(each.edge_names, each.is_endless, strict=True):
            ends[name] += 2 if is_endless else 1
    is_distinct = len({each.name for each in vertices}) == len(vertices)
    if not (vertices and is_distinct and all(count == 2 for count in ends.values())):
        raise Unproved("the vertices that were found are not proved to be all")
    pick = selection(section, lines.shape[0])
    # Parallel rays leave the same rows level.
    rays = {
        (each.rates[:, k] == 0).tobytes(): each.edges.T[np.array([k])] @ Inexact.exact(pick)
        for each in vertices
        for k in np.flatnonzero(each.is_endless)
    }
    placed = [replace(each, t=each.t @ pick, error=each.error @ pick) for each in vertices]
    return Skeleton(
        placed, Inexact.stack([*rays.values(), lines.T, -lines.T]).T, lines.shape[1] > 0
    )


def hull_program(
    polytope: Polytope, found: Skeleton, number: int, others: list[int]
) -> LinearProgram:
    """Mixtures of the ways from one vertex to others and along the rays that cancel in x.

    The vertex stays extreme without the multipliers exactly if there is no such mixture.
    """
    here, there = found.points[np.full(len(others), number)], found.points[np.array(others, int)]
    directions = polytope.directions[polytope.free].T
    rays = found.rays.T @ directions
    ways = Inexact.stack([(there + -here) @ directions, rays[rays.counts > 0]])
    levels = np.r_[np.zeros(ways.shape[1]), 1.0]
    matrix = np.vstack([dense(ways.value).T, np.ones(ways.shape[0])])
    program = LinearProgram.of(matrix, row_lower=levels, row_upper=levels, lower=0.0)
    # A difference of vertices bears the rounding of their base level, which the rows do not.
    return replace(program, rounding=forgiven(ways, DEFAULT_TOL))


def is_extreme(hull: LinearProgram, found: Solution) -> bool:
    if proves_empty(hull, found.farkas):
        return True
    if is_feasible(hull, found.x):
        return False
    raise Unproved("rounding hides its vertices")


def _extreme_rays(rows: Array, tolerance: float) -> Array:
    """Those of the cone w >= 0, rows @ w <= 0, by Motzkin's double description method.

    Each row in turn drops the rays that break it, and joins each of those to its neighbours that
    do not. All weights are positive, so the rays themselves suffer no cancellation.
    """
    size = rows.shape[1]
    rays, touches = np.eye(size), ~np.eye(size, dtype=bool)
    for row in rows:
        checkpoint()
        heights = rays @ row
        heights[np.abs(heights) <= tolerance * (rays @ np.abs(row))] = 0
        a, b = _adjacent(
            touches, np.flatnonzero(heights > 0), np.flatnonzero(heights < 0), size - 2
        )
        keep, joined = heights <= 0, heights[a, None] * rays[b] - heights[b, None] * rays[a]
        rays = np.vstack([rays[keep], joined / joined.max(axis=1, keepdims=True)])
        touches = np.c_[
            np.vstack([touches[keep], touches[a] & touches[b]]),
            np.concatenate([heights[keep] == 0, np.ones(len(a), bool)]),
        ]
        if len(rays) > 2 * MOST_VERTICES:
            raise TooMany
    return rays


def _adjacent(touches: Array, above: Array, below: Array, needed: int) -> tuple[Array, Array]:
    """The pairs that span a face: no third ray touches all the rows that both do."""
    counts = touches.astype(np.float32)
    i, j = np.nonzero(counts[above] @ counts[below].T >= needed)
    a, b = above[i], below[j]
    if len(a) * counts.size > _MOST_WORK:
        raise TooMany
    spans = np.zeros(len(a), bool)
    for start in range(0, len(a), 500):
        part = slice(start, start + 500)
        spans[part] = ((counts[a[part]] * counts[b[part]]) @ (1 - counts).T == 0).sum(axis=1) == 2
    return a[spans], b[spans]
