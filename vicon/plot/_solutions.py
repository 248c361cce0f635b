"""The equilibria of a model of two variables: their exact set, or what a search finds."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import least_squares

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.interrupts import Clock
from vicon.model.vi import VI
from vicon.plot import _polygon as polygon
from vicon.plot._view import PIXEL, View, coordinates, instance_of
from vicon.proofs.convexity import unproved_roles
from vicon.selection.equilibria import Equilibria
from vicon.solving.evidence import residual_at
from vicon.solving.options import Options
from vicon.symbolic import trees
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_GRID = 33
_MOST_STARTS = 12


def explicit(model: VI) -> tuple[list[Equilibria], list[Array]] | None:
    """The convex pieces of the set of equilibria, and all their vertices, if they are known."""
    instance = instance_of(model, "plane")
    try:
        found = model.equilibria()
        vertices = found.vertices()
    except ModelError:
        return None
    points = [coordinates(instance, {v.id: value for v, value in p.items()}) for p in vertices]
    return list(found.pieces), points or reached_from(model, instance.anchor)


def outline(view: View, found: Equilibria) -> Array:
    """The set's corners, in the window's coordinates."""
    layout = view.instance.layout

    def constraints(x: cp.Expression) -> list[cp.Constraint]:
        def replace(node: Any) -> cp.Expression | None:
            if isinstance(node, cp.Variable) and node.id in layout.index:
                return trees.stand_in(node, x[layout.index[node.id]])
            return None

        return trees.substitute(found.constraints, replace)

    return view.outline(constraints)


def search(model: VI, view: View, known: list[Array]) -> list[Array]:
    """The known equilibria, and others that are reached from the dips of the natural residual."""
    points = list(known)

    def is_new(x: Array) -> bool:
        return all(np.abs((x - other) / view.width).max() > PIXEL for other in points)

    for start in filter(is_new, map(view.point, _dips(view))):
        points += filter(is_new, reached_from(model, start))
    return points


def reached_from(model: VI, start: Array) -> list[Array]:
    """The start, or else the end of a run from it, if that is an equilibrium."""
    instance, x, proved = instance_of(model, "plane"), start, False
    conditions = model._declaration.instance()
    if conditions.layout.size > len(start) or not residual_at(instance, start) <= DEFAULT_TOL:
        options = Options(max_iters=300, start=instance.layout.point(x), check=False, verbose=False)
        outcome = model._attempt(options, Clock())
        if outcome.x is None or not outcome.is_solved:
            return []
        x, proved = outcome.x[: len(start)], outcome.result.status == "optimal"
    proved = proved or not unproved_roles(conditions)
    return [x] if proved or model.verify(instance.layout.point(x)).is_equilibrium else []


def _dips(view: View) -> list[Array]:
    """Zeros of u - project(u - F(u)). A run alone would move away from an unstable one."""
    corners, ticks = view.feasible, np.linspace(0, 1, _GRID)
    grid = np.array([polygon.nearest(corners, np.array([a, b])) for a in ticks for b in ticks])
    forces = np.array([view.operator(u) for u in grid]) * view.width
    sizes = np.linalg.norm(forces, axis=1)
    sizes = sizes[sizes > 0]
    rate = 0.25 / np.median(sizes) if len(sizes) else 1.0

    def residual(u: Array) -> Array:
        force = view.operator(polygon.nearest(corners, u)) * view.width
        if not np.isfinite(force).all():
            return np.ones(2)
        return u - polygon.nearest(corners, u - rate * force)

    heights = np.array([np.linalg.norm(residual(u)) for u in grid])
    lowest = minimum_filter(heights.reshape(_GRID, _GRID), size=3).ravel()
    dips = np.flatnonzero((heights == lowest) & (heights < 0.1))
    dips = dips[np.unique(grid[dips].round(6), axis=0, return_index=True)[1]]
    dips = dips[np.argsort(heights[dips], kind="stable")]
    dips = dips[:: -(-len(dips) // _MOST_STARTS) or 1]
    exact = {"xtol": ROUNDING, "gtol": ROUNDING, "max_nfev": 30}
    return [polygon.nearest(corners, least_squares(residual, u, **exact).x) for u in grid[dips]]
