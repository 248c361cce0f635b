"""Whether v'Jv >= 0 for all v with E v = 0, up to the rounding in J's entries.

Only the symmetric part of J matters. It is first balanced: a congruence D J D with a positive
diagonal D, which changes no sign of the form, undoes any change of the variables' units and makes
each row's magnitudes sum to about 1. The form counts as semidefinite if the balanced matrix plus a
few rounding errors times I has a Cholesky factor. So -6e-15 among ones passes, and diag(1, -1e-7)
does not.

Cheap sufficient tests come first: a zero symmetric part, diagonal dominance, and the form on the
whole space before that on the null space of E. A large sparse matrix is never written out:
`aggregates` and `large` hold its tests.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import TypeVar

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.backends.cholesky import dense_cholesky
from vicon.backends.threads import interruptible
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.proofs.bounds import large
from vicon.proofs.bounds.aggregates import Split, splits

MOST_DENSE = 3000  # rows of a sparse matrix that may be written out
# A row of length 1 that is this near the span of others depends on them, up to their rounding.
DEPENDENT = 512 * EPS
_CLEARLY = 4.0  # tolerances by which a definite matrix must clear zero
_EXACT_MODULUS = 1000  # rows, up to which the modulus is an eigenvalue and not found by bisection
_LONG_WORK = 2e9  # multiplications by LAPACK; more are done in a thread that can be abandoned
_BLAS_SPEEDUP = 4  # of a product over a factorisation, for each multiplication
_LONGEST_PENALISED = 100  # entries of an equality, whose square is written out
_PENALTIES = (1e4, 1e8)  # in balanced units; the greater serves where E is nearly dependent

T = TypeVar("T")


def abandonable(call: Callable[[], T], multiplications: float) -> T:
    """A call of LAPACK or BLAS. A long one does not hold up the time limit or Ctrl-C."""
    checkpoint()
    return call() if multiplications < _LONG_WORK else interruptible(call).value


def eigenvalues(matrix: Array) -> Array:
    """Of a symmetric matrix, by NumPy, since SciPy's routine would hold the interpreter."""
    return abandonable(lambda: np.linalg.eigvalsh(matrix), 2 * len(matrix) ** 3)


def _times(left: Array, right: Array) -> Array:
    return abandonable(lambda: left @ right, left.size * right.shape[1] / _BLAS_SPEEDUP)


def balance(sizes: Jacobian, equalities: Matrix) -> Array:
    """Units d under which the rows of the symmetric part of `sizes` sum to about 1."""

    def spread(d: Array) -> Array:
        return (sizes @ d + sizes.T @ d) / 2

    own = diagonal(sizes)
    d = np.where(own > 0, own, np.inf) ** -0.5
    for _ in range(4):  # a row with no diagonal takes its unit from its neighbours
        if d.all() or not (fresh := (d == 0) & ((pull := spread(d)) > 0)).any():
            break
        d[fresh] = 1 / pull[fresh]
    d[d == 0] = 1.0
    for _ in range(30):
        rows = d * spread(d)
        absent = rows == 0
        rows[absent] = 1.0
        d /= np.sqrt(rows)
        if rows.max(initial=1) < 4 and rows.min(initial=1) > 0.25:
            break
    if absent.any() and equalities.nnz:
        # A variable that J ignores absorbs its equalities, and must not add to the tolerance.
        entries = sparse.coo_array(abs(equalities))
        inverse = sparse.csr_array(
            (1 / entries.data, (entries.col, entries.row)), entries.shape[::-1]
        )
        needed = inverse @ (abs(equalities) @ np.where(absent, 0.0, d))
        d = np.where(absent & (needed > 0), needed, d)
    return d


def diagonal(matrix: Jacobian) -> Array:
    own = np.array(matrix.base.diagonal())
    if matrix.left is None or matrix.right is None:
        return own
    return own + sparse.csr_array(matrix.left).multiply(matrix.right.T).sum(axis=1)


def row_basis(rows: Array) -> Array:
    """Orthonormal columns that span the rows."""
    norms = np.linalg.norm(rows, axis=1)
    rows = rows[norms > 0] / norms[norms > 0, None]
    if not len(rows):
        return np.zeros((rows.shape[1], 0))
    # With the largest entries first, the small ones keep their relative accuracy.
    order = np.argsort(-np.abs(rows).max(axis=0), kind="stable")

    def factorise() -> tuple[Array, Array, Array]:
        return linalg.qr(rows.T[order], mode="economic", pivoting=True, check_finite=False)

    q, r, _ = abandonable(factorise, 4 * rows.size * min(rows.shape))
    return q[np.argsort(order), : int((np.abs(r.diagonal()) > DEPENDENT).sum())]


class Form:
    """The quadratic form of a matrix on the null space of `equalities`.

    `sizes` bounds the terms that were added up to make each entry; by default they are the entries.
    """

    def __init__(
        self, matrix: Jacobian, equalities: Matrix | None = None, sizes: Jacobian | None = None
    ) -> None:
        self.whole, self.size = matrix, matrix.shape[0]
        equalities = sparse.csr_array((0, self.size) if equalities is None else equalities)
        single, free = np.diff(equalities.indptr) == 1, np.ones(self.size, bool)
        free[equalities.indices[equalities.indptr[:-1][single]]] = False
        self.free = np.flatnonzero(free)
        if single.any():
            matrix, sizes = matrix.part(self.free), sizes and sizes.part(self.free)
            equalities = equalities[np.flatnonzero(~single)][:, self.free]
        self.matrix, self.equalities, self._sizes = matrix, equalities, sizes
        self.count = len(self.free)
        self.is_dense = not matrix.is_sparse or self.count <= ALWAYS_DENSE
        self._splits: list[tuple[Split, bool]] = []
        self._has_all_splits = False

    @cached_property
    def _symmetric(self) -> Matrix:
        """Twice the symmetric part, without the thin factors of a large matrix."""
        base = self.matrix.dense() if self.is_dense else self.matrix.base
        return base + base.T

    @cached_property
    def is_skew(self) -> bool:
        if self.is_dense:
            return not self._symmetric.any()
        return self.matrix.left is None and not self._symmetric.data.any()

    @cached_property
    def units(self) -> Array:
        return balance(self._sizes or self.matrix.absolute, self.equalities)

    @property
    def tolerance(self) -> float:
        """On the eigenvalues of the balanced matrix."""
        return (32 + 4 * np.sqrt(min(self.count, MOST_DENSE))) * EPS

    @cached_property
    def normals(self) -> Array:
        """An orthonormal basis of the equalities in balanced units; empty if too large."""
        if not 0 < self.equalities.shape[0] * self.count <= MOST_DENSE**2:
            return np.zeros((self.count, 0))
        return row_basis(dense(self.equalities) * self.units)

    @property
    def is_point(self) -> bool:
        """Whether the equalities leave no direction."""
        enough = self.equalities.shape[0] >= self.count
        return not self.count or (enough and self.normals.shape[1] == self.count)

    @cached_property
    def _unprojected(self) -> Array:
        """The symmetric part in balanced units, written out."""
        twice = self._symmetric
        if not self.is_dense:
            twice = self.matrix.dense()
            twice = twice + twice.T
        matrix = twice * self.units
        matrix *= self.units[:, None] / 2
        return matrix

    @cached_property
    def balanced(self) -> Array:
        """The symmetric part in balanced units, projected; the normals get the eigenvalue 1."""
        matrix = self._unprojected
        if not (q := self.normals).size:
            return matrix
        image = _times(matrix, q)
        half = _times(q, (image - _times(q, _times(q.T, image) + np.eye(q.shape[1])) / 2).T)
        return matrix - (half + half.T)

    def in_units(self, base: Matrix, shift: Array | float) -> Matrix:
        """A sparse matrix's symmetric part in balanced units, minus diag(shift)."""
        matrix = sparse.csr_array(self._symmetric if base is self.matrix.base else base + base.T)
        factors = self.units.repeat(np.diff(matrix.indptr)) * self.units[matrix.indices] / 2
        scaled = sparse.csr_array(
            (matrix.data * factors, matrix.indices, matrix.indptr), base.shape
        )
        return sparse.csr_array(scaled - sparse.diags_array(np.full(self.count, shift)))

    def _exceeds(self, shift: Array | float) -> bool:
        """Whether the balanced matrix minus diag(shift) is shown definite, at any size."""
        if self.is_dense:
            if _factor(self._unprojected, shift) is not None:
                return True
        elif self._sparse_exceeds(shift) or self._exceeds_with_penalty(shift):
            return True
        elif self.count > MOST_DENSE:
            return False
        elif not self.normals.size:
            fails_on_diagonal = (diagonal(self.matrix) * self.units**2 <= shift).any()
            return not fails_on_diagonal and _factor(self._unprojected, shift) is not None
        return bool(self.normals.size) and _factor(self.balanced, shift) is not None

    def _sparse_exceeds(self, shift: Array | float) -> bool:
        # Where LAPACK can take over, sparse factors must be quicker than it.
        most_work = self.count**3 / 36 if self.count <= MOST_DENSE else large.MOST_WORK

        def is_definite(base: Matrix) -> bool:
            matrix = self.in_units(base, shift)
            return large.is_dominant(matrix, 1 / self.units) or bool(
                large.solver(matrix, most_work)
            )

        if self.matrix.left is None:
            return is_definite(self.matrix.base)
        if any(is_convex and is_definite(split.base) for split, is_convex in self._each_split()):
            return True
        # Aggregates that curve downwards must be paid for by the base.
        return any(
            large.is_definite_with(
                self.in_units(split.base, shift),
                sparse.csr_array(split.aggregates @ sparse.diags_array(self.units)),
                split.core,
                lambda: self.normals,
                most_work,
            )
            for split, is_convex in self._splits
            if not is_convex
        )

    def _exceeds_with_penalty(self, shift: Array | float) -> bool:
        """If a form is definite along E, a multiple of |E v|² makes it so everywhere (Finsler).

        It keeps the matrix sparse where there are many short equalities, as in dynamics. The
        penalty's rounding is taken off the diagonal, so this cannot show a form with a zero.
        """
        lengths = np.diff(self.equalities.indptr)
        rows = self.equalities[np.flatnonzero((lengths > 0) & (lengths <= _LONGEST_PENALISED))]
        if not rows.nnz or self.count <= MOST_DENSE // 3 or self.matrix.left is not None:
            return False
        rows = rows @ sparse.diags_array(self.units)
        rows = sparse.diags_array(1 / (abs(rows) @ np.ones(self.count))) @ rows
        square, matrix = sparse.csr_array(rows.T @ rows), self.in_units(self.matrix.base, shift)
        rounding = sparse.diags_array(self.tolerance * (abs(square) @ np.ones(self.count)))
        trials = (sparse.csr_array(matrix + w * (square - rounding)) for w in _PENALTIES)
        return any(large.solver(trial, large.MOST_WORK) for trial in trials)

    def _each_split(self) -> Iterator[tuple[Split, bool]]:
        """The ways to set the aggregates apart, and whether each one's core is semidefinite."""
        yield from self._splits
        matrix = self.matrix
        found = splits(matrix.base, matrix.left, matrix.right, self.equalities, self.units)
        for split in () if self._has_all_splits else islice(found, len(self._splits), None):
            self._splits.append((split, Form(Jacobian(split.core)).is_semidefinite))
            yield self._splits[-1]
        self._has_all_splits = True

    @cached_property
    def is_definite(self) -> bool:
        if self.is_point:
            return True
        if self.is_skew or self._flat_count > self.equalities.shape[0]:
            return False
        return self._exceeds(_CLEARLY * self.tolerance)

    @property
    def _flat_count(self) -> int:
        """The dimension of a space on which the form is plainly not positive."""
        if not self.equalities.shape[0] and (flat := int((diagonal(self.matrix) <= 0).sum())):
            return flat
        absent = int((abs(self._symmetric) @ np.ones(self.count) == 0).sum())
        return absent - (
            0 if self.is_dense or self.matrix.left is None else self.matrix.left.shape[1]
        )

    @cached_property
    def is_semidefinite(self) -> bool:
        if self.is_skew:
            return True
        if not self.is_dense and self.matrix.left is None:
            allowed = self.tolerance * self._symmetric.diagonal()
            if (large.margins(self._symmetric) >= -allowed).all():
                return True
        return self._exceeds(-self.tolerance) or self.is_point

    def modulus(self) -> float:
        """A lower bound on v'Jv / v'v, which is tight for a matrix that can be written out."""
        if self.is_point or not self.is_definite:
            return 0.0
        if self.is_dense or self.count <= _EXACT_MODULUS:
            factor, q = _factor(self.balanced, self.tolerance / 4), self.normals
            if factor is not None:
                back = np.diag(self.units) - _times(q, q.T * self.units)
                for part in np.array_split(back, 1 + int(self.count**3 / _LONG_WORK), axis=1):
                    checkpoint()
                    part[:] = linalg.solve_triangular(factor, part, lower=True, check_finite=False)
                return 1 / spectral_norm(back) ** 2
        low, own = self.tolerance * float((self.units**-2).min()), diagonal(self.matrix)
        ones, sizes = np.ones(self.count), self.matrix.absolute
        high = float((sizes @ ones + sizes.T @ ones).max() if self.equalities.nnz else own.min())
        # The least diagonal entry is often the answer, so the first trials lie just below it.
        for trial in (high * (1 - 2 * self.tolerance), high * (1 - EPS**0.5), *(None,) * 14):
            middle = trial or float(np.sqrt(low * high))
            holds = self._exceeds(middle * self.units**2 + self.tolerance / 4)
            low, high = (middle, high) if holds else (low, middle)
            if high <= 1.01 * low:
                break
        return low


def _factor(matrix: Array, shift: Array | float) -> Array | None:
    """The Cholesky factor of the matrix minus diag(shift)."""
    matrix = matrix.copy()
    matrix[np.diag_indices(len(matrix))] -= shift
    return dense_cholesky(matrix)


def spectral_norm(matrix: Array) -> float:
    if not matrix.any():
        return 0.0
    if min(matrix.shape) <= ALWAYS_DENSE:
        return float(np.linalg.norm(matrix, 2))
    size = np.abs(matrix).max()
    scaled = matrix / size
    gram = _times(scaled, scaled.T)
    return float(size * np.sqrt(eigenvalues(gram)[-1]))
