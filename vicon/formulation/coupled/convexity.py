"""Whether a constraint is convex for the players whom it binds, by CVXPY's rules.

A budget p'x <= b is not convex in p and x together, and need not be. What a player takes as given
is replaced by parameters of the same sign, and the rest must be DCP.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.formulation.coupled.statement import Statement
from vicon.symbolic import trees
from vicon.symbolic.constraints import not_convex
from vicon.symbolic.layout import Layout, slice_of

View = list[Array]  # sets of entries of x, for each of which a constraint is to be convex


class OwnConvexity:
    """`layout` holds the declared variables and the states' shifts."""

    def __init__(self, statement: Statement, layout: Layout) -> None:
        self._layout = layout
        self._first_state = len(statement.owners) + len(statement.prices)

    def require(
        self, constraint: cp.Constraint, seen: cp.Constraint, owner: str, *views: View
    ) -> bool:
        """Raise unless it is convex in some view. True if it stays so with the states' formulas."""
        if isinstance(constraint, cp.FiniteSet) or not self._holds(constraint, views):
            raise not_convex(constraint, owner, "in a player's own variables ")
        is_read_alike = seen.is_dcp() or all(map(trees.keeps_meaning, seen.args))
        return is_read_alike and (seen is constraint or self._holds(seen, views))

    def _holds(self, constraint: cp.Constraint, views: tuple[View, ...]) -> bool:
        return constraint.is_dcp() or any(
            all(self._frozen(constraint, own).is_dcp() for own in view) for view in views
        )

    def _frozen(self, constraint: cp.Constraint, own: Array) -> cp.Constraint:
        """The constraint with parameters for the prices, and for the entries of other players."""
        is_frozen = np.arange(self._layout.size) < self._first_state
        is_frozen[own] = False

        def image(node: Any) -> cp.Expression | None:
            if isinstance(node, cp.Constraint) or (found := slice_of(node)) is None:
                return None
            if not is_frozen[self._layout.index[found[0].id][found[1]]].all():
                return None
            return cp.Parameter(node.shape, nonneg=node.is_nonneg(), nonpos=node.is_nonpos())

        return trees.substitute([constraint], image)[0]
