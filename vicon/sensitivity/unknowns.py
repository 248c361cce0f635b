"""A graph in which parameters are unknowns like the variables, so that it has derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.sensitivity.subject import Values
from vicon.symbolic import trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, Space, UnsupportedAtom


class NotSmooth(Exception):
    """The solution's conditions have no smooth form at this point; the text says why."""


class Unknowns:
    """A space over (x, multipliers, parameters). `images` gives each variable in it, by id."""

    def __init__(
        self, layout: Layout, multipliers: int, parameters: Sequence[cp.Parameter], values: Values
    ) -> None:
        self.parameters, self.values = parameters, values
        ends = np.cumsum([layout.size, multipliers, *(p.size for p in parameters)])
        self.space = Space(int(ends[-1]))
        self.x, self.multipliers, *own = np.split(self.space.inputs, ends[:-1])
        self.images = {key: Forms.of(self.x[index]) for key, index in layout.index.items()}
        self.images |= {p.id: Forms.of(nodes) for p, nodes in zip(parameters, own, strict=True)}

    def read(self, expressions: list[cp.Expression]) -> Forms:
        """The entries of expressions. Away from its corner, a kink reads as a smooth function."""
        layout = Layout((v, np.arange(v.size)) for v in trees.variables(expressions))
        reader = Reader(layout, kinks=True)
        try:
            forms = [reader.read(expression, "", infinite=True) for expression in expressions]
        except UnsupportedAtom:
            text = ", ".join(map(trees.describe, expressions[:1]))
            raise NotSmooth(f"{text} holds an atom for which vicon has no derivative") from None
        return self.carry(reader, Forms.stack(forms))

    def carry(self, reader: Reader, forms: Forms) -> Forms:
        """Forms of a reader's graph, in this one."""
        inputs: list[Array] = [reader.inputs[index] for index in reader.layout.index.values()]
        images = [self.images[key] for key in reader.layout.index]
        used = np.zeros(len(reader.graph), bool)
        used[reader.graph.reachable(forms.nodes)] = True
        for node, nodes in reader.slots:
            if used[nodes].any():
                inputs.append(nodes)
                images.append(self._slot(node))
        held = np.concatenate([np.zeros(0, int), *inputs])
        return reader.graph.replay(forms, self.space.graph, held, Forms.stack(images))

    def _slot(self, node: cp.Expression) -> Forms:
        """A parameter, or a function of parameters that the reader left whole."""
        unknown = {id(parameter) for parameter in self.parameters}
        if id(node) in unknown:
            return self.images[node.id]
        if not (held := [p for p in trees.parameters([node]) if id(p) in unknown]):
            return Forms.constant(trees.evaluate([node], self.values)[0])
        twins = {id(p): cp.Variable(p.shape, name=p.name()) for p in held}
        self.images |= {twins[id(p)].id: self.images[p.id] for p in held}
        copies = trees.substitute([node], lambda leaf: twins.get(id(leaf)))
        if not trees.variables(copies):
            raise NotSmooth(f"vicon has no derivative for {trees.describe(node)}")
        return self.read(copies)
