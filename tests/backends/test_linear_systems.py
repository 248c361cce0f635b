"""Orders, fill counts and solvers, against dense elimination."""

import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sparse

from vicon.backends import factors, ordering
from vicon.backends.elimination import Pattern
from vicon.backends.threads import interruptible
from vicon.interrupts import Clock, Stop, limited
from vicon.numeric.jacobian import Jacobian


def random_graph(size, links, seed=0):
    rng = np.random.default_rng(seed)
    ends = rng.integers(size, size=(2, int(links * size)))
    return sparse.csr_array((rng.uniform(0.5, 1.5, ends.shape[1]), tuple(ends)), (size, size))


def grid(side):
    line = sparse.diags_array([-1.3, 2.0, -0.7], offsets=[-1, 0, 1], shape=(side, side))
    return sparse.csr_array(sparse.kronsum(line, line))


def backward_error(matrix, x, b):
    return np.abs(matrix @ x - b).max() / (abs(matrix) @ np.abs(x) + np.abs(b)).max()


@pytest.mark.parametrize("seed", range(12))
def test_column_counts_are_those_of_elimination_by_hand(seed):
    size = 5 + 7 * seed
    entries = random_graph(size, 0.3 + seed / 5, seed).tocoo()
    filled = (entries + entries.T).toarray() != 0
    for k in range(size):
        below = k + 1 + np.flatnonzero(filled[k + 1 :, k])
        filled[np.ix_(below, below)] = True
    counts = ordering.column_counts(entries.row, entries.col, size)
    assert counts.tolist() == np.tril(filled, -1).sum(axis=0).tolist()


def test_a_tree_is_ordered_without_fill():
    children = np.arange(1, 2000)
    parents = np.random.default_rng(0).integers(children)
    tree = sparse.csr_array((np.ones(1999), (children, parents)), (2000, 2000))
    assert factors.fill(tree) == 2000 + 1999


def test_only_a_large_random_graph_fills_in():
    assert Jacobian(random_graph(20_000, 3)).fills_in
    assert not Jacobian(random_graph(20_000, 0.7)).fills_in
    assert not Jacobian(random_graph(600, 3)).fills_in
    assert not Jacobian(grid(100)).fills_in


@pytest.mark.parametrize("links", [0.5, 1.5, 4])  # independent sets, SuperLU, and a dense tail
@pytest.mark.parametrize("least", [1.0, 1e-13])
def test_a_skew_matrix_is_solved_with_any_positive_diagonal(links, least):
    rng, half = np.random.default_rng(1), random_graph(1200, links)
    diagonal = 10 ** rng.uniform(np.log10(least), 20, 1200)
    diagonal[::3] = least
    b = rng.standard_normal(1200)
    x = Jacobian(half - half.T).plus(diagonal).solver()(b)
    assert backward_error(half - half.T + sparse.diags_array(diagonal), x, b) < 1e-11


def test_factors_with_a_dense_tail_need_no_refinement():
    matrix = sparse.coo_array(random_graph(1200, 4) + 20 * sparse.eye_array(1200))
    pattern, places = Pattern.merged(matrix.row, matrix.col, matrix.shape)
    x = np.arange(1200.0)
    solve = factors.Analysis(pattern).factors(np.bincount(places, matrix.data))
    np.testing.assert_allclose(solve(matrix @ x), x, atol=1e-9)


def test_a_matrix_that_needs_pivoting_gets_it():
    order = np.random.default_rng(0).permutation(900)
    matrix, x = grid(30)[order], np.linspace(1, 2, 900)
    np.testing.assert_allclose(Jacobian(matrix).solver()(matrix @ x), x, rtol=1e-9)


@pytest.mark.parametrize("size", [3, 400])
def test_a_singular_matrix_gives_nan(size):
    matrix = sparse.diags_array(np.arange(float(size)), format="csr")
    assert np.isnan(Jacobian(matrix).solver()(np.ones(size))).any()


def test_a_matrix_that_fills_in_is_solved_by_iteration():
    half, x = random_graph(20_000, 3), np.linspace(1, 2, 20_000)
    matrix = Jacobian(half - half.T).plus(np.full(20_000, 2.0))
    np.testing.assert_allclose(matrix.solver()(matrix @ x), x, rtol=1e-8)
    assert "analysis" not in vars(Jacobian(half - half.T).lifted.structure)


def test_a_long_call_is_abandoned_at_the_time_limit():
    release = threading.Event()
    with limited(Clock(0.1)), pytest.raises(Stop, match="time limit"):
        interruptible(release.wait)
    release.set()


def test_a_long_call_hands_over_its_value_or_its_error():
    assert interruptible(lambda: 3).value == 3
    with pytest.raises(ZeroDivisionError):
        interruptible(lambda: 1 / 0)


def test_factors_made_in_a_thread_solve(monkeypatch):
    monkeypatch.setattr(factors, "_LONG_WORK", 0)
    matrix, x = grid(30), np.linspace(1, 2, 900)
    for stored in (matrix, matrix.toarray()):
        np.testing.assert_allclose(Jacobian(stored).solver()(matrix @ x), x, rtol=1e-9)


def test_exact_cancellation_and_factors_that_outlive_the_program_leave_it_whole():
    """The blocks have rank one, so their columns cancel to exact zeros."""
    script = """
import numpy as np, scipy.sparse as sparse
from vicon.backends import factors
from vicon.backends.elimination import Pattern
factors._LONG_WORK = 0
matrix = sparse.coo_array(sparse.kron(sparse.eye_array(60), np.full((10, 10), 2.0**40)))
pattern, places = Pattern.merged(matrix.row, matrix.col, matrix.shape)
solve = factors.Analysis(pattern).factors(np.bincount(places, matrix.data))
print(np.allclose(matrix @ solve(np.ones(600)), 1))
"""
    environment = os.environ | {"MALLOC_PERTURB_": "165"}
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert (run.returncode, run.stdout.strip(), run.stderr) == (0, b"True", b"")


def test_a_program_waits_at_its_end_for_work_that_it_abandoned():
    script = """
import atexit, threading, time
from vicon.backends.threads import interruptible
from vicon.interrupts import Clock, Stop, limited
ending = threading.Event()
atexit.register(ending.set)
def work():
    clock.time_limit = 0
    ending.wait()
    time.sleep(1)
    print("finished")
try:
    with limited(clock := Clock()):
        interruptible(work)
except Stop as stop:
    print(stop.status)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True)
    assert (run.returncode, run.stdout.split()) == (0, [b"time_limit", b"finished"])
