"""Whether a large sparse symmetric matrix is definite, alone or with a term of low rank.

Two tests serve for a sparse S. Gershgorin's theorem makes it definite if, for some positive
weights, each diagonal entry outweighs the rest of its row; that takes a few products. Otherwise
its Cholesky factors decide, if they are affordable.

For a definite S, the sum S + A'CA is definite exactly if I + G^(1/2) C G^(1/2) is, where
G = A S^-1 A'. That matrix has a row for each row of A. It suffices to test it with any larger G.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.backends.cholesky import sparse_cholesky, sparse_work
from vicon.backends.factors import LinearSolver
from vicon.interrupts import checkpoint
from vicon.proofs.bounds.aggregates import MOST_AGGREGATES

MOST_WORK = 3e9  # multiplications in a factorisation, which take some seconds
_MOST_SOLVED = 1e7  # entries of the dense matrix S^-1 A'
_SOLVE_ERROR = EPS**0.5  # allowed for in G where it comes from factors, relative to its diagonal
_MOST_AT_ONCE = 20_000_000  # multiplications in extended precision between looks at the clock
_TERM_ERROR = 4 * EPS  # in each term of G where it comes from the margins, and in its last rounding
_SWEEPS = 25  # of the search for Gershgorin's weights


def margins(matrix: Matrix) -> Array:
    """By how much each diagonal entry exceeds the rest of its row. S - diag of them is >= 0."""
    own = matrix.diagonal()
    return own + np.abs(own) - abs(matrix) @ np.ones(len(own))


def is_dominant(matrix: Matrix, weights: Array) -> bool:
    """Whether some positive weights make each diagonal entry outweigh the rest of its row."""
    own = matrix.diagonal()
    if not (own > 0).all():
        return False
    rest = abs(matrix - sparse.diags_array(own))
    for trial in (weights, np.ones(len(own))):
        for _ in range(_SWEEPS):
            pull = rest @ trial / own
            if (holds := pull < trial).all():
                return True
            if not holds[pull > 0].any():  # by Perron and Frobenius, no weights can do better
                return False
            trial = (trial + pull) / 2
    return False


def solver(matrix: Matrix, most_work: float) -> LinearSolver | None:
    """By Cholesky factors; None if the matrix is not definite, or if they cost too much."""
    if not (matrix.diagonal() > 0).all() or (work := sparse_work(matrix)) > most_work:
        return None
    return sparse_cholesky(matrix, work)


def is_definite_with(
    matrix: Matrix, rows: Matrix, core: Matrix, normals: Callable[[], Array], most_work: float
) -> bool:
    """Whether matrix + rows' core rows is definite on the vectors orthogonal to `normals()`."""
    count, size = rows.shape
    if count > MOST_AGGREGATES:
        return False
    if ((least := margins(matrix)) > 0).all():
        # The long sums are taken in extended precision, so that I - 11'/n is not lost to them.
        wide, gram = rows.astype(np.longdouble), np.empty((count, count))
        solved = sparse.csr_array(sparse.diags_array(1 / least) @ wide.T)
        for at in np.array_split(np.arange(count), 1 + count * rows.nnz // _MOST_AT_ONCE):
            checkpoint()
            gram[at] = dense((wide[at] @ solved).astype(float))
        error = _TERM_ERROR + size * float(np.finfo(np.longdouble).eps)
        if _outweighs(gram, error, core):
            return True
        if matrix.nnz == size and not normals().size:
            return False
    if count * size > _MOST_SOLVED or (solve := solver(matrix, most_work)) is None:
        return False
    along = dense(rows)
    along -= along @ normals() @ normals().T
    images = np.empty_like(along)
    for k, row in enumerate(along):
        checkpoint()
        images[k] = solve(row)
    return _outweighs(along @ images.T, _SOLVE_ERROR, core)


def _outweighs(gram: Array, error: float, core: Matrix) -> bool:
    """Whether I + G^(1/2) C G^(1/2) is definite, for a G with this relative error."""
    checkpoint()
    count, lengths = len(gram), np.sqrt(gram.diagonal())
    if not np.isfinite(gram).all():
        return False
    lengths = np.where(lengths > 0, lengths, 1.0)
    padded = (gram + gram.T) / 2 / np.outer(lengths, lengths) + count * error * np.eye(count)
    try:
        root = lengths[:, None] * np.linalg.cholesky(padded)
        values = np.linalg.eigvalsh(root.T @ ((core + core.T) / 2 @ root))
    except np.linalg.LinAlgError:
        return False
    return bool(1 + values[0] > 4 * count * EPS * np.abs(values).max())
