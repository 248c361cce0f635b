"""Writing a solution onto the user's variables and constraints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.numeric.kkt import KKTForm, kkt_of
from vicon.solving.evidence import force_on_bounds
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.tolerances import VERIFY_TOL

Dual = tuple[cp.Variable, Any]  # one of a constraint's dual variables, and its value


def duals(task: Task, z: Array) -> list[Dual]:
    """The multipliers in z as dual values, with CVXPY's signs."""
    x, kkt = z[: task.size], kkt_of(task.inner)
    own = z[: kkt.size]
    found = list(_duals(kkt, own, force_on_bounds(task.inner, own)))
    if (coupling := task.inner.coupling) is not None:
        values = task.inner.layout.values(x) | {d.id: v for d, v in found if v is not None}
        prices = trees.evaluate([expression for _, expression in coupling.duals], values)
        found += [(dual, v[()]) for (dual, _), v in zip(coupling.duals, prices, strict=True)]
    if task.outer_kkt is not None:
        # The bounds that both levels share are the inner level's to pay for.
        assert task.outer is not None
        own = z[task.outer_index]
        leftover = task.outer.operator(x) + task.outer_kkt.force(own)
        leftover[~np.isin(np.arange(task.size), task.inner.foreign)] = 0
        found = [*_duals(task.outer_kkt, own, leftover), *found]
    return found


def _duals(kkt: KKTForm, z: Array, leftover: Array) -> Iterator[Dual]:
    feasible = kkt.feasible
    x = z[: feasible.size]
    # Off the bounds, what is left over is error and not a price.
    span = np.minimum(feasible.upper - feasible.lower, largest(x))
    near = np.where(leftover > 0, x - feasible.lower, feasible.upper - x) <= VERIFY_TOL * span
    for requirement, values in kkt.duals(z, leftover * near):
        constraint = requirement.constraint
        weights = trees.per_dual(constraint, requirement.weight)
        for dual, value, weight in zip(constraint.dual_variables, values, weights, strict=True):
            yield dual, None if value is None else value / weight


def assign(task: Task, x: Array | None, prices: list[Dual]) -> None:
    """Set the variables' values and the dual values. With no point, all become None."""
    values = {} if x is None else task.inner.layout.values(x)
    for key, variable in task.inner.layout.variables.items():
        value: Any = values.get(key)
        if value is not None and any(variable.attributes[a] for a in ("symmetric", "PSD", "NSD")):
            value = (value + np.swapaxes(value, -2, -1)) / 2
        if value is not None and variable.attributes["diag"]:
            value = sparse.diags_array(np.diag(value))
        variable.save_value(
            value if value is None or sparse.issparse(value) else np.array(value + 0.0)
        )
    for feasible in filter(None, (task.inner.feasible, task.limits)):
        for requirement in feasible.requirements:
            for dual in requirement.constraint.dual_variables:
                dual.save_value(None)
    for dual, _ in task.inner.coupling.duals if task.inner.coupling else ():
        dual.save_value(None)
    for dual, price in prices:
        # A constraint that is listed twice earns both prices.
        dual.save_value(price if dual.value is None or price is None else dual.value + price)
