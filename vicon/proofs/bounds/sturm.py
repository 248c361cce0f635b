"""Whether a polynomial in one variable is positive on a range, in exact arithmetic.

Sturm's sequence starts with p and p', and each further member is minus the remainder of the two
before it. If p(a) is not zero, the number of distinct roots in (a, b] is the number of changes of
sign along the sequence at a, less that at b. Positive factors change no sign, so each member is
kept as whole numbers without a common divisor. Coefficients are listed from the constant up.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import dropwhile, pairwise
from math import gcd, inf, lcm

from vicon.interrupts import checkpoint


@lru_cache(maxsize=256)
def is_positive(coefs: tuple[Fraction, ...], low: float, high: float) -> bool:
    """Whether it is positive from low to high, but for a zero at the origin."""
    common = lcm(*(coef.denominator for coef in coefs))
    for sign, a, b in ((1, max(low, 0), high), (-1, max(-high, 0), -low)):
        if a < b or a == b > 0:
            side = (int(coef * common) * sign**k for k, coef in enumerate(coefs))
            p = _primitive(list(dropwhile(lambda coef: coef == 0, side)))
            if not p or _sign(p, a) <= 0 or _sign(p, b) <= 0:
                return False
            sequence = _sequence(p)
            if _changes(sequence, a) != _changes(sequence, b):
                return False
    return low < high or low != 0 or coefs[0] >= 0


def _primitive(p: list[int]) -> list[int]:
    """Without leading zeros and without a common divisor."""
    while p and p[-1] == 0:
        p = p[:-1]
    divisor = gcd(*p)
    return [coef // divisor for coef in p]


def _sequence(p: list[int]) -> list[list[int]]:
    sequence, q = [p], _primitive([k * coef for k, coef in enumerate(p)][1:])
    while q:
        sequence.append(q)
        while len(p) >= len(q):  # one step of the division, times |q's leading coefficient|
            checkpoint()
            shifted, factor = [0] * (len(p) - len(q)) + q, p[-1] if q[-1] > 0 else -p[-1]
            p = [abs(q[-1]) * a - factor * b for a, b in zip(p[:-1], shifted[:-1], strict=True)]
        p, q = q, _primitive([-coef for coef in p])
    return sequence


def _sign(p: Sequence[int], at: float) -> int:
    value = p[-1]
    if at < inf:
        (top, bottom), power = float(at).as_integer_ratio(), 1
        for coef in p[-2::-1]:
            power *= bottom
            value = value * top + coef * power
    return (value > 0) - (value < 0)


def _changes(sequence: list[list[int]], at: float) -> int:
    signs = [sign for p in sequence if (sign := _sign(p, at))]
    return sum(a != b for a, b in pairwise(signs))
