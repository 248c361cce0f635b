"""The dual values of a coupled game's constraints, in terms of what its conditions hold."""

from __future__ import annotations

import math
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.formulation.coupled.pricing import Dual, Pricing
from vicon.numeric.jacobian import selection


def dual_values(
    pricing: Pricing, multipliers: Sequence[cp.Variable], firsts: Array
) -> list[tuple[cp.Variable, cp.Expression]]:
    """The multipliers of `pricing.priced[k]` begin at entry `firsts[k]` of the one variable."""
    found: dict[cp.Variable, cp.Expression] = {}
    count = len(pricing.statement.roles)
    for dual in pricing.duals:
        if dual.parts:
            values = [_joined(dual, found, count)]
        elif dual.priced is None:
            values = _of_copies(dual)
        else:
            values = [_of_priced(dual, pricing, multipliers[0][slice(*firsts[dual.priced :][:2])])]
        for variable, value in zip(dual.constraint.dual_variables, values, strict=True):
            # A constraint that is listed twice earns both prices.
            found[variable] = found[variable] + value if variable in found else value
    return list(found.items())


def _joined(dual: Dual, known: dict[cp.Variable, cp.Expression], count: int) -> cp.Expression:
    """From the rows on prices alone, whose value all players share, and the other rows."""
    whole, players = dual.constraint, (count,) * dual.by_player
    total = np.zeros((*players, whole.size))
    for part, rows in dual.parts:
        (own,) = part.dual_variables
        total = total + known.get(own, own) @ selection(rows, whole.size)
    return cp.reshape(total, (*players, *whole.shape), "F")


def _of_copies(dual: Dual) -> list[cp.Expression]:
    found = []
    for k, variable in enumerate(dual.constraint.dual_variables):
        zeros = cp.Constant(np.zeros(variable.shape))
        each = [zeros if copy is None else copy.dual_variables[k] for copy in dual.copies]
        found.append(cp.stack(each) if dual.by_player else each[0])
    return found


def _of_priced(dual: Dual, pricing: Pricing, multipliers: cp.Expression) -> cp.Expression:
    """A player's own multiplier holds that player's weight, which a dual value does not."""
    assert dual.priced is not None
    priced, roles = pricing.priced[dual.priced], pricing.statement.roles
    rows, shape, count = priced.priced_rows, dual.constraint.shape, len(roles)
    factors = np.ones(len(rows))
    if not priced.is_common:
        factors = np.r_[1 / roles.weights, 0.0][priced.players]
    if dual.by_player:
        rows, shape = rows * count + priced.players % count, (count, *shape)
    places = rows, np.arange(len(rows))
    matrix = sparse.csr_array((factors, places), (math.prod(shape), len(rows)))
    return cp.reshape(matrix @ multipliers, shape, order="F")
