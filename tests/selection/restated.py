"""Small monotone models whose equilibria are known exactly, and other ways to state them.

    python tests/selection/restated.py 3000

runs that many seeds, and counts right answers, refusals and wrong claims.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

import vicon as vc

CHANGES = ("base level", "loose bound", "constant", "repeated row", "permutation", "noise", "units")


@dataclass
class Model:
    """F = M x + q over x >= 0, A x <= b and E x = 1, in whole numbers. The set is bounded."""

    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray


def random_model(rng):
    if rng.random() < 0.35:  # a matrix game
        m, n = rng.integers(2, 4, 2)
        pay = rng.integers(-1, 3, (m, n)) * (rng.random((m, n)) < 0.6)
        M = np.block([[np.zeros((m, m)), pay], [-pay.T, np.zeros((n, n))]])
        sums = np.repeat(np.eye(2), [m, n], axis=1)
        return Model(M, np.zeros(m + n), np.zeros((0, m + n)), np.zeros(0), sums)
    n = rng.integers(2, 5)
    B, K = rng.integers(-1, 2, (rng.integers(0, 3), n)), rng.integers(-1, 2, (n, n))
    K *= rng.random((n, n)) < 0.25
    M, point = B.T @ B + K - K.T, rng.integers(0, 3, n)
    A = np.vstack([np.ones(n), rng.integers(-1, 3, (rng.integers(0, 7 - n), n))])
    slack = rng.integers(0, 3, len(A))
    prices = (slack == 0) * rng.integers(0, 2, len(A))
    q = (point == 0) * rng.integers(0, 2, n) - M @ point - A.T @ prices
    return Model(M, q, A, A @ point + slack, np.zeros((0, n)))


def exact_vertices(model):
    """From each basic solution of the KKT conditions, which Cramer's rule makes a fraction."""
    n, k = len(model.q), len(model.E)
    G, h = np.vstack([-np.eye(n), model.A]), np.r_[np.zeros(n), model.b]
    m = len(G)
    always = np.block([[model.M, G.T, model.E.T], [model.E, np.zeros((k, m + k))]])
    zero = np.block([[G, np.zeros((m, m + k))], [np.zeros((m, n)), -np.eye(m), np.zeros((m, k))]])
    limits, chosen = np.r_[h, np.zeros(m)], np.array(list(combinations(range(2 * m), m)))
    systems = np.concatenate([np.tile(always, (len(chosen), 1, 1)), zero[chosen]], axis=1)
    sides = np.c_[np.tile(np.r_[-model.q, np.ones(k)], (len(chosen), 1)), limits[chosen]]
    below = np.abs(np.round(np.linalg.det(systems)))
    systems, sides, below = systems[below > 0], sides[below > 0], below[below > 0, None]
    above = np.round(np.linalg.solve(systems, sides[..., None])[..., 0] * below)
    gaps = limits * below - above @ zero.T
    solves = (gaps >= 0).all(axis=1) & ~(gaps[:, :m] * gaps[:, m:]).any(axis=1)
    found = {
        tuple(Fraction(int(entry), int(d[0])) for entry in z[:n])
        for z, d in zip(above[solves], below[solves], strict=True)
    }
    points = np.c_[np.array(sorted(found), float), np.ones(len(found))]
    others = (np.delete(points, i, axis=0) for i in range(len(points)))
    is_extreme = [not len(o) or nnls(o.T, p)[1] > 1e-9 for o, p in zip(others, points, strict=True)]
    return points[is_extreme, :-1]


def quadratic_range(Q, c, vertices):
    """Over the stationary points of every simplex that the vertices span."""
    values = []
    for count in range(1, np.linalg.matrix_rank(vertices - vertices[0], 1e-9) + 2):
        for corners in map(np.array, combinations(vertices, count)):
            ways = corners[1:] - corners[0]
            slope = ways @ ((Q + Q.T) @ corners[0] + c)
            shares = np.linalg.lstsq(ways @ (Q + Q.T) @ ways.T, -slope, 1e-12)[0]
            if (shares >= 0).all() and shares.sum() <= 1:
                x = corners[0] + shares @ ways
                values.append(x @ Q @ x + c @ x)
    return min(values), max(values)


def restate(model, changes, rng):
    """The VI, its variable, and the expression that stands for the model's own x."""
    n = len(model.q)

    def noisy(data):
        return data * (1 + 2.2e-16 * rng.integers(-1, 2, np.shape(data)) * ("noise" in changes))

    def scales(count, most):
        return 10 ** (rng.uniform(-most, most, count) * ("units" in changes))

    order = rng.permutation(n) if "permutation" in changes else np.arange(n)
    level = 10.0 ** rng.integers(2, 7) * ("base level" in changes)
    M, A, b, unit = model.M, model.A, model.b, scales(n, 4)
    if "constant" in changes and len(model.E):
        across = np.outer(*model.E)
        M = M + 10.0 ** rng.integers(2, 5 if level else 9) * (across - across.T)
    if "repeated row" in changes:
        A, b = np.vstack([A, 3 * A[:1], -np.eye(n)[:1]]), np.r_[b, 3 * b[:1], 0]
    u = cp.Variable(n)
    x = cp.multiply(unit, u[order]) - level
    F = scales(1, 4) * cp.multiply(unit, noisy(M) @ x + noisy(model.q))
    weights = scales(len(b), 3)
    held = [x >= 0]
    held += [noisy(weights[:, None] * A) @ x <= noisy(weights * b)] if len(b) else []
    held += [
        noisy(model.E) @ x == 1 for _ in range(1 + ("repeated row" in changes)) if len(model.E)
    ]
    held += [x <= 10.0 ** rng.integers(3, 9)] * ("loose bound" in changes)
    held = [held[i] for i in rng.permutation(len(held))]
    return vc.VI({u: F[np.argsort(order)]}, held), u, x


def trial(seed, changes=None):
    """For each question: "right", "refused" or "wrong"."""
    rng = np.random.default_rng(seed)
    model = random_model(rng)
    truth, n = exact_vertices(model), len(model.q)
    if changes is None:
        changes = rng.choice(CHANGES, rng.integers(1, 4), replace=False).tolist()
    vi, u, x = restate(model, changes, rng)
    Q, c = rng.integers(-2, 3, (n, n)), rng.integers(-3, 4, n)
    constant = 10.0 ** rng.integers(2, 7) * ("constant" in changes)
    cost, ends = x @ (Q @ x) + c @ x + constant, np.add(quadratic_range(Q, c, truth), constant)

    def is_close(found, expected):
        return np.shape(found) == np.shape(expected) and np.allclose(found, expected, 0, 1e-5)

    def vertices():
        found = []
        for vertex in vi.equilibria().vertices():
            u.value = vertex[u]
            found.append(x.value)
        return len(found) == len(truth) and all(any(is_close(f, t) for f in found) for t in truth)

    def selected(side):
        result = vc.Problem((cp.Minimize, cp.Maximize)[side](cost), vi).solve(verbose=False)
        if result.status in ("unbounded", "no_equilibrium"):
            return False
        if result.bound is not None and (-1) ** side * (result.bound - ends[side]) > 1e-5:
            return False
        if result.status != "optimal":
            raise vc.ModelError(result.message)
        return abs(result.value - ends[side]) <= 1e-5 * max(1, abs(ends[side] - constant))

    questions = {
        "dimension": lambda: (
            vi.equilibria().dimension == np.linalg.matrix_rank(truth - truth[0], 1e-9)
        ),
        "vertices": vertices,
        "range": lambda: is_close(vi.equilibria().range(x), [truth.min(axis=0), truth.max(axis=0)]),
        "best": lambda: selected(0),
        "worst": lambda: selected(1),
    }
    answers = {}
    for name, question in questions.items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", vc.ConvergenceWarning)
            try:
                answers[name] = "right" if question() else "wrong"
            except (vc.ModelError, vc.ConvergenceWarning) as reason:
                is_false = isinstance(reason, vc.NotMonotoneError) or "is empty" in str(reason)
                answers[name] = "wrong" if is_false else f"refused: {reason}"
    return changes, answers


if __name__ == "__main__":
    totals = Counter()
    for seed in range(*map(int, sys.argv[1:])):
        changes, answers = trial(seed)
        verdicts = {answer.split(":")[0] for answer in answers.values()}
        totals[max(verdicts, key=["right", "refused", "wrong"].index)] += 1
        if verdicts != {"right"}:
            print(
                seed, changes, {k: v[:130] for k, v in answers.items() if v != "right"}, flush=True
            )
    print(dict(totals))
