"""A game as each player sees it at a point x: in their own variables, with the rivals' held."""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.numeric.coupling import unilateral
from vicon.numeric.instance import Instance
from vicon.numeric.program import Program
from vicon.symbolic.dependence import node_users
from vicon.symbolic.derive import gradient
from vicon.symbolic.reader import Space


def deviation_costs(
    instance: Instance, x: Array, teams: Array | None = None, weighted: bool = False
) -> tuple[Program, Program]:
    """The costs f_i(y_i, x_-i) as a function of y, and their gradients in each y_i."""
    assert instance.costs is not None
    roles, space = instance.roles, Space(len(x))
    owners = roles.owners(len(x))
    teams = owners if teams is None else teams
    rebuild = unilateral(instance.space, instance.costs, teams, x, space)
    costs = rebuild(instance.costs, np.arange(len(roles)), roles.reduce(np.maximum, teams))
    costs = costs.scale(roles.weights) if weighted else costs
    return Program(space, costs), Program(space, gradient(space.graph, costs, space.inputs, owners))


def teams_of(game: Instance, count: int) -> Array:
    """The player of each entry. A hidden price is with the one of the `count` who pays it."""
    owners = game.roles.owners(game.layout.size)
    if len(game.roles) == count:
        return owners
    assert game.costs is not None
    payers = node_users(game.space.graph, game.costs.part(0, count)).high[game.space.inputs]
    return np.where(owners < count, owners, game.roles.reduce(np.maximum, payers).clip(0)[owners])
