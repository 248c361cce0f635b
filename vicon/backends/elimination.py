"""Gaussian elimination of many pivots at once, in array operations.

Unknowns that do not appear in each other's rows form an independent set. With them first, the
matrix is [[D, U], [L, C]] for a diagonal D, and what is left to factorise is the Schur complement
C - L D^-1 U. Most unknowns of a large model, such as the multipliers of short rows, go this way at
a fraction of what a general sparse solver spends on each column.

All that depends on the pattern alone is worked out once, so that a step is a few gathers and sums.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, as_slice, boundaries, spans

_MOST_PRODUCTS = 36  # for one pivot; beyond them, compiled elimination is quicker
_LEAST_PIVOTS = 150  # fewer do not repay the array operations' overhead
_LEAST_SHARE = 0.15  # of the unknowns; fewer do not repay copying the other entries


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a sparse matrix's entries, row by row."""

    rows: Array
    columns: Array
    shape: tuple[int, int]

    @staticmethod
    def merged(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Pattern, Array]:
        """The pattern of entries in any order and with repeats, and where each lies in it."""
        keys, room = rows.astype(np.int64) * shape[1] + columns, shape[0] * shape[1]
        if room <= 8 * len(keys):
            present = np.zeros(room, bool)
            present[keys] = True
            (distinct,) = present.nonzero()
            rank = np.empty(room, int)
            rank[distinct] = np.arange(len(distinct))
            places = rank[keys]
        else:
            order = keys.argsort(kind="stable")
            keys, is_new = keys[order], np.ones(len(keys), bool)
            is_new[1:] = keys[1:] != keys[:-1]
            distinct, places = keys[is_new], np.empty(len(keys), int)
            places[order] = is_new.cumsum() - 1
        rows = distinct // max(shape[1], 1)
        return Pattern(rows, distinct - rows * shape[1], shape), places

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def starts(self) -> Array:
        return boundaries(np.bincount(self.rows, minlength=self.shape[0]))

    @cached_property
    def diagonal(self) -> Array:
        return np.flatnonzero(self.rows == self.columns)

    @cached_property
    def _template(self) -> Matrix:
        kind = np.int32 if max(len(self), *self.shape) < 2**31 else np.int64
        parts = np.empty(len(self)), self.columns.astype(kind), self.starts.astype(kind)
        return sparse.csr_array(parts, self.shape)

    def matrix(self, values: Array) -> Matrix:
        """The matrix with these entries. It shares its indices, and must not be changed."""
        return with_entries(self._template, values)


def with_entries(template: Matrix, values: Array) -> Matrix:
    """A sparse matrix like the template, without the checks of SciPy's constructors."""
    matrix = object.__new__(type(template))
    matrix.__dict__.update(template.__dict__, data=values)
    return matrix


def independent_set(pattern: Pattern) -> Array | None:
    """A mask of cheap pivots of which no two are neighbours, if there are enough of them.

    In each round, a candidate is taken if it is cheaper than all its neighbours (Luby, 1986).
    """
    size, rows, columns = pattern.shape[0], pattern.rows, pattern.columns
    enough = max(_LEAST_PIVOTS, _LEAST_SHARE * size)
    products = (np.diff(pattern.starts) - 1) * (np.bincount(columns, minlength=size) - 1)
    is_open, chosen = products <= _MOST_PRODUCTS, np.zeros(size, bool)
    if is_open.sum() < enough:
        return None
    cost = products + np.random.default_rng(0).random(size)
    for _ in range(3):
        (live,) = (is_open[rows] & is_open[columns] & (rows != columns)).nonzero()
        rows, columns = rows[live], columns[live]
        wins = is_open.copy()
        wins[np.where(cost[rows] > cost[columns], rows, columns)] = False
        chosen |= wins
        is_open &= ~wins
        is_open[rows[wins[columns]]] = is_open[columns[wins[rows]]] = False
    return chosen if enough <= chosen.sum() else None


class Elimination:
    """The removal of one independent set from a square pattern that holds its whole diagonal."""

    def __init__(self, pattern: Pattern, chosen: Array) -> None:
        pivots, rest = np.flatnonzero(chosen), np.flatnonzero(~chosen)
        self.pivots, self.rest, self.size = as_slice(pivots), as_slice(rest), len(chosen)
        place = np.where(chosen, chosen.cumsum(), (~chosen).cumsum()) - 1
        rows, columns = place[pattern.rows], place[pattern.columns]
        in_row, in_column = chosen[pattern.rows], chosen[pattern.columns]
        self._diagonal = pattern.diagonal[pivots]
        self._upper = upper = np.flatnonzero(in_row & ~in_column)
        self._lower = lower = np.flatnonzero(in_column & ~in_row)
        self._kept = kept = np.flatnonzero(~(in_row | in_column))
        self.upper = Pattern(rows[upper], columns[upper], (len(pivots), len(rest)))
        self.lower = Pattern(rows[lower], columns[lower], (len(rest), len(pivots)))

        # Each entry of L meets each entry in its pivot's row of U.
        counts = np.diff(self.upper.starts)[self.lower.columns]
        self._partners = spans(self.upper.starts[self.lower.columns], counts)
        self.complement, places = Pattern.merged(
            np.concatenate([rows[kept], self.lower.rows.repeat(counts)]),
            np.concatenate([columns[kept], self.upper.columns[self._partners]]),
            (len(rest), len(rest)),
        )
        self._kept_places = places[: len(kept)].copy()
        parts = np.empty(len(self._partners)), places[len(kept) :], boundaries(counts)
        self._products = sparse.csc_array(parts, (len(self.complement), len(lower)))

    def apply(self, values: Array) -> tuple[Eliminated, Array]:
        """The factors for a matrix with these entries, and the entries of its complement."""
        inverse = 1 / values.take(self._diagonal)
        upper = values.take(self._upper)
        lower = values.take(self._lower) * (-inverse).take(self.lower.columns)
        complement = with_entries(self._products, upper.take(self._partners)) @ lower
        complement[self._kept_places] += values.take(self._kept)
        factors = Eliminated(self, inverse, self.lower.matrix(lower), self.upper.matrix(upper))
        return factors, complement


@dataclass(frozen=True, eq=False)
class Eliminated:
    """D^-1, -L D^-1 and U."""

    step: Elimination
    inverse: Array
    lower: Matrix
    upper: Matrix

    def forward(self, b: Array) -> tuple[Array, Array]:
        """The pivots' part of b, and the complement's right-hand side."""
        head = b[self.step.pivots]
        return head, b[self.step.rest] + self.lower @ head

    def backward(self, head: Array, rest: Array) -> Array:
        """The whole solution, from the complement's."""
        x = np.empty(self.step.size)
        x[self.step.pivots], x[self.step.rest] = (head - self.upper @ rest) * self.inverse, rest
        return x
