"""Sturm's test against polynomials whose roots are planted."""

from fractions import Fraction

import numpy as np
import pytest

from vicon.proofs.bounds.sturm import is_positive


@pytest.mark.parametrize("seed", range(10))
def test_a_polynomial_is_positive_exactly_between_its_roots(seed):
    rng, ends = np.random.default_rng(seed), [-np.inf, -3.0, -1.25, 0.0, 0.75, 2.0, np.inf]
    for _ in range(30):
        roots = [Fraction(int(k), 4) for k in rng.choice([-9, -5, -2, 1, 3, 7], rng.integers(5))]
        coefs = np.array([Fraction(1, 3), 0, 1], object) * int(rng.choice([-1, 1]))
        for root in roots:
            coefs = np.convolve(coefs, np.array([-root, 1], object))
        low, high = sorted(rng.choice(ends, 2, replace=False).tolist())
        inside = Fraction(float(np.clip(0, low, high)))
        expected = not any(low <= root <= high for root in roots) and (
            sum(coef * inside**k for k, coef in enumerate(coefs)) > 0
        )
        assert is_positive(tuple(map(Fraction, coefs)), low, high) == expected


def test_a_zero_at_the_origin_is_allowed_where_the_sign_does_not_change():
    square, cube = (tuple(map(Fraction, coefs)) for coefs in ([0, 0, 1], [0, 0, 0, 1]))
    assert is_positive(square, -np.inf, np.inf) and is_positive(cube, 0.0, np.inf)
    assert not is_positive(cube, -1e-300, 1.0)
