"""Branch and bound over complementary pairs, on one warm-started linear program.

The search dives from the leaf of least bound, so that most programs differ from the last in one
limit. It splits on the pair that the relaxed point violates most, as measured by the product of
its two gaps. There is no big M. `certify/branching.py` keeps the tree, and checks each bound.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable
from itertools import count

import numpy as np

from vicon.arrays import Array
from vicon.backends.highs import Simplex
from vicon.certify.branching import Node, Tree
from vicon.interrupts import checkpoint
from vicon.linear_program import Solution


def branch_and_bound(tree: Tree, offer: Callable[[Array], float], weights: Array) -> None:
    """Raise every leaf's bound to the cutoff, as far as the evidence allows.

    `offer` is shown each relaxed point, from which it may make a better solution. It returns the
    cutoff: the bound from which a leaf is of no more interest. `weights` scales each pair's
    violation. If time runs out or Ctrl-C is pressed, the tree's bound still holds.
    """
    problem, cutoff, order = tree.problem, np.inf, count()
    simplex = Simplex(problem.program)
    waiting = [(-np.inf, next(order), tree.root)]
    while waiting:
        node: Node | None = heapq.heappop(waiting)[2]
        while node is not None and tree.bound_of(node) < cutoff:
            checkpoint()
            program = problem.restricted(node.tight)
            found = simplex.solve(program, refine=False)
            if found.x is not None:
                cutoff = offer(found.x)
            if tree.tighten(node, found) >= cutoff:
                break
            is_open = ~node.tight.any(axis=1)
            gaps = _gaps(tree, found)
            seems_closed = found.status == "infeasible" or (
                found.x is not None and program.cost @ found.x >= cutoff
            )
            if seems_closed or not gaps.prod(axis=1)[is_open].any():
                found = simplex.solve(program)
                if found.x is not None:
                    cutoff = offer(found.x)
                if tree.tighten(node, found) >= cutoff or not is_open.any():
                    break
                gaps = _gaps(tree, found)
            violations = weights * gaps.prod(axis=1)
            if not violations[is_open].any():
                violations = gaps.max(axis=1)
            pair = int(np.argmax(np.where(is_open, violations, -1.0)))
            first, second = tree.split(node, pair)
            node, later = (first, second) if gaps[pair, 0] <= gaps[pair, 1] else (second, first)
            heapq.heappush(waiting, (tree.bound_of(later), next(order), later))


def _gaps(tree: Tree, found: Solution) -> Array:
    """How far each limit of each pair is from the relaxed point, or how fast a ray leaves it."""
    problem = tree.problem
    x, levels = (found.x, problem.levels) if found.ray is None else (found.ray, 0.0)
    if x is None:
        return np.zeros(problem.places.shape)
    return np.abs(np.concatenate([x, problem.program.matrix @ x])[problem.places] - levels)
