"""The game with its states eliminated, whose monotonicity and convexity the proofs decide.

An explicit state is replaced by its formula. Affine equations A s + B x + C p + c = 0 are solved by
superposition, without ever inverting A: the state is s_0 plus a shift d_i for each player, where

    A s_0 + C p + c = 0   and   A d_i + B_i x_i = 0.

The shift is player i's own variable, and its equation is that player's own constraint. So the game
is an ordinary one, as sparse as the equations, and its points match those of the eliminated game
one to one, with the same (F(a) - F(b))'(a - b). It is not fit for solving: under unstable dynamics
the shifts are huge, and cancel. Nonlinear equations are not eliminated.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, boundaries, spans
from vicon.errors import ModelError
from vicon.formulation.coupled.pricing import Pricing
from vicon.formulation.coupled.statement import Statement, with_entries
from vicon.formulation.coupled.states import States, swapped
from vicon.formulation.declaration import Declaration
from vicon.formulation.restated import Restated
from vicon.numeric.instance import Eliminated
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.sets import linear_map
from vicon.symbolic.constraints import SHARED
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader
from vicon.symbolic.requirements import Held
from vicon.tolerances import ROUNDING


def _without_states(statement: Statement) -> Layout:
    layout, states = Layout(()), {state.id for state, _ in statement.states}
    for key, variable in statement.layout.variables.items():
        if key not in states:
            layout.variables[key], layout.index[key] = variable, statement.layout.index[key]
            layout.size += variable.size
    return layout


def _game(
    statement: Statement,
    layout: Layout,
    owners: Array,
    images: Mapping[int, cp.Expression],
    held: list[Held],
) -> Declaration:
    costs = swapped(statement.roles.expressions, images)
    groups = [
        replace(group, expression=cost, constraints=())
        for group, cost in zip(statement.groups, costs, strict=True)
    ]
    return Declaration(layout, held, with_entries(groups, owners))


def _with_markets(
    statement: Statement, game: Declaration, images: Mapping[int, cp.Expression]
) -> Declaration:
    if not statement.markets:
        return game
    supplies = swapped([excess for excess, _ in statement.markets], images)
    parts = [(e, index) for e, (_, index) in zip(supplies, statement.markets, strict=True)]
    names = ["a market"] * len(parts)
    model = Restated(game, game.layout, game.stated, parts, names)
    if game.smooth is not game:
        smooth = game.smooth
        model.smooth = Restated(smooth, smooth.layout, smooth.stated, parts, names)
        model.smooth.plain = model
    return model


def _convex(binding: list[tuple[Any, str]], images: Mapping[int, cp.Expression]) -> list[Held]:
    copies = swapped([constraint for constraint, _ in binding], images)
    return [(c, owner, 1.0) for c, (_, owner) in zip(copies, binding, strict=True) if c.is_dcp()]


def written(statement: Statement, states: States, pricing: Pricing) -> Declaration:
    """The eliminated game with parameters as symbols, which needs a formula for each state."""
    if states.implicit:
        raise ModelError(
            f"F has no formula here, because its equations give none for the state "
            f"{states.implicit[0].name()}. solve() and check_monotonicity() need none."
        )
    layout, images = _without_states(statement), states.images({})
    owners = np.r_[statement.owners, np.full(len(statement.prices), len(statement.roles))]
    held = _convex(pricing.binding(private=True), images)
    return _with_markets(statement, _game(statement, layout, owners, images, held), images)


def bound(
    statement: Statement,
    states: States,
    pricing: Pricing,
    values: Mapping[int, Any],
    players_only: bool,
) -> Eliminated | None:
    """The eliminated game at these values, or None if an implicit state is not affine.

    With `players_only` it has no markets, and its set holds every deviation of every player.
    """
    if (found := unbound(statement, states, pricing, values, players_only)) is None:
        return None
    return Eliminated(found[0].instance(values), *found[1:])


def unbound(
    statement: Statement,
    states: States,
    pricing: Pricing,
    values: Mapping[int, Any],
    players_only: bool,
) -> tuple[Declaration, list[tuple[cp.Variable, cp.Expression]], bool] | None:
    """The same with symbolic parameters, but for those in the equations of implicit states."""
    bases = {state.id: cp.Variable(state.shape, name=state.name()) for state in states.implicit}
    layout = _without_states(statement).extended([*states.shifts, *bases.values()])
    images, owners = states.images(bases), np.full(layout.size, len(statement.roles))
    owners[: len(statement.owners)] = statement.owners
    binding = pricing.binding(private=not players_only)
    held = _convex(binding, images)
    is_whole = len(held) == len(binding)
    for shift in states.shifts:
        owners[layout.index[shift.id]] = states.movers
    if states.implicit:
        if (equations := _superposed(statement, states, values, layout, bases)) is None:
            return None
        held += [(equation, SHARED, 1.0) for equation in equations]
    game = _game(statement, layout, owners, images, held)
    model = game if players_only else _with_markets(statement, game, images)
    seen = [(state, images[state.id]) for state, _ in statement.states]
    return model, seen, is_whole


def _superposed(
    statement: Statement,
    states: States,
    values: Mapping[int, Any],
    layout: Layout,
    bases: Mapping[int, cp.Variable],
) -> list[cp.Constraint] | None:
    """The equations of the shifts, and then those of s_0, as constraints on the layout."""
    reader, declared = Reader(statement.layout), statement.layout
    forms = reader.read(swapped([states.equations], states.formulas)[0], "an equation")
    space = reader.space(declared)
    forms = reader.bind(forms, space, declared, values)
    if (space.graph.degrees(forms) > 1).any():
        return None
    matrix, offset = linear_map(space, forms)
    terms, count, no_one = sparse.coo_array(matrix), len(states.places), len(statement.roles)
    # The new rows and unknowns are alike: one for each shift, and then one for each state.
    moved, movers = np.r_[states.moved, :count], np.r_[states.movers, np.full(count, no_one)]
    unknowns = np.concatenate([layout.index[v.id] for v in (*states.shifts, *bases.values())])
    order = np.lexsort((movers, moved))
    keys, counts = (moved * (no_one + 1) + movers)[order], np.bincount(moved)
    # A choice or a price stands in its owner's row, and a state in the row of each of its movers.
    entry, owners = np.full(declared.size, -1), np.full(declared.size, no_one)
    entry[states.places], owners[: len(statement.owners)] = np.arange(count), statement.owners
    own, held = np.flatnonzero(entry[terms.col] < 0), np.flatnonzero(entry[terms.col] >= 0)
    state = entry[terms.col[held]]
    shifts = order[spans(boundaries(counts)[state], counts[state])]
    at = np.r_[own, held.repeat(counts[state])]
    wanted = (
        terms.row[at].astype(int) * (no_one + 1) + np.r_[owners[terms.col[own]], movers[shifts]]
    )
    places = order[keys.searchsorted(wanted)], np.r_[terms.col[own], unknowns[shifts]]
    whole = sparse.csc_array((terms.data[at], places), (len(moved), layout.size))
    x = cp.hstack([cp.vec(variable, "F") for variable in layout.variables.values()])
    whole = whole[:, np.concatenate([layout.index[key] for key in layout.variables])]
    shifted = len(states.moved)
    if (base := _unmoved(sparse.csr_array(matrix), offset, statement, states)) is None:
        return [whole @ x + np.r_[np.zeros(shifted), offset] == 0]
    fixed = cp.hstack([cp.vec(variable, "F") for variable in bases.values()]) == base
    return [whole[:shifted] @ x == 0, fixed] if shifted else [fixed]


def _unmoved(matrix: Matrix, offset: Array, statement: Statement, states: States) -> Array | None:
    """s_0 as numbers, unless it follows the prices or cannot be computed to rounding."""
    if matrix[:, statement.prices].count_nonzero():
        return None
    square = matrix[:, states.places]
    base = Jacobian(square).solver()(-offset)
    terms = abs(square) @ np.abs(base) + np.abs(offset)
    return base if (np.abs(square @ base + offset) <= ROUNDING * terms).all() else None
