"""Variational inequalities, and what can be asked of one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.model.declaration import MOST_SYMBOLIC_COLUMNS, Declaration, Function
from vicon.model.player import constraint_list
from vicon.model.solvable import Solvable
from vicon.solving.task import Task
from vicon.symbolic import expand, trees
from vicon.symbolic.layout import Layout, entries, entry_name
from vicon.verify.monotonicity import Monotonicity, check_monotonicity


def partition(parts: Sequence[tuple[cp.Variable, Array]], owners: Sequence[str]) -> Layout:
    """The layout of parts that must cover each of their variables exactly once."""
    held: dict[int, Array] = {}
    for number, (variable, positions) in enumerate(parts):
        holder = held.setdefault(variable.id, np.full(variable.size, -1))
        for position in positions[holder[positions] >= 0][:1]:
            name = entry_name(variable.name(), variable.shape, position)
            raise ModelError(
                f"{name} is owned twice, by {owners[holder[position]]} and by {owners[number]}. "
                "Give it to one of them; the other may still use it in a cost."
            )
        holder[positions] = number
        if len(np.unique(positions)) < len(positions):
            raise ModelError(f"{owners[number]} lists an entry of {variable.name()} twice.")
    layout = Layout(parts)
    for key, variable in layout.variables.items():
        for position in np.flatnonzero(held[key] < 0)[:1]:
            name = entry_name(variable.name(), variable.shape, position)
            raise ModelError(
                f"no one owns {name}. Every entry of {variable.name()} needs an owner: "
                "assign it, or declare a smaller variable."
            )
    return layout


def _paired(part: cp.Expression, value: Any) -> cp.Expression:
    """A variable's part of F, as an expression of its shape."""
    name = trees.describe(part)
    try:
        if isinstance(value, list | tuple):
            symbolic = any(isinstance(item, cp.Expression) for item in value)
            value = cp.hstack(value) if symbolic else np.array(value, dtype=float)
        expression = value if isinstance(value, cp.Expression) else cp.Constant(value)
    except (TypeError, ValueError):
        raise ModelError(
            f"F at {name} is {trees.describe(value)}; it must be an expression, an array or a "
            "number. For a function, use VI.from_callable."
        ) from None
    if expression.shape == part.shape or expression.size == part.size == 1:
        return expression
    if expression.shape == () and not trees.variables([expression]):
        return cp.promote(expression, part.shape)
    raise ModelError(
        f"{name} has shape {part.shape}, but its part of F, {trees.describe(expression)}, has "
        f"shape {expression.shape}. Reshape it to match."
    )


class VI(Solvable):
    """A variational inequality: find x in X with F(x)'(y - x) >= 0 for all y in X.

    Args:
        operator: `{variable: its part of F}`. A part is an expression, an array or a number.
        constraints: DCP constraints that describe X. With `x >= 0` the VI is a complementarity
            problem, and with none a system of equations.
    """

    def __init__(
        self, operator: Mapping[cp.Expression, Any], constraints: Iterable[cp.Constraint] = ()
    ) -> None:
        if not isinstance(operator, Mapping) or not operator:
            raise ModelError("VI takes a dict {variable: its part of F} with at least one entry.")
        self._pairs = [(part, entries(part), _paired(part, f)) for part, f in operator.items()]
        self._functions: tuple[Function, Function | None] | None = None
        self._finish(constraint_list(constraints, "the VI"))

    def _finish(self, constraints: tuple[cp.Constraint, ...]) -> None:
        self.constraints = constraints
        self._declaration = self._declare()

    @staticmethod
    def from_callable(
        F: Function,
        variable: cp.Variable,
        constraints: Iterable[cp.Constraint] = (),
        jacobian: Function | None = None,
    ) -> VI:
        """A VI whose F is a NumPy function from the variable's shape to the same shape.

        `jacobian` returns a dense or sparse square matrix over the entries in Fortran order.
        Without it, finite differences stand in. Such a VI is never proved monotone.
        """
        if not callable(F) or not (jacobian is None or callable(jacobian)):
            raise ModelError("from_callable takes F, and jacobian if given, as functions of x.")
        if not isinstance(variable, cp.Variable):
            raise ModelError(
                f"from_callable takes one CVXPY variable, not {trees.describe(variable)}."
            )
        vi = VI.__new__(VI)
        vi._pairs, vi._functions = [(variable, entries(variable), None)], (F, jacobian)
        vi._finish(constraint_list(constraints, "the VI"))
        return vi

    def _declare(self) -> Declaration:
        owners = [f"the entry for {trees.describe(part)}" for part, _, _ in self._pairs]
        layout = partition([owned for _, owned, _ in self._pairs], owners)
        constraints = [(constraint, "the VI", 1.0) for constraint in self.constraints]
        if self._functions is not None:
            return Declaration(layout, constraints, functions=self._functions)
        parts = [(f, layout.index[v.id][positions]) for _, (v, positions), f in self._pairs]
        return Declaration(layout, constraints, parts=parts)

    @cached_property
    def _declaration(self) -> Declaration:
        return self._declare()

    def __getstate__(self) -> dict[str, Any]:
        # What was derived holds compiled problems, which do not pickle. It is derived again.
        return {key: value for key, value in vars(self).items() if key != "_declaration"}

    def __repr__(self) -> str:
        size, count = self._declaration.layout.size, len(self.constraints)
        return f"VI({size} variables, {count} constraints)"

    def _task(self) -> Task:
        return Task(self._declaration.instance())

    def check_monotonicity(self) -> Monotonicity:
        """A proof that F is monotone on the feasible set, a counterexample, or "unknown"."""
        with np.errstate(all="ignore"):
            return check_monotonicity(self._declaration.instance())

    def operator(self) -> sp.Matrix:
        """F as a SymPy column in the user's names, in declaration order."""
        return sp.Matrix(self._declaration.symbolic()[0])

    def jacobian(self) -> sp.Matrix:
        """The Jacobian of F as a SymPy matrix, with rows and columns in declaration order."""
        if (size := self._declaration.layout.size) > MOST_SYMBOLIC_COLUMNS:
            raise ModelError(
                f"the Jacobian has {size} columns, and is written out up to "
                f"{MOST_SYMBOLIC_COLUMNS}. check_monotonicity() examines it at any size."
            )
        rows, symbols = self._declaration.symbolic()
        return expand.jacobian(rows, symbols)
