"""Linear constraints as a box and general rows, and their multipliers on the way back."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vicon.arrays import Array, Matrix
from vicon.numeric.presolve import Presolved, presolve, without_noise
from vicon.tolerances import ROUNDING, TINY


class Polyhedron:
    """lower <= x <= upper, and rows @ x <= rhs, with equality where `equal`.

    It is built from declared rows of the same form. Those in one variable become bounds, unless
    that variable comes before `first`. The multiplier of declared row i adds to the dual value
    number `entries[i]`; by default each row has its own.
    """

    def __init__(
        self, matrix: Matrix, rhs: Array, equal: Array, entries: Array | None = None, first: int = 0
    ) -> None:
        size, counts = matrix.shape[1], np.diff(matrix.indptr)
        rhs = without_noise(matrix, rhs, equal)
        self._entries = np.arange(len(rhs)) if entries is None else entries
        vacuous = (rhs == np.inf) & ~equal
        impossible = ~vacuous & ~np.isfinite(rhs)
        impossible |= (counts == 0) & np.where(equal, rhs != 0, rhs < 0)
        self.has_impossible_row = bool(impossible.any())  # such as 0 <= -1, or x >= inf

        single = np.flatnonzero((counts == 1) & np.isfinite(rhs))
        single = single[matrix.indices[matrix.indptr[single]] >= first]
        is_general = (counts > 0) & np.isfinite(rhs)
        is_general[single] = False
        self._general = np.flatnonzero(is_general)
        self.rows, self.rhs = matrix[self._general], rhs[self._general]
        self.equal = equal[self._general]

        column, coef = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self._sides = []
        for sign, bound in ((-1, self.lower), (1, self.upper)):
            at = np.flatnonzero((sign * coef > 0) | equal[single])
            value = rhs[single[at]] / coef[at] + 0.0
            # The tightest row comes first, and among equals the one declared first.
            order = np.argsort(sign * value, kind="stable")
            places, tightest = np.unique(column[at][order], return_index=True)
            chosen = order[tightest]
            bound[places] = value[chosen]
            self._sides.append((sign, places, single[at][chosen], coef[at][chosen]))
        excess = self.lower - self.upper
        touch = (excess > 0) & (excess <= ROUNDING * np.abs(self.lower))
        self.upper[touch] = self.lower[touch]

    @cached_property
    def presolved(self) -> Presolved:
        return presolve(self.rows, self.rhs, self.equal, self.lower, self.upper)

    def violation(self, x: Array) -> Array:
        """By how much each general row fails, relative to the size of its terms."""
        gap = self.rows @ x - self.rhs
        gap = np.where(self.equal, np.abs(gap), np.maximum(gap, 0))
        return gap / np.maximum(abs(self.rows) @ np.abs(x) + np.abs(self.rhs), TINY)

    def duals(self, multipliers: Array, force: Array) -> Array:
        """The dual values, from the general rows' multipliers and the force on the bounds.

        The force is what remains of F + rows' @ multipliers: positive at a lower bound.
        """
        duals = np.zeros(len(self._entries))
        duals[self._general] = multipliers
        for sign, places, rows, coefs in self._sides:
            duals[rows] += np.where(sign * force[places] < 0, -force[places] / coefs, 0.0)
        return np.bincount(self._entries, duals)
