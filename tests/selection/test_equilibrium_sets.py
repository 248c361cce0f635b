"""The whole set of equilibria, against known sets and against brute force over supports."""

from itertools import product

import cases
import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import traffic, zero_sum
from cases import matrix_game
from scipy.optimize import linprog

import vicon as vc


def corners(equilibria, expression):
    found = []
    for vertex in equilibria.vertices():
        for variable, value in vertex.items():
            variable.value = value
        found.append(np.atleast_1d(expression.value))
    return np.array(sorted(found, key=lambda point: tuple(np.round(point, 7))))


def test_the_zero_sum_game_has_a_segment():
    game, x1, x2 = zero_sum()
    equilibria = game.equilibria()
    assert x1.value is None
    assert (equilibria.dimension, equilibria.is_unique) == (1, False)
    assert equilibria.range(x1 + x2) == pytest.approx((21, 70))
    assert equilibria.range((x1 - 25) ** 2) == pytest.approx((0, 1225), abs=1e-9)
    np.testing.assert_allclose(equilibria.range(cp.hstack([x1, x2])), [[11, 10], [60, 10]])
    np.testing.assert_allclose(corners(equilibria, cp.hstack([x1, x2])), [[11, 10], [60, 10]])
    assert cp.Problem(cp.Maximize(x1 + x2), equilibria.constraints).solve() == pytest.approx(70)


@pytest.mark.parametrize(("exponent", "dimension"), [(1, 0), (1.2, 0), (4, 1)])
def test_the_traffic_network_has_the_known_dimension(exponent, dimension):
    assert traffic(exponent)[0].equilibria().dimension == dimension


def test_the_traffic_segment_has_the_known_ends():
    network, h, _, _ = traffic(4)
    ends = cases.nguyen_dupuis()["equilibria"]["4"]["ends"]
    np.testing.assert_allclose(corners(network.equilibria(), h), sorted(ends), atol=1e-7)


def test_an_unbounded_set_has_infinite_ranges():
    x = cp.Variable(3)
    vi = vc.VI({x: cp.hstack([x[0] - x[1] - 1, x[1] - x[0] + 1, 0])}, [x[:2] >= 0])
    equilibria = vi.equilibria()
    assert equilibria.dimension == 2
    assert equilibria.range(x[0]) == (pytest.approx(1), np.inf)
    assert equilibria.range(x[2]) == (-np.inf, np.inf)
    assert equilibria.range(x[0] - x[1]) == pytest.approx((1, 1))
    assert equilibria.vertices() == []


def test_a_strictly_monotone_model_on_any_set_has_one_point():
    x = cp.Variable(2)
    equilibria = vc.VI({x: x**3 - 8}, [cp.norm(x) <= 1]).equilibria()
    assert equilibria.is_unique
    assert equilibria.range(x[0]) == pytest.approx((0.5**0.5, 0.5**0.5))
    np.testing.assert_allclose(corners(equilibria, x), [[0.5**0.5] * 2])


def test_a_set_that_is_not_explicit_gives_ranges_with_a_warning():
    x = cp.Variable(2)
    equilibria = vc.VI({x: cp.hstack([x[0] - 0.6, 0])}, [cp.norm(x) <= 1]).equilibria()
    with pytest.warns(vc.ConvergenceWarning, match="not certified"):
        assert equilibria.range(x[1]) == pytest.approx((-0.8, 0.8))
    for member in ("dimension", "is_unique", "constraints"):
        with pytest.raises(vc.ModelError, match="not a polyhedron"):
            getattr(equilibria, member)


def test_vertices_have_a_limit():
    x = cp.Variable(6, bounds=[0, 1])
    assert len(vc.VI({x: 0}).equilibria().vertices()) == 64
    x = cp.Variable(40, bounds=[0, 1])
    with pytest.raises(vc.ModelError, match="limit of 5000"):
        vc.VI({x: 0}).equilibria().vertices()


def test_the_set_keeps_the_parameters_that_it_was_made_with():
    x, total = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    vi = vc.VI({x: (cp.sum(x) - total) * np.ones(2)})
    equilibria = vi.equilibria()
    total.value = 5.0
    assert vi.equilibria().range(x[0]) == pytest.approx((0, 5))
    assert equilibria.range(x[0]) == pytest.approx((0, 1))


def test_a_large_constant_does_not_widen_the_set():
    game, x, _ = matrix_game(np.array([[3, 0], [0, 1], [3, 0]]) + 1e8)
    equilibria = game.equilibria()
    assert equilibria.dimension == 1
    assert equilibria.range(x[0]) == pytest.approx((0, 0.25), abs=1e-6)


def by_supports(M, q, free, count):
    """Each of the first entries' range over a mixed LCP's solutions, and their dimension."""
    n, low, high, points = len(q), np.full(count, np.inf), np.full(count, -np.inf), []
    rng = np.random.default_rng(0)
    for support in product([False, True], repeat=n - free):
        on = np.array([*support, *[True] * free])
        bounds = [(0, None if keep else 0) for keep in support] + [(None, None)] * free
        program = {"A_ub": -M[~on], "b_ub": q[~on], "A_eq": M[on], "b_eq": -q[on]}
        if linprog(np.zeros(n), bounds=bounds, **program).status:
            continue
        for k, sign in product(range(count), (1, -1)):
            found = linprog(sign * np.eye(n)[k], bounds=bounds, **program)
            value = -sign * np.inf if found.status else found.x[k]
            low[k], high[k] = min(low[k], value), max(high[k], value)
        boxed = [(a if a is not None else -1e3, b if b is not None else 1e3) for a, b in bounds]
        for cost in rng.normal(size=(n, n)):
            points += [linprog(s * cost, bounds=boxed, **program).x[:count] for s in (1, -1)]
    return low, high, np.linalg.matrix_rank(np.array(points) - points[0], 1e-6)


def assert_matches(model, x, expected):
    equilibria = model.equilibria()
    assert equilibria.dimension == expected[2]
    np.testing.assert_allclose(equilibria.range(x), expected[:2], atol=1e-7)
    if np.isfinite(expected[:2]).all():
        ends = corners(equilibria, x)
        np.testing.assert_allclose([ends.min(axis=0), ends.max(axis=0)], expected[:2], atol=1e-7)


@pytest.mark.parametrize(("seed", "rescale"), list(enumerate([False, True] * 13)))
def test_degenerate_lcps_agree_with_brute_force(seed, rescale):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    B, K = rng.integers(-1, 2, (rng.integers(0, 3), n)), rng.integers(-1, 2, (n, n))
    K *= rng.random((n, n)) < 0.3
    M, kind = B.T @ B + K - K.T, rng.integers(0, 3, n)
    q = (kind == 1) * rng.integers(1, 3, n) - M @ ((kind == 2) * rng.integers(1, 3, n))
    unit = 10.0 ** (rescale * rng.integers(-4, 5, n))
    x = cp.Variable(n, nonneg=True)
    own = cp.multiply(unit, x)
    vi = vc.VI({x: 10.0 ** (rescale * rng.integers(-6, 7)) * cp.multiply(unit, M @ own + q)})
    assert_matches(vi, own, by_supports(M, q, 0, n))


@pytest.mark.parametrize(("seed", "scale"), list(enumerate([1, 1e6, 1e-6] * 4)))
def test_degenerate_matrix_games_agree_with_brute_force(seed, scale):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 4, 2)
    A = rng.integers(0, 2, (m, n)) * rng.integers(1, 3, (m, n))
    sums = np.zeros((2, m + n))
    sums[0, :m] = sums[1, m:] = 1
    skew = np.block([[np.zeros((m, m)), -A], [A.T, np.zeros((n, n))]])
    M = np.block([[skew, -sums.T], [sums, np.zeros((2, 2))]])
    game, x, y = matrix_game(scale * A)
    assert_matches(
        game, cp.hstack([x, y]), by_supports(M, np.r_[np.zeros(m + n), -1, -1], 2, m + n)
    )


def test_an_isolated_equilibrium_of_a_monotone_game_is_the_only_one():
    q = cp.Variable(3, nonneg=True)
    contest = vc.Game([vc.Player(q[i], cp.Maximize(9 * q[i] / cp.sum(q) - q[i])) for i in range(3)])
    found = contest.equilibria()
    assert found.is_unique and found.range(q[0]) == pytest.approx((2, 2))
    worst = vc.Problem(cp.Maximize(contest.egalitarian()), contest).solve()
    assert (worst.status, worst.value) == ("optimal", pytest.approx(-1))


def test_many_players_who_share_a_few_totals_have_an_explicit_set():
    """By hand: both margins of the table are fixed, and a cell may be empty or hold its row."""
    rows, hours = 1200, 5
    X = cp.Variable((rows, hours), nonneg=True)
    prices = np.ones((rows, 1)) @ cp.sum(X, axis=0, keepdims=True)
    equilibria = vc.VI({X: prices}, [cp.sum(X, axis=1) == 2]).equilibria()
    assert equilibria.dimension == (rows - 1) * (hours - 1)
    low, high = equilibria.range(X[:2])
    np.testing.assert_allclose([low, high - 2], 0, atol=1e-9)
    assert equilibria.range(cp.sum(X[:, 0])) == pytest.approx((480, 480))
