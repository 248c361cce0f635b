"""Following a sequence of ever better equilibria that runs away.

The solutions of a monotone system form a convex set, so an unbounded sequence of them turns towards
a direction of recession w. Its entries meet no bound, and it solves the homogeneous system J w on
the critical cone. The last move is a guess at w, which Newton steps on that system make exact.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.job import Job
from vicon.engines.newton import polish
from vicon.engines.regularised import Metric, onto_solutions
from vicon.interrupts import Stop
from vicon.numeric.bilevel import Selection
from vicon.numeric.cones import Domain
from vicon.numeric.critical import CLEAR, Contact, backward_error
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine
from vicon.tolerances import DEFAULT_TOL, VERIFY_TOL

_LEADING = (1e-2, 1e-6)  # entries that move less than such a share of the fastest stay bounded
_FAR = 1e7  # units; iterates that have come this far without an objective are said to diverge
_SAME_HEADING = 0.99  # the cosine between two moves


class Runaway(Stop):
    """The equilibria seem to improve for ever along a ray. It is evidence, and no claim."""

    def __init__(self, origin: Array, direction: Array) -> None:
        super().__init__(
            "unbounded", "There is no optimum: the equilibria keep improving along a ray."
        )
        self.origin, self.direction = origin, direction


class Recession:
    """Watches the moves from the first solution `start` on."""

    def __init__(self, job: Job, problem: Selection, start: Array) -> None:
        self.job, self.problem, self.start = job, problem, start
        self._heading = np.zeros(len(start))

    @cached_property
    def _metric(self) -> Metric:
        return Metric(self.problem, self.start)

    @property
    def unit(self) -> Array:
        return self._metric.unit

    def watch(self, origin: Array, z: Array) -> None:
        """Raise `Runaway` if the move from `origin` to z points along a ray without an optimum."""
        job = self.job
        if job.cost is None and self._metric.distance(self.start, z) < _FAR:
            return
        for share in _LEADING:
            if (way := self._direction(origin, z, share)) is None:
                continue
            for base in (self.start, z):
                if job.is_endless(base, way) if job.cost else self._points_outwards(z, way):
                    raise Runaway(base, way)

    def _direction(self, origin: Array, z: Array, share: float) -> Array | None:
        inner, move = self.problem.inner, (z - origin) / self.unit
        ahead = np.where(move > 0, inner.domain.upper, inner.domain.lower)
        move[np.isfinite(ahead) | (np.arange(len(z)) >= self.problem.kkt.size)] = 0
        if not (length := largest(move[: inner.size])):
            return None
        # Only the leading variables move. The multipliers may follow, where their rows are tight.
        contact = Contact(inner, z)
        stays = (np.abs(move) < share * length) & ((np.arange(len(z)) < inner.size) | (move == 0))
        stays |= contact.is_held
        lower = np.where(stays | np.isfinite(inner.domain.lower), 0.0, -np.inf)
        upper = np.where(stays | np.isfinite(inner.domain.upper), 0.0, np.inf)
        is_tight = contact.low & ~contact.is_held & (np.arange(len(z)) >= inner.size)
        upper[is_tight] = np.inf
        lower[inner.domain.coned] = upper[inner.domain.coned] = 0
        domain, slopes = Domain(lower, upper), inner.operator.jacobian(z)
        system = System(Affine(slopes, np.zeros(len(z))), domain, inner.size)
        guess = domain.project(move / length * self.unit)
        way = polish(system, guess, self.job.quiet.clock, DEFAULT_TOL)[0]
        way[np.abs(way) < CLEAR * self.unit] = 0
        return way if largest((way / self.unit)[: inner.size]) > VERIFY_TOL else None

    def _points_outwards(self, z: Array, way: Array) -> bool:
        """Whether the ray from z stays among the solutions, and H points along it all the way."""
        points = [z + length * way for length in (0, _FAR**2, _FAR**4)]
        is_ray = all(backward_error(self.problem.inner, point) <= CLEAR for point in points)
        return is_ray and all(self.problem.outer(point) @ way < 0 for point in points)

    def extrapolate(self, origin: Array, z: Array) -> Array:
        """Go on from z along the last move, while that stays an equilibrium and goes downhill.

        Only a move that repeats the one before counts. Those of a game may spiral in.
        """
        inner, way = self.problem.inner, z - origin
        way[inner.size :] = 0
        before, self._heading = self._heading, way / self.unit / np.linalg.norm(way / self.unit)
        if not before @ self._heading > _SAME_HEADING:
            return z
        for factor in 4.0 ** np.arange(5):
            far = inner.domain.project(z + factor * way)
            is_solution = backward_error(inner, far) <= VERIFY_TOL
            if not (is_solution and self.problem.outer(far) @ (far - z) < 0):
                break
            found = onto_solutions(inner, far, self.job.solver)
            z = z if found is None else found
        return z
