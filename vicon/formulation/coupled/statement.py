"""A game with markets, states or generalised equilibria, as the user stated it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.numeric.roles import Group, Roles
from vicon.symbolic.layout import Layout

NO_ONE = "no one"  # the title of the role that holds what the players take as given


@dataclass(frozen=True, eq=False)
class Statement:
    """The layout has the players' entries first, then the prices, and then the states."""

    layout: Layout
    groups: Sequence[Group]
    shared: Sequence[cp.Constraint]
    markets: Sequence[tuple[cp.Expression, Array]]  # each excess supply, with its price's places
    states: Sequence[tuple[cp.Variable, Sequence[cp.Constraint]]]  # each with its equations
    variational: bool

    @cached_property
    def roles(self) -> Roles:
        return Roles(self.groups)

    @cached_property
    def owners(self) -> Array:
        """The player of each of the players' entries."""
        return self.roles.owners(len(self.roles.places))

    @cached_property
    def prices(self) -> Array:
        return np.concatenate([np.zeros(0, int), *(index for _, index in self.markets)])


def with_entries(groups: Sequence[Group], owners: Array) -> list[Group]:
    """The groups, owning the entries of x that `owners` gives them.

    Entries whose number is that of no player go to a last role, which has no cost.
    """
    order, roles = owners.argsort(kind="stable"), Roles(groups)
    counts = np.bincount(owners, minlength=len(roles) + 1)
    *indices, rest = np.split(order, np.r_[0, counts.cumsum()][roles.firsts[1:]])
    found = [
        replace(group, index=index, counts=counts[first : first + len(group)])
        for group, index, first in zip(groups, indices, roles.firsts, strict=False)
    ]
    if len(rest):
        found.append(Group(NO_ONE, cp.Constant(0.0), 1.0, rest, counts[-1:], np.ones(1)))
    return found
