"""The global minimum of a cost over an explicit set of equilibria."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, largest
from vicon.formulation.declaration import Declaration
from vicon.formulation.kinks import branches
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock
from vicon.numeric.instance import OBJECTIVE, Instance, Role
from vicon.numeric.jacobian import selection
from vicon.numeric.runaway import has_floor, limit
from vicon.numeric.sets import ConvexSet, linear_map
from vicon.proofs.convexity import curvature
from vicon.selection import quadratic
from vicon.selection.explicit import ExplicitSet
from vicon.selection.quadratic import Quadratic
from vicon.selection.vertices import Generators, generators
from vicon.solving.choice import CONVEX
from vicon.solving.options import Options
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import LINEAR
from vicon.symbolic.layout import Layout

BRANCHING_SECONDS = 20.0  # for branch and bound, when no time limit is given


@dataclass(frozen=True, eq=False)
class Found:
    x: Array | None  # None if the cost has no minimum
    cost: float  # or what the cost approaches
    method: str
    doubt: str = ""  # why x is not certified, if it is not
    status: str = "stationary"  # with a doubt


class Search:
    """Works in a variable y of its own, for the entries of x that differ between equilibria."""

    def __init__(self, equilibria: ExplicitSet, feasible: ConvexSet, clock: Clock, tol: float):
        self.set, self.feasible, self.clock, self.tol = equilibria, feasible, clock, tol
        self.polytope, free = equilibria.polytope, equilibria.free
        self.y = cp.Variable(len(free), name="equilibrium")
        centre = self.polytope.centre()
        self.constraints, extra = equilibria.describe(self.y, centre)
        self.layout = Layout((v, np.arange(v.size)) for v in (self.y, *(v for v, _ in extra)))
        self.inside = np.concatenate([equilibria.point(centre)[free], *(at for _, at in extra)])
        self.centre = centre

    def minimise(self, cost: cp.Expression) -> Found | None:
        """None if no global method applies to this cost."""
        fixed, free = self.set.origin.copy(), self.set.free
        fixed[free] = 0
        x = selection(free, len(fixed)).T @ self.y + fixed
        return self._minimise(self.feasible.copies([cost], x)[0])

    def _minimise(self, cost: cp.Expression) -> Found | None:
        self.clock.check_time()
        role = Role(OBJECTIVE, np.arange(self.layout.size), cp.Minimize(cost))
        held = [(constraint, "the equilibria", 1.0) for constraint in self.constraints]
        model = Declaration(self.layout, held, [role], inside=self.inside)
        instance = model.instance()
        if model.has_kinks:
            return self._kinked(model, instance, cost)
        if (f := self._quadratic(instance)) is not None:
            return self._least_quadratic(*f, instance)
        shape = curvature(instance)
        if shape in CONVEX:
            return self._convex(instance, instance)
        return self._concave(instance) if shape == "concave" else None

    def _cost(self, instance: Instance, x: Array) -> float:
        y = np.concatenate([x[self.set.free], self.inside[self.y.size :]])
        return float(instance.cost_values(y)[0])

    def _at(self, instance: Instance, t: Array | None, method: str) -> Found:
        if t is None:
            return Found(None, -np.inf, method)
        return Found(x := self.set.point(t), self._cost(instance, x), method)

    def _quadratic(self, instance: Instance) -> tuple[Quadratic, Quadratic] | None:
        """The cost in t and bounds on its coefficients' errors, if it is quadratic.

        What all equilibria share counts as constant.
        """
        space, graph, count = instance.space, instance.space.graph, self.y.size
        assert instance.costs is not None
        nodes = graph.reachable(instance.costs.nodes)
        nodes = nodes[(graph["kind"][nodes] == LINEAR) & graph["varies"][nodes]]
        written = graph.inline(Forms.of(nodes))
        curved = np.bincount(written.rows, graph["kind"][written.nodes] > LINEAR, len(nodes))
        nodes = nodes[curved == 0]
        unit, directions = self.set.unit[self.set.free], self.set.directions[self.set.free]
        maps = linear_map(space, Forms.of(nodes))[0][:, :count]
        noise = 10 * self.polytope.noise
        frozen = nodes[np.linalg.norm(maps @ directions, axis=1) <= noise * (abs(maps) @ unit)]
        if graph.degrees(instance.costs, frozen)[0] > 2:
            return None
        jacobian = instance.operator.jacobian(self.inside).part(np.arange(count))
        gradient = instance.operator(self.inside)[:count]
        terms = instance.operator.magnitude(self.inside)[:count]
        # Each entry is judged by the terms that it is made of, so that none hides beside another.
        share = directions != 0
        share = unit[:, None] * share / np.sqrt(np.maximum(share.sum(axis=0), 1))
        matrix, slope = directions.T @ (jacobian @ directions), gradient @ directions
        sizes = share.T @ (jacobian.absolute @ share)
        rounding = noise * np.abs(gradient) @ share + 1e-14 * terms @ share
        matrix = (matrix + matrix.T) / 2
        matrix *= np.abs(matrix) > noise * (sizes + sizes.T) / 2
        slope *= np.abs(slope) > rounding
        error = Quadratic(noise * (sizes + sizes.T) / 2, rounding)
        return Quadratic(matrix, slope - matrix @ self.centre), error

    def _least_quadratic(self, f: Quadratic, error: Quadratic, instance: Instance) -> Found | None:
        if not f.matrix.any():
            return self._at(instance, self.polytope.least(f.slope, error.slope), "convex")
        if quadratic.is_semidefinite(f.matrix, error.matrix):
            return self._convex(instance, instance)
        if quadratic.is_semidefinite(-f.matrix, error.matrix) and (
            found := self._concave(instance)
        ):
            return found
        clock = Clock(
            self.clock.remaining if self.clock.time_limit is not None else BRANCHING_SECONDS
        )
        least = quadratic.minimise(f, self.polytope, clock)
        if least is None:
            return self._over_rays(f, error, instance, clock)
        return self._branched(least, instance)

    def _branched(self, least: quadratic.Minimum, instance: Instance) -> Found:
        found = self._at(instance, least.t, "branch-and-bound")
        if not least.gap:
            return found
        doubt = f"branch and bound ran out of time with a gap of {least.gap:.6g} in the objective"
        return replace(
            found, doubt=doubt, status="stationary" if least.is_stationary else "time_limit"
        )

    def _over_rays(
        self, f: Quadratic, error: Quadratic, instance: Instance, clock: Clock
    ) -> Found | None:
        """An unbounded set: the cost falls along a ray, or the rays can be cut off, or neither."""
        if (hull := self._generators) is None:
            return None
        rays = np.vstack([hull.rays, hull.lines, -hull.lines])
        rays *= np.abs(rays) > 10 * self.polytope.noise
        loose, lengths = error.matrix + 1e-9 * np.abs(f.matrix), np.abs(rays)
        small = lengths @ loose @ lengths.T
        level = lengths @ (loose.sum(axis=1) * (1 + largest(hull.points)) + error.slope)
        level += 1e-9 * lengths @ np.abs(f.slope)
        bends = rays @ f.matrix @ rays.T
        slopes = rays @ (f.matrix @ hull.points.T + f.slope[:, None])
        own = np.maximum(np.diag(bends), 0)
        curved = own > np.diag(small)
        falls = (bends < -np.sqrt(np.outer(own, own)) - small).any()
        if falls or (~curved & (slopes.min(axis=1) < -level)).any():
            return self._at(instance, None, "vertices")
        if (bends < -small).any():
            return None
        # No ray lowers the cost beyond the reach at which its own curvature has made up its slope.
        reach = (
            largest(hull.points)
            + (2 * np.maximum(-slopes.min(axis=1), 0)[curved] / own[curved]).sum()
        )
        box = np.vstack([np.eye(len(f.slope)), -np.eye(len(f.slope))]) @ self.polytope.basis.T
        least = quadratic.minimise(
            f, self.polytope.cut(box, np.full(len(box), 2 * reach + 1)), clock
        )
        return None if least is None else self._branched(least, instance)

    @cached_property
    def _generators(self) -> Generators | None:
        return generators(self.polytope, self.clock)

    def _concave(self, instance: Instance) -> Found | None:
        """A concave cost is least at a vertex, unless it falls along a ray, and then for ever."""
        if (hull := self._generators) is None:
            return None
        found = [self._at(instance, t, "vertices") for t in hull.points]
        if any(np.isnan(each.cost) for each in found):
            return None
        best = min(range(len(found)), key=lambda number: found[number].cost)
        start, size = hull.points[best], 1 + largest(hull.points)
        rays = (*hull.rays, *hull.lines, *-hull.lines)
        falls = [self._falls(instance, start, size * ray) for ray in rays]
        if any(falls):
            return self._at(instance, None, "vertices")
        return None if None in falls else found[best]

    def _falls(self, instance: Instance, t: Array, ray: Array) -> bool | None:
        """True if the cost is seen to drop along a ray, and False if it is proved not to."""
        free, noise = self.set.free, 10 * self.polytope.noise
        way = self.polytope.basis[free] @ ray
        way = self.set.unit[free] * way * (np.abs(way) > noise * np.linalg.norm(ray))
        start = np.concatenate([self.set.point(t)[free], self.inside[self.y.size :]])
        way, cost = np.pad(way, (0, len(start) - len(way))), instance.cost_values
        reach = np.pad(self.set.unit[free], (0, len(start) - len(free))) * (way != 0)
        if has_floor(instance, np.where(way < 0, -np.inf, start), np.where(way > 0, np.inf, start)):
            return False
        first = cost(start)[0]
        for length in 10.0 ** np.r_[0:20:0.25, 20:101:10]:
            far = start + length * way
            slopes = np.nan_to_num(instance.operator.magnitude(far))
            drift = noise * length * np.linalg.norm(ray) * slopes @ reach
            rounding = 1e-12 * (cost.magnitude(far)[0] + abs(first))
            if -np.inf < cost(far)[0] < first - drift - rounding:
                return True
        return None

    def _convex(
        self, instance: Instance, plain: Instance, start: Array | None = None
    ) -> Found | None:
        """A point that meets the first-order conditions, which for a convex cost is the minimum."""
        given = None if start is None else {self.y: start[self.set.free]}
        options = Options(tol=min(self.tol, 1e-8), start=given, check=False, verbose=False)
        outcome = attempt(Task(instance), options, self.clock)
        if outcome.result.status == "interrupted":
            raise KeyboardInterrupt
        self.clock.check_time()
        if outcome.result.status == "no_equilibrium" and start is None:
            assert outcome.runaway is not None
            return Found(None, limit(plain, *outcome.runaway), "convex")
        if outcome.x is None or not outcome.is_solved:
            return None
        x = self.set.origin.copy()
        x[self.set.free] = outcome.x[: self.y.size]
        return Found(x, self._cost(plain, x), "convex")

    def _kinked(self, model: Declaration, instance: Instance, cost: cp.Expression) -> Found | None:
        (epigraph,) = model.epigraphs
        if epigraph.wrong:
            concave = trees.keeps_meaning(cost) and cost.is_concave()
            if concave and (found := self._concave(instance)):
                return found
            each = [self._minimise(branch) for branch in branches(cost) or ()]
            known = [found for found in each if found is not None]
            if not known or (len(known) < len(each) and all(f.x is not None for f in known)):
                return None
            best = min(known, key=lambda found: found.cost)
            doubts = [found.doubt for found in known if found.doubt and best.x is not None]
            return replace(best, doubt=doubts[0]) if doubts else best
        smooth = model.smooth.instance()
        if self._is_convex(model, smooth):
            return self._convex(smooth, instance)
        rng = np.random.default_rng(0)
        ends = [self.polytope.lowest(rng.standard_normal(self.polytope.size)) for _ in range(8)]
        starts = [self.centre, *(0.9 * t + 0.1 * self.centre for t in ends if t is not None)]
        each = [self._convex(smooth, instance, self.set.point(t)) for t in starts]
        if not (known := [found for found in each if found is not None]):
            return None
        doubt = (
            "the objective has kinks and is not proved convex; this is the best of several starts"
        )
        return replace(min(known, key=lambda found: found.cost), doubt=doubt, method="eg")

    def _is_convex(self, model: Declaration, smooth: Instance) -> bool:
        """Whether the cost around the kinks, and every piece of them, is convex along the set."""
        if trees.keeps_meaning(model.roles[0].expression) and model.roles[0].expression.is_convex():
            return True
        (epigraph,) = model.epigraphs
        curved = [piece for piece in epigraph.pieces if not piece.is_affine()]
        entries = (cp.vec(piece, "F")[k] for piece in curved for k in range(piece.size))
        for part in (epigraph.rest, *entries):
            declared = declare_objective(model, cp.Minimize(part))
            if (
                curvature(declared.place(smooth.feasible, declared.parameter_values()))
                not in CONVEX
            ):
                return False
        return True
