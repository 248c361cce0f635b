"""Where each variable's entries stand in the vector x, and what they are called."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.errors import ModelError
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import NO_LABELS, Labels, aligned, entry_name, with_labels

_SLICING = {"index", "special_index", "reshape", "transpose"}


@lru_cache(maxsize=8)
def numbered(shape: tuple[int, ...]) -> Array:
    """Each entry's position in Fortran order. It is kept, as n slices of one variable need it."""
    positions = np.arange(math.prod(shape)).reshape(shape, order="F")
    positions.flags.writeable = False
    return positions


def entries(part: Any) -> tuple[cp.Variable, Array]:
    if (found := slice_of(part)) is None:
        raise ModelError(
            f"{trees.describe(part)} is not a CVXPY variable or a slice of one, such as q[0]."
        )
    return found


def slice_of(part: Any) -> tuple[cp.Variable, Array] | None:
    """A variable or a slice of one, as that variable and the positions of the entries."""
    steps, node = [], part
    while not _SLICING.isdisjoint(trees.kinds(node)):
        steps.append(node)
        node = node.args[0]
    if not trees.is_a(node, cp.Variable):
        return None
    positions = numbered(node.shape)
    for step in reversed(steps):
        positions = np.asarray(trees.moved(step, [positions]))
    return node, positions.ravel(order="F").astype(int)


class Layout:
    """The entries of the declared parts in declaration order, each part in Fortran order."""

    def __init__(
        self, parts: Iterable[tuple[cp.Variable, Array]], labels: Labels = NO_LABELS
    ) -> None:
        self.labels = labels
        self.variables: dict[int, cp.Variable] = {}
        self.index: dict[int, Array] = {}  # by variable id: each entry's place in x, or -1
        self.size = 0
        for variable, positions in parts:
            if variable.id not in self.variables:
                self.variables[variable.id] = variable
                self.index[variable.id] = np.full(variable.size, -1)
            self.index[variable.id][positions] = self.size + np.arange(len(positions))
            self.size += len(positions)

    def extended(self, variables: Iterable[cp.Variable]) -> Layout:
        """This layout, followed by those of the variables that it lacks."""
        new = Layout((v, np.arange(v.size)) for v in variables if v.id not in self.variables)
        new.variables = self.variables | new.variables
        new.index = self.index | {key: index + self.size for key, index in new.index.items()}
        new.size, new.labels = new.size + self.size, self.labels
        return new

    def within(self, other: Layout) -> Array:
        """The place of each entry in a layout that holds these variables."""
        place = np.zeros(self.size, int)
        for key, index in self.index.items():
            place[index] = other.index[key]
        return place

    def move(self, place: Array) -> None:
        """Put entry j of x at place[j]."""
        self.index = {key: place[index] for key, index in self.index.items()}

    def names(self, places: Iterable[int] | None = None) -> list[str]:
        """The names of places in x, such as q[2]; by default of all. They name SymPy symbols."""
        return [entry_name(v.name(), v.shape, position) for v, position in self._entries(places)]

    def labelled(self, places: Iterable[int] | None = None) -> list[str]:
        """The same with the user's labels, such as q[Acme], for messages and tables."""
        return [self.labels.name_at(v, position) for v, position in self._entries(places)]

    def _entries(self, places: Iterable[int] | None) -> list[tuple[cp.Variable, int]]:
        owner, position = np.zeros(self.size, int), np.zeros(self.size, int)
        for key, index in self.index.items():
            owner[index], position[index] = key, np.arange(len(index))
        return [
            (self.variables[int(owner[place])], position[place])
            for place in (range(self.size) if places is None else places)
        ]

    def values(self, x: Array) -> dict[int, Array]:
        """Each variable's value at x, by id."""
        return {
            key: x[self.index[key]].reshape(variable.shape, order="F")
            for key, variable in self.variables.items()
        }

    def point(self, x: Array) -> dict[cp.Variable, Array]:
        point = {self.variables[key]: value for key, value in self.values(x).items()}
        return with_labels(point, self.labels)

    def vector(self, point: Mapping[Any, Any], what: str) -> Array:
        """A user's {variable: value} as x, with NaN for the entries that it leaves out."""
        if not isinstance(point, Mapping):
            raise ModelError(f"{what} must be a dict {{variable: value}}.")
        x = np.full(self.size, np.nan)
        for part, given in point.items():
            if isinstance(part, str):
                raise ModelError(f"{what} is keyed by variables, not by names such as {part!r}.")
            variable, positions = entries(part)
            identity.recognise([variable])
            name = trees.describe(part)
            if variable.id not in self.variables:
                raise ModelError(f"{what} gives a value for {name}, which is not in the model.")
            given = aligned(given, self.labels.of(part), f"the value that {what} gives {name}")
            try:
                value = None if np.iscomplexobj(given) else flat(given)
            except (TypeError, ValueError):
                raise ModelError(f"{what} gives {name} a value that is not numeric.") from None
            if value is None:
                raise ModelError(f"{what} gives {name} a complex value.")
            if value.size != 1 and np.shape(given) != part.shape:
                raise ModelError(
                    f"{what} gives {name}, of shape {part.shape}, "
                    f"a value of shape {np.shape(given)}."
                )
            if not np.isfinite(value).all():
                raise ModelError(f"{what} gives {name} a value that is not finite.")
            x[self.index[variable.id][positions]] = value
        return x


def unowned(variable: cp.Variable, where: str, layout: Layout) -> ModelError:
    """The error for a variable that the layout lacks. `where` says what uses it."""
    name = variable.name()
    lines = [
        "If it is data, make it a cp.Parameter.",
        f"If a leader chooses it, make it a cp.Parameter and pass Problem(..., choose=[{name}]).",
    ]
    if where.startswith("F at") or where.endswith("the VI"):
        lack = "has no part of F"
        lines.append(f"If it is an unknown, give it one: VI({{..., {name}: expression}}).")
    else:
        lack = "no one owns"
        lines += [
            f"If the players' choices fix it, pass Game(..., states={{{name}: equations}}).",
            f"If it is a market-clearing price, pass Game(..., markets={{{name}: excess_supply}}).",
            "If a player really chooses it, list it among that player's variables.",
        ]
    if any(other.name() == name for other in layout.variables.values()):
        lines.insert(0, f"The model has another variable called {name}. Was it made twice?")
    return ModelError("\n  ".join([f"{where} uses the variable {name}, which {lack}.", *lines]))
