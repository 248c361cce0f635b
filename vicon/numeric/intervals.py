"""Interval arithmetic over a graph, rounded outwards. Each column of the arrays is one box.

Every operation returns an interval that holds the exact result for all arguments in the given
intervals (Moore, Interval Analysis, 1966). A kernel is bounded over the part of its arguments'
ranges where it is defined.

NumPy rounds to nearest, so each end is moved outwards by a bound on its error. An end that is known
to be exact stays, and no end is moved across zero if its sign is certain. Proofs depend on that:
1 - x is not negative on [0, 1].

On an endless range, x exp(-x) is an unbounded factor times a tiny one, which intervals cannot
bound. So bounds on log |value| are carried as well, in which neither factor leaves the range of
floats. For those, x is any finite floating-point number.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.interrupts import checkpoint
from vicon.symbolic.graph import KERNEL_OF, LINEAR, Graph
from vicon.symbolic.kernels import KERNELS
from vicon.symbolic.reader import Space
from vicon.tolerances import HUGE

Interval = tuple[Array, Array]

_LIBRARY_ERROR = 8 * EPS  # relative; NumPy tests its elementary functions to 4 units or better
_NORMAL = float(np.finfo(float).tiny)  # a smaller result may have lost its digits
_LARGEST = float(np.finfo(float).max)
_FAR = 1e3  # a box within this distance of zero has no factor that a tiny one could not outweigh
_LOG_LARGEST = float(np.ceil(np.log(_LARGEST)))

# The closed domain of each kernel's first argument, where it is not the whole line.
DOMAINS = {
    "log": (0.0, np.inf),
    "log1p": (-1.0, np.inf),
    "entr": (0.0, np.inf),
    "rel_entr": (0.0, np.inf),
    "atanh": (-1.0, 1.0),
}


class _Rising(NamedTuple):
    """An increasing kernel: where it is computed exactly, and the limits of its values."""

    exact_at: float = 0.0
    least: float = -np.inf
    most: float = np.inf


_RISING = {
    "exp": _Rising(least=0.0),
    "log": _Rising(exact_at=1.0),
    "log1p": _Rising(),
    "sinh": _Rising(),
    "tanh": _Rising(least=-1.0, most=1.0),
    "asinh": _Rising(),
    "atanh": _Rising(),
    "normcdf": _Rising(least=0.0, most=1.0),
}


def _settled(low: Array, high: Array) -> Interval:
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _around(value: Array, is_exact: Array, error: Array | float = 0.0) -> Interval:
    """An interval around a library function's value, which may have a further absolute error."""
    finite = np.clip(value, -_LARGEST, _LARGEST)
    margin = _LIBRARY_ERROR * np.abs(finite) + (_NORMAL + error)
    low, high = (
        np.where(is_exact, value, finite - margin),
        np.where(is_exact, value, value + margin),
    )
    high = np.where(np.isneginf(value) & ~is_exact, finite + margin, high)
    keeps_sign = np.abs(value) > error
    return (
        np.where(keeps_sign & (value > 0), np.maximum(low, 0), low),
        np.where(keeps_sign & (value < 0), np.minimum(high, 0), high),
    )


def _hull(a: Interval, b: Interval) -> Interval:
    return np.minimum(a[0], b[0]), np.maximum(a[1], b[1])


def _is_short(a: Array) -> Array:
    """Whether it has single precision, in which a product of two is exact."""
    return a.astype(np.float32) == a


def _product_down(a: Array, b: Array) -> Array:
    """The product, rounded down. Zero times an end that is never reached is zero."""
    value = a * b
    is_exact = (_is_short(a) & _is_short(b)) | (np.abs(a) == 1) | (np.abs(b) == 1)
    lowered = np.minimum(value, _LARGEST)
    lowered = lowered - (EPS * np.abs(lowered) + _NORMAL)
    lowered = np.where((a > 0) == (b > 0), np.maximum(lowered, 0), lowered)
    return np.where((a == 0) | (b == 0), 0.0, np.where(is_exact, value, lowered))


def _sum_down(a: Array, b: Array) -> Array:
    """The sum, rounded down by the sign of its error, which Knuth's two-sum gives exactly."""
    value = a + b
    share = value - a
    error = (a - (value - share)) + (b - share)
    return np.where(error >= 0, value, np.nextafter(value, -np.inf))


def add(u: Interval, v: Interval) -> Interval:
    return _settled(_sum_down(u[0], v[0]), 0.0 - _sum_down(-u[1], -v[1]))


def multiply(u: Interval, v: Interval) -> Interval:
    if (u[0] >= 0).all() and (v[0] >= 0).all():  # the usual case needs two corners of the four
        return _product_down(u[0], v[0]), 0.0 - _product_down(-u[1], v[1])
    a, b = np.array([u[0], u[0], u[1], u[1]]), np.array([v[0], v[1], v[0], v[1]])
    return _product_down(a, b).min(axis=0), 0.0 - _product_down(-a, b).min(axis=0)


def divide(u: Interval, by: Array) -> Interval:
    """By numbers that are not zero."""
    ends = np.array(u) / by
    is_exact = (np.array(u) == 0) | np.isinf(u) | (np.abs(by) == 1)
    is_exact |= _is_short(ends) & _is_short(by) & (ends * by == np.array(u))
    low, high = (np.where(is_exact, ends, np.nextafter(ends, side)) for side in (-np.inf, np.inf))
    return low.min(axis=0), high.max(axis=0)


class Sums:
    """Bounds on matrix @ values."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix = sparse.csr_array(matrix)
        counts = np.diff(matrix.indptr)
        self._single, self._several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        self._counts, self._in_several = counts[self._several], (counts > 1).repeat(counts)

    def __call__(self, low: Array, high: Array) -> Interval:
        coefs = self.matrix.data.reshape((-1,) + (1,) * (low.ndim - 1))
        low, high, rises = low[self.matrix.indices], high[self.matrix.indices], coefs > 0
        least = self._total_down(_product_down(coefs, np.where(rises, low, high)))
        most = 0.0 - self._total_down(_product_down(-coefs, np.where(rises, high, low)))
        return _settled(least, most)

    def _total_down(self, terms: Array) -> Array:
        """Each row's sum, rounded down, to full accuracy however long the row is.

        Adding and subtracting a large number cuts each term into a head and a tiny tail. The
        heads lie on one grid, and add up without error (Rump, Ogita and Oishi, 2008).
        """
        total = np.zeros((self.matrix.shape[0], *terms.shape[1:]))
        total[self._single] = terms[self.matrix.indptr[self._single]]
        if not len(self._several):
            return total
        terms, starts = terms[self._in_several], np.cumsum(self._counts) - self._counts
        terms = np.minimum(terms, HUGE)
        sizes = np.add.reduceat(np.abs(terms), starts)
        grid = np.ldexp(3.0, np.frexp(sizes)[1]).repeat(self._counts, axis=0)
        heads = (grid + terms) - grid
        tails = terms - heads
        rest, count = np.add.reduceat(tails, starts), np.add.reduceat(1.0 * (tails != 0), starts)
        error = EPS * count * np.add.reduceat(np.abs(tails), starts)
        rest -= np.where((count <= 1) | ((count == 2) & (rest == 0)), 0.0, error)
        found = _sum_down(np.add.reduceat(heads, starts), rest)
        total[self._several] = np.where(np.isfinite(sizes) & ~np.isnan(found), found, -np.inf)
        return total


def _magnitudes(low: Array, high: Array) -> Interval:
    return np.maximum(np.maximum(low, -high), 0.0) + 0.0, np.maximum(np.abs(low), np.abs(high))


def _raised(base: Array, p: Array) -> Interval:
    is_square = (p == 2) & _is_short(base)
    value = np.where(p == 1, base, np.where(is_square, base * base, base**p))
    is_plain = (base == 0) | (np.abs(base) == 1) | np.isinf(base)
    return _around(value, is_square | is_plain | (p == 0) | (p == 1))


def power(u: Interval, p: Array) -> Interval:
    low, high = u
    even, odd = p % 2 == 0, p % 2 == 1
    near, far = _magnitudes(low, high)
    low = np.where(even, near, np.where(odd, low, np.maximum(low, 0))) + 0.0
    high = np.where(even, far, np.where(odd, high, np.maximum(high, 0)))
    high = np.where(high == 0, np.where(low < 0, -0.0, 0.0), high)
    least, most = _hull(_raised(low, p), _raised(high, p))
    least = np.where(low >= 0, np.maximum(least, 0), least)
    most = np.where((low < 0) & (high <= 0), np.minimum(most, 0), most)
    unknown = (odd & (p < 0) & (low < 0) & (high > 0)) | np.isnan(p)
    return np.where(unknown, -np.inf, least), np.where(unknown, np.inf, most)


def _is_within_half_a_turn(u: Interval) -> Array:
    """Whether the interval is shorter than pi, which the float np.pi is."""
    return -_sum_down(-u[1], u[0]) <= np.pi


def _wave(name: str, u: Interval) -> Interval:
    """Within half a turn, a peak or a trough shows as a change of sign of the slope."""
    function = KERNELS[name].numeric
    slope = np.cos if name == "sin" else lambda t: -np.sin(t)

    def half(a: Array, b: Array) -> Interval:
        low, high = _hull(_around(function(a), a == 0), _around(function(b), b == 0))
        is_long = ~_is_within_half_a_turn((a, b))
        return (
            np.where(is_long | ((slope(a) < 0) & (slope(b) > 0)), -1.0, np.maximum(low, -1)),
            np.where(is_long | ((slope(a) > 0) & (slope(b) < 0)), 1.0, np.minimum(high, 1)),
        )

    middle = np.where(_is_within_half_a_turn(u), u[0], u[0] / 2 + u[1] / 2)
    return _hull(half(u[0], middle), half(middle, u[1]))


def has_tangent_pole(u: Interval) -> Array:
    return ~(_is_within_half_a_turn(u) & (np.cos(u[0]) * np.cos(u[1]) > 0))


def _rising(name: str, u: Interval) -> Interval:
    ends, facts = np.array(u), _RISING[name]
    value = KERNELS[name].numeric(ends)
    # Far out in the normal distribution's tail, the argument's own rounding is magnified.
    error = _LIBRARY_ERROR * (4 + np.clip(ends, -40, 0) ** 2) * value if name == "normcdf" else 0.0
    at_edge = np.isin(ends, DOMAINS.get(name, ())) | np.isinf(ends)
    low, high = _around(value, (ends == facts.exact_at) | at_edge, error)
    return np.maximum(low[0], facts.least), np.minimum(high[1], facts.most)


def _soft_maximum(u: Array, v: Array) -> Interval:
    gap = np.fmin(np.abs(u - v), 1000)
    error = _LIBRARY_ERROR * (1 + gap) * np.exp(-gap)
    low, high = _around(np.logaddexp(u, v), np.isinf(u) | np.isinf(v), error)
    return np.maximum(low, np.maximum(u, v)), high


def _entropy(u: Array) -> Interval:
    return _around(KERNELS["entr"].numeric(u), (u == 0) | (u == 1) | np.isinf(u))


def _relative_entropy(u: Array, v: Array) -> Interval:
    """u (log u - log v), since the quotient u / v may overflow."""
    logs = _rising("log", (u, u)), _rising("log", (v, v))
    low, high = multiply((u, u), add(logs[0], (-logs[1][1], -logs[1][0])))
    return np.where(u >= v, np.maximum(low, 0), low), np.where(u <= v, np.minimum(high, 0), high)


def kernel(name: str, u: Interval, v: Interval) -> Interval:
    """The range of any kernel but a power."""
    function = KERNELS[name].numeric
    if name in DOMAINS:
        u = np.clip(u[0], *DOMAINS[name]), np.clip(u[1], *DOMAINS[name])
    if name == "mul":
        return multiply(u, v)
    if name in _RISING:
        return _rising(name, u)
    if name == "logaddexp":
        return _soft_maximum(u[0], v[0])[0], _soft_maximum(u[1], v[1])[1]
    if name == "cosh":
        least, most = (_around(function(end), end == 0) for end in _magnitudes(*u))
        return np.maximum(least[0], 1), most[1]
    if name in ("sin", "cos"):
        return _wave(name, u)
    if name == "tan":
        pole, (low, high) = has_tangent_pole(u), (_around(function(end), end == 0) for end in u)
        return np.where(pole, -np.inf, low[0]), np.where(pole, np.inf, high[1])
    # At the extremum of either entropy, the rounding of 1 / e changes only the second order.
    if name == "entr":
        return _hull(_entropy(u[0]), _entropy(u[1]))[0], _entropy(np.clip(1 / np.e, *u))[1]
    if name == "rel_entr":  # convex in u, and falling in v
        near, far = np.maximum(v[0], 0), np.maximum(v[1], 0)
        top = _hull(_relative_entropy(u[0], near), _relative_entropy(u[1], near))[1]
        return _settled(_relative_entropy(np.clip(far / np.e, *u), far)[0], top)
    return np.full_like(u[0], -np.inf), np.full_like(u[0], np.inf)


def _logs(u: Interval) -> Interval:
    """Bounds on log |u|."""
    return _rising("log", _magnitudes(*u))


def _meet(u: Interval, v: Interval) -> Interval:
    return np.fmax(u[0], v[0]), np.fmin(u[1], v[1])


def capped(u: Interval, logs: Interval) -> Interval:
    """The part of an interval that bounds on log |u| allow, if they show |u| < 1."""
    most = np.where(logs[1] < 0, _rising("exp", logs)[1], np.inf)
    return np.clip(u[0], -most, most), np.clip(u[1], -most, most)


class Bounds(NamedTuple):
    """Arrays over all nodes. `logs` bounds log |value|, and is None where it could add nothing."""

    values: Interval
    logs: Interval | None


class _Layer:
    """Nodes of one kind whose arguments have all been bounded."""

    def __init__(self, graph: Graph, kind: int, nodes: Array) -> None:
        self.nodes, self.name = nodes, "sum" if kind == LINEAR else KERNEL_OF[kind].name
        if kind == LINEAR:
            self._sums = Sums(graph.definitions(nodes).matrix(np.arange(len(graph)), len(graph)))
        else:
            self._u, self._v = graph["u"][nodes], graph["v"][nodes]
            self._exponents = graph["value"][self._v, None]

    def values(self, low: Array, high: Array) -> Interval:
        if self.name == "sum":
            return self._sums(low, high)
        u = low[self._u], high[self._u]
        if self.name == "pow":
            return _settled(*power(u, self._exponents))
        return _settled(*kernel(self.name, u, (low[self._v], high[self._v])))

    def logs(self, values: Interval, logs: Interval) -> Interval:
        """Bounds on log |value| that follow from those of the arguments."""
        if self.name == "sum":
            return self._logs_of_sums(values, logs)
        u, v = ((logs[0][at], logs[1][at]) for at in (self._u, self._v))
        if self.name == "exp":
            return values[0][self._u], values[1][self._u]
        if self.name == "pow":
            return multiply(u, (self._exponents,) * 2)
        unknown = np.full(u[0].shape, np.inf)
        return add(u, v) if self.name == "mul" else (-unknown, unknown)

    def _logs_of_sums(self, values: Interval, logs: Interval) -> Interval:
        """A sum is at most its largest term times their number, and at least that term if none is
        negative. A factor of 2 on either side covers the rounding of the weights."""
        matrix = self._sums.matrix
        counts, at, coefs = np.diff(matrix.indptr), matrix.indices, matrix.data[:, None]
        rows, sizes = np.arange(len(counts)).repeat(counts), np.abs(coefs)
        weights = np.log(sizes / 2), np.log(2 * counts[rows, None] * sizes)
        least, most = np.full((2, len(counts), logs[0].shape[1]), -np.inf)
        for end, terms in zip((least, most), add(weights, (logs[0][at], logs[1][at])), strict=True):
            np.maximum.at(end, rows, terms)
        may_cancel = np.where(coefs > 0, values[0][at], -values[1][at]) < 0
        np.minimum.at(least, rows, np.where(may_cancel, -np.inf, np.inf))
        return least, most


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
        self._layers = [_Layer(graph, kind, nodes) for kind, nodes in graph.layers(roots)]
        self._may_decay = any(layer.name == "exp" for layer in self._layers)

    def __call__(self, low: Array, high: Array) -> Interval:
        """Arrays over all nodes, from arrays of shape (inputs, boxes)."""
        return self.bounds(low, high).values

    def bounds(self, low: Array, high: Array) -> Bounds:
        lows, highs = (np.repeat(limit, low.shape[1], axis=1) for limit in self.limits)
        lows[0] = highs[0] = 1.0
        lows[self.inputs], highs[self.inputs] = low, high
        logs = None
        # A single box stands for the whole range, on which an exponential is not tiny.
        if self._may_decay and low.shape[1] > 1 and np.abs([low, high]).max(initial=0) > _FAR:
            logs = _logs((lows, highs))
            logs[1][self.inputs] = np.minimum(logs[1][self.inputs], _LOG_LARGEST)
        for layer in self._layers:
            checkpoint()
            nodes, found = layer.nodes, layer.values(lows, highs)
            if logs is not None:
                own = _meet(layer.logs((lows, highs), logs), _logs(found))
                (logs[0][nodes], logs[1][nodes]), found = own, capped(found, own)
            least, most = self.limits[0][nodes], self.limits[1][nodes]
            # A lower end that overflowed is still a finite number.
            lows[nodes] = np.minimum(np.clip(found[0], least, most), HUGE)
            highs[nodes] = np.maximum(np.clip(found[1], least, most), -HUGE)
        return Bounds((lows, highs), logs)
