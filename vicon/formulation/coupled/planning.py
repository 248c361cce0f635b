"""The points that are feasible in a coupled game, whether or not anyone would choose them."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.formulation.coupled.pricing import Pricing
from vicon.formulation.coupled.statement import Statement
from vicon.formulation.declaration import Declaration
from vicon.numeric.sets import ConvexSet
from vicon.symbolic import trees

Owned = list[tuple[cp.Constraint, str]]


def feasible_points(statement: Statement, pricing: Pricing) -> Declaration:
    """A planner's model of those constraints and equations that are convex in all variables."""
    return _planner(statement, [(c, o) for c, o in _required(statement, pricing) if c.is_dcp()])


def planner(statement: Statement, pricing: Pricing) -> Declaration:
    """The model of a planner who must meet all constraints and equations, and clear all markets."""
    required = _required(statement, pricing) + _clearing(statement)
    for constraint, owner in required:
        if not constraint.is_dcp():
            raise ModelError(
                f"efficiency needs the planner's optimum, but {trees.describe(constraint)}, of "
                f"{owner}, is not convex in all its variables together. For the best and the "
                "worst equilibrium alone, solve a vicon.Problem."
            )
    return _planner(statement, required)


def _required(statement: Statement, pricing: Pricing) -> Owned:
    equations = [(e, f"the state {s.name()}") for s, own in statement.states for e in own]
    return pricing.binding(private=True) + equations


def _clearing(statement: Statement) -> Owned:
    """Demand cannot exceed supply where a price may rise without end, nor the reverse."""
    if not statement.markets:
        return []
    bare = Declaration(statement.layout, [])
    box: ConvexSet = bare.feasible(bare.parameter_values(), statement.layout)
    found = []
    for excess, index in statement.markets:
        rises, falls = np.isinf(box.upper[index]), np.isinf(box.lower[index])
        supply = cp.vec(excess, "F")
        found += [supply[rises & falls] == 0] if (rises & falls).any() else []
        found += [supply[rises & ~falls] >= 0] if (rises & ~falls).any() else []
        found += [supply[falls & ~rises] <= 0] if (falls & ~rises).any() else []
    return [(constraint, "a market") for constraint in found]


def _planner(statement: Statement, required: Owned) -> Declaration:
    size, held = statement.layout.size, [(c, owner, 1.0) for c, owner in required]
    zero = [(cp.Constant(np.zeros(size)), np.arange(size))]
    return Declaration(statement.layout, held, parts=zero)
