"""Branch and bound over complementary pairs, on one warm-started linear program.

The search dives from the leaf of least bound, so that most programs differ from the last in one
limit. It splits on a pair that the relaxed point violates, and prefers those whose splits have
raised the bound most so far (pseudo-costs). There is no big M.

If the relaxed point violates no pair and the leaf stays open, further programs look for a pair both
of whose limits can be left. If there is none, every point of the leaf is a solution: the leaf is a
face of the solution set. `certify/branching.py` keeps the tree, and checks each step.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from vicon.arrays import Array, dense, largest
from vicon.backends.highs import Simplex
from vicon.certify.branching import Complementarity, Node, Tree
from vicon.certify.linear import is_feasible
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram, Solution
from vicon.solving import progress

_TOUCHING = 1e-9  # a slack below this share of the point's size may be the solver's error
_LEAST_GAIN = 1e-6  # as a share of the greatest; one side that gains nothing leaves the other a say
_MOST_DENSE = 1e6  # entries in the equations with which a point is put on its limits
_REPORT_EVERY = 64  # nodes

# Shown each relaxed point, from which it may make a better solution, or give the tree a tighter
# problem. It returns the cutoff: the bound from which a leaf is of no more interest.
Offer = Callable[[Node, Solution], float]
# Shown each open leaf that is a face of the solution set, with one of its points.
Settle = Callable[[Node, Array], None]


def branch_and_bound(
    tree: Tree, offer: Offer, weights: Array | None = None, settle: Settle | None = None
) -> None:
    """Raise every leaf's bound to the cutoff, as far as the evidence allows.

    `weights` scales each pair's violation, in place of pseudo-costs. If time runs out or Ctrl-C is
    pressed, the tree's bound still holds.
    """
    _Search(tree, offer, weights, settle).run()


@dataclass(frozen=True, eq=False)
class _Step:
    """A leaf, and the split that made it."""

    leaf: Node
    depth: int = 0
    limit: tuple[int, int] = (0, 0)  # the pair and the side that it made tight
    gap: float = 0.0  # how far the parent's point was from that limit
    before: float = -np.inf  # the parent's bound


class _PseudoCosts:
    """For each limit, the mean rise of the bound for a unit of the gap that a split has closed."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.totals, self.counts = np.zeros(shape), np.zeros(shape)

    def learn(self, step: _Step, bound: float) -> None:
        if step.gap > 0 and np.isfinite(rise := bound - step.before):
            self.totals[step.limit] += max(rise, 0.0) / step.gap
            self.counts[step.limit] += 1

    def gains(self, gaps: Array) -> Array:
        if not self.totals.any():
            return gaps
        known = self.counts > 0
        rates = self.totals / np.maximum(self.counts, 1)
        gains = gaps * np.where(known, rates, rates[known].mean())
        return gains + _LEAST_GAIN * gains.max() * (gaps > 0)


class _Search:
    def __init__(
        self, tree: Tree, offer: Offer, weights: Array | None, settle: Settle | None
    ) -> None:
        self.tree, self.offer, self.weights, self.settle = tree, offer, weights, settle
        self.cutoff, self.costs = np.inf, _PseudoCosts(tree.problem.places.shape)
        self._load()

    def _load(self) -> None:
        self.problem = self.tree.problem
        self.simplex = Simplex(self.problem.program)
        self.units = self.simplex.units[self.problem.places]

    def run(self) -> None:
        order, nodes, done = count(), count(1), 0.0
        waiting = [(-np.inf, 0, _Step(self.tree.root))]
        while waiting:
            step = heapq.heappop(waiting)[2]
            while self.tree.bound_of(step.leaf) < self.cutoff:
                checkpoint()
                if not (visited := next(nodes)) % _REPORT_EVERY:
                    note = f"{done:.1%} of the tree"
                    progress.report(progress.State("branch and bound", visited, None, note))
                if not (children := self._visit(step)):
                    break
                step, later = children
                # Among equal bounds the newest comes first, which keeps the list short.
                heapq.heappush(waiting, (later.before, -1 - next(order), later))
            done += 0.5**step.depth

    def _visit(self, step: _Step) -> list[_Step]:
        """The leaf's children, or none if the leaf is finished with."""
        leaf, is_open = step.leaf, step.leaf.is_open
        for refine in (False, True):
            found = self._relax(leaf, refine)
            bound = self.tree.bound_of(leaf)
            if not refine:
                self.costs.learn(step, min(bound, self.cutoff))
            if bound >= self.cutoff:
                return []
            gaps = self._gaps(found, refine) * is_open[:, None]
            seems_closed = (
                found.x is not None
                and self.problem.has_cost
                and (self.problem.program.cost @ found.x >= self.cutoff)
            )
            if gaps.all(axis=1).any() and (refine or not seems_closed):
                return self._split(step, gaps)
        if self.settle is None or found.x is None:
            return self._split(step, gaps) if is_open.any() else []
        return self._explore(step, found)

    def _relax(self, leaf: Node, refine: bool) -> Solution:
        while True:
            if self.tree.problem is not self.problem:
                self._load()
            found = self._solve(self.tree.program(leaf), refine)
            if self.tree.tighten(leaf, found) < self.cutoff:
                self.cutoff = self.offer(leaf, found)
            if self.tree.problem is self.problem:
                return found

    def _solve(self, program: LinearProgram, refine: bool) -> Solution:
        found = self.simplex.solve(program, refine=refine)
        if not refine or found.x is None:
            return found
        return replace(found, x=on_limits(self.problem, program, found.x, self.simplex.units))

    def _gaps(self, found: Solution, is_refined: bool) -> Array:
        """How far the relaxed point is from each limit, and how fast a ray leaves it."""
        gaps = np.zeros(self.units.shape)
        for x, is_ray in ((found.x, False), (found.ray, True)):
            if x is not None:
                own = self.problem.gaps(x, is_ray) / self.units
                size = 0.0 if is_refined else largest(x / self.simplex.units[: len(x)])
                gaps += own * (own > _TOUCHING * size)
        return gaps

    def _split(self, step: _Step, gaps: Array) -> list[_Step]:
        is_open = step.leaf.is_open
        if self.weights is None:
            gains = self.costs.gains(gaps)
            scores = gains.prod(axis=1)
        else:
            gains = gaps * self.units
            scores = gains.prod(axis=1) * self.weights
        pair = int(np.argmax(np.where(is_open, scores if scores.any() else gaps.max(axis=1), -1)))
        first, bound = int(gains[pair, 0] > gains[pair, 1]), self.tree.bound_of(step.leaf)
        children = zip(self.tree.split(step.leaf, pair, first), (first, 1 - first), strict=True)
        return [
            _Step(leaf, step.depth + 1, (pair, side), gaps[pair, side], bound)
            for leaf, side in children
        ]

    def _explore(self, step: _Step, found: Solution) -> list[_Step]:
        """Find out which limits the leaf's points can leave, until it can be split or settled."""
        assert self.settle is not None and found.x is not None
        leaf, point, gaps = step.leaf, found.x, self._gaps(found, True)
        while (unseen := ~leaf.tight & (gaps == 0)).any():
            if (unseen & leaf.strict).any():
                unseen &= leaf.strict
            elif gaps.all(axis=1).any():
                break
            weights = unseen / self.units
            found = self._solve(self.problem.leaving(leaf.tight, weights), True)
            if (more := self._gaps(found, True) * ~leaf.tight)[unseen].any():
                gaps = gaps + more
                continue
            narrowed = self.tree.narrow(leaf, weights, found)
            if narrowed is None:
                return []
            if narrowed is leaf:
                break
            leaf = narrowed
        if leaf.is_open.any():
            return self._split(replace(step, leaf=leaf), gaps * leaf.is_open[:, None])
        self.settle(leaf, point)
        self.cutoff = self.offer(leaf, Solution("unknown"))
        return []


def on_limits(problem: Complementarity, program: LinearProgram, x: Array, units: Array) -> Array:
    """The point, put exactly on the limits that it misses only by a solver's error, if it can be.

    At a degenerate vertex more limits meet than the solver has solved for, and its error would
    pass for room between them.
    """
    size = program.size
    restricted = replace(problem, program=program)
    near = _TOUCHING * largest(x / units[:size]) * units
    slacks = restricted.slacks(x)
    is_zero = (np.abs(x) <= near[:size]) & (program.lower <= 0) & (program.upper >= 0)
    is_near = slacks <= near
    if not (slacks[is_near].any() or x[is_zero].any()):
        return x
    levels = np.where(is_near[0], *restricted.limits)
    is_on = is_near[0] | is_near[1]
    moved = np.where(is_on[:size], levels[:size], x * ~is_zero)
    rows, columns = np.flatnonzero(is_on[size:]), np.flatnonzero(~is_on[:size] & ~is_zero)
    if len(rows) * len(columns) > 0 and len(rows) * size <= _MOST_DENSE:
        matrix, scales = dense(program.matrix[rows]), units[size + rows]
        left = levels[size + rows] - matrix.astype(np.longdouble) @ moved
        scaled = matrix[:, columns] * units[columns] / scales[:, None]
        moved[columns] += units[columns] * np.linalg.lstsq(scaled, (left / scales).astype(float))[0]
    is_exact = is_feasible(program, moved) and not restricted.slacks(moved)[is_near].any()
    return moved if is_exact else x
