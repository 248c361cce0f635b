"""`Players`, against answers by hand and against the same game as a loop of `Player`s."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.numeric.roles import Roles

COSTS = np.array([1.0, 2.0, 3.0])
OUTPUTS = (12 + COSTS.sum()) / 4 - COSTS  # Cournot with the price 12 - total


def cournot(top=12, **more):
    q = cp.Variable(3, nonneg=True, name="q")
    return q, vc.Players(q, maximize=cp.multiply(top - cp.sum(q) - COSTS, q), **more)


def test_a_population_stands_alone_or_in_a_list():
    q, firms = cournot()
    for game in (vc.Game(firms), vc.Game([firms])):
        assert game.solve().status == "optimal"
        np.testing.assert_allclose(q.value, OUTPUTS)
        assert repr(game) == "Game(3 players, 0 shared constraints)"


def test_populations_mix_with_single_players_on_slices_of_one_variable():
    q = cp.Variable(3, nonneg=True)
    profits = cp.multiply(12 - cp.sum(q) - COSTS, q)
    game = vc.Game(
        [vc.Player(q[0], cp.Maximize(profits[0])), vc.Players(q[1:], minimize=-profits[1:])]
    )
    result = game.solve()
    np.testing.assert_allclose(result[q], OUTPUTS)
    np.testing.assert_allclose(result[game.utilitarian()], -np.mean(OUTPUTS**2))
    np.testing.assert_allclose(result[game.egalitarian()], -min(OUTPUTS**2))
    np.testing.assert_allclose(result[game.risk_averse(1 / 3)], -np.mean(OUTPUTS[1:] ** 2))


def test_regrets_and_names_are_each_members():
    q, firms = cournot(names=["Acme", "Bolt", "Core"])
    report = vc.Game(firms).verify({q: np.zeros(3)})
    np.testing.assert_allclose(report.regrets, (12 - COSTS) ** 2 / 4)
    assert "Bolt" in str(report) and "Acme, Bolt, Core" in str(firms)


def test_the_statement_shows_the_population_once():
    text = str(vc.Game(cournot()[1], weights=[1, 2, 3]))
    assert text.count("maximise over q[i]") == 1 and "players 1 to 3" in text and "weights" in text


def test_pickles_sweeps_and_derivatives():
    top = cp.Parameter(value=12.0)
    q, firms = cournot(top)
    game = vc.Game(firms)
    np.testing.assert_allclose(game.solve().derivative(q, top), 0.25)
    with ThreadPoolExecutor(1) as pool:
        (result,) = vc.sweep(game, {top: [16.0]}, pool)
    np.testing.assert_allclose(result[q], OUTPUTS + 1)
    copy, own = pickle.loads(pickle.dumps((game, q)))
    np.testing.assert_allclose(copy.solve()[own], OUTPUTS)


def test_a_solve_makes_no_view_of_a_single_player(monkeypatch):
    n = 300
    q, cost = cp.Variable(n, nonneg=True), np.linspace(1, 1.01, n)
    monkeypatch.delattr(Roles, "__getitem__")
    firms = vc.Players(q, maximize=cp.multiply(12 - cp.sum(q) - cost, q), constraints=[q <= 1])
    assert vc.Game(firms).solve().status == "optimal"
    np.testing.assert_allclose(q.value, (12 + cost.sum()) / (n + 1) - cost, atol=1e-7)


def test_a_kink_that_all_share_takes_a_few_hidden_variables_for_each():
    """Each would make 1, but pays 1 for each unit of a total above 10: so each makes 1 / 2."""
    q = cp.Variable(100)
    game = vc.Game(vc.Players(q, minimize=(q - 1) ** 2 + cp.pos(cp.sum(q) - 10)))
    assert len(game._declaration.smooth.roles.groups) == 2
    np.testing.assert_allclose(game.solve(check=False)[q], 0.5)


TARGETS = np.array([[3.0, -1.0], [0.2, 0.1], [-2.0, 4.0]])

# Each takes the whole matrix, some players' rows of it, and the axis along one player's row.
TERMS = {
    "smooth": lambda X, x, axis: cp.sum(cp.exp(x / 4), axis=axis),
    "abs": lambda X, x, axis: cp.sum(cp.abs(x - 0.1), axis=axis),
    "pos of a sum": lambda X, x, axis: cp.pos(cp.sum(x, axis=axis) - 0.5),
    "norm": lambda X, x, axis: cp.norm(x, 2, axis=axis),
    "norm1": lambda X, x, axis: cp.norm(x, 1, axis=axis),
    "max": lambda X, x, axis: cp.max(x, axis=axis),
    "nested": lambda X, x, axis: cp.pos(cp.max(cp.abs(x), axis=axis) - 1),
    "huber": lambda X, x, axis: cp.sum(cp.huber(x, 0.5), axis=axis),
    "shared kink": lambda X, x, axis: 0.3 * cp.abs(cp.sum(X) - 9),
    "shared vector": lambda X, x, axis: np.array([0.2, 0.4]) @ cp.pos(9 - cp.sum(X, axis=0)),
    "shared matrix": lambda X, x, axis: 0.1 * cp.sum(cp.abs(X - 5)),
}
LIMITS = {
    "linear": lambda x, axis: cp.sum(x, axis=axis) <= 1,
    "entrywise": lambda x, axis: x <= 1,
    "abs": lambda x, axis: cp.abs(x) @ np.array([1.0, 2.0]) <= 2,
    "squares": lambda x, axis: cp.sum(cp.square(x), axis=axis) <= 2,
    "norm": lambda x, axis: cp.norm(x, 2, axis=axis) <= 1,
    "cone": lambda x, axis: cp.SOC(np.ones(x.shape[:-1]), x, axis=axis or 0),
}


def both_ways(term, limit, weights=None):
    """The solutions with `Players` and with a loop, each with its dual values by player."""
    X = cp.Variable((3, 2))
    load = 0.1 * cp.sum(X, axis=0)
    costs = cp.sum(cp.square(X - TARGETS), axis=1) + X @ load + term(X, X, 1)
    held, each = limit(X, 1), [limit(X[i], None) for i in range(3)]
    loop = [
        vc.Player(
            X[i], cp.Minimize(cp.sum_squares(x - TARGETS[i]) + x @ load + term(X, x, None)), [c]
        )
        for i, (x, c) in enumerate(zip((X[0], X[1], X[2]), each, strict=True))
    ]
    games = [
        vc.Game(p, weights=weights)
        for p in (vc.Players(X, minimize=costs, constraints=[held]), loop)
    ]
    return X, held, each, games


@pytest.mark.parametrize("name", TERMS)
def test_costs_agree_with_a_loop(name):
    X, _, _, games = both_ways(TERMS[name], LIMITS["linear"], [1, 1.1, 1.2])
    one, other = (game.solve(check=False) for game in games)
    assert one.status == other.status and one.status in ("optimal", "stationary")
    np.testing.assert_allclose(one[X], other[X], atol=1e-6)


@pytest.mark.parametrize("name", LIMITS)
def test_each_rows_dual_value_leaves_out_its_own_players_weight(name):
    _, held, each, games = both_ways(TERMS["smooth"], LIMITS[name], [1, 2, 3])
    one, other = (game.solve() for game in games)
    for k, dual in enumerate(held.dual_variables):
        expected = np.array([other[c][k] if name == "cone" else other[c] for c in each])
        np.testing.assert_allclose(dual.value, expected.reshape(dual.shape), atol=1e-5)
    assert one.status == "optimal"


@pytest.mark.parametrize(("term", "limit"), [("abs", "linear"), ("smooth", "norm")])
def test_regrets_agree_with_a_loop_also_at_a_point_that_is_not_feasible(term, limit):
    X, _, _, games = both_ways(TERMS[term], LIMITS[limit])
    point = {X: np.array([[0.1, 0.2], [0.9, 0.9], [0.0, -0.3]])}
    one, other = (game.verify(point).regrets for game in games)
    np.testing.assert_allclose(one, other, atol=1e-5)


def test_the_operator_lists_one_player_after_another():
    X, y = cp.Variable((2, 2), name="X"), cp.Variable(2, name="y")
    game = vc.Game(vc.Players([X, y], minimize=cp.sum(X**2, axis=1) / 2 + y**2 / 2))
    names = ["X[0, 0]", "X[0, 1]", "y[0]", "X[1, 0]", "X[1, 1]", "y[1]"]
    assert [str(entry) for entry in game.operator()] == names


x, Y, z = cp.Variable(3, name="x"), cp.Variable((2, 3), name="Y"), cp.Variable(name="z")


@pytest.mark.parametrize(
    ("variables", "keywords", "message"),
    [
        (x, {}, "exactly one.*neither"),
        (x, {"minimize": x, "maximize": x}, "exactly one.*both"),
        (x, {"minimize": cp.sum(x)}, "each of the 3 players.*Leave out the sum"),
        (Y, {"minimize": cp.sum(Y, axis=0)}, r"each of the 2 players.*shape \(3,\)"),
        (x, {"minimize": cp.Minimize(cp.sum(x))}, "without cp.Minimize"),
        (x, {"minimize": "cost"}, "takes a CVXPY expression"),
        ([x, Y], {"minimize": x}, "pass its transpose"),
        (z, {"minimize": z}, "z is a scalar"),
        (x, {"minimize": x, "names": "abc"}, "list of 3 names"),
        (x, {"minimize": x, "names": ["a"]}, "list of 3 names"),
        (x[[0, 1, 0]], {"minimize": x}, r"x\[0\] is owned twice, by player 1 and by player 3"),
        (x, {"minimize": x, "constraints": [cp.sum(x) <= 1]}, r"x\[0\] of player 1 and x\[1\]"),
        (x, {"minimize": x, "constraints": [x[1:] <= x[:-1]]}, "shared="),
        (x, {"minimize": x, "constraints": [cp.norm(x) <= 1]}, "a row that holds both"),
        (x, {"minimize": x, "constraints": [cp.diag(x) >> 0]}, "a row that holds both"),
        (x, {"minimize": x, "constraints": [cp.abs(x) <= z]}, "z, which is another player's"),
        (x, {"minimize": -cp.abs(x)}, "players 1 to 3 is not convex"),
    ],
)
def test_faults_are_named(variables, keywords, message):
    with pytest.raises(vc.ModelError, match=message):
        vc.Game([vc.Players(variables, **keywords), vc.Player(z, cp.Minimize(z**2))])


def test_a_member_whose_cost_is_not_convex_is_named():
    costs = cp.multiply([1, -1, 1], x**2)
    game = vc.Game(vc.Players(x, minimize=costs, names=["a", "b", "c"]))
    with pytest.raises(vc.NotMonotoneError, match='player "b" is not convex'):
        game.solve()
