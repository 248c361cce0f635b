"""Aggregative games: F_i = f(Q) + q_i a(Q), with the total Q = sum of q_i and each q_i >= 0.

With b = f' and g = Q a', and s = q / Q in the simplex,

    v'Jv = a |v|² + b (sum of v)² + g (s'v) (sum of v).

This is linear in s, so the simplex's corners decide. For n players it is never negative if

    a >= 0,   a + n b >= 0,   4 a b - g² + (g + 2 a)² / n >= 0:

conditions in the one variable Q. In a Cournot market a = b = -P', and |Q P''| <= 2 |P'| suffices.
The term g² stands for a'² (sum of q_i²) at its worst. Shares in [l, u] have the smaller bound
a'² ((l + u) Q - n l u), which proves markets in which no player can be large.
A share q_i may be any part of the sum Q, such as one player's flow on a link.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array, Matrix, distinct
from vicon.display.formulas import marked
from vicon.interrupts import checkpoint
from vicon.numeric.intervals import Sums
from vicon.proofs.bounds import entries, signs
from vicon.proofs.bounds.algebra import Algebra, Monomial, Poly, algebra_of, combine
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.definite import diagonal
from vicon.proofs.bounds.features import (
    NONE,
    SAME,
    SEVERAL,
    columns,
    match,
    pruned,
    select,
    sole_feature,
)
from vicon.proofs.lower_bound import LowerBound
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KIND

_MOST_DENSE = 2e7
_MANY_SHARES = 50  # shares, from which their terms are read as arrays and not one by one
_ONE: Poly = {(): 1.0}


@dataclass(frozen=True, eq=False)
class Market:
    total: int  # the feature Q
    shares: Matrix  # a row for each q_i that moves
    is_whole: bool  # whether those add up to Q
    common: Poly  # f
    own: Poly  # a
    limits: tuple[float, float]  # l and u


class _Products(NamedTuple):
    """Terms z * g(Q) that share their g: each one's feature z, and its coefficients in F."""

    features: Array
    placed: Matrix


@dataclass
class _Candidate:
    """The terms of F that depend on one total, as the rule wants them."""

    common: Poly = field(default_factory=dict)  # the terms g(Q)
    products: dict[Monomial, list[_Products]] = field(default_factory=lambda: defaultdict(list))
    monomials: list[int] = field(default_factory=list)  # which of the expanded ones these are
    nodes: list[Array] = field(default_factory=list)  # which of the unexpanded terms they are


def apply(bound: LowerBound) -> None:
    decomposition, subspace, terms = bound.decomposition, bound.subspace, bound.terms
    sole = sole_feature(decomposition.space, terms.nodes)
    feature = sole[terms.nodes]
    if decomposition.directions.shape[0] == decomposition.size or not (feature == SEVERAL).any():
        return
    algebra = algebra_of(decomposition)
    candidates: dict[int, _Candidate] = defaultdict(_Candidate)
    set_aside = (feature >= 0) & (feature < decomposition.size)
    set_aside |= _collect_products(algebra, terms, sole, candidates)
    monomials, placed = entries.expanded(algebra, select(terms, ~set_aside))
    along, scale = match(placed, subspace.axes)
    mixed: dict[tuple[int, Monomial], list[tuple[int, int]]] = defaultdict(list)
    for k in np.flatnonzero(np.diff(placed.indptr)).tolist():
        if not algebra.is_linear(monomials[k]) and (found := _classify(algebra, monomials[k])):
            total, function, linear = found
            if linear != NONE:
                mixed[total, function].append((k, linear))
            elif along[k] != NONE and along[k] == subspace.axis[total]:
                candidates[total].common[function] = float(scale[k] / subspace.factor[total])
                candidates[total].monomials.append(k)
    for (total, function), pairs in mixed.items():
        ks, features = np.array(pairs).T
        candidates[total].products[function].append(_Products(features, placed[ks]))
        candidates[total].monomials += ks.tolist()
    # Multiplying out can leave affine terms, whose curvature the conditions may need.
    trial, proved, nodes = bound.copy(), [], [np.zeros(0, int)]
    done = [k for k, m in enumerate(monomials) if algebra.is_linear(m)]
    features = np.array([min(algebra.features(monomials[k][0][0])) for k in done], int)
    trial.add(placed[np.array(done, int)], decomposition.directions[features])
    done += [k for k, monomial in enumerate(monomials) if not monomial]
    for total, candidate in candidates.items():
        checkpoint()
        market = _market(bound, algebra, total, candidate) if candidate.products else None
        if market is not None and (squares := _add_bound(trial, algebra, market)):
            done += candidate.monomials
            nodes += candidate.nodes
            proved.append((market, squares))
    if proved:
        bound.adopt(trial)
        rest = np.setdiff1d(np.arange(len(monomials)), done)
        left = algebra.forms([monomials[k] for k in rest]).combine(placed[rest].T)
        kept = select(terms, set_aside & ~np.isin(terms.nodes, np.concatenate(nodes)))
        bound.terms = Forms.total([kept, left])
        bound.notes.append(partial(_note, decomposition, *proved[0], len(proved) - 1))


def _collect_products(
    algebra: Algebra, terms: Forms, sole: Array, candidates: dict[int, _Candidate]
) -> Array:
    """File the terms z * g(Q) of large markets by their g, and say which terms those are.

    Only each distinct g is multiplied out, so the symbolic work does not grow with the market.
    """
    if len(terms.nodes) < _MANY_SHARES:
        return np.zeros(len(terms.nodes), bool)
    nodes, placed = columns(terms)
    linear, function, total = (
        found[nodes] for found in _as_products(algebra.decomposition, nodes, sole)
    )
    taken, fits = np.zeros(len(nodes), bool), np.flatnonzero(total != NONE)
    fits = fits[np.argsort(function[fits], kind="stable")]
    for at in np.split(fits, np.flatnonzero(np.diff(function[fits])) + 1):
        if len(at) >= _MANY_SHARES and () not in (poly := algebra.nodes(function[at[:1]])[0]):
            candidate, taken[at] = candidates[int(total[at[0]])], True
            candidate.nodes.append(nodes[at])
            for monomial, coef in poly.items():
                candidate.products[monomial].append(_Products(linear[at], coef * placed[at]))
    return np.isin(terms.nodes, nodes[taken])


def _as_products(
    decomposition: Decomposition, roots: Array, sole: Array
) -> tuple[Array, Array, Array]:
    """For each node z * g(Q), where z has fewer terms than Q: z, the node of g, and Q or NONE."""
    graph, lengths = decomposition.graph, np.diff(decomposition.directions.indptr)
    linear, function, total = np.full((3, len(sole)), [[NONE], [ONE], [NONE]])
    linear[decomposition.space.inputs] = np.arange(len(lengths))
    for kind, nodes in list(graph.layers(roots)):
        for first, second in ("uv", "vu") if kind == KIND["mul"] else ():
            u, v = graph[first][nodes], graph[second][nodes]
            fits = (linear[u] != NONE) & (sole[v] >= 0) & (lengths[linear[u]] < lengths[sole[v]])
            fits &= (total[u] == NONE) | (total[u] == sole[v])
            at, u, v = nodes[fits], u[fits], v[fits]
            pairs, place = np.unique(function[u] * len(sole) + v, return_inverse=True)
            factors = (Forms.of(factor) for factor in np.divmod(pairs, len(sole)))
            function[at] = graph.factor(graph.multiply(*factors))[0][place]
            linear[at], total[at] = linear[u], sole[v]
    return linear, function, total


def _classify(algebra: Algebra, monomial: Monomial) -> tuple[int, Monomial, int] | None:
    """(Q, g, z) for a monomial z * g(Q), or (Q, g, NONE) for g(Q)."""
    starts, found = algebra.decomposition.directions.indptr, []
    given = algebra.decomposition.given  # parameters, on which g may depend as well
    splits = [(NONE, monomial)] + [
        (min(algebra.features(atom)), monomial[:k] + monomial[k + 1 :])
        for k, (atom, p) in enumerate(monomial)
        if p == 1 and algebra.is_feature(atom) and not algebra.features(atom) <= given
    ]
    for linear, function in splits:
        used = frozenset().union(*(algebra.features(atom) for atom, _ in function)) - given
        if len(used) == 1 and (total := min(used)) >= algebra.decomposition.size:
            if linear == NONE:
                return total, function, linear
            found.append((starts[total + 1] - starts[total], total, function, linear))
    return max(found)[1:] if found else None


def _market(
    bound: LowerBound, algebra: Algebra, total: int, candidate: _Candidate
) -> Market | None:
    """Recognise f and a, in the units in which Q is a plain sum."""
    decomposition, common = bound.decomposition, candidate.common
    row = decomposition.directions[[total]]
    support, weights = row.indices, row.data
    moving = np.flatnonzero(bound.subspace.moving[support])
    if bound.subspace.axis[total] == NONE:
        return None
    own, blocks, total_atom = {}, None, ((int(decomposition.space.inputs[total]), 1.0),)
    for function, found in candidate.products.items():
        placed = sparse.vstack([products.placed for products in found], format="csr")
        features = np.concatenate([products.features for products in found])
        if not (matrix := pruned(placed.T, decomposition.directions[features])).nnz:
            continue
        inside = sparse.coo_array(matrix[support[moving]][:, support])
        if inside.nnz != matrix.nnz:
            return None
        inside.data /= weights[moving][inside.row] * weights[inside.col]
        if (split := _split(inside, moving)) is None:
            return None
        coef, everywhere, labels = split
        common = combine((1, common), (everywhere, {algebra.merge(function, total_atom): 1.0}))
        if coef:
            if blocks is not None and not np.array_equal(blocks, labels):
                return None
            own[function], blocks = coef, labels
    if blocks is None:
        blocks = np.zeros(len(support), int)
    # The last share gathers the players who stand still.
    active = distinct(blocks[moving], len(support))
    count = len(active)
    share = np.where(np.isin(blocks, active), np.searchsorted(active, blocks), count)
    shares = sparse.csr_array((weights, (share, support)), (count + 1, decomposition.size))
    least, most = Sums(shares)(decomposition.low, decomposition.high)
    if own and ((least < 0).any() or len(decomposition.region.rhs)):
        low, high = decomposition.region.ranges(shares)
        least, most = np.maximum(least, low), np.minimum(most, high)
        if (least < 0).any():
            return None
    limits = float(least[:count].min()), float(most[:count].max())
    return Market(total, shares[:count], bool((share < count).all()), common, own, limits)


def _split(matrix: Matrix, rows: Array) -> tuple[float, float, Array] | None:
    """Some rows of a square matrix, as a times blocks of ones on the diagonal plus c everywhere.

    Returns a, c and each column's block.
    """
    size = matrix.shape[1]
    first = matrix.data[(matrix.row == 0) & (matrix.col == rows[0])].sum()
    other = matrix.data[np.abs(matrix.data - first) > SAME * abs(first)]
    everywhere = float(other[0]) if len(other) else first * (matrix.nnz == len(rows) * size)
    if everywhere:
        if len(rows) * size > _MOST_DENSE:
            return None
        rest = matrix.toarray() - everywhere
        matrix = sparse.coo_array(rest * (np.abs(rest) > SAME * abs(everywhere)))
    coef = float(first - everywhere) if matrix.nnz else 0.0
    if (np.abs(matrix.data - coef) > SAME * (abs(first) + abs(everywhere))).any():
        return None
    links = sparse.coo_array((np.ones(matrix.nnz), (rows[matrix.row], matrix.col)), (size, size))
    labels = connected_components(links, directed=False)[1]
    complete = matrix.nnz == np.bincount(labels)[labels[rows]].sum()
    return (coef, everywhere, labels) if complete or not coef else None


def _add_bound(bound: LowerBound, algebra: Algebra, market: Market) -> Poly | None:
    """Check the conditions, if need be with constants in a and b taken from the affine part.

    Returns the bound on the sum of q_i² under which they hold.
    """
    decomposition, total, count = bound.decomposition, market.total, market.shares.shape[0]
    node = int(decomposition.space.inputs[total])
    quantity: Poly = {((node, 1.0),): 1.0}
    b, slope = (algebra.gradient(poly).get(total, {}) for poly in (market.common, market.own))
    bounds: list[Poly] = [{((node, 2.0),): 1.0}]
    low, high = market.limits
    if market.is_whole and count > 1 and low < high < decomposition.high[total] and slope:
        bounds.append(combine((low + high, quantity), (-count * low * high, _ONE)))
    g, steepness = algebra.times(quantity, slope), algebra.times(slope, slope)
    for (extra_a, extra_b), squares in product(_shifts(bound, algebra, market), bounds):
        algebra = algebra_of(decomposition)
        own, common = combine((1, market.own), (extra_a, _ONE)), combine((1, b), (extra_b, _ONE))
        spread = algebra.times(steepness, squares)
        if squares is not bounds[0] and not _is_nonzero(algebra, own):
            continue
        conditions = _conditions(algebra, own, common, g, spread, market)
        if all(signs.is_nonnegative(algebra, c, subdivide=extra_a >= 0) for c in conditions):
            keep = sparse.diags_array(1.0 * bound.subspace.moving)
            rows = (
                sparse.vstack([market.shares, decomposition.directions[[total]]], format="csr")
                @ keep
            )
            bound.add(
                sparse.diags_array(np.append(np.full(count, -extra_a), -extra_b)) @ rows, rows
            )
            if count > 1 and _is_strict(algebra, total, conditions):
                bound.strict.append(rows)
            return squares
    return None


def _conditions(
    algebra: Algebra, a: Poly, b: Poly, g: Poly, spread: Poly, market: Market
) -> list[Poly]:
    """`spread` bounds a'² times the sum of q_i²."""
    count, whole = market.shares.shape[0], market.is_whole
    at_origin = combine((1, a), (count, b))
    if count == 1:
        return [combine((1, at_origin), (1, g))] + [at_origin] * (not whole)
    shifted = combine((1, g), (2, a))
    corner = combine(
        (4.0, algebra.times(a, b)), (-1.0, spread), (1 / count, algebra.times(shifted, shifted))
    )
    # Where a > 0 the last condition alone covers shares that add up to Q.
    return [a, corner] if whole and _is_nonzero(algebra, a) else [a, at_origin, corner]


def _shifts(bound: LowerBound, algebra: Algebra, market: Market) -> list[tuple[float, float]]:
    """Constants to try in a and b. A negative one goes to the modulus."""
    floor = float(algebra.bounds([market.own])[0][0])
    shifts = [(-floor / 16, 0.0)] * (0 < floor < np.inf) + [(0.0, 0.0)]
    shares, matrix = market.shares, bound.matrix()[0]
    moving = shares @ sparse.diags_array(1.0 * bound.subspace.moving)
    moving.eliminate_zeros()
    places, weights = moving.indices[moving.indptr[:-1]], moving.data[moving.indptr[:-1]]
    least, common = float((diagonal(matrix)[places] / weights**2).min()), 0.0
    if len(places) > 1:
        unit = np.eye(1, matrix.shape[0], places[0])[0]
        common = float((matrix @ unit + matrix.T @ unit)[places[1]] / 2 / weights[:2].prod())
    # Taking half leaves the other half as a modulus.
    spare = least - common
    shifts += [(spare / 2, common)] * (spare > 0) + [(common, common), (spare, common)]
    return list(dict.fromkeys(shifts))


def _is_nonzero(algebra: Algebra, poly: Poly) -> bool:
    """Whether an analytic expression is positive somewhere, and so has only isolated zeros."""
    decomposition = algebra.decomposition
    return decomposition.is_analytic and algebra.is_somewhere_positive(poly)


def _is_strict(algebra: Algebra, total: int, conditions: list[Poly]) -> bool:
    """Along a segment Q either moves, and leaves the conditions' zeros, or needs only a > 0."""
    own, node = conditions[0], int(algebra.decomposition.space.inputs[total])
    if not all(_is_nonzero(algebra, condition) for condition in conditions):
        return False
    # At Q = 0 every share is zero, so powers of Q may vanish there.
    never_zero = [
        all(
            a == node or algebra.range(a)[0] > 0 or p < 0 or algebra.is_exponential(a) for a, p in m
        )
        for m in own
    ]
    lows = algebra.bounds([own, *({m: coef} for m, coef in own.items())])[0]
    return bool(lows[0] > 0 or ((lows[1:] >= 0).all() and any(never_zero)))


def _note(decomposition: Decomposition, market: Market, squares: Poly, others: int) -> str:
    more = f", and likewise for {others} more totals" * (others > 0)
    algebra = algebra_of(decomposition)
    f, a, limit = (algebra.text(poly, "Q") for poly in (market.common, market.own, squares))
    conditions = "$a >= 0$ and $4 a f' - S a'^2 + (Q a' + 2 a)^2 / n >= 0$"
    if market.shares.shape[0] == 1:
        conditions = "$a + f' + Q a' >= 0$"
    if not market.is_whole:
        conditions = f"$a + n f' >= 0$, and {conditions}"
    terms = marked(
        f"F has aggregative terms $f(Q) + q_i a(Q)$, with $f = {f}$ and $a = {a}$, where $n = "
        f"{market.shares.shape[0]}$ shares $q_i >= 0$ add up to $Q$"
    )
    bound = marked(
        "Their part of $vᵀJv$ is $a |v|^2 + f' (1ᵀv)^2 + a' (qᵀv)(1ᵀv)$, and $|q|^2 <= S = "
        f"{limit}$. With any constants that the affine part adds to $a$ and $f'$, it is not "
        f"negative, because {conditions} for all $Q$ in ${decomposition.span(market.total)}$."
    )
    return f"{terms} = {decomposition.name(market.total)}{more}. {bound}"
