"""The record of a branch and bound over complementary pairs, and the bound that it proves.

The problem is a linear program with pairs of limits, in each of which at least one must be reached:
a constraint is tight, or its multiplier is zero. A node makes some limits tight, and so is a linear
program again. Splitting a node on a pair loses no point, and needs no bound on any variable. The
least of the leaves' bounds therefore holds for the whole problem.

A search may only split a leaf, or show evidence about one. It cannot drop a leaf, and the only
bound that it can hand in is a checked minimum over the whole leaf. So a search that stops early or
goes wrong leaves a weak bound, and never a false one.

A point that reaches both limits of a pair counts for the first child only. So the second child
answers only for points that stay off the first one's limit, and is dropped if it has none. That
keeps a degenerate problem's points from being found again and again.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicon.arrays import EPS, Array
from vicon.certify.linear import dual_bound, is_feasible, proves_empty, reduced_costs
from vicon.linear_program import LinearProgram, Solution


@dataclass(frozen=True, eq=False)
class Complementarity:
    """`places` and `is_upper` have a row for each pair, and name its two finite limits.

    A place counts the program's variables first, and then its rows.
    """

    program: LinearProgram
    places: Array
    is_upper: Array
    has_cost: bool = True  # whether the program's cost is a lower bound on the one to be minimised

    @cached_property
    def limits(self) -> Array:
        """The lower limits of all places in one row, and the upper ones in another."""
        program = self.program
        low, high = (program.lower, program.row_lower), (program.upper, program.row_upper)
        return np.array([np.concatenate(low), np.concatenate(high)])

    @cached_property
    def levels(self) -> Array:
        return self.limits[1 * self.is_upper, self.places]

    def slacks(self, x: Array, is_ray: bool = False) -> Array:
        """How far x is from all the lower and all the upper limits, or how fast a ray leaves them.

        What rounding explains is zero.
        """
        program = self.program
        values, terms = program.coefficients.times(x)
        limits = np.where(np.isfinite(self.limits), 0.0, self.limits) if is_ray else self.limits
        slacks = np.abs(np.concatenate([x, values]) - limits)
        slacks[slacks <= self._noise * np.concatenate([np.abs(x), terms])] = 0
        return slacks

    @cached_property
    def _noise(self) -> Array:
        counts = np.r_[np.zeros(self.program.size), self.program.coefficients.row_counts]
        return self.program.rounding + EPS * counts

    def gaps(self, x: Array, is_ray: bool = False) -> Array:
        """The slacks of each pair's two limits."""
        return self.slacks(x, is_ray)[1 * self.is_upper, self.places]

    def is_solution(self, x: Array) -> bool:
        return not self.gaps(x).all(axis=1).any() and is_feasible(self.program, x)

    def leaving(self, tight: Array, weights: Array) -> LinearProgram:
        """The program that maximises a weighted sum of the pairs' slacks."""
        program, size = self.restricted(tight), self.program.size
        signed = np.where(self.is_upper, weights, -weights).ravel()
        pull = np.bincount(self.places.ravel(), signed, self.limits.shape[1])
        rows, terms = program.coefficients.transposed_times(pull[size:])
        cost, terms = pull[:size] + rows, np.abs(pull[:size]) + terms
        return replace(program, cost=cost * (np.abs(cost) > program.rounding * terms))

    def _limits(self, tight: Array) -> Array:
        limits = self.limits.copy()
        limits[1 * ~self.is_upper[tight], self.places[tight]] = self.levels[tight]
        return limits

    def implied(self, tight: Array) -> Array:
        """Where one limit of a pair is out of reach, the other must hold."""
        while self._has_opposites:
            low, high = self._limits(tight)[:, self.places]
            more = tight | ((self.levels < low) | (self.levels > high))[:, ::-1]
            if (more == tight).all():
                break
            tight = more
        return tight

    @cached_property
    def _has_opposites(self) -> bool:
        """Whether both limits of some place are in pairs."""
        return bool(np.isin(self.places[self.is_upper], self.places[~self.is_upper]).any())

    def restricted(self, tight: Array) -> LinearProgram:
        (low, high), size = self._limits(tight), self.program.size
        base, rows = self.program, (low[size:], high[size:])
        return LinearProgram(
            base.coefficients, *rows, low[:size], high[:size], base.cost, base.rounding
        )


@dataclass(frozen=True, eq=False)
class Node:
    tight: Array  # for each pair, which of its limits must be reached
    strict: Array  # and which must not

    @property
    def is_open(self) -> Array:
        """For each pair, whether neither limit need be reached."""
        return np.asarray(~(self.tight[:, 0] | self.tight[:, 1]))


class Tree:
    def __init__(self, problem: Complementarity) -> None:
        self.problem = problem
        self.root = Node(*np.zeros((2, *problem.places.shape), bool))
        self._leaves = {self.root: -np.inf}
        self._latest = self.root, problem, problem.program

    @property
    def bound(self) -> float:
        """No point that meets every pair costs less. It is infinite if there is no such point."""
        return min(self._leaves.values(), default=np.inf)

    @property
    def leaves(self) -> list[Node]:
        """Each solution lies in one of them."""
        return list(self._leaves)

    def bound_of(self, leaf: Node) -> float:
        return self._leaves.get(leaf, np.inf)

    def program(self, leaf: Node) -> LinearProgram:
        if self._latest[0] is not leaf or self._latest[1] is not self.problem:
            self._latest = leaf, self.problem, self.problem.restricted(leaf.tight)
        return self._latest[2]

    def split(self, leaf: Node, pair: int, first: int = 0) -> list[Node]:
        """The child in which this limit of the pair is reached, and the one in which it is not."""
        children = []
        for side in (first, 1 - first):
            tight, strict = leaf.tight.copy(), leaf.strict.copy()
            tight[pair, side] = True
            strict[pair, first] |= side != first
            children.append(Node(self.problem.implied(tight), strict))
        # In this order, Ctrl-C between the two lines loses no point.
        self._leaves.update(dict.fromkeys(children, self._leaves[leaf]))
        del self._leaves[leaf]
        return children

    def tighten(self, leaf: Node, found: Solution) -> float:
        """The leaf's bound, raised to what a solver's answer to its program proves."""
        program = self.program(leaf)
        if found.status == "infeasible" and (
            (program.lower > program.upper).any()
            or (program.row_lower > program.row_upper).any()
            or proves_empty(program, found.farkas)
        ):
            del self._leaves[leaf]
            return np.inf
        if self.problem.has_cost:
            self._leaves[leaf] = max(self._leaves[leaf], dual_bound(program, found.duals))
        return self._leaves[leaf]

    def narrow(self, leaf: Node, weights: Array, found: Solution) -> Node | None:
        """The leaf with the limits of positive weight made tight, if no point leaves them.

        `found` answers the problem's `leaving` program. It must show a point that reaches those
        limits, and duals that press only on limits that the point reaches. The leaf comes back as
        it was if the evidence fails, and as None if it is left with no point of its own.
        """
        problem, program = self.problem, self.problem.leaving(leaf.tight, weights)
        if found.x is None or found.duals is None or not is_feasible(program, found.x):
            return leaf
        duals = program.admissible(found.duals)
        pressure = np.r_[reduced_costs(program, duals)[0], duals]
        below, above = replace(problem, program=program).slacks(found.x)
        if (
            not np.isfinite(pressure).all()
            or below[pressure > 0].any()
            or above[pressure < 0].any()
        ):
            return leaf
        if problem.gaps(found.x)[weights > 0].any() or (weights < 0).any():
            return leaf
        narrowed = replace(leaf, tight=leaf.tight | (weights > 0))
        if has_points := not (narrowed.tight & leaf.strict).any():
            self._leaves[narrowed] = self._leaves[leaf]
        del self._leaves[leaf]
        return narrowed if has_points else None

    def settle(self, leaf: Node, bound: float) -> None:
        """Raise a leaf's bound to one that `certify/optimum.py` has proved over its whole set."""
        self._leaves[leaf] = max(self._leaves[leaf], bound)
