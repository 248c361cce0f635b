"""The optimality conditions of a selection, at a solution z of a monotone system G.

Let C be the critical cone at z: the feasible directions that G(z) does not oppose. The way from z
to any other solution lies in C, and has e' J d <= 0 for every d in C, where J is G's Jacobian. If

    H(z) + J d  is in the dual cone of C,  for some d in C,

then H(z)' e >= 0 towards every other solution: z solves the outer problem. Such a d is sought by
proximal Newton steps. What they cannot remove is H's part along the solution set.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.scaling import FLOOR, Scaling, face_solver, inward, term_sizes
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian, assemble
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine, Operator

# Curvature below this multiple of the Jacobian's own error counts as none.
_FLAT = 1e5


@dataclass(frozen=True, eq=False)
class Selection:
    """A bilevel problem on one z. Entries from `extras` on serve the outer level's constraints."""

    inner: System
    outer: Operator
    extras: int
    invariants: Matrix | None = None  # rows a for which a' x is the same at all solutions

    def finite(self, z: Array, unit: Array, depth: float = 1e-30) -> Array:
        """z, or a point just inside if H is undefined on the bounds that z touches."""
        if np.isfinite(self.outer(z)).all():
            return z
        domain = self.inner.domain
        touching = (z == domain.lower) | (z == domain.upper)
        return np.where(touching, inward(domain, z, depth * unit), z)

    def idle(self, z: Array) -> Array:
        """The entries that G does not involve."""
        slopes, ones = self.inner.operator.jacobian(z).absolute, np.ones(len(z))
        return (self.inner.operator.magnitude(z) == 0) & (slopes @ ones + slopes.T @ ones == 0)

    def scaling(self, z: Array) -> tuple[Scaling, float]:
        """G's balanced scaling at a solution, and the weight at which H is as strong as G."""
        scaling = Scaling.balanced(self.inner, z)
        domain, size = scaling.domain, self.inner.size
        at = self.finite(z, scaling.unit, 1e-2)
        forces = term_sizes(self.outer, domain, at, scaling.unit) / scaling.force
        near = term_sizes(self.outer, domain, at, FLOOR * scaling.unit) / scaling.force
        # A term that vanishes at z, as x**4 does, counts as it is a unit away; exp(x) does not.
        vanishes = (forces > 1e12 * near) & (near > 2 * self.outer.magnitude(at) / scaling.force)
        forces = np.where(vanishes, forces, np.minimum(forces, 1e5 * near))
        forces[size:] = 0
        forces[~np.isfinite(forces)] = 0
        # Entries that G does not involve have no scale but the one that H gives them.
        idle = self.idle(z)
        open_ = np.abs(self.inner.operator(z)) < 1e-9 * scaling.force
        weight = 1 / (
            largest(forces[open_ & ~idle]) or largest(forces[open_]) or largest(forces) or 1.0
        )
        if idle.any():
            both = Scaling.balanced(self.inner.plus(weight, self.outer), at)
            unit = domain.uniform(np.where(idle, both.unit, scaling.unit))
            scaling = Scaling(domain, unit, scaling.unit[0] * scaling.force[0] / unit)
        return scaling, weight


class Tangent:
    """The conditions at z. `error` is their relative residual, and `slide` a step to lower it."""

    def __init__(self, problem: Selection, z: Array, outer: Operator, clock: Clock) -> None:
        self.problem, self.z, self.outer = problem, z, outer
        system = problem.inner
        self.scaling = scaling = problem.scaling(z)[0]
        strict = Scaling.strict(system, z)
        self.cone = _critical_cone(system, scaling, strict, z)
        self.matrix = self._matrix(z)
        self.at = problem.finite(z, scaling.unit)
        open_ = self.cone.lower < self.cone.upper
        sizes = (
            term_sizes(outer, system.domain, self.at, np.minimum(strict.unit, FLOOR * scaling.unit))
            / scaling.force
        )
        # J d carries rounding between the rows that G involves. The others answer for themselves.
        self._coupled = ~problem.idle(z) | (self.matrix.absolute @ np.ones(len(z)) > 0)
        h, sizes = (
            np.where(open_, outer(self.at) / scaling.force, 0.0),
            system.domain.uniform(sizes),
        )
        self._certify(h, sizes, open_, clock)
        # A huge price that only holds its entry on a bound must not drown the others.
        value = self.h + self.matrix @ self.d
        rest = open_ & ~((np.abs(value) > 1e-3 * self.sizes) & (self._gap(self.d, value) == 0))
        if 1e-3 * largest(self.sizes[rest]) < largest(self.h[rest]) < 1e-3:
            self._certify(h, sizes, rest, clock)

    def _certify(self, h: Array, sizes: Array, counted: Array, clock: Clock) -> None:
        """Seek d, with H measured by the largest of its counted rows."""
        self.strength = largest(sizes[counted]) or 1.0
        self.h, self.sizes = h / self.strength, sizes / self.strength
        self.level = self._coupled * (largest(self.sizes[counted & self._coupled]) or 1.0)
        self.d = np.zeros(len(h))
        self.error = self._error(self.d) if np.isfinite(self.h).all() else np.inf
        flat = _FLAT * self.problem.inner.noise
        for proximity in [*(p for p in (1e-3, 1e-6, 1e-9) if p > flat), flat, flat]:
            if not 1e-14 < self.error < np.inf:
                break
            self.d = self._proximal(proximity, clock)
            self.error = self._error(self.d)

    def _matrix(self, z: Array) -> Jacobian:
        system, invariants = self.problem.inner, self.problem.invariants
        matrix = self.scaling.scale(system.operator.jacobian(z))
        if invariants is None or not invariants.shape[0]:
            return matrix
        return _stiffened(matrix, invariants, self.scaling.unit[: system.size])

    def _gap(self, d: Array, value: Array) -> Array:
        ones = np.ones(len(d))
        return Scaling(self.cone, ones, ones).gap(d, value)

    def _error(self, d: Array) -> float:
        """The certificate d, checked by plain arithmetic."""
        carried = self.matrix.absolute @ np.abs(d)
        noise, level = 16 * self.problem.inner.noise, np.where(self.level, self.level, self.sizes)
        rounding = noise * (largest(carried) / (largest(self.level) or 1.0) + 1)
        gap = np.maximum(np.abs(self._gap(d, self.h + self.matrix @ d)) - rounding * level, 0)
        error = largest(gap / np.minimum(self.sizes + carried + FLOOR * level, level).clip(1e-300))
        return (
            error
            if np.isfinite(error) and rounding < 1e-6 + error
            else max(min(1.0, rounding), 1e-6)
        )

    def _proximal(self, proximity: float, clock: Clock) -> Array:
        """The solution of h + J d + proximity * (d - self.d) on the cone."""
        d = self.d

        def value(d: Array) -> Array:
            return self.h + self.matrix @ d + proximity * (d - self.d)

        for attempt in range(25):
            gap = self._gap(d, value(d))
            if largest(gap) <= 1e-15 * (1 + largest(d)):
                return d
            clock.check_time()
            step = face_solver(self.matrix, self.cone, d, value(d), proximity)(gap)
            if not np.isfinite(step).all():
                return self.d
            d = d + (step if attempt < 12 else 0.7 * step)
        if self.cone.cones:
            return d
        operator = Affine(self.matrix.plus(np.full(len(d), proximity)), self.h - proximity * self.d)
        return Solver(clock.inner()).solve(System(operator, self.cone, len(d)), self.d)[0]

    def slide(self, weight: float) -> Array:
        """z after a Newton step for the outer problem, along the solution set.

        `weight` is a level at which G's curvature outweighs H's.
        """
        scaling, value = self.scaling, self.h + self.matrix @ self.d
        every, ones = np.arange(len(self.z)), np.ones(len(self.z))
        # A constraint that binds only against H is curved too. Its multiplier for that is in d.
        is_price = (every >= self.problem.inner.size) & (every < self.problem.extras)
        priced = self.z / scaling.unit + is_price * np.clip(weight * self.d, -1e-2, 1e-2)
        inner = self._matrix(scaling.domain.project(priced * scaling.unit))
        force = self.problem.inner.operator(self.z) / scaling.force
        at, push, weights = self.d.copy(), value.copy(), weight * ones
        gap, cones = weight * self._gap(self.d, value), list(self.cone.cones)
        for number, (cone, where) in enumerate(scaling.domain.cones):
            if where.start >= self.problem.extras:  # the outer level's own, so H is all its force
                at[where], weights[where] = priced[where], 1.0
                gap[where] = at[where] - cone.project(at[where] - push[where])
            elif largest(self.z[where] / scaling.unit[where]) < 1e-3 * largest(priced[where]):
                at[where], push[where] = priced[where], force[where]
            else:
                continue
            cones[number] = (cone, where)
        curvature = scaling.scale(self.outer.jacobian(self.at)).scaled(
            weights / self.strength, ones
        )
        matrix = assemble([(1.0, inner, every), (1.0, curvature, every)], len(every))
        domain = Domain(self.cone.lower, self.cone.upper, cones)
        step = face_solver(matrix, domain, at, push, max(1e-7 * weight, 1e-15))(gap) * scaling.unit
        if not np.isfinite(step).all():
            return self.z
        room = np.where(step > 0, scaling.domain.upper - self.z, self.z - scaling.domain.lower)
        limiting = (np.abs(step) > 1e-4 * largest(step / scaling.unit) * scaling.unit) & (room > 0)
        length = (room[limiting] / np.abs(step[limiting])).min(initial=1.0)
        length = min(length, 10 / (largest(step / scaling.unit) or 1))
        return scaling.domain.landed(self.z, self.z + length * step, 1e-6)


def contacts(
    system: System, scaling: Scaling, strict: Scaling, z: Array
) -> tuple[Array, Array, Array]:
    """At a solution: the entries on a lower bound, on an upper one, and held there by a force."""
    domain, value = system.domain, system.operator(z)
    touch = 1e-10 * np.maximum(np.abs(z), np.minimum(1e3 * strict.unit, 1e-2 * scaling.unit))
    low, high = z - domain.lower <= touch, domain.upper - z <= touch
    # A force counts only if it stands well clear of the error.
    threshold = max(1e-11, 1e3 * largest(strict.gap(z, value)))
    held = np.abs(value) > threshold * np.maximum(strict.force, 1e-3 * scaling.force)
    return low, high, held & (low | high)


def _critical_cone(system: System, scaling: Scaling, strict: Scaling, z: Array) -> Domain:
    domain, value = system.domain, system.operator(z)
    low, high, held = contacts(system, scaling, strict, z)
    v = z / scaling.unit - value / scaling.force
    slack = 1e-10 * np.minimum(strict.force / scaling.force, 1.0)
    cones = [(cone.derivative(v[at], (-slack[at][0], 1e-10)), at) for cone, at in domain.cones]
    return Domain(np.where(low | held, 0, -np.inf), np.where(high | held, 0, np.inf), cones)


def _stiffened(matrix: Jacobian, invariants: Matrix, unit: Array) -> Jacobian:
    """Add curvature across the invariants, which J lacks where a kernel such as x**3 is flat."""
    size = matrix.shape[0]
    rows = sparse.csr_array(invariants @ sparse.diags_array(unit))
    lengths = np.sqrt(rows.multiply(rows).sum(axis=1))
    rows = sparse.csr_array(sparse.diags_array(0.1 / np.where(lengths > 0, lengths, 1)) @ rows)
    rows.resize((rows.shape[0], size))
    extra = Jacobian(sparse.csr_array((size, size)), sparse.csr_array(rows.T), rows)
    return assemble([(1.0, matrix, np.arange(size)), (1.0, extra, np.arange(size))], size)
