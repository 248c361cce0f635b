"""Solving an equation for a variable that it holds once, by undoing one operation after another."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vicon.symbolic import trees


class Formula(NamedTuple):
    """An equation holds exactly where its variable is `value` and these conditions are met."""

    value: cp.Expression
    conditions: list[cp.Constraint]  # that keep an expression within the range of a power


def isolated(variable: cp.Variable, left: cp.Expression, right: cp.Expression) -> Formula | None:
    """The equation left == right, solved for the variable; None if that is not found."""

    def holds(node: cp.Expression) -> bool:
        return any(leaf is variable for leaf in trees.variables([node]))

    if holds(left) == holds(right):
        return None
    side, other = (left, right) if holds(left) else (right, left)
    if np.broadcast_shapes(other.shape, variable.shape) != variable.shape:
        return None
    conditions = []
    while side is not variable:
        places = [k for k, arg in enumerate(side.args) if holds(arg)]
        if len(places) != 1 or side.shape != variable.shape:
            return None
        if isinstance(side, cp.Power) and not (other.is_nonneg() and trees.keeps_meaning(other)):
            conditions.append(other >= 0)
        if (other := _undone(side, places[0], other)) is None:
            return None
        side = side.args[places[0]]
    is_shaped = other.shape == variable.shape
    return Formula(other if is_shaped else other + np.zeros(variable.shape), conditions)


def _undone(node: Any, place: int, value: cp.Expression) -> Any:
    """What argument `place` must be for the node to have the value, if only one thing will do."""
    kinds, others = trees.kinds(node), [a for k, a in enumerate(node.args) if k != place]
    if "AddExpression" in kinds:
        return value - sum(others[1:], others[0])
    if "NegExpression" in kinds:
        return -value
    if "multiply" in kinds:
        return value / others[0]
    if "DivExpression" in kinds:
        return cp.multiply(value, others[0]) if place == 0 else others[0] / value
    if type(node) is cp.log:
        return cp.exp(value)
    if type(node) is cp.exp:
        return cp.log(value)
    if isinstance(node, cp.Power) and isinstance(node.p, cp.Constant) and node.p.value:
        exponent = float(node.p.value)
        is_one_to_one = node.args[0].is_nonneg() or exponent != round(exponent)
        return cp.power(value, 1 / exponent) if is_one_to_one else None
    return None
