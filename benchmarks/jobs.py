"""The benchmark's models, each with a planted or an independent answer.

A job's `with_vicon` and `with_peer` start from NumPy data, and do all that a user would: declare,
derive, check monotonicity and solve. `check` raises unless their answer is right.
"""

from __future__ import annotations

import itertools

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import svds

import vicon as vc


def solved(model: vc.VI, expression: cp.Expression) -> np.ndarray:
    assert model.check_monotonicity().verdict in ("monotone", "strongly_monotone")
    result = model.solve(verbose=False)
    assert result.status == "optimal", result.message
    return result[expression]


class Planted:
    answer: np.ndarray

    def check(self, x: np.ndarray) -> None:
        np.testing.assert_allclose(x, self.answer, rtol=0, atol=1e-6 * np.abs(self.answer).max())


class QuadraticGame(Planted):
    """F = Mx + c in boxes. A fifth of the bounds and half of the shared rows bind."""

    def __init__(self, size: int, rows: int, players: int = 10, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.size, self.width = size, size // players
        self.blocks = [slice(k, k + self.width) for k in range(0, size, self.width)]
        root, twist = rng.standard_normal((2, size, size)) / np.sqrt(size)
        for own in self.blocks:
            twist[own, own] = 0
        self.matrix = root @ root.T + 0.1 * np.eye(size) + twist - twist.T
        self.answer = x = np.clip(rng.uniform(-1.25, 1.25, size), -1, 1)
        self.rows, binds = rng.standard_normal((rows, size)), np.arange(rows) % 2 == 0
        self.rhs = self.rows @ x + ~binds * rng.uniform(0.5, 2, rows)
        force = self.rows.T @ (binds * rng.uniform(0.1, 1, rows))
        self.linear = -self.matrix @ x - force - np.trunc(x) * rng.uniform(0.1, 1, size)

    def with_vicon(self) -> np.ndarray:
        x, players = cp.Variable(self.size), []
        for own in self.blocks:
            rows, mine = self.matrix[own].copy(), x[own]
            rows[:, own] /= 2
            cost = mine @ (rows @ x + self.linear[own])
            players.append(vc.Player(mine, cp.Minimize(cost), [mine >= -1, mine <= 1]))
        return solved(vc.Game(players, shared=[self.rows @ x <= self.rhs]), x)

    def with_peer(self) -> np.ndarray:
        from nashopt import GNEP_LQ

        squares = []
        for own in self.blocks:
            squares.append(square := np.zeros((self.size, self.size)))
            square[:, own], square[own] = self.matrix[own].T, self.matrix[own]
        count, ones = len(self.blocks), np.ones(self.size)
        sets = {"lb": -ones, "ub": ones, "A": self.rows, "b": self.rhs}
        game = GNEP_LQ(
            *([self.width] * count, squares, [self.linear] * count),
            **sets,
            variational=True,
            solver="dr_daqp",
        )
        return game.solve().x


class Cournot(Planted):
    """Isoelastic demand, and each firm's own cost exponent. The unit costs plant the answer."""

    def __init__(self, firms: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.exponents, self.answer = rng.uniform(1.5, 2.5, firms), rng.uniform(2, 8, firms)
        q, total = self.answer, self.answer.sum()
        self.demand = 50 * total ** (1 / 1.1)
        self.unit_costs = 50 * (1 - q / (1.1 * total)) - q ** (self.exponents - 1)

    def cost(self, firm, own, total, demand):
        p = float(self.exponents[firm])
        return self.unit_costs[firm] * own + own**p / p - demand * own * total ** (-1 / 1.1)

    def declare(
        self, demand: float | cp.Parameter, tax: cp.Parameter | None = None
    ) -> tuple[vc.Game, cp.Variable]:
        q = cp.Variable(len(self.answer))
        firms = []
        for i in range(q.size):
            cost = self.cost(i, q[i], cp.sum(q), demand)
            cost = cost if tax is None else cost + tax * q[i]
            firms.append(vc.Player(q[i], cp.Minimize(cost), [q[i] >= 0]))
        return vc.Game(firms), q

    def with_vicon(self) -> np.ndarray:
        return solved(*self.declare(self.demand))

    def with_peer(self) -> np.ndarray:
        from nashopt import GNEP

        count = len(self.answer)
        costs = [lambda q, i=i: self.cost(i, q[i], q.sum(), self.demand) for i in range(count)]
        game = GNEP([1] * count, costs, lb=np.zeros(count))
        return np.asarray(game.solve(x0=np.ones(count), verbose=0).x)


class MatrixGame:
    """A zero-sum game. If `spread` is positive, rows and columns are scaled by up to 10**spread."""

    def __init__(self, size: int, spread: float = 0, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        left, right = 10 ** rng.uniform(-spread, spread, (2, size))
        self.matrix = left[:, None] * rng.standard_normal((size, size)) * right

    def with_vicon(self) -> np.ndarray:
        x, y = (cp.Variable(size, nonneg=True) for size in self.matrix.shape)
        payoff = x @ (self.matrix @ y)
        row = vc.Player(x, cp.Maximize(payoff), [cp.sum(x) == 1])
        column = vc.Player(y, cp.Minimize(payoff), [cp.sum(y) == 1])
        return solved(vc.Game([row, column]), cp.vstack([x, y]))

    def with_peer(self) -> np.ndarray:
        size = len(self.matrix)
        ones, last = np.ones((size, 1)), np.r_[np.zeros(size), 1]
        bounds = [(0, None)] * size + [(None, None)]
        found = linprog(
            -last, np.hstack([-self.matrix.T, ones]), np.zeros(size), [1 - last], [1], bounds
        )
        return np.array([found.x[:size], -found.ineqlin.marginals])

    def check(self, strategies: np.ndarray) -> None:
        """Neither side gains by any pure strategy."""
        x, y = strategies
        assert strategies.min() >= -1e-6  # HiGHS stops at a tolerance of 1e-7
        np.testing.assert_allclose(strategies.sum(axis=1), 1, rtol=1e-6)
        gap = (self.matrix @ y).max() - (x @ self.matrix).min()
        assert gap <= 1e-5 * (x @ np.abs(self.matrix) @ y), gap


class SparseLcp(Planted):
    """A game on a random network with about five links a player, as a complementarity problem."""

    def __init__(self, size: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        ends = rng.integers(size, size=(2, 5 * size // 2))
        links = sparse.csr_array((rng.uniform(0.5, 1, ends.shape[1]), tuple(ends)), (size, size))
        both = links + links.T
        self.matrix = sparse.diags_array(both.sum(axis=1) + 0.1) - both + links - links.T
        self.answer = np.maximum(draw := rng.standard_normal(size), 0)
        self.offset = np.maximum(-draw, 0) - self.matrix @ self.answer

    def with_vicon(self) -> np.ndarray:
        x = cp.Variable(len(self.answer))
        return solved(vc.VI({x: self.matrix @ x + self.offset}, [x >= 0]), x)


class CournotPopulation(Cournot):
    """The same market with `Players`. A power takes one exponent, so costs differ in scale."""

    def __init__(self, firms: int, seed: int = 0) -> None:
        super().__init__(firms, seed)
        q, self.scales = self.answer, self.exponents - 1
        self.unit_costs = 50 * (1 - q / (1.1 * q.sum())) - self.scales * q**0.8

    def with_vicon(self) -> np.ndarray:
        q = cp.Variable(len(self.answer), nonneg=True)
        price = self.demand * cp.sum(q) ** (-1 / 1.1)
        costs = cp.multiply(self.unit_costs - price, q) + cp.multiply(self.scales / 1.8, q**1.8)
        return solved(vc.Game([vc.Players(q, minimize=costs)]), q)


class RandomNetwork:
    """A nearly skew complementarity problem on a random graph, whose factors fill in."""

    def __init__(self, size: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        ends = rng.integers(size, size=(2, 3 * size))
        links = sparse.csr_array((rng.uniform(0.5, 1.5, 3 * size), tuple(ends)), (size, size))
        both = links + links.T
        laplacian = sparse.diags_array(both.sum(axis=1)) - both
        self.matrix = sparse.csr_array(0.02 * laplacian + links - links.T)
        x = np.maximum(rng.standard_normal(size), 0)
        self.offset = (x == 0) * rng.uniform(0.1, 1, size) - self.matrix @ x

    def with_vicon(self) -> np.ndarray:
        x = cp.Variable(len(self.offset), nonneg=True)
        return solved(vc.VI({x: self.matrix @ x + self.offset}), x)

    def with_peer(self) -> np.ndarray:
        """Plain extragradient steps of length 0.9 / |M|, to a natural residual of 1e-9."""
        matrix, offset, x = self.matrix, self.offset, np.zeros(len(self.offset))
        step = 0.9 / svds(matrix, 1, tol=0.01, return_singular_vectors=False, random_state=0)[0]
        for count in itertools.count():
            force = matrix @ x + offset
            if count % 50 == 0 and np.abs(np.minimum(x, force)).max() <= 1e-9:
                break
            ahead = np.maximum(x - step * force, 0)
            x = np.maximum(x - step * (matrix @ ahead + offset), 0)
        return x

    def check(self, x: np.ndarray) -> None:
        assert np.abs(np.minimum(x, self.matrix @ x + self.offset)).max() <= 1e-9
