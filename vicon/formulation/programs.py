"""A convex CVXPY problem as a game of one player, whose equilibria are its optimal solutions."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.numeric.instance import Role
from vicon.symbolic import trees
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import UnsupportedAtom
from vicon.tolerances import ROUNDING

_OWNER = "the cp.Problem"


def declare_program(problem: cp.Problem) -> Declaration:
    """CVXPY's meaning holds here: atoms' domains are constraints, and exponents are rational."""
    objective, expression = problem.objective, problem.objective.args[0]
    if not objective.is_dcp():
        raise ModelError(
            f"the objective of {_OWNER}, {trees.describe(objective)}, is not convex by CVXPY's "
            "rules (DCP). To select among stationary points, declare it as a Game of one Player."
        )
    variables = trees.variables([expression, *problem.constraints])
    if not variables:
        raise ModelError(f"{_OWNER} has no variables.")
    domain = [
        constraint
        for constraint in expression.domain
        if constraint.variables() and constraint.is_dcp()
    ]

    def declare(goal: Any, extra: list[cp.Constraint], more: list[cp.Variable]) -> Declaration:
        layout = Layout((v, np.arange(v.size)) for v in (*variables, *more))
        held = [(constraint, _OWNER, 1.0) for constraint in (*problem.constraints, *extra)]
        return Declaration(layout, held, [Role(_OWNER, np.arange(layout.size), goal)])

    rounded = any(getattr(node, "approx_error", 0) > ROUNDING for node in trees.walk([expression]))
    if not rounded:
        try:
            return declare(objective, domain, [])
        except UnsupportedAtom:
            pass
    level = cp.Variable(name="level")
    bound = expression <= level if isinstance(objective, cp.Minimize) else expression >= level
    return declare(type(objective)(level), [bound], [level])
