"""The search for the global minimum of a cost over an explicit set of equilibria.

It gathers the evidence that fits the cost's shape on the set. `certify/optimum.py` decides.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends import highs
from vicon.certify import optimum
from vicon.certify.inexact import Unproved
from vicon.certify.optimum import Minimum
from vicon.certify.polytope import Polytope
from vicon.certify.quadratic import Quadratic, is_bounded_below, is_semidefinite
from vicon.certify.vertices import Skeleton
from vicon.formulation.declaration import Declaration
from vicon.formulation.kinks import branches
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock, limited
from vicon.numeric.instance import OBJECTIVE, Instance
from vicon.numeric.jacobian import selection
from vicon.numeric.roles import Role
from vicon.proofs.convexity import curvature
from vicon.selection.explicit import coordinates, describe
from vicon.selection.quadratic import QuadraticSearch, widths
from vicon.selection.rays import falling_ray
from vicon.selection.vertices import skeleton_of
from vicon.solving.choice import CONVEX
from vicon.solving.options import Options
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.layout import Layout
from vicon.tolerances import DEFAULT_TOL

BRANCHING_SECONDS = 20.0  # for branch and bound, when no time limit is given
_MOST_DENSE = 1000  # coordinates, for which a quadratic's matrix is examined
_STARTS = 8


@dataclass(frozen=True, eq=False)
class Found:
    minimum: Minimum
    method: str
    doubt: str = ""  # why the minimum is not proved, if it is not
    status: str = "stationary"  # if it is not
    has_hidden: bool = False  # whether the point's hidden entries belong to an equilibrium too


def cut_off(least: Minimum, ending: str | None) -> str:
    """Why branch and bound has not proved its minimum."""
    why = {"time_limit": "ran out of time", "interrupted": "was interrupted"}.get(
        ending or "", "ended"
    )
    if least.x is None:
        return f"branch and bound {why} before it found an equilibrium"
    if least.bound == -np.inf:
        return f"branch and bound {why} with no bound on the objective"
    return f"branch and bound {why} with a gap of {least.cost - least.bound:.6g} in the objective"


def _found(minimum: Minimum | None, method: str) -> Found | None:
    return None if minimum is None else Found(minimum, method)


class Search:
    def __init__(self, polytope: Polytope, model: Declaration, clock: Clock, tol: float) -> None:
        self.polytope, self.model, self.clock, self.tol = polytope, model, clock, tol

    def minimise(self, goal: Instance, has_kinks: bool) -> Found | None:
        """None if no global method applies to this cost."""
        assert goal.costs is not None
        self.clock.check_time()
        degree = optimum.degrees(goal.space, goal.costs, self.polytope)[0]
        if not degree:
            return Found(optimum.at_point(goal, self.polytope.origin), "convex")
        is_quadratic = degree <= 2 and not has_kinks
        is_small = degree == 1 or self.polytope.size <= _MOST_DENSE
        if is_quadratic and is_small and (f := optimum.expansion(goal, self.polytope)):
            return self._quadratic(goal, f) if f.matrix.counts.any() else self._linear(goal, f)
        program = self._over_set(goal)
        if program.has_kinks:
            return self._kinked(goal, program)
        shape = curvature(program.instance())
        if shape in CONVEX:
            return self._convex(goal, program)
        f = optimum.expansion(goal, self.polytope) if is_quadratic and not is_small else None
        if f is not None and not f.matrix.counts.any():
            return self._linear(goal, f)
        return self._concave(goal) if shape == "concave" else None

    def _linear(self, goal: Instance, f: Quadratic) -> Found | None:
        found = highs.solve(self.polytope.minimising(f.slope))
        return _found(optimum.of_linear(goal, self.polytope, f.slope, found), "convex")

    def _over_set(self, goal: Instance) -> Declaration:
        """The cost as a program of its own, in the entries of x that differ between equilibria."""
        fixed, free = self.polytope.origin.copy(), self.polytope.free
        fixed[free], y = 0, cp.Variable(len(free), name="equilibrium")
        described, role = describe(self.polytope, y), goal.roles[0]
        variables = [y] if described.hidden is None else [y, described.hidden]
        layout = Layout((v, np.arange(v.size)) for v in variables)
        x = selection(free, len(fixed)).T @ y + fixed
        (cost,) = goal.feasible.copies([_with_values(cost_of(role), goal)], x)
        held = [(constraint, "the equilibria", 1.0) for constraint in described.constraints]
        own = Role(OBJECTIVE, np.arange(layout.size), cp.Minimize(cost))
        return Declaration(layout, held, [own], inside=described.interior)

    def _quadratic(self, goal: Instance, f: Quadratic) -> Found | None:
        if is_semidefinite(f.matrix):
            return self._convex(goal, self._over_set(goal))
        if is_semidefinite(-f.matrix) and (found := self._concave(goal)):
            return found
        lengths = widths(self.polytope)
        if np.isinf(lengths).any() and not (self._skeleton and is_bounded_below(f, self._skeleton)):
            return _found(falling_ray(goal, self.polytope, skeleton=self._skeleton), "vertices")
        with limited(self.clock if self.clock.time_limit is not None else Clock(BRANCHING_SECONDS)):
            ended = QuadraticSearch(goal, self.polytope, lengths, self.tol).run()
        least, doubt = ended.minimum, cut_off(ended.minimum, ended.ending)
        is_local = ended.is_stationary and ended.ending != "interrupted"
        status = "stationary" if is_local else ended.ending or "numerical_error"
        return Found(least, "branch-and-bound", doubt, status)

    @cached_property
    def _skeleton(self) -> Skeleton | None:
        try:
            return skeleton_of(self.polytope)
        except Unproved:
            return None

    def _concave(self, goal: Instance) -> Found | None:
        if self._skeleton is None:
            return None
        return _found(optimum.of_concave(goal, self.polytope, self._skeleton), "vertices")

    def _convex(
        self, goal: Instance, program: Declaration, start: Array | None = None
    ) -> Found | None:
        """A point that meets the first-order conditions, which for a convex cost is the minimum."""
        free, y = self.polytope.free, next(iter(program.layout.variables.values()))
        given = None if start is None else {y: start[free]}
        options = Options(tol=min(self.tol, DEFAULT_TOL), start=given, check=False, verbose=False)
        outcome = attempt(Task(program.smooth.instance()), options, self.clock)
        if outcome.result.status == "interrupted":
            raise KeyboardInterrupt
        self.clock.check_time()
        x, reached = self.polytope.origin.copy(), outcome.x
        if reached is None and outcome.runaway is not None:
            reached = outcome.runaway[1]
        if reached is not None:
            x = self.polytope.at(coordinates(self.polytope, reached))
            x[free] = reached[: len(free)]
        if outcome.is_solved:
            return Found(optimum.of_convex(goal, x, outcome.result.residual), "convex")
        return _found(falling_ray(goal, self.polytope, far=x), "convex")

    def _kinked(self, goal: Instance, program: Declaration) -> Found | None:
        (epigraph,), cost = program.epigraphs, program.roles[0].expression
        if epigraph.wrong:
            is_concave = trees.keeps_meaning(cost) and cost.is_concave()
            return (self._concave(goal) if is_concave else None) or self._piecewise(goal)
        if _is_convex(program):
            return self._convex(goal, program)
        return self.locally(goal, "the objective has kinks and is not proved convex")

    def locally(
        self, goal: Instance, why: str = "the objective is not proved convex"
    ) -> Found | None:
        """The best of the local minima from several starts."""
        if (program := self._over_set(goal)).has_kinks and program.epigraphs[0].wrong:
            return None
        rng, inside = np.random.default_rng(0), self.polytope.interior
        costs = rng.standard_normal((_STARTS, self.polytope.size))
        ends = [highs.solve(replace(self.polytope.program, cost=cost)).x for cost in costs]
        starts = [inside, *(0.9 * t + 0.1 * inside for t in ends if t is not None)]
        each = [self._convex(goal, program, self.polytope.at(t)) for t in starts]
        if not (known := [found.minimum for found in each if found is not None]):
            return None
        if (best := min(known, key=lambda minimum: minimum.cost)).x is None:
            return Found(best, "eg")
        doubt = f"{why}; this is the best of several starts"
        return Found(Minimum(best.x, best.cost), "eg", doubt)

    def _piecewise(self, goal: Instance) -> Found | None:
        """The least over the choices of a piece for each kink that bends down."""
        each = []
        for piece in branches(cost_of(goal.roles[0])) or ():
            outer = declare_objective(self.model, cp.Minimize(piece))
            each.append(self.minimise(outer.place(goal.feasible, goal.values), outer.has_kinks))
        known = [found for found in each if found is not None]
        if not known:
            return None
        best = min(known, key=lambda found: found.minimum.cost)
        if best.minimum.cost == -np.inf:
            return best
        if len(known) < len(each):
            return None
        weakest = min(known, key=lambda found: found.minimum.is_proved)
        least = optimum.of_pieces([found.minimum for found in known])
        return None if least is None else Found(least, best.method, weakest.doubt, weakest.status)


def cost_of(role: Role) -> cp.Expression:
    """The objective, as an expression to minimise."""
    return role.expression if role.sign > 0 else -role.expression


def _with_values(cost: cp.Expression, goal: Instance) -> cp.Expression:
    def number(node: object) -> cp.Expression | None:
        is_parameter = isinstance(node, cp.Parameter)
        return cp.Constant(trees.evaluate([node], goal.values)[0]) if is_parameter else None

    return trees.substitute([cost], number)[0]


def _is_convex(program: Declaration) -> bool:
    """Whether the cost around the kinks, and every piece of them, is convex along the set."""
    cost, (epigraph,) = program.roles[0].expression, program.epigraphs
    if trees.keeps_meaning(cost) and cost.is_convex():
        return True
    curved = [piece for piece in epigraph.pieces if not piece.is_affine()]
    entries = (cp.vec(piece, "F")[k] for piece in curved for k in range(piece.size))
    feasible = program.smooth.instance().feasible
    parts = (declare_objective(program, cp.Minimize(part)) for part in (epigraph.rest, *entries))
    return all(curvature(part.place(feasible, part.parameter_values())) in CONVEX for part in parts)
