"""Taking the recursion's steps: in short chunks, and compiled when the run is long enough."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from vicon import interrupts
from vicon.arrays import Array
from vicon.engines.run import Run
from vicon.interrupts import Stop
from vicon.numeric.closed_forms import Ball, Product
from vicon.numeric.program import KernelStep, Program
from vicon.published import recursion
from vicon.published.compiled import tape
from vicon.published.recursion import Maps, Schedule
from vicon.symbolic.forms import Forms

_CHUNK_SECONDS = 0.02
# Savings are estimated from the model, not timed, so that the switch is at a repeatable step.
_WORTH_LOADING = 0.7  # seconds: importing Numba and reading its cache
_WORTH_RECORDING = 0.003
_TRIAL = 0.05  # interpreted first, in case the run ends early
_ROOM_TO_LOAD = 1.0  # of a time limit
_ROOM_TO_COMPILE = 10.0
# Measured seconds that compiling saves on each call of NumPy, and loses on each entry of an array.
_BOX, _BALL, _SLAB = 6e-6, 8e-6, 6e-5  # for a projection
_KERNEL_CALL, _KERNEL_ENTRY = 4e-6, 1e-8
_PRODUCT_CALL, _PRODUCT_ENTRY = 2e-6, 2e-10


@dataclass(frozen=True)
class State:
    x: Array
    mean: Array
    k: int = 0
    ratio: float = 0.0


class _NoTime(Exception):
    """The time limit leaves too little to compile in."""


class Loop:
    """Steps for one run, which expects to evaluate G about `planned` times.

    `product` is the set, if `maps.project` is its closed form.
    """

    loaded: ClassVar[Callable[[tuple[Any, ...]], float] | None] = None

    def __init__(self, maps: Maps, product: Product | None, run: Run, planned: float) -> None:
        self.maps, self.product, self.run = maps, product, run
        self.evaluations, self.chunk = 0, 1
        self._tape: tape.Tape | None = None
        self._programs = [part for part in (maps.F, maps.H) if isinstance(part, Program)]
        # A callable or CVXPY can turn slow at any step, so there the clock is read after each.
        self._steady = product is not None and len(self._programs) == 1 + (maps.H is not None)
        saving = self._saving()
        self._switch = math.inf
        if Loop.loaded is not None and planned * saving > _WORTH_RECORDING:
            self._switch = 0
        elif planned * saving > _WORTH_LOADING:
            self._switch = 2 * math.ceil(_TRIAL / saving / 2)

    def _saving(self) -> float:
        """Seconds an evaluation: NumPy's overhead for each call, less its lead on long arrays."""
        product = self.product
        if product is None or not self._steady:
            return 0.0
        if not all(tape.can_record(program, product) for program in self._programs):
            return 0.0
        saving = _BOX + sum(_BALL if isinstance(p, Ball) else _SLAB for p in product.pieces)
        for step in (step for program in self._programs for step in program.steps):
            if isinstance(step, KernelStep):
                saving += _KERNEL_CALL - _KERNEL_ENTRY * (step.stop - step.start)
            else:
                saving += _PRODUCT_CALL - _PRODUCT_ENTRY * step.matrix.nnz
        return saving

    def _compile(self) -> None:
        self._switch = math.inf
        if Loop.loaded is None and self.run.remaining < _ROOM_TO_LOAD:
            return
        assert self.product is not None
        program, *others = self._programs
        if others:  # as one program, F and H compute what they share once
            program = Program(program.space, Forms.stack([p.forms for p in self._programs]))
        self._tape = tape.record(program, self.product)
        if Loop.loaded is None:
            self._load()

    def _load(self) -> None:
        hurried, x = self.run.remaining < _ROOM_TO_COMPILE, np.zeros(0)
        with interrupts.deferred() as heed_interrupt, suppress(_NoTime):
            from vicon.published.compiled import machine  # imports Numba

            def pause() -> None:
                heed_interrupt()
                if hurried:
                    raise _NoTime
                self.run.pulse()

            heed_interrupt()
            Loop.loaded = machine.load((self._tape, Schedule(0.0), x, x, x, x, 0.0, 0, 0), pause)

    def take(self, plan: Schedule, state: State, count: int, target: Array | None = None) -> State:
        """`count` more steps. `state` is left as it is."""
        plan, end = Schedule(*map(float, plan)), state.k + count
        each, target = int(plan.evaluations), np.array(state.x if target is None else target, float)
        x, y, mean = np.array(state.x, float), np.empty(len(target)), np.array(state.mean, float)
        k, ratio = state.k, state.ratio
        while k < end:
            self.run.pulse()
            if self.evaluations >= self._switch:
                self._compile()
            steps = int(min(self.chunk, end - k, (self._switch - self.evaluations) / each))
            began, arguments = time.perf_counter(), (plan, target, x, y, mean, ratio, k, steps)
            if self._tape is None or Loop.loaded is None:
                ratio = recursion.advance(self.maps, *arguments)
            else:
                ratio = Loop.loaded((self._tape, *arguments))
            if time.perf_counter() - began > _CHUNK_SECONDS:
                self.chunk = max(steps // 2, 1)
            elif self._steady:
                self.chunk = max(self.chunk, 2 * steps)
            k, self.evaluations = k + steps, self.evaluations + each * steps
            if not (np.isfinite(x).all() and np.isfinite(mean).all()):
                raise Stop(
                    "numerical_error",
                    "An iterate is not finite: the step is too long, or F is undefined there.",
                )
        return State(x, mean, k, ratio)
