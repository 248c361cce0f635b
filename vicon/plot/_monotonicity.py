"""Where monotonicity fails: a map for two variables, and a profile for any number."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.model.vi import VI
from vicon.numeric.instance import Instance
from vicon.plot import _canvas as canvas
from vicon.plot import _polygon as polygon
from vicon.plot._view import Limits, View, coordinates, fitted_view, given_view, instance_of
from vicon.proofs.refutation.sampling import sampler_of
from vicon.tolerances import ROUNDING

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 61
_REDS, _BLUES = ["#d6604d", "#f4a582", "#fddbc7"], ["#e3eef5", "#b5d6e8", "#7db4d6"]
_NOISE = 8 * ROUNDING  # of an eigenvalue, relative to the largest entry
_DIFFERENCE_NOISE = 1e-5  # the same for a callable, whose Jacobian may come from differences
_HAIR = 1e-6  # a share that is far below a pixel, and far above rounding


def monotonicity(model: VI, *, limits: Limits | None = None, ax: Axes | None = None) -> Axes:
    """Where F fails to be monotone, in red, with the witness a, b of `check_monotonicity`.

    For two variables this is a map of the least eigenvalue of (J + J') / 2 over the feasible set,
    where J is the Jacobian of F. For any other number, a set with no interior or costs with kinks,
    it is F(x)'(b - a) as x goes from a to b, which would never fall if F were monotone.

    Args:
        model: A `Game` or a `VI`.
        limits: For the map, `((left, right), (bottom, top))`. By default it holds the feasible
            set, or where that has no end, the witness.
        ax: The axes to draw on; by default those of a new figure.
    """
    canvas.require_axes(ax)
    with np.errstate(all="ignore"):
        instance, report = instance_of(model, "monotonicity"), model.check_monotonicity()
        pair = [
            coordinates(instance, {variable.id: value for variable, value in point.items()})
            for point in report.witness or ()
        ]
        if instance.layout.size == 2:
            view = fitted_view(instance, pair) if limits is None else given_view(instance, limits)
            # A kink can break monotonicity by a jump, which no Jacobian shows.
            if len(view.feasible) > 2 and not model._declaration.has_kinks:
                return _map(view, pair, ax)
        elif limits is not None:
            raise ModelError(
                f"limits are for a model of two variables, and this one has {instance.layout.size}."
            )
        if not pair:
            raise ModelError(
                f'there is no failure to draw: the verdict is "{report.verdict}". Without a '
                "witness, only a smooth model of two variables, on a set with an interior, has a "
                "picture."
            )
        return _profile(instance, pair[0], pair[1], ax)


def _least_eigenvalue(view: View, u: Array) -> float:
    jacobian = sampler_of(view.instance).jacobian(view.point(u))
    if jacobian is None or not np.abs(matrix := jacobian.dense()).max() < 1e30:
        return np.nan
    least = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2
    # Rounding must not paint a semidefinite matrix red.
    noise = _NOISE if view.instance.roles or view.instance.parts else _DIFFERENCE_NOISE
    return 0.0 if abs(least) <= noise * np.abs(matrix).max() else float(least)


def _map(view: View, pair: list[Array], ax: Axes | None) -> Axes:
    corners = view.feasible
    low, high = np.maximum(corners.min(axis=0), 0), np.minimum(corners.max(axis=0), 1)
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1)
    # Outside the set the nearest point stands in, a little inside, since F may end at the edge.
    feet = np.array([polygon.nearest(corners, u) for u in grid.reshape(-1, 2)])
    feet += _HAIR * (feet.mean(axis=0) - feet)
    least = np.reshape([_least_eigenvalue(view, u) for u in feet], (_GRID, _GRID))
    if np.isnan(least).all():
        raise ModelError("F has no finite Jacobian within these limits.")

    ax = canvas.axes(ax, width=0.85)
    (edge,) = ax.fill(*view.to_data(corners).T, facecolor="none", edgecolor="0.4", zorder=2)
    levels, colors = _levels(least)
    x, y = np.moveaxis(view.to_data(grid), -1, 0)
    # A band holds its upper level and not its lower one, and zero belongs with the blues.
    shown = np.where(least == 0, _HAIR * levels[-1], least)
    bands = ax.contourf(x, y, shown, levels, colors=[colors[0], *colors, colors[-1]], extend="both")
    bands.set_clip_path(edge)
    label = "least eigenvalue of (J + J') / 2"
    ax.figure.colorbar(bands, ax=ax, label=label, format="%.3g", ticks=levels)
    if pair:
        _draw_witness(ax, pair, (pair[1] - pair[0]) / view.width)
    view.frame(ax)
    return ax


def _draw_witness(ax: Axes, pair: list[Array], ahead: Array) -> None:
    """Each letter sits on its point, unless the two would then cover each other."""
    ax.plot(*np.transpose(pair), ".-", color="black", label="witness")
    length = np.linalg.norm(ahead)
    shift = ahead * (12 / length if length < 0.08 else 0)
    for name, point, side in zip("ab", pair, (-1, 1), strict=True):
        ax.annotate(
            name, tuple(point), tuple(side * shift), textcoords="offset points", ha="center",
            va="center", bbox={"boxstyle": "circle,pad=0.15", "facecolor": "white"},
        )  # fmt: skip


def _levels(least: Array) -> tuple[Array, list[str]]:
    """Three bands on each side of zero, each side in its own scale, which no pole may set."""
    steps = []
    for side in (-least[least < 0], least[least > 0]):
        typical = np.percentile(side, 80) / 3 if len(side) else 0.0
        steps.append(float(f"{typical:.1g}"))
    below, above = steps[0] or steps[1] or 1.0, steps[1] or steps[0] or 1.0
    return np.r_[below * np.arange(-3, 0), above * np.arange(4)], _REDS + _BLUES


def _profile(instance: Instance, a: Array, b: Array, ax: Axes | None) -> Axes:
    shares, sampler = np.linspace(0, 1, 201), sampler_of(instance)
    values = [sampler.value((1 - share) * a + share * b) for share in shares]
    slopes = np.array([np.nan if value is None else value @ (b - a) for value in values])
    falls = np.diff(slopes) < -ROUNDING * np.nanmax(np.abs(slopes))
    falling = np.where(np.r_[falls, False] | np.r_[False, falls], slopes, np.nan)

    ax = canvas.axes(ax)
    ax.plot(shares, slopes, color=canvas.BLUE)
    ax.plot(shares, falling, color=canvas.RED, linewidth=3, label="falls: not monotone")
    ax.set_xticks([0, 0.5, 1], ["a", "(a + b) / 2", "b"])
    ax.set(xlabel="x, between the points of the witness", ylabel="F(x)'(b - a)")
    ax.grid(color="0.92")
    ax.legend()
    return ax
