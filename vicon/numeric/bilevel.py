"""A VI with the map H over the solutions of a monotone system G, as one monotone system.

Let a be any solution of G, the anchor, with the Jacobian J and the tangent cone T there. By Minty's
lemma, every other solution z lies in the face that G(a) exposes, and has

    G(a) - J'(z - a)  in the dual cone of T,        A (z - a) = 0.

The invariants A are linear forms that the proof of monotonicity shows to be the same at all
solutions. Together with the curved constraints c(z) <= 0, these conditions describe a convex set
that holds all solutions: a relaxation. It holds nothing else if G is affine, or is affine once the
invariants are fixed. With multipliers d in T, u and v >= 0, the VI over the relaxation is

    H(z) + J d + A'u + c'(z)' v,      G(a) - J'(z - a),      -A (z - a),      -c(z)

in the rows of z, d, u and v. It is monotone if H is. It is also the limit of Tikhonov's
regularisation: for an affine G, the solutions of G + eta H are z + eta d to first order.

Minty's lemma needs J to be positive semidefinite. Where G is not proved monotone and J is not seen
to be, the plain linearisation G(a) + J (z - a) takes the place of G(a) - J'(z - a). It holds the
solutions near a to first order, and the two differ: a curve of solutions runs along the null space
of J, which is then not that of J'.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.numeric.cones import Domain
from vicon.numeric.critical import CLEAR, Contact, backward_error, defined_beside
from vicon.numeric.jacobian import Jacobian, LiftedJacobian, assemble, selection
from vicon.numeric.kkt import KKTForm, Part, System
from vicon.numeric.lifted import Lifted
from vicon.numeric.operators import Affine, Operator, Sum
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_MOST_TESTED = 1000  # rows of a Jacobian whose eigenvalues are computed


@dataclass(frozen=True, eq=False)
class Selection:
    """A bilevel problem on one z. Entries beyond those of `kkt` serve the outer constraints."""

    inner: System
    outer: Operator
    kkt: KKTForm  # of the inner level's set
    invariants: Matrix | None = None
    # Whether F is neither affine nor proved monotone, so that its solutions may lie on a curve.
    may_curve: bool = False
    is_monotone: bool = True  # whether G is proved to be


class Relaxation:
    """The relaxation around an anchor. Its unknown is w = (z, d, u, v).

    Attributes:
        anchor: The given solution, exactly on the bounds that it touches.
        error: The anchor's backward error. The relaxation is valid if that is rounding alone.
        is_tangential: Whether it is the plain linearisation. `jacobian` is then -J'.
        start: The w of the anchor, with multipliers of zero.
    """

    def __init__(self, problem: Selection, solution: Array) -> None:
        self.problem, inner, size = problem, problem.inner, len(solution)
        self.anchor = anchor = Contact(inner, solution).snapped()
        self.error = backward_error(inner, anchor)
        # The error of the anchor must not pass for a force.
        contact = Contact(inner, anchor, max(CLEAR, 16 * min(self.error, DEFAULT_TOL)))
        self.sizes, self.jacobian = contact.sizes, _without_noise(inner, anchor)
        self.is_tangential = not (problem.is_monotone or _is_semidefinite(self.jacobian))
        if self.is_tangential:
            self.jacobian = self.jacobian.T.scaled(-np.ones(size), np.ones(size))
        self.face, self.tangent = contact.face(), contact.tangent_cone()
        self._moves = self.face.domain.lower < self.face.domain.upper
        origin = self.face.domain.project(self.face.coordinates(anchor))

        # A curved constraint without a price at the anchor is kept whole, in place of its tangent.
        curved = np.arange(problem.kkt.size)[problem.kkt.size - problem.kkt.curved :]
        is_whole = self.tangent.domain.lower[curved] == 0
        coupling = self._coupling()
        is_idle = coupling.absolute.T @ (1.0 * self._moves) == 0
        is_idle[curved[is_whole]], is_idle[self.tangent.domain.coned] = True, False
        cone = self.tangent.domain
        lower, upper = (np.where(is_idle, 0.0, bound) for bound in (cone.lower, cone.upper))
        prices = replace(cone, lower=lower, upper=upper)
        is_free = np.isinf(prices.lower) & np.isinf(prices.upper)
        is_free[prices.coned] = False
        force = np.where(is_free, 0.0, self.tangent.coordinates(contact.force))

        self.domain = self.face.domain.joined(prices, 0)
        self._parts = [_skew_part(_masked(coupling, self._moves, ~is_idle), origin, force, size)]
        if problem.invariants is not None and not inner.operator.is_affine:
            count = problem.invariants.shape[0]
            rows = Jacobian(sparse.csr_array(problem.invariants.T))
            rows = _masked(rows, self._moves[: inner.size], np.ones(count, bool))
            part = _skew_part(rows, origin[: inner.size], np.zeros(count), len(self.domain.lower))
            self._add(part, np.full(count, -np.inf), np.full(count, np.inf))
        self._has_whole = bool(is_whole.any())
        if self._has_whole:
            index = np.r_[: problem.kkt.primal, len(self.domain.lower) + np.arange(len(curved))]
            part = 1.0, problem.kkt.parts[-1][1], index
            self._add(part, np.zeros(len(curved)), np.where(is_whole, np.inf, 0.0))
        self.start = np.r_[origin, np.zeros(len(self.domain.lower) - size)]

    def _add(self, part: Part, lower: Array, upper: Array) -> None:
        self._parts.append(part)
        self.domain = self.domain.joined(Domain(lower, upper), 0)

    def on_face(self, outer: Operator) -> Operator:
        """The map in the entries that can move. In the others it may be huge, or infinite."""
        if self._moves.all():
            return outer
        inner = self.problem.inner
        sizes = np.where(self.sizes > 0, self.sizes, largest(self.anchor[: inner.size]) or 1.0)
        beside = defined_beside(outer, inner.domain, self.anchor, ROUNDING**2 * sizes)
        return Restricted(outer, self._moves, beside)

    def _coupling(self) -> Jacobian:
        """J, from the coordinates of the tangent cone to those of the face."""
        rows, columns = self.face.basis, self.tangent.basis
        if rows is None and columns is None:
            return self.jacobian
        identity = selection(np.arange(size := len(self.anchor)), size)
        return self.jacobian.between(identity if rows is None else rows.T.tocsr(), columns)

    def system(self, outer: Operator) -> System:
        """The VI with this map over the relaxation. The map must not involve inner multipliers."""
        parts = [(1.0, self.on_face(outer), np.arange(len(self.anchor))), *self._parts]
        inner = self.problem.inner
        return System(Sum(parts, len(self.start)), self.domain, inner.size, inner.noise)

    def point(self, w: Array) -> Array:
        """The z of w."""
        return self.problem.inner.domain.project(self.face.vector(w[: len(self.anchor)]))

    def direction(self, w: Array) -> Array:
        """The d of w."""
        return self.tangent.vector(w[len(self.anchor) : 2 * len(self.anchor)])

    def directed(self, w: Array, d: Array) -> Array:
        """w with this d, as far as its cone allows."""
        size, kkt, w = len(d), self.problem.kkt, w.copy()
        w[size : 2 * size] = self.tangent.coordinates(d)
        if self._has_whole:
            w[len(w) - kkt.curved :] = d[kkt.size - kkt.curved : kkt.size]
        return self.domain.project(w)

    def moved(self, w: Array, z: Array) -> Array:
        """w with another z, as far as the face allows."""
        return np.r_[self.face.domain.project(self.face.coordinates(z)), w[len(z) :]]


class Restricted(Sum):
    """An operator in the entries that move. The others keep their `fixed` values, and no rows."""

    def __init__(self, operator: Operator, moves: Array, fixed: Array) -> None:
        super().__init__([(1.0, operator, np.arange(len(moves)))], len(moves))
        self._operator, self._moves, self._fixed = operator, moves, fixed

    def _whole(self, z: Array) -> Array:
        return np.where(self._moves, z, self._fixed)

    def __call__(self, z: Array) -> Array:
        return np.where(self._moves, self._operator(self._whole(z)), 0.0)

    def magnitude(self, z: Array) -> Array:
        return np.where(self._moves, self._operator.magnitude(self._whole(z)), 0.0)

    def jacobian(self, z: Array) -> Jacobian:
        return _masked(self._operator.jacobian(self._whole(z)), self._moves, self._moves)


def _is_semidefinite(matrix: Jacobian) -> bool:
    """Whether a matrix that can be written out has v'Jv >= 0, up to the error of a solution."""
    if matrix.shape[0] > _MOST_TESTED or not np.isfinite(whole := matrix.dense()).all():
        return False
    sizes = np.sqrt((np.abs(whole) + np.abs(whole.T)).sum(axis=1))
    sizes[sizes == 0] = 1.0
    return bool(np.linalg.eigvalsh((whole + whole.T) / np.outer(sizes, sizes))[0] >= -CLEAR)


def _masked(matrix: Jacobian, rows: Array, columns: Array) -> Jacobian:
    """The matrix with zeros outside the marked rows and columns."""
    if not matrix.is_sparse:
        return Jacobian(np.where(np.outer(rows, columns), matrix.dense(), 0.0))
    whole = matrix.lifted
    aggregates = np.ones(whole.rank, bool)
    kept = np.r_[rows, aggregates][whole.rows] & np.r_[columns, aggregates][whole.columns]
    rows, columns, entries = whole.rows[kept], whole.columns[kept], whole.entries[kept]
    return LiftedJacobian(replace(whole, rows=rows, columns=columns, entries=entries))


def jacobians_beside(system: System, z: Array) -> tuple[Jacobian, Jacobian]:
    """The Jacobians at two opposite points that differ from z in the last digits of x."""
    change = np.zeros(len(z))
    change[: system.size] = CLEAR * np.random.default_rng(0).uniform(-1, 1, system.size)
    above, below = (system.domain.project(z * (1 + sign * change)) for sign in (1, -1))
    return system.operator.jacobian(above), system.operator.jacobian(below)


def _without_noise(system: System, z: Array) -> Jacobian:
    """The Jacobian without the entries that rounding alone makes.

    However small, such an entry would be a constraint of the relaxation. One kind is what is left
    of a sum that cancels, beside the diagonal of B'B. The other is 3 (x - 1)**2 at x = 1 + 1e-16.
    """
    jacobian = system.operator.jacobian(z)

    def entries(matrix: Jacobian) -> Array:
        return matrix.lifted.entries if jacobian.is_sparse else matrix.dense()

    own = np.abs(entries(jacobian))
    if jacobian.is_sparse:
        rows, columns = jacobian.lifted.rows, jacobian.lifted.columns
        is_diagonal = (rows == columns) & (rows < len(z))
        roots = np.sqrt(np.bincount(rows, own * is_diagonal, len(z) + jacobian.lifted.rank))
        is_noise = (own <= ROUNDING * roots[rows] * roots[columns]) & ~is_diagonal
    else:
        is_noise = own <= ROUNDING * np.outer(*[np.sqrt(own.diagonal())] * 2)
    if not system.operator.is_affine:
        above, below = (np.abs(entries(matrix)) for matrix in jacobians_beside(system, z))
        if own.shape == above.shape == below.shape:
            is_noise |= np.minimum(above, below) > 2 * own
    kept = np.where(is_noise, 0.0, entries(jacobian))
    if jacobian.is_sparse:
        return LiftedJacobian(replace(jacobian.lifted, entries=kept))
    return Jacobian(kept)


def _skew_part(matrix: Jacobian, origin: Array, offset: Array, first: int) -> Part:
    """(M q, offset - M'(z - origin)), for the multipliers q that stand from `first` on."""
    height, width = matrix.shape
    size, lifted = height + width, matrix.lifted
    # The aggregates of M and of its transpose follow the unknowns.
    rows = np.r_[:height, size : size + lifted.rank][lifted.rows]
    columns = height + lifted.columns
    above = Lifted(rows, columns, lifted.entries, (size, size), lifted.rank, lifted.depth)
    every = np.arange(size)
    skew = assemble(
        [(1.0, LiftedJacobian(above), every), (-1.0, LiftedJacobian(above.T), every)], size
    )
    operator = Affine(skew, np.r_[np.zeros(height), offset], np.r_[origin, np.zeros(width)])
    return 1.0, operator, np.r_[:height, first : first + width]
