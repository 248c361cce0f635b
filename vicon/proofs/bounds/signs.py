"""Proofs that one expression is not negative on X, where plain interval bounds fall short.

Factors of known sign are divided out. What is left is not negative if none of its terms is, if it
is a polynomial in one atom without a root in that atom's range (Sturm), or if its coefficients in
the distances from the bounds are positive (Bernstein). A square root is removed by
squaring. Subdivision comes last.

Each term is first raised by its own rounding error. All that follows is in exact fractions:
multiplying out (x - 1e4)**4 makes terms whose rounding would hide a dip of depth 1.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations

import numpy as np

from vicon.proofs.bounds.algebra import (
    Algebra,
    Monomial,
    Poly,
    TooLarge,
    atoms_of,
    collect,
    combine,
    exact,
)
from vicon.proofs.bounds.boxes import Cover
from vicon.proofs.bounds.features import SAME
from vicon.proofs.bounds.sturm import is_positive

_HIGHEST_DEGREE = 16
_MOST_TERMS = 300
MOST_MINOR_ROWS = 5


def is_nonnegative(algebra: Algebra, poly: Poly, subdivide: bool = True) -> bool:
    if not poly or algebra.bounds([poly])[0][0] >= 0:
        return True
    try:
        for form in _rewritten(algebra, _raised_by_rounding(algebra, poly)):
            if _is_plainly_nonnegative(algebra, form) or _root_outweighs(algebra, form):
                return True
    except TooLarge:
        pass
    return subdivide and Cover(algebra, [poly]).least(lambda low, _: low[0]) >= 0


def _sign(algebra: Algebra, monomial: Monomial) -> int:
    """1 or -1 if the monomial keeps that sign on X; else 0."""
    sign = 1
    for atom, p in monomial:
        low, high = algebra.range(atom)
        sign *= 1 if low >= 0 or p % 2 != 1 else -1 if high <= 0 else 0
    return sign


def _raised_by_rounding(algebra: Algebra, poly: Poly) -> Poly:
    return exact({m: coef + SAME * abs(coef) * _sign(algebra, m) for m, coef in poly.items()})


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
    common, sign, powers = [], 1, [dict(monomial) for monomial in poly]
    for atom in atoms_of([poly]) if len(poly) <= 200 else ():
        p, (low, high) = min(found.get(atom, 0.0) for found in powers), algebra.range(atom)
        if low < 0:
            p = float(np.floor(p)) if high <= 0 else 2 * float(np.floor(p / 2))
            sign *= -1 if p % 2 else 1
        if p:
            common.append((atom, -p))
    return algebra.times(poly, {tuple(common): sign}) if common else poly


def square_roots(algebra: Algebra, poly: Poly) -> set[int]:
    """The sums of which the polynomial holds a square root, or its reciprocal."""
    return {
        atom for monomial in poly for atom, p in monomial if abs(p) == 0.5
    } & algebra.sums.keys()


def _root_outweighs(algebra: Algebra, poly: Poly) -> bool:
    """Whether this is A + B sqrt(R) for a sum R, with B >= 0, and B² R >= A² where A < 0.

    The slope 1 + s / sqrt(s² + c) of a smoothed kink is so, as in the conical delay function.
    """
    if len(roots := square_roots(algebra, poly)) != 1:
        return False
    (root,) = roots
    powers = {monomial: dict(monomial).get(root, 0.0) for monomial in poly}
    if not set(powers.values()) <= {0.0, 0.5}:
        return False
    a = {m: coef for m, coef in poly.items() if not powers[m]}
    b = {m: coef for m, coef in poly.items() if powers[m]}
    if not all(_sign(algebra, monomial) * coef > 0 for monomial, coef in b.items()):
        return False
    excess = combine((1, algebra.times(b, b)), (-1, algebra.times(a, a)))
    for _ in range(2):  # R itself, and the sums whose squares it holds
        excess = algebra.opened(excess)
    line, coefs = _ordinary(a := algebra.opened(a)), _ordinary(excess)
    if line and len(line) == 2 and coefs and len(atoms := atoms_of([a, excess])) == 1:
        (low, high), zero = algebra.range(atoms[0]), float(-line[0] / line[1])
        if line[1] > 0:
            high = min(high, np.nextafter(zero, np.inf))
        else:
            low = max(low, np.nextafter(zero, -np.inf))
        return low > high or is_positive(coefs, low, high)
    return _is_plainly_nonnegative(algebra, excess)


def _is_plainly_nonnegative(algebra: Algebra, poly: Poly) -> bool:
    if all(_sign(algebra, monomial) * coef > 0 for monomial, coef in poly.items()):
        return True
    if (coefs := _ordinary(poly)) is not None:
        return is_positive(coefs, *algebra.range(atoms_of([poly])[0] if len(coefs) > 1 else 0))
    return _has_positive_coefficients(algebra, poly)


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
        t: Poly = {((-2 * atom, 1.0),): 1}
        s: Poly = {((-2 * atom - 1, 1.0),): 1}
        wholes = [int(max(dict(monomial).get(atom, 0), 0)) for monomial in poly]
        one: Poly = {(): Fraction(1)}
        if np.isfinite(high - low):
            image, one = combine((Fraction(low), s), (Fraction(high), t)), exact(s | t)
        elif np.isfinite(low) or np.isfinite(high):
            end, side = (low, 1) if np.isfinite(low) else (high, -1)
            image = combine((Fraction(end), one), (Fraction(side), t))
        else:
            image = {((atom, 1.0),): Fraction(1)}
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


def _ordinary(poly: Poly) -> tuple[Fraction, ...] | None:
    """The coefficients of an ordinary polynomial in one atom, from the constant up."""
    powers = {monomial[0][1] if monomial else 0.0: coef for monomial, coef in poly.items()}
    if len(atoms_of([poly])) > 1 or any(p % 1 or not 0 <= p <= _HIGHEST_DEGREE for p in powers):
        return None
    return tuple(Fraction(powers.get(k, 0)) for k in range(int(max(powers, default=0)) + 1))


def polynomial_least(algebra: Algebra, poly: Poly) -> float | None:
    """The least value of an ordinary polynomial in one atom; None for any other expression.

    It is read off the ends and the critical points, and confirmed by Sturm's theorem.
    """
    plain, raised = (algebra.opened(p) for p in (exact(poly), _raised_by_rounding(algebra, poly)))
    coefs, safe, atoms = _ordinary(plain), _ordinary(raised), atoms_of([plain, raised])
    if coefs is None or safe is None or len(atoms) != 1:
        return None
    low, high = algebra.range(atoms[0])
    try:
        roots = np.polynomial.Polynomial(np.array(coefs, dtype=float)).deriv().roots().real
        points = [Fraction(t) for t in np.clip([low, high, 0, *roots], low, high) if np.isfinite(t)]
        least = float(min(sum(coef * t**k for k, coef in enumerate(coefs)) for t in points))
    except (np.linalg.LinAlgError, OverflowError):
        return -np.inf
    for trial in [0.0] * (least < 0) + [least, least - SAME * abs(least)]:
        if is_positive((safe[0] - Fraction(trial), *safe[1:]), low, high):
            return trial
    return -np.inf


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
