"""Narrow windows of failure are planted inside a range. No verdict may be wrong.

In each model the least slope has the sign of a known function of u = (b - centre) / width. It is
negative exactly for |u| < 1 if the window is planted, and never otherwise.
"""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

DIPS = {
    "parabola": lambda u, depth: u**2 + 1 - depth,
    "multiplied out": lambda u, depth: (u - 1) * (u + 1) + 2 - depth,
    "bell": lambda u, depth: 1 - depth * cp.exp(-np.log(2) * u**2),
    "resonance": lambda u, depth: 1 - depth / (1 + u**2),
    "notch": lambda u, depth: cp.abs(u) + 1 - depth,
}


def planted(seed, has_window):
    """A model, its parameter, a range, and the window in it."""
    rng = np.random.default_rng(seed)
    unit, level = rng.choice([1e-6, 1, 1e6]), rng.choice([0, 0, -0.5, 100])
    kind = 0 if seed % 2 else seed // 2 % 4
    centre = unit * (level + rng.uniform(0.05, 0.95))
    width = unit * 10 ** rng.uniform(-4 if kind else -8, -2)  # each halving of the others is slow
    span = unit * level, unit * (level + 1)
    b, x, size = cp.Parameter(bounds=list(span)), cp.Variable(2), rng.choice([1e-6, 1, 1e6])
    dip, depth = DIPS[rng.choice(list(DIPS))], 2 if has_window else rng.choice([0.5, 0.99])
    slope, constraints = dip((b - centre) / width, depth), []
    if kind == 0:  # affine
        F = cp.hstack([slope * x[0] + 3 * x[1], x[1] - 3 * x[0]])
    elif kind == 1:  # only near the origin
        F = slope * x + x**3
    elif kind == 2:  # in a game
        costs = [slope * x[0] ** 2 + x[0] * x[1] + x[0] ** 4, cp.exp(x[1]) - x[0] * x[1]]
        model = vc.Game([vc.Player(x[i], cp.Minimize(size * costs[i])) for i in range(2)])
        return model, b, span, (centre - width, centre + width)
    else:  # the set slides over a dip in the slope of F
        u = (x[0] - centre) / width
        F = cp.hstack([width * (u**3 / 3 + (1.25 - depth * 0.75) * u), x[1]])
        constraints = [x[0] >= b - width / 2, x[0] <= b + width / 2]
    return vc.VI({x: size * F}, constraints), b, span, (centre - width, centre + width)


def judged(seed, has_window):
    """Whether the verdict on the whole range is known. A wrong one fails."""
    model, b, span, (low, high) = planted(seed, has_window)
    report = model.check_monotonicity(over={b: span})
    if report.verdict == "not_monotone":
        assert has_window and low < report.witness[0][b] < high, seed
    else:
        assert report.verdict == "unknown" or not has_window, seed
    return report.verdict != "unknown"


def mapped(seed, has_window):
    """The share of the range, and of the window, that is decided. A wrong part fails."""
    model, b, span, (low, high) = planted(seed, has_window)
    found, noise = model.monotone_range(b), 8 * np.spacing(abs(high))
    for start, stop in found.proved:
        assert not has_window or stop <= low + noise or start >= high - noise, (seed, found)
    for start, stop in found.refuted:
        assert has_window and low - noise <= start <= stop <= high + noise, (seed, found)
    lengths = [sum(stop - start for start, stop in each) for each in (found.proved, found.refuted)]
    return sum(lengths) / (span[1] - span[0]), lengths[1] / (high - low)


@pytest.mark.parametrize("has_window", [True, False])
def test_no_verdict_on_a_range_is_wrong_and_most_are_known(has_window):
    assert sum(judged(seed, has_window) for seed in range(14)) >= 13


@pytest.mark.parametrize("seed", range(5))
def test_a_range_shows_its_window_and_no_part_of_it_is_wrong(seed):
    assert min(mapped(seed, True)) > 0.9
    assert mapped(seed, False) == (1, 0)
