"""The global minimum of a quadratic f(t) = t' H t / 2 + g' t over a polyhedron A t <= b.

A quadratic that is bounded below has a minimum (Frank and Wolfe, 1956). It is a KKT point,

    H t + g + A' mu = 0,    mu >= 0,    mu_i (b - A t)_i = 0,

and at such points f equals the linear function (g' t - b' mu) / 2. So the minimum is that of a
linear program with complementary pairs, whose bound `certify/branching.py` proves.

The program alone has no finite bound until most pairs are decided. It gets one from further
unknowns X, which stand for t t': the product of two slacks is nonnegative and linear in (t, X), and
so is the KKT equation times t (Chen and Burer, Mathematical Programming Computation 4, 2012).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense, spans
from vicon.certify.branching import Complementarity
from vicon.certify.inexact import Inexact
from vicon.certify.polytope import Polytope, forgiven
from vicon.certify.vertices import Skeleton
from vicon.linear_program import LinearProgram, Solution
from vicon.numeric.jacobian import selection
from vicon.tolerances import ROUNDING

_MOST_ENTRIES = 300_000  # in the products of slacks; the sparsest are kept


@dataclass(frozen=True, eq=False)
class Quadratic:
    matrix: Inexact  # H
    slope: Inexact  # g, as one row

    def __call__(self, t: Array) -> float:
        return float(t @ (self.matrix.value @ t) / 2 + (self.slope.value @ t)[0])

    def gradient(self, t: Array, tol: float = ROUNDING) -> Inexact:
        """As one row, for a t that is known to this relative accuracy."""
        return self.slope + Inexact(t[None], tol * np.abs(t[None])) @ self.matrix


def is_semidefinite(matrix: Inexact) -> bool:
    """Whether a symmetric matrix is, up to its entries' errors, in whatever units its rows have."""
    at = np.flatnonzero(matrix.counts)
    value, error = (dense(part[at][:, at]) for part in (matrix.value, matrix.error))
    if (np.diag(value) <= 0).any():
        return False
    scale = np.outer(*[np.diag(value) ** -0.5] * 2)
    allowed = ((error + 4 * EPS * np.abs(value)) * scale).sum(axis=1).max(initial=0.0)
    return bool(np.linalg.eigvalsh(value * scale).min(initial=0.0) >= -allowed)


def is_bounded_below(f: Quadratic, skeleton: Skeleton) -> bool:
    """Whether f bends up between the rays, and rises from every vertex along those with no bend."""
    points, rays = skeleton.points, skeleton.rays
    bends = dense((rays.T @ (f.matrix @ rays)).value)
    slopes = Inexact.exact(np.ones((points.shape[0], 1))) @ f.slope + points @ f.matrix
    is_flat = np.diag(bends) == 0
    if (dense((slopes @ rays).value)[:, is_flat] < 0).any():
        return False
    # Rays may bend down towards each other, if their own bends outweigh that by a margin.
    rest = np.minimum(bends, 0) + np.diag(np.maximum(np.diag(bends), 0) * (1 - np.sqrt(ROUNDING)))
    return is_semidefinite(Inexact.data(rest))


def is_stationary(f: Quadratic, polytope: Polytope, t: Array, found: Solution, tol: float) -> bool:
    """Whether t minimises f's tangent there, given a solver's answer to that linear program."""
    slope = f.gradient(t, tol)
    least, gradient = polytope.least(slope, found), dense(slope.value)[0]
    if least is None or least.ray is not None or not polytope.holds(t):
        return False
    size = np.abs(t) + np.abs(least.t)
    return bool(gradient @ (t - least.t) <= (tol * np.abs(gradient) + dense(slope.error)[0]) @ size)


def kkt_problem(f: Quadratic, polytope: Polytope, has_products: bool) -> Complementarity:
    """The KKT conditions as a program in (t, mu, X), with a pair for each finite limit.

    A coordinate along which f is concave, and which only its two bounds limit, may be taken to lie
    on one of them. Those bounds form one more pair.
    """
    base, size = polytope.program, polytope.size
    below, above = np.flatnonzero(base.lower > -np.inf), np.flatnonzero(base.upper < np.inf)
    general = base.matrix.shape[0]
    parts = [-selection(below, size), selection(above, size), base.matrix]
    rows, limits = sparse.vstack(parts, "csr"), np.r_[-base.lower[below], base.upper[above]]
    limits, count = np.r_[limits, base.row_upper], rows.shape[0]
    hessian, slope = sparse.csr_array(f.matrix.value), dense(f.slope.value)[0]

    # Row j of the KKT equation times t_j is linear if only bounds act on t_j. So is their sum.
    is_boxed = base.coefficients.column_counts == 0
    group = np.where(is_boxed, np.cumsum(is_boxed), 0)
    sums = selection(group, group.max() + 1).T
    owners = np.r_[group[below], group[above], np.zeros(general, int)]
    entries = hessian.tocoo()
    places = group[entries.row], _position(entries.row + 1, entries.col + 1, size) - size - 1
    bending = sparse.csr_array((entries.data, places), (sums.shape[0], size * (size + 1) // 2))
    slacks = sparse.hstack([limits[:, None], -rows], "csr")
    products = _products(slacks[: count * has_products], base.rounding)
    matrix = sparse.block_array(
        [
            [base.matrix, None, None],
            [hessian, rows.T, None],
            [sums * slope, selection(owners, sums.shape[0]).T * limits, bending],
            [products[:, 1 : size + 1], None, products[:, size + 1 :]],
        ]
    )
    equal, free = np.r_[-slope, np.zeros(sums.shape[0])], np.full(bending.shape[1], np.inf)
    program = LinearProgram.of(
        matrix,
        row_lower=np.r_[base.row_lower, equal, -dense(products[:, [0]])[:, 0]],
        row_upper=np.r_[base.row_upper, equal, np.full(products.shape[0], np.inf)],
        lower=np.r_[base.lower, np.zeros(count), -free],
        upper=np.r_[base.upper, np.full(count, np.inf), free],
        cost=np.r_[slope / 2, -limits / 2, np.zeros(len(free))],
    )
    rounding = max(base.rounding, forgiven(f.matrix), forgiven(f.slope))
    ends = np.flatnonzero(
        is_boxed & (hessian.diagonal() <= 0) & np.isfinite(base.upper - base.lower)
    )
    first = np.r_[below, above, program.size + np.arange(general), ends]
    second = np.r_[size + np.arange(count), ends]
    is_upper = np.c_[np.arange(len(first)) >= len(below), np.zeros(len(first), bool)]
    return Complementarity(replace(program, rounding=rounding), np.c_[first, second], is_upper)


def _position(i: Array, j: Array, size: int) -> Array:
    """Where the product of entries i and j of (1, t) stands in (1, t, X)."""
    low, high = np.minimum(i, j), np.maximum(i, j)
    return low * (2 * size + 1 - low) // 2 + high


def _products(slacks: Matrix, rounding: float) -> Matrix:
    """Products of two rows, each of which acts on (1, t), as rows that act on (1, t, X)."""
    lengths, size = np.diff(slacks.indptr), slacks.shape[1] - 1
    first, second = np.triu_indices(slacks.shape[0])
    order = np.argsort(lengths[first] * lengths[second], kind="stable")
    order = order[np.cumsum((lengths[first] * lengths[second])[order]) <= _MOST_ENTRIES]
    first, second = first[order], second[order]
    left, row = (
        spans(slacks.indptr[first], lengths[first]),
        np.arange(len(first)).repeat(lengths[first]),
    )
    repeats = lengths[second][row]
    right, left, row = (
        spans(slacks.indptr[second][row], repeats),
        left.repeat(repeats),
        row.repeat(repeats),
    )
    terms = slacks.data[left] * slacks.data[right]
    places = row, _position(slacks.indices[left], slacks.indices[right], size)
    shape = len(first), (size + 1) * (size + 2) // 2
    value, sizes = (sparse.csr_array((data, places), shape) for data in (terms, np.abs(terms)))
    return sparse.csr_array(Inexact.of(value, rounding * sizes).value)
