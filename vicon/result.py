"""What `solve` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense
from vicon.display import exports
from vicon.display.summary import Quantity, Source, Summary, quantities
from vicon.display.table import Table, Tabular, listing, objectives
from vicon.errors import ModelError
from vicon.proofs.monotonicity import Monotonicity
from vicon.published.bounds import Guarantee
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import with_labels


class Differentiable(Protocol):
    def _derivative(
        self, values: Mapping[int, Array], expression: cp.Expression, parameter: cp.Parameter
    ) -> Array: ...


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabular):
    """The outcome of a solve.

    `result[expression]` is any expression's value at its point, whatever is solved later, and
    `result[constraint]` is that constraint's dual value. Both are None where there is no point.

    Attributes:
        status: `"optimal"`, `"stationary"`, `"unbounded"`, `"no_equilibrium"`,
            `"iteration_limit"`, `"time_limit"`, `"interrupted"` or `"numerical_error"`.
            A callback sees `"running"`, and a point of a sweep that raised has `"error"`.
        message: The status in words.
        value: The objective's value, or None without an objective.
        residual: The point's relative distance from an equilibrium.
        iterations: The steps taken; the outer steps for `ipr-eg` and the baselines.
        method: The method that ran.
        monotonicity: The report of `check_monotonicity`.
        history: Equally long arrays: `iteration`, `seconds`, `residual`, `value`, `step_norm`,
            and any `measures` that a published run was asked for.
        guarantee: The theorems' bounds for a published run: `inner_gap`, `outer_gap`, `distance`,
            `residual_mapping`, with `theorem` and `constants`. None if an assumption is not
            proved; `message` then names it.
        best_iterate: For a published `ipr-eg` run, the iterate of the second half from which the
            shortest step was taken, as `{variable: value}`. Otherwise None.
        bound: The proved bound on the objective over all equilibria: none is better than this.
            None without an objective, or without a proof.
    """

    status: str
    message: str
    value: float | None
    residual: float
    iterations: int
    method: str
    monotonicity: Monotonicity
    history: dict[str, Array]
    guarantee: Guarantee | None = None
    best_iterate: dict[cp.Variable, Array] | None = None
    bound: float | None = None
    _unproved: str | None = None  # why a published run has no guarantee
    # The values of variables, parameters and dual variables by id; None where there is no point.
    _values: Mapping[int, Array] | None = field(default=None)
    _variables: Sequence[cp.Variable] = ()  # the user's, in declaration order
    # For a small model, each variable's value at each row of the history, by id.
    _path: Sequence[Mapping[int, Array]] = ()
    _model: Differentiable | None = None
    # From a pickle that did not record its objects' origins: the values by their ids there.
    _unmatched: Mapping[int, Array] | None = None
    _source: Source | None = None  # of the labels, the players' objectives and the shared prices
    _swept: Sequence[Quantity] = ()  # what a sweep set for this point, even if the solve failed

    @cached_property
    def _summary(self) -> Summary:
        return Summary() if self._source is None else self._source._summary(self._values)

    @property
    def objectives(self) -> Array | None:
        """For a game, each player's cost or payoff as declared, in the players' order.

        The weights do not enter. It is None for any other model, and where there is no point.
        """
        found = self._summary.objectives
        return None if found is None else found.copy()

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, which `json.dumps` takes with `allow_nan=False`.

        Returns:
            `status`, `message`, `value` and `bound`; `players` and `objectives`, two lists that are
                None but for a game; and `variables`, `parameters` and `prices` (of the shared
                constraints), each by name. An axis with distinct labels is a dict keyed by their
                text, and any other is a list. A number that is not finite is None.
        """
        summary = self._summary
        return {
            "status": self.status,
            "message": self.message,
            "value": exports.plain(self.value),
            "bound": exports.plain(self.bound),
            "players": list(summary.players) or None,
            "objectives": exports.plain(summary.objectives),
            "variables": exports.by_name(self._quantities()),
            "parameters": exports.by_name(self._parameters()),
            "prices": exports.by_name(summary.prices),
        }

    def to_pandas(self, expression: cp.Expression | cp.Constraint | None = None) -> Any:
        """An expression's value with its labels, or all the variables as one long table.

        Args:
            expression: Any expression, which takes its labels from the variables in it, or a
                constraint, for its dual value.

        Returns:
            A DataFrame for a matrix, and otherwise a Series; NaN where there is no point. Without
                an expression, a DataFrame with the columns `variable`, `label` (and `label_2`,
                ... for further axes) and `value`.

        Raises:
            ImportError: If pandas is not installed.
        """
        if expression is None:
            return exports.long_table(self._quantities())
        if not isinstance(expression, cp.Expression | cp.Constraint):
            raise ModelError(
                "to_pandas takes a CVXPY expression or constraint, not "
                f"{trees.describe(expression)}."
            )
        identity.recognise(identity.objects([expression]))
        name, value, summary = trees.describe(expression), self[expression], self._summary
        if isinstance(expression, cp.Constraint):
            if len(duals := expression.dual_variables) > 1:
                raise ModelError(
                    f"{name} is a cone, whose dual value has several parts. "
                    "result[constraint] lists them."
                )
            value = np.full(duals[0].shape, np.nan) if value is None else value
            name, axes = expression.label or name, summary.price_axes(expression, value)
        else:
            value = np.full(expression.shape, np.nan) if value is None else value
            axes = summary.labels.of(expression)
        return exports.labelled(Quantity(name, dense(value), axes))

    def _quantities(self) -> list[Quantity]:
        return quantities(self._point(), self._summary.labels)

    def _parameters(self) -> list[Quantity]:
        """Those that a sweep has set, and then the model's others."""
        swept = {item.name for item in self._swept}
        return [*self._swept, *(p for p in self._summary.parameters if p.name not in swept)]

    def __getitem__(self, expression: cp.Expression | cp.Constraint) -> Any:
        if not isinstance(expression, cp.Expression | cp.Constraint):
            raise ModelError(
                "result[...] takes a CVXPY expression or constraint, not "
                f"{trees.describe(expression)}."
            )
        if self._values is None:
            return None
        values = self._values_for([expression])
        if isinstance(expression, cp.Constraint):
            duals = [values[dual.id].copy()[()] for dual in _duals(expression, values)]
            return duals[0] if len(duals) == 1 else duals
        value = trees.evaluate([expression], values)[0]
        return value.copy() if value.ndim else value[()]

    def _values_for(self, roots: list[Any]) -> Mapping[int, Array]:
        """The values by id, once the objects in these trees have their ids in this process."""
        objects = identity.objects(roots)
        identity.recognise(objects)
        values = self._values or {}
        if self._unmatched is None:
            return values
        return identity.match_by_id(objects, roots, self._unmatched) | dict(values)

    def derivative(self, expression: cp.Expression | cp.Constraint, parameter: cp.Parameter) -> Any:
        """How an expression's value at the solution changes with a parameter.

        The solution moves with the parameter, and for a `Problem` so does the selection. The
        derivative is taken at this result's point and parameter values, whatever was solved later.

        Args:
            expression: An expression in the model's variables and any parameters. A constraint
                stands for its dual value.
            parameter: A `cp.Parameter` of any shape.

        Returns:
            A number, or an array of shape `expression.shape + parameter.shape`.

        Raises:
            ModelError: If the expression differs between solutions, has a kink or a jump at this
                value of the parameter, or if the result is not a solution.
        """
        if not isinstance(expression, cp.Expression | cp.Constraint):
            raise ModelError(
                "derivative takes a CVXPY expression or constraint, not "
                f"{trees.describe(expression)}."
            )
        if not isinstance(parameter, cp.Parameter):
            raise ModelError(
                f"a derivative is taken in a cp.Parameter, not in {trees.describe(parameter)}. "
                "For one entry, pass the whole parameter and index the answer."
            )
        if self._values is None or self.status not in ("optimal", "stationary"):
            raise ModelError(f'a derivative needs a solution, but the status is "{self.status}".')
        if self._model is None:
            raise ModelError(
                "this result has no vicon model to differentiate: a pickled result leaves its "
                "model behind. Solve again, or use vicon.sweep, whose results keep theirs."
            )
        values = self._values_for([expression, parameter])
        if isinstance(expression, cp.Constraint):
            expression = _duals(expression, values)[0]
        return self._model._derivative(values, expression, parameter)[()]

    def __getstate__(self) -> dict[str, Any]:
        ids = [*(self._values or ()), *(key for row in self._path[:1] for key in row)]
        apart = {"_model": None, "_source": self._summary}
        return vars(self) | apart | identity.record(self._variables, ids)

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrival = identity.Arrival(state)
        vars(self).update(state)
        arrival.admit(self._variables)
        if self._values is not None:
            if arrival.is_unmarked:
                vars(self)["_unmatched"] = self._values
            vars(self)["_values"] = arrival.rekeyed(self._values)
        vars(self)["_path"] = list(map(arrival.rekeyed, self._path))

    def __repr__(self) -> str:
        value = "" if self.value is None else f", value={self.value:.10g}"
        lack = "" if self._unproved is None else f", guarantee=None ({self._unproved})"
        return (
            f"Result(status={self.status!r}{value}, residual={self.residual:.1e}, "
            f"iterations={self.iterations}, method={self.method!r}{lack})"
        )

    @property
    def _is_certified(self) -> bool:
        """Whether `value` is the objective's bound over all equilibria. A limit is an estimate."""
        is_infinite = self.value is not None and abs(self.value) == float("inf")
        return self.status == "optimal" or (self.status == "unbounded" and is_infinite)

    def _point(self) -> dict[cp.Variable, Any]:
        """The user's variables with their values."""
        values = self._values or {}
        point = {v: values[v.id] for v in self._variables if v.id in values}
        return with_labels(point, self._summary.labels)

    def _table(self) -> Table:
        steps = f"{self.iterations:,} iteration{'s' * (self.iterations != 1)}"
        facts = {
            "value": None if self.value is None else f"{self.value + 0.0:.10g}",
            "residual": f"{self.residual:.1e}" if self.residual < float("inf") else None,
            "method": None if self.method == "none" else f"{self.method}, {steps}",
            "monotonicity": self.monotonicity.verdict,
        }
        if self.guarantee is not None:
            facts["guarantee"] = self.guarantee.theorem
            facts |= self.guarantee._bounds()
        elif self._unproved is not None:
            facts["guarantee"] = f"None: {self._unproved}"
        # The message repeats what the row on the guarantee says.
        remark = self.message.removesuffix(f" There is no guarantee: {self._unproved}.")
        grids = [
            listing("chosen", {"value": self._summary.chosen}),
            listing("variable", {"value": self._quantities()}),
            objectives(self._summary),
            listing("shared constraint", {"price": self._summary.prices}),
        ]
        return Table(self.status, remark, facts, grids)


def _duals(constraint: cp.Constraint, values: Mapping[int, Array]) -> list[cp.Variable]:
    if any(dual.id not in values for dual in constraint.dual_variables):
        raise ModelError(f"this result has no dual value for {trees.describe(constraint)}.")
    return constraint.dual_variables
