"""Every player's best response to a point x, from one problem.

Player i minimises f_i(y_i, x_-i). With the rivals held at x these problems share no variable, so
they are the blocks of one separable problem. A shared constraint enters once for each player that
it holds, and leaves that player the room that the rivals leave. In a game with kinks, a player's
block also holds the hidden variables and prices of that player's kinks.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, spans
from vicon.numeric.coupling import PricedRows, unilateral
from vicon.numeric.deviations import deviation_costs, teams_of
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import KKTForm, constraint_map, kkt_of, system_of
from vicon.numeric.polyhedron import Polyhedron
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet
from vicon.numeric.slacks import slack_form
from vicon.proofs.convexity import unproved_players
from vicon.solving.evidence import off_the_edge
from vicon.solving.separable import (
    Blocks,
    Minima,
    evaluated,
    minimise_convex,
    pulled,
    search,
    stiffness,
)
from vicon.symbolic import trees
from vicon.symbolic.constraints import SHARED, Requirement
from vicon.symbolic.dependence import row_owners
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Space
from vicon.tolerances import DEFAULT_TOL, VERIFY_TOL


@dataclass(frozen=True, eq=False)
class Priced:
    """What a coupled game adds to its players' problems."""

    rows: PricedRows
    given: Array  # the entries of x that stay where they are
    is_met: bool  # whether the point misses the rows only within the tolerance, which is forgiven
    is_convex: bool  # whether all the players' problems are proved convex


def best_responses(
    instance: Instance, x: Array, inside: Array, witness: Array | None, priced: Priced | None = None
) -> Minima:
    """The responses as one y, with each player's cost of deviating to their part of it.

    `inside` is a feasible point near x. If x has passed the check of a point, `witness` is the
    solution that showed so, with its hidden variables and multipliers.
    """
    smooth, size = instance.smooth() if instance.smooth else instance, len(x)
    hidden = (smooth.start if witness is None else witness)[size : smooth.layout.size]
    blocks = _blocks(smooth, teams_of(smooth, len(instance.roles)), np.r_[inside, hidden], priced)
    exact, slopes = deviation_costs(instance, x)
    forces = slopes
    if smooth is not instance:
        forces = deviation_costs(smooth, np.r_[x, hidden], blocks.owners)[1]
    is_doubtful = np.zeros(len(instance.roles), bool)
    if priced is not None and not priced.is_convex:
        is_doubtful[priced.rows.players[~priced.rows.is_convex[priced.rows.rows]]] = True
    if priced is None or not priced.is_convex:
        is_doubtful[smooth.roles.reduce(np.maximum, blocks.owners)[unproved_players(smooth)]] = True

    def costs(y: Array) -> Array:
        return exact(inside_edges(instance, y))

    def whole_costs(y: Array) -> Array:
        return costs(y[:size])

    if witness is None:
        found = minimise_convex(blocks, forces, whole_costs)
    else:
        # A player who is indifferent along a ray would gain without end from a slope of 1e-16.
        weights = smooth.roles.weights[smooth.roles.owners(smooth.layout.size)]
        springs = VERIFY_TOL * stiffness(system_of(smooth), witness) / weights
        found = evaluated(whole_costs, *pulled(blocks, forces, springs))
    found = replace(found, y=found.y[:size])
    if found.is_solved and not is_doubtful.any():
        return found
    if priced is not None:
        rest = np.zeros(len(hidden))
        searched = search(
            blocks, lambda y: np.r_[slopes(y[:size]), rest], whole_costs, np.r_[found.y, hidden]
        )
        searched = replace(searched, y=searched.y[:size])
    else:
        if smooth is not instance:
            blocks = _blocks(instance, instance.roles.owners(size), inside)
        searched = search(blocks, slopes, costs, found.y)
    if not found.is_solved:
        return searched
    # Only the search can show that a cost which is not convex has no lower bound.
    found = replace(found, costs=np.where(is_doubtful, costs(found.y), found.costs))
    searched = replace(searched, costs=np.where(is_doubtful, searched.costs, np.inf))
    return found.best(searched, blocks.owners[:size])


def inside_edges(instance: Instance, y: Array) -> Array:
    """y, moved in its last digits off any steep edge. On one, s * log(s) may round to -inf."""
    moved = y if (form := slack_form(instance)) is None else off_the_edge(form, y)
    return moved if np.allclose(moved, y, rtol=DEFAULT_TOL, atol=0) else y


def _blocks(game: Instance, teams: Array, inside: Array, priced: Priced | None = None) -> Blocks:
    feasible, size = game.feasible, len(teams)
    coupling = [r for r in feasible.requirements if _may_couple(game, r, teams)]
    turns: list[Array] = []
    if any(r.kind == "conic" for r in coupling):
        turns, coupling = [teams == team for team in np.unique(teams)], []
    kkt, apart = kkt_of(game), set(map(id, coupling))
    if coupling:
        kkt = KKTForm(feasible.subset([r for r in feasible.requirements if id(r) not in apart]))
    shared = feasible.subset(coupling)
    linear = _split(shared.linear, teams, inside)
    lower, upper = feasible.lower, feasible.upper
    if coupling:
        lower = np.minimum(np.maximum(lower, linear.lower), inside)
        upper = np.maximum(np.minimum(upper, linear.upper), inside)
    rows, players = _smooth_pairs(shared, teams)
    is_equality = np.r_[linear.equal, np.zeros(len(rows), bool)]
    if priced is not None:
        is_given = np.isin(np.arange(size), np.r_[priced.given, priced.rows.multipliers])
        lower, upper = (np.where(is_given, inside, bound) for bound in (lower, upper))
        is_equality = np.r_[is_equality, priced.rows.is_equality[priced.rows.rows]]
    if not len(is_equality):
        return Blocks(kkt, teams, inside, lower, upper, turns=turns)

    # The KKT map (c'(y)' nu, -c(y)) of the rows c(y) <= 0 that hold several of a player's entries.
    space = Space(size + len(is_equality))
    graph, y, prices = space.graph, space.inputs[:size], space.inputs[size:]
    c = [Forms.of(y).combine(linear.rows) - Forms.constant(linear.rhs)]
    if len(rows):
        own = unilateral(shared.space, shared.smooth, teams, inside, space)
        excess = Forms.constant(np.maximum(shared.smooth_rows(inside), 0)[rows])
        c.append(own(shared.smooth, rows, players) - excess)
    if priced is not None:
        forgiven = priced.rows.excess(inside)[priced.rows.rows] * priced.is_met
        c.append(priced.rows.alone(teams, inside, space) - Forms.constant(forgiven))
    operator = Program(space, constraint_map(graph, Forms.stack(c), y, prices))
    floors = np.where(is_equality, -np.inf, 0.0)
    is_convex = priced is None or bool(priced.rows.is_convex.all())
    return Blocks(kkt, teams, inside, lower, upper, (operator, floors), turns, is_convex)


def _may_couple(game: Instance, requirement: Requirement, teams: Array) -> bool:
    """Whether a constraint is shared, or is a matrix's attribute that binds several players."""
    if requirement.owner != SHARED and not requirement.implied:
        return False
    held = [game.layout.index[v.id] for v in trees.variables([requirement.constraint])]
    if not held or np.ptp(teams[np.concatenate(held)]) == 0:
        return False
    if requirement.implied and requirement.kind == "linear":
        return bool((requirement.rows.forms.without_offsets().counts > 1).any())
    return True


def _split(shared: Polyhedron, teams: Array, inside: Array) -> Polyhedron:
    """A row for each player in each shared row, with all of that row's slack."""
    entries, count = sparse.coo_array(shared.rows), int(teams.max()) + 1
    pairs, rows = np.unique(
        entries.row.astype(int) * count + teams[entries.col], return_inverse=True
    )
    matrix: Matrix = sparse.csr_array((entries.data, (rows, entries.col)), (len(pairs), len(teams)))
    slack = np.maximum(shared.rhs - shared.rows @ inside, 0) * ~shared.equal
    return Polyhedron(matrix, matrix @ inside + slack[pairs // count], shared.equal[pairs // count])


def _smooth_pairs(shared: ConvexSet, teams: Array) -> tuple[Array, Array]:
    """Each smooth row with each player whose variables it may hold."""
    if not len(shared.smooth):
        return np.zeros(0, int), np.zeros(0, int)
    low, high = row_owners(shared.space.graph, shared.smooth, shared.space.inputs, teams)
    counts = np.where(low <= high, high - low + 1, 0)
    return np.arange(len(low)).repeat(counts), spans(np.where(counts > 0, low, 0), counts)
