"""A linear program as plain data, which solvers and the checker both read.

    minimise cost @ x   subject to   row_lower <= matrix @ x <= row_upper,   lower <= x <= upper

Limits may be infinite, and equal limits make an equation. A dual vector y has an entry for each
row, positive where the row is held at its lower limit and negative at its upper one. The reduced
costs `cost - matrix.T @ y` are the multipliers of the bounds, with the same signs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.sparse as sparse
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array, Matrix, compact
from vicon.tolerances import ROUNDING

Status = Literal["optimal", "infeasible", "unbounded", "unknown"]
_SCALING_PASSES = 8


class Coefficients:
    """A sparse matrix with its products, shared by programs that differ only in their vectors."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix, dtype=float, copy=True)
        self.matrix.sum_duplicates()
        self.matrix.eliminate_zeros()

    @cached_property
    def _forms(self) -> tuple[Matrix, Matrix, Matrix, Matrix]:
        plain = compact(self.matrix)
        absolute = abs(plain)
        return plain, absolute, plain.T, absolute.T

    @cached_property
    def row_counts(self) -> Array:
        return np.diff(self.matrix.indptr)

    @cached_property
    def column_counts(self) -> Array:
        return np.bincount(self.matrix.indices, minlength=self.matrix.shape[1])

    def times(self, x: Array) -> tuple[Array, Array]:
        """matrix @ x, and for each row the sum of its terms' magnitudes."""
        return self._forms[0] @ x, self._forms[1] @ np.abs(x)

    def transposed_times(self, y: Array) -> tuple[Array, Array]:
        """matrix.T @ y, and for each column the sum of its terms' magnitudes."""
        return self._forms[2] @ y, self._forms[3] @ np.abs(y)


@dataclass(frozen=True, eq=False)
class LinearProgram:
    """Build one with `of`, and vary its vectors with `dataclasses.replace`."""

    coefficients: Coefficients
    row_lower: Array
    row_upper: Array
    lower: Array
    upper: Array
    cost: Array
    rounding: float = ROUNDING  # the relative error of the entries

    @staticmethod
    def of(
        matrix: Matrix,
        *,
        row_lower: ArrayLike = -np.inf,
        row_upper: ArrayLike = np.inf,
        lower: ArrayLike = -np.inf,
        upper: ArrayLike = np.inf,
        cost: ArrayLike = 0.0,
    ) -> LinearProgram:
        """The matrix may be dense or sparse, and a number stands for a constant vector."""
        rows, columns = matrix.shape
        return LinearProgram(
            Coefficients(matrix),
            row_lower=np.full(rows, row_lower, float),
            row_upper=np.full(rows, row_upper, float),
            lower=np.full(columns, lower, float),
            upper=np.full(columns, upper, float),
            cost=np.full(columns, cost, float),
        )

    @property
    def matrix(self) -> Matrix:
        return self.coefficients.matrix

    @property
    def size(self) -> int:
        return len(self.cost)

    def recession(self) -> LinearProgram:
        """The same cost over the directions in which the feasible set goes on for ever."""
        return replace(
            self,
            row_lower=np.where(self.row_lower > -np.inf, 0.0, -np.inf),
            row_upper=np.where(self.row_upper < np.inf, 0.0, np.inf),
            lower=np.where(self.lower > -np.inf, 0.0, -np.inf),
            upper=np.where(self.upper < np.inf, 0.0, np.inf),
        )

    def admissible(self, duals: Array) -> Array:
        """The dual vector without the entries that press on an infinite limit."""
        limits = np.where(duals > 0, self.row_lower, self.row_upper)
        return np.where(np.isfinite(limits), duals, 0.0)


@dataclass(frozen=True, eq=False)
class Solution:
    """What a solver proposes. The signs of `duals` and `farkas` are those of `LinearProgram`."""

    status: Status
    x: Array | None = None  # the optimum, or a feasible point of an unbounded program
    duals: Array | None = None
    ray: Array | None = None
    farkas: Array | None = None


def equilibrate(program: LinearProgram) -> tuple[Array, Array]:
    """Powers of two for rows and columns that bring the entries' geometric means near 1.

    That leaves one factor open in each independent block, which brings its limits near 1.
    """
    matrix = program.matrix
    count, size = matrix.shape
    row, column = np.arange(count).repeat(np.diff(matrix.indptr)), matrix.indices
    logs = np.log2(np.abs(matrix.data), where=np.isfinite(matrix.data), out=np.zeros(matrix.nnz))
    in_row = np.maximum(np.diff(matrix.indptr), 1)
    in_column = np.maximum(np.bincount(column, minlength=size), 1)
    rows, columns = np.zeros(count), np.zeros(size)
    for _ in range(_SCALING_PASSES):
        rows = -np.bincount(row, logs + columns[column], count) / in_row
        columns = -np.bincount(column, logs + rows[row], size) / in_column
    starts = np.concatenate([np.zeros(size, int), matrix.indptr])
    graph = sparse.csr_array((matrix.data, column, starts), shape=(size + count,) * 2)
    blocks, block = connected_components(graph, directed=False)
    if blocks > 1:
        low, high = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
        ends = np.abs([low, high])
        nearest = np.where(ends > 0, ends, np.inf).min(axis=0)
        known = np.isfinite(nearest)
        lengths = (np.log2(nearest) - np.r_[columns, -rows])[known]
        totals = np.bincount(block[known], lengths, blocks)
        shift = totals / np.maximum(np.bincount(block[known], minlength=blocks), 1)
        rows, columns = rows - shift[block[size:]], columns + shift[block[:size]]
    return 2.0 ** np.round(rows), 2.0 ** np.round(columns)
