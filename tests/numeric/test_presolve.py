"""Sets that are far away, in mixed units, or written with rounding noise."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import brentq

import vicon as vc
from vicon.backends import conic, highs
from vicon.numeric.presolve import propagated

NOISE = 0.3 - 0.1 - 0.2


def set_of(x, constraints):
    with np.errstate(all="ignore"):
        return vc.VI({x: x}, constraints)._declaration.instance().feasible


# Each set with its nearest point to the origin, by hand.
FAR = {
    "interval": lambda x, k: ([cp.abs(x - 10 * k) <= k], [9 * k, 9 * k]),
    "leontief": lambda x, k: ([cp.minimum(x[0], 2 * x[1]) >= k], [k, k / 2]),
    "diamond": lambda x, k: ([cp.norm1(x - k) <= k / 100], [0.995 * k, 0.995 * k]),
    "mixed units": lambda x, k: ([x[0] + x[1] / k >= 2, x[0] <= 1, x[0] <= x[1] + 5], [1, k]),
    "reciprocal": lambda x, k: ([cp.inv_pos(x) <= 1 / k], [k, k]),
    "logarithms": lambda x, k: ([cp.sum(cp.log(x)) >= 2 * np.log(k)], [k, k]),
    "mean": lambda x, k: ([cp.geo_mean(x) >= k], [k, k]),
    "parabola": lambda x, k: ([cp.square(x[0]) <= x[1], x[0] >= np.sqrt(k)], [np.sqrt(k), k]),
}


@pytest.mark.parametrize("distance", [3e4, 1e7])
@pytest.mark.parametrize("name", FAR)
def test_a_far_set_is_solved_and_projected_on(name, distance):
    x = cp.Variable(2)
    constraints, expected = FAR[name](x, distance)
    with np.errstate(all="ignore"):
        found = set_of(x, constraints).through_cvxpy(np.zeros(2))
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    result = vc.VI({x: x}, constraints).solve(verbose=False)
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, expected, rtol=1e-6)


@pytest.mark.parametrize("limit", [1e-4, 1e-7])
def test_a_linear_cost_under_a_small_reciprocal(limit):
    x = cp.Variable()
    result = vc.Game([vc.Player(x, cp.Minimize(x), [cp.inv_pos(x) <= limit])]).solve(verbose=False)
    assert (result.status, x.value) == ("optimal", pytest.approx(1 / limit))


def projection_error(rng):
    """Of a projection with a known answer, after a shift, a change of unit and a loose bound."""
    n = rng.integers(2, 6)
    answer, normals = rng.normal(size=n), rng.normal(size=(3, n))
    normals[:, 0] = np.abs(normals[:, 0]) + 0.5
    unit = 10.0 ** rng.integers(-6, 7)
    base, y = rng.choice([0, 1e3, 1e6]) * unit, cp.Variable(n)
    way = (y - base) / unit - answer
    held = [10.0 ** rng.integers(-4, 5) * (normals[k] @ way) <= 0 for k in (0, 1, 1)]
    held += [
        [normals[2] @ way <= 0, cp.norm(way + normals[2]) <= np.linalg.norm(normals[2])][
            rng.integers(2)
        ]
    ]
    held += [cp.abs(way) <= rng.choice([10, 1e8, np.inf])]
    point = answer + rng.uniform(0.1, 2, 3) @ normals
    with np.errstate(all="ignore"):
        found = set_of(y, held).through_cvxpy(base + unit * point)
    return np.abs((found - base) / unit - answer).max()


def test_restating_a_set_does_not_change_its_projection():
    assert max(projection_error(np.random.default_rng(seed)) for seed in range(40)) < 1e-6


def test_many_slabs_project_as_each_alone():
    rng, X = np.random.default_rng(0), cp.Variable((30, 5))
    normals, lower = rng.normal(size=(30, 5)), rng.choice([-1, 0, -np.inf], (30, 5))
    upper, point = rng.choice([0, 1, np.inf], (30, 5)), 3 * rng.normal(size=(30, 5))
    levels = (normals * np.clip(rng.normal(size=(30, 5)), lower, upper)).sum(axis=1)
    sums = cp.sum(cp.multiply(normals, X), axis=1)
    held = [lower <= X, upper >= X, sums[:15] == levels[:15], sums[15:] <= levels[15:]]
    found = set_of(X, held).closed_form(point.ravel("F")).reshape(30, 5, order="F")
    for i in range(30):

        def at(t, i=i):
            return np.clip(point[i] - t * normals[i], lower[i], upper[i])

        def excess(t, i=i):
            return normals[i] @ at(t) - levels[i] + 1e-13 * np.sign(-t)

        is_met = i >= 15 and excess(0) <= 0
        ends = [t for t in (-1e4, 1e4) if abs(excess(t)) < 1e-12]
        t = (
            0
            if is_met
            else ends[np.argmin([abs(at(e) - point[i]).sum() for e in ends])]
            if ends
            else brentq(excess, -1e4, 1e4)
        )
        np.testing.assert_allclose(found[i], at(t), atol=1e-8)


NOISY = {
    "equation": lambda x, e: [x[0] + x[1] == e, cp.sum(x) == 1],
    "equation of the other sign": lambda x, e: [x[0] + x[1] == -e, cp.sum(x) == 1],
    "row": lambda x, e: [x[0] + x[1] <= e, x <= 1],
    "row alone": lambda x, e: [x[0] + x[1] <= e],
    "upper bounds": lambda x, e: [x[:2] <= e],
    "lower bound": lambda x, e: [x[0] >= -e, x[0] + x[1] <= 0, x[2] <= 1e8],
    "constant": lambda x, e: [0 * x[0] <= e, x[:2] == 0, x[2] <= 2],
    "circle": lambda x, e: [x[0] - x[1] == e, x[1] - 2 * x[0] == e, cp.sum(x) == 1],
}


@pytest.mark.parametrize("noise", [NOISE, -1e-15])
@pytest.mark.parametrize("name", NOISY)
def test_rounding_noise_is_the_zero_that_was_meant(name, noise):
    x = cp.Variable(3, nonneg=True)
    assert vc.VI({x: x - 1}, NOISY[name](x, noise)).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [0, 0, 1], atol=1e-12)


def test_noise_in_an_independent_row_does_not_stall_a_linear_program():
    x = cp.Variable(5, nonneg=True)
    held = [x[0] + x[1] == 1e-16, x[2] + x[3] == 2]
    cost = np.array([1, 2, 2, 1, 2]) @ x
    assert vc.Game([vc.Player(x, cp.Minimize(cost), held)]).solve().status == "optimal"
    assert cost.value == pytest.approx(2)


TRULY_SMALL = {
    "all data": lambda x: [x[0] + x[1] == 1e-18, cp.sum(x) == 3e-18],
    "one block": lambda x: [x[0] + x[1] == 1e-18, x[2] + x[3] == 1],
    "linked in its units": lambda x: [x[0] + x[1] == 1e-18, 1e18 * x[0] + x[2] + x[3] == 2],
    "under a loose bound": lambda x: [x[0] + x[1] == 1e-18, x <= 1e8, cp.sum(x) <= 1e8],
}


@pytest.mark.parametrize("name", TRULY_SMALL)
def test_data_that_are_small_in_their_own_units_stay(name):
    x = cp.Variable(4, nonneg=True)
    assert set_of(x, TRULY_SMALL[name](x)).linear.rhs[0] == 1e-18


def test_a_tiny_bound_that_guards_a_logarithm_stays():
    x = cp.Variable(3)
    assert (set_of(x, [x >= 1e-20, cp.sum(x) == 1]).lower == 1e-20).all()


def test_a_tiny_set_can_still_be_empty():
    x = cp.Variable(2, nonneg=True)
    with pytest.raises(vc.ModelError, match="empty"):
        vc.VI({x: x}, [x <= 1e-18, cp.sum(x) >= 3e-18]).solve()


@pytest.mark.parametrize(("base", "loose"), [(0, 10), (1e6, 10), (0, 1e8), (1e6, 1e8)])
def test_the_centre_and_the_scales_follow_the_units_and_nothing_else(base, loose):
    units, y = np.array([1e-6, 1, 1e5, 30]), cp.Variable(4)
    x = y / units - base
    found = set_of(y, [x >= 0, x <= loose, x[0] + x[1] + x[2] >= 2, x[3] == 2 * x[0]]).presolved
    np.testing.assert_allclose(found.centre / units, base, atol=1e-6)
    np.testing.assert_allclose(found.scale / units, [2, 2, 2, 4], rtol=1e-6)


def test_propagated_bounds_hold_in_exact_arithmetic():
    rng = np.random.default_rng(0)
    for _ in range(50):
        row, lower, limit = rng.uniform(0.1, 1, (1, 4)), 10 ** rng.uniform(-3, 8, 4), 1e9
        rows = sparse.csr_array(row), np.array([limit]), np.array([False])
        upper = propagated(*rows, lower, np.full(4, np.inf))[1]
        rest = sum(Fraction(a) * Fraction(b) for a, b in zip(row[0, 1:], lower[1:], strict=True))
        exact = (Fraction(limit) - rest) / Fraction(row[0, 0])
        assert exact <= Fraction(upper[0]) <= exact * (1 + Fraction(1, 10**12))


def test_a_solve_that_succeeds_projects_on_nothing(monkeypatch):
    calls = []
    for module, name in ((conic, "solve_standard"), (conic, "solve"), (highs, "solve")):
        monkeypatch.setattr(module, name, lambda *args, name=name: calls.append(name))
    x = cp.Variable(600, nonneg=True)
    held = [cp.abs(cp.diff(x)) <= 0.1, cp.sum(x) == 900, cp.cumsum(x - 2) <= 1]
    result = vc.VI({x: x - np.sin(np.arange(600))}, held).solve(verbose=False)
    assert (result.status, calls) == ("optimal", [])
