"""Jacobians: dense, or sparse with aggregates kept apart.

Every Jacobian can be read as base + left @ right, where the thin factors carry the aggregates that
would fill a sparse base. Sparse work is done in the form of `vicon.numeric.lifted`. A principal
submatrix and a sum with a diagonal are kept as views, so that their solvers share one analysis.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, as_slice, dense, is_sparse, product
from vicon.backends.factors import LinearSolver
from vicon.backends.systems import dense_solver
from vicon.numeric.lifted import Lifted

ALWAYS_DENSE = 300  # rows; below this, sparse bookkeeping costs more than it saves
_DENSE_SHARE = 0.05  # of the entries; with more, products are as quick in dense storage

Factored = tuple[Matrix, Matrix | None, Matrix | None]


class Jacobian:
    """base + left @ right"""

    def __init__(
        self, base: Matrix, left: Matrix | None = None, right: Matrix | None = None
    ) -> None:
        self._factored: Factored = (base, left, right)
        self.shape: tuple[int, int] = base.shape
        self.is_sparse: bool = is_sparse(base)

    @property
    def base(self) -> Matrix:
        return self._factored[0]

    @property
    def left(self) -> Matrix | None:
        return self._factored[1]

    @property
    def right(self) -> Matrix | None:
        return self._factored[2]

    @cached_property
    def lifted(self) -> Lifted:
        return Lifted.of(*self._factored)

    def __matmul__(self, x: Array) -> Array:
        base, left, right = self._factored
        return base @ x if left is None else base @ x + left @ (right @ x)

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
        base, left, right = self._factored
        if left is None:
            return base
        return base + (
            product(left, right) if is_sparse(left) and is_sparse(right) else left @ right
        )

    def dense(self) -> Array:
        return dense(self.whole())

    def scaled(self, rows: Array, columns: Array) -> Jacobian:
        if self.is_sparse:
            return LiftedJacobian(self.lifted.scaled(rows, columns))
        base = rows[:, None] * self.whole()
        base *= columns
        return Jacobian(base)

    def between(self, before: Matrix, after: Matrix | None = None) -> Jacobian:
        """before @ self @ after, for sparse matrices."""
        base = before @ (self.base if after is None else self.base @ after)
        if self.left is None:
            return Jacobian(base)
        return Jacobian(
            base, before @ self.left, self.right if after is None else self.right @ after
        )

    def times(self, other: Jacobian) -> Jacobian:
        """self @ other. If both are sparse, their aggregates stay apart."""
        if self.is_sparse and other.is_sparse:
            return LiftedJacobian(other.lifted.after(*self._factored))
        return Jacobian(self @ other.dense())

    def plus(self, other: Matrix) -> Jacobian:
        """The sum with a sparse matrix, or with the diagonal matrix of a vector."""
        if other.ndim == 1:
            return _View(self, diagonal=np.array(other, float))
        if not (self.is_sparse and is_sparse(other)):
            return Jacobian(self.dense() + dense(other))
        every = np.arange(size := self.shape[0])
        parts = [(1.0, self.lifted, every), (1.0, Lifted.of(other, None, None), every)]
        return LiftedJacobian(Lifted.total(parts, size))

    def part(self, index: Array) -> Jacobian:
        """The principal submatrix."""
        if self.is_sparse:
            return _View(self, index=np.array(index, int))
        return Jacobian(self.whole().take(index, 0).take(index, 1))

    @property
    def fills_in(self) -> bool:
        """Whether factors cost so much that `solver` iterates, and its answers may be rough."""
        return self.is_sparse and self.shape[0] > ALWAYS_DENSE and self.lifted.structure.fills_in

    def solver(self) -> LinearSolver:
        """A function that solves systems with this matrix, and gives NaN if that is singular."""
        return self._solver(None, None)

    def _solver(self, diagonal: Array | None, index: Array | None) -> LinearSolver:
        if not self.is_sparse or self.shape[0] <= ALWAYS_DENSE:
            matrix = self.dense()
            return dense_solver(matrix if index is None else matrix[np.ix_(index, index)], diagonal)
        if index is not None and (len(index) <= ALWAYS_DENSE or self.fills_in):
            return LiftedJacobian(self.lifted.part(index))._solver(diagonal, None)
        return self.lifted.solver(diagonal, index)


class LiftedJacobian(Jacobian):
    """A sparse Jacobian whose base and thin factors are formed only if they are read."""

    def __init__(self, lifted: Lifted) -> None:
        self.lifted, self.shape, self.is_sparse = lifted, lifted.shape, True

    @cached_property
    def _factored(self) -> Factored:  # type: ignore[override]
        return self.lifted.factored()

    def __matmul__(self, x: Array) -> Array:
        return self.lifted @ x

    @cached_property
    def T(self) -> Jacobian:
        return LiftedJacobian(self.lifted.T)

    @cached_property
    def absolute(self) -> Jacobian:
        return LiftedJacobian(replace(self.lifted, entries=np.abs(self.lifted.entries)))


class _View(Jacobian):
    """source[index, index] + diag(diagonal), where either may be absent."""

    def __init__(
        self, source: Jacobian, diagonal: Array | None = None, index: Array | None = None
    ) -> None:
        self._source, self._diagonal, self._index = source, diagonal, index
        self.shape = source.shape if index is None else (len(index), len(index))
        self.is_sparse = source.is_sparse

    @cached_property
    def lifted(self) -> Lifted:
        if not self.is_sparse:
            return Lifted.of(*self._factored)
        lifted = self._source.lifted
        lifted = lifted if self._index is None else lifted.part(self._index)
        if self._diagonal is None:
            return lifted
        every = np.arange(size := self.shape[0])
        added = Lifted(every, every, self._diagonal, self.shape)
        return Lifted.total([(1.0, lifted, every), (1.0, added, every)], size)

    @cached_property
    def _factored(self) -> Factored:  # type: ignore[override]
        if self.is_sparse:
            return self.lifted.factored()
        base = self._source.dense().copy()
        base[np.diag_indices(len(base))] += self._diagonal
        return base, None, None

    def __matmul__(self, x: Array) -> Array:
        return self.lifted @ x if self.is_sparse else self.base @ x

    @cached_property
    def absolute(self) -> Jacobian:
        return (LiftedJacobian(self.lifted) if self.is_sparse else Jacobian(self.base)).absolute

    def plus(self, other: Matrix) -> Jacobian:
        if other.ndim == 2:
            return super().plus(other)
        diagonal = other + (0.0 if self._diagonal is None else self._diagonal)
        return _View(self._source, diagonal, self._index)

    def part(self, index: Array) -> Jacobian:
        if not self.is_sparse:
            return self._source.part(index).plus(np.asarray(self._diagonal)[index])
        diagonal = None if self._diagonal is None else self._diagonal[index]
        within = np.array(index, int) if self._index is None else self._index[index]
        return _View(self._source, diagonal, within)

    @property
    def fills_in(self) -> bool:
        return self._source.fills_in and (self._index is None or super().fills_in)

    def solver(self) -> LinearSolver:
        return self._source._solver(self._diagonal, self._index)


def selection(index: Array, size: int) -> Matrix:
    """The matrix that takes x to x[index]."""
    count = len(index)
    return sparse.csr_array((np.ones(count), index, np.arange(count + 1)), (count, size))


def assemble(parts: Sequence[tuple[float, Jacobian, Array]], size: int) -> Jacobian:
    """The weighted sum of square Jacobians, each placed at its own rows and columns."""
    filled = (
        len(j.lifted.entries) if j.is_sparse else np.count_nonzero(j.base) for _, j, _ in parts
    )
    if size > ALWAYS_DENSE and sum(filled) <= _DENSE_SHARE * size**2:
        return LiftedJacobian(Lifted.total([(w, j.lifted, index) for w, j, index in parts], size))
    total = np.zeros((size, size))
    for weight, jacobian, index in parts:
        place, block = as_slice(index), jacobian.dense()
        where = (place, place) if isinstance(place, slice) else np.ix_(index, index)
        total[where] += block if weight == 1 else weight * block
    return Jacobian(total)
