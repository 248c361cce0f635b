"""Whether v'Jv >= 0 for all v with E v = 0, up to the rounding in J's entries.

The matrix is first balanced by a congruence that undoes any change of units. Each row then gets a
tolerance in proportion to its own entries, so that -6e-15 among ones passes and diag(1, -1e-7)
does not.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse
from scipy.linalg.lapack import dpotrf
from scipy.sparse.linalg import SuperLU, splu

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.backends.factors import fill
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, LinearSolver

MOST_DENSE = 3000  # rows of a sparse matrix that may be written out
_MOST_FILL = 3e7
_CHEAP_FILL = 2e6  # of a factorisation that a search repeats at many points
_CLEARLY = 4.0  # tolerances by which a definite matrix must clear zero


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
    q, r, _ = linalg.qr(rows.T[order], mode="economic", pivoting=True, check_finite=False)
    return q[np.argsort(order), : int((np.abs(r.diagonal()) > 1e-13).sum())]


class Form:
    """The quadratic form of a matrix on the null space of `equalities`.

    `sizes` bounds the terms that were added up to make each entry; by default they are the entries.
    """

    def __init__(self, matrix: Jacobian, equalities: Matrix, sizes: Jacobian | None = None) -> None:
        self.whole, self.size = matrix, matrix.shape[0]
        equalities = sparse.csr_array(equalities)
        single = np.diff(equalities.indptr) == 1
        self.free = np.setdiff1d(
            np.arange(self.size), equalities.indices[equalities.indptr[:-1][single]]
        )
        if single.any():
            matrix, sizes = matrix.part(self.free), sizes and sizes.part(self.free)
            equalities = equalities[np.flatnonzero(~single)][:, self.free]
        self.matrix, self.equalities, self._sizes = matrix, equalities, sizes
        self.count = len(self.free)
        self._is_dense = not sparse.issparse(matrix.base) or self.count <= ALWAYS_DENSE

    @cached_property
    def _symmetric(self) -> Matrix:
        """Twice the symmetric part, without the thin factors of a large matrix."""
        base = self.matrix.dense() if self._is_dense else self.matrix.base
        return base + base.T

    @cached_property
    def is_skew(self) -> bool:
        if self._is_dense:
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
        if self.equalities.shape[0] * self.count > MOST_DENSE**2:
            return np.zeros((self.count, 0))
        return row_basis(dense(self.equalities) * self.units)

    @property
    def is_point(self) -> bool:
        """Whether the equalities leave no direction."""
        enough = self.equalities.shape[0] >= self.count
        return not self.count or (enough and self.normals.shape[1] == self.count)

    @cached_property
    def balanced(self) -> Array:
        """The symmetric part in balanced units, projected; the normals get the eigenvalue 1."""
        twice = self._symmetric
        if not self._is_dense:
            twice = self.matrix.dense()
            twice = twice + twice.T
        matrix = twice * self.units
        matrix *= self.units[:, None] / 2
        if (q := self.normals).size:
            image = matrix @ q
            half = q @ (image - q @ (q.T @ image + np.eye(q.shape[1])) / 2).T
            matrix -= half + half.T
        return matrix

    def _factor(self, shift: Array | float) -> Array | None:
        """The Cholesky factor of the balanced matrix plus shift * I."""
        matrix = self.balanced.copy()
        matrix[np.diag_indices(self.count)] += shift
        factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failed or not np.isfinite(factor.diagonal()).all() else factor

    def _exceeds(self, shift: Array) -> bool:
        """Whether the balanced matrix minus diag(shift) is shown definite, at any size."""
        if not self._is_dense and _sparse_definite(self, shift):
            return True
        if not self._is_dense and self.count > MOST_DENSE:
            return False
        return self._factor(-shift) is not None

    @cached_property
    def is_definite(self) -> bool:
        if self.is_point:
            return True
        if self.is_skew or (diagonal(self.matrix) <= 0).sum() > self._most_flat:
            return False
        return self._exceeds(np.full(self.count, _CLEARLY * self.tolerance))

    @property
    def _most_flat(self) -> int:
        """Diagonal entries that can be nonpositive in a definite form."""
        return self.count if self.equalities.shape[0] else 0

    @cached_property
    def is_semidefinite(self) -> bool:
        if self.is_skew or self.is_definite:
            return True
        return self._exceeds(np.full(self.count, -self.tolerance))

    def modulus(self) -> float:
        """A lower bound on v'Jv / v'v, which is tight for a matrix that can be written out."""
        if self.is_point or not self.is_definite:
            return 0.0
        if self._is_dense or self.count <= 1000:
            factor = self._factor(-self.tolerance / 4)
            assert factor is not None
            q = self.normals
            back = np.diag(self.units) - q @ (q.T * self.units)
            return 1 / spectral_norm(linalg.solve_triangular(factor, back, lower=True)) ** 2
        low, own = self.tolerance * float((self.units**-2).min()), diagonal(self.matrix)
        sizes = self.matrix.absolute @ np.ones(self.count) + self.matrix.absolute.T @ np.ones(
            self.count
        )
        high = float(sizes.max() if self.equalities.shape[0] else own.min())
        for trial in (high * (1 - 1e-13), high * (1 - 1e-9), *(None,) * 14):
            middle = trial or float(np.sqrt(low * high))
            holds = self._exceeds(middle * self.units**2 + self.tolerance / 4)
            low, high = (middle, high) if holds else (low, middle)
            if high <= 1.01 * low:
                break
        return low

    def lowest(self, persist: bool = False) -> tuple[float, Array]:
        """The least eigenvalue in balanced units and its direction; an estimate if large.

        With `persist`, a sparse matrix is written out if the estimate is not negative.
        """
        if self.is_point:
            return np.inf, np.zeros(self.size)
        fits, value = self.count <= MOST_DENSE, np.inf
        if not (self._is_dense and fits):
            value, vector = self._estimate()
        if fits and (self._is_dense or (persist and value >= -self.tolerance)):
            if not np.isfinite(self.balanced).all():
                return np.inf, np.zeros(self.size)
            values, vectors = linalg.eigh(self.balanced, subset_by_index=(0, 0), check_finite=False)
            value, vector = values[0], vectors[:, 0]
        direction = np.zeros(self.size)
        direction[self.free] = (vector - self.normals @ (self.normals.T @ vector)) * self.units
        return float(value), direction

    def _estimate(self) -> tuple[float, Array]:
        own = diagonal(self.matrix) * self.units**2
        if own.min() < 0 and not self.normals.size:
            return float(own.min()), np.eye(1, self.count, int(np.argmin(own)))[0]
        found = self._lanczos(60)
        if found[0] < -self.tolerance or self._is_dense:
            return found
        # The inverse brings out eigenvalues near zero, as those of a fine grid's Laplacian.
        base = self.sparse_part(np.full(self.count, -self.tolerance))
        if fill(base) > _CHEAP_FILL or (lu := _factorised(base)) is None:
            return found
        return min(found, self._lanczos(20, lu.solve), key=lambda pair: pair[0])

    def sparse_part(self, shift: Array) -> Matrix:
        """The balanced matrix minus diag(shift), without thin factors and projection."""
        scaling = sparse.diags_array(self.units)
        return sparse.csr_array(scaling @ self._symmetric @ scaling / 2 - sparse.diags_array(shift))

    def _lanczos(self, steps: int, inverse: LinearSolver | None = None) -> tuple[float, Array]:
        """The least Rayleigh quotient on a Krylov space of the matrix, or of an inverse."""
        d, q = self.units, self.normals
        vector = np.random.default_rng(0).standard_normal(self.count)
        basis, images = np.zeros((2, steps, self.count))
        for k in range(steps):
            before = np.linalg.norm(vector)
            for _ in range(2):
                vector = vector - q @ (q.T @ vector) - (basis[:k] @ vector) @ basis[:k]
            if not (length := np.linalg.norm(vector)) > 1e-10 * before:
                basis, images = basis[:k], images[:k]
                break
            basis[k] = vector / length
            images[k] = d * (self.matrix @ (d * basis[k]) + self.matrix.T @ (d * basis[k])) / 2
            vector = inverse(basis[k]) if inverse else images[k]
        if not len(basis) or not np.isfinite(images).all():
            return np.inf, np.zeros(self.count)
        values, vectors = np.linalg.eigh(basis @ images.T)
        return values[0], vectors[:, 0] @ basis


def spectral_norm(matrix: Array) -> float:
    if not matrix.any():
        return 0.0
    if min(matrix.shape) <= ALWAYS_DENSE:
        return float(np.linalg.norm(matrix, 2))
    size = np.abs(matrix).max()
    gram = (matrix / size) @ (matrix / size).T
    return float(size * np.sqrt(linalg.eigvalsh(gram, subset_by_index=(len(gram) - 1,) * 2)[0]))


def _sparse_definite(form: Form, shift: Array) -> bool:
    """A sparse matrix plus thin factors: by dominance, else by the signs of a factorisation."""
    d, matrix, base = form.units, form.matrix, form.sparse_part(shift)
    thin, signs = np.zeros((form.count, 0)), np.zeros(0)
    if matrix.left is not None:
        if (rank := matrix.left.shape[1]) * form.count > MOST_DENSE**2:
            return False
        both = d[:, None] * np.hstack([dense(matrix.left), dense(matrix.right).T])
        q, r = np.linalg.qr(both - form.normals @ (form.normals.T @ both))
        core = r[:, :rank] @ r[:, rank:].T
        values, vectors = np.linalg.eigh((core + core.T) / 2)
        keep = np.abs(values) > form.tolerance / 4
        thin, signs = q @ vectors[:, keep] * np.sqrt(np.abs(values[keep])), np.sign(values[keep])
    if not (signs < 0).any() and _is_dominant(base, 1 / d):
        return True
    if fill(base) > min(_MOST_FILL, form.count**2 / 10):
        return False
    lu = _factorised(base)
    if lu is None or (lu.perm_r != lu.perm_c).any() or not (lu.U.diagonal() > 0).all():
        return False
    if not (signs < 0).any():
        return True
    # By Haynsworth's formula, the sum is definite if this has the inertia of the signs.
    values = np.linalg.eigvalsh(np.diag(signs) + thin.T @ lu.solve(thin))
    return bool((values < -1e-9 * max(1, np.abs(values).max())).sum() == (signs < 0).sum())


def _factorised(matrix: Matrix) -> SuperLU | None:
    """A symmetric matrix's factors, with pivots on the diagonal; None if it is singular."""
    options = {"SymmetricMode": True}
    try:
        return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    except RuntimeError:
        return None


def _is_dominant(matrix: Matrix, weights: Array) -> bool:
    """Whether some positive weights make each diagonal entry outweigh the rest of its row."""
    own = matrix.diagonal()
    if not (own > 0).all():
        return False
    rest = abs(matrix - sparse.diags_array(own))
    for trial in (weights, np.ones(len(own))):
        for _ in range(25):
            pull = rest @ trial / own
            if (pull < trial).all():
                return True
            trial = (trial + pull) / 2
    return False
