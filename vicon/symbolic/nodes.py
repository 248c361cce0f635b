"""The nodes of CVXPY's trees: their classes, what each holds, and walks over them.

CVXPY's own recursive methods fail on deep trees, so the walks here keep their own stack. This is
the one module that imports from CVXPY's submodules.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache
from operator import attrgetter
from typing import Any

import cvxpy as cp
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap, nsd_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.transforms.indicator import indicator

__all__ = [
    "ID_COUNTER",
    "Atom",
    "Equality",
    "Inequality",
    "indicator",
    "nonneg_wrap",
    "nonpos_wrap",
    "nsd_wrap",
]

_READY = object()  # on a walk's stack, it lies on a node whose arguments have been visited


def kinds(node: Any) -> tuple[str, ...]:
    """The names of a CVXPY node's class and its bases. A user's subclass has none."""
    return kinds_of(node.__class__)


@cache
def kinds_of(kind: type) -> tuple[str, ...]:
    return (
        tuple(base.__name__ for base in kind.__mro__)
        if kind.__module__.startswith("cvxpy.")
        else ()
    )


def is_a(node: Any, kind: type) -> bool:
    """As isinstance, which takes five times as long on CVXPY's abstract classes."""
    return kind in type(node).__mro__


@cache
def has_arguments(kind: type) -> bool:
    return issubclass(kind, Atom | cp.Constraint)


def walk(
    roots: Iterable[Any],
    skip: Callable[[Any], bool] | None = None,
    below: Callable[[Any], list[Any]] = attrgetter("args"),
) -> Iterator[cp.Expression]:
    """Each distinct node once, after its arguments. Skipped nodes are not entered."""
    seen: set[int] = set()
    stack = list(roots)[::-1]
    while stack:
        if (node := stack.pop()) is _READY:
            yield stack.pop()
        elif id(node) not in seen and not (skip and skip(node)):
            seen.add(id(node))
            if has_arguments(node.__class__):
                stack += (node, _READY, *below(node)[::-1])
            else:
                yield node


@cache
def inputs_of(kind: type) -> Callable[[Any], list[Any]]:
    """What gives all that a node's value depends on: its arguments, then any other inputs."""
    if "Power" in (names := kinds_of(kind)):
        return lambda node: [*node.args, node.p]
    if "huber" in names:
        return lambda node: [*node.args, node.M]
    if "perspective" in names:
        return lambda node: [*node.args, *parameters(beside_arguments(node))]
    return attrgetter("args") if has_arguments(kind) else lambda node: []


@cache
def _may_hold_more(kind: type) -> bool:
    return not {"AffAtom", "Constant", "Parameter", "Inequality", "Equality"} & {*kinds_of(kind)}


def beside_arguments(node: Any) -> list[cp.Expression]:
    """The expressions that a node keeps outside `args`, if they are not plain constants.

    Such are a variable's bounds, an exponent, huber's threshold, a power cone's alpha, and the
    function of which a perspective is taken.
    """
    if not _may_hold_more(node.__class__):
        return []
    if is_a(node, cp.Variable):
        held = node.bounds
    else:
        held = (node.f, node.f_recession) if is_a(node, cp.perspective) else node.get_data()
    return [
        item for item in held or () if is_a(item, cp.Expression) and not is_a(item, cp.Constant)
    ]


def leaves(roots: Iterable[Any]) -> list[cp.Expression]:
    """The variables and parameters in the trees, wherever they are kept. Twins count each."""
    found, held = [], []
    for node in walk(roots):
        if _is_leaf(kind := node.__class__):
            found.append(node)
        if _may_hold_more(kind):
            held += beside_arguments(node)
    return found + leaves(held) if held else found


@cache
def _is_leaf(kind: type) -> bool:
    return issubclass(kind, cp.Variable | cp.Parameter)


def variables(roots: Iterable[Any]) -> list[cp.Variable]:
    return list({n.id: n for n in walk(roots) if is_a(n, cp.Variable)}.values())


def parameters(roots: Iterable[Any]) -> list[cp.Parameter]:
    return list({n.id: n for n in leaves(roots) if is_a(n, cp.Parameter)}.values())


def value_of(leaf: cp.Expression) -> Any:
    """A leaf's value, read the way CVXPY asks for when it has a sparsity pattern."""
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def printed(node: Any) -> str:
    """A node on one line as CVXPY prints it, with all its data. It names a SymPy symbol."""
    try:
        text = " ".join(str(node).split())
    except RecursionError:
        return f"{type(node).__name__}(...)"
    return text.replace("PowerApprox(", "power(").replace("Approx(", "(")
