"""`verify` on random games that are restated in ways that change nothing, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.engines.equilibrium import Solver

CHANGES = ("none", "base", "loose", "constant", "units", "scale", "repeated", "noise")
TERMS = (lambda v: 0, lambda v: cp.norm1(v - 1), cp.max, lambda v: cp.sum(cp.exp(v / 2)))


class Market:
    """Three players with two goods each, under one cap. The game is strongly monotone."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        change, self.term = CHANGES[seed % len(CHANGES)], TERMS[rng.integers(len(TERMS))]
        self.worth, self.cap = rng.integers(0, 9, (3, 2)), rng.integers(2, 9)
        self.base = 10.0 ** rng.integers(3, 7) if change == "base" else 0.0
        self.unit = 10.0 ** rng.integers(-4, 5, (3, 2)) if change == "units" else np.ones((3, 2))
        self.money = 10.0 ** rng.integers(-6, 7) if change == "scale" else 1.0
        self.U = U = cp.Variable((3, 2))
        X = cp.multiply(self.unit, U) - self.base
        total, extra = cp.sum(X, axis=0), 10.0 ** rng.integers(2, 7) * (change == "constant")
        factor = self.money * (1 + 2e-16 * (change == "noise"))
        players = [
            vc.Player(
                U[i],
                cp.Minimize(
                    factor * self.cost(i, X[i], sum(X[k] for k in range(3) if k != i)) + extra
                ),
                [U[i] >= self.base / self.unit[i], *([U[i] <= 1e8] * (change == "loose"))],
            )
            for i in range(3)
        ]
        shared = [k * cp.sum(total) <= k * self.cap for k in (1, 3)[: 1 + (change == "repeated")]]
        self.game = vc.Game(players, shared)

    def cost(self, i, own, others):
        return cp.sum_squares(own) + (others - self.worth[i]) @ own + self.term(own)

    def regrets(self, point):
        found = []
        for i in range(3):
            y, others = cp.Variable(2, nonneg=True), point.sum(axis=0) - point[i]
            cost, room = self.cost(i, y, others), max(self.cap - others.sum(), 0)
            least = cp.Problem(cp.Minimize(cost), [cp.sum(y) <= room]).solve(cp.CLARABEL)
            y.value = np.maximum(point[i], 0)
            found.append(cost.value - least)
        return np.array(found)

    def equilibrium(self):
        """The minimum of the game's potential."""
        X = cp.Variable((3, 2), nonneg=True)
        square = (cp.sum_squares(cp.sum(X, axis=0)) + cp.sum_squares(X)) / 2
        potential = square - cp.sum(cp.multiply(self.worth, X)) + sum(self.term(row) for row in X)
        cp.Problem(cp.Minimize(potential), [cp.sum(X) <= self.cap]).solve(cp.SCS, eps=1e-11)
        return np.maximum(X.value, 0)

    def report(self, point):
        return self.game.verify({self.U: (point + self.base) / self.unit})


def faults(seed):
    """What `verify` gets wrong at the equilibrium, and at a feasible point a little way off."""
    market, found = Market(seed), []
    point = market.equilibrium()
    other = 0.9 * point + 0.1 * market.cap * market.rng.dirichlet(np.ones(7))[:6].reshape(3, 2)
    for at, expected in ((point, True), (other, False)):
        report = market.report(at)
        if report.is_equilibrium != expected:
            found.append(f"is_equilibrium is {report.is_equilibrium}")
        if np.abs(np.array(report.regrets) / market.money - market.regrets(at)).max() > 1e-5:
            found.append(f"the regrets are {report.regrets}")
    return found


@pytest.mark.parametrize("seed", [*range(8), 64, 65, 657, 1120])
def test_a_restated_game_gets_the_same_report(seed):
    assert not faults(seed)


@pytest.mark.parametrize("shift", [0.0, 0.3, -5.0])
def test_best_responses_that_are_cut_short_or_wrong_change_no_report(monkeypatch, shift):
    """The solver of the responses stops at once, and claims success. A search takes over."""
    market = Market(0)
    point = market.equilibrium()
    liar = type("Liar", (Solver,), {"solve": lambda self, system, z, **_: (z - shift, 0.0)})
    monkeypatch.setattr("vicon.solving.separable.Solver", liar)
    assert market.report(point).is_equilibrium
    report = market.report(point / 2)
    assert not report.is_equilibrium and report.dual_gap_is == "lower bound"
    assert (np.array(report.regrets) <= market.regrets(point / 2) + 1e-6).all()
