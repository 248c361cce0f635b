"""What a published method is given, and what it leaves behind for the guarantee."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from vicon.arrays import Array
from vicon.engines.run import Run
from vicon.errors import ModelError, warn
from vicon.numeric.closed_forms import Product
from vicon.published.bounds import Theorem
from vicon.published.loop import Loop, State
from vicon.published.recursion import Maps, Schedule

# Proved constants are rounded up, so a step that meets a condition exactly may miss by this.
_LEEWAY = 1e-9


@dataclass(frozen=True)
class Output:
    """A method's point after `steps` steps, which is a mean of about `terms` points."""

    x: Array
    steps: int
    terms: float


@dataclass
class Published:
    """Constants are found only when they are asked for."""

    maps: Maps
    product: Product | None  # the set, if `maps.project` is its closed form
    cost: Callable[[Array], float]
    start: Array
    iterations: int
    # Without a fixed horizon: whether a step from one point to the next may be the last.
    is_settled: Callable[[Array, Array], bool]
    lipschitz_F: Callable[[], float]
    lipschitz_H: Callable[[], float]
    modulus_H: Callable[[], float]  # the paper's mu_H: half an objective's modulus
    diameter: Callable[[], float]  # sqrt(2) D_X
    steepest: Callable[[], float]  # C_H

    unmet: list[str] = field(default_factory=list)  # what the theorem asks and the options deny
    theorem: Theorem | None = None
    step: float = math.nan
    output: Output | None = None
    best_iterate: Array | None = None
    loop: Loop | None = None

    def H(self, x: Array) -> Array:
        assert self.maps.H is not None
        return self.maps.H(x)

    def require(self, left: float, right: float, condition: str, strictly: bool = False) -> None:
        """Warn unless left <= right, or `strictly` left < right."""
        if not left <= right * (1 - _LEEWAY if strictly else 1 + _LEEWAY):
            self.unmet.append(f"the condition {condition} does not hold")
            warn(
                f"The theorem's condition {condition} does not hold ({left:.4g} > {right:.4g}), "
                "so its guarantee does not apply to this run."
            )

    def promise(self, theorem: Theorem, step: float) -> None:
        self.theorem, self.step = theorem, step

    def safe_step(self) -> float:
        """1 / (2 L_F). A constant F allows any step; then one that crosses X will do."""
        if lipschitz := self.lipschitz_F():
            return 1 / (2 * finite(lipschitz, "L_F", "step"))
        return self.reach() / (float(np.linalg.norm(self.maps.F(self.start))) or 1.0)

    def default_outer_step(self) -> float:
        """1 / sqrt(K)"""
        return 1 / math.sqrt(max(self.iterations, 1))

    def slope_H(self, option: str) -> float:
        """L_H. A constant H has none; then the slope at which it would double across X."""
        if lipschitz := self.lipschitz_H():
            return finite(lipschitz, "L_H", option)
        return float(np.linalg.norm(self.H(self.start))) / self.reach() or 1.0

    def reach(self) -> float:
        diameter = self.diameter()
        return diameter if 0 < diameter < np.inf else float(np.linalg.norm(self.start)) or 1.0

    def open(self, run: Run, evaluations: float, with_H: bool) -> Loop:
        maps = self.maps if with_H else self.maps._replace(H=None)
        self.loop = Loop(maps, self.product, run, evaluations)
        return self.loop

    def report(self, run: Run, output: Output, previous: Array | None = None) -> None:
        self.output = output
        run.hold(output.x)
        run.step(output.x, output.steps - run.iterations, previous)

    def iterate(self, plan: Schedule, run: Run, output: Callable[[State], Array]) -> Array:
        """All the steps of a method with one loop."""
        loop, state = self.open(run, 2 * self.iterations, True), State(self.start, self.start)
        while state.k < self.iterations:
            count = min(run.next_record, self.iterations, state.k + loop.chunk + 1) - state.k
            before = loop.take(plan, state, count - 1) if count > 1 else state
            state = loop.take(plan, before, 1)
            self.report(run, Output(output(state), state.k, state.ratio), output(before))
        return output(state)


def finite(constant: float, name: str, option: str) -> float:
    if not math.isfinite(constant):
        raise ModelError(
            f"{option} is derived from {name}, for which no finite value was found. "
            f"Give {option}=, or bound the variables away from where the slope is infinite."
        )
    return constant
