"""Sparse forward differentiation of a `Program`, with its pattern worked out once.

By the chain rule, a node's gradient is the sum of its arguments' gradients, each times a partial
derivative. The gradients are kept as the rows of one sparse table. If a row of p entries is needed
by u outputs, copying it costs p * u entries. So where that far exceeds p + u, the node becomes an
aggregate: its row is set aside as the aggregate's definition, and later rows refer to it as they do
to an input. The result is the matrix of `vicon.numeric.lifted`.

Which entries meet is the same at every point, so a Jacobian takes one product for each layer.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array, boundaries, spans
from vicon.backends.elimination import Pattern
from vicon.interrupts import checkpoint
from vicon.numeric.lifted import Lifted

_WORTH_LIFTING = 4  # how many times fewer entries an aggregate must leave, to repay its unknown


@dataclass(frozen=True, eq=False)
class Layer:
    """The nodes start..stop, and the edges along which node start + rows[k] uses sources[k]."""

    start: int
    stop: int
    rows: Array
    sources: Array


@dataclass(frozen=True, eq=False)
class _Product:
    """table[written] = the sums, by `places`, of partials[edges] * table[read]"""

    edges: Array | slice
    read: Array
    places: Array | None  # None if no two terms meet
    written: slice


class ChainRule:
    """For values laid out as [1, inputs, layers], of which the last layer is the output."""

    def __init__(self, size: int, layers: Sequence[Layer]) -> None:
        total, height = layers[-1].stop, layers[-1].stop - layers[-1].start
        uses = _uses(layers)
        # Entry 0 of the table is the number 1: the whole gradient of an input or aggregate.
        # A node's row is `counts` long from `first` on, in `columns` and in `entry`.
        first, counts = np.arange(total) - 1, np.zeros(total, int)
        counts[1 : 1 + size] = 1
        columns, entry, stored = np.arange(size), np.zeros(size, int), size
        depths = np.zeros(size, int)  # of each column
        self._products: list[_Product] = []
        self._length, rank = 1, 0
        found: list[tuple[Array, Array, Array]] = []  # rows, columns and entries of the result
        for layer in layers:
            checkpoint()
            lengths, count = counts[layer.sources], layer.stop - layer.start
            terms = spans(first[layer.sources], lengths)
            edges = slice(None) if (lengths == 1).all() else np.arange(len(lengths)).repeat(lengths)
            rows, across, places = layer.rows[edges], columns[terms], None
            keys = rows * (size + rank) + across
            if (keys[1:] <= keys[:-1]).any():
                pattern, places = Pattern.merged(rows, across, (count, size + rank))
                rows, across = pattern.rows, pattern.columns
            written = slice(self._length, self._length + len(rows))
            self._products.append(_Product(edges, entry[terms], places, written))
            self._length, own = written.stop, np.arange(written.start, written.stop)
            if layer is layers[-1]:
                found.append((rows, across, own))
                break
            widths, shared = np.bincount(rows, minlength=count), uses[layer.start : layer.stop]
            starts = stored + boundaries(widths)[:-1]
            lifts = widths * shared > _WORTH_LIFTING * (widths + shared)
            if new := int(lifts.sum()):
                moved, number = lifts[rows], lifts.cumsum() - 1
                found.append((height + rank + number[rows[moved]], across[moved], own[moved]))
                below = np.maximum.reduceat(depths[across[moved]], boundaries(widths[lifts])[:-1])
                depths = _appended(depths, size + rank, below + 1)
                starts[lifts], widths[lifts] = stored + len(rows) + np.arange(new), 1
                across = np.concatenate([across, size + rank + np.arange(new)])
                own, rank = np.concatenate([own, np.zeros(new, int)]), rank + new
            first[layer.start : layer.stop], counts[layer.start : layer.stop] = starts, widths
            columns, entry = _appended(columns, stored, across), _appended(entry, stored, own)
            stored += len(own)
        rows, across, own = (np.concatenate(part) for part in zip(*found, strict=True))
        self._result = own
        depth = int(depths[: size + rank].max(initial=1))
        self._pattern = Lifted(rows, across, np.zeros(0), (height, size), rank, depth)

    def __call__(self, partials: Iterable[Array]) -> Lifted:
        """The Jacobian, given the partial derivatives along each layer's edges."""
        table = np.empty(self._length)
        table[0] = 1.0
        for product, partial in zip(self._products, partials, strict=True):
            terms: Array = partial[product.edges] * table.take(product.read)
            written = product.written
            if product.places is not None:
                terms = np.bincount(product.places, terms, written.stop - written.start)
            table[written] = terms
        return replace(self._pattern, entries=table.take(self._result))


def _uses(layers: Sequence[Layer]) -> Array:
    """A bound on the number of outputs that need each node: the paths that lead to them."""
    output = layers[-1]
    uses = np.zeros(output.stop)
    uses[output.start :] = 1
    for layer in reversed(layers):
        own = np.minimum(uses[layer.start : layer.stop], output.stop - output.start)
        uses[layer.start : layer.stop] = own
        np.add.at(uses, layer.sources, own[layer.rows])
    return uses


def _appended(array: Array, used: int, more: Array) -> Array:
    """The array with more entries after the used ones. It doubles when it must grow."""
    if used + len(more) > len(array):
        array = np.concatenate([array[:used], np.empty(used + 2 * len(more), array.dtype)])
    array[used : used + len(more)] = more
    return array
