"""The Jacobian of the terms that no rule has taken yet, as polynomials between pairs of axes.

A term c g(a'x, b'x, ...) of F, with a constant vector c, has the Jacobian g_1 c a' + g_2 c b' + ...
The vectors a, b and c are the axes. Collecting by pairs of axes keeps a function of a total as one
entry, however many variables the total has.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from vicon.arrays import Array, Matrix
from vicon.proofs.bounds.algebra import Algebra, Monomial, Poly, TooLarge, coefficients, combine
from vicon.proofs.bounds.features import NONE, columns, match, pruned
from vicon.proofs.lower_bound import LowerBound
from vicon.symbolic.forms import Forms

Entries = dict[tuple[int, int], Poly]

_MOST_NODES = 20_000
_MOST_ENTRIES = 50_000


def expanded(algebra: Algebra, terms: Forms) -> tuple[list[Monomial], Matrix]:
    """The terms as monomials, and for each a sparse row of its coefficients in F."""
    nodes, placed = columns(terms)
    if len(nodes) > _MOST_NODES:
        raise TooLarge
    monomials, weights = coefficients(algebra.nodes(nodes))
    return monomials, pruned(weights.T, placed)


def jacobian(algebra: Algebra, bound: LowerBound) -> Entries:
    """J = the sum of entries[d, e] * axis[d] axis[e]'."""
    subspace = bound.subspace
    monomials, placed = expanded(algebra, bound.terms)
    along, scale = match(placed, subspace.axes)
    parts: dict[tuple[int, int], list[tuple[float, Poly]]] = defaultdict(list)
    budget = _MOST_ENTRIES
    for k, monomial in enumerate(monomials):
        at = slice(*placed.indptr[k : k + 2])
        rows = list(zip(placed.indices[at].tolist(), placed.data[at].tolist(), strict=True))
        slopes = algebra.gradient({monomial: 1.0}) if rows else {}
        if along[k] != NONE and along[k] in subspace.axis[list(slopes)]:
            rows = [(int(along[k]), float(scale[k]))]
        if (budget := budget - len(rows) * len(slopes)) < 0:
            raise TooLarge
        for feature, slope in slopes.items():
            if (axis := int(subspace.axis[feature])) != NONE:
                for row, coef in rows:
                    parts[row, axis].append((coef * float(subspace.factor[feature]), slope))
    return _added(parts)


def _added(parts: dict[tuple[int, int], list[tuple[float, Poly]]]) -> Entries:
    return {key: total for key, found in parts.items() if (total := combine(*found))}


def symmetric(algebra: Algebra, bound: LowerBound) -> Entries:
    """v'Jv = the sum over d <= e of entries[d, e] * (axis[d] @ v) * (axis[e] @ v)."""
    parts: dict[tuple[int, int], list[tuple[float, Poly]]] = defaultdict(list)
    for (d, e), poly in jacobian(algebra, bound).items():
        parts[min(d, e), max(d, e)].append((1.0, algebra.opened(poly, highest=1)))
    entries = _added(parts)
    for (d, e), poly in list(entries.items()):
        if d != e and len(poly) > 1 and _cancels(algebra, poly):
            del entries[d, e]
    return entries


def _cancels(algebra: Algebra, poly: Poly) -> bool:
    try:
        return not algebra.opened(poly)
    except TooLarge:
        return False


def written_out(entries: Entries, images: Array, constant: Array) -> list[list[Poly]]:
    """The symmetric matrix in a basis, where images[d] holds axis d's values on that basis."""
    size = len(constant)
    parts: dict[tuple[int, int], list[tuple[float, Poly]]] = defaultdict(list)
    for (d, e), poly in entries.items():
        for i in np.flatnonzero(images[d]).tolist():
            for j in np.flatnonzero(images[e]).tolist():
                half = float(images[d, i] * images[e, j] / 2)
                parts[i, j].append((half, poly))
                parts[j, i].append((half, poly))
    one: Poly = {(): 0.5}
    return [
        [
            combine(*parts[i, j], (float(constant[i, j]), one), (float(constant[j, i]), one))
            for j in range(size)
        ]
        for i in range(size)
    ]
