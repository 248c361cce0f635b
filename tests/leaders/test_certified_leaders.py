"""The global searches against enumeration, and the covering against evidence that is false."""

import cvxpy as cp
import numpy as np
import pytest
from enumerated import WAYS, Enumerated
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import vicon as vc
from vicon.certify.covering import Covering, Reduced, Rows
from vicon.leaders import affine, walk
from vicon.numeric.cells import orthants


def agrees_with_enumeration(seed, ways):
    rng = np.random.default_rng(seed)
    case = Enumerated.draw(rng)
    problem, w, factor, constant = case.restate(ways, rng)
    result, least = problem.solve(), case.optimum()
    assert result.status == ("optimal" if least < np.inf else "no_equilibrium")
    if least < np.inf:
        assert case.cost(result[w]) == pytest.approx(least, abs=1e-6)
        assert least - 1e-4 <= result.bound / factor - constant <= least + 1e-7
        assert problem.equilibria.verify().is_equilibrium


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sets(st.sampled_from(WAYS)))
def test_restated_problems_have_the_optimum_of_enumeration(seed, ways):
    agrees_with_enumeration(seed, ways)


@pytest.mark.parametrize("seed", range(12))
def test_the_branch_and_bound_alone_has_it_too(seed, monkeypatch):
    monkeypatch.setattr(affine, "MOST_WALKED", 0)
    agrees_with_enumeration(seed, WAYS[seed % len(WAYS) :][:1])


def separate_players(count):
    """Each plays clip(a' p + b, 0, 1), which gives the cost in closed form."""
    rng = np.random.default_rng(count)
    a, b, g = (
        rng.standard_normal((count, 2)),
        rng.standard_normal(count),
        rng.standard_normal(count),
    )
    x, p = cp.Variable(count, bounds=[0, 1]), cp.Parameter(2, bounds=[-1, 1])
    problem = vc.Problem(cp.Minimize(g @ x), vc.VI({x: x - a @ p - b}), choose=[p])
    # The cost is linear between lines, so it is least where two of them cross.
    lines, levels = np.vstack([a, a, np.eye(2), np.eye(2)]), np.r_[-b, 1 - b, -1, -1, 1, 1]
    pairs = np.array(np.triu_indices(len(lines), 1)).T
    pairs = pairs[np.abs(np.linalg.det(lines[pairs])) > 1e-9]
    corners = np.clip(np.linalg.solve(lines[pairs], levels[pairs][..., None])[..., 0], -1, 1)
    return problem, (np.clip(corners @ a.T + b, 0, 1) @ g).min()


def test_a_hundred_pairs_are_walked():
    problem, least = separate_players(50)
    result = problem.solve()
    assert (result.status, result.method) == ("optimal", "pieces")
    assert result.bound <= least == pytest.approx(result.value, abs=1e-9)


@pytest.mark.parametrize("fault", ["stays", "prices", "farkas"])
def test_a_walk_that_goes_wrong_proves_nothing_false(fault, monkeypatch):
    problem, least = separate_players(5)
    if fault == "prices":
        monkeypatch.setattr(walk._Tableau, "prices", property(lambda own: 0 * own.table[:, -3:]))
    else:
        answer = None if fault == "stays" else np.eye(10)[0]
        monkeypatch.setattr(walk._Tableau, "move_to", lambda own, v: answer)
    result = problem.solve()
    assert result.method != "pieces" and result.value == pytest.approx(least)


def test_an_open_cell_leaves_no_bound():
    """x = max(u, 0) for u in [-1, 1], at the cost -x."""
    held = Rows(-np.eye(1), np.zeros((1, 2)), np.zeros(1), np.zeros(1, bool))
    top = Rows(np.zeros((1, 1)), np.array([[1.0, -1]]), np.ones(1), np.zeros(1, bool))
    model = Reduced(np.eye(1), np.array([[-1.0, 0]]), held)
    covering = Covering(model, top, np.array([-1.0, 0]), np.zeros((2, 2)), np.array([[-1.0], [1]]))
    assert not covering.cover(np.ones(1, bool), np.array([[-2.0, 0]]), np.array([-0.5, 1]))
    assert covering.cover(np.ones(1, bool), np.array([[-1.0, 0]]), np.array([-0.5, 1]))
    assert (covering.value, covering.bound) == (0, -np.inf)
    assert covering.cover(np.zeros(1, bool), np.zeros((1, 2)), np.array([0.5, 1]))
    assert covering.cell is None and -1 - 1e-9 < covering.bound <= covering.value == -1


@pytest.mark.parametrize("seed", range(10))
def test_a_cell_keeps_every_vertex_under_degenerate_cuts(seed):
    rng = np.random.default_rng(seed)
    rows = np.vstack([np.c_[-np.eye(3), [2, 2, 2]], np.c_[rng.integers(-1, 2, (6, 3)), [1] * 6]])
    rows = np.vstack([rows, -rows[-1:]]) if seed % 2 else rows  # which makes the cell flat
    (cell,) = orthants(-np.ones(3), np.full(3, np.inf))
    for row in rows:
        cell = cell and cell.cut((row @ cell.generators).round(12))[0]
    for cost in rng.standard_normal((5, 3)):
        found = linprog(cost, -rows[:, :3], rows[:, 3], bounds=(-1, None))
        assert (cell is None) == (found.status == 2)
        assert cell is None or (cost @ cell.generators[:3]).min() == pytest.approx(found.fun)


def test_an_optimum_is_not_claimed_where_huge_terms_cancel():
    # From t = 1 on, x = (0, 0.4 (t - 1), 0), and so the cost is -1 however large t is.
    x, t = cp.Variable(3, nonneg=True), cp.Parameter(bounds=[0, 1e12])
    matrix = np.array([[4, 2, -1], [2, 5, 2], [-1, 2, 6]])
    followers = vc.VI({x: matrix @ x + [2, 2, 0] + t * np.array([1, -2, 0])})
    result = vc.Problem(cp.Minimize(2.5 * cp.sum(x) - t), followers, choose=[t]).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose([result.value, result.bound], -1, rtol=1e-9)
