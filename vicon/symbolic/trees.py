"""CVXPY's expression trees: the one module that imports from CVXPY's submodules.

CVXPY's own recursive methods fail on deep trees, so the walks here keep their own stack.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache
from operator import attrgetter, itemgetter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
import scipy.special as special
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.constraints import Equality, Inequality
from cvxpy.lin_ops.lin_utils import ID_COUNTER

from vicon.arrays import Array, dense, is_sparse
from vicon.errors import ModelError
from vicon.symbolic.products import multiplied_out

_LONGEST_TEXT = 160
_PRODUCTS = {"BinaryOperator", "kron", "conv", "convolve"}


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
def _has_arguments(kind: type) -> bool:
    return issubclass(kind, Atom | cp.Constraint)


def walk(
    roots: Iterable[Any],
    skip: Callable[[Any], bool] = lambda node: False,
    below: Callable[[Any], list[Any]] = attrgetter("args"),
) -> Iterator[cp.Expression]:
    """Each distinct node once, after its arguments. Skipped nodes are not entered."""
    seen: set[int] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif id(node) not in seen and not skip(node):
            seen.add(id(node))
            if _has_arguments(node.__class__):
                stack.append((node, True))
                stack += [(arg, False) for arg in below(node)[::-1]]
            else:
                yield node


def variables(roots: Iterable[Any]) -> list[cp.Variable]:
    return list({n.id: n for n in walk(roots) if is_a(n, cp.Variable)}.values())


def parameters(roots: Iterable[Any]) -> list[cp.Parameter]:
    """Parameters in the trees, in atoms' data (an exponent) and in variables' bounds."""
    found: dict[int, cp.Parameter] = {}
    for node in walk(roots):
        if is_a(node, cp.Parameter):
            found[node.id] = node
            continue
        held = node.bounds if is_a(node, cp.Variable) else node.get_data()
        for item in held or ():
            if is_a(item, cp.Expression) and not is_a(item, cp.Constant):
                found.update((p.id, p) for p in parameters([item]))
    return list(found.values())


def next_id() -> int:
    """An id above that of every CVXPY object in this process."""
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep new objects from taking the ids of those that came from another process."""
    if ID_COUNTER.count < count:
        ID_COUNTER.count = count


def value_of(leaf: cp.Expression) -> Any:
    """A leaf's value, read the way CVXPY asks for when it has a sparsity pattern."""
    return leaf.value if getattr(leaf, "sparse_idx", None) is None else leaf.value_sparse


def evaluate(roots: list[cp.Expression], values: Mapping[int, Any]) -> list[Any]:
    """The values of expressions by CVXPY's own arithmetic, given leaves' values by id.

    A parameter that is not given has its present value. No variable is touched.
    """
    return Evaluation(roots)(values)


class Rewrites:
    """What stands in for nodes during a walk: a list of one expression, or an empty one."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[Any, list[cp.Expression]]] = {}

    def of(self, node: Any) -> list[cp.Expression]:
        if type(node) is not cp.MulExpression:
            return []
        if id(node) not in self._known:
            same = multiplied_out(node)
            self._known[id(node)] = (node, [] if same is None else [same])
        return self._known[id(node)][1]


class Evaluation:
    """`evaluate`, with the walk over the trees done once for any number of points."""

    def __init__(self, roots: list[cp.Expression]) -> None:
        self._roots = roots
        self._constants: dict[int, Any] = {}
        self._leaves: list[cp.Expression] = []
        self._steps: list[tuple[int, Callable[[list[Any]], Any], list[int]]] = []
        self._rewrites = rewrites = Rewrites()
        for node in walk(roots, below=lambda node: rewrites.of(node) or _inputs(node)):
            if type(node) is cp.Constant:
                self._constants[id(node)] = node.value
            elif same := rewrites.of(node):
                self._steps.append((id(node), itemgetter(0), [id(same[0])]))
            elif _has_arguments(node.__class__):
                self._steps.append((id(node), _numeric(node), list(map(id, _inputs(node)))))
            else:
                self._leaves.append(node)

    def __call__(self, values: Mapping[int, Any]) -> list[Any]:
        memo = self._constants | {id(leaf): _leaf(leaf, values) for leaf in self._leaves}
        with np.errstate(all="ignore"):
            for key, numeric, args in self._steps:
                memo[key] = numeric([memo[arg] for arg in args])
        return [dense(memo[id(root)]).reshape(root.shape) for root in self._roots]


@cache
def inputs_of(kind: type) -> Callable[[Any], list[Any]]:
    """What gives a node's arguments, then its exponent or threshold, which may be a parameter."""
    if "Power" in (names := kinds_of(kind)):
        return lambda node: [*node.args, node.p]
    if "huber" in names:
        return lambda node: [*node.args, node.M]
    return attrgetter("args") if _has_arguments(kind) else lambda node: []


def _inputs(node: Any) -> list[Any]:
    return inputs_of(node.__class__)(node)


def is_linear_in(node: Any, varying: list[bool]) -> bool:
    """Whether an atom is affine in these of its arguments, while the others are constant."""
    names = kinds(node)
    if "DivExpression" in names:
        return not varying[1]
    if not _PRODUCTS.isdisjoint(names):
        return sum(varying) == 1
    return "AffAtom" in names and "cumprod" not in names


def is_slice(node: Any) -> bool:
    return kinds(node)[:1] in (("index",), ("special_index",))


def _leaf(node: cp.Expression, values: Mapping[int, Any]) -> Any:
    if isinstance(node, cp.Variable | cp.Parameter) and node.id in values:
        return values[node.id]
    if isinstance(node, cp.Variable):
        raise ModelError(f"the variable {node.name()} is not part of this model.")
    if (value := value_of(node)) is None:
        raise ModelError(f"{describe(node)} has no value. Set its .value first.")
    return value if sparse.issparse(value) else np.asarray(value)


def _numeric(node: Atom) -> Callable[[list[Any]], Any]:
    """A function from the values of a node's inputs to its own."""
    if 0 in (shape := node.shape):
        return lambda args: np.zeros(shape)
    if "Power" in kinds(node):
        return lambda args: np.power(dense(args[0]), np.asarray(args[1]).item())
    if "huber" in kinds(node):
        return lambda args: 2 * special.huber(args[1], dense(args[0]))
    takes_sparse = type(node) in (cp.MulExpression, cp.QuadForm) or "Wrap" in kinds(node)

    def numeric(args: list[Any]) -> Any:
        result = node.numeric(args if takes_sparse else list(map(dense, args)))
        # Some atoms, such as upper_tri, return an array that lacks their declared shape.
        return result if is_sparse(result) else np.asarray(result).reshape(shape, order="F")

    return numeric


def moved(node: Any, args: list[Array]) -> Any:
    """The value of an atom that only moves entries. A slice does not convert its whole argument."""
    if is_slice(node):
        return args[0][node.get_data()[-1]]
    return node.numeric(args)


def rebuilt(node: Any, args: list[Any]) -> Any:
    """The node with other arguments. CVXPY's copy of some reductions forgets keepdims."""
    copy = node.copy(args)
    if isinstance(node, Atom) and copy.shape != node.shape:
        return cp.reshape(copy, node.shape, order="F")
    return copy


def substitute(roots: list[Any], replace: Callable[[Any], cp.Expression | None]) -> list[Any]:
    """Copies of expressions or constraints, with each node that `replace` answers swapped."""
    memo: dict[int, Any] = {}

    def swapped(node: Any) -> bool:
        if id(node) not in memo and (new := replace(node)) is not None:
            memo[id(node)] = new
        return id(node) in memo

    for node in walk(roots, swapped):
        args = [memo[id(arg)] for arg in node.args]
        same = not isinstance(node, cp.Constraint) and all(
            new is old for new, old in zip(args, node.args, strict=True)
        )
        memo[id(node)] = node if same else rebuilt(node, args)
    return [memo[id(root)] for root in roots]


def stand_in(variable: cp.Variable, entries: cp.Expression) -> cp.Expression:
    """A vector, shaped like the variable and with what DCP knows about its attributes."""
    shaped = cp.reshape(entries, variable.shape, order="F")
    if variable.ndim == 2 and variable.size > 1 and variable.is_symmetric():
        shaped = cp.symmetric_wrap(shaped)
    if variable.is_nonneg():
        return nonneg_wrap(shaped)
    return nonpos_wrap(shaped) if variable.is_nonpos() else shaped


def standard_form(constraint: cp.Constraint) -> tuple[cp.Expression, bool] | None:
    """(g, False) for g <= 0, (g, True) for g == 0, and None for a cone."""
    if is_a(constraint, cp.NonNeg):
        return -constraint.expr, False
    if is_a(constraint, Inequality) or is_a(constraint, cp.NonPos):
        return constraint.expr, False
    if is_a(constraint, Equality) or is_a(constraint, cp.Zero):
        return constraint.expr, True
    return None


def rows_of(constraint: cp.Constraint) -> list[Array]:
    """For each argument, the rows that its entries belong to. A cone counts as one row.

    Each array broadcasts with its argument. Rows are numbered in Fortran order.
    """
    if is_a(constraint, cp.SOC):
        height, inside = constraint.args
        rows = np.arange(height.size)
        across = rows[:, None] if inside.ndim == 2 and constraint.axis == 1 else rows
        return [rows.reshape(height.shape), across]
    if standard_form(constraint) is None and not isinstance(constraint, cp.ExpCone | cp.PowCone3D):
        return [np.zeros((), int) for _ in constraint.args]
    shape = np.broadcast_shapes(*(arg.shape for arg in constraint.args))
    return [np.arange(math.prod(shape)).reshape(shape, order="F")] * len(constraint.args)


def per_dual(constraint: cp.Constraint, numbers: float | Array) -> list[Any]:
    """One number, or one for each row, shaped to broadcast with each of the dual values."""
    count = len(constraint.dual_variables)
    if not isinstance(numbers, np.ndarray):
        return [numbers] * count
    return [numbers[rows] for rows in rows_of(constraint)[:count]]


def keeps_meaning(expression: cp.Expression) -> bool:
    """Whether CVXPY's signs and curvature hold: it reads x**3 and x**-2 for x >= 0 alone."""

    def differs(node: Any) -> bool:
        if not isinstance(node, cp.Power) or node.args[0].is_nonneg():
            return False
        p = node.p.value if isinstance(node.p, cp.Constant) else 3
        return bool(p == int(p) and p not in (0, 1) and (p < 0 or p % 2))

    return not any(differs(node) for node in walk([expression]))


def terms(expression: cp.Expression) -> list[cp.Expression]:
    """The summands of an expression, each with its sign."""
    result, stack = [], [(expression, False)]
    while stack:
        node, negated = stack.pop()
        if isinstance(node, cp.AddExpression):
            stack.extend((arg, negated) for arg in reversed(node.args))
        elif "NegExpression" in kinds(node):
            stack.append((node.args[0], not negated))
        else:
            result.append(-node if negated else node)
    return result


def describe(node: Any) -> str:
    """A node as one short line, for a message."""
    try:
        text = " ".join(str(node).split())
    except RecursionError:
        return f"{type(node).__name__}(...)"
    text = text.replace("PowerApprox(", "power(").replace("Approx(", "(")
    return text if len(text) <= _LONGEST_TEXT else text[: _LONGEST_TEXT - 3] + "..."
