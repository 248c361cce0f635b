"""What a cost does along a ray x + s d, as s grows without end.

No sample, however far out, can tell: a cost may turn beyond it. Instead each node of the cost's
graph is given its leading term, c * E * s^p * log(s)^q, where the factor E is 1, or grows or decays
faster than any power. Where leading terms cancel, the answer is "unknown".

A limit of -inf proves that the cost has no lower bound. A cost with a finite limit has no minimum
if its slope along d is negative at every point, which the signs of the graph's nodes can show.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import sympy as sp

from vicon.arrays import Array, Matrix, dense
from vicon.certify.inexact import Inexact
from vicon.numeric.instance import Instance
from vicon.numeric.program import Program
from vicon.numeric.sets import linear_map
from vicon.symbolic.expand import expand
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KERNEL_OF, LINEAR
from vicon.symbolic.kernels import KERNELS
from vicon.symbolic.reader import Space
from vicon.tolerances import ROUNDING

_CANCELLED = np.sqrt(ROUNDING)  # leading terms that agree so closely may be equal
_MOST_NODES = 25  # of a slope that SymPy brings over a common denominator in a moment
_FLAT = (0.0, 0.0, 0.0)


class _Term(NamedTuple):
    """The order is (the sign of log E, p, q). A factor of 0 means less than that order, and NaN
    means at most that order. With an E, only the factor's sign is known."""

    factor: float
    order: tuple[float, ...]

    @property
    def has_sign(self) -> bool:
        return abs(self.factor) > 0

    @property
    def limit(self) -> float:
        if self.order > _FLAT:
            return self.factor * np.inf
        return self.factor if self.order == _FLAT else 0.0


_UNKNOWN, _ZERO = _Term(np.nan, (np.inf, 0.0, 0.0)), _Term(0.0, (-np.inf, 0.0, 0.0))


def affine_nodes(space: Space, forms: Forms) -> tuple[Array, Matrix, Array]:
    """The nodes behind the forms that are affine in x, with their matrix and offsets."""
    graph = space.graph
    nodes = graph.reachable(forms.nodes)
    nodes = nodes[graph["kind"][nodes] <= LINEAR]
    written = graph.inline(Forms.of(nodes))
    nodes = nodes[np.bincount(written.rows, graph["kind"][written.nodes] > LINEAR, len(nodes)) == 0]
    return nodes, *linear_map(space, Forms.of(nodes))


def limits_along(space: Space, forms: Forms, x: Array, direction: Inexact) -> Array:
    """Each row's limit, or NaN where that is unknown. The direction is one column."""
    graph, (nodes, matrix, offsets) = space.graph, affine_nodes(space, forms)
    rates = dense((Inexact.data(matrix) @ direction).value)[:, 0]
    levels = dense(
        (Inexact.data(matrix) @ Inexact.data(x[:, None]) + Inexact.data(offsets[:, None])).value
    )
    terms = {
        node: _Term(rate, (0.0, 1.0, 0.0)) if rate else _Term(level, _FLAT) if level else _ZERO
        for node, rate, level in zip(nodes.tolist(), rates, levels[:, 0], strict=True)
    }

    def sums(rows: Forms) -> list[_Term]:
        parts = [
            _product(terms[n], _Term(c, _FLAT)) for n, c in zip(rows.nodes, rows.coefs, strict=True)
        ]
        return [_sum(parts[a:b]) for a, b in zip(rows.starts, rows.starts[1:], strict=False)]

    for kind, layer in graph.layers(forms.nodes):
        layer = layer[~np.isin(layer, nodes)]
        if kind == LINEAR:
            found = sums(graph.definitions(layer))
        else:
            arguments = zip(graph["u"][layer], graph["v"][layer], strict=True)
            found = [
                _power(terms[u], graph["value"][v])
                if KERNEL_OF[kind].name == "pow"
                else _kernel(KERNEL_OF[kind].name, terms[u], terms[v])
                for u, v in arguments
            ]
        terms.update(zip(layer.tolist(), found, strict=True))
    return np.array([term.limit for term in sums(forms)])


def _sum(terms: list[_Term]) -> _Term:
    order = max((term.order for term in terms), default=_ZERO.order)
    factors = np.array([term.factor for term in terms if term.order == order])
    if order[0] and not ((factors > 0).all() or (factors < 0).all()):
        return _Term(np.nan, order)
    total = factors.sum()
    return _Term(0.0 if abs(total) <= _CANCELLED * np.abs(factors).sum() else total, order)


def _product(a: _Term, b: _Term) -> _Term:
    if _UNKNOWN.order in (a.order, b.order):
        return _UNKNOWN
    if _ZERO.order in (a.order, b.order):
        return _ZERO
    if a.order[0] * b.order[0] < 0:
        return _UNKNOWN
    return _ordered(a.factor * b.factor, np.add(a.order, b.order))


def _power(a: _Term, exponent: float) -> _Term:
    if a.order == _ZERO.order and exponent > 0:
        return _ZERO
    if not (np.isfinite([*a.order, exponent]).all() and (a.has_sign or exponent > 0)):
        return _UNKNOWN
    if a.factor < 0 and exponent % 1:
        return _UNKNOWN
    return _ordered(np.float64(a.factor) ** exponent, np.multiply(a.order, exponent))


def _ordered(factor: float, order: Array) -> _Term:
    """Exponents are rounded, so that those which are equal on paper compare as equal."""
    speed, power, logarithm = np.round(order, 12).tolist()
    return _Term(factor, (np.sign(speed), 0.0, 0.0) if speed else (0.0, power, logarithm))


def _kernel(name: str, a: _Term, b: _Term) -> _Term:
    if name == "mul":
        return _product(a, b)
    if name == "log1p":
        return _kernel("log", _sum([a, _Term(1.0, _FLAT)]), b)
    if name == "entr" and a.order != _ZERO.order:
        return _product(_Term(-a.factor, a.order), _kernel("log", a, a))
    if name == "rel_entr" and a.order != _ZERO.order:
        return _product(a, _kernel("log", _product(a, _power(b, -1.0)), a))
    if name == "log" and a.factor > 0 and not a.order[0] and a.order[1]:
        return _Term(a.order[1], (0.0, 0.0, 1.0))
    if name == "log" and a.factor > 0 and a.order > _FLAT and not a.order[0]:
        return _Term(a.order[2], (0.0, 0.0, ROUNDING))  # slower than any power of the logarithm
    if name == "exp" and a.has_sign and a.order[:2] > _FLAT[:2]:
        return _Term(1.0, (np.sign(a.factor), 0.0, 0.0))
    if (
        name == "logaddexp"
        and np.inf in (a.limit, b.limit)
        and not np.isnan([a.limit, b.limit]).any()
    ):
        return max((t for t in (a, b) if t.limit == np.inf), key=lambda t: (t.order, t.factor))
    if name in ("sin", "cos") and not np.isfinite(a.limit):
        return _Term(np.nan, _FLAT)
    value = KERNELS[name].numeric(*(a.limit, b.limit)[: KERNELS[name].arity])
    return _Term(float(value), _FLAT) if np.isfinite(value) else _UNKNOWN


def falls_everywhere(goal: Instance, direction: Inexact) -> bool:
    """Whether the cost's slope along the direction is negative all over the bounds on x."""
    if not isinstance(goal.operator, Program):
        return False
    graph, way = goal.space.graph, dense(direction.value)[:, 0]
    forms = goal.operator.forms.take(np.flatnonzero(way)).scale(-np.sign(way[way != 0]))
    # A node's sign is 1 or -1 if it never has the other one. It is strict if it is never zero.
    sign, strict = np.full(len(graph), np.nan), np.zeros(len(graph), bool)
    lower, upper = goal.feasible.lower, goal.feasible.upper
    sign[goal.space.inputs] = np.select([lower >= 0, upper <= 0], [1.0, -1.0], np.nan)
    strict[goal.space.inputs], sign[0], strict[0] = (lower > 0) | (upper < 0), 1.0, True

    def sums(rows: Forms) -> tuple[Array, Array]:
        signs = np.bincount(rows.rows, np.sign(rows.coefs) * sign[rows.nodes], len(rows))
        is_strict = np.bincount(rows.rows, strict[rows.nodes] & (rows.coefs != 0), len(rows)) > 0
        return np.where(np.abs(signs) == rows.counts, np.sign(signs), np.nan), is_strict

    for kind, nodes in graph.layers(forms.nodes):
        u, v = graph["u"][nodes], graph["v"][nodes]
        if kind == LINEAR:
            sign[nodes], strict[nodes] = sums(graph.definitions(nodes))
        elif KERNEL_OF[kind].name == "mul":
            sign[nodes], strict[nodes] = sign[u] * sign[v], strict[u] & strict[v]
        elif KERNEL_OF[kind].name == "pow":
            power = graph["value"][v]
            sign[nodes], strict[nodes] = (
                np.where(power % 2 == 1, sign[u], 1.0),
                strict[u] | (power < 0),
            )
        elif KERNEL_OF[kind].name in ("exp", "cosh", "normcdf"):
            sign[nodes], strict[nodes] = 1.0, True
        strict[nodes] &= ~np.isnan(sign[nodes])
    signs, is_strict = sums(forms)
    return bool((signs >= 0).all() and is_strict.any()) or _is_positive(goal, forms)


def _is_positive(goal: Instance, forms: Forms) -> bool:
    """Whether short formulas are so over a common denominator, as 1/(1 + x) - x/(1 + x)² is."""
    graph, inputs = goal.space.graph, goal.space.inputs
    if len(nodes := graph.reachable(forms.nodes)) > _MOST_NODES:
        return False
    symbols = {
        int(node): sp.Rational(low) + sp.Dummy(nonnegative=True)
        if np.isfinite(low)
        else sp.Dummy(real=True)
        for node, low in zip(inputs, goal.feasible.lower, strict=True)
        if node in nodes
    }
    rows = [sp.together(row) for row in expand(graph, forms, symbols, _as_typed)]
    return all((sp.expand(top) / bottom).is_positive for top, bottom in map(sp.fraction, rows))


def _as_typed(value: float) -> sp.Expr:
    return sp.Rational(f"{value:.15g}")
