"""Sparse models at a size where one dense square array would take 7 GB."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse

import vicon as vc

SIZE = 30_000
CHAIN = sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE), format="csc")
ANSWER = 1 + np.sin(np.arange(SIZE))


@pytest.fixture(autouse=True)
def within_a_gigabyte():
    tracemalloc.start()
    yield
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e9


@pytest.mark.parametrize("assume", [False, True])
def test_a_sparse_quad_form_is_solved_and_verified(assume):
    x = cp.Variable(SIZE, nonneg=True)
    cost = cp.quad_form(x, CHAIN, assume_PSD=assume) / 2 - (CHAIN @ ANSWER) @ x
    game = vc.Game([vc.Player(x, cp.Minimize(cost))])
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(x.value, ANSWER, atol=1e-8)
    assert game.verify().is_equilibrium


def test_a_large_players_regret_is_found():
    x = cp.Variable(SIZE, nonneg=True)
    game = vc.Game([vc.Player(x, cp.Minimize(x @ (CHAIN @ x) / 2 - (CHAIN @ ANSWER) @ x))])
    report = game.verify({x: ANSWER + 1})
    assert report.regrets[0] == pytest.approx(CHAIN.sum() / 2, rel=1e-6)


def test_a_large_ball_in_the_orthant_has_the_price_of_its_norm():
    x, target = cp.Variable(SIZE, nonneg=True), ANSWER - 1
    ball, length = cp.norm(x) <= 30, np.linalg.norm(np.maximum(target, 0))
    assert vc.VI({x: x - target}, [ball]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, np.maximum(target, 0) * 30 / length, atol=1e-9)
    assert ball.dual_value == pytest.approx(length - 30)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_matrix_that_depends_on_parameters_stays_sparse(transposed):
    x, delta, own = cp.Variable(SIZE), cp.Parameter(value=0.5), cp.Parameter(SIZE, value=ANSWER + 1)
    links = sparse.eye_array(SIZE, k=1, format="csc")
    matrix = cp.diag(own) - delta * links + cp.Constant(CHAIN) @ (links / delta).T / 100
    numbers = sparse.diags_array(own.value) - links / 2 + CHAIN @ links.T / 50
    F = x @ matrix - ANSWER @ numbers if transposed else matrix @ x - numbers @ ANSWER
    result = vc.VI({x: F}).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, ANSWER, atol=1e-9)
    np.testing.assert_allclose(result[F], 0, atol=1e-9)


def test_a_large_callable_without_a_jacobian_is_refused():
    with pytest.raises(vc.ModelError, match="limited to 10,000 variables.*jacobian="):
        vc.VI.from_callable(lambda x: x, cp.Variable(SIZE))


def test_a_derivative_that_cannot_fit_is_refused():
    x, data = cp.Variable(SIZE), cp.Parameter(SIZE, value=ANSWER)
    with pytest.raises(vc.ModelError, match="limit is 50,000,000.*scalar parameter"):
        vc.VI({x: x - data}).solve().derivative(x, data)


def test_a_few_firms_in_many_markets_share_their_capacities_out():
    X, costs = (
        cp.Variable((3, 4000), nonneg=True),
        np.random.default_rng(0).uniform(1, 2, (3, 4000)),
    )
    price, limits = 10 - cp.sum(X, axis=0), [cp.sum(X[i]) <= 300 for i in range(3)]
    firms = [vc.Player(X[i], cp.Maximize((price - costs[i]) @ X[i]), [limits[i]]) for i in range(3)]
    assert vc.Game(firms).solve().status == "optimal"
    margins = price.value - costs - X.value - [[limit.dual_value] for limit in limits]
    np.testing.assert_allclose(np.minimum(X.value, -margins), 0, atol=1e-9)
    np.testing.assert_allclose(X.value.sum(axis=1), 300)


def test_a_long_norm_with_a_variable_bound_stays_sparse():
    """By hand: the norm's price 30 shortens the target by 15."""
    x, bound = cp.Variable(SIZE), cp.Variable()
    cost = cp.Minimize(cp.sum_squares(x - ANSWER) + 30 * bound)
    assert vc.Game([vc.Player([x, bound], cost, [cp.norm(x) <= bound])]).solve().status == "optimal"
    np.testing.assert_allclose(x.value, ANSWER * (1 - 15 / np.linalg.norm(ANSWER)), atol=1e-9)


def test_a_matrix_of_rank_one_with_small_entries_is_checked_at_the_first_try():
    """The nearest density matrix puts the projected eigenvalues on the same eigenvectors."""
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    X, target = cp.Variable((20, 20), PSD=True), vectors * np.r_[9, -np.arange(19)] @ vectors.T
    result = vc.VI({X: X - target}, [cp.trace(X) == 1]).solve()
    assert result.status == "optimal" and result.iterations < 25
    np.testing.assert_allclose(X.value, np.outer(vectors[:, 0], vectors[:, 0]), atol=1e-9)
