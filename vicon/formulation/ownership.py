"""Every entry of a variable has one owner, and every row of a player's constraint binds one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries
from vicon.errors import ModelError
from vicon.numeric.roles import Roles
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.dependence import Range, row_owners
from vicon.symbolic.forms import Forms
from vicon.symbolic.labels import NO_LABELS, Labels
from vicon.symbolic.layout import Layout
from vicon.symbolic.outlines import opaque
from vicon.symbolic.reader import Reader

COUPLING_REMEDY = (
    "If it binds all players, pass it as Game(players, shared=[...]). If it binds only its own, "
    "use Game(players, variational=False)."
)


def partition(
    parts: Sequence[tuple[cp.Variable, Array]],
    owner: Callable[[int, int], str],
    labels: Labels = NO_LABELS,
) -> Layout:
    """The layout of parts that must cover each of their variables exactly once.

    `owner(p, k)` is the title of the one who lists entry k of part p.
    """
    layout = Layout(parts, labels)
    places = np.concatenate([layout.index[variable.id][at] for variable, at in parts])
    # An entry that is listed twice keeps only its last place.
    for first in np.flatnonzero(places != np.arange(layout.size))[:1]:
        starts = boundaries(np.array([len(at) for _, at in parts]))
        listings = np.array([first, places[first]])
        p, q = starts.searchsorted(listings, "right") - 1
        one, other = owner(p, listings[0] - starts[p]), owner(q, listings[1] - starts[q])
        if p == q and one == other:
            raise ModelError(f"{one} lists an entry of {parts[p][0].name()} twice.")
        raise ModelError(
            f"{labels.name_at(parts[p][0], parts[p][1][first - starts[p]])} is owned twice, by "
            f"{one} and by {other}. Give it to one of them; the other may still use it in a cost."
        )
    if sum(variable.size for variable in layout.variables.values()) > layout.size:
        variable = next(v for v in layout.variables.values() if layout.index[v.id].min() < 0)
        name = labels.name_at(variable, int(layout.index[variable.id].argmin()))
        raise ModelError(
            f"no one owns {name}. Every entry of {variable.name()} needs an owner: "
            "assign it, or declare a smaller variable."
        )
    return layout


def assigned(requirements: list[Requirement], roles: Roles, reader: Reader) -> list[Requirement]:
    """The groups' own constraints, in order, with the weight of the player whom each row binds.

    Raises:
        ModelError: If a row holds the variables of two players, or of one outside its group.
    """
    if not requirements or len(roles) == 1:
        return requirements
    groups = np.arange(len(roles.groups)).repeat([len(g.constraints) for g in roles.groups])
    rows = _Rows(requirements, roles, reader)
    group = groups.repeat(np.diff(rows.starts))
    low, high = rows.players
    outside = (low < roles.firsts[group]) | (high >= roles.firsts[group + 1])
    for row in np.flatnonzero(outside | (low < high))[:1]:
        number = int(rows.starts.searchsorted(row, "right")) - 1
        members = range(*roles.firsts[groups[number] :][:2])
        raise rows.fault(number, row - rows.starts[number], members)
    found = list(requirements)
    is_uneven = np.array([len(g) > 1 and np.ptp(g.weights) > 0 for g in roles.groups])
    for k in np.flatnonzero(is_uneven[groups]):
        # A row without variables has no price, so any weight serves it.
        weights = roles.weights[high[rows.starts[k] : rows.starts[k + 1]]]
        found[k] = replace(found[k], weight=weights)
    return found


def outlined(reader: Reader, constraint: cp.Constraint, where: str) -> Forms:
    """Rows that hold the same variables as the constraint's, from a reader of outlines."""
    rows = trees.rows_of(constraint)
    count = max(int(at.max(initial=-1)) for at in rows) + 1
    parts = []
    for arg, at in zip(constraint.args, rows, strict=True):
        entries = np.arange(arg.size).reshape(arg.shape, order="F")
        entries, at = (a.ravel() for a in np.broadcast_arrays(entries, at))
        forms = reader.read(arg, where, infinite=True)
        parts.append(opaque(reader.graph, forms).take(entries).group(at, count))
    return Forms.total(parts)


class _Rows:
    """The rows of some constraints, one after another, and whose variables each holds."""

    def __init__(self, requirements: list[Requirement], roles: Roles, reader: Reader) -> None:
        self.requirements, self.roles, self.reader = requirements, roles, reader
        self.owners = roles.owners(reader.layout.size)
        read = [self._read(requirement) for requirement in requirements]
        counts = np.array([len(forms) for _, forms in read])
        self.starts, self.players = boundaries(counts), Range.empty(counts.sum())
        for used in {source for source, _ in read}:
            forms = Forms.stack([forms for source, forms in read if source is used])
            at = np.flatnonzero(np.repeat([source is used for source, _ in read], counts))
            self.players.include(at, row_owners(used.graph, forms, used.inputs, self.owners))

    @cached_property
    def _outline(self) -> Reader:
        return Reader(self.reader.layout, outline=True)

    def _read(self, requirement: Requirement) -> tuple[Reader, Forms]:
        """Rows that hold the same variables as the constraint's, and the reader that made them."""
        constraint, forms = requirement.constraint, requirement.forms
        if forms is not None and len(forms) == constraint.size:
            return self.reader, forms
        where = f"a constraint of {requirement.owner}"
        return self._outline, outlined(self._outline, constraint, where)

    def fault(self, number: int, row: int, members: range) -> ModelError:
        requirement = self.requirements[number]
        reader, forms = self._read(requirement)
        held = reader.graph.reachable(forms.take(np.array([row])).nodes)
        places = np.flatnonzero(np.isin(reader.inputs, held))
        owners = self.owners[places]
        foreign = places[(owners < members.start) | (owners >= members.stop)]
        text = f"the constraint {trees.describe(requirement.constraint)} of {requirement.owner}"
        if len(foreign):
            name = reader.layout.labelled(foreign[:1])[0]
            return ModelError(
                f"{text} involves {name}, which is another player's. {COUPLING_REMEDY}"
            )
        pair = places[[0, int(np.argmax(owners != owners[0]))]]
        one, other = (
            f"{name} of {self.roles.title(self.owners[place])}"
            for name, place in zip(reader.layout.labelled(pair), pair, strict=True)
        )
        return ModelError(
            f"{text} has a row that holds both {one} and {other}. Each row must be one player's: "
            f"to sum within each player's row of a matrix, use axis=1. {COUPLING_REMEDY}"
        )
