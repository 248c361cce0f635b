"""The hidden multipliers and costates that go with a point of a coupled game.

At an equilibrium x, each player's choice solves their own problem with the priced rows linearised,
and goes on solving it when a pull towards x is added:

    (the player's gradient) + K (y - x) + C' m = 0,     g(x) + C (y - x) <= 0,     m >= 0.

C holds only the slopes of each row in the variables of those who pay for it. So this system is
monotone, whatever the game is, and its solution has y = x and the players' own multipliers.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.engines.equilibrium import Solver
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.deviations import deviation_costs, teams_of
from vicon.numeric.instance import Coupling
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.kkt import kkt_of
from vicon.numeric.operators import Affine, Operator, blend, pull
from vicon.numeric.program import Program
from vicon.symbolic.reader import Space


def with_multipliers(coupling: Coupling, x: Array, clock: Clock) -> Array:
    """The declared entries x, followed by the hidden ones."""
    players, y = coupling.players, coupling.to_players(x)
    game, size = players.smooth() if players.smooth else players, len(y)
    y[players.layout.size :] = game.start[players.layout.size :]
    teams = teams_of(game, len(players.roles))
    forces: Operator = Affine(pull(y, 0 * y).matrix, game.operator(y))
    if game is not players:
        forces = deviation_costs(game, y, teams, weighted=True)[1]
    system = kkt_of(game).system(blend(size, (1.0, forces), (1.0, _linearised(coupling, y, teams))))
    z = kkt_of(game).extend(y)
    if np.isfinite(system.operator(z)).all():
        lower, upper = system.domain.lower.copy(), system.domain.upper.copy()
        given = np.arange(len(coupling.roles.places), len(x))
        lower[given] = upper[given] = y[given]
        system = replace(system, domain=Domain(lower, upper, system.domain.cones))
        scaling, is_pulled = Scaling.balanced(system, z), np.arange(len(z)) < players.layout.size
        is_pulled[coupling.rows.multipliers] = False
        spring = pull(z, is_pulled * scaling.force / scaling.unit)
        y = Solver(clock).solve(system.plus(1.0, spring), z, is_warm=False)[0][:size]
    return np.r_[x, coupling.from_players(y)[len(x) :]]


def _linearised(coupling: Coupling, y: Array, teams: Array) -> Affine:
    """(C' m, -g(x) - C (y - x)), where a row that x misses counts as met exactly."""
    rows, size = coupling.rows, len(y)
    offset, space = np.zeros(size), Space(size)
    offset[rows.multipliers] = (rows.excess(y) - rows.values(y))[rows.rows]
    own = Program(space, rows.alone(teams, y, space).group(rows.multipliers, size))
    slopes = sparse.csr_array(own.jacobian(y).whole())
    return Affine(Jacobian(sparse.csr_array(slopes.T - slopes)), offset, y)
