"""Which CVXPY object is which, across pickles and processes.

CVXPY tells variables, parameters and constraints apart by an id from a counter that starts anew in
each process, and vicon keeps values by that id. So an object from a pickle may have the id of an
unrelated one. To keep them apart, each object in a model is marked with its origin: the process
that made it, and its id there. The mark travels in every pickle. On arrival, each origin is given
one id that is free in this process, and the object and the values that are kept for it take that.
"""

from __future__ import annotations

import os
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.symbolic.nodes import ID_COUNTER, leaves

Origin = tuple[str, int]  # a process, and an id in that process

_MARK = "_vicon_origin"  # an object's attribute: its origin, and the id that it had when marked
_UNKNOWN = "unknown"  # the process behind a pickle from before origins were recorded

_keeping: ContextVar[bool] = ContextVar("keeping", default=False)


def next_id() -> int:
    """An id above that of every CVXPY object in this process."""
    return ID_COUNTER.count


def reserve_ids(count: int) -> None:
    """Keep new objects from taking the ids of those that came from another process."""
    if ID_COUNTER.count < count:
        ID_COUNTER.count = count


class _Register:
    """The id in this process of each origin that it has met, and the reverse."""

    def __init__(self) -> None:
        self._ids: dict[Origin, int] = {}
        self._origins: dict[int, Origin] = {}
        self.admitted: set[Origin] = set()  # of unknown processes, whose objects have come
        self._parents: dict[str, int] = {}  # forked from, each with the first id it did not pass on
        self._name, self._lock = uuid.uuid4().hex, threading.Lock()

    def forked(self) -> None:
        self._parents[self._name] = next_id()
        self._name, self._lock = uuid.uuid4().hex, threading.Lock()

    def origin(self, key: int) -> Origin:
        maker = next((name for name, end in self._parents.items() if key < end), self._name)
        return self._origins.get(key, (maker, key))

    def id(self, origin: Origin) -> int:
        process, key = origin
        if process == self._name or key < self._parents.get(process, 0):
            return key
        with self._lock:
            if origin not in self._ids:
                self._ids[origin] = key = cp.Parameter().id  # a new one
                self._origins[key] = origin
            return self._ids[origin]


_REGISTER = _Register()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_REGISTER.forked)


@contextmanager
def keeping_ids() -> Iterator[None]:
    """Leave all ids as they are, for a worker's copy of a model, which meets no other objects."""
    token = _keeping.set(True)
    try:
        yield
    finally:
        _keeping.reset(token)


def objects(roots: list[Any]) -> list[Any]:
    """The variables, parameters, constraints and dual variables of these trees."""
    constraints = [root for root in roots if isinstance(root, cp.Constraint)]
    return [*leaves(roots), *constraints, *(d for c in constraints for d in c.dual_variables)]


def _origin_of(item: Any) -> Origin | None:
    """A deep copy inherits the mark, but has an id of its own."""
    origin, key = vars(item).get(_MARK, (None, None))
    return origin if key == item.id else None


def _set(item: Any, origin: Origin, key: int) -> None:
    item.id, vars(item)[_MARK] = key, (origin, key)


def recognise(items: Iterable[Any]) -> None:
    """Give their ids in this process to marked objects, which may have come in a pickle alone."""
    for item in () if _keeping.get() else items:
        if (origin := _origin_of(item)) is not None:
            _set(item, origin, _REGISTER.id(origin))


def mark(items: Iterable[Any]) -> None:
    """Recognise the objects that have a mark, and give one to the others."""
    for item in () if _keeping.get() else items:
        origin = _origin_of(item) or _REGISTER.origin(item.id)
        _set(item, origin, _REGISTER.id(origin))


def record(items: Iterable[Any], ids: Iterable[int] = ()) -> dict[str, Any]:
    """What a pickle's state needs so that these objects, and values kept by these ids, arrive."""
    unmarked = (item.id for item in items if _origin_of(item) is None)
    keys = () if _keeping.get() else (*unmarked, *ids)
    return {"next_id": next_id(), "origins": {key: _REGISTER.origin(key) for key in keys}}


class Arrival:
    """The other end of `record`. It takes what that added out of the state."""

    def __init__(self, state: dict[str, Any]) -> None:
        self.is_unmarked = "origins" not in state
        self._origins: dict[int, Origin] = state.pop("origins", {})
        # Without the next id, new ones could be those of objects that are still to come.
        self._waits = "next_id" not in state
        # Other objects of the pickle keep their ids, so new ones must lie above those too.
        reserve_ids(state.pop("next_id", 0))

    def _origin(self, key: int) -> Origin:
        return self._origins.get(key, (_UNKNOWN, key))

    def admit(self, items: Iterable[Any]) -> None:
        for item in () if _keeping.get() or self._waits else items:
            origin = _origin_of(item) or self._origin(item.id)
            _set(item, origin, _REGISTER.id(origin))
            if self.is_unmarked:
                _REGISTER.admitted.add(origin)

    def rekeyed(self, values: Mapping[int, Array]) -> Mapping[int, Array]:
        if _keeping.get():
            return values
        return {_REGISTER.id(self._origin(key)): value for key, value in values.items()}


def match_by_id(
    items: list[Any], roots: list[Any], values: Mapping[int, Array]
) -> dict[int, Array]:
    """From a pickle without origins, the values of parameters and duals that came with no model.

    Such a pickle holds nothing of them but their ids and shapes.
    """
    duals = {id(d) for c in roots if isinstance(c, cp.Constraint) for d in c.dual_variables}
    return {
        item.id: values[item.id]
        for item in items
        if (isinstance(item, cp.Parameter) or id(item) in duals)
        and _origin_of(item) is None
        and item.id in values
        and np.shape(values[item.id]) == item.shape
        and (_UNKNOWN, item.id) not in _REGISTER.admitted
    }
