"""A heading with named rows, as plain text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import cvxpy as cp
import numpy as np

MOST_ROWS = 12
_MOST_ENTRIES = 8
_WIDTH = 96
# Without these classes, MathJax would typeset what stands between two names such as "$x".
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'
_LEFT = 'style="text-align:left;vertical-align:top;max-width:48em;padding:0.25em 0.6em"'


@dataclass(frozen=True)
class Grid:
    """Rows of cells under column titles. The first cell names its row."""

    titles: Sequence[str]
    rows: Sequence[Sequence[Any]]
    omitted: int = 0

    def cells(self) -> list[list[str]]:
        found = [[shown(cell) for cell in row] for row in (self.titles, *self.rows)]
        if self.omitted:
            found.append([f"and {self.omitted:,} more", *[""] * (len(self.titles) - 1)])
        return found


def points(title: str, columns: Mapping[str, Mapping[cp.Variable, Any]]) -> Grid:
    """Points `{variable: value}` side by side."""
    variables = list(next(iter(columns.values())))
    rows = [[v.name(), *(point[v] for point in columns.values())] for v in variables[:MOST_ROWS]]
    return Grid([title, *columns], rows, len(variables) - len(rows))


@dataclass(frozen=True)
class Table:
    """Facts whose value is None, and grids without rows, are left out."""

    heading: str
    remark: str
    facts: Mapping[str, Any]
    grids: Sequence[Grid] = ()

    def _parts(self) -> tuple[dict[str, str], list[list[list[str]]]]:
        facts = {name: shown(value) for name, value in self.facts.items() if value is not None}
        return facts, [grid.cells() for grid in self.grids if grid.rows]

    def text(self) -> str:
        facts, grids = self._parts()
        lines = _wrapped(f"{self.heading}: {self.remark}" if self.remark else self.heading, 2)
        width = max(map(len, facts), default=0) + 1
        for name, value in facts.items():
            lines += _wrapped(f"  {name + ':':{width}} {value}", width + 3)
        for cells in grids:
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            lines.append("")
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join(lines)

    def html(self) -> str:
        facts, grids = self._parts()
        remark = f": {escape(self.remark)}" if self.remark else ""
        parts = [f'<p style="max-width:56em"><strong>{escape(self.heading)}</strong>{remark}</p>']
        rows = "".join(f"<tr>{_cells('th', [k])}{_cells('td', [v])}</tr>" for k, v in facts.items())
        tables = [f"<tbody>{rows}</tbody>"] if rows else []
        for titles, *others in grids:
            rows = "".join(f"<tr>{_cells('td', row)}</tr>" for row in others)
            tables.append(f"<thead><tr>{_cells('th', titles)}</tr></thead><tbody>{rows}</tbody>")
        style = "display:inline-table;vertical-align:top;width:auto;margin:0 2em 0.5em 0"
        parts += [f'<table style="{style}">{table}</table>' for table in tables]
        return f"<div {_PLAIN}>{''.join(parts)}</div>"


class Tabular:
    """A record that prints as its table, and shows as one in Jupyter."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return self._table().text()

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._table().html()


def _wrapped(line: str, indent: int) -> list[str]:
    return textwrap.wrap(line, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def _cells(tag: str, cells: Iterable[str]) -> str:
    return "".join(f"<{tag} {_LEFT}>{escape(cell)}</{tag}>" for cell in cells)


def shown(value: Any) -> str:
    """A cell: numbers to six digits, and a long array by its shape and range."""
    if isinstance(value, str | bool | int | np.bool_ | np.integer):
        return str(value)
    array = np.asarray(value, dtype=float)
    if not array.ndim:
        return f"{array + 0.0:.6g}"
    if array.size <= _MOST_ENTRIES + (array.ndim > 1):
        return f"[{', '.join(map(shown, array))}]"
    size = " x ".join(f"{length:,}" for length in array.shape)
    return f"{size} entries from {shown(array.min())} to {shown(array.max())}"
