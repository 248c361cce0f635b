"""The paper's measures of a point, as extra columns of a published run's history."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from vicon.arrays import Array
from vicon.engines.equilibrium import Solver
from vicon.engines.job import Job
from vicon.engines.proximal import first_equilibrium, proximal_points
from vicon.engines.run import Gauges, Run
from vicon.errors import ModelError
from vicon.interrupts import Clock, Stop
from vicon.numeric.jacobian import assemble
from vicon.numeric.operators import Affine, Operator, Sum, pull
from vicon.proofs.monotonicity import structure
from vicon.published.setting import Published
from vicon.solving.dual_gap import dual_gap, nearest_feasible
from vicon.solving.evidence import residual_at
from vicon.solving.selected import is_unique, residual_of
from vicon.solving.task import Task
from vicon.tolerances import VERIFY_TOL

NAMES = ("inner_gap", "outer_gap", "residual_mapping", "infeasibility", "evaluations")


class Measures:
    """Each of `NAMES` is a method. A measure that could not be computed in time is NaN."""

    def __init__(self, task: Task, problem: Published, outer_step: float | None, clock: Clock):
        self.task, self.problem, self.clock = task, problem, clock
        self.outer_step = outer_step or problem.default_outer_step()

    def columns(self, names: Sequence[str]) -> dict[str, Callable[[Array], float]]:
        for name in names:
            if lack := self._lack(name):
                raise ModelError(f'the measure "{name}" needs {lack}. Leave it out of measures.')
        return {name: partial(self._measure, name) for name in names}

    def _lack(self, name: str) -> str | None:
        task, outer, feasible = self.task, self.task.outer, self.task.inner.feasible
        if name == "infeasibility":
            orthant = (feasible.lower == 0).all() and (feasible.upper == np.inf).all()
            if not (orthant and feasible.is_polyhedral and not len(feasible.linear.rhs)):
                return "a complementarity problem, whose only constraint is x >= 0"
        if name not in ("outer_gap", "residual_mapping"):
            return None
        if outer is None or len(task.outer_index) > task.size:
            return "an objective, or an outer VI without constraints of its own"
        if not structure(task.inner).monotone:
            return "an F that is proved monotone"
        solvable = task.has_objective or outer.operator.is_affine
        if name == "outer_gap" and not (solvable and structure(outer).monotone):
            return "an objective that is proved convex, or an affine monotone outer map"
        return None

    def _measure(self, name: str, x: Array) -> float:
        try:
            return float(getattr(self, name)(x))
        except Stop as stop:
            return np.inf if stop.status == "unbounded" else np.nan

    def evaluations(self, _: Array) -> float:
        return 0 if self.problem.loop is None else self.problem.loop.evaluations

    def infeasibility(self, x: Array) -> float:
        """phi(x) = |max(0, -x)|² + |max(0, -F(x))|² + |x'F(x)|"""
        value = self.task.inner.operator(x)
        return np.sum(np.minimum(x, 0) ** 2) + np.sum(np.minimum(value, 0) ** 2) + abs(x @ value)

    def inner_gap(self, x: Array) -> float:
        inner = self.task.inner
        passes = residual_at(inner, x) <= VERIFY_TOL
        return dual_gap(inner, x, nearest_feasible(inner, x), passes)[0]

    def outer_gap(self, x: Array) -> float:
        task = self.task
        assert task.outer is not None
        H = task.outer.operator
        if task.has_objective:
            return task.cost(x) - self._optimum
        # H(y)'(y - x) is convex in y, with the gradient H(x) + (J + J')(y - x).
        jacobian, whole = H.jacobian(x), np.arange(len(x))
        both = assemble([(1.0, jacobian, whole), (1.0, jacobian.T, whole)], len(x))
        y = self._select(Affine(both, H(x), x))
        return H(y) @ (x - y)

    def residual_mapping(self, x: Array) -> float:
        """|x - project_SOL(x - outer_step * H(x))| / outer_step"""
        target = x - self.outer_step * self.problem.H(x)
        nearest = self._select(pull(target, np.ones(len(x))))
        return float(np.linalg.norm(x - nearest)) / self.outer_step

    @cached_property
    def _optimum(self) -> float:
        assert self.task.outer is not None
        return self.task.cost(self._select(self.task.outer.operator))

    @cached_property
    def _equilibrium(self) -> Array:
        start = self.task.extend(self.problem.start)
        return Solver(self.clock).find(self.task.system, start, True)

    def _select(self, operator: Operator) -> Array:
        """The solution of a monotone VI over the equilibria, by the accelerated method."""
        task, z = self.task, self._equilibrium
        assert task.selection is not None
        if not is_unique(task):
            outer = Sum([(1.0, operator, np.arange(task.size))], len(z))
            selection = replace(task.selection, outer=outer)
            run = Run(self.clock, None, Gauges(0, np.size, np.size), lambda *_: False, z)
            job = Job(task.system, z, run, Solver(self.clock), True, selection)
            for found in proximal_points(job, first_equilibrium(replace(job, is_warm=True))):
                if residual_of(found) <= VERIFY_TOL:
                    return found.z[: task.size]
            raise Stop("numerical_error", "The measure's own problem was not solved.")
        return z[: task.size]
