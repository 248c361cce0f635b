"""The nearest point of a polyhedron with few general rows, by Newton steps on their prices.

For prices y the nearest point is x = clip(p - A' y), and y maximises the concave function
|x - p|² / 2 + y' (A x - b). An answer is given only if it meets the optimality conditions to
rounding, so the caller needs another way for when there is none.
"""

from __future__ import annotations

from copy import copy

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, compact, dense
from vicon.interrupts import checkpoint
from vicon.numeric.operators import Operator
from vicon.numeric.polyhedron import Polyhedron
from vicon.tolerances import ROUNDING

MOST_ROWS = 500
_MOST_STEPS = 30
_RIDGE = 1e-12  # added to the curvature of unit rows, which is singular if they are dependent


class Nearest:
    def __init__(self, linear: Polyhedron) -> None:
        rows = compact(linear.rows)
        weights = 1 / np.sqrt((rows * rows).sum(axis=1))
        self.rows = (
            sparse.diags_array(weights) @ rows if sparse.issparse(rows) else rows * weights[:, None]
        )
        self.absolute, self.rhs, self.linear = abs(self.rows), weights * linear.rhs, linear

    def __call__(self, p: Array) -> Array | None:
        linear, rows = self.linear, self.rows
        floor = np.where(linear.equal, -np.inf, 0.0)
        # p - A' y is carried along, so that its rounding error shrinks as it does.
        prices, shifted, x = np.zeros(len(floor)), p, np.clip(p, linear.lower, linear.upper)
        for _ in range(_MOST_STEPS):
            checkpoint()
            gap = rows @ x - self.rhs
            (active,) = ((prices > floor) | (gap > 0)).nonzero()
            rounding = ROUNDING * (self.absolute @ np.abs(x) + np.abs(self.rhs))
            if (np.abs(gap[active]) <= rounding[active]).all():
                return x
            held = rows[active][:, np.flatnonzero(x == shifted)]
            curvature = dense(held @ held.T) + _RIDGE * np.eye(len(active))
            step = np.zeros(len(prices))
            step[active] = np.linalg.solve(curvature, gap[active])
            for length in 0.3 ** np.arange(30):
                change = np.maximum(length * step, floor - prices)
                moved = shifted - rows.T @ change
                new = np.clip(moved, linear.lower, linear.upper)
                if change @ gap + (new - x) @ ((new + x) / 2 - moved) > 0:
                    break
            else:
                return None
            prices, shifted, x = prices + change, moved, new
        return None


def behind_tangents(linear: Polyhedron, curved: Operator, x: Array) -> Array | None:
    """A point of the polyhedron with curved(x) <= 0, by projecting a little past the tangents."""
    for step in range(_MOST_STEPS):
        values = curved(x)
        (over,) = (~(values <= 0)).nonzero()
        if step and not len(over):
            return x
        if len(over) + len(linear.rhs) > MOST_ROWS or not np.isfinite(values).all():
            return None
        tangents = sparse.csr_array(curved.jacobian(x).whole())[over]
        if not (abs(tangents).sum(axis=1) > 0).all():
            return None
        cut = copy(linear)
        cut.rows = sparse.vstack([linear.rows, tangents], format="csr")
        cut.rhs = np.r_[linear.rhs, tangents @ x - 1.2 * values[over]]
        cut.equal = np.r_[linear.equal, np.zeros(len(over), bool)]
        if (found := Nearest(cut)(x)) is None:
            return None
        x = found
    return None
