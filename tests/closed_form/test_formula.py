"""Formulas against textbook results and against `solve`."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp

import vicon as vc


def at(formula, values):
    """The formula at {parameter: value}."""
    pairs = ((np.ravel(vc.symbol(p)), np.ravel(value)) for p, value in values.items())
    return formula.subs({s: sp.Rational(t) for pair in pairs for s, t in zip(*pair, strict=True)})


def assert_agrees_in_every_branch(model, expression, draw):
    formula, parameters = model.formula(expression), list(draw())
    symbols = [s for p in parameters for s in np.ravel(vc.symbol(p))]
    conditions = sp.lambdify(symbols, [branch.cond for branch in formula.args])
    waiting = set(range(len(formula.args)))
    for values in (draw() for _ in range(3000) if waiting):
        branch = list(conditions(*np.hstack(list(values.values())))).index(True)
        if branch in waiting:
            waiting.remove(branch)
            for parameter, value in values.items():
                parameter.value = value
            assert np.isclose(model.solve()[expression], float(at(formula, values)), atol=1e-6)
    assert not waiting
    return formula


def cournot(count, price, costs, nonneg=True, **options):
    q = cp.Variable(count, nonneg=nonneg, name="q")
    return vc.Game(vc.Players(q, maximize=cp.multiply(price(cp.sum(q)) - costs, q)), **options), q


def matrix_game(first, second):
    x, y = cp.Variable(2, nonneg=True, name="x"), cp.Variable(2, nonneg=True, name="y")
    payoffs = ((x, x @ first @ y), (y, x @ second @ y))
    return vc.Game([vc.Player(z, cp.Maximize(u), [cp.sum(z) == 1]) for z, u in payoffs]), x, y


def test_the_duopoly_reads_as_in_a_lecture():
    a, c = cp.Parameter(name="a"), cp.Parameter(name="c", value=1.0)
    game, q = cournot(2, lambda total: a - total, c, nonneg=False)
    assert str(game.formula(q[0])) == "(a - c)/3"
    assert str(game.formula((a - cp.sum(q) - c) * q[1])) == "(a - c)**2/9"
    game, q = cournot(2, lambda total: a - total, c)
    assert str(game.formula(q[0])) == "Piecewise(((a - c)/3, a >= c), (0, True))"
    assert str(game.formula(q[0] / cp.sum(q))) == "Piecewise((1/2, a > c))"
    assert q.value is None and a.value is None


@pytest.mark.parametrize("is_shared", [False, True])
def test_three_firms_and_a_capacity_agree_with_solve_in_every_branch(is_shared):
    q, c, k = cp.Variable(3, nonneg=True), cp.Parameter(3, nonneg=True), cp.Parameter(pos=True)
    limit = (cp.sum(q) if is_shared else q[0]) <= k
    firms = vc.Players(
        q, maximize=cp.multiply(10 - cp.sum(q) - c, q), constraints=[limit] * (not is_shared)
    )
    game, rng = vc.Game(firms, shared=[limit] * is_shared), np.random.default_rng(0)

    def draw():
        return {c: rng.uniform(0, 13, 3), k: rng.uniform(0, 6)}

    # Any of the 8 groups of firms may be active. The capacity binds on 4 of them, or on 7 alike.
    assert len(assert_agrees_in_every_branch(game, cp.sum(q), draw).args) == (
        9 if is_shared else 12
    )
    assert_agrees_in_every_branch(game, q[0], draw)
    assert_agrees_in_every_branch(game, limit, draw)


def test_a_zero_sum_game_agrees_with_solve_and_leaves_out_a_tie():
    t, rng = cp.Parameter(name="t"), np.random.default_rng(0)
    table = cp.bmat([[t, 1], [2, 3]])
    game, x, y = matrix_game(table, -table)
    for expression in (x[0], y[0], x @ table @ y):
        assert_agrees_in_every_branch(game, expression, lambda: {t: rng.uniform(-3, 7)})
    # At t = 2 any x[0] up to 1/2 is optimal, and the value is 2 all the same.
    assert at(game.formula(x[0]), {t: 2}) is sp.nan
    assert at(game.formula(x @ table @ y), {t: 2}) == 2


def test_a_game_that_is_not_monotone_has_a_formula_if_its_equilibrium_is_unique():
    fine, gain = cp.Parameter(pos=True, name="fine"), cp.Parameter(pos=True, name="gain")
    game, _, inspects = matrix_game(cp.bmat([[-fine, gain], [0, 0]]), np.array([[2, 0], [-1, 0]]))
    assert str(game.formula(inspects[0])) == "gain/(fine + gain)"
    game, x, _ = matrix_game(cp.bmat([[gain, 0], [0, 2]]), np.diag([2, 3]))
    with pytest.raises(vc.ModelError, match=r"x\[0\] is not unique"):
        game.formula(x[0])


def test_a_total_may_be_unique_where_its_parts_are_not():
    x, a = cp.Variable(2, nonneg=True, name="x"), cp.Parameter(name="a")
    model = vc.VI({x: (cp.sum(x) - a) * np.ones(2)})
    assert str(model.formula(cp.sum(x))) == "Piecewise((a, a >= 0), (0, True))"
    with pytest.raises(vc.ModelError, match="not unique where a > 0"):
        model.formula(x)


def test_no_branch_covers_a_cost_that_is_not_convex_or_an_empty_set():
    b, k = cp.Parameter(), cp.Parameter()
    game, q = cournot(2, lambda total: 9 - b * total, 0, nonneg=False)
    assert [at(game.formula(q[0]), {b: value}) for value in (1, -1)] == [3, sp.nan]
    formula = vc.VI({q: q - 1}, [q >= 0, q <= k]).formula(q[0])
    assert [at(formula, {k: value}) for value in (2, 0.5, 0, -1)] == [1, sp.S.Half, 0, sp.nan]


def test_short_numbers_are_exact_and_long_ones_stay_decimal():
    x, a = cp.Variable(), cp.Parameter()
    formula = vc.VI({x: 0.1 * x * 3 + x / 7 - 1e6 * a + 1e-6}).formula(x)
    assert at(formula, {a: 0}) == sp.Rational(-7, 3_100_000)
    formula = vc.VI({x: np.pi * x - a}).formula(x)
    assert formula.has(sp.Float) and np.isclose(float(at(formula, {a: 1})), 1 / np.pi, rtol=1e-14)
    y, root = cp.Variable(2), np.array([np.pi, np.e])
    with pytest.raises(vc.ModelError, match="singular up to the rounding|not unique"):
        vc.VI({y: np.outer(root, root) @ y - a * root}).formula(y[0])


def test_kinks_functions_of_parameters_and_matrices():
    x, a, b = cp.Variable(), cp.Parameter(), cp.Parameter(pos=True)
    shrunk = vc.Game([vc.Player(x, cp.Minimize((x - a) ** 2 / 2 + b * cp.abs(x)))]).formula(x)
    assert [at(shrunk, {a: value, b: 1}) for value in (-3, 0.5, 3)] == [-2, 0, 2]
    formula = vc.VI({x: cp.sqrt(b) * x - cp.abs(a)}).formula(cp.log(1 + x))
    assert at(formula, {a: -6, b: 4}) == sp.log(4)
    X, S = cp.Variable((2, 3)), cp.Parameter((2, 3))
    assert vc.VI({X: 2 * X - S}).formula(X) == vc.symbol(S) / 2


def test_states_markets_and_generalised_equilibria():
    q, p = cp.Variable(2, nonneg=True), cp.Variable()
    a, k = cp.Parameter(pos=True, name="a"), cp.Parameter(pos=True, name="k")
    foreseen = vc.Game(vc.Players(q, maximize=p * q), states={p: p == a - cp.sum(q)})
    assert str(foreseen.formula(p)) == "a/3"
    taken = vc.Game(vc.Players(q, maximize=p * q - q**2), markets={p: cp.sum(q) - a + p})
    assert str(taken.formula(p)) == "a/2"
    firms = vc.Players(q, maximize=(a - cp.sum(q)) * q)
    game = vc.Game(firms, shared=[cp.sum(q) <= k], variational=False)
    assert [at(game.formula(cp.sum(q)), {a: 9, k: value}) for value in (4, 7)] == [4, 6]
    with pytest.raises(vc.ModelError, match=r"not unique where 2\*a > 3\*k"):
        game.formula(q[0])


def test_symbols_are_those_of_the_operator_also_for_namesakes_and_after_pickling():
    x, a, twin = cp.Variable(2, name="x"), cp.Parameter(name="a"), cp.Parameter(name="a")
    model = vc.VI({x: x - a - 2 * twin})
    assert vc.symbol(x) == sp.Matrix([sp.Symbol("x[0]"), vc.symbol(x[1])])
    assert model.operator()[0] == vc.symbol(x)[0] - vc.symbol(a) - 2 * vc.symbol(twin)
    model, x, a, twin = pickle.loads(pickle.dumps((model, x, a, twin)))
    assert at(model.formula(x[0]), {a: 1, twin: 10}) == 21
    with pytest.raises(vc.ModelError, match="takes a cp.Variable"):
        vc.symbol(2 * a)


def test_refusals_give_their_reason():
    x, y, z = cp.Variable(name="x"), cp.Variable(12, nonneg=True), cp.Variable(8)
    for model, asked, words in [
        (vc.VI({x: x**3}), x, "condition for x is not affine"),
        (vc.VI({z: z}, [cp.norm(z) <= 1]), z, "is not linear"),
        (vc.VI({y: y - 1}), y, "more than 512 ways"),
        (vc.VI({(big := cp.Variable(41)): big}), big, "up to 40 variables"),
        (vc.VI({z: cp.Parameter((8, 8)) @ z - 1}), z, "too large"),
        (vc.VI({x: 1}), x, "no value"),
        (vc.Game([vc.Player(x, cp.Maximize(x**2))]), x, "not convex"),
        (vc.VI({x: x}), y, "not part of this model"),
        (vc.VI({x: x}), x >= 0, "not part of this model"),
        (vc.VI({x: x}), "x", "takes a CVXPY expression"),
        (vc.VI.from_callable(lambda t: t, x), x, "no formula"),
    ]:
        with pytest.raises(vc.ModelError, match=words):
            model.formula(asked)


def test_a_coefficient_of_zero_in_a_constraint_is_no_pole():
    x, use = cp.Variable(name="x"), cp.Parameter(name="use", nonneg=True)
    formula = vc.VI({x: x - 1}, [use * x <= 1]).formula(x)
    assert [at(formula, {use: value}) for value in (0, 1, 4)] == [1, 1, sp.Rational(1, 4)]
