"""Projections in closed form, on products of boxes, slabs and balls.

A slab is a box cut by one hyperplane or half-space: a simplex is one, and so is a half-space.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vicon.arrays import Array
from vicon.numeric.polyhedron import Polyhedron


@dataclass(frozen=True, eq=False)
class Slab:
    index: Array
    normal: Array
    level: float
    equal: bool
    lower: Array
    upper: Array

    @property
    def is_empty(self) -> bool:
        ends = np.sort([self.normal * self.lower, self.normal * self.upper], axis=0)
        slack = 1e-13 * (np.abs(ends).sum(axis=1, where=np.isfinite(ends)) + abs(self.level))
        low, high = ends.sum(axis=1)
        return bool(low > self.level + slack[0] or (self.equal and high < self.level - slack[1]))

    def project(self, p: Array) -> Array:
        """clip(p - t * normal), for the t at which it meets the hyperplane."""
        a = self.normal

        def at(t: float) -> Array:
            return np.clip(p - t * a, self.lower, self.upper)

        if not self.equal and a @ at(0) <= self.level:
            return at(0)
        enter, leave = np.sort([(p - self.lower) / a, (p - self.upper) / a], axis=0)
        kinks = np.unique(np.concatenate([[-np.inf, np.inf], enter, leave]))
        low, high = 0, len(kinks) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if a @ at(kinks[middle]) > self.level else (low, middle)
        free = (enter <= kinks[low]) & (leave >= kinks[high])
        x = at(float(np.clip(0, kinks[low], kinks[high])))
        for _ in range(2 if free.any() else 0):  # the second pass removes the first's rounding
            x[free] -= a[free] * (a @ x - self.level) / (a[free] @ a[free])
        return np.clip(x, self.lower, self.upper)


@dataclass(frozen=True, eq=False)
class Ball:
    index: Array
    centre: Array
    radius: float

    @property
    def is_empty(self) -> bool:
        return self.radius < 0

    def project(self, p: Array) -> Array:
        distance = np.linalg.norm(p - self.centre)
        if distance <= self.radius:
            return p
        return self.centre + (p - self.centre) * (self.radius / distance)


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

    def __call__(self, p: Array) -> Array:
        x = np.minimum(np.maximum(p, self.lower), self.upper)
        for piece in self.pieces:
            x[piece.index] = piece.project(p[piece.index])
        return x
