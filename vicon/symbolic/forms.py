"""Vectors of linear combinations of graph nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, boundaries, flat, product, spans

ONE = 0  # the node whose value is 1, which carries constants
_NONE = np.zeros(0, int)
_MIXERS = np.array(
    [0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64
)  # SplitMix64's


@dataclass(frozen=True, eq=False)
class Forms:
    """Rows of a sparse matrix whose columns are the nodes of a graph that is still growing.

    Within a row the nodes ascend and no coefficient is zero, so equal rows have equal bytes.
    """

    starts: Array
    nodes: Array
    coefs: Array

    @staticmethod
    def of(nodes: Array, coefs: Array | None = None) -> Forms:
        """One term a row."""
        if coefs is None:
            return Forms(np.arange(len(nodes) + 1), nodes.copy(), np.ones(len(nodes)))
        keep = coefs != 0
        return Forms(boundaries(keep), nodes[keep], coefs[keep])

    @staticmethod
    def constant(values: Any) -> Forms:
        values = flat(values)
        return Forms.of(np.zeros(len(values), int), values)

    @staticmethod
    def collect(rows: Array, nodes: Array, coefs: Array, size: int) -> Forms:
        """Add up terms that come in any order."""
        keys = (rows.astype(np.int64, copy=False) << 32) + nodes
        if (keys[1:] <= keys[:-1]).any():
            order = keys.argsort(kind="stable")
            keys, coefs = _merged(keys[order], coefs[order])
        if not coefs.all():
            keep = coefs != 0
            keys, coefs = keys[keep], coefs[keep]
        return Forms(boundaries(np.bincount(keys >> 32, minlength=size)), keys & 0xFFFFFFFF, coefs)

    @staticmethod
    def stack(parts: Sequence[Forms]) -> Forms:
        if len(parts) == 1:
            return parts[0]
        return Forms(
            boundaries(np.concatenate([_NONE, *[part.counts for part in parts]])),
            np.concatenate([_NONE, *[part.nodes for part in parts]]),
            np.concatenate([_NONE, *[part.coefs for part in parts]], dtype=float),
        )

    @staticmethod
    def total(parts: Sequence[Forms]) -> Forms:
        """The sum of equally long vectors."""
        return Forms.collect(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.nodes for part in parts]),
            np.concatenate([part.coefs for part in parts]),
            len(parts[0]),
        )

    def __len__(self) -> int:
        return len(self.starts) - 1

    def __add__(self, other: Forms) -> Forms:
        return Forms.total([self, other])

    def __neg__(self) -> Forms:
        return Forms(self.starts, self.nodes, -self.coefs)

    def __sub__(self, other: Forms) -> Forms:
        return self + -other

    @property
    def counts(self) -> Array:
        """The number of terms in each row."""
        return self.starts[1:] - self.starts[:-1]

    @property
    def rows(self) -> Array:
        """The row of each term."""
        return np.arange(len(self.starts) - 1).repeat(self.counts)

    @property
    def is_constant(self) -> bool:
        return not self.nodes.any()

    def hashes(self) -> Array:
        """An integer for each row, which equal rows share. No row is empty."""
        mixed = self.nodes.astype(np.uint64) * _MIXERS[0] + self._bits
        for factor in _MIXERS[1:]:
            mixed ^= mixed >> np.uint64(32)
            mixed *= factor
        return np.add.reduceat(mixed, self.starts[:-1]) >> np.uint64(4)

    def differs(self, other: Forms) -> Array:
        """Which rows are not the same, term for term, as those of an equally long vector."""
        found = self.counts != other.counts
        if found.any():
            (rows,) = (~found).nonzero()
            found[rows] = self.take(rows).differs(other.take(rows))
        else:
            (terms,) = ((self.nodes != other.nodes) | (self._bits != other._bits)).nonzero()
            found[self.starts.searchsorted(terms, "right") - 1] = True
        return found

    @property
    def _bits(self) -> Array:
        return self.coefs.astype(float, copy=False).view(np.uint64)

    def offsets(self) -> Array:
        """The constant term of each row."""
        result = np.zeros(len(self))
        (constant,) = (self.nodes == ONE).nonzero()
        result[self.starts.searchsorted(constant, "right") - 1] = self.coefs[constant]
        return result

    def without_offsets(self) -> Forms:
        keep = self.nodes != ONE
        return Forms(boundaries(keep)[self.starts], self.nodes[keep], self.coefs[keep])

    def take(self, rows: Array) -> Forms:
        if len(self.nodes) == len(self) and len(rows) * 8 > len(self) and self.counts.all():
            return Forms(np.arange(len(rows) + 1), self.nodes[rows], self.coefs[rows])
        starts = self.starts[rows]
        counts = self.starts[rows + 1] - starts
        terms = spans(starts, counts)
        return Forms(boundaries(counts), self.nodes[terms], self.coefs[terms])

    def part(self, start: int, stop: int) -> Forms:
        """Consecutive rows, which share their storage with these."""
        starts = self.starts[start : stop + 1]
        terms = slice(starts[0], starts[-1])
        return Forms(starts - starts[0], self.nodes[terms], self.coefs[terms])

    def scale(self, factors: Array | float) -> Forms:
        factors = factors.repeat(self.counts) if isinstance(factors, np.ndarray) else factors
        coefs = self.coefs * factors
        if coefs.all():
            return Forms(self.starts, self.nodes, coefs)
        return Forms.collect(self.rows, self.nodes, coefs, len(self))

    def group(self, targets: Array, size: int) -> Forms:
        """Add row i into row targets[i] of a vector of zeros."""
        return Forms.collect(targets.repeat(self.counts), self.nodes, self.coefs, size)

    def combine(self, matrix: Matrix) -> Forms:
        """The product matrix @ self."""
        is_plain = (self.counts == 1).all() and (self.nodes[1:] > self.nodes[:-1]).all()
        if is_plain and not sparse.issparse(matrix) and np.isfinite(self.coefs).all():
            coefs = matrix * self.coefs
            keep = coefs != 0
            nodes = np.broadcast_to(self.nodes, keep.shape)[keep]
            return Forms(boundaries(keep.sum(axis=1)), nodes, coefs[keep])
        nodes, columns = np.unique(self.nodes, return_inverse=True)
        own = sparse.csr_array((self.coefs, columns, self.starts), (len(self), len(nodes)))
        result = product(sparse.csr_array(matrix), own)
        result.sort_indices()
        result.eliminate_zeros()
        return Forms(result.indptr.astype(int), nodes[result.indices], result.data)

    def matrix(self, column: Array, width: int) -> Matrix:
        """The coefficients as a sparse matrix, with each node in column[node]."""
        parts = (self.coefs.copy(), column[self.nodes], self.starts)
        return sparse.csr_array(parts, (len(self), width))


def _merged(keys: Array, coefs: Array) -> tuple[Array, Array]:
    """Sorted keys once each, with the sums of their coefficients."""
    differs = keys[1:] != keys[:-1]
    if differs.all():
        return keys, coefs
    (first,) = np.concatenate([[True], differs]).nonzero()
    total = np.add.reduceat(coefs, first)
    # 0.1 x + 0.2 x - 0.3 x is zero, and a leftover 1e-17 x would decide a verdict.
    total[np.abs(total) < 2 * EPS * np.add.reduceat(np.abs(coefs), first)] = 0
    return keys[first], total
