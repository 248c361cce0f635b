"""The claim that a feasible set is empty.

Let the set be {y in a box : b - A y in K}, and let z lie in the dual cone of K. Then each of its
points has z' (b - A y) >= 0. So if z' b is below the least value of (A' z)' y over the box, there
is no point (Farkas's lemma). `linear.proves_empty` checks that inequality with bounds on its
rounding. This file checks that z is in the dual cone.

The claim is exact for data that differ from the given ones by a relative `ROUNDING`, entry by
entry.
"""

from __future__ import annotations

import numpy as np
from scipy.special import rel_entr

from vicon.arrays import Array
from vicon.certify import linear
from vicon.linear_program import LinearProgram
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.polyhedron import Polyhedron
from vicon.tolerances import ROUNDING


def is_contradictory(polyhedron: Polyhedron) -> bool:
    """Whether two bounds cross, or a row fails whatever x is."""
    return polyhedron.has_impossible_row or bool((polyhedron.lower > polyhedron.upper).any())


def proves_empty(form: ConicForm, farkas: Array) -> bool:
    """Whether these multipliers of the form's rows, after its `rotation`, show it to be empty."""
    if not np.isfinite(farkas).all() or not _is_in_dual_cones(form, farkas):
        return False
    # With z in the dual cone, the rows of a cone add up as equations do.
    matrix, rhs = form.rotation @ form.matrix, form.rotation @ form.rhs
    row_lower = rhs.copy()
    row_lower[form.zeros : form.linear_count] = -np.inf
    program = LinearProgram.of(
        matrix, row_lower=row_lower, row_upper=rhs, lower=form.lower, upper=form.upper
    )
    return linear.proves_empty(program, -farkas)


def _is_in_dual_cones(form: ConicForm, z: Array) -> bool:
    starts, (exponential, power) = form.dims.starts, form.triples
    ends = starts[3] + np.cumsum([0, *(n * (n + 1) // 2 for n in form.dims.semidefinite)])
    matrices = zip(form.dims.semidefinite, ends, ends[1:], strict=False)
    return (
        _in_second_order(z[starts[2] : starts[3]], np.array(form.dims.second_order, int))
        and all(_is_semidefinite(z[start:stop], order) for order, start, stop in matrices)
        and _in_dual_exponential(*z[exponential])
        and _in_dual_power(z[power], np.array(form.powers))
    )


def _in_second_order(z: Array, sizes: Array) -> bool:
    """The dual of the rotated cone p q >= |w|² has a, b >= 0 and 4 a b >= |c|²."""
    if not len(sizes):
        return True
    first = np.cumsum(sizes) - sizes
    second, rest = first + (sizes > 1), np.abs(z)
    rest[first] = rest[second] = 0
    if (z[first] < 0).any() or (z[second] < 0).any():
        return False
    mean = 2 * np.sqrt(z[first]) * np.sqrt(z[second])
    return bool((np.hypot.reduceat(rest, first) <= (1 + ROUNDING) * mean).all())


def _is_semidefinite(z: Array, order: int) -> bool:
    """The entries are a lower triangle by columns, with sqrt(2) on those off the diagonal."""
    j, i = np.triu_indices(order)
    matrix = np.zeros((order, order))
    matrix[i, j] = matrix[j, i] = z / np.where(i == j, 1.0, np.sqrt(2))
    used = np.diag(matrix) > 0
    if matrix[~used].any():
        return False
    roots = np.sqrt(np.diag(matrix)[used])
    balanced = matrix[used][:, used] / np.outer(roots, roots)
    return bool((np.linalg.eigvalsh(balanced) >= -ROUNDING).all())


def _in_dual_exponential(u: Array, v: Array, w: Array) -> bool:
    """u <= 0 and w >= 0, with -u log(-u / w) + u <= v. `rel_entr` is infinite for other signs."""
    return bool((rel_entr(-u, w) + u - v <= ROUNDING * (np.abs(u) + np.abs(v))).all())


def _in_dual_power(z: Array, share: Array) -> bool:
    u, v, w = z
    if (u < 0).any() or (v < 0).any():
        return False
    mean = (u / share) ** share * (v / (1 - share)) ** (1 - share)
    return bool((np.abs(w) <= (1 + ROUNDING) * mean).all())
