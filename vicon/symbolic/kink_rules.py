"""Rules for the atoms with kinks, which only costs may hold.

They give the values, and the derivatives away from the kinks, for display, for `verify` and for
refuting monotonicity. Solving goes through epigraphs. All are built on |u| = (u²)^(1/2), by
max(x, y) = (x + y + |x - y|) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import Any

import numpy as np

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.symbolic.atoms import RULES, Rule
from vicon.symbolic.axes import add_up, fibres_of, fold, repeated, spread
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph


def _abs(graph: Graph, x: Forms) -> Forms:
    return graph.power(graph.power(x, 2.0), 0.5)


def _greater(graph: Graph, x: Forms, y: Forms, sign: float = 1.0) -> Forms:
    """The greater of two, or with sign -1 the lesser."""
    return graph.shorten((x + y + _abs(graph, x - y).scale(sign)).scale(0.5))


def _extreme(graph: Graph, atom: Any, x: Forms, sign: float = 1.0) -> Forms:
    return fold(lambda a, b: _greater(graph, a, b, sign), x, fibres_of(atom))


def _any_norm(graph: Graph, atom: Any, x: Forms) -> Forms:
    if (p := float(atom.original_p)) < 1 or p % 2 == 0:
        return RULES["Pnorm"](graph, atom, x)
    return graph.power(add_up(graph, graph.power(_abs(graph, x), p), fibres_of(atom)), 1 / p)


def _huber(graph: Graph, atom: Any, x: Forms, limit: Forms) -> Forms:
    size = _abs(graph, x)
    inner = _greater(graph, size, repeated(limit, len(x)), -1.0)
    return graph.multiply(inner, size.scale(2.0) - inner)


def _sum_largest(graph: Graph, atom: Any, x: Forms) -> Forms:
    """Sort each fibre by a fixed network of maxima and minima, and add up its first entries."""
    fibres = fibres_of(atom)
    nodes, coefs = graph.factor(x)
    for first, second in _sorting_network(fibres.shape[1]):
        checkpoint()
        high, low = fibres[:, first].ravel(), fibres[:, second].ravel()
        a, b = Forms.of(nodes[high], coefs[high]), Forms.of(nodes[low], coefs[low])
        mean, half_gap = (a + b).scale(0.5), _abs(graph, a - b).scale(0.5)
        nodes[high], coefs[high] = graph.factor(mean + half_gap)
        nodes[low], coefs[low] = graph.factor(mean - half_gap)
    # A fractional count takes that share of one more entry.
    coefs[fibres] *= np.clip(float(atom.k) - np.arange(fibres.shape[1]), 0, 1)
    return add_up(graph, Forms.of(nodes, coefs), fibres)


def _sorting_network(size: int) -> Iterator[tuple[Array, Array]]:
    """Rounds of disjoint pairs which sort any list, if each pair is put in order.

    This is Batcher's merge exchange (Knuth, Algorithm 5.2.2M), with about log2(size)² / 2 rounds.
    """
    top = p = 2 ** (size - 1).bit_length() // 2
    while p:
        q, rest, distance = top, 0, p
        while q >= p:
            first = np.flatnonzero(np.arange(size - distance) & p == rest)
            yield first, first + distance
            distance, q, rest = q - p, q // 2, p
        p //= 2


KINKS: dict[str, Rule] = {
    "abs": lambda g, atom, x: _abs(g, x),
    "maximum": lambda g, atom, *args: reduce(partial(_greater, g), spread(atom, args)),
    "minimum": lambda g, atom, *args: reduce(partial(_greater, g, sign=-1.0), spread(atom, args)),
    "max": _extreme,
    "min": partial(_extreme, sign=-1.0),
    "norm1": lambda g, atom, x: add_up(g, _abs(g, x), fibres_of(atom)),
    "norm_inf": lambda g, atom, x: _extreme(g, atom, _abs(g, x)),
    "Pnorm": _any_norm,
    "huber": _huber,
    "sum_largest": _sum_largest,
}
WITH_KINKS = RULES | KINKS
