"""A proof in progress: a constant matrix B with v'J(x)v >= v'Bv, and the terms not yet in it.

B starts as the matrix of F's affine part. A rule removes some nonlinear terms, and adds to B a sum
of products (a'v)(b'v) that is below their part of v'J(x)v all over X. When no term is left, F is
monotone if B is semidefinite along X.
"""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, dense, product
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.proofs.bounds.aggregates import MOST_WRITTEN, written_size
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.definite import MOST_DENSE, Form
from vicon.proofs.bounds.features import NONE, parallel, select
from vicon.proofs.bounds.region import holding_still
from vicon.symbolic.forms import Forms

_LONG = 30


class Subspace:
    """The directions that a proof is about: all of X's, or those of one player's variables.

    An axis is a feature as seen along them. Features that differ only in what stands still
    share an axis: feature k moves by factor[k] times axis[k], or not at all if that is NONE.
    With `whole`, the fixed variables count as moving.
    """

    def __init__(
        self, decomposition: Decomposition, own: Array | None = None, whole: bool = False
    ) -> None:
        self.decomposition, self.own = decomposition, own
        feasible = decomposition.region.feasible
        self.moving = (feasible.lower < feasible.upper) | whole
        if own is not None:
            self.moving &= np.isin(np.arange(decomposition.size), own)
        if decomposition.is_affine:
            self.axes = sparse.csr_array((0, decomposition.size))
            return
        self.axes = decomposition.directions
        count = self.axes.shape[0]
        self.axis, self.factor = np.arange(count), np.ones(count)
        if not self.moving.all():
            self.axes = sparse.csr_array(self.axes @ sparse.diags_array(1.0 * self.moving))
            self.axes.eliminate_zeros()
            self.axis, self.factor = parallel(self.axes)
        # The entries of x stay axes even when they are pinned, since all of F's rows are on them.
        pinned = decomposition.pinned & (np.arange(count) >= decomposition.size)
        self.axis[(np.diff(self.axes.indptr) == 0) | pinned] = NONE

    def restricted(self, forms: Forms) -> Forms:
        """The rows that belong to moving variables."""
        return forms if self.moving.all() else select(forms, self.moving[forms.rows])

    def equalities(self, implicit: bool) -> Matrix:
        region = self.decomposition.region
        rows = region.hull if implicit else region.equalities
        return rows if self.own is None else holding_still(rows, self.moving)


class LowerBound:
    """Rules move terms out of `terms`, and enter lower bounds on their part of v'Jv."""

    def __init__(self, subspace: Subspace, seeks_hull: bool = True) -> None:
        """With `seeks_hull`, a linear program may look for inequalities that are always tight."""
        self._seeks_hull = seeks_hull
        self.subspace, self.decomposition = subspace, subspace.decomposition
        self.linear = self.decomposition.linear
        self.terms = (
            Forms.stack([])
            if self.decomposition.is_affine
            else subspace.restricted(self.decomposition.terms)
        )
        self.notes: list[str | Callable[[], str]] = []  # a costly one is written on demand
        # Rows along which the bound is strict, so that all solutions agree on them.
        self.strict: list[Matrix] = []
        self.is_partial = False  # whether the decomposition lacks terms that were proved apart
        self._entries: list[tuple[Matrix, Matrix]] = []

    @property
    def is_complete(self) -> bool:
        return not len(self.terms.nodes)

    def copy(self) -> LowerBound:
        twin = copy(self)
        twin.notes, twin.strict, twin._entries = [*self.notes], [*self.strict], [*self._entries]
        return twin

    def adopt(self, other: LowerBound) -> None:
        vars(self).update(vars(other))

    def close(self, note: str) -> None:
        """All the terms are accounted for."""
        self.terms = Forms.stack([])
        self.notes += [note] * bool(note)

    def start_over(self, bound: Jacobian) -> None:
        """Replace the bound with one that holds for all of F."""
        self.linear, self._entries, self.strict = bound, [], []

    def add(self, left: Matrix, right: Matrix) -> None:
        """Add the sum of (left @ v) * (right @ v) to the lower bound."""
        if left.count_nonzero():
            self._entries.append((sparse.csr_array(left), sparse.csr_array(right)))

    def add_on_axes(self, rows: Array, columns: Array, weights: Array) -> None:
        """Add weights * (axis[rows] @ v) * (axis[columns] @ v) to the lower bound."""
        axes, keep = self.subspace.axes, weights != 0
        # A square only raises the bound. Many long ones would make it too large to factor.
        long = (rows == columns) & (weights > 0) & (np.diff(axes.indptr)[rows] > _LONG)
        if self.decomposition.size > MOST_DENSE and long.sum() > _LONG:
            keep &= ~long
        if keep.any():
            self.add(sparse.diags_array(weights[keep]) @ axes[rows[keep]], axes[columns[keep]])

    def matrix(self) -> tuple[Jacobian, Jacobian | None]:
        """B, and the sizes of the terms behind its entries."""
        if not self._entries:
            return self.linear, None
        left, right = (
            sparse.vstack(side, format="csr") for side in zip(*self._entries, strict=True)
        )
        return _plus(self.linear, left, right), _plus(self.linear.absolute, abs(left), abs(right))

    @cached_property
    def form(self) -> Form | None:
        """The form of B if it is semidefinite, which completes the proof."""
        if written_size(self.linear) > MOST_WRITTEN:
            return None
        matrix, sizes = self.matrix()
        form = Form(matrix, self.subspace.equalities(False), sizes)
        if form.is_semidefinite:
            return form
        region = self.decomposition.region
        if not self._seeks_hull or region.hull is region.equalities:
            return None
        form = Form(matrix, self.subspace.equalities(True), sizes)
        return form if form.is_semidefinite else None

    @cached_property
    def sharpest(self) -> Form:
        """The form of a finished proof, on as few directions as can make it definite."""
        form, region = self.form, self.decomposition.region
        assert form is not None
        # For a large model, the linear program behind the hull would cost more than the solve.
        if form.is_skew or form.is_definite or form.size > ALWAYS_DENSE:
            return form
        if region.hull is region.equalities:
            return form
        matrix, sizes = self.matrix()
        return Form(matrix, self.subspace.equalities(True), sizes)

    @property
    def is_strong(self) -> bool:
        """Whether a finished proof gives a positive modulus."""
        return self.sharpest.is_definite and not self.sharpest.is_point


def _plus(matrix: Jacobian, left: Matrix, right: Matrix) -> Jacobian:
    """matrix + left' right, where long rows stay factors of a large matrix."""
    size = matrix.shape[0]
    if not sparse.issparse(matrix.base) or size <= ALWAYS_DENSE:
        return Jacobian(matrix.dense() + dense(product(sparse.csr_array(left.T), right)))
    wide = np.diff(left.indptr).astype(float) * np.diff(right.indptr) > 9 * size
    short, long = np.flatnonzero(~wide), np.flatnonzero(wide)
    total = matrix.plus(left[short].T @ right[short])
    if not len(long):
        return total
    before = ([], []) if total.left is None else ([total.left], [total.right])
    return Jacobian(
        total.base,
        sparse.hstack([*before[0], left[long].T], format="csr"),
        sparse.vstack([*before[1], right[long]], format="csr"),
    )
