"""The one door to HiGHS: linear programs in, proposals out, all in the caller's units.

Nothing that comes out is a claim. `certify/linear.py` checks it.

HiGHS works to absolute tolerances, drops tiny entries and reads 1e20 as infinite. So rows and
columns are first scaled by powers of two, which is exact. Its answer is then refined as Gleixner,
Steffy and Wolter do (INFORMS Journal on Computing 28, 2016): what the point leaves of the limits,
or the duals of the cost, is magnified to order 1 and solved for again from the same basis, until
each row and each reduced cost is right to the rounding of its own terms.
"""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.interrupts import checkpoint, deferred, remaining
from vicon.linear_program import LinearProgram, Solution, Status, equilibrate

_FEASIBILITY = 1e-9  # HiGHS's absolute tolerance on scaled data; refinement does the rest
_SMALLEST_ENTRY = 1e-12  # the least that HiGHS can be told to keep
_FAR = 1e15  # a scaled limit beyond this is left out, unless the program is then unbounded
_HELD = 1e4  # a multiplier this many times the residual keeps its sign in a correction
_CANCELLED = 1e-11  # the share of a correction that may be its own error
_ROUNDS = 6  # of refinement; each gains about nine digits
_QUICK = 3000  # a program with fewer nonzeros ends too soon to need watching for Ctrl-C
_TARGET = 1 / 4  # the share of a program's rounding that refinement leaves, so the check has room

_ENDED = highspy.HighsModelStatus
_STATUS: dict[Any, Status] = {
    _ENDED.kOptimal: "optimal",
    _ENDED.kInfeasible: "infeasible",
    _ENDED.kUnbounded: "unbounded",
}

if hasattr(os, "register_at_fork"):
    # A forked child would wait for ever on worker threads that it does not have.
    os.register_at_fork(before=lambda: highspy.Highs.resetGlobalScheduler(True))


def solve(program: LinearProgram, *, refine: bool = True) -> Solution:
    """Solve one program. Raises `Stop` at the time limit, and `KeyboardInterrupt` on Ctrl-C."""
    return Simplex(program).solve(program, refine=refine)


class Simplex:
    """Solves programs that share one matrix, each from the basis at which the last one ended."""

    def __init__(self, program: LinearProgram) -> None:
        self._coefficients, matrix = program.coefficients, program.matrix
        self._rows, self._columns = equilibrate(program)
        count, size = matrix.shape
        entries = matrix.data * self._rows.repeat(np.diff(matrix.indptr))
        entries *= self._columns[matrix.indices]
        self._highs = highs = highspy.Highs()
        for name, value in (
            ("output_flag", False),
            ("solver", "simplex"),
            ("presolve", "off" if matrix.nnz < _QUICK else "on"),
            ("small_matrix_value", _SMALLEST_ENTRY),
            ("large_matrix_value", np.inf),
            ("primal_feasibility_tolerance", _FEASIBILITY),
            ("dual_feasibility_tolerance", _FEASIBILITY),
            ("simplex_iteration_limit", 1000 + 100 * (count + size)),  # against cycling
        ):
            highs.setOptionValue(name, value)
        # Limits are kept as one vector: the columns' and then the rows'.
        self._units = np.concatenate([self._columns, 1 / self._rows])
        self._low, self._high = np.zeros(size + count), np.zeros(size + count)
        self._cost, self._size = np.zeros(size), size
        self._is_valid = bool(np.isfinite(entries).all())
        if self._is_valid:
            highs.addVars(size, self._cost, self._cost)
            zeros = np.zeros(count)
            highs.addRows(count, zeros, zeros, len(entries), matrix.indptr, matrix.indices, entries)

    @property
    def units(self) -> Array:
        """A natural length for each column, and then for each row."""
        return self._units

    def solve(self, program: LinearProgram, *, refine: bool = True) -> Solution:
        """Without `refine` the answer comes sooner, and is only as good as HiGHS's tolerances."""
        assert program.coefficients is self._coefficients, "a warm start needs the same matrix"
        low = np.concatenate([program.lower, program.row_lower])
        high = np.concatenate([program.upper, program.row_upper])
        if not (self._is_valid and np.isfinite(program.cost).all()):
            return Solution("unknown")
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            return Solution("unknown" if np.isnan([low, high]).any() else "infeasible")
        if not self._coefficients.matrix.nnz:
            return _without_entries(program)
        found = self._propose(program.cost, low, high, self._typical(low, high))
        if not refine:
            return found
        if found.status == "optimal":
            found = self._refined(program, found, low, high)
        if found.status == "unbounded":
            found = self._with_ray(program)
            if found.ray is not None and not program.cost @ found.ray < 0:
                # There is no ray after all, and the basis that showed it is dual feasible.
                found = self._propose(program.cost, low, high, self._typical(low, high))
                if found.status == "optimal":
                    found = self._refined(program, found, low, high)
        return self._with_farkas(program, found) if found.status == "infeasible" else found

    def _typical(self, low: Array, high: Array) -> float:
        """A length for HiGHS to take as 1. Limits that exclude zero tell more than loose ones."""
        forced = np.maximum(low, -high) / self._units
        if (length := forced.max()) > 0:
            return float(length)
        sizes = np.abs(np.concatenate([low, high]) / np.tile(self._units, 2))
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        return float(np.partition(sizes, len(sizes) // 4)[len(sizes) // 4]) if len(sizes) else 1.0

    def _propose(self, cost: Array, low: Array, high: Array, length: float) -> Solution:
        """One answer from HiGHS, with lengths measured in this unit."""
        length, price = _power_of_two(length), _power_of_two(largest(cost * self._columns))
        ends = np.array([low, high]) / (self._units * length)
        is_far = (np.abs(ends) > _FAR) & np.isfinite(ends)
        near = np.where(is_far, [[-np.inf], [np.inf]], ends)
        self._load(cost * self._columns / price, near[0], near[1])
        status, highs = self._run(), self._highs
        if status == "unbounded" and is_far.any():
            return self._propose(cost, low, high, length * np.abs(ends[is_far]).min())
        if status == "infeasible":
            _, exists, farkas = highs.getDualRay()
            return Solution(status, farkas=farkas * self._rows if exists else None)
        if status == "unbounded":
            _, exists, ray = highs.getPrimalRay()
            return Solution(status, ray=ray * self._columns if exists else None)
        if status == "unknown":
            return Solution(status)
        found, size = highs.getSolution(), self._size
        x = np.clip(np.array(found.col_value) * (self._columns * length), low[:size], high[:size])
        return Solution(status, x, np.array(found.row_dual) * (self._rows * price))

    def _load(self, cost: Array, low: Array, high: Array) -> None:
        """Tell HiGHS what has changed."""
        highs, size = self._highs, self._size
        if len(at := (cost != self._cost).nonzero()[0]):
            highs.changeColsCost(len(at), at, cost[at])
        changed = (low != self._low) | (high != self._high)
        # A basis stays feasible when only the cost changes, which suits the primal method.
        highs.setOptionValue("simplex_strategy", 1 if changed.any() else 4)
        if len(at := changed[:size].nonzero()[0]):
            highs.changeColsBounds(len(at), at, low[at], high[at])
        if len(at := changed[size:].nonzero()[0]):
            highs.changeRowsBounds(len(at), at, low[size + at], high[size + at])
        self._cost, self._low, self._high = cost, low, high

    def _run(self) -> Status:
        """Run from the last basis. If that fails, run afresh by each of the two simplex methods."""
        highs = self._highs
        for strategy in (None, 1, 4):
            checkpoint()
            if strategy is not None:
                highs.clearSolver()
                highs.setOptionValue("presolve", "off")
                highs.setOptionValue("simplex_strategy", strategy)
            # The limit counts all the time that this object has run.
            highs.setOptionValue("time_limit", highs.getRunTime() + max(remaining(), 0.0))
            if self._coefficients.matrix.nnz < _QUICK:
                highs.run()
            else:
                _run_watched(highs)
            if status := _STATUS.get(highs.getModelStatus()):
                return status
        checkpoint()
        return "unknown"

    def _refined(
        self, program: LinearProgram, found: Solution, low: Array, high: Array
    ) -> Solution:
        """Correct the point and the duals until neither leaves more than rounding."""
        size, units = self._size, self._units
        for _ in range(_ROUNDS):
            assert found.x is not None and found.duals is not None
            x, duals = found.x, program.admissible(found.duals)
            values, terms = program.coefficients.times(x)
            values, noise = (
                np.concatenate([x, values]),
                _TARGET * program.rounding * np.r_[np.abs(x), terms],
            )
            below, above = low - values, high - values
            below[np.abs(below) <= noise], above[np.abs(above) <= noise] = 0, 0
            violation = float((np.maximum(below, -above) / units).max())
            multipliers = np.concatenate([_reduced(program, duals), duals])
            # A multiplier is misplaced if the limit that it presses on is not reached.
            misplaced = np.where(multipliers > 0, below < 0, above > 0) * multipliers * units
            if violation <= 0 and not misplaced.any():
                return replace(found, duals=duals)
            if violation > 0:
                step = self._propose(program.cost, below, above, violation)
                if step.status == "infeasible":  # perhaps only by the rounding of the data
                    noise[:size] = 0
                    step = self._propose(
                        program.cost, below - noise / 2, above + noise / 2, violation
                    )
            else:
                held = np.abs(multipliers * units) > _HELD * largest(misplaced)
                room = np.where(multipliers > 0, -below, above)[misplaced != 0]
                duals = duals * held[size:]
                cost = _reduced(program, duals) * ~held[:size]
                nearest = float((room / units[misplaced != 0]).min())
                length = min(nearest, self._typical(low, high))
                below[held], above[held] = 0, 0
                step = self._propose(cost, below, above, length)
                if step.duals is not None:
                    step = replace(step, duals=_corrected(duals, step.duals))
            if step.x is None:
                return found if step.status == "unknown" else step
            x = np.clip(_corrected(x, step.x), program.lower, program.upper)
            found = replace(step, x=x)
        return found

    def _with_ray(self, program: LinearProgram) -> Solution:
        """A feasible point, and the steepest ray within a box."""
        start = self.solve(replace(program, cost=np.zeros(self._size)))
        if start.x is None:
            return start
        cone = program.recession()
        lower, upper = np.maximum(cone.lower, -self._columns), np.minimum(cone.upper, self._columns)
        low, high = np.r_[lower, cone.row_lower], np.r_[upper, cone.row_upper]
        steepest = self._propose(program.cost, low, high, 1.0)
        if steepest.status == "optimal":
            steepest = self._refined(replace(cone, lower=lower, upper=upper), steepest, low, high)
        return Solution("unbounded", start.x, ray=steepest.x)

    def _with_farkas(self, program: LinearProgram, found: Solution) -> Solution:
        """HiGHS's own vector if it is accurate, or else the duals of the least total violation."""
        if found.farkas is not None:
            farkas = program.admissible(found.farkas)
            reduced = _reduced(replace(program, cost=np.zeros(self._size)), farkas)
            ends = np.where(reduced > 0, program.lower, program.upper)[reduced != 0]
            limits = np.where(farkas > 0, program.row_lower, program.row_upper)[farkas != 0]
            if reduced[reduced != 0] @ ends + farkas[farkas != 0] @ limits > 0:
                return replace(found, farkas=farkas)
        slack = sparse.diags_array(1 / self._rows)
        zeros = np.zeros(2 * len(self._rows))
        elastic = LinearProgram.of(
            sparse.hstack([program.matrix, slack, -slack]),
            row_lower=program.row_lower,
            row_upper=program.row_upper,
            lower=np.r_[program.lower, zeros],
            upper=np.r_[program.upper, zeros + np.inf],
            cost=np.r_[np.zeros(self._size), zeros + 1],
        )
        simplex = Simplex(elastic)
        low, high = np.r_[elastic.lower, elastic.row_lower], np.r_[elastic.upper, elastic.row_upper]
        least = simplex._propose(elastic.cost, low, high, simplex._typical(low, high))
        if least.status == "optimal":
            least = simplex._refined(elastic, least, low, high)
        return Solution("infeasible", farkas=least.duals)


def _run_watched(highs: Any) -> None:
    """HiGHS does not return for Ctrl-C by itself, and an exception must not pass through it."""
    raised: list[BaseException] = []
    with deferred() as release:

        def watch(event: Any) -> None:
            try:
                release()
            except BaseException as error:
                raised.append(error)
            event.interrupt(bool(raised))

        highs.cbSimplexInterrupt.subscribe(watch)
        try:
            highs.run()
        finally:
            highs.cbSimplexInterrupt.unsubscribe(watch)
    if raised:
        raise raised[0]


def _without_entries(program: LinearProgram) -> Solution:
    """HiGHS gives no evidence for a matrix of zeros."""
    farkas = 1.0 * (program.row_lower > 0) - (program.row_upper < 0)
    if farkas.any():
        return Solution("infeasible", farkas=farkas)
    start = np.clip(0.0, program.lower, program.upper)
    x = np.select([program.cost > 0, program.cost < 0], [program.lower, program.upper], start)
    if np.isfinite(x).all():
        return Solution("optimal", x, duals=farkas)
    return Solution("unbounded", start, ray=np.sign(x) * np.isinf(x))


def _reduced(program: LinearProgram, duals: Array) -> Array:
    pull, terms = program.coefficients.transposed_times(duals)
    reduced = program.cost - pull
    return reduced * (np.abs(reduced) > _TARGET * program.rounding * (terms + np.abs(program.cost)))


def _corrected(values: Array, step: Array) -> Array:
    """The sum, with zero where the step only takes an entry back."""
    total = values + step
    return np.where(np.abs(total) > _CANCELLED * np.abs(step), total, 0.0)


def _power_of_two(value: float) -> float:
    return float(2.0 ** np.round(np.log2(value))) if 0 < value < np.inf else 1.0
