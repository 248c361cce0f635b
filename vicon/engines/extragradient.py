"""Extragradient steps (Korpelevich, 1976), which need products with the Jacobian and no factors.

`restarted` solves the systems whose factors would fill in. It works in rounds, and each solves
a smaller and better scaled problem for the *change* in z:

- Entries that a clear force holds on a bound are left out. If that force fades, the round ends.
- The rest are scaled by a diagonal D that gives D |J| D rows of equal sums, so monotonicity is
  kept. That leaves the ratio of primal to dual units open, and it follows the distances moved, as
  the primal weight of PDLP does (Applegate and others, 2021).
- The steps restart from the best of three points: the last one, the average of the midpoints, which
  cancels rotation, and Anderson's extrapolation (1965), which shortens a slow drift.
- A nonlinear G is replaced by its tangent for as long as that predicts well.
- The smaller problem has far smaller factors. Once the steps have cost as much as those would, as
  on a nearly singular face, the interior-point method gets a turn at it.

Each round starts from a fresh value of G, as iterative refinement does. So the rounds go on until
each row is right to the rounding of its own terms, with entries exactly on their bounds.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.engines.interior import central_path
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling
from vicon.engines.steps import Iterate, Steps, compiled, interpreted
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian, LiftedJacobian
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine
from vicon.tolerances import DEFAULT_TOL, ROUNDING, TINY

Projection = Callable[[Array], Array]

_CLEARLY = 0.9  # a point replaces the last iterate if it has at most this share of its residual
_BLOCK = 20  # steps between looks at the residual
_MEMORY = 8  # blocks that an extrapolation combines
_RIDGE = 1e-12  # of the extrapolation's normal equations, which are nearly singular by design
_ROUND_GAIN = 1e-3  # of the residual, after which the face and the scales are worth renewing
_MOST_GROWTH = 10  # of a unit when its neighbours are left out; they may yet come back
_PATIENCE = 2000  # steps before a first point is offered; each later offer waits twice as long
_SETTLED = 8 * EPS  # of a row's terms: a residual that is rounding alone
_PATH_STEPS = 15  # factorisations that the central path takes, about
_WORTH_COMPILING = 2e9  # products of entries, about as long as Numba takes to load and compile


def extragradient(
    system: System, z: Array, clock: Clock, steps: int, project: Projection | None = None
) -> Array:
    """The iterate after `steps` plain steps, or the start if they only made things worse.

    With `project`, the steps move the user's variables alone, by true projections on X.
    """
    operator, size = system.operator, system.size
    value = operator(z)
    scaling = Scaling.balanced(system, z, value)
    unit, weight = scaling.unit, 1 / scaling.force
    if project is not None:
        least, moving = unit[:size].min(), np.arange(len(z)) < size
        unit, weight = np.full(len(z), least), moving * (unit * weight)[:size].min() / least

    def point(x: Array) -> Array:
        return np.clip(x * unit, system.domain.lower, system.domain.upper)

    def onto(x: Array) -> Array:
        if project is None:
            return domain.project(x)
        return np.concatenate([project(x[:size] * unit[:size]) / unit[:size], x[size:]])

    domain, last = system.domain.scaled(unit), z
    iterate = Iterate(z / unit, weight * value, 1.0, np.zeros(len(z)))
    for _ in range(steps):
        before = iterate.x
        moved = interpreted(lambda x: weight * operator(point(x)), onto, iterate, 1)
        if not moved or largest(iterate.x - before) < ROUNDING:
            break
        iterate.length *= 1.3
        clock.step(last := point(iterate.x))
    return last if scaling.merit(last, operator(last)) <= 10 * scaling.merit(z, value) else z


def restarted(system: System, z: Array, clock: Clock) -> Iterator[Array]:
    """Ever better points: one whenever progress is slow, and a last one. A round counts as a step.

    The points end at rounding level, or when doubling the steps has not halved the residual.
    """
    run = _Run(system, system.domain.project(z), clock.inner())
    best, least, offered, patience = run.z, run.error(), np.inf, _PATIENCE
    first, idle = least, 0
    while np.isfinite(least) and not run.is_solved() and run.advance():
        clock.step(run.z)
        error = run.error()
        idle = idle + 1 if run.is_near_rounding() and not error < least / 2 else 0
        if error < least:
            best, least = run.z, error
        if idle > 4:
            break
        if run.steps >= patience:
            if not least < min(offered, first) / 2:
                break
            offered, patience = least, 2 * run.steps
            yield best
    yield run.z if run.is_solved() else best


def _sums(sizes: Jacobian, unit: Array) -> Array:
    """The mean of the row sums and the column sums of D |J| D."""
    return unit * (sizes @ unit + sizes.T @ unit) / 2


def _shrunk(unit: Array, excess: Array) -> Array:
    return unit / np.sqrt(np.where((excess > 0) & (excess < np.inf), excess, 1.0))


def _gap(domain: Domain, z: Array, push: Array) -> Array:
    """z - project(z - push), without the rounding of z on a box."""
    gap = np.minimum(np.maximum(push, z - domain.upper), z - domain.lower)
    if domain.cones:
        gap[domain.coned] = (z - domain.project(z - push))[domain.coned]
    return gap


class _Run:
    """The state between rounds."""

    def __init__(self, system: System, z: Array, clock: Clock) -> None:
        self.system, self.domain, self.clock = system, system.domain, clock
        self._arrive(z)
        self._counted: tuple[Jacobian, Array] | None = None
        self._balance(np.ones(len(z)), 10)
        self._gauge = self.unit  # of `error`, which must not change between rounds
        self.margin, self.caution = np.full(len(z), np.inf), 2.0
        self.steps, self.work, self.length = 0, 0.0, 1.0
        self.is_linear = system.operator.is_affine
        self.path_work = 0.0  # wasted on the central path; it stays below the steps' work

    def _arrive(self, z: Array) -> None:
        operator = self.system.operator
        self.z, self.value, self.jacobian = z, operator(z), operator.jacobian(z)
        self.terms = self.domain.uniform(operator.magnitude(z))
        # What rounding alone explains is not chased: on a singular face it has no solution.
        self.force = np.where(np.abs(self.value) <= _SETTLED / 4 * self.terms, 0.0, self.value)

    def _balance(self, level: Array, sweeps: int) -> None:
        """Find the `level` D at which each row of D |J| D has entries of mean 1, as Sinkhorn would.

        Equal sums, which the steps want, may not exist; sweeps towards them would drift for ever.
        So `unit` goes just one sweep that way (Pock and Chambolle, 2011).
        """
        jacobian = self.jacobian
        if self._counted is None or self._counted[0] is not jacobian:
            ones = replace(jacobian.lifted, entries=1.0 * (jacobian.lifted.entries != 0))
            self._counted = jacobian, _sums(LiftedJacobian(ones), np.ones(len(level)))
        counts = self._counted[1]
        for _ in range(sweeps):
            level = _shrunk(level, _sums(jacobian.absolute, level) / counts)
        self.level, self.unit = level, self.domain.uniform(_shrunk(level, counts))

    def error(self) -> float:
        gap = _gap(self.domain, self.z, self.force * self._gauge**2)
        return float(np.linalg.norm(gap / self._gauge))

    def is_near_rounding(self) -> bool:
        return self.error() <= ROUNDING * float(np.linalg.norm(self.terms * self._gauge))

    def is_solved(self) -> bool:
        scale = self.domain.uniform(np.maximum(np.abs(self.z), TINY))
        gap = _gap(self.domain, self.z, self.value / np.maximum(self.terms, TINY) * scale)
        return bool((np.abs(gap) <= _SETTLED * scale).all())

    def advance(self) -> bool:
        """One round. False if no step can be taken."""
        z, force, jacobian, error = self.z, self.force, self.jacobian, self.error()
        part = _Round(self)
        moved = part.follow_path() if 2 * self.steps >= _PATIENCE else None
        # Near rounding, a singular face may have no better point, so the search is short.
        steps = max(_BLOCK, self.steps // (16 if self.is_near_rounding() else 2))
        if moved is None and (moved := part.solve(steps)) is None:
            return False
        self._arrive(part.point(moved))
        self.caution = 2 * self.caution if part.is_cut_short else max(self.caution / 1.2, 2.0)
        if part.is_cut_short and self.error() > 2 * error:
            self.margin = np.fmax(2 * self.margin, 2 * np.abs(self.value - force))
            self._arrive(z)
            return True
        if not self.system.operator.is_affine:
            missed = (self.value - force - jacobian @ (self.z - z))[part.index] * part.unit
            was_linear = self.is_linear
            is_close = float(np.linalg.norm(missed)) < part.first / 10
            self.is_linear = is_close or self.is_near_rounding()
            if not np.isfinite(self.value).all() or (was_linear and not self.error() < 2 * error):
                self._arrive(z)
                self.is_linear = False
                return True
        change = self.z - z
        typical, tilt = np.abs(moved).mean(), np.ones(len(z))
        spread = np.maximum(np.abs(self.jacobian @ change), 0.3 * typical / self.unit)
        self.margin = self.caution * spread
        if typical > 0:
            tilt[part.index] = np.sqrt(np.abs(moved) / typical + 0.1)
            self._balance(self.level * tilt, 3)
        if self.is_near_rounding():
            self._clear_residue()
        return True

    def _clear_residue(self) -> None:
        """Put zero for what is left of entries that should vanish, as whole rows may have to."""
        sizes = np.abs(self.z / self._gauge)
        is_tiny = (sizes > 0) & (sizes <= ROUNDING * sizes.max())
        if is_tiny.any():
            self._arrive(self.domain.project(np.where(is_tiny, 0.0, self.z)))


class _Round:
    """The problem for x, where z[index] changes by unit * x."""

    def __init__(self, run: _Run) -> None:
        self.run, self.z, domain = run, run.z, run.domain
        is_held = ((run.z == domain.lower) & (run.force > run.margin)) | (
            (run.z == domain.upper) & (run.force < -run.margin)
        )
        self.index = index = np.flatnonzero(~is_held & (domain.lower < domain.upper))
        self.held = np.flatnonzero(is_held & (domain.lower < domain.upper))
        part = run.jacobian if len(index) == len(run.z) else run.jacobian.part(index)
        units = run.unit.copy()
        for _ in range(3):
            own = units[index]
            excess = _sums(part.absolute, own) + (own / (_MOST_GROWTH * run.unit[index])) ** 2
            units[index] = _shrunk(own, excess)
        self.unit = unit = domain.uniform(units)[index]
        self.matrix, self.offset = part.scaled(unit, unit), run.force[index] * unit
        self.lower, self.upper = ((b - run.z)[index] / unit for b in (domain.lower, domain.upper))
        self._is_capped = bool(np.isfinite(self.upper).any())
        self._coned = index.searchsorted(domain.coned)
        self.first, self.is_cut_short = self.residual(0 * unit, self.offset), False

    def point(self, x: Array) -> Array:
        z, domain, index = self.z.copy(), self.run.domain, self.index
        z[index] += self.unit * x
        for scaled, bound in ((self.lower, domain.lower), (self.upper, domain.upper)):
            z[index[x == scaled]] = bound[index[x == scaled]]
        return np.clip(z, domain.lower, domain.upper, out=z)

    def field(self, x: Array) -> Array:
        if not self.run.is_linear:
            return self.run.system.operator(self.point(x))[self.index] * self.unit
        value = self.matrix @ x
        value += self.offset
        return value

    def project(self, x: Array) -> Array:
        """In place."""
        np.maximum(x, self.lower, out=x)
        if self._is_capped:
            np.minimum(x, self.upper, out=x)
        if len(coned := self._coned):
            origin = self.z[self.index[coned]] / self.unit[coned]
            x[coned] = self.run.domain.batch.project(origin + x[coned]) - origin
        return x

    def residual(self, x: Array, value: Array) -> float:
        found = float(np.linalg.norm(x - self.project(x - value)))
        return found if found < np.inf else np.inf

    def _released(self, x: Array) -> float:
        """The force with which the entries that were left out now pull away from their bounds."""
        run, held, change = self.run, self.held, np.zeros(len(self.z))
        change[self.index] = self.unit * x
        value = (run.force + run.jacobian @ change)[held]
        return float(np.linalg.norm((value * run.unit[held])[value * run.force[held] < 0]))

    @cached_property
    def _compiled(self) -> Steps | None:
        return compiled(self.matrix.lifted, self.offset, self.lower, self.upper)

    def _block(self, iterate: Iterate) -> bool:
        run = self.run
        run.steps += _BLOCK
        run.work += 2 * _BLOCK * (len(self.matrix.lifted.entries) + 5 * len(self.index))
        can_compile = run.is_linear and not run.domain.cones
        if can_compile and run.work > _WORTH_COMPILING and self._compiled is not None:
            return self._compiled(iterate, _BLOCK)
        return interpreted(self.field, self.project, iterate, _BLOCK)

    def follow_path(self) -> Array | None:
        """The solution by the interior-point method, if that is now worth its cost and succeeds."""
        run, size = self.run, len(self.index)
        if not run.is_linear or run.domain.cones or run.is_near_rounding():
            return None
        work = _PATH_STEPS * self.matrix.lifted.structure.analysis.work
        if run.path_work + work > run.work:
            return None
        run.path_work += work
        # Of many solutions, the path would end at a central one, and not at the nearest.
        operator = Affine(self.matrix.plus(np.full(size, DEFAULT_TOL)), self.offset)
        system = System(operator, Domain(self.lower, self.upper), size)
        for x in central_path(system, np.zeros(size), run.clock):
            x = polish(system, x, run.clock, DEFAULT_TOL)[0]
            if (error := self.residual(x, self.field(x))) < _ROUND_GAIN * self.first:
                self.is_cut_short = self._released(x) > 3 * error
                run.path_work -= 0 if self.is_cut_short else work
                return x
        return None

    def solve(self, steps: int) -> Array | None:
        """The best point of at most about so many steps, or None if none could be taken."""
        run, size = self.run, len(self.index)
        iterate = Iterate(np.zeros(size), self.offset, min(2 * run.length, 2.0), np.zeros(size))
        history: deque[tuple[Array, Array]] = deque(maxlen=_MEMORY)
        best, at_restart, before = None, self.first, np.inf
        stride = 1 + steps // (_BLOCK * 4 * _MEMORY)  # blocks between looks
        for taken in range(_BLOCK * stride, steps + _BLOCK * stride, _BLOCK * stride):
            origin = iterate.x
            if not all(self._block(iterate) for _ in range(stride)):
                break
            run.length = iterate.length
            history.append((iterate.x, iterate.x - origin))
            error = self.residual(iterate.x, iterate.value)
            if len(history) > 1:
                x = self.project(_extrapolated(history))
                if (found := self.residual(x, value := self.field(x))) < _CLEARLY * error:
                    iterate.x, iterate.value, error = x, value, found
            best, mean = iterate.x, iterate.total / iterate.count
            if (found := self.residual(mean, value := self.field(mean))) < _CLEARLY * error:
                best, error = mean, found
            # PDLP's three reasons to restart: much gain, some gain and then none, or a long wait.
            has_stalled = before < error < 0.8 * at_restart
            if error < 0.2 * at_restart or has_stalled or iterate.count > 0.36 * run.steps:
                iterate.restart(best, value if best is mean else iterate.value)
                at_restart, before = error, np.inf
            else:
                before = error
            self.is_cut_short = bool(len(self.held)) and self._released(best) > 3 * error
            if error <= _ROUND_GAIN * self.first or self.is_cut_short or taken >= steps:
                break
        return best


def _extrapolated(history: deque[tuple[Array, Array]]) -> Array:
    """The affine combination of the points at which that of their last moves is shortest."""
    points, moves = (np.array(part) for part in zip(*history, strict=True))
    gram = moves @ moves.T
    if not 0 < (size := np.trace(gram)) < np.inf:
        return points[-1]
    weights = np.linalg.solve(gram / size + _RIDGE * np.eye(len(gram)), np.ones(len(gram)))
    return weights / weights.sum() @ points
