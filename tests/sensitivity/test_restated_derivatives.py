"""Derivatives of restated affine models, against the linear equations of a planted active set."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

CHANGES = ("none", "base", "year", "loose", "units", "scale", "repeated", "cone")


def trial(seed):
    """vicon's derivative, or None if it refuses, and the slopes from above and from below."""
    rng, change = np.random.default_rng(seed), CHANGES[seed % len(CHANGES)]
    n, m = rng.integers(3, 6), rng.integers(1, 3)
    root, twist = rng.normal(size=(2, n, n))
    M, A = root @ root.T + np.eye(n) + twist - twist.T, rng.normal(size=(m, n))
    answer, push, prices = rng.uniform(1, 2, n), rng.normal(size=n), rng.uniform(0.5, 2, m)
    is_weak = rng.random() < 0.3  # the last row binds without a price, so x has a kink
    prices[-1] *= not is_weak

    def slope(rows):
        matrix = np.block([[M, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
        return np.linalg.solve(matrix, np.r_[-push, np.zeros(len(rows))])[:n]

    unit = 10.0 ** rng.integers(-4, 5, n) if change == "units" else np.ones(n)
    base, year = (10.0 ** rng.integers(3, 7) * (change == name) for name in ("base", "year"))
    u, p = cp.Variable(n), cp.Parameter(value=year + 1)
    x, money = cp.multiply(unit, u) - base, 10.0 ** rng.integers(-6, 7) if change == "scale" else 1
    F = M @ (x - answer) - A.T @ prices + (p - year - 1) * push
    held = [A @ x <= A @ answer, x >= 0]
    held += {"loose": [u <= 1e8], "repeated": [2 * A @ x <= 2 * A @ answer]}.get(change, [])
    held += [cp.SOC(cp.Constant(9), x)] * (change == "cone")
    result = vc.VI({u: cp.multiply(money * unit, F)}, held).solve()
    try:
        found = result.derivative(x, p)
    except vc.ModelError:
        found = None
    return found, slope(A), slope(A[: m - is_weak])


def fault(seed):
    found, bound, free = trial(seed)
    if np.abs(bound - free).max() > 0:
        is_visible = np.abs(bound - free).max() > 1e-4 * np.abs(free).max()
        return "a number at a kink" if found is not None and is_visible else None
    if found is None:
        return "refused"
    return "a wrong number" if np.abs(found - free).max() > 1e-5 * np.abs(free).max() else None


@pytest.mark.parametrize("seed", range(16))
def test_a_restated_model_has_the_same_derivative(seed):
    assert fault(seed) is None
