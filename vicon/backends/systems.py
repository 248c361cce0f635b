"""Linear systems solved to a checked accuracy, by the cheapest means that reaches it.

An answer x to A x = b is accepted if each row holds to a small fraction of its own terms,
|b - A x| <= accuracy * (|A| |x| + |b|). It then solves exactly a system whose entries differ from
the given ones by that fraction (Oettli and Prager, 1964). The means, in order, are:

1. Factors without pivoting, and iterative refinement.
2. The same with small pivots raised, which bounds the growth of rounding errors. These are the
   factors of a nearby matrix, so they serve as the preconditioner of GMRES.
3. Factors with pivoting, which a matrix that is not monotone may need.

Where factors would fill in, GMRES alone comes first, and its work is bounded.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.linalg import solve_triangular

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.backends.elimination import Pattern, with_entries
from vicon.backends.factors import Analysis, LinearSolver, dense_factors, surely_exceeds
from vicon.interrupts import checkpoint
from vicon.tolerances import ROUNDING, TINY

_ACCURACY = 1e-11  # a Newton step gains eleven digits, so a second one reaches rounding
_NEGLIGIBLE = 1e-4  # entries of x count as at least this share of the greatest, as zeros must
_LEAST_PIVOT = EPS**0.5  # of its row; it balances the change to A against the growth of errors
_KRYLOV_SPACE = 30  # vectors that GMRES keeps
_KRYLOV_CYCLES = 15  # restarts of GMRES without factors

# Factors fill in if they take over a tenth of a second, and as long as a thousand products with
# the matrix. Twenty of them then cost more than a whole run of a first-order method usually does.
_NOTICEABLE_WORK = 1e8
_MOST_PRODUCTS = 1500
_MOST_ENTRIES = 1e8  # of factors that fill in, to be computed as a last resort: about a gigabyte

# Pivoting can fill a large matrix in. Newton steps correct a rough answer themselves, so past this
# many rows it is kept for answers that miss the accuracy by more than this factor.
_ALWAYS_PIVOTED, _ROUGH = 5000, 1e8

_WORTH_ELIMINATING = 500  # rows of a dense matrix
_REMEMBERED = 6  # patterns
_REMEMBERED_ENTRIES = 2e6  # of the patterns before the last, which bounds the memory that they hold


class Structure:
    """What is known of the square matrices whose entries lie at given places, with repeats."""

    def __init__(self, rows: Array, columns: Array, size: int) -> None:
        self.rows, self.columns, self.size = rows, columns, size
        every = np.arange(size)
        self.pattern, places = Pattern.merged(
            np.concatenate([rows, every]), np.concatenate([columns, every]), (size, size)
        )
        self._places = places[: len(rows)]

    @cached_property
    def analysis(self) -> Analysis:
        return Analysis(self.pattern)

    @cached_property
    def fills_in(self) -> bool:
        limit = max(_NOTICEABLE_WORK, _MOST_PRODUCTS * len(self.pattern))
        return surely_exceeds(self.pattern, limit) or bool(self.analysis.products > limit)

    def gather(self, entries: Array) -> Array:
        """The entries in the pattern's order, with repeats added up."""
        return np.bincount(self._places, entries, len(self.pattern)).astype(float, copy=False)

    def solver(self, values: Array) -> LinearSolver:
        """For the matrix with these gathered entries. It gives NaN if that is singular."""
        matrix = self.pattern.matrix(values)
        return _Checked(matrix, with_entries(matrix, np.abs(values)), self._means(matrix))

    def _means(self, matrix: Matrix) -> Iterator[_Means]:
        values, diagonal = matrix.data, self.pattern.diagonal
        if self.fills_in:
            sums = np.maximum(with_entries(matrix, np.abs(values)) @ np.ones(self.size), TINY)
            yield _Means(_krylov(matrix, lambda b: b / sums), _KRYLOV_CYCLES, gain=0.5)
            if surely_exceeds(self.pattern, _MOST_ENTRIES**1.5 / 3):
                return
            if self.analysis.entries > _MOST_ENTRIES:
                return
        analysis = self.analysis
        yield _Means(_plain(analysis.factors(values)))
        sizes = np.abs(values)
        sizes[diagonal] = 0
        least = _LEAST_PIVOT * np.maximum.reduceat(sizes, self.pattern.starts[:-1])
        if (small := np.abs(values[diagonal]) < least).any():
            raised = values.copy()
            raised[diagonal[small]] = least[small]
            yield _Means(_krylov(matrix, analysis.factors(raised)))
        pivoted = cache(partial(analysis.pivoted_factors, values))
        is_risky = self.size > _ALWAYS_PIVOTED
        yield _Means(lambda left, _: pivoted()(left), only_above=_ROUGH if is_risky else 1.0)


_structures: list[Structure] = []
_lock = threading.Lock()


def structure(rows: Array, columns: Array, size: int) -> Structure:
    """The structure for these places. The last few are remembered, since steps repeat them."""
    with _lock:
        for found in _structures:
            if (
                found.size == size
                and np.array_equal(found.rows, rows)
                and np.array_equal(found.columns, columns)
            ):
                _structures.remove(found)
                break
        else:
            found = Structure(rows, columns, size)
        held = np.cumsum([len(older.rows) for older in _structures[: _REMEMBERED - 1]])
        _structures[:] = [found, *_structures[: int((held <= _REMEMBERED_ENTRIES).sum())]]
    return found


def dense_solver(matrix: Array, diagonal: Array | None = None) -> LinearSolver:
    """For matrix + diag(diagonal). It gives NaN if that is singular."""
    size = len(matrix)
    eliminates = size >= _WORTH_ELIMINATING and 3 * (count := _diagonal_head(matrix)) >= size
    matrix = np.array(matrix, float, order="C" if eliminates else "F")
    if diagonal is not None:
        matrix.ravel("K")[:: size + 1] += diagonal
    if not eliminates:
        return dense_factors(matrix)

    def means() -> Iterator[_Means]:
        if (matrix.diagonal()[:count] > 0).all():
            yield _Means(_plain(_eliminating_factors(matrix, count)))
        yield _Means(_plain(dense_factors(np.array(matrix, order="F"))))

    return _Checked(matrix, np.abs(matrix), means())


def _diagonal_head(matrix: Array) -> int:
    """The size of the leading block that is diagonal, as a matrix game's first player's is."""
    for k in range(len(matrix) - 1):
        if matrix[k, :k].any() or matrix[:k, k].any():
            return k
    return len(matrix) - 1


def _eliminating_factors(matrix: Array, count: int) -> LinearSolver:
    """By the Schur complement of a positive diagonal head."""
    head, tail = slice(count), slice(count, None)
    diagonal, right, below = matrix.diagonal()[head], matrix[head, tail], matrix[tail, head]
    root = np.sqrt(diagonal)[:, None]
    half = right / root
    is_skew = (np.abs(below.T + right) <= ROUNDING * np.abs(right)).all()
    # A product with its own transpose takes half the work.
    complement = half.T @ half if is_skew else -(below / root.T) @ half
    complement += matrix[tail, tail]
    inner = dense_factors(complement)

    def solve(b: Array) -> Array:
        rest = inner(b[tail] - below @ (b[head] / diagonal))
        return np.concatenate([(b[head] - right @ rest) / diagonal, rest])

    return solve


# From a residual and what each row may keep of it (None at first), to a change in x.
Correction = Callable[[Array, Array | None], Array]


@dataclass(frozen=True)
class _Means:
    """A correction, repeated up to `rounds` times while each cuts the error by `gain`."""

    correct: Correction
    rounds: int = 5
    gain: float = 0.1
    only_above: float = 1.0  # the error of the means before it, from which it is worth its cost


class _Checked:
    """A solver that moves on to the next means, for good, when an answer fails its check."""

    def __init__(self, matrix: Matrix, sizes: Matrix, means: Iterator[_Means]) -> None:
        self._matrix, self._sizes, self._later = matrix, sizes, means
        self._next: _Means | None = None
        with np.errstate(all="ignore"):
            self._means = next(means)

    def __call__(self, b: Array) -> Array:
        if not b.any():
            return np.zeros(len(b))
        with np.errstate(all="ignore"):
            best, least = self._refined(b)
            while least > 1 and np.isfinite(b).all():
                self._next = self._next or next(self._later, None)
                if self._next is None or least <= self._next.only_above:
                    break
                self._means, self._next = self._next, None
                x, error = self._refined(b)
                best, least = (x, error) if error <= least else (best, least)
            return best

    def _refined(self, b: Array) -> tuple[Array, float]:
        """The best answer of the present means, and its error over the error allowed."""
        means = self._means
        best = x = means.correct(b, None)
        least = np.inf
        for remaining in range(means.rounds, -1, -1):
            left, terms = b - self._matrix @ x, np.abs(x)
            terms += _NEGLIGIBLE * terms.max()
            allowed = _ACCURACY * (self._sizes @ terms + np.abs(b)) + TINY
            error = largest(left / allowed)
            gains = error < means.gain * least
            if error < least:
                best, least = x, error
            if error <= 1 or not gains or not remaining:
                break
            x = x + means.correct(left, allowed)
        return best, least


def _plain(solve: LinearSolver) -> Correction:
    return lambda left, allowed: solve(left)


def _krylov(matrix: Matrix, precondition: LinearSolver) -> Correction:
    """A cycle of flexible GMRES (Saad, 1993), on rows weighted by the error that each may keep."""

    def correct(left: Array, allowed: Array | None) -> Array:
        if allowed is None:
            return precondition(left)
        basis, moves = np.empty((2, _KRYLOV_SPACE + 1, len(left)))
        triangle, rotations = np.zeros((_KRYLOV_SPACE, _KRYLOV_SPACE)), np.eye(_KRYLOV_SPACE + 1)
        first = np.linalg.norm(left / allowed)
        basis[0] = left / allowed / first
        for k in range(_KRYLOV_SPACE):
            checkpoint()
            moves[k] = precondition(basis[k] * allowed)
            image = matrix @ moves[k] / allowed
            column = np.zeros(k + 1)
            for _ in range(2):
                column += (parts := basis[: k + 1] @ image)
                image -= parts @ basis[: k + 1]
            length = np.linalg.norm(image)
            column = rotations[: k + 1, : k + 1] @ column
            if not 0 < (radius := np.hypot(column[k], length)) < np.inf:
                k -= 1
                break
            cosine, sine = column[k] / radius, length / radius
            rotations[k : k + 2] = (
                np.array([[cosine, sine], [-sine, cosine]]) @ rotations[k : k + 2]
            )
            triangle[:k, k], triangle[k, k] = column[:k], radius
            if first * abs(rotations[k + 1, 0]) <= 1:
                break
            basis[k + 1] = image / length
        if k < 0:
            return np.zeros(len(left))
        target = first * rotations[: k + 1, 0]
        return (
            solve_triangular(triangle[: k + 1, : k + 1], target, check_finite=False)
            @ moves[: k + 1]
        )

    return correct
