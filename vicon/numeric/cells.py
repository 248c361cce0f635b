"""Polyhedra in a few dimensions, as their vertices and rays, and cutting one in two.

A vertex u is stored as (u, 1) and a ray as (u, 0), so a cell is the cone of its generators, and an
affine function is a linear one of them. A plane meets a cell's edges in the new generators (the
double description method of Motzkin and others, 1953). In k dimensions the two ends of an edge
share k - 1 planes. A pair that shares so many and is no edge gives a point that is dropped again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from vicon.arrays import Array


@dataclass(frozen=True, eq=False)
class Cell:
    generators: Array  # a column for each
    planes: list[int]  # for each generator, a bit for each plane that it lies on
    next_bit: int

    def cut(self, values: Array) -> tuple[Cell | None, Cell | None]:
        """The parts where a function is >= 0 and <= 0, from its values at the generators.

        The first is None if it is empty. The second is None unless the function is < 0 somewhere.
        """
        signs, bit, shared = values.tolist(), self.next_bit, len(self.generators) - 2
        above = [i for i, value in enumerate(signs) if value > 0]
        below = [i for i, value in enumerate(signs) if value < 0]
        if not below:
            return self, None
        columns = self.generators.T.tolist()
        on = [(columns[i], self.planes[i] | bit) for i, value in enumerate(signs) if value == 0]
        for i, j in product(above, below):
            if (common := self.planes[i] & self.planes[j]).bit_count() >= shared:
                a, b = signs[i], -signs[j]
                new = [b * u + a * v for u, v in zip(columns[i], columns[j], strict=True)]
                length = new[-1] or max(map(abs, new))
                on.append(([u / length for u in new], common | bit))
        on = _extreme(on)

        def part(kept: list[int]) -> Cell | None:
            found = [(columns[i], self.planes[i]) for i in kept] + on
            if not any(column[-1] for column, _ in found):
                return None
            return Cell(np.array([column for column, _ in found]).T, [p for _, p in found], 2 * bit)

        return part(above), part(below)


def _extreme(found: list[tuple[list[float], int]]) -> list[tuple[list[float], int]]:
    """Without those whose planes all hold another too, since a vertex's planes meet only in it."""
    kept: list[tuple[list[float], int]] = []
    for column, planes in sorted(found, key=lambda item: -item[1].bit_count()):
        if not any(planes & other == planes for _, other in kept):
            kept.append((column, planes))
    return kept


def orthants(lower: Array, upper: Array) -> Iterator[Cell]:
    """Cells that together hold a box: one from a corner, or two for each entry without a bound."""
    size = len(lower)
    corner = np.select([np.isfinite(lower), np.isfinite(upper)], [lower, upper], 0.0)
    ways = [
        (1,) if np.isfinite(low) else (-1,) if np.isfinite(high) else (1, -1)
        for low, high in zip(lower, upper, strict=True)
    ]
    every = 2 ** (size + 1) - 1  # the last plane is the one at infinity
    for signs in product(*ways):
        generators = np.diag([*signs, 1.0])
        generators[:size, size] = corner
        yield Cell(generators, [every - 2**k for k in range(size + 1)], every + 1)
