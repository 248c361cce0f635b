"""F and its Jacobian as SymPy matrices in the user's names."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.symbolic import expand, names, trees
from vicon.symbolic.graph import LINEAR
from vicon.symbolic.labels import entry_name

MOST_SYMBOLIC_ROWS = 2000  # of operator()
MOST_SYMBOLIC_COLUMNS = 200  # of jacobian()
MOST_SYMBOLIC_TERMS = 100_000


def operator(model: Declaration) -> sp.Matrix:
    return sp.Matrix(_entries(model)[0])


def jacobian(model: Declaration) -> sp.Matrix:
    if (size := model.layout.size) > MOST_SYMBOLIC_COLUMNS:
        raise ModelError(
            f"the Jacobian has {size} columns, and is written out up to "
            f"{MOST_SYMBOLIC_COLUMNS}. check_monotonicity() examines it at any size."
        )
    return expand.jacobian(*_entries(model))


def _entries(model: Declaration) -> tuple[list[sp.Expr], list[sp.Symbol]]:
    """F's entries and x's entries in SymPy."""
    forms, graph, size = model.forms, model.reader.graph, model.layout.size
    used = graph.reachable(forms.nodes)
    terms = len(forms.nodes) + len(graph.definitions(used[graph["kind"][used] == LINEAR]).nodes)
    if size > MOST_SYMBOLIC_ROWS or terms > MOST_SYMBOLIC_TERMS:
        raise ModelError(
            f"F has {size} entries and {terms} terms; formulas are written out up to "
            f"{MOST_SYMBOLIC_ROWS} entries and {MOST_SYMBOLIC_TERMS} terms. solve() and "
            "check_monotonicity() need no formula, and work at any size."
        )
    parameters = [slot for slot, _ in model.reader.slots if isinstance(slot, cp.Parameter)]
    names.keep_apart([*model.layout.variables.values(), *parameters])
    symbols, nodes = names.symbols_in(model.layout), [model.reader.inputs]
    for slot, inputs in model.reader.slots:
        if isinstance(slot, cp.Parameter):
            symbols += names.symbols_of(slot)
        else:
            text = trees.printed(slot)
            symbols += [sp.Symbol(entry_name(text, slot.shape, k)) for k in range(slot.size)]
        nodes.append(inputs)
    inputs_of = dict(zip(np.concatenate(nodes).tolist(), symbols, strict=True))
    return expand.expand(graph, forms, inputs_of), symbols[:size]
