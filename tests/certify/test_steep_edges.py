"""Logarithms and powers below 1 of a slack that is a sum, where the slack is far below rounding."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq

import vicon as vc

# Each reward for the slack s, with its derivative as a function of log(s).
REWARDS = {
    "entropy": (cp.entr, lambda t: -t - 1),
    "product": (lambda s: -s * cp.log(s), lambda t: -t - 1),
    "logarithm": (cp.log, lambda t: np.exp(-t)),
    "root": (cp.sqrt, lambda t: 0.5 * np.exp(-0.5 * t)),
    "power": (lambda s: s**0.9, lambda t: 0.9 * np.exp(-0.1 * t)),
    "reciprocal": (lambda s: -cp.inv_pos(s), lambda t: np.exp(-2 * t)),
}


def split(kind, rng):
    """One capacity shared among markets. The answer is a root in the slack's logarithm."""
    reward, slope = REWARDS[kind]
    n, capacity = rng.integers(2, 6), 10 ** rng.uniform(-1, 3)
    worth, use = capacity * rng.uniform(5, 12, n), rng.uniform(0.5, 2, n)
    weight = 10 ** rng.uniform(-3, 1)

    def answer(t):
        with np.errstate(over="ignore"):
            return np.maximum(worth - weight * slope(t) * use, 0) / 2

    t = brentq(lambda t: use @ answer(t) + np.exp(t) - capacity, -1e9, 20, xtol=1e-14, maxiter=500)
    x = cp.Variable(n, nonneg=True)
    left = capacity - use @ x
    profit = worth @ x - cp.sum_squares(x) + weight * reward(left)
    return vc.Game([vc.Player(x, cp.Maximize(profit), [left >= 0])]), x, answer(t)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", REWARDS)
def test_a_full_capacity_is_split_where_marginal_revenues_tie(kind, seed):
    game, x, answer = split(kind, np.random.default_rng(seed))
    assert game.solve(verbose=False).status == "optimal"
    np.testing.assert_allclose(x.value, answer, rtol=0, atol=1e-6 * answer.max())


@pytest.mark.parametrize("kind", ["entropy", "power"])
def test_verify_refuses_a_wrong_split_of_a_full_capacity(kind):
    x = cp.Variable(2, nonneg=True)
    left = 10 - cp.sum(x)
    profit = np.array([100, 90]) @ x - cp.sum_squares(x) + REWARDS[kind][0](left)
    game = vc.Game([vc.Player(x, cp.Maximize(profit), [left >= 0])])
    assert not game.verify({x: [5.1, 4.9 - 1e-14]}).is_equilibrium
    assert game.verify({x: [7.5, 2.5 - 1e-14]}).is_equilibrium


def gas_market(rng):
    """Cournot firms with Golombek's capacity cost, and the optimum of the game's potential."""
    firms, markets = rng.integers(2, 5, 2)
    capacity, top = rng.uniform(10, 50, firms), rng.uniform(200, 900, markets)
    unit, steep = rng.uniform(10, 40, firms), rng.uniform(2, 30, firms)
    x = cp.Variable((firms, markets), nonneg=True)
    sold, made = cp.sum(x, axis=0), cp.sum(x, axis=1)
    spare = 1 - made / capacity
    curved = 1.5 * (cp.sum_squares(sold) + cp.sum_squares(x))
    potential = top @ sold - curved - unit @ made + (steep * capacity) @ cp.entr(spare)
    cp.Problem(cp.Maximize(potential / 1e3)).solve("CLARABEL")
    players = []
    for i in range(firms):
        cost = unit[i] * made[i] + steep[i] * (capacity[i] - made[i]) * cp.log(spare[i])
        profit = (top - 3 * sold) @ x[i] - cost
        players.append(vc.Player(x[i], cp.Maximize(profit), [made[i] <= capacity[i]]))
    return vc.Game(players), x, x.value


@pytest.mark.parametrize("seed", range(8))
def test_a_gas_market_agrees_with_its_potential(seed):
    game, x, answer = gas_market(np.random.default_rng(seed))
    assert game.solve(verbose=False).status == "optimal"
    np.testing.assert_allclose(x.value, answer, rtol=0, atol=1e-3 * answer.max())
    assert game.verify().is_equilibrium


def test_an_idle_market_is_priced_by_the_true_slack():
    """By hand: marginal revenues tie at 85, which is 35 above the third market's."""
    x = cp.Variable(3)
    left = 10 - cp.sum(x)
    profit = np.array([100, 90, 50]) @ x - cp.sum_squares(x) + cp.entr(left)
    vc.Game([vc.Player(x, cp.Maximize(profit), [sign := x >= 0, left >= 0])]).solve()
    np.testing.assert_allclose(sign.dual_value, [0, 0, 35], atol=1e-7)


def test_shares_that_fall_by_many_powers_of_ten():
    eaten, discount = cp.Variable(300, nonneg=True), 0.9 ** np.arange(300)
    eater = vc.Player(eaten, cp.Maximize(discount @ cp.log(eaten)), [cp.sum(eaten) <= 10])
    assert vc.Game([eater]).solve(verbose=False).status == "optimal"
    np.testing.assert_allclose(eaten.value, 10 * discount / discount.sum(), rtol=1e-6)


def test_a_map_that_is_zero_only_by_rounding_has_no_root_there():
    x = cp.Variable(bounds=[0, 50])
    model = vc.VI({x: cp.nlp.tanh(x) - 1})
    with pytest.warns(vc.ConvergenceWarning):
        assert model.solve().status == "numerical_error"
    assert not model.verify({x: 25}).is_equilibrium
