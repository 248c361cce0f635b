"""Functions of one feature, each acting along that feature: F = ... + A' phi(A x).

Their Jacobian is A' diag(phi') A, which is at least A' diag(m) A if each slope is at least m.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array
from vicon.display.formulas import marked, math
from vicon.numeric.intervals import Enclosure, Interval, Sums
from vicon.numeric.program import Program
from vicon.proofs.bounds import boxes, signs
from vicon.proofs.bounds.algebra import Algebra, Poly, TooLarge, algebra_of, combine
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.features import (
    CLEARLY,
    NONE,
    SEVERAL,
    columns,
    match,
    select,
    sole_feature,
)
from vicon.proofs.lower_bound import LowerBound
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms

_GRID_ENTRIES = 1e6  # pieces times nodes
_MOST_SYMBOLIC = 2000  # slopes
_MOST_FAILURES = 5
_FAR = 1e30  # lengths, at which a slope with a limit has reached it
_LAST_DIGITS = 8 * EPS  # relative; what a change of units or of origin does to the end of a range
_TINY_SHARE = EPS**0.4  # of a slope's size; a larger bound owes its sign to more than those digits
# Where a slope is compared with its bound, as distances from a point in its range: any would do,
# but a slope may be near its bound over many orders of magnitude.
_PROBES = (0.37, -0.61, 1e3, -1e3, 1e-4, 1e7, -1e7, 1e-8)


def apply(bound: LowerBound, only_variables: bool = False) -> None:
    decomposition, before = bound.decomposition, bound.terms
    features, slopes = take(bound, only_variables)
    if not len(features):
        return
    least = sharpened(decomposition, slopes, slope_range(decomposition, features, slopes)[0])
    if not (bounded := np.isfinite(least)).all():
        bound.terms = before
        take(bound, only_variables, features[~bounded])
    strict = bounded & _exceed(decomposition, slopes, least)
    axes = bound.subspace.axis[features]
    bound.add_on_axes(axes[bounded], axes[bounded], least[bounded])
    bound.strict.append(bound.subspace.axes[axes[strict]])
    if bounded.any():
        bound.notes.append(_note(decomposition, features[bounded], least[bounded]))


def apply_to_variables(bound: LowerBound) -> None:
    """Only the terms in one entry of x, which leaves a market's total to the aggregative rule."""
    nodes = bound.terms.nodes
    if (sole_feature(bound.decomposition.space, nodes)[nodes] == SEVERAL).any():
        apply(bound, only_variables=True)


def take(
    bound: LowerBound, only_variables: bool = False, excluded: Array | None = None
) -> tuple[Array, Forms]:
    """Remove the terms of this kind. Returns their features, and the slopes along their axes."""
    decomposition, subspace = bound.decomposition, bound.subspace
    nodes, placed = columns(bound.terms)
    feature = sole_feature(decomposition.space, nodes)[nodes]
    axis = np.where(feature >= 0, subspace.axis[feature], NONE)
    still = (feature >= 0) & (axis == NONE)
    along, scale = match(placed, subspace.axes)
    fits = (
        (axis != NONE) & (along == axis) & ((feature < decomposition.size) | (not only_variables))
    )
    if excluded is not None:
        fits &= ~np.isin(feature, excluded)
    bound.terms = select(bound.terms, ~np.isin(bound.terms.nodes, nodes[fits | still]))
    features, row = np.unique(feature[fits], return_inverse=True)
    if not len(features):
        return features, Forms.stack([])
    coefs = scale[fits] * subspace.factor[feature[fits]]
    functions = Forms.collect(row, nodes[fits], coefs, len(features))
    inputs = decomposition.space.inputs[features]
    return features, gradient(decomposition.graph, functions, inputs, np.arange(len(features)))


def slope_range(decomposition: Decomposition, features: Array, slopes: Forms) -> Interval:
    """Interval bounds on a grid. Each slope has a feature of its own, so one grid serves all."""
    size = len(decomposition.graph)
    rounds = int(np.clip(np.log2(_GRID_ENTRIES / size), 0, boxes.GRID_ROUNDS))
    enclosure = Enclosure(decomposition.space, slopes.nodes, decomposition.known)
    sums = Sums(slopes.matrix(np.arange(size), size))
    pieces = boxes.grid(decomposition.low, decomposition.high, decomposition.lengths, rounds)
    low, high = sums(*enclosure(*pieces))
    for k in np.flatnonzero(low.min(axis=1) < 0)[:3].tolist():
        at = features[k : k + 1]
        a, b = (end[at, np.argmin(low[k])] for end in pieces)
        decomposition.hints.append((at, boxes.middle(a, b, decomposition.lengths[at])))

    # On paper cos is zero at pi / 2. A bound whose sign turns on a range's last digits is zero.
    least = low.min(axis=1)
    if (is_tiny := (least != 0) & (np.abs(least) < _TINY_SHARE * low.max(axis=1))).any():
        outwards = np.zeros((len(pieces[0]), 1))
        outwards[features, 0] = _LAST_DIGITS * np.sign(least) * is_tiny
        a, b = (
            np.where(np.isfinite(end) & (end == whole[:, None]), end + way * np.abs(end), end)
            for end, whole, way in zip(
                pieces, (decomposition.low, decomposition.high), (-outwards, outwards), strict=True
            )
        )
        moved = sums(*enclosure(np.minimum(a, b), b))[0].min(axis=1)
        least[is_tiny & (moved * np.sign(least) <= 0) & (moved > -low.max(axis=1))] = 0.0
    return least, high.max(axis=1)


def sharpened(decomposition: Decomposition, slopes: Forms, least: Array) -> Array:
    """Raise the negative bounds by symbolic arguments."""
    doubtful, failures = np.flatnonzero(least < 0), 0
    if len(doubtful) > _MOST_SYMBOLIC:
        return least
    at_ends = _least_at_ends(decomposition, slopes) if len(doubtful) else least
    for k in doubtful.tolist():
        algebra, before = algebra_of(decomposition), least[k]
        try:
            (slope,) = algebra.rows(slopes.take(np.array([k])))
            exact = signs.polynomial_least(algebra, slope)
        except TooLarge:
            break
        if exact is None and signs.square_roots(algebra, slope) and np.isfinite(at_ends[k]):
            # The slope of a smoothed kink rises between two limits, which intervals overshoot.
            above = combine((1, slope), (-at_ends[k], {(): 1.0}))
            exact = at_ends[k] if signs.is_nonnegative(algebra, above, subdivide=False) else None
        if exact is None:
            exact = 0.0 if signs.is_nonnegative(algebra, slope) else _lower_bound(algebra, slope)
            failures += exact < 0
        least[k] = max(before, exact)
        if failures >= _MOST_FAILURES:
            break
    return least


def _least_at_ends(decomposition: Decomposition, slopes: Forms) -> Array:
    """The lesser of each slope's values at the ends of its range. It only proposes a bound."""
    far, inner = _FAR * decomposition.lengths, decomposition.inner_point
    ends = np.clip([inner - far, inner + far], decomposition.low, decomposition.high)
    return np.fmin(*map(Program(decomposition.space, slopes), ends))


def _lower_bound(algebra: Algebra, slope: Poly) -> float:
    on_grid = boxes.Cover(algebra, [slope]).least_on_grid(lambda low, _: low[0])
    return max(on_grid, float(algebra.bounds([slope])[0][0]))


def capped(decomposition: Decomposition, slopes: Forms, most: Array) -> Array:
    """Lower the upper bounds that are far above the slopes' values, where a proof allows it."""
    if len(decomposition.graph) * 64 > _GRID_ENTRIES:
        return most
    program, seen = Program(decomposition.space, slopes), np.zeros(len(slopes))
    for z in np.hstack(
        boxes.grid(decomposition.low, decomposition.high, decomposition.lengths, 5)
    ).T:
        seen = np.fmax(seen, program(np.where(np.isfinite(z), z, np.nan)))
    most, failures = most.copy(), 0
    for k in np.flatnonzero((most > 2 * seen) & (seen > 0))[:_MOST_SYMBOLIC].tolist():
        algebra = algebra_of(decomposition)
        try:
            (slope,) = algebra.rows(slopes.take(np.array([k])))
            caps = (seen[k] * factor for factor in (1, 1.25, 2, 8))
            holds = (
                c
                for c in caps
                if signs.is_nonnegative(algebra, combine((c, {(): 1.0}), (-1, slope)))
            )
            cap = next(holds, np.inf)
        except TooLarge:
            break
        most[k] = min(most[k], cap)
        if np.isinf(most[k]) or (failures := failures + np.isinf(cap)) >= _MOST_FAILURES:
            break
    return most


def _exceed(decomposition: Decomposition, slopes: Forms, least: Array) -> Array:
    """The slopes that are above their bounds somewhere, and so, being analytic, nearly always."""
    found = ~np.isfinite(least)
    if not decomposition.is_analytic:
        return found
    program, inner = Program(decomposition.space, slopes), decomposition.inner_point
    for reach in _PROBES:
        z = np.clip(inner + reach * (1 + np.abs(inner)), decomposition.low, decomposition.high)
        point = 0.7 * z + 0.3 * inner
        found |= program(point) - least > CLEARLY * (program.magnitude(point) + np.abs(least))
        if found.all():
            break
    return found


def _note(decomposition: Decomposition, features: Array, least: Array) -> str:
    k = int(np.argmin(least))
    feature = int(features[k])
    count = "one term" if len(features) == 1 else f"{len(features)} terms"
    lead = marked(
        f"F has {count} of the form $a phi(aᵀx)$, with the Jacobian $phi'(aᵀx) a aᵀ$. Each slope "
        f"$phi'$ is bounded below on the range of $aᵀx$ over X; the least bound is "
        f"${least[k] + 0:.6g}$, for $aᵀx$"
    )
    return f"{lead} = {decomposition.name(feature)} in {math(decomposition.span(feature))}."
