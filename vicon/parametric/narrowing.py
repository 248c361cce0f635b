"""The range of one parameter in any model, by narrowing what is unknown within a budget.

Single values are checked to find out where the verdict changes. They prove nothing about their
neighbours: a run of values that passed is then proved as a whole, and a value that failed refutes
as far as its witness is shown to reach.
"""

from __future__ import annotations

from enum import Enum
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from vicon.parametric.box import Box, between, shortest
from vicon.parametric.family import Doubt, Failure, Family, Proof
from vicon.parametric.pencil import Span
from vicon.parametric.stretches import Stretches
from vicon.parametric.verdict import search

# How near, in proportion, two values with different findings are brought.
_AFFINE_RESOLUTION = 1e-12  # matrices are judged to rounding, and at little cost
_RESOLUTION = 1e-6  # nearer to a threshold, a witness drowns in rounding
_RESOLUTION_IN_DOUBT = 1e-2  # beside a value that stayed unknown, since such a check is slow
# No value is tried that is further from the parameter's typical size than these factors.
_SMALLEST, _LARGEST = 1e-18, 1e12
_MOST_IN_VAIN = 12  # values tried between two ranges that are refuted
_MOST_UNKNOWN = 4  # values without a verdict, after which only the passed ones' borders are sought
_STRETCH_COST = 1.0  # in checks of one value


class _Kind(Enum):
    PASSED = "the model is monotone at this value"
    REFUTED = "it is not, all over this range"
    UNKNOWN = "the check came to no verdict"
    FAULTY = "the set is empty, or F is undefined"
    ENDLESS = "an infinite end of the parameter's range"


class _Mark(NamedTuple):
    low: float
    high: float
    kind: _Kind


class Narrowing:
    def __init__(self, family: Family, scale: float) -> None:
        self.family, self.box, self.scale = family, family.relevant, scale
        self.stretches, self.is_affine = Stretches(family), family.dependence.is_affine_in_x
        self.values: dict[float, _Kind] = {}
        self.failures: dict[float, Failure] = {}
        self.proved: list[Span] = []
        self.refuted: list[Span] = []
        self._in_vain = 0
        self._tried: set[Span] = set()  # runs for a proof, and pairs of failures for a path

    def ranges(self) -> tuple[list[Span], list[Span]]:
        """Those that are proved, and those that are refuted."""
        family, low, high = self.family, float(self.box.low[0]), float(self.box.high[0])
        self.values |= {end: _Kind.ENDLESS for end in (low, high) if np.isinf(end)}
        for b in (between(low, high, self.scale), low, high):
            self._check(b)
        is_new = True
        while is_new:
            reserve, is_new = max(family.work / 2, 1), False
            while family.work > reserve and (trial := self._next_value()) is not None:
                self._check(trial)
                is_new = True
            is_new = (self._prove_runs() or is_new) and family.work > 1
        passed = [(b, b) for b, kind in self.values.items() if kind is _Kind.PASSED]
        is_cut_short = self.proved and self._next_value() is not None
        proved = merged(self.proved + ([] if is_cut_short else passed))
        refuted = [(mark.low, mark.high) for mark in self._marks() if mark.kind is _Kind.REFUTED]
        # Single values are of interest only where nothing longer is known.
        return proved, [(low, high) for low, high in refuted if low < high] or refuted

    @property
    def is_always_faulty(self) -> bool:
        return {*self.values.values()} <= {_Kind.FAULTY, _Kind.ENDLESS}

    def fault(self) -> str | None:
        """What is wrong with the model at the first value tried at which something is."""
        for b in (b for b, kind in self.values.items() if kind is _Kind.FAULTY):
            if not any(b in span for span in self.proved):
                p = np.r_[b, self.box.low[1:]]
                where = self.box.describe_point(p, self.box.parameters[:1])
                return f"at {where}, {self.family.report(p)}"
        return None

    def _check(self, b: float) -> None:
        if b in self.values or any(low < b < high for low, high in self.refuted):
            return
        found = self.family.at(np.r_[b, self.box.low[1:]])
        if isinstance(found, Failure):
            self._refute(found)
        elif isinstance(found, Proof):
            self.values[b] = _Kind.PASSED
        else:
            self.values[b] = _Kind.UNKNOWN if found.is_final else _Kind.FAULTY

    def _refute(self, failure: Failure) -> None:
        b = float(failure.p[0])
        self.values[b], self.failures[b] = _Kind.REFUTED, failure
        self.family.spend(_STRETCH_COST)
        self.refuted.append(self.stretches.around(failure))
        for left, right in pairwise(self._marks() if self.stretches.can_bridge else ()):
            if left.kind is right.kind is _Kind.REFUTED:
                start = max(b for b in self.failures if b <= left.high)
                stop = min(b for b in self.failures if b >= right.low)
                if start < stop and (start, stop) not in self._tried:
                    self._tried.add((start, stop))
                    self.family.spend(_STRETCH_COST)
                    ends = self.failures[start], self.failures[stop]
                    self.refuted.append((start, reach := self.stretches.towards(*ends)))
                    if reach < stop:
                        self.refuted.append((self.stretches.towards(*ends[::-1]), stop))

    def _marks(self) -> list[_Mark]:
        """All that is known, in order. Ranges that meet at a value that is not refuted stay two."""
        marks: list[_Mark] = []
        for low, high in sorted(self.refuted):
            if marks and (low < marks[-1].high or low == marks[-1].high in self.failures):
                marks[-1] = marks[-1]._replace(high=max(high, marks[-1].high))
            else:
                marks.append(_Mark(low, high, _Kind.REFUTED))
        points = [
            _Mark(b, b, kind)
            for b, kind in self.values.items()
            if kind is not _Kind.REFUTED and not any(m.low < b < m.high for m in marks)
        ]
        return sorted(marks + points, key=lambda mark: mark[:2])

    def _next_value(self) -> float | None:
        """A value in the gap that is widest for its kind, or None if all are narrow enough."""
        gaps = [(self._openness(*pair), *pair) for pair in pairwise(self._marks())]
        for openness, left, right in sorted(gaps, key=lambda gap: -gap[0]):
            if openness > 0 and (b := self._inside(left, right)) is not None:
                self._in_vain += left.kind is right.kind is _Kind.REFUTED
                return b
        return None

    def _openness(self, left: _Mark, right: _Mark) -> float:
        """Positive if a gap is worth a further value. Those beside a passed one come first."""
        kinds, low, high = {left.kind, right.kind}, left.high, right.low
        size, nearest = max(abs(low), abs(high)), min(abs(low), abs(high))
        if low == high or size < _SMALLEST * self.scale or nearest >= _LARGEST * self.scale:
            return 0.0
        # A proof will cover these, unless it would be vacuous where the set has become empty.
        if kinds == {_Kind.PASSED} or (
            kinds == {_Kind.PASSED, _Kind.ENDLESS} and not self.family.dependence.moves_set.any()
        ):
            return 0.0
        width = min((high - low) / size, 1.0) if size < np.inf else 1.0
        resolution = _AFFINE_RESOLUTION if self.is_affine else _RESOLUTION
        if kinds in ({_Kind.FAULTY}, {_Kind.UNKNOWN}):
            return 0.0
        if (
            _Kind.PASSED not in kinds
            and [*self.values.values()].count(_Kind.UNKNOWN) >= _MOST_UNKNOWN
        ):
            return 0.0
        if _Kind.UNKNOWN in kinds:
            resolution = _RESOLUTION_IN_DOUBT
        elif _Kind.FAULTY in kinds:  # a set that is empty by less than this may pass for a point
            resolution = _RESOLUTION if size > _RESOLUTION * self.scale else np.inf
        elif _Kind.PASSED not in kinds and self._in_vain >= _MOST_IN_VAIN:
            return 0.0
        # Without the last factor, an oscillating model would spend everything far out.
        urgency = (width**0.25 if _Kind.PASSED in kinds else width / 2) * (width > resolution)
        return urgency / (1 + nearest / self.scale) ** 0.5

    def _inside(self, left: _Mark, right: _Mark) -> float | None:
        low, high = left.high, right.low
        # A matrix's least eigenvector reaches nearly to the threshold, so look just beyond it.
        for mark, edge, side in ((left, low, 1), (right, high, -1)):
            step = side * _AFFINE_RESOLUTION / 2 * abs(edge)
            if self.is_affine and mark.kind is _Kind.REFUTED and len(self.values) % 2:
                b = shortest(*sorted((edge - step / 8, edge + step)))
                if low <= b <= high and b not in self.values:
                    return b
        b = float(
            np.clip(between(low, high, self.scale), *np.array([-1, 1]) * _LARGEST * self.scale)
        )
        return b if low < b < high else None

    def _prove_runs(self) -> bool:
        """Try each new run of passed values as a whole. Whether there was one."""
        family, marks, runs = self.family, self._marks(), []
        for is_passed, group in groupby(enumerate(marks), lambda m: m[1].kind is _Kind.PASSED):
            if is_passed:
                places = [k for k, _ in group]
                ends = self._run_end(marks, places[0], -1), self._run_end(marks, places[-1], 1)
                runs += [ends] if ends[0] < ends[1] and ends not in self._tried else []
        for number, run in enumerate(runs):
            self._tried.add(run)
            for low, high in remainder(run, merged(self.proved)):
                kept = max(family.work, 0) * (1 - 0.75 / (len(runs) - number))
                family.work -= kept
                covered: list[Box] = []
                found = search(family, self.box.narrowed(0, low, high), covered)
                family.work += kept
                self.proved += [(float(box.low[0]), float(box.high[0])) for box in covered]
                if isinstance(found, Proof):
                    self.proved.append((low, high))
                elif not isinstance(found, Doubt):
                    self._refute(found)
                    self.values |= dict.fromkeys(self._proved_ends(), _Kind.PASSED)
        return bool(runs)

    def _proved_ends(self) -> list[float]:
        ends = (end for span in merged(self.proved) for end in span)
        return [end for end in ends if end not in self.values]

    def _run_end(self, marks: list[_Mark], place: int, side: int) -> float:
        """The last passed value, or the infinity or the pole at zero that follows it."""
        if not 0 <= place + side < len(marks):
            return marks[place].low
        beyond, last = marks[place + side], marks[place]
        is_pole = beyond == (0, 0, _Kind.FAULTY) and not self.family.dependence.moves_set.any()
        is_reached = not self._openness(*(last, beyond)[::side])
        return beyond.low if is_reached and (is_pole or beyond.kind is _Kind.ENDLESS) else last.low


def merged(spans: list[Span]) -> list[Span]:
    found: list[Span] = []
    for low, high in sorted(spans):
        if found and low <= found[-1][1]:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return found


def remainder(whole: Span, parts: list[Span]) -> list[Span]:
    """What sorted ranges leave of another one."""
    ends = np.clip([whole[0], *(end for part in parts for end in part), whole[1]], *whole).tolist()
    return [(low, high) for low, high in zip(ends[::2], ends[1::2], strict=True) if low < high]
