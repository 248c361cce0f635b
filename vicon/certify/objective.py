"""A linear or quadratic cost as plain data, and a linear program that never exceeds it.

The quadratic part is written as a sum of terms, and each term gets an unknown s of its own, which
linear rows hold from below. Where the matrix has a semidefinite block, its terms are squares
w^2 / 2 of linear forms, and a square lies above each of its tangents:

    s >= a w - a^2 / 2    for any a.

Any other term is a multiple of a product u v. If u >= p and v >= q, then (u - p)(v - q) >= 0 bounds
the product by a linear function, and so do the other corners of their ranges (McCormick,
Mathematical Programming 10, 1976). A search may choose the tangents, and show evidence of ranges.
Every choice gives a valid bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array, Matrix, compact, dense
from vicon.certify.branching import Complementarity
from vicon.certify.linear import dual_bound
from vicon.linear_program import LinearProgram, Solution
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.operators import Affine
from vicon.tolerances import ROUNDING


class Objective:
    """constant + slope @ d + d @ matrix @ d / 2 in d = z - origin, for a symmetric matrix."""

    def __init__(
        self,
        slope: Array,
        matrix: Matrix | None = None,
        constant: float = 0.0,
        origin: Array | None = None,
    ) -> None:
        self.slope, self.constant = np.asarray(slope, float), float(constant)
        self.origin = np.zeros(len(slope)) if origin is None else origin
        self.matrix = sparse.csr_array((len(slope),) * 2 if matrix is None else matrix, dtype=float)
        self.is_linear = not self.matrix.count_nonzero()
        self.operator = Affine(Jacobian(compact(self.matrix)), self.slope, self.origin)  # gradient
        # What the cost has beyond slope @ z and its quadratic part.
        self.offset = float(self.constant - self.slope @ self.origin)

    def __call__(self, z: Array) -> Array:
        """The cost, as an array of one entry."""
        return np.array([self.constant + (z - self.origin) @ (self.slope + self.operator(z)) / 2])

    def magnitude(self, z: Array) -> Array:
        """The size of the terms, and of the change that a relative error in z would make."""
        way = np.abs(z - self.origin)
        terms = way @ (np.abs(self.slope) + self.operator.matrix.absolute @ way / 2)
        moved = np.abs(self.operator(z)) @ np.abs(z) if self.origin.any() else 0.0
        return np.array([abs(self.constant) + terms + moved])

    def error(self, z: Array) -> float:
        return float(ROUNDING * self.magnitude(z)[0])

    @property
    def cost_values(self) -> Objective:
        return self


class Envelope:
    """The problem in (z, w, s for the squares, s for the products), without the cost's offset.

    `solve` answers linear programs over the problem's own rows, for the ranges of the factors.
    """

    def __init__(
        self,
        problem: Complementarity,
        objective: Objective,
        solve: Callable[[LinearProgram], Solution],
    ) -> None:
        self._problem, self._slope, self.origin = problem, objective.slope, objective.origin
        self.forms, self._products = _terms(objective.matrix)
        base = problem.program
        self._ends = np.array([base.lower, base.upper])
        for entry, side in product(np.union1d(*self._products.coords), (0, 1)):
            sign = 1 - 2 * side
            program = replace(base, cost=sign * (np.arange(base.size) == entry).astype(float))
            found = solve(program)
            if dual_bound(program, found.duals) > sign * self._ends[side, entry]:
                self._ends[side, entry] = sign * dual_bound(program, found.duals)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The forms w at a point of the lifted problem, and what stands for their squares."""
        size, count = len(self._slope), self.forms.shape[0]
        return x[size : size + count], x[size + count : size + 2 * count]

    def lifted(self, squares: Array, points: Array) -> Complementarity:
        """With a tangent of each of these squares, at the point beside it."""
        base, count = self._problem.program, self.forms.shape[0]
        size, added = base.size, 2 * count + self._products.nnz
        pick, (corners, own, levels) = selection(squares, count), self._corners()
        matrix = sparse.block_array(
            [
                [base.matrix, None, None, None],
                [self.forms, -sparse.eye_array(count), None, None],
                [None, -pick * points[:, None], pick, None],
                [corners, None, None, own],
            ]
        )
        shifts = self.forms @ self.origin
        free, zeros = np.full(added, np.inf), np.zeros(count)
        # A product with no corner has no bound, and then neither has the cost.
        is_bounded = len(np.unique(own.indices)) == self._products.nnz
        program = LinearProgram.of(
            matrix,
            row_lower=np.r_[base.row_lower, shifts, -(points**2) / 2, levels],
            row_upper=np.r_[base.row_upper, shifts, np.full(len(points) + len(levels), np.inf)],
            lower=np.r_[base.lower, -free[:count], zeros, -free[2 * count :]],
            upper=np.r_[base.upper, free],
            cost=is_bounded * np.r_[self._slope, zeros, np.ones(added - count)],
        )
        places = self._problem.places + added * (self._problem.places >= size)
        program = replace(program, rounding=base.rounding)
        return Complementarity(program, places, self._problem.is_upper, is_bounded)

    def _corners(self) -> tuple[Matrix, Matrix, Array]:
        """The rows s - c (q u + p v) >= -c p q for a term c u v: in z, in s, and their limits."""
        (i, j), weight, size = self._products.coords, self._products.data, len(self._slope)
        terms, sides = np.tile(np.arange(len(i)), 2), np.repeat([0, 1], len(i))
        i, j, weight = i[terms], j[terms], weight[terms]
        p, q = self._ends[sides, i], self._ends[np.where(weight > 0, sides, 1 - sides), j]
        at = np.flatnonzero(np.isfinite(p) & np.isfinite(q))
        u, v = self.origin[i[at]], self.origin[j[at]]
        p, q, weight = p[at] - u, q[at] - v, weight[at]
        rows = selection(i[at], size) * (weight * q)[:, None]
        rows = rows + selection(j[at], size) * (weight * p)[:, None]
        return -rows, selection(terms[at], self._products.nnz), -weight * (p * q + q * u + p * v)


def _terms(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """L and an upper triangle C with z' matrix z / 2 = |L z|^2 / 2 + z' C z."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    blocks = connected_components(matrix != 0, directed=False)[1]
    forms, is_done = [], np.zeros(size, bool)
    for block in np.flatnonzero(np.bincount(blocks) > 1):
        at = np.flatnonzero(blocks == block)
        if (factor := _factor(dense(matrix[at][:, at]))) is not None:
            forms.append(sparse.csr_array(factor) @ selection(at, size))
            is_done[at] = True
    at = np.flatnonzero(~is_done & (diagonal > 0))
    forms.append(selection(at, size) * np.sqrt(diagonal[at])[:, None])
    rest = sparse.triu(matrix, 1) + sparse.diags_array(np.minimum(diagonal, 0) / 2)
    products = sparse.coo_array(rest * ~is_done)
    products.eliminate_zeros()
    return sparse.vstack(forms, "csr"), products


def _factor(matrix: Array) -> Array | None:
    """Cholesky's rows, with pivoting, if they leave nothing of the matrix but rounding."""
    left, terms, rows = matrix.copy(), np.abs(matrix), []
    if (np.diag(matrix) <= 0).any():
        return None
    while left.any():
        pivot = int(np.argmax(np.diag(left) / np.diag(matrix)))
        if left[pivot, pivot] <= 0:
            return None
        rows.append(row := left[pivot] / np.sqrt(left[pivot, pivot]))
        left, terms = left - np.outer(row, row), terms + np.abs(np.outer(row, row))
        left[np.abs(left) <= ROUNDING / 4 * terms] = 0
    return np.array(rows)
