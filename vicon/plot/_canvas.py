"""What all pictures share: matplotlib itself, the axes, colours and labels."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from vicon.errors import ModelError
from vicon.result import Result
from vicon.symbolic import trees

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, RED, GREEN, PINK, AMBER = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"

Results = Result | Iterable[Result] | Mapping[Any, Result]


def require_axes(ax: Any) -> None:
    """Fail before any long work if nothing can be drawn."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "vicon.plot needs matplotlib. Install it with: pip install matplotlib",
            name="matplotlib",
        ) from error
    if ax is not None and not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {kind(ax)}.")


def axes(ax: Axes | None, width: float = 1.0, height: float = 0.85) -> Axes:
    """The given axes, or those of a new figure whose size is relative to the user's default."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    wide, high = pyplot.rcParams["figure.figsize"]
    return pyplot.subplots(figsize=(width * wide, height * high), layout="constrained")[1]


def kind(value: Any) -> str:
    return "None" if value is None else f"an object of type {type(value).__name__}"


def text(name: Any) -> str:
    """A name that matplotlib shows as typed. It reads $ as mathematics, and hides a leading _."""
    shown = str(name).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def legend_beside(ax: Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), borderaxespad=0, frameon=False)


def result_list(results: Any, what: str) -> list[Result]:
    several = isinstance(results, Iterable) and not isinstance(results, str)
    found = list(results) if several else [results]
    for item in found:
        if not isinstance(item, Result):
            raise ModelError(f"{what} must hold what solve returns, not {kind(item)}.")
    return found


def labelled(results: Results) -> list[tuple[str, Result]]:
    """Each result with its key, or else its method, which is numbered if it occurs twice."""
    if isinstance(results, Mapping):
        return list(zip(map(text, results), result_list(results.values(), "results"), strict=True))
    found = result_list(results, "results")
    counts = Counter(result.method for result in found)
    return [
        (result.method if counts[result.method] == 1 else f"{result.method} ({number})", result)
        for number, result in enumerate(found, 1)
    ]


def short(expression: Any) -> str:
    """An expression as the label of an axis."""
    words = trees.describe(expression)
    return text(words if len(words) <= 40 else f"{words[:37]}...")
