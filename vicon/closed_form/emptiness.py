"""Proofs that some polynomials cannot have given signs at once.

Two arguments are used, both in exact arithmetic. Polynomials in one variable keep their signs
between their real roots, which can be isolated. In several variables, products of the conditions
that add up to zero with positive weights, one of them strictly positive, are a contradiction. For
linear conditions such a sum always exists (Motzkin's theorem); for others it may be missed.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.optimize import nnls

from vicon.closed_form.polynomials import Poly, degree, times
from vicon.proofs.budget import spend

# A set of signs is a sum of these.
NEGATIVE, ZERO, POSITIVE = 1, 2, 4
ANY, NONZERO, NONNEGATIVE, NONPOSITIVE = 7, 5, 6, 3

_MOST_PRODUCTS = 400  # of conditions, among which a contradiction is sought
_NEAR = 1e-7  # a floating-point sum this near to a contradiction is tried in fractions


def sign_of(number: Fraction | int) -> int:
    return POSITIVE if number > 0 else NEGATIVE if number < 0 else ZERO


def flipped(signs: int) -> int:
    return signs & ZERO | (signs & POSITIVE) >> 2 | (signs & NEGATIVE) << 2


def sole_generator(poly: Poly) -> int | None:
    used = [k for k, power in enumerate(poly.degrees()) if power > 0]
    return used[0] if len(used) == 1 else None


def clash_on_a_line(conditions: Mapping[Poly, int], k: int) -> bool:
    """For distinct irreducible polynomials in generator k alone, which share no root."""
    rows = _sign_table(tuple(conditions), k)
    return not any(all(map(int.__and__, row, conditions.values())) for row in rows)


@lru_cache(maxsize=256)
def _sign_table(polys: tuple[Poly, ...], k: int) -> list[list[int]]:
    """Their signs between their roots, and at each root."""
    spend(20 * sum(map(degree, polys)) ** 2)
    line = [sp.Poly({(m[k],): c for m, c in poly.items()}, sp.Symbol("t")) for poly in polys]
    roots = sp.intervals(line, strict=True)
    ends = [end for (low, high), _ in roots for end in (low, high)] or [0, 0]
    points = [(a + b) / sp.Integer(2) for a, b in pairwise([ends[0] - 2, *ends, ends[-1] + 2])][::2]
    rows = [[sign_of(poly.eval(t)) for poly in line] for t in points]
    at_roots = [
        [ZERO if j in owners else sign for j, sign in enumerate(before)]
        for (_, owners), before in zip(roots, rows, strict=False)
    ]
    return rows + at_roots


def clash(conditions: Mapping[Poly, int]) -> bool:
    """Whether a contradiction is found. A condition that only excludes zero is not used."""
    if not conditions:
        return False
    ring, most = next(iter(conditions)).ring, max(map(degree, conditions))
    if any(not signs & _by_terms(poly, conditions) for poly, signs in conditions.items()):
        return True
    facts = [
        (poly * side, signs & ZERO == 0)
        for poly, signs in conditions.items()
        for side, wrong in ((1, NEGATIVE), (-1, POSITIVE))
        if not signs & wrong
    ]
    if _add_up_to_zero([(ring.one, True), *facts]):
        return True
    if most == 1:
        return False
    used = np.any([poly.degrees() for poly in conditions], axis=0)
    facts += [(ring.gens[k] ** 2, False) for k in np.flatnonzero(used)]
    products, level = [(ring.one, True)], [(ring.one, True, 0, 0)]
    degrees = [degree(poly) for poly, _ in facts]
    while level and len(products) < _MOST_PRODUCTS:
        pairs = [
            (poly, is_strict, total, k)
            for poly, is_strict, total, first in level
            for k in range(first, len(facts))
            if total + degrees[k] <= most
        ][: _MOST_PRODUCTS - len(products)]
        level = [
            (times(poly, facts[k][0]), is_strict and facts[k][1], total + degrees[k], k)
            for poly, is_strict, total, k in pairs
        ]
        products += [(poly, is_strict) for poly, is_strict, _, _ in level]
    return _add_up_to_zero(products)


def _by_terms(poly: Poly, conditions: Mapping[Poly, int]) -> int:
    """The signs that it can have, if those of the generators give all its terms the same one."""
    spend(len(poly))
    known, terms = [conditions.get(generator, ANY) for generator in poly.ring.gens], []
    for monomial, coef in poly.items():
        signs = sign_of(coef)
        for own, power in zip(known, monomial, strict=True):
            if power % 2 and own & NEGATIVE:
                signs = ANY if own & POSITIVE else flipped(signs)
            signs |= own & ZERO if power else 0
        terms.append(signs)
    found = reduce(int.__or__, terms)
    if found & NONZERO == NONZERO:
        return ANY
    return found if all(signs & ZERO for signs in terms) else found & NONZERO


def _add_up_to_zero(facts: Sequence[tuple[Poly, bool]]) -> bool:
    """Whether weights w >= 0 make the polynomials cancel, with a sum of 1 on the strict ones."""
    row = {m: k for k, m in enumerate(dict.fromkeys(m for poly, _ in facts for m in poly))}
    columns = [{row[m]: int(c) for m, c in poly.items()} for poly, _ in facts]
    spend(50 + sum(map(len, columns)) + len(row) * len(columns) // 20)
    matrix = np.zeros((len(row), len(facts)))
    for j, column in enumerate(columns):
        size = max(map(abs, column.values()))
        matrix[list(column), j] = [coef / size for coef in column.values()]
    for axis in (1, 0) * 4:
        matrix /= np.sqrt(np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), _NEAR**20))
    strict = [int(is_strict) for _, is_strict in facts]
    try:
        weights, miss = nnls(np.vstack([matrix, strict]), np.eye(len(row) + 1)[-1])
    except RuntimeError:  # it has cycled
        return False
    if miss > _NEAR:
        return False
    used = np.flatnonzero(weights).tolist()
    rows = [[columns[j].get(k, 0) for j in used] + [0] for k in range(len(row))]
    return _has_positive_solution([*filter(any, rows), [strict[j] for j in used] + [1]])


def _has_positive_solution(rows: list[list[int]]) -> bool:
    """Whether Gauss-Jordan elimination finds a solution without a negative entry."""
    spend(len(rows) * len(rows[0]) ** 2 // 4)
    last, done = 1, 0
    for j in range(len(rows[0]) - 1):
        if (at := next((i for i in range(done, len(rows)) if rows[i][j]), None)) is None:
            continue
        rows[done], rows[at] = rows[at], rows[done]
        top, pivot = rows[done], rows[done][j]
        rows = [
            row
            if row is top
            else [(pivot * a - row[j] * b) // last for a, b in zip(row, top, strict=True)]
            for row in rows
        ]
        last, done = pivot, done + 1
    return not any(row[-1] for row in rows[done:]) and all(row[-1] * last >= 0 for row in rows)
