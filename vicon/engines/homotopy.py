"""A homotopy that leads to a solution without monotonicity, followed around its turning points.

With P the projection on the domain, z = P(u) solves the system exactly if u is a zero of the normal
map G(P(u)) + u - P(u) (Robinson, 1992). In scaled units, the homotopy is

    H(u, t) = (1 - t) G(z) + t W (z - a) + u - z,    z = P_t(u),

where P_t is P with max(v, 0) smoothed to (v + sqrt(v² + 4 t)) / 2. So z is strictly inside the
domain, where G is defined. At t = 1 there is just one zero. For almost every centre a, the zeros
that join it form a smooth curve that can neither end nor return (Chow, Mallet-Paret and Yorke,
1978). If it stays bounded, as on a bounded set, it leads to t = 0 (Billups and Watson, 2002). The
diagonal W is small on the multipliers, so that the curve keeps close to the feasible set. Its term
also keeps the Jacobian regular where that of G is singular.

Without monotonicity t need not fall steadily along the curve, which is why the central path gets
stuck. So the curve is followed by its length, in u and the level log(t / (1 - t)): a step along the
tangent, and Newton steps back to the curve at right angles to it (Allgower and Georg, 1990). The
determinant of dH/du changes its sign exactly where t turns. If only one of the two happens, a step
has jumped to another branch, and is taken again at half the length.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from vicon.arrays import EPS, Array, largest
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock, checkpoint
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian, assemble
from vicon.numeric.kkt import System

_DUAL_PULL = 1e-3  # W on the multipliers; it is 1 elsewhere
_SCATTER = 0.1  # of the centre about the start, in units: it breaks the ties of a symmetric model
_LAST_LEVEL = 30.0  # and its negative: there t or 1 - t is all but lost to rounding
_FIRST_OFFER, _OFFER_GAP = -5.0, 2.0  # the levels at which Newton steps on G itself get a try
_LEVEL_UNIT = 3.0  # a change of level that is as long as a change of u by its own size
_MOST_TRIES = 1500  # steps, taken or not; a game of 100 by 100 needs about a fifth of them
_SHORTEST, _LONGEST = 1e-9, 3.0  # step lengths; below the first, the curve is lost
_GROWTH = (2.0, 2.0, 1.4, 1.0, 1.0, 1.0)  # of the length, by the corrections that a step needed
_ON_CURVE = 1e-3  # of a step's length: a correction that is the last one
_LEAST_COSINE = 0.7  # between the tangents at the two ends of a step
_FARTHEST = 1e10  # units; a curve that gets there has run away
_FIRST_CORRECTIONS = 40  # to reach the curve at t = 1, each of which at least doubles a distance
_ROOT_STEPS = 5  # of Heron's rule, from within a factor of sqrt(2) to rounding


class _Smoothed:
    """z = P_t(u) and its derivatives. A change dz needs the change du = dz + barrier @ dz."""

    def __init__(self, domain: Domain, u: Array, t: float) -> None:
        self.z = np.clip(u, domain.lower, domain.upper)
        self.drift, slope = np.zeros(len(u)), 1.0 * (self.z == u)  # dz/dt and dz/du
        for sign, depth in ((1, u - domain.lower), (-1, domain.upper - u)):
            root = np.sqrt(depth**2 + 4 * t)
            excess = 2 * t / (root + np.abs(depth))  # over max(depth, 0), free of cancellation
            self.z += sign * excess
            self.drift += sign / root
            slope += np.where(depth < 0, excess, -excess) / root
        self._diagonal, self._blocks = 1 / np.maximum(slope, EPS**2) - 1, None
        if domain.cones:
            cones, at = domain.batch, domain.coned
            v, one = u[at], cones.identity
            square, root = (
                cones.times(v, v) + 4 * t * one,
                2 * (cones.project(v) + t**0.5 * one) - v,
            )
            for _ in range(_ROOT_STEPS):
                root = (root + cones.divide(square, root)) / 2
            self.z[at], self.drift[at] = (root + v) / 2, cones.divide(one, root)
            self._blocks = domain.placed(cones.nesterov_todd(self.z[at], self.z[at] - v).square)

    def plus_barrier(self, matrix: Jacobian) -> Jacobian:
        if self._blocks is not None:
            every = np.arange(len(self.z))
            matrix = assemble([(1.0, matrix, every), (1.0, self._blocks, every)], len(every))
        return matrix.plus(self._diagonal)

    def cause(self, dz: Array) -> Array:
        """The change in u that moves z by dz."""
        du = dz + self._diagonal * dz
        return du if self._blocks is None else du + self._blocks @ dz


@dataclass(frozen=True, eq=False)
class _Linearised:
    """H near one point. Its directions, like the point, hold u and then the level."""

    z: Array  # in the system's own units
    newton: Array  # the step to the curve that keeps the level
    tangent: Array  # the direction that keeps H, and raises the level by 1
    matrix: Jacobian  # dH/du times du/dz, whose determinant has the same sign

    @property
    def orientation(self) -> float:
        """The sign of the determinant, or 0 where that would cost too much."""
        is_small = len(self.z) <= ALWAYS_DENSE
        return float(np.linalg.slogdet(self.matrix.dense())[0]) if is_small else 0.0


class _Curve:
    def __init__(self, system: System, z: Array, scaling: Scaling, seed: int) -> None:
        self.system, self.scaling, self.domain = system, scaling, system.domain.scaled(scaling.unit)
        scatter = np.random.default_rng(seed).uniform(-_SCATTER, _SCATTER, len(z))
        self.centre = z / scaling.unit + scatter
        self.pull = np.where(np.arange(len(z)) < system.size, 1.0, _DUAL_PULL)

    def linearised(self, point: Array) -> _Linearised | None:
        """None where G is undefined or the equations are singular."""
        checkpoint()
        system, unit, force = self.system, self.scaling.unit, self.scaling.force
        u, t, rest = point[:-1], expit(point[-1]), expit(-point[-1])
        inside = _Smoothed(self.domain, u, t)
        z = np.clip(inside.z * unit, system.domain.lower, system.domain.upper)
        if not (np.isfinite(z).all() and np.isfinite(value := system.operator(z) / force).all()):
            return None
        pulled = self.pull * (inside.z - self.centre)
        by_z = system.operator.jacobian(z).scaled(rest / force, unit).plus(t * self.pull)
        by_t = pulled - value + by_z @ inside.drift - inside.drift
        solve = (matrix := inside.plus_barrier(by_z)).solver()
        newton = -inside.cause(solve(rest * value + t * pulled + u - inside.z))
        tangent = -inside.cause(solve(t * rest * by_t))
        if not np.isfinite(newton @ tangent):
            return None
        return _Linearised(z, np.append(newton, 0.0), np.append(tangent, 1.0), matrix)

    def origin(self) -> Array | None:
        """The curve's point at the highest level."""
        point = np.append(self.centre, _LAST_LEVEL)
        for _ in range(_FIRST_CORRECTIONS):
            if (here := self.linearised(point)) is None:
                break
            point = point + here.newton
            if largest(here.newton) <= _ON_CURVE:
                return point
        return None

    def step(
        self, point: Array, direction: Array, length: float
    ) -> tuple[Array, Array, Array, float] | None:
        """The next point with its direction, its z and a new length; None if the step fails."""
        metric = 1 / np.append(1 + np.abs(point[:-1] - self.centre), _LEVEL_UNIT)
        direction = direction / np.linalg.norm(direction * metric)
        point, normal, allowed = point + length * direction, direction * metric**2, length / 2
        for growth in _GROWTH:
            if (here := self.linearised(point)) is None:
                break
            along = normal @ here.tangent
            correction = here.newton - here.tangent * (normal @ here.newton) / along
            if not (size := float(np.linalg.norm(correction * metric))) <= allowed:
                break
            point, allowed = point + correction, size / 2
            if size <= _ON_CURVE * min(length, 1.0):
                is_straight = abs(along) >= _LEAST_COSINE * np.linalg.norm(here.tangent * metric)
                if not is_straight or along * here.orientation > 0:
                    break
                return point, np.sign(along) * here.tangent, here.z, min(growth * length, _LONGEST)
        return None


def homotopy_path(
    system: System, z: Array, scaling: Scaling, clock: Clock, seed: int
) -> Iterator[Array]:
    """Points ever closer to a solution, on the curve from a random centre near z."""
    curve = _Curve(system, z, scaling, seed)
    if (point := curve.origin()) is None:
        return
    direction, length, offer = np.append(np.zeros(len(z)), -1.0), _LONGEST, _FIRST_OFFER
    for _ in range(_MOST_TRIES):
        if (taken := curve.step(point, direction, length)) is None:
            if (length := length / 2) < _SHORTEST:
                return
            continue
        point, direction, z, length = taken
        clock.step(z)
        if point[-1] < offer:
            offer = point[-1] - _OFFER_GAP
            yield z
        if abs(point[-1]) > _LAST_LEVEL or largest(point[:-1] - curve.centre) > _FARTHEST:
            return
