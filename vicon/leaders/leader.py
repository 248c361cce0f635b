"""What a leader wants and may do, checked when the `Problem` is declared."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries, dense, flat
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.symbolic import trees
from vicon.symbolic.constraints import implied_by
from vicon.symbolic.labels import entry_name
from vicon.symbolic.leaves import is_callback
from vicon.symbolic.reader import require_numbers

Row = tuple[cp.Expression, bool]  # g for g <= 0, or with True for g == 0

_DISCRETE = ("integer", "boolean")
_STRUCTURED = ("complex", "imag", "hermitian", "PSD", "NSD", "diag")


@dataclass(frozen=True, eq=False)
class Leader:
    """The followers' model, the objective over it, and what may be chosen; perhaps nothing."""

    followers: Declaration
    goal: Declaration
    constraints: Sequence[cp.Constraint] = ()
    chosen: Sequence[cp.Parameter] = ()
    is_pessimistic: bool = False

    @property
    def sign(self) -> float:
        """The factor that makes the objective a cost."""
        return self.goal.roles[0].sign

    @property
    def expression(self) -> cp.Expression:
        return self.goal.roles[0].expression

    @property
    def size(self) -> int:
        """The number of chosen numbers. They stand in a vector p, each parameter by columns."""
        return sum(parameter.size for parameter in self.chosen)

    @cached_property
    def rows(self) -> list[Row]:
        """The constraints, and the chosen parameters' attributes."""
        attributes = (c for parameter in self.chosen for c in implied_by(parameter))
        return [row_of(constraint) for constraint in (*self.constraints, *attributes)]

    @cached_property
    def is_equality(self) -> Array:
        """For each entry of the rows."""
        marks = np.array([is_equality for _, is_equality in self.rows], bool)
        return marks.repeat([expression.size for expression, _ in self.rows])

    @cached_property
    def parameters(self) -> list[cp.Parameter]:
        """All of them, chosen or not."""
        own = trees.parameters([expression for expression, _ in self.rows])
        every = (*self.followers.parameters, *self.goal.parameters, *own, *self.chosen)
        return list({parameter.id: parameter for parameter in every}.values())

    def given_values(self) -> dict[int, Array]:
        """The present values of the parameters that are not chosen, by id.

        A `CallbackParam` may read the chosen ones, so its value comes with each choice.
        """
        chosen = {parameter.id for parameter in self.chosen}
        chosen |= {p.id for p in self.parameters if chosen and is_callback(p)}
        return values_of(p for p in self.parameters if p.id not in chosen)

    def split(self, p: Array) -> dict[int, Array]:
        """The chosen parameters' values by id."""
        starts = boundaries(np.array([parameter.size for parameter in self.chosen], int))
        return {
            parameter.id: p[start : start + parameter.size].reshape(parameter.shape, order="F")
            + 0.0
            for parameter, start in zip(self.chosen, starts, strict=False)
        }

    def name_of(self, entry: int) -> str:
        """What messages call an entry of p."""
        for parameter in self.chosen:
            if entry < parameter.size:
                break
            entry -= parameter.size
        return entry_name(parameter.name(), parameter.shape, entry)

    def starts(self, start: Mapping[Any, Any] | None) -> tuple[Array, dict[Any, Any] | None]:
        """A user's start as p, with NaN for what it leaves out, and as the variables' part."""
        if start is not None and not isinstance(start, Mapping):
            raise ModelError("start must be a dict {variable or chosen parameter: value}.")
        given = {parameter.id: np.full(parameter.size, np.nan) for parameter in self.chosen}
        rest = {}
        for key, value in (start or {}).items():
            if isinstance(key, cp.Parameter) and key.id in given:
                given[key.id] = _start_of(key, value)
            elif isinstance(key, cp.Parameter):
                raise ModelError(f"start gives a value for {key.name()}, which is not chosen.")
            else:
                rest[key] = value
        self.followers.layout.vector(rest, "start")
        return np.concatenate([np.zeros(0), *given.values()]), rest or None


def _start_of(parameter: cp.Parameter, value: Any) -> Array:
    try:
        entries = flat(np.broadcast_to(np.asarray(value, float), parameter.shape))
    except (TypeError, ValueError):
        entries = np.array([np.nan])
    if not np.isfinite(entries).all():
        raise ModelError(
            f"start must give {parameter.name()} finite numbers of shape {parameter.shape}."
        )
    return entries


def values_of(parameters: Iterable[cp.Parameter]) -> dict[int, Array]:
    values = {}
    for parameter in parameters:
        if (value := trees.value_of(parameter)) is None:
            raise ModelError(
                f"the parameter {parameter.name()} has no value. Set its .value before solving, "
                "or list it in choose=."
            )
        require_numbers(value, f"the parameter {parameter.name()}", infinite=True)
        values[parameter.id] = dense(value).copy()
    return values


def row_of(constraint: cp.Constraint) -> Row:
    if (form := trees.standard_form(constraint)) is not None:
        return form
    if isinstance(constraint, cp.SOC):
        height, inside = constraint.args
        return cp.norm(
            inside, 2, axis=constraint.axis if inside.ndim == 2 else None
        ) - height, False
    if isinstance(constraint, cp.constraints.PSD):
        return -cp.lambda_min((constraint.expr + constraint.expr.T) / 2), False
    raise ModelError(
        f"a Problem does not take {trees.describe(constraint)} as a constraint. Write it with "
        "<=, >= or ==."
    )


def chosen_list(choose: Any) -> tuple[cp.Parameter, ...]:
    """The argument `choose`, which may also be one parameter."""
    if isinstance(choose, cp.Expression | str) or not isinstance(choose, Iterable):
        choose = [] if choose is None else [choose]
    found = tuple({id(item): item for item in choose}.values())
    for item in found:
        if isinstance(item, cp.Variable):
            raise ModelError(
                f"choose takes parameters, and {item.name()} is a variable. Declare what the "
                "leader sets as a cp.Parameter: the followers take it as given."
            )
        if not isinstance(item, cp.Parameter) or is_callback(item):
            raise ModelError(
                f"choose takes whole cp.Parameter objects, not {trees.describe(item)}. To choose "
                "only some entries, fix the others with constraints."
            )
        declared = [name for name, value in item.attributes.items() if value is not False]
        if name := next((name for name in _DISCRETE if name in declared), None):
            raise ModelError(
                f"the chosen parameter {item.name()} is declared {name}, but a leader chooses "
                "real numbers. Compare its values with vicon.sweep."
            )
        name = next((name for name in _STRUCTURED if name in declared), None)
        if name or item.sparse_idx is not None:
            raise ModelError(
                f"the chosen parameter {item.name()} is declared {name or 'sparse'}. Choose its "
                "free entries as a plain real parameter, and build the matrix from those."
            )
    return found


def require_known(
    levels: Sequence[Declaration],
    constraints: Sequence[cp.Constraint],
    chosen: Sequence[cp.Parameter],
) -> None:
    """Refuse variables that the model lacks, and chosen parameters that can change nothing."""
    known = {key for level in levels for key in level.layout.variables}
    for constraint in constraints:
        row_of(constraint)
        for node in trees.walk([constraint]):
            if isinstance(node, cp.Constant):
                require_numbers(node.value, "a constraint of the Problem", infinite=True)
            elif isinstance(node, cp.Variable) and node.id not in known:
                raise ModelError(
                    f"the constraint {trees.describe(constraint)} uses the variable {node.name()}, "
                    "which is not in the model. If the leader sets it, make it a cp.Parameter and "
                    "list it in choose=."
                )
    used = [parameter for level in levels for parameter in level.parameters]
    if any(level.functions for level in levels) or any(map(is_callback, used)):
        return  # a Python function may read any parameter
    for constraint in constraints:
        held = trees.parameters([constraint])
        if trees.variables([constraint]) or sum(p is q for p in held for q in chosen) > 1:
            used += held
    for parameter in chosen:
        if not any(parameter is other for other in used):
            raise ModelError(
                f"the chosen parameter {parameter.name()} is not part of the model or of the "
                "objective, so choosing it would change nothing."
            )
