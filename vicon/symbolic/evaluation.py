"""The values of the user's own expressions, by CVXPY's arithmetic for each node."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.special as special

from vicon.arrays import EPS, dense, is_sparse
from vicon.errors import ModelError
from vicon.symbolic import nodes
from vicon.symbolic.products import multiplied_out
from vicon.symbolic.writing import describe

Numeric = Callable[[Any, list[Any]], Any]  # from a node and its inputs' values to its own


def evaluate(roots: list[cp.Expression], values: Mapping[int, Any]) -> list[Any]:
    """The values of expressions by CVXPY's own arithmetic, given leaves' values by id.

    A parameter that is not given has its present value. No variable is touched.
    """
    return Evaluation(roots)(values)


class Evaluation:
    """`evaluate`, with the walk over the trees done once for any number of points."""

    def __init__(self, roots: list[cp.Expression]) -> None:
        self._roots = roots
        self._constants: dict[int, Any] = {}
        self._leaves: list[cp.Expression] = []
        self.atoms: list[cp.Expression] = []
        self._inputs: dict[int, list[Any]] = {}  # by id, where they are not the node's `args`
        self._twins: set[int] = set()  # the nodes whose one input is an equal expression
        for node in nodes.walk(roots, below=self._below):
            if type(node) is cp.Constant:
                self._constants[id(node)] = node.value
            else:
                (self.atoms if nodes.has_arguments(node.__class__) else self._leaves).append(node)

    def _below(self, node: Any) -> list[Any]:
        inputs = nodes.inputs_of(node.__class__)(node)
        if type(node) is cp.MulExpression and (twin := multiplied_out(node)) is not None:
            inputs = [twin]
            self._twins.add(id(node))
        if inputs is not node.args:
            self._inputs[id(node)] = inputs
        return inputs

    def __call__(
        self, values: Mapping[int, Any], alter: Callable[[Any, list[Any], Any], Any] | None = None
    ) -> list[Any]:
        """`alter(node, its inputs' values, its own)` gives each atom the value to go on with."""
        memo = self._constants | {id(leaf): _leaf(leaf, values) for leaf in self._leaves}
        with np.errstate(all="ignore"):
            for node in self.atoms:
                key, shape = id(node), node.shape
                args = [memo[id(arg)] for arg in self._inputs.get(key) or node.args]
                if 0 in shape or key in self._twins:
                    memo[key] = np.zeros(shape) if 0 in shape else args[0]
                    continue
                value = _numeric(node.__class__)(node, args)
                # Some atoms, such as upper_tri, return an array that lacks their declared shape.
                if getattr(value, "shape", None) != shape or type(value) is np.matrix:
                    value = (
                        value if is_sparse(value) else np.asarray(value).reshape(shape, order="F")
                    )
                memo[key] = value if alter is None else alter(node, args, value)
        return [dense(memo[id(root)]).reshape(root.shape) for root in self._roots]


def _leaf(node: cp.Expression, values: Mapping[int, Any]) -> Any:
    if (is_variable := nodes.is_a(node, cp.Variable)) or nodes.is_a(node, cp.Parameter):
        if node.id in values:
            return values[node.id]
        if is_variable:
            raise ModelError(f"the variable {node.name()} is not part of this model.")
    elif not nodes.is_a(node, cp.Constant):
        raise ModelError(f"vicon cannot see the variables in {describe(node)}.")
    if (value := nodes.value_of(node)) is None:
        raise ModelError(f"{describe(node)} has no value. Set its .value first.")
    return value if is_sparse(value) else np.asarray(value)


@cache
def _numeric(kind: type) -> Numeric:
    names = nodes.kinds_of(kind)
    if own := next((_OWN[name] for name in names if name in _OWN), None):
        return own
    if kind in (cp.MulExpression, cp.QuadForm) or "Wrap" in names:  # these take sparse matrices
        return lambda node, args: node.numeric(args)
    return lambda node, args: node.numeric(list(map(dense, args)))


def _perspective(node: Any, args: list[Any]) -> Any:
    """s f(x / s), and at s = 0 its limit."""
    leaves = nodes.inputs_of(node.__class__)(node)
    values = {leaf.id: dense(value) for leaf, value in zip(leaves, args, strict=True)}
    function, scale = node.f, dense(args[0]).item()
    if scale == 0:
        function, scale = (node.f, EPS**2) if node.f_recession is None else (node.f_recession, 1.0)
    values |= {variable.id: values[variable.id] / scale for variable in node.args[1:]}
    return scale * evaluate([function], values)[0] if scale > 0 else np.nan


def _support(node: Any, args: list[Any]) -> Any:
    """CVXPY finds a support function's value by a solve, which sets the set's own variable."""
    if not np.isfinite(direction := dense(args[0])).all():
        return np.nan
    inner, size = node._parent.x, np.abs(direction).max() or 1.0
    before = inner.value
    try:
        return size * type(node)(cp.Constant(direction / size), node._parent).value
    finally:
        inner.save_value(before)


# The atoms whose own `numeric` reads parameters' present values, sets variables, or is missing.
_OWN: dict[str, Numeric] = {
    "Power": lambda node, args: np.power(dense(args[0]), np.asarray(args[1]).item()),
    "huber": lambda node, args: 2 * special.huber(args[1], dense(args[0])),
    "perspective": _perspective,
    "SuppFuncAtom": _support,
}
