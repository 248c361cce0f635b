"""The `solve` method that VIs, games and problems share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.engines.run import Clock
from vicon.result import Result
from vicon.solving.options import Options
from vicon.solving.solve import Outcome, deliver


class Solvable:
    def _attempt(self, options: Options, clock: Clock) -> Outcome:
        raise NotImplementedError

    def _solved(self, result: Result) -> None:
        """Called with each result, once the variables hold its point."""

    def solve(
        self,
        method: str = "auto",
        *,
        tol: float = 1e-8,
        max_iters: int | None = None,
        time_limit: float | None = None,
        start: Mapping[cp.Expression, Any] | None = None,
        check: bool = True,
        accelerate: bool = True,
        projection: str = "auto",
        verbose: bool | None = None,
        callback: Callable[[Result], Any] | None = None,
        **method_options: Any,
    ) -> Result:
        """Find an equilibrium; for a `Problem`, the one that its objective selects.

        The variables get its values, and the constraints their dual values.

        Args:
            method: `"auto"`, `"eg"`, `"ir-eg-mm"`, `"ir-eg-sm"` or `"ipr-eg"`, in any letter case.
            tol: The relative accuracy that the status `optimal` stands for.
            max_iters: The most steps to take; outer steps for `ipr-eg`.
            time_limit: The most seconds to take.
            start: `{variable: value}`, for some or all of the variables.
            check: Whether to raise `NotMonotoneError` when monotonicity is refuted.
            accelerate: If False, run the published recursion for exactly `max_iters` steps.
            projection: `"cvxpy"` sends every projection on the feasible set through CVXPY.
            verbose: True prints a log and False nothing. By default long runs show a bar.
            callback: Gets a `Result` at each recorded step, and returns True to stop the run.
            **method_options: The constants of a published recursion, such as `step`.
        """
        options = Options(
            *(method, tol, max_iters, time_limit, start, check, accelerate, projection),
            *(verbose, callback, method_options),
        )
        with np.errstate(all="ignore"):
            result = deliver(self._attempt(options, Clock(time_limit)))
        if verbose:
            print(f"{result.status}: {result.message}")
        self._solved(result)
        return result
