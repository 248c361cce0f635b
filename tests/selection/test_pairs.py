"""The global minimiser over complementary pairs, against the enumeration of active sets."""

from itertools import product

import numpy as np
import pytest

from vicon.certify.branching import Complementarity
from vicon.certify.objective import Objective
from vicon.interrupts import Clock
from vicon.linear_program import LinearProgram
from vicon.selection import branching
from vicon.selection.pairs import minimise


def followers(M, N, q, most=1.0):
    """0 <= y, M y + N p + q >= 0, complementary, with |p| <= most, in z = (y, p)."""
    n, k = N.shape
    lower, upper = (
        np.r_[np.zeros(n), np.full(k, -most)],
        np.r_[np.full(n, np.inf), np.full(k, most)],
    )
    program = LinearProgram.of(np.c_[M, N], row_lower=-q, lower=lower, upper=upper)
    places = np.c_[np.arange(n), n + k + np.arange(n)]
    return Complementarity(program, places, np.zeros((n, 2), bool))


def brute_force(M, N, q, Q, c):
    """The least cost over the stationary points of all faces, for |p| <= 1 and a bounded set."""
    (n, k), least = N.shape, np.inf
    A, eye = np.c_[M, N], np.eye(n + k)
    for pairs, ends in product(product(range(3), repeat=n), product((-1, 0, 1), repeat=k)):
        rows = [(eye[i], 0) for i in range(n) if pairs[i] != 0]
        rows += [(A[i], -q[i]) for i in range(n) if pairs[i] != 1]
        rows += [(eye[n + j], end) for j, end in enumerate(ends) if end]
        E, b = np.array([row for row, _ in rows]), np.array([level for _, level in rows])
        system = np.block([[Q, E.T], [E, np.zeros((len(b), len(b)))]])
        z = np.linalg.lstsq(system, np.r_[-c, b])[0][: n + k]
        slacks = np.r_[z[:n], A @ z + q, 1 - abs(z[n:]), -abs(E @ z - b)]
        if slacks.min() > -1e-9:
            least = min(least, c @ z + z @ Q @ z / 2)
    return least


def random_case(seed, kind, n=4, k=2):
    rng = np.random.default_rng(seed)
    M, N, q = rng.normal(size=(n, n)), rng.normal(size=(n, k)), rng.normal(size=n)
    B, c = rng.normal(size=(n + k, n + k)), rng.normal(size=n + k)
    if seed % 2:  # degenerate, and with a bounded set of solutions
        M, N, q, B, c = (np.round(part) for part in (abs(M) + np.eye(n), N, q, B, c))
    Q = {"linear": 0 * B, "convex": B[:3].T @ B[:3], "nonconvex": B + B.T}[kind]
    return M, N, q, Q, c


@pytest.mark.parametrize("kind", ["linear", "convex", "nonconvex"])
@pytest.mark.parametrize("seed", range(8))
def test_the_minimum_is_that_of_brute_force_in_any_units(seed, kind):
    M, N, q, Q, c = random_case(seed, kind)
    rng = np.random.default_rng(seed)
    u, rows = 10.0 ** rng.integers(-5, 6, (2, len(q)))
    units, scale = np.r_[u, 1e3, 1e3], 10.0 ** rng.integers(-6, 7)
    problem = followers(rows[:, None] * M / u, rows[:, None] * N / 1e3, rows * q, most=1e3)
    objective = Objective(scale * c / units, scale * Q / np.outer(units, units))
    found, expected = minimise(problem, objective, 1e-8), brute_force(M, N, q, Q, c)
    assert found.is_proved
    assert found.value / scale == pytest.approx(expected, abs=1e-7)
    assert found.bound / scale == pytest.approx(expected, abs=1e-7)


def test_a_system_whose_relaxation_has_points_is_proved_empty():
    M, q = np.array([[0.0, 1], [0, 1]]) + np.array([[-1, 0], [1, 0]]), np.array([-1.0, 1])
    found = minimise(followers(M, np.zeros((2, 0)), q), Objective(np.ones(2)), 1e-8)
    assert (found.is_empty, found.is_proved, found.z) == (True, True, None)


@pytest.mark.parametrize(
    ("slope", "matrix", "value"),
    [
        ([-1, 0], [[0, 0], [0, 0]], -np.inf),
        ([0, 0], [[0, -1], [-1, 0]], -np.inf),
        ([0, 1], [[2, 0], [0, 0]], -np.inf),
        ([-6, 0], [[2, 0], [0, 0]], -9),
        ([-2, 0], [[0, 1], [1, 0]], -1),
    ],
)
def test_rays(slope, matrix, value):
    """y = max(p, 0) for any p."""
    problem = followers(np.eye(1), -np.eye(1), np.zeros(1), most=np.inf)
    objective = Objective(np.array(slope), np.array(matrix))
    found = minimise(problem, objective, 1e-8)
    assert (found.is_proved, found.value) == (True, pytest.approx(value))
    if value == -np.inf:
        y, p = far = found.z + 1e6 * found.ray / abs(found.ray).max()
        assert y == pytest.approx(max(p, 0))
        assert objective(far) < -1e5


@pytest.mark.parametrize("kind", ["linear", "convex"])
def test_a_search_that_is_cut_off_keeps_its_start_and_its_bound(kind, monkeypatch):
    rng = np.random.default_rng(1)
    root, N = rng.normal(size=(10, 10)), rng.normal(size=(10, 3))
    problem = followers(root @ root.T + np.eye(10), N, rng.uniform(0, 1, 10))
    problem.program.upper[:10] = 10
    objective = Objective(-np.ones(13), np.eye(13) * (kind == "convex"))
    whole = minimise(problem, objective, 1e-8)
    clocks = iter([Clock()] * 3)
    monkeypatch.setattr(branching, "checkpoint", lambda: next(clocks, Clock(0)).check_time())
    found = minimise(problem, objective, 1e-8, starts=[np.full(13, 1e-7)])
    assert (found.ending, found.is_proved, whole.is_proved) == ("time_limit", False, True)
    assert -np.inf < found.bound < whole.value <= found.value <= 0
