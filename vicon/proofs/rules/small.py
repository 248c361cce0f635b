"""Small Jacobians, taken whole: by subdivision, by principal minors, and by sums of squares.

On a basis of X's directions, the symmetric part of the Jacobian is a small matrix S(x) of
polynomials. It is semidefinite on a box where its entries lie in C +- R, if the least eigenvalue of
C is at least the greatest of R. It is also semidefinite if no principal minor is negative, or if
v'S(x)v is a sum of squares.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.display.formulas import marked
from vicon.numeric.jacobian import Jacobian
from vicon.proofs.bounds import entries, signs, squares
from vicon.proofs.bounds.algebra import Algebra, Poly, algebra_of
from vicon.proofs.bounds.boxes import Cover
from vicon.proofs.bounds.definite import DEPENDENT
from vicon.proofs.bounds.features import SAME, pruned
from vicon.proofs.lower_bound import LowerBound
from vicon.tolerances import HUGE, ROUNDING

MOST_DIRECTIONS = 12
_MOST_VARIABLES = 40
_QR_NOISE = 8 * EPS  # what the factorisation of balanced rows leaves in place of a zero


def _matrix(bound: LowerBound) -> tuple[Algebra, list[list[Poly]], Array] | None:
    """The symmetric Jacobian on a basis of X's directions, and that basis."""
    subspace = bound.subspace
    if subspace.moving.sum() > _MOST_VARIABLES:
        return None
    if not 0 < (basis := _basis(bound)).shape[1] <= MOST_DIRECTIONS:
        return None
    algebra, moving = algebra_of(bound.decomposition), np.flatnonzero(subspace.moving)
    images = dense(pruned(subspace.axes, sparse.csr_array(basis)))
    linear, free = bound.matrix()[0].part(moving).dense(), basis[moving]
    constant = free.T @ linear @ free
    constant[np.abs(constant) <= SAME * (np.abs(free.T) @ np.abs(linear) @ np.abs(free))] = 0
    found = entries.written_out(entries.symmetric(algebra, bound), images, constant)
    return algebra, found, basis


def _basis(bound: LowerBound) -> Array:
    """Directions that each move one free variable, and the others as the equalities demand."""
    moving, region = np.flatnonzero(bound.subspace.moving), bound.decomposition.region
    units = region.units[moving]
    rows = dense(region.hull[:, moving]) * units
    rows = rows[rows.any(axis=1)]
    basis = np.eye(len(moving))
    if len(rows):
        r, order = linalg.qr(rows / np.abs(rows).max(axis=1)[:, None], mode="r", pivoting=True)
        rank = int((np.abs(r.diagonal()) > DEPENDENT).sum())
        tied = -linalg.solve_triangular(r[:rank, :rank], r[:rank, rank:])
        tied[np.abs(tied) < _QR_NOISE] = 0
        basis = np.vstack([tied, np.eye(len(moving) - rank)])[np.argsort(order)] * units[:, None]
    whole = np.zeros((bound.decomposition.size, basis.shape[1]))
    whole[moving] = basis
    return whole


def _replace(bound: LowerBound, matrix: Matrix, note: str) -> None:
    bound.start_over(Jacobian(sparse.csr_array(matrix)))
    bound.close(note)


def by_subdivision(bound: LowerBound) -> None:
    if (found := _matrix(bound)) is None:
        return
    algebra, matrix, basis = found
    size, polys = len(matrix), [poly for row in matrix for poly in row]
    typical = algebra.sizes([matrix[k][k] for k in range(size)], bound.decomposition.inner_point)
    units = np.where(np.isfinite(typical) & (typical > 0), typical, 1.0) ** -0.5
    at = np.arange(size)

    def score(low: Array, high: Array) -> Array:
        low, high = (
            end.T.reshape((-1, size, size)) * np.outer(units, units) for end in (low, high)
        )
        own = np.minimum(low[:, at, at], HUGE**0.5)
        centre, radius = (low + high) / 2, (high - low) / 2
        centre[:, at, at], radius[:, at, at] = own, 0
        d = np.where(own > 0, own, 1.0) ** -0.5
        centre, radius = (m * d[:, :, None] * d[:, None, :] for m in (centre, radius))
        finite = np.isfinite(centre + radius).all(axis=(1, 2))
        centre[~finite] = radius[~finite] = 0
        least = np.linalg.eigvalsh(centre)[:, 0] - np.linalg.eigvalsh(radius)[:, -1]
        least -= ROUNDING * (size > 1)
        least = np.where(least > 0, least * np.maximum(own.min(axis=1), 0), least)
        return np.where(finite, least, -np.inf)

    if (least := Cover(algebra, polys).least(score)) >= 0:
        # Coordinates on the basis are read off the free variables.
        free = [
            int(np.flatnonzero((np.count_nonzero(basis, axis=1) == 1) & (column != 0))[0])
            for column in basis.T
        ]
        weights = least / (units * basis[free, at]) ** 2
        _replace(
            bound,
            sparse.coo_array((weights, (free, free)), (len(basis),) * 2),
            "X is covered by boxes, on each of which interval bounds on the entries of the "
            "symmetric Jacobian keep its least eigenvalue along X from falling below zero.",
        )


def by_minors(bound: LowerBound) -> None:
    if (found := _matrix(bound)) and signs.is_semidefinite(*found[:2], subdivide=True):
        _replace(
            bound,
            (bound.decomposition.size,) * 2,
            "No principal minor of the symmetric Jacobian along X is negative on X.",
        )


def by_squares(bound: LowerBound) -> None:
    if (found := _matrix(bound)) and squares.is_semidefinite(*found[:2]):
        _replace(
            bound,
            (bound.decomposition.size,) * 2,
            marked("Along X, $vᵀJ(x)v$ is a sum of squares, some times a constraint's slack."),
        )
