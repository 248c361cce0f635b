"""Subdivision: cover the features' ranges with boxes on each of which a bound holds.

Interval arithmetic overestimates a range by an amount that shrinks with the box. So a function that
is positive on X is shown to be by cutting in two every box whose lower bound is still negative. A
negative value at a box's centre ends the attempt, and tells the search for a witness where to look.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.intervals import Enclosure, Interval, Sums
from vicon.proofs.bounds.algebra import Algebra, Poly, Table
from vicon.proofs.bounds.features import features_of
from vicon.tolerances import HUGE

MOST_DIMENSIONS = 6
GRID_ROUNDS = 6  # of halving, for a fixed grid
_MOST_BOXES = 20_000
_MOST_ENTRIES = 4e6  # of an array over all the boxes
_ROUND = 5e4  # the overhead of a round, in interval operations
_MOST_ROUNDS = 60

Score = Callable[[Array, Array], Array]  # a lower bound for each box, from the polynomials' bounds


def middle(low: Array, high: Array, length: Array) -> Array:
    """Where to cut: halfway, but by orders of magnitude on a long or endless range."""
    near, far = np.where(high <= 0, -high, low), np.where(high <= 0, -low, high)
    start = np.where(near > 0, near, np.minimum(length, far / 2))
    outward = np.where(near > 0, 8 * near * np.maximum(1, near / length) ** 0.25, start)
    cut = np.where(np.isinf(far), outward, np.sqrt(start) * np.sqrt(far))
    cut = np.where(far > 16 * start, cut, (near + far) / 2) * np.where(high <= 0, -1, 1)
    straddles = (low < 0) & (high > 0)
    return np.where(straddles, np.where(high - low > 16 * length, 0.0, (low + high) / 2), cut)


def grid(low: Array, high: Array, length: Array, rounds: int) -> Interval:
    """Each range cut into 2**rounds pieces, a column for each."""
    low, high = low[:, None], high[:, None]
    for _ in range(rounds):
        cut = middle(low, high, length[:, None])
        low, high = np.hstack([low, cut]), np.hstack([cut, high])
    return low, high


class Cover:
    def __init__(self, algebra: Algebra, polys: Sequence[Poly]) -> None:
        self.decomposition = decomposition = algebra.decomposition
        self.table = Table(algebra, polys)
        self.features = features_of(decomposition.space, self.table.atoms)
        self._rows = decomposition.directions[self.features]
        variables = np.unique(self._rows.indices)
        # Features that outnumber their variables are not free of each other.
        self._by_variables = len(variables) <= len(self.features)
        self.cut = variables if self._by_variables else self.features

    @cached_property
    def _enclosure(self) -> Enclosure:
        return Enclosure(self.decomposition.space, self.table.atoms, self.decomposition.known)

    def least_on_grid(self, score: Score) -> float:
        """A lower bound of either sign on a function of one feature, from one set of pieces."""
        decomposition, cut = self.decomposition, self.cut
        if len(cut) != 1 or decomposition.effort <= 0:
            return -np.inf
        each = len(decomposition.graph) + self.table.size
        decomposition.effort -= 2**GRID_ROUNDS * each + _ROUND
        ends = decomposition.low[cut], decomposition.high[cut]
        pieces = grid(*ends, decomposition.lengths[cut], GRID_ROUNDS)
        least = float(self._scores(score, *pieces).min())
        return least if least < np.inf else -np.inf

    def least(self, score: Score) -> float:
        """A lower bound on the score over X, if it is shown not to be negative; else -inf."""
        decomposition, cut = self.decomposition, self.cut
        if not 0 < len(cut) <= MOST_DIMENSIONS or decomposition.effort <= 0:
            return -np.inf
        low, high = decomposition.low[cut, None], decomposition.high[cut, None]
        length = decomposition.lengths[cut, None]
        best, each = np.inf, len(decomposition.graph) + self.table.size
        budget = min(_MOST_BOXES, _MOST_ENTRIES / each, decomposition.effort / each)
        depth = np.where(low < high, 0.0, np.inf)
        for number in range(_MOST_ROUNDS * min(len(cut), 2)):
            checkpoint()
            values = self._scores(score, low, high)
            # A few rounds more than needed make the bound a useful one.
            open_ = ~(values >= 0) | ((number < 4) & (values < np.inf))
            best = min(best, values[~open_].min(initial=np.inf))
            if not open_.any():
                return float(best) if best < np.inf else -np.inf
            low, high, depth = low[:, open_], high[:, open_], depth[:, open_]
            centre = middle(low, high, length)
            at_centre = np.nan_to_num(self._scores(score, centre, centre), neginf=np.inf)
            budget -= 2 * low.shape[1]
            decomposition.effort -= 3 * low.shape[1] * each + _ROUND
            if at_centre.min() < 0 or budget < 0:
                break
            boxes, side = np.arange(low.shape[1]), np.argmin(depth, axis=0)
            depth[side, boxes] += 1
            inner_high, inner_low = high.copy(), low.copy()
            inner_high[side, boxes] = inner_low[side, boxes] = centre[side, boxes]
            low, high = np.hstack([low, inner_low]), np.hstack([inner_high, high])
            depth = np.hstack([depth, depth])
        decomposition.hints += [(cut, centre[:, k]) for k in np.argsort(at_centre)[:2]]
        return -np.inf

    def _scores(self, score: Score, low: Array, high: Array) -> Array:
        """The score of each box; inf for one that misses X."""
        decomposition, region, count = self.decomposition, self.decomposition.region, low.shape[1]
        lows, highs = (
            np.repeat(end[:, None], count, axis=1)
            for end in (decomposition.low, decomposition.high)
        )
        lows[self.cut], highs[self.cut] = low, high
        outside = np.zeros(count, bool)
        if self._by_variables:
            x = lows[: decomposition.size], highs[: decomposition.size]
            a, b = Sums(self._rows)(*x)
            least, most = (
                decomposition.low[self.features, None],
                decomposition.high[self.features, None],
            )
            lows[self.features], highs[self.features] = (
                np.clip(a, least, most),
                np.clip(b, least, most),
            )
            if 0 < region.rows.nnz * count <= _MOST_ENTRIES:
                a, b = Sums(region.rows)(*x)
                rhs = region.rhs[:, None]
                outside |= ((a > rhs) | (region.equal[:, None] & (b < rhs))).any(axis=0)
        ((lows, highs), logs), atoms = self._enclosure.bounds(lows, highs), self.table.atoms
        logs = None if logs is None else (logs[0][atoms], logs[1][atoms])
        values = score(*self.table(lows[atoms], highs[atoms], logs))
        return np.where(outside, np.inf, np.minimum(values, HUGE))
