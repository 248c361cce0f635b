"""Small affine leader problems, their optimum by enumerating active sets, and restatements."""

from dataclasses import dataclass
from itertools import combinations

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import vicon as vc

WAYS = ("base level", "loose bound", "constant", "repeated row", "permutation", "noise", "units")


@dataclass
class Enumerated:
    """F = M x + N p + q over A x <= b + B p. With w = (x, p), the leader minimises
    g' w + w' H w / 2 subject to 0 <= p <= top and G w <= h.
    """

    M: np.ndarray
    N: np.ndarray
    q: np.ndarray
    A: np.ndarray
    B: np.ndarray
    b: np.ndarray
    top: np.ndarray
    G: np.ndarray
    h: np.ndarray
    g: np.ndarray
    H: np.ndarray

    @staticmethod
    def draw(rng):
        """Whole numbers make ties, degenerate corners and choices without an equilibrium common."""

        def whole(*shape):
            return rng.integers(-2, 3, shape).astype(float)

        is_strong = rng.random() < 0.7
        n, k = rng.integers(1, 4 if is_strong else 3), rng.integers(1, 4)
        m, root, twist = rng.integers(0, 3), whole(rng.integers(0, n + 1), n), whole(n, n)
        M = root.T @ root + (twist - twist.T) * (rng.random() < 0.6) + is_strong * np.eye(n)
        A = np.vstack([-np.eye(n), np.eye(n), whole(m, n)])
        B = np.vstack([np.zeros((2 * n, k)), whole(m, k) * (rng.random() < 0.7)])
        b = np.r_[np.zeros(n), rng.integers(1, 4, n), rng.integers(-1, 5, m)]
        count, half = int(rng.random() < 0.4), whole(n + k, n + k)
        H = [0 * half, half + half.T, half.T @ half][rng.integers(3) * is_strong]
        top, G, h = rng.integers(1, 4, k) * 1.0, whole(count, n + k), whole(count) + 1
        return Enumerated(M, whole(n, k), 2 * whole(n), A, B, b, top, G, h, whole(n + k), H)

    def optimum(self):
        """It is infinite if no choice is allowed."""
        n, m = self.A.shape[1], len(self.b)
        is_regular = np.linalg.eigvalsh(self.M + self.M.T).min() > 0.5
        sets = (list(held) for size in range(n + 1) for held in combinations(range(m), size))
        return min(map(self._on_piece if is_regular else self._by_program, sets))

    def _by_program(self, held):
        """For a linear cost, a program in (x, p, multipliers)."""
        rows, count = np.c_[self.A, -self.B], len(held)
        found = linprog(
            np.r_[self.g, np.zeros(count)],
            np.pad(np.vstack([rows, self.G]), ((0, 0), (0, count))),
            np.r_[self.b, self.h],
            np.block([[self.M, self.N, self.A[held].T], [rows[held], np.zeros((count, count))]]),
            np.r_[-self.q, self.b[held]],
            [(None, None)] * len(self.q) + [(0, top) for top in self.top] + [(0, None)] * count,
        )
        return found.fun if found.status == 0 else np.inf

    def _on_piece(self, held):
        """The response is affine in p, and the cost is stationary on some face of the piece."""
        (n, k), A = self.N.shape, self.A[held]
        if held and np.linalg.matrix_rank(A) < len(held):
            return np.inf
        system = np.block([[self.M, A.T], [A, np.zeros((len(held),) * 2)]])
        right = np.block([[-self.N, -self.q[:, None]], [self.B[held], self.b[held, None]]])
        x, prices = np.split(np.linalg.solve(system, right), [n])
        p, one = np.eye(k, k + 1), np.eye(k + 1)[k]
        w = np.vstack([x, p])
        limits = np.vstack([np.c_[self.A, -self.B], self.G]) @ w
        limits -= np.outer(np.r_[self.b, self.h], one)
        rows = np.vstack([limits, -prices, -p, p - np.outer(self.top, one)])
        slope = w[:, :k].T @ (self.H @ w + np.outer(self.g, one))
        moving, best = np.flatnonzero(np.abs(rows[:, :k]).max(axis=1) > 1e-9), np.inf
        for face in (list(face) for size in range(k + 1) for face in combinations(moving, size)):
            normals = rows[face, :k]
            matrix = np.block([[slope[:, :k], normals.T], [normals, np.zeros((len(face),) * 2)]])
            if abs(np.linalg.det(matrix)) > 1e-12:
                v = np.r_[np.linalg.solve(matrix, -np.r_[slope[:, k], rows[face, k]])[:k], 1]
                if (rows @ v).max() <= 1e-9:
                    best = min(best, self.cost(w @ v))
        return best

    def cost(self, w):
        return self.g @ w + w @ self.H @ w / 2

    def restate(self, ways, rng):
        """The Problem, the original w as an expression, and the objective's factor and constant."""
        n, k = self.N.shape

        def noisy(data):
            return data * (1 + ("noise" in ways) * 2e-16 * rng.integers(-1, 2, np.shape(data)))

        def power(way, low, high, size=None):
            return 10.0 ** rng.integers(low, high + 1, size) if way in ways else None

        base = power("base level", 2, 6) or 0.0
        unit = power("units", -4, 4, n + k) if "units" in ways else np.ones(n + k)
        order = rng.permutation(n) if "permutation" in ways else np.arange(n)
        u, t = cp.Variable(n, name="u"), cp.Parameter(k, name="t")
        x, p = cp.multiply(1 / unit[:n], u[order]) - base, cp.multiply(1 / unit[n:], t) - base
        w, held = cp.hstack([x, p]), []
        limits = [p >= 0, p <= self.top] + ([noisy(self.G) @ w <= self.h] if len(self.h) else [])
        for _ in range(1 + ("repeated row" in ways)):
            rows = power("units", -4, 4, len(self.b)) if "units" in ways else np.ones(len(self.b))
            A, B = (noisy(rows[:, None] * matrix) for matrix in (self.A, self.B))
            held.append(A @ x <= noisy(rows * self.b) + B @ p)
        if far := power("loose bound", 3, 8):
            held.append(cp.sum(x) <= far)
            limits += [x >= -far, cp.sum(p) <= far]
        F = noisy(self.M) @ x + noisy(self.N) @ p + noisy(self.q)
        money, factor = power("units", -6, 6) or 1.0, power("units", -6, 6) or 1.0
        model = vc.VI({u: cp.multiply(money / unit[:n], F)[np.argsort(order)]}, held)
        constant = power("constant", 2, 6) or 0.0
        cost = self.g @ w + (w @ (self.H @ w) / 2 if self.H.any() else 0) + constant
        return (
            vc.Problem(cp.Minimize(factor * cost), model, limits, choose=[t]),
            w,
            factor,
            constant,
        )
