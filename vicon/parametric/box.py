"""Ranges of parameters, as a box in the vector p of their entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, floor, log10, sqrt
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, boundaries, dense, flat
from vicon.errors import ModelError
from vicon.symbolic import identity, trees
from vicon.symbolic.labels import Axes, Labels, aligned, entry_name
from vicon.symbolic.leaves import attribute_range, is_callback
from vicon.tolerances import ROUNDING

_DECADE = 10.0  # ends that are further apart than this factor are split by orders of magnitude
_MOST_NAMED = 4  # parameters in one sentence
# An end is written with so many digits, of which at least the last few show the range's width.
_DIGITS, _MOST_DIGITS, _WIDTH_DIGITS = 9, 15, 3
_STRUCTURES = ("symmetric", "PSD", "NSD", "integer", "boolean")


@dataclass(frozen=True, eq=False)
class Box:
    """low <= p <= high. p holds the entries of the parameters in turn, each in Fortran order."""

    parameters: Sequence[cp.Parameter]
    low: Array
    high: Array

    @staticmethod
    def of(ranges: Mapping[cp.Parameter, tuple[Array, Array]]) -> Box:
        low, high = ([np.zeros(0), *(ends[k] for ends in ranges.values())] for k in (0, 1))
        return Box(list(ranges), np.concatenate(low), np.concatenate(high))

    @cached_property
    def places(self) -> dict[int, slice]:
        """Each parameter's entries in p, by its id."""
        starts = boundaries(np.array([p.size for p in self.parameters], int)).tolist()
        return {p.id: slice(*starts[k : k + 2]) for k, p in enumerate(self.parameters)}

    @property
    def is_free(self) -> Array:
        return self.low < self.high

    @cached_property
    def centre(self) -> Array:
        """A point with few digits, near the middle."""
        pairs, place = np.unique([self.low, self.high], axis=1, return_inverse=True)
        return np.array([between(*pair) for pair in pairs.T.tolist()])[place.ravel()]

    def corner(self, is_high: Array | bool) -> Array:
        """The centre stands in for an end that is infinite."""
        ends = np.where(is_high, self.high, self.low)
        return np.where(np.isfinite(ends), ends, self.centre)

    def narrowed(self, entries: Array | int, low: Array | float, high: Array | float) -> Box:
        box = replace(self, low=self.low.copy(), high=self.high.copy())
        box.low[entries], box.high[entries] = low, high
        return box

    def values(self, p: Array) -> dict[int, Array]:
        """Each parameter's value, by its id."""
        return {q.id: p[self.places[q.id]].reshape(q.shape, order="F") for q in self.parameters}

    def admissible(self, p: Array) -> Array | None:
        """A point of the box near p that is symmetric, whole or whatever else was declared."""
        p, values = p.copy(), self.values(p)
        for parameter in self.parameters:
            if has_structure(parameter):
                p[self.places[parameter.id]] = flat(parameter.project(values[parameter.id]))
        room = ROUNDING * np.abs(p)
        inside = (self.low - room <= p) & (p <= self.high + room)
        return np.clip(p, self.low, self.high) if inside.all() else None

    def describe(self, parameters: Sequence[cp.Parameter]) -> str:
        """Such as "b in [0, 0.5] and W in its range"."""

        def text(parameter: cp.Parameter) -> str:
            low, high = (np.unique(end[self.places[parameter.id]]) for end in (self.low, self.high))
            where = span(low[0], high[0]) if len(low) == len(high) == 1 else "its range"
            return f"{parameter.name()} in {where}"

        return listed([text(parameter) for parameter in parameters])

    def describe_point(self, p: Array, parameters: Sequence[cp.Parameter]) -> str:
        def text(parameter: cp.Parameter) -> str:
            value = p[self.places[parameter.id]]
            if parameter.size > 1:
                return f"the witness's value of {parameter.name()}"
            return f"{entry_name(parameter.name(), parameter.shape, 0)} = {value[0] + 0:.12g}"

        return listed([text(parameter) for parameter in parameters])


def listed(items: Sequence[str]) -> str:
    if len(items) > _MOST_NAMED:
        items = [*items[: _MOST_NAMED - 1], f"{len(items) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def span(low: float, high: float) -> str:
    left, right = "(" if np.isinf(low) else "[", ")" if np.isinf(high) else "]"
    return f"{left}{', '.join(written(low, high))}{right}"


def written(low: float, high: float) -> tuple[str, str]:
    """A range's ends. One that is narrow beside their size, as 1e9 ± 1 is, needs more digits."""
    size, digits = max(abs(low), abs(high)), _DIGITS
    while digits < _MOST_DIGITS and 0 < high - low < size * 10.0 ** (_WIDTH_DIGITS - digits):
        digits += 1
    return f"{low + 0:.{digits}g}", f"{high + 0:.{digits}g}"


def between(low: float, high: float, scale: float = 1.0) -> float:
    """Where to split a range: at a number with few digits, since thresholds often are such.

    Towards zero and infinity the steps grow, starting from a typical size `scale`.
    """
    if low == high or low < 0 < high:
        return low if low == high else 0.0
    if high <= 0:
        return -between(-high, -low, scale)
    if high == np.inf:
        guess = max(scale, _DECADE * low, min(low / scale, _DECADE**8) * low)
    elif low == 0:
        guess = high * max(min(0.5, high / scale), _DECADE**-8)
    elif high > _DECADE * low:
        guess = sqrt(low) * sqrt(high)
    else:
        return shortest(low + (high - low) / 4, high - (high - low) / 4)
    return shortest(guess / 2, guess * 1.5) if 0 < 2 * guess < np.inf else low


def shortest(low: float, high: float) -> float:
    """The decimal number with the fewest digits in a finite range."""
    if low <= 0 <= high or low == high:
        return low if low == high else 0.0
    top = floor(log10(max(-low, high)))
    for exponent in range(top, max(top - 17, -300), -1):
        first, last = ceil(low / 10.0**exponent), floor(high / 10.0**exponent)
        if first <= last and low <= (found := float(f"{(first + last) // 2}e{exponent}")) <= high:
            return found
    return low + (high - low) / 2


def has_structure(parameter: cp.Parameter) -> bool:
    """Whether its attributes ask for more than a range for each entry."""
    return any(parameter.attributes[name] is not False for name in _STRUCTURES)


def own_parameter(given: Any, known: Sequence[cp.Parameter], what: str) -> cp.Parameter:
    """The model's parameter that a user means."""
    if not isinstance(given, cp.Parameter):
        raise ModelError(f"{what} takes a whole cp.Parameter, not {trees.describe(given)!r}.")
    identity.recognise([given])
    found = next((parameter for parameter in known if parameter.id == given.id), None)
    if found is None:
        others = f"It has {listed([p.name() for p in known])}." if known else "It has none."
        raise ModelError(f"the parameter {given.name()} is not in the model. {others}")
    if found.is_complex() or is_callback(found):
        kind = "complex" if found.is_complex() else "set by a callback"
        raise ModelError(f"the parameter {found.name()} is {kind}, so it cannot be given a range.")
    return found


def given_ranges(
    over: Any, known: Sequence[cp.Parameter], labels: Labels
) -> dict[cp.Parameter, tuple[Array, Array]]:
    """A user's {parameter: (low, high)}, checked."""
    if not isinstance(over, Mapping):
        raise ModelError("over must be a dict {parameter: (low, high)}.")
    found = {own_parameter(given, known, "over"): ends for given, ends in over.items()}
    return {p: _range(p, ends, labels.of(p)) for p, ends in found.items()}


def _range(parameter: cp.Parameter, ends: Any, axes: Axes) -> tuple[Array, Array]:
    name, (least, most) = parameter.name(), attribute_range(parameter)
    try:
        if hasattr(ends, "columns"):  # a table would give its columns' names
            raise TypeError
        low, high = (aligned(end, axes, f"the range of {name}") for end in ends)
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if any(np.iscomplexobj(end) or isinstance(end, cp.Expression) for end in (low, high)):
            raise TypeError
        low, high = (flat(np.broadcast_to(dense(end), parameter.shape)) for end in (low, high))
    except ModelError:
        raise
    except (TypeError, ValueError):
        kind = f"numbers or arrays of shape {parameter.shape}" if parameter.shape else "numbers"
        raise ModelError(f"the range of {name} must be a pair (low, high) of {kind}.") from None
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ModelError(f"the range of {name} is empty or holds NaN. Give low <= high.")
    # An infinite end, or an entry that the attributes fix, means "as far as they allow".
    low = np.where(np.isinf(low) | (least == most), least, low)
    high = np.where(np.isinf(high) | (least == most), most, high)
    if (is_outside := (low < least) | (high > most) | (low > high)).any():
        k = int(is_outside.argmax())
        raise ModelError(
            f"the range of {entry_name(name, parameter.shape, k, axes)} leaves "
            f"{span(least[k], most[k])}, to which its attributes keep it. Narrow the range, or "
            "drop the attribute."
        )
    return low, high
