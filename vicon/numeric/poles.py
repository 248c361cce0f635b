"""The unknowns at whose lower bound of zero G is infinite.

A pole has an order p: G grows like z**-p beside it, or for p = 0 like log(z).
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from vicon.arrays import Array
from vicon.numeric.kkt import System
from vicon.numeric.operators import Operator, Sum
from vicon.numeric.program import Program
from vicon.symbolic.graph import KIND, LINEAR

_NONE = -1.0  # the order of an unknown without a pole
_KNOWN: WeakKeyDictionary[Program, Array] = WeakKeyDictionary()


def pole_orders(system: System) -> Array:
    """The order of each unknown's pole. It is negative where there is none."""
    domain = system.domain
    orders = _orders(system.operator, len(domain.lower))
    return np.where((domain.lower == 0) & (domain.upper > 0), orders, _NONE)


def _orders(operator: Operator, size: int) -> Array:
    orders = np.full(size, _NONE)
    if isinstance(operator, Sum) and not operator.is_affine:
        for _, part, index in operator.parts:
            orders[index] = np.maximum(orders[index], _orders(part, len(index)))
    elif isinstance(operator, Program) and not operator.is_affine:
        if operator not in _KNOWN:
            _KNOWN[operator] = _of_program(operator)
        return _KNOWN[operator]
    return orders


def _of_program(program: Program) -> Array:
    """Hand the order of each logarithm and negative power down to the factors of its argument."""
    graph = program.space.graph
    orders = np.full(len(graph), _NONE)
    for kind, nodes in reversed(list(graph.layers(program.forms.nodes))):
        u, v = graph["u"][nodes], graph["v"][nodes]
        if kind == KIND["log"]:
            np.maximum.at(orders, u, 0.0)
        elif kind == KIND["pow"]:
            exponent = graph["value"][v]
            np.maximum.at(orders, u[exponent < 0], -exponent[exponent < 0])
        elif kind == KIND["mul"]:
            np.maximum.at(orders, np.r_[u, v], np.tile(orders[nodes], 2))
        elif kind == LINEAR:
            multiples = nodes[graph["terms"][nodes] == 1]
            np.maximum.at(orders, graph.definitions(multiples).nodes, orders[multiples])
    return orders[program.space.inputs]
