"""Variational inequalities, and what can be asked of one."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import flat, largest
from vicon.backends.threads import numerics
from vicon.closed_form.formula import formula
from vicon.display import statement
from vicon.errors import ModelError
from vicon.formulation import formulas
from vicon.formulation.coupled.conditions import Conditions
from vicon.formulation.declaration import Declaration, Function
from vicon.formulation.ownership import partition
from vicon.interrupts import Clock
from vicon.model.efficiency import Efficiency, efficiency
from vicon.model.pairing import paired
from vicon.model.player import constraint_list
from vicon.model.solvable import Solvable
from vicon.numeric.operators import MOST_DIFFERENCED
from vicon.parametric.ranges import MonotoneRange, monotone_range
from vicon.parametric.verdict import check_over
from vicon.proofs.report import Monotonicity, with_remark
from vicon.selection.equilibria import Equilibria
from vicon.selection.fallback import any_equilibrium
from vicon.sensitivity.subject import Subject
from vicon.solving import progress
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.symbolic import identity, trees
from vicon.symbolic.domains import outside
from vicon.symbolic.labels import Labelled, Labels, read_labels
from vicon.symbolic.layout import entries
from vicon.symbolic.names import keep_apart
from vicon.tolerances import VERIFY_TOL
from vicon.verify.coupled import verify_coupled
from vicon.verify.records import Verification
from vicon.verify.report import verify


class VI(Solvable):
    """A variational inequality: find x in X with F(x)'(y - x) >= 0 for all y in X.

    Args:
        operator: `{variable: its part of F}`. A part is an expression, an array or a number.
        constraints: DCP constraints that describe X. With `x >= 0` the VI is a complementarity
            problem, and with none a system of equations.
        labels: `{variable: index}`, names for a variable's entries in tables, messages and exports:
            a list or a pandas index, or a tuple with one (or None) for each axis. A parameter or
            a constraint may have them too.

    Raises:
        ModelError: If a part of F has the wrong shape, uses a variable that has no part of its
            own or an atom that is not supported, or if a constraint is not DCP.
    """

    _functions: tuple[Function, Function | None] | None = None  # F and its Jacobian, if callables
    _labels: tuple[Labelled, ...] = ()

    def __init__(
        self,
        operator: Mapping[cp.Expression, Any],
        constraints: Iterable[cp.Constraint] = (),
        *,
        labels: Mapping[Any, Any] | None = None,
    ) -> None:
        if not isinstance(operator, Mapping) or not operator:
            raise ModelError("VI takes a dict {variable: its part of F} with at least one entry.")
        self._pairs = [(part, entries(part), paired(part, f)) for part, f in operator.items()]
        self._finish(constraint_list(constraints, "the VI"), labels)

    def _finish(self, constraints: tuple[cp.Constraint, ...], labels: Any = None) -> None:
        self.constraints = constraints
        identity.mark(objects := self._identified())
        keep_apart(objects)
        self._labels = read_labels(labels, objects)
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
        if jacobian is None and variable.size > MOST_DIFFERENCED:
            raise ModelError(
                f"finite differences are limited to {MOST_DIFFERENCED:,} variables, and this has "
                f"{variable.size:,}. Pass a sparse jacobian=, or declare F with VI({{...}})."
            )
        vi = VI.__new__(VI)
        vi._pairs, vi._functions = [(variable, entries(variable), None)], (F, jacobian)
        vi._finish(constraint_list(constraints, "the VI"))
        return vi

    def _declare(self) -> Declaration:
        layout = partition(
            [owned for _, owned, _ in self._pairs],
            lambda number, _: f"the entry for {trees.describe(self._pairs[number][0])}",
            Labels(self._labels),
        )
        constraints = [(constraint, "the VI", 1.0) for constraint in self.constraints]
        if self._functions is not None:
            return Declaration(layout, constraints, functions=self._functions)
        parts = [(f, layout.index[v.id][positions]) for _, (v, positions), f in self._pairs]
        return Declaration(layout, constraints, parts=parts)

    @cached_property
    def _declaration(self) -> Declaration:
        return self._declare()

    @property
    def _is_callable(self) -> bool:
        return self._functions is not None

    def _subject(self) -> Subject:
        return Subject(self._declaration)

    def _afresh(self) -> VI:
        return copy.copy(self)

    def _roots(self) -> list[Any]:
        own = (root for part, _, f in self._pairs for root in (part, f) if root is not None)
        return [*own, *self.constraints]

    def _expressions(self) -> list[cp.Expression]:
        """All that F is made from."""
        return [f for _, _, f in self._pairs if f is not None]

    @property
    def _state_ids(self) -> set[int]:
        return set()

    @property
    def _terms(self) -> str:
        """A sentence on what F and X stand for, where the user did not write them."""
        return ""

    def _labelled(self) -> list[Labelled]:
        return list(self._labels)

    def _lines(self) -> list[statement.Line]:
        lines = statement.inequality([(part, f) for part, _, f in self._pairs])
        parts = [part for part, _, _ in self._pairs]
        return lines + statement.conditions(self.constraints, parts, "and X is")

    def __repr__(self) -> str:
        size, count = self._declaration.layout.size, len(self.constraints)
        return f"VI({size} variables, {count} constraints)"

    def _attempt(self, options: Options, clock: Clock) -> Outcome:
        return any_equilibrium(self._declaration, options, clock)

    def equilibria(
        self, *, check: bool | None = None, time_limit: float | None = None
    ) -> Equilibria:
        """The set of all equilibria: its pieces, dimension, vertices, constraints and ranges.

        `check` is that of `solve`. An affine model that is not monotone is searched for at most
        `time_limit` seconds, by default 60, and a `ModelError` says if that was not enough.
        """
        model = self._declaration
        with progress.bar("equilibria"):
            return Equilibria(model, model.parameter_values(), self._checks(check), time_limit)

    def efficiency(
        self,
        objective: cp.Minimize | cp.Maximize | cp.Expression,
        *,
        check: bool | None = None,
        time_limit: float | None = None,
    ) -> Efficiency:
        """The best and the worst equilibrium, and the prices of stability and of anarchy.

        A bare expression is a cost. `check` is that of `solve`, and `time_limit` holds for each of
        the three optimisations. The variables keep their values.
        """
        if isinstance(objective, cp.Expression) and objective.size == 1:
            objective = cp.Minimize(objective)
        if not isinstance(objective, cp.Minimize | cp.Maximize):
            raise ModelError(
                f"efficiency takes cp.Minimize or cp.Maximize, not {trees.describe(objective)}."
            )
        with numerics(), progress.bar("efficiency"):
            found = efficiency(self._declaration, objective, self._checks(check), time_limit)
        best, worst = (replace(end, _source=self) for end in (found.best, found.worst))
        return replace(found, best=best, worst=worst)

    def check_monotonicity(
        self, over: Mapping[cp.Parameter, tuple[Any, Any]] | None = None
    ) -> Monotonicity:
        """A proof that F is monotone on the feasible set, a counterexample, or "unknown".

        Args:
            over: `{parameter: (low, high)}`, for one verdict on all those values. An end is a
                number, which may be infinite, or an array of the parameter's shape. A witness's
                points then also hold the values at which it fails. Any other parameter counts at
                its value, and needs none if the verdict cannot depend on it.
        """
        with numerics():
            report = check_over(self._declaration, over, Labels(self._labelled()))
        return with_remark(report, self._terms) if self._terms else report

    def monotone_range(self, parameter: cp.Parameter) -> MonotoneRange:
        """The values of a scalar parameter, within its attributes, for which F is monotone.

        The ends are exact if F is affine in the variables, with a Jacobian that is affine in the
        parameter. Any other parameter counts at its value.
        """
        with numerics():
            return monotone_range(self._declaration, parameter, self._terms)

    def verify(self, point: Mapping[cp.Expression, Any] | None = None) -> Verification:
        """How far a point `{variable: value}` is from an equilibrium.

        Variables that the point leaves out, by default all, count at their present values.
        """
        model = self._declaration
        layout = model.statement.layout if isinstance(model, Conditions) else model.layout
        x = layout.vector({} if point is None else point, "the point")
        is_left_out = np.isnan(x)
        for key, variable in layout.variables.items():
            index = layout.index[key]
            if is_left_out[index].any():
                value = trees.value_of(variable)
                if value is None and key not in self._state_ids:
                    raise ModelError(
                        f"{variable.name()} has no value. Solve first, or pass the point as "
                        "{variable: value}."
                    )
                x[index] = np.where(
                    is_left_out[index], flat(1 if value is None else value), x[index]
                )
        with numerics():
            instance = model.instance()
            instance.require_feasible()
            if instance.coupling is None:
                report = verify(instance, x)
            else:
                x = instance.coupling.with_states(x, is_left_out)
                report = verify_coupled(instance, x)
        written = trees.Evaluation(self._expressions())
        values, slack = layout.values(x) | dict(instance.values), VERIFY_TOL * largest(x)
        if report.is_equilibrium and outside(written, values, slack):
            return replace(report, is_equilibrium=False, residual=np.inf)
        return report

    def formula(self, expression: cp.Expression | cp.Constraint) -> Any:
        """An expression's value at the equilibrium, or a constraint's price, in SymPy.

        All parameters stay symbols, within their attributes; see `vicon.symbol`. The result is a
        `Piecewise` where different constraints bind, and a matrix for an array. No branch covers
        values at which there is no equilibrium, or at which the value is not unique.

        Raises:
            ModelError: If the model is not affine in its variables on a polyhedron, or is too
                large, or if the value is not unique.
        """
        with numerics():
            return formula(self._declaration, expression)

    def operator(self) -> sp.Matrix:
        """F as a SymPy column in the user's names, in declaration order."""
        return formulas.operator(self._declaration.written)

    def jacobian(self) -> sp.Matrix:
        """The Jacobian of F as a SymPy matrix, with rows and columns in declaration order."""
        return formulas.jacobian(self._declaration.written)
