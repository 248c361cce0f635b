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
from vicon.certify.branching import Node, Tree
from vicon.certify.inexact import Unproved, identity
from vicon.certify.optimum import Goal, Minimum
from vicon.certify.polytope import Polytope
from vicon.certify.quadratic import (
    Quadratic,
    is_bounded_below,
    is_semidefinite,
    is_stationary,
    kkt_problem,
)
from vicon.interrupts import Clock, Stop, checkpoint, limited
from vicon.linear_program import Solution, equilibrate
from vicon.selection.branching import branch_and_bound
from vicon.selection.rays import falling_quadratic
from vicon.selection.vertices import skeleton_of
from vicon.tolerances import ROUNDING

_LOCAL_STEPS = 100
_STARTS = 5  # of the local search, before the branching
_TOUCHING = 1e-9  # a slack below this share of the point's size is taken as zero in local steps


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


def least_quadratic(goal: Goal, polytope: Polytope, tol: float, ceiling: float) -> Branched:
    """The minimum of any linear or quadratic cost. Its bound need not rise above `ceiling`.

    Raises `Unproved` if the cost is neither shown to be bounded below, nor to fall for ever.
    """
    if (f := optimum.expansion(goal, polytope)) is None:
        raise Unproved("the objective is not finite")
    if not (f.matrix.counts.any() or f.slope.counts.any()):
        return Branched(optimum.at_point(goal, polytope.origin), True, None)
    if not f.matrix.counts.any():
        found = Simplex(polytope.program).solve(polytope.minimising(f.slope))
        if (least := optimum.of_linear(goal, polytope, f.slope, found)) is None:
            raise Unproved("a linear program failed")
        return Branched(least, True, None)
    lengths = widths(polytope)
    search = QuadraticSearch(goal, polytope, lengths, tol, ceiling)
    if is_semidefinite(f.matrix) and (least := search.convex()).is_proved:
        return Branched(least, True, None)
    if np.isinf(lengths).any():
        skeleton = None if is_semidefinite(f.matrix) else skeleton_of(polytope)
        if (least := falling_quadratic(f, polytope, skeleton)) is not None:
            return Branched(least, False, None)
        if not is_bounded_below(f, skeleton or skeleton_of(polytope)):
            raise Unproved("the objective is not proved to be bounded below")
    return search.run()


class QuadraticSearch:
    """The cost must be bounded below on the set. `lengths` are the set's `widths`."""

    def __init__(
        self, goal: Goal, polytope: Polytope, lengths: Array, tol: float, ceiling: float = np.inf
    ) -> None:
        self.ceiling = ceiling  # a cost from which the minimum is of no interest
        self.goal, self.tol, self.lengths = goal, tol, lengths
        self.units = equilibrate(polytope.program)[1]
        self.bound = -np.inf  # the best that any tree has proved
        self._centre_on(polytope)
        bends = np.abs(self.matrix) * np.outer(lengths, lengths)
        terms = np.r_[np.abs(self.slope) * lengths, bends.ravel()]
        self.terms = terms[terms > 0].tolist()

    def _centre_on(self, polytope: Polytope) -> None:
        """Around the best point, the rounding of a bound is relative to that point's own terms."""
        f, simplex = optimum.expansion(self.goal, polytope), Simplex(polytope.program)
        assert f is not None
        self.polytope, self.simplex, self.best = polytope, simplex, np.zeros(polytope.size)
        self.f: Quadratic = f
        self.matrix, self.slope = dense(f.matrix.value), dense(f.slope.value)[0]
        self.noise = ROUNDING * self.goal.cost_values.magnitude(polytope.origin)[0]

    def convex(self) -> Minimum:
        """Local steps, and the tangent's bound, which proves their end if the cost is convex."""
        self._improve(self.polytope.interior)
        found = self.simplex.solve(self.polytope.minimising(self.f.gradient(self.best)))
        self.bound = optimum.tangent_bound(self.goal, self.f, self.polytope, self.best, found)
        return self._minimum()

    def run(self) -> Branched:
        ending, rng = None, np.random.default_rng(0)
        try:
            self._improve(self.polytope.interior)
            for cost in rng.standard_normal((_STARTS, self.polytope.size)):
                if (corner := self._corner(cost / self.units)) is not None:
                    self._improve(corner)
            # Products of loose bounds can defeat the solver. The last tree does without them.
            for has_products in (True, True, False):
                if self.best.any():
                    self._centre_on(self.polytope.around(self.best))
                self._branch(has_products)
                if self._minimum().is_proved or self.bound >= self.ceiling:
                    break
        except Stop as stop:
            ending = stop.status
        except KeyboardInterrupt:
            ending = "interrupted"
        with limited(Clock()):
            return Branched(self._minimum(), self._is_stationary(), ending)

    def _branch(self, has_products: bool) -> None:
        problem, size = kkt_problem(self.f, self.polytope, has_products), self.polytope.size
        # A pair of bounds is weighed by the curvature that the distances from them can meet.
        lengths = np.where(np.isfinite(self.lengths), self.lengths, 0.0)
        is_ends = problem.places[:, 0] == problem.places[:, 1]
        weights = np.ones(len(is_ends))
        weights[is_ends] = (np.abs(self.matrix) @ lengths / self.lengths)[
            problem.places[is_ends, 0]
        ]
        tree, cutoff = Tree(problem), self._cutoff()

        def offer(_: Node, found: Solution) -> float:
            nonlocal cutoff
            if found.x is not None and self.f(found.x[:size]) < cutoff:
                self._improve(found.x[:size])
                cutoff = self._cutoff()
            return cutoff

        try:
            branch_and_bound(tree, offer, weights)
        finally:
            self.bound = max(self.bound, optimum.bound_from(self.goal, self.polytope, tree))

    def _allowed(self) -> float:
        return optimum.allowed_gap(self.goal, self.polytope.at(self.best), self.terms, self.tol)

    def _cutoff(self) -> float:
        ceiling = self.ceiling - optimum.at_point(self.goal, self.polytope.origin).bound
        return min(self.f(self.best) - self._allowed() / 4, ceiling + self.noise)

    def _minimum(self) -> Minimum:
        return optimum.of_bound(self.goal, self.polytope, self.best, self.bound, self._allowed())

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
            if self.f(t) < self.f(self.best) - self.noise / 16 and self.polytope.holds(t):
                self.best = t
            checkpoint()
            gradient = dense(self.f.gradient(t).value)[0]
            found = self.simplex.solve(replace(self.polytope.program, cost=gradient))
            if found.x is None:
                return
            way = found.x - t if found.ray is None else found.ray
            gain, bend = -gradient @ way, way @ self.matrix @ way
            if gain <= self.tol * np.abs(gradient) @ np.abs(way):
                return
            if found.ray is None and gain <= self.noise / 16:
                return
            if found.ray is not None and bend <= ROUNDING * abs(way) @ abs(self.matrix) @ abs(way):
                return
            t = found.x if found.ray is None and bend <= gain else t + way * (gain / bend)

    def _on_face(self, t: Array) -> Array:
        """Towards the stationary point of t's face, as far as the set allows and the cost falls."""
        polytope, units = self.polytope, self.units
        rows, matrix = dense(polytope.rows.value) * units, units[:, None] * self.matrix * units
        lengths, scale = np.abs(rows).max(axis=1, initial=0.0), largest(matrix) or 1.0
        for _ in range(len(t) + 1):
            left = (polytope.room - rows @ (t / units)) / lengths
            tight = left <= _TOUCHING * largest(t / units)
            face = rows[tight] / lengths[tight, None]
            system = np.block([[matrix / scale, face.T], [face, np.zeros((len(face),) * 2)]])
            wanted = np.r_[-units * (self.matrix @ t + self.slope) / scale, left[tight]]
            step = np.linalg.lstsq(system, wanted)[0][: len(t)]
            rates = rows @ step / lengths
            blocks = ~tight & (rates > 0)
            length = np.min(left[blocks] / rates[blocks], initial=1.0)
            moved = self._snapped(t + length * units * step)
            rise = self.f(moved) - self.f(t) - self.noise - ROUNDING * abs(self.f(t))
            if polytope.holds(t) and not (rise <= 0 and polytope.holds(moved)):
                break
            t = moved
            if length == 1:
                break
        return snapped if polytope.holds(snapped := self._snapped(t)) else t

    def _snapped(self, t: Array) -> Array:
        """With each entry that is zero or on a bound but for rounding made exactly so."""
        program, near = self.polytope.program, ROUNDING * self.units * largest(t / self.units)
        for level in (0.0, program.lower, program.upper):
            t = np.where(np.abs(t - level) <= near, level, t)
        return np.clip(t, program.lower, program.upper)
