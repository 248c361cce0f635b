"""Rules that keep only which entries depend on which variables. They cover every atom, cheaply."""

from __future__ import annotations

from typing import Any

import numpy as np

from vicon.symbolic.atoms import RULES, Rule
from vicon.symbolic.axes import add_up, fibres_of, repeated, scan, spread
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph


def opaque(graph: Graph, x: Forms) -> Forms:
    """Rows that hold the same variables, and whose terms cannot cancel in a sum."""
    return graph.apply("sin", x.without_offsets())


def _entrywise(graph: Graph, atom: Any, *args: Forms) -> Forms:
    return Forms.total([opaque(graph, x) for x in spread(atom, args[: len(atom.args)])])


def _whole(graph: Graph, atom: Any, *args: Forms) -> Forms:
    entries = opaque(graph, Forms.stack(args))
    return repeated(add_up(graph, entries, np.arange(len(entries))[None]), atom.size)


_COSTLY = ("Power", "Pnorm", "GeoMean", "log_det", "tr_inv", "MatrixFrac")
OUTLINES: dict[str, Rule] = {
    **{name: rule for name, rule in RULES.items() if name not in _COSTLY},
    "cummax": lambda g, atom, x: scan(g, atom, opaque(g, x), Forms.__add__),
    "Elementwise": _entrywise,
    "AxisAtom": lambda g, atom, x, *rest: add_up(g, opaque(g, x), fibres_of(atom)),
    "Atom": _whole,
}
