"""Variables that no one chooses, each paired with what settles it: F, a market or equations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.symbolic.layout import entries

Market = tuple[cp.Expression, cp.Expression]  # a price, and its excess supply
State = tuple[cp.Variable, tuple[cp.Constraint, ...]]  # with its equations


def paired(part: cp.Expression, value: Any, noun: str = "part of F") -> cp.Expression:
    """A variable's part of F, as an expression of its shape."""
    name = trees.describe(part)
    try:
        if isinstance(value, list | tuple):
            symbolic = any(isinstance(item, cp.Expression) for item in value)
            value = cp.hstack(value) if symbolic else np.array(value, dtype=float)
        expression = value if isinstance(value, cp.Expression) else cp.Constant(value)
    except (TypeError, ValueError):
        remedy = " For a function, use VI.from_callable." * callable(value)
        raise ModelError(
            f"the {noun} at {name} is {trees.describe(value)}; it must be an expression, an array "
            f"or a number.{remedy}"
        ) from None
    if expression.shape == part.shape or expression.size == part.size == 1:
        return expression
    if expression.shape == () and not trees.variables([expression]):
        return cp.promote(expression, part.shape)
    raise ModelError(
        f"{name} has shape {part.shape}, but its {noun}, {trees.describe(expression)}, has "
        f"shape {expression.shape}. Reshape it to match."
    )


def read_markets(markets: Any) -> tuple[Market, ...]:
    found = []
    for price, excess in _items(markets, "markets", "{price: supply - demand}"):
        if isinstance(excess, cp.Constraint):
            raise ModelError(
                f"the market for {trees.describe(price)} is given as a constraint. Give its excess "
                "supply, as in markets={price: supply - demand}. If goods may be left over at a "
                "price of zero, declare the price nonneg=True."
            )
        found.append((price, paired(price, excess, "excess supply")))
    return tuple(found)


def read_states(states: Any) -> tuple[State, ...]:
    """Each state variable with all its equations, also where they are given slice by slice."""
    found: dict[int, tuple[cp.Variable, dict[int, cp.Constraint], set[int]]] = {}
    for part, given in _items(states, "states", "{state: [its equations]}"):
        variable, positions = entries(part)
        _, equations, listed = found.setdefault(variable.id, (variable, {}, set()))
        listed.update(positions.tolist())
        is_list = isinstance(given, Iterable) and not isinstance(given, cp.Expression | str)
        for equation in given if is_list else [given]:
            form = trees.standard_form(equation) if isinstance(equation, cp.Constraint) else None
            if form is None or not form[1]:
                name = trees.describe(part)
                raise ModelError(
                    f"{trees.describe(equation)}, given for the state {name}, is not an equation. "
                    f"Write it with ==, as in states={{{name}: {name} == ...}}. An inequality on "
                    "a state belongs in shared=[...]."
                )
            equations[id(equation)] = equation
    for variable, _, listed in found.values():
        if len(listed) < variable.size:
            raise ModelError(
                f"only a part of {variable.name()} is a state. Make all of it one, with an "
                "equation for each entry, or declare the rest as a variable of its own."
            )
    return tuple((variable, tuple(own.values())) for variable, own, _ in found.values())


def _items(given: Any, keyword: str, form: str) -> list[tuple[cp.Expression, Any]]:
    if not (given is None or isinstance(given, Mapping)):
        raise ModelError(f"{keyword}= takes a dict {form}, not {trees.describe(given)}.")
    for key in given or ():
        try:
            entries(key)
        except ModelError as error:
            raise ModelError(f"among the keys of {keyword}=, {error}") from None
    return list((given or {}).items())
