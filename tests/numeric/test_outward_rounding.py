"""Intervals hold the exact results, by fractions and by 400 bits of precision."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

from vicon.numeric import intervals

COUNT = 150
EXACT = {
    "log1p": mpmath.log1p,
    "normcdf": lambda t: mpmath.ncdf(max(min(t, 50), -50)),
    "entr": lambda t: -t * mpmath.log(t) if t else t,
    "rel_entr": lambda a, b: a * mpmath.log(a / b) if a else a,
    "logaddexp": lambda a, b: max(a, b) + mpmath.log1p(mpmath.exp(-abs(a - b))),
    "mul": lambda a, b: a * b,
}
PLAIN = ["exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asinh", "atanh"]


@pytest.fixture(autouse=True)
def precisely():
    with mpmath.workprec(400), np.errstate(all="ignore"):
        yield


def numbers(rng, shape, decades=300):
    """Ordinary, whole, extreme and special numbers, and their neighbours."""
    special = [0, 1, 0.1, 1 / 3, 1 / np.e, np.pi, np.pi / 2, 3 * np.pi / 2, 1e6, 710, 38]
    kinds = [
        rng.uniform(0, 4, shape),
        rng.integers(5, size=shape),
        10 ** rng.uniform(-decades, decades, shape),
        rng.choice(special, shape) * (1 + rng.integers(-1, 2, shape) * 2.0**-52),
    ]
    return np.choose(rng.integers(4, size=shape), kinds) * rng.choice([-1.0, 1, 1], shape)


def ranges(rng, decades=300):
    a, b = numbers(rng, (2, COUNT), decades)
    b = np.where(rng.random(COUNT) < 0.4, a, b)
    return np.minimum(a, b), np.maximum(a, b)


def samples(low, high):
    marks = [0, 1 / mpmath.e, *(k * mpmath.pi / 2 for k in range(-3, 4))]
    ends = [mpmath.mpf(low), mpmath.mpf(high)]
    return [*ends, sum(ends) / 2, *(mpmath.mpf(t) for t in marks if low < t < high)]


def assert_holds(function, found, *arguments):
    checked = 0
    for k, (low, high) in enumerate(zip(*found, strict=True)):
        points = [samples(a[k], b[k]) for a, b in arguments]
        for at in [(t,) for t in points[0]] if len(points) == 1 else np.ndindex(2, 2):
            at = at if len(points) == 1 else (points[0][at[0]], points[1][at[1]])
            try:
                value = function(*at)
            except ZeroDivisionError:
                continue
            if isinstance(value, mpmath.mpf) and mpmath.isfinite(value):
                assert low <= value <= high, at
                checked += 1
    assert checked > COUNT / 2


@pytest.mark.parametrize("name", [*PLAIN, *EXACT])
def test_kernels_hold_their_exact_values(name):
    rng = np.random.default_rng(0)
    u, v = (ranges(rng, 300 if name in ("mul", "log", "entr", "rel_entr") else 12) for _ in "uv")
    if name == "rel_entr":
        u, v = (np.sort(np.abs(each), axis=0) for each in (u, v))
    arguments = (u, v) if name in ("mul", "rel_entr", "logaddexp") else (u,)
    function = EXACT.get(name) or getattr(mpmath, name)
    assert_holds(function, intervals.kernel(name, u, v), *arguments)


@pytest.mark.parametrize("p", [-3, -2, -1, -1 / 1.1, 0.5, 1, 1.2, 2, 3, 4])
def test_powers_hold_their_exact_values(p):
    u = ranges(np.random.default_rng(1))
    assert_holds(lambda t: t**p, intervals.power(u, np.array(float(p))), u)


@pytest.mark.parametrize("length", [1, 2, 3, 40])
@pytest.mark.parametrize("decades", [1, 140])
def test_sums_hold_their_exact_values_tightly(length, decades):
    rng = np.random.default_rng(length)
    matrix, values = numbers(rng, (60, length), decades), numbers(rng, length, decades)
    # Half of the rows cancel to rounding.
    values[-1] = 0.7
    matrix[::2, -1] = -(matrix[::2, :-1] @ values[:-1]) / 0.7
    for row, low, high in zip(matrix, *intervals.Sums(matrix)(values, values), strict=True):
        terms = [Fraction(a) * Fraction(b) for a, b in zip(row, values, strict=True)]
        assert Fraction(low) <= sum(terms) <= Fraction(high)
        assert high - low <= 2e-15 * sum(map(abs, terms)) + 1e-300


def test_sums_and_quotients_of_two_hold_their_exact_values():
    a, b = numbers(np.random.default_rng(2), (2, COUNT), 150)
    b[b == 0] = 3
    found = (*intervals.add((a, a), (b, b)), *intervals.divide((a, a), b))
    for x, y, *ends in (map(Fraction, row) for row in zip(a, b, *found, strict=True)):
        assert ends[0] <= x + y <= ends[1] and ends[2] <= x / y <= ends[3]


def test_exact_zeros_stay_zero():
    low, high = np.array([1.0, 0.0, 0.1]), np.array([1.0, 1.0, 0.3])
    rows = np.array([[1, -1, 0], [0.3, 0, -1], [-0.1, 0, 1], [0, 0.7, 0]])
    assert intervals.Sums(rows)(low, high)[0].tolist() == [0, 0, 0, 0]
    assert intervals.kernel("log", (low, high), (low, high))[0][0] == 0
    assert intervals.kernel("tanh", (low, 99 * high), (low, high))[1].tolist() == [1, 1, 1]
