"""CVXPY's expression trees: what the other layers ask of them.

Walks are in nodes.py, values in evaluation.py, copies in copies.py and text in writing.py. All are
reached from here.
"""

from __future__ import annotations

import math
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.symbolic.copies import rebuilt, stand_in, substitute
from vicon.symbolic.evaluation import Evaluation, evaluate
from vicon.symbolic.nodes import (
    Equality,
    Inequality,
    inputs_of,
    is_a,
    kinds,
    kinds_of,
    leaves,
    parameters,
    printed,
    value_of,
    variables,
    walk,
)
from vicon.symbolic.writing import describe

__all__ = [
    "Evaluation",
    "describe",
    "evaluate",
    "inputs_of",
    "is_a",
    "kinds",
    "kinds_of",
    "leaves",
    "parameters",
    "printed",
    "rebuilt",
    "stand_in",
    "substitute",
    "value_of",
    "variables",
    "walk",
]

_PRODUCTS = {"BinaryOperator", "kron", "conv", "convolve"}


def is_linear_in(node: Any, varying: list[bool]) -> bool:
    """Whether an atom is affine in these of its arguments, while the others are constant."""
    names = kinds(node)
    if "DivExpression" in names:
        return not varying[1]
    if not _PRODUCTS.isdisjoint(names):
        return sum(varying) == 1
    return "AffAtom" in names and "cumprod" not in names


def is_slice(node: Any) -> bool:
    return kinds(node)[:1] in (("index",), ("special_index",))


def moved(node: Any, args: list[Array]) -> Any:
    """The value of an atom that only moves entries. A slice does not convert its whole argument."""
    if is_slice(node):
        return args[0][node.get_data()[-1]]
    return node.numeric(args)


def standard_form(constraint: cp.Constraint) -> tuple[cp.Expression, bool] | None:
    """(g, False) for g <= 0, (g, True) for g == 0, and None for a cone."""
    if is_a(constraint, cp.NonNeg):
        return -constraint.expr, False
    if is_a(constraint, Inequality) or is_a(constraint, cp.NonPos):
        return constraint.expr, False
    if is_a(constraint, Equality) or is_a(constraint, cp.Zero):
        return constraint.expr, True
    return None


def rows_of(constraint: cp.Constraint) -> list[Array]:
    """For each argument, the rows that its entries belong to. A cone counts as one row.

    Each array broadcasts with its argument. Rows are numbered in Fortran order.
    """
    if is_a(constraint, cp.SOC):
        height, inside = constraint.args
        rows = np.arange(height.size)
        across = rows[:, None] if inside.ndim == 2 and constraint.axis == 1 else rows
        return [rows.reshape(height.shape), across]
    if standard_form(constraint) is None and not isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return [np.zeros((), int) for _ in constraint.args]
    shape = np.broadcast_shapes(*(arg.shape for arg in constraint.args))
    return [np.arange(math.prod(shape)).reshape(shape, order="F")] * len(constraint.args)


def per_dual(constraint: cp.Constraint, numbers: float | Array) -> list[Any]:
    """One number, or one for each row, shaped to broadcast with each of the dual values."""
    count = len(constraint.dual_variables)
    if not isinstance(numbers, np.ndarray):
        return [numbers] * count
    return [numbers[rows] for rows in rows_of(constraint)[:count]]


def keeps_meaning(expression: cp.Expression) -> bool:
    """Whether CVXPY's signs and curvature hold: it reads x**3 and x**-2 for x >= 0 alone."""

    def differs(node: Any) -> bool:
        if not isinstance(node, cp.Power) or node.args[0].is_nonneg():
            return False
        p = node.p.value if isinstance(node.p, cp.Constant) else 3
        return bool(p == int(p) and p not in (0, 1) and (p < 0 or p % 2))

    return not any(differs(node) for node in walk([expression]))


def terms(expression: cp.Expression) -> list[cp.Expression]:
    """The summands of an expression, each with its sign."""
    result, stack = [], [(expression, False)]
    while stack:
        node, negated = stack.pop()
        if isinstance(node, cp.AddExpression):
            stack.extend((arg, negated) for arg in reversed(node.args))
        elif "NegExpression" in kinds(node):
            stack.append((node.args[0], not negated))
        else:
            result.append(-node if negated else node)
    return result
