"""Constraints in the standard form of conic solvers: rhs - matrix @ y in a product of cones.

The unknown y is x followed by auxiliaries. A multiplier lies in the dual cone, and pushes on y with
the force matrix' @ multiplier. Each form can turn its multipliers into the constraints' dual
values.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.special import rel_entr

from vicon.arrays import Array, Matrix, boundaries
from vicon.backends import conic
from vicon.numeric.cones import Cones
from vicon.numeric.jordan import Cone, SecondOrder, Semidefinite
from vicon.numeric.polyhedron import Polyhedron

Duals = Callable[[Array], list[list[Any]]]  # from multipliers to each constraint's dual values


@dataclass(frozen=True, eq=False)
class ConicForm:
    """The rows come in the order of `dims`. Besides them, lower <= y <= upper."""

    matrix: Matrix
    rhs: Array
    dims: conic.Dims
    lower: Array
    upper: Array
    duals: Duals = lambda multipliers: []

    @staticmethod
    def free(matrix: Matrix, rhs: Array, dims: conic.Dims, duals: Duals) -> ConicForm:
        whole = np.full(matrix.shape[1], np.inf)
        return ConicForm(matrix, rhs, dims, -whole, whole, duals)

    @staticmethod
    def linear(polyhedron: Polyhedron, duals: Callable[[Array], list[list[Any]]]) -> ConicForm:
        """`duals` is given the polyhedron's dual values, as if no other force met its bounds."""
        order = np.argsort(~polyhedron.equal, kind="stable")
        matrix, zeros = polyhedron.rows[order], int(polyhedron.equal.sum())

        def own(multipliers: Array) -> list[list[Any]]:
            return duals(polyhedron.duals(multipliers[order.argsort()], matrix.T @ multipliers))

        dims = conic.Dims(zeros, len(order) - zeros)
        return ConicForm(
            matrix, polyhedron.rhs[order], dims, polyhedron.lower, polyhedron.upper, own
        )

    @staticmethod
    def compiled(x: cp.Variable, constraints: Sequence[cp.Constraint]) -> ConicForm:
        found = conic.Compiled(x, constraints)
        return ConicForm.free(found.matrix, found.rhs, found.dims, found.duals)

    @property
    def zeros(self) -> int:
        return self.dims.zeros

    @property
    def orthant(self) -> int:
        return self.dims.orthant

    @property
    def exponentials(self) -> int:
        return self.dims.exponentials

    @property
    def powers(self) -> tuple[float, ...]:
        return self.dims.powers

    @cached_property
    def cones(self) -> tuple[Cone, ...]:
        """The second-order and the semidefinite cones."""
        rounds = {size: SecondOrder(size) for size in set(self.dims.second_order)}
        return (
            *map(rounds.__getitem__, self.dims.second_order),
            *map(Semidefinite, self.dims.semidefinite),
        )

    @cached_property
    def batch(self) -> Cones:
        """Those cones, on their rows."""
        ends = list(accumulate((len(c.identity) for c in self.cones), initial=self.linear_count))
        return Cones([(cone, slice(*ends[k : k + 2])) for k, cone in enumerate(self.cones)])

    @property
    def linear_count(self) -> int:
        return self.zeros + self.orthant

    @property
    def triples(self) -> tuple[Array, Array]:
        """The rows (r, s, t) of the exponential cones, and those of the power cones.

        They hold s exp(r / s) <= t, and |t| <= r**alpha * s**(1 - alpha).
        """
        rows = np.arange(self.dims.starts[4], len(self.rhs)).reshape(-1, 3).T
        return rows[:, : self.exponentials], rows[:, self.exponentials :]

    @cached_property
    def pairs(self) -> Array:
        """The first row of each second-order cone that has a second."""
        sizes = np.array(self.dims.second_order, int)
        return (self.linear_count + boundaries(sizes)[:-1])[sizes > 1]

    @cached_property
    def rotation(self) -> Matrix:
        """The symmetric matrix that puts p, q = s[0] +- s[1] in a second-order cone's first rows.

        The cone then says p q >= |s[2:]|². CVXPY writes x y >= 1 with the rows x + y and x - y, in
        which the lesser of the two is lost to rounding; p and q have them apart again.
        """
        count, p = len(self.rhs), self.pairs
        diagonal, every = np.ones(count), np.arange(count)
        diagonal[p + 1] = -1
        places = np.r_[every, p, p + 1], np.r_[every, p + 1, p]
        return sparse.csr_array((np.r_[diagonal, np.ones(2 * len(p))], places), (count, count))

    @cached_property
    def interior(self) -> Array:
        """A vector of order 1 inside the cones. It is zero on the equations."""
        exponential, power = self.triples
        found = np.ones(len(self.rhs))
        found[: self.zeros], found[exponential[0]], found[power[2]] = 0, -1, 0
        found[self.batch.entries] = self.batch.identity
        return found

    def fails(self, slack: Array, margin: float = 0.0) -> Array:
        """For each row, whether the slack is outside its cone by more than about `margin`."""
        (exponential, power), moved = self.triples, slack + margin * self.interior
        holds = moved >= 0
        holds[: self.zeros] = np.abs(slack[: self.zeros]) <= margin
        if self.cones:
            holds[self.batch.entries] = self.batch.least(moved[self.batch.entries]) >= 0
        r, s, t = moved[exponential]
        holds[exponential] = r + rel_entr(s, t) <= 0
        (r, s, t), share = moved[power], np.array(self.powers)
        mean = np.abs(r) ** share * np.abs(s) ** (1 - share)
        holds[power] = (np.minimum(r, s) >= 0) & (np.abs(t) <= mean)
        return ~holds


def stacked(forms: Sequence[ConicForm], shared: int) -> ConicForm:
    """All the forms at once. They have the first `shared` unknowns in common."""
    if len(forms) == 1:
        return forms[0]
    firsts = shared + boundaries(np.array([len(form.lower) - shared for form in forms]))
    matrices = []
    for form, first in zip(forms, firsts, strict=False):
        own = sparse.csr_array(form.matrix)
        columns = np.where(own.indices < shared, own.indices, own.indices + (first - shared))
        matrices.append(
            sparse.csr_array((own.data, columns, own.indptr), (len(form.rhs), firsts[-1]))
        )
    kinds = np.concatenate([np.arange(6).repeat(np.diff(form.dims.starts)) for form in forms])
    order, ends = kinds.argsort(kind="stable"), np.cumsum([len(form.rhs) for form in forms])

    def duals(multipliers: Array) -> list[list[Any]]:
        parts = np.split(multipliers[order.argsort()], ends[:-1])
        return [value for form, own in zip(forms, parts, strict=True) for value in form.duals(own)]

    def bounds(sides: list[Array], tightest: np.ufunc) -> Array:
        common = tightest.reduce([side[:shared] for side in sides])
        return np.concatenate([common, *(side[shared:] for side in sides)])

    return ConicForm(
        sparse.vstack(matrices, format="csr")[order],
        np.concatenate([form.rhs for form in forms])[order],
        sum((form.dims for form in forms), conic.Dims()),
        bounds([form.lower for form in forms], np.maximum),
        bounds([form.upper for form in forms], np.minimum),
        duals,
    )
