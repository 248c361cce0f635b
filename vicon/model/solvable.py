"""The `solve` method that VIs, games and problems share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends.threads import numerics
from vicon.display.statement import Stated
from vicon.display.summary import Summary, quantities
from vicon.interrupts import Clock
from vicon.result import Result
from vicon.sensitivity.derivative import derivative
from vicon.sensitivity.subject import Subject
from vicon.solving import progress
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, deliver
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import Labelled, Labels
from vicon.symbolic.leaves import require_no_callback
from vicon.tolerances import DEFAULT_TOL

_DERIVED = ("_declaration", "_levels")


class Solvable(Stated):
    @property
    def _is_callable(self) -> bool:
        """Whether some F is a Python function."""
        raise NotImplementedError

    @property
    def _should_be_monotone(self) -> bool:
        return True

    def _checks(self, check: bool | None) -> bool:
        """What the argument `check` means for this model."""
        return self._should_be_monotone if check is None else bool(check)

    def _roots(self) -> list[Any]:
        """The user's expressions and constraints."""
        raise NotImplementedError

    def _afresh(self) -> Solvable:
        """The same model, with nothing kept from earlier solves."""
        raise NotImplementedError

    def _subject(self) -> Subject:
        """The declarations of its levels."""
        raise NotImplementedError

    def _derivative(
        self, values: Mapping[int, Array], expression: cp.Expression, parameter: cp.Parameter
    ) -> Array:
        require_no_callback([*self._roots(), expression], parameter, values)
        return derivative(self._subject(), values, expression, parameter)

    def _labelled(self) -> list[Labelled]:
        """All that has labels in its results."""
        raise NotImplementedError

    def _summary(self, values: Mapping[int, Array] | None) -> Summary:
        """What a result with these values shows beside its variables."""
        labels, values = Labels(self._labelled()), values or {}
        found = {p: values[p.id] for p in trees.parameters(self._roots()) if p.id in values}
        return Summary(labels, quantities(found, labels))

    def _attempt(self, options: Options, clock: Clock) -> Outcome:
        raise NotImplementedError

    def _deliver(self, outcome: Outcome) -> Result:
        return deliver(outcome)

    def _solved(self, result: Result) -> None:
        """Called with each result, once the variables hold its point."""

    def __getstate__(self) -> dict[str, Any]:
        # What was derived holds compiled problems, which do not pickle. It is derived again.
        state = {key: value for key, value in vars(self).items() if key not in _DERIVED}
        return state | identity.record(self._identified())

    def __setstate__(self, state: dict[str, Any]) -> None:
        arrival = identity.Arrival(state)
        vars(self).update(state)
        arrival.admit(self._identified())

    def _identified(self) -> list[Any]:
        """The user's objects that CVXPY tells apart by an id."""
        return identity.objects(self._roots())

    def _dual_values(self) -> dict[int, Array]:
        constraints = (root for root in self._roots() if isinstance(root, cp.Constraint))
        duals = (dual for constraint in constraints for dual in constraint.dual_variables)
        return {dual.id: np.array(dual.value) for dual in duals if dual.value is not None}

    def solve(
        self,
        method: str = "auto",
        *,
        tol: float = DEFAULT_TOL,
        max_iters: int | None = None,
        time_limit: float | None = None,
        start: Mapping[cp.Expression, Any] | None = None,
        check: bool | None = None,
        accelerate: bool = True,
        projection: str = "auto",
        verbose: bool | None = None,
        callback: Callable[[Result], Any] | None = None,
        **method_options: Any,
    ) -> Result:
        """Find an equilibrium; for a `Problem`, the one that its objective selects.

        The variables get its values, and the constraints their dual values.

        Args:
            method: One of these, in any letter case. One that does not fit the problem is refused.

                - `"auto"`: a global search where the equilibria form a known polyhedron, and
                  otherwise the best fit among the next four.
                - `"eg"`: extragradient steps, for any equilibrium of a `VI` or `Game`.
                - `"ir-eg-mm"`: iteratively regularised extragradient steps, for a convex
                  objective or a monotone outer VI.
                - `"ir-eg-sm"`: the same, for a strongly convex objective or a strongly monotone
                  outer VI.
                - `"ipr-eg"`: gradient steps with inexact projections on the equilibria, for any
                  smooth objective.
                - `"isr-cvx"`, `"isr-ncvx"`: sequential regularisation, for a convex objective or
                  monotone outer VI, and for any smooth objective. They are slow baselines for
                  comparison, and have no accelerated form.
            tol: The relative accuracy that the status `optimal` stands for.
            max_iters: The most steps to take; outer steps for `ipr-eg` and the baselines.
            time_limit: The most seconds to take.
            start: `{variable: value}`, for some or all of the variables.
            check: Whether to raise `NotMonotoneError` when monotonicity is refuted. By default it
                does, but not for a game with `markets`, `states` or `variational=False`, or from
                `from_payoffs`, as those are not expected to be monotone.
            accelerate: If False, run the published recursion for exactly `max_iters` steps, which
                must then be given. The result's `guarantee` holds the theorem's bounds.
            projection: `"cvxpy"` sends every projection on the feasible set through CVXPY.
            verbose: True prints a log and False nothing. By default a solve that takes more than
                two seconds shows a progress bar.
            callback: Gets a `Result` at each recorded step, and returns True to stop the run.
            **method_options: The constants of a published recursion, with `accelerate=False` or
                a baseline. Those that are left out are derived.

                - All take `step`, and `measures`, a list of further columns for the history:
                  `"inner_gap"`, `"outer_gap"`, `"residual_mapping"`, `"infeasibility"`,
                  `"evaluations"`.
                - `ir-eg-mm`: `eta` and `decay` (0.5 by default; 0 for a constant `eta`).
                - `ir-eg-sm`: `schedule` (`"diminishing"`, or `"constant"` with `p`), or else a
                  constant `eta`.
                - `ipr-eg`: `outer_step`, `sharpness` and `order`.
                - `isr-cvx`: `eta`, `decay` and `proximal`.
                - `isr-ncvx`: those three, `outer_step`, `armijo` and `backtrack`.

        Returns:
            The `Result`. Its status comes from a check of the point against the model itself.

        Raises:
            ModelError: For a fault in the model or in an argument.
            NotMonotoneError: If monotonicity is refuted and `check` is True.

        Warns:
            ConvergenceWarning: If the run stops short of `tol`, unless `accelerate` is False.
        """
        options = Options(
            method=method,
            tol=tol,
            max_iters=max_iters,
            time_limit=time_limit,
            start=start,
            check=self._checks(check),
            accelerate=accelerate,
            projection=projection,
            verbose=verbose,
            callback=callback,
            method_options=method_options,
        )
        if callback is not None:
            options = replace(options, callback=lambda step: callback(replace(step, _source=self)))
        with numerics(), progress.bar("solving", verbose):
            outcome = self._attempt(options, Clock(time_limit))
        with numerics():
            result = replace(self._deliver(outcome), _source=self)
        if result._values is not None:
            result = replace(result, _values=self._dual_values() | {**result._values}, _model=self)
        if verbose:
            print(f"{result.status}: {result.message}")
        self._solved(result)
        return result
