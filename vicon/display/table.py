"""A heading with named rows, as plain text and as HTML."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import islice
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.display import formulas
from vicon.display.summary import Quantity, Summary, quantities
from vicon.symbolic.labels import NO_LABELS

MOST_ROWS = 12
_FEWEST_LABELLED = 3  # entries that are shown of each variable, however many variables there are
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
    first = next(iter(columns.values()))
    variables, labels = list(islice(first, MOST_ROWS)), getattr(first, "labels", NO_LABELS)
    found = {k: quantities({v: p[v] for v in variables}, labels) for k, p in columns.items()}
    return replace(listing(title, found), omitted=len(first) - len(variables))


def listing(title: str, columns: Mapping[str, Sequence[Quantity]]) -> Grid:
    """A row for each quantity, or for each of its first entries if they have labels."""
    count = len(next(iter(columns.values())))
    most = min(MOST_ROWS, max(_FEWEST_LABELLED, 2 * MOST_ROWS // max(count, 1)))
    rows: list[list[Any]] = []
    for items in islice(zip(*columns.values(), strict=True), MOST_ROWS):
        first = items[0]
        if any(first.axes):
            entries = zip(*(item.entries(most) for item in items), strict=True)
            rows += [[pairs[0][0], *(value for _, value in pairs)] for pairs in entries]
            if first.value.size > most:
                rows.append([f"all of {first.name}", *(_extent(item.value) for item in items)])
        else:
            rows.append([first.name, *(item.value for item in items)])
    return Grid([title, *columns], rows, max(count - MOST_ROWS, 0))


def objectives(summary: Summary) -> Grid:
    """Each player's cost or payoff, under a title that says which it is."""
    values = np.zeros(0) if summary.objectives is None else summary.objectives
    players = list(islice(zip(summary.players, summary.maximises, values, strict=False), MOST_ROWS))
    kinds = sorted({maximises for _, maximises, _ in players})
    rows = [[name, *(value if own == k else "" for k in kinds)] for name, own, value in players]
    titles = ["payoff" if maximises else "cost" for maximises in kinds]
    return Grid(["player", *titles], rows, len(values) - len(rows))


@dataclass(frozen=True)
class Table:
    """Facts whose value is None, and grids without rows, are left out.

    The remark may hold marked `formulas`.
    """

    heading: str
    remark: str
    facts: Mapping[str, Any]
    grids: Sequence[Grid] = ()

    def _parts(self) -> tuple[dict[str, str], list[list[list[str]]]]:
        facts = {name: shown(value) for name, value in self.facts.items() if value is not None}
        return facts, [grid.cells() for grid in self.grids if grid.rows]

    def text(self) -> str:
        facts, grids = self._parts()
        remark = formulas.plain(self.remark)
        lines = _wrapped(f"{self.heading}: {remark}" if remark else self.heading, 2)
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
        remark = f": {formulas.html(self.remark)}" if self.remark else ""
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
    return _extent(array)


def _extent(array: Array) -> str:
    size = " x ".join(f"{length:,}" for length in array.shape)
    return f"{size} entries from {shown(array.min())} to {shown(array.max())}"
