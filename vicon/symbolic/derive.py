"""The chain rule over a graph, with SymPy's derivative of each kernel."""

from __future__ import annotations

from collections import defaultdict
from functools import reduce

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from vicon.arrays import Array, distinct, spans
from vicon.interrupts import checkpoint
from vicon.symbolic.dependence import SEVERAL, node_owners
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KERNEL_OF, LINEAR, VARIABLE, Graph
from vicon.symbolic.kernels import U, V, W


def gradient(graph: Graph, costs: Forms, variables: Array, owners: Array | None = None) -> Forms:
    """For each variable node, the derivative of the row of `costs` that owns it.

    With one cost this is its gradient, and with one for each player the pseudo-gradient. All
    players go through one reverse sweep, whose entries are (node, player, adjoint). A player's
    adjoint follows only the edges that lead to that player's own variables, which keeps the work
    linear when every cost holds the sum of all strategies.
    """
    owners = np.zeros(len(variables), int) if owners is None else owners
    layers = list(graph.layers(costs.nodes))
    assert (graph["kind"][variables] == VARIABLE).all()
    owner = node_owners(graph, layers, variables, owners).sole
    layer_of = np.full(len(owner), -1)
    for number, (_, nodes) in enumerate(layers):
        layer_of[nodes] = number
    players = len(costs)
    pending: dict[int, list[tuple[Array, Forms]]] = defaultdict(list)

    def push(nodes: Array, who: Array, adjoints: Forms) -> None:
        useful = (owner[nodes] == who) | (owner[nodes] == SEVERAL)
        for number in (distinct(layer_of[nodes[useful]] + 1, len(layers) + 1) - 1).tolist():
            rows = np.flatnonzero(useful & (layer_of[nodes] == number))
            pending[number].append((nodes[rows] * players + who[rows], adjoints.take(rows)))

    def pop(number: int) -> tuple[Array, Array, Forms]:
        entries = pending.pop(number)
        keys, targets = np.unique(np.concatenate([k for k, _ in entries]), return_inverse=True)
        adjoints = Forms.stack([forms for _, forms in entries]).group(targets, len(keys))
        return keys // players, keys % players, adjoints

    push(costs.nodes, costs.rows, Forms.constant(costs.coefs))
    for number in reversed(range(len(layers))):
        if number not in pending:
            continue
        kind = layers[number][0]
        nodes, who, adjoints = pop(number)
        if kind == LINEAR:
            push(*_through_sums(graph, owner, nodes, who, graph.shorten(adjoints), players))
            continue
        args = graph.arguments(kind, nodes)
        for arg, partial in zip(args, KERNEL_OF[kind].partials, strict=True):
            rows = np.flatnonzero((owner[arg] == who) | (owner[arg] == SEVERAL))
            if len(rows):
                values = {U: args[0][rows], V: args[-1][rows], W: nodes[rows]}
                slope = emit(graph, partial, values)
                push(arg[rows], who[rows], graph.multiply(adjoints.take(rows), slope))

    if -1 not in pending:
        return Forms.constant(np.zeros(len(variables)))
    nodes, _, adjoints = pop(-1)
    position = np.zeros(len(owner), int)
    position[variables] = np.arange(len(variables))
    return adjoints.group(position[nodes], len(variables))


def _through_sums(
    graph: Graph, owner: Array, nodes: Array, who: Array, adjoints: Forms, players: int
) -> tuple[Array, Array, Forms]:
    """Carry the sorted entries (node, player, adjoint) from linear nodes to their terms."""
    unique, first, counts = np.unique(nodes, return_index=True, return_counts=True)
    sums = graph.definitions(unique)
    holder = owner[sums.nodes]
    # A term that belongs to one player takes that player's entry alone; a shared one takes all.
    lowest, highest = (who[at].repeat(sums.counts) for at in (first, first + counts - 1))
    private = np.flatnonzero((lowest <= holder) & (holder <= highest))
    shared = np.flatnonzero(holder == SEVERAL)
    private_sum, shared_sum = (
        sums.starts.searchsorted(at, "right") - 1 for at in (private, shared)
    )
    keys, wanted = nodes * players + who, unique[private_sum] * players + holder[private]
    found = keys.searchsorted(wanted)
    met = keys[found] == wanted
    terms = np.concatenate([private[met], shared.repeat(counts[shared_sum])])
    entries = np.concatenate([found[met], spans(first[shared_sum], counts[shared_sum])])
    targets, rows = np.unique(sums.nodes[terms] * players + who[entries], return_inverse=True)
    matrix = sparse.csr_array((sums.coefs[terms], (rows, entries)), (len(targets), len(nodes)))
    return targets // players, targets % players, adjoints.combine(matrix)


def emit(graph: Graph, expression: sp.Expr, values: dict[sp.Symbol, Array]) -> Forms:
    """A SymPy expression in a kernel's arguments, as graph nodes."""
    if expression in values:
        nodes = values[expression]
        numbers = graph["value"][nodes]
        named = np.isnan(numbers)
        return Forms.of(np.where(named, nodes, 0), np.where(named, 1.0, numbers))
    if expression.is_number:
        return Forms.constant(np.full(len(values[W]), float(expression)))
    parts = [emit(graph, arg, values) for arg in expression.args]
    checkpoint()
    if expression.is_Add:
        return Forms.total(parts)
    if expression.is_Mul:
        return reduce(graph.multiply, parts)
    return graph.apply("pow" if expression.is_Pow else expression.func.__name__, *parts)
