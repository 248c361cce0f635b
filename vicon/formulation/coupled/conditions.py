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

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, boundaries, largest
from vicon.formulation.coupled import eliminated, planning
from vicon.formulation.coupled.equations import Equations, residual_of
from vicon.formulation.coupled.pricing import Dual, Pricing, generalised
from vicon.formulation.coupled.statement import Statement, with_entries
from vicon.formulation.coupled.states import States
from vicon.formulation.declaration import Declaration
from vicon.formulation.restated import Restated
from vicon.numeric import points
from vicon.numeric.coupling import PricedRows
from vicon.numeric.instance import Coupling, Eliminated, Instance
from vicon.numeric.jacobian import selection
from vicon.numeric.operators import Operator
from vicon.numeric.sets import ConvexSet, centre
from vicon.symbolic import trees
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, Space
from vicon.symbolic.requirements import Held

Part = tuple[cp.Expression, Array, str]  # of F, with its places in x and its name in messages

# Multiples of the choices at the start. A stock that is left alone stays in its domain.
_EFFORTS = (1.0, 1e-1, 1e-2, 1e-4, 1e-6, 1e2)


class Conditions(Restated):
    """Its `players` is an ordinary game in the choices and the shifts, without the priced rows."""

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.equations = Equations(statement) if statement.states else None
        self.states = states = States(statement)
        self.pricing = pricing = Pricing(statement, states)
        self._firsts = boundaries(np.array([len(p.priced_rows) for p in pricing.priced], int))
        floors = np.repeat(
            [-np.inf if p.is_equality else 0.0 for p in pricing.priced], self._counts
        )
        self.multipliers = (
            [cp.Variable(len(floors), name="multiplier", bounds=[floors, None])]
            if len(floors)
            else []
        )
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

    @property
    def _counts(self) -> Array:
        return np.diff(self._firsts)

    def _players(self) -> Declaration:
        statement, states, pricing = self.statement, self.states, self.pricing
        copies = [copy for copy, _ in pricing.copies]
        layout = statement.layout.extended([*states.shifts, *copies, *self.multipliers])
        owners = np.full(layout.size, len(statement.roles))
        owners[: len(statement.owners)] = statement.owners
        for variable, holders in [
            *((shift, states.movers) for shift in states.shifts),
            *pricing.copies,
        ]:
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

    def place(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Instance:
        instance, coupling = super().place(feasible, values), _Bound(self, values, feasible)

        @cache
        def anchor() -> Array:
            needed = [instance.operator, *instance.guards]
            found = points.defined_point(feasible, needed, coupling.start(needed))
            return instance.find_anchor() if found is None else found

        return replace(instance, coupling=coupling, find_anchor=anchor)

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
    def each_alone(self) -> Conditions:
        """The same players, with constraints that each can deviate within on their own."""
        return Conditions(generalised(self.statement)) if self.pricing.couples_copies else self

    @cached_property
    def duals(self) -> list[tuple[cp.Variable, cp.Expression]]:
        """Dual variables of the user's constraints, each in terms of what the VI holds."""
        found: dict[cp.Variable, cp.Expression] = {}
        for dual in self.pricing.duals:
            found.update(self._joined(dual, found) if dual.parts else self._dual_values(dual))
        return list(found.items())

    def _joined(
        self, dual: Dual, known: Mapping[cp.Variable, cp.Expression]
    ) -> list[tuple[cp.Variable, cp.Expression]]:
        """From the rows on prices alone, whose value all players share, and the other rows."""
        whole, players = dual.constraint, (len(self.statement.roles),) * dual.by_player
        total = 0
        for part, rows in dual.parts:
            (own,) = part.dual_variables
            total += known.get(own, own) @ selection(rows, whole.size) + np.zeros((*players, 1))
        return [(whole.dual_variables[0], cp.reshape(total, (*players, *whole.shape), "F"))]

    def _dual_values(self, dual: Dual) -> list[tuple[cp.Variable, cp.Expression]]:
        own, count = dual.constraint.dual_variables, len(self.statement.roles)
        if dual.priced is None:
            found = []
            for k, variable in enumerate(own):
                zeros = cp.Constant(np.zeros(variable.shape))
                each = [zeros if c is None else c.dual_variables[k] for c in dual.copies]
                found.append((variable, cp.stack(each) if dual.by_player else each[0]))
            return found
        priced, shape = self.pricing.priced[dual.priced], dual.constraint.shape
        rows, factors = priced.priced_rows, np.ones(len(priced.priced_rows))
        if not priced.is_common:
            factors = np.r_[1 / self.statement.roles.weights, 0.0][priced.players]
        if dual.by_player:
            rows, shape = rows * count + priced.players % count, (count, *shape)
        columns = self._firsts[dual.priced] + np.arange(len(rows))
        size = int(np.prod(shape))
        matrix = sparse.csr_array((factors, (rows, columns)), (size, self._firsts[-1]))
        return [(own[0], cp.reshape(matrix @ self.multipliers[0], shape, order="F"))]


class _Bound(Coupling):
    """The conditions at one setting of the parameters."""

    def __init__(self, model: Conditions, values: Mapping[int, Any], feasible: ConvexSet) -> None:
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
