"""Array types and index helpers that every layer uses."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Matrix = Any  # a two-dimensional NumPy array or a SciPy sparse array

EPS = float(np.finfo(float).eps)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sparse.issparse(value) else value, dtype=float)


def flat(value: Any) -> Array:
    """The entries of a value in CVXPY's order, which is Fortran's."""
    return dense(value).ravel(order="F")


def spans(starts: Array, counts: Array) -> Array:
    """The ranges [start, start + count), one after another."""
    ends = np.cumsum(counts)
    return np.repeat(starts - ends + counts, counts) + np.arange(ends[-1] if len(ends) else 0)


def largest(values: Array) -> float:
    """The greatest magnitude; 0 for no values."""
    return float(np.abs(values).max(initial=0.0))


def compact(matrix: Matrix) -> Matrix:
    """The matrix in whichever storage multiplies faster."""
    if not sparse.issparse(matrix):
        return matrix
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if size <= max(4096, 5 * matrix.nnz) else sparse.csr_array(matrix)


def product(left: Matrix, right: Matrix) -> Matrix:
    """The product of two sparse matrices, through BLAS where they are mostly full."""
    rows, inner = left.shape
    cols = right.shape[1]
    sparse_work = left.nnz * right.nnz / max(inner, 1)
    if sparse_work > 1e6 and 50 * sparse_work > rows * inner * cols:
        return sparse.csr_array(left.toarray() @ right.toarray())
    return sparse.csr_array(left @ right)
