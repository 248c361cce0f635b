"""Checks of what a solver says about a linear program.

For any dual vector y, with reduced costs r = cost - A' y, every feasible x has

    cost @ x = y @ (A x) + r @ x >= sum_i y_i * (a limit of row i) + sum_j r_j * (a bound of x_j),

where each term takes the limit that makes it least. So any y gives a lower bound, however it was
found, and the rounding of the sums can be taken off it (Neumaier and Shcherbina, Mathematical
Programming 99, 2004). With a cost of zero, a positive bound proves that no x is feasible (Farkas).

A free variable needs r_j = 0, which floating point rarely gives. An r_j that cancels to the
rounding of its own terms therefore counts as zero, and rows are read in the same way. Each
verdict is thus exact for a program whose nonzero entries differ from the given ones by its relative
`rounding`. No entry is neglected for being small beside another, so units do not matter.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import EPS, Array
from vicon.linear_program import LinearProgram


def dual_bound(program: LinearProgram, duals: Array | None) -> float:
    """A lower bound on the cost of every feasible point; -inf if this vector proves none."""
    total, terms = dual_value(program, duals)
    return total - program.rounding * terms


def dual_value(program: LinearProgram, duals: Array | None) -> tuple[float, float]:
    """The bound before its rounding is taken off, and the sum of its terms' magnitudes."""
    if duals is None or not np.isfinite(duals).all():
        return -np.inf, 0.0
    duals = program.admissible(duals)
    reduced, sizes = reduced_costs(program, duals)
    rows, columns = duals.nonzero()[0], reduced.nonzero()[0]
    limits = np.where(duals > 0, program.row_lower, program.row_upper)[rows]
    bounds = np.where(reduced > 0, program.lower, program.upper)[columns]
    if not (np.isfinite(bounds).all() and np.isfinite(sizes).all()):
        return -np.inf, 0.0
    # NumPy sums in pairs, so the error of these sums grows only with the logarithm of their length.
    total = (duals[rows] * limits).sum() + (reduced[columns] * bounds).sum()
    terms = np.abs(duals[rows]) @ np.abs(limits) + sizes[columns] @ np.abs(bounds)
    return (float(total), float(terms)) if np.isfinite(terms) else (-np.inf, 0.0)


def reduced_costs(program: LinearProgram, duals: Array) -> tuple[Array, Array]:
    """cost - A' y with zero where it cancels to rounding, and the magnitude of each one's terms."""
    pull, sizes = program.coefficients.transposed_times(duals)
    reduced, sizes = program.cost - pull, sizes + np.abs(program.cost)
    reduced[
        np.abs(reduced) <= (program.rounding + EPS * program.coefficients.column_counts) * sizes
    ] = 0
    return reduced, sizes


def proves_empty(program: LinearProgram, farkas: Array | None) -> bool:
    """Whether the vector shows that no point is feasible, by more than the data's rounding."""
    return dual_bound(replace(program, cost=np.zeros(program.size)), farkas) > 0


def is_feasible(program: LinearProgram, x: Array | None, tol: float = 0.0) -> bool:
    """Whether x is within its bounds, and meets each row to rounding plus `tol` of its terms."""
    if x is None or not (np.isfinite(x) & (program.lower <= x) & (x <= program.upper)).all():
        return False
    values, sizes = program.coefficients.times(x)
    allowed = (tol + program.rounding + EPS * program.coefficients.row_counts) * sizes
    return bool(
        ((values + allowed >= program.row_lower) & (values - allowed <= program.row_upper)).all()
    )


def is_ray(program: LinearProgram, ray: Array | None) -> bool:
    """Whether every feasible point can move along this direction for ever, as the cost falls.

    The program is unbounded if it also has a feasible point.
    """
    if ray is None or not is_feasible(program.recession(), ray):
        return False
    terms = program.cost * ray
    return bool(terms.sum() < -program.rounding * np.abs(terms).sum())
