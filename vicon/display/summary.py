"""A solution in the user's names: what a result's table and its exports are made from."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense
from vicon.symbolic import trees
from vicon.symbolic.labels import NO_LABELS, Axes, Axis, Labels, entry_name

_RELATION = re.compile(" (<=|>=|==|>>) ")  # in the name of a constraint


@dataclass(frozen=True, eq=False)
class Quantity:
    """A named number or array, with the labels of its axes."""

    name: str
    value: Array
    axes: Axes

    def entries(self, most: int | None = None) -> list[tuple[str, float]]:
        """The first entries with their names, row by row."""
        shape = self.value.shape
        positions = np.arange(self.value.size).reshape(shape, order="F").ravel()[:most]
        name = f"({self.name})" if shape and _RELATION.search(self.name) else self.name
        names = (entry_name(name, shape, position, self.axes) for position in positions)
        return list(zip(names, self.value.ravel()[:most].tolist(), strict=True))


def quantities(point: Mapping[Any, Any], labels: Labels) -> list[Quantity]:
    """The values of some variables or parameters."""
    return distinct(
        Quantity(leaf.name(), dense(value), labels.of(leaf)) for leaf, value in point.items()
    )


def distinct(items: Iterable[Quantity], taken: Iterable[str] = ()) -> list[Quantity]:
    """With a name of its own for each: of two that are called x, the second becomes "x (2)"."""
    found, uses = [], dict.fromkeys(taken, 1)
    for item in items:
        name = item.name
        while name in uses:
            uses[item.name] += 1
            name = f"{item.name} ({uses[item.name]})"
        uses[name] = 1
        found.append(item if name == item.name else replace(item, name=name))
    return found


@dataclass(frozen=True, eq=False)
class Summary:
    """What a model adds to a result's point. It is plain data, so a pickled result keeps it."""

    labels: Labels = NO_LABELS
    parameters: Sequence[Quantity] = ()
    prices: Sequence[Quantity] = ()  # of the shared constraints
    players: Sequence[str] = ()
    maximises: Sequence[bool] = ()  # for each player
    objectives: Array | None = None
    chosen: Sequence[Quantity] = ()  # the parameters that a leader has set

    def _summary(self, values: Mapping[int, Array] | None) -> Summary:
        return self

    def price_axes(self, constraint: cp.Constraint, price: Array) -> Axes:
        """Where each player has their own price, the players come first."""
        axes = self.labels.of(constraint)
        if np.ndim(price) == len(axes) + 1 and len(price) == len(self.players):
            named = Axis(tuple(self.players), ("player",))
            return (named if named.repeated is None else None, *axes)
        return axes if np.ndim(price) == len(axes) else (None,) * np.ndim(price)

    def with_prices(self, shared: Sequence[cp.Constraint], values: Mapping[int, Array]) -> Summary:
        """A cone has a dual value for each of its arguments, and they are listed apart."""
        found = []
        for constraint in shared:
            name, duals = constraint.label or trees.describe(constraint), constraint.dual_variables
            for k, dual in enumerate(duals):
                if dual.id in values:
                    price = dense(values[dual.id])
                    axes = (None,) * price.ndim if k else self.price_axes(constraint, price)
                    part = f", part {k + 1}" * (len(duals) > 1)
                    found.append(Quantity(name + part, price, axes))
        return replace(self, prices=distinct(found))


class Source(Protocol):
    """A model, or the summary that stands for it in a pickled result."""

    def _summary(self, values: Mapping[int, Array] | None) -> Summary: ...
