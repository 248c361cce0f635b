"""Matrices that carry a bound on each entry's error, and null spaces of such matrices.

An entry that is no larger than its error is taken to be zero: the rounding of the data, or of the
arithmetic, can explain it. This one rule decides every rank. It compares an entry only with the
terms that it was made of, so no choice of units changes it. Whole numbers count as exact, and sums
and products of them stay so.

A system B W = R is checked with an approximate inverse X (Rump, Acta Numerica 19, 2010). If
D = |I - X B| contracts for every B within the errors, then all those B are regular, and the error
of any W is at most (I - D)^-1 |X| |B W - R|. Its series is cut off after the second term, doubled.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, compact, dense, is_sparse, product
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import Jacobian, selection
from vicon.tolerances import ROUNDING

_DATA_ERROR = ROUNDING / 4  # a sum or a product of two data is then still within ROUNDING
_WHOLE = 2.0**45  # above this, a number may be whole only because it was rounded
_CONTRACTION = 1 / 8
MOST_UNKNOWNS = 4000  # in a block of equations that is held as a dense matrix
TOO_COUPLED = f"its equations couple more than {MOST_UNKNOWNS} unknowns"


class Unproved(Exception):
    """The evidence does not settle a claim. The text says why."""


@dataclass(frozen=True, eq=False)
class Inexact:
    """value +- error. The two matrices are both dense or both sparse."""

    value: Matrix
    error: Matrix

    @staticmethod
    def of(value: Matrix, error: Matrix) -> Inexact:
        """The matrix without the entries that their errors explain."""
        if is_sparse(value):
            error = sparse.csr_array(error)
            is_real = abs(value) > error
            return _stored(value * is_real, error * is_real)
        error = dense(error)
        is_noise = np.abs(value) <= error
        return _stored(np.where(is_noise, 0.0, value), np.where(is_noise, 0.0, error))

    @staticmethod
    def exact(value: Matrix) -> Inexact:
        return _stored(value, sparse.csr_array(value.shape) if is_sparse(value) else 0 * value)

    @staticmethod
    def data(value: Matrix) -> Inexact:
        """A model's own numbers."""
        value = sparse.csr_array(value, dtype=float) if is_sparse(value) else dense(value)
        error = _DATA_ERROR * abs(value)
        _entries(error)[_is_whole(_entries(value))] = 0
        return _stored(value, error)

    @staticmethod
    def stack(parts: Sequence[Inexact]) -> Inexact:
        """One below another."""
        values, errors = [part.value for part in parts], [part.error for part in parts]
        if not any(map(is_sparse, values)):
            return Inexact(np.vstack(values), np.vstack(errors))
        return _stored(*(sparse.vstack(list(map(sparse.csr_array, p))) for p in (values, errors)))

    @property
    def shape(self) -> tuple[int, int]:
        return self.value.shape

    @property
    def T(self) -> Inexact:
        return _stored(self.value.T, self.error.T)

    @cached_property
    def counts(self) -> Array:
        """The nonzeros in each row."""
        return np.asarray((self.value != 0).sum(axis=1))

    @cached_property
    def is_whole(self) -> bool:
        return bool(not _entries(self.error).any() and _is_whole(_entries(self.value)).all())

    @property
    def relative_error(self) -> float:
        """The greatest among the entries."""
        rows, columns = self.value.nonzero()
        if not len(rows):
            return 0.0
        return float(np.max(self.error[rows, columns] / np.abs(self.value[rows, columns])))

    def __getitem__(self, rows: Array) -> Inexact:
        return Inexact(self.value[rows], self.error[rows])

    def columns(self, index: Array) -> Inexact:
        return _stored(self.value[:, index], self.error[:, index])

    def __neg__(self) -> Inexact:
        return Inexact(-self.value, self.error)

    def __add__(self, other: Inexact) -> Inexact:
        total = self.value + other.value
        rounding = 0.0 if self.is_whole and other.is_whole else EPS
        return Inexact.of(total, self.error + other.error + rounding * abs(total))

    def __matmul__(self, other: Inexact) -> Inexact:
        return Inexact.of(*self.times(other))

    def times(self, other: Inexact) -> tuple[Matrix, Matrix]:
        """The product and its error, with no entry set to zero."""
        if self.shape[0] * other.shape[1] > MOST_UNKNOWNS**2:
            both_sparse = is_sparse(self.value) and is_sparse(other.value)
            if not both_sparse or self.T.counts @ other.counts > MOST_UNKNOWNS**2:
                raise Unproved(TOO_COUPLED)
        value, left, right = _times(self.value, other.value), abs(self.value), abs(other.value)
        if self.is_whole and other.is_whole and _is_whole(left @ right.sum(axis=1)).all():
            return value, 0 * value
        terms = min(self.counts.max(initial=0), (right != 0).sum(axis=0).max(initial=0))
        error = _times(self.error + EPS * terms * left, right)
        return value, error + _times(left + self.error, other.error)


def image(jacobian: Jacobian, directions: Inexact) -> Inexact:
    """jacobian @ directions, without multiplying out the Jacobian's factors."""
    result = Inexact.data(jacobian.base) @ directions
    if jacobian.left is None:
        return result
    return result + Inexact.data(jacobian.left) @ (Inexact.data(jacobian.right) @ directions)


def solution(matrix: Inexact, inverse: Matrix, right: Inexact) -> Inexact | None:
    """matrix^-1 @ right, if this approximate inverse shows the matrix to be regular."""
    guess, size = Inexact.exact(inverse), matrix.shape[0]
    near, error = guess.times(matrix)
    defect = abs(near - (sparse.eye_array(size) if is_sparse(near) else np.eye(size))) + error
    weights = np.ones(size)
    for _ in range(8):
        if ((shrunk := defect @ weights) <= _CONTRACTION * weights).all():
            break
        weights = 1 + 2 * shrunk / _CONTRACTION
    else:
        return None
    value = _times(guess.value, right.value)
    reached, error = matrix.times(Inexact.exact(value))
    error = _times(abs(guess.value), abs(reached - right.value) + error + right.error)
    return (
        Inexact.of(value, error + 2 * _times(defect, error)) if np.isfinite(weights).all() else None
    )


@dataclass(frozen=True, eq=False)
class Pivots:
    """Evidence of rank: a square part of a matrix, and an approximate inverse of that part."""

    rows: Array
    columns: Array
    inverse: Matrix


PivotRule = Callable[[Inexact], Iterable[Pivots]]  # proposals, the most ambitious first


def null_space(equations: Inexact, rule: PivotRule) -> tuple[Inexact, Array]:
    """A basis of the solutions of equations @ t = 0, and the entries of t that it leaves free.

    The basis is the identity in those entries. Each round of block elimination solves for some
    others, and the rounds end only when every equation has vanished.
    """
    free = np.arange(equations.shape[1])
    basis = identity(len(free))
    while (equations := equations[equations.counts > 0]).shape[0]:
        checkpoint()
        for pivots in rule(equations):
            rest = np.setdiff1d(np.arange(len(free)), pivots.columns)
            part = equations[pivots.rows]
            if not 0 < len(pivots.rows) == len(pivots.columns) == len(free) - len(rest):
                continue
            solved = solution(part.columns(pivots.columns), pivots.inverse, -part.columns(rest))
            if solved is not None:
                break
        else:
            raise Unproved("rounding hides the rank of its equations")
        step = Inexact.stack([solved, identity(len(rest))])[np.argsort(np.r_[pivots.columns, rest])]
        others = np.setdiff1d(np.arange(equations.shape[0]), pivots.rows)
        equations, basis, free = equations[others] @ step, basis @ step, free[rest]
    return basis, free


def identity(size: int) -> Inexact:
    return Inexact.exact(selection(np.arange(size), size) if size > 64 else np.eye(size))


def _stored(value: Matrix, error: Matrix) -> Inexact:
    """In whichever storage multiplies faster."""
    if not is_sparse(value) and value.size > max(4096, 20 * np.count_nonzero(value)):
        value = sparse.csr_array(value)
    if is_sparse(value) and is_sparse(value := compact(sparse.csr_array(value))):
        return Inexact(value, sparse.csr_array(error))
    return Inexact(value, dense(error))


def _times(left: Matrix, right: Matrix) -> Matrix:
    return product(left, right) if is_sparse(left) and is_sparse(right) else left @ right


def _entries(matrix: Matrix) -> Array:
    return matrix.data if is_sparse(matrix) else matrix


def _is_whole(values: Array) -> Array:
    return (values == np.round(values)) & (np.abs(values) < _WHOLE)
