"""Products with a large matrix that is itself an expression, such as (I - delta * G) @ x.

Its entries would fill a dense array, so the product is multiplied out around the stored matrices.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp

_LARGE = 250_000  # entries


def multiplied_out(node: Any) -> cp.Expression | None:
    """An equal expression in which each matrix meets a vector; None if there is no need or way."""
    if type(node) is not cp.MulExpression:
        return None
    for side in (0, 1):
        matrix, vector = node.args[side], node.args[1 - side]
        if matrix.args and (matrix.ndim, vector.ndim) == (2, 1) and matrix.size > _LARGE:
            return _applied(matrix, vector, transposed=side == 1)
    return None


def _applied(matrix: Any, vector: Any, transposed: bool) -> Any:
    kind, args = type(matrix).__name__, matrix.args
    if vector is None:
        return None
    if kind == "Constant":
        return vector @ matrix if transposed else matrix @ vector
    if kind == "diag_vec" and not matrix.k:
        return cp.multiply(cp.vec(args[0], "F"), vector)
    if kind == "transpose":
        return _applied(args[0], vector, not transposed)
    if kind == "MulExpression" and all(arg.ndim == 2 for arg in args):
        first, second = args if transposed else args[::-1]
        return _applied(second, _applied(first, vector, transposed), transposed)
    if kind == "AddExpression":
        parts = [_applied(arg, vector, transposed) for arg in args]
        return None if any(part is None for part in parts) else sum(parts[1:], parts[0])
    if kind == "NegExpression":
        return _applied(args[0], -vector, transposed)
    for side in {"multiply": (0, 1), "DivExpression": (1,)}.get(kind, ()):
        if type(args[side]).__name__ == "Promote":
            factor = args[side].args[0] if kind == "multiply" else 1 / args[side].args[0]
            return _applied(args[1 - side], cp.multiply(factor, vector), transposed)
    return None
