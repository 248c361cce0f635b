"""Labels, objectives and prices in tables, messages and exports."""

import copy
import json
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from test_display import NAMES, Page, is_well_formed

import vicon as vc

FIRMS = pd.DataFrame({"cost": [10.0, 20, 30]}, pd.Index(["Zeta", "Acme", "Bolt"], name="firm"))
# Cournot with the price 100 - Q. A shared price of 12 makes q = 100 - Q - cost - 12 add up to 51.
OUTPUT, PRICE = np.array([27.0, 17, 7]), 12
PROFIT = OUTPUT * (49 - FIRMS.cost.to_numpy())


def market(index=FIRMS.index, **options):
    q, tax = cp.Variable(3, nonneg=True, name="q"), cp.Parameter(name="tax", value=0.0)
    profit = cp.multiply(q, 100 - cp.sum(q) - FIRMS.cost.to_numpy() - tax)
    limit = cp.sum(q) <= 51
    game = vc.Game(vc.Players(q, maximize=profit), [limit], labels={q: index}, **options)
    return SimpleNamespace(q=q, tax=tax, profit=profit, limit=limit, game=game)


def test_outputs_and_profits_come_back_by_name():
    m = market()
    result = m.game.solve()
    table = FIRMS.assign(output=result.to_pandas(m.q), profit=result.to_pandas(m.profit))
    pd.testing.assert_frame_equal(table, FIRMS.assign(output=OUTPUT, profit=PROFIT))
    np.testing.assert_allclose(result.objectives, PROFIT)
    assert result.to_pandas(m.limit).item() == pytest.approx(PRICE)
    rows = Page(result).rows
    for row in (["q[Acme]", "17"], ["player", "payoff"], ["Acme", "493"], ["sum(q) <= 51", "12"]):
        assert row in rows
    long = result.to_pandas()
    assert list(long.columns) == ["variable", "label", "value"]
    assert list(long.label) == list(FIRMS.index)


def test_objectives_are_as_declared_and_stay_with_their_result():
    x, y, a = cp.Variable(name="x"), cp.Variable(name="y"), cp.Parameter(value=2.0)
    players = [vc.Player(x, cp.Minimize((x - a) ** 2 + 3 * a)), vc.Player(y, cp.Maximize(7 - y**2))]
    game = vc.Game(players, weights=[5, 9])
    seen = []
    result = game.solve(callback=lambda step: seen.append(step.objectives))
    a.value = 4.0
    game.solve()
    np.testing.assert_allclose(result.objectives, [6, 7])
    assert seen and all(len(found) == 2 for found in seen)
    assert ["player", "cost", "payoff"] in Page(result).rows
    for other in (vc.Problem(cp.Minimize(x), game).solve(), game.efficiency(x**2 + 1).worst):
        np.testing.assert_allclose(other.objectives, [12, 7])
    assert vc.VI({x: x}).solve().objectives is None


def test_a_dict_is_plain_data_with_or_without_a_point():
    found = json.loads(json.dumps(market().game.solve().to_dict(), allow_nan=False))
    assert found["variables"]["q"] == pytest.approx({"Zeta": 27, "Acme": 17, "Bolt": 7})
    assert found["objectives"] == pytest.approx(PROFIT) and found["players"] == list(FIRMS.index)
    assert found["prices"] == pytest.approx({"sum(q) <= 51": PRICE})
    assert found["parameters"] == {"tax": 0}
    assert "np." not in repr(market().game.solve().to_dict())
    x = cp.Variable(name="x")
    result = vc.Problem(cp.Minimize(x), vc.VI({x: 0})).solve()
    found = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (found["status"], found["value"], found["variables"]) == ("unbounded", None, {})
    assert result.to_pandas().empty and result.to_pandas(x).isna().all()


def test_variables_of_one_name_are_all_exported():
    xs = [cp.Variable(name="value") for _ in range(2)]
    result = vc.VI({x: x - k for k, x in enumerate(xs, 1)}).solve()
    assert result.to_dict()["variables"] == pytest.approx({"value": 1, "value (2)": 2})
    assert vc.to_pandas([result]).columns.is_unique


def test_an_expression_keeps_the_labels_that_still_apply():
    days = pd.date_range("2030-01-01", periods=2, name="day")
    X, data = cp.Variable((2, 2), name="X"), np.array([[1.0, 2], [3, 4]])
    result = vc.VI({X: X - data}, labels={X: (["a", "b"], days)}).solve()
    frame = pd.DataFrame(data, ["a", "b"], list(days)).rename_axis(columns="day")
    for expression, expected in [
        (X, frame),
        (2 * X.T + 1, 2 * frame.T + 1),
        (X[::-1], frame.iloc[::-1]),
        (X[:, [1, 0]], frame.iloc[:, [1, 0]]),
        (cp.cumsum(X, axis=1), frame.cumsum(axis=1)),
        (X - cp.sum(X, axis=0, keepdims=True), frame - frame.sum()),
        (X + X.T, pd.DataFrame(data + data.T)),
    ]:
        pd.testing.assert_frame_equal(result.to_pandas(expression), expected)
    for expression, expected in [
        (cp.sum(X, axis=0), frame.sum()),
        (cp.max(X, axis=1), frame.max(axis=1)),
        (X @ np.ones(2), frame.sum(axis=1)),
        (np.ones(2) @ X, frame.sum()),
        (X[1], frame.iloc[1]),
        (X[[0, 1], [1, 0]], pd.Series([2.0, 3])),
        (data @ X[0], pd.Series([5.0, 11])),
    ]:
        pd.testing.assert_series_equal(result.to_pandas(expression), expected, check_names=False)
    assert result.to_dict()["variables"]["X"]["b"]["2030-01-01"] == pytest.approx(3)
    assert result.to_pandas().set_index(["label", "label_2"]).value["a", days[1]] == pytest.approx(
        2
    )


def test_a_multiindex_comes_back():
    index = pd.MultiIndex.from_tuples([("N", 1), ("N", 2), ("S", 1)], names=["zone", "unit"])
    m = market(index)
    result = m.game.solve()
    pd.testing.assert_index_equal(result.to_pandas(m.q).index, index)
    assert "q[N, 2]" in str(result)


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(1)])
def test_a_sweep_is_a_table_in_which_a_failed_point_keeps_its_row(executor):
    m = market()
    with pytest.warns(vc.ConvergenceWarning):
        results = vc.sweep(m.game, {m.tax: [0, 40, [1, 2]]}, executor)
    table = vc.to_pandas(results)
    assert list(table.columns) == ["tax", "status", "value", "q[Zeta]", "q[Acme]", "q[Bolt]"]
    assert list(table.status) == ["optimal", "optimal", "error"]
    np.testing.assert_allclose(table.tax, [0, 40, np.nan])
    np.testing.assert_allclose(table["q[Acme]"], [17, 10, np.nan])
    profits = pd.DataFrame([result.to_pandas(m.profit) for result in results])
    np.testing.assert_allclose(profits["Acme"], [493, 100, np.nan])
    assert vc.to_pandas([]).empty


def test_a_best_response_shows_the_players_own_entries():
    m = market()
    rows = Page(m.game.verify({m.q: [10, 10, 10]})).rows
    assert ["Acme", "400", "q[Acme] = 30"] in rows
    X = cp.Variable((2, 6), name="X")
    game = vc.Game([vc.Player(X[i], cp.Minimize(cp.sum_squares(X[i] - i))) for i in range(2)])
    assert "X[1, 0], ..., X[1, 5] = [1, 1, 1, 1, 1, 1]" in str(game.verify({X: 5}))


def test_messages_and_reports_use_the_labels():
    q = cp.Variable(2, bounds=[0, 1], name="q")
    labels = {q: ["north", "south"]}
    with pytest.raises(vc.ModelError, match=r"no one owns q\[south\]"):
        vc.Game([vc.Player(q[0], cp.Minimize(q[0]))], labels=labels)
    costs = cp.multiply(np.array([1, -1]), q**2)
    with pytest.raises(vc.NotMonotoneError, match=r'player "south".*q\[south\]'):
        vc.Game(vc.Players(q, minimize=costs), labels=labels).solve()
    flat, falling = vc.VI({q: 0}, labels=labels), vc.VI({q: -q}, labels=labels)
    for report in (flat.equilibria(), flat.efficiency(cp.sum(q) + 1), falling.check_monotonicity()):
        assert "q[south]" in [row[0] for row in Page(report).rows]
    assert str(falling.operator()[1]) == "-q[1]"


@pytest.mark.parametrize("name", [*NAMES, "=1+1"])
def test_labels_stay_text(name):
    m = market([name, "b", "c"])
    result = m.game.solve()
    for report in (result, m.game.verify()):
        page = Page(report)
        assert name in [row[0] for row in page.rows] and not page.tags & {"b", "script"}
    assert is_well_formed(m.game._repr_latex_())
    assert result.to_pandas(m.q).index[0] == next(iter(result.to_dict()["variables"]["q"])) == name


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (lambda q, X: ["a", "b"], "must be a dict"),
        (lambda q, X: {"q": ["a", "b"]}, "whole variables"),
        (lambda q, X: {cp.Variable(2): ["a", "b"]}, "not in the model"),
        (lambda q, X: {q: ["a"]}, "2 entries, but 1 labels"),
        (lambda q, X: {q: [1, "1"]}, "twice"),
        (lambda q, X: {q: "ab"}, "a list or a pandas index"),
        (lambda q, X: {q: {"a", "b"}}, "a list or a pandas index"),
        (lambda q, X: {q: pd.DataFrame(np.eye(2))}, "not a DataFrame"),
        (lambda q, X: {X: ["a", "b"]}, "for each axis"),
        (lambda q, X: {X: (["a", "b"], ["c"])}, "axis 1 of X has 3 entries"),
    ],
)
def test_labels_that_do_not_fit_are_refused(labels, message):
    q, X = cp.Variable(2, name="q"), cp.Variable((2, 3), name="X")
    with pytest.raises(vc.ModelError, match=message):
        vc.VI({q: q, X: X}, labels=labels(q, X))


def test_labels_survive_a_copy_and_a_pickle_opened_in_another_process_without_pandas():
    m = market()
    result = m.game.solve()
    assert "q[Acme]" in str(copy.deepcopy(m.game).solve())
    program = """
import pickle, sys
sys.modules["pandas"] = None
import cvxpy as cp
others = [cp.Variable(3) for _ in range(50)]
result, game = pickle.load(sys.stdin.buffer)
for found in (result, game.solve()):
    print(round(found.to_dict()["variables"]["q"]["Acme"]), round(found.objectives[1]))
try:
    result.to_pandas()
except ImportError as error:
    print(error)
"""
    run = subprocess.run(
        [sys.executable, "-c", program], input=pickle.dumps((result, m.game)), capture_output=True
    )
    lines = run.stdout.decode().splitlines()
    assert lines[:2] == ["17 493"] * 2 and "pip install pandas" in lines[2], run.stderr


def test_a_point_from_pandas_is_matched_to_the_labels():
    m, point = market(), pd.Series(OUTPUT, FIRMS.index).sort_index()
    assert m.game.verify({m.q: point}).is_equilibrium
    assert m.game.verify({m.q: pd.Series(OUTPUT)}).is_equilibrium
    with pytest.raises(vc.ModelError, match="lacks the label 'Zeta'"):
        m.game.solve(start={m.q: point.rename({"Zeta": "Z"})})


def test_tables_of_payoffs_are_read_by_label():
    years = pd.DataFrame([[1, 3], [0, 2]], ["quiet", "talk"], ["quiet", "talk"])
    game = vc.Game.from_payoffs(-years, -years.T.iloc[::-1, ::-1], names=["Ann", "Bob"])
    found = game.solve().to_dict()["variables"]
    assert found["Ann"] == found["Bob"] == pytest.approx({"quiet": 0, "talk": 1})


def test_each_player_has_their_own_row_of_generalised_prices():
    X, target = cp.Variable((2, 1), name="X"), np.array([[2.0], [3.0]])
    limit = (cp.sum(X, axis=0) <= 1).set_label("limit")
    players = vc.Players(X, minimize=cp.sum((X - target) ** 2, axis=1), names=["a", "b"])
    result = vc.Game(players, [limit], variational=False, labels={X: (None, ["u"])}).solve()
    expected = pd.DataFrame(2 * (target - result[X]), ["a", "b"], ["u"])
    pd.testing.assert_frame_equal(result.to_pandas(limit), expected, check_names=False)
    assert result.to_dict()["prices"]["limit"]["b"]["u"] == pytest.approx(expected.u["b"])


def test_a_sweep_of_a_leaders_problem_lists_the_choice():
    q, tax, a = cp.Variable(2, name="q"), cp.Parameter(name="tax"), cp.Parameter(name="a")
    game = vc.Game(vc.Players(q, maximize=cp.multiply(q, a - tax - cp.sum(q))), labels={q: [7, 8]})
    problem = vc.Problem(cp.Maximize(tax * cp.sum(q)), game, [tax >= 0, tax <= 99], choose=[tax])
    table = vc.to_pandas(vc.sweep(problem, {a: [60, 90]}))
    np.testing.assert_allclose(table[["a", "tax", "q[8]"]], [[60, 30, 10], [90, 45, 15]])


def test_a_dict_keeps_every_price_where_labels_repeat():
    q = cp.Variable(2, name="q")
    limit = q[[0, 0, 1]] <= np.array([1.0, 5, 9])
    game = vc.Game(vc.Players(q, minimize=(q - 2) ** 2), [limit], labels={q: ["a", "b"]})
    (prices,) = game.solve().to_dict()["prices"].values()
    assert prices == pytest.approx([2, 0, 0], abs=1e-7)


def test_default_labels_are_matched_to_the_same_numbers_in_another_order():
    m = market(index=[2, 0, 1])
    assert m.game.verify({m.q: pd.Series(OUTPUT[[1, 2, 0]])}).is_equilibrium


def test_a_sweep_reads_a_table_by_rows_and_labels():
    x, c = cp.Variable(2, name="x"), cp.Parameter(2, name="c")
    t = cp.Parameter(name="t")
    model = vc.VI({x: x - c - t}, labels={x: ["a", "b"], c: ["a", "b"]})
    values = {c: pd.DataFrame({"b": [1, 2, 3], "a": [4, 5, 6]}), t: pd.DataFrame([10, 20, 30])}
    table = vc.to_pandas(vc.sweep(model, values))
    np.testing.assert_allclose(table[["x[a]", "x[b]"]], [[14, 11], [25, 22], [36, 33]])
    with pytest.raises(vc.ModelError, match="lacks the label 'a'"):
        vc.sweep(model, {c: [pd.Series({"A": 1, "b": 2})]})


def test_the_ends_of_a_range_are_matched_to_the_labels():
    x, slope = cp.Variable(2, name="x"), cp.Parameter(2, name="slope")
    model = vc.VI({x: cp.multiply(slope - np.array([0, 5]), x)}, labels={slope: ["a", "b"]})
    low = pd.Series({"b": 1, "a": 6})
    assert model.check_monotonicity(over={slope: (low, 10)}).verdict == "not_monotone"
    with pytest.raises(vc.ModelError, match="lacks the label 'b'"):
        model.check_monotonicity(over={slope: (low.rename({"b": "c"}), 10)})
