"""Maxima of finitely many pieces, as variables with rows.

t = max(a, b) is the solution of "minimise t subject to a - t <= 0 and b - t <= 0". So a maximum in
the leader's objective or constraints is one more follower, however it bends the whole. In a
follower's convex constraint the rows alone are enough, and nothing need push t down.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.symbolic import trees
from vicon.symbolic.piecewise import EXTREMES, broadcast, name_among


@dataclass(frozen=True, eq=False)
class Maximum:
    variable: cp.Variable
    value: cp.Expression  # what it stands for, in the model's own terms
    rows: list[cp.Expression]  # each is at most zero
    is_exact: bool  # whether it is a follower of its own, or one of the model's variables

    @property
    def entries(self) -> Array:
        """For each entry of the rows, the entry of the variable that bounds it."""
        return np.concatenate([broadcast(self.variable.shape, row.shape) for row in self.rows])


class Maxima:
    """Rewrites expressions, and collects the maxima in them that move with the unknowns."""

    def __init__(self, chosen: Collection[cp.Parameter]) -> None:
        self._chosen = {parameter.id for parameter in chosen}
        self.found: list[Maximum] = []

    def rewritten(self, expression: cp.Expression, is_exact: bool) -> cp.Expression:
        """Without `is_exact`, only maxima of variables are replaced, and by upper bounds."""

        def replace(node: Any) -> cp.Expression | None:
            name = name_among(node, {*EXTREMES, "norm1"})
            if name is None or not self._moves(node, is_exact):
                return None
            args = [self.rewritten(arg, is_exact) for arg in node.args]
            if name == "norm1":
                sizes = self._variable(cp.abs(node.args[0]), [args[0], -args[0]], is_exact)
                return cp.sum(sizes, axis=node.axis, keepdims=node.keepdims)
            sign = EXTREMES[name]
            pieces = [args[0], -args[0]] if name in ("abs", "norm_inf") else args
            value = sign * node
            if getattr(node, "axis", None) is not None:
                value = sign * type(node)(node.args[0], axis=node.axis, keepdims=True)
            found = self._variable(value, [sign * piece for piece in pieces], is_exact)
            return sign * cp.reshape(found, node.shape, order="F")

        return trees.substitute([expression], replace)[0]

    def _moves(self, node: cp.Expression, is_exact: bool) -> bool:
        is_chosen = any(parameter.id in self._chosen for parameter in trees.parameters([node]))
        return bool(trees.variables([node])) or (is_exact and is_chosen)

    def _variable(
        self, value: cp.Expression, pieces: list[cp.Expression], is_exact: bool
    ) -> cp.Variable:
        variable = cp.Variable(value.shape)
        rows = [piece - variable for piece in pieces]
        self.found.append(Maximum(variable, value, rows, is_exact))
        return variable
