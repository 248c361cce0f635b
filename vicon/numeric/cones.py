"""The sets that the Newton methods work on: a box times second-order and semidefinite cones.

The second-order cone is {v : v[0] >= |v[1:]|}. Its Jordan product is

    a o b = (a'b,  a[0] b[1:] + b[0] a[1:]),

with the identity e = (1, 0, ..., 0), the eigenvalues v[0] -+ |v[1:]| and their product det(v).
For symmetric matrices the product is (AB + BA) / 2.

All second-order cones are treated in one pass over a packed vector, whatever their number and
sizes. Their matrices are diagonal plus rank two, and only those of small cones are multiplied out.
The Nesterov-Todd scaling follows Vandenberghe (2010), "The CVXOPT linear and quadratic cone program
solvers", and its sparse form Domahidi, Chu and Boyd (2013), "ECOS".
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, boundaries, spans
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, selection
from vicon.numeric.jordan import Cone, SecondOrder, Semidefinite, divided_difference

_LARGEST_BLOCK = 8  # entries; the dense block of a larger cone costs more than two extra unknowns
_ALL_DENSE = 100  # entries of all cones, up to which sparse bookkeeping costs more than it saves


class _SecondOrders:
    """Second-order cones of these sizes, one after another in a vector."""

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.heads = sizes, boundaries(sizes)[:-1]
        self.owner = np.arange(len(sizes)).repeat(sizes)
        self.tail = np.ones(len(self.owner))
        self.tail[self.heads] = 0

    def total(self, v: Array) -> Array:
        return np.bincount(self.owner, v, len(self.sizes))

    def join(self, heads: Array, tails: Array) -> Array:
        """The vector with these first entries. It takes over the array of the tails."""
        tails[self.heads] = heads
        return tails

    def radius(self, v: Array) -> Array:
        return np.sqrt(self.total(self.tail * v * v))

    def det(self, v: Array) -> Array:
        """The determinants of a point inside, kept above their own rounding error."""
        head, radius = v[self.heads], self.radius(v)
        return np.maximum(head - radius, EPS * head) * (head + radius)

    def project(self, v: Array) -> Array:
        head, radius = v[self.heads], self.radius(v)
        inside, height = radius <= head, np.maximum(head + radius, 0) / 2
        shrink = np.where(inside, 1.0, height / np.where(radius > 0, radius, 1.0))
        return self.join(np.where(inside, head, height), shrink[self.owner] * v)

    def slope(self, v: Array) -> Jacobian:
        head, radius = v[self.heads], self.radius(v)
        across = divided_difference(head - radius, head + radius)
        axis, terms = v / np.where(radius > 0, radius, 1.0)[self.owner], []
        for sign in (1.0, -1.0):
            weight = ((head + sign * radius > 0) - across) / 2
            vector = self.join(np.full(len(head), sign), axis.copy())
            terms.append((sign, np.sqrt(np.abs(weight))[self.owner] * vector))
        return self.matrix(across[self.owner], terms)

    def matrix(self, diagonal: Array, terms: Sequence[tuple[float, Array]]) -> Jacobian:
        """The diagonal plus, on each cone, sign * u u' for each term (sign, u)."""
        size, count = len(self.owner), len(self.sizes)
        if size <= _ALL_DENSE:
            outer = sum(sign * np.outer(u, u) for sign, u in terms)
            return Jacobian(np.diag(diagonal) + np.equal.outer(self.owner, self.owner) * outer)
        parts = [(u, np.arange(size), boundaries(self.sizes)) for _, u in terms]
        right = sparse.vstack([sparse.csr_array(p, (count, size)) for p in parts], format="csr")
        signs = np.repeat([sign for sign, _ in terms], count)
        is_small = np.tile(self.sizes <= _LARGEST_BLOCK, len(terms))

        def factors(at: Array) -> tuple[Matrix, Matrix]:
            return sparse.csr_array(right[at].T), sparse.diags_array(signs[at]) @ right[at]

        base = sparse.diags_array(diagonal, format="csr")
        if is_small.any():
            columns, rows = factors(np.flatnonzero(is_small))
            base = base + columns @ rows
        return Jacobian(base, *(() if is_small.all() else factors(np.flatnonzero(~is_small))))

    def times(self, a: Array, b: Array) -> Array:
        heads = self.heads[self.owner]
        return self.join(self.total(a * b), a[heads] * b + b[heads] * a)

    def divide(self, b: Array, a: Array) -> Array:
        head = (a[self.heads] * b[self.heads] - self.total(self.tail * a * b)) / self.det(a)
        return self.join(head, (b - head[self.owner] * a) / a[self.heads][self.owner])

    def boost(self, w: Array, v: Array, sign: float) -> Array:
        """The hyperbolic rotation that takes e to w, where det(w) = 1; with sign -1 its inverse."""
        w0, v0, inner = w[self.heads], v[self.heads], self.total(self.tail * w * v)
        along = sign * v0 + inner / (1 + w0)
        return self.join(w0 * v0 + sign * inner, v + along[self.owner] * w)

    def approach(self, point: Array, direction: Array) -> float:
        """The reciprocal of the step to the boundary, found after turning the point into e."""
        root = np.sqrt(self.det(point))[self.owner]
        turned = self.boost(point / root, direction / root, -1.0)
        return float((self.radius(turned) - turned[self.heads]).max(initial=0.0))

    def nesterov_todd(self, distance: Array, slack: Array) -> NesterovTodd:
        roots = np.sqrt(self.det(distance)), np.sqrt(self.det(slack))
        d, s = distance / roots[0][self.owner], slack / roots[1][self.owner]
        length = np.sqrt(2 + 2 * np.maximum(self.total(d * s), 1.0))
        w = (s - self.tail * d) / length[self.owner]
        w0 = np.sqrt(1 + self.radius(w) ** 2)
        w, eta = self.join(w0, w), np.sqrt(roots[1] / roots[0])[self.owner]
        # W² / eta² = D + u u' - v v', where D - v v' is positive definite.
        square = 2 * w0**2 - 1
        u0 = np.sqrt(square - 0.5 / square)
        u = self.join(u0, (2 * w0 / u0)[self.owner] * w)
        v = (np.sqrt(2 + 1 / square) / u0)[self.owner] * self.tail * w
        diagonal = self.join(0.5 / square, self.tail.copy())
        return NesterovTodd(
            lambda x: eta * self.boost(w, x, 1.0),
            lambda x: self.boost(w, x, -1.0) / eta,
            self.matrix(eta**2 * diagonal, [(1.0, eta * u), (-1.0, eta * v)]),
        )


@dataclass(frozen=True, eq=False)
class NesterovTodd:
    """The symmetric W that maps the cones onto themselves with W distance = inv(W) slack."""

    apply: Callable[[Array], Array]  # W
    undo: Callable[[Array], Array]  # its inverse
    square: Jacobian  # W²


class Cones(Sequence[tuple[Cone, slice]]):
    """Cones on some runs of a vector z. The operations take and give packed vectors, z[entries]."""

    def __init__(self, members: Sequence[tuple[Cone, slice]]) -> None:
        self._members = members
        starts = np.array([at.start for _, at in members], int)
        self.sizes = np.array([at.stop for _, at in members], int) - starts
        self.entries, self._starts = spans(starts, self.sizes), boundaries(self.sizes)
        is_round = np.array([type(cone) is SecondOrder for cone, _ in members], bool)
        self._rounds = _SecondOrders(self.sizes[is_round])
        self._round = np.flatnonzero(is_round.repeat(self.sizes))
        self._others = [
            (members[int(k)][0], slice(*self._starts[k : k + 2])) for k in np.flatnonzero(~is_round)
        ]

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, number: int) -> tuple[Cone, slice]:  # type: ignore[override]
        return self._members[number]

    def __iter__(self) -> Iterator[tuple[Cone, slice]]:
        return iter(self._members)

    def _vector(self, rounds: Array, other: Callable[[Cone, slice], Array | float]) -> Array:
        result = np.empty(len(self.entries))
        result[self._round] = rounds
        for cone, at in self._others:
            result[at] = other(cone, at)
        return result

    def _matrix(self, rounds: Jacobian, blocks: Sequence[Array]) -> Jacobian:
        if not blocks:
            return rounds
        size = len(self.entries)
        if size <= _ALL_DENSE:
            whole = np.zeros((size, size))
            whole[np.ix_(self._round, self._round)] = rounds.dense()
            for (_, at), block in zip(self._others, blocks, strict=True):
                whole[at, at] = block
            return Jacobian(whole)
        own = selection(self._round, size)
        rest = selection(np.concatenate([np.r_[at] for _, at in self._others]), size)
        packed = sparse.block_diag([sparse.coo_array(block) for block in blocks], format="csr")
        return _sparse(rounds).between(own.T, own).plus(rest.T @ packed @ rest)

    @cached_property
    def identity(self) -> Array:
        """The identity e. On the central path, distance @ slack = mu * (e @ e)."""
        return self._vector(1 - self._rounds.tail, lambda cone, at: cone.identity)

    def greatest(self, values: Array) -> Array:
        """The values, with each cone's replaced by their greatest."""
        if not len(self):
            return values
        return np.maximum.reduceat(values, self._starts[:-1]).repeat(self.sizes)

    def least(self, v: Array) -> Array:
        """At each entry, the least eigenvalue on its cone. It is positive inside."""
        rounds, own = self._rounds, v[self._round]
        least = (own[rounds.heads] - rounds.radius(own))[rounds.owner]
        return self._vector(least, lambda cone, at: cone.least(v[at]))

    def project(self, v: Array) -> Array:
        rounds = self._rounds.project(v[self._round])
        return self._vector(rounds, lambda cone, at: cone.project(v[at]))

    def slope(self, v: Array) -> Jacobian:
        """A generalised Jacobian of the projection."""
        blocks = [cone.slope(v[at]) for cone, at in self._others]
        return self._matrix(self._rounds.slope(v[self._round]), blocks)

    def times(self, a: Array, b: Array) -> Array:
        """The Jordan product."""
        rounds = self._rounds.times(a[self._round], b[self._round])
        return self._vector(rounds, lambda cone, at: _matrices(cone).times(a[at], b[at]))

    def divide(self, b: Array, a: Array) -> Array:
        """The x with times(a, x) = b, for an `a` inside. With b = e it is the inverse of a."""
        rounds = self._rounds.divide(b[self._round], a[self._round])
        return self._vector(rounds, lambda cone, at: _matrices(cone).divide(b[at], a[at]))

    def longest(self, point: Array, direction: Array) -> float:
        """The step at which a point inside meets the boundary. It may be infinite."""
        rates = [self._rounds.approach(point[self._round], direction[self._round])]
        rates += [_matrices(cone).approach(point[at], direction[at]) for cone, at in self._others]
        return 1 / rate if (rate := float(np.max(rates))) else np.inf

    def nesterov_todd(self, distance: Array, slack: Array) -> NesterovTodd:
        """The scaling of two points inside."""
        rounds = self._rounds.nesterov_todd(distance[self._round], slack[self._round])
        frames = {
            at.start: _matrices(cone).nesterov_todd(distance[at], slack[at])
            for cone, at in self._others
        }

        def power(x: Array, own: Callable[[Array], Array], exponent: int) -> Array:
            def other(cone: Cone, at: slice) -> Array:
                basis, values = frames[at.start]
                return basis @ (values**exponent * (x[at] @ basis))

            return self._vector(own(x[self._round]), other)

        blocks = [basis * values**2 @ basis.T for basis, values in frames.values()]
        return NesterovTodd(
            lambda x: power(x, rounds.apply, 1),
            lambda x: power(x, rounds.undo, -1),
            self._matrix(rounds.square, blocks),
        )


def _sparse(matrix: Jacobian) -> Jacobian:
    return matrix if matrix.is_sparse else Jacobian(sparse.csr_array(matrix.dense()))


def _matrices(cone: Cone) -> Semidefinite:
    assert isinstance(cone, Semidefinite), "the derivative of a cone has no Jordan algebra"
    return cone


@dataclass(frozen=True, eq=False)
class Domain:
    """A box, with cones on some runs of entries. Those entries' bounds are infinite."""

    lower: Array
    upper: Array
    cones: Sequence[tuple[Cone, slice]] = ()

    @cached_property
    def batch(self) -> Cones:
        """The cones, for operations on all of them at once."""
        return self.cones if isinstance(self.cones, Cones) else Cones(self.cones)

    def placed(self, packed: Jacobian) -> Jacobian:
        """A matrix on the cones' entries, as one on all entries."""
        if (size := len(self.lower)) <= ALWAYS_DENSE:
            whole = np.zeros((size, size))
            whole[np.ix_(self.coned, self.coned)] = packed.dense()
            return Jacobian(whole)
        pick = selection(self.coned, size)
        return _sparse(packed).between(sparse.csr_array(pick.T), pick)

    def project(self, v: Array) -> Array:
        result = np.clip(v, self.lower, self.upper)
        if self.cones:
            result[self.coned] = self.batch.project(v[self.coned])
        return result

    def landed(self, before: Array, v: Array, share: float) -> Array:
        """The projection of v, put on each bound that it has all but reached from `before`."""
        v = self.project(v)
        for bound in (self.lower, self.upper):
            v = np.where(np.abs(v - bound) < share * np.abs(before - bound), bound, v)
        return v

    @property
    def coned(self) -> Array:
        """The entries that belong to cones."""
        return self.batch.entries if self.cones else np.zeros(0, int)

    def uniform(self, values: Array) -> Array:
        """The values, with each cone's replaced by their greatest: a cone has only one scale."""
        values = values.copy()
        if self.cones:
            values[self.coned] = self.batch.greatest(values[self.coned])
        return values

    def scaled(self, unit: Array) -> Domain:
        """The set of z / unit, for a unit that is uniform on each cone."""
        return Domain(self.lower / unit, self.upper / unit, self.cones and self.batch)

    def joined(self, other: Domain, skip: int) -> Domain:
        """Both domains, which share their first `skip` entries; those take the other's bounds."""
        shift = len(self.lower) - skip
        moved = [(cone, slice(at.start + shift, at.stop + shift)) for cone, at in other.cones]
        return Domain(
            np.concatenate([other.lower[:skip], self.lower[skip:], other.lower[skip:]]),
            np.concatenate([other.upper[:skip], self.upper[skip:], other.upper[skip:]]),
            [*self.cones, *moved],
        )
