"""The outer level of a selection, linearised at a solution z of the inner system G.

With G's Jacobian J and critical cone C at z, and the outer level's map H, the point is the selected
one if

    H(z) + J d  lies in the dual cone of C,  for some d in C.

This linear complementarity problem is solved by the proximal point method. If it has no solution,
the method's residual r tends to H's part along the set of solutions, the reduced gradient. For a
small eta, z + eta d then nearly solves G + eta H, with the error eta r. A Newton step on that error
moves along the solutions, and is accurate to rounding however small eta is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling, face_solver, inward, term_sizes
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.critical import CLEAR, backward_error, critical_cone, defined_beside
from vicon.numeric.jacobian import Jacobian, assemble
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine, Operator
from vicon.tolerances import DEFAULT_TOL, ROUNDING, TINY

SOLVED = ROUNDING / 4  # a residual that further steps cannot be expected to lower
NEARBY = 1e-2  # a move, in scaled units, that is short but far above any error
_SMALL = 1e-5  # a row is measured by its own terms, down to this share of the largest
_FLAT = 1e5  # curvature below this multiple of the Jacobian's own error counts as none
_PROXIMITIES = (1e-3, 1e-6, 1e-9)  # falling slowly, so that each solve starts near its answer
_MOST_REFINEMENTS = 4  # proximal steps at the least proximity
_LEAST_CURVATURE = 1e-7  # added to H's, so that a linear objective has a Newton step
_LONGEST_STEP = 10.0  # in scaled units


@dataclass(frozen=True, eq=False)
class Selection:
    """A bilevel problem on one z. Entries from `extras` on serve the outer level's constraints."""

    inner: System
    outer: Operator
    extras: int
    invariants: Matrix | None = None  # rows a for which a' x is the same at all solutions
    penalties: Array | None = None  # with which `inner` holds each invariant at its value

    def augmented(self, z: Array) -> Selection:
        """The problem with G + A'W A (x - z), which has the same solutions if z is one.

        The penalties W add the curvature that G lacks where a term such as x**3 is flat.
        """
        inner, size = self.inner, len(z)
        if self.invariants is None or self.penalties is not None or inner.operator.is_affine:
            return self
        scaling = Scaling.balanced(inner, self._off_flats(z))
        rows = sparse.csr_array(self.invariants, copy=True)
        rows.resize((rows.shape[0], size))
        lengths = rows.multiply(rows) @ (scaling.unit / scaling.force)
        penalties = NEARBY / np.where(lengths > 0, lengths, np.inf)
        left = sparse.csr_array(rows.T @ sparse.diags_array(penalties))
        penalty = Affine(Jacobian(sparse.csr_array((size, size)), left, rows), np.zeros(size), z)
        return replace(self, inner=inner.plus(1.0, penalty), penalties=penalties)

    def _off_flats(self, z: Array) -> Array:
        """z, or a point nearby if some of G's terms vanish at z and so give it no scale."""
        operator, domain, size = self.inner.operator, self.inner.domain, self.inner.size
        sizes = critical_cone(self.inner, z).sizes[:size]
        way = np.where(sizes > 0, sizes, largest(sizes) or 1.0)
        way = np.r_[way * np.random.default_rng(0).uniform(size=size), np.zeros(len(z) - size)]
        closer, farther = (inward(domain, z, share * way) for share in (DEFAULT_TOL, NEARBY))
        is_flat = (operator.magnitude(closer) > 2 * operator.magnitude(z))[:size].any()
        return farther if is_flat and np.isfinite(operator(farther)).all() else z

    def defined(self, z: Array, depth: Array) -> Array:
        """z, or a point just inside if H is undefined on the bounds that z touches."""
        return defined_beside(self.outer, self.inner.domain, z, depth)

    def is_open(self, z: Array) -> Array:
        """The entries that G does not press on a bound."""
        operator = self.inner.operator
        return np.abs(operator(z)) <= DEFAULT_TOL * self.inner.domain.uniform(operator.magnitude(z))

    def scaling(self, z: Array) -> tuple[Scaling, float]:
        """G's balanced scaling at a solution, and the weight at which H is as strong as G."""
        scaling, inner, domain = Scaling.balanced(self.inner, z), self.inner, self.inner.domain
        # Between narrow bounds far from zero, a unit below the entry's size would make J look flat.
        unit = domain.uniform(np.maximum(scaling.unit, np.abs(z)))
        scaling = Scaling(domain, unit, scaling.unit * scaling.force / unit)
        at = self.defined(z, NEARBY * unit)
        far, near = (term_sizes(self.outer, domain, at, s * scaling.unit) for s in (1, _SMALL))
        # A term that vanishes at z, as x**4 does, counts as it is a unit away; exp(x) does not.
        vanishes = (CLEAR * far > near) & (near > 2 * self.outer.magnitude(at))
        forces = np.where(vanishes, far, np.minimum(far, near / _SMALL)) / scaling.force
        forces[~np.isfinite(forces) | (np.arange(len(z)) >= inner.size)] = 0
        # Entries that G does not involve have no scale but the one that H gives them.
        slopes, ones = inner.operator.jacobian(z).absolute, np.ones(len(z))
        is_idle = (inner.operator.magnitude(z) == 0) & (slopes @ ones + slopes.T @ ones == 0)
        is_open = self.is_open(z)
        strength = largest(forces[is_open & ~is_idle]) or largest(forces[is_open])
        weight = 1 / (strength or largest(forces) or 1.0)
        if is_idle.any():
            both = Scaling.balanced(inner.plus(weight, self.outer), at)
            unit = domain.uniform(np.where(is_idle, both.unit, scaling.unit))
            scaling = Scaling(domain, unit, scaling.unit[0] * scaling.force[0] / unit)
        return scaling, weight


class Tangent:
    """The linearised problem at z, in scaled units and in the basis of the critical cone.

    `error` is the reduced gradient relative to H's terms.
    """

    def __init__(self, problem: Selection, z: Array, clock: Clock) -> None:
        self.problem, self.z, self.clock = problem, z, clock
        inner = problem.inner
        self.scaling = scaling = problem.scaling(z)[0]
        miss = min(backward_error(inner, z), DEFAULT_TOL)
        self.cone = cone = critical_cone(inner, z, max(CLEAR, 16 * miss))
        self.matrix = cone.in_basis(scaling.scale(inner.operator.jacobian(z)))
        if cone.bending.any():
            self.matrix = self.matrix.plus(cone.bending * scaling.unit / scaling.force)
        sizes = np.where(cone.sizes > 0, cone.sizes, largest(z[: inner.size]) or 1.0)
        self.at = problem.defined(z, ROUNDING**2 * sizes)
        terms = inner.domain.uniform(problem.outer.magnitude(self.at) / scaling.force)
        self.terms = np.where(cone.is_open, terms, 0.0)
        self.strength = largest(self.terms) or 1.0
        h = np.where(cone.is_open, cone.coordinates(problem.outer(self.at) / scaling.force), 0.0)
        self.h, self.terms = h / self.strength, self.terms / self.strength
        self.d, self.level, self.error = np.zeros(len(z)), 1.0, np.inf
        if np.isfinite(self.h).all() and np.isfinite(self.terms).all():
            self._solve()

    def _solve(self) -> None:
        least = _FLAT * self.problem.inner.noise
        self._measure()
        for proximity in [p for p in _PROXIMITIES if p > least] + [least] * _MOST_REFINEMENTS:
            if self.error <= EPS:
                return
            before, self.d = self.error, self._proximal_step(proximity)
            self._measure()
            if proximity == least and self.error > before / 2:
                return

    def _gap(self, d: Array, value: Array) -> Array:
        ones = np.ones(len(d))
        return Scaling(self.cone.domain, ones, ones).gap(d, value)

    def _measure(self) -> None:
        value = self.h + self.matrix @ self.d
        gap, added = self._gap(self.d, value), self.matrix.absolute @ np.abs(self.d)
        # A huge price that only holds its entry on a bound must not drown the others.
        is_pressed = (gap == 0) & (np.abs(value) > NEARBY * self.terms)
        self.level = largest(self.terms[~is_pressed]) or 1.0
        noise = 8 * self.problem.inner.noise * self.problem.inner.domain.uniform(added)
        gap = np.maximum(np.abs(gap) - noise, 0)
        terms = np.where(self.terms, self.terms, self.level)
        # A tiny row must not decide between two points, nor may it be called right when it is not.
        tiny = min(largest(gap / terms), DEFAULT_TOL)
        self.error = max(largest(gap / (terms + _SMALL * self.level)), tiny)

    def _proximal_step(self, proximity: float) -> Array:
        """The solution of h + J d + proximity * (d - self.d) on the critical cone."""
        self.clock.check_time()
        domain, value = self.cone.domain, self.h + self.matrix @ self.d
        step = face_solver(self.matrix, domain, self.d, value, proximity)(self._gap(self.d, value))
        if not np.isfinite(step).all():
            return self.d
        # Most often the same bounds still hold, and this one linear solve is the answer.
        d, after = self.d + step, value + self.matrix @ step + proximity * step
        if largest(self._gap(d, after)) <= ROUNDING * (self.level + largest(d)):
            return domain.project(d)
        matrix = self.matrix.plus(np.full(len(d), proximity))
        system = System(Affine(matrix, self.h - proximity * self.d), domain, len(d))
        found, error = polish(system, domain.project(d), clock := self.clock.inner(), DEFAULT_TOL)
        return found if error <= DEFAULT_TOL else Solver(clock).solve(system, self.d)[0]

    def certificate(self, share: float) -> tuple[Array, Array | None]:
        """d in the user's units, and the invariants' multipliers.

        Entries below `share` of the largest become zero, since a row in which everything should be
        zero has no terms for an error to be relative to.
        """
        d = np.where(np.abs(self.d) > share * max(largest(self.d), self.level), self.d, 0.0)
        d = self.cone.direction(d) * self.scaling.unit * self.strength
        invariants, penalties = self.problem.invariants, self.problem.penalties
        if invariants is None or penalties is None:
            return d, None
        return d, penalties * (invariants @ d[: self.problem.inner.size])

    def newton_step(self, eta: float) -> Array:
        """The Newton step for the outer problem, along the set of solutions.

        `eta` is a weight of H at which G's curvature outweighs H's.
        """
        problem, scaling, cone, z = self.problem, self.scaling, self.cone, self.z
        inner, every = problem.inner, np.arange(len(z))
        value = np.where(cone.is_open, self.h + self.matrix @ self.d, 0.0)
        gap = self._gap(self.d, value)
        # H is weighed by the rows that are still wrong, which may be far smaller than the others.
        curvature = scaling.scale(problem.outer.jacobian(self.at))
        stiffness = self.terms + curvature.absolute @ (1.0 * cone.is_open) / self.strength
        is_wrong = np.abs(gap) > SOLVED * self.terms
        weight = eta / (largest(stiffness[is_wrong]) or self.level)
        gap = weight * cone.direction(gap * is_wrong)
        # A constraint that binds only against H is curved too. Its multiplier for that is in d.
        is_price = (every >= inner.size) & (every < problem.extras)
        prices = np.clip(weight * cone.direction(self.d), -NEARBY, NEARBY) * is_price
        moved = z / scaling.unit + prices
        slopes = inner.operator.jacobian(scaling.domain.project(moved * scaling.unit))
        parts = [(1.0, scaling.scale(slopes), every), (weight / self.strength, curvature, every)]
        lower, upper = cone.domain.lower.copy(), cone.domain.upper.copy()
        point, push = self.d.copy(), value.copy()
        if len(at := inner.domain.coned):
            force = inner.operator(z) / scaling.force + weight * cone.direction(value)
            lower[at], upper[at], point[at], push[at] = -np.inf, np.inf, moved[at], force[at]
            gap[at] = inner.domain.batch.slope(moved[at] - force[at]) @ gap[at]
        face, proximity = (
            Domain(lower, upper, inner.domain.cones),
            max(_LEAST_CURVATURE * eta, 4 * EPS),
        )
        step = face_solver(assemble(parts, len(z)), face, point, push, proximity)(gap)
        return step * scaling.unit if np.isfinite(step).all() else 0 * z

    def moved(self, step: Array) -> Array:
        """z after a step, which ends where an entry meets a bound or a pressing force is spent."""
        domain, z, scaled = self.scaling.domain, self.z, np.abs(step) / self.scaling.unit
        room = np.where(step > 0, domain.upper - z, z - domain.lower)
        is_off = np.where(step > 0, self.cone.domain.upper, self.cone.domain.lower) != 0
        limits = is_off & (scaled > _SMALL * largest(scaled))
        operator = self.problem.inner.operator
        force, change = operator(z), operator.jacobian(z) @ step
        is_spent = ~self.cone.is_open & (force * change < 0) & (domain.lower < domain.upper)
        is_spent &= np.abs(change) > _SMALL * largest(scaled) * self.scaling.force
        is_spent[domain.coned] = False
        lengths = np.r_[room[limits] / np.abs(step[limits]), -force[is_spent] / change[is_spent]]
        length = lengths.min(initial=1.0)
        length = min(length, _LONGEST_STEP / (largest(scaled) + TINY))
        return domain.landed(z, z + length * step, DEFAULT_TOL)
