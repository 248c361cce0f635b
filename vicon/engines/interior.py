"""Newton steps along the central path, for when the bounds that hold cannot yet be guessed.

Each finite bound and each cone gets a dual slack. The path is

    G(z) = sum of the slacks,    distance to the boundary * slack = mu,

with the Jordan product on cones. It is followed by Mehrotra's predictor and corrector. Iterates
stay strictly inside the box, so G is never asked for its value on a bound.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.backends.factors import LinearSolver
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.kkt import System

_MOST_STEPS = 150


class _Boundary:
    """The distances to a domain's boundary as one vector: lower bounds, upper bounds, cones."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.size = domain, len(domain.lower)
        self.moving = domain.lower < domain.upper
        below = np.flatnonzero(np.isfinite(domain.lower) & self.moving)
        above = np.flatnonzero(np.isfinite(domain.upper) & self.moving)
        self.flat = start = len(below) + len(above)
        self.cones = [(c, slice(start, start := start + len(c.identity))) for c, _ in domain.cones]
        self.index = np.concatenate([below, above, domain.coned])
        self.sign, self.origin = np.ones(start), np.zeros(start)
        self.sign[len(below) : self.flat] = -1
        self.origin[: self.flat] = np.concatenate([domain.lower[below], domain.upper[above]])
        self.identity = np.concatenate([np.ones(self.flat), *(c.identity for c, _ in self.cones)])

    def distance(self, y: Array) -> Array:
        return self.sign * (y[self.index] - self.origin)

    def scatter(self, slack: Array) -> Array:
        return np.bincount(self.index, self.sign * slack, self.size)

    def times(self, a: Array, b: Array) -> Array:
        result = a * b
        for cone, at in self.cones:
            result[at] = cone.multiplier(a[at]) @ b[at]
        return result

    def divide(self, b: Array, a: Array) -> Array:
        result = b / a
        for cone, at in self.cones:
            result[at] = np.linalg.solve(cone.multiplier(a[at]), b[at])
        return result

    def stiffness(self, distance: Array, slack: Array, extra: float) -> Matrix:
        """How the sum of the slacks falls as y moves, at a fixed product; plus a diagonal."""
        flat = slice(self.flat)
        diagonal = np.bincount(self.index[flat], slack[flat] / distance[flat], self.size) + extra
        blocks = self.domain.blocks(
            [
                np.linalg.solve(cone.multiplier(distance[at]), cone.multiplier(slack[at]))
                for cone, at in self.cones
            ]
        )
        return diagonal if blocks is None else blocks + sparse.diags_array(diagonal)

    def longest(self, point: Array, direction: Array) -> float:
        """The step at which a point inside meets the boundary, up to a little over 1."""
        shrink = -direction[: self.flat] / point[: self.flat]
        length = 1 / max(shrink.max(initial=0.0), 0.9)
        for cone, at in self.cones:
            while length > 1e-12 and cone.least(point[at] + length * direction[at]) <= 0:
                length *= 0.9
        return length


@dataclass(frozen=True)
class _Point:
    y: Array
    distance: Array  # kept apart from y, in which it would be lost to rounding
    slack: Array
    excess: Array  # G(y) less the sum of the slacks

    @property
    def mu(self) -> float:
        return float(self.distance @ self.slack) / max(len(self.slack), 1)


class _Path:
    def __init__(self, system: System, scaling: Scaling) -> None:
        self.system, self.scaling = system, scaling
        self.domain = system.domain.scaled(scaling.unit)
        self.boundary = _Boundary(self.domain)

    def unscaled(self, y: Array) -> Array:
        return np.clip(y * self.scaling.unit, self.system.domain.lower, self.system.domain.upper)

    def excess(self, y: Array, slack: Array) -> Array:
        value = self.system.operator(self.unscaled(y)) / self.scaling.force
        return (value - self.boundary.scatter(slack)) * self.boundary.moving

    def enter(self, z: Array) -> _Point | None:
        """A well centred point near z, as deep inside as G allows."""
        domain, boundary = self.domain, self.boundary
        for depth in 10.0 ** -np.arange(12):
            margin = depth * np.minimum(0.5, (domain.upper - domain.lower) / 4)
            y = np.clip(z / self.scaling.unit, domain.lower + margin, domain.upper - margin)
            for cone, at in domain.cones:
                y[at] = cone.project(y[at]) + cone.identity / 2
            size, distance = largest(self.excess(y, 0 * boundary.identity)), boundary.distance(y)
            if size < 1e3 * np.sqrt(len(y)) and (distance[: boundary.flat] > 0).all():
                slack = boundary.divide(max(size, 1.0) * boundary.identity, distance)
                return _Point(y, distance, slack, self.excess(y, slack))
        return None

    def solver(self, point: _Point) -> LinearSolver:
        jacobian = self.scaling.scale(self.system.operator.jacobian(self.unscaled(point.y)))
        proximity = np.clip(1e-4 * max(point.mu, largest(point.excess)), 1e-13, 1e-4)
        matrix = jacobian.plus(self.boundary.stiffness(point.distance, point.slack, proximity))
        moving = np.flatnonzero(self.boundary.moving)
        solve = (matrix if len(moving) == len(point.y) else matrix.part(moving)).solver()
        return lambda b: np.bincount(moving, solve(b[moving]), len(b))

    def direction(
        self, point: _Point, solve: LinearSolver, target: Array
    ) -> tuple[Array, Array, Array]:
        """The changes in y, distance and slack that aim at distance * slack = target."""
        boundary, distance, slack = self.boundary, point.distance, point.slack
        drift = boundary.divide(target, distance) - slack
        dy = solve(boundary.scatter(drift) - point.excess)
        change = boundary.sign * dy[boundary.index]
        return dy, change, drift - boundary.divide(boundary.times(slack, change), distance)

    def advance(self, point: _Point, width: float) -> _Point | None:
        """One step, which keeps |excess| <= width * mu or lowers the excess."""
        boundary, solve, mu = self.boundary, self.solver(point), point.mu

        def reach(change: Array, shift: Array) -> float:
            longest = boundary.longest
            return min(longest(point.distance, change), longest(point.slack, shift))

        _, change, shift = self.direction(point, solve, 0 * boundary.identity)
        length = min(reach(change, shift), 1.0)
        left = (point.distance + length * change) @ (point.slack + length * shift)
        centring = (left / (point.distance @ point.slack)) ** 3 if mu else 0.0
        error = float(np.linalg.norm(point.excess))
        goal = max(centring * mu, 1e-3 * mu, min(mu, 0.1 * (error - 1e-13) / width))
        targets = [
            goal * boundary.identity - boundary.times(change, shift),
            mu / 2 * boundary.identity,
        ]
        for target, shortest in zip(targets, (0.1, 1e-8), strict=True):
            dy, change, shift = self.direction(point, solve, target)
            length = min(0.995 * reach(change, shift), 1.0) if np.isfinite(dy).all() else 0.0
            while length >= shortest:
                new = self._along(point, length, dy, change, shift)
                allowed = max((1 - 0.05 * length) * error, width * new.mu, 1e-13)
                if np.linalg.norm(new.excess) <= allowed and new.mu <= max(2 * mu, error):
                    return new
                length /= 2
        return None

    def _along(
        self, point: _Point, length: float, dy: Array, change: Array, shift: Array
    ) -> _Point:
        boundary, y, slack = self.boundary, point.y + length * dy, point.slack + length * shift
        excess = self.excess(y, slack)
        if not self.system.operator.is_affine:
            # Let the slacks take up what the linearisation missed, as far as they can.
            missed = boundary.sign * (excess - (1 - length) * point.excess)[boundary.index]
            taken = np.clip(missed, -slack / 2, slack) * (np.arange(len(slack)) < boundary.flat)
            slack, excess = slack + taken, excess - boundary.scatter(taken)
        return _Point(y, point.distance + length * change, slack, excess)


def central_path(system: System, z: Array, clock: Clock) -> Iterator[Array]:
    """Points ever closer to a solution, each worth a try with Newton steps on its face."""
    path = _Path(system, Scaling.balanced(system, z, system.operator(z)))
    if (point := path.enter(z)) is None:
        return
    width = 10 * max(1.0, float(np.linalg.norm(point.excess)) / (point.mu or np.inf))
    milestone, offered, record, idle = 1e-6, False, np.inf, 0
    for _ in range(_MOST_STEPS):
        try:
            after = path.advance(point, width)
        except np.linalg.LinAlgError:
            break
        if after is None or idle > 15:
            break
        point, offered = after, False
        clock.step(path.unscaled(point.y))
        progress = max(point.mu, largest(point.excess) * (largest(point.excess) > 1e-13))
        record, idle = (progress, 0) if progress < 0.7 * record else (record, idle + 1)
        if progress < milestone:
            milestone, offered = progress * 1e-2, True
            yield path.unscaled(point.y)
            if progress < 1e-32:
                break
    if not offered:
        yield path.unscaled(point.y)
