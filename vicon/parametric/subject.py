"""The model whose monotonicity is meant: a game's states are eliminated first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.formulation.coupled import eliminated
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.coupled.states import swapped
from vicon.formulation.declaration import Declaration
from vicon.parametric.dependence import without_constants
from vicon.symbolic import trees
from vicon.symbolic.leaves import is_callback
from vicon.symbolic.reader import Reader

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
    states, statement = declaration.states, declaration.statement
    equations = swapped([states.equations], states.formulas) if states.implicit else []
    ids = {p.id for p in (*asked, *unset(declaration, asked))}
    ranged = [p for p in trees.parameters(equations) if p.id in ids]
    values = declaration.parameter_values(
        [p for p in trees.parameters(equations) if p.id not in ids]
    )
    values |= {p.id: np.ones(p.shape) for p in ranged}
    found = eliminated.unbound(statement, states, declaration.pricing, values, False)
    if ranged and (found is None or not _only_shift(declaration, found[0], equations[0], ranged)):
        given = [p for p in ranged if p.id in {each.id for each in asked}]
        declaration.parameter_values([] if given else ranged)
        raise ModelError(
            f"the parameter {given[0].name()} is in the equations of a state that has no formula, "
            "and such a state is eliminated for one value at a time. Write the state as a formula "
            "of the players' choices, or check single values."
        )
    if found is None:
        declaration.parameter_values(unset(declaration, asked))
        raise ModelError(
            "nothing can be proved for a range of values, because the states cannot be eliminated: "
            "their equations are neither affine nor formulas."
        )
    return Subject(found[0], found[2])


def _only_shift(
    game: Conditions, model: Declaration, equations: cp.Expression, parameters: list[cp.Parameter]
) -> bool:
    """Whether in the equations they only add to the states, and so add a constant to F.

    An initial stock does, in a quadratic game whose constraints hold no state.
    """
    reader, ids = Reader(game.statement.layout), {p.id for p in parameters}
    forms = without_constants(reader.graph, reader.read(equations, "an equation"))
    used = reader.graph.reachable(forms.nodes)
    factors = trees.parameters(slot for slot, nodes in reader.slots if np.isin(nodes, used).any())
    states = {state.id for state, _ in game.statement.states}
    held = trees.variables(constraint for constraint, _ in game.pricing.binding(private=True))
    F = model.forms
    return (
        ids.isdisjoint(p.id for p in factors)
        and states.isdisjoint(variable.id for variable in held)
        and bool((model.reader.graph.degrees(F) <= 1).all())
    )
