"""A primal-dual interior-point method for a complementarity system (Mehrotra, 1992).

Each finite bound and each cone gets a dual slack. The central path is

    G(z) = sum of the slacks,    distance to the boundary o slack = mu,

where o is the plain product on bounds and the Jordan product on cones. A step solves the linearised
equations twice with one factorisation of J + slack / distance. The predictor aims at mu = 0, and
shows how far mu can fall. The corrector aims at that mu, and makes up for the predictor's second
order term. Nothing here needs J to be symmetric, and the start need not meet the constraints.

Iterates stay strictly inside the bounds, so G is never asked for its value on one. The method
only has to find which bounds hold: Newton steps on that face then finish.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian, assemble
from vicon.numeric.kkt import System
from vicon.numeric.poles import pole_orders
from vicon.tolerances import ROUNDING

_MOST_STEPS = 200
_MOST_IDLE = 15  # steps in a row that gain little, after which the path is given up
_NOISE = 8 * ROUNDING  # of a scaled value of G
# The share of the way to the boundary that a very short and a full step may go. A short step that
# went all the way would leave the next one no room.
_TO_BOUNDARY = (0.9, 0.995)
# The least and the greatest share of mu that a step aims at. A deeper cut leaves the path on
# nonlinear systems, and shallower ones waste steps on models that are nearly linear programs.
_CUTS = (1e-3, 0.25)
# Added to the scaled diagonal, times the error that is left. An affine G is its own linearisation,
# so its steps need no restraint, and it may start far inside: a start too near the boundary creeps.
_PROXIMITY, _AFFINE_PROXIMITY = 1e-4, 1e-10
_AFFINE_DEPTH = 20.0  # in scaled units
_SHORTEST = 1e-8  # step length; a shorter one means that the path is lost
# The face is tried when the error that is left has fallen below the first of these and the guess
# of the bounds has stopped changing, or else below the second; and again at each hundredth of it.
_STEADY_FACE, _ANY_FACE = 1e-5, 1e-11
_EXHAUSTED = ROUNDING**2  # a mu at which distance and slack cannot both be told from zero


class _Boundary:
    """The distances to a domain's boundary as one vector: lower bounds, upper bounds, cones."""

    def __init__(self, domain: Domain) -> None:
        self.domain, self.size = domain, len(domain.lower)
        self.moving = domain.lower < domain.upper
        below = np.flatnonzero(np.isfinite(domain.lower) & self.moving)
        above = np.flatnonzero(np.isfinite(domain.upper) & self.moving)
        count = len(below) + len(above)
        self.flat, self.coned = slice(count), slice(count, None)
        self.cones = domain.batch if domain.cones else None
        self.index = np.concatenate([below, above, domain.coned])
        self.sign, self.origin = np.ones(len(self.index)), np.zeros(len(self.index))
        self.sign[len(below) : count] = -1
        self.origin[self.flat] = np.concatenate([domain.lower[below], domain.upper[above]])
        self.identity = np.ones(len(self.index))
        if self.cones:
            self.identity[self.coned] = self.cones.identity
        self.degree = max(float(self.identity @ self.identity), 1.0)

    def scatter(self, slack: Array) -> Array:
        """The sum of the slacks, as a force on z."""
        return np.bincount(self.index, self.sign * slack, self.size)

    def inverse(self, distance: Array) -> Array:
        result = 1 / distance
        if self.cones:
            result[self.coned] = self.cones.divide(self.cones.identity, distance[self.coned])
        return result

    def longest(self, point: Array, direction: Array) -> float:
        """The step at which a point inside meets the boundary, up to a little over 1."""
        length = -1 / (direction[self.flat] / point[self.flat]).min(initial=-0.9)
        if self.cones:
            return min(length, self.cones.longest(point[self.coned], direction[self.coned]))
        return length


@dataclass(frozen=True, eq=False)
class _Point:
    """A point near the path, in scaled units. A direction from one has the same form."""

    y: Array
    distance: Array  # kept apart from y, in which it would be lost to rounding
    slack: Array


class _Linearised:
    """The Newton equations at one point, factorised."""

    def __init__(
        self, boundary: _Boundary, point: _Point, excess: Array, jacobian: Jacobian, extra: float
    ) -> None:
        self.boundary, self.point, self.excess = boundary, point, excess
        flat, coned = boundary.flat, boundary.coned
        self.ratio = point.slack / point.distance
        diagonal = np.bincount(boundary.index[flat], self.ratio[flat], boundary.size) + extra
        if boundary.cones:
            self.root = boundary.cones.nesterov_todd(point.distance[coned], point.slack[coned])
            every, blocks = np.arange(boundary.size), boundary.domain.placed(self.root.square)
            jacobian = assemble([(1.0, jacobian, every), (1.0, blocks, every)], boundary.size)
        matrix, self.moving = jacobian.plus(diagonal), np.flatnonzero(boundary.moving)
        self.solve = (matrix if boundary.moving.all() else matrix.part(self.moving)).solver()

    def direction(self, mu: float, predictor: _Point | None = None) -> _Point:
        """The Newton direction towards the path at mu, less a predictor's second order term."""
        boundary, point, coned = self.boundary, self.point, self.boundary.coned
        target = mu if predictor is None else mu - predictor.distance * predictor.slack
        drift = target / point.distance - point.slack
        if cones := boundary.cones:
            root, wanted = self.root, mu * cones.identity
            if predictor is not None:
                pair = root.apply(predictor.distance[coned]), root.undo(predictor.slack[coned])
                wanted = wanted - cones.times(*pair)
            middle = root.apply(point.distance[coned])
            drift[coned] = root.apply(cones.divide(wanted, middle)) - point.slack[coned]
        dy = np.zeros(boundary.size)
        dy[self.moving] = self.solve((boundary.scatter(drift) - self.excess)[self.moving])
        change = boundary.sign * dy[boundary.index]
        fall = self.ratio * change
        if cones:
            fall[coned] = self.root.square @ change[coned]
        return _Point(dy, change, drift - fall)


class _Path:
    def __init__(self, system: System, z: Array) -> None:
        self.system, self.poles = system, pole_orders(system) >= 0
        self.scaling = scaling = Scaling.balanced(system, z, system.operator(z))
        # The rounding error of a scaled value of G. A base level makes it larger.
        self.noise = _NOISE * max(1.0, largest(system.operator.magnitude(z) / scaling.force) / 100)
        self.boundary = _Boundary(system.domain.scaled(scaling.unit))

    def unscaled(self, point: _Point) -> Array:
        return np.clip(
            point.y * self.scaling.unit, self.system.domain.lower, self.system.domain.upper
        )

    def mu(self, point: _Point) -> float:
        return float(point.distance @ point.slack) / self.boundary.degree

    def excess(self, point: _Point) -> Array:
        """G less the sum of the slacks."""
        value = self.system.operator(self.unscaled(point)) / self.scaling.force
        return (value - self.boundary.scatter(point.slack)) * self.boundary.moving

    def enter(self, z: Array) -> _Point | None:
        """A point near z, as deep inside as G allows, at which all products are equal."""
        boundary, domain = self.boundary, self.boundary.domain
        is_affine = self.system.operator.is_affine
        for depth in [_AFFINE_DEPTH] if is_affine else 0.5 * 10.0 ** -np.arange(12):
            margin = np.minimum(depth, min(2 * depth, 1) * (domain.upper - domain.lower) / 4)
            y = np.clip(z / self.scaling.unit, domain.lower + margin, domain.upper - margin)
            if cones := boundary.cones:
                y[domain.coned] = cones.project(y[domain.coned]) + depth * cones.identity
            distance = boundary.sign * (y[boundary.index] - boundary.origin)
            size = largest(self.excess(_Point(y, distance, 0 * distance)))
            is_tame = is_affine or size < 1e3 * np.sqrt(len(y))
            if is_tame and (distance[boundary.flat] > 0).all():
                mu = max(size, 1.0) * max(largest(margin), 1.0)
                return _Point(y, distance, mu * boundary.inverse(distance))
        return None

    def reach(self, point: _Point, direction: _Point) -> float:
        longest = self.boundary.longest
        return min(
            longest(point.distance, direction.distance), longest(point.slack, direction.slack)
        )

    def advance(self, point: _Point, excess: Array, width: float) -> tuple[_Point, Array] | None:
        """One step, which keeps |excess| <= width * mu or lowers the excess."""
        mu, error = self.mu(point), float(np.linalg.norm(excess))
        jacobian = self.scaling.scale(self.system.operator.jacobian(self.unscaled(point)))
        proximity = _AFFINE_PROXIMITY if self.system.operator.is_affine else _PROXIMITY
        proximity = max(proximity * min(max(mu, largest(excess)), 1.0), _NOISE)
        newton = _Linearised(self.boundary, point, excess, jacobian, proximity)
        predictor = newton.direction(0.0)
        left = self.mu(_along(point, predictor, min(self.reach(point, predictor), 1.0)))
        goal = mu * float(np.clip((left / mu) ** 3, *_CUTS)) if mu else 0.0
        goal = max(goal, min(mu, 0.1 * (error - self.noise) / width))
        # If the corrected step is short, a plain step back to the path is taken instead.
        for aim, second, shortest in ((goal, predictor, 0.1), (mu, None, _SHORTEST)):
            direction = newton.direction(aim, second)
            if not np.isfinite(direction.y).all():
                continue
            reach = self.reach(point, direction)
            length = min(float(np.interp(reach**2, (0, 1), _TO_BOUNDARY)) * reach, 1.0)
            while length >= shortest:
                new, left_over = self._settled(
                    _along(point, direction, length), (1 - length) * excess
                )
                allowed = max((1 - 0.05 * length) * error, width * self.mu(new), self.noise)
                if np.linalg.norm(left_over) <= allowed and self.mu(new) <= max(2 * mu, error):
                    return new, left_over
                length /= 2
        return None

    def _settled(self, point: _Point, expected: Array) -> tuple[_Point, Array]:
        """The point and its excess, once the slacks have taken up what the linearisation missed."""
        boundary, excess = self.boundary, self.excess(point)
        if self.system.operator.is_affine:
            return point, excess
        missed = boundary.sign * (excess - expected)[boundary.index]
        taken = np.clip(missed, -point.slack / 2, point.slack)
        taken[boundary.coned] = 0
        return _Point(point.y, point.distance, point.slack + taken), excess - boundary.scatter(
            taken
        )

    def holding(self, before: _Point, point: _Point) -> Array:
        """Tapia's indicator: the bounds whose distance falls faster than their slack."""
        falls = point.distance * before.slack < point.slack * before.distance
        return falls[self.boundary.flat]

    def on_face(self, point: _Point, holding: Array) -> Array:
        """The point in the system's own units, moved onto the bounds that hold."""
        z, domain, boundary = self.unscaled(point), self.system.domain, self.boundary
        is_near = (point.distance < np.sqrt(_STEADY_FACE))[boundary.flat]
        at = np.flatnonzero(holding & is_near & ~self.poles[boundary.index[boundary.flat]])
        index, moved = boundary.index[at], z.copy()
        moved[index] = np.where(boundary.sign[at] > 0, domain.lower[index], domain.upper[index])
        return moved if np.isfinite(self.system.operator(moved)).all() else z


def _along(point: _Point, direction: _Point, length: float) -> _Point:
    return _Point(
        point.y + length * direction.y,
        point.distance + length * direction.distance,
        point.slack + length * direction.slack,
    )


def central_path(system: System, z: Array, clock: Clock) -> Iterator[Array]:
    """Points ever closer to a solution, each worth a try with Newton steps on its face."""
    path = _Path(system, z)
    if (point := path.enter(z)) is None:
        return
    excess, holding = path.excess(point), np.zeros_like(point.slack[path.boundary.flat], bool)
    width = 10 * max(1.0, float(np.linalg.norm(excess)) / (path.mu(point) or np.inf))
    tried, is_offered, record, idle = np.inf, False, np.inf, 0
    for _ in range(_MOST_STEPS):
        try:
            after = path.advance(point, excess, width)
        except np.linalg.LinAlgError:
            break
        if after is None:
            break
        earlier, holding = holding, path.holding(point, after[0])
        (point, excess), is_offered = after, False
        clock.step(path.unscaled(point))
        left = max(path.mu(point), largest(excess) * (largest(excess) > path.noise))
        record, idle = (left, 0) if left < 0.7 * record else (record, idle + 1)
        is_steady = np.array_equal(earlier, holding)
        if left < min(_STEADY_FACE if is_steady else _ANY_FACE, tried / 100):
            tried, is_offered = left, True
            yield path.on_face(point, holding)
        if left < _EXHAUSTED or idle > _MOST_IDLE:
            break
    if not is_offered:
        yield path.on_face(point, holding)
