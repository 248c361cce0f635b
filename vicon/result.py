"""What `solve` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp

from vicon.arrays import Array
from vicon.engines.bounds import Guarantee
from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.verify.monotonicity import Monotonicity


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a solve. `result[expression]` is any expression's value at its point.

    Attributes:
        status: `"optimal"`, `"stationary"`, `"unbounded"`, `"no_equilibrium"`,
            `"iteration_limit"`, `"time_limit"`, `"interrupted"` or `"numerical_error"`.
            A callback sees `"running"`.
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
    _unproved: str | None = None  # why a published run has no guarantee
    # The values of variables and parameters by id, or None where there is no point.
    _values: Mapping[int, Array] | None = field(default=None)
    _variables: Sequence[cp.Variable] = ()  # the user's, in declaration order
    # For a small model, each variable's value at each row of the history, by id.
    _path: Sequence[Mapping[int, Array]] = ()

    def __getitem__(self, expression: cp.Expression) -> Any:
        if not isinstance(expression, cp.Expression):
            raise ModelError(
                f"result[...] takes a CVXPY expression, not {trees.describe(expression)}."
            )
        if self._values is None:
            return None
        value = trees.evaluate([expression], self._values)[0]
        return value.copy() if value.ndim else value[()]

    def __repr__(self) -> str:
        value = "" if self.value is None else f", value={self.value:.10g}"
        lack = "" if self._unproved is None else f", guarantee=None ({self._unproved})"
        return (
            f"Result(status={self.status!r}{value}, residual={self.residual:.1e}, "
            f"iterations={self.iterations}, method={self.method!r}{lack})"
        )
