"""The figures' common look."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from PIL import Image

BLUE, ORANGE, GREEN = "#0072b2", "#d55e00", "#009e73"
FLOOR = 1e-16  # where an exact zero is drawn


def panels(rows: int, columns: int, title: str, **options: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.4 * columns, 2.3 * rows + 1.3), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, **options)
    for panel in np.ravel(axes):
        panel.set(xscale="log", yscale="log")
        panel.grid(color="0.92")
    for panel in np.atleast_2d(axes)[-1]:
        panel.set_xlabel("operator evaluations")
    return figure, axes


def curve(panel: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> None:
    panel.plot(x, np.maximum(y, FLOOR), linewidth=1.2, **style)


def default_path(panel: Axes, x: ArrayLike, y: ArrayLike) -> None:
    """With a star at its end."""
    curve(panel, x, y, color="k", marker="*", markersize=10, markevery=[-1], label="default solve")


def save(figure: Figure, path: Path) -> None:
    """With a palette, which keeps the file small."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90, format="png")
    image = Image.open(buffer).convert("RGB")
    image.quantize(96, Image.Quantize.FASTOCTREE).save(path, optimize=True)
