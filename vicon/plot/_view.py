"""A model of two variables, seen through a window."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends import conic
from vicon.errors import ModelError
from vicon.model.vi import VI
from vicon.numeric.instance import Instance
from vicon.plot import _canvas as canvas
from vicon.plot import _polygon as polygon
from vicon.proofs.refutation.sampling import sampler_of
from vicon.tolerances import DEFAULT_TOL

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[tuple[float, float], tuple[float, float]]

REACH = 10.0  # windows, at which distance an unbounded set is cut off
_MARGIN = 0.05
PIXEL = 1e-3  # of the window


def instance_of(model: Any, function: str) -> Instance:
    if not isinstance(model, VI):
        raise ModelError(
            f"plot.{function} takes a Game or a VI, not {canvas.kind(model)}. "
            "For a Problem, give the model that it selects from."
        )
    instance = model._declaration.instance()
    if instance.coupling is None or instance.coupling.is_direct:
        return instance
    eliminated = instance.coupling.eliminated() if instance.coupling.has_plain_form else None
    if eliminated is None or not eliminated.is_whole:
        raise ModelError(
            f"plot.{function} needs one convex feasible set for all players, and a formula for "
            "each state. Here a set moves with prices or with rivals, or a state has no formula."
        )
    return eliminated.instance


@dataclass(frozen=True, eq=False)
class View:
    """Geometry is done in the window's own coordinates u, which run from 0 to 1 across it."""

    instance: Instance
    low: Array
    width: Array

    def to_data(self, u: Array) -> Array:
        return self.low + self.width * u

    def to_window(self, x: Array) -> Array:
        return (x - self.low) / self.width

    def outline(self, constraints: Callable[[cp.Expression], list[cp.Constraint]]) -> Array:
        u = cp.Variable(2)
        x = self.low + cp.multiply(self.width, u)
        return polygon.outline(u, [*constraints(x), u >= -REACH, u <= 1 + REACH])

    @cached_property
    def feasible(self) -> Array:
        corners = self.outline(self.instance.feasible.constraints)
        if not len(corners) or (corners.min(axis=0) > 1).any() or (corners.max(axis=0) < 0).any():
            raise ModelError("no feasible point lies within these limits. Widen them.")
        return corners

    def point(self, u: Array) -> Array:
        """A point of `feasible` in the user's units, where rounding must not cross a bound."""
        return np.clip(self.to_data(u), self.instance.feasible.lower, self.instance.feasible.upper)

    def operator(self, u: Array) -> Array:
        """F, or NaN where it is not defined."""
        value = sampler_of(self.instance).value(self.point(u))
        return np.full(2, np.nan) if value is None else value

    def frame(self, ax: Axes) -> None:
        names = map(canvas.text, self.instance.layout.labelled())
        ax.set(**dict(zip(("xlabel", "ylabel"), names, strict=True)))
        ax.set(xlim=(self.low[0], self.low[0] + self.width[0]))
        ax.set(ylim=(self.low[1], self.low[1] + self.width[1]))


def given_view(instance: Instance, limits: Any) -> View:
    try:
        ends = np.array(limits, float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.shape != (2, 2) or not np.isfinite(ends).all() or (ends[:, 0] >= ends[:, 1]).any():
        raise ModelError(
            f"limits must be ((left, right), (bottom, top)), finite and rising, not {limits!r}."
        )
    return View(instance, ends[:, 0], ends[:, 1] - ends[:, 0])


def fitted_view(instance: Instance, points: Sequence[Array]) -> View:
    """All of the feasible set, or where that has no end, the points with room around them."""
    low, high = _box(instance)
    shown = np.reshape([p for p in points if np.isfinite(p).all()] or [instance.anchor], (-1, 2))
    least = np.where(np.isfinite(low), low, shown.min(axis=0))
    most = np.where(np.isfinite(high), high, shown.max(axis=0))
    least, most = np.minimum(least, shown.min(axis=0)), np.maximum(most, shown.max(axis=0))
    room, size = most - least, np.maximum(np.abs(least), np.abs(most))
    noise = DEFAULT_TOL * np.maximum(size, PIXEL * (size.max() or 1.0))
    fallback = np.where(size > noise, size, room.max() if (room > noise).any() else 1.0)
    room = np.where(room > noise, room, fallback)
    free = ~np.isfinite(low) & ~np.isfinite(high)
    least = least - np.isinf(low) * np.where(free, 0.6, 1.5) * room
    most = most + np.isinf(high) * np.where(free, 0.6, 1.5) * room
    margin = np.where(most - least > noise, _MARGIN * (most - least), room / 2)
    return View(instance, least - margin, most - least + 2 * margin)


def _box(instance: Instance) -> tuple[Array, Array]:
    """The smallest box around the feasible set."""
    feasible = instance.feasible
    ends = np.array([feasible.lower, feasible.upper])
    if feasible.is_polyhedral and not len(feasible.linear.rhs):
        return ends[0], ends[1]
    x, direction = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(direction @ x), feasible.constraints(x))
    for side, axis in np.ndindex(2, 2):
        direction.value = (1 - 2 * side) * np.eye(2)[axis]
        if conic.solve(problem) == cp.OPTIMAL:
            ends[side, axis] = np.array(x.value)[axis]
    return ends[0], ends[1]


def coordinates(instance: Instance, values: Any) -> Array:
    """A point, given as values by variable id, as x."""
    layout = instance.layout
    x = np.zeros(layout.size)
    for key, variable in layout.variables.items():
        if key not in values:
            raise ModelError(
                f"a result has no value for {variable.name()}. It must come from this model, or "
                "from a Problem over it."
            )
        x[layout.index[key]] = np.ravel(values[key], order="F")
    return x
