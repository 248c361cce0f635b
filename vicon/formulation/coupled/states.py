"""How the players see the states.

A state whose equation can be solved for it is explicit: its formula takes its place in the costs
and the constraints. The other states, such as those of long dynamics, are implicit. Each player who
moves one gets a hidden variable for the shift d that their own deviation causes, and the costs see

    s + (the sum of all players' shifts of s).

With the rivals' shifts at zero, a player minimises over their choice and their shifts, subject to
the equations. That is the problem of one who foresees the state, and it is as sparse as E.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from vicon.arrays import Array, Matrix
from vicon.formulation.coupled.equations import matching, residual_of
from vicon.formulation.coupled.statement import Statement
from vicon.symbolic import trees
from vicon.symbolic.dependence import Range, incidence
from vicon.symbolic.isolation import isolated
from vicon.symbolic.reader import Reader

_LONGEST_CHAIN = 8  # of formulas within formulas. Longer ones would make the Jacobian dense.


def swapped(roots: Sequence[Any], images: Mapping[int, cp.Expression]) -> list[Any]:
    """The expressions or constraints with variables replaced, by id. The others stay themselves."""

    def image(node: Any) -> cp.Expression | None:
        return images.get(node.id) if trees.is_a(node, cp.Variable) else None

    held = [r for r in roots if any(v.id in images for v in trees.variables([r]))] if images else []
    copies = dict(zip(map(id, held), trees.substitute(held, image), strict=True))
    return [copies.get(id(root), root) for root in roots]


class States:
    """The explicit states' formulas, and the implicit states' shifts.

    Attributes:
        formulas: By the id of each explicit state, its value in terms of all else.
        conditions: By the same ids, the constraints without which there is no such state.
        places: The entries of x that are implicit states.
        equations: Their equations as one vector, whose entry k is matched to `places[k]`.
        moved, movers: Shift j is that of entry `moved[j]` of `places` by player `movers[j]`.
    """

    def __init__(self, statement: Statement) -> None:
        self._layout = layout = statement.layout
        self.formulas, self.conditions = _formulas(statement)
        self.explicit = [(s, own[0]) for s, own in statement.states if s.id in self.formulas]
        implicit = [(s, own) for s, own in statement.states if s.id not in self.formulas]
        self.implicit = [state for state, _ in implicit]
        self.places = self.moved = self.movers = np.zeros(0, int)
        self.equations: cp.Expression | None = None
        self.shifts: list[cp.Variable] = []
        if implicit:
            self.places = np.concatenate([layout.index[state.id] for state in self.implicit])
            self._find_movers(statement, [residual_of(e) for _, own in implicit for e in own])
        self._images = self.images({})

    def _find_movers(self, statement: Statement, residuals: list[cp.Expression]) -> None:
        reader, count, players = Reader(self._layout), len(self.places), len(statement.roles)
        forms = reader.read_all([(e, "an equation") for e in swapped(residuals, self.formulas)])
        graph, inputs, owners = reader.graph, reader.inputs, statement.owners
        by_state = incidence(graph, forms, inputs[self.places], np.arange(count), count)
        by_player = incidence(graph, forms, inputs[: len(owners)], owners, players)
        rows = matching(by_state)
        rows[rows < 0] = np.setdiff1d(np.arange(count), rows)  # the test of regularity refuses it
        self.equations = cp.hstack(residuals)[rows]
        self.moved, self.movers = _reach(by_state[rows], by_player[rows])
        if len(self.moved):
            self.shifts = [cp.Variable(len(self.moved), name="shift")]

    def images(self, bases: Mapping[int, cp.Variable]) -> dict[int, cp.Expression]:
        """Each state as the players see it. `bases` may give other variables to add shifts to."""
        images, first, count = {}, 0, len(self.moved)
        spread = sparse.csr_array(
            (np.ones(count), (self.moved, np.arange(count))), (len(self.places), count)
        )
        for state in self.implicit:
            entries = cp.vec(bases.get(state.id, state), "F")
            if (own := spread[first : (first := first + state.size)]).nnz:
                entries = entries + own @ self.shifts[0]
            images[state.id] = trees.stand_in(state, entries)
        formulas = swapped([self.formulas[state.id] for state, _ in self.explicit], images)
        for (state, _), formula in zip(self.explicit, formulas, strict=True):
            images[state.id] = trees.stand_in(state, formula)
        return images

    def seen(self, roots: Sequence[Any]) -> list[Any]:
        """Expressions or constraints as the players see them."""
        return swapped(roots, self._images)


def _formulas(
    statement: Statement,
) -> tuple[dict[int, cp.Expression], dict[int, list[cp.Constraint]]]:
    solved = {
        state.id: formula
        for state, own in statement.states
        if len(own) == 1 and len(own[0].args) == 2
        if (formula := isolated(state, *own[0].args)) is not None
    }
    waiting = {key: formula.value for key, formula in solved.items()}
    needs = {key: {v.id for v in trees.variables([f])} for key, f in waiting.items()}
    found: dict[int, cp.Expression] = {}
    for _ in range(_LONGEST_CHAIN):
        ready = [key for key in waiting if not any(other in waiting for other in needs[key])]
        found |= zip(ready, swapped([waiting.pop(key) for key in ready], found), strict=True)
    return found, {key: solved[key].conditions for key in found}


def _reach(by_state: Matrix, by_player: Matrix) -> tuple[Array, Array]:
    """The pairs of a state and a player who may move it, in ascending order.

    Row k of each matrix tells what the equation of state k holds. Where only one player moves any
    of some linked states, that player gets them all, and their conditions are a plain KKT system.
    """
    count, players = by_player.shape
    blocks, block = connected_components(by_state, directed=False)
    held, movers = sparse.coo_array(by_player), Range.empty(blocks)
    movers.include(block[held.row], Range(held.col, held.col))
    sole = movers.sole[block]
    keys = [np.flatnonzero(sole >= 0) * players + sole[sole >= 0]]
    edges = sparse.hstack([by_state, by_player]).T
    graph = sparse.csr_matrix(sparse.hstack([edges, sparse.csr_array((count + players, players))]))
    graph = graph.astype(float)
    for player in np.unique(held.col[sole[held.row] < 0]).tolist():
        reached = breadth_first_order(graph, count + player, return_predecessors=False)[1:]
        keys.append(reached.astype(int) * players + player)
    return np.divmod(np.unique(np.concatenate(keys)), players)
