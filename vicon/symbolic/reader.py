"""Reading CVXPY expressions into a graph, and binding the graph to parameters' values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat, is_sparse
from vicon.errors import ModelError
from vicon.symbolic import atoms, trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import PARAMETER, VARIABLE, Graph
from vicon.symbolic.layout import Layout


class UnsupportedAtom(ModelError):
    """An expression holds an atom that has no rule."""


class Space:
    """A graph without parameters over the entries of x: what the numerical layers work on."""

    def __init__(self, size: int) -> None:
        self.graph = Graph()
        self.inputs = self.graph.inputs(VARIABLE, size)


class Reader:
    """One graph for the expressions of one model. Parameters stay symbolic in it."""

    def __init__(self, layout: Layout, kinks: bool = False, outline: bool = False) -> None:
        """With `outline`, any atom is read, but only for which variables its entries hold."""
        self.layout = layout
        self.rules = atoms.OUTLINES if outline else atoms.WITH_KINKS if kinks else atoms.RULES
        self._own = Space(layout.size)
        self.graph, self.inputs = self._own.graph, self._own.inputs
        # Parameters, and functions of parameters alone that the graph has no rule for.
        self.slots: list[tuple[cp.Expression, Array]] = []
        # By id(node). Each entry holds its node, so that no other object can take that id.
        self._read: dict[int, tuple[Any, Forms | None]] = {}
        self._rewrites = trees.Rewrites()

    def read(self, expression: cp.Expression, where: str, infinite: bool = False) -> Forms:
        """The entries of an expression. `where` names it in errors: 'the cost of player "a"'."""
        if id(expression) in self._read:
            return self._forms(expression)
        with np.errstate(all="ignore"):
            for node in trees.walk([expression], lambda node: id(node) in self._read, self._below):
                forms = None
                if (data := _data(node)) is not None:
                    require_numbers(data, where, infinite)
                else:
                    forms = self._node(node, where)
                    if not infinite and not np.isfinite(forms.coefs).all():
                        raise ModelError(
                            f"{where} has the term {trees.describe(node)}, which is infinite or "
                            "undefined. Look in it for a zero divisor or a number outside a "
                            "function's domain."
                        )
                self._read[id(node)] = (node, forms)
        return self._forms(expression)

    def _below(self, node: Any) -> list[cp.Expression]:
        return self._rewrites.of(node) or node.args

    def difference(self, left: cp.Expression, right: cp.Expression, where: str) -> Forms:
        """The entries of left - right, which may be infinite. One side may be a scalar."""
        sides = [self.read(side, where, infinite=True) for side in (left, right)]
        first = np.zeros(max(map(len, sides)), int)
        high, low = (side if len(side) == len(first) else side.take(first) for side in sides)
        with np.errstate(all="ignore"):
            return high - low

    def _forms(self, node: cp.Expression) -> Forms:
        forms = self._read[id(node)][1] if id(node) in self._read else None
        return Forms.constant(node.value) if forms is None else forms

    def _node(self, node: Any, where: str) -> Forms:
        if trees.is_a(node, cp.Variable):
            if node.id not in self.layout.index:
                raise ModelError(
                    f"{where} uses the variable {node.name()}, which no one owns. Give it to a "
                    "player or pair it with its part of F; if it is data, make it a cp.Parameter."
                )
            return Forms.of(self.inputs[self.layout.index[node.id]])
        if trees.is_a(node, cp.Parameter):
            return self._slot(node)
        if same := self._rewrites.of(node):
            return self._forms(same[0])
        if node.size == 0:
            return Forms.stack([])
        name = next((kind for kind in trees.kinds(node) if kind in self.rules), None)
        if name in atoms.KINKS and not trees.variables([node]):
            name = None
        try:
            if name is None:
                if set(trees.kinds(node)) & set(atoms.KINKS):
                    raise atoms.Unsupported("only costs and objectives may have kinks")
                raise atoms.Unsupported("vicon has no derivative for it")
            return self._atom(node, name, where)
        except atoms.Unsupported as reason:
            if node.args and name is None and not trees.variables([node]):
                if trees.parameters([node]):
                    return self._slot(node)
                return Forms.constant(trees.evaluate([node], {})[0])
            raise UnsupportedAtom(
                f"{where} uses the atom {type(node).__name__.removesuffix('Approx')}, in the term "
                f"{trees.describe(node)}, which is not supported there: {reason}. Write the term "
                "with smooth atoms, or move it into a constraint."
            ) from None

    def _atom(self, node: Any, name: str, where: str) -> Forms:
        data = [_data(arg) for arg in node.args]
        if name == "MulExpression" and all(arg.ndim in (1, 2) for arg in node.args):
            for side in (0, 1):
                if data[side] is not None:
                    other = self._forms(node.args[1 - side])
                    product = atoms.constant_product(node, data[side], other, on_left=side == 0)
                    return self.graph.shorten(product) if node.size == 1 else product
        if name == "QuadForm" and data[1] is not None:
            x = self._forms(node.args[0])
            return atoms.inner_product(self.graph, x, x.combine(data[1].reshape((len(x), -1))))
        args = [self._forms(arg) for arg in node.args]
        if name in ("Power", "huber"):
            args.append(self.read(node.p if name == "Power" else node.M, where))
        return self.rules[name](self.graph, node, *args)

    def _slot(self, node: cp.Expression) -> Forms:
        self.slots.append((node, self.graph.inputs(PARAMETER, node.size)))
        return Forms.of(self.slots[-1][1])

    def space(self, layout: Layout) -> Space:
        """A space to bind to. Without parameters the reader's own graph is one already."""
        return self._own if layout is self.layout and not self.slots else Space(layout.size)

    def bind(self, forms: Forms, space: Space, layout: Layout, values: Mapping[int, Any]) -> Forms:
        """The forms in a space over `layout`, with the parameters' values folded in."""
        if space is self._own or not len(forms):
            return forms
        place = self.layout.within(layout)
        data = trees.evaluate([node for node, _ in self.slots], values)
        inputs = np.concatenate([self.inputs, *(nodes for _, nodes in self.slots)])
        numbers = Forms.constant(np.concatenate([np.zeros(0), *map(flat, data)]))
        with np.errstate(all="ignore"):
            images = Forms.stack([Forms.of(space.inputs[place]), numbers])
            return self.graph.replay(forms, space.graph, inputs, images)


def _data(node: Any) -> Any:
    """A constant's array as it is stored, sparse too, also behind psd_wrap; or else None."""
    while "Wrap" in trees.kinds(node):
        node = node.args[0]
    return node.value if trees.is_a(node, cp.Constant) else None


def require_numbers(data: Any, where: str, infinite: bool) -> None:
    data = data.tocoo().data if is_sparse(data) else data
    if np.iscomplexobj(data):
        raise ModelError(f"{where} holds complex data. Split it into real and imaginary parts.")
    if np.isfinite(data).all():
        return
    if np.isnan(data).any():
        raise ModelError(f"{where} holds NaN in its data. Replace the missing numbers.")
    if not infinite:
        raise ModelError(f"{where} holds an infinite number in its data. Use a finite one.")
