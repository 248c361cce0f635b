"""All players' best responses come from one problem. CVXPY finds each of them alone."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.solving.separable import Minima

COSTS = {
    "quadratic": lambda own, total, c: own @ (total - 4 * c) + cp.sum_squares(own),
    "nested sums": lambda own, total, c: cp.sum(cp.exp(total / 4)) - c @ own,
    "kinks": lambda own, total, c: cp.norm1(own - c) + cp.max(total) + cp.sum_squares(own - 1),
}
SHARED = {
    "none": lambda rows, total: [],
    "bounds": lambda rows, total: [total <= 2.5],
    "rows": lambda rows, total: [cp.sum(total) <= 4.5, total[0] - total[1] == 0],
    "smooth": lambda rows, total: [cp.sum(cp.exp(total)) + cp.exp(rows[0][0]) <= 22],
    "cone": lambda rows, total: [cp.SOC(3.5 - rows[1][0] / 10, total)],
}


@pytest.mark.parametrize("shared", SHARED)
@pytest.mark.parametrize("kind", COSTS)
def test_regrets_match_cvxpy_player_by_player(kind, shared):
    rng = np.random.default_rng(0)
    c, point = rng.uniform(1, 2, (3, 2)), np.array([[0.2, 1.0], [1.1, 0.4], [0.7, 0.6]])
    X = cp.Variable((3, 2), nonneg=True)
    rows, total = [X[i] for i in range(3)], cp.sum(X, axis=0)
    players = [
        vc.Player(X[i], cp.Minimize(COSTS[kind](X[i], total, c[i])), [cp.sum(X[i]) <= 3])
        for i in range(3)
    ]
    report = vc.Game(players, SHARED[shared](rows, total), weights=[1, 7, 0.1]).verify({X: point})
    for i in range(3):
        y, others = cp.Variable(2, nonneg=True), point.sum(axis=0) - point[i]
        rows = [y if k == i else point[k] for k in range(3)]
        cost = COSTS[kind](y, y + others, c[i])
        if kind == "quadratic":
            cost = y @ (others - 4 * c[i]) + 2 * cp.sum_squares(y)
        held = [cp.sum(y) <= 3, *SHARED[shared](rows, y + others)]
        least = cp.Problem(cp.Minimize(cost), held).solve(cp.CLARABEL)
        y.value = point[i]
        assert report.regrets[i] == pytest.approx(cost.value - least, abs=1e-6)
        y.value = report.best_responses[i][X][i]
        assert cost.value == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize("term", [cp.entr, lambda left: left**0.9])
def test_a_point_beside_a_steep_edge_shows_its_regret(term):
    """The capacity is full, and moving to (7.5, 2.5) gains 2 * 2.4**2."""
    x = cp.Variable(2, nonneg=True)
    left = 10 - cp.sum(x)
    profit = np.array([100, 90]) @ x - cp.sum_squares(x) + term(left)
    game = vc.Game([vc.Player(x, cp.Maximize(profit), [left >= 0])])
    report = game.verify({x: [5.1, 4.9 - 1e-14]})
    assert not report.is_equilibrium and report.regrets[0] == pytest.approx(11.52, rel=1e-3)
    assert game.verify({x: [7.5, 2.5 - 1e-14]}).is_equilibrium


def test_a_gain_refutes_a_point_whatever_its_residual(monkeypatch):
    x = cp.Variable(bounds=[0, 5])
    game = vc.Game([vc.Player(x, cp.Minimize((x - 2) ** 2 + 1e6))])
    monkeypatch.setattr("vicon.certify.point.residual", lambda *_: 0.0)
    monkeypatch.setattr("vicon.solving.evidence.polish", lambda system, z, *_: (z, 0.0))
    assert not game.verify({x: 2.1}).is_equilibrium


def test_a_deviation_that_gains_nothing_refutes_nothing(monkeypatch):
    x = cp.Variable(bounds=[0, 5])
    lie = Minima(np.array([4.0]), np.array([-9.0]), True)
    monkeypatch.setattr("vicon.verify.report.best_responses", lambda *_: lie)
    assert vc.Game([vc.Player(x, cp.Minimize((x - 2) ** 2))]).verify({x: 2}).is_equilibrium


def test_a_population_is_reported_on_as_arrays():
    """Against the others' total R, a firm's best output is (9 - R / n) / (2 + 2 / n)."""
    n = 3000
    q = cp.Variable(n, nonneg=True)
    game = vc.Game([vc.Players(q, maximize=cp.multiply(9 - cp.sum(q) / n, q) - q**2)])
    point = np.linspace(0, 2, n)
    best = (9 - (point.sum() - point) / n) / (2 + 2 / n)
    report = pickle.loads(pickle.dumps(game.verify({q: point})))
    np.testing.assert_allclose(report.regrets, (1 + 1 / n) * (best - point) ** 2, rtol=1e-9)
    (last,) = report.best_responses[-1].values()
    np.testing.assert_allclose(last, np.r_[point[:-1], best[-1]])
    assert len(report.best_responses) == n and "player 1 " in str(report)
