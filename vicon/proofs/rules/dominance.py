"""Bounds on the entries of the Jacobian, at any size.

An entry in m ± r between two axes gives at least m y z - r (t y² + z² / t) / 2, for any t > 0.
That is the argument of diagonal dominance, with the middle of each entry kept in the matrix.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array
from vicon.display.formulas import marked
from vicon.numeric.jacobian import Jacobian
from vicon.proofs.bounds import entries, signs
from vicon.proofs.bounds.algebra import Algebra, Poly, algebra_of, coefficients, combine
from vicon.proofs.bounds.definite import Form, diagonal
from vicon.proofs.bounds.entries import Entries
from vicon.proofs.bounds.features import pruned
from vicon.proofs.lower_bound import LowerBound
from vicon.tolerances import TINY

_MOST_BLOCKS = 500
_MOST_MATRICES = 300


def apply(bound: LowerBound) -> None:
    algebra = algebra_of(bound.decomposition)
    found = entries.symmetric(algebra, bound)
    if not found:
        bound.close("The nonlinear terms that remain have a skew-symmetric Jacobian.")
    elif _bound(bound, algebra, _without_blocks(bound, algebra, found, only_unbounded=True)):
        bound.close(
            "Each remaining entry of the symmetric Jacobian is bounded over X by interval "
            "arithmetic, and each off-diagonal radius is charged to the diagonal."
        )


def apply_to_blocks(bound: LowerBound) -> None:
    """First drop each small block that is semidefinite by itself, which intervals cannot see."""
    algebra = algebra_of(bound.decomposition)
    found = entries.symmetric(algebra, bound)
    rest = _without_blocks(bound, algebra, found, only_unbounded=False)
    if len(rest) < len(found) and _bound(bound, algebra, rest):
        bound.close("Any other entry is bounded by interval arithmetic." if rest else "")


def apply_to_matrices(bound: LowerBound) -> None:
    """J + J' = sum of m(x) S, for constant matrices S. One that is semidefinite needs only a bound
    on its factor m, as in a KKT system, where m is a multiplier and S a constraint's Hessian."""
    algebra = algebra_of(bound.decomposition)
    found = entries.symmetric(algebra, bound)
    polys = [algebra.in_variables(algebra.opened(poly), highest=1) for poly in found.values()]
    monomials, weights = coefficients(polys)
    if not found or len(monomials) > _MOST_MATRICES:
        return
    pairs, weights, axes = np.array(list(found)), sparse.csc_array(weights), bound.subspace.axes
    lows, highs = algebra.bounds([{monomial: 1.0} for monomial in monomials])
    for k, (low, high) in enumerate(zip(lows, highs, strict=True)):
        at = slice(*weights.indptr[k : k + 2])
        d, e = pairs[weights.indices[at]].T
        left = sparse.csr_array(sparse.diags_array(weights.data[at]) @ axes[d])
        both = pruned(sparse.vstack([left, axes[e]]).T, sparse.vstack([axes[e], left]))
        used = np.flatnonzero(np.diff(both.indptr))
        if low == high or not len(used):
            factor = low if len(used) else 0.0
        else:
            part = both[used][:, used]
            ends = ((sign, end) for sign, end in ((1, low), (-1, high)) if np.isfinite(end))
            factor = next(
                (end for sign, end in ends if Form(Jacobian(sign * part)).is_semidefinite),
                np.nan,
            )
        if np.isnan(factor):
            return
        bound.add_on_axes(d, e, factor * weights.data[at])
    bound.close(
        marked(
            "The rest of the symmetric Jacobian is a sum of terms $m(x) S$, in which each constant "
            "matrix $S$ is semidefinite and each function $m$ is bounded on the side that matters."
        )
    )


def _without_blocks(
    bound: LowerBound, algebra: Algebra, found: Entries, only_unbounded: bool
) -> Entries:
    """The entries outside the connected blocks whose principal minors are not negative."""
    pairs, size = np.array(list(found)).reshape((-1, 2)).T, bound.subspace.axes.shape[0]
    links = sparse.coo_array((np.ones(len(found)), tuple(pairs)), (size, size))
    labels = connected_components(links, directed=False)[1]
    blocks: dict[int, Entries] = defaultdict(dict)
    for (d, e), poly in found.items():
        blocks[labels[d]][d, e] = poly
    low, high = algebra.bounds(list(found.values()))
    endless = np.isinf(low) | (np.isinf(high) & (pairs[0] != pairs[1]))
    wanted = np.unique(labels[pairs[0][endless]]).tolist() if only_unbounded else list(blocks)
    dropped = 0
    for label in wanted if len(wanted) <= _MOST_BLOCKS else ():
        block = blocks[label]
        axes = sorted({axis for pair in block for axis in pair})
        if len(axes) > signs.MOST_MINOR_ROWS:
            break
        matrix: list[list[Poly]] = [
            [combine((1 + (d == e), block.get((min(d, e), max(d, e)), {}))) for e in axes]
            for d in axes
        ]
        if not signs.is_semidefinite(algebra_of(bound.decomposition), matrix):
            break
        del blocks[label]
        dropped += 1
    if dropped:
        bound.notes.append(
            f"The symmetric Jacobian of the nonlinear terms has small blocks ({dropped} in all) in "
            "which no principal minor is negative on X."
        )
    return {pair: poly for block in blocks.values() for pair, poly in block.items()}


def _bound(bound: LowerBound, algebra: Algebra, found: Entries) -> bool:
    if not found:
        return True
    (d, e), polys = np.array(list(found)).T, list(found.values())
    low, high = algebra.bounds(polys)
    across = d != e
    if not (np.isfinite(low).all() and np.isfinite(high[across]).all()):
        return False
    bound.add_on_axes(d, e, np.where(across, (low + high) / 2, low))
    d, e, radius = d[across], e[across], (high - low)[across] / 2
    strength = _strengths(bound, np.concatenate([d, e]))
    t = np.sqrt(strength[: len(d)] / strength[len(d) :])
    t = np.where(np.isfinite(t) & (t > 0), t, 1.0)
    bound.add_on_axes(d, d, -radius * t / 2)
    bound.add_on_axes(e, e, -radius / t / 2)
    return True


def _strengths(bound: LowerBound, axes: Array) -> Array:
    """Roughly how much of each axis's square the bound so far can spare."""
    own = np.maximum(diagonal(bound.matrix()[0]), TINY)
    return 1 / (bound.subspace.axes[axes].power(2) @ (1 / own))
