"""Runs as curves over the number of operator evaluations."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

import numpy as np

import vicon as vc
from vicon.numeric.program import Program

Trace = dict[str, np.ndarray]


def trace(
    problem: vc.Problem,
    method: str,
    error: Callable[[vc.Result], float],
    measures: Sequence[str] = (),
    **options: Any,
) -> Trace:
    """A published run's history, with `evaluations` and the `error` of each recorded point."""
    errors: dict[int, float] = {}
    with warnings.catch_warnings():
        # On the network the paper's own settings break its conditions.
        warnings.filterwarnings("ignore", "The theorem's condition", vc.ConvergenceWarning)
        result = problem.solve(
            method,
            accelerate=False,
            verbose=False,
            measures=["evaluations", *measures],
            callback=lambda so_far: errors.update({so_far.iterations: error(so_far)}),
            **options,
        )
    errors[result.iterations] = error(result)
    history = result.history | {"error": np.array([errors[k] for k in result.history["iteration"]])}
    return {name: column[1:] for name, column in history.items()}


def default_solve(problem: vc.Problem, **options: Any) -> tuple[list[int], list[vc.Result]]:
    """The evaluations at each recorded step of `solve` and at its end, and the results there.

    No public option counts these, so this reaches into the package. It counts every function
    that is evaluated, also by the proofs and the final check, and a Jacobian once for each column.
    """
    count, call, jacobian = 0, Program.__call__, Program.jacobian
    counts, results = [], []

    def counted(function: Callable[..., Any], per_column: bool) -> Callable[..., Any]:
        def wrapped(program: Program, x: np.ndarray) -> Any:
            nonlocal count
            count += len(x) if per_column else 1
            return function(program, x)

        return wrapped

    def keep(result: vc.Result) -> None:
        counts.append(count)
        results.append(result)

    with mock.patch.multiple(
        Program, __call__=counted(call, False), jacobian=counted(jacobian, True)
    ):
        keep(problem.solve(verbose=False, callback=keep, **options))
    return counts, results
