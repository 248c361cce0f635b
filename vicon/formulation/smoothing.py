"""The smooth game that stands for a game with kinks. kinks.py has the mathematics.

A group of players is rewritten as a whole if each entry of each kink is in one member's cost: the
entry's hidden variables are then that member's. A kink that several members share needs a copy
for each of them, because each may stand on another subgradient: see sharing.py.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries
from vicon.formulation.kinks import Epigraph, Kinks, Survey, kink_of
from vicon.formulation.sharing import with_own_kinks
from vicon.interrupts import checkpoint
from vicon.numeric.instance import KINKS_OF, OBJECTIVE
from vicon.numeric.roles import Group, Roles
from vicon.symbolic import trees
from vicon.symbolic.dependence import SEVERAL, node_users, row_owners
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, UnsupportedAtom

_MOST_TRACED = 200  # players, up to whom a pass over the graph for each is affordable


class _Dependence:
    """Whose variables each entry of each kink's arguments holds, found for all costs at once."""

    def __init__(self, roles: Roles, layout: Layout, survey: Survey) -> None:
        self.layout, self._reader = layout, Reader(layout, outline=True)
        self._owners, self._roles = roles.owners(layout.size), roles
        sources = {
            id(arg): (arg, f"the cost of {group.title}" if group.title != OBJECTIVE else OBJECTIVE)
            for group in roles.groups
            for node in trees.walk([group.expression], lambda node: id(node) not in survey.holds)
            for arg in (node.args if kink_of(node) else ())
        }
        forms = self._reader.read_all(list(sources.values()))
        starts = boundaries(np.array([arg.size for arg, _ in sources.values()], int))
        self._spans = dict(zip(sources, map(slice, starts, starts[1:]), strict=True))
        self._forms = forms
        self._found = row_owners(self._reader.graph, forms, self._reader.inputs, self._owners)

    def __call__(self, argument: cp.Expression, players: Array, exactly: bool) -> Array:
        """Which entries may hold a variable of the player who is given for each.

        To say so of a rival's kink costs hidden variables, but does not change the equilibria.
        """
        span = self._spans[id(argument)]
        low, high = (end[span].reshape(argument.shape, order="F") for end in self._found)
        found = (low <= players) & (players <= high)
        is_doubtful = found & (low < players) & (players < high)
        is_traced = exactly or len(self._roles) <= _MOST_TRACED
        if is_traced and is_doubtful.any() and players.min() == players.max():
            # For one player, a look at their own variables alone settles it.
            reader, own = self._reader, self._roles.index_of(players.max())
            forms = self._forms.part(span.start, span.stop)
            held = row_owners(reader.graph, forms, reader.inputs[own], np.zeros(len(own), int))
            found = found & (held.high == 0).reshape(argument.shape, order="F")
        return found


class _Members:
    """The members of one group, as an `Epigraph` sees them. `first` is the first one's number."""

    def __init__(self, group: Group, first: int, kinks: Kinks, dependence: _Dependence) -> None:
        self.group, self._first, self._dependence = group, first, dependence
        self._users = self._find_users(kinks) if len(group) > 1 else {}
        self.share_a_kink = any((users == SEVERAL).any() for users in self._users.values())

    def _find_users(self, kinks: Kinks) -> dict[tuple[int, int, bool], Array]:
        """Add a variable to each kink as a marker, and see which costs its entries reach."""
        markers: dict[tuple[int, int, bool], cp.Variable] = {}

        def mark(node: Any, args: list[Any], slope: int, additive: bool) -> cp.Expression:
            markers[id(node), slope, additive] = marker = cp.Variable(node.shape)
            return trees.rebuilt(node, args) + marker

        marked = kinks.rewrite(mark)
        reader = Reader(self._dependence.layout.extended(markers.values()), outline=True)
        users = node_users(reader.graph, reader.read(marked, self.group.title, infinite=True))
        found = reader.layout.values(users.sole[reader.inputs])
        return {key: found[marker.id] for key, marker in markers.items()}

    def __len__(self) -> int:
        return len(self.group)

    def users(self, node: Any, slope: int, additive: bool) -> Array:
        return self._users[id(node), slope, additive] if self._users else np.zeros(node.shape, int)

    def depends(self, expression: cp.Expression, members: Array, exactly: bool) -> Array:
        return (members >= 0) & self._dependence(expression, self._first + members, exactly)


class SmoothGame:
    """The players with their hidden variables, and the hidden opponents with their sets."""

    def __init__(self, roles: Roles, layout: Layout, survey: Survey) -> None:
        groups = [
            replace(g, expression=with_own_kinks(g.expression, survey)) if len(g) > 1 else g
            for g in roles.groups
        ]
        roles = Roles(groups)
        survey.add(roles.expressions)
        self._survey, self._dependence = survey, _Dependence(roles, layout, survey)
        numbered = zip(roles.groups, roles.firsts.tolist(), strict=False)
        rewritten = [pair for group, first in numbered for pair in self._rewritten(group, first)]
        self.epigraphs = [epigraph for _, epigraph in rewritten]
        hidden = (v for epigraph in self.epigraphs for v in (*epigraph.own, *epigraph.prices))
        self.layout = layout.extended(hidden)
        self.players: list[Group] = []
        self.opponents: list[Group] = []
        self.held: list[tuple[cp.Constraint, str, float | Array]] = []
        for group, epigraph in rewritten:
            self._add(group, epigraph)

    def _rewritten(self, group: Group, first: int) -> list[tuple[Group, Epigraph]]:
        checkpoint()
        cost = group.expression if group.sign > 0 else -group.expression
        members = _Members(group, first, Kinks(cost, self._survey), self._dependence)
        if members.share_a_kink:
            each = enumerate(_one_by_one(group), first)
            return [pair for number, member in each for pair in self._rewritten(member, number)]
        epigraph = Epigraph(cost, members, self._survey)
        for node, slope in epigraph.wrong if group.title != OBJECTIVE else ():
            noun, shape = ("cost", "convex") if group.sign > 0 else ("payoff", "concave")
            if slope:
                fault = (
                    "bends the wrong way.\n  A cost must rise with abs, norms, pos, max and huber, "
                    "and fall with min; a payoff the other way round. Check the term's sign."
                )
            else:
                fault = (
                    "has a factor or a function around it of unknown sign.\n  Only attributes such "
                    "as nonneg=True show a sign here, and constraints do not. Where no attribute "
                    "can, put a new variable t in the kink's place, with a constraint such as "
                    "t >= cp.abs(x)."
                )
            raise UnsupportedAtom(
                f"the {noun} of {group.title} is not {shape} in its own variables, or not visibly "
                f"so: the kink {trees.describe(node)} {fault}"
            )
        return [(group, epigraph)]

    def _add(self, group: Group, epigraph: Epigraph) -> None:
        def by_member(variables: list[cp.Variable], counts: Array) -> tuple[Array, Array]:
            """The first entries of the group's index and the variables' places, by member."""
            members = [np.arange(len(group)).repeat(counts)]
            members += [epigraph.holders[variable.id] for variable in variables]
            index = [group.index[: counts.sum()], *(self.layout.index[v.id] for v in variables)]
            holders = np.concatenate(members)
            order = holders.argsort(kind="stable")
            return np.concatenate(index)[order], np.bincount(holders, minlength=len(group))

        payment = epigraph.payment
        cost = epigraph.rest if payment is None else epigraph.rest + payment
        index, counts = by_member(epigraph.own, group.counts)
        self.players.append(
            replace(group, expression=cost, sign=1.0, index=index, counts=counts, constraints=())
        )
        if payment is None:
            return
        index, counts = by_member(epigraph.prices, 0 * group.counts)
        title, paying = f"{KINKS_OF} {group.title}", np.flatnonzero(counts)
        self.opponents.append(
            Group(
                title,
                payment if counts.all() else payment[paying],
                -1.0,
                index,
                counts[paying],
                group.weights[paying],
                lambda member: f"{KINKS_OF} {group.title_of(paying[member])}",
            )
        )
        self.held += [(c, title, group.weights[members]) for c, members in epigraph.constraints]


def _one_by_one(group: Group) -> list[Group]:
    starts = boundaries(group.counts)
    return [
        Group(
            group.title_of(k),
            group.cost_of(k),
            group.sign,
            group.index[starts[k] : starts[k + 1]],
            group.counts[k : k + 1],
            group.weights[k : k + 1],
        )
        for k in range(len(group))
    ]
