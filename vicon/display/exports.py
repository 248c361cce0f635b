"""Named arrays as plain data for JSON, and as pandas objects."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

from vicon.arrays import Array
from vicon.display.summary import Quantity
from vicon.symbolic.labels import Axes, Axis


def pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError as error:
        raise ImportError(
            "to_pandas needs pandas, which vicon does not install by itself: pip install pandas"
        ) from error


def plain(value: Any, axes: Axes = ()) -> Any:
    """A dict along each axis with labels, and a list along any other. JSON has no NaN: None.

    Labels that repeat, as those of x[[0, 0, 1]] do, cannot be keys, so their axis is a list.
    """
    if value is None:
        return None
    keyed = tuple(axis if axis and axis.repeated is None else None for axis in axes)
    return _nested(np.asarray(value, float), keyed)


def _nested(array: Array, axes: Axes) -> Any:
    if not any(axes):
        numbers = np.asarray(array + 0.0).astype(object)
        numbers[~np.isfinite(array)] = None
        return numbers.tolist()
    rows, axis = [_nested(row, axes[1:]) for row in array], axes[0]
    return rows if axis is None else {axis.text(k): row for k, row in enumerate(rows)}


def by_name(items: Sequence[Quantity]) -> dict[str, Any]:
    return {item.name: plain(item.value, item.axes) for item in items}


def _index(axis: Axis | None, length: int) -> Any:
    if axis is None:
        return pandas().RangeIndex(length)
    if len(axis.titles) > 1:
        return pandas().MultiIndex.from_tuples(axis.labels, names=axis.titles)
    return pandas().Index(list(axis.labels), name=axis.titles[0], tupleize_cols=False)


def labelled(item: Quantity) -> Any:
    """A matrix as a DataFrame, and anything else as a Series with a level for each axis."""
    pd, value = pandas(), item.value + 0.0
    indexes = list(map(_index, item.axes, np.shape(value)))
    if len(indexes) == 2:
        return pd.DataFrame(value, *indexes)
    if len(indexes) > 2:
        indexes = [pd.MultiIndex.from_product([index.to_flat_index() for index in indexes])]
    return pd.Series(np.ravel(value), indexes[0] if indexes else [item.name], name=item.name)


def _places(item: Quantity) -> list[Sequence[Any]]:
    lengths = zip(item.axes, item.value.shape, strict=True)
    return [range(length) if axis is None else axis.labels for axis, length in lengths]


def long_table(items: Sequence[Quantity]) -> Any:
    """A row for each entry: its variable, its label along each axis, and its value."""
    pd, rank = pandas(), max([1, *(item.value.ndim for item in items)])
    rows = [(item.name, *place) for item in items for place in product(*_places(item))]
    table = {"variable": pd.Series([row[0] for row in rows], dtype=str)}
    for k in range(1, rank + 1):
        labels = [row[k] if k < len(row) else None for row in rows]
        table["label" if k == 1 else f"label_{k}"] = pd.Series(labels, dtype=object)
    values: Array = np.concatenate([np.zeros(0), *(item.value.ravel() for item in items)])
    return pd.DataFrame(table | {"value": values + 0.0})
