"""The global minimum of a linear or quadratic cost over a linear system with complementary pairs.

Branch and bound runs on a linear program: the cost's own, or the envelope of a quadratic, whose
tangents are added where the search finds them wanting. A leaf that is a whole face of the solution
set is a polyhedron, and its minimum is found exactly. `certify/pairs.py` decides what is proved.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vicon.arrays import Array, largest
from vicon.backends.highs import Simplex
from vicon.certify.branching import Complementarity, Node, Tree
from vicon.certify.faces import polytope_of
from vicon.certify.inexact import Unproved
from vicon.certify.objective import Envelope, Objective
from vicon.certify.optimum import with_error
from vicon.certify.pairs import Optimum, Record
from vicon.interrupts import Stop, as_stop
from vicon.linear_program import Solution
from vicon.selection import reduction
from vicon.selection.branching import branch_and_bound, on_limits
from vicon.selection.quadratic import least_quadratic

Propose = Callable[[Array], Array | None]

_FIRST_ROUNDS = 8  # of tangents, which may come at once; the later ones must wait for more nodes
_NODES_A_ROUND = 16  # so that rebuilding the program takes a small share of the time
_MOST_TANGENTS = 40  # for each square; the oldest give way
_WORTH = 0.1  # the share of the worst square's error from which another square gets a tangent too


def minimise(
    problem: Complementarity,
    objective: Objective,
    tol: float,
    propose: Propose | None = None,
    starts: Iterable[Array] = (),
) -> Optimum:
    """The best point and the proved bound, also if time runs out or Ctrl-C is pressed.

    `starts` are points near solutions, and `propose` makes one from a relaxed point. It is asked
    ever more rarely. The face that is nearest to each such point is searched first.
    """
    search, ending = _Minimisation(problem, objective, tol, propose), None
    try:
        with np.errstate(all="ignore"):
            search.run(starts)
    except (Stop, KeyboardInterrupt) as cause:
        ending = as_stop(cause).status
    return search.record.optimum(search.tree, tol, ending)


class _Minimisation:
    def __init__(
        self, problem: Complementarity, objective: Objective, tol: float, propose: Propose | None
    ) -> None:
        program = replace(problem.program, cost=objective.slope * objective.is_linear)
        self.problem = replace(problem, program=program, has_cost=objective.is_linear)
        self.objective, self.tol, self.propose = objective, tol, propose
        self.tree, self.record = Tree(self.problem), Record(self.problem, objective)
        self.simplex, self.size, self.nodes = Simplex(program), program.size, 0
        self.tangents: _Tangents | None = None

    def run(self, starts: Iterable[Array]) -> None:
        for start in starts:
            self._search_near(start)
        if not self.objective.is_linear and len(self.problem.places):
            self.tangents = _Tangents(Envelope(self.problem, self.objective, self.simplex.solve))
            if self.record.z is not None:
                self.tangents.touch(self.record.z)
            self.tree.problem = self.tangents.problem()
        branch_and_bound(self.tree, self._offer, settle=self._settle)

    @property
    def _cutoff(self) -> float:
        return self.record.cutoff - self.objective.offset

    def _offer(self, leaf: Node, found: Solution) -> float:
        self.nodes += 1
        if found.x is not None:
            z = found.x[: self.size]
            if not self.objective.is_linear:
                self.record.offer(z)
            elif self.problem.is_solution(z):
                self.record.attain(self.tree.program(leaf), found)
            is_due = self.propose is not None and self.nodes.bit_count() == 1
            if is_due and self.propose is not None and (near := self.propose(z)) is not None:
                self._search_near(near)
        if self.tangents is not None and self.tree.problem.has_cost:
            self.tangents.consider(found, self.tree.problem, self._cutoff)
            if self.tangents.is_due(self.nodes):
                self.tree.problem = self.tangents.problem()
        return self._cutoff

    def _search_near(self, z: Array) -> None:
        if not np.isfinite(z).all():
            return
        self.record.offer(z)
        gaps = self.problem.gaps(z) / self.simplex.units[self.problem.places]
        tight = np.arange(2) == gaps.argmin(axis=1)[:, None]
        program = self.problem.restricted(tight)
        if (found := self.simplex.solve(program)).x is None:
            return
        x = on_limits(self.problem, program, found.x, self.simplex.units)
        self.record.offer(x)
        if not self.objective.is_linear and self.objective(z)[0] <= self.record.value:
            self._least_on(tight, x)

    def _settle(self, leaf: Node, x: Array) -> None:
        self.tree.settle(leaf, self._least_on(leaf.tight, x[: self.size]) - self.objective.offset)

    def _least_on(self, tight: Array, z: Array) -> float:
        """Search the face on which these limits hold, and return its bound."""
        with suppress(Unproved):
            face = polytope_of(self.problem.restricted(tight), z, self.size, self.size, reduction)
            ended = least_quadratic(self.objective, face, self.tol, self.record.value)
            least = with_error(self.objective, face, ended.minimum)
            self.record.settle(least)
            if ended.ending is not None:
                raise Stop(ended.ending, "The search of a face was cut off.")
            if self.tangents is not None and least.x is self.record.z is not None:
                self.tangents.touch(self.record.z)
            return least.bound
        return -np.inf


class _Tangents:
    """The points at which each square of a convex cost is bounded by its tangent."""

    def __init__(self, envelope: Envelope) -> None:
        self.envelope = envelope
        self.points: list[list[float]] = [[] for _ in range(envelope.forms.shape[0])]
        self.wanted: dict[int, float] = {}  # a further point for some of the squares
        self.rounds = 0

    def touch(self, z: Array) -> None:
        self.wanted |= dict(enumerate((self.envelope.forms @ (z - self.envelope.origin)).tolist()))

    def consider(self, found: Solution, problem: Complementarity, cutoff: float) -> None:
        """Note the tangents that would cut off a ray, or a point that keeps a leaf open."""
        if found.ray is not None:
            way = self.envelope.split(found.ray)[0]
            if way.any():  # far enough along the ray, the tangents outweigh its gain
                points = -2 * (problem.program.cost @ found.ray) * way / (way @ way)
                known = np.array([largest(np.array(own)) for own in self.points])
                points += np.sign(way) * known
                self.wanted |= {int(k): points[k] for k in np.flatnonzero(way)}
        elif found.x is not None:
            forms, squares = self.envelope.split(found.x)
            errors = forms**2 / 2 - squares
            if (
                self.rounds < _FIRST_ROUNDS
                or errors.sum() >= cutoff - problem.program.cost @ found.x
            ):
                worst = np.flatnonzero(errors > _WORTH * largest(errors))
                self.wanted = {int(k): forms[k] for k in worst} | self.wanted

    def is_due(self, nodes: int) -> bool:
        return bool(self.wanted) and self.rounds < _FIRST_ROUNDS + nodes / _NODES_A_ROUND

    def problem(self) -> Complementarity:
        for square, point in self.wanted.items():
            if point and point not in self.points[square]:
                self.points[square] = [*self.points[square][1 - _MOST_TANGENTS :], point]
        self.wanted, self.rounds = {}, self.rounds + 1
        squares = np.arange(len(self.points)).repeat([len(own) for own in self.points])
        return self.envelope.lifted(squares, np.array([p for own in self.points for p in own]))
