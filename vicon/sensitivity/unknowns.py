"""A graph in which a parameter is an unknown like the variables, so that it has derivatives."""

from __future__ import annotations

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
    """A space over (x, multipliers, parameter). `images` gives each variable in it, by id."""

    def __init__(
        self, layout: Layout, multipliers: int, parameter: cp.Parameter, values: Values
    ) -> None:
        self.parameter, self.values = parameter, values
        self.space = Space(layout.size + multipliers + parameter.size)
        cuts = [layout.size, layout.size + multipliers]
        self.x, self.multipliers, own = np.split(self.space.inputs, cuts)
        self.images = {key: Forms.of(self.x[index]) for key, index in layout.index.items()}
        self.images[parameter.id] = Forms.of(own)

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
        parameter = self.parameter
        if node is parameter:
            return self.images[parameter.id]
        if not any(found is parameter for found in trees.parameters([node])):
            return Forms.constant(trees.evaluate([node], self.values)[0])
        twin = cp.Variable(parameter.shape, name=parameter.name())
        self.images[twin.id] = self.images[parameter.id]
        copies = trees.substitute([node], lambda leaf: twin if leaf is parameter else None)
        if not trees.variables(copies):
            raise NotSmooth(f"vicon has no derivative for {trees.describe(node)}")
        return self.read(copies)
