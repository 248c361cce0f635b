"""From a conic solver's evidence of infeasibility to a Farkas vector that can be checked.

The set {u : b - A u in K} is empty if some y in the dual cone has A' y = 0 and b' y < 0. An
interior-point method gives a y well inside the face of the cone that holds such vectors, but with
A' y only near zero, and with noise in the entries that should vanish. Those entries are dropped,
and the others are changed by the least relative amounts that make A' y vanish:

    y <- y - Y² A inv(A' Y² A) A' y,    Y = diag(y).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import Jacobian

_NOISE = (1e-6, 1e-9, 1e-3, 1e-12)  # shares of the largest entry, below which one may be noise
_REGULARISATION = 1e-6  # keeps the system solvable when columns are dependent; refinement undoes it
_CORRECTIONS = 4
_VANISHED = 1e-4  # an entry that a correction shrinks to this share of itself belongs at zero


def refined(matrix: Matrix, multipliers: Array) -> Iterator[Array]:
    """Candidates, one for each guess of which entries are noise."""
    if not (np.isfinite(multipliers).all() and multipliers.any()):
        return
    y, seen = multipliers / largest(multipliers), set()
    for share in _NOISE:
        kept = np.abs(y) > share
        if (count := int(kept.sum())) not in seen:
            seen.add(count)
            yield _corrected(sparse.csr_array(matrix), y * kept)


def _corrected(matrix: Matrix, y: Array) -> Array:
    for _ in range(_CORRECTIONS):
        checkpoint()
        rows = np.flatnonzero(y)
        terms = sparse.csr_array(sparse.diags_array(y[rows]) @ matrix[rows])
        sizes = abs(terms).sum(axis=0)
        columns = np.flatnonzero(sizes)
        terms = terms[:, columns] @ sparse.diags_array(1 / sizes[columns])
        if largest(residual := terms.sum(axis=0)) <= 4 * EPS:
            break
        # The least-norm change, from the augmented system, which a full row does not fill.
        first, second = (_REGULARISATION * sparse.eye_array(n) for n in terms.shape)
        blocks = sparse.block_array([[first, terms], [-terms.T, second]], format="csr")
        change = Jacobian(blocks).solver()(np.r_[np.zeros(len(rows)), residual])[: len(rows)]
        y = y.copy()
        y[rows] *= np.where(np.abs(1 + change) > _VANISHED, 1 + change, 0.0)
    return y
