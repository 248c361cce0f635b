"""Jacobians: dense, or sparse plus a product of thin factors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, as_slice, dense
from vicon.backends.factors import LinearSolver, dense_solver, sparse_solver

ALWAYS_DENSE = 300  # rows; below this, sparse bookkeeping costs more than it saves


@dataclass(frozen=True, eq=False)
class Jacobian:
    """base + left @ right. The factors carry aggregates, which would fill a sparse base."""

    base: Matrix
    left: Matrix | None = None
    right: Matrix | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.base.shape

    def __matmul__(self, x: Array) -> Array:
        result = self.base @ x
        return result if self.left is None else result + self.left @ (self.right @ x)

    @cached_property
    def T(self) -> Jacobian:
        if self.left is None or self.right is None:
            return Jacobian(self.base.T)
        return Jacobian(self.base.T, self.right.T, self.left.T)

    @cached_property
    def absolute(self) -> Jacobian:
        """An entrywise upper bound on the magnitudes."""
        if self.left is None or self.right is None:
            return Jacobian(abs(self.base))
        return Jacobian(abs(self.base), abs(self.left), abs(self.right))

    def whole(self) -> Matrix:
        """One matrix, dense or sparse as the base is."""
        return self.base if self.left is None else self.base + self.left @ self.right

    def dense(self) -> Array:
        return dense(self.whole())

    def scaled(self, rows: Array, columns: Array) -> Jacobian:
        if not sparse.issparse(self.base):
            base = rows[:, None] * self.base
            base *= columns
            return Jacobian(base)
        return self.between(sparse.diags_array(rows), sparse.diags_array(columns))

    def between(self, before: Matrix, after: Matrix | None = None) -> Jacobian:
        """before @ self @ after, for sparse matrices."""
        base = before @ (self.base if after is None else self.base @ after)
        if self.left is None:
            return Jacobian(base)
        return Jacobian(
            base, before @ self.left, self.right if after is None else self.right @ after
        )

    def plus(self, other: Matrix) -> Jacobian:
        """The sum with a sparse matrix, or with the diagonal matrix of a vector."""
        if other.ndim == 2:
            return Jacobian(self.base + other, self.left, self.right)
        if sparse.issparse(self.base):
            return self.plus(sparse.diags_array(other))
        base = self.base.copy()
        base[np.diag_indices(len(other))] += other
        return Jacobian(base)

    def part(self, index: Array) -> Jacobian:
        """The principal submatrix."""
        if not sparse.issparse(self.base):
            return Jacobian(self.base.take(index, 0).take(index, 1))
        pick = selection(index, self.shape[0])
        return self.between(pick, pick.T)

    def solver(self) -> LinearSolver:
        """A function that solves systems with this matrix. It gives NaN if that is singular."""
        size = self.shape[0]
        if not sparse.issparse(self.base) or size <= ALWAYS_DENSE:
            return dense_solver(self.dense())
        if self.left is None:
            return sparse_solver(sparse.csr_array(self.base))
        rank = self.left.shape[1]
        lifted = [[self.base, self.left], [self.right, -sparse.eye_array(rank)]]
        solve = sparse_solver(sparse.block_array(lifted, format="csr"))
        return lambda b: solve(np.concatenate([b, np.zeros(rank)]))[:size]


def selection(index: Array, size: int) -> Matrix:
    """The matrix that takes x to x[index]."""
    count = len(index)
    return sparse.csr_array((np.ones(count), index, np.arange(count + 1)), (count, size))


def assemble(parts: Sequence[tuple[float, Jacobian, Array]], size: int) -> Jacobian:
    """The weighted sum of square Jacobians, each placed at its own rows and columns."""
    filled = (
        j.base.nnz if sparse.issparse(j.base) else np.count_nonzero(j.base) for _, j, _ in parts
    )
    if size <= ALWAYS_DENSE or sum(filled) > 0.05 * size**2:
        total = np.zeros((size, size))
        for weight, jacobian, index in parts:
            place, block = as_slice(index), jacobian.dense()
            where = (place, place) if isinstance(place, slice) else np.ix_(index, index)
            total[where] += block if weight == 1 else weight * block
        return Jacobian(total)
    placed = []
    for weight, jacobian, index in parts:
        pick = selection(index, size)
        held = Jacobian(sparse.csr_array(jacobian.base), jacobian.left, jacobian.right)
        placed.append(held.between(weight * pick.T, pick))
    base = sparse.csr_array(sum(j.base for j in placed))
    if not (factored := [j for j in placed if j.left is not None]):
        return Jacobian(base)
    left = sparse.hstack([j.left for j in factored], format="csr")
    return Jacobian(base, left, sparse.vstack([j.right for j in factored], format="csr"))
