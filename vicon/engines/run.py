"""One run's bookkeeping: limits, history, the best point so far, and the observer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from vicon.arrays import Array
from vicon.interrupts import Clock, Stop

COLUMNS = ("iteration", "seconds", "residual", "value", "step_norm")
_PULSE_SECONDS = 0.2
_MOST_TRACED = 10  # variables, up to which the recorded points are kept for pictures


@dataclass(frozen=True)
class Gauges:
    """Cheap measures of a point for the history. The first `size` entries are the user's."""

    size: int
    residual: Callable[[Array], float]
    value: Callable[[Array], float]
    extra: Mapping[str, Callable[[Array], float]] = field(default_factory=dict)


class Run(Clock):
    """Counts steps. Recorded ones thin out by about 3% a time, so 10⁸ steps fill 550 rows.

    Where they are far apart in time, the observer is also called between them. It then sees a
    provisional last row, which the next row replaces.
    """

    def __init__(
        self,
        clock: Clock,
        max_iters: int | None,
        gauges: Gauges,
        observer: Callable[[Run, Array], bool],
        start: Array,
    ) -> None:
        super().__init__(clock.time_limit, clock.started)
        self.max_iters, self.gauges, self.observer = max_iters, gauges, observer
        self.iterations, self.next_record = 0, 0
        self.rows: list[tuple[float, ...]] = []
        self.points: list[Array] = []
        self.best, self.last = start, start
        self.is_provisional = False
        self._best_residual, self._previous, self._observed = np.inf, start, self.seconds

    def hold(self, z: Array) -> None:
        """Make z the point to return if the run is stopped, whatever later residuals are."""
        self.best, self._best_residual = z, -np.inf

    def step(self, z: Array, count: int = 1, previous: Array | None = None) -> None:
        """Report `count` steps, the last of which led from `previous` to z."""
        if self.max_iters is not None and self.iterations + count > self.max_iters:
            raise Stop("iteration_limit", f"The limit of {self.max_iters} iterations was reached.")
        self.iterations += count
        self._previous, self.last = self.last if previous is None else previous, z
        if self.iterations >= self.next_record:
            self.next_record = self.iterations + 1 + self.iterations // 32
            residual = self.gauges.residual(z)
            if residual <= self._best_residual:
                self.best, self._best_residual = z, residual
            self._record(z, self._previous, residual)
            self._observe()
        self.pulse()

    def pulse(self) -> None:
        """Give the time limit and the observer their turn, in the midst of long work."""
        self.check_time()
        if self.rows and self.seconds - self._observed > _PULSE_SECONDS:
            if self.rows[-1][0] < self.iterations:
                self._record(self.last, self._previous, self.gauges.residual(self.last))
                self.is_provisional = True
            self._observe()

    def _observe(self) -> None:
        if self.observer(self, self.last):
            raise Stop("interrupted", "The callback stopped the run.")
        self._observed = self.seconds

    def _record(self, z: Array, previous: Array, residual: float) -> None:
        size = self.gauges.size
        moved = float(np.linalg.norm(z[:size] - previous[:size]))
        row = (self.iterations, self.seconds, residual, self.gauges.value(z), moved)
        extra = [measure(z) for measure in self.gauges.extra.values()]
        if size <= _MOST_TRACED:
            self.points[len(self.rows) - self.is_provisional :] = [z[:size].copy()]
        self.rows[len(self.rows) - self.is_provisional :] = [(*row, *extra)]
        self.is_provisional = False

    def close(self, z: Array, residual: float) -> None:
        """End the history with the point that is returned, and its checked residual."""
        if self.rows and (last := self.rows[-1])[0] == self.iterations:
            self.rows[-1] = (last[0], self.seconds, residual, self.gauges.value(z), *last[4:])
            self.points[-1:] = [z[: self.gauges.size].copy() for _ in self.points[-1:]]
        else:
            self._record(z, self._previous if np.array_equal(z, self.last) else self.last, residual)

    def history(self) -> dict[str, Array]:
        names = (*COLUMNS, *self.gauges.extra)
        table = np.array(self.rows).reshape(-1, len(names))
        history = dict(zip(names, table.T.copy(), strict=True))
        return history | {"iteration": history["iteration"].astype(int)}
