"""Games whose payoffs are products, such as Cobb-Douglas utilities and logit profits.

The logarithm rises, so a payoff u and log u have the same best responses wherever the player can
earn u > 0. For u = c f1^a1 ... fk^ak exp(g), log u is a sum, and often concave where u is not.
The two games have the same Nash equilibria if

1. no constraint joins two players, since the logarithm changes the prices that they put on it;
2. u > 0 only where all f > 0. That holds if at most one f, under no power, can be negative. That f
   must hold no rival's variable, or its logarithm would narrow the choices of the rival;
3. each player has a choice at which all their f are positive, whatever the rivals do. Otherwise
   the rivals may hold a player to zero, and then every choice is a best response.

The last two are shown by interval arithmetic over a box around X.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Enclosure
from vicon.numeric.points import defined_point
from vicon.proofs.blocks import blocks_of
from vicon.proofs.bounds.features import separate
from vicon.proofs.bounds.region import region_of
from vicon.proofs.rules.potentials import owners_of, with_costs
from vicon.symbolic.dependence import row_owners
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KIND, Graph
from vicon.tolerances import VERIFY_TOL

_ENTRIES = 2_000_000  # nodes times players whose intervals are held at once
_MOST_ENTRIES = 100 * _ENTRIES  # of them in all, which take some seconds


@dataclass(frozen=True, eq=False)
class Logarithms:
    """A game with log u in place of each payoff u that is a product."""

    game: Instance
    is_equivalent: bool  # whether it is proved to have the same equilibria
    has_factors: bool  # whether some payoff has several, and is not just a power


@dataclass(frozen=True, eq=False)
class _Factors:
    """The factors f^a of the players' payoffs, with an entry for each. An exp(g) counts as an f."""

    players: Array
    nodes: Array
    exponents: Array
    is_bare: Array  # whether f is under no power
    is_rooted: Array  # whether f is right under a fractional power, and so cannot be negative


@Derived
def logarithms_of(instance: Instance) -> Logarithms | None:
    """None unless some payoffs are products, and are all positive at a point that was found."""
    roles, costs, graph = instance.roles, instance.costs, instance.space.graph
    if costs is None or instance.find_plain or instance.smooth or len(instance.foreign):
        return None
    affine, terms = separate(graph, costs)
    affine = graph.inline(affine)
    is_product = (terms.counts == 1) & (affine.without_offsets().counts == 0)
    at = terms.starts[:-1][is_product]
    kinds = [KIND[name] for name in ("mul", "pow", "exp")]
    is_product[is_product] = (terms.coefs[at] < 0) & np.isin(graph["kind"][terms.nodes[at]], kinds)
    # A population has one expression, so it is taken whole or not at all.
    is_taken = np.logical_and.reduceat(is_product, roles.firsts[:-1])
    if not len(players := np.flatnonzero(is_taken.repeat(np.diff(roles.firsts)))):
        return None
    factors = _factors(graph, players, terms.nodes[terms.starts[players]])
    logs = _logarithms(graph, factors.nodes).scale(factors.exponents)
    sizes = Forms.constant(np.log(-terms.take(players).coefs))
    others = np.setdiff1d(np.arange(len(roles)), players)
    new = Forms.stack([-logs, -sizes, costs.take(others)])
    game = with_costs(instance, new.group(np.r_[factors.players, players, others], len(roles)))
    needed = [game.operator, game.cost_values]
    if (anchor := defined_point(instance.feasible, needed, instance.anchor)) is None:
        return None
    offsets = np.split(affine.offsets(), roles.firsts[1:-1])
    expressions = [
        -group.sign * cp.log(offset.reshape(group.expression.shape) - group.sign * group.expression)
        if taken
        else group.expression
        for group, offset, taken in zip(roles.groups, offsets, is_taken, strict=True)
    ]
    game = replace(
        game,
        roles=roles.restated(expressions),
        find_anchor=lambda: anchor,
        family=replace(instance.family),
    )
    is_equivalent, has_factors = _is_equivalent(instance, factors, anchor), len(logs) > len(players)
    return Logarithms(region_of.share(instance, game), is_equivalent, has_factors)


def _factors(graph: Graph, players: Array, nodes: Array) -> _Factors:
    exponents, is_bare = np.ones(len(nodes)), np.ones(len(nodes), bool)
    is_rooted = ~is_bare
    while True:
        kinds, u, v = (graph[field][nodes] for field in ("kind", "u", "v"))
        p = graph["value"][v]
        is_product, is_power = kinds == KIND["mul"], (kinds == KIND["pow"]) & ~np.isnan(p)
        if not (is_split := is_product | is_power).any():
            return _Factors(players, nodes, exponents, is_bare, is_rooted)
        again = np.r_[np.arange(len(nodes)), np.flatnonzero(is_product)]
        nodes = np.r_[np.where(is_split, u, nodes), v[is_product]]
        players, exponents = players[again], (exponents * np.where(is_power, p, 1.0))[again]
        is_rooted = np.where(is_split, is_power & (p % 1 != 0), is_rooted)[again]
        is_bare = (is_bare & ~is_power)[again]


def _logarithms(graph: Graph, nodes: Array) -> Forms:
    is_exp = graph["kind"][nodes] == KIND["exp"]
    parts = [Forms.of(graph["u"][nodes[is_exp]]), graph.apply("log", Forms.of(nodes[~is_exp]))]
    places = np.r_[np.flatnonzero(is_exp), np.flatnonzero(~is_exp)]
    return graph.inline(Forms.stack(parts)).group(places, len(nodes))


def _is_equivalent(instance: Instance, factors: _Factors, choice: Array) -> bool:
    """The three conditions above. `choice` is a feasible point with each player's safe choice."""
    graph, owners, blocks = instance.space.graph, owners_of(instance), blocks_of(instance)
    if (owners != owners[np.unique(blocks, return_index=True)[1]][blocks]).any():
        return False
    matters = graph["kind"][factors.nodes] != KIND["exp"]
    nodes, players = factors.nodes[matters], factors.players[matters]
    enclosure, box = Enclosure(instance.space, nodes), region_of(instance).box
    least = enclosure(box[0][:, None], box[1][:, None])[0][nodes, 0]
    may_be_negative = ~(least >= 0) & ~factors.is_rooted[matters]
    if (may_be_negative & ~factors.is_bare[matters]).any():
        return False
    if np.bincount(players[may_be_negative]).max(initial=0) > 1:
        return False
    signed = Forms.of(nodes[may_be_negative])
    if (
        row_owners(graph, signed, instance.space.inputs, owners).sole != players[may_be_negative]
    ).any():
        return False
    # The choice is feasible only up to a solver's error, so all that is near it must be safe.
    near = np.clip(choice + np.outer([-1, 1], VERIFY_TOL * np.abs(choice)), *box)
    doubtful = np.unique(players[~(least > 0)])
    if len(doubtful) * len(graph) > _MOST_ENTRIES:
        return False
    for some in np.array_split(doubtful, 1 + len(doubtful) * len(graph) // _ENTRIES):
        is_own = owners[:, None] == some
        ends = (np.where(is_own, a[:, None], b[:, None]) for a, b in zip(near, box, strict=True))
        at = np.isin(players, some)
        if (
            at.any()
            and not (enclosure(*ends)[0][nodes[at], some.searchsorted(players[at])] > 0).all()
        ):
            return False
    return True
