"""How a model depends on the parameters that are free to vary.

Monotonicity concerns the differences F(x) - F(y), so whatever only adds a constant to F is left
out. An entry of p that then appears nowhere cannot change the verdict. For the others it matters
whether F is affine in them: the product (F(x) - F(y))'(x - y) then is too, so it is least at an end
of the entry's range.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.formulation.declaration import Declaration
from vicon.formulation.restated import Restated
from vicon.numeric import intervals
from vicon.numeric.intervals import DOMAINS, Interval
from vicon.parametric.box import Box
from vicon.proofs.bounds.features import select
from vicon.symbolic import trees
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, KIND, LINEAR, PARAMETER, VARIABLE, Graph

# The atoms, beside the affine ones, for which CVXPY's own bounds are used.
_PIECEWISE_LINEAR = {"abs", "maximum", "minimum", "max", "min", "norm1", "norm_inf"}


class Dependence:
    """The model in a graph of its own, whose inputs are x and the unknowns.

    The unknowns are the entries of p, followed by those of each function of p that the graph has
    no rule for, such as abs(b). All other parameters are folded in at their `values`.
    """

    def __init__(self, declaration: Declaration, box: Box, values: Mapping[int, Any]) -> None:
        self.declaration, self.box, self.values = declaration, box, values
        self.size, self.graph = declaration.layout.size, Graph()
        declaration.forms  # noqa: B018 (reading F may add to the reader's slots)
        self.functions = [
            node
            for node, _ in declaration.reader.slots
            if not trees.is_a(node, cp.Parameter) and self.holds_free(node)
        ]
        self.x = self.graph.inputs(VARIABLE, self.size)
        count = len(box.low) + sum(node.size for node in self.functions)
        self.unknowns = self.graph.inputs(PARAMETER, count)
        self.F = without_constants(self.graph, self.read(declaration.forms))
        self.costs = None if declaration.costs is None else self.read(declaration.costs)
        # What must be finite besides F. A game with markets has costs, though F is not theirs.
        self.guards = (
            self.read(declaration.guards) if isinstance(declaration, Restated) else self.costs
        )

    def holds_free(self, root: Any) -> bool:
        return bool(self.entries_of([root]).any())

    def entries_of(self, roots: list[Any]) -> Array:
        """A mask of the free entries of the parameters in some of the user's trees."""
        found = np.zeros(len(self.box.low), bool)
        for parameter in trees.parameters(roots):
            found[self.box.places.get(parameter.id, slice(0))] = True
        return found & self.box.is_free

    def read(self, forms: Forms) -> Forms:
        """Forms of the declaration's graph, in this one."""
        reader, box = self.declaration.reader, self.box
        images, first = [Forms.of(self.x)], len(box.low)
        fixed = {**self.values, **box.values(box.low)}
        for node, _ in reader.slots:
            if trees.is_a(node, cp.Parameter) and (at := box.places.get(node.id)):
                free = box.is_free[at]
                nodes = np.where(free, self.unknowns[at], ONE)
                images.append(Forms.of(nodes, np.where(free, 1.0, box.low[at])))
            elif any(node is function for function in self.functions):
                images.append(Forms.of(self.unknowns[first : (first := first + node.size)]))
            else:
                images.append(Forms.constant(trees.evaluate([node], fixed)[0]))
        inputs = np.concatenate([reader.inputs, *(nodes for _, nodes in reader.slots)])
        return reader.graph.replay(forms, self.graph, inputs, Forms.stack(images))

    def entries_behind(self, nodes: Array) -> Array:
        """A mask of the entries of p that some nodes depend on."""
        used, first = np.isin(self.unknowns, self.graph.reachable(nodes)), len(self.box.low)
        found = used[:first].copy()
        for function in self.functions:
            if used[first : (first := first + function.size)].any():
                found |= self.entries_of([function])
        return found

    @cached_property
    def moves_set(self) -> Array:
        """The entries that the constraints hold."""
        return self.entries_of([r.constraint for r in self.declaration.requirements])

    @cached_property
    def moves_domain(self) -> Array:
        """The entries that decide at which x a cost is defined."""
        graph, found = self.graph, [np.zeros(0, int)]
        for kind, nodes in graph.layers(self.guards.nodes) if self.guards is not None else ():
            if kind == KIND["pow"]:
                exponent = graph["value"][graph["v"][nodes]]
                nodes = nodes[~((exponent > 0) & (exponent % 1 == 0))]
            elif kind == LINEAR or KERNEL_OF[kind].name not in DOMAINS:
                continue
            found.append(nodes[graph["varies"][nodes]])
        return self.entries_behind(np.concatenate(found))

    @cached_property
    def moves_jacobian(self) -> Array:
        return self.entries_behind(self.F.nodes)

    @cached_property
    def is_affine_in(self) -> Array:
        """The entries in each of which, with the others held still, F is affine on a fixed set."""
        graph, count = self.graph, len(self.unknowns)
        # The first and the last unknown behind each node: factors whose spans are apart share none.
        first, last = np.full(len(graph), count), np.full(len(graph), -1)
        first[self.unknowns] = last[self.unknowns] = np.arange(count)
        curved = self.moves_set | self.moves_domain | self.entries_of(self.functions)
        for kind, nodes in graph.layers(self.F.nodes):
            if kind == LINEAR:
                rows = graph.definitions(nodes)
                first[nodes] = np.minimum.reduceat(first[rows.nodes], rows.starts[:-1])
                last[nodes] = np.maximum.reduceat(last[rows.nodes], rows.starts[:-1])
                continue
            u, v = graph["u"][nodes], graph["v"][nodes]
            first[nodes], last[nodes] = np.minimum(first[u], first[v]), np.maximum(last[u], last[v])
            if kind != KIND["mul"]:
                curved |= self.entries_behind(nodes[last[nodes] >= 0])
            elif (meet := (first[u] <= last[v]) & (first[v] <= last[u])).any():
                curved |= self.entries_behind(u[meet]) & self.entries_behind(v[meet])
        return ~curved

    @cached_property
    def is_affine_in_x(self) -> bool:
        return bool((self.graph.degrees(self.F) <= 1).all())

    def slope(self, entry: int) -> Forms:
        """The derivative of F in an entry in which it is affine."""
        graph = self.graph
        image, scale = np.full(len(graph), ONE), np.zeros(len(graph))
        scale[self.unknowns[entry]] = 1.0
        for kind, nodes in list(graph.layers(self.F.nodes)):
            if kind == LINEAR:
                found = _carried(graph.definitions(nodes), image, scale)
            elif kind == KIND["mul"]:
                u, v = graph.arguments(kind, nodes)
                found = graph.multiply(Forms.of(image[u], scale[u]), Forms.of(v))
                found += graph.multiply(Forms.of(u), Forms.of(image[v], scale[v]))
            else:
                continue
            image[nodes], scale[nodes] = graph.factor(found)
        return _carried(self.F, image, scale)

    def at(self, p: Array) -> Array:
        """The unknowns at a point."""
        found = trees.evaluate(self.functions, {**self.values, **self.box.values(p)})
        return np.concatenate([p, *map(flat, found)])

    def bounds(self, box: Box) -> Interval:
        """The ranges of the unknowns."""
        ends = [(box.low, box.high), *(self._range(node, box) for node in self.functions)]
        return np.concatenate([e[0] for e in ends]), np.concatenate([e[1] for e in ends])

    def _range(self, function: cp.Expression, box: Box) -> Interval:
        if not (self.entries_of([function]) & box.is_free).any():
            value = flat(trees.evaluate([function], {**self.values, **box.values(box.low)})[0])
            return value, value
        low, high = box.values(box.low), box.values(box.high)

        def ranged(node: Any) -> cp.Expression | None:
            if not trees.is_a(node, cp.Parameter):
                return None
            if node.id not in low:
                return cp.Constant(self.values[node.id])
            return cp.Variable(node.shape, bounds=[low[node.id], high[node.id]])

        ends = 0 if function.is_nonneg() else -np.inf, 0 if function.is_nonpos() else np.inf
        atoms = (set(trees.kinds(node)) for node in trees.walk([function]) if node.args)
        if all(kinds & {"AffAtom", *_PIECEWISE_LINEAR} for kinds in atoms):
            ends = trees.substitute([function], ranged)[0].get_bounds()
        least, most = (flat(np.broadcast_to(end, function.shape)) for end in ends)
        return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)

    def rebuilt(self, forms: Forms, target: Graph, x: Forms, unknowns: Forms) -> Forms:
        """The forms in another graph, with these in place of the inputs.

        Intervals and the rules know only numbers as exponents, so u**(c + v) becomes
        u**c exp(v log u). That is the same function where u is positive.
        """
        graph, inputs = self.graph, np.concatenate([self.x, self.unknowns])
        images = Forms.stack([x, unknowns])
        for nodes in self.powers(forms):
            base, exponent = (
                target.inline(graph.replay(Forms.of(arg), target, inputs, images))
                for arg in graph.arguments(KIND["pow"], nodes)
            )
            rest, factor = target.factor(exponent.without_offsets())
            logs = target.multiply(Forms.of(rest, 1.0 * (factor != 0)), target.apply("log", base))
            varying = target.power(target.apply("exp", logs), factor)
            found = target.multiply(target.power(base, exponent.offsets()), varying)
            inputs, images = np.concatenate([inputs, nodes]), Forms.stack([images, found])
        return graph.replay(forms, target, inputs, images)

    def powers(self, forms: Forms) -> list[Array]:
        """The powers whose exponents are not numbers, inner ones first."""
        graph = self.graph
        layers = (nodes for kind, nodes in graph.layers(forms.nodes) if kind == KIND["pow"])
        found = (nodes[np.isnan(graph["value"][graph["v"][nodes]])] for nodes in layers)
        return [nodes for nodes in found if len(nodes)]


def _carried(forms: Forms, image: Array, scale: Array) -> Forms:
    """The forms with scale * image in place of each node."""
    coefs = forms.coefs * scale[forms.nodes]
    return Forms.collect(forms.rows, image[forms.nodes], coefs, len(forms))


def without_constants(graph: Graph, forms: Forms) -> Forms:
    """The forms, up to terms that do not depend on x. So b (a - x) becomes -b x."""
    varies = graph["varies"].copy()
    image, scale = np.arange(len(graph)), 1.0 * varies
    for kind, nodes in list(graph.layers(forms.nodes)):
        nodes = nodes[varies[nodes]]
        if kind == LINEAR and len(nodes):
            rows = graph.definitions(nodes)
            found = _carried(select(rows, varies[rows.nodes]), image, scale)
        elif kind == KIND["mul"]:
            u, v = graph.arguments(kind, nodes)
            nodes, u, v = (part[varies[u] != varies[v]] for part in (nodes, u, v))
            factor, other = np.where(varies[u], v, u), np.where(varies[u], u, v)
            found = graph.multiply(Forms.of(factor), Forms.of(image[other], scale[other]))
        else:
            continue
        image[nodes], scale[nodes] = graph.factor(found)
    return _carried(select(forms, varies[forms.nodes]), image, scale)


def is_defined(graph: Graph, roots: Array, bounds: Interval) -> Array:
    """For each box, whether the nodes have values all over it, but perhaps for poles on its edge.

    `bounds` has a row for each node, and a column for each box.
    """
    (low, high), found = bounds, np.ones(bounds[0].shape[1], bool)
    for kind, nodes in graph.layers(roots):
        name = "" if kind == LINEAR else KERNEL_OF[kind].name
        u, v = graph["u"][nodes], graph["v"][nodes]
        if name in DOMAINS:
            found &= ((low[u] >= DOMAINS[name][0]) & (high[u] <= DOMAINS[name][1])).all(axis=0)
        if name == "rel_entr":
            found &= (low[v] >= 0).all(axis=0)
        elif name == "tan":
            found &= ~intervals.has_tangent_pole((low[u], high[u])).any(axis=0)
        elif name == "pow":
            exponent = graph["value"][v, None]
            is_whole = (exponent % 1 == 0) & ((exponent > 0) | (high[u] <= 0))
            found &= (is_whole | (low[u] >= 0)).all(axis=0)
    return found
