"""The least eigenvalue of a quadratic form, and a direction in which the form takes it.

A small form is written out. For a large one, Lanczos's method gives the least Rayleigh quotient on
a Krylov space. That is only an upper bound, but a negative one is all that a refutation needs.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as linalg

from vicon.arrays import EPS, Array
from vicon.backends.cholesky import dense_cholesky
from vicon.backends.factors import LinearSolver
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import Jacobian
from vicon.proofs.bounds.definite import MOST_DENSE, Form, diagonal, eigenvalues

_STEPS = 60
_KRYLOV_ENTRIES = 1.5e6  # of a basis, beyond which fewer steps are taken
_EXHAUSTED = EPS**0.625  # of a new vector's length, below which the Krylov space has ended
_QUICK_ROWS = 1500  # LAPACK finds the least eigenvalue of so many within half a second
# Below the least eigenvalue by this share of it, each inverse step gains two digits on the
# eigenvectors of the other sign.
_SHIFT = 1e-2
_INVERSE_STEPS = 8


def lowest(form: Form, thorough: bool = False) -> tuple[float, Array]:
    """The least eigenvalue in balanced units and its direction; an estimate if the form is large.

    With `thorough`, more is tried if the estimate is not negative.
    """
    if form.is_point:
        return np.inf, np.zeros(form.size)
    fits, value = form.count <= MOST_DENSE, np.inf
    if not (form.is_dense and fits):
        value, vector = _estimate(form, thorough)
    if fits and (form.is_dense or (thorough and value >= -form.tolerance)):
        if not np.isfinite(matrix := form.balanced).all():
            return np.inf, np.zeros(form.size)
        value, vector = _exact(matrix, form.tolerance)
    direction = np.zeros(form.size)
    direction[form.free] = (vector - form.normals @ (form.normals.T @ vector)) * form.units
    return float(value), direction


def _exact(matrix: Array, tolerance: float) -> tuple[float, Array]:
    """For a large matrix the vector comes from inverse iteration, which can be interrupted."""
    if len(matrix) <= _QUICK_ROWS:
        values, vectors = linalg.eigh(matrix, subset_by_index=(0, 0), check_finite=False)
        return values[0], vectors[:, 0]
    value, vector = eigenvalues(matrix)[0], np.random.default_rng(0).standard_normal(len(matrix))
    shift = value - max(tolerance, _SHIFT * abs(value))
    if (factor := dense_cholesky(matrix - shift * np.eye(len(matrix)))) is not None:
        for _ in range(_INVERSE_STEPS):
            vector = linalg.cho_solve((factor, True), vector, check_finite=False)
            vector /= np.linalg.norm(vector)
    return value, vector


def _estimate(form: Form, thorough: bool) -> tuple[float, Array]:
    own = diagonal(form.matrix) * form.units**2
    if own.min() < 0 and not form.normals.size:
        return float(own.min()), np.eye(1, form.count, int(np.argmin(own)))[0]
    steps = _STEPS if thorough else int(np.clip(_KRYLOV_ENTRIES / form.count, 12, _STEPS))
    found = _lanczos(form, steps)
    if found[0] < -form.tolerance or form.is_dense or steps < _STEPS:
        return found
    # The inverse brings out eigenvalues near zero, as those of a fine grid's Laplacian.
    base = Jacobian(form.in_units(form.matrix.base, -form.tolerance))
    if base.fills_in:
        return found
    return min(found, _lanczos(form, _STEPS // 3, base.solver()), key=lambda pair: pair[0])


def _lanczos(form: Form, steps: int, inverse: LinearSolver | None = None) -> tuple[float, Array]:
    """The least Rayleigh quotient on a Krylov space of the matrix, or of an inverse."""
    d, q, matrix = form.units, form.normals, form.matrix
    vector = np.random.default_rng(0).standard_normal(form.count)
    basis, images = np.zeros((2, steps, form.count))
    for k in range(steps):
        checkpoint()
        before = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - q @ (q.T @ vector) - (basis[:k] @ vector) @ basis[:k]
        if not (length := np.linalg.norm(vector)) > _EXHAUSTED * before:
            basis, images = basis[:k], images[:k]
            break
        basis[k] = vector / length
        images[k] = d * (matrix @ (d * basis[k]) + matrix.T @ (d * basis[k])) / 2
        vector = inverse(basis[k]) if inverse else images[k]
    if not len(basis) or not np.isfinite(images).all():
        return np.inf, np.zeros(form.count)
    values, vectors = np.linalg.eigh(basis @ images.T)
    return values[0], vectors[:, 0] @ basis
