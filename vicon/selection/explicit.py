"""The set of all equilibria as a polyhedron, built around one of them.

For a monotone system G, any two solutions z and z' are complementary across: an entry that G(z)
presses on a bound is on it in z' too, and where z is off its bounds, G(z') is zero. They also have
(z' - z)' J (z' - z) = 0, and share each invariant that the proof of monotonicity found. If F is
affine once the invariants are fixed, and X is a polyhedron, these conditions are also sufficient.

Everything is measured from the known solution, so its rounding error cannot make the set empty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.engines.scaling import Scaling
from vicon.engines.tangent import contacts
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.kkt import kkt_of, system_of
from vicon.proofs.monotonicity import structure
from vicon.selection.polytope import Polytope

MOST_UNKNOWNS = 4000  # that no single equation fixes


class NotExplicit(Exception):
    """The set has no known description; the text says why."""


@dataclass(frozen=True, eq=False)
class ExplicitSet:
    """The points origin + unit * (polytope.basis @ t)[: len(origin)], within the bounds."""

    origin: Array
    unit: Array
    lower: Array
    upper: Array
    polytope: Polytope

    @cached_property
    def directions(self) -> Array:
        """How x moves with t."""
        basis = self.polytope.basis[: len(self.origin)]
        moving = np.linalg.norm(basis, axis=1) > 10 * self.polytope.noise
        return (self.unit * moving)[:, None] * basis

    @cached_property
    def free(self) -> Array:
        """The entries of x that differ between equilibria."""
        return np.flatnonzero(self.directions.any(axis=1))

    @cached_property
    def _factors(self) -> tuple[Array, Array, Array]:
        """The singular value decomposition of the free entries' scaled directions."""
        if not len(self.free):
            return np.zeros((0, 0)), np.zeros(0), np.eye(self.polytope.size)
        left, values, right = linalg.svd(self.directions[self.free] / self.unit[self.free, None])
        return left, values[values > 100 * self.polytope.noise], right

    @property
    def dimension(self) -> int:
        return len(self._factors[1])

    def point(self, t: Array) -> Array:
        x = self.origin + self.directions @ t
        near = 1e-13 * np.abs(self.origin) + 10 * self.polytope.noise * self.unit * largest(t)
        for bound in (self.lower, self.upper):
            x = np.where(np.abs(x - bound) <= near, bound, x)
        return np.clip(x, self.lower, self.upper)

    def slope(self, gradient: Array) -> Array:
        """A linear function of x as one of t; zero if it is constant up to rounding."""
        gradient = gradient[self.free]
        slope = gradient @ self.directions[self.free]
        size = np.linalg.norm(gradient * self.unit[self.free])
        return slope * (np.linalg.norm(slope) > 10 * self.polytope.noise * size)

    def describe(
        self, y: cp.Expression, t: Array
    ) -> tuple[list[cp.Constraint], list[tuple[cp.Variable, Array]]]:
        """Constraints on the free entries y, and any further variable with its value at t."""
        left, values, right = self._factors
        free, rank, polytope = self.free, len(values), self.polytope
        unit, origin = self.unit[free], self.origin[free]
        found = []
        for bound, sign in ((self.lower[free], -1), (self.upper[free], 1)):
            if (at := np.flatnonzero(np.isfinite(bound))).size:
                found.append(sign * y[at] <= sign * bound[at])
        if rank < len(free):
            across = _cleaned(left[:, rank:].T) / unit
            found.append(across @ y == across @ origin)
        other = ~np.isin(polytope.tags, free)
        if not other.any():
            return found, []
        rows = _cleaned(polytope.rows[other] @ right[:rank].T / values @ left[:, :rank].T) / unit
        hidden = _cleaned(polytope.rows[other] @ right[rank:].T)
        if not hidden.any():
            return [*found, rows @ y <= polytope.slack[other] + rows @ origin], []
        s = cp.Variable(hidden.shape[1], name="multipliers")
        found.append(rows @ y + hidden @ s <= polytope.slack[other] + rows @ origin)
        return found, [(s, right[rank:] @ t)]


def _cleaned(matrix: Array) -> Array:
    return matrix * (np.abs(matrix) > 1e-14)


def explicit_set(instance: Instance, z: Array, size: int) -> ExplicitSet:
    """The equilibria's first `size` entries, given one solution z of the instance's system."""
    proved, system, kkt = structure(instance), system_of(instance), kkt_of(instance)
    if not proved.monotone:
        raise NotExplicit("F is not proved monotone")
    scaling, domain = Scaling.balanced(system, z), system.domain

    def finished(polytope: Polytope) -> ExplicitSet:
        lower, upper = domain.lower[:size], domain.upper[:size]
        return ExplicitSet(z[:size], scaling.unit[:size], lower, upper, polytope)

    if proved.strict:
        return finished(Polytope.spanning(np.zeros((size, 0))))
    low, high, held = contacts(system, scaling, Scaling.strict(system, z), z)
    pinned, off = held | (domain.lower == domain.upper), ~(low | high)
    matrix = scaling.scale(system.operator.jacobian(z))
    primal = np.arange(len(z)) < kkt.primal
    # G's rows for the multipliers are the constraints.
    rows = np.flatnonzero(~primal) if kkt.is_polyhedral else kkt.linear_rows
    limits = sparse.csr_array(matrix.between(selection(rows, len(z))).whole())
    equalities = [limits[off[rows]]]
    if proved.invariants is not None:
        invariants = sparse.csr_array(proved.invariants * scaling.unit[: system.size])
        invariants.resize((invariants.shape[0], len(z)))
        equalities.append(invariants)
    polytope = _solutions(sparse.vstack(equalities, format="csr"), primal & ~pinned)
    value = system.operator(z) / scaling.force * held

    def bounded(polytope: Polytope, entries: Array) -> Polytope:
        at = np.flatnonzero(entries)
        below, above = (z - domain.lower) * ~low, (domain.upper - z) * ~high
        polytope = polytope.cut(-selection(at, len(z)), (below / scaling.unit)[at], at)
        return polytope.cut(selection(at, len(z)), (above / scaling.unit)[at], at)

    polytope = bounded(polytope, primal & ~pinned).cut(-limits[~off[rows]], value[rows][~off[rows]])
    if not (kkt.is_polyhedral and proved.affine_given_invariants):
        if (outer := finished(polytope := polytope.tighten())).dimension == 0:
            return outer
        if _curves_throughout(polytope, matrix):
            return finished(Polytope.spanning(np.zeros((size, 0))))
        what = "F is not affine, apart from strictly increasing functions of linear maps"
        raise NotExplicit(what if kkt.is_polyhedral else "the feasible set is not a polyhedron")
    polytope = _without_curvature(polytope.tighten(), matrix)
    change = (matrix @ polytope.basis)[primal]
    if largest(change) <= 10 * polytope.noise:
        return finished(polytope)

    # F varies over the candidates, so the multipliers must move with x.
    if (~pinned).sum() > MOST_UNKNOWNS:
        raise NotExplicit(f"it has more than {MOST_UNKNOWNS} unknowns")
    moving = ~primal & ~pinned
    polytope = polytope.widen(selection(np.flatnonzero(moving), len(z)).T.toarray())
    forces = matrix.whole()
    polytope = polytope.flatten(forces[np.flatnonzero(primal & off)])
    at = np.flatnonzero(primal & ~off & (domain.lower < domain.upper))
    sign = np.where(np.where(held, value > 0, low), 1.0, -1.0)[at]
    polytope = polytope.cut(sparse.diags_array(-sign) @ forces[at], sign * value[at])
    return finished(bounded(polytope, moving).tighten())


def _solutions(equalities: Matrix, free: Array) -> Polytope:
    """The displacements of the free entries that keep the equalities."""
    pattern, free = sparse.csr_array(1.0 * (equalities != 0)), free.copy()
    # An equation in one free entry fixes it. This takes most of a road network out.
    while (single := np.flatnonzero(pattern @ free == 1)).size:
        free[pattern[single].indices] = False
    if free.sum() > MOST_UNKNOWNS:
        raise NotExplicit(f"it has more than {MOST_UNKNOWNS} unknowns")
    basis = selection(np.flatnonzero(free), len(free)).T
    rows = sparse.csr_array(equalities[pattern @ free > 0] @ basis).toarray()
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    reduced = Polytope.spanning(np.eye(basis.shape[1])).restrict(rows)
    return replace(reduced, basis=basis @ reduced.basis)


def _curves_throughout(polytope: Polytope, matrix: Jacobian) -> bool:
    """Whether e' J e > 0 for every candidate e. The way to another solution would have 0."""
    square = polytope.basis.T @ (matrix @ polytope.basis)
    return bool(linalg.eigvalsh(square + square.T)[0] > 1e-7 * max(largest(square), 1.0))


def _without_curvature(polytope: Polytope, matrix: Jacobian) -> Polytope:
    """Keep the directions e with e' J e = 0. Along X, J's symmetric part is semidefinite."""
    square = polytope.basis.T @ (matrix @ polytope.basis)
    flat = polytope.restrict((square + square.T) / 2)
    return flat.tighten() if flat.size < polytope.size else flat
