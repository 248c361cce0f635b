"""The inner loop of the restarted extragradient method, interpreted or compiled.

    y = project(x - length * G(x)),    x+ = project(x - length * G(y))

A step is taken if length * |G(y) - G(x)| <= 0.9 * |y - x| (Khobotov, 1987), and else tried again
with a shorter length. For a monotone G, each such step comes nearer to every solution.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.lifted import Lifted

Map = Callable[[Array], Array]

_SAFETY = 0.9
_MOST_RETRIES = 60  # of one step; the length has then fallen below rounding


@dataclass(eq=False)
class Iterate:
    """A point with its value of G, and the sum of the midpoints y since the last restart."""

    x: Array
    value: Array
    length: float
    total: Array
    count: int = 0

    def restart(self, x: Array, value: Array) -> None:
        self.x, self.value, self.total, self.count = x.copy(), value.copy(), np.zeros(len(x)), 0


Steps = Callable[[Iterate, int], bool]


def interpreted(field: Map, project: Map, iterate: Iterate, steps: int) -> bool:
    """Take the steps. False if no length is short enough, as at the edge of G's domain."""
    x, value, length = iterate.x, iterate.value, iterate.length
    for _ in range(steps):
        for _ in range(_MOST_RETRIES):
            y = project(x - length * value)
            ahead = field(y)
            move, change = y - x, ahead - value
            allowed, found = _SAFETY**2 * (move @ move), length * (change @ change) * length
            if found <= allowed:
                after = project(x - length * ahead)
                if np.isfinite((following := field(after)) @ following):
                    break
            length *= _SAFETY if allowed < found < 4 * allowed else 0.5
        else:
            return False
        x, value = after, following
        iterate.x, iterate.value, iterate.length = x, value, length
        iterate.total += y
        iterate.count += 1
        checkpoint()
    return True


def _affine_steps(
    matrix: tuple[Array, Array, Array],
    depth: int,
    box: tuple[Array, Array, Array],
    state: tuple[Array, Array, Array],
    length: float,
    steps: int,
) -> float:
    """`interpreted` for a lifted matrix on a box, as loops to compile. Returns the new length."""
    (starts, columns, entries), (offset, lower, upper), (x, value, total) = matrix, box, state
    size, height = len(x), len(starts) - 1
    point, image = np.zeros(height), np.zeros(size)
    taken, retries, is_midpoint = 0, 0, True
    while taken < steps and retries < _MOST_RETRIES:
        allowed = found = 0.0
        force = value if is_midpoint else image
        for i in range(size):
            point[i] = min(max(x[i] - length * force[i], lower[i]), upper[i])
        for sweep in range(depth + 1):  # the aggregates' rows, and last the others
            for i in range(size if sweep < depth else 0, height if sweep < depth else size):
                entry = 0.0
                for k in range(starts[i], starts[i + 1]):
                    entry += entries[k] * point[columns[k]]
                if sweep < depth:
                    point[i] = entry
                else:
                    image[i] = entry + offset[i]
        if is_midpoint:
            for i in range(size):
                allowed += (_SAFETY * (point[i] - x[i])) ** 2
                found += (length * (image[i] - value[i])) ** 2
            if not found <= allowed:
                length *= _SAFETY if found < 4 * allowed else 0.5
                retries += 1
                continue
            for i in range(size):
                total[i] += point[i]
        else:
            for i in range(size):
                x[i], value[i] = point[i], image[i]
            taken, retries = taken + 1, 0
        is_midpoint = not is_midpoint
    return length if taken == steps else 0.0


@cache
def _kernel() -> Any:
    from vicon.backends import jit

    none = np.zeros(0)
    matrix = none.astype(np.uint64), none.astype(np.uint32), none
    example = matrix, 0, (none,) * 3, (none,) * 3, 1.0, 0
    return jit.prepare(_affine_steps, example, checkpoint)


def compiled(matrix: Lifted, offset: Array, lower: Array, upper: Array) -> Steps | None:
    """The steps for G(x) = matrix @ x + offset on a box, unless the user has switched Numba off."""
    if (kernel := _kernel()) is None:
        return None
    height, depth = len(offset) + matrix.rank, matrix.depth if matrix.rank else 0
    rows = sparse.csr_array((matrix.entries, (matrix.rows, matrix.columns)), (height, height))
    # Unsigned indices spare the compiled code a test for negative ones.
    arrays = rows.indptr.astype(np.uint64), rows.indices.astype(np.uint32), rows.data

    def take(iterate: Iterate, steps: int) -> bool:
        iterate.x, iterate.value = iterate.x.copy(), iterate.value.copy()
        state = iterate.x, iterate.value, iterate.total
        length = kernel(arrays, depth, (offset, lower, upper), state, iterate.length, steps)
        iterate.length, iterate.count = length or iterate.length, iterate.count + steps
        checkpoint()
        return length > 0

    return take
