"""The equilibrium conditions of a game with markets, states or generalised equilibria, as a VI.

Player i has the Lagrangian L_i = (weight) (cost) + the sum of m g over the rows that i pays for;
the equations of implicit states are among those rows, and their multipliers are costates. Then

    a player's entry x_j   is paired with   the derivative of L_i in x_j,
    a costate              with             the derivative of L_i in the matching shift, at zero,
    a multiplier m >= 0    with             -g,
    a price                with             its excess supply,
    a state                with             its equation.

The first costate of each state changes rows with it. Where one player moves the state, the result
is that player's KKT system, and so is monotone if the game is. The multipliers and costates are
hidden variables, and the engines and the checker see an ordinary VI.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries
from vicon.formulation.coupled import eliminated, planning
from vicon.formulation.coupled.duals import dual_values
from vicon.formulation.coupled.equations import Equations, residual_of
from vicon.formulation.coupled.pricing import Pricing
from vicon.formulation.coupled.statement import Statement, with_entries
from vicon.formulation.coupled.states import States
from vicon.formulation.declaration import Declaration
from vicon.formulation.restated import Restated
from vicon.numeric.coupling import PricedRows
from vicon.numeric.sets import ConvexSet
from vicon.symbolic import trees
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, Space
from vicon.symbolic.requirements import Held

Part = tuple[cp.Expression, Array, str]  # of F, with its places in x and its name in messages


class Conditions(Restated):
    """Its `players` is an ordinary game in the choices and the shifts, without the priced rows."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.equations = Equations(statement) if statement.states else None
        self.states = states = States(statement)
        self.pricing = pricing = Pricing(statement, states)
        self._firsts = boundaries(np.array([len(p.priced_rows) for p in pricing.priced], int))
        floors = [-np.inf if p.is_equality else 0.0 for p in pricing.priced]
        self.multipliers: list[cp.Variable] = []  # one vector, if any row is priced
        if count := self._firsts[-1]:
            bounds = [np.repeat(floors, np.diff(self._firsts)), None]
            self.multipliers.append(cp.Variable(count, name="multiplier", bounds=bounds))
        self.players = self._players()
        smooth, shifts = self.players.smooth, {shift.id for shift in states.shifts}
        hidden = (v for key, v in smooth.layout.variables.items() if key not in shifts)
        layout = statement.layout.extended(hidden)
        self._rows_reader = Reader(smooth.layout)
        seen = states.seen([priced.written for priced in pricing.priced])
        self._priced = self._rows_reader.read_all(
            [(rows, priced.where) for rows, priced in zip(seen, pricing.priced, strict=True)]
        )
        parts, held = self._explicit_states()
        parts += self._other_parts(layout)
        super().__init__(
            smooth,
            layout,
            smooth.stated + held,
            [(expression, index) for expression, index, _ in parts],
            [name for _, _, name in parts],
            unbound={state.id for state, _ in statement.states},
        )
        self.declared = list(statement.layout.variables.values())
        if self.equations and not trees.parameters(e for e, _ in self.equations.sources):
            self.equations.require_regular({}, np.ones(statement.layout.size))

    def _players(self) -> Declaration:
        statement, states, pricing = self.statement, self.states, self.pricing
        copies = [copy for copy, _ in pricing.copies]
        layout = statement.layout.extended([*states.shifts, *copies, *self.multipliers])
        owners = np.full(layout.size, len(statement.roles))
        owners[: len(statement.owners)] = statement.owners
        for variable, holders in [
            (shift, states.movers) for shift in states.shifts
        ] + pricing.copies:
            owners[layout.index[variable.id]] = holders
        costs = states.seen(statement.roles.expressions)
        groups = [
            replace(group, expression=cost, constraints=own)
            for group, cost, own in zip(statement.groups, costs, pricing.own, strict=True)
        ]
        return Declaration(layout, pricing.held, with_entries(groups, owners))

    def _explicit_states(self) -> tuple[list[Part], list[Held]]:
        """Nothing acts on such a state, so an affine equation is a constraint with no price."""
        parts: list[Part] = []
        held: list[Held] = []
        for state, equation in self.states.explicit:
            if equation.expr.is_affine():
                held.append((equation.expr == 0, f"the state {state.name()}", 1.0))
            else:
                index, name = self.statement.layout.index[state.id], state.name()
                parts.append((residual_of(equation), index, f"the equation of the state {name}"))
        return parts, held

    def _other_parts(self, layout: Layout) -> list[Part]:
        statement, states = self.statement, self.states
        parts = [
            (excess, index, f"the market for {statement.layout.labelled(index[:1])[0]}")
            for excess, index in statement.markets
        ]
        places = np.concatenate([np.zeros(0, int), *(layout.index[m.id] for m in self.multipliers)])
        for number, priced in enumerate(self.pricing.priced):
            index = places[self._firsts[number] : self._firsts[number + 1]]
            if number == 0 and states.implicit:
                rows, first = states.places.copy(), self._first_costates
                rows[states.moved[first]] = index[first]
                parts.append((-priced.written, rows, priced.where))
            else:
                parts.append((-priced.written[priced.priced_rows], index, priced.where))
        return parts

    @property
    def _first_costates(self) -> Array:
        return np.unique(self.states.moved, return_index=True)[1]

    @cached_property
    def _pairs(self) -> tuple[Array, Array, Array]:
        """The rows, the players and the places of the multipliers, in the players' game."""
        priced, layout = self.pricing.priced, self.game.layout
        starts = boundaries(np.array([p.written.size for p in priced], int))
        found = [
            np.array([start + p.rows, p.players, layout.index[m.id][first + p.paid]])
            for m in self.multipliers
            for p, start, first in zip(priced, starts, self._firsts, strict=False)
        ]
        rows, players, places = np.concatenate([np.zeros((3, 0), int), *found], axis=1)
        order = np.lexsort((players, rows))
        return rows[order], players[order], places[order]

    def _pseudo_gradient(self) -> Forms:
        game, reader, states = self.game, self._rows_reader, self.states
        graph, (rows, players, places) = reader.graph, self._pairs
        size, count = game.layout.size, len(self.players.roles)
        is_given = np.zeros(size, bool)
        is_given[len(self.statement.owners) : self.statement.layout.size] = True
        is_given[places] = True
        chosen, owners = np.flatnonzero(~is_given), game.roles.owners(size)
        bills = graph.multiply(Forms.of(reader.inputs[places]), graph.repeat(self._priced, rows))
        bills = bills.group(players, max(count + 1, len(game.roles)))
        forces = gradient(graph, bills, reader.inputs[chosen], owners[chosen]).group(chosen, size)
        whole = self.carried(game.reader, game.forms) + self.carried(reader, forces)
        targets = np.zeros(size, int)
        targets[self.layout.within(game.layout)] = np.arange(self.layout.size)
        for shift in states.shifts:
            costates = self.layout.index[self.multipliers[0].id][: shift.size].copy()
            costates[self._first_costates] = states.places[states.moved[self._first_costates]]
            targets[game.layout.index[shift.id]] = costates
        return whole.group(targets, self.layout.size)

    def priced_rows(self, values: Mapping[int, Any]) -> PricedRows:
        layout, priced = self.game.layout, self.pricing.priced
        space, sizes = Space(layout.size), [p.written.size for p in priced]
        forms = self._rows_reader.bind(self._priced, space, layout, values)
        is_equality = np.array([p.is_equality for p in priced], bool).repeat(sizes)
        is_convex = np.array([p.is_convex for p in priced], bool).repeat(sizes)
        return PricedRows(space, forms, is_equality, is_convex, *self._pairs)

    def _require_points(self, feasible: ConvexSet) -> None:
        self._joint.instance(feasible.values).require_points()

    @cached_property
    def _joint(self) -> Declaration:
        return planning.feasible_points(self.statement, self.pricing)

    def planner(self) -> Declaration:
        return planning.planner(self.statement, self.pricing)

    @cached_property
    def written(self) -> Declaration:
        return eliminated.written(self.statement, self.states, self.pricing)

    @cached_property
    def duals(self) -> list[tuple[cp.Variable, cp.Expression]]:
        """Dual variables of the user's constraints, each in terms of what the VI holds."""
        return dual_values(self.pricing, self.multipliers, self._firsts)
