"""An F that is affine in x, whose Jacobian has the symmetric part S(p) = A_0 + sum of t_k(p) A_k.

Intervals bound each t_k on a box. S is affine in the t_k, so it is least at a corner of their
ranges, but the corners are exponentially many. Three steps avoid most of them.

- A semidefinite A_k is least at a known end of its range.
- With the others at their middles S is C, and its entries are within R of that. For any w > 0,
  |v|'R|v| <= sum of v_i² (R w)_i / w_i, so it is enough that C - diag(R w / w) is semidefinite.
- If it is not, one t_k is set to each of its ends in turn.

To refute, take the least eigenvector v of S(p), move p to the corner that lowers v'S(p)v, and
repeat. Deciding the question is NP-hard (Nemirovski, 1993), so both searches have a budget.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.parametric.box import Box
from vicon.parametric.coefficients import Functions, Terms, linear_terms
from vicon.parametric.dependence import Dependence
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.features import parallel, pruned
from vicon.proofs.refutation.eigenvalue import lowest
from vicon.symbolic.forms import ONE, Forms

_MOST_FACTORED = 300  # matrices A_k whose sign takes a factorisation
_MOST_ALTERNATIONS = 8
_POWER_STEPS = 60
_LEAST_WEIGHT = EPS**0.5  # beside a largest of 1; the weights w must be positive


def matrix_family(dependence: Dependence) -> MatrixFamily | None:
    """None if F is not affine in x, or if its Jacobian is too large to write out."""
    terms = linear_terms(dependence, dependence.F) if dependence.is_affine_in_x else None
    return None if terms is None else MatrixFamily(dependence, terms)


class MatrixFamily:
    """Row k of `matrices` holds A_k at the places (`i`, `j`), and `factors` has its t_k."""

    def __init__(self, dependence: Dependence, terms: Terms) -> None:
        self.size = size = dependence.size
        keys = np.r_[terms.row * size + terms.column, terms.column * size + terms.row]
        keys, place = np.unique(keys, return_inverse=True)
        self.i, self.j = np.divmod(keys, size)
        nodes, which = np.unique(np.r_[ONE, terms.node], return_inverse=True)
        rows = Forms.collect(np.tile(which[1:], 2), place, np.tile(terms.coef / 2, 2), len(nodes))
        matrices = rows.matrix(np.arange(len(keys)), len(keys))
        # Matrices that are multiples of each other share one factor, as W[i, j] and W[j, i] do.
        first, multiple = parallel(matrices)
        used = np.flatnonzero(rows.counts)
        kept, group = np.unique(first[used], return_inverse=True)
        self.matrices = matrices[kept]
        self.forms = Forms.collect(group, nodes[used], multiple[used], len(kept))
        self.factors = Functions(dependence, self.forms)
        self.entries = dependence.entries_behind(self.forms.nodes)  # those of p that S holds

    def _matrix(self, entries: Array) -> Matrix:
        matrix = sparse.csr_array((entries, (self.i, self.j)), (self.size, self.size))
        matrix.eliminate_zeros()
        return matrix.toarray() if self.size <= ALWAYS_DENSE else matrix

    def _sum(self, factors: Array) -> Array:
        """The entries of the sum of factors[k] A_k, with zero for those that cancel to rounding."""
        found = self.matrices.T @ factors
        return np.where(np.abs(found) < 2 * EPS * (self._sizes.T @ np.abs(factors)), 0.0, found)

    @cached_property
    def _sizes(self) -> Matrix:
        return abs(self.matrices)

    @cached_property
    def _signs(self) -> Array:
        """1 for each A_k that is seen to be positive semidefinite, -1 for a negative one, or 0."""
        count, is_diagonal = self.matrices.shape[0], self.i == self.j
        by_row = sparse.csr_array((np.ones(len(self.i)), (np.arange(len(self.i)), self.i)))
        own, others = (sparse.diags_array(1.0 * at) @ by_row for at in (is_diagonal, ~is_diagonal))
        diagonals, signs = self.matrices @ own, np.zeros(count)
        doubtful = np.zeros(count)
        for sign in (1, -1):
            margins = pruned(
                sparse.hstack([sign * self.matrices, -self._sizes], format="csr"),
                sparse.vstack([own, others], format="csr"),
            )
            signs[(margins < 0).sum(axis=1) == 0] = sign
            # Each row in use needs a diagonal entry of that sign.
            rows = (self._sizes @ by_row > 0).sum(axis=1)
            doubtful[(sign * diagonals > 0).sum(axis=1) == rows] = sign
        for k in np.flatnonzero((signs == 0) & (doubtful != 0))[:_MOST_FACTORED].tolist():
            checkpoint()
            at = slice(*self.matrices.indptr[k : k + 2])
            places = self.matrices.indices[at]
            used, index = np.unique([self.i[places], self.j[places]], return_inverse=True)
            entries = doubtful[k] * self.matrices.data[at], tuple(index.reshape(2, -1))
            block = sparse.csr_array(entries, (len(used), len(used)))
            signs[k] = doubtful[k] * Form(Jacobian(block)).is_semidefinite
        return signs

    def prove(
        self, box: Box, equalities: Matrix, most: int
    ) -> tuple[list[Form] | None, Array, int]:
        """Semidefinite forms, one of which is below S(p) at each p in the box, or else None.

        Also a direction in which the last bound was least, and how many of `most` were tried.
        """
        direction = np.zeros(self.size)
        if (ends := self.factors.bounds(box)) is None:
            return None, direction, 1
        low, high = ends
        stack = [(np.where(self._signs < 0, high, low), np.where(self._signs > 0, low, high))]
        if not np.isfinite(stack[0]).all():
            return None, direction, 1
        forms = []
        for count in range(1, most + 1):
            checkpoint()
            low, high = stack.pop()
            # Ends that outward rounding alone has parted are one number.
            radii = np.where(high - low > 4 * EPS * np.abs(high), (high - low) / 2, 0.0)
            middle, spread = self._sum((low + high) / 2), self._matrix(self._sizes.T @ radii)
            form = self._bound(self._matrix(middle), spread, equalities)
            if form.is_semidefinite:
                forms.append(form)
                if not stack:
                    return forms, direction, count
                continue
            direction = lowest(form)[1]
            if not radii.any():
                break
            products = direction[self.i] * direction[self.j]
            sizes = np.abs(products) + _LEAST_WEIGHT * np.abs(products).max()
            k = int(np.argmax(np.where(radii > 0, radii * (self._sizes @ sizes), -1)))
            worse_last = 1 if (self.matrices @ products)[k] < 0 else -1
            for end in (low[k], high[k])[::worse_last]:
                stack.append((low.copy(), high.copy()))
                stack[-1][0][k] = stack[-1][1][k] = end
        return None, direction, count

    def _bound(self, middle: Matrix, spread: Matrix, equalities: Matrix) -> Form:
        """C - diag(R w / w). The best w is near the least eigenvector of C - R, up to signs."""
        if not spread.sum():
            return Form(Jacobian(middle), equalities)
        own = np.abs(middle.diagonal()) + spread.diagonal()
        units = np.where(own > 0, own, 1.0) ** -0.5
        w = np.ones(self.size)
        for _ in range(_POWER_STEPS):
            image = units * (spread @ (units * w))
            w = (w + image / image.max()) / 2 + _LEAST_WEIGHT
        for attempt in range(2):
            if attempt:
                w = np.abs(lowest(Form(Jacobian(middle - spread), equalities))[1]) / units
                w = np.nan_to_num(w / w.max()) + _LEAST_WEIGHT
            charge = sparse.diags_array(spread @ (units * w) / (units * w))
            form = Form(Jacobian(middle - charge), equalities, Jacobian(abs(middle) + charge))
            if form.is_semidefinite:
                break
        return form

    def lowest_point(self, box: Box, equalities: Matrix, direction: Array) -> tuple[float, Array]:
        """A low value of v'S(p)v / v'v in the box, and its p. `direction` is a first guess at v."""
        best, p = (np.inf, box.centre), box.centre
        seen: list[Array] = []
        for _ in range(_MOST_ALTERNATIONS):
            checkpoint()
            if not np.isfinite(factors := self.factors(p)).all():
                break
            form = Form(Jacobian(self._matrix(self._sum(factors))), equalities)
            value, v = lowest(form, thorough=True)
            if not np.isfinite(value):
                break
            quotient = float(v @ (form.whole @ v) / (v @ v))
            if value < -form.tolerance:
                return min(quotient, -EPS * abs(quotient)), p
            best = min(best, (max(quotient, 0.0), p), key=lambda pair: pair[0])
            v = direction if not seen and direction.any() else v
            slopes = self.factors.gradient(p, self.matrices @ (v[self.i] * v[self.j]))
            seen.append(p)
            p = box.corner(slopes < 0)
            if any(np.array_equal(p, other) for other in seen):
                break
        return best
