"""The record of a branch and bound over complementary pairs, and the bound that it proves.

The problem is a linear program with pairs of limits, in each of which at least one must be reached:
a constraint is tight, or its multiplier is zero. A node makes some limits tight, and so is a linear
program again. Splitting a node on a pair loses no point, and needs no bound on any variable. The
least of the leaves' bounds therefore holds for the whole problem.

A search may only split a leaf, or show evidence about one. It cannot drop a leaf or state a bound,
so a search that stops early or goes wrong leaves a weak bound, and never a false one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicon.arrays import Array
from vicon.certify.linear import dual_bound, proves_empty
from vicon.linear_program import LinearProgram, Solution


@dataclass(frozen=True, eq=False)
class Complementarity:
    """`places` and `is_upper` have a row for each pair, and name its two finite limits.

    A place counts the program's variables first, and then its rows.
    """

    program: LinearProgram
    places: Array
    is_upper: Array

    @cached_property
    def limits(self) -> Array:
        """The lower limits of all places in one row, and the upper ones in another."""
        program = self.program
        low, high = (program.lower, program.row_lower), (program.upper, program.row_upper)
        return np.array([np.concatenate(low), np.concatenate(high)])

    @cached_property
    def levels(self) -> Array:
        return self.limits[1 * self.is_upper, self.places]

    def _limits(self, tight: Array) -> Array:
        limits = self.limits.copy()
        limits[1 * ~self.is_upper[tight], self.places[tight]] = self.levels[tight]
        return limits

    def implied(self, tight: Array) -> Array:
        """Where one limit of a pair is out of reach, the other must hold."""
        while True:
            low, high = self._limits(tight)[:, self.places]
            more = tight | ((self.levels < low) | (self.levels > high))[:, ::-1]
            if (more == tight).all():
                return tight
            tight = more

    def restricted(self, tight: Array) -> LinearProgram:
        (low, high), size = self._limits(tight), self.program.size
        bounds = replace(self.program, lower=low[:size], upper=high[:size])
        return replace(bounds, row_lower=low[size:], row_upper=high[size:])


@dataclass(frozen=True, eq=False)
class Node:
    tight: Array  # for each pair, which of its limits must be reached


class Tree:
    def __init__(self, problem: Complementarity) -> None:
        self.problem = problem
        self.root = Node(np.zeros(problem.places.shape, bool))
        self._leaves = {self.root: -np.inf}

    @property
    def bound(self) -> float:
        """No point that meets every pair costs less. It is infinite if there is no such point."""
        return min(self._leaves.values(), default=np.inf)

    def bound_of(self, leaf: Node) -> float:
        return self._leaves.get(leaf, np.inf)

    def split(self, leaf: Node, pair: int) -> list[Node]:
        children = []
        for side in (0, 1):
            tight = leaf.tight.copy()
            tight[pair, side] = True
            children.append(Node(self.problem.implied(tight)))
        self._leaves.update(dict.fromkeys(children, self._leaves[leaf]))
        del self._leaves[leaf]
        return children

    def tighten(self, leaf: Node, found: Solution) -> float:
        """The leaf's bound, raised to what a solver's answer to its program proves."""
        program = self.problem.restricted(leaf.tight)
        is_crossed = (program.lower > program.upper).any()
        is_crossed |= (program.row_lower > program.row_upper).any()
        if is_crossed or (found.farkas is not None and proves_empty(program, found.farkas)):
            del self._leaves[leaf]
            return np.inf
        self._leaves[leaf] = max(self._leaves[leaf], dual_bound(program, found.duals))
        return self._leaves[leaf]
