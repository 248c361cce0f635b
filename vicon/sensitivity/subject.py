"""The model that is differentiated, and its solutions at any values of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.engines.scaling import Scaling, sizes
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import two_levels
from vicon.interrupts import Clock
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import system_of
from vicon.proofs.convexity import curvature
from vicon.proofs.monotonicity import Structure, structure
from vicon.selection.choose import Selector
from vicon.selection.equilibria import Equilibria
from vicon.solving import answer
from vicon.solving.choice import CONVEX, monotone_form
from vicon.solving.evidence import check_bare
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.layout import Layout
from vicon.symbolic.leaves import restoring
from vicon.tolerances import ROUNDING

Values = Mapping[int, Array]  # of variables, parameters and dual variables, by id

_NEAR = 1e-2  # the residual up to which a point's witness is the solution that it stands for
_TIE = 1e-9  # of the objective's range over the vertices; the error of a vertex is below it


class Unsolved(Exception):
    """No solution was found; the text says why."""


@dataclass(frozen=True, eq=False)
class Solution:
    """An equilibrium, with hidden variables and dual values among its `values`."""

    instance: Instance
    z: Array
    values: Values

    @cached_property
    def proved(self) -> Structure:
        return structure(monotone_form(Task(self.instance), check=False).inner)

    @cached_property
    def sizes(self) -> Array:
        """For each entry of x, its own size or that at which it begins to matter."""
        system = system_of(self.instance)
        return sizes(system, self.z, Scaling.balanced(system, self.z).unit)[: system.size]


@dataclass(frozen=True, eq=False)
class Subject:
    """A VI, and for a `Problem` the objective or the VI that selects among its solutions."""

    inner: Declaration
    outer: Declaration | None = None

    @property
    def is_bilevel(self) -> bool:
        return self.outer is not None and self.outer.has_set

    @property
    def objective(self) -> cp.Expression | None:
        return None if self.outer is None or self.is_bilevel else self.outer.roles[0].expression

    @property
    def levels(self) -> list[Declaration]:
        return [level for level in (self.inner, self.outer) if level is not None]

    def layout(self, hidden: bool) -> Layout:
        """The inner level's variables, then the outer's; with `hidden`, those for its kinks too."""
        layout = self.inner.smooth.layout
        if self.outer is None:
            return layout
        outer = self.outer.smooth if hidden else self.outer
        return layout.extended(outer.layout.variables.values())

    def at(self, values: Values, outcome: Outcome | None = None) -> Solution:
        """The solution that the values hold, to full accuracy and with its multipliers."""
        if any(key not in values for key in self.inner.layout.variables):
            return self.solved(values)  # a variable of ours that another process made
        instance = self.inner.smooth.instance(values)
        is_whole = all(key in values for key in instance.layout.variables)
        x = vector(instance.layout if is_whole else self.inner.layout, values)
        checked = check_bare(instance, x, Clock())
        z, error = checked.z, checked.residual
        if not error <= _NEAR:
            # At the tip of a cone, x alone may not lead back to its multipliers.
            if outcome is None:
                return self.solved(values)
            if outcome.z is None or outcome.task.size != instance.layout.size:
                raise Unsolved(f"the point's residual is {error:.1e}")
            z = outcome.z[: len(z)]
        duals = answer.duals(Task(instance), z)
        found = {dual.id: np.asarray(value) for dual, value in duals if value is not None}
        return Solution(instance, z, {**values, **found, **instance.layout.values(z)})

    def solved(self, values: Values) -> Solution:
        """A solution at the parameters' values, from a start at the variables' values."""
        try:
            if self.outer is None:
                task = Task(self.inner.smooth.instance(values))
                outcome = attempt(task, self._options(values), Clock())
            elif self.is_bilevel:
                outcome = self._on_two_levels(values)
            else:
                # The global search reads the objective anew, with the parameters' own values.
                with restoring(self.outer.parameters):
                    for parameter in self.outer.parameters:
                        parameter.save_value(values[parameter.id])
                    selector = Selector(self.inner, self.outer, self._parameters(values))
                    outcome = selector.solve(self._options(values), Clock())
        except ModelError as error:
            raise Unsolved(str(error).rstrip(".")) from error
        return self.at(self._merged(values, outcome), outcome)

    def with_hidden(self, solution: Solution) -> Solution:
        """The solution with values for the variables that stand for the outer level's kinks."""
        values = solution.values
        if all(key in values for key in self.layout(hidden=True).variables):
            return solution
        outcome = self._on_two_levels(values)
        return self.at(self._merged(values, outcome), outcome)

    def rivals(self, solution: Solution) -> list[Values]:
        """The vertices of the equilibria that an objective which is not convex ranks as well."""
        if (objective := self.objective) is None or self.outer is None:
            return []
        values = solution.values
        goal = self.outer.place(solution.instance.feasible, values)
        if not self.outer.has_kinks and curvature(goal) in CONVEX:
            return []
        try:
            vertices = Equilibria(self.inner, self._parameters(values), check=False).vertices()
        except ModelError:
            return []
        others = [{**values, **{v.id: x for v, x in vertex.items()}} for vertex in vertices]
        own, *found = (trees.evaluate([objective], v)[0].item() for v in (values, *others))
        found_array = np.array(found)
        margin = _TIE * np.ptp([own, *found_array[np.isfinite(found_array)]]) + 8 * ROUNDING * abs(
            own
        )
        return [v for v, value in zip(others, found, strict=True) if abs(value - own) <= margin]

    def _parameters(self, values: Values) -> dict[int, Array]:
        return {p.id: values[p.id] for level in self.levels for p in level.parameters}

    def _options(self, values: Values) -> Options:
        variables = self.layout(hidden=False).variables
        start = {variable: values[key] for key, variable in variables.items() if key in values}
        return Options(start=start, check=False, verbose=False)

    def _on_two_levels(self, values: Values) -> Outcome:
        assert self.outer is not None
        levels = two_levels(self.inner.smooth, self.outer.smooth, self._parameters(values))
        return attempt(Task(*levels), self._options(values), Clock())

    def _merged(self, values: Values, outcome: Outcome) -> Values:
        result = outcome.result
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if not outcome.is_solved or result._values is None:
            raise Unsolved(f"{result.status}: {result.message.rstrip('.')}")
        stale = self.layout(hidden=True).variables
        return {key: value for key, value in values.items() if key not in stale} | {
            **result._values
        }


def vector(layout: Layout, values: Values) -> Array:
    x = np.zeros(layout.size)
    for key, index in layout.index.items():
        x[index] = flat(values[key])
    return x
