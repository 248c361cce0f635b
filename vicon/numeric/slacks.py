"""Steep terms of F, and the slacks inside them as unknowns of their own.

A logarithm, or a power below 1, is steep where its argument nears zero. If that argument is a sum
such as s = capacity - x[0] - x[1], a solution may need s = 1e-36, which no floating-point x can
express. So each such sum a(x) becomes an unknown s >= 0, with a defining row and its multiplier nu:

    F~(x, s) - a'(x)' nu,    nu >= 0 where s = 0,    a(x) - s = 0.

The row need only hold to the rounding of the sum, and F~ reads one value of s in all its rows.
Sums that are multiples of each other, such as c - q and 1 - q / c, share one unknown.

While it is solved, this is the model with the constraints a(x) >= 0 added, which keeps F defined.
A solution with nu = 0 is one of the model itself. If the model declares a(x) >= 0 too, that
constraint is left out of the solve, and nu is its multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Enclosure
from vicon.numeric.kkt import System, kkt_of
from vicon.numeric.operators import Sum
from vicon.numeric.points import scattered
from vicon.numeric.program import Program
from vicon.symbolic.atoms import inner_product
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KIND, LINEAR, Graph
from vicon.symbolic.reader import Space
from vicon.tolerances import DEFAULT_TOL, ROUNDING, VERIFY_TOL

_MOST_SAMPLES = 12


@dataclass(frozen=True, eq=False)
class SlackForm:
    """An instance's system over w = (z, s, nu), where z is the unknown of its plain system."""

    system: System  # with all the declared constraints
    relaxed: System  # without those that say a(x) >= 0
    sums: Program  # a(x)
    repeats: Matrix  # entry (i, k) is c if the multiplier z[i] belongs to the row c a_k(x) >= 0

    def extend(self, z: Array) -> Array:
        """A w for z. Each s is its sum's value, or the rounding of that sum if it is greater."""
        x, domain = z[: self.system.size], self.relaxed.domain
        s = np.fmax(self.sums(x), ROUNDING * self.sums.magnitude(x))
        return domain.project(np.concatenate([z, s, self.repeats.T @ z]))

    def split(self, w: Array) -> tuple[Array, Array]:
        """z and s, with each nu handed back to the declared constraints that it stood for."""
        size, count = self.repeats.shape
        z, s, nu = np.split(w, [size, size + count])
        totals = self.repeats.sum(axis=0)
        prices = np.maximum(nu, 0) / np.where(totals > 0, totals, np.inf)
        z = z + (self.repeats != 0) @ prices
        return np.clip(z, self.system.domain.lower[:size], self.system.domain.upper[:size]), s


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
        unsigned = np.flatnonzero(sign == 0)
        sign[unsigned] = _feasible_side(instance, Program(operator.space, Forms.of(sums[unsigned])))

    count, kkt = len(sums), kkt_of(instance)
    space = Space(size + 2 * count)
    x, slacks, prices = np.split(space.inputs, [size, size + count])
    images = Forms.of(slacks[group], ratio * sign[group])
    is_lifted = np.isin(shifted, members)
    logs = space.graph.apply("log", images.take(members.searchsorted(shifted[is_lifted])))
    given = np.concatenate([operator.space.inputs, members, shifted_logs[is_lifted]])
    rows = Forms.stack([operator.forms, graph.definitions(sums).scale(sign)])
    rows = graph.replay(rows, space.graph, given, Forms.stack([Forms.of(x), images, logs]))
    gaps = rows.take(size + np.arange(count)) - Forms.of(slacks)
    lagrangian = -inner_product(space.graph, Forms.of(prices), gaps)
    forces = gradient(space.graph, lagrangian, space.inputs[: size + count])
    forces += rows.take(np.arange(size)).group(np.arange(size), size + count)
    program = Program(space, Forms.stack([forces, gaps]))

    total = kkt.size + 2 * count
    whole = Sum([(1.0, program, np.r_[:size, kkt.size : total]), *kkt.parts], total)
    lower = np.concatenate([kkt.domain.lower, np.zeros(count), np.full(count, -np.inf)])
    upper = np.concatenate([kkt.domain.upper, np.full(2 * count, np.inf)])
    system = System(whole, Domain(lower, upper, kkt.domain.cones), size)
    return _relaxed(instance, system, Program(operator.space, Forms.of(sums, sign)))


def _feasible_side(instance: Instance, sums: Program) -> Array:
    """The sums' signs on the set. The anchor is a projection, and may lie where they vanish."""
    values, anchor = np.zeros(len(sums.forms)), instance.anchor
    for x in chain([anchor], scattered(instance.feasible, anchor, _MOST_SAMPLES)):
        values += sums(x) * (values == 0) * (np.abs(sums(x)) > VERIFY_TOL * sums.magnitude(x))
        if values.all():
            break
    return np.where(values < 0, -1.0, 1.0)


def _relaxed(instance: Instance, system: System, sums: Program) -> SlackForm:
    """Find the bounds and rows that repeat a(x) >= 0, by their values at a few random points."""
    kkt, size, domain = kkt_of(instance), system.size, system.domain
    rng, rows = np.random.default_rng(0), Sum(kkt.parts, kkt.size)
    is_row = (np.arange(kkt.size) >= kkt.primal) & (kkt.domain.lower == 0)
    declared, own = [], []
    for _ in range(3):
        z = kkt.extend(instance.start)
        x = z[:size] = instance.start + rng.uniform(-1, 1, size) * (np.abs(instance.start) + 1)
        room = np.where(is_row, rows(z), np.nan)
        declared.append(np.concatenate([room, x - domain.lower[:size], domain.upper[:size] - x]))
        own.append(sums(x))
    shapes, known = (np.array(values[1:]) / values[0] for values in (declared, own))
    order = np.argsort(known[0])
    nearest = order[np.searchsorted((known[0, order][1:] + known[0, order][:-1]) / 2, shapes[0])]
    factors = declared[0] / own[0][nearest]
    is_repeat = np.isclose(shapes, known[:, nearest], rtol=DEFAULT_TOL, atol=0).all(axis=0)
    in_rows, below, above = np.split(is_repeat & (factors > 0), [kkt.size, kkt.size + size])
    at, lower, upper = np.flatnonzero(in_rows), domain.lower.copy(), domain.upper.copy()
    lower[:size][below], upper[:size][above], upper[at] = -np.inf, np.inf, 0
    repeats = sparse.csr_array((factors[at], (at, nearest[at])), (kkt.size, len(order)))
    relaxed = System(system.operator, Domain(lower, upper, domain.cones), size)
    return SlackForm(system, relaxed, sums, repeats)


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
