"""A method's recursion as published, with the constants that it needs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from vicon.arrays import Array, largest
from vicon.engines.run import Gauges, Run
from vicon.interrupts import Clock
from vicon.methods.method import Method
from vicon.numeric.extent import Extent, extent
from vicon.numeric.instance import Instance
from vicon.proofs import constants
from vicon.published.bounds import Guarantee
from vicon.published.recursion import Maps
from vicon.published.setting import Published
from vicon.result import Result
from vicon.solving import guarantee
from vicon.solving.measures import Measures
from vicon.solving.options import Options
from vicon.solving.task import Task

# Of `tol`: the last step of a slow recursion is far shorter than the distance that is left.
_STILL = 1e-4


class PlainRun:
    def __init__(
        self, task: Task, method: Method, options: Options, given: Mapping[str, Any], start: Array
    ) -> None:
        self.task, self.method, self.options, self.given = task, method, options, dict(given)
        self.notes: list[str] = []
        self._run: Run | None = None
        feasible, outer, forced = task.feasible, task.outer, options.projection == "cvxpy"
        self.problem: Published = Published(
            maps=Maps(
                task.inner.operator,
                None if outer is None else outer.operator,
                feasible.through_cvxpy if forced else feasible.project,
            ),
            product=None if forced else feasible.closed_form,
            cost=task.cost,
            start=start,
            iterations=options.max_iters or 0,
            is_settled=self._is_settled,
            lipschitz_F=self._constant("L_F", constants.lipschitz, task.inner),
            lipschitz_H=self._constant("L_H", constants.lipschitz, outer),
            modulus_H=self._constant(
                "mu_H", constants.modulus, outer, 0.5 if task.has_objective else 1.0
            ),
            diameter=lambda: self._extent.diameter,
            steepest=lambda: guarantee.steepest(task, self.problem, self._extent),
        )
        measures = Measures(task, self.problem, given.get("outer_step"), Clock(options.time_limit))
        self._columns = measures.columns(self.given.pop("measures", ()))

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

    @cached_property
    def _extent(self) -> Extent:
        return extent(self.task.feasible, self.problem.start)

    @cached_property
    def _residual(self) -> Callable[[Array], float]:
        """In the scales of the start."""
        operator, start = self.task.inner.operator, self.problem.start
        project, size = self.problem.maps.project, largest(start) or 1.0
        rate = size / (largest(operator.magnitude(start)) or 1.0)
        return lambda x: largest(x - project(x - rate * operator(x))) / size

    def _is_settled(self, previous: Array, x: Array) -> bool:
        margin = _STILL * self.options.tol
        still = (np.abs(x - previous) <= margin * np.abs(x)).all()
        return bool(self.options.accelerate and still and self._residual(x) <= self.options.tol)

    def gauges(self) -> Gauges:
        return Gauges(self.task.size, self._residual, self.task.value, self._columns)

    def run(self, run: Run) -> Array:
        self._run = run
        return self.method.published(self.problem, run, **self.given)

    def finish(self, result: Result) -> Result:
        best, found = self.problem.best_iterate, self._guarantee(result)
        if isinstance(found, Guarantee):
            result = replace(result, guarantee=found)
        else:
            result = replace(result, _unproved=found)
            self.notes.append(f"There is no guarantee: {found}.")
        return replace(
            result,
            message=" ".join([result.message, *self.notes]),
            best_iterate=None if best is None else self.task.inner.layout.point(best),
        )

    def _guarantee(self, result: Result) -> Guarantee | str:
        """The bounds, or why there are none."""
        task, problem, output = self.task, self.problem, self.problem.output
        if output is None or self._run is None or self._run.best is not output.x:
            return "no step was completed"
        if problem.theorem is None:
            return f"no theorem is stated for {self.method.name}"
        missing = guarantee.unproved(task, result.monotonicity, self.method.needs) + problem.unmet
        # Without a closed form, the set's width may take a convex program for each variable.
        at_sight = task.feasible.closed_form is not None
        if missing and not at_sight:
            return "; ".join(missing)
        hurried = result.status in ("time_limit", "interrupted")
        box = extent(task.feasible, problem.start, may_solve=False) if hurried else self._extent
        if box.diameter == np.inf:
            missing.insert(0, "X is unbounded" if at_sight else "X is not proved bounded")
        return "; ".join(missing) or problem.theorem(guarantee.facts(task, problem, box, output))
