"""Which constraints need multipliers of their own, and who pays each.

A variational inequality prices a constraint once, and the price pushes on every variable in it.
That is wrong for a budget, whose price must not move the market's prices; for a constraint on an
implicit state, which acts through the players' shifts; and for a generalised equilibrium, in which
each player has a price of their own. Such a row g <= 0 is taken out of the feasible set. Its
multiplier m becomes a hidden variable, and those who pay it add m g to their costs.

Only a smooth row can be priced like that. Any other constraint is stated for hidden copies of its
variables, and the linear rows that tie the copies to the originals are priced in its place.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.errors import ModelError
from vicon.formulation.coupled.convexity import OwnConvexity
from vicon.formulation.coupled.statement import Statement
from vicon.formulation.coupled.states import States, swapped
from vicon.formulation.ownership import COUPLING_REMEDY, outlined
from vicon.numeric.jacobian import selection
from vicon.symbolic import trees
from vicon.symbolic.constraints import SHARED, ball_of, classify, implied_by
from vicon.symbolic.dependence import incidence, row_owners
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Reader, UnsupportedAtom
from vicon.symbolic.requirements import Held

_NONE = np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Priced:
    """Rows g <= 0 or g == 0. In pair j, `players[j]` pays for the entry `rows[j]` of g."""

    written: cp.Expression  # g as a vector, in the user's variables
    where: str  # what messages call it
    is_equality: bool
    rows: Array
    players: Array
    is_common: bool = False  # whether all who pay for a row pay one multiplier
    is_convex: bool = True  # whether it is known to leave each player a convex set

    @property
    def priced_rows(self) -> Array:
        """The row of each multiplier."""
        return np.arange(self.written.size) if self.is_common else self.rows

    @property
    def paid(self) -> Array:
        """The multiplier of each pair."""
        return self.rows if self.is_common else np.arange(len(self.rows))


@dataclass(frozen=True, eq=False)
class Dual:
    """Where a constraint's dual values come from: a `Priced`, its copies or its parts.

    With `by_player`, there is a leading axis of players, and `copies` has one for each of them.
    """

    constraint: cp.Constraint
    by_player: bool = False
    priced: int | None = None
    copies: Sequence[cp.Constraint | None] = ()
    parts: Sequence[tuple[cp.Constraint, Array]] = ()  # into which it was split, with their rows


class Pricing:
    """The constraints of a statement, sorted.

    Attributes:
        own: For each group, the constraints that stay in the feasible set as the players' own.
        held: The others that stay there.
        priced: Those that do not. The equations of implicit states come first.
        copies: The hidden copies, each with the player of each entry.
    """

    def __init__(self, statement: Statement, states: States) -> None:
        self.statement, self.states, self._no_one = statement, states, len(statement.roles)
        self.own: list[list[cp.Constraint]] = [[] for _ in statement.groups]
        self.held: list[Held] = []
        self.priced: list[Priced] = []
        self.duals: list[Dual] = []
        self.copies: list[tuple[cp.Variable, Array]] = []
        self.couples_copies = False  # whether some copies serve several players
        self._private: set[int] = set()  # own constraints that a rival's deviation may break
        self.moves_sets = False  # whether prices or rivals move a player's own set
        layout = statement.layout.extended(states.shifts)
        self._reader, self._outline = Reader(layout), Reader(layout, outline=True)
        self._convexity = OwnConvexity(statement, layout)
        self._chosen = np.r_[: len(statement.owners), statement.layout.size : layout.size]
        self._choosers = np.r_[statement.owners, states.movers]
        self._given = np.r_[statement.prices, states.places]
        if states.equations is not None:
            where, is_affine = "an equation", states.seen([states.equations])[0].is_affine()
            pairs = states.moved, states.movers
            self.priced.append(Priced(states.equations, where, True, *pairs, is_convex=is_affine))
        for number, group in enumerate(statement.groups):
            for constraint in group.constraints:
                self._add_own(constraint, number)
        self._shared = [
            (constraint, SHARED) for constraint in statement.shared
        ] + self._attributes()
        for constraint, owner in self._shared:
            self._add_shared(constraint, owner)

    def binding(self, private: bool) -> list[tuple[cp.Constraint, str]]:
        """The constraints and their owners; unless `private`, not own ones that hold rivals."""
        own = [(c, group.title) for group in self.statement.groups for c in group.constraints]
        return [(c, owner) for c, owner in own if private or id(c) not in self._private] + [
            (constraint, SHARED) for constraint, _ in self._shared
        ]

    def _attributes(self) -> list[tuple[cp.Constraint, str]]:
        """A state's attributes bind all who move it, unless its formula meets them anyway."""

        def is_met(constraint: cp.Constraint) -> bool:
            form = trees.standard_form(constraint)
            if form is None or form[1]:
                return False
            gap = swapped([form[0]], self.states.formulas)[0]
            return bool(gap.is_nonpos() and trees.keeps_meaning(gap))

        return [
            (constraint, f"the range of the state {state.name()}")
            for state, _ in self.statement.states
            for constraint in [*implied_by(state), *self.states.conditions.get(state.id, ())]
            if not (state.id in self.states.formulas and is_met(constraint))
        ]

    def _rows(self, seen: cp.Constraint, owner: str) -> tuple[Forms, Array]:
        """Rows that hold the constraint's variables, and the places of those variables."""
        forms = outlined(self._outline, seen, f"a constraint of {owner}")
        held = self._outline.graph.reachable(forms.nodes)
        return forms, np.flatnonzero(np.isin(self._outline.inputs, held))

    def _add_own(self, constraint: cp.Constraint, number: int) -> None:
        statement, (seen,) = self.statement, self.states.seen([constraint])
        group, (first, stop) = statement.groups[number], statement.roles.firsts[number:][:2]
        index = [statement.layout.index.get(v.id, _NONE) for v in trees.variables([constraint])]
        is_apart = not any(np.isin(places, self._given).any() for places in index)
        if seen is constraint and is_apart and statement.variational:
            self.own[number].append(constraint)
            return
        forms, places = self._rows(seen, group.title)
        graph, inputs = self._outline.graph, self._outline.inputs[self._chosen]
        low, high = row_owners(graph, forms, inputs, self._choosers)
        is_coupled = (low < first) | (high >= stop) | (low < high)
        if statement.variational and is_coupled.any():
            raise ModelError(
                f"the constraint {trees.describe(constraint)} of {group.title} holds a variable "
                f"that another player chooses or moves. {COUPLING_REMEDY}"
            )
        is_apart = not np.isin(places, self._given).any()
        if is_apart and not is_coupled.any() and (seen is constraint or seen.is_dcp()):
            self.own[number].append(seen)
            self._note_copy(constraint, seen)
            return
        self._private |= {id(constraint)} if is_coupled.any() else set()
        self.moves_sets |= bool(is_coupled.any() or np.isin(places, statement.prices).any())
        players = self._payers(constraint, forms, number)
        is_convex = self._convexity.require(constraint, seen, group.title, [group.index])
        if self._is_smooth(constraint, seen, group.title):
            self._price(constraint, group.title, np.arange(len(players)), players, False, is_convex)
        elif len(group) == 1:
            self.duals.append(Dual(constraint, copies=[self._copy(constraint, group.title, first)]))
        elif is_coupled.any():
            raise ModelError(
                f"the constraint {trees.describe(constraint)} of {group.title} holds rivals' "
                "variables and is not smooth. Declare these players one by one, with Player."
            )
        else:
            weights = statement.roles.weights[players]
            copy = self._copy(constraint, group.title, None, weights)
            self.duals.append(Dual(constraint, copies=[copy]))

    def _payers(self, constraint: cp.Constraint, forms: Forms, number: int) -> Array:
        """The member whom each row binds: the only one in it, or else member i for row i."""
        group, first = self.statement.groups[number], self.statement.roles.firsts[number]
        if len(group) == 1:
            return np.full(len(forms), first)
        graph, inputs = self._outline.graph, self._outline.inputs[self._chosen]
        is_member = (first <= self._choosers) & (self._choosers < first + len(group))
        low, high = row_owners(graph, forms, inputs[is_member], self._choosers[is_member])
        if (low >= high).all():
            return np.where(low == high, low, first)
        if constraint.shape[:1] != (len(group),):
            raise ModelError(
                f"the constraint {trees.describe(constraint)} of {group.title} has a row that "
                f"holds several of them. Give it a row for each of the {len(group):,} players, or "
                "if it binds them all, pass it as Game(players, shared=[...])."
            )
        return first + np.arange(len(forms)) % len(group)

    def _add_shared(self, constraint: cp.Constraint, owner: str) -> None:
        statement, (seen,) = self.statement, self.states.seen([constraint])
        forms, places = self._rows(seen, owner)
        is_apart = not np.isin(places, self._given).any()
        is_plain = statement.variational and is_apart and (seen is constraint or seen.is_dcp())
        alone = self._on_prices(forms if seen is constraint else self._rows(constraint, owner)[0])
        if is_plain or alone.all() or not len(places):
            self.held.append((seen, SHARED, 1.0))
            self._note_copy(constraint, seen)
            return
        if (form := trees.standard_form(constraint)) and alone.any():
            split = [(np.flatnonzero(rows), cp.vec(form[0], "F")) for rows in (alone, ~alone)]
            parts = [(g[at] == 0 if form[1] else g[at] <= 0, at) for at, g in split]
            for part, _ in parts:
                self._add_shared(part, owner)
            self.duals.append(Dual(constraint, not statement.variational, parts=parts))
            return
        self.moves_sets |= bool(np.isin(places, statement.prices).any())
        everyone = [statement.roles.places]
        each = everyone if statement.variational else [g.index for g in statement.groups]
        is_convex = self._convexity.require(constraint, seen, owner, everyone, each)
        rows, players = self._pairs(forms)
        if self._is_smooth(constraint, seen, owner):
            self._price(constraint, owner, rows, players, True, is_convex)
        elif statement.variational:
            self.duals.append(Dual(constraint, copies=[self._copy(constraint, owner, None)]))
            self.couples_copies = True
        else:
            found = {k: self._copy(constraint, owner, k) for k in np.unique(players).tolist()}
            copies = [found.get(player) for player in range(self._no_one)]
            self.duals.append(Dual(constraint, by_player=True, copies=copies))

    def _on_prices(self, forms: Forms) -> Array:
        """The rows that hold prices and nothing else. They bind the prices, and no player.

        A row on a state is none of them, even if only prices move that state.
        """
        graph, inputs = self._outline.graph, self._outline.inputs
        is_price = np.isin(np.arange(len(inputs)), self.statement.prices)
        return row_owners(graph, forms, inputs, 1 * is_price).low == 1

    def _note_copy(self, constraint: cp.Constraint, seen: cp.Constraint) -> None:
        if seen is not constraint:
            self.duals.append(Dual(constraint, copies=[seen]))

    def _pairs(self, forms: Forms) -> tuple[Array, Array]:
        """Each row with each player whom it holds. A row that holds none must still be met."""
        graph, inputs = self._outline.graph, self._outline.inputs[self._chosen]
        held = incidence(graph, forms, inputs, self._choosers, self._no_one)
        idle: Matrix = sparse.csr_array((held.sum(axis=1) == 0)[:, None])
        rows, players = sparse.csr_array(sparse.hstack([held, idle])).sorted_indices().nonzero()
        return rows.astype(int), players.astype(int)

    def _price(
        self,
        constraint: cp.Constraint,
        owner: str,
        rows: Array,
        players: Array,
        is_shared: bool,
        is_convex: bool,
    ) -> None:
        form, variational = trees.standard_form(constraint), self.statement.variational
        if (ball := _squared_ball(constraint)) is not None:
            form = ball, False
        assert form is not None
        self.duals.append(Dual(constraint, is_shared and not variational, len(self.priced)))
        written, where = cp.vec(form[0], "F"), f"a constraint of {owner}"
        is_common = is_shared and variational
        self.priced.append(Priced(written, where, form[1], rows, players, is_common, is_convex))

    def _is_smooth(self, constraint: cp.Constraint, seen: cp.Constraint, owner: str) -> bool:
        """Whether its rows can be priced. If not, it is DCP and can be stated for copies."""
        if _squared_ball(constraint) is not None:
            return True
        if seen.is_dcp():
            found = classify(self._reader, seen, owner)
            return found.forms is not None and found.domain is None
        try:
            if (form := trees.standard_form(seen)) is not None:
                self._reader.read(form[0], f"a constraint of {owner}")
                return True
        except UnsupportedAtom:
            pass
        raise ModelError(
            f"the constraint {trees.describe(constraint)} of {owner} must be smooth, or else "
            "convex in all its variables together. Give each kink or cone a variable of its own: "
            "for example, p @ t <= b with cp.abs(x) <= t."
        )

    def _copy(
        self, constraint: cp.Constraint, owner: str, player: int | None, weight: Any = 1.0
    ) -> cp.Constraint:
        """State it for copies, which are one player's; or else all players', at common prices."""
        layout, (expanded,) = self.statement.layout, swapped([constraint], self.states.formulas)
        places, variables = self._rows(expanded, owner)[1], trees.variables([expanded])
        copy, images, originals, first = cp.Variable(len(places), name="copy"), {}, [], 0
        for variable in variables:
            used = np.flatnonzero(np.isin(layout.index[variable.id], places))
            if not len(used):  # its coefficients are all zero
                images[variable.id] = cp.Constant(np.zeros(variable.shape))
                continue
            chosen = selection(used, variable.size)
            entries = copy[first : (first := first + len(used))]
            images[variable.id] = trees.stand_in(variable, chosen.T @ entries)
            originals.append(chosen @ cp.vec(variable, "F"))
        original, where = cp.hstack(originals), f"a constraint of {owner}"
        rows = np.arange(copy.size)
        if player is None:
            rows, players = self._pairs(self._outline.read(self.states.seen([original])[0], where))
            holders = np.zeros(copy.size, int)
            holders[rows] = np.where(np.bincount(rows)[rows] == 1, players, self._no_one)
            kept = np.flatnonzero(np.bincount(rows) > 1)
            rows, players = np.r_[rows, kept], np.r_[players, holders[kept]]
        else:
            players = holders = np.full(copy.size, player)
            weight = np.r_[self.statement.roles.weights, 1.0][player]
        self.copies.append((copy, holders))
        self.priced.append(Priced(copy - original, where, True, rows, players, player is None))
        (stated,) = swapped([expanded], images)
        self.held.append((stated, f"{owner}, as it is stated for copies", weight))
        return stated


def _squared_ball(constraint: cp.Constraint) -> cp.Expression | None:
    """norm(u) <= r as the smooth row (|u|² - r²) / 2r, which has the same multiplier."""
    if (found := ball_of(constraint)) is None:
        return None
    inside, radius = found
    return (cp.sum_squares(inside) - radius**2) / (2 * radius)


def generalised(statement: Statement) -> Statement:
    return replace(statement, variational=False)
