"""The picture of a game or a VI of two variables."""

from __future__ import annotations

from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.model.game import Game
from vicon.model.vi import VI
from vicon.numeric.instance import Instance
from vicon.plot import _canvas as canvas
from vicon.plot import _polygon as polygon
from vicon.plot import _solutions as solutions
from vicon.plot._responses import response_curve
from vicon.plot._view import Limits, View, coordinates, fitted_view, given_view, instance_of
from vicon.result import Result
from vicon.selection.equilibria import Equilibria

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ARROWS = 14  # along each side


def plane(
    model: VI,
    results: canvas.Results = (),
    *,
    limits: Limits | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A model of two variables: its feasible set, field, best responses and equilibria.

    The arrows point along -F, the way in which the players would like to move. Where the set of
    equilibria is not explicit, a search finds some, and the legend says "equilibria found".
    The variables keep their values.

    Args:
        model: A `Game` or a `VI` with two scalar variables, or one of two entries.
        results: A `Result`, a list of them or `{label: Result}`, from this model or a `Problem`
            over it. Each is drawn as its recorded iterates, which end in a diamond.
        limits: `((left, right), (bottom, top))`. By default the picture holds the feasible set,
            or where that has no end, the equilibria and the iterates.
        ax: The axes to draw on; by default those of a new figure.
    """
    canvas.require_axes(ax)
    with np.errstate(all="ignore"):
        instance = instance_of(model, "plane")
        if (size := instance.layout.size) != 2:
            raise ModelError(
                f"plot.plane draws a model of two scalar variables, and this one has {size}. "
                "Fix the others as parameters, or write a choice of two actions as p and 1 - p."
            )
        paths = [(label, _path(instance, result)) for label, result in canvas.labelled(results)]
        given = None if limits is None else given_view(instance, limits)
        view, parts, is_whole = _equilibria(model, given, [x for _, xs in paths for x in xs])
        feasible, arrows = view.to_data(view.feasible), _field(view)
        players = model._names() if isinstance(model, Game) and model._count == 2 else []
        curves = [view.to_data(response_curve(view, k)) for k in range(len(players))]

    ax = canvas.axes(ax, width=1.1)
    if len(feasible) > 2:
        ax.fill(*feasible.T, facecolor="0.95", edgecolor="0.6", label="feasible set")
    else:
        style: dict[str, Any] = {"marker": "o", "markersize": 12} if len(feasible) == 1 else {}
        ax.plot(*feasible.T, color="0.85", linewidth=9, label="feasible set", zorder=0.9, **style)
    if len(arrows):
        ax.quiver(
            *arrows.T, angles="xy", scale_units="xy", scale=1, pivot="mid", color="0.65",
            width=0.004, headwidth=4,
        )  # fmt: skip
    for k, (player, curve) in enumerate(zip(players, curves, strict=True)):
        name = canvas.text(player)
        # The second curve is dashed, so that both show where they run together.
        ax.plot(
            *curve.T, color=(canvas.BLUE, canvas.RED)[k], linestyle=("-", "--")[k], linewidth=2,
            marker="s" if len(curve) == 1 else "", zorder=2.2, label=f"best response of {name}",
        )  # fmt: skip
    for number, corners in enumerate(parts):
        label = "equilibrium" if len(parts) == len(corners) == 1 else "equilibria"
        label = "_further" if number else label if is_whole else "equilibria found"
        _draw_equilibria(ax, corners, is_whole, label)
    colors = cycle([canvas.GREEN, canvas.PINK, canvas.AMBER, "#56b4e9", "#7f3c8d"])
    for (label, path), color in zip(paths, colors, strict=False):
        ax.plot(*path.T, ".-", color=color, linewidth=1, markersize=4, zorder=3, label=label)
        ax.plot(*path[-1:].T, "D", color=color, markeredgecolor="white", markersize=6, zorder=4)
    view.frame(ax)
    canvas.legend_beside(ax)
    return ax


def _path(instance: Instance, result: Result) -> Array:
    """The recorded iterates, and the result's point."""
    if result._values is None and not result._path:
        raise ModelError(f"a result with the status {result.status} has no point to draw.")
    rows = [*result._path, *([] if result._values is None else [result._values])]
    path = np.array([coordinates(instance, values) for values in rows])
    return path[:-1] if len(path) > 1 and (path[-1] == path[-2]).all() else path


def _equilibria(
    model: VI, given: View | None, shown: list[Array]
) -> tuple[View, list[Array], bool]:
    """The view, and the corners of all the pieces (True) or the points that were found (False)."""
    instance = instance_of(model, "plane")
    if (described := solutions.explicit(model)) is not None:
        pieces, points = described
        view = given or fitted_view(instance, points + shown)
        return view, [_corners(view, piece) for piece in pieces], True
    # A first equilibrium tells the scale on which to look for others.
    first = [] if given else solutions.reached_from(model, instance.anchor)
    view = given or fitted_view(instance, first + shown)
    points = solutions.search(model, view, first)
    return given or fitted_view(instance, points + shown), [np.reshape(points, (-1, 2))], False


def _corners(view: View, piece: Equilibria) -> Array:
    if not piece.is_unique:
        return view.to_data(solutions.outline(view, piece))
    (point,) = piece.vertices()
    return coordinates(view.instance, {v.id: value for v, value in point.items()})[None]


def _draw_equilibria(ax: Axes, corners: Array, is_whole: bool, label: str) -> None:
    if not len(corners):
        return
    if not is_whole or len(corners) == 1:
        ax.plot(*corners.T, "o", color="black", markersize=9, zorder=2.5, label=label)
    elif len(corners) == 2:
        style: dict[str, Any] = {"linewidth": 6, "solid_capstyle": "round", "zorder": 2.1}
        ax.plot(*corners.T, color="black", label=label, **style)
    else:
        ax.fill(*corners.T, facecolor=(0, 0, 0, 0.3), edgecolor="black", label=label)


def _field(view: View) -> Array:
    """Rows (x, y, dx, dy): arrows along -F, equally long in the window's coordinates."""
    corners, ticks = view.feasible, (np.arange(_ARROWS) + 0.5) / _ARROWS
    grid = np.array([(a, b) for a in ticks for b in ticks])
    feet = np.array([polygon.nearest(corners, u) for u in grid])
    near = np.linalg.norm(feet - grid, axis=1) <= (0 if len(corners) > 2 else 0.5 / _ARROWS)
    feet = feet[near]
    moves = -np.reshape([view.operator(u) for u in feet], (-1, 2)) / view.width
    lengths = np.hypot(*moves.T)
    drawn = np.isfinite(lengths) & (lengths > 0)
    moves = moves[drawn] / lengths[drawn, None] * 0.6 / _ARROWS
    return np.c_[view.to_data(feet[drawn]), moves * view.width]
