"""The best point of a chart: a smooth stretch of the response, in coordinates u of its own.

A chart's `values` are the leader's cost, the leader's rows g, and then any rows that are at most
zero where the chart holds. Sequential quadratic programming (SciPy's SLSQP) minimises the cost
subject to all rows. Until the leader's rows are met, it minimises their greatest violation instead.
What it finds is only a proposal, to which the followers then respond.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Protocol

import numpy as np
from scipy.optimize import minimize

from vicon.arrays import EPS, Array
from vicon.leaders.pieces import independent_columns
from vicon.leaders.responses import Responder, Response
from vicon.leaders.starts import Region

_PROBE = 1e-6  # a step, in units, over which a slope or its change shows above a solve's error
_DIFFERENCE = 4 * np.sqrt(EPS)  # in units: it balances rounding against curvature
_REACH = 30.0  # units, which one run may go at most; the next one starts with new units
_ACCURACY = 1e-13  # of the scaled cost and rows
_OUTSIDE = 1e6  # the scaled cost of a point that has no value, which turns the line search back
_MOST_STEPS = 60
_INSIDE = 1e-9  # a scaled row that is violated by less is left for the response to judge


class Chart(Protocol):
    origin: Array
    unit: Array  # a long step in each coordinate
    lower: Array
    upper: Array
    resolution: float  # the least step, in units, that its slopes are good enough to direct
    is_unique: bool  # whether u is p, so that the chart can be followed beyond its own rows

    def values(self, u: Array) -> Array | None: ...

    def slopes(self, u: Array) -> Array | None: ...

    def point(self, u: Array) -> tuple[Array, Array] | None:
        """The choice, and a guess at its equilibrium."""
        ...


class Differences:
    """The `Chart` of a model that has no usable formula: solves, and one-sided differences."""

    is_unique, resolution = False, 4 * _DIFFERENCE

    def __init__(self, respond: Responder, region: Region, at: Response) -> None:
        self._respond, self._guess = respond, at.x
        self._known: dict[bytes, Response | None] = {at.p.tobytes(): at}
        self.origin, (self.lower, self.upper) = at.p, region.bounds
        self.unit = np.where(region.length(at.p) > 0, region.length(at.p), 1.0)

    def values(self, u: Array) -> Array | None:
        if u.tobytes() not in self._known:
            self._known[u.tobytes()] = self._respond(u, self._guess)
        if (found := self._known[u.tobytes()]) is None:
            return None
        self._guess = found.x
        return np.r_[found.cost, found.rows]

    def slopes(self, u: Array) -> Array | None:
        if (here := self.values(u)) is None:
            return None
        found = np.zeros((len(here), len(u)))
        for entry, step in enumerate(np.diag(_DIFFERENCE * self.unit)):
            for end in (u + step, u - step):
                is_allowed = self.lower[entry] <= end[entry] <= self.upper[entry]
                if is_allowed and (there := self.values(end)) is not None:
                    change = np.where(there == here, 0.0, there - here)
                    found[:, entry] = change / (end - u)[entry]
                    break
        return found

    def point(self, u: Array) -> tuple[Array, Array] | None:
        return u, self._guess


def best_of(chart: Chart, is_equality: Array, weights: Array | None, is_bold: bool) -> Array | None:
    """The coordinates of a better point, if one is found.

    With the `weights` of the leader's rows, their violation is minimised. With `is_bold`, the
    chart's own rows are ignored.
    """
    origin, count = chart.origin, len(is_equality)
    if not len(origin) or (slopes := chart.slopes(origin)) is None:
        return None
    if (first := chart.values(origin)) is None or not np.isfinite(slopes).all():
        return None
    rows = np.arange(1, 1 + count if is_bold else len(first))
    rows = rows[np.isfinite(first[rows])]
    is_leaders, is_equal = rows <= count, np.isin(rows, 1 + np.flatnonzero(is_equality))
    if weights is None:
        length, gain = _scales(chart, first[rows], slopes[rows], slopes[0])
        if not gain > 0:
            return None
        norms = np.linalg.norm(slopes[rows] * length, axis=1)
        equations = rows[is_equal & (norms > 0)]
        directions = slopes[equations] * length / norms[is_equal & (norms > 0), None]
        is_kept = np.isin(rows, equations[independent_columns(directions.T)])
        is_kept |= ~is_equal & ((norms > 0) | (first[rows] < 0))
        rows, is_equal, norms = rows[is_kept], is_equal[is_kept], norms[is_kept]
        factors = 1 / np.maximum(norms, np.abs(first[rows]))
        return _Scaled(chart, length, rows, factors).minimise(first[0], gain, is_equal)
    norms = np.maximum(np.linalg.norm(slopes[rows] * chart.unit, axis=1), np.abs(first[rows]))
    factors = 1 / np.where(norms > 0, norms, 1.0)
    factors[is_leaders] = weights[rows[is_leaders] - 1]
    factors[is_leaders] /= (factors * norms)[is_leaders].max()
    both, factors = np.r_[rows, rows[is_equal]], np.r_[factors, -factors[is_equal]]
    return _Scaled(chart, chart.unit, both, factors).restore(both <= count)


def _scales(chart: Chart, rows: Array, slopes: Array, gradient: Array) -> tuple[Array, float]:
    """Lengths for the coordinates and a size for the cost, in which its curvature is at most 1."""
    origin, reach = chart.origin, chart.unit.copy()
    # A coordinate that the rows hem in on both sides has no more room than that.
    room = np.where(slopes != 0, -rows[:, None] / np.abs(slopes), np.inf)
    room[rows > -_INSIDE * (np.abs(slopes) @ reach)] = np.inf
    ways = [
        np.where(sign * slopes > 0, room, np.inf).min(axis=0, initial=np.inf) for sign in (1, -1)
    ]
    reach = np.minimum(reach, np.maximum(*ways))
    curvature = np.zeros(len(origin))
    for entry, step in enumerate(np.diag(_PROBE * reach)):
        end = origin + step if (origin + step <= chart.upper).all() else origin - step
        if not isinstance(chart, Differences) and (there := chart.slopes(end)) is not None:
            curvature[entry] = abs(there[0, entry] - gradient[entry]) / step[entry]
    is_blocked = np.where(gradient > 0, origin <= chart.lower, origin >= chart.upper)
    gains = np.fmin(np.abs(gradient) * reach, gradient**2 / curvature) * ~is_blocked
    gain = float(np.nan_to_num(gains).max())
    return np.fmin(reach, np.sqrt(gain / curvature)), gain


class _Resolved(Exception):
    """The steps have become too short for the chart's slopes."""


class _Scaled:
    """Some rows of a chart times factors, as functions of v = (u - origin) / length."""

    def __init__(self, chart: Chart, length: Array, rows: Array, factors: Array) -> None:
        self.chart, self.length, self.size = chart, length, len(length)
        self.rows, self.factors = np.r_[0, rows], np.r_[1.0, factors]
        self.low = np.maximum(chart.lower, chart.origin - _REACH * chart.unit)
        self.high = np.minimum(chart.upper, chart.origin + _REACH * chart.unit)
        self.bounds = (np.array([self.low, self.high]) - chart.origin).T / length[:, None]
        self._values: dict[bytes, Array] = {}
        self._slopes: dict[bytes, Array] = {}

    def coordinates(self, v: Array) -> Array:
        v, (least, most) = v[: self.size], self.bounds.T
        u = np.clip(self.chart.origin + self.length * v, self.low, self.high)
        near = _ACCURACY * np.maximum(np.abs(v), 1)  # a bound that is reached is reached exactly
        return np.select([v <= least + near, v >= most - near], [self.low, self.high], u)

    def values(self, v: Array) -> Array:
        if (key := v[: self.size].tobytes()) not in self._values:
            found = self.chart.values(self.coordinates(v))
            if found is None or not np.isfinite(found[self.rows]).all():
                self._values[key] = np.r_[np.inf, np.full(len(self.rows) - 1, _OUTSIDE)]
            else:
                self._values[key] = found[self.rows] * self.factors
        return self._values[key]

    def slopes(self, v: Array) -> Array:
        if (key := v[: self.size].tobytes()) not in self._slopes:
            found = self.chart.slopes(self.coordinates(v))
            found = np.zeros((len(self.rows), self.size)) if found is None else found[self.rows]
            self._slopes = {key: np.nan_to_num(found) * self.factors[:, None] * self.length}
        return self._slopes[key]

    def minimise(self, level: float, gain: float, is_equal: Array) -> Array | None:
        def constraint(kind: str, rows: Array) -> dict[str, object]:
            return {
                "type": kind,
                "fun": lambda v: -self.values(v)[rows],
                "jac": lambda v: -self.slopes(v)[rows],
            }

        kinds = (("eq", 1 + np.flatnonzero(is_equal)), ("ineq", 1 + np.flatnonzero(~is_equal)))
        iterates = [np.zeros(self.size)]

        def watch(v: Array) -> None:
            iterates.append(v.copy())
            step = np.abs(v - iterates[-2]) * self.length
            if (step < self.chart.resolution * self.chart.unit).all():
                raise _Resolved

        has_converged = False
        with suppress(_Resolved):
            last = minimize(
                lambda v: min((self.values(v)[0] - level) / gain, _OUTSIDE),
                iterates[0],
                jac=lambda v: self.slopes(v)[0] / gain,
                method="SLSQP",
                bounds=self.bounds,
                constraints=[constraint(kind, rows) for kind, rows in kinds if len(rows)],
                callback=watch,
                options={"ftol": max(_ACCURACY, EPS * abs(level) / gain), "maxiter": _MOST_STEPS},
            )
            iterates.append(last.x)
            has_converged = last.success

        def cost(v: Array) -> float:
            values = self.values(v)
            excess = np.where(is_equal, np.abs(values[1:]), values[1:])
            return values[0] if (excess <= _INSIDE).all() else np.inf

        # A run that ends badly may have passed a good point.
        passed = [] if has_converged else map(np.frombuffer, list(self._values))
        best = min([iterates[-1], *passed], key=cost)
        return self.coordinates(best) if cost(best) < level else None

    def restore(self, is_soft: Array) -> Array:
        """Minimise s >= 0, a further unknown that the soft rows may reach."""
        start = np.r_[np.zeros(self.size), self.values(np.zeros(self.size))[1:][is_soft].max()]
        last = minimize(
            lambda v: v[-1],
            start,
            jac=lambda v: np.eye(1, len(v), self.size)[0],
            method="SLSQP",
            bounds=np.vstack([self.bounds, [0, np.inf]]),
            constraints={
                "type": "ineq",
                "fun": lambda v: is_soft * v[-1] - self.values(v)[1:],
                "jac": lambda v: np.c_[-self.slopes(v)[1:], is_soft],
            },
            options={"ftol": _ACCURACY**2, "maxiter": _MOST_STEPS},
        )
        return self.coordinates(last.x)
