"""Values and conditions in SymPy, as one would write them."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import sympy as sp

from vicon.closed_form.cells import Cell
from vicon.closed_form.emptiness import (
    NEGATIVE,
    NONNEGATIVE,
    NONPOSITIVE,
    NONZERO,
    POSITIVE,
    ZERO,
    flipped,
)
from vicon.closed_form.polynomials import Factored, Poly, degree
from vicon.closed_form.setting import Setting

_RELATIONS = {
    POSITIVE: sp.Gt,
    NONNEGATIVE: sp.Ge,
    ZERO: sp.Eq,
    NONZERO: sp.Ne,
    NONPOSITIVE: sp.Le,
    NEGATIVE: sp.Lt,
}
_LONG = 10**9  # a coefficient from which those of rounded data are shown as decimal numbers
_DIGITS = 15


def condition(setting: Setting, cells: Sequence[Cell]) -> sp.Basic:
    return sp.Or(*(sp.And(*(_relation(setting, *item) for item in c.items())) for c in cells))


def in_words(setting: Setting, cells: Sequence[Cell]) -> str:
    """The same for a sentence: "b >= 0 and b != 2"."""

    def text(poly: Poly, signs: int) -> str:
        found = _relation(setting, poly, signs)
        return f"{found.lhs} {found.rel_op.replace('==', '=')} {found.rhs}"

    return ", or ".join(" and ".join(sorted(text(*item) for item in c.items())) for c in cells)


def _relation(setting: Setting, poly: Poly, signs: int) -> sp.Basic:
    """With the negative terms on the right, as in a + c >= 2 b, or b <= 1/2."""
    if poly.LC < 0:
        poly, signs = -poly, flipped(signs)
    if degree(poly) == 1 and len(poly) - (poly.ring.zero_monom in poly) == 1:
        left = poly.ring({poly.LM: poly.LC})
        unit = Fraction(int(poly.LC))
    else:
        left = poly.ring({monomial: coef for monomial, coef in poly.items() if coef > 0})
        unit = _unit(setting, poly)
    sides = (_polynomial(setting, side, unit) for side in (left, left - poly))
    return _RELATIONS[signs](*sides, evaluate=False)


def _unit(setting: Setting, poly: Poly) -> Fraction:
    """What to divide the coefficients by: 1, unless rounded data have made them long."""
    is_long = setting.exact.is_rounded and poly.max_norm() > _LONG
    return Fraction(int(poly.max_norm())) if is_long else Fraction(1)


def _number(setting: Setting, value: Fraction) -> sp.Expr:
    found = sp.Rational(value.numerator, value.denominator)
    is_long = setting.exact.is_rounded and max(abs(found.p), found.q) > _LONG
    return sp.Float(found, _DIGITS) if is_long else found


def _polynomial(setting: Setting, poly: Poly, unit: Fraction) -> sp.Expr:
    terms = (
        _number(setting, int(coef) / unit)
        * setting.polynomials.expression(poly.ring({monomial: 1}))
        for monomial, coef in poly.items()
    )
    return sp.Add(*terms)


def fraction(setting: Setting, value: Factored, cells: Sequence[Cell]) -> sp.Expr:
    """In factors, each turned so that it is positive in the cells, as 1 - b is for b < 1."""
    inside = sum(map(setting.cells.inside, cells)) > 0
    factors: list[tuple[Poly, int]] = []
    number, undecided = value.number, []
    for poly, power in sorted(value.powers, key=lambda pair: (-pair[1], str(pair[0]))):
        seen = set(setting.cells.sample_signs(poly)[inside].tolist()) - {0}
        is_mixed = any(coef < 0 for coef in poly.values())
        if is_mixed and seen == {NEGATIVE}:
            poly, number = -poly, number * (-1) ** (power % 2)
        elif is_mixed and seen != {POSITIVE} and power % 2:
            undecided.append(len(factors))
        factors.append((poly, power))
    if number < 0 and undecided:
        poly, power = factors[undecided[0]]
        factors[undecided[0]], number = (-poly, power), -number
    parts = []
    for poly, power in factors:
        number *= (unit := _unit(setting, poly)) ** power
        parts.append(_polynomial(setting, poly, unit) ** power)
    rest, coef = sp.Mul(*parts), _number(setting, number)
    # SymPy would multiply (a - c)/3 out.
    is_kept = rest.is_Add and coef.is_Rational and coef.q > 1
    return sp.Mul(coef, rest, evaluate=False) if is_kept else coef * rest
