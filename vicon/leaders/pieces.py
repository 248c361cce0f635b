"""The smooth pieces of the response that meet at one equilibrium.

On a piece, a set of the followers' rows is held at zero and the other rows have no multiplier:

    E(w) = (F + c' lam,  the held rows of c) = 0.

Some entries of w are then functions of the others, the piece's coordinates u. Newton's method gives
their values and the implicit function theorem their slopes. Where the response is unique, u is p.
Where it is not, u also moves along the equilibria, and at a tie it may leave p no freedom at all.
The piece ends where another row of c becomes active or a multiplier reaches zero. At a kink several
pieces meet, and the slopes on each are the one-sided derivatives of the response.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse as sparse

from vicon.arrays import EPS, Array
from vicon.backends import highs
from vicon.backends.factors import dense_factors
from vicon.interrupts import checkpoint
from vicon.leaders.joint import Joint
from vicon.leaders.responses import MET, Response
from vicon.leaders.starts import Region
from vicon.linear_program import LinearProgram
from vicon.numeric.operators import STEEPEST
from vicon.tolerances import ROUNDING, TINY

MOST_UNKNOWNS = 1500  # in w, up to which a piece's dense factors cost less than solves
_ZERO = 1e-8  # a slack or a multiplier's force below this share of its row's terms
_RANK = 1e-10  # a pivot of the scaled equations below this share of the first counts as zero
_LATE = 1e-4  # the weight that puts p's columns last among the pivots, unless they are needed
_MOST_NEIGHBOURS = 12  # rows at a kink that are tried one at a time
_NEWTON_STEPS, _HALVINGS, _SCALING_PASSES = 25, 8, 4


def pieces_at(joint: Joint, region: Region, at: Response, moves_x: bool) -> Iterator[Piece]:
    """With `moves_x`, a piece's coordinates may move along the equilibria of one choice."""
    w = joint.point(at.x, at.p, at.values)
    _, held, stationarity = joint.places
    values, slopes = joint.program(w), joint.program.jacobian(w).dense()
    unit = np.abs(w)
    unit[: len(at.x)], unit[joint.p] = at.sizes, region.length(at.p)
    slopes = np.where(np.abs(slopes) < np.sqrt(STEEPEST), slopes, 0.0)
    terms = joint.program.magnitude(w) + np.abs(slopes) @ unit
    is_equality = joint.held.is_equality
    is_active = is_equality | (values[held] >= -_ZERO * terms[held])
    forces, normals = terms[stationarity], slopes[np.ix_(stationarity, joint.multipliers)]
    # The least multiplier at which a row's force is as great as the other terms where it acts.
    ratios = np.where(
        (normals != 0) & (forces[:, None] > 0), forces[:, None] / abs(normals), np.inf
    )
    least = ratios.min(axis=0, initial=np.inf)
    unit[joint.multipliers] = least = np.where(np.isfinite(least), least, 1.0)
    unit[unit == 0] = 1.0
    error = np.clip(4 * at.residual, MET, _ZERO) * forces
    program = LinearProgram.of(
        sparse.csr_array(normals),
        row_lower=-values[stationarity] - error,
        row_upper=-values[stationarity] + error,
        lower=np.where(is_equality, -np.inf, 0.0),
        upper=np.where(is_active, np.inf, 0.0),
        cost=~is_equality / least,
    )

    def multipliers(cost: Array) -> Array | None:
        """A vertex of the set of multipliers."""
        if not is_active.any():
            return np.zeros(len(held))
        found = highs.solve(replace(program, cost=cost), refine=False)
        if found.status != "optimal" or found.x is None:
            return None
        return np.where(np.abs(found.x) > _ZERO * least, found.x, 0.0)

    def piece(prices: Array, also: Array) -> Piece:
        start, is_held = w.copy(), is_equality | (prices != 0)
        start[joint.multipliers], is_held[also] = prices, True
        return Piece(joint, region, start, is_held, np.maximum(unit, np.abs(start)), moves_x)

    if (prices := multipliers(program.cost)) is None:
        return
    weak = np.flatnonzero(is_active & ~is_equality & (prices == 0))
    yield piece(prices, weak)
    if len(weak):
        yield piece(prices, weak[:0])
    for row in np.random.default_rng(0).permutation(weak)[:_MOST_NEIGHBOURS]:
        other = multipliers(-np.eye(1, len(held), row)[0] / least)
        if other is not None and other[row]:  # it takes the place of another row
            yield piece(other, row)
        elif len(weak) > 1:
            yield piece(prices, row)


class Piece:
    """A `Chart` of one piece. Its rows are the leader's, and then the piece's own ends."""

    resolution = 0.0

    def __init__(
        self, joint: Joint, region: Region, w: Array, is_held: Array, unit: Array, moves_x: bool
    ) -> None:
        self._joint, self._w = joint, w
        limits, held, stationarity = joint.places
        self._rows = np.r_[0, limits, held[~is_held]]
        self._signed = joint.multipliers[is_held & ~joint.held.is_equality]
        equations = np.r_[stationarity, held[is_held]]
        columns = np.r_[joint.x, joint.multipliers[is_held], joint.p]
        matrix = self._jacobian(w)[np.ix_(equations, columns)] * unit[columns]
        by_row, by_column = _equilibrated(matrix)
        matrix = matrix * by_row[:, None] * by_column
        is_chosen = np.isin(columns, joint.p)
        basic = independent_columns(matrix * np.where(is_chosen, _LATE, 1.0))
        rows = independent_columns(matrix[:, basic].T, len(basic))
        self._equations, self._by_row = equations[rows], by_row[rows]
        self._basic, self._by_column = columns[basic], (unit[columns] * by_column)[basic]
        free = np.setdiff1d(columns if moves_x else columns[len(joint.x) :], self._basic)
        self._free, self.origin, self.unit = free, w[free], unit[free]
        self.is_unique = np.array_equal(free, joint.p)
        ends = np.array([[-np.inf], [np.inf]]).repeat(joint.size, axis=1)
        ends[:, joint.p] = region.bounds
        self.lower, self.upper = ends[:, free]
        self._unit, self._bounds = unit, region.bounds
        self._tangent = np.zeros((len(basic), len(free)))  # of the basic entries, at `_w`

    def _jacobian(self, w: Array) -> Array:
        slopes = self._joint.program.jacobian(w).dense()
        return np.where(np.abs(slopes) < np.sqrt(STEEPEST), slopes, 0.0)

    def _solve(self, slopes: Array, right: Array) -> Array:
        """The change of the basic entries that changes the equations by these columns."""
        block = slopes[np.ix_(self._equations, self._basic)]
        solver = dense_factors(block * self._by_row[:, None] * self._by_column)
        return self._by_column[:, None] * solver(self._by_row[:, None] * right)

    def _at(self, u: Array) -> Array | None:
        """The w with these coordinates, by damped Newton steps from the last one."""
        program, w = self._joint.program, self._w.copy()
        w[self._basic] += self._tangent @ (u - w[self._free])
        w[self._free] = u
        if not np.isfinite(program(w)[self._equations]).all():
            w[self._basic] = self._w[self._basic]
        left = program(w)[self._equations]
        for _ in range(_NEWTON_STEPS):
            checkpoint()
            if (np.abs(left) <= 4 * EPS * program.magnitude(w)[self._equations]).all():
                return w
            step = np.zeros(len(w))
            step[self._basic] = self._solve(self._jacobian(w), -left[:, None])[:, 0]
            if (np.abs(step) <= ROUNDING * np.maximum(np.abs(w), self._unit)).all():
                return w + step
            for share in 0.5 ** np.arange(_HALVINGS):
                after = program(w + share * step)[self._equations]
                if np.linalg.norm(self._by_row * after) < np.linalg.norm(self._by_row * left):
                    break
            else:
                is_close = np.abs(step) <= _ZERO * np.maximum(np.abs(w), self._unit)
                return w if is_close.all() else None
            w, left = w + share * step, after
        return None

    def values(self, u: Array) -> Array | None:
        if (w := self._at(u)) is None:
            return None
        return np.r_[self._joint.program(w)[self._rows], -w[self._signed]]

    def slopes(self, u: Array) -> Array | None:
        if (w := self._at(u)) is None:
            return None
        slopes, moves = self._jacobian(w), np.zeros((len(w), len(u)))
        moves[self._free] = np.eye(len(u))
        moves[self._basic] = self._solve(slopes, -slopes[np.ix_(self._equations, self._free)])
        if not np.isfinite(moves).all():
            return None
        # Rounding in the slope of an entry that stays where it is would block the way.
        moves[np.abs(moves) * self.unit <= ROUNDING * self._unit[:, None]] = 0
        self._w, self._tangent = w, moves[self._basic]
        found = slopes[self._rows] @ moves
        found[np.abs(found) <= ROUNDING * (np.abs(slopes[self._rows]) @ np.abs(moves))] = 0
        return np.vstack([found, -moves[self._signed]])

    def point(self, u: Array) -> tuple[Array, Array] | None:
        if (w := self._at(u)) is None:
            return None
        size = self._joint.leader.followers.smooth.layout.size
        return np.clip(w[self._joint.p], *self._bounds), w[:size]


def _equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Factors for rows and columns that bring the greatest entry of each near 1 (Ruiz, 2001)."""
    sizes = np.abs(matrix)
    rows, columns = 1 / np.maximum(sizes.max(axis=1), np.sqrt(TINY)), np.ones(matrix.shape[1])
    for _ in range(_SCALING_PASSES):
        scaled = sizes * rows[:, None] * columns
        for factors, tops in ((rows, scaled.max(axis=1)), (columns, scaled.max(axis=0))):
            factors /= np.sqrt(np.where(tops > _RANK, tops, 1.0))
    return rows, columns


def independent_columns(matrix: Array, count: int | None = None) -> Array:
    """A greatest independent set of them, or the best `count`, by QR with pivoting."""
    if not matrix.size:
        return np.zeros(0, int)
    triangle, order = scipy.linalg.qr(matrix, mode="r", pivoting=True)
    pivots = np.abs(np.diag(triangle))
    return order[: int((pivots > _RANK * pivots[0]).sum()) if count is None else count]
