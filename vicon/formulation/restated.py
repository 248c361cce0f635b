"""A model whose F is the pseudo-gradient of another model, with further parts added."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.formulation.declaration import Declaration
from vicon.numeric.instance import Instance
from vicon.numeric.sets import ConvexSet
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader
from vicon.symbolic.requirements import Held


class Restated(Declaration):
    """F is the game's pseudo-gradient plus `parts`, such as the markets' excess supplies.

    It has no roles, since F is no longer made of costs alone. The game's variables that the layout
    lacks are read as zero. Subclasses may override `_pseudo_gradient`.
    """

    def __init__(
        self,
        game: Declaration,
        layout: Layout,
        constraints: Iterable[Held],
        parts: Sequence[tuple[cp.Expression, Array]],
        names: Sequence[str],
        unbound: Collection[int] = (),
    ) -> None:
        self.game = game
        super().__init__(layout, constraints, parts=parts, names=names, unbound=unbound)
        self.has_kinks = game.has_kinks  # a smooth form keeps those in what players take as given
        assert game.costs is not None
        self.guards = self.carried(game.reader, game.costs)
        self.forms  # noqa: B018 (an instance must know all the parameters that it holds)
        self.sources = self.sources + (game.plain or game).sources

    def _roots(self) -> list[tuple[Any, str]]:
        return (self.game.plain or self.game).sources + super()._roots()

    def carried(self, source: Reader, forms: Forms) -> Forms:
        """Forms of another reader's graph, in this one's."""
        own, images = self.reader, []
        for key, variable in source.layout.variables.items():
            index = self.layout.index.get(key)
            zeros = Forms.constant(np.zeros(variable.size))
            images.append(zeros if index is None else Forms.of(own.inputs[index]))
        images += [own.read(slot, "the game") for slot, _ in source.slots]
        inputs = [source.inputs[source.layout.index[key]] for key in source.layout.variables]
        inputs += [nodes for _, nodes in source.slots]
        with np.errstate(all="ignore"):
            return source.graph.replay(
                forms, own.graph, np.concatenate(inputs), Forms.stack(images)
            )

    def _pseudo_gradient(self) -> Forms:
        return self.carried(self.game.reader, self.game.forms)

    @cached_property
    def forms(self) -> Forms:
        places = np.concatenate([np.zeros(0, int), *(index for _, index in self.parts)])
        return self._pseudo_gradient() + self.rows.group(places, self.layout.size)

    def _domain(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Forms:
        return self.reader.bind(self.guards, feasible.space, feasible.layout, values)

    def place(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Instance:
        # Those who read an instance's parts take them for the whole of F.
        return replace(super().place(feasible, values), parts=())
