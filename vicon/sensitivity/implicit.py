"""Implicit differentiation: solve dE/dw dw + dE/dp dp = 0, with weak rows kept weak.

Where that leaves directions N open, a `Problem`'s outer map H decides. It is normal to the face of
the solution set, H + (dE/dw)' mu = 0, and stays so. With W the derivative of that left side,

    N' (W dw + W_p dp) = 0.

W holds E's second derivatives, because the face may turn with p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicon.arrays import Array, largest
from vicon.formulation.declaration import Declaration
from vicon.sensitivity.conditions import Conditions
from vicon.sensitivity.polytope import Polytope, SolverFailed, lowest, svd
from vicon.sensitivity.unknowns import NotSmooth
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.tolerances import DEFAULT_TOL, HUGE, ROUNDING

MOST_UNKNOWNS = 4000  # where the conditions are singular
_NOISE = 1e-10  # of the scaled matrices
_OUTER_NOISE = 1e-8  # the selected point is known less well than an equilibrium
_STATIONARY = 100 * _OUTER_NOISE  # the greatest slope of H along the solutions at the selected one
_MOST_CONDITION = 1 / DEFAULT_TOL  # of a Jacobian that counts as invertible


@dataclass(frozen=True, eq=False)
class Moves:
    """How w / unit moves with each entry of p, and for which entries that solves the equations."""

    table: Array
    is_valid: Array


def regular_moves(at: Conditions) -> Moves | None:
    """The moves, if no row is weak and E's Jacobian is safely invertible."""
    if at.is_weak.any():
        return None
    solve = at.matrix.solver()

    def refined(b: Array) -> Array:
        x = solve(b)
        return x + solve(b - at.matrix @ x) if np.isfinite(x).all() else x

    probe = np.random.default_rng(0).standard_normal(at.size)
    found = refined(probe)
    left = at.matrix @ found - probe
    if not (largest(found) < _MOST_CONDITION and largest(left) < ROUNDING * _MOST_CONDITION):
        return None
    table = np.column_stack([refined(-column) for column in at.push.T])
    return Moves(_cleaned(table), np.isfinite(table).all(axis=0))


def _cleaned(table: Array) -> Array:
    """Without the rounding error in entries that do not move."""
    return table * (np.abs(table) > ROUNDING * np.abs(table).max(axis=0, initial=0))


class _Inverse:
    """Least squares with a matrix whose singular values below `noise` count as zero."""

    def __init__(self, matrix: Array, noise: float) -> None:
        left, values, right = svd(matrix)
        rank = int((values > 10 * noise * values.max(initial=1.0)).sum())
        self.left, self.values, self.right = left[:, :rank], values[:rank], right[:rank]
        self.null, self.noise = right[rank:].T, noise

    def solve(self, columns: Array, size: Array) -> Moves:
        """`size` is that of the terms behind each column."""
        parts = self.left.T @ columns
        missed = np.linalg.norm(columns - self.left @ parts, axis=0)
        return Moves(
            self.right.T @ (parts / self.values[:, None]), missed <= 100 * self.noise * size
        )

    def solve_transposed(self, b: Array) -> Array:
        return self.left @ (self.right @ b / self.values)


class Face:
    """The solutions near a point at which E is singular or has weak rows."""

    def __init__(self, at: Conditions) -> None:
        if at.size > MOST_UNKNOWNS:
            raise NotSmooth(
                f"the solution is degenerate, and has {at.size} unknowns where at most "
                f"{MOST_UNKNOWNS} can be examined"
            )
        self.at, self.matrix = at, at.matrix.dense()
        self.equations, self.push = self.matrix, at.push

    @cached_property
    def _inverse(self) -> _Inverse:
        return _Inverse(self.equations[:, ~self.at.is_weak], _NOISE)

    def _padded(self, table: Array) -> Array:
        """With zeros for the weak rows' multipliers."""
        whole = np.zeros((self.at.size, table.shape[1]))
        whole[~self.at.is_weak] = table
        return whole

    def _solved(self) -> tuple[Moves, Array]:
        """Moves, and the directions that may be added to them."""
        found = self._inverse.solve(-self.push, np.linalg.norm(self.push, axis=0))
        return replace(found, table=self._padded(found.table)), self._padded(self._inverse.null)

    def moves(self) -> Moves:
        """Moves that are valid only if they settle the expression's."""
        found, open_ = self._solved()
        inside = np.random.default_rng(0).uniform(-1, 1, open_.shape[1:])
        return Moves(_cleaned(found.table), found.is_valid & self.at.is_blind(open_, inside))

    def _cone(self) -> Polytope:
        """A cone that holds the way to every other solution nearby."""
        at, matrix = self.at, self.matrix
        every = np.eye(at.size)
        if at.is_weak.any():
            cone = replace(Polytope.spanning(every), noise=_NOISE).restrict(matrix[~at.is_weak])
        else:
            inverse = self._inverse if self.equations is matrix else _Inverse(matrix, _NOISE)
            cone = replace(Polytope.spanning(inverse.null), noise=_NOISE)
        rows = -np.vstack([matrix[at.is_weak], every[at.is_weak]])
        cone = cone.flatten(at.invariants).cut(rows, np.zeros(len(rows))).tighten()
        return _without_curvature(cone, matrix)

    @cached_property
    def is_unique(self) -> bool:
        """Whether the expression has one value on all solutions nearby."""
        try:
            cone = self._cone()
            if not cone.size:
                return True
            inside = cone.centre() + 0.1 * np.random.default_rng(0).uniform(-1, 1, cone.size)
        except SolverFailed as failure:
            raise NotSmooth(f"a linear program failed ({failure})") from None
        return self.at.is_blind(cone.basis, inside / largest(inside))


def _without_curvature(cone: Polytope, matrix: Array) -> Polytope:
    """Between solutions v' J v = 0. If J is semidefinite here, that is a linear equation."""
    square = cone.basis.T @ matrix @ cone.basis
    square = (square + square.T) / 2
    if not square.size or np.linalg.eigvalsh(square)[0] < -10 * cone.noise:
        return cone
    return cone.restrict(square).tighten()


class SelectedFace(Face):
    """The same for the solutions that a `Problem` selects."""

    def __init__(self, at: Conditions, outer: Declaration) -> None:
        super().__init__(at)
        n = at.n
        self.limits = limits = at.constraints(outer)
        own = limits.forms(at.unknowns).take(limits.active)
        rows = at.linearised(own)
        lengths = np.linalg.norm(slopes := at.scaled(rows), axis=1)
        lengths[lengths == 0] = 1
        self.fence = slopes / lengths[:, None]
        shifts = rows.columns(at.size, len(at.point)).dense() / lengths[:, None]
        self.equations = np.vstack([self.matrix, self.fence])
        self.push = np.vstack([at.push, shifts])

        # On a bound, H may be infinite, and only its sign matters.
        held = np.vstack([self.matrix[n:, :n], self.fence[:, :n]]) != 0
        loose = np.r_[~held[held.sum(axis=1) == 1].any(axis=0), np.zeros(at.size - n, bool)]
        operator = at.operator(outer).group(np.arange(n), at.size)
        H = at.linearised(operator)
        terms = at.unit * (H.terms + H.columns(0, at.size).absolute @ at.unit)
        strength = largest(terms[loose]) or largest(terms[terms < HUGE]) or 1.0
        whole = H.value * at.unit / strength
        h = np.where(loose, whole, 0.0)
        null = self._padded(self._inverse.null)
        if np.isnan(whole).any() or not largest(null.T @ h) <= _STATIONARY:
            raise NotSmooth("the objective has a corner at the solution, or tol is too large")
        self.pull = np.clip(whole, -1e3, 1e3) - null @ (null.T @ h)

        mu = _cleaned(self._inverse.solve_transposed(-h[~at.is_weak])[:, None])[:, 0]
        weighted = Forms.stack([at.forms, own]).scale(mu * strength / np.r_[at.force, lengths])
        graph, inputs = at.unknowns.space.graph, at.unknowns.space.inputs[: at.size]
        turn = gradient(graph, weighted.group(np.zeros(len(mu), int), 1), inputs)
        slopes = at.linearised(operator + turn).slopes.dense() * (at.unit / strength)[:, None]
        self.curvature, self.tilt = slopes[:, : at.size] * at.unit, slopes[:, at.size :]

    def _solved(self) -> tuple[Moves, Array]:
        first, null = super()._solved()
        if not null.size:
            return first, null
        inverse = _Inverse(null.T @ self.curvature @ null, _OUTER_NOISE)
        size = np.linalg.norm(
            np.abs(self.curvature) @ np.abs(first.table) + np.abs(self.tilt), axis=0
        )
        along = inverse.solve(-null.T @ (self.curvature @ first.table + self.tilt), size)
        moves = Moves(first.table + null @ along.table, first.is_valid & along.is_valid)
        return moves, null @ inverse.null

    def _cone(self) -> Polytope:
        equal = self.limits.is_equality
        cone = super()._cone().flatten(self.fence[equal])
        cone = _level(cone.cut(self.fence[~equal], np.zeros((~equal).sum())), self.pull)
        cone = replace(cone, noise=max(cone.noise, _OUTER_NOISE))
        null = self._padded(self._inverse.null)
        cone = cone.restrict(null.T @ self.curvature @ cone.basis).tighten()
        return _without_curvature(cone, self.curvature)


def _level(cone: Polytope, pull: Array) -> Polytope:
    """Close the cone's rows that no direction leaves without going uphill."""
    count, size = cone.rows.shape
    if not count:
        return cone
    # A slope within the error of the point is a tie.
    slope = pull @ cone.basis + 10 * _OUTER_NOISE * cone.rows.sum(axis=0)
    rows = np.block([[cone.rows, np.eye(count)], [slope, np.zeros(count)]])
    bounds = [(-1e4, 1e4)] * size + [(0, 1)] * count
    found = lowest(np.r_[np.zeros(size), -np.ones(count)], rows, np.zeros(count + 1), bounds)
    assert found is not None
    return cone.restrict(cone.rows[found[size:] < 0.5])
