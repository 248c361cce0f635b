"""Broadcasting, reductions and scans over vectors that hold arrays in Fortran order."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from vicon.arrays import Array
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph

Join = Callable[[Forms, Forms], Forms]

_BLOCK = 8  # entries of a scan that are joined directly


class _Shaped(NamedTuple):
    shape: tuple[int, ...]


class Stacked:
    """Like atoms as one, with a further axis at the end that runs over them."""

    def __init__(self, atom: Any, count: int) -> None:
        self.first, self.shape = atom, (*atom.shape, count)
        self.size = math.prod(self.shape)
        self.args = [_Shaped((*[1] * (atom.ndim - a.ndim), *a.shape, count)) for a in atom.args]
        rank, axis = len(self.args[0].shape) - 1, getattr(atom, "axis", None)
        self.axis = np.arange(rank) if axis is None else np.atleast_1d(axis) % max(rank, 1)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.first, name)


def positions(shape: tuple[int, ...], first: int = 0) -> Array:
    return np.arange(first, first + math.prod(shape)).reshape(shape, order="F")


def as_rows(places: Any) -> Array:
    return np.asarray(places).ravel(order="F").astype(int, copy=False)


def repeated(x: Forms, size: int) -> Forms:
    """Each row equally often, to make up this many."""
    return x if len(x) == size else x.take(np.arange(len(x)).repeat(size // len(x)))


def spread(atom: Any, args: Sequence[Forms]) -> list[Forms]:
    """The arguments, broadcast to the atom's shape."""
    size = atom.size
    return [
        forms
        if len(forms) == size
        else forms.take(as_rows(np.broadcast_to(positions(arg.shape), atom.shape)))
        for arg, forms in zip(atom.args, args, strict=True)
    ]


def fibres_of(atom: Any) -> Array:
    """The positions in the first argument: one row for each entry of a reduction's result."""
    places = positions(atom.args[0].shape)
    if atom.axis is None or places.ndim == 0:
        return places.reshape((1, -1), order="F")
    axes = np.atleast_1d(atom.axis).tolist()
    moved = np.moveaxis(places, axes, range(-len(axes), 0))
    return moved.reshape((atom.size, -1), order="F")


def add_up(graph: Graph, forms: Forms, fibres: Array) -> Forms:
    if fibres.size != len(forms):
        forms, fibres = forms.take(fibres.ravel()), np.arange(fibres.size).reshape(fibres.shape)
    targets = np.empty(len(forms), int)
    targets[fibres] = np.arange(len(fibres))[:, None]
    return graph.shorten(forms.group(targets, len(fibres)))


def fold(join: Join, forms: Forms, fibres: Array) -> Forms:
    """Fold each fibre with a binary operation, as a balanced tree."""
    while (half := fibres.shape[1] // 2) > 0:
        left, right, odd = fibres[:, :half], fibres[:, half : 2 * half], fibres[:, 2 * half :]
        merged = join(forms.take(left.ravel()), forms.take(right.ravel()))
        fibres = np.hstack([np.arange(left.size).reshape(left.shape), odd + left.size])
        forms = Forms.stack([merged, forms])
    return forms.take(fibres.ravel())


def scan(graph: Graph, atom: Any, x: Forms, join: Join) -> Forms:
    """A running sum or product along the atom's axis; without one, over the entries in C order."""
    places = positions(atom.args[0].shape)
    axes = [] if atom.axis is None or not places.ndim else np.atleast_1d(atom.axis).tolist()
    if len(axes) == 1:
        lines = np.moveaxis(places, axes[0], 0)
        return _scan(graph, x, lines.reshape(len(lines), -1), join)
    lines = places.reshape(-1, places.shape[-1] if isinstance(atom, Stacked) else 1)
    return _scan(graph, x.take(as_rows(lines)), positions(lines.shape), join)


def _scan(graph: Graph, x: Forms, lines: Array, join: Join) -> Forms:
    """The running join down each column of `lines`, which holds the rows of x.

    Within a block the entries are joined directly. The blocks' totals are scanned in the same way,
    and each block then gets one node for all before it. So n entries take O(n) terms in O(log n)
    levels, where a chain would take n levels, and the sums written out n² terms.
    """

    def with_joined(x: Forms, earlier: Forms, rows: Array) -> Forms:
        source = np.arange(len(x))
        source[rows] = len(x) + np.arange(len(rows))
        return Forms.stack([x, graph.shorten(join(earlier, x.take(rows)))]).take(source)

    steps, shift = np.arange(len(lines)), 1
    while shift < min(_BLOCK, len(lines)):
        later = steps[steps % _BLOCK >= shift]
        x = with_joined(x, x.take(lines[later - shift].ravel()), lines[later].ravel())
        shift *= 2
    if len(lines) <= _BLOCK:
        return x
    ends = lines[_BLOCK - 1 : -1 : _BLOCK]
    totals, order = graph.as_nodes(x.take(ends.ravel())), np.arange(ends.size).reshape(ends.shape)
    before = graph.as_nodes(_scan(graph, totals, order, join))
    earlier = before.take(order[steps[_BLOCK:] // _BLOCK - 1].ravel())
    return with_joined(x, earlier, lines[_BLOCK:].ravel())
