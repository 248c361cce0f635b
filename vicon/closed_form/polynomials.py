"""Polynomials in the parameters with whole coefficients, and their factors.

Whatever is not a rational function, such as sqrt(b), becomes a further generator of the ring. All
that is proved for any value of that generator holds for the one that it has.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache, lru_cache
from math import gcd
from random import Random
from typing import Any, NamedTuple

import sympy as sp
from sympy.polys.rings import PolyRing

from vicon.proofs.budget import OverBudget, spend

Poly = Any  # an element of a SymPy ring

_MOST_FACTORED_TERMS = 400  # SymPy takes seconds for more
_FACTORING_COST = 20  # for each term and pair of generators, in products of two terms
_SMALL = 10**9  # beside the entries of the far point, which have about 18 digits


class Factored(NamedTuple):
    """A number times powers of irreducible polynomials. Equal functions have equal records."""

    number: Fraction
    powers: frozenset[tuple[Poly, int]]


def generators(expressions: Iterable[sp.Expr], unknowns: set[sp.Symbol]) -> list[sp.Expr]:
    """The symbols and the other parts without unknowns of which they are rational functions."""
    found, stack = set(), list(expressions)
    while stack:
        node = stack.pop()
        if is_arithmetic(node) or not node.free_symbols.isdisjoint(unknowns):
            stack += node.args
        elif not node.is_Number:
            found.add(node)
    return sorted(found, key=sp.default_sort_key)


def is_arithmetic(node: sp.Expr) -> bool:
    return bool(node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer))


def times(a: Poly, b: Poly) -> Poly:
    spend(1 + len(a) * len(b))
    return a * b


class Polynomials:
    def __init__(self, parts: Sequence[sp.Expr]) -> None:
        self.parts = list(parts) or [sp.Dummy()]
        self.ring = PolyRing(sp.symbols(f"g:{len(self.parts)}"), sp.ZZ)
        self.generators = dict(zip(self.parts, self.ring.gens, strict=True))
        self._factored: dict[Poly, Factored] = {}
        self._irreducible: dict[Poly, None] = {}  # those found so far, in order

    def fraction(
        self, expression: sp.Expr, known: Any = None, ring: Any = None
    ) -> tuple[Poly, Poly]:
        """A numerator and a denominator. `known` has these for further symbols, in `ring`."""
        ring = ring or self.ring
        if known and expression in known:
            return known[expression]
        if expression.is_Rational:
            return ring(int(expression.p)), ring(int(expression.q))
        if expression in self.generators:
            return ring.one * self.generators[expression], ring.one
        if expression.is_Pow:
            top, bottom = self.fraction(expression.base, known, ring)[
                :: int(sp.sign(expression.exp))
            ]
            parts = [(top, bottom)] * abs(int(expression.exp))
        else:
            parts = [self.fraction(arg, known, ring) for arg in expression.args]
        if expression.is_Add:
            # Terms over one denominator are added first, which keeps the common one small.
            sums: dict[Poly, Poly] = {}
            for top, bottom in parts:
                sums[bottom] = sums.get(bottom, ring.zero) + top
            parts = [(top, bottom) for bottom, top in sums.items()]
        top, bottom = parts[0]
        for other, under in parts[1:]:
            if expression.is_Add:
                top = times(top, under) + times(other, bottom)
            else:
                top = times(top, other)
            bottom = times(bottom, under)
        return top, bottom

    def factored(self, poly: Poly) -> Factored:
        if poly not in self._factored:
            powers: dict[Poly, int] = {}
            rest = poly
            for generator, power in zip(
                self.ring.gens, poly.tail_degrees() if poly else (), strict=False
            ):
                if power:
                    rest, powers[generator] = rest.quo_term((generator**power).LT), power
            for factor in self._irreducible if not _is_plainly_irreducible(rest) else ():
                while _may_divide(factor, rest) and not (found := rest.div(factor))[1]:
                    spend(len(rest) * len(factor))
                    # A quotient keeps the hash of its first terms, unless it is copied.
                    rest, powers[factor] = found[0].copy(), powers.get(factor, 0) + 1
            number, factors = self._split(rest)
            self._factored[poly] = Factored(number, frozenset([*powers.items(), *factors]))
        return self._factored[poly]

    def _split(self, poly: Poly) -> tuple[Fraction, list[tuple[Poly, int]]]:
        if poly.is_ground:
            return Fraction(int(poly.LC)), []
        if _is_plainly_irreducible(poly):
            number = int(poly.content()) * (1 if poly.LC > 0 else -1)
            factors = [(poly.quo_ground(number), 1)]
        else:
            number, factors = self._by_sympy(poly)
        self._irreducible |= dict.fromkeys(factor for factor, _ in factors)
        return Fraction(number), factors

    def _by_sympy(self, poly: Poly) -> tuple[int, list[tuple[Poly, int]]]:
        if len(poly) > _MOST_FACTORED_TERMS:
            raise OverBudget
        degrees = poly.degrees()
        spend(_FACTORING_COST * len(poly) * sum(map(bool, degrees)) ** 2 * max(degrees))
        # SymPy's dense method is slow in a ring with idle generators.
        used = [symbol for symbol, degree in zip(self.ring.symbols, degrees, strict=True) if degree]
        number, found = poly.set_ring(self.ring.clone(symbols=used)).factor_list()
        return int(number), [(factor.set_ring(self.ring), power) for factor, power in found]

    def quotient(self, top: Poly, bottom: Poly) -> Factored:
        """In lowest terms."""
        if not top:
            return Factored(Fraction(0), frozenset())
        above, below = self.factored(top), self.factored(bottom)
        powers = dict(above.powers)
        for factor, power in below.powers:
            powers[factor] = powers.get(factor, 0) - power
        return Factored(above.number / below.number, frozenset(p for p in powers.items() if p[1]))

    def expanded(self, value: Factored) -> tuple[Poly, Poly]:
        ends = [self.ring(value.number.numerator), self.ring(value.number.denominator)]
        for factor, power in value.powers:
            for _ in range(abs(power)):
                ends[power < 0] = times(ends[power < 0], factor)
        return ends[0], ends[1]

    def expression(self, poly: Poly) -> sp.Expr:
        return poly.as_expr(*self.parts)


def degree(poly: Poly) -> int:
    return max(map(sum, poly), default=0)


def _is_plainly_irreducible(poly: Poly) -> bool:
    """Whether it is a v + b, where a and b lack the generator v and share no factor.

    A shared factor would divide their values at a far point, where it is large.
    """
    if 1 not in (degrees := poly.degrees()):
        return False
    spend(2 * len(poly))
    parts = (poly.coeff_wrt(degrees.index(1), power) for power in (0, 1))
    return gcd(*map(_at_a_point, parts)) < _SMALL * poly.content()


def _may_divide(factor: Poly, poly: Poly) -> bool:
    """A quick test at one point, which all divisors pass."""
    spend(2)
    value = _at_a_point(factor)
    return not poly.is_ground and (not value or _at_a_point(poly) % value == 0)


@cache
def _far_entry(k: int) -> int:
    return Random(k).getrandbits(60)


@lru_cache(maxsize=4096)
def _at_a_point(poly: Poly) -> int:
    total = 0
    for monomial, coef in poly.items():
        for k, power in enumerate(monomial):
            coef *= _far_entry(k) ** power if power else 1
        total += coef
    return total
