"""Goodman's condition, for the terms g_i of the costs that couple the players.

With H the Hessian of the sum of the g_i, their pseudo-gradient has

    J + J' = H + the sum over i of (g_i's Hessian in i's variables - its Hessian in the rivals').

So it is monotone if that sum is convex, and each g_i is convex in its player's variables and
concave in the rivals'. Contests are of this kind, because the shares of a prize add up to 1.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from vicon.arrays import Array
from vicon.numeric.instance import Instance
from vicon.proofs.bounds.algebra import Algebra, Poly, TooLarge, algebra_of, combine
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.features import SAME, columns
from vicon.proofs.bounds.shapes import Shapes
from vicon.proofs.rules.potentials import holders_of, owners_of, without
from vicon.symbolic.forms import Forms

_MOST_PLAYERS = 200
_MOST_NODES = 2000


def remainder(decomposition: Decomposition, moving: Array) -> tuple[Instance, str] | None:
    """The game without those terms, if they meet the condition."""
    instance, (nodes, paid) = decomposition.instance, columns(decomposition.original_costs)
    if not 0 < len(nodes) <= _MOST_NODES or len(instance.roles) > _MOST_PLAYERS:
        return None
    images, scales = decomposition.feature_map.image[nodes], decomposition.feature_map.scale[nodes]
    coupled = np.array([len(players) > 1 for players in holders_of(decomposition, moving, images)])
    images, coefs = images[coupled], (scales[:, None] * paid.toarray())[coupled]
    if not coupled.any() or not _is_sum_convex(decomposition, moving, images, coefs):
        return None
    owners = owners_of(instance)
    for sign in (-1.0, 1.0):
        for player, column in enumerate(coefs.T):
            used, varying = column != 0, moving & ((owners == player) == (sign > 0))
            if used.any() and varying.any():
                shapes = Shapes(decomposition, varying, images[used])
                if not shapes.are_all_convex(images[used], sign * column[used]):
                    return None
    note = (
        "The terms of each cost that couple the players are convex in that player's variables and "
        "concave in the rivals', and their sum over all players is convex. By Goodman's condition "
        "their pseudo-gradient is monotone."
    )
    return without(instance, nodes[coupled]), note


def _is_sum_convex(decomposition: Decomposition, moving: Array, nodes: Array, coefs: Array) -> bool:
    """Terms that are not convex by themselves must be shares of a total T, adding up to c + k/T."""
    totals = coefs.sum(axis=1)
    left = np.abs(totals) > SAME * np.abs(coefs).sum(axis=1)
    left[left] = ~Shapes(decomposition, moving, nodes).are_convex(nodes[left], totals[left])
    algebra = algebra_of(decomposition)
    try:
        (total,) = algebra.rows(Forms.collect(0 * nodes[left], nodes[left], totals[left], 1))
        found = _reciprocals(algebra, total)
    except TooLarge:
        return False
    if not found:
        return found is not None
    inverses = algebra.forms(list(found))
    weights = inverses.coefs * np.array(list(found.values()))
    return bool(
        Shapes(decomposition, moving, inverses.nodes).are_convex(inverses.nodes, weights).all()
    )


def _reciprocals(algebra: Algebra, poly: Poly) -> Poly | None:
    """The terms k/T of which the polynomial is a sum, up to a constant; None if it is not."""
    numerators: dict[int, Poly] = defaultdict(dict)
    for monomial, coef in poly.items():
        divisors = [atom for atom, p in monomial if p == -1 and atom in algebra.sums]
        if len(divisors) != 1:
            return None
        numerators[divisors[0]][algebra.merge(monomial, ((divisors[0], 1.0),))] = coef
    found: Poly = {}
    for atom, numerator in numerators.items():
        divisor = algebra.sums[atom]
        leading = max(divisor)
        rest = combine((1, numerator), (-numerator.get(leading, 0.0) / divisor[leading], divisor))
        if any(rest):
            return None
        if rest:
            found[((atom, -1.0),)] = rest[()]
    return found
