"""Links and demand from pandas, read by their labels."""

import re
import sys
from typing import Any

import numpy as np

from vicon.errors import ModelError

_START = re.compile(r"(o|orig(in)?s?|from|tail|init|start|source)([ _]?(node|zone|id))*", re.I)
_END = re.compile(r"(d|dest(ination)?s?|to|head|term|end|target)([ _]?(node|zone|id))*", re.I)
_FROM_ROWS = 'demand.set_index(["origin", "destination"])["trips"]'


def is_pandas(item: Any, kind: str) -> bool:
    """Whether it is of pandas' class of this name. Whoever has one has imported pandas."""
    module = sys.modules.get("pandas")
    return module is not None and isinstance(item, getattr(module, kind))


def _is_reversed(first: Any, second: Any) -> bool:
    """Whether two names say that the end of a link or a trip comes before its start."""
    one, other = str(first).strip(), str(second).strip()
    says_so = _END.fullmatch(one) or _START.fullmatch(other)
    return bool(says_so) and not (_START.fullmatch(one) or _END.fullmatch(other))


def link_ends(links: Any) -> Any:
    """A DataFrame's two columns with the tails first, and anything else as it is."""
    if not is_pandas(links, "DataFrame"):
        return links
    if links.shape[1] != 2:
        raise ModelError(
            f"links has {links.shape[1]} columns. Pass only the two of node numbers, such as "
            'links[["tail", "head"]], and the others by keyword, as in capacity=links["capacity"].'
        )
    return links.iloc[:, ::-1] if _is_reversed(*links.columns) else links


def in_order_of(links: Any, ends: np.ndarray, name: str, column: Any) -> Any:
    """A Series in the links' order, if it has their rows' labels or is indexed by their ends."""
    if not is_pandas(column, "Series"):
        return column
    index, values = column.index, _numbers(name, column)
    rows = links.index if is_pandas(links, "DataFrame") else None
    if rows is not None and index.equals(rows):
        return values
    readings = [] if rows is None else [(list(index), list(rows))]
    if index.nlevels == 2:
        pairs = ends[:, ::-1] if _is_reversed(*index.names) else ends
        keys = [tuple(map(_node, key)) for key in index]
        readings.append((keys, list(map(tuple, pairs.tolist()))))
    fault = None
    for keys, wanted in readings:
        if keys == wanted:
            return values
        places = {key: place for place, key in enumerate(keys)}
        missing = [key for key in wanted if key not in places]
        if not missing and len(places) == len(keys) and len(set(wanted)) == len(wanted):
            return values[[places[key] for key in wanted]]
        # Labels that have nothing in common with the links', or only count them, say nothing.
        if len(missing) < len(wanted) and not _only_counts(keys) and not _only_counts(wanted):
            fault = f"lacks the link {missing[0]!r}" if missing else "cannot tell all links apart"
    if fault:
        raise ModelError(
            f"the index of {name} {fault}. To take it in the links' order, pass its .to_numpy()."
        )
    return values


def _only_counts(labels: list[Any]) -> bool:
    return labels == list(range(len(labels)))


def _node(label: Any) -> int | None:
    """A label as a node number. A CSV file's header gives them as text."""
    match = re.fullmatch(r"\s*(\d{1,18})(\.0*)?\s*", str(label), re.ASCII)
    return int(match[1]) if match else None


def read_demand(demand: Any, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (origin, destination) pairs of a Series or a DataFrame, and their trips."""
    if is_pandas(demand, "DataFrame") and demand.index.nlevels == 2 and demand.shape[1] == 1:
        demand = demand.iloc[:, 0]
    if is_pandas(demand, "Series"):
        if not all(isinstance(key, tuple) and len(key) == 2 for key in demand.index):
            raise ModelError(
                f"a Series of demand must be indexed by (origin, destination), as {_FROM_ROWS} is."
            )
        if (index := demand.index).nlevels == 1:
            index = sys.modules["pandas"].MultiIndex.from_tuples(index, names=[None, None])
        names, trips = index.names, _numbers("demand", demand)
        pairs = np.column_stack([_zones(index.get_level_values(k), "index") for k in (0, 1)])
    else:
        origins, destinations = _axes(demand, nodes)
        names, matrix = (demand.index.name, demand.columns.name), _numbers("demand", demand)
        rows, columns = np.nonzero(matrix)
        pairs, trips = np.c_[origins[rows], destinations[columns]], matrix[rows, columns]
    known = ~np.isnan(trips)
    return pairs[known, :: -1 if _is_reversed(*names) else 1], trips[known]


def _axes(demand: Any, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zones of a DataFrame's rows and of its columns."""
    columns, rows = _zones(demand.columns, "columns"), _zones(demand.index, "index")
    counted = np.arange(1, len(demand) + 1)
    if not (_is_default(demand.index) or _is_default(demand.columns)):
        for zones, axis in ((rows, "rows"), (columns, "columns")):
            found, counts = np.unique(zones, return_counts=True)
            if counts.max(initial=1) > 1:
                raise ModelError(f"demand has two {axis} for zone {found[counts.argmax()]}.")
        return rows, columns
    # A frame that only wraps a square matrix is that matrix, unless it has another reading too.
    is_matrix = all(
        np.array_equal(zones + _is_default(axis), counted)
        for zones, axis in ((rows, demand.index), (columns, demand.columns))
    )
    may_list_trips = demand.shape[1] == 3 and np.isin(demand.iloc[:, :2], nodes).all()
    if not is_matrix or may_list_trips or 0 in nodes:
        raise ModelError(
            "demand has pandas' default labels 0, 1, 2, ..., so its zones are not clear."
            "\n  If it is origins by destinations, set its index and columns to lists of the zones."
            f"\n  If it has a row for each pair, name its columns and pass {_FROM_ROWS}."
        )
    return counted, counted


def _is_default(index: Any) -> bool:
    return is_pandas(index, "RangeIndex") and (index.start, index.step, index.name) == (0, 1, None)


def _zones(labels: Any, axis: str) -> np.ndarray:
    codes, distinct = labels.factorize(use_na_sentinel=False)
    numbers = []
    for label in distinct:
        if (number := _node(label)) is None:
            raise ModelError(
                f"demand has the label {str(label)!r} in its {axis}, which is not a node number."
                "\n  A DataFrame of demand has the origins as its index and the destinations as "
                "its columns (read_csv takes index_col=0)."
                f"\n  For a table with a row for each pair, pass {_FROM_ROWS}."
            )
        numbers.append(number)
    return np.array(numbers, np.int64)[codes]


def _numbers(name: str, table: Any) -> np.ndarray:
    """Every kind of missing value becomes NaN."""
    values = table.to_numpy()
    try:
        if values.dtype.kind not in "iufO":
            raise TypeError(f"it holds {values.dtype.name}")
        return np.where(table.isna(), np.nan, values).astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must hold real numbers ({error}).") from None
