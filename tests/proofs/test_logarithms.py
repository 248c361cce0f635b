"""Payoffs that are products have the best responses of their logarithms, but not always."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc


@pytest.mark.parametrize(("unit", "is_stable"), [(1, False), (1, True), (1e-6, False)])
def test_logit_pricing_has_one_proved_equilibrium(unit, is_stable):
    """By hand: each firm's markup is 1 / (sensitivity * (1 - share))."""
    p, cost, sensitivity = cp.Variable(3, nonneg=True), unit * np.array([1, 1.5, 2]), 0.8 / unit
    appeal = np.array([2, 3, 1]) - sensitivity * p
    share = cp.exp(appeal) / (1 + cp.sum(cp.exp(appeal)))
    if is_stable:
        share = cp.exp(appeal - cp.log_sum_exp(cp.hstack([0, appeal])))
    profit = 100 * unit * cp.multiply(p - cost, share) - 3 * unit
    game = vc.Game([vc.Players(p, maximize=profit)])
    report = game.check_monotonicity()
    assert report.verdict == "not_monotone"
    assert "at most one" in report.reason
    for options in ({}, {"check": False}, {"start": {p: cost}}):
        result = game.solve(**options)
        assert result.status == "optimal"
        assert np.allclose((p.value - cost) * sensitivity * (1 - share.value), 1)
        assert np.allclose(result.objectives, profit.value)
    assert game.equilibria().dimension == 0


def test_a_public_good_with_cobb_douglas_utilities():
    """By hand: each who gives keeps 2 / b times the total, and that is 39 / 11."""
    gift, wealth, b = cp.Variable(3, nonneg=True), [10, 12, 3], [1, 0.5, 3]
    utilities = [(wealth[i] - gift[i]) ** 2 * cp.sum(gift) ** b[i] for i in range(3)]
    players = [
        vc.Player(gift[i], cp.Maximize(utilities[i]), [gift[i] <= wealth[i]]) for i in range(3)
    ]
    assert vc.Game(players).solve().status == "optimal"
    assert np.allclose(gift.value, [32 / 11, 0, 7 / 11])


def test_the_dual_value_is_that_of_the_declared_payoff():
    """By hand: the best bundle is (6, 3), and the utility m² / 8 rises by 3 with the money m."""
    x = cp.Variable(2, nonneg=True)
    budget = x[0] + 2 * x[1] <= 12
    assert vc.Game([vc.Player(x, cp.Maximize(x[0] * x[1]), [budget])]).solve().status == "optimal"
    assert np.allclose([*x.value, budget.dual_value], [6, 3, 3])


def rivals_can_force_zero(y):
    return vc.Game([vc.Player(y[i], cp.Maximize(y[i] * (1 - y[i]) * y[1 - i])) for i in (0, 1)])


def shared_constraint(y):
    players = [vc.Player(y[i], cp.Maximize(y[i] ** 2 * (1 + y[1 - i]))) for i in (0, 1)]
    return vc.Game(players, [cp.sum(y) <= 1])


def two_negative_factors(y):
    return vc.Game([vc.Player(y, cp.Maximize((y[0] - 0.7) * (y[1] - 0.7)))])


def negative_factor_squared(y):
    return vc.Game([vc.Player(y, cp.Maximize((y[0] - 0.7) ** 2 * cp.exp(y[1])))])


@pytest.mark.parametrize(
    "build",
    [rivals_can_force_zero, shared_constraint, two_negative_factors, negative_factor_squared],
)
def test_logarithms_that_change_the_equilibria_are_only_suggested(build):
    game = build(cp.Variable(2, bounds=[0, 1]))
    assert "logarithms" not in game.check_monotonicity().reason
    with pytest.raises(vc.NotMonotoneError, match="cp.log"):
        game.solve()


def test_logarithms_that_are_not_monotone_still_prove_best_responses():
    """Each wants to match the other, so there are many equilibria, and no payoff is concave."""
    y = cp.Variable(2, bounds=[-3, 3])
    payoffs = [cp.exp(-((y[i] - 2 * y[1 - i]) ** 2)) for i in (0, 1)]
    game = vc.Game([vc.Player(y[i], cp.Maximize(payoffs[i])) for i in (0, 1)])
    with pytest.raises(vc.NotMonotoneError):
        game.solve()
    assert game.solve(check=False, start={y: 2.9}).status == "optimal"
    assert np.allclose(y.value, 3)
