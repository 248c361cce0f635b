"""How far a witness reaches: the values of one parameter b at which the same pair refutes.

With the points x and y put in, g(b) = (F(x, b) - F(y, b))'(x - y) is a function of b alone. It is
bounded above on small pieces, by intervals and by the mean value theorem, outwards from the value
at which the pair was found. A piece counts if g is negative, and the points are feasible, all over
it.

Where b moves an equality, no pair stays feasible. If the constraints are convex in (x, b), the
straight path between the witnesses of two values is feasible, and takes the place of the pair.
"""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import EPS, Array
from vicon.interrupts import checkpoint
from vicon.numeric import intervals
from vicon.numeric.intervals import Enclosure, Interval, Sums
from vicon.numeric.program import Program
from vicon.parametric.dependence import is_defined
from vicon.parametric.family import Failure, Family
from vicon.parametric.joint import jointly_convex
from vicon.proofs.bounds.boxes import grid
from vicon.proofs.refutation.sampling import sampler_of
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.reader import Space
from vicon.tolerances import HUGE, TINY

_HALVINGS = 6  # of the stretch ahead, in one round
_FEW_HALVINGS = 3  # the same, if each piece takes CVXPY's own bounds on a function such as abs(b)
_MOST_ROUNDS = 24
_FORMULA_ERROR = 16 * EPS  # in a value of F, relative to the magnitudes of all its terms
_AT_ZERO = 1e-12  # of the witness's value; on a last piece so short, g may rise to zero at zero


class Stretches:
    """For a family whose first entry is b. A witness belongs to the model with its kinks."""

    def __init__(self, family: Family) -> None:
        self.family, self.box, model = family, family.relevant, family.declaration
        self.dependence = family.as_declared
        self._moved = [r for r in model.requirements if self.dependence.holds_free(r.constraint)]

    @cached_property
    def _rows(self) -> Forms | None:
        """The constraints that hold b, as g(x, b) <= 0. None if one has no such form."""
        if any(r.kind == "conic" or r.is_equality for r in self._moved):
            return None
        forms = [r.rows.forms for r in self._moved]
        forms += [r.domain for r in self._moved if r.domain is not None]
        return self.dependence.read(Forms.stack(forms))

    @cached_property
    def can_bridge(self) -> bool:
        b = self.box.parameters[0]
        stand_in = {b.id: cp.Variable(b.shape)}
        is_convex = (jointly_convex(r.constraint, stand_in) is not None for r in self._moved)
        return bool(self._moved) and all(is_convex)

    def _pair(self, failure: Failure) -> Array:
        layout = self.family.declaration.layout
        return np.array([layout.vector(p, "a witness") for p in failure.report.witness or ()])

    def around(self, failure: Failure) -> tuple[float, float]:
        b, pair = float(failure.p[0]), self._pair(failure)
        if self._rows is None:
            return b, b
        gap = _Gap(self, failure, pair, 0 * pair, self._rows)
        return gap.reach(float(self.box.low[0])), gap.reach(float(self.box.high[0]))

    def towards(self, failure: Failure, other: Failure) -> float:
        """How far the path from one witness to another refutes."""
        pair, goal = self._pair(failure), self._pair(other)
        goal = goal if (pair[0] - pair[1]) @ (goal[0] - goal[1]) >= 0 else goal[::-1]
        start, stop, sampler = failure.p[0], other.p[0], sampler_of(self.family.instance(other.p))
        # If b is a demand or a radius, the pair may simply grow with it.
        grown = pair * (stop / start)
        fits = not self.family.declaration.has_kinks and all(map(sampler.contains, grown))
        reaches = []
        for end in [grown, goal] if fits and np.isfinite(grown).all() else [goal]:
            gap = _Gap(self, failure, pair, (end - pair) / (stop - start), Forms.stack([]))
            reaches.append(gap.reach(float(stop)))
            if reaches[-1] == stop:
                break
        return max(reaches, key=lambda reach: abs(reach - start))


class _Gap:
    """g(b) for the points pair + (b - start) * rates, at which `rows` must not be positive."""

    def __init__(
        self, owner: Stretches, failure: Failure, pair: Array, rates: Array, rows: Forms
    ) -> None:
        self.dependence = dependence = owner.dependence
        self.box, self.start, self.at = owner.box, float(failure.p[0]), dependence.at(failure.p)
        self.space = space = Space(len(self.at))
        graph, b = space.graph, space.inputs[:1]
        is_free = np.r_[self.box.is_free, np.ones(len(self.at) - len(failure.p), bool)]
        unknowns = Forms.of(np.where(is_free, space.inputs, ONE), np.where(is_free, 1.0, self.at))
        steps = graph.as_nodes(Forms.of(b) - Forms.constant(self.start))
        steps = steps.take(np.zeros(dependence.size, int))
        x, y = (Forms.constant(z) + steps.scale(r) for z, r in zip(pair, rates, strict=True))

        def at_both(forms: Forms) -> list[Forms]:
            return [graph.inline(dependence.rebuilt(forms, graph, z, unknowns)) for z in (x, y)]

        Fx, Fy = at_both(dependence.F)
        terms = graph.inline(graph.multiply(Forms.stack([Fx, -Fy]), Forms.stack([x - y] * 2)))
        self.total = terms.group(np.zeros(len(terms), int), 1)
        held = Forms.stack(at_both(rows))
        self.rows = held.take(np.flatnonzero(held.without_offsets().counts))
        costs = [] if dependence.guards is None else at_both(dependence.guards)
        self.used = Forms.stack([terms, self.rows, *costs])
        self.slope = None if dependence.functions else gradient(graph, self.total, b)
        roots = np.concatenate([self.used.nodes, (self.slope or self.total).nodes])
        self.enclosure = Enclosure(space, roots)
        # Each coefficient is as uncertain, in proportion, as F's values at the witness were.
        sizes = np.bincount(terms.nodes, np.abs(terms.coefs), len(graph))[self.total.nodes]
        values = np.abs(Program(space, Forms.of(self.total.nodes))(self.at))
        self.errors = sizes * np.fmax(_FORMULA_ERROR, self._noise(pair) / (sizes @ values))

    def _noise(self, pair: Array) -> float:
        dependence, space = self.dependence, Space(self.dependence.size)
        x, unknowns = Forms.of(space.inputs), Forms.constant(self.at)
        F = Program(space, dependence.rebuilt(dependence.F, space.graph, x, unknowns))
        sizes = F.magnitude(pair[0]) + F.magnitude(pair[1])
        return _FORMULA_ERROR * float(sizes @ np.abs(pair[0] - pair[1]))

    def reach(self, limit: float) -> float:
        """The value up to which g is shown to be negative, on the way from the start to `limit`."""
        if not (np.isfinite(self.used.coefs).all() and np.isfinite(self.errors).all()):
            return self.start
        here, there = self.start, limit
        halvings = _FEW_HALVINGS if self.dependence.functions else _HALVINGS
        for _ in range(_MOST_ROUNDS):
            checkpoint()
            there = 0.0 if here * there < 0 else there
            if here == limit or abs(there - here) <= 2 * EPS * abs(here):
                break
            first, last, length = np.array([*sorted((here, there)), abs(here) or 1.0])[:, None]
            low, high = (np.sort(ends[0]) for ends in grid(first, last, length, halvings))
            order = slice(None, None, 1 if limit > self.start else -1)
            (near, far), tops = (low, high)[order], self._tops(low, high)[order]
            near, far = near[order], far[order]
            if (tops < 0).all():
                step = 2**halvings * (there - here)
                here, there = there, (min if step > 0 else max)(there + step, limit)
                continue
            k = int(np.argmin(tops < 0))
            here, there = float(near[k]), float(far[k])
            if there == 0 and tops[k] <= 0 and abs(here) <= _AT_ZERO * abs(self.start):
                return 0.0
            if abs(here) > HUGE**0.75 and tops[k] <= TINY:  # g tends to zero, and underflows
                return limit
        return here

    def _tops(self, low: Array, high: Array) -> Array:
        """Upper bounds on g over pieces; infinite where the points may leave the set."""
        bounds = self._bounds(low, high)
        tops = self._top(bounds)
        if self.slope is not None:
            middle, slopes = (low + high) / 2, self._range(self.slope, bounds)
            offsets = intervals.add((low, high), (-middle, -middle))
            rise = intervals.multiply((slopes[0][0], slopes[1][0]), offsets)[1]
            at_middle = self._top(self._bounds(middle, middle))
            tops = np.fmin(tops, np.where(np.isfinite(middle), at_middle + rise, np.inf))
        is_sound = is_defined(self.space.graph, self.used.nodes, bounds)
        is_sound &= (self._range(self.rows, bounds)[1] <= 0).all(axis=0)
        return np.where(is_sound, tops, np.inf)

    def _bounds(self, low: Array, high: Array) -> Interval:
        if self.dependence.functions:
            boxes = (self.box.narrowed(0, *piece) for piece in zip(low, high, strict=True))
            return self.enclosure(
                *np.array(list(map(self.dependence.bounds, boxes))).transpose(1, 2, 0)
            )
        lows, highs = np.repeat(self.at[None, :, None], 2, axis=0).repeat(len(low), axis=2)
        lows[0], highs[0] = low, high
        return self.enclosure(lows, highs)

    def _range(self, forms: Forms, bounds: Interval) -> Interval:
        size = len(bounds[0])
        return Sums(forms.matrix(np.arange(size), size))(*bounds)

    def _top(self, bounds: Interval) -> Array:
        coefs, errors, nodes = self.total.coefs[:, None], self.errors[:, None], self.total.nodes
        ends = (np.broadcast_to(coefs + side * errors, bounds[0][nodes].shape) for side in (-1, 1))
        terms = intervals.multiply((next(ends), next(ends)), (bounds[0][nodes], bounds[1][nodes]))
        return Sums(np.ones((1, len(nodes))))(*terms)[1][0]
