"""Positive factors on the parts of F that keep its solutions and make it monotone."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse

import vicon as vc


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
@pytest.mark.parametrize("power", [1, 4])
def test_two_classes_of_vehicle_keep_their_own_times_as_duals(scale, power):
    """By hand: both roads take 6 ** power, at the loads 5 and 4."""
    cars, trucks = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    load = cars + 2.5 * trucks
    times, demands = (
        scale * (np.array([1, 2]) + load) ** power,
        [cp.sum(cars) == 4, cp.sum(trucks) == 2],
    )
    model = vc.VI({cars: times, trucks: times}, demands)
    report = model.check_monotonicity()
    assert report.verdict == "not_monotone"
    assert report.weights == (1, 2.5)
    result = model.solve()
    assert result.status == "optimal"
    assert "weights" in result.message
    assert np.allclose(result[load], [5, 4])
    assert np.allclose([-demand.dual_value / scale for demand in demands], 6**power)
    assert np.allclose(model.equilibria().range(trucks[0]), (0.4, 2))


def test_a_market_with_a_tax_rate_for_each_seller():
    """By hand: the second seller breaks even at the price 2, and the first would need 2.5."""
    q, p, rates = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Parameter(2)
    model = vc.VI({q: np.array([2, 1]) - (1 - rates) * p, p: cp.sum(q) - (10 - p)})
    rates.value = np.array([0.2, 0.5])
    sellers, market = model.check_monotonicity().weights
    assert np.allclose(sellers * (1 - rates.value), market)
    result = model.solve()
    assert np.allclose([*q.value, p.value], [0, 8, 2])
    assert np.allclose(result.derivative(p, rates), [0, 4])
    rates.value = np.array([0.2, 0.75])
    assert model.solve().status == "optimal"
    assert np.allclose([*q.value, p.value], [7.5, 0, 2.5])
    assert "1, 3.2" in str(pickle.loads(pickle.dumps(model.check_monotonicity())))


def test_a_tax_on_many_sellers_with_constant_costs():
    q, p = cp.Variable(200, nonneg=True), cp.Variable(nonneg=True)
    model = vc.VI({q: np.linspace(1, 2, 200) - 0.8 * p, p: cp.sum(q) - (10 - p)})
    report = model.check_monotonicity()
    assert (report.verdict, report.weights) == ("not_monotone", (1, 0.8))


def test_optimal_stopping():
    """By hand: the second state stops, so v = (6, 5)."""
    v, generator = cp.Variable(2), np.array([[-4.0, 4.0], [0.1, -0.1]])
    stop = v >= 5
    result = vc.VI({v: 0.05 * v - generator @ v - np.array([4.3, 0.1])}, [stop]).solve()
    assert result.status == "optimal"
    assert np.allclose([v.value, stop.dual_value], [[6, 5], [0, 0.05]])


@pytest.mark.parametrize("size", [40, 4000])
def test_stopping_a_chain_that_is_not_reversible(size):
    at, v = np.arange(size), cp.Variable(size)
    moves = sum(
        chance * sparse.csr_array((np.ones(size), (at, to)), (size, size))
        for chance, to in ((0.7, np.minimum(at + 1, size - 1)), (0.3, at - at % 10))
    )
    reward = values = np.random.default_rng(0).random(size)
    model = vc.VI({v: v - 0.95 * moves @ v}, [v >= reward])
    assert model.check_monotonicity().verdict == "not_monotone"
    assert model.solve().status == "optimal"
    for _ in range(600):
        values = np.maximum(reward, 0.95 * moves @ values)
    assert np.allclose(v.value, values)


@pytest.mark.parametrize(
    "joint", [lambda v: cp.sum(v) <= 1, lambda v: cp.norm(v) <= 1, lambda v: cp.sum_squares(v) <= 1]
)
def test_entries_that_a_constraint_joins_share_one_weight(joint):
    v, matrix = cp.Variable(2), np.array([[1, 5], [0, 1]])
    assert vc.VI({v: matrix @ v}, [v[0] ** 2 <= 1]).check_monotonicity().weights is not None
    model = vc.VI({v: matrix @ v}, [joint(v)])
    assert model.check_monotonicity().weights is None
    with pytest.raises(vc.NotMonotoneError):
        model.solve()


def test_no_weights_join_separate_solutions():
    v = cp.Variable(2, nonneg=True)
    model = vc.VI({v: np.array([[1, 1.001], [1, 1]]) @ v - np.array([1.0005, 1])})
    report = model.check_monotonicity()
    assert (report.verdict, report.weights) == ("not_monotone", None)


def test_an_unchecked_published_step_is_taken_on_the_declared_operator():
    v, matrix, start = cp.Variable(2), np.array([[1, 5], [0, 1]]), np.ones(2)
    options = {"accelerate": False, "check": False, "max_iters": 1, "step": 0.1}
    vc.VI({v: matrix @ v}).solve("eg", start={v: start}, **options)
    assert np.allclose(v.value, start - 0.1 * matrix @ (start - 0.1 * matrix @ start))
