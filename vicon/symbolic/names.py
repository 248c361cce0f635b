"""The SymPy symbols that stand for the entries of variables and parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.errors import ModelError
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import entry_name
from vicon.symbolic.layout import Layout

# The ids of the leaves whose name another has taken in some model. The first keeps a plain symbol.
_NAMESAKES: set[int] = set()
_FIRST_INDEX = 2**40  # far above the numbers that SymPy gives its own dummies


class _Namesake(sp.Dummy):
    """A symbol equal only to itself, which prints without Dummy's underscore."""

    def _sympystr(self, printer: object) -> str:
        return str(self.name)


def keep_apart(objects: Iterable[Any]) -> None:
    """Note which of one model's variables and parameters have the name of an earlier one."""
    holders: dict[str, int] = {}
    for leaf in objects:
        is_leaf = trees.is_a(leaf, cp.Variable) or trees.is_a(leaf, cp.Parameter)
        is_plain = is_leaf and leaf.id not in _NAMESAKES
        if is_plain and holders.setdefault(leaf.name(), leaf.id) != leaf.id:
            _NAMESAKES.add(leaf.id)


def symbols_of(leaf: cp.Variable | cp.Parameter) -> list[sp.Symbol]:
    """A symbol for each entry, in Fortran order, named as typed."""
    names = [entry_name(leaf.name(), leaf.shape, k) for k in range(leaf.size)]
    if leaf.id not in _NAMESAKES:
        return list(map(sp.Symbol, names))
    return [_Namesake(name, dummy_index=_FIRST_INDEX + leaf.id) for name in names]


def symbols_in(layout: Layout) -> list[sp.Symbol]:
    """The entries of x."""
    found = np.empty(layout.size, object)
    for key, variable in layout.variables.items():
        found[layout.index[key]] = symbols_of(variable)
    return found.tolist()


def shaped(entries: Sequence[sp.Expr], shape: tuple[int, ...]) -> Any:
    """Entries in Fortran order as a scalar, a column, a matrix, or beyond that an array."""
    if not shape:
        return entries[0]
    table = np.empty(len(entries), object)
    table[:] = entries
    rows = table.reshape(shape, order="F").tolist()
    return sp.Matrix(rows) if len(shape) <= 2 else sp.Array(rows)


def symbol(leaf: cp.Expression) -> Any:
    """The SymPy symbol that `operator()`, `jacobian()` and `formula()` use for a leaf.

    Args:
        leaf: A `cp.Variable` or a `cp.Parameter`, or a slice of one such as `c[0]`.

    Returns:
        A symbol for a scalar, and else a matrix of symbols, in which a vector is a column.
    """
    steps, node = [], leaf
    while isinstance(node, cp.Expression) and trees.is_slice(node):
        steps.append(node)
        node = node.args[0]
    if not isinstance(node, cp.Variable | cp.Parameter):
        raise ModelError(
            f"symbol takes a cp.Variable, a cp.Parameter or a slice of one, not "
            f"{trees.describe(leaf)}."
        )
    identity.recognise([node])
    positions, symbols = np.arange(node.size).reshape(node.shape, order="F"), symbols_of(node)
    for step in reversed(steps):
        positions = np.asarray(trees.moved(step, [positions]))
    return shaped([symbols[k] for k in positions.ravel(order="F")], leaf.shape)
