"""The ranges of many linear functions over a set of equilibria.

Each end is a linear program, and all of them share one basis. Many need none of their own: a
function may be constant on the set, or reach the value that the bounds on x allow it at a point
where many others do too.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, dense
from vicon.backends.highs import Simplex
from vicon.certify.inexact import Inexact
from vicon.certify.polytope import Polytope


def linear_ends(polytope: Polytope, matrix: Inexact) -> Array:
    """The least and the greatest value of each row of matrix @ x; NaN where that is not proved."""
    slopes = matrix @ polytope.directions
    if not slopes.counts.any():
        return np.tile(matrix.value @ polytope.origin, (2, 1))
    simplex = Simplex(polytope.program)
    low, high = (
        _least_values(polytope, rows, slope, simplex)
        for rows, slope in ((matrix, slopes), (-matrix, -slopes))
    )
    return np.array([low, 0.0 - high])


def _least_values(polytope: Polytope, matrix: Inexact, slopes: Inexact, simplex: Simplex) -> Array:
    rows = sparse.csr_array(matrix.value)
    values, is_open = rows @ polytope.origin, slopes.counts > 0
    rises, falls = (sparse.csr_array(1.0 * side) for side in (rows > 0, rows < 0))

    def settle(t: Array) -> int:
        """Close the rows whose every entry is, at this point of the set, on its best bound."""
        x = polytope.at(t)
        is_least = is_open & (rises @ (x > polytope.lower) + falls @ (x < polytope.upper) == 0)
        values[is_least], is_open[is_least] = (rows @ x)[is_least], False
        return int(is_least.sum())

    rng = np.random.default_rng(0)
    while is_open.sum() > 1:
        mixture = Inexact.exact((is_open * rng.uniform(1, 2, len(is_open)))[None]) @ slopes
        t = simplex.solve(polytope.minimising(mixture)).x
        if t is None or not polytope.holds(t) or settle(t) <= 1:
            break
    for row in np.flatnonzero(is_open)[:, None]:
        least = polytope.least(slopes[row], simplex.solve(polytope.minimising(slopes[row])))
        if least is None or least.ray is not None:
            values[row] = np.nan if least is None else -np.inf
        else:
            values[row] = dense(rows[row] @ polytope.at(least.t))
    return values
