"""The compiled counterparts of `Program`, the closed forms and the recursion's two primitives."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from vicon.arrays import Array
from vicon.backends import jit
from vicon.backends.jit import overload, register_jitable
from vicon.published import recursion
from vicon.published.compiled import tape as tapes
from vicon.published.compiled.tape import Op, Shape, Tape
from vicon.published.recursion import Schedule

# Nothing here allocates, and counting references to a tape's arrays would double a step's time.
_OPTIONS = {"error_model": "numpy", "_nrt": False}
_part = register_jitable(**_OPTIONS)
_advance = _part(recursion.advance)


@_part
def _scalar(op: int, u: float, v: float) -> float:
    if op == Op.EXP:
        return math.exp(u)
    if op == Op.LOG:
        return math.log(u)
    if op == Op.LOG1P:
        return math.log1p(u)
    if op == Op.ENTR:
        return 0.0 if u == 0 else -math.inf if u < 0 else -u * math.log(u)
    if op == Op.REL_ENTR:
        if (u < 0 or v < 0) and not (math.isnan(u) or math.isnan(v)):
            return math.inf
        return 0.0 if u == 0 and v >= 0 else u * math.log(u / v)
    if op == Op.LOGADDEXP:
        return np.logaddexp(u, v)
    if op == Op.SIN:
        return math.sin(u)
    if op == Op.COS:
        return math.cos(u)
    if op == Op.TAN:
        return math.tan(u)
    if op == Op.SINH:
        return math.sinh(u)
    if op == Op.COSH:
        return math.cosh(u)
    if op == Op.TANH:
        return math.tanh(u)
    if op == Op.ASINH:
        return math.asinh(u)
    if op == Op.ATANH:
        return math.atanh(u)
    return math.erfc(-u / math.sqrt(2)) / 2


@_part
def _sparse(values: Array, out: Array, index: Array, weights: Array) -> None:
    columns, entry = index[len(out) :], np.uint64(0)
    for row in range(len(out)):
        total = 0.0
        while entry != index[row]:
            total += weights[entry] * values[columns[entry]]
            entry += np.uint64(1)
        out[row] = total


@_part
def _dense(values: Array, out: Array, index: Array, weights: Array) -> None:
    for row in range(len(out)):
        out[row] = 0.0
    for j in range(index[0]):
        value, column = values[index[1 + j]], weights[j * len(out) :]
        if value:
            for row in range(len(out)):  # an infinite value must not reach rows that do not use it
                out[row] += column[row] * (value if column[row] else 0.0)


@_part
def _kernel(values: Array, op: int, count: int, index: Array) -> None:
    base = exponent = found = math.nan
    for i in range(count):
        u, v = values[index[3 * i + 1]], values[index[3 * i + 2]]
        if op == Op.MUL:
            found = u * v
        elif op != Op.POW:
            found = _scalar(op, u, v)
        elif u == base and v - 1 == exponent and exponent > 0 and u > 0:
            found *= u
        else:
            found = u * u if v == 2 else u**v
        values[index[3 * i]], base, exponent = found, u, v


@_part
def _evaluate(tape: Tape) -> None:
    values, steps = tape.values, tape.steps
    for s in range(len(steps)):
        op, out = steps[s, 0], values[steps[s, 1] : steps[s, 2]]
        index, weights = tape.places[steps[s, 3] :], tape.weights[steps[s, 4] :]
        if op == Op.SPARSE:
            _sparse(values, out, index, weights)
        elif op == Op.DENSE:
            _dense(values, out, index, weights)
        else:
            _kernel(values, op, len(out), index)


@_part
def _clip(value: float, low: float, high: float) -> float:
    """NaN stays NaN."""
    value = low if value < low else value
    return high if value > high else value


@_part
def _ball(x: Array, members: Array, centre: Array, radius: float) -> None:
    square = 0.0
    for j in range(len(members)):
        square += (x[members[j]] - centre[j]) ** 2
    if not math.sqrt(square) <= radius:
        share = radius / math.sqrt(square)
        for j in range(len(members)):
            x[members[j]] = centre[j] + (x[members[j]] - centre[j]) * share


@_part
def _slab(tape: Tape, x: Array, members: Array, a: Array, level: float, equal: bool) -> None:
    """Bitran and Hax's method, which needs no sort.

    Project the free entries on the plane. Those that then cross their bounds, on the side where
    the crossings weigh more, are at their bounds in the answer: fix them and repeat.
    """
    lower, upper, free, reached = tape.lower, tape.upper, tape.free, 0.0
    for j in range(len(members)):
        i = members[j]
        free[j] = not math.isinf(x[i])
        x[i] = x[i] if free[j] else _clip(x[i], lower[i], upper[i])
        reached += a[j] * _clip(x[i], lower[i], upper[i])
    if not equal and reached <= level:
        return
    calm = 0
    while calm < 2:  # the second calm pass removes the first's rounding
        excess, norm, balance = -level, 0.0, 0.0
        for j in range(len(members)):
            excess += a[j] * x[members[j]]
            norm += a[j] * a[j] if free[j] else 0.0
        for j in range(len(members)):
            if free[j]:
                i = members[j]
                x[i] -= a[j] * (excess / norm)
                balance += a[j] * (_clip(x[i], lower[i], upper[i]) - x[i])
        calm += 1
        for j in range(len(members)):
            i = members[j]
            inside = _clip(x[i], lower[i], upper[i])
            if free[j] and math.copysign(1.0, balance) * a[j] * (inside - x[i]) > 0:
                x[i], free[j], calm = inside, False, 0


@_part
def _project(tape: Tape, x: Array) -> None:
    pieces = tape.pieces
    for p in range(len(pieces)):
        members, vector = tape.members[pieces[p, 1] : pieces[p, 2]], tape.vectors[pieces[p, 1] :]
        if pieces[p, 0] == Shape.BALL:
            _ball(x, members, vector, tape.levels[p])
        else:
            _slab(tape, x, members, vector, tape.levels[p], pieces[p, 0] == Shape.PLANE)
    for i in range(len(x)):
        x[i] = _clip(x[i], tape.lower[i], tape.upper[i])


@overload(recursion.move, jit_options=_OPTIONS, strict=False)
def _move(*_: Any) -> Callable[..., None]:
    def move(
        tape: Tape, plan: Schedule, target: Array, eta: float, x: Array, at: Array, out: Array
    ) -> None:
        size, inputs, force = len(x), tape.values[1:], tape.values[tape.steps[-1, 1] :]
        for i in range(size):
            inputs[i] = at[i]
        _evaluate(tape)
        outer = force[size:]
        for i in range(len(outer)):
            force[i] += eta * outer[i]
        if plan.spring:
            for i in range(size):
                force[i] += plan.spring * (at[i] - target[i])
        for i in range(size):
            out[i] = x[i] - plan.step * force[i]
        _project(tape, out)

    return move


@overload(recursion.average, jit_options=_OPTIONS, strict=False)
def _average(*_: Any) -> Callable[..., None]:
    def average(mean: Array, y: Array, ratio: float) -> None:
        for i in range(len(y)):
            mean[i] += (y[i] - mean[i]) / ratio

    return average


def load(example: tuple[Any, ...], pause: Callable[[], None]) -> Callable[..., float] | None:
    """`recursion.advance` for tapes."""
    version = jit.fingerprint(recursion, tapes, sys.modules[__name__])

    def advance(arguments: tuple[Any, ...]) -> float:
        return _advance(*arguments) if version else 0.0

    return jit.prepare(advance, (example,), pause)
