"""Whether a cost's least value over a proved set of equilibria has been found.

Each function here takes one kind of evidence, and returns a `Minimum` whose `bound` it has checked.
The cost is read on the set: whatever all equilibria share counts as a constant.

    linear     a point and a dual vector, or a ray
    convex     a point whose first-order conditions were checked over the set
    concave    all the vertices; the cost must have a limit along every ray
    quadratic  the tree of a branch and bound over the KKT conditions
    any        a ray along which the cost falls for ever
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from vicon.arrays import Array, dense
from vicon.certify.branching import Tree
from vicon.certify.inexact import Inexact, image
from vicon.certify.linear import is_feasible
from vicon.certify.polytope import Polytope
from vicon.certify.quadratic import Quadratic, is_semidefinite
from vicon.certify.rays import affine_nodes, falls_everywhere, limits_along
from vicon.certify.vertices import Skeleton
from vicon.linear_program import Solution
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import selection
from vicon.numeric.operators import Operator
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Space
from vicon.tolerances import ROUNDING


class Values(Protocol):
    def __call__(self, x: Array, /) -> Array: ...

    def magnitude(self, x: Array, /) -> Array: ...


class Goal(Protocol):
    """A cost with its gradient: the `Instance` of an objective, or a plain `Objective`."""

    @property
    def cost_values(self) -> Values: ...

    @property
    def operator(self) -> Operator: ...


@dataclass(frozen=True, eq=False)
class Minimum:
    x: Array | None  # None if it is proved that no point is least
    cost: float  # at x, or else the limit along a ray
    bound: float = -np.inf  # no equilibrium costs less
    is_proved: bool = False  # whether the gap between the two is closed
    ray: tuple[Array, Array] | None = None  # a point and a direction, if a quadratic falls for ever


def degrees(space: Space, forms: Forms, polytope: Polytope) -> Array:
    """Each row's degree as a polynomial on the set, or inf."""
    nodes, matrix, _ = affine_nodes(space, forms)
    shared = nodes[(Inexact.data(matrix) @ polytope.directions).counts == 0]
    return space.graph.degrees(forms, shared)


def expansion(goal: Goal, polytope: Polytope) -> Quadratic | None:
    """The cost's gradient and Hessian in t at the origin, if they are finite."""
    x, moving = polytope.origin, np.flatnonzero(polytope.directions.counts)
    gradient, terms = goal.operator(x)[moving], goal.operator.magnitude(x)[moving]
    if not np.isfinite([gradient, terms]).all():
        return None
    directions, pick = polytope.directions[moving], selection(moving, len(x))
    slope = Inexact.of(gradient[None], ROUNDING / 4 * terms[None]) @ directions
    matrix = directions.T @ image(goal.operator.jacobian(x).between(pick, pick.T), directions)
    matrix = matrix + matrix.T
    return Quadratic(Inexact(matrix.value / 2, matrix.error / 2), slope)


def at_point(goal: Goal, x: Array, gap: float = 0.0) -> Minimum:
    """The minimum at x, once it is checked that no equilibrium is better by more than `gap`."""
    cost = float(goal.cost_values(x)[0])
    rounding = ROUNDING * np.nan_to_num(goal.cost_values.magnitude(x)[0], posinf=0.0)
    return Minimum(x, cost, cost - gap - rounding if np.isfinite(cost) else cost, is_proved=True)


def of_linear(goal: Goal, polytope: Polytope, slope: Inexact, found: Solution) -> Minimum | None:
    if (least := polytope.least(slope, found)) is None:
        return None
    if least.ray is not None:
        return _falling(polytope, least.t, least.ray)
    return at_point(goal, polytope.at(least.t), least.gap)


def _falling(polytope: Polytope, t: Array, ray: Array) -> Minimum:
    way = polytope.directions @ Inexact(ray[:, None], ROUNDING * np.abs(ray[:, None]))
    return Minimum(None, -np.inf, is_proved=True, ray=(polytope.at(t), dense(way.value)[:, 0]))


def of_quadratic_ray(
    f: Quadratic, polytope: Polytope, t: Array, ray: Array | None
) -> Minimum | None:
    """That f has no lower bound, if it bends down along this ray, or falls and does not bend."""
    if ray is None or not (polytope.holds(t) and is_feasible(polytope.program.recession(), ray)):
        return None
    way = Inexact(ray[:, None], polytope.program.rounding * np.abs(ray[:, None]))
    bend, slope = (dense((row @ way).value).item() for row in ((f.matrix @ way).T, f.gradient(t)))
    return _falling(polytope, t, ray) if bend < 0 or (bend == 0 and slope < 0) else None


def tangent_bound(goal: Goal, f: Quadratic, polytope: Polytope, t: Array, found: Solution) -> float:
    """A convex f lies above its tangent at t, whose least value a solver has `found`."""
    slope = f.gradient(t)
    least = polytope.least(slope, found)
    if least is None or least.ray is not None or not is_semidefinite(f.matrix):
        return -np.inf
    fall = dense(slope.value)[0] @ (t - least.t)
    return at_point(goal, polytope.at(t), max(fall, 0.0) + least.gap).bound


def of_convex(goal: Instance, x: Array, error: float) -> Minimum:
    """x is within a relative `error` of a minimum, and a convex cost lies above its tangents."""
    changes = np.abs(goal.operator(x) * x)
    return at_point(goal, x, error * changes[np.isfinite(changes)].sum())


def of_concave(goal: Instance, polytope: Polytope, skeleton: Skeleton) -> Minimum | None:
    """A concave cost is least at a vertex, unless it falls along a ray, and then without bound."""
    assert goal.costs is not None
    points = [polytope.at(vertex.t) for vertex in skeleton.vertices]
    costs = [goal.cost_values(x)[0] for x in points]
    if np.isnan(costs).any():
        return None
    rays = polytope.directions @ skeleton.rays
    ways = (rays.columns(np.array([k])) for k in np.flatnonzero(rays.T.counts))
    inside = polytope.at(polytope.interior)
    limits = [limits_along(goal.space, goal.costs, inside, way)[0] for way in ways]
    if -np.inf in limits:
        return Minimum(None, -np.inf, is_proved=True)
    return None if np.isnan(limits).any() else at_point(goal, points[int(np.argmin(costs))])


def allowed_gap(goal: Goal, x: Array, terms: Sequence[float], tol: float) -> float:
    """The gap up to which x counts as optimal. `terms` are the changes that each term of the cost
    can make over the set.

    It is relative to the value at x, or to the sum of the changes if a constant dwarfs them. So
    neither a loose bound nor a constant widens it. A value of zero leaves only rounding.
    """
    cost, size = goal.cost_values(x)[0], goal.cost_values.magnitude(x)[0]
    floor = min(tol, min(terms, default=0.0) * np.sqrt(ROUNDING * tol))
    return float(max(tol * min(abs(cost), sum(terms)), floor) + 2 * ROUNDING * size)


def bound_from(goal: Goal, polytope: Polytope, tree: Tree) -> float:
    """The tree bounds how far the cost can fall from the origin."""
    return at_point(goal, polytope.origin).bound + tree.bound


def of_bound(goal: Goal, polytope: Polytope, t: Array, bound: float, allowed: float) -> Minimum:
    x = polytope.at(t)
    cost = float(goal.cost_values(x)[0])
    if not (polytope.holds(t) and bound <= cost + allowed):  # no true bound exceeds a point's cost
        return Minimum(x, cost)
    return Minimum(x, cost, min(bound, cost), bool(cost - bound <= allowed))


def with_error(goal: Goal, polytope: Polytope, least: Minimum) -> Minimum:
    """The minimum over a set, with a bound that allows for the error in the set's place."""
    if least.x is None:
        return least
    changes = np.abs(goal.operator(least.x))[: polytope.declared] * polytope.error
    return replace(least, bound=least.bound - changes[np.isfinite(changes)].sum())


def of_pieces(minima: Sequence[Minimum]) -> Minimum | None:
    """The minimum of the pointwise least of several costs, from the minimum of each."""
    best, bound = min(minima, key=lambda m: m.cost), min(m.bound for m in minima)
    if best.cost == -np.inf:
        return best
    if best.x is None:  # each piece must then be unable to reach what this one approaches
        return best if all(m.x is None or m.bound > best.cost for m in minima) else None
    is_proved = all(m.is_proved or m.bound >= best.bound > -np.inf for m in minima)
    return Minimum(best.x, best.cost, bound, is_proved and best.is_proved)


def of_ray(goal: Instance, polytope: Polytope, t: Array, ray: Array | None) -> Minimum | None:
    """That there is no minimum, if the ray from t shows it."""
    if ray is None or not (polytope.holds(t) and is_feasible(polytope.program.recession(), ray)):
        return None
    column = Inexact(ray[:, None], polytope.program.rounding * np.abs(ray[:, None]))
    return along(goal, polytope.at(t), polytope.directions @ column)


def along(goal: Instance, x: Array, direction: Inexact) -> Minimum | None:
    """The same, for a direction in which the equilibria are known to go on for ever."""
    assert goal.costs is not None
    if not (dense(direction.value).any() and np.isfinite(goal.cost_values(x)[0])):
        return None
    limit = float(limits_along(goal.space, goal.costs, x, direction)[0])
    if limit == -np.inf:
        return Minimum(None, limit, is_proved=True)
    return (
        Minimum(None, limit) if np.isfinite(limit) and falls_everywhere(goal, direction) else None
    )
