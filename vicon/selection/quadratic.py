"""The search for the global minimum of a quadratic that is not convex, over a set of equilibria.

Local steps find good points, and branch and bound over the KKT conditions finds the rest and the
bound. `certify/quadratic.py` has the mathematics.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array, dense, largest
from vicon.backends.highs import Simplex
from vicon.certify import optimum
from vicon.certify.branching import Tree
from vicon.certify.inexact import identity
from vicon.certify.optimum import Minimum
from vicon.certify.polytope import Polytope
from vicon.certify.quadratic import Quadratic, is_stationary, kkt_problem
from vicon.interrupts import Clock, Stop, checkpoint, limited
from vicon.numeric.instance import Instance
from vicon.selection.branching import branch_and_bound
from vicon.tolerances import ROUNDING

_LOCAL_STEPS = 100
_STARTS = 5  # of the local search, before the branching
_CENTRES = 3  # how often the problem may be restated around a better point


@dataclass(frozen=True, eq=False)
class Branched:
    minimum: Minimum
    is_stationary: bool
    ending: str | None  # "time_limit" or "interrupted", if the search was cut off


def widths(polytope: Polytope) -> Array:
    """A proved bound on how far each coordinate ranges, or inf."""
    found = polytope.program.upper - polytope.program.lower
    simplex, units = Simplex(polytope.program), identity(polytope.size)
    for entry in np.flatnonzero(np.isinf(found)):
        slopes = units[np.array([entry])], -units[np.array([entry])]
        low, high = (polytope.least(s, simplex.solve(polytope.minimising(s))) for s in slopes)
        if low is not None and high is not None:
            found[entry] = high.t[entry] - low.t[entry] + low.gap + high.gap
    return found


class QuadraticSearch:
    """The cost must be bounded below on the set."""

    def __init__(self, goal: Instance, polytope: Polytope, lengths: Array, tol: float) -> None:
        self.goal, self.tol, self.lengths = goal, tol, lengths
        self._restate(polytope)
        terms = np.r_[
            np.abs(self.slope) * lengths, (np.abs(self.matrix) * np.outer(lengths, lengths)).ravel()
        ]
        self.terms = terms[terms > 0].tolist()

    def _restate(self, polytope: Polytope) -> None:
        """Around the best point, the rounding of a bound is relative to that point's own terms."""
        f = optimum.expansion(self.goal, polytope)
        assert f is not None
        self.polytope, self.simplex = polytope, Simplex(polytope.program)
        self.f: Quadratic = f
        self.matrix, self.slope = dense(f.matrix.value), dense(f.slope.value)[0]
        self.best, self.least = np.zeros(polytope.size), 0.0
        self.tree: Tree | None = None
        self.allowed = np.nan

    def run(self) -> Branched:
        ending = None
        try:
            rng = np.random.default_rng(0)
            for start in range(_STARTS):
                corner = self._corner(
                    rng.standard_normal(len(self.best)) / np.minimum(self.lengths, 1 / ROUNDING)
                )
                self._improve(self.polytope.interior if corner is None or not start else corner)
            for _ in range(_CENTRES):
                self._restate(self.polytope.around(self.best))
                self._branch()
                if self._minimum().is_proved or not self.best.any():
                    break
        except Stop as stop:
            ending = stop.status
        except KeyboardInterrupt:
            ending = "interrupted"
        with limited(Clock()):
            return Branched(self._minimum(), self._is_stationary(), ending)

    def _branch(self) -> None:
        problem, size = kkt_problem(self.f, self.polytope), self.polytope.size
        self.tree = Tree(problem)
        # A pair of bounds is weighed by the curvature that the distances from them can meet.
        lengths = np.where(np.isfinite(self.lengths), self.lengths, 0.0)
        bends = np.abs(self.matrix) @ lengths / self.lengths
        ends = problem.places[:, 0] == problem.places[:, 1]
        weights = np.where(ends, bends[np.where(ends, problem.places[:, 0], 0)], 1.0)
        self.allowed = self._allowed()

        def offer(relaxed: Array) -> float:
            if self.f(relaxed[:size]) < self.least - self.allowed / 4:
                self._improve(relaxed[:size])
                self.allowed = self._allowed()
            return self.least - self.allowed / 4

        branch_and_bound(self.tree, offer, weights)

    def _allowed(self) -> float:
        return optimum.allowed_gap(self.goal, self.polytope.at(self.best), self.terms, self.tol)

    def _minimum(self) -> Minimum:
        bound = -np.inf if self.tree is None else self.tree.bound
        return optimum.of_tree(self.goal, self.polytope, self.best, bound, self._allowed())

    def _is_stationary(self) -> bool:
        slope = self.f.gradient(self.best, self.tol)
        found = self.simplex.solve(self.polytope.minimising(slope))
        return is_stationary(self.f, self.polytope, self.best, found, self.tol)

    def _corner(self, cost: Array) -> Array | None:
        found = self.simplex.solve(replace(self.polytope.program, cost=cost))
        return found.x if found.status == "optimal" else None

    def _improve(self, t: Array) -> None:
        """Frank-Wolfe steps, each after a move to the stationary point of the present face."""
        for _ in range(_LOCAL_STEPS):
            t = self._on_face(t)
            if self.f(t) < self.least and self.polytope.holds(t):
                self.best, self.least = t, self.f(t)
            checkpoint()
            gradient = dense(self.f.gradient(t).value)[0]
            if (corner := self._corner(gradient)) is None:
                return
            way = corner - t
            gain, bend = -gradient @ way, way @ self.matrix @ way
            if gain <= self.tol * np.abs(gradient) @ np.abs(way):
                return
            t = corner if bend <= gain else t + way * (gain / bend)

    def _on_face(self, t: Array) -> Array:
        """Towards the stationary point of t's face, as far as the set allows and the cost falls."""
        program, rows, room = (
            self.polytope.program,
            dense(self.polytope.rows.value),
            self.polytope.room,
        )
        for _ in range(len(t) + 1):
            left = room - rows @ t
            tight = left <= np.sqrt(ROUNDING) * np.abs(rows) @ np.abs(t)
            face, scale = rows[tight], largest(self.matrix) or 1.0
            system = np.block([[self.matrix / scale, face.T], [face, np.zeros((len(face),) * 2)]])
            wanted = np.r_[-(self.matrix @ t + self.slope) / scale, left[tight]]
            step = np.linalg.lstsq(system, wanted)[0][: len(t)]
            rates = rows @ step
            blocks = ~tight & (rates > 0)
            length = np.min(left[blocks] / rates[blocks], initial=1.0)
            moved = t + length * step
            moved = np.clip(
                moved * (np.abs(moved) > ROUNDING * largest(step)), program.lower, program.upper
            )
            is_better = self.f(moved) <= self.f(t) and self.polytope.holds(moved)
            if not is_better and self.polytope.holds(t):
                break
            t = moved
            if length == 1:
                break
        return t
