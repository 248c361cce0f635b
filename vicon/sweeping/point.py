"""One point of a sweep: set the parameters, solve, and turn a failure into a result."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import dense
from vicon.display.summary import Summary, quantities
from vicon.engines.run import COLUMNS
from vicon.errors import held_warnings
from vicon.proofs.report import Monotonicity
from vicon.result import Result
from vicon.symbolic import trees
from vicon.symbolic.labels import NO_LABELS

Point = Mapping[cp.Parameter, Any]

# CVXPY's statuses in our words. Any other is a numerical error.
_STATUSES = {
    cp.OPTIMAL: "optimal",
    cp.UNBOUNDED: "unbounded",
    cp.INFEASIBLE: "no_equilibrium",
    cp.USER_LIMIT: "iteration_limit",
}


@dataclass(frozen=True)
class Answer:
    result: Any  # a Result, unless a user's own `solve` returns something else
    warnings: tuple[str, ...] = ()


def solve_at(model: Any, point: Point, options: Mapping[str, Any]) -> Answer:
    with held_warnings() as held:
        try:
            for parameter, value in point.items():
                assign(parameter, value)
            result = model.solve(**options)
        except Exception as error:
            return failure(error)
    if isinstance(model, cp.Problem):
        result = _from_cvxpy(model)
    if isinstance(result, Result) and result._values is not None:
        result = replace(result, _values=_by_id(point) | dict(result._values))
    return Answer(result, tuple(held))


def failure(error: BaseException) -> Answer:
    message = f"{type(error).__name__}: {error}"
    return Answer(unsolved("error", message), (message,))


def unsolved(status: str, message: str) -> Result:
    history = {name: np.zeros(0, int if name == "iteration" else float) for name in COLUMNS}
    report = Monotonicity("unknown", "it was not checked.")
    return Result(status, message, None, np.inf, 0, "none", report, history)


def assign(parameter: cp.Parameter, value: Any) -> None:
    try:
        if parameter.sparse_idx is not None and sparse.issparse(value):
            parameter.value_sparse = value
        else:
            parameter.value = value
    except (TypeError, ValueError) as error:
        raise ValueError(f"{parameter.name()} cannot take this value. {error}") from None


def _by_id(leaves: Iterable[cp.Expression]) -> dict[int, Any]:
    found = {leaf.id: trees.value_of(leaf) for leaf in leaves}
    return {key: dense(value).copy() for key, value in found.items() if value is not None}


def _from_cvxpy(problem: cp.Problem) -> Result:
    """CVXPY's own answer, which vicon does not check."""
    status = _STATUSES.get(problem.status, "numerical_error")
    variables, stats = problem.variables(), problem.solver_stats
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    has_point = all(trees.value_of(variable) is not None for variable in variables)
    settings = {p: dense(trees.value_of(p)).copy() for p in problem.parameters()}
    return replace(
        unsolved(status, f"CVXPY reports {problem.status}."),
        value=None if status == "no_equilibrium" else problem.value,
        residual=np.nan,
        iterations=stats.num_iters or 0,
        method=stats.solver_name,
        _values=_by_id([*variables, *problem.parameters(), *duals]) if has_point else None,
        _variables=variables,
        _source=Summary(parameters=quantities(settings, NO_LABELS)),
    )
