"""Small models with a planted equilibrium, and ways to restate them that change nothing real."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import vicon as vc

WAYS = ("base level", "loose bound", "constant", "repeated row", "permutation", "noise", "units")


@dataclass
class Planted:
    """F(x) = M x + q + cubic * x**3 over lower <= x <= upper, A x <= b and sum(x) == total."""

    M: np.ndarray
    q: np.ndarray
    cubic: np.ndarray
    A: np.ndarray
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    answer: np.ndarray
    is_unique: bool

    @staticmethod
    def draw(rng):
        """Whole numbers make ties and degenerate corners common."""
        n, m = rng.integers(2, 7), rng.integers(0, 4)
        root, twist = rng.integers(-2, 3, (rng.integers(0, n + 1), n)), rng.integers(-2, 3, (n, n))
        is_unique = rng.random() < 0.5
        M = root.T @ root + (twist - twist.T) * (rng.random() < 0.7) + is_unique * np.eye(n)
        x, cubic = rng.integers(0, 5, n) / 2, rng.integers(0, 2, n) * (rng.random() < 0.3)
        side = rng.integers(-1, 2, n)
        lower, upper = x - (side != -1) * rng.integers(1, 3, n), x + (side != 1) * 2.0
        A, binds = rng.integers(-2, 3, (m, n)).astype(float), rng.random(m) < 0.6
        force = A.T @ (binds * rng.integers(0, 3, m)) + side * rng.integers(0, 3, n)
        q = -M @ x - cubic * x**3 - force + rng.integers(-2, 3)
        return Planted(M, q, cubic, A, A @ x + ~binds, lower, upper, x, is_unique)

    def restate(self, ways, rng):
        """(model, its variable, x in terms of that variable, the variable's value at an x)"""
        n = len(self.q)

        def noisy(data):
            return data * (1 + ("noise" in ways) * 2e-16 * rng.integers(-1, 2, np.shape(data)))

        def power(way, low, high, size=None):
            return 10.0 ** rng.integers(low, high + 1, size) if way in ways else None

        base = power("base level", 2, 6) or 0.0
        unit = power("units", -4, 4, n) if "units" in ways else np.ones(n)
        order = rng.permutation(n) if "permutation" in ways else np.arange(n)
        lower, upper = self.lower.copy(), self.upper.copy()
        if (far := power("loose bound", 3, 8)) and self.is_unique:
            lower[lower < self.answer], upper[upper > self.answer] = -far, far
        u = cp.Variable(n)
        x, back = cp.multiply(1 / unit, u[order]) - base, np.argsort(order)

        def value(x):
            return ((x + base) * unit)[back]

        F = noisy(self.M) @ x + noisy(self.q) + (power("constant", 2, 6) or 0.0)
        F = F + cp.multiply(self.cubic, x**3) if self.cubic.any() else F
        held = [u >= value(lower), u <= value(upper), cp.sum(x) == noisy(self.answer.sum())]
        for _ in range(1 + ("repeated row" in ways) if len(self.b) else 0):
            rows = power("units", -4, 4, len(self.b)) if "units" in ways else np.ones(len(self.b))
            held.append(noisy(rows[:, None] * self.A) @ x <= noisy(rows * self.b))
        money = power("units", -6, 6) or 1.0
        return vc.VI({u: cp.multiply(money / unit, F)[back]}, held), u, x, value

    def error(self, x):
        """The distance to the answer if it is unique, and else the gap function, by HiGHS."""
        if self.is_unique:
            return np.abs(x - self.answer).max()
        F, total = self.M @ x + self.q + self.cubic * x**3, self.answer.sum()
        rows = (self.A, self.b) if len(self.b) else (None, None)
        best = linprog(F, *rows, np.ones((1, len(x))), [total], np.c_[self.lower, self.upper])
        broken = np.r_[self.A @ x - self.b, self.lower - x, x - self.upper, abs(x.sum() - total)]
        return max(F @ x - best.fun, broken.max())
