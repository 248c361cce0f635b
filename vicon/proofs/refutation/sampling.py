"""Feasible points for searches and estimates: near and far, inside and at the edges.

Each lies on a segment from a centre in the relative interior of X towards a random target. The
direction is projected on X's affine hull, a ratio test cuts the step at the linear inequalities,
and backtracking keeps it inside the curved constraints. Targets are spread over many orders of
magnitude, since monotonicity may fail only very near a bound or very far out.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import EPS, Array, flat
from vicon.errors import ModelError
from vicon.numeric import points
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.program import Program
from vicon.proofs.bounds.definite import MOST_DENSE, row_basis
from vicon.proofs.bounds.region import region_of
from vicon.symbolic import trees
from vicon.tolerances import ROUNDING, TINY

_MOST_CONIC_TESTS = 3000
_MANY = 200  # variables, from which a projection costs too much to improve a feasible centre
_ROW_ERROR = ROUNDING / 2  # of its terms, by which a feasible point may miss a linear row
_CONE_ERROR = 4 * EPS  # of its largest entry, by which it may miss a conic constraint
_ACTIVE = EPS**0.75  # a row with this relative slack is taken as tight when a point is corrected
_LEAST_ROOM = EPS**0.6  # in its unit, the least weight of an entry near zero in that correction


@Derived
def sampler_of(instance: Instance) -> Sampler:
    return Sampler(instance)


def _residual(constraint: cp.Constraint) -> Array:
    """CVXPY's residual, except for the cones for which that takes a solve."""
    if isinstance(constraint, cp.ExpCone):
        x, y, z = (flat(arg.value) for arg in constraint.args)
        curved = np.where(y > 0, np.minimum(y * np.exp(x / y) - z, np.hypot(x, y)), x)
        return np.max([curved, -y, -z], axis=0)
    if isinstance(constraint, cp.PowCone3D):
        x, y, z, share = (flat(arg.value) for arg in (*constraint.args, constraint.alpha))
        return np.max([np.abs(z) - np.abs(x) ** share * np.abs(y) ** (1 - share), -x, -y], axis=0)
    return constraint.residual


class Sampler:
    def __init__(self, instance: Instance) -> None:
        self.instance, region = instance, region_of(instance)
        self.region = region.explicit if region.explicit.has_room else region
        self.feasible, self.size = self.region.feasible, instance.feasible.size
        conic = [r.constraint for r in self.feasible.of_kind("conic")]
        self._in_cones = np.zeros(self.size, bool)
        for variable in trees.variables(conic):
            self._in_cones[instance.layout.index[variable.id]] = True
        self._x = cp.Parameter(self.size)
        self._conic = self.feasible.copies(conic, self._x)
        self._conic += [d for c in self._conic for arg in c.args for d in arg.domain]
        slow = sum(isinstance(c, cp.PowConeND | cp.RelEntrConeQuad) for c in self._conic)
        self._spent, self._price = 0, len(self._conic) + 100 * slow

    def value(self, x: Array) -> Array | None:
        """F(x), or None outside the domain of F or of a cost."""
        try:
            operator = self.instance.operator
            values = operator.values(x) if isinstance(operator, Program) else operator(x)
        except ModelError:
            raise
        except (ArithmeticError, ValueError):  # from a callable, such as math.exp(1e3)
            return None
        # Every term counts: tanh would hide the inf that entr has outside its domain.
        defined = all(np.isfinite(guard.values(x)).all() for guard in self.instance.guards)
        return values[-self.size :] if defined and np.isfinite(values).all() else None

    def jacobian(self, x: Array) -> Jacobian | None:
        try:
            return None if self.value(x) is None else self.instance.operator.jacobian(x)
        except (ArithmeticError, ValueError):
            return None

    def contains(self, x: Array, conic: bool = True) -> bool:
        """Whether x is feasible up to rounding. The conic constraints are slow to evaluate."""
        feasible = self.feasible
        if not ((feasible.lower <= x) & (x <= feasible.upper)).all():
            return False
        if len(self.region.rhs) and not (feasible.linear.violation(x) <= _ROW_ERROR).all():
            return False
        if len(feasible.smooth) and not (feasible.smooth_rows(x) <= 0).all():
            return False
        if not conic or not self._conic:
            return True
        return all((gap <= _CONE_ERROR * np.abs(x).max()).all() for gap in self.conic_residuals(x))

    def leeway(self, x: Array, y: Array) -> Array:
        """How far each entry of two points that `contains` passes may be from truly feasible."""
        return self._in_cones * 2 * _CONE_ERROR * max(np.abs(x).max(), np.abs(y).max())

    def conic_residuals(self, x: Array) -> list[Array]:
        """By how much each conic constraint, and each domain that it implies, fails."""
        self._x.value, found = np.nan_to_num(x), []
        for constraint in self._conic:
            try:
                with warnings.catch_warnings():  # the rarer cones' residuals come from a solver
                    warnings.simplefilter("ignore")
                    found.append(flat(_residual(constraint)))
            except (TypeError, ValueError, cp.SolverError):
                found.append(np.array([np.nan]))
        return found

    @cached_property
    def _normals(self) -> Array:
        hull = self.region.hull
        general = np.flatnonzero(np.diff(hull.indptr) > 1)
        if len(general) * self.size > MOST_DENSE**2:
            general = general[:0]
        return row_basis(hull[general].toarray() * self._freedom)

    @cached_property
    def _freedom(self) -> Array:
        hull, units = self.region.hull, self.region.units.copy()
        units[hull.indices[hull.indptr[:-1][np.diff(hull.indptr) == 1]]] = 0
        return units

    def along(self, direction: Array) -> Array:
        """The direction without its part across the equalities."""
        v = np.where(self._freedom > 0, direction / self.region.units, 0.0)
        for _ in range(2 if self._normals.size else 0):
            v = v - self._normals @ (self._normals.T @ v)
        return v * self._freedom

    def corrected(self, x: Array) -> Array:
        """Remove what a solver's tolerance or rounding has added to the equalities."""
        region, lower, upper = self.region, self.feasible.lower, self.feasible.upper
        x = np.clip(x, lower, upper)
        if not len(region.rhs) or (self.feasible.linear.violation(x) <= _ROW_ERROR / 4).all():
            return x
        gap = region.rows @ x - region.rhs
        rows = np.flatnonzero(region.equal | (gap > -_ACTIVE * (abs(region.rows) @ np.abs(x))))
        if len(rows) * self.size > MOST_DENSE**2 / 10:
            return x
        room = np.minimum(np.minimum(x - lower, upper - x), np.abs(x) + _LEAST_ROOM * region.units)
        matrix = region.rows[rows].toarray() * room
        norms = np.maximum(np.abs(matrix).sum(axis=1), TINY)
        step = np.linalg.lstsq(matrix / norms[:, None], gap[rows] / norms, rcond=None)[0]
        return np.clip(x - room * step, lower, upper)

    @cached_property
    def centre(self) -> Array:
        """A point well inside the set, where F is defined."""
        inner = self.region.inner_point
        if self.size > _MANY and not self.region.is_box:
            for x in filter(self._is_admissible, map(self.corrected, self._interior_points())):
                return x
        anchor = self.instance.anchor
        if self.region.is_box:
            return anchor
        candidates = [] if inner is None else [(inner + anchor) / 2, inner]
        if not self.feasible.is_polyhedral or inner is None:
            mean = np.mean([anchor, *points.scattered(self.feasible, anchor, 9)], axis=0)
            candidates += [mean, *(0.99 * mean + 0.01 * x for x in candidates)][::-1]
        found = next(filter(self._is_admissible, map(self.corrected, candidates)), None)
        return self.corrected(anchor) if found is None else found

    def _interior_points(self) -> Iterator[Array]:
        """Candidates that take one solve each."""
        if (x := self.region.inner_point) is not None:
            yield x
        if (x := self.feasible.programs.central_point()) is not None:
            yield x

    def _is_admissible(self, x: Array) -> bool:
        return self.contains(x) and self.value(x) is not None

    def max_step(self, x: Array, direction: Array) -> float:
        """How far the linear constraints let x move along a direction."""
        rows, rhs = self.region.inequalities
        speed = rows @ direction
        closing = speed > ROUNDING * (self._row_sizes @ np.abs(direction))
        room = np.maximum(rhs - rows @ x, 0)[closing]
        return float((room / speed[closing]).min(initial=np.inf))

    @cached_property
    def _row_sizes(self) -> Array:
        return abs(self.region.inequalities[0])

    def toward(self, x: Array, target: Array, share: float = 0.999) -> Array:
        """A feasible point on the way from x to a target."""
        target = np.clip(target, self.feasible.lower, self.feasible.upper)
        if self.region.is_box:
            return target + (1 - share) * np.clip(x - target, -self._margin, self._margin)
        if self.feasible.closed_form is not None:
            target = self.feasible.closed_form(target)
        direction = self.along(target - x)
        step = share * min(1.0, self.max_step(x, direction))
        for k in range(0 if self.feasible.is_polyhedral else 16):
            # Past its budget the search goes on unguided. Witnesses are always checked in full.
            guided = self.feasible.closed_form is None and self._spent < _MOST_CONIC_TESTS
            self._spent += self._price * guided
            if self.contains(x + step * direction, conic=guided):
                break
            step /= 2 ** (1 + k // 4)  # ever faster, since a loose bound sets the target far off
        return np.clip(x + step * direction, self.feasible.lower, self.feasible.upper)

    @cached_property
    def _margin(self) -> Array:
        return np.minimum(self.lengths, np.maximum(np.abs(self.centre), 1.0))

    @cached_property
    def lengths(self) -> Array:
        """A typical distance for each variable."""
        low, high = self.region.box
        has_width = np.isfinite(high - low) & (low < high)
        return np.where(has_width, high - low, np.maximum(np.abs(self.centre), 1.0))

    def points(self, count: int, farthest: float = 8.0) -> Iterator[Array]:
        """The centre, then random points up to 10**farthest typical distances away."""
        rng, centre = np.random.default_rng(0), self.centre
        low, high = self.region.box
        bounded = np.isfinite(high - low)
        yield centre
        for k in range(1, count):
            spread = farthest * min(1.0, 2 * k / count)
            decades = rng.uniform(-spread, spread, self.size if k % 2 else 1)
            jump = self.lengths * 10.0**decades * rng.standard_normal(self.size)
            edge = np.where(np.isfinite(low), low + np.abs(jump), high - np.abs(jump))
            target = np.where(np.isfinite(edge) & (k % 4 < 3), edge, centre + jump)
            share = rng.uniform(size=self.size) if k % 3 else rng.beta(0.15, 0.15, self.size)
            if k % 7:
                target = np.where(bounded, low + share * (high - low), target)
            crowd = 1
            if k % 5 == 0:  # one variable far out, and the others at their least
                floor = np.where(np.isfinite(low), low, centre)
                lone = np.arange(self.size) == rng.integers(self.size)
                target = np.where(lone, np.where(bounded, high, target), floor)
                crowd = self.size  # even all together, they stay near it
            yield self.toward(centre, target, 1 - 10.0 ** -rng.uniform(1, 4) / crowd)
