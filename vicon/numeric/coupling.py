"""Rows that players pay for with hidden multipliers, as numbers."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array
from vicon.numeric.program import Program
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Space
from vicon.symbolic.unilateral import Unilateral


@dataclass(frozen=True, eq=False)
class PricedRows:
    """Rows g <= 0 or g == 0 over the players' game. The pairs are in ascending order.

    In pair j, player `players[j]` is bound by the row `rows[j]`, and pays for it the multiplier
    that is entry `multipliers[j]` of x.
    """

    space: Space
    forms: Forms
    is_equality: Array  # for each row
    is_convex: Array  # for each row: whether it is known to leave each player a convex set
    rows: Array
    players: Array
    multipliers: Array

    def values(self, x: Array) -> Array:
        return Program(self.space, self.forms)(x)

    def excess(self, x: Array) -> Array:
        """By how much each row is missed, with its sign."""
        values = self.values(x)
        return np.where(self.is_equality, values, np.maximum(values, 0))

    def alone(self, teams: Array, x: Array, target: Space) -> Forms:
        """For each pair, its row in its player's variables, with all others held at x."""
        rebuild = unilateral(self.space, self.forms, teams, x, target)
        return rebuild(self.forms, self.rows, self.players)


def unilateral(space: Space, forms: Forms, teams: Array, x: Array, target: Space) -> Unilateral:
    """What rebuilds the forms in the target, for each player with all others held at x."""
    nodes, values = space.graph.reachable(forms.nodes), np.zeros(len(space.graph))
    values[nodes] = Program(space, Forms.of(nodes))(x)
    return Unilateral(space, teams, values, target)
