"""Small monotone models whose equilibria are known exactly, and other ways to state them.

    python tests/selection/restated.py 1500

runs that many seeds of each of the two kinds, and counts right answers, refusals and wrong claims.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from itertools import combinations

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog, nnls

import vicon as vc

CHANGES = ("base level", "loose bound", "constant", "repeated row", "permutation", "noise", "units")


@dataclass
class Model:
    """F = M x + q over x >= 0, A x <= b and E x = 1, in whole numbers."""

    M: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray


def random_model(rng):
    """Its feasible set is bounded."""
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


def larger_model(rng):
    """A model whose equilibria may go on for ever, and one of them with its multipliers."""
    n, m = rng.integers(2, 13), rng.integers(0, 5)
    B, K = rng.integers(-1, 2, (rng.integers(0, n // 2 + 1), n)), rng.integers(-1, 2, (n, n))
    K *= rng.random((n, n)) < 0.7 / n
    M, point, A = B.T @ B + K - K.T, rng.integers(0, 3, n), rng.integers(-2, 3, (m, n))
    slack = rng.integers(0, 2, m)
    prices = (slack == 0) * rng.integers(0, 2, m)
    q = (point == 0) * rng.integers(0, 2, n) - M @ point - A.T @ prices
    return Model(M, q, A, A @ point + slack, np.zeros((0, n))), np.r_[point, prices]


def least_and_dimension(model, known):
    """A function that minimises over the equilibria, and the dimension of their set.

    The solutions of a monotone LCP (N, r) are its feasible points that share (N + N') z and r @ z
    with any one of them (Adler and Gale).
    """
    n, m = len(model.q), len(model.b)
    N, r = np.block([[model.M, model.A.T], [-model.A, np.zeros((m, m))]]), np.r_[model.q, model.b]
    shared = np.vstack([N + N.T, r])

    def solve(cost, most=None):
        return linprog(np.r_[cost, np.zeros(m)], -N, r, shared, shared @ known, (0, most))

    ways = [known[:n] * 0]
    while True:  # look for a move at right angles to those found so far
        basis = np.linalg.svd(ways)[2][np.linalg.matrix_rank(ways, 1e-7) :]
        cost = np.random.default_rng(0).normal(size=len(basis)) @ basis
        moves = [solve(sign * cost, 9).x[:n] - known[:n] for sign in (1, -1)]
        if abs(cost @ (move := max(moves, key=lambda move: abs(cost @ move)))) < 1e-7:
            break
        ways.append(move)
    return (lambda cost: -np.inf if (found := solve(cost)).status else found.fun), len(ways) - 1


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


def is_close(found, expected):
    return np.shape(found) == np.shape(expected) and np.allclose(found, expected, 0, 1e-5)


def is_selected(vi, cost, side, truth, constant):
    """Whether the least (0) or the greatest (1) cost is right. Raises if nothing is claimed."""
    result = vc.Problem((cp.Minimize, cp.Maximize)[side](cost + constant), vi).solve(verbose=False)
    if result.status in ("unbounded", "no_equilibrium"):
        return result.value == result.bound == truth
    allowed = 1e-5 * max(1, abs(truth) if np.isfinite(truth) else 0)
    if result.bound is not None and (-1) ** side * (result.bound - constant - truth) > allowed:
        return False
    if result.status != "optimal":
        raise vc.ModelError(result.message)
    return abs(result.value - constant - truth) <= allowed


def small_questions(rng, choose):
    model = random_model(rng)
    truth, n, changes = exact_vertices(model), len(model.q), choose(CHANGES)
    vi, u, x = restate(model, changes, rng)
    Q, c = rng.integers(-2, 3, (n, n)), rng.integers(-3, 4, n)
    constant = 10.0 ** rng.integers(2, 7) * ("constant" in changes)
    cost, ends = x @ (Q @ x) + c @ x, quadratic_range(Q, c, truth)

    def vertices():
        found = []
        for vertex in vi.equilibria().vertices():
            u.value = vertex[u]
            found.append(x.value)
        return len(found) == len(truth) and all(any(is_close(f, t) for f in found) for t in truth)

    dimension = np.linalg.matrix_rank(truth - truth[0], 1e-9)
    return {
        "dimension": lambda: vi.equilibria().dimension == dimension,
        "vertices": vertices,
        "range": lambda: is_close(vi.equilibria().range(x), [truth.min(axis=0), truth.max(axis=0)]),
        "best": lambda: is_selected(vi, cost, 0, ends[0], constant),
        "worst": lambda: is_selected(vi, cost, 1, ends[1], constant),
    }


def larger_questions(rng, choose):
    model, known = larger_model(rng)
    (least, dimension), n = least_and_dimension(model, known), len(model.q)
    # A bound, however loose, would change a set that has none.
    changes = choose([change for change in CHANGES if change != "loose bound"])
    vi, _, x = restate(model, changes, rng)
    C, constant = rng.integers(-3, 4, (2, n)), 10.0 ** rng.integers(2, 7) * ("constant" in changes)
    C = np.vstack([C, np.eye(n)[:3]])
    ends = np.array([[sign * least(sign * c) for c in C] for sign in (1, -1)])
    return {
        "dimension": lambda: vi.equilibria().dimension == dimension,
        "range": lambda: is_close(vi.equilibria().range(C @ x), ends),
        "best": lambda: is_selected(vi, C[0] @ x, 0, ends[0, 0], constant),
        "worst": lambda: is_selected(vi, C[0] @ x, 1, ends[1, 0], constant),
    }


def trial(seed, changes=None, questions=small_questions):
    """For each question: "right", "wrong", or why it was refused.

    By default the model is restated in up to three ways at once, drawn at random.
    """
    rng, answers = np.random.default_rng(seed), {}

    def choose(allowed):
        if changes is None:
            return rng.choice(allowed, rng.integers(1, 4), replace=False).tolist()
        return [change for change in changes if change in allowed]

    for name, question in questions(rng, choose).items():
        with warnings.catch_warnings():
            warnings.simplefilter("error", vc.ConvergenceWarning)
            try:
                answers[name] = "right" if question() else "wrong"
            except (vc.ModelError, vc.ConvergenceWarning) as reason:
                is_false = isinstance(reason, vc.NotMonotoneError) or "is empty" in str(reason)
                is_false |= "(no_equilibrium)" in str(reason)
                answers[name] = "wrong" if is_false else f"refused: {reason}"
    return answers


def survey(seeds, changes=None, questions=small_questions):
    totals = Counter()
    for seed in seeds:
        answers = trial(seed, changes, questions)
        verdicts = {answer.split(":")[0] for answer in answers.values()}
        totals[max(verdicts, key=["right", "refused", "wrong"].index)] += 1
        if verdicts != {"right"}:
            print(seed, {k: v[:130] for k, v in answers.items() if v != "right"}, flush=True)
    print(questions.__name__, dict(totals))


if __name__ == "__main__":
    for kind in (small_questions, larger_questions):
        survey(range(*map(int, sys.argv[1:])), questions=kind)
