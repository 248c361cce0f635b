"""Cholesky factors, which exist exactly for symmetric matrices that are positive definite.

The factorisation needs no pivoting and is backward stable (Higham, Accuracy and Stability of
Numerical Algorithms, chapter 10). So if it succeeds, a matrix within rounding of the given one is
definite. A sparse matrix is factorised as L D L' in the order of minimum degree, by QDLDL.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np
import qdldl
import scipy.sparse as sparse
from scipy.linalg.lapack import dpotrf
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array, Matrix
from vicon.backends.factors import LinearSolver
from vicon.backends.ordering import column_counts, minimum_degree
from vicon.backends.threads import interruptible

T = TypeVar("T")

# Work is counted in multiplications at QDLDL's pace, which is about 1e9 a second.
_QUICK_WORK = 2e7  # takes no longer than foreseeing the work exactly
_LONG_WORK = 3e8  # more is done in a thread, so that it can be abandoned
_LAPACK_SPEEDUP = 12


def _run(factorise: Callable[[], T], work: float) -> T:
    return factorise() if work < _LONG_WORK else interruptible(factorise).value


def dense_cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None if the matrix is not definite. The matrix is overwritten."""
    work = len(matrix) ** 3 / 3 / _LAPACK_SPEEDUP
    if work < _LONG_WORK:
        factor, failed = dpotrf(matrix.T, lower=True, overwrite_a=True)
    else:  # SciPy's call would hold the interpreter, also in a thread
        try:
            factor, failed = interruptible(lambda: np.linalg.cholesky(matrix.T)).value, False
        except np.linalg.LinAlgError:
            return None
    return None if failed or not np.isfinite(factor.diagonal()).all() else factor


def sparse_work(matrix: Matrix) -> float:
    """A bound on the multiplications that the factors of a symmetric sparse matrix take."""
    size = matrix.shape[0]
    blocks = np.bincount(connected_components(matrix, connection="strong")[1]).astype(float)
    if (work := float((blocks**3).sum() / 3)) <= _QUICK_WORK + 30 * size:
        return work
    entries = sparse.coo_array(matrix)
    place = minimum_degree(entries.row, entries.col, size)
    counts = column_counts(place[entries.row], place[entries.col], size).astype(float)
    return float(counts @ counts)


def sparse_cholesky(matrix: Matrix, work: float) -> LinearSolver | None:
    """A solver for a symmetric matrix, given its `sparse_work`; None if it is not definite."""
    if not ((matrix.diagonal() > 0).all() and np.isfinite(matrix.data).all()):
        return None
    upper = sparse.csc_matrix(sparse.triu(matrix))
    try:
        factors = _run(lambda: qdldl.Solver(upper, upper=True), work)
    except RuntimeError:  # a pivot is zero
        return None
    return factors.solve if (factors.factors()[1] > 0).all() else None
