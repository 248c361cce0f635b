"""Constraints with kinks, norms and running sums, as sparse rows over auxiliary unknowns.

In a constraint that follows CVXPY's rules, a convex atom may be replaced by any upper bound on it:

    max(a, b), |a|       by t, with t >= each piece
    norm(a)              by t, with (t, a) in a second-order cone
    sum_largest(a, k)    by k t + sum(s), with s >= a - t and s >= 0
    cumsum(a)            by s, with s[i] = s[i - 1] + a[i]

CVXPY does the same, and does it for all other atoms. These few are read here because models hold
them once for each player, where CVXPY's compiler takes longer than the solve.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.symbolic import atoms, trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import VARIABLE
from vicon.symbolic.layout import Layout
from vicon.symbolic.piecewise import (
    EXTREMES,
    Pieces,
    branches,
    broadcast,
    name_among,
    numbered,
    pieces,
    reduced_into,
)
from vicon.symbolic.reader import Reader

_LIFTED = {*EXTREMES, "norm1", "Pnorm", "sum_largest", "cumsum"}


@dataclass(frozen=True, eq=False)
class Dual:
    """Where the dual value of a constraint stands among the multipliers."""

    in_cones: bool  # or else in the linear rows
    places: Array
    entries: Array  # the entry of the dual value that each of those adds to


def can_lift(constraint: cp.Constraint) -> bool:
    """Whether an `EpigraphReader` can read the constraint."""

    def is_known(node: Any) -> bool:
        if name := name_among(node, _LIFTED):
            return name != "Pnorm" or node.original_p == 2
        return name_among(node, atoms.RULES) is not None and node.is_atom_affine()

    if not constraint.size or not (trees.standard_form(constraint) or type(constraint) is cp.SOC):
        return False
    nodes = trees.walk(constraint.args, lambda node: node.is_constant())
    return all(type(node) is cp.Variable or is_known(node) for node in nodes)


class EpigraphReader(Reader):
    """Reads constraints, at given values of the parameters, into rows and second-order cones.

    The auxiliaries are further variables of the graph, which come after those of the layout.
    """

    def __init__(self, layout: Layout, values: Mapping[int, Any]) -> None:
        super().__init__(layout)
        self._values, self.size = values, layout.size
        self.rows: list[tuple[Forms, bool]] = []  # g <= 0, or if True g == 0
        self.cones: list[tuple[Forms, int]] = []  # vectors of one size, one after another
        # For each run of auxiliaries: an expression, and their values in terms of its value.
        self.meanings: list[tuple[cp.Expression, Callable[[Array], Array]]] = []
        self._row_count = self._cone_count = 0
        self._lifted: dict[tuple[Any, ...], Forms] = {}

    def add(self, constraint: cp.Constraint, where: str) -> Dual:
        if (form := trees.standard_form(constraint)) is None:
            height, inside = (self.read(arg, where, infinite=True) for arg in constraint.args)
            shape = constraint.args[1].shape
            owners = broadcast((len(height), 1) if constraint.axis else shape[1:], shape)
            places = self._add_cones(height, inside, owners).ravel()
            return Dual(True, places, np.arange(len(places)))
        (expression, is_equality), norm = form, constraint.args[0]
        if len(constraint.args) == 2 and _is_norm(norm) and norm.shape == expression.shape:
            limit = constraint.args[1]
            height = self.read(limit, where, infinite=True).take(broadcast(limit.shape, norm.shape))
            if np.isfinite(height.coefs).all():
                places = self._add_cones(height, self.read(norm.args[0], where), reduced_into(norm))
                return Dual(True, places[:, 0], np.arange(len(places)))
        found = None if expression.is_affine() else pieces(self, expression, where)
        found = found or Pieces.single(self.read(expression, where, True), expression.shape)
        return Dual(False, self._add_rows(found.forms, is_equality), found.entries)

    def _slot(self, node: cp.Expression) -> Forms:
        return Forms.constant(trees.evaluate([node], self._values)[0])

    def _node(self, node: Any, where: str) -> Forms:
        if (name := name_among(node, _LIFTED)) is None or node.is_constant():
            return super()._node(node, where)
        args = [self._forms(arg) for arg in node.args]
        # A user who writes cumsum(x) in two constraints means one state of charge.
        key: tuple[Any, ...] = (name, node.args[0].shape, node.shape, repr(node.get_data()))
        key += tuple(part.tobytes() for a in args for part in (a.starts, a.nodes, a.coefs))
        if key not in self._lifted:
            self._lifted[key] = self._lift(name, node, args)
        return self._lifted[key]

    def _lift(self, name: str, node: Any, args: list[Forms]) -> Forms:
        if name == "cumsum":
            return self._running_sum(node, args[0])
        if name == "sum_largest":
            return self._sum_largest(node, args[0])
        if name == "norm1":
            sizes = self._lift("abs", cp.abs(node.args[0]), args)
            return sizes.group(reduced_into(node), node.size)
        bound = self._auxiliaries(node.size, node)
        if name == "Pnorm":
            self._add_cones(bound, args[0], reduced_into(node))
        else:
            whole = [Pieces.single(f, arg.shape) for f, arg in zip(args, node.args, strict=True)]
            found = branches(name, node, whole)
            self._add_rows((found.forms - bound.take(found.entries)).scale(EXTREMES[name]), False)
        return bound

    def _running_sum(self, node: Any, terms: Forms) -> Forms:
        sums, shape = self._auxiliaries(node.size, node), node.args[0].shape
        if node.axis is None or not shape:
            terms, places = terms.take(numbered(shape).ravel()), np.arange(node.size)
        else:
            places = np.moveaxis(numbered(shape), node.axis, 0)
        earlier = sums.take(places[:-1].ravel()).group(places[1:].ravel(), node.size)
        self._add_rows(Forms.total([earlier, terms, -sums]), True)
        return sums

    def _sum_largest(self, node: Any, terms: Forms) -> Forms:
        owners, count = reduced_into(node), len(terms) // node.size
        if node.k >= count:
            return terms.group(owners, node.size)

        def meaning(value: Array) -> Array:
            ranked = value[np.lexsort([-value, owners])].reshape(node.size, count)
            threshold = ranked[:, int(node.k)]
            return np.concatenate([threshold, np.maximum(value - threshold[owners], 0)])

        both = self._auxiliaries(node.size + len(terms), node.args[0], meaning)
        threshold, excess = both.take(np.arange(node.size)), both.take(np.r_[node.size : len(both)])
        self._add_rows(Forms.stack([terms - threshold.take(owners) - excess, -excess]), False)
        return threshold.scale(float(node.k)) + excess.group(owners, node.size)

    def _auxiliaries(
        self, count: int, expression: cp.Expression, meaning: Callable[[Array], Array] = flat
    ) -> Forms:
        self.meanings.append((expression, meaning))
        self.size += count
        return Forms.of(self.graph.inputs(VARIABLE, count))

    def _add_rows(self, forms: Forms, is_equality: bool) -> Array:
        self.rows.append((forms, is_equality))
        self._row_count += len(forms)
        return np.arange(self._row_count - len(forms), self._row_count)

    def _add_cones(self, heights: Forms, inside: Forms, owners: Array) -> Array:
        """Cone i holds heights[i] and the entries with owners == i. Returns a row for each."""
        order = np.concatenate([np.arange(len(heights)), owners]).argsort(kind="stable")
        self.cones.append((Forms.stack([heights, inside]).take(order), len(order) // len(heights)))
        self._cone_count += len(order)
        return np.arange(self._cone_count - len(order), self._cone_count).reshape(len(heights), -1)


def _is_norm(node: Any) -> bool:
    return trees.is_a(node, cp.Pnorm) and not node.is_constant()
