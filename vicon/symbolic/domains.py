"""Whether a point lies in the domains of the atoms that an expression holds.

The graph does not always show it. It reads `inv_pos(u)` as the quotient 1 / u and `sqrt(u)**2` as
u, and the derivative of log(u) is 1 / u. All of these have values, and may have roots, at u < 0.
Quotients written with `/` and the whole powers other than -1 have no domain but that of arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense
from vicon.symbolic import nodes
from vicon.symbolic.evaluation import Evaluation
from vicon.symbolic.writing import describe

# From a node, its inputs' values and the slack to the entries that lie outside the domain.
Test = Callable[[Any, list[Array], float], Any]


def _power(node: Any, args: list[Array], slack: float) -> Any:
    exponent = args[1].item()
    return args[0] < 0 if exponent == -1 else (exponent % 1 != 0) & (args[0] < -slack)


def _mean(node: Any, args: list[Array], slack: float) -> Any:
    if getattr(node, "original_p", 0) >= 1:
        return False
    return (args[0] < -slack).any(axis=node.axis, keepdims=node.keepdims)


def _definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix + matrix.T).min() > 0)


_OUTSIDE: dict[str, Test] = {
    "Power": _power,
    "log1p": lambda node, args, slack: args[0] < -1 - slack,
    **dict.fromkeys(["log", "entr"], lambda node, args, slack: args[0] < -slack),
    **dict.fromkeys(["rel_entr", "kl_div"], lambda node, args, slack: np.minimum(*args) < -slack),
    **dict.fromkeys(["Pnorm", "GeoMean"], _mean),
    **dict.fromkeys(
        ["log_det", "tr_inv", "MatrixFrac"], lambda n, args, s: not _definite(args[-1])
    ),
    "quad_over_lin": lambda node, args, slack: args[1] < 0,
}


def _is_polynomial(node: Any) -> bool:
    """The commonest atoms of the table need no evaluation: squares, and sums of them."""
    if nodes.is_a(node, cp.Power):
        return nodes.is_a(node.p, cp.Constant) and node.p.value == 2
    return type(node) is cp.quad_over_lin and nodes.is_a(node.args[1], cp.Constant)


def outside(evaluation: Evaluation, values: Mapping[int, Any], slack: float) -> str | None:
    """Words for an atom that is used outside its domain at these values, or None."""
    return evaluated(evaluation, values, slack)[1] if _tests(evaluation) else None


def _tests(evaluation: Evaluation) -> dict[type, Test]:
    classes = {node.__class__ for node in evaluation.atoms if not _is_polynomial(node)}
    return {
        c: _OUTSIDE[name] for c in classes for name in nodes.kinds_of(c)[::-1] if name in _OUTSIDE
    }


def evaluated(
    evaluation: Evaluation, values: Mapping[int, Any], slack: float
) -> tuple[list[Any], str | None]:
    """The expressions' values, and the words of `outside`, from one pass.

    An argument may pass the edge by `slack` if the atom has no pole there. Entries that nothing
    depends on, as in `cp.log(x)[0]`, do not count: the others show when their values are changed.
    """
    tests = _tests(evaluation)
    found: list[Any] = []

    def with_filler(filler: float) -> list[Any]:
        def alter(node: Any, args: list[Any], value: Any) -> Any:
            test = tests.get(node.__class__)
            if test is None or not np.any(mask := test(node, list(map(dense, args)), slack)):
                return value
            found.append(node)
            return np.where(mask, filler, value)

        return evaluation(values, alter)

    first = with_filler(np.e)
    if not found or all(map(np.array_equal, first, with_filler(np.pi))):
        return first, None
    text = describe(found[0])
    return first, f"the term {text} is outside its domain; add a constraint that keeps it inside"
