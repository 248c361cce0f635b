"""Array types and index helpers that every layer uses."""

from typing import Any

import numpy as np
import scipy.sparse as sparse
from numpy.typing import NDArray

Array = NDArray[Any]
Matrix = Any  # a two-dimensional NumPy array or a SciPy sparse array

EPS = float(np.finfo(float).eps)


def is_sparse(value: Any) -> bool:
    """SciPy's test, skipped for NumPy's own types, on which it is slow."""
    return type(value) not in (np.ndarray, np.float64) and sparse.issparse(value)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if is_sparse(value) else value, dtype=float)


def flat(value: Any) -> Array:
    """The entries of a value in CVXPY's order, which is Fortran's."""
    return dense(value).ravel(order="F")


def spans(starts: Array, counts: Array) -> Array:
    """The ranges [start, start + count), one after another."""
    ends = boundaries(counts)
    places = (starts - ends[:-1]).repeat(counts)
    places += np.arange(ends[-1])
    return places


def boundaries(counts: Array) -> Array:
    """Where each of these consecutive ranges starts, and where the last ends."""
    result = np.zeros(len(counts) + 1, int)
    np.add.accumulate(counts, out=result[1:], dtype=int)
    return result


def as_slice(index: Array) -> Array | slice:
    """The index as a slice if it is one, which NumPy reads without a copy."""
    is_range = len(index) and (index[1:] - index[:-1] == 1).all()
    return slice(int(index[0]), int(index[-1]) + 1) if is_range else index


def distinct(indices: Array, bound: int) -> Array:
    """The distinct ones among indices below the bound, in ascending order."""
    if 8 * len(indices) < bound:
        ordered = np.sort(indices)  # np.unique hashes, which is ten times slower
        return ordered[np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)]]
    marked = np.zeros(bound, bool)
    marked[indices] = True
    return marked.nonzero()[0]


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
