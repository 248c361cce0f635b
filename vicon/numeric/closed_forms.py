"""Projections in closed form, on products of boxes, slabs and balls.

A slab is a box cut by one hyperplane or half-space: a simplex is one, and so is a half-space. The
projection of p on it is clip(p - t a), where a is the normal. The level a' clip(p - t a) falls with
t and is linear between the kinks at which an entry meets a bound. Bisection over the kinks finds
the piece on which it takes the wanted value, and that piece is solved exactly.

Pieces of one kind and size are projected together, as the rows of one array.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vicon.arrays import Array
from vicon.numeric.polyhedron import Polyhedron
from vicon.tolerances import ROUNDING


@dataclass(frozen=True, eq=False)
class Slab:
    index: Array
    normal: Array
    level: float
    equal: bool
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Ball:
    index: Array
    centre: Array
    radius: float


class _Slabs:
    def __init__(self, slabs: Sequence[Slab]) -> None:
        self.index, self.normal, self.lower, self.upper, self.level, self.equal = (
            np.array(column)
            for column in zip(
                *((s.index, s.normal, s.lower, s.upper, s.level, s.equal) for s in slabs),
                strict=True,
            )
        )
        self._each = np.arange(len(slabs))
        self._ends = np.tile([-np.inf, np.inf], (len(slabs), 1))

    @property
    def seems_empty(self) -> bool:
        ends = np.sort([self.normal * self.lower, self.normal * self.upper], axis=0)
        terms = np.abs(ends).sum(axis=2, where=np.isfinite(ends)) + np.abs(self.level)
        low, high = ends.sum(axis=2) - self.level + [[-ROUNDING], [ROUNDING]] * terms
        return bool(((low > 0) | (self.equal & (high < 0))).any())

    def project(self, p: Array) -> Array:
        a, each = self.normal, self._each

        def at(t: Array) -> Array:
            return np.minimum(np.maximum(p - t[:, None] * a, self.lower), self.upper)

        def excess(x: Array) -> Array:
            return np.vecdot(a, x) - self.level

        clipped = at(0.0 * each)
        if not (cut := self.equal | (excess(clipped) > 0)).any():
            return clipped
        first, second = (p - self.lower) / a, (p - self.upper) / a
        enter, leave = np.minimum(first, second), np.maximum(first, second)
        kinks = np.sort(np.concatenate([self._ends, enter, leave], axis=1), axis=1)
        # The last kink at which the level is too high. The search starts at the last -inf.
        low, step = (kinks == -np.inf).sum(axis=1) - 1, 1 << kinks.shape[1].bit_length()
        last = (kinks < np.inf).sum(axis=1) - 1
        while step := step // 2:
            trial = np.minimum(low + step, last)
            t = kinks[each, trial]
            low = np.where(excess(at(np.where(trial > low, t, 0.0))) > 0, trial, low)
        start, stop = kinks[each, low], kinks[each, low + 1]
        moving = a * ((enter <= start[:, None]) & (leave >= stop[:, None]))
        x, squares = at(np.minimum(np.maximum(start, 0), stop)), np.vecdot(moving, moving)
        moving /= np.where(squares > 0, squares, 1.0)[:, None]
        for _ in range(2):  # the second pass removes the first's rounding
            x -= moving * excess(x)[:, None]
        return np.where(cut[:, None], np.minimum(np.maximum(x, self.lower), self.upper), clipped)


class _Balls:
    def __init__(self, balls: Sequence[Ball]) -> None:
        self.index = np.array([ball.index for ball in balls])
        self.centre = np.array([ball.centre for ball in balls])
        self.radius = np.array([[ball.radius] for ball in balls])
        self.seems_empty = bool((self.radius < 0).any())

    def project(self, p: Array) -> Array:
        way = p - self.centre
        distance = np.sqrt(np.vecdot(way, way))[:, None]
        outside = distance > np.maximum(self.radius, 0)
        shrink = self.radius / np.where(outside, distance, 1.0)
        return np.where(outside, self.centre + way * shrink, p)


@dataclass(frozen=True, eq=False)
class Product:
    lower: Array
    upper: Array
    pieces: Sequence[Slab | Ball]

    @staticmethod
    def of(linear: Polyhedron, balls: Sequence[Ball]) -> Product | None:
        """The set as a product, or None if its pieces overlap."""
        lower, upper, rows = linear.lower, linear.upper, linear.rows
        used = np.concatenate([rows.indices, *(ball.index for ball in balls)])
        bounded = np.isfinite(lower) | np.isfinite(upper)
        if np.bincount(used).max(initial=0) > 1 or any(bounded[b.index].any() for b in balls):
            return None
        slabs = []
        for row, (a, b) in enumerate(zip(rows.indptr, rows.indptr[1:], strict=False)):
            index, level, equal = rows.indices[a:b], linear.rhs[row], linear.equal[row]
            slabs.append(Slab(index, rows.data[a:b], level, equal, lower[index], upper[index]))
        return Product(lower, upper, [*slabs, *balls])

    @cached_property
    def _groups(self) -> list[_Slabs | _Balls]:
        slabs, balls = defaultdict(list), defaultdict(list)
        for piece in self.pieces:
            if isinstance(piece, Slab):
                slabs[len(piece.index)].append(piece)
            else:
                balls[len(piece.index)].append(piece)
        return [*map(_Slabs, slabs.values()), *map(_Balls, balls.values())]

    @property
    def seems_empty(self) -> bool:
        return any(group.seems_empty for group in self._groups)

    def __call__(self, p: Array) -> Array:
        x = np.minimum(np.maximum(p, self.lower), self.upper)
        for group in self._groups:
            x[group.index] = group.project(p[group.index])
        return x
