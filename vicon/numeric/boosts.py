"""Cones whose entries differ greatly in size, and the maps that make them even.

CVXPY writes sqrt(x) >= t as the second-order cone p q >= t², with p = x and q = 1, in the rows p +
q and p - q. Arithmetic on a cone rounds to its largest entry, so x = 1e-12 keeps four digits there.
A semidefinite matrix with a very uneven diagonal loses digits in the same way.

For any positive sizes d of the diagonal entries, X[i, j] -> X[i, j] / sqrt(d[i] d[j]) takes the
cone onto itself. On a second-order cone the diagonal is (p, q), and the map is a Lorentz boost.
With the sizes that the entries have at a solution, the same system is then even, and keeps all its
digits.
"""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, boundaries
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import selection
from vicon.numeric.jordan import Semidefinite
from vicon.numeric.kkt import KKTForm, System, kkt_of
from vicon.numeric.operators import Sum
from vicon.numeric.sets import ConvexSet
from vicon.tolerances import ROUNDING


class Boosts:
    """Vectors here are packed, with an entry for each row of a cone, and p, q in place of s[:2].

    `sizes` is such a vector, of which only the diagonal entries are read.
    """

    def __init__(self, kkt: KKTForm) -> None:
        self.kkt, form = kkt, kkt.feasible.conic
        self.cones, at = form.batch, form.batch.entries
        self.places = kkt.conic_rows.start + at  # of the multipliers in z
        rotation = form.rotation[at][:, at]
        self._matrix, self._rhs = rotation @ form.matrix[at], rotation @ form.rhs[at]
        self._rotation = rotation
        self._back = sparse.diags_array(1 / (rotation @ rotation).diagonal()) @ rotation
        # The two diagonal entries that each entry lies between.
        every, counts = np.arange(len(at)), self.cones.sizes
        heads = boundaries(counts)[:-1].repeat(counts)
        self._left = np.where(every - heads < 2, every, heads)
        self._right = np.where(every - heads < 2, every, heads + 1)
        for cone, rows in self.cones if form.dims.semidefinite else ():
            if isinstance(cone, Semidefinite):
                own = np.arange(rows.start, rows.stop) - form.linear_count
                diagonal = own[cone.i == cone.j]
                self._left[own], self._right[own] = diagonal[cone.i], diagonal[cone.j]
        self.is_diagonal = self._left == self._right

    def weights(self, sizes: Array) -> Array:
        return 1 / np.sqrt(sizes[self._left]) / np.sqrt(sizes[self._right])

    def slack(self, z: Array) -> Array:
        return self._rhs - self._matrix @ z[: self._matrix.shape[1]]

    def unrotated(self, packed: Array) -> Array:
        return self._back @ packed

    def sizes(self, z: Array) -> Array:
        """The diagonal's sizes at z: those of its terms, or what the other entries ask of it.

        A row that holds nothing but rounding noise, and no constant, takes the size of its cone.
        """
        terms = abs(self._matrix) @ np.abs(z[: self._matrix.shape[1]]) + np.abs(self._rhs)
        top, slack = self.cones.greatest(terms), np.abs(self.slack(z)) * ~self.is_diagonal
        slack *= (slack > ROUNDING * top) | ((self._rhs != 0) & (slack > np.abs(self._rhs) / 2))
        beside = np.zeros(len(terms))
        for ends in (self._left, self._right):
            np.maximum.at(beside, ends, slack)
        sizes = np.where(beside > 0, np.fmax(terms, beside**2 / top), top)
        return np.where(sizes > 0, sizes, 1.0)

    def moved(self, z: Array, before: Array, after: Array) -> Array:
        """z, with its multipliers taken from the system of some sizes to that of others."""
        z, factors = z.copy(), self.weights(before) / self.weights(after)
        z[self.places] = self.cones.project(
            self._rotation @ (factors * (self._back @ z[self.places]))
        )
        return z

    def feasible(self, sizes: Array) -> ConvexSet:
        """The same set, with its cones mapped in its conic form."""
        feasible, form = copy(self.kkt.feasible), self.kkt.feasible.conic
        pick = selection(at := self.cones.entries, len(form.rhs))
        others = sparse.diags_array(1.0 * ~np.isin(np.arange(len(form.rhs)), at))
        mapping = pick.T @ self._back @ sparse.diags_array(self.weights(sizes))
        whole = others + mapping @ self._rotation @ pick
        feasible.conic = replace(
            form,
            matrix=sparse.csr_array(others @ form.matrix + mapping @ self._matrix),
            rhs=others @ form.rhs + mapping @ self._rhs,
            duals=lambda multipliers: form.duals(whole.T @ multipliers),
        )
        return feasible

    def system(self, system: System, sizes: Array) -> System:
        """A system that holds the parts of the KKT form, with its cones mapped."""
        kkt, mapping = self.kkt, self._back @ sparse.diags_array(self.weights(sizes))
        rows, rhs = self.places - kkt.primal, kkt.rhs.copy()
        rhs[rows] = mapping @ self._rhs
        own: Matrix = selection(rows, len(rhs)).T @ (mapping @ self._matrix)
        own.resize(kkt.matrix.shape)
        others = sparse.diags_array(1.0 * ~np.isin(np.arange(len(rhs)), rows)) @ kkt.matrix
        assert isinstance(whole := system.operator, Sum)
        part = kkt.rows_part(sparse.csr_array(others + own), rhs)
        parts = [part if old is kkt.parts[0] else old for old in whole.parts]
        return replace(system, operator=Sum(parts, whole.size))


@Derived
def boosts_of(instance: Instance) -> Boosts | None:
    kkt = kkt_of(instance)
    return Boosts(kkt) if kkt.domain.cones else None
