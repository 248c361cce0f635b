"""How much worse than a planner's choice the equilibria are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.display.table import Table, Tabular, points
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock
from vicon.result import Result
from vicon.selection.choose import Selector
from vicon.sensitivity.derivative import derivative
from vicon.sensitivity.subject import Subject, Values
from vicon.solving.options import Options
from vicon.solving.outcome import warn_if_short


@dataclass(frozen=True, eq=False, repr=False)
class Efficiency(Tabular):
    """An objective over the equilibria, beside its optimum over all feasible points.

    Attributes:
        best: The `Result` at the best equilibrium.
        worst: The `Result` at the worst equilibrium.
        optimum: The objective's best value over the whole feasible set.
        price_of_stability: The ratio between the best equilibrium and the optimum, turned so that
            it is at least 1. None unless all three values are positive.
        price_of_anarchy: The same for the worst equilibrium.
        certified: Whether all three values are proved to be global optima.
    """

    best: Result
    worst: Result
    optimum: float
    price_of_stability: float | None
    price_of_anarchy: float | None
    certified: bool
    _reason: str | None = None  # why it is not certified, if its own three values do not tell

    def _table(self) -> Table:
        ends = {"best": self.best, "worst": self.worst}
        facts: dict[str, object] = {
            name: result.status
            if result.value is None
            else f"{result.value:.10g} ({result.status})"
            for name, result in ends.items()
        }
        facts["optimum"] = f"{self.optimum:.10g}"
        for name in ("price_of_stability", "price_of_anarchy"):
            ratio = getattr(self, name)
            facts[name] = "None: not all three values are positive" if ratio is None else ratio
        found = {name: point for name, result in ends.items() if (point := result._point())}
        remark = "all three values are" if self.certified else "not all three values are"
        return Table(
            "certified" if self.certified else "not certified",
            self._reason or f"{remark} proved to be global optima.",
            facts,
            [points("variable", found)] if found else [],
        )


@dataclass(frozen=True)
class _Selection:
    """Stands for the `Problem` behind the best or the worst equilibrium."""

    subject: Subject

    def _derivative(
        self, values: Values, expression: cp.Expression, parameter: cp.Parameter
    ) -> Array:
        return derivative(self.subject, values, expression, parameter)


def efficiency(
    model: Declaration, objective: cp.Minimize | cp.Maximize, check: bool, time_limit: float | None
) -> Efficiency:
    expression, minimise = objective.args[0], isinstance(objective, cp.Minimize)
    opposite = cp.Maximize(expression) if minimise else cp.Minimize(expression)
    planner = model.planner()

    def solve(inner: Declaration, goal: cp.Minimize | cp.Maximize) -> Result:
        outer, options = declare_objective(inner, goal), Options(time_limit=time_limit, check=check)
        selector = Selector(inner, outer, inner.parameter_values() | outer.parameter_values())
        outcome = selector.solve(options, Clock(time_limit))
        if outcome.result.status == "interrupted":
            raise KeyboardInterrupt  # the other searches must not start
        return replace(warn_if_short(outcome), _model=_Selection(Subject(inner, outer)))

    best, worst, free = solve(model, objective), solve(model, opposite), solve(planner, objective)
    certified = all(result._is_certified for result in (best, worst, free))
    low, high, optimum = (np.nan if r.value is None else r.value for r in (best, worst, free))
    if best.status in ("optimal", "stationary"):
        # An equilibrium is feasible too, and a local search or rounding may have done worse.
        optimum = float(np.fmin(optimum, low) if minimise else np.fmax(optimum, low))
    if not (low > 0 and high > 0 and optimum > 0):
        return Efficiency(best, worst, optimum, None, None, certified)
    ratios = [value / optimum if minimise else optimum / value for value in (low, high)]
    stability, anarchy = (None if np.isnan(r) else max(r, 1.0) for r in ratios)
    return Efficiency(best, worst, optimum, stability, anarchy, certified)
