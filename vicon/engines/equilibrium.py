"""Finding one solution of a system: the accelerated `eg`, and the inner solver of the others.

A round takes adaptive extragradient steps, then Newton steps from where they end, then Newton steps
along the central path. If rounds fail, the solutions of G + weight * (z - start) are followed as
the weight falls. For a monotone G they stay bounded exactly when a solution exists.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, largest
from vicon.backends import highs
from vicon.engines.extragradient import Projection, extragradient
from vicon.engines.fading import has_faded, has_saturated, is_mirage
from vicon.engines.interior import central_path
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock, Stop, limited
from vicon.linear_program import LinearProgram
from vicon.numeric.kkt import System
from vicon.numeric.operators import pull


@dataclass(frozen=True)
class Solver:
    """How systems are solved: to `tol`, and with `project` for the extragradient steps if given."""

    clock: Clock
    tol: float = 1e-9
    project: Projection | None = None
    on_failure: Callable[[], None] = lambda: None  # called when the first round has failed

    def attempts(self, system: System, z: Array, steps: int) -> Iterator[tuple[Array, float]]:
        """One round's candidates, each with its residual."""
        steps = steps if self.project is None else max(steps // 6, 2)
        z = extragradient(system, z, self.clock, steps, self.project)
        yield polish(system, z, self.clock, self.tol)
        for point in central_path(system, z, self.clock):
            yield polish(system, point, self.clock, self.tol)

    def solve(self, system: System, z: Array, steps: int = 5) -> tuple[Array, float]:
        """The best candidate of up to two rounds, for a system that is known to have a solution."""
        best = (z, np.inf)
        for _ in range(2):
            for found in self.attempts(system, best[0], steps):
                best = min(best, found, key=lambda pair: pair[1])
                if best[1] <= self.tol:
                    return best
        return best

    def find(self, system: System, start: Array, monotone: bool) -> Array:
        """A solution. Raises `Stop` if there is none, or if none is found."""
        scaling = Scaling.balanced(system, start, system.operator(start))
        z, least = start, np.inf
        for round_ in range(6):
            for point, error in self.attempts(system, z, 30 * 3**round_):
                far = _is_far(system, point, start)
                if has_faded(system.operator, point, start):
                    continue
                if error <= self.tol and has_saturated(system, point, start):
                    continue
                if error <= self.tol and (not far or _is_isolated(system, point)):
                    return point
                if self.tol < error < least and (not far or error < 1e-3 or round_ > 1):
                    z, least = point, error
            if round_ == 0:
                self.on_failure()
                solvable = _is_feasible(system, scaling, start, self.clock)
            found = None
            if round_ == 1:
                found, diverges = self._regularised(system, start, scaling)
            if found is None and round_ and not monotone:
                found = self._restart(system, z, scaling, round_)
            if found is not None:
                return found
            if round_ and diverges and monotone and not solvable:
                break
        if diverges and not (monotone and solvable):
            raise Stop("no_equilibrium", "The iterates diverge, so no equilibrium is in reach.")
        raise Stop("numerical_error", "The steps stopped making progress.")

    def _regularised(
        self, system: System, start: Array, scaling: Scaling
    ) -> tuple[Array | None, bool]:
        """A solution at the end of the regularised path, or whether that path runs away."""
        size, domain = system.size, system.domain
        spring = pull(start, scaling.force / scaling.unit)
        z, moves = start, []
        for weight in 10.0 ** -np.arange(0, 13, 1.5):
            after, error = self.solve(system.plus(weight, spring), z)
            if error > 1e-4:
                break
            change, z = ((after - z) / scaling.unit)[:size], after
            open_ = np.where(change > 0, domain.upper[:size], -domain.lower[:size]) == np.inf
            moves.append(largest(change * open_))
            extent = largest(((z - start) / scaling.unit)[:size])
            if largest(change) <= 0.05 * extent or extent == 0:
                point, error = polish(system, z, self.clock, self.tol)
                near = largest(((point - z) / scaling.unit)[:size]) <= max(extent, 1.0)
                if error <= self.tol and near and not is_mirage(system, point, start):
                    return point, False
        recent = np.array(moves[-4:])
        return None, len(moves) >= 5 and bool((recent[1:] > 0.7 * recent[:-1]).all())

    def _restart(self, system: System, z: Array, scaling: Scaling, seed: int) -> Array | None:
        """Without monotonicity: proximal steps out of a dead end, then random starts."""
        rng = np.random.default_rng(seed)
        for attempt in range(max(2, min(12, 2000 // len(z)))):
            if attempt:
                reach = scaling.unit * 10 ** rng.uniform(-1, 1.5)
                draw = rng.standard_normal(len(z))
                draw = np.where(np.isfinite(system.domain.lower), np.abs(draw), draw)
                base = system.domain.project(0 * z) if attempt % 2 else z
                trial = system.domain.project(base + reach * draw)
                if not np.isfinite(system.operator(trial)).all():
                    continue
            else:
                trial = z
                for _ in range(8):
                    local = Scaling.balanced(system, trial)
                    spring = pull(trial, local.force / local.unit)
                    trial = polish(system.plus(0.5, spring), trial, self.clock, 1e-6)[0]
            for point, error in self.attempts(system, trial, 0):
                real = error <= self.tol and not is_mirage(system, point, z)
                if real and (not _is_far(system, point, z) or _is_isolated(system, point)):
                    return point
        return None


def _is_far(system: System, z: Array, start: Array) -> bool:
    """Whether the model's terms at the start are negligible in the scales at z."""
    return largest(system.operator.magnitude(start) / Scaling.balanced(system, z).force) < 1e-5


def _is_isolated(system: System, z: Array) -> bool:
    """Whether rounding leaves z in place. Far along a ray, it can hide a lack of solutions."""
    scaling, value = Scaling.strict(system, z), system.operator(z)
    noise = EPS * np.random.default_rng(0).standard_normal(len(z))
    step = scaling.newton(z, value, system.operator.jacobian(z), 10 * EPS)(noise)
    return largest(step[: system.size]) < 1e-4


def _is_feasible(system: System, scaling: Scaling, z: Array, clock: Clock) -> bool:
    """For an affine system on a box: whether G can have the signs that a solution needs.

    If it cannot, the run stops. If it can and G is monotone, a solution exists.
    """
    domain = system.domain
    if not system.operator.is_affine or domain.cones:
        return False
    matrix = sparse.csr_array(scaling.scale(system.operator.jacobian(z)).whole())
    value = system.operator(z) / scaling.force
    rises, falls = np.flatnonzero(domain.upper == np.inf), np.flatnonzero(domain.lower == -np.inf)
    if not len(rises) + len(falls):
        return True
    rows, rhs = sparse.vstack([-matrix[rises], matrix[falls]]), np.r_[value[rises], -value[falls]]
    sizes = np.maximum(abs(rows).max(axis=1).toarray().ravel(), np.abs(rhs))
    weights = 1 / np.where(sizes > 0, sizes, 1.0)
    rows = sparse.csr_array(sparse.diags_array(weights) @ rows)
    if (np.abs(rows.data[rows.data != 0]) < 1e-8).any():  # HiGHS would take these for zeros
        return False
    lower, upper = (domain.lower - z) / scaling.unit, (domain.upper - z) / scaling.unit
    with limited(clock):
        found = highs.solve(
            LinearProgram.of(rows, row_upper=weights * rhs, lower=lower, upper=upper)
        )
    if found.status == "infeasible":
        raise Stop(
            "no_equilibrium",
            "There is no equilibrium: a linear program shows that at every feasible point, "
            "F points down some unbounded direction of the feasible set.",
        )
    return found.status == "optimal"
