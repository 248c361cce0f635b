"""What a game calls its players. Names and labels stand in for each other where one is missing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.model.player import Player
from vicon.model.players import Players
from vicon.symbolic.labels import Axis, Labelled, Labels, label_text


@dataclass(frozen=True)
class Roster:
    """Each player's name, in the players' order, or None for one who only has a number."""

    given: Sequence[Any]

    @staticmethod
    def of(players: Sequence[Player | Players], labels: Labels) -> Roster:
        """A player without a name takes the label of their row, if that tells all of them apart."""
        given = [p._name(member) for p in players for member in range(p._count)]
        if labels:
            rows = [label for p in players for label in _row_labels(p, labels)]
            found = [row if own is None else own for own, row in zip(given, rows, strict=True)]
            if Axis(tuple(name for name in found if name is not None)).repeated is None:
                return Roster(found)
        return Roster(given)

    def name(self, number: int) -> str:
        """For tables and plots."""
        name = self.given[number]
        return f"player {number + 1}" if name is None else label_text(name)

    def title(self, first: int, member: int = 0) -> str:
        """For messages: a member of a population, before which `first` players were declared."""
        name = self.name(first + member)
        return name if self.given[first + member] is None else f'player "{name}"'

    def joint_title(self, first: int, count: int) -> str:
        if count == 1:
            return self.title(first)
        ends = (self.title(first, k).removeprefix("player ") for k in (0, count - 1))
        return f"players {' to '.join(ends)}"


def _row_labels(player: Player | Players, labels: Labels) -> Sequence[Any]:
    """The label of the row of their first variable that each member owns, or None."""
    if isinstance(player, Players):
        axis = labels.of(player.variables[0])[0]
        return [None] * player._count if axis is None else axis.labels
    variable, positions = player._parts[0]
    if not variable.shape or (axis := labels.of(variable)[0]) is None:
        return [None]
    rows = np.unique(positions % variable.shape[0])
    return [axis.labels[rows[0]] if len(rows) == 1 < variable.shape[0] else None]


def named_rows(players: Sequence[Player | Players], labels: Labels) -> list[Labelled]:
    """The names of each population as labels for the rows of its variables, where they lack any."""
    found: list[Labelled] = []
    for player in players:
        if isinstance(player, Players) and player.names is not None:
            names = Axis(player.names, ("player",))
            whole = [v for v in player.variables if isinstance(v, cp.Variable)]
            for variable in whole if names.repeated is None else ():
                own, *others = labels.of(variable)
                found.append((variable, (own or names, *others)))
    return found
