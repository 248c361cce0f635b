"""Convex programs through CVXPY: solving them accurately, and the parametrised projection."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.errors import ModelError

_ATTEMPTS = (
    (cp.CLARABEL, {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-13}),
    (cp.CLARABEL, {"tol_gap_abs": 1e-8, "tol_gap_rel": 1e-8, "tol_feas": 1e-8}),
    (cp.SCS, {"eps": 1e-9, "max_iters": 20_000}),
)
# CVXPY's compiled form of a parametrised conic problem grows with the square of its size.
_MOST_PARAMETRISED = 300


_is_quiet = ContextVar("is_quiet", default=False)


class _WhileQuiet(type):
    def __subclasscheck__(cls, category: type) -> bool:
        return _is_quiet.get()


class _Silenced(Warning, metaclass=_WhileQuiet):
    """Every warning counts as one of these inside `quietly`, and none does outside."""


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore the warnings that this thread raises, such as CVXPY's notes on its own workings.

    `warnings.catch_warnings` swaps the filters of the whole process, and two threads that use it
    can leave all warnings off for good. The one filter that is added here stays, but it matches
    nothing outside such a block.
    """
    if not warnings.filters or warnings.filters[0][2] is not _Silenced:
        warnings.simplefilter("ignore", _Silenced)
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


class Compiled:
    """Constraints on a vector x as rhs - matrix @ (x, auxiliaries) in the cones of `dims`."""

    def __init__(self, x: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        self._constraints = constraints
        # The objective's coefficients tell which columns are x.
        self._problem = cp.Problem(cp.Minimize(np.arange(1.0, x.size + 1) @ x), list(constraints))
        try:
            with quietly():
                data, self._chain, self._inverse = self._problem.get_problem_data(cp.SCS)
        except (cp.SolverError, cp.DCPError, ValueError) as error:
            raise ModelError(f"CVXPY cannot put the constraints in conic form: {error}") from error
        order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
        self.matrix = sparse.csr_array(data["A"])[:, order]
        self.rhs, self.dims = data["b"], data["dims"]

    def duals(self, multipliers: Array) -> list[list[Any]]:
        """CVXPY undoes its own reductions, given the multipliers as a solver's answer."""
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0}
        answer = {"x": np.zeros(self.matrix.shape[1]), "y": multipliers, "info": info}
        self._problem.unpack(self._chain.invert(answer, self._inverse))
        return [[dual.value for dual in held.dual_variables] for held in self._constraints]


class ProjectionFailed(ArithmeticError):
    """CVXPY found no projection. `status` is CVXPY's."""

    def __init__(self, status: str) -> None:
        super().__init__(f"CVXPY's projection ended with status {status}")
        self.status = status


def solve(problem: cp.Problem, ignore_dpp: bool = False) -> str:
    """Solve as accurately as the solvers allow, and return the status without its qualifier."""
    for solver, options in _ATTEMPTS:
        try:
            with quietly():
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
