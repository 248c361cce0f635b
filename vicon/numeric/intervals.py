"""Interval arithmetic over a graph. Each column of the arrays is one box.

Bounds are not rounded outwards: like the eigenvalue tests, they hold up to rounding. A kernel is
bounded over the part of its arguments' ranges where it is defined.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.symbolic.graph import KERNEL_OF, LINEAR
from vicon.symbolic.kernels import KERNELS
from vicon.symbolic.reader import Space

Interval = tuple[Array, Array]

# The closed domain of each kernel's first argument, where it is not the whole line.
DOMAINS = {
    "log": (0.0, np.inf),
    "log1p": (-1.0, np.inf),
    "entr": (0.0, np.inf),
    "rel_entr": (0.0, np.inf),
    "atanh": (-1.0, 1.0),
}
INCREASING = {"exp", "log", "log1p", "sinh", "tanh", "asinh", "atanh", "normcdf", "logaddexp"}


def _settled(low: Array, high: Array) -> Interval:
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


class Sums:
    """Bounds on matrix @ values. An end that cancels to rounding is zero."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.filled = np.flatnonzero(np.diff(self.matrix.indptr))

    def _total(self, terms: Array) -> Array:
        total = np.zeros((self.matrix.shape[0], *terms.shape[1:]))
        if len(self.filled):
            starts = self.matrix.indptr[self.filled]
            sums, sizes = np.add.reduceat(terms, starts), np.add.reduceat(np.abs(terms), starts)
            total[self.filled] = np.where(np.abs(sums) < 8 * EPS * sizes, 0.0, sums)
        return total

    def __call__(self, low: Array, high: Array) -> Interval:
        coefs = self.matrix.data.reshape((-1,) + (1,) * (low.ndim - 1))
        a, b = coefs * low[self.matrix.indices], coefs * high[self.matrix.indices]
        return _settled(self._total(np.minimum(a, b)), self._total(np.maximum(a, b)))


def multiply(u: Interval, v: Interval) -> Interval:
    corners = np.array([a * b for a in u for b in v])
    corners[np.isnan(corners)] = 0  # zero times an end that is never reached
    return corners.min(axis=0), corners.max(axis=0)


def _magnitudes(low: Array, high: Array) -> Interval:
    return np.maximum(np.maximum(low, -high), 0.0) + 0.0, np.maximum(np.abs(low), np.abs(high))


def power(u: Interval, p: Array) -> Interval:
    low, high = u
    even, odd = p % 2 == 0, p % 2 == 1
    near, far = _magnitudes(low, high)
    low = np.where(even, near, np.where(odd, low, np.maximum(low, 0))) + 0.0
    high = np.where(even, far, np.where(odd, high, np.maximum(high, 0)))
    high = np.where(high == 0, np.where(low < 0, -0.0, 0.0), high)
    a, b = low**p, high**p
    unknown = (odd & (p < 0) & (low < 0) & (high > 0)) | np.isnan(p)
    return np.where(unknown, -np.inf, np.minimum(a, b)), np.where(unknown, np.inf, np.maximum(a, b))


def _meets(u: Interval, phase: float, period: float) -> Array:
    return ~(np.floor((u[1] - phase) / period) < np.ceil((u[0] - phase) / period))


def _wave(function: Callable[[Array], Array], peak: float, u: Interval) -> Interval:
    a, b = function(u[0]), function(u[1])
    low = np.where(_meets(u, peak + np.pi, 2 * np.pi), -1.0, np.minimum(a, b))
    high = np.where(_meets(u, peak, 2 * np.pi), 1.0, np.maximum(a, b))
    # sin(pi) is 1e-16, for the pi that a model can state.
    noise = 2 * EPS * np.minimum(_magnitudes(*u)[1], 100)
    return np.where(np.abs(low) < noise, 0.0, low), np.where(np.abs(high) < noise, 0.0, high)


def has_tangent_pole(u: Interval) -> Array:
    return _meets((u[0] + 4 * EPS, u[1] - 4 * EPS), np.pi / 2, np.pi)


def kernel(name: str, u: Interval, v: Interval) -> Interval:
    """The range of any kernel but a power."""
    function = KERNELS[name].numeric
    if name in DOMAINS:
        u = np.clip(u[0], *DOMAINS[name]), np.clip(u[1], *DOMAINS[name])
    if name == "mul":
        return multiply(u, v)
    if name in INCREASING:
        args = (u, v)[: KERNELS[name].arity]
        return function(*(arg[0] for arg in args)), function(*(arg[1] for arg in args))
    if name == "cosh":
        near, far = _magnitudes(*u)
        return function(near), function(far)
    if name in ("sin", "cos"):
        return _wave(function, np.pi / 2 if name == "sin" else 0.0, u)
    if name == "tan":
        pole = _meets(u, np.pi / 2, np.pi)
        return np.where(pole, -np.inf, function(u[0])), np.where(pole, np.inf, function(u[1]))
    if name == "entr":
        return np.minimum(function(u[0]), function(u[1])), function(np.clip(1 / np.e, *u))
    if name == "rel_entr":  # convex in u, and falling in v
        near, far = np.maximum(v[0], 0), np.maximum(v[1], 0)
        high = np.maximum(function(u[0], near), function(u[1], near))
        return _settled(function(np.clip(far / np.e, *u), far), high)
    return np.full_like(u[0], -np.inf), np.full_like(u[0], np.inf)


class Enclosure:
    """Bounds on the nodes behind some roots, given bounds on the inputs.

    `known` holds further bounds on the first nodes of the graph, which every box obeys.
    """

    def __init__(self, space: Space, roots: Array, known: Interval | None = None) -> None:
        graph = space.graph
        self.inputs, self.size = space.inputs, len(graph)
        self.limits = np.full((self.size, 1), -np.inf), np.full((self.size, 1), np.inf)
        for limit, given in zip(self.limits, known or (), strict=False):
            limit[: len(given), 0] = given
        everything = np.arange(self.size)
        self.steps: list[tuple[Array, Callable[[Array, Array], Interval]]] = []
        for kind, nodes in graph.layers(roots):
            if kind == LINEAR:
                sums = Sums(graph.definitions(nodes).matrix(everything, self.size))
                self.steps.append((nodes, sums))
            else:
                u, v = graph["u"][nodes], graph["v"][nodes]
                self.steps.append((nodes, _step(KERNEL_OF[kind].name, u, v, graph["value"][v])))

    def __call__(self, low: Array, high: Array) -> Interval:
        """Arrays over all nodes, from arrays of shape (inputs, boxes)."""
        lows, highs = (np.repeat(limit, low.shape[1], axis=1) for limit in self.limits)
        lows[0] = highs[0] = 1.0
        lows[self.inputs], highs[self.inputs] = low, high
        for nodes, step in self.steps:
            a, b = _settled(*step(lows, highs))
            least, most = self.limits[0][nodes], self.limits[1][nodes]
            # A lower end that overflowed is still a finite number.
            lows[nodes] = np.minimum(np.clip(a, least, most), 1e300)
            highs[nodes] = np.maximum(np.clip(b, least, most), -1e300)
        return lows, highs


def _step(name: str, u: Array, v: Array, exponents: Array) -> Callable[[Array, Array], Interval]:
    if name == "pow":
        return lambda low, high: power((low[u], high[u]), exponents[:, None])
    return lambda low, high: kernel(name, (low[u], high[u]), (low[v], high[v]))
