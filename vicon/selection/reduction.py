"""The evidence with which the checker simplifies a set of equilibria: pivots, and tight rows.

Equations are removed by block Gaussian elimination. Sparse rounds take pivots of little fill, as
in Markowitz's rule, and dense rounds take them from a QR factorisation with column pivoting. The
inequalities that hold with equality on the whole set all come from one linear program.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense, is_sparse
from vicon.backends import highs
from vicon.backends.threads import interruptible
from vicon.certify.inexact import MOST_UNKNOWNS, TOO_COUPLED, Inexact, Pivots, Unproved
from vicon.certify.polytope import forgiven
from vicon.linear_program import LinearProgram, equilibrate

_SMALL = 200  # rows or columns, up to which dense elimination is the quicker
_SLOW = 0.02  # sparse rounds end when they settle less than this share of the equations
_THRESHOLD = 0.1  # a sparse pivot is at least this share of the largest entry in its row
_CONDITION = 1e4  # of one round's dense block; weaker pivots wait until their errors are known
_REACH = 1e6  # the longest step with which a row may be opened by 1


def pivots(equations: Inexact) -> Iterator[Pivots]:
    """Pivots that do not touch each other while the equations are sparse, and then dense blocks."""
    # An entry that is mostly error must not be scaled up to look like a good pivot.
    sizes = abs(equations.value) + equations.error / np.sqrt(EPS)
    columns = equilibrate(LinearProgram.of(sizes))[1]
    rows = 1 / dense((sizes * columns).max(axis=1)).ravel()
    scaled = equations.value * columns * rows[:, None]
    used = np.flatnonzero(equations.T.counts)
    if is_sparse(scaled) and min(len(rows), len(used)) > _SMALL:
        i, j = _independent(sparse.csr_array(scaled))
        if len(i) > _SLOW * min(len(rows), len(used)):
            yield Pivots(i, j, sparse.diags_array(1 / equations.value[i, j], format="csr"))
    if len(rows) * len(used) > MOST_UNKNOWNS**2:
        raise Unproved(TOO_COUPLED)
    block = dense(sparse.csr_array(scaled)[:, used] if is_sparse(scaled) else scaled[:, used])
    i, j = (
        _strongest(block)
        if min(block.shape) <= _SMALL
        else interruptible(lambda: _strongest(block)).value
    )
    while len(i):
        inverse = columns[used[j], None] * np.linalg.inv(block[np.ix_(i, j)]) * rows[i]
        yield Pivots(i, used[j], inverse)
        i, j = i[: len(i) // 2], j[: len(i) // 2]


def _strongest(block: Array) -> tuple[Array, Array]:
    """The rows and columns of a large well-conditioned part. Each leading part of it is regular."""
    triangle, columns = linalg.qr(block, mode="r", pivoting=True)
    strengths = np.abs(np.diag(triangle))
    columns = columns[: (strengths * _CONDITION > strengths[0]).sum()]
    rows = np.argsort(linalg.lu(block[:, columns], p_indices=True)[0])
    return rows[: len(columns)], columns


def _independent(matrix: Matrix) -> tuple[Array, Array]:
    """Pivots that form a diagonal block, taken in the order of the fill that they cause."""
    entries, size = matrix.tocoo(), matrix.shape[1]
    fill = (np.diff(matrix.indptr)[entries.row] - 1) * (np.bincount(entries.col)[entries.col] - 1)
    large = np.flatnonzero(np.abs(entries.data) >= _THRESHOLD)
    large = large[np.argsort(fill[large], kind="stable")]
    large = large[np.sort(np.unique(entries.row[large], return_index=True)[1])]
    is_pivot, is_touched, chosen = np.zeros(size, bool), np.zeros(size, bool), []
    for entry in large[fill[large] <= 4 * np.median(fill[large])] if len(large) else ():
        row, column = entries.row[entry], entries.col[entry]
        own = matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]
        if not (is_touched[column] or is_pivot[own].any()):
            is_pivot[column] = is_touched[own] = True
            chosen.append(entry)
    return entries.row[chosen], entries.col[chosen]


def implicit_equalities(rows: Inexact) -> tuple[Array, Array]:
    """Maximise the sum of s with rows @ t + s <= 0 and s <= 1. Each s ends as 0 or as 1.

    Those that are 0 have duals of at least 1. The step t is too short for an error in the rows to
    open one of them.
    """
    count, size = rows.shape
    scales, units = equilibrate(LinearProgram.of(rows.value))
    reach = min(_REACH, 0.01 / max(rows.relative_error, EPS))
    program = LinearProgram.of(
        sparse.hstack([sparse.csr_array(rows.value), sparse.diags_array(1 / scales)]),
        row_upper=0.0,
        lower=np.r_[-reach * units, np.zeros(count)],
        upper=np.r_[reach * units, np.ones(count)],
        cost=np.r_[np.zeros(size), -np.ones(count)],
    )
    # HiGHS leaves a variable on a bound where it can, so bounds come in only if they must.
    for is_boxed in (False, True):
        free = np.r_[np.full(size, 0.0 if is_boxed else np.inf), np.zeros(count)]
        loose = replace(program, lower=program.lower - free, upper=program.upper + free)
        found = highs.solve(replace(loose, rounding=forgiven(rows)))
        if (
            found.x is not None
            and found.duals is not None
            and (np.abs(found.x[:size]) <= reach * units).all()
        ):
            return found.x[:size], np.where(-found.duals > scales / 2, -found.duals, 0.0)
    raise Unproved("a linear program failed")
