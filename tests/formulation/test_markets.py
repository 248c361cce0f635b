"""Games with prices that all take as given."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.certify import point

mul = cp.multiply


def competitive(demand=20):
    q, p = cp.Variable(3, nonneg=True, name="q"), cp.Variable(nonneg=True, name="p")
    firms = vc.Players(q, maximize=p * q - mul([1, 2, 3], q) - q**2 / 2)
    return vc.Game(firms, markets={p: cp.sum(q) - (demand - 2 * p)}), q, p


def test_price_takers_supply_at_marginal_cost_and_are_proved_monotone():
    game, q, p = competitive()
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([p.value, *q.value], [5.2, 4.2, 3.2, 2.2])
    assert game.check_monotonicity().verdict == "strongly_monotone"
    # At the price 5.2, a firm that makes 1 forgoes (its best output - 1)² / 2.
    np.testing.assert_allclose(game.verify({q: 1}).regrets, [5.12, 2.42, 0.72])
    assert "0 <= p perp" in str(game) and r"\perp" in game._repr_latex_()
    assert pickle.loads(pickle.dumps(game)).solve().status == "optimal"


def test_a_market_serves_derivatives_sweeps_efficiency_and_published_methods():
    demand = cp.Parameter(value=20.0)
    game, q, p = competitive(demand)
    assert game.solve().derivative(p, demand) == pytest.approx(1 / 5)
    assert [r[p] for r in vc.sweep(game, {demand: [20, 25]})] == pytest.approx([5.2, 6.2])
    assert game.solve("eg", accelerate=False, max_iters=400)[p] == pytest.approx(5.2)
    total = cp.sum(q)
    surplus = 10 * total - total**2 / 4 - np.array([1, 2, 3]) @ q - cp.sum_squares(q) / 2
    assert game.efficiency(cp.Maximize(surplus)).price_of_anarchy == pytest.approx(1)


def test_a_good_that_is_left_over_is_free():
    q, p = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    game = vc.Game([vc.Player(q, cp.Maximize(4 * q - q**2 - p * q))], markets={p: 5 - q})
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([q.value, p.value], [2, 0], atol=1e-9)


def test_a_fisher_market_has_the_prices_of_eisenberg_and_gale():
    rng = np.random.default_rng(0)
    worth, money = rng.uniform(0.1, 1, (10, 15)), rng.uniform(1, 5, 10)
    x, p = cp.Variable((10, 15), nonneg=True), cp.Variable(15, nonneg=True)
    utility, stock = cp.sum(mul(worth, x), axis=1), cp.sum(x, axis=0) <= 1
    cp.Problem(cp.Maximize(money @ cp.log(utility)), [stock]).solve(cp.CLARABEL)
    markets = {p: 1 - cp.sum(x, axis=0)}
    in_money = vc.Game(vc.Players(x, maximize=mul(money, cp.log(utility)) - x @ p), markets=markets)
    budget = x @ p <= money
    with_budgets = vc.Game(vc.Players(x, maximize=utility, constraints=[budget]), markets=markets)
    for game in (in_money, with_budgets):
        assert game.solve().status == "optimal"
        np.testing.assert_allclose(p.value, stock.dual_value, rtol=1e-3)
    np.testing.assert_allclose(budget.dual_value, (worth / p.value).max(axis=1))
    assert in_money.check_monotonicity().verdict == "monotone"


@pytest.mark.parametrize("unit", [1e-5, 1, 1e6])
@pytest.mark.parametrize("as_loop", [False, True])
def test_an_exchange_economy_needs_no_numeraire(unit, as_loop):
    rng = np.random.default_rng(1)
    shares, owned = rng.dirichlet(np.ones(4), 3), unit * rng.uniform(0.5, 2, (3, 4))
    x, p = cp.Variable((3, 4), nonneg=True), cp.Variable(4, nonneg=True)
    utility = cp.sum(mul(shares, cp.log(x)), axis=1)
    people = [vc.Players(x, maximize=utility, constraints=[x @ p <= owned @ p])]
    if as_loop:
        people = [
            vc.Player(x[i], cp.Maximize(utility[i]), [p @ x[i] <= p @ owned[i]]) for i in range(3)
        ]
    game = vc.Game(people, markets={p: owned.sum(axis=0) - cp.sum(x, axis=0)})
    assert game.solve().status == "optimal"
    # Spending on a good equals its value, so the prices are a Perron vector.
    values, vectors = np.linalg.eig(shares.T @ owned / owned.sum(axis=0)[:, None])
    prices = vectors[:, np.argmax(values.real)].real
    prices /= prices.sum()
    np.testing.assert_allclose(p.value, prices)
    np.testing.assert_allclose(x.value, shares * (owned @ prices)[:, None] / prices)
    assert game.verify({p: 7 * prices}).is_equilibrium
    assert not game.verify({p: prices[::-1]}).is_equilibrium
    np.testing.assert_allclose(game.solve(start={x: x.value, p: 7 * prices})[p], 7 * prices)


def test_production_with_a_numeraire_gives_mathiesens_prices():
    x, y, p = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True), cp.Variable(3, nonneg=True)
    utility, budget = np.array([0.9, 0.1]) @ cp.log(x), p[:2] @ x <= 5 * p[1] + 3 * p[2]
    players = [
        vc.Player(x, cp.Maximize(utility), [budget]),
        vc.Player(y, cp.Maximize(y * (p[0] - p[1] - p[2]))),
    ]
    game = vc.Game(players, [p[1] == 1], markets={p: [y - x[0], 5 - y - x[1], 3 - y]})
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([y.value, *p.value], [3, 6, 1, 5])
    with pytest.raises(vc.ModelError, match="planner's optimum"):
        game.efficiency(cp.Maximize(utility))


def test_a_cost_that_is_not_convex_is_never_called_optimal():
    q, p = cp.Variable(bounds=[-3, 3]), cp.Variable()
    game = vc.Game([vc.Player(q, cp.Minimize(p * q - q**2))], markets={p: q - 1})
    assert game.solve().status == "stationary"
    assert not game.verify().is_equilibrium
    with pytest.raises(vc.NotMonotoneError, match="not convex"):
        game.solve(check=True)


def test_faults_in_markets_are_named():
    q, p = cp.Variable(2, name="q"), cp.Variable(2, name="p")
    firm = [vc.Player(q, cp.Minimize(cp.sum_squares(q) - p @ q))]
    for markets, cause in [
        ([p], "takes a dict"),
        ({p: q == 1}, "Give its excess supply"),
        ({p: cp.sum(q)}, "its excess supply.*has shape"),
        ({2 * p: q}, "among the keys of markets="),
        ({p: q, q: p}, "owned twice"),
        ({p[0]: q[0]}, r"no one owns p\[1\]"),
    ]:
        with pytest.raises(vc.ModelError, match=cause):
            vc.Game(firm, markets=markets)


@pytest.mark.parametrize("variational", [True, False])
def test_a_shared_row_on_a_price_alone_limits_that_price(variational):
    q, p = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    limits = cp.hstack([p, cp.sum(q)]) <= [3, 4]
    firms = vc.Players(q, maximize=p * q - q**2 / 2)
    game = vc.Game(firms, [limits], markets={p: cp.sum(q) - 20 + p}, variational=variational)
    result = game.solve(start={q: 2, p: 3})
    np.testing.assert_allclose([*q.value, p.value], [2, 2, 3])
    np.testing.assert_allclose(result[limits], [13, 1] if variational else [[13, 1]] * 2)


def test_a_multiplier_that_runs_away_hides_no_broken_constraint():
    q, p = cp.Variable(nonneg=True), cp.Variable()
    # The market clears only at p = -2, which the firm's constraint rules out.
    firm = vc.Player(q, cp.Maximize(p * q - q**2 / 2), [p >= 0])
    game = vc.Game([firm], markets={p: 2 + q + p})
    assert game.solve().status == "no_equilibrium"
    conditions = game._declaration.instance()
    z = np.array([0, -2, 1e30])
    assert point.residual(conditions, z, point.Evidence(z)) > 0.1
