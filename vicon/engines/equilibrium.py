"""Finding one solution of a system: the accelerated `eg`, and the inner solver of the others.

An attempt takes Newton steps if the start may be near a solution. Otherwise, or if they fail, it
follows the central path and finishes with Newton steps. Where factors would fill in, restarted
extragradient steps take the place of both.

If attempts fail, the solutions of G + weight * (z - start) are followed as the weight falls
(Tikhonov's regularisation). For a monotone G they stay bounded exactly when a solution exists.

Without monotonicity, extragradient steps come first. If the attempts from there fail, others start
at other sizes, and then a homotopy is followed, which on a bounded set leads to a solution. Longer
runs of extragradient steps and random starts are the last resort.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.extragradient import Projection, extragradient, restarted
from vicon.engines.homotopy import homotopy_path
from vicon.engines.interior import central_path
from vicon.engines.newton import polish, with_least_multipliers
from vicon.engines.scaling import Scaling, residual
from vicon.interrupts import Clock, Stop
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.numeric.kkt import System
from vicon.numeric.operators import pull
from vicon.tolerances import DEFAULT_TOL

Candidate = tuple[Array, float]  # a point and its residual

_RESCALINGS = 2  # attempts that each start where the last ended, in that point's scales
_ROUNDS = (30, 90, 270, 810, 2430)  # extragradient steps before each further attempt
# Nothing in a model says how far from its bounds a start should be, so each round tries two more.
_RESIZINGS = ((0.1, 10.0), (1e-2, 1e2), (1e-4, 1e4), (1e-6, 1e6))
_PROJECTED_STEPS = 5  # of an attempt, where the caller asks for true projections
_WEIGHTS = 10.0 ** -np.arange(0, 13, 1.5)  # of the regularisation, in scaled units
_ON_PATH = 1e-4  # the residual up to which a regularised problem counts as solved
_LEADING = 1e-3  # entries that move less than this share of the fastest are not running away


class Diverged(Stop):
    """The regularised solutions run away from `z` along `way`. It is evidence, and no claim."""

    def __init__(self, z: Array, way: Array) -> None:
        super().__init__("numerical_error", "The steps stopped making progress.")
        self.z, self.way = z, way


@dataclass(frozen=True)
class Advice:
    """What is worth finding out about a system only once a first attempt has failed."""

    is_solvable: bool = False  # whether a solution is known to exist
    start: Array | None = None  # a point that meets the constraints, and so has the right size
    centre: Array | None = None  # of the bounds; it serves where the others are too near zero


def _is_dense_and_curved(jacobian: Jacobian, size: int) -> bool:
    """Whether a few products, which cost about one factorisation, are likely to find the face."""
    return not jacobian.is_sparse and bool((jacobian.dense().diagonal()[:size] > 0).all())


def _resized(system: System, z: Array, factors: tuple[float, ...]) -> Iterator[Array]:
    """z at these multiples of its distance from the domain's point nearest to zero."""
    corner = system.domain.project(0 * z)
    for factor in factors:
        trial = system.domain.project(corner + factor * (z - corner))
        if not np.array_equal(trial, z) and residual(system, trial) < np.inf:
            yield trial


@dataclass(frozen=True)
class Solver:
    """How systems are solved.

    Attributes:
        clock: Where steps are reported.
        tol: The residual at which a point is proposed.
        project: If given, each attempt opens with extragradient steps that use this projection.
        accepts: The checker's word on a point that `find` proposes.
        advice: Asked when a first attempt has failed. It may raise if there is no solution.
    """

    clock: Clock
    tol: float = DEFAULT_TOL
    project: Projection | None = None
    accepts: Callable[[Array], bool] = lambda z: True
    advice: Callable[[], Advice] = Advice

    def attempt(self, system: System, z: Array, is_warm: bool = True) -> Iterator[Candidate]:
        """Ever better candidates from one start."""
        if self.project is not None:
            z = extragradient(system, z, self.clock, _PROJECTED_STEPS, self.project)
        if (jacobian := system.operator.jacobian(z)).fills_in:
            for point in restarted(system, z, self.clock):
                error = residual(system, z := point)
                yield (z, error) if error <= self.tol else polish(system, z, self.clock, self.tol)
        elif is_warm or (system.operator.is_affine and len(z) <= ALWAYS_DENSE):
            yield polish(system, z, self.clock, self.tol)
        elif len(z) > ALWAYS_DENSE and _is_dense_and_curved(jacobian, system.size):
            near = extragradient(system, z, self.clock, _ROUNDS[0])
            yield polish(system, near, self.clock, self.tol)
        for point in central_path(system, z, self.clock):
            yield polish(system, point, self.clock, self.tol)

    def solve(self, system: System, z: Array, is_warm: bool = True) -> Candidate:
        """The best candidate of two attempts, for a system that is known to have a solution."""
        best = (z, np.inf)
        for is_first in (True, False):
            for found in self.attempt(system, best[0], is_warm and is_first):
                best = min(found, best, key=lambda candidate: candidate[1])
                if best[1] <= self.tol:
                    return best
        return best

    def find(self, system: System, start: Array, monotone: bool, is_warm: bool = False) -> Array:
        """A solution that the checker accepts. Raises `Stop` if none is found."""
        search = self._with_monotonicity if monotone else self._without_monotonicity
        for z, error in search(system, start, is_warm):
            if error <= self.tol:
                least = with_least_multipliers(system, z, system.size, self.clock.inner(), self.tol)
                if least is not z and self.accepts(least):
                    return least
                if self.accepts(z):
                    return z
        raise Stop("numerical_error", "The steps stopped making progress.")

    def _with_monotonicity(
        self, system: System, start: Array, is_warm: bool
    ) -> Iterator[Candidate]:
        """The central path leads to a solution if there is one, so a failure is one of scale."""
        z = yield from self._following(system, start, is_warm)
        advice = self.advice()
        if advice.start is not None and not np.array_equal(advice.start, start):
            z = yield from self._following(system, start := advice.start, False)
        for _ in range(_RESCALINGS):
            z = yield from self._following(system, z, False)
        if (diverged := (yield from self._regularised(system, start))) and not advice.is_solvable:
            raise diverged
        for steps in _ROUNDS:
            start = extragradient(system, start, self.clock, steps)
            yield from self.attempt(system, start)

    def _without_monotonicity(
        self, system: System, start: Array, is_warm: bool
    ) -> Iterator[Candidate]:
        """Newton steps are only local here, so extragradient steps first follow the forces."""
        if is_warm:
            yield polish(system, start, self.clock, self.tol)
        z = extragradient(system, start, self.clock, _ROUNDS[0])
        yield from self.attempt(system, z)
        advice = self.advice()
        if is_warm and advice.centre is not None:
            yield from self.attempt(system, advice.centre, False)
        start = start if advice.start is None else advice.start
        yield from self.attempt(system, start, False)
        diverged = None
        for count, steps in enumerate(_ROUNDS[1:]):
            for trial in _resized(system, start, _RESIZINGS[count]):
                yield from self.attempt(system, trial, False)
            yield from self._along_homotopy(system, start, seed=count)
            z = extragradient(system, z, self.clock, steps)
            yield from self.attempt(system, z)
            if not count:
                diverged = yield from self._regularised(system, start)
            for trial in self._other_starts(system, z, start, seed=count):
                yield from self.attempt(system, trial)
        if diverged and not advice.is_solvable:
            raise diverged

    def _following(
        self, system: System, z: Array, is_warm: bool
    ) -> Generator[Candidate, None, Array]:
        """One attempt's candidates. Returns the last at which G is finite."""
        for found in self.attempt(system, z, is_warm):
            yield found
            z = found[0] if found[1] < np.inf else z
        return z

    def _along_homotopy(self, system: System, start: Array, seed: int) -> Iterator[Candidate]:
        """Candidates from two curves. One that runs away in one scaling may not in the other."""
        if system.operator.jacobian(start).fills_in:
            return
        balanced = Scaling.balanced(system, start, system.operator(start))
        for scaling in (balanced, Scaling.by_rows(system, start)):
            for point in homotopy_path(system, start, scaling, self.clock, seed):
                yield polish(system, point, self.clock, self.tol)

    def _regularised(
        self, system: System, start: Array
    ) -> Generator[Candidate, None, Diverged | None]:
        """Candidates from the regularised path. Returns the evidence if that path runs away."""
        size, domain = system.size, system.domain
        scaling = Scaling.balanced(system, start, system.operator(start))
        spring = pull(start, scaling.force / scaling.unit)
        z, way, moves = start, 0 * start, []
        for weight in _WEIGHTS:
            after, error = self.solve(system.plus(weight, spring), z)
            if error > _ON_PATH:
                break
            change, z = (after - z) / scaling.unit, after
            way = change * np.isinf(np.where(change > 0, domain.upper, domain.lower))
            moves.append(largest(way[:size]))
            if largest(change[:size]) <= 0.05 * largest(((z - start) / scaling.unit)[:size]):
                yield polish(system, z, self.clock, self.tol)
        recent = np.array(moves[-4:])
        if len(moves) < 5 or not (recent[1:] > 0.7 * recent[:-1]).all():
            return None
        return Diverged(z, way * (np.abs(way) > _LEADING * moves[-1]) * scaling.unit)

    def _other_starts(self, system: System, z: Array, start: Array, seed: int) -> Iterator[Array]:
        """The end of proximal steps out of a dead end, and then random points."""
        trial, domain = z, system.domain
        for _ in range(8):
            local = Scaling.balanced(system, trial)
            spring = pull(trial, local.force / local.unit)
            trial = polish(system.plus(0.5, spring), trial, self.clock, _ON_PATH)[0]
        yield trial
        rng, unit = np.random.default_rng(seed), Scaling.balanced(system, start).unit
        for count in range(max(1, min(11, 2000 // len(z)))):
            draw = rng.standard_normal(len(z)) * 10 ** rng.uniform(-1, 1.5)
            draw = np.where(np.isfinite(domain.lower), np.abs(draw), draw)
            trial = domain.project((z if count % 2 else domain.project(0 * z)) + unit * draw)
            if residual(system, trial) < np.inf:
                yield trial
