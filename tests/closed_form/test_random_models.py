"""Formulas of small random models against linear programs over every set of binding constraints.

The data are small whole numbers, so ties, singular matrices and empty sets are common, and the
values tried fall on the borders between branches.
"""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import vicon as vc


def random_model(seed):
    """(M, q, A, b) as a function of two numbers, and the weights of the value that is asked."""
    rng = np.random.default_rng(seed)
    n, root = rng.integers(2, 4), rng.integers(-1, 2, (3, 3))
    root, skew = root[: rng.integers(1, 4), :n], rng.integers(-1, 2, (n, n))
    M = [root.T @ root, root.T @ root + skew - skew.T, skew + np.eye(n)][rng.integers(3)]
    A = np.vstack([-np.eye(n)[: rng.integers(1, 3)], rng.integers(-1, 3, (1, n))])
    fixed = [M, rng.integers(-3, 2, n), A, np.r_[np.zeros(len(A) - 1), rng.integers(0, 4)]]
    moved = [[np.zeros(part.shape) for part in fixed] for _ in range(2)]
    for parts in moved:
        part = parts[rng.choice(4, p=[0.3, 0.4, 0.1, 0.2])]
        part.flat[rng.integers(part.size)] = rng.choice([-1, 1])

    def data(s, t):
        return [a + s * b + t * c for a, b, c in zip(fixed, *moved, strict=True)]

    return data, np.eye(n)[0] if rng.random() < 0.6 else root[0]


def true_range(M, q, A, b, weights):
    """The least and the greatest value over all solutions; (inf, -inf) if there is none."""
    (m, n), low, high = A.shape, np.inf, -np.inf
    rows = np.block([[M, A.T, np.zeros((n, m))], [A, np.zeros((m, m)), np.eye(m)]])
    for binds in product((False, True), repeat=m):
        bounds = [(None, None)] * n + [(0, None if k else 0) for k in binds]
        bounds += [(0, 0 if k else None) for k in binds]
        ends = []
        for sign in (0, 1, -1):
            cost = sign * np.r_[weights, np.zeros(2 * m)]
            found = linprog(cost, A_eq=rows, b_eq=np.r_[-q, b], bounds=bounds)
            if not sign and found.status:
                break
            ends.append(sign * (-np.inf if found.status else found.fun) if sign else None)
        if ends:
            low, high = min(low, ends[1]), max(high, ends[2])
    return low, high


def compare(seed, count):
    """How many of the values tried are covered, and how many have a unique value but are not."""
    data, weights = random_model(seed)
    s, t, x = cp.Parameter(), cp.Parameter(), cp.Variable(len(weights))
    M, q, A, b = data(s, t)
    try:
        found = vc.VI({x: M @ x + q}, [A @ x <= b]).formula(weights @ x)
    except vc.ModelError as error:
        assert "unique" in str(error) or "no value" in str(error)
        return 0, 0
    covered = missed = 0
    for point in np.random.default_rng(seed).integers(-6, 7, (count, 2)) / [[1, 2]]:
        value = found.subs(dict(zip(map(vc.symbol, (s, t)), map(sp.Rational, point), strict=True)))
        low, high = true_range(*data(*point), weights)
        if value.is_finite:
            assert np.allclose([low, high], float(value), atol=1e-7), (seed, point, found)
        covered += bool(value.is_finite)
        missed += not value.is_finite and bool(np.isclose(low, high))
    return covered, missed


@pytest.mark.parametrize("first", [0, 10])
def test_a_formula_covers_only_values_that_are_unique_and_nearly_all_of_those(first):
    covered, missed = np.sum([compare(seed, 6) for seed in range(first, first + 10)], axis=0)
    assert covered >= 20 and missed <= covered / 5
