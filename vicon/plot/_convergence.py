"""The histories of runs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.plot import _canvas as canvas
from vicon.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FLOOR = 1e-16  # where a logarithmic axis shows an exact zero
_LONG_RUN = 200  # steps, beyond which the history's rows are spread geometrically


def convergence(
    results: canvas.Results,
    measure: str = "residual",
    *,
    against: str = "iteration",
    ax: Axes | None = None,
) -> Axes:
    """A column of each result's history, as a curve that ends in a dot.

    Args:
        results: A `Result`, a list of them, or `{label: Result}`.
        measure: A key of `Result.history`. The axis is logarithmic, except for `"value"` and for
            a measure that goes below zero. On it, an exact zero is drawn at 1e-16 or below.
        against: The key for the horizontal axis, such as `"seconds"`.
        ax: The axes to draw on; by default those of a new figure.
    """
    canvas.require_axes(ax)
    named = canvas.labelled(results)
    if not named:
        raise ModelError("results is empty. Give at least one Result.")
    curves = [(_column(r, against), _column(r, measure)) for _, r in named]
    xs, ys = (np.concatenate(columns) for columns in zip(*curves, strict=True))
    if measure == "value" and all(result.value is None for _, result in named):
        raise ModelError('the measure "value" needs an objective, and these results have none.')
    logarithmic = measure != "value" and not (ys < 0).any()
    floor = ys[ys > 0].min(initial=_FLOOR)

    ax = canvas.axes(ax)
    for (label, _), (x, y) in zip(named, curves, strict=True):
        y = np.where(np.isfinite(y), np.maximum(y, floor) if logarithmic else y, np.nan)
        ax.plot(x, y, label=label, marker="o", markersize=4, markevery=[-1] if len(x) else None)
    if logarithmic and np.isfinite(ys).any():
        ax.set_yscale("log")
    if against in ("iteration", "evaluations"):
        if xs.max(initial=0) > _LONG_RUN:
            ax.set_xscale("symlog", linthresh=1, linscale=0.3)
            ax.autoscale_view()
        elif ax.get_xscale() == "linear":
            ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=against.replace("_", " "), ylabel=measure.replace("_", " "))
    ax.grid(color="0.92")
    ax.legend()
    return ax


def _column(result: Result, name: str) -> Array:
    if not isinstance(name, str) or name not in result.history:
        raise ModelError(
            f"the history of the {result.method} run has no column {name!r}. "
            f"It has {', '.join(result.history)}."
        )
    return np.asarray(result.history[name], float)
