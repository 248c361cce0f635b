"""Whether each player of a coupled game faces a convex problem at one equilibrium.

Where a state's equation is not affine, a player's feasible set is not convex. The first-order
conditions are sufficient all the same if the player's Lagrangian is convex in their own variables
and shifts, with the multipliers and the rivals' choices held where they are: the point then
minimises the Lagrangian, which is nowhere above the cost on the feasible set (Mangasarian, 1966).
Rows that are affine for the player stay constraints, since they narrow the set on which that must
hold. Rows that are known to be convex are left out, which can only make the proof harder.
"""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.numeric.coupling import unilateral
from vicon.numeric.deviations import teams_of
from vicon.numeric.instance import Coupling, Instance
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet, linear_map
from vicon.proofs.convexity import unproved_players
from vicon.symbolic.constraints import SHARED, Requirement
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Space


def is_convex_at(coupling: Coupling, x: Array) -> bool:
    """`x` is a solution of the game's conditions, with its hidden entries."""
    with np.errstate(all="ignore"):
        return not unproved_players(_lagrangians(coupling, coupling.to_players(x)))


def _lagrangians(coupling: Coupling, y: Array) -> Instance:
    """A game without interaction, in which each player's cost is their Lagrangian at y."""
    players, rows, space = coupling.players, coupling.rows, Space(len(y))
    game = players.smooth() if players.smooth else players
    assert game.costs is not None
    teams, roles = teams_of(game, len(players.roles)), game.roles
    rebuild = unilateral(game.space, game.costs, teams, y, space)
    costs = rebuild(game.costs, np.arange(len(roles)), roles.reduce(np.maximum, teams))
    alone = rows.alone(teams, y, space)
    is_affine = space.graph.degrees(alone) <= 1
    paid = np.flatnonzero(~is_affine & ~rows.is_convex[rows.rows])
    payers = rows.players[paid]
    bills = alone.take(paid).scale(y[rows.multipliers[paid]] / roles.weights[payers])
    costs = costs + bills.group(payers, len(roles))

    # Each affine row holds where it is met as well as at y, so that y is in the set.
    reader, held = game.feasible.reader, list(game.feasible.requirements)
    alone = alone - Forms.constant(rows.excess(y)[rows.rows])
    for is_equality in (False, True):
        at = np.flatnonzero(is_affine & (rows.is_equality[rows.rows] == is_equality))
        matrix, offset = linear_map(space, alone.take(at))
        at = np.flatnonzero(abs(matrix).sum(axis=1))
        if len(at):
            forms = Forms.of(reader.inputs).combine(matrix[at]) + Forms.constant(offset[at])
            shaped = cp.Constant(np.zeros(len(at))) <= 0
            held.append(Requirement(shaped, SHARED, "linear", forms, is_equality))
    feasible = ConvexSet(held, reader, space, game.layout, game.values)
    slopes = gradient(space.graph, costs.scale(roles.weights), space.inputs, roles.owners(len(y)))
    return replace(
        game,
        space=space,
        feasible=feasible,
        operator=Program(space, slopes),
        costs=costs,
        find_anchor=lambda: y,
        require_points=lambda: None,
        find_plain=None,
        twin=None,
    )
