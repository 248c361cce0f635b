"""A proof in progress: a constant matrix B with v'J(x)v >= v'Bv, and the terms not yet in it."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, dense, product
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, selection
from vicon.symbolic.forms import Forms
from vicon.verify.anatomy import Anatomy
from vicon.verify.definite import Form
from vicon.verify.lifting import NONE, parallel, select


class View:
    """The directions that a proof is about: all of X's, or those of one player's variables.

    An axis is a feature as seen along them. Features that differ only in what stands still
    share an axis: feature k moves by factor[k] times axis[k], or not at all if that is NONE.
    """

    def __init__(self, anatomy: Anatomy, own: Array | None = None) -> None:
        self.anatomy, self.own = anatomy, own
        feasible = anatomy.region.feasible
        self.moving = feasible.lower < feasible.upper
        if own is not None:
            self.moving &= np.isin(np.arange(anatomy.size), own)
        if anatomy.is_affine:
            self.axes = sparse.csr_array((0, anatomy.size))
            return
        self.axes = anatomy.directions
        count = self.axes.shape[0]
        self.axis, self.factor = np.arange(count), np.ones(count)
        if not self.moving.all():
            self.axes = sparse.csr_array(self.axes @ sparse.diags_array(1.0 * self.moving))
            self.axes.eliminate_zeros()
            self.axis, self.factor = parallel(self.axes)
        # The entries of x stay axes even when they are pinned, since all of F's rows are on them.
        pinned = (anatomy.low == anatomy.high) & (np.arange(count) >= anatomy.size)
        self.axis[(np.diff(self.axes.indptr) == 0) | pinned] = NONE

    def restricted(self, forms: Forms) -> Forms:
        """The rows that belong to moving variables."""
        return forms if self.moving.all() else select(forms, self.moving[forms.rows])

    def equalities(self, implicit: bool) -> Matrix:
        region = self.anatomy.region
        rows = region.hull if implicit else region.equalities
        if self.own is None:
            return rows
        still = selection(np.flatnonzero(~self.moving), len(self.moving))
        return sparse.vstack([rows, still], format="csr")


class Ledger:
    """Rules move terms out of `terms`, and enter lower bounds on their part of v'Jv."""

    def __init__(self, view: View) -> None:
        self.view, self.anatomy = view, view.anatomy
        self.linear = self.anatomy.linear
        self.terms = (
            Forms.stack([]) if self.anatomy.is_affine else view.restricted(self.anatomy.terms)
        )
        self.notes: list[str] = []
        # Axes along which the bound is strict: they take the same value at all solutions.
        self.strict: list[int] = []
        self._entries: list[tuple[Array, Array, Array]] = []

    @property
    def is_complete(self) -> bool:
        return not len(self.terms.nodes)

    def enter(self, rows: Array, columns: Array, weights: Array) -> None:
        """Add weights * (axis[rows] @ v) * (axis[columns] @ v) to the lower bound."""
        keep = weights != 0
        self._entries.append((rows[keep], columns[keep], weights[keep]))

    def bound(self, *more: tuple[Array, Array, Array]) -> tuple[Jacobian, Jacobian | None]:
        """B, and the sizes of the terms behind its entries."""
        entries = [*self._entries, *more]
        if not any(len(weights) for _, _, weights in entries):
            return self.linear, None
        rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
        left = sparse.csr_array(sparse.diags_array(weights) @ self.view.axes[rows])
        right = self.view.axes[columns]
        return _plus(self.linear, left, right), _plus(self.linear.absolute, abs(left), abs(right))

    @cached_property
    def form(self) -> Form | None:
        """The form of B if it is semidefinite, which completes the proof."""
        matrix, sizes = self.bound()
        form = Form(matrix, self.view.equalities(False), sizes)
        if form.is_semidefinite:
            return form
        region = self.anatomy.region
        if region.hull is region.equalities:
            return None
        form = Form(matrix, self.view.equalities(True), sizes)
        return form if form.is_semidefinite else None

    @cached_property
    def sharpest(self) -> Form:
        """The form of a finished proof, on as few directions as can make it definite."""
        form, region = self.form, self.anatomy.region
        assert form is not None
        if form.is_skew or form.is_definite or region.hull is region.equalities:
            return form
        matrix, sizes = self.bound()
        return Form(matrix, self.view.equalities(True), sizes)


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
