"""Linear constraints as a box and general rows, and their multipliers on the way back."""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.backends import highs
from vicon.linear_program import LinearProgram


class Polyhedron:
    """lower <= x <= upper, and rows @ x <= rhs, with equality where `equal`.

    It is built from declared rows of the same form. Those in one variable become bounds.
    """

    def __init__(self, matrix: Matrix, rhs: Array, equal: Array) -> None:
        size = matrix.shape[1]
        counts = np.diff(matrix.indptr)
        vacuous = (rhs == np.inf) & ~equal
        impossible = ~vacuous & ~np.isfinite(rhs)
        impossible |= (counts == 0) & np.where(equal, rhs != 0, rhs < 0)
        self._declared = len(rhs)
        self._general = np.flatnonzero((counts > 1) & np.isfinite(rhs))
        self.rows, self.rhs = matrix[self._general], rhs[self._general]
        self.equal = equal[self._general]

        single = np.flatnonzero((counts == 1) & np.isfinite(rhs))
        column, coef = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self._sides = []
        for sign, bound in ((-1, self.lower), (1, self.upper)):
            at = np.flatnonzero((sign * coef > 0) | equal[single])
            value = rhs[single[at]] / coef[at] + 0.0
            # The tightest row comes first, and among equals the one declared first.
            order = np.argsort(sign * value, kind="stable")
            places, first = np.unique(column[at][order], return_index=True)
            bound[places] = value[order[first]]
            self._sides.append((sign, places, single[at][order[first]], coef[at][order[first]]))
        crossed = self.lower > self.upper
        rounding = self.lower - self.upper <= 4 * EPS * np.abs(self.lower)
        self.upper[crossed & rounding] = self.lower[crossed & rounding]
        self.is_contradictory = bool(impossible.any() or (crossed & ~rounding).any())

    def violation(self, x: Array) -> Array:
        """By how much each general row fails, relative to the size of its terms."""
        gap = self.rows @ x - self.rhs
        gap = np.where(self.equal, np.abs(gap), np.maximum(gap, 0))
        return gap / np.maximum(abs(self.rows) @ np.abs(x) + np.abs(self.rhs), 1e-300)

    def excludes_all_near(self, x: Array) -> bool:
        """Whether a solver's point passed only by its tolerance: magnified, no point is there."""
        failing = self.violation(x) > 1e-7
        if not failing.any():
            return False
        weights = 1 / abs(self.rows).max(axis=1).toarray().ravel()
        slack = weights * (self.rhs - self.rows @ x)
        zoom = 1 / largest(slack[failing])
        rounding = 1e-12 * weights * (abs(self.rows) @ np.abs(x) + np.abs(self.rhs))
        low, high = (
            zoom * np.where(self.equal, slack - rounding, -np.inf),
            zoom * (slack + rounding),
        )
        magnified = LinearProgram.of(
            self.rows * weights[:, None],
            row_lower=low,
            row_upper=high,
            lower=zoom * (self.lower - x),
            upper=zoom * (self.upper - x),
        )
        return highs.solve(magnified).status == "infeasible"

    def duals(self, multipliers: Array, force: Array) -> Array:
        """Each declared row's multiplier, from the general rows' and the force on the bounds.

        The force is what remains of F + rows' @ multipliers: positive at a lower bound.
        """
        duals = np.zeros(self._declared)
        duals[self._general] = multipliers
        for sign, places, rows, coefs in self._sides:
            duals[rows] += np.where(sign * force[places] < 0, -force[places] / coefs, 0.0)
        return duals
