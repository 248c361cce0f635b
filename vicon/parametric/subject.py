"""The model whose monotonicity is meant: a game's states are eliminated first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp

from vicon.errors import ModelError
from vicon.formulation.coupled import eliminated
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.coupled.states import swapped
from vicon.formulation.declaration import Declaration
from vicon.symbolic import trees
from vicon.symbolic.leaves import is_callback

PARTLY = "some constraints, such as budgets, are not convex in all variables together."


class Subject(NamedTuple):
    model: Declaration
    is_whole: bool  # if it lacks constraints, a proof still holds but a witness does not


def unset(declaration: Declaration, asked: Mapping[cp.Parameter, Any]) -> list[cp.Parameter]:
    """The parameters that have neither a range nor a value."""
    ids = {parameter.id for parameter in asked}
    others = (p for p in declaration.parameters if p.id not in ids and not is_callback(p))
    return [p for p in others if trees.value_of(p) is None and not p.is_complex()]


def subject_of(declaration: Declaration, asked: Mapping[cp.Parameter, Any]) -> Subject:
    if not isinstance(declaration, Conditions):
        return Subject(declaration, True)
    states = declaration.states
    held = trees.parameters(swapped([states.equations], states.formulas)) if states.implicit else []
    if ranged := [p for p in held if p.id in {each.id for each in asked}]:
        raise ModelError(
            f"the parameter {ranged[0].name()} is in the equations of a state that has no formula, "
            "and such a state is eliminated for one value at a time. Write the state as a formula "
            "of the players' choices, or check single values."
        )
    values = declaration.parameter_values(held)
    found = eliminated.unbound(declaration.statement, states, declaration.pricing, values, False)
    if found is None:
        raise ModelError(
            "nothing can be proved for a range of values, because the states cannot be eliminated: "
            "their equations are neither affine nor formulas."
        )
    return Subject(found[0], found[2])
