"""Graph expressions written out as SymPy scalars, for display and for small proofs."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import sympy as sp

from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, LINEAR, Graph


def number(value: float) -> sp.Expr:
    return sp.Integer(int(value)) if abs(value) < 1e15 and value == int(value) else sp.Float(value)


def expand(
    graph: Graph,
    forms: Forms,
    inputs: Mapping[int, sp.Expr],
    convert: Callable[[float], sp.Expr] = number,
) -> list[sp.Expr]:
    """Each row in SymPy, given an expression for each input node."""
    known = {ONE: sp.S.One, **inputs}

    def rows(forms: Forms) -> list[sp.Expr]:
        pairs = zip(forms.coefs.tolist(), forms.nodes.tolist(), strict=True)
        terms = [convert(coef) * known[node] for coef, node in pairs]
        return [sp.Add(*terms[a:b]) for a, b in zip(forms.starts, forms.starts[1:], strict=False)]

    for kind, nodes in graph.layers(forms.nodes):
        if kind == LINEAR:
            values = rows(graph.definitions(nodes))
        else:
            args = zip(*(arg.tolist() for arg in graph.arguments(kind, nodes)), strict=True)
            values = [KERNEL_OF[kind].formula(*(known[node] for node in arg)) for arg in args]
        known.update(zip(nodes.tolist(), values, strict=True))
    return rows(forms)


def jacobian(rows: list[sp.Expr], variables: list[sp.Symbol]) -> sp.Matrix:
    """Term by term, because SymPy differentiates a long sum once for every variable."""
    column = {symbol: j for j, symbol in enumerate(variables)}
    entries: list[list[list[sp.Expr]]] = [[[] for _ in variables] for _ in rows]
    for found, row in zip(entries, rows, strict=True):
        for term in sp.Add.make_args(row):
            coef, rest = term.as_coeff_Mul()
            for symbol in rest.free_symbols & column.keys():
                found[column[symbol]].append(coef if rest == symbol else term.diff(symbol))
    return sp.Matrix([[sp.Add(*terms) for terms in row] for row in entries])
