"""The equilibria of models that are not monotone: their pieces, and the best and the worst."""

from dataclasses import replace
from itertools import product

import cases
import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import vicon as vc
from vicon.backends.highs import Simplex
from vicon.interrupts import Clock
from vicon.linear_program import Solution
from vicon.selection import branching


def corners(found):
    return [np.round(np.hstack(list(v.values())), 7).tolist() for v in found.vertices()]


def best(objective, model, **options):
    result = vc.Problem(objective, model).solve(check=False, **options)
    assert result.status == "optimal", result.message
    return result.value


def harker():
    x = cp.Variable(2, bounds=[0, 10])
    costs = x[0] * (x[0] + 8 / 3 * x[1] - 34), x[1] * (x[1] + 5 / 4 * x[0] - 24.25)
    players = [vc.Player(x[i], cp.Minimize(costs[i])) for i in range(2)]
    return vc.Game(players, [cp.sum(x) <= 15], variational=False), x, sum(costs)


def test_harkers_game_has_a_point_and_a_segment():
    game, x, total = harker()
    found = game.equilibria()
    assert [corners(piece) for piece in found.pieces] == [[[5, 9]], [[9, 6], [10, 5]]]
    assert (found.dimension, found.range(x[1])) == (1, pytest.approx((5, 9)))
    assert found.pieces[1].range(cp.norm(x)) == pytest.approx((117**0.5, 125**0.5))
    assert cp.Problem(cp.Minimize(x[0]), found.pieces[1].constraints).solve() == pytest.approx(9)
    assert "9 to 10" in str(found)
    report = game.efficiency(total)
    assert (report.best.value, report.worst.value) == pytest.approx((-1685 / 12, -106))
    assert report.certified
    assert best(cp.Minimize(cp.abs(x[0] - 9.25) + cp.exp(-x[0])), game) == pytest.approx(
        np.exp(-9.25)
    )
    assert best(cp.Maximize(cp.min(x)), game) == pytest.approx(6)


@pytest.mark.parametrize("case", cases.problems(lambda c: "selection" in c, "generalised.json"))
def test_the_known_generalised_selections_are_certified(case):
    game, _, parse = cases.build(case, variational=False)
    metric, known = parse(case["selection"]["metric"]), case["selection"]
    assert best(cp.Minimize(metric), game) == pytest.approx(known["best"], rel=1e-9)
    assert best(cp.Maximize(metric), game) == pytest.approx(known["worst"], rel=1e-9)


def least_over_active_sets(M, q, A, b, pays, c):
    """Of c @ x, with x >= 0, A x <= b, and M x + q + the payers' multipliers complementary to x."""
    n, (rows, payers), least = len(q), np.divmod(np.arange(len(b) * len(pays)), len(pays)), np.inf
    G = np.block([[M, (A[rows] * pays[payers]).T], [-A[rows], np.zeros((len(rows),) * 2)]])
    g = np.r_[q, b[rows]]
    for choice in product([False, True], repeat=n + len(b)):
        on = np.array(choice)[np.r_[:n, n + rows]]
        bounds = [(0, None if is_on else 0) for is_on in on]
        given = {"A_eq": G[on], "b_eq": -g[on], "bounds": bounds, "options": {"presolve": False}}
        found = linprog(np.r_[c, 0 * rows], -G, g, **given)
        least = min(least, {0: found.fun, 3: -np.inf}.get(found.status, np.inf))
    return least


def random_model(seed):
    """A degenerate VI or generalised game in odd units, with the data of its conditions."""
    rng = np.random.default_rng(seed)
    M, q, A = rng.integers(-2, 3, (3, 3)), rng.integers(-2, 2, 3), rng.integers(-1, 3, (2, 3))
    b, units = rng.integers(0, 4, 2), 10.0 ** rng.integers(-4, 5, 3)
    v, scale = cp.Variable(3, nonneg=True), 10.0 ** rng.integers(-6, 7)
    x = cp.multiply(units, v)
    if seed % 2:
        model = vc.VI({v: scale * cp.multiply(units, M @ x + q)}, [A @ x <= b])
        return model, x, (M, q, A, b, np.ones((1, 3)))
    np.fill_diagonal(M, abs(M.diagonal()))
    costs = [scale * x[i] * (M[i] @ x - M[i, i] * x[i] / 2 + q[i]) for i in range(3)]
    players = [vc.Player(v[i], cp.Minimize(costs[i])) for i in range(3)]
    return vc.Game(players, [A @ x <= b], variational=False), x, (M, q, A, b, np.eye(3))


@pytest.mark.parametrize("seed", range(12))
def test_ranges_and_selections_agree_with_the_enumeration_of_active_sets(seed):
    model, x, data = random_model(seed)
    c = np.random.default_rng(seed).normal(size=3)
    low, high = least_over_active_sets(*data, c), -least_over_active_sets(*data, -c)
    results = [vc.Problem(s(c @ x), model).solve(check=False) for s in (cp.Minimize, cp.Maximize)]
    if low == np.inf:
        assert [result.status for result in results] == ["no_equilibrium"] * 2
        with pytest.raises(vc.ModelError, match="no_equilibrium"):
            model.equilibria(check=False)
        return
    assert [r.status for r in results] == [
        "optimal" if abs(v) < np.inf else "unbounded" for v in (low, high)
    ]
    assert [result.value for result in results] == pytest.approx([low, high], abs=1e-7)
    assert model.equilibria(check=False).range(c @ x) == pytest.approx((low, high), abs=1e-7)


def test_a_model_without_equilibria_whose_signs_alone_allow_one():
    x = cp.Variable(2, nonneg=True)
    model = vc.VI({x: cp.hstack([x[1] - x[0] - 1, x[0] + x[1] + 1])})
    result = vc.Problem(cp.Minimize(x[0]), model).solve(check=False)
    assert (result.status, x.value) == ("no_equilibrium", None)


def test_a_refuted_plain_model_is_refused_unless_asked():
    x = cp.Variable(bounds=[-1, 1])
    model = vc.VI({x: -x})
    for call in (model.equilibria, lambda: model.efficiency(x)):
        with pytest.raises(vc.NotMonotoneError):
            call()
    assert corners(model.equilibria(check=False)) == [[-1], [0], [1]]
    assert model.efficiency(x + 2, check=False).price_of_anarchy == pytest.approx(3)


@pytest.mark.parametrize("top", [1, None])
def test_a_segment_across_a_kink_is_one_piece(top):
    """The first player is indifferent. At z = 0, 1 or 1/2 the others coordinate, whatever x is."""
    x, y, z = cp.Variable(bounds=[-1, top]), cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    w = cp.Variable()
    game = vc.Game(
        [
            vc.Player(x, cp.Minimize(0 * x)),
            vc.Player(y, cp.Maximize(y * (z - 0.5))),
            vc.Player(z, cp.Maximize(z * (y - 0.5))),
            vc.Player(w, cp.Minimize(cp.abs(w - x) + 2 * cp.abs(w))),
        ]
    )
    found = game.equilibria(check=False)
    ends = [-1, 1] if top else [-1]
    assert [corners(p) for p in found.pieces] == [[[e, v, v, 0] for e in ends] for v in (0, 0.5, 1)]
    assert found.pieces[1].range(cp.square(x - 0.5) + y)[0] == pytest.approx(0.5)
    assert cp.Problem(cp.Minimize(x), found.pieces[1].constraints).solve() == pytest.approx(-1)


def test_stationary_points_of_a_cost_that_is_not_convex_are_not_listed():
    """The first player likes the end of [-1, 2] that is farther from y."""
    x, y = cp.Variable(bounds=[-1, 2]), cp.Variable()
    first = vc.Player(x, cp.Maximize((x - y) ** 2))
    game = vc.Game([first, vc.Player(y, cp.Minimize(y**2))])
    assert corners(game.equilibria(check=False)) == [[2, 0]]
    assert best(cp.Minimize(x), game) == pytest.approx(2)
    chase = vc.Game([first, vc.Player(y, cp.Minimize((y - x) ** 2))])
    with pytest.raises(vc.ModelError, match="not proved convex"):
        chase.equilibria(check=False).vertices()
    timid = vc.Game([first, vc.Player(y, cp.Minimize((y - 0.9 * x) ** 2))])
    assert vc.Problem(cp.Minimize(x), timid).solve(check=False).status == "no_equilibrium"


def test_a_nonlinear_model_gets_several_starts_and_no_list():
    x = cp.Variable(bounds=[-4, 8])
    model = vc.VI({x: cp.nlp.sin(x)})
    with pytest.raises(vc.ModelError, match="no list of equilibria can be proved complete"):
        model.equilibria(check=False).vertices()
    result = vc.Problem(cp.Minimize((x - 6) ** 2), model).solve(check=False)
    assert (result.status, x.value) == ("stationary", pytest.approx(2 * np.pi))


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm", "ipr-eg"])
def test_a_selection_is_no_worse_than_a_start_that_is_an_equilibrium(method):
    x = cp.Variable(bounds=[-200, 200])
    problem = vc.Problem(
        cp.Minimize(cp.abs(x - 100) if method == "ir-eg-mm" else (x - 100) ** 2),
        vc.VI({x: cp.nlp.sin(x)}),
    )
    result = problem.solve(method, check=False, start={x: 32 * np.pi})
    assert (result.status, x.value) == ("stationary", pytest.approx(32 * np.pi))


def test_a_search_that_is_cut_off_gives_its_best_point_and_its_bound(monkeypatch):
    game = vc.Game.from_payoffs(*np.random.default_rng(0).normal(size=(2, 8, 8)))
    x = game.players[0].variables[0]
    problem = vc.Problem(cp.Maximize(np.arange(8) @ x), game)
    value, clocks = best(problem.objective, game), iter([Clock()] * 3)
    monkeypatch.setattr(branching, "checkpoint", lambda: next(clocks, Clock(0)).check_time())
    with pytest.warns(vc.ConvergenceWarning, match="ran out of time with a gap"):
        result = problem.solve(time_limit=60)
    assert result.status == "time_limit"
    assert result.value <= value + 1e-9 < result.bound < 7.001
    assert game.verify().is_equilibrium


def says_infeasible(found, program):
    return Solution("infeasible", farkas=np.ones(len(program.row_lower)))


def stays_at_a_corner(found, program):
    return replace(found, duals=None if found.duals is None else 0 * found.duals, ray=None)


def misses_a_little(found, program):
    return found if found.x is None else replace(found, x=0.999 * found.x)


@pytest.mark.parametrize("lie", [says_infeasible, stays_at_a_corner, misses_a_little])
@pytest.mark.parametrize("period", [2, 7])
def test_a_solver_that_lies_gives_the_whole_list_or_none(lie, period, monkeypatch):
    solve, rng = Simplex.solve, np.random.default_rng(0)

    def lying(self, program, **options):
        found = solve(self, program, **options)
        return found if rng.integers(period) else lie(found, program)

    monkeypatch.setattr(Simplex, "solve", lying)
    try:
        found = corners(harker()[0].equilibria())
    except vc.ModelError as error:
        assert "no_equilibrium" not in str(error)  # noqa: PT017
    else:
        assert found == [[5, 9], [9, 6], [10, 5]]


def test_many_firms_that_share_a_capacity_give_one_piece():
    """At the full capacity of 60 the price is 40, and firm 1 is content with up to 39."""
    q, costs = cp.Variable(20, nonneg=True), 1 + np.arange(20) / 2
    firms = vc.Players(q, maximize=cp.multiply(q, 100 - cp.sum(q) - costs))
    found = vc.Game([firms], [cp.sum(q) <= 60], variational=False).equilibria()
    assert (len(found.pieces), found.dimension) == (1, 19)
    assert found.range(q[0]) == pytest.approx((0, 39))


def test_pure_equilibria_of_three_players_are_among_the_starts():
    table = np.zeros((2, 2, 2))
    table[0, 0, 0], table[1, 1, 1] = 1, 2
    game = vc.Game.from_payoffs(table, table, table)
    result = vc.Problem(cp.Maximize(game.players[0].variables[0][0]), game).solve()
    assert (result.status, result.value) == ("stationary", pytest.approx(1))


@pytest.mark.parametrize("has_start", [False, True])
def test_several_starts_do_not_select_a_players_local_maximum(has_start):
    y = cp.Variable(bounds=[-1, 1])
    game = vc.Game([vc.Player(y, cp.Minimize(y**4 - y**2))])
    start = {y: 0} if has_start else None
    result = vc.Problem(cp.Minimize(y**2), game).solve(check=False, start=start)
    assert (result.status, result.value) == ("stationary", pytest.approx(0.5))
