"""A method's recursion as published, with the constants that it needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

from vicon.arrays import Array, largest
from vicon.engines.methods.method import Method
from vicon.engines.recursion import Published
from vicon.engines.run import Gauges, Run
from vicon.numeric.instance import Instance
from vicon.result import Result
from vicon.solving.options import Options
from vicon.solving.task import Task
from vicon.verify import constants


class PlainRun:
    def __init__(
        self, task: Task, method: Method, options: Options, given: Mapping[str, Any], start: Array
    ) -> None:
        self.task, self.method, self.given = task, method, given
        self.notes: list[str] = []
        feasible, outer = task.feasible, task.outer
        self.problem = Published(
            task.inner.operator,
            None if outer is None else outer.operator,
            feasible.through_cvxpy if options.projection == "cvxpy" else feasible.project,
            start,
            options.max_iters or 0,
            self._constant("L_F", constants.lipschitz, task.inner),
            self._constant("L_H", constants.lipschitz, outer),
            self._constant("mu_H", constants.modulus, outer, 0.5 if task.has_objective else 1.0),
            lambda: feasible.diameter,
        )

    def _constant(
        self,
        name: str,
        find: Callable[[Instance], tuple[float, bool]],
        level: Instance | None,
        share: float = 1.0,
    ) -> Callable[[], float]:
        @cache
        def value() -> float:
            assert level is not None
            found, proved = find(level)
            if not proved:
                self.notes.append(f"{name} = {share * found:.4g} is an estimate, not a bound.")
            return float(share * found)

        return value

    def gauges(self) -> Gauges:
        """Cheap measures for the history, in the scales of the start."""
        operator, start, project = (
            self.task.inner.operator,
            self.problem.start,
            self.problem.project,
        )
        size = largest(start) or 1.0
        rate = size / (largest(operator.magnitude(start)) or 1.0)
        return Gauges(
            len(start),
            lambda x: largest(x - project(x - rate * operator(x))) / size,
            self.task.value,
        )

    def run(self, run: Run) -> Array:
        return self.method.published(self.problem, run, **self.given)

    def finish(self, result: Result) -> Result:
        return replace(result, message=" ".join([result.message, *self.notes]))
