"""Results over the values of a parameter."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat
from vicon.errors import ModelError
from vicon.plot import _canvas as canvas
from vicon.result import Result
from vicon.symbolic import trees
from vicon.symbolic.labels import entry_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Measure: TypeAlias = cp.Expression | cp.Constraint
Table = tuple[Array, Array, Array]  # the parameter's values, a row for each, and which are proved

_MOST_LABELLED = 10  # curves, beyond which the colours repeat


def sweep(
    parameter: cp.Expression,
    results: Iterable[Result],
    worst: Iterable[Result] | None = None,
    *,
    expression: Measure | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective, or any expression, against a parameter.

    A result that is only `stationary` gets a hollow marker. One that is not solved leaves a gap.

    Args:
        parameter: The parameter that was swept, or one entry of it.
        results: What `vicon.sweep` returned. Beside `worst`, these are the best equilibria.
        worst: The worst equilibria at the same values. The band between the two is shaded.
        expression: What to draw; by default the objective. A constraint stands for its dual
            value. Without `worst` it may have several entries, and each gets a curve.
        ax: The axes to draw on; by default those of a new figure.
    """
    canvas.require_axes(ax)
    scalar = isinstance(parameter, cp.Expression) and parameter.size == 1
    if not scalar or trees.variables([parameter]) or not trees.parameters([parameter]):
        raise ModelError(
            f"parameter must be a scalar cp.Parameter or one entry of a larger one, not "
            f"{trees.describe(parameter)}."
        )
    is_priced = isinstance(expression, cp.Constraint) and len(expression.dual_variables) == 1
    if not (expression is None or isinstance(expression, cp.Expression) or is_priced):
        raise ModelError(
            "expression must be a CVXPY expression, or a constraint with one dual value, not "
            f"{canvas.kind(expression)}."
        )
    listed = canvas.result_list(results, "results")
    tables, first = [_table(parameter, listed, expression)], listed[0]
    if worst is not None:
        tables.append(_table(parameter, canvas.result_list(worst, "worst"), expression))
        _require_band(tables[0], tables[1])

    ax = canvas.axes(ax)
    if worst is None:
        x, ys, proved = tables[0]
        for y, label in zip(ys.T, _names(expression, first), strict=True):
            _curve(ax, x, y, proved, label=label)
    else:
        (x, best, proved), (x_worst, worse, proved_worst) = tables
        ax.fill_between(x, best[:, 0], worse[:, 0], color="0.9", linewidth=0)
        _curve(ax, x_worst, worse[:, 0], proved_worst, label="worst", color=canvas.RED, lw=2.5)
        _curve(ax, x, best[:, 0], proved, label="best", color=canvas.BLUE)
    if any((np.isfinite(ys[:, 0]) & ~proved).any() for _, ys, proved in tables):
        ax.plot([], [], "o", color="0.4", markerfacecolor="white", label="stationary only")
    ax.set(xlabel=canvas.short(parameter), ylabel=_title(expression))
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    if 1 < len(ax.get_legend_handles_labels()[1]) <= _MOST_LABELLED + 1:
        ax.legend()
    return ax


def _table(parameter: cp.Expression, results: list[Result], expression: Measure | None) -> Table:
    x, proved = np.full(len(results), np.nan), np.zeros(len(results), bool)
    ys = np.full((len(results), 1 if expression is None else expression.size), np.nan)
    for k, result in enumerate(results):
        if result._values is None:
            continue
        for leaf in trees.parameters([parameter]):
            if leaf.id not in result._values:
                raise ModelError(f"the model of these results has no parameter {leaf.name()}.")
        if expression is None and result.value is None:
            raise ModelError("these results have no objective. Say what to draw with expression=.")
        x[k], proved[k] = flat(result[parameter])[0], result.status == "optimal"
        if result.status in ("optimal", "stationary"):
            ys[k] = result.value if expression is None else flat(result[expression])
    if np.isnan(ys).all():
        statuses = ", ".join(sorted({result.status for result in results})) or "the list is empty"
        raise ModelError(f"none of these results is solved ({statuses}).")
    # A result without a point has no value of the parameter either: it stays behind its forerunner.
    known = np.flatnonzero(np.isfinite(x))
    places = x[known[np.maximum(np.searchsorted(known, np.arange(len(x)), "right") - 1, 0)]]
    steps = np.diff(x[known])
    ordered = (steps >= 0).all() or (steps <= 0).all()
    order = np.arange(len(x)) if ordered else np.argsort(places, kind="stable")
    return x[order], ys[order], proved[order]


def _require_band(best: Table, worst: Table) -> None:
    if best[1].shape[1] != 1:
        raise ModelError(f"beside worst, expression must have one entry, not {best[1].shape[1]}.")
    if len(best[0]) != len(worst[0]) or (np.abs(best[0] - worst[0]) > 0).any():
        raise ModelError("results and worst must be swept over the same values of the parameter.")


def _title(expression: Measure | None) -> str:
    if isinstance(expression, cp.Constraint):
        return "dual value"
    return "objective" if expression is None else canvas.short(expression)


def _names(expression: Measure | None, result: Result) -> list[str]:
    if expression is None or expression.size == 1:
        return [_title(expression)]
    name = expression.name() if isinstance(expression, cp.Variable) else "entry "
    axes = result._summary.labels.of(expression)
    return [
        canvas.text(entry_name(name, expression.shape, k, axes)) for k in range(expression.size)
    ]


def _curve(ax: Axes, x: Array, y: Array, proved: Array, **style: Any) -> None:
    (line,) = ax.plot(x, y, marker="o", markersize=3.5, **style)
    if (doubtful := np.isfinite(y) & ~proved).any():
        ax.plot(x[doubtful], y[doubtful], "o", color=line.get_color(), markerfacecolor="white")
