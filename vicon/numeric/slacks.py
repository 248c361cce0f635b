"""Steep terms of F, and the slacks inside them as unknowns of their own.

A logarithm, or a power below 1, is steep where its argument nears zero. If that argument is a sum
such as s = capacity - x[0] - x[1], a solution may need s = 1e-36, which no floating-point x can
express. So each such sum becomes an unknown, with a row that defines it:

    F(x) = F~(x, s),    s - sum(x) = 0.

The row need only hold to the rounding of the sum, and F~ reads one value of s in all its rows.
Sums that are multiples of each other, such as c - q and 1 - q / c, share one unknown.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from vicon.arrays import Array
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Enclosure
from vicon.numeric.kkt import System, kkt_of
from vicon.numeric.operators import Operator, Sum
from vicon.numeric.program import Program
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KIND, LINEAR, VARIABLE, Graph
from vicon.symbolic.reader import Space
from vicon.tolerances import ROUNDING

_KNOWN_POLES: WeakKeyDictionary[Program, Array] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SlackForm:
    """An instance's system over (z, s), where z is the unknown of its plain system."""

    system: System
    sums: Program  # from x to the sums that s stands for, each signed to be positive

    @property
    def count(self) -> int:
        return len(self.sums.forms)

    def extend(self, z: Array) -> Array:
        """(z, s), where s is each sum's value, or its rounding error if that is greater."""
        x = z[: self.system.size]
        return np.concatenate([z, np.fmax(self.sums(x), ROUNDING * self.sums.magnitude(x))])


@Derived
def slack_form(instance: Instance) -> SlackForm | None:
    """None unless F has a steep function of a sum that can cancel within the bounds."""
    operator = instance.operator
    if not isinstance(operator, Program) or operator.is_affine:
        return None
    graph, size = operator.space.graph, operator.size
    nodes = graph.reachable(operator.forms.nodes)
    shifted_logs = nodes[graph["kind"][nodes] == KIND["log1p"]]
    shifted = graph.factor(Forms.of(graph["u"][shifted_logs]) + Forms.of(0 * shifted_logs + ONE))[0]
    positive, either = _steep_arguments(graph, nodes)
    positive = np.concatenate([positive, shifted])
    if not len(steep := _cancelling(instance, np.union1d(positive, either))):
        return None
    members, first, ratio = _multiples(graph, np.concatenate([operator.forms.nodes, shifted]))
    kept = np.isin(first, first[np.isin(members, steep)])
    members, ratio = members[kept], ratio[kept]
    sums, group = np.unique(first[kept], return_inverse=True)

    # A logarithm or a root fixes the sign of its argument. A quotient takes the feasible side.
    sign, is_signed = np.zeros(len(sums)), np.isin(members, positive)
    sign[group[is_signed]] = np.sign(ratio[is_signed])
    if not sign.all():
        at_anchor = Program(operator.space, Forms.of(sums))(instance.anchor)
        sign = np.where(sign != 0, sign, np.where(at_anchor < 0, -1.0, 1.0))

    space = Space(size + len(sums))
    x, slacks = space.inputs[:size], space.inputs[size:]
    images = Forms.of(slacks[group], ratio * sign[group])
    is_lifted = np.isin(shifted, members)
    logs = space.graph.apply("log", images.take(members.searchsorted(shifted[is_lifted])))
    given = np.concatenate([operator.space.inputs, members, shifted_logs[is_lifted]])
    rows = Forms.stack([operator.forms, graph.definitions(sums).scale(-sign)])
    rows = graph.replay(rows, space.graph, given, Forms.stack([Forms.of(x), images, logs]))
    rows += Forms.stack([Forms.constant(np.zeros(size)), Forms.of(slacks)])

    kkt, count = kkt_of(instance), len(sums)
    part = (1.0, Program(space, rows), np.r_[:size, kkt.size : kkt.size + count])
    lower = np.concatenate([kkt.domain.lower, np.zeros(count)])
    upper = np.concatenate([kkt.domain.upper, np.full(count, np.inf)])
    total = Sum([part, *kkt.parts], kkt.size + count)
    system = System(total, Domain(lower, upper, kkt.domain.cones), size)
    return SlackForm(system, Program(operator.space, Forms.of(sums, sign)))


def _steep_arguments(graph: Graph, nodes: Array) -> tuple[Array, Array]:
    """The arguments of logarithms and roots, which must be positive; and the divisors."""
    kind, u, v = (graph[field][nodes] for field in ("kind", "u", "v"))
    exponent, is_power = graph["value"][v], kind == KIND["pow"]
    is_log = np.isin(kind, [KIND[name] for name in ("log", "entr", "rel_entr")])
    is_root = is_power & (exponent != np.round(exponent)) & ~(exponent > 1)
    positive = np.concatenate([u[is_log | is_root], v[kind == KIND["rel_entr"]]])
    return positive, u[is_power & (exponent < 0)]


def _cancelling(instance: Instance, nodes: Array) -> Array:
    """The sums among the nodes that can reach zero within the bounds with terms of both signs."""
    graph, feasible = instance.space.graph, instance.feasible
    if not len(nodes := nodes[(graph["kind"][nodes] == LINEAR) & graph["varies"][nodes]]):
        return nodes
    ranges = Enclosure(instance.space, nodes)(feasible.lower[:, None], feasible.upper[:, None])
    low, high = (end[:, 0] for end in ranges)
    terms = graph.definitions(nodes)
    ends = terms.coefs * np.array([low[terms.nodes], high[terms.nodes]])
    falls, rises = (np.bincount(terms.rows, side.any(axis=0)) > 0 for side in (ends < 0, ends > 0))
    return nodes[falls & rises & ~(low[nodes] > 0) & ~(high[nodes] < 0)]


def _multiples(graph: Graph, roots: Array) -> tuple[Array, Array, Array]:
    """The sums behind the roots, the first sum of which each is a multiple, and that multiple.

    Sums are compared by three values: their constant term, and the rest at two random points.
    """
    values = np.random.default_rng(0).uniform(1, 2, (len(graph), 3)) * [1, 1, 0]
    values[ONE] = [0, 0, 1]
    sizes, layers = values.copy(), [at for kind, at in graph.layers(roots) if kind == LINEAR]
    for nodes in layers:
        matrix = graph.definitions(nodes).matrix(np.arange(len(graph)), len(graph))
        values[nodes], sizes[nodes] = matrix @ values, abs(matrix) @ sizes
    nodes = np.concatenate(layers)
    nodes = nodes[graph["varies"][nodes] & (values[nodes, 0] != 0)]
    shapes, sizes = (table[nodes] / values[nodes, :1] for table in (values, sizes))
    rounding = ROUNDING * (np.abs(sizes) + np.abs(shapes * sizes[:, :1]))
    order = np.argsort(shapes.sum(axis=1))
    differs = (np.abs(np.diff(shapes[order], axis=0)) > rounding[order][1:]).any(axis=1)
    nodes, starts = nodes[order], np.flatnonzero(np.r_[True, differs])
    # A sum comes after its terms in the graph, so the first of a group holds no other member.
    first = np.minimum.reduceat(nodes, starts).repeat(np.diff(starts, append=len(nodes)))
    order = np.argsort(nodes)
    return nodes[order], first[order], (values[nodes, 0] / values[first, 0])[order]


def poles(system: System) -> Array:
    """Marks the unknowns with the lower bound 0 at which G is infinite, as log(x) and 1 / x are."""
    marked = np.zeros(len(system.domain.lower), bool)
    marked[_poles(system.operator)] = True
    return marked & (system.domain.lower == 0) & (system.domain.upper > 0)


def _poles(operator: Operator) -> Array:
    if isinstance(operator, Sum) and not operator.is_affine:
        return np.concatenate([index[_poles(part)] for _, part, index in operator.parts])
    if isinstance(operator, Program) and not operator.is_affine:
        if operator not in _KNOWN_POLES:
            _KNOWN_POLES[operator] = _program_poles(operator)
        return _KNOWN_POLES[operator]
    return np.zeros(0, int)


def _program_poles(program: Program) -> Array:
    """The inputs that are factors of a logarithm's argument or of a divisor."""
    graph = program.space.graph
    nodes = graph.reachable(program.forms.nodes)
    kind, exponent = graph["kind"][nodes], graph["value"][graph["v"][nodes]]
    front = graph["u"][nodes[(kind == KIND["log"]) | ((kind == KIND["pow"]) & (exponent < 0))]]
    found = [np.zeros(0, int)]
    while len(front := np.unique(front)):
        kind = graph["kind"][front]
        found.append(graph["u"][front[kind == VARIABLE]])
        multiples = graph.definitions(front[(kind == LINEAR) & (graph["terms"][front] == 1)])
        products = front[kind == KIND["mul"]]
        front = np.concatenate([multiples.nodes, graph["u"][products], graph["v"][products]])
    return np.concatenate(found)
