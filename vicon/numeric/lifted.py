"""Sparse matrices in which each aggregate has an unknown and a row of its own.

If n rows all depend on one total of n variables, their Jacobian is full. With the aggregates a as
further unknowns it is sparse: y = J x is written as

    y = B x + L a,    a = R x + N a,

where N is nilpotent, because an aggregate is built from earlier ones only. `Lifted` holds the
matrix [[B, L], [R, N]]. To solve J x = b is to solve the sparse system [[B, L], [R, N - I]].
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.backends.factors import LinearSolver
from vicon.backends.systems import Structure, structure


@dataclass(frozen=True, eq=False)
class Lifted:
    """A list of entries, in which repeats add up. Zeros stay, so that the pattern does too."""

    rows: Array
    columns: Array
    entries: Array
    shape: tuple[int, int]  # of J
    rank: int = 0  # the number of aggregates
    depth: int = 1  # the longest chain of aggregates

    @staticmethod
    def of(base: Matrix, left: Matrix | None, right: Matrix | None) -> Lifted:
        """base + left @ right"""
        height, width = base.shape
        blocks = [(base, 0, 0)] + ([] if left is None else [(left, 0, width), (right, height, 0)])
        parts = [(sparse.coo_array(block), down, across) for block, down, across in blocks]
        return Lifted(
            np.concatenate([part.row.astype(int) + down for part, down, _ in parts]),
            np.concatenate([part.col.astype(int) + across for part, _, across in parts]),
            np.concatenate([part.data for part, _, _ in parts], dtype=float),
            base.shape,
            0 if left is None else left.shape[1],
        )

    @staticmethod
    def total(parts: Sequence[tuple[float, Lifted, Array]], size: int) -> Lifted:
        """The weighted sum of square matrices, each placed at its own rows and columns."""
        rows, columns, entries, rank = [], [], [], 0
        for weight, part, index in parts:
            place = np.concatenate([index, size + rank + np.arange(part.rank)])
            rows.append(place[part.rows])
            columns.append(place[part.columns])
            entries.append(
                part.entries * (1 if weight == 1 else np.where(part.rows < len(index), weight, 1))
            )
            rank += part.rank
        depth = max(part.depth for _, part, _ in parts)
        return Lifted(
            np.concatenate(rows),
            np.concatenate(columns),
            np.concatenate(entries),
            (size, size),
            rank,
            depth,
        )

    @cached_property
    def _blocks(self) -> tuple[Matrix, Matrix]:
        """[B, L] and [R, N]"""
        height, width = self.shape
        shape = (height + self.rank, width + self.rank)
        kind = np.int32 if max(len(self.rows), *shape) < 2**31 else np.int64
        places = self.rows.astype(kind), self.columns.astype(kind)
        whole = sparse.csr_array((self.entries, places), shape)
        whole.eliminate_zeros()
        return (whole[:height], whole[height:]) if self.rank else (whole, None)

    def __matmul__(self, x: Array) -> Array:
        top, bottom = self._blocks
        if self.rank:
            x = np.concatenate([x, np.zeros((self.rank, *x.shape[1:]))])
            for _ in range(self.depth):
                x[self.shape[1] :] = bottom @ x
        return top @ x

    def factored(self) -> tuple[Matrix, Matrix | None, Matrix | None]:
        """(base, left, right) with J = base + left @ right. Nested aggregates are written out."""
        (top, bottom), width = self._blocks, self.shape[1]
        if not self.rank:
            return top, None, None
        base, left = top[:, :width], top[:, width:]
        if not left.nnz:
            return base, None, None
        right = term = bottom[:, :width]
        nested = bottom[:, width:]
        while (term := nested @ term).nnz:
            right = right + term
        used = np.flatnonzero(np.bincount(left.indices))
        return (base, left, right) if len(used) == self.rank else (base, left[:, used], right[used])

    def after(self, base: Matrix, left: Matrix | None, right: Matrix | None) -> Lifted:
        """(base + left @ right) @ J, in which each row of right @ J is one more aggregate."""
        (top, own), width = self._blocks, self.shape[1]
        blocks = [[base @ top]] + ([[own]] if self.rank else [])
        if left is not None:
            blocks = [
                [*blocks[0], left],
                *([*row, None] for row in blocks[1:]),
                [right @ top, None],
            ]
        whole = sparse.block_array(blocks, format="coo")
        places, rank = (whole.row.astype(int), whole.col.astype(int)), whole.shape[1] - width
        depth = self.depth + (0 < self.rank < rank)
        return Lifted(*places, whole.data, (base.shape[0], width), rank, depth)

    @property
    def T(self) -> Lifted:
        return replace(self, rows=self.columns, columns=self.rows, shape=self.shape[::-1])

    def scaled(self, rows: Array, columns: Array) -> Lifted:
        """diag(rows) J diag(columns). Each aggregate takes the unit of its terms."""
        height, width = self.shape
        units = np.concatenate([columns, np.ones(self.rank)])
        if self.rank:
            (own,) = (self.rows >= height).nonzero()
            owners, sources, sizes = self.rows[own] - height, self.columns[own], self.entries[own]
            for _ in range(self.depth):
                found = np.sqrt(np.bincount(owners, (sizes * units[sources]) ** 2, self.rank))
                units[width:] = np.where((found > 0) & (found < np.inf), found, 1.0)
        entries = self.entries * np.concatenate([rows, 1 / units[width:]]).take(self.rows)
        entries *= units.take(self.columns)
        return replace(self, entries=entries)

    @cached_property
    def structure(self) -> Structure:
        return structure(self.rows, self.columns, self.shape[0] + self.rank)

    @cached_property
    def _values(self) -> Array:
        values = self.structure.gather(self.entries)
        values[self.structure.pattern.diagonal[self.shape[0] :]] -= 1
        return values

    def part(self, index: Array) -> Lifted:
        """The principal submatrix."""
        size, count = self.shape[0], len(index)
        place = np.full(size + self.rank, -1)
        place[index], place[size:] = np.arange(count), count + np.arange(self.rank)
        rows, columns = place[self.rows], place[self.columns]
        (kept,) = ((rows >= 0) & (columns >= 0)).nonzero()
        return Lifted(
            rows[kept], columns[kept], self.entries[kept], (count, count), self.rank, self.depth
        )

    def solver(self, diagonal: Array | None = None, index: Array | None = None) -> LinearSolver:
        """For J[index, index] + diag(diagonal).

        The other rows and columns become those of the identity, so the analysis serves every face.
        """
        size, pattern = self.shape[0], self.structure.pattern
        place = slice(size) if index is None else index
        if index is None:
            values = self._values.copy()
        else:
            kept = np.arange(size + self.rank) >= size
            kept[index] = True
            values = np.where(
                kept.take(pattern.rows) & kept.take(pattern.columns), self._values, 0.0
            )
            values[pattern.diagonal[~kept]] = 1.0
        if diagonal is not None:
            values[pattern.diagonal[place]] += diagonal
        solve = self.structure.solver(values)

        def solve_lifted(b: Array) -> Array:
            padded = np.zeros(size + self.rank)
            padded[place] = b
            return solve(padded)[place]

        return solve_lifted
