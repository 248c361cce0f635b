"""The global minimum of a quadratic that is not convex, over a polytope.

The minimum is a KKT point, and at KKT points the quadratic equals a linear function of the point
and its multipliers. Binary variables choose which constraints hold, and HiGHS branches on them.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.backends import highs
from vicon.interrupts import Clock
from vicon.linear_program import LinearProgram
from vicon.selection.polytope import Polytope

_CLOSED = 1e-7  # the gap, relative to the spread of values, that HiGHS can certify


@dataclass(frozen=True, eq=False)
class Quadratic:
    """t -> t' matrix t / 2 + slope' t"""

    matrix: Array
    slope: Array

    def __call__(self, t: Array) -> float:
        return float(t @ (self.matrix @ t) / 2 + self.slope @ t)

    def gradient(self, t: Array) -> Array:
        return self.matrix @ t + self.slope


@dataclass(frozen=True, eq=False)
class Minimum:
    t: Array
    gap: float  # how much lower the minimum may be; 0 if t is certified
    is_stationary: bool


def is_semidefinite(matrix: Array, error: Array) -> bool:
    """Whether a symmetric matrix is, up to its entries' errors, in whatever units its rows have."""
    diagonal = np.diag(error)
    if matrix[diagonal == 0].any():
        return False
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    allowed = np.linalg.norm(scale[:, None] * error * scale, 2)
    return bool(np.linalg.eigvalsh(scale[:, None] * matrix * scale)[0] >= -allowed)


def descend(f: Quadratic, polytope: Polytope, t: Array, clock: Clock) -> tuple[Array, bool]:
    """Frank-Wolfe steps, each followed by the best point of the face that it ends on."""
    for _ in range(100):
        holds = polytope.slack - polytope.rows @ t <= 1e-9 * (
            polytope.slack + np.abs(polytope.rows) @ np.abs(t)
        )
        face, rhs = polytope.rows[holds], polytope.slack[holds]
        scale = largest(f.matrix) or 1.0
        system = np.block([[f.matrix / scale, face.T], [face, np.zeros((len(face),) * 2)]])
        wanted = np.concatenate([-f.gradient(t) / scale, rhs - face @ t])
        on_face = t + np.linalg.lstsq(system, wanted, rcond=1e-11)[0][: len(t)]
        inside = (polytope.rows @ on_face <= polytope.slack + 1e-11 * largest(on_face)).all()
        size = np.abs(f.matrix) @ np.abs(t) + np.abs(f.slope)
        if inside and f(on_face) <= f(t) + 1e-9 * size @ np.abs(t):
            t = on_face
        if (corner := polytope.lowest(f.gradient(t))) is None:
            return t, False
        way = corner - t
        gain, bend = -f.gradient(t) @ way, way @ f.matrix @ way
        if gain <= 1e-10 * np.linalg.norm(size) * (np.linalg.norm(way) + np.linalg.norm(t)):
            return t, True
        t = t + way * (min(gain / bend, 1.0) if bend > 0 else 1.0)
        if clock.remaining <= 0:
            break
    return t, False


def minimise(f: Quadratic, polytope: Polytope, clock: Clock) -> Minimum | None:
    """The best point found in the clock's time, or None if the polytope is not bounded."""
    rows, (count, size) = polytope.rows, polytope.rows.shape
    if count <= size or np.linalg.matrix_rank(rows) < size:
        return None
    if (farthest := polytope.lowest(rows.sum(axis=0))) is None:
        return None
    room = np.full(count, (polytope.slack - rows @ farthest).sum())
    budget = 0.7 * clock.remaining
    for number, row in enumerate(rows):
        if clock.remaining <= budget:
            break
        if (corner := polytope.lowest(row)) is not None:
            room[number] = polytope.slack[number] - row @ corner
    # The tolerances of HiGHS mean the same in every direction only if the widths are alike.
    room = np.maximum(room, 1e-14 * room.max())
    rounded, stretch = polytope.rounded(room)
    f = Quadratic(stretch @ f.matrix @ stretch, stretch @ f.slope)
    least = _over_rounded(f, rounded, room / np.linalg.norm(rows @ stretch, axis=1), clock)
    return replace(least, t=stretch @ least.t)


def _over_rounded(f: Quadratic, polytope: Polytope, room: Array, clock: Clock) -> Minimum:
    rows, centre = polytope.rows, polytope.centre()
    best, stationary = descend(f, polytope, centre, clock)
    depth, extent = polytope.slack - rows @ centre, float(room.max())
    shifted = Quadratic(f.matrix * extent**2, f.gradient(centre) * extent)
    spread = largest(shifted.matrix) + largest(shifted.slope)
    scaled = Quadratic(shifted.matrix / spread, shifted.slope / spread)
    t, bound = _branch(scaled, rows, depth / extent, room / extent, clock)
    if t is not None:
        t, settled = descend(f, polytope, centre + extent * t, Clock(max(clock.remaining, 0.2)))
        best, stationary = (t, settled) if f(t) < f(best) else (best, stationary)
    gap = f(best) - (f(centre) + spread * bound)
    fall = max(f(centre) - f(best), 0.1 * spread)
    # A bound above a known value is no bound: the solver's tolerances have failed it.
    gap = 0.0 if abs(gap) <= 10 * _CLOSED * fall else gap if gap > 0 else np.inf
    return Minimum(best, gap, stationary)


def _branch(
    f: Quadratic, rows: Array, depth: Array, room: Array, clock: Clock
) -> tuple[Array | None, float]:
    """A point and a lower bound, over rows @ t <= depth with depth > 0 and slacks up to `room`."""
    count, size = rows.shape
    inverse = np.linalg.pinv(rows)
    middle, radius = inverse @ (depth - room / 2), np.abs(inverse) @ room / 2
    reach = np.abs(middle) + radius
    # At a KKT point depth' mu = -t' gradient(t), which bounds each multiplier.
    least = min(float(np.linalg.eigvalsh(f.matrix)[0]), 0.0)
    bending = min(reach @ np.abs(f.matrix) @ reach, -least * reach @ reach)
    total = 1.001 * (bending + np.abs(f.slope) @ reach)
    crude = -(bending / 2 + np.abs(f.slope) @ reach)
    if clock.remaining <= 0:
        return None, crude
    # The unknowns are t, the shares depth * mu / total, and a binary for each row that holds.
    eye, zeros = sparse.eye_array(count), np.zeros(count)
    matrix = sparse.block_array(
        [
            [f.matrix, total * rows.T / depth, None],
            [rows, None, None],
            [-rows, None, sparse.diags_array(room)],
            [None, eye, -eye],
            [None, np.ones((1, count)), None],
        ]
    )
    upper = np.concatenate([-f.slope, depth, room - depth, zeros, [1]])
    lower = np.concatenate([-f.slope, np.full(3 * count + 1, -np.inf)])
    cost = np.concatenate([f.slope, np.full(count, -total), zeros]) / 2
    least_point = np.r_[middle - 1.001 * radius, zeros, zeros]
    greatest_point = np.r_[middle + 1.001 * radius, zeros + 1, zeros + 1]
    program = LinearProgram.of(
        matrix, row_lower=lower, row_upper=upper, lower=least_point, upper=greatest_point, cost=cost
    )
    point, bound = highs.solve_binary(program, count, 0.9 * clock.remaining, _CLOSED)
    return None if point is None else point[:size], max(bound, crude)
