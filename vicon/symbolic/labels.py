"""Names for the entries of variables, and the names that an expression inherits from them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.symbolic import identity, trees


@dataclass(frozen=True)
class Axis:
    """A label for each place along an axis. It holds no pandas index, so it needs no pandas."""

    labels: tuple[Any, ...]
    titles: tuple[Any, ...] = (None,)  # the index's name, or one for each level of a MultiIndex

    def text(self, place: int) -> str:
        return label_text(self.labels[place])

    @property
    def repeated(self) -> str | None:
        """A label that occurs twice. Exports are keyed by text, so 1 and "1" count as one."""
        seen: set[str] = set()
        for text in map(label_text, self.labels):
            if text in seen:
                return text
            seen.add(text)
        return None


Axes = tuple[Axis | None, ...]  # None for an axis whose places only have their numbers
Labelled = tuple[cp.Expression | cp.Constraint, Axes]


def label_text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(label_text, label))
    # A day is stored as its midnight.
    return str(label).removesuffix(" 00:00:00") if hasattr(label, "hour") else str(label)


def entry_name(name: str, shape: tuple[int, ...], position: int, axes: Axes = ()) -> str:
    """Such as q[2] or q[Acme], for a position in Fortran order."""
    if not shape:
        return name
    places = zip(np.unravel_index(position, shape, order="F"), axes or _bare(shape), strict=True)
    return (
        f"{name}[{', '.join(str(k) if axis is None else axis.text(int(k)) for k, axis in places)}]"
    )


def read_labels(given: Any, objects: list[Any]) -> tuple[Labelled, ...]:
    """Check a user's `labels=` against the model that has these leaves and constraints."""
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise ModelError(
            f"labels must be a dict {{variable: its labels}}, not {trees.describe(given)}."
        )
    known = set(map(id, objects))
    for item in given:
        name = trees.describe(item)
        if not isinstance(item, cp.Variable | cp.Parameter | cp.Constraint):
            raise ModelError(
                f"labels is keyed by whole variables, parameters or constraints, not by {name}."
            )
        if id(item) not in known:
            raise ModelError(f"labels has an entry for {name}, which is not in the model.")
    return tuple((item, _read_axes(item, index)) for item, index in given.items())


def _read_axes(item: cp.Expression | cp.Constraint, index: Any) -> Axes:
    name, shape = trees.describe(item), _holder(item).shape
    if not shape:
        raise ModelError(f"{name} is a scalar, so it has no entries to label. Leave it out.")
    is_nested = isinstance(index, tuple) and all(e is None or _is_list(e) for e in index)
    # The labels of a vector may themselves be tuples.
    has_tuples = is_nested and len(index) > 1 and all(isinstance(e, tuple) for e in index)
    if len(shape) == 1 and (has_tuples or not is_nested):
        index, is_nested = (index,), True
    if not is_nested or len(index) != len(shape):
        form = "one list" if len(shape) == 1 else "a tuple with a list, or None, for each axis"
        raise ModelError(f"{name} has shape {shape}, so its labels must be {form}.")
    return tuple(
        None if labels is None else _read_axis(labels, length, place)
        for k, (labels, length) in enumerate(zip(index, shape, strict=True))
        for place in [name if len(shape) == 1 else f"axis {k} of {name}"]
    )


def _is_list(item: Any) -> bool:
    """Whether it is ordered, and not a table, whose iteration would give its columns' names."""
    is_flat = isinstance(item, Iterable) and getattr(item, "ndim", 1) == 1
    is_unordered = isinstance(item, Set) and not isinstance(item, type({}.keys()))
    return is_flat and not is_unordered and not isinstance(item, str | bytes)


def _read_axis(index: Any, length: int, place: str) -> Axis:
    if not _is_list(index):
        raise ModelError(
            f"the labels of {place} must be a list or a pandas index, not {trees.describe(index)}."
        )
    titles = getattr(index, "names", None) or [getattr(index, "name", None)]
    # NumPy's own `tolist` would turn a date in nanoseconds into an integer.
    plain = np.number | np.str_ | np.bool_
    axis = Axis(tuple(e.item() if isinstance(e, plain) else e for e in index), tuple(titles))
    if len(axis.labels) != length:
        raise ModelError(f"{place} has {length} entries, but {len(axis.labels)} labels.")
    if (twice := axis.repeated) is not None:
        raise ModelError(f"{place} has the label {twice!r} twice. Give each entry its own.")
    return axis


def axes_of(table: Any) -> Axes:
    """The labels of a Series or a DataFrame, but not pandas' default ones. Other data has none."""
    indexes = table.axes if hasattr(table, "iloc") else ()
    return tuple(
        None if list(index) == list(range(len(index))) else Axis(tuple(index), tuple(index.names))
        for index in indexes
    )


def aligned(table: Any, axes: Axes, what: str) -> Any:
    """A Series or a DataFrame in the order of these labels, and any other data as it is."""
    if not any(axes) or len(found := axes_of(table)) != len(axes):
        return table
    for k, (own, wanted) in enumerate(zip(found, axes, strict=True)):
        # pandas' default labels count where these are the same numbers, as after sort_values.
        if own is None and wanted is not None and _are_same(wanted.labels, table.axes[k]):
            own = Axis(tuple(table.axes[k]))
        if own is not None and wanted is not None and len(own.labels) == len(wanted.labels):
            places = {label_text(label): place for place, label in enumerate(own.labels)}
            order = [places.get(label_text(label), -1) for label in wanted.labels]
            if -1 in order:
                raise ModelError(
                    f"{what} lacks the label {wanted.text(order.index(-1))!r} in its "
                    f"{'columns' if k else 'index'}. To take it in order, pass its .to_numpy()."
                )
            table = table.take(order, axis=k)
    return table


def _are_same(labels: Iterable[Any], others: Iterable[Any]) -> bool:
    return set(map(label_text, labels)) == set(map(label_text, others))


def _holder(item: cp.Expression | cp.Constraint) -> cp.Expression:
    """A constraint's labels are those of its dual value."""
    return item.dual_variables[0] if isinstance(item, cp.Constraint) else item


class Labels:
    """The axes of variables, parameters and dual variables, by id. Later entries prevail."""

    def __init__(self, labelled: Iterable[Labelled] = ()) -> None:
        self._axes: Mapping[int, Any] = {_holder(item).id: axes for item, axes in labelled}

    def __bool__(self) -> bool:
        return bool(self._axes)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | identity.record((), self._axes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._axes = identity.Arrival(state).rekeyed(state["_axes"])

    def name_at(self, variable: cp.Expression, position: int) -> str:
        return entry_name(variable.name(), variable.shape, position, self.of(variable))

    def of(self, root: cp.Expression | cp.Constraint) -> Axes:
        """The axes of an expression, or of a constraint's dual value.

        An axis keeps its labels through entrywise operations, slices, transposes, products and
        reductions along other axes. Where two operands disagree, as in x[1:] - x[:-1], it has none.
        """
        shape = _holder(root).shape
        if not self._axes:
            return _bare(shape)
        if isinstance(root, cp.Constraint):
            if (own := self._axes.get(_holder(root).id)) is not None:
                return own
            return _agreed(shape, [self.of(arg) for arg in root.args if arg.shape == shape])
        done: dict[int, Axes] = {}
        for node in trees.walk([root]):
            if isinstance(node, cp.Variable | cp.Parameter):
                done[id(node)] = self._axes.get(node.id) or _bare(node.shape)
            else:
                args = [done.get(id(arg), ()) for arg in node.args]
                is_labelled = node.shape and any(map(any, args))
                done[id(node)] = _inherited(node, args) if is_labelled else _bare(node.shape)
        return done[id(root)]


NO_LABELS = Labels()


class LabelledPoint(dict):
    """A point `{variable: value}` that brings the labels with which tables show it."""

    labels = NO_LABELS


def with_labels(point: dict[cp.Variable, Any], labels: Labels) -> dict[cp.Variable, Any]:
    if not labels:
        return point
    found = LabelledPoint(point)
    found.labels = labels
    return found


def _bare(shape: tuple[int, ...]) -> Axes:
    return (None,) * len(shape)


_ENTRYWISE = {"Elementwise", "AddExpression", "NegExpression", "multiply", "DivExpression"}
_ENTRYWISE |= {"broadcast_to", "Wrap", "cumsum", "cumprod", "cummax"}


def _inherited(node: Any, args: list[Axes]) -> Axes:
    kinds, shape, first = set(trees.kinds(node)), node.shape, args[0]
    if kinds & _ENTRYWISE:
        return _agreed(shape, args)
    found: Sequence[Axis | None] = ()
    if "MulExpression" in kinds and max(map(len, args)) <= 2:
        found = first[:-1] + args[1][1:]
    elif "transpose" in kinds:
        found = first[::-1] if node.axes is None else [first[k] for k in node.axes]
    elif trees.is_slice(node):
        found = _sliced(first, node.get_data()[-1])
    elif "reshape" in kinds:  # only one that adds or drops axes of length 1 keeps the places
        long = [pair for pair in zip(node.args[0].shape, first, strict=True) if pair[0] > 1]
        if [length for length, _ in long] == [length for length in shape if length > 1]:
            found = [long.pop(0)[1] if length > 1 else None for length in shape]
    elif "AxisAtom" in kinds and node.axis is not None:
        reduced = set(np.ravel(node.axis) % len(first))
        found = [None if k in reduced else axis for k, axis in enumerate(first)]
        found = [axis for k, axis in enumerate(found) if node.keepdims or k not in reduced]
    return _agreed(shape, [tuple(found)]) if len(found) == len(shape) else _bare(shape)


def _agreed(shape: tuple[int, ...], operands: Sequence[Axes]) -> Axes:
    """For each axis, the labels on which the operands agree. They line up as in broadcasting."""
    found = []
    for k, length in enumerate(shape, -len(shape)):
        held = [axes[k] for axes in operands if len(axes) >= -k]
        named = [axis for axis in held if axis is not None and len(axis.labels) == length]
        agree = named and all(a is named[0] or a.labels == named[0].labels for a in named)
        found.append(named[0] if agree else None)
    return tuple(found)


def _sliced(axes: Axes, key: Any) -> list[Axis | None]:
    keys = list(key) if isinstance(key, tuple) else [key]
    rank = sum(int(np.ndim(k)) for k in keys if not isinstance(k, slice))
    # Several arrays of places, or a mask over several axes, pick entries and not whole rows.
    if any(k is Ellipsis for k in keys) or rank > 1 or (rank and len(axes) > 2):
        return []
    found: list[Axis | None] = []
    rest = list(axes)
    for k in keys:
        axis = None if k is None else rest.pop(0)
        if k is None or isinstance(k, slice) or np.ndim(k):
            places = () if axis is None else np.arange(len(axis.labels))[k]
            found.append(axis and Axis(tuple(axis.labels[p] for p in places), axis.titles))
    return found + rest
