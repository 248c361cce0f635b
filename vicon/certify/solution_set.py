"""The set of all equilibria as a polyhedron, derived from one of them.

Let z and z' solve a monotone system G with Jacobian J. They are complementary across: an entry that
G(z) presses on a bound is on it in z' too, and where z is off its bounds, G(z') is zero. They also
have (z' - z)' J (z' - z) = 0, and share each invariant that the proof of monotonicity found. If F
is affine once the invariants are fixed, and X is a polyhedron, these conditions are also sufficient
(Facchinei and Pang, Finite-Dimensional Variational Inequalities, sections 2.3 and 2.4). Otherwise
they give a larger set, which can still show the solution to be unique.

All the conditions are written down here, from the model. A `Reducer` only helps to simplify them:
it proposes pivots, and says which inequalities hold with equality everywhere. Each proposal is
checked, so a bad one ends in `Unproved`, and never in another set. The dimension is the rank of
what remains, once one direction has been seen to leave every inequality that is tight at z.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, dense, largest
from vicon.certify.active_set import ActiveSet
from vicon.certify.inexact import MOST_UNKNOWNS, Inexact, Pivots, Unproved, image, null_space
from vicon.certify.polytope import NO_ENTRY, Polytope
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.kkt import KKTForm, System
from vicon.tolerances import ROUNDING

_FEW = 100  # moves that change one sum, up to which their products are simply formed
_SIGNIFICANT = 64  # a weighted row must exceed the error of the whole sum so many times
_INACCURATE = "no equilibrium is known accurately enough"


class Reducer(Protocol):
    def pivots(self, equations: Inexact) -> Iterable[Pivots]: ...

    def implicit_equalities(self, rows: Inexact) -> tuple[Array, Array]:
        """For the cone rows @ t <= 0: a t that is strictly inside as many rows as can be, and
        positive weights on the others, under which their sum vanishes."""
        ...


@dataclass(frozen=True, eq=False)
class Premises:
    """What a proof of monotonicity has shown."""

    invariants: Matrix | None  # rows a for which a @ x is the same at all solutions
    is_affine: bool  # whether F is affine once they are fixed


@dataclass(frozen=True, eq=False)
class Displacements:
    """The displacements basis @ t of z with rows @ t <= slack."""

    basis: Inexact
    coordinates: Array  # the entry of z that each entry of t displaces
    rows: Inexact
    slack: Inexact  # one column
    entries: Array  # for each row, the entry of z that it bounds
    unclear: Array  # for each row, whether its slack may be zero
    inward: Array  # after `tightened`, a t that leaves all the tight rows
    # J @ basis. It is carried through each elimination: computed afresh, it would multiply the
    # basis's errors by large terms of J that have already cancelled.
    change: Inexact | None = None

    @staticmethod
    def of(entries: Array) -> Displacements:
        at = np.flatnonzero(entries)
        rows, slack = (Inexact.exact(np.zeros((0, n))) for n in (len(at), 1))
        return Displacements(
            Inexact.exact(selection(at, len(entries)).T),
            at,
            rows,
            slack,
            at[:0],
            at[:0] > 0,
            0 * at,
        )

    def meeting(self, equations: Inexact, reducer: Reducer) -> Displacements:
        if not equations.counts.any():
            return self
        step, free = null_space(equations, reducer.pivots)
        basis, coordinates = self.basis @ step, self.coordinates[free]
        rows, change = self.rows @ step, None if self.change is None else self.change @ step
        return replace(self, basis=basis, coordinates=coordinates, rows=rows, change=change)

    def changes(self, jacobian: Jacobian, rows: Array) -> Inexact:
        """How the chosen rows of G change with t."""
        if self.change is not None:
            return self.change[rows]
        return image(jacobian.between(selection(np.flatnonzero(rows), len(rows))), self.basis)

    def cut(
        self, rows: Inexact, slack: Array, terms: Array, is_unclear: Array, entries: Array | int
    ) -> Displacements:
        """`terms` is the magnitude of what each slack was computed from."""
        keep = np.isfinite(slack) & (rows.counts > 0)
        added = Inexact(slack[:, None], ROUNDING * terms[:, None])
        return replace(
            self,
            rows=Inexact.stack([self.rows, rows[keep]]),
            slack=Inexact.stack([self.slack, added[keep]]),
            unclear=np.r_[self.unclear, is_unclear[keep]],
            entries=np.r_[self.entries, np.broadcast_to(entries, len(keep))[keep]],
        )

    def widened(self, jacobian: Jacobian, entries: Array) -> Displacements:
        """With more entries of z free to move."""
        assert self.change is not None
        more = Displacements.of(entries)
        blank = Inexact.exact(sparse.csr_array((len(more.coordinates), self.rows.shape[0])))
        return replace(
            self,
            basis=Inexact.stack([self.basis.T, more.basis.T]).T,
            coordinates=np.r_[self.coordinates, more.coordinates],
            rows=Inexact.stack([self.rows.T, blank]).T,
            change=Inexact.stack([self.change.T, image(jacobian, more.basis).T]).T,
        )

    def tightened(self, reducer: Reducer) -> Displacements:
        """With equations in place of the rows that no point leaves, so that an interior remains."""
        tight = self.rows[(dense(self.slack.value)[:, 0] == 0) & (self.rows.counts > 0)]
        if not tight.shape[0]:
            return replace(self, inward=np.zeros(len(self.coordinates)))
        inward, weights = reducer.implicit_equalities(tight)
        if (dense((tight @ Inexact.exact(inward[:, None])).value) < 0).all():
            return replace(self, inward=inward)
        # A sum of terms that are at most zero vanishes only if each of them does.
        weights = np.maximum(weights, 0)
        total, error = (dense(part)[0] for part in Inexact.data(weights[None]).times(tight))
        shares = abs(tight.value) * np.where(error > 0, 1 / error, 1 / ROUNDING)
        closed = weights * dense(shares.max(axis=1)).ravel() > _SIGNIFICANT
        if not (closed.any() and (np.abs(total) <= error).all()):
            raise Unproved("rounding hides which of its inequalities hold with equality")
        return self.meeting(tight[closed], reducer).tightened(reducer)

    def interior(self, sizes: Array) -> Array:
        """A t half-way along `inward` to the next row, or to where z has changed by its size."""
        rates, room = self.rows.value @ self.inward, dense(self.slack.value)[:, 0]
        reach = (largest(sizes[self.coordinates]) or 1.0) / (largest(self.inward) or 1.0)
        return self.inward * np.min(room[rates > 0] / rates[rates > 0], initial=reach) / 2

    def polytope(
        self,
        z: Array,
        lower: Array,
        upper: Array,
        sizes: Array,
        size: int,
        declared: int,
        reducer: Reducer,
    ) -> Polytope:
        """The set in the first `size` entries of z. The first `declared` are the user's."""
        others = np.flatnonzero(self.coordinates >= declared)
        # The moves that change none of the user's entries.
        hidden = null_space(self.basis[np.arange(declared)].columns(others), reducer.pivots)[1]
        keep, x = self.rows.counts > 0, np.arange(size)
        return Polytope(
            origin=z[x],
            lower=lower[x],
            upper=upper[x],
            directions=self.basis[x],
            coordinates=self.coordinates,
            rows=self.rows[keep],
            slack=self.slack[keep],
            entries=self.entries[keep],
            interior=self.interior(sizes),
            declared=declared,
            dimension=len(self.coordinates) - len(hidden),
        )


def solution_set(
    system: System, kkt: KKTForm, at: ActiveSet, premises: Premises, size: int, reducer: Reducer
) -> Polytope:
    """The equilibria. The first `size` entries of x are the user's. Raises `Unproved`."""
    if not at.is_near:
        raise Unproved(_INACCURATE)
    z, domain, jacobian = at.z, system.domain, system.operator.jacobian(at.z)
    is_primal, is_off = np.arange(len(z)) < kkt.primal, ~(at.low | at.high)
    can_move = ~at.is_held

    def bounded(moves: Displacements, entries: Array) -> Displacements:
        index = np.flatnonzero(entries)
        below, above = np.maximum(z - domain.lower, 0), np.maximum(domain.upper - z, 0)
        rows, size = moves.basis[index], np.abs(z[index])
        moves = moves.cut(-rows, below[index], size + below[index], at.low[index], index)
        return moves.cut(rows, above[index], size + above[index], at.high[index], index)

    def balanced(moves: Displacements, entries: Array) -> Displacements:
        """These rows of G stay zero where z is off its bounds, and keep their signs elsewhere."""
        moves = moves.meeting(moves.changes(jacobian, entries & is_off), reducer)
        for side, sign in ((at.low & ~at.high, -1), (at.high & ~at.low, 1)):
            rows, index = moves.changes(jacobian, entries & side), entries & side
            slack = np.abs(at.force[index])
            moves = moves.cut(
                rows if sign > 0 else -rows, slack, at.terms[index], ~at.is_held[index], NO_ENTRY
            )
        return moves

    moves = Displacements.of(is_primal & can_move)
    # G's rows for the multipliers are the constraints.
    linear = ~is_primal if kkt.is_polyhedral else np.isin(np.arange(len(z)), kkt.linear_rows)
    moves = balanced(moves, linear)
    if premises.invariants is not None:
        shared = Inexact.data(premises.invariants) @ moves.basis[np.arange(system.size)]
        moves = moves.meeting(shared, reducer)
    moves = bounded(moves, is_primal & can_move).tightened(reducer)
    if not moves.basis[np.arange(size)].counts.any():
        return Polytope.point(z[: system.size], size)

    is_explicit = kkt.is_polyhedral and premises.is_affine and at.is_exact
    if is_explicit:
        moves = _without_aggregates(jacobian, moves, reducer)
    elif len(moves.coordinates) > MOST_UNKNOWNS:
        raise Unproved(_obstacle(kkt.is_polyhedral, premises.is_affine))
    change = image(jacobian, moves.basis)
    moves, square = replace(moves, change=change), moves.basis.T @ change
    square = square + square.T
    if not is_explicit:
        if _is_definite(square, at, moves.coordinates):
            return Polytope.point(z[: system.size], size)
        raise Unproved(_obstacle(kkt.is_polyhedral, premises.is_affine))
    if square.counts.any():  # it is semidefinite, so t' square t = 0 means square @ t = 0
        moves = moves.meeting(square, reducer).tightened(reducer)
    if moves.changes(jacobian, is_primal).counts.any():  # so the multipliers must move with x
        moves = balanced(moves.widened(jacobian, ~is_primal & can_move), is_primal)
        moves = bounded(moves, ~is_primal & can_move).tightened(reducer)
    found = moves.polytope(z, domain.lower, domain.upper, at.sizes, system.size, size, reducer)
    if found.dimension and not at.is_clear:
        # The set must come out the same whether each doubtful force or distance is zero or not.
        closed = replace(
            moves, slack=Inexact.exact(dense(moves.slack.value) * ~moves.unclear[:, None])
        )
        if (
            (Inexact(at.force[None], ROUNDING * at.terms[None]) @ moves.basis).counts.any()
            or moves.changes(jacobian, at.doubtful_distance).counts.any()
            or len(closed.tightened(reducer).coordinates) < found.size
        ):
            raise Unproved("rounding hides which constraints bind at the equilibrium found")
    return found


def _without_aggregates(
    jacobian: Jacobian, moves: Displacements, reducer: Reducer
) -> Displacements:
    """Meet the equations b' (J + J') basis @ t = 0 for a few columns b of the basis.

    If many unknowns share a few sums, such as a total load, the whole of basis' J basis is dense
    and of low rank. One column for each sum that still varies soon gives all its equations.
    """
    while jacobian.left is not None and len(moves.coordinates) > _FEW:
        sums = sparse.csr_array((Inexact.data(jacobian.right) @ moves.basis).value)
        sums.eliminate_zeros()
        counts, before = np.diff(sums.indptr), len(moves.coordinates)
        if counts.max(initial=0) <= _FEW:
            break
        chosen = moves.basis.columns(np.unique(sums.indices[sums.indptr[:-1][counts > 0]]))
        both = image(jacobian, chosen) + image(jacobian.T, chosen)
        moves = moves.meeting(both.T @ moves.basis, reducer).tightened(reducer)
        if len(moves.coordinates) == before:
            break
    return moves


def _is_definite(square: Inexact, at: ActiveSet, coordinates: Array) -> bool:
    """Whether e' J e > 0 for every candidate e. The way to another solution would have 0."""
    if not (square.value.diagonal() > 0).all():
        return False
    units = np.where(at.sizes > 0, at.sizes, 1.0)
    scaled = units[coordinates, None] * dense(square.value) * units[coordinates]
    scale = max(largest(scaled), largest((units * at.terms)[coordinates]))
    # J is known only as well as the point is.
    margin = max(at.margin, np.sqrt(ROUNDING))
    return bool(np.isfinite(scale) and np.linalg.eigvalsh(scaled)[0] > margin * scale)


def _obstacle(is_polyhedral: bool, is_affine: bool) -> str:
    if not is_polyhedral:
        return "the feasible set is not a polyhedron"
    if not is_affine:
        return "the equilibrium conditions are not affine, even up to increasing functions"
    return _INACCURATE
