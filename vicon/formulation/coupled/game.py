"""A coupled game's declaration, whose instances can tell the game from its conditions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from vicon.arrays import Array, largest
from vicon.formulation.coupled import eliminated
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.coupled.pricing import generalised
from vicon.numeric import points
from vicon.numeric.coupling import PricedRows
from vicon.numeric.instance import Coupling, Eliminated, Instance
from vicon.numeric.operators import Operator
from vicon.numeric.sets import ConvexSet, centre
from vicon.symbolic import trees

# Multiples of the choices at the start. A stock that is left alone stays in its domain.
_EFFORTS = (1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e2)


class CoupledGame(Conditions):
    def place(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Instance:
        instance, coupling = super().place(feasible, values), _Bound(self, values, feasible)

        @cache
        def anchor() -> Array:
            needed = [instance.operator, *instance.guards]
            found = points.defined_point(feasible, needed, coupling.start(needed))
            return instance.find_anchor() if found is None else found

        return replace(instance, coupling=coupling, find_anchor=anchor)

    @cached_property
    def each_alone(self) -> CoupledGame:
        """The same players, with constraints that each can deviate within on their own."""
        return CoupledGame(generalised(self.statement)) if self.pricing.couples_copies else self


class _Bound(Coupling):
    """The conditions at one setting of the parameters."""

    def __init__(self, model: CoupledGame, values: Mapping[int, Any], feasible: ConvexSet) -> None:
        self._model, self._values, self._feasible = model, values, feasible
        self.layout, self.roles = model.statement.layout, model.statement.roles
        self.duals, self.prices = model.duals, model.statement.prices
        own = model.layout.within(feasible.layout)
        self.parts = [(expression, own[index]) for expression, index in model.parts]
        places = [feasible.layout.index[variable.id] for variable in model.multipliers]
        self.multipliers = np.concatenate([np.zeros(0, int), *places])
        self._own, self._there = own, model.layout.within(model.game.layout)
        is_longer = model.layout.size > self.layout.size
        self.is_direct = not (model.statement.states or is_longer or model.has_kinks)
        self.is_variational = model.statement.variational and not model.pricing.moves_sets
        self.has_plain_form = not (model.states.implicit or model.pricing.moves_sets)
        self._eliminated: dict[bool, Eliminated | None] = {}
        if model.equations and model.equations.reader.slots:
            model.equations.require_regular(values, np.ones(self.layout.size))

    @cached_property
    def players(self) -> Instance:
        return self._model.players.instance(self._values)

    @cached_property
    def rows(self) -> PricedRows:
        return self._model.priced_rows(self._values)

    @cached_property
    def each_alone(self) -> Coupling:
        other = self._model.each_alone
        coupling = self if other is self._model else other.instance(self._values).coupling
        assert coupling is not None
        return coupling

    def to_players(self, x: Array) -> Array:
        model, y = self._model, np.zeros(self._model.game.layout.size)
        if len(x) > self.layout.size:
            y[self._there] = x[self._own]
            return y
        y[: len(x)] = x
        values = model.game.layout.values(y) | dict(self._values)
        # A copy's row is the copy minus its original, and the copies are still zero.
        copies = {copy.id for copy, _ in model.pricing.copies}
        for priced in model.pricing.priced if copies else ():
            for copy in (v for v in trees.variables([priced.written]) if v.id in copies):
                y[model.game.layout.index[copy.id]] = -trees.evaluate([priced.written], values)[0]
        return y

    def from_players(self, y: Array) -> Array:
        x = centre(self._feasible.lower, self._feasible.upper)
        x[self._own] = y[self._there]
        return x

    def with_states(self, x: Array, moves: Array) -> Array:
        equations = self._model.equations
        return x if equations is None else equations.solved(self._values, x, moves)

    def state_error(self, x: Array) -> float:
        equations = self._model.equations
        return 0.0 if equations is None else largest(equations.bound(self._values)(x))

    def eliminated(self, players_only: bool = False) -> Eliminated | None:
        model = self._model
        if players_only not in self._eliminated:
            self._eliminated[players_only] = eliminated.bound(
                model.statement, model.states, model.pricing, self._values, players_only
            )
        return self._eliminated[players_only]

    def start(self, needed: Sequence[Operator]) -> Array:
        feasible, equations = self._feasible, self._model.equations
        middle, size = centre(feasible.lower, feasible.upper), self.layout.size
        if equations is None:
            return middle
        box = self.players.feasible
        middle[equations.places] = centre(box.lower, box.upper)[equations.places]
        # Affine dynamics may be unstable, and a Newton step solves them from anywhere.
        if equations.is_affine and self._model.states.implicit:
            return middle
        middle[equations.places] += middle[equations.places] == 0
        count, usable = len(self.roles.places), []
        rest = np.clip(0, feasible.lower, feasible.upper)[:count]
        for factor in _EFFORTS:
            x = middle.copy()
            x[:count] = np.clip(
                rest + factor * (x[:count] - rest), box.lower[:count], box.upper[:count]
            )
            if points.is_defined([equations.bound(self._values)], x[:size]):
                followed = np.r_[self.with_states(x[:size], np.ones(size, bool)), x[size:]]
                if (followed != x).any() and points.is_defined(needed, followed):
                    return followed
            usable += [x] if points.is_defined(needed, x) else []
        return usable[0] if usable else middle
