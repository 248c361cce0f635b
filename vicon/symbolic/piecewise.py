"""Piecewise-linear constraints that are plain linear rows in disguise.

max(a, b) <= c says a <= c and b <= c, and |a| is max(a, -a). So a constraint with one such atom
in each entry needs no auxiliary unknown. The dual value of an entry is the sum of the multipliers
of its rows.

By CVXPY's rules a maximum has convex arguments and stands on the lesser side, and a minimum the
reverse. The rows therefore need not record which of the two they came from.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries, spans
from vicon.symbolic import trees
from vicon.symbolic.axes import as_rows, fibres_of, positions
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Reader

# Atoms that pick the greatest (1) or the least (-1) of some affine pieces.
EXTREMES = {"abs": 1, "norm_inf": 1, "maximum": 1, "max": 1, "minimum": -1, "min": -1}
_MOVES = {"index", "special_index", "reshape", "transpose", "Promote", "broadcast_to"}
_MOST_GROWTH = 4  # of the terms, when rows are copied; beyond it an auxiliary unknown is cheaper
_FEW_TERMS = 200  # so few are cheap, whatever they grew from


@dataclass(frozen=True, eq=False)
class Pieces:
    """An array whose entry i is the greatest, or the least, of the forms with entries == i."""

    forms: Forms
    entries: Array
    shape: tuple[int, ...]

    @staticmethod
    def single(forms: Forms, shape: tuple[int, ...]) -> Pieces:
        return Pieces(forms, np.arange(len(forms)), shape)

    @property
    def counts(self) -> Array:
        return np.bincount(self.entries, minlength=math.prod(self.shape))

    def take(self, source: Array, shape: tuple[int, ...]) -> Pieces:
        """The array with entry source[i] in place i."""
        counts, order = self.counts, self.entries.argsort(kind="stable")
        rows = order[spans(boundaries(counts)[source], counts[source])]
        return Pieces(self.forms.take(rows), np.arange(len(source)).repeat(counts[source]), shape)

    def spread(self, shape: tuple[int, ...]) -> Pieces:
        return self if shape == self.shape else self.take(broadcast(self.shape, shape), shape)


def broadcast(shape: tuple[int, ...], target: tuple[int, ...]) -> Array:
    """For each entry of the target, the entry of the smaller array that is copied there."""
    return as_rows(np.broadcast_to(positions(shape), target))


def reduced_into(atom: Any) -> Array:
    """For each entry of a reduction's argument, the entry of the result that it goes into."""
    fibres = fibres_of(atom)
    targets = np.empty(fibres.size, int)
    targets[fibres] = np.arange(len(fibres))[:, None]
    return targets


def name_among(node: Any, names: Any) -> str | None:
    """The name of the node's nearest base class that is one of these."""
    return next((kind for kind in trees.kinds(node) if kind in names), None)


def branches(name: str, atom: Any, args: Sequence[Pieces]) -> Pieces:
    """The pieces of one of the `EXTREMES`, from those of its arguments."""
    if name in ("abs", "norm_inf"):
        args = [args[0], Pieces(-args[0].forms, args[0].entries, args[0].shape)]
    if name in ("maximum", "minimum"):
        args = [arg.spread(atom.shape) for arg in args]
    entries = np.concatenate([arg.entries for arg in args])
    if name in ("max", "min", "norm_inf"):
        entries = reduced_into(atom)[entries]
    return Pieces(Forms.stack([arg.forms for arg in args]), entries, atom.shape)


def pieces(reader: Reader, node: Any, where: str) -> Pieces | None:
    """The affine pieces of a DCP expression, or None if it has no short list of them."""
    if node.is_affine():
        return Pieces.single(reader.read(node, where, infinite=True), node.shape)
    curved = [arg for arg in node.args if not arg.is_affine()]
    if name := name_among(node, EXTREMES):
        if curved and name in ("abs", "norm_inf"):
            return None
        args = [found for arg in node.args if (found := pieces(reader, arg, where))]
        fits = len(args) == len(node.args) and (len(args) == 1 or _spread_cheaply(args, node))
        return branches(name, node, args) if fits else None
    name = name_among(
        node, {"AddExpression", "NegExpression", "multiply", "DivExpression"} | _MOVES
    )
    if name is None or len(curved) != 1 or not (inner := pieces(reader, curved[0], where)):
        return None
    if not _spread_cheaply([inner], node):
        return None
    if name in _MOVES:
        return inner.take(as_rows(node.numeric([positions(inner.shape)])), node.shape)
    return _with_affine_operands(reader, name, node, inner.spread(node.shape), where)


def _with_affine_operands(
    reader: Reader, name: str, node: Any, inner: Pieces, where: str
) -> Pieces | None:
    """Add to each piece, or scale it, as the node does to its one curved argument."""
    graph, forms = reader.graph, -inner.forms if name == "NegExpression" else inner.forms
    for arg in filter(cp.Expression.is_affine, node.args):
        operand = reader.read(arg, where, infinite=True)
        copies = broadcast(arg.shape, node.shape)[inner.entries]
        if name == "AddExpression":
            counts = graph.inline(operand).counts
            own = counts[broadcast(arg.shape, node.shape)].sum()
            if not _is_cheap(counts[copies].sum(), own + len(forms)):
                return None
            forms = forms + operand.take(copies)
        else:
            factor = operand if name == "multiply" else graph.power(operand, -1.0)
            forms = graph.multiply(factor.take(copies), forms)
    return Pieces(forms, inner.entries, node.shape)


def _spread_cheaply(args: Sequence[Pieces], node: Any) -> bool:
    return all(
        _is_cheap(len(arg.forms) * node.size // math.prod(arg.shape), len(arg.forms) + node.size)
        for arg in args
    )


def _is_cheap(after: int, before: int) -> bool:
    return after <= max(_MOST_GROWTH * before, _FEW_TERMS)
