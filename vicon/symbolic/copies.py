"""Copies of the user's trees with other leaves, which CVXPY takes for the same kind of function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.symbolic import nodes
from vicon.symbolic.evaluation import evaluate

Replace = Callable[[Any], cp.Expression | None]


def substitute(roots: list[Any], replace: Replace) -> list[Any]:
    """Copies of expressions or constraints, with each node that `replace` answers swapped."""
    memo: dict[int, Any] = {}

    def swapped(node: Any) -> bool:
        if id(node) not in memo and (new := replace(node)) is not None:
            memo[id(node)] = new
        return id(node) in memo

    def below(node: Any) -> list[Any]:
        if nodes.is_a(node, cp.perspective):
            return nodes.inputs_of(node.__class__)(node)
        return [*node.args, *nodes.beside_arguments(node)]

    for node in nodes.walk(roots, swapped, below):
        olds = below(node) if nodes.has_arguments(node.__class__) else []
        news = {id(old): memo[id(old)] for old in olds}
        if isinstance(node, cp.Constraint) or any(news[id(old)] is not old for old in olds):
            memo[id(node)] = rebuilt(node, [news[id(arg)] for arg in node.args], news)
        else:
            memo[id(node)] = node
    return [memo[id(root)] for root in roots]


def rebuilt(node: Any, args: list[Any], others: dict[int, Any] | None = None) -> Any:
    """The node with other arguments, and with `others`, by id, for what it holds beside them."""
    others = others or {}
    if nodes.is_a(node, cp.perspective):
        return _perspective(node, args, others)
    if "SuppFuncAtom" in nodes.kinds(node):
        return type(node)(args[0], node._parent)
    if nodes.beside_arguments(node):
        copy = type(node)(*args, *(others.get(id(item), item) for item in node.get_data()))
    else:
        copy = node.copy(args)
    # CVXPY's copy of some reductions forgets keepdims.
    if isinstance(node, nodes.Atom) and copy.shape != node.shape:
        return cp.reshape(copy, node.shape, order="F")
    return copy


def _perspective(node: Any, args: list[Any], others: dict[int, Any]) -> cp.Expression:
    """CVXPY takes a perspective of bare variables only. So new ones are tied to the arguments."""
    scale, inner = cp.Variable(nonneg=True), [cp.Variable(arg.size) for arg in args[1:]]

    def of(function: cp.Expression, points: list[Any]) -> cp.Expression:
        images = others | dict(zip(map(id, node.args[1:]), points, strict=True))
        return substitute([function], lambda leaf: images.get(id(leaf)))[0]

    if node.f.is_affine():
        origin = of(node.f, [cp.Constant(np.zeros(arg.shape)) for arg in args[1:]])
        return of(node.f, args[1:]) + cp.multiply(origin, args[0] - 1)
    points = [stand_in(old, new) for old, new in zip(node.args[1:], inner, strict=True)]
    recession = None if node.f_recession is None else of(node.f_recession, points)
    atom = cp.perspective(of(node.f, points), scale, recession)
    return _signed(node, _Tied(atom, list(zip([scale, *inner], args, strict=True))))


class _Tied(cp.reshape):
    """An atom of new variables, plus the indicator that each equals its expression."""

    def __init__(self, atom: cp.Expression, pairs: list[tuple[cp.Variable, cp.Expression]]) -> None:
        self._atom, self._pairs = atom, pairs
        ties = nodes.indicator([new == cp.vec(old, "F") for new, old in pairs])
        super().__init__(atom + ties if atom.is_convex() else atom - ties, atom.shape, order="F")

    def copy(self, args: list[Any] | None = None, id_objects: Any = None) -> cp.Expression:
        return cp.reshape((args or self.args)[0], self.shape, order="F")

    @property
    def domain(self) -> list[cp.Constraint]:
        return [self._pairs[0][1] >= 0]

    def _value_impl(self) -> Any:
        """The new variables have no values of their own: they take their expressions'."""
        if any(old.value is None for _, old in self._pairs):
            return None
        given = {new.id: np.reshape(old.value, new.shape, order="F") for new, old in self._pairs}
        return evaluate([self._atom], given)[0]


def stand_in(variable: cp.Variable, entries: cp.Expression) -> cp.Expression:
    """A vector, shaped like the variable and with what DCP knows about its attributes."""
    shaped = cp.reshape(entries, variable.shape, order="F")
    if variable.ndim == 2 and variable.size > 1 and variable.is_symmetric():
        shaped = cp.symmetric_wrap(shaped)
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        shaped = (cp.psd_wrap if variable.attributes["PSD"] else nodes.nsd_wrap)(shaped)
    return _signed(variable, shaped)


def _signed(original: cp.Expression, copy: cp.Expression) -> cp.Expression:
    if original.is_nonneg():
        return nodes.nonneg_wrap(copy)
    return nodes.nonpos_wrap(copy) if original.is_nonpos() else copy
