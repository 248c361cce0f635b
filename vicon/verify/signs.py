"""Proofs that one expression is not negative on X, where plain interval bounds fall short."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations

import numpy as np
import sympy as sp

from vicon.verify.algebra import Algebra, Monomial, Poly, TooLarge, atoms_of, collect, combine
from vicon.verify.boxes import Cover
from vicon.verify.lifting import SAME

_HIGHEST_DEGREE = 16
_MOST_TERMS = 300
MOST_MINOR_ROWS = 5


def is_nonnegative(algebra: Algebra, poly: Poly, subdivide: bool = True) -> bool:
    if not poly or algebra.bounds([poly])[0][0] >= 0:
        return True
    tried = [poly]
    try:
        for form in _rewritten(algebra, poly):
            tried.append(form)
            if not form or algebra.bounds([form])[0][0] >= 0:
                return True
            if (least := polynomial_least(algebra, form)) is not None:
                if least >= 0:
                    return True
            elif _has_positive_coefficients(algebra, form):
                return True
    except TooLarge:
        pass
    forms = [poly] if len(tried) == 1 or tried[1] == poly else tried[1::-1]
    return subdivide and any(Cover(algebra, [p]).least(lambda a, _: a[0]) >= 0 for p in forms)


def _rewritten(algebra: Algebra, poly: Poly) -> Iterator[Poly]:
    """Expressions of the same sign: without denominators, then in the entries of x."""
    for _ in range(3):
        before, poly = poly, _cleared(algebra, poly)
        poly = algebra.substitute(poly, lambda atom, _: algebra.sums.get(atom))
        if poly == before:
            break
    yield (poly := _cleared(algebra, poly))
    several = len(frozenset().union(*map(algebra.features, atoms_of([poly])))) > 1
    if several and (spread := algebra.in_variables(poly)) != poly:
        yield _cleared(algebra, spread)


def _cleared(algebra: Algebra, poly: Poly) -> Poly:
    """Divided by the greatest common factor whose sign is known."""
    common, sign, powers = [], 1.0, [dict(monomial) for monomial in poly]
    for atom in atoms_of([poly]) if len(poly) <= 200 else ():
        p, (low, high) = min(found.get(atom, 0.0) for found in powers), algebra.range(atom)
        if low < 0:
            p = float(np.floor(p)) if high <= 0 else 2 * float(np.floor(p / 2))
            sign *= (-1) ** p
        if p:
            common.append((atom, -p))
    return algebra.times(poly, {tuple(common): sign}) if common else poly


def _has_positive_coefficients(algebra: Algebra, poly: Poly) -> bool:
    """Write each atom by its distances t and s from its bounds; then no term may be negative.

    Between two bounds this gives Bernstein's coefficients. New atoms get negative numbers.
    """
    if len(atoms := atoms_of([poly])) > 12:
        return False
    free = set()
    for atom in atoms:
        low, high = algebra.range(atom)
        if len(poly) > _MOST_TERMS:
            return False
        t, s = {((-2 * atom, 1.0),): 1.0}, {((-2 * atom - 1, 1.0),): 1.0}
        wholes = [int(max(dict(monomial).get(atom, 0), 0)) for monomial in poly]
        one: Poly = {(): 1.0}
        if np.isfinite(high - low):
            image, one = combine((low, s), (high, t)), combine((1, s), (1, t))
        elif np.isfinite(low) or np.isfinite(high):
            image = (
                combine((low, one), (1, t)) if np.isfinite(low) else combine((high, one), (-1, t))
            )
        else:
            image = {((atom, 1.0),): 1.0}
        if low < 0:
            free.add(atom)
        terms: list[tuple[Monomial, float]] = []
        factors = {
            k: algebra.times(algebra.raised(image, k), algebra.raised(one, max(wholes) - k))
            for k in set(wholes)
        }
        for (monomial, coef), k in zip(poly.items(), wholes, strict=True):
            rest = algebra.merge(monomial, ((atom, -float(k)),)) if k else monomial
            terms.extend(algebra.times({rest: coef}, factors[k]).items())
        poly = collect(terms)
    return all(
        coef > 0 and all(p % 2 == 0 for atom, p in monomial if atom in free)
        for monomial, coef in poly.items()
    )


def polynomial_least(algebra: Algebra, poly: Poly) -> float | None:
    """The least value of an ordinary polynomial in one atom; None for any other expression."""
    powers = [monomial[0][1] if monomial else 0.0 for monomial in poly]
    atoms = atoms_of([poly])
    if len(atoms) != 1 or any(p % 1 or not 0 <= p <= _HIGHEST_DEGREE for p in powers):
        return None
    coefs = np.bincount(np.array(powers, dtype=int), list(poly.values()))
    return _least(tuple(coefs.tolist()), *algebra.range(atoms[0]))


@lru_cache(maxsize=256)
def _least(coefs: tuple[float, ...], low: float, high: float) -> float:
    """The least value at the ends and the critical points, confirmed by Sturm's theorem."""
    p, sizes = np.polynomial.Polynomial(coefs), np.polynomial.Polynomial(np.abs(coefs))
    if any(np.isinf(end) and coefs[-1] * end ** p.degree() < 0 for end in np.array([low, high])):
        return -np.inf
    try:
        points = np.clip([low, high, 0, *p.deriv().roots().real], low, high)
    except np.linalg.LinAlgError:
        return -np.inf
    points = points[np.isfinite(points)]
    values = np.where(np.abs(p(points)) < SAME * sizes(np.abs(points)), 0.0, p(points))
    if not np.isfinite(least := float(values.min())):
        return -np.inf
    for sign, a, b in ((1, max(low, 0), high), (-1, max(-high, 0), -low)):
        side = [coef * sign**k for k, coef in enumerate(coefs)]
        exact = [sp.Rational(c) + sp.Rational(2 * SAME * abs(c)) for c in side]
        exact[0] -= sp.Rational(least)
        raised = sp.Poly(exact[::-1], sp.Dummy()).terms_gcd()[1]
        if a < b:
            start, end = sp.Rational(a), None if np.isinf(b) else sp.Rational(b)
            if raised.eval(start) <= 0 or raised.count_roots(start, end):
                return -np.inf
    return least


def is_semidefinite(algebra: Algebra, matrix: list[list[Poly]], subdivide: bool = False) -> bool:
    """Whether every principal minor of a small symmetric matrix is shown not to be negative."""
    used = tuple(k for k, row in enumerate(matrix) if any(row))
    minors: dict[tuple[tuple[int, ...], tuple[int, ...]], Poly] = {((), ()): {(): 1.0}}

    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Poly:
        if (rows, columns) not in minors:
            parts = [
                ((-1.0) ** k, algebra.times(entry, minor(rows[1:], columns[:k] + columns[k + 1 :])))
                for k, column in enumerate(columns)
                if (entry := matrix[rows[0]][column])
            ]
            minors[rows, columns] = combine(*parts)
        return minors[rows, columns]

    try:
        return len(used) <= MOST_MINOR_ROWS and all(
            is_nonnegative(algebra, minor(rows, rows), subdivide)
            for count in range(1, len(used) + 1)
            for rows in combinations(used, count)
        )
    except TooLarge:
        return False
