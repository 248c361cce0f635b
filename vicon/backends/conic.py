"""The one door to the conic solvers, and to CVXPY's compiler.

Nothing that comes out is a claim. Each solve ends at the time limit of the present work, by raising
`Stop`, and on Ctrl-C.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
import scs

from vicon.arrays import Array, Matrix, boundaries
from vicon.errors import ModelError
from vicon.interrupts import checkpoint, deferred, remaining

# Pairs: the error that Clarabel aims at, and the one that it accepts if it stalls. It is first
# asked for all that floating point allows. If that breaks it down, it runs with about its defaults.
_ACCURACIES = ((1e-14, 1e-7), (1e-9, 5e-5))
_SCS_OPTIONS = {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000}  # the last resort
# Clarabel's time grows with the sixth power of a semidefinite cone's order, and that of a step of
# SCS with the third. Past the first order SCS is tried first, and past the second alone.
LARGE_SEMIDEFINITE, _HUGE_SEMIDEFINITE = 35, 100
_SCS_SETTINGS = {"eps_abs": 1e-12, "eps_rel": 1e-12, "max_iters": 2000}
_SCS_STATUS = {1: "optimal", -1: "unbounded", -2: "infeasible"}
_SCS_INTERRUPTED = -5  # SCS takes Ctrl-C for itself, and returns this status
_STATUS = {"Solved": "optimal", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}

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


@dataclass(frozen=True)
class Dims:
    """A product of cones, in this order.

    A symmetric matrix is its lower triangle by columns, with sqrt(2) on the entries off the
    diagonal.
    """

    zeros: int = 0
    orthant: int = 0
    second_order: tuple[int, ...] = ()  # their sizes
    semidefinite: tuple[int, ...] = ()  # their orders
    exponentials: int = 0
    powers: tuple[float, ...] = ()  # their exponents

    @staticmethod
    def of(dims: Any) -> Dims:
        """From CVXPY's."""
        soc, psd = tuple(dims.soc), tuple(dims.psd)
        return Dims(dims.zero, dims.nonneg, soc, psd, dims.exp, tuple(dims.p3d))

    def __add__(self, other: Dims) -> Dims:
        return Dims(
            self.zeros + other.zeros,
            self.orthant + other.orthant,
            self.second_order + other.second_order,
            self.semidefinite + other.semidefinite,
            self.exponentials + other.exponentials,
            self.powers + other.powers,
        )

    @cached_property
    def starts(self) -> Array:
        """The first row of each of the six kinds, and the number of rows."""
        triangles = sum(order * (order + 1) // 2 for order in self.semidefinite)
        counts = [self.zeros, self.orthant, sum(self.second_order), triangles]
        return boundaries(np.array([*counts, 3 * self.exponentials, 3 * len(self.powers)]))


class Compiled:
    """Constraints on a vector x as rhs - matrix @ (x, auxiliaries) in the cones of `dims`."""

    def __init__(self, x: cp.Variable, constraints: Sequence[cp.Constraint]) -> None:
        checkpoint()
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
        self.rhs, self.dims = data["b"], Dims.of(data["dims"])

    def duals(self, multipliers: Array) -> list[list[Any]]:
        """CVXPY undoes its own reductions, given the multipliers as a solver's answer."""
        info = {"status_val": 1, "solve_time": 0, "setup_time": 0, "iter": 0, "pobj": 0}
        answer = {"x": np.zeros(self.matrix.shape[1]), "y": multipliers, "info": info}
        self._problem.unpack(self._chain.invert(answer, self._inverse))
        return [[dual.value for dual in held.dual_variables] for held in self._constraints]


class ProjectionFailed(ArithmeticError):
    """No projection was found. That does not show the set to be empty."""


@dataclass(frozen=True, eq=False)
class Answer:
    status: str  # "optimal", "infeasible", "unbounded" or "unknown"
    x: Array
    multipliers: Array  # of an infeasible program, a Farkas vector


def solve_standard(
    matrix: Matrix, rhs: Array, dims: Dims, cost: Array, curvature: Array | None = None
) -> Answer:
    """Minimise cost @ x + curvature @ x**2 / 2, with rhs - matrix @ x in the cones."""
    squares = sparse.diags_array(0 * cost if curvature is None else curvature, format="csc")
    if max(dims.semidefinite, default=0) > LARGE_SEMIDEFINITE:
        answer = _scs(squares, cost, sparse.csc_array(matrix), rhs, dims)
        if answer.status != "unknown" or max(dims.semidefinite) > _HUGE_SEMIDEFINITE:
            return answer
    order, start = np.arange(len(rhs)), dims.starts[3]
    for size in dims.semidefinite:  # Clarabel reads the lower triangle by rows
        columns, rows = np.triu_indices(size)
        order[start : start + len(rows)] = start + np.lexsort([columns, rows])
        start += len(rows)
    matrix = sparse.csc_array(matrix[order] if dims.semidefinite else matrix)
    found = _clarabel(squares, cost, matrix, rhs[order], _cones(dims))
    if found is None:
        return Answer("unknown", np.full(len(cost), np.nan), np.full(len(rhs), np.nan))
    return Answer(_status(found), np.array(found.x), np.array(found.z)[order.argsort()])


def _scs(squares: Matrix, cost: Array, matrix: Matrix, rhs: Array, dims: Dims) -> Answer:
    checkpoint()
    data = {"P": sparse.csc_matrix(squares), "A": sparse.csc_matrix(matrix), "b": rhs, "c": cost}
    cones = {"z": dims.zeros, "l": dims.orthant, "q": list(dims.second_order)}
    cones |= {"s": list(dims.semidefinite), "ep": dims.exponentials, "p": list(dims.powers)}
    seconds = remaining()
    limit = {"time_limit_secs": max(seconds, 0.01)} if seconds < np.inf else {}
    found = scs.solve(data, cones, verbose=False, **_SCS_SETTINGS, **limit)
    if (code := found["info"]["status_val"]) == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    checkpoint()
    return Answer(_SCS_STATUS.get(code, "unknown"), found["x"], found["y"])


def solve(problem: cp.Problem, ignore_dpp: bool = False) -> str:
    """Solve as accurately as the solvers allow, and return CVXPY's status without its qualifier."""
    for solver in (cp.CLARABEL, cp.SCS):
        checkpoint()
        try:
            with quietly():
                data, chain, inverse = problem.get_problem_data(
                    solver, ignore_dpp=ignore_dpp, solver_opts={}
                )
                if "dims" not in data:  # there are no variables, so no solver is needed
                    problem.solve()
                elif (found := _run(solver, problem, data, chain)) is None:
                    continue
                else:
                    problem.unpack_results(found, chain, inverse)
        except cp.SolverError:
            continue
        if problem.status != cp.USER_LIMIT:
            return str(problem.status).removesuffix("_inaccurate")
    return cp.SOLVER_ERROR


def _run(solver: str, problem: cp.Problem, data: Any, chain: Any) -> Any:
    if solver == cp.CLARABEL:
        dims, size = data["dims"], len(data["c"])
        cones = _cones(Dims.of(dims)) + [clarabel.GenPowerConeT(shares, 1) for shares in dims.pnd]
        squares = sparse.triu(data.get("P", sparse.csc_array((size, size))), format="csc")
        return _clarabel(squares, data["c"], data["A"], data["b"], cones)
    seconds = remaining()
    limit = {"time_limit_secs": max(seconds, 0.01)} if seconds < np.inf else {}
    found = chain.solve_via_data(problem, data, solver_opts=_SCS_OPTIONS | limit)
    if found["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    checkpoint()
    return found


def _cones(dims: Dims) -> list[Any]:
    return [
        clarabel.ZeroConeT(dims.zeros),
        clarabel.NonnegativeConeT(dims.orthant),
        *map(clarabel.SecondOrderConeT, dims.second_order),
        *map(clarabel.PSDTriangleConeT, dims.semidefinite),
        *(clarabel.ExponentialConeT() for _ in range(dims.exponentials)),
        *map(clarabel.PowerConeT, dims.powers),
    ]


def _status(solution: Any) -> str:
    return _STATUS.get(str(solution.status).removeprefix("Almost"), "unknown")


def _clarabel(squares: Matrix, cost: Array, matrix: Matrix, rhs: Array, cones: list[Any]) -> Any:
    """Clarabel's solution, or None if it breaks down."""
    found = None
    for accuracy, usable in _ACCURACIES:
        checkpoint()
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = accuracy
        settings.tol_feas = settings.tol_infeas_rel = 10 * accuracy
        settings.reduced_tol_gap_abs = settings.reduced_tol_gap_rel = usable
        settings.reduced_tol_feas = usable
        try:
            found = _watched(clarabel.DefaultSolver(squares, cost, matrix, rhs, cones, settings))
        except BaseException as error:
            # Clarabel's panics come from Rust, as a class that cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
        if found is not None and _status(found) != "unknown":
            break
    return found


def _watched(solver: Any) -> Any:
    """Clarabel does not return for Ctrl-C by itself, and an exception must not pass through it."""
    raised: list[BaseException] = []
    with deferred() as release:

        def should_stop(info: Any) -> bool:
            try:
                release()
                checkpoint()
            except BaseException as error:
                raised.append(error)
            return bool(raised)

        solver.set_termination_callback(should_stop)
        found = solver.solve()
    if raised:
        raise raised[0]
    return found
