"""Whether a cost's least value over a linear system with complementary pairs has been found.

A `Record` keeps the best point that has passed the check of every row and pair, or a ray. The tree
of `certify/branching.py` gives the bound. The two meet only up to the rounding of the optimum's own
terms, which the record learns from the evidence that a point is the best on its own face.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array
from vicon.certify.branching import Complementarity, Tree
from vicon.certify.linear import dual_value
from vicon.certify.objective import Objective
from vicon.certify.optimum import Minimum
from vicon.linear_program import LinearProgram, Solution

_TIE = 4  # a leaf that ties with the best point may have this many times its rounding
_SOLVED = 1e-10  # relative: rounding, times the condition number of an ordinary face


@dataclass(frozen=True, eq=False)
class Optimum:
    z: Array | None  # the best point that was found
    value: float  # its cost; inf without a point, and -inf with a ray
    bound: float  # no solution costs less; inf if there is no solution
    is_proved: bool  # whether the gap between the two is closed
    ray: Array | None = None  # z can move along it for ever, and the cost falls without bound
    ending: str | None = None  # "time_limit" or "interrupted", if the search was cut off

    @property
    def is_empty(self) -> bool:
        return self.bound == np.inf


def is_sharp(found: Optimum, cost: Objective, sizes: Array, moves: Array, tol: float) -> bool:
    """Whether errors in entries of these sizes explain the gap. `cost` is about the optimum.

    Where its slope vanishes, as for a perfect fit, its curvature over `moves` gives it a size.
    """
    terms = np.abs(cost.slope) @ sizes + np.maximum(cost.matrix.diagonal(), 0) @ moves**2
    return bool(found.value - found.bound <= tol * abs(found.value) + _SOLVED * terms)


class Record:
    def __init__(self, problem: Complementarity, objective: Objective) -> None:
        self.problem, self.objective = problem, objective
        self.z: Array | None = None
        self.ray: Array | None = None
        self.value, self._error = np.inf, 0.0

    @property
    def cutoff(self) -> float:
        """The cost from which no point is a gain."""
        return self.value - _TIE * self._error

    def offer(self, z: Array) -> None:
        value = float(self.objective(z)[0])
        if value < self.value and self.problem.is_solution(z):
            error = self.objective.error(z)
            self._error = error if value < self.cutoff else max(error, self._error)
            self.z, self.value = z, value

    def attain(self, program: LinearProgram, found: Solution) -> None:
        """A solver's answer to a leaf's program, for a linear cost."""
        assert found.x is not None
        self.offer(found.x)
        total, terms = dual_value(program, found.duals)
        error, cost = program.rounding * terms, float(self.objective(found.x)[0])
        if abs(program.cost @ found.x - total) <= error and self.problem.is_solution(found.x):
            self._allow(cost, 2 * error)

    def settle(self, least: Minimum) -> None:
        """The checked minimum over a face, all of whose points are solutions."""
        if least.ray is not None:
            (self.z, self.ray), self.value = least.ray, -np.inf
        elif least.x is not None:
            self.offer(least.x)
            if least.is_proved:
                self._allow(least.cost, least.cost - least.bound)

    def _allow(self, cost: float, error: float) -> None:
        """A face whose own minimum cannot be told from the best value limits what can be proved."""
        if cost - error < self.cutoff and abs(cost - self.value) <= error:
            self._error = max(self._error, error)

    def optimum(self, tree: Tree, tol: float, ending: str | None) -> Optimum:
        """The tree bounds the cost without its offset."""
        if self.ray is not None:
            return Optimum(self.z, -np.inf, -np.inf, True, self.ray)
        constant, origin = self.objective.constant, self.objective.origin
        rounding = self.objective.error(origin)
        bound = tree.bound + self.objective.offset - rounding
        if self.z is None:
            return Optimum(None, np.inf, bound, bound == np.inf, ending=ending)
        # Relative to the value, or to its variable part if a constant dwarfs that.
        allowed = tol * min(abs(self.value), abs(self.value - constant)) * (ending is None)
        allowed += (_TIE + 1) * self._error + 2 * rounding
        if bound > self.value + allowed:  # no true bound exceeds a point's cost
            return Optimum(self.z, self.value, -np.inf, False, ending=ending)
        is_proved = bool(self.value - bound <= allowed)
        return Optimum(self.z, self.value, min(bound, self.value), is_proved, ending=ending)
