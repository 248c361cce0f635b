"""LU factors of dense and sparse matrices: the one door to LAPACK's and SuperLU's.

If a matrix's symmetric part is positive definite, as that of a regularised monotone system is, its
LU factors exist in every symmetric order (Golub and Van Loan, 1979). So the order can be chosen for
sparsity alone, and once for all matrices of one pattern. An `Analysis` is that choice: independent
sets of cheap pivots come first, and the core that they leave goes to LAPACK if its factors are
nearly full, or else to SuperLU in the order of minimum degree.

Factors without pivoting can be inaccurate. `vicon.backends.systems` checks and refines each answer.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.linalg.lapack import dgetrf, dgetrs
from scipy.sparse.linalg import splu

from vicon.arrays import Array, Matrix
from vicon.backends.elimination import Elimination, Pattern, independent_set, with_entries
from vicon.backends.ordering import column_counts, minimum_degree, minor
from vicon.backends.threads import Held, interruptible
from vicon.tolerances import ROUNDING

LinearSolver = Callable[[Array], Array]

# Work is counted in multiplications at SuperLU's pace, which is about 1e9 a second.
_LAPACK_SPEEDUP = 12
_COLUMN_WORK = 200  # SuperLU's overhead for each column
_ENTRY_WORK = 10  # and for each entry of the factors
_SPLIT_WORK = 5e5  # of taking a dense tail out of SuperLU's factors
_LONG_WORK = 3e8  # more is done in a thread, so that it can be abandoned
_SMALL_CORE = 100  # unknowns, which LAPACK factorises in the time that SuperLU takes to start
_GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo 1, never repeat


def _dense_work(size: Any) -> Any:
    return size**3 / 3 / _LAPACK_SPEEDUP + size**2


def no_solution(b: Array) -> Array:
    return np.full(b.shape, np.nan)


def dense_factors(matrix: Array) -> LinearSolver:
    """With partial pivoting. A matrix in Fortran's order is overwritten."""
    if not matrix.size:
        return lambda b: b
    if _dense_work(len(matrix)) < _LONG_WORK:
        factors, pivots, zero = dgetrf(matrix, overwrite_a=True)
    else:
        factors, pivots, zero = interruptible(lambda: dgetrf(matrix, overwrite_a=True)).value
    return no_solution if zero else lambda b: dgetrs(factors, pivots, b)[0]


def _superlu(matrix: Matrix, work: float, **options: Any) -> Held[Any] | None:
    """SuperLU's factors, or None if a column has no pivot."""
    try:
        if work < _LONG_WORK:
            return Held([splu(matrix, **options)])
        return interruptible(lambda: splu(matrix, **options))
    except RuntimeError:
        return None


def _off_singular(pattern: Pattern, values: Array) -> Array | None:
    """The entries with the diagonal moved in its last digits, or None if they have no factors.

    After a column that cancels to exact zeros, SuperLU reads memory that it never wrote, and the
    process may die. Uneven changes above the rounding of the elimination keep that from happening.
    """
    if not np.isfinite(values).all():
        return None
    values, sizes = values.copy(), values[pattern.diagonal]
    if not sizes.all():
        rows, columns = (np.bincount(at, np.abs(values)) for at in (pattern.rows, pattern.columns))
        if not (rows.all() and columns.all()):
            return None
        sizes = np.where(sizes == 0, np.minimum(rows, columns), sizes)
    values[pattern.diagonal] += ROUNDING * sizes * (1 + np.arange(len(sizes)) * _GOLDEN % 1)
    return values


class _DenseCore:
    def __init__(self, pattern: Pattern) -> None:
        self.size = pattern.shape[0]
        self.work, self.entries = _dense_work(self.size), self.size**2
        self.products = self.work
        self._places = pattern.columns * self.size + pattern.rows

    def factors(self, values: Array) -> LinearSolver:
        matrix = np.zeros(self.size**2)
        matrix[self._places] = values
        return dense_factors(matrix.reshape(self.size, self.size).T)


class _SparseCore:
    """SuperLU in the order of minimum degree. The last columns, if nearly full, go to LAPACK.

    For [[A, B], [C, D]] with such a tail D, SuperLU gets [[A, B, 0], [0, I, 0], [C, D, I]].
    Its factor L then holds the Schur complement D - C A^-1 B in the place of D, unfactorised.
    """

    def __init__(self, pattern: Pattern) -> None:
        self._size = size = pattern.shape[0]
        self._pattern = pattern
        self._place = minimum_degree(pattern.rows, pattern.columns, size)
        self._order = np.empty(size, int)
        self._order[self._place] = np.arange(size)
        rows, columns = self._place[pattern.rows], self._place[pattern.columns]
        counts = column_counts(rows, columns, size).astype(float)
        self.entries, self.products = 2 * counts.sum() + size, counts @ counts
        # The work for each length of the tail, from none to all.
        tails, costs = np.arange(size + 1.0), counts**2 + 2 * _ENTRY_WORK * counts + _COLUMN_WORK
        works = np.concatenate([costs.cumsum()[::-1], [0]]) + _dense_work(tails)
        works[1:] += 3 * _ENTRY_WORK * tails[1:] ** 2 + _ENTRY_WORK * self.entries + _SPLIT_WORK
        self._tail = tail = int(works[:-1].argmin())
        self.work, head = works[tail], size - tail
        ones = np.arange(head, size + tail)
        rows = np.concatenate([np.where(rows < head, rows, rows + tail), ones]).astype(np.int32)
        columns = np.concatenate([columns, ones]).astype(np.int32)
        sources = np.minimum(np.arange(len(rows)), len(pattern))
        self._template = sparse.csc_array((sources, (rows, columns)), (size + tail,) * 2)
        self._template.sum_duplicates()
        # Panels pay only where columns are long.
        self._panel = 1 if counts[:head] @ counts[:head] < 30 * counts[:head].sum() else 4

    def factors(self, values: Array) -> LinearSolver:
        size, tail = self._size, self._tail
        if (safe := _off_singular(self._pattern, values)) is None:
            return no_solution
        entries = (np.append(safe, 1.0) if tail else safe).take(self._template.data)
        held = _superlu(
            with_entries(self._template, entries),
            self.work,
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=self._panel,
            options={"SymmetricMode": True},
        )
        if held is None:
            return no_solution
        if not tail:
            return lambda b: held.value.solve(b.take(self._order)).take(self._place)
        head, lu = size - tail, held.value
        inner = dense_factors(lu.L[:, lu.perm_c[head:size]][lu.perm_r[size:]].toarray(order="F"))

        def solve(b: Array) -> Array:
            b, none = b.take(self._order), np.zeros(tail)
            rest = inner(held.value.solve(np.concatenate([b[:head], none, b[head:]]))[size:])
            return held.value.solve(np.concatenate([b[:head], rest, none])).take(self._place)

        return solve


class Analysis:
    """How to factorise the matrices of one square pattern, which holds its whole diagonal."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern = pattern
        self._steps: list[Elimination] = []
        while pattern.shape[0] > _SMALL_CORE and (chosen := independent_set(pattern)) is not None:
            self._steps.append(Elimination(pattern, chosen))
            pattern = self._steps[-1].complement
        size = pattern.shape[0]
        self._core: _DenseCore | _SparseCore = _DenseCore(pattern)
        if size > _SMALL_CORE and 4 * len(pattern) < size**2:
            ordered = _SparseCore(pattern)
            self._core = ordered if ordered.work < self._core.work else self._core
        outer = sum(
            len(step.lower) + len(step.upper) + len(step.complement) for step in self._steps
        )
        self.entries = outer + self._core.entries  # that the factors hold
        self.work = 5 * outer + self._core.work
        self.products = outer + self._core.products  # the arithmetic alone, without a dense tail

    def factors(self, values: Array) -> LinearSolver:
        """The factors with pivots on the diagonal, except in a dense core."""
        eliminated = []
        for step in self._steps:
            factors, values = step.apply(values)
            eliminated.append(factors)
        core = self._core.factors(values)

        def solve(b: Array) -> Array:
            heads = []
            for factors in eliminated:
                head, b = factors.forward(b)
                heads.append(head)
            x = core(b)
            for factors in reversed(eliminated):
                x = factors.backward(heads.pop(), x)
            return x

        return solve

    def pivoted_factors(self, values: Array) -> LinearSolver:
        """The factors with partial pivoting, whose fill no analysis can foresee."""
        worst = _dense_work(self.pattern.shape[0])
        if worst < 4 * self.work:
            return dense_factors(self.pattern.matrix(values).toarray(order="F"))
        if (safe := _off_singular(self.pattern, values)) is None:
            return no_solution
        matrix = sparse.csc_array(self.pattern.matrix(safe))
        matrix.eliminate_zeros()
        held = _superlu(matrix, _LAPACK_SPEEDUP * worst)
        return no_solution if held is None else lambda b: held.value.solve(b)


def surely_exceeds(pattern: Pattern, products: float) -> bool:
    """Whether a small minor of a large pattern already takes so many products to factorise."""
    size, count = pattern.shape[0], int(4 * products ** (1 / 3))
    if size < 3 * count:
        return False
    rows, columns = minor(pattern.rows, pattern.columns, size, count)
    if len(rows) < 4 * count:
        return False
    place = minimum_degree(rows, columns, count)
    counts = column_counts(place[rows], place[columns], count).astype(float)
    return bool(counts @ counts > products)


def fill(matrix: Matrix) -> float:
    """The entries of a sparse matrix's triangular factor, in the order of minimum degree."""
    entries, size = sparse.coo_array(matrix), matrix.shape[0]
    place = minimum_degree(entries.row, entries.col, size)
    return float(size + column_counts(place[entries.row], place[entries.col], size).sum())
