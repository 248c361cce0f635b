"""CVXPY's nodes, sorted into batches that can each be read by one array operation.

Two nodes are alike if they are the same atom, with the same shape and options, and their inputs
are alike in turn. A loop over n like players thus gives as many batches as one player has nodes.
Nodes that are not only alike but equal, such as `cp.sum(q)` written n times, count as one member.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.symbolic import trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.products import multiplied_out

_LARGEST_COMPARED = 64  # entries of a constant that is worth comparing with others

# The atoms that are read many at a time, with all that decides their value beside their inputs.
_OPTIONS = {
    **dict.fromkeys(["Elementwise", "AddExpression", "NegExpression", "DivExpression"], ()),
    **dict.fromkeys(["MulExpression", "QuadForm", "Promote", "broadcast_to", "Hstack"], ()),
    **dict.fromkeys(["Vstack", "index", "special_index"], ()),
    **dict.fromkeys(["Sum", "Prod", "quad_over_lin", "log_sum_exp", "cumsum"], ("axis",)),
    **dict.fromkeys(["max", "min", "norm1", "norm_inf", "Concatenate"], ("axis",)),
    "Pnorm": ("axis", "original_p"),
    "sum_largest": ("axis", "k"),
    "reshape": ("order",),
    "transpose": ("axes",),
}


@dataclass(eq=False)
class Batch:
    """Like nodes. Their entries stand in `forms` one member after another, once they are read."""

    shape: tuple[int, ...]
    inputs: tuple[Batch, ...]
    varies: bool  # whether the nodes hold a variable
    is_affine: bool  # by their atoms alone
    is_uniform: bool  # whether the members are known to have the same options
    nodes: list[Any] = field(default_factory=list)
    sources: list[tuple[int, ...]] = field(default_factory=list)  # each one's members of `inputs`
    forms: Forms | None = None
    is_read: bool = False

    @property
    def size(self) -> int:
        """The number of entries of one member."""
        return math.prod(self.shape)

    @property
    def is_data(self) -> bool:
        return trees.is_a(self.nodes[0], cp.Constant)

    def members_of_inputs(self) -> Array:
        """A row for each input, with the member of it that each node takes."""
        return np.array(self.sources, int).T


class Batches:
    """The batch of each node that was added, and its number in that batch."""

    def __init__(self) -> None:
        self._places: dict[int, tuple[Batch, int]] = {}
        self._kept: list[Any] = []  # so that no other object can take the id of a node

    def __getitem__(self, node: Any) -> tuple[Batch, int]:
        return self._places[id(node)]

    def add(self, roots: Iterable[Any]) -> list[Batch]:
        """Sort the nodes that are new into new batches, which are returned with inputs first."""
        places, stack = self._places, list(roots)[::-1]
        batches: dict[Hashable, tuple[Batch, dict[Hashable, int]]] = {}
        twins: dict[int, Any] = {}
        while stack:
            if id(node := stack[-1]) in places:
                stack.pop()
                continue
            traits = _traits(node.__class__)
            if traits.twin is not None and id(node) not in twins:
                twins[id(node)] = traits.twin(node)
            twin = twins.get(id(node))
            inputs = traits.inputs(node) if twin is None else [twin]
            if waiting := [arg for arg in inputs if id(arg) not in places]:
                stack += waiting[::-1]
                continue
            self._kept.append(stack.pop())
            if twin is not None:
                places[id(node)] = places[id(twin)]
                continue
            found = [places[id(arg)] for arg in inputs]
            below, members = zip(*found, strict=True) if found else ((), ())
            key = (node.__class__, node.shape, below, traits.options and repr(traits.options(node)))
            if key not in batches:
                batches[key] = _new_batch(node, below, traits.is_uniform), {}
            batch, known = batches[key]
            number = known.setdefault((members, traits.identity(node)), len(known))
            if number == len(batch.nodes):
                batch.nodes.append(node)
                batch.sources.append(members)
            places[id(node)] = batch, number
        return [batch for batch, _ in batches.values()]


def _new_batch(node: Any, inputs: tuple[Batch, ...], is_uniform: bool) -> Batch:
    varying = [batch.varies for batch in inputs]
    if not inputs:
        is_known = isinstance(node, cp.Variable | cp.Parameter | cp.Constant)
        varies = trees.is_a(node, cp.Variable) or not is_known
        return Batch(node.shape, (), varies, is_known, is_uniform)
    is_linear = trees.is_linear_in(node, varying) and all(batch.is_affine for batch in inputs)
    return Batch(node.shape, inputs, any(varying), is_linear or not any(varying), is_uniform)


@dataclass(frozen=True)
class _Traits:
    """How to sort the nodes of one class."""

    inputs: Callable[[Any], list[Any]]
    twin: Callable[[Any], Any] | None  # gives an equal expression to read in its place, or None
    options: Callable[[Any], Any] | None
    identity: Callable[[Any], Hashable]  # what tells like nodes with the same inputs apart
    is_uniform: bool


@cache
def _traits(kind: type) -> _Traits:
    names = trees.kinds_of(kind)
    options = next((_OPTIONS[name] for name in names if name in _OPTIONS), None)
    identity: Callable[[Any], Hashable] = id if options is None else lambda node: None
    if "index" in names:
        identity = lambda node: repr(node.get_data()[-1])  # noqa: E731
    elif "Constant" in names:
        identity = _contents
    elif "special_index" in names:
        identity = id
    twin = (lambda node: node.args[0]) if "Wrap" in names else None
    return _Traits(
        trees.inputs_of(kind),
        multiplied_out if kind is cp.MulExpression else twin,
        attrgetter(*options) if options else None,
        identity,
        options is not None,
    )


def _contents(constant: cp.Constant) -> Hashable:
    value = constant.value
    is_plain = isinstance(value, np.ndarray | np.floating) and value.dtype == float
    return value.tobytes() if is_plain and value.size <= _LARGEST_COMPARED else id(constant)
