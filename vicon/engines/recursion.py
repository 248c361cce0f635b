"""The recursion that all the published methods share, with G = F + eta_k * H:

    y = project(x - step * G(x)),    x+ = project(x - step * G(y))

Source: Samadi and Yousefian, "Improved guarantees for optimal Nash equilibrium seeking and bilevel
variational inequalities", arXiv 2307.12511.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vicon.arrays import Array
from vicon.engines.run import Clock, Run, Stop
from vicon.errors import warn

Map = Callable[[Array], Array]

_CHUNK_SECONDS = 0.05


@dataclass(frozen=True)
class Schedule:
    """eta_k = eta / (k + shift) ** decay, and how the y are averaged.

    With a modulus mu, y_k has the weight eta_k theta_k, where theta_k = theta_{k-1} / (1 - step
    eta_k mu). With mu = 0 the mean is plain.
    """

    step: float
    eta: float = 0.0
    decay: float = 0.0
    shift: float = 1.0
    modulus: float = 0.0


@dataclass(frozen=True)
class State:
    x: Array
    mean: Array
    k: int = 0
    # The sum of the weights over the last one. The sum and theta themselves overflow.
    ratio: float = 0.0


def advance(F: Map, H: Map | None, project: Map, plan: Schedule, state: State, count: int) -> State:
    x, mean, ratio, step = state.x, state.mean, state.ratio, plan.step
    for k in range(state.k, state.k + count):
        eta = plan.eta / (k + plan.shift) ** plan.decay
        y = project(x - step * (F(x) if H is None else F(x) + eta * H(x)))
        x = project(x - step * (F(y) if H is None else F(y) + eta * H(y)))
        if plan.modulus and k:
            previous = ((k + plan.shift) / (k - 1 + plan.shift)) ** plan.decay
            ratio *= previous * (1 - step * eta * plan.modulus)
        ratio += 1
        mean = mean + (y - mean) / ratio
    return State(x, mean, state.k + count, ratio)


@dataclass
class Published:
    """What a published run works on. Constants are found only when they are asked for."""

    F: Map
    H: Map | None
    project: Map
    start: Array
    iterations: int
    lipschitz_F: Callable[[], float]
    lipschitz_H: Callable[[], float]
    modulus_H: Callable[[], float]  # the paper's mu_H: half an objective's modulus
    diameter: Callable[[], float]
    broken: list[str] = field(default_factory=list)

    def require(self, left: float, right: float, condition: str) -> None:
        """Warn unless left <= right."""
        if left > right * (1 + 1e-9):
            self.broken.append(condition)
            warn(
                f"The theorem's condition {condition} does not hold ({left:.4g} > {right:.4g}), "
                "so its guarantee does not apply to this run."
            )

    def safe_step(self) -> float:
        """1 / (2 L_F). A constant F allows any step; then one that crosses X will do."""
        if lipschitz := self.lipschitz_F():
            return 1 / (2 * lipschitz)
        return self.reach() / (float(np.linalg.norm(self.F(self.start))) or 1.0)

    def reach(self) -> float:
        diameter = self.diameter()
        return diameter if 0 < diameter < np.inf else float(np.linalg.norm(self.start)) or 1.0

    def chunks(
        self, H: Map | None, plan: Schedule, state: State, steps: int, clock: Clock
    ) -> State:
        """`steps` more steps, in chunks short enough for time limits and Ctrl-C."""
        end, chunk = state.k + steps, 1
        while state.k < end:
            began = time.perf_counter()
            state = advance(self.F, H, self.project, plan, state, min(chunk, end - state.k))
            if not (np.isfinite(state.x).all() and np.isfinite(state.mean).all()):
                raise Stop(
                    "numerical_error",
                    "An iterate is not finite: the step is too long, or F is undefined there.",
                )
            chunk = (
                2 * chunk if time.perf_counter() - began < _CHUNK_SECONDS else max(chunk // 2, 1)
            )
            clock.check_time()
        return state

    def iterate(self, plan: Schedule, run: Run, output: Callable[[State], Array]) -> Array:
        """All the steps of a method with one loop."""
        state = State(self.start, self.start)
        while state.k < self.iterations:
            count = min(run.next_record, self.iterations) - state.k
            before = self.chunks(self.H, plan, state, count - 1, run)
            state = self.chunks(self.H, plan, before, 1, Clock())
            run.hold(output(state))
            run.step(output(state), count, output(before))
        return output(state)
