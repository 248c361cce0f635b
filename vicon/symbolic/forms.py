"""Vectors of linear combinations of graph nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, flat, product, spans

ONE = 0  # the node whose value is 1, which carries constants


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
        coefs = np.ones(len(nodes)) if coefs is None else coefs
        keep = coefs != 0
        return Forms(np.concatenate([[0], np.cumsum(keep)]), nodes[keep], coefs[keep])

    @staticmethod
    def constant(values: Any) -> Forms:
        values = flat(values)
        return Forms.of(np.full(len(values), ONE), values)

    @staticmethod
    def collect(rows: Array, nodes: Array, coefs: Array, size: int) -> Forms:
        """Add up terms that come in any order."""
        keys = (rows.astype(np.int64) << 32) + nodes
        if (keys[1:] <= keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, coefs = keys[order], coefs[order]
            first = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1]]))
            total = np.add.reduceat(coefs, first)
            # 0.1 x + 0.2 x - 0.3 x is zero, and a leftover 1e-17 x would decide a verdict.
            total[np.abs(total) < 2 * EPS * np.add.reduceat(np.abs(coefs), first)] = 0
            keys, coefs = keys[first], total
        keep = coefs != 0
        keys, coefs = keys[keep], coefs[keep]
        return Forms(np.searchsorted(keys >> 32, np.arange(size + 1)), keys & 0xFFFFFFFF, coefs)

    @staticmethod
    def stack(parts: Sequence[Forms]) -> Forms:
        if len(parts) == 1:
            return parts[0]
        return Forms(
            np.cumsum(np.concatenate([[0], *(part.counts for part in parts)])),
            np.concatenate([np.zeros(0, int), *(part.nodes for part in parts)]),
            np.concatenate([np.zeros(0), *(part.coefs for part in parts)]),
        )

    @staticmethod
    def total(parts: Sequence[Forms]) -> Forms:
        """The sum of equally long vectors."""
        size = len(parts[0])
        return Forms.stack(parts).group(np.tile(np.arange(size), len(parts)), size)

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
        return np.repeat(np.arange(len(self)), self.counts)

    @property
    def is_constant(self) -> bool:
        return not self.nodes.any()

    def offsets(self) -> Array:
        """The constant term of each row."""
        result = np.zeros(len(self))
        constant = self.nodes == ONE
        result[self.rows[constant]] = self.coefs[constant]
        return result

    def take(self, rows: Array) -> Forms:
        starts = self.starts[rows]
        counts = self.starts[rows + 1] - starts
        terms = spans(starts, counts)
        return Forms(np.concatenate([[0], np.cumsum(counts)]), self.nodes[terms], self.coefs[terms])

    def scale(self, factors: Array | float) -> Forms:
        rows = self.rows
        factors = factors[rows] if isinstance(factors, np.ndarray) else factors
        return Forms.collect(rows, self.nodes, self.coefs * factors, len(self))

    def group(self, targets: Array, size: int) -> Forms:
        """Add row i into row targets[i] of a vector of zeros."""
        return Forms.collect(np.repeat(targets, self.counts), self.nodes, self.coefs, size)

    def combine(self, matrix: Matrix) -> Forms:
        """The product matrix @ self."""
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
