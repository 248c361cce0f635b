"""A model's way to a worker, and a result's way back to the caller's own objects.

CVXPY tells variables apart by an id from a counter, which starts anew in each process. Both ends
therefore move their counter past the other's before they make any object. On the way back, the
caller's variables, parameters and models travel as numbers, and arrive as themselves.

A `CallbackParam` is worked out by the caller, whose parameters it reads. Only values travel.
"""

from __future__ import annotations

import copy
import io
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from importlib import import_module
from typing import Any

import cvxpy as cp

from vicon.errors import ModelError
from vicon.model.solvable import Solvable
from vicon.result import Result
from vicon.sweeping.point import Answer, Point, assign, failure, solve_at
from vicon.symbolic import identity, trees
from vicon.symbolic.leaves import is_callback, restoring


def _pickler() -> Any:
    """Dask brings cloudpickle, which also sends lambdas and classes that a notebook defines."""
    try:
        return import_module("cloudpickle").Pickler
    except ImportError:
        return pickle.Pickler


@dataclass(frozen=True)
class Parcel:
    """Plain data for an executor, and what it sends back."""

    content: bytes
    next_id: int


class Shipment:
    """A model packed once for all points."""

    def __init__(
        self, model: Any, parameters: Sequence[cp.Parameter], options: Mapping[str, Any]
    ) -> None:
        met: dict[int, Any] = {}

        class Packer(_pickler()):  # type: ignore[misc]
            def persistent_id(self, item: Any) -> None:
                if isinstance(item, cp.Variable | cp.Parameter | Solvable):
                    if id(item) not in met and not isinstance(item, Solvable):
                        identity.mark([item])
                    met[id(item)] = item

            def reducer_override(self, item: Any) -> Any:
                if type(item) is cp.Problem:  # a solved one holds its solver
                    return cp.Problem, (item.objective, item.constraints)
                if is_callback(item):
                    state = {key: v for key, v in vars(item).items() if key != "_callback"}
                    return _blank_parameter, (), state
                inherited = getattr(super(), "reducer_override", None)
                return NotImplemented if inherited is None else inherited(item)

        stream = io.BytesIO()
        packer = Packer(stream, pickle.HIGHEST_PROTOCOL)
        try:
            # With each node sent after its arguments, no tree is too deep for pickle.
            nodes = list(trees.walk(model._roots())) if isinstance(model, Solvable) else []
            packer.dump((nodes, model, options))
        except (pickle.PicklingError, AttributeError, TypeError, RecursionError) as error:
            raise ModelError(
                f"the model or an option cannot be sent to an executor: {error}. Define functions "
                "and classes at the top level of a module, or sweep without an executor."
            ) from error
        self._callbacks = list(filter(is_callback, met.values()))
        for parameter in parameters:
            if id(parameter) not in met and not self._callbacks:
                raise ModelError(
                    f"the parameter {parameter.name()} does not travel with the model, so a worker "
                    "would not see its values. Keep it as an attribute of the model, not as a "
                    "global name, or sweep without an executor."
                )
        self._own = list((met | {id(p): p for p in parameters}).values())
        packer.dump((self._own, [*parameters, *self._callbacks]))
        self.parcel = Parcel(stream.getvalue(), identity.next_id())

    def values(self, point: Point) -> list[Any]:
        """What a worker needs for a point: its parameters' values, then the callbacks'."""
        if not self._callbacks:
            return list(point.values())
        with restoring(point):
            for parameter, value in point.items():
                assign(parameter, value)
            return [*point.values(), *(copy.deepcopy(p.value) for p in self._callbacks)]

    def open(self, reply: Parcel) -> Answer:
        identity.reserve_ids(reply.next_id)
        own = self._own

        class Opener(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return own[number]

        with identity.keeping_ids():
            return Opener(io.BytesIO(reply.content)).load()


def _blank_parameter() -> cp.Parameter:
    return cp.Parameter.__new__(cp.Parameter)


@identity.keeping_ids()
def work(parcel: Parcel, values: Sequence[Any]) -> Parcel:
    """Solve one point on a copy of the model, which no other thread shares."""
    identity.reserve_ids(parcel.next_id)
    unpickler = pickle.Unpickler(io.BytesIO(parcel.content))
    _, model, options = unpickler.load()
    own, parameters = unpickler.load()
    answer = solve_at(model, dict(zip(parameters, values, strict=True)), options)
    try:
        content = _packed(answer, own)
    except Exception as error:
        content = _packed(failure(error), own)
    return Parcel(content, identity.next_id())


def _packed(answer: Answer, own: Sequence[Any]) -> bytes:
    numbers = {id(item): number for number, item in enumerate(own)}

    class Packer(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return numbers.get(id(item))

        def reducer_override(self, item: Any) -> Any:
            # A result keeps its model where that costs only a number.
            if isinstance(item, Result) and id(item._model) in numbers:
                return Result, tuple(getattr(item, field.name) for field in fields(item))
            return NotImplemented

    stream = io.BytesIO()
    Packer(stream, pickle.HIGHEST_PROTOCOL).dump(answer)
    return stream.getvalue()
