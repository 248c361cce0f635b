"""Convex programs through CVXPY: solving them accurately, and the parametrised projection."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, largest

_ATTEMPTS = (
    (cp.CLARABEL, {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-13}),
    (cp.CLARABEL, {"tol_gap_abs": 1e-8, "tol_gap_rel": 1e-8, "tol_feas": 1e-8}),
    (cp.SCS, {"eps": 1e-9, "max_iters": 20_000}),
)
# CVXPY's compiled form of a parametrised conic problem grows with the square of its size.
_MOST_PARAMETRISED = 300


class ProjectionFailed(ArithmeticError):
    """CVXPY found no projection. `status` is CVXPY's."""

    def __init__(self, status: str) -> None:
        super().__init__(f"CVXPY's projection ended with status {status}")
        self.status = status


def solve(problem: cp.Problem, ignore_dpp: bool = False) -> str:
    """Solve as accurately as the solvers allow, and return the status without its qualifier."""
    for solver, options in _ATTEMPTS:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                problem.solve(solver=solver, warm_start=False, ignore_dpp=ignore_dpp, **options)
        except BaseException as error:
            # Clarabel's panics come from Rust, as a class that cannot be imported.
            if isinstance(error, cp.SolverError) or type(error).__name__ == "PanicException":
                continue
            raise
        if problem.status != cp.USER_LIMIT:
            return str(problem.status).removesuffix("_inaccurate")
    return cp.SOLVER_ERROR


class Projection:
    """The nearest point of a set, from one problem that CVXPY compiles once."""

    def __init__(self, x: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        self.x = x
        # Solvers' tolerances are partly absolute, so the distance is measured in the point's size.
        self.factor, self.target = cp.Parameter(nonneg=True), cp.Parameter(x.size)
        distance = cp.sum_squares(self.factor * x - self.target)
        self.problem = cp.Problem(cp.Minimize(distance), list(constraints))

    def __call__(self, p: Array) -> Array:
        if not np.isfinite(p).all():
            return np.full(len(p), np.nan)
        for factor in (1 / (largest(p) or 1.0), 1.0):
            self.factor.value, self.target.value = factor, factor * p
            if (status := solve(self.problem, len(p) > _MOST_PARAMETRISED)) == cp.OPTIMAL:
                return np.array(self.x.value)
        raise ProjectionFailed(status)
