"""Solving linear systems, by the factorisation that suits a matrix's pattern."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, gmres, splu

from vicon.arrays import Array, Matrix

_WORTH_ELIMINATING = 500  # rows
_DENSE_IF_FILLED = 3000
_MOST_FILL = 2e7
_WIDEST_BORDER = 100

LinearSolver = Callable[[Array], Array]


def dense_solver(matrix: Array) -> LinearSolver:
    if len(matrix) >= _WORTH_ELIMINATING and 3 * (count := _diagonal_head(matrix)) >= len(matrix):
        return _eliminating_solver(matrix, count)
    return _pivoting_solver(matrix)


def _diagonal_head(matrix: Array) -> int:
    """The size of the leading block that is diagonal and positive, as in a matrix game."""
    for k in range(len(matrix) - 1):
        if not matrix[k, k] > 0 or matrix[k, :k].any() or matrix[:k, k].any():
            return k
    return len(matrix) - 1


def _eliminating_solver(matrix: Array, count: int) -> LinearSolver:
    """By the Schur complement of a diagonal head."""
    head, tail = slice(count), slice(count, None)
    diagonal, right, below = matrix.diagonal()[head], matrix[head, tail], matrix[tail, head]
    root = np.sqrt(diagonal)[:, None]
    half = right / root
    is_skew = np.allclose(below.T, -right, rtol=1e-14, atol=0)
    # A product with its own transpose takes half the work.
    complement = half.T @ half if is_skew else -(below / root.T) @ half
    complement += matrix[tail, tail]
    inner = _pivoting_solver(complement)

    def solve(b: Array) -> Array:
        rest = inner(b[tail] - below @ (b[head] / diagonal))
        return np.concatenate([(b[head] - right @ rest) / diagonal, rest])

    return _checked(matrix, solve, lambda: _pivoting_solver(matrix))


def _checked(matrix: Matrix, rough: LinearSolver, safe: Callable[[], LinearSolver]) -> LinearSolver:
    """A solver that does not pivot, with its answers refined; or if that fails, the safe one."""
    sizes, fallback = abs(matrix), cache(safe)

    def solve(b: Array) -> Array:
        x, left = np.zeros(len(b)), b
        for _ in range(4):
            x = x + rough(left)
            left = b - matrix @ x
            if (np.abs(left) <= 1e-11 * (sizes @ np.abs(x) + np.abs(b))).all():
                return x
        return fallback()(b)

    return solve


def _pivoting_solver(matrix: Array) -> LinearSolver:
    if not matrix.size:
        return lambda b: b
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", linalg.LinAlgWarning)
        factors = linalg.lu_factor(matrix, check_finite=False)
    return lambda b: linalg.lu_solve(factors, b, check_finite=False)


def sparse_solver(matrix: Matrix) -> LinearSolver:
    size = matrix.shape[0]
    fill = envelope(matrix)
    if size <= _DENSE_IF_FILLED and fill > size**2 / 10:
        return dense_solver(matrix.toarray())
    if fill > min(_MOST_FILL, 300 * size) and size > _DENSE_IF_FILLED:
        return _iterative_solver(matrix, fallback=fill <= 5 * _MOST_FILL)
    counts = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=size)
    is_full = counts > 20 * np.sqrt(size)
    if size > _DENSE_IF_FILLED and 0 < is_full.sum() <= _WIDEST_BORDER:
        return _bordered_solver(matrix, is_full)
    return _factored_solver(matrix)


def _bordered_solver(matrix: Matrix, is_full: Array) -> LinearSolver:
    """By the Schur complement for a few full rows, on which a pivot would fill the factors."""
    head, tail = np.flatnonzero(~is_full), np.flatnonzero(is_full)
    top, bottom = matrix[head], matrix[tail]
    inner, below = _factored_solver(top[:, head]), bottom[:, head]
    moves = np.column_stack([inner(column) for column in top[:, tail].toarray().T])
    outer = _pivoting_solver(bottom[:, tail].toarray() - below @ moves)

    def solve(b: Array) -> Array:
        x, first = np.empty(len(b)), inner(b[head])
        x[tail] = outer(b[tail] - below @ first)
        x[head] = first - moves @ x[tail]
        return x

    return _checked(matrix, solve, lambda: _factored_solver(matrix))


def _factored_solver(matrix: Matrix) -> LinearSolver:
    try:
        return splu(sparse.csc_array(matrix)).solve
    except RuntimeError:
        return lambda b: np.full(len(b), np.nan)


def envelope(matrix: Matrix) -> float:
    """An upper estimate of a factorisation's size, with the few full rows left for last."""
    size = matrix.shape[0]
    pattern = sparse.csr_array(abs(matrix) + abs(matrix.T) + sparse.eye_array(size))
    thin = np.flatnonzero(np.diff(pattern.indptr) <= 10 * np.sqrt(size))
    if not len(thin):
        return float(size**2)
    pattern = pattern[thin][:, thin]
    rank = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    first = np.minimum.reduceat(rank[pattern.indices], pattern.indptr[:-1])
    return float((rank - first).sum() + (size - len(thin)) * size)


def _iterative_solver(matrix: Matrix, fallback: bool) -> LinearSolver:
    """GMRES, for patterns such as random networks, whose factors are nearly full."""
    weights = 1 / np.maximum(abs(matrix).sum(axis=1), 1e-300)
    scaled = LinearOperator(matrix.shape, lambda x: weights * (matrix @ x), dtype=float)
    direct: list[LinearSolver] = []

    def solve(b: Array) -> Array:
        if not direct:
            x, unfinished = gmres(scaled, weights * b, rtol=1e-8, restart=40, maxiter=10)
            if not (unfinished and fallback):
                return x
            direct.append(_factored_solver(matrix))
        return direct[0](b)

    return solve
