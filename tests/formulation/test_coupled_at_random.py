"""Random games with markets, states and coupled constraints, against CVXPY's best responses."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

PLAYERS, CHOICES, STATES = 3, 2, 3


@dataclass
class Economy:
    """Each formula takes the choices (a row for each player), the state and the price."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        flip = rng.random(8) < 0.5
        self.has_market, self.variational, self.has_kink, self.has_budget = flip[:4]
        self.is_explicit, self.has_cone, self.is_population, has_weights = flip[4:]
        self.has_budget &= self.has_market
        self.weights = rng.uniform(0.2, 5, PLAYERS) if has_weights else None
        self.A = np.zeros((STATES, STATES)) if self.is_explicit else rng.uniform(-0.3, 0.3, (3, 3))
        self.B = rng.uniform(0.2, 1, (STATES, PLAYERS * CHOICES))
        self.B *= rng.random(self.B.shape) < 0.6
        self.aim, self.care = rng.uniform(1, 3, (PLAYERS, CHOICES)), rng.uniform(0.1, 1, (3, 3))
        self.unit = 10.0 ** rng.choice([-4, 0, 0, 5])
        self.sizes = 10.0 ** rng.choice([-5, 0, 0, 3, 8], 3)  # of the choices, states and price

    def equation(self, x, s, p):
        return (
            s == self.A @ s + self.B @ cp.vec(x, "C") + 0.1 * p - 1
            if self.A.any()
            else (s == self.B @ cp.vec(x, "C") + 0.1 * p - 1)
        )

    def costs(self, x, s, p):
        found = cp.sum((x - self.aim) ** 2, axis=1) + self.care @ s**2 + p * x[:, 0]
        return self.unit * (found + self.care[:, 0] * cp.abs(s[1]) if self.has_kink else found)

    def own(self, x, p, rows):
        held = [p * x[rows, 0] + x[rows, 1] <= 1 + p] if self.has_budget else []
        if not self.variational:
            held.append(x[rows, 1] <= 1.5 - 0.1 * cp.sum(x[:, 0]))
        return held

    def shared(self, x, s):
        return [s[0] <= 0.2, cp.sum(x) <= 4] + [
            cp.norm(s, [1, 2, "inf"][self.seed % 3]) <= 3
        ] * int(self.has_cone)

    def game(self):
        X, S = cp.Variable((PLAYERS, CHOICES), nonneg=True), cp.Variable(STATES)
        P = cp.Variable(nonneg=True) if self.has_market else cp.Constant(0.5 * self.sizes[2])
        x, s, p = (v / size for v, size in zip((X, S, P), self.sizes, strict=True))
        costs = self.costs(x, s, p)
        players = [vc.Players(X, minimize=costs, constraints=self.own(x, p, slice(None)))]
        if not self.is_population:
            each = range(PLAYERS)
            players = [vc.Player(X[i], cp.Minimize(costs[i]), self.own(x, p, i)) for i in each]
        game = vc.Game(
            players,
            self.shared(x, s),
            self.weights,
            markets={P: 0.5 + 0.2 * p - cp.sum(x[:, 0])} if self.has_market else None,
            states={S: self.equation(x, s, p)},
            variational=self.variational,
        )
        return game, X, x, s, p

    def regrets(self, x, p):
        """What each player gains, in the costs' unit, and the state at x."""
        found, state = [], cp.Variable(STATES)
        cp.Problem(cp.Minimize(0), [self.equation(cp.Constant(x), state, p)]).solve(cp.CLARABEL)
        now = self.costs(cp.Constant(x), cp.Constant(state.value), p).value / self.unit
        for i in range(PLAYERS):
            y, s = cp.Variable(x.shape, nonneg=True), cp.Variable(STATES)
            rivals = np.arange(PLAYERS) != i
            held = [y[rivals] == x[rivals], self.equation(y, s, p), *self.shared(y, s)]
            goal = cp.Minimize(self.costs(y, s, p)[i] / self.unit)
            found.append(now[i] - cp.Problem(goal, held + self.own(y, p, i)).solve(cp.CLARABEL))
        return np.array(found), state.value


def check(seed):
    economy = Economy(seed)
    game, X, x, s, p = economy.game()
    assert game.solve().status == "optimal"
    choices, price = x.value.copy(), float(p.value)
    regrets, state = economy.regrets(choices, price)
    np.testing.assert_allclose(regrets, 0, atol=1e-5)
    np.testing.assert_allclose(s.value, state, atol=1e-6)
    if economy.has_market:
        assert min(price, 0.5 + 0.2 * price - choices[:, 0].sum()) == pytest.approx(0, abs=1e-7)
    assert game.verify().is_equilibrium

    report = game.verify({X: 0.5 * X.value})
    assert not report.is_equilibrium
    if report.infeasibility < 1e-9:
        expected = economy.regrets(0.5 * choices, price)[0]
        np.testing.assert_allclose(np.array(report.regrets) / economy.unit, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(16))
def test_no_player_gains_at_the_solution_and_regrets_elsewhere_are_right(seed):
    check(seed)
