"""`vicon.to_pandas`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vicon.display import exports
from vicon.display.summary import Quantity, distinct
from vicon.errors import ModelError
from vicon.result import Result
from vicon.symbolic import trees


def to_pandas(results: Iterable[Result]) -> Any:
    """The results of a sweep, or any list of results, as a DataFrame with a row for each.

    The columns are the parameters by name, `status`, `value`, and the variables' entries, such as
    `q[Acme]`. They are NaN where a result has no point. A parameter with several entries is left
    out if it was not swept and is the same in all rows.

    Raises:
        ImportError: If pandas is not installed.
    """
    pd = exports.pandas()
    if isinstance(results, Result):
        results = [results]
    found = list(results) if isinstance(results, Iterable) else [results]
    for result in found:
        if not isinstance(result, Result):
            raise ModelError(
                f"to_pandas takes a list of results, as sweep gives, not {trees.describe(result)}."
                + " For a point, pass model.solve(start=point)." * isinstance(result, dict)
            )
    settings = [result._parameters() for result in found]
    shown = _varying(settings) | {item.name for result in found for item in result._swept}
    fixed = ("status", "value")
    settings = [distinct((p for p in row if p.name in shown), fixed) for row in settings]
    taken = {*fixed, *(item.name for row in settings for item in row)}
    points = [distinct(result._quantities(), taken) for result in found]
    outcomes = {
        "status": pd.Series([result.status for result in found], dtype=str),
        "value": pd.Series([result.value for result in found], dtype=float),
    }
    return pd.concat([_entries(settings), pd.DataFrame(outcomes), _entries(points)], axis=1)


def _varying(rows: Sequence[Sequence[Quantity]]) -> set[str]:
    """The names of the scalars, and of the arrays that differ between rows."""
    first: dict[str, Quantity] = {}
    return {
        item.name
        for row in rows
        for item in row
        if item.value.size == 1
        or not np.array_equal(item.value, first.setdefault(item.name, item).value)
    }


def _entries(rows: Sequence[Sequence[Quantity]]) -> Any:
    """A column for each entry. The names are written once for all rows that share them."""
    columns: dict[str, int] = {}
    known: dict[Any, list[int]] = {}
    cells = []
    for number, row in enumerate(rows):
        for item in row:
            if (kind := (item.name, item.value.shape, *map(id, item.axes))) not in known:
                known[kind] = [columns.setdefault(name, len(columns)) for name, _ in item.entries()]
            cells.append((number, known[kind], item.value.ravel()))
    table = np.full((len(rows), len(columns)), np.nan)
    for number, places, values in cells:
        table[number, places] = values + 0.0
    return exports.pandas().DataFrame(table, columns=list(columns))
