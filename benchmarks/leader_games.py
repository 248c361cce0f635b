"""A leader over a random monotone game, beside NashOpt's mixed-integer program."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

import vicon as vc

PEERS_SECONDS = 60.0  # after which NashOpt is stopped, so the ratio may be better than it shows


class LeaderGame:
    """Five players with F = M x + N p + q over the box [0, 1] and shared rows A x <= b.

    The bounds are four fifths of the complementary pairs. The leader chooses p in [-1, 1] squared,
    to minimise g' x + h' p, or with `is_revenue` to maximise what the players pay, x' N p.
    """

    def __init__(self, pairs: int, seed: int = 0, is_revenue: bool = False) -> None:
        rng, n = np.random.default_rng(seed), 2 * pairs // 5
        self.owned = np.array_split(np.arange(n), 5)
        root, twist = rng.standard_normal((2, n, n)) / np.sqrt(n)
        for own in self.owned:
            twist[np.ix_(own, own)] = 0
        self.M = root.T @ root + (twist - twist.T) / 2 + np.eye(n) / 10
        self.N, self.q = rng.standard_normal((n, 2)), rng.standard_normal(n) - 0.5
        self.A = rng.standard_normal((pairs - 2 * n, n))
        self.b = self.A.sum(axis=1) / 2 + rng.uniform(0.1, 1, len(self.A))
        self.g, self.h = rng.standard_normal(n), rng.standard_normal(2)
        self.is_revenue, self.value = is_revenue, None

    def with_vicon(self) -> float:
        x, p = cp.Variable(len(self.q), bounds=[0, 1]), cp.Parameter(2, bounds=[-1, 1])
        players = []
        for own in self.owned:
            rows, part = self.M[own].copy(), slice(own[0], own[-1] + 1)
            rows[:, own] /= 2
            cost = x[part] @ (rows @ x + self.N[own] @ p + self.q[own])
            players.append(vc.Player(x[part], cp.Minimize(cost)))
        game = vc.Game(players, [self.A @ x <= self.b])
        cost = -x @ (self.N @ p) if self.is_revenue else self.g @ x + self.h @ p
        result = vc.Problem(cp.Minimize(cost), game, choose=[p]).solve(verbose=False)
        assert result.status == "optimal", result.message
        return result.value

    def with_peer(self) -> float:
        from nashopt import GNEP_LQ

        n, matrices = len(self.q), []
        for own in self.owned:
            Q = np.zeros((n, n))
            Q[own], Q[:, own] = self.M[own], self.M[own].T
            matrices.append(Q)
        found = GNEP_LQ(
            [len(own) for own in self.owned],
            matrices,
            [self.q] * 5,
            [self.N] * 5,
            lb=np.zeros(n),
            ub=np.ones(n),
            pmin=-np.ones(2),
            pmax=np.ones(2),
            A=self.A,
            b=self.b,
            S=np.zeros((len(self.b), 2)),
            D_pwa=self.g[None],
            E_pwa=self.h[None],
            h_pwa=np.zeros(1),
            variational=True,
        ).solve(solver_options={"time_limit": PEERS_SECONDS})
        return np.inf if not found else float(self.g @ found.x + self.h @ found.p)

    def check(self, value: float) -> None:
        """No answer beats the first, which is vicon's. A peer that is cut off may fall short."""
        self.value = value if self.value is None else self.value
        assert value >= self.value - 1e-5 * abs(self.value)
