"""Kinds of model that break other tools, each in three units of cost."""

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from cases import matrix_game

import vicon as vc

scaled = pytest.mark.parametrize("k", [1, 1e6, 1e-6])


def solved(model, **options):
    result = model.solve(**options)
    assert result.status == "optimal", result.message
    return result


@scaled
def test_an_empty_jacobian_row(k):
    x, y = cp.Variable(), cp.Variable()
    solved(vc.VI({x: k * (x + 2), y: 2 * k}, [x >= 0, y >= 0]))
    assert (x.value, y.value) == (0, 0)


@scaled
def test_a_fixed_variable(k):
    x = cp.Variable()
    solved(vc.VI({x: 2 * k * (x - 1)}, [x >= 2, x <= 2]))
    assert x.value == 2


@scaled
@pytest.mark.parametrize(
    "operator",
    [
        lambda x: -np.ones(2),
        lambda x: cp.hstack([x[0] - x[1] - 1, x[1] - x[0] - 1]),
        lambda x: cp.hstack([x[0] - x[1] - 1, x[1] - x[0] + 0.999]),
        lambda x: -cp.exp(-x),
        lambda x: -((1 + x) ** -0.5),
        lambda x: cp.hstack([(x[0] - x[1]) ** 3 - 1, (x[1] - x[0]) ** 3 - 1]),
        lambda x: cp.nlp.tanh(x) - 2,
    ],
)
def test_no_equilibrium(k, operator):
    x = cp.Variable(2, value=[1, 1])
    result = vc.VI({x: k * operator(x)}, [x >= 0]).solve()
    assert result.status == "no_equilibrium"
    assert x.value is None


@scaled
def test_a_degenerate_matrix_game(k):
    A = [[0, -1, 1, 1], [1, 0, -1, -1], [-1, 1, 0, -1], [-1, 1, 1, 0]]
    game, x, y = matrix_game(k * np.array(A))
    solved(game)
    np.testing.assert_allclose([x.value, y.value], np.array([[1, 1, 0, 1]] * 2) / 3, atol=1e-12)


@scaled
def test_it_matters_who_minimises(k):
    A = k * np.array([[1, 2], [3, 4]])
    game, x, y = matrix_game(-A)
    assert solved(game)[x @ A @ y] == pytest.approx(2 * k)
    np.testing.assert_allclose([x.value, y.value], [[1, 0], [0, 1]], atol=1e-12)
    game, x, y = matrix_game(A)
    assert solved(game)[x @ A @ y] == pytest.approx(3 * k)


@scaled
def test_isolated_equilibria_are_not_monotone(k):
    A, B = k * np.array([[3, 3], [2, 5], [0, 6]]), k * np.array([[3, 2], [2, 6], [3, 1]])
    game, x, y = matrix_game(A, B)
    report = game.check_monotonicity()
    assert report.verdict == "not_monotone"
    a, b = report.witness
    assert -(a[x] - b[x]) @ (A + B) @ (a[y] - b[y]) < 0
    with pytest.raises(vc.NotMonotoneError):
        game.solve()


@scaled
@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
def test_multipliers_have_cvxpys_signs(k, sense):
    x = cp.Variable(2)
    constraints = [x >= 0, cp.sum(x) == 1]
    cp.Problem(sense(x[0] + 2 * x[1]), constraints).solve(solver=cp.HIGHS)
    expected = [c.dual_value for c in constraints]
    solved(vc.Game([vc.Player(x, sense(k * (x[0] + 2 * x[1])), constraints)]))
    for constraint, dual in zip(constraints, expected, strict=True):
        np.testing.assert_allclose(constraint.dual_value / k, dual, atol=1e-9)


@scaled
def test_a_concave_cost_with_infinite_slope_is_named(k):
    c = cp.Variable(name="c")
    game = vc.Game([vc.Player(c, cp.Minimize(k * cp.sqrt(c)), [c >= 0], name="saver")])
    with pytest.raises(vc.ModelError, match=r'(?s)"saver".*not convex.*(sqrt|power)\(c'):
        game.solve()


@scaled
@pytest.mark.parametrize("form", [lambda x: -cp.sum(cp.entr(x)), lambda x: x @ cp.log(x)])
@pytest.mark.parametrize("start", [None, [1, 0, 0]])
def test_entropy_at_zero(k, form, start):
    x = cp.Variable(3)
    game = vc.Game([vc.Player(x, cp.Minimize(k * form(x)), [x >= 0, cp.sum(x) == 1])])
    solved(game, start=start and {x: start})
    np.testing.assert_allclose(x.value, 1 / 3, rtol=1e-10)


@pytest.mark.parametrize("temperature", [1, 0.05, 1e-3])
def test_a_logit_choice_with_vanishing_shares(temperature):
    x, cost = cp.Variable(4), np.array([0.0, 0.002, 1.0, 3.0])
    objective = cp.Minimize(cost @ x - temperature * cp.sum(cp.entr(x)))
    solved(vc.Game([vc.Player(x, objective, [x >= 0, cp.sum(x) == 1])]))
    shares = np.exp(-cost / temperature)
    np.testing.assert_allclose(x.value, shares / shares.sum(), atol=1e-10)


@scaled
def test_a_large_added_constant(k):
    game, x, y = matrix_game(k * (np.array([[3, 0], [0, 1]]) + 1e8))
    solved(game)
    np.testing.assert_allclose([x.value, y.value], [[0.25, 0.75]] * 2, atol=1e-7)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_large_added_constant_does_not_hide_a_wrong_point(accelerate, recwarn):
    game, x, y = matrix_game(np.array([[3, 0], [0, 1]]) + 1e8)
    start = {x: [0.26, 0.74], y: [0.25, 0.75]}
    assert game.solve(start=start, max_iters=1, accelerate=accelerate).status == "iteration_limit"


@scaled
def test_variable_attributes_are_constraints(k):
    x, y = cp.Variable(bounds=[1, 2]), cp.Variable(nonpos=True)
    solved(vc.VI({x: k * (x + 1), y: k * (y - 3)}))
    assert (x.value, y.value) == (1, 0)


def test_awkward_names_are_shown_as_typed():
    names = ["lambda", "I", "E", "<b>", "a_b_c", "x", "x"]
    variables = [cp.Variable(name=name) for name in names]
    vi = vc.VI({v: v - number for number, v in enumerate(variables, 1)})
    solved(vi)
    assert [v.value for v in variables] == pytest.approx(range(1, 8))
    assert [str(entry) for entry in vi.operator()] == [f"{n} - {i}" for i, n in enumerate(names, 1)]
    assert vi.jacobian() == sp.eye(7)


@scaled
@pytest.mark.parametrize("root", [0, 1, -1e-9, 1e9])
@pytest.mark.parametrize("power", [1, 3])
def test_roots_of_any_size_and_flatness(k, root, power):
    x = cp.Variable()
    solved(vc.VI({x: k * (x - root) ** power}))
    assert x.value == pytest.approx(root, rel=1e-7, abs=0)


@scaled
def test_an_infinite_slope_at_the_bound(k):
    x = cp.Variable(2)
    solved(vc.VI({x: k * (x**0.2 + np.array([-1e-2, 1]))}, [x >= 0]), start={x: 0})
    np.testing.assert_allclose(x.value, [1e-10, 0], rtol=1e-8)


def test_a_large_badly_scaled_matrix_game_leaves_no_gain_by_any_pure_strategy():
    rng = np.random.default_rng(0)
    left, right = 10 ** rng.uniform(-2, 2, (2, 260))
    matrix = left[:, None] * rng.standard_normal((260, 260)) * right
    x, y = cp.Variable(260, nonneg=True), cp.Variable(260, nonneg=True)
    payoff = x @ (matrix @ y)
    row = vc.Player(x, cp.Maximize(payoff), [cp.sum(x) == 1])
    column = vc.Player(y, cp.Minimize(payoff), [cp.sum(y) == 1])
    assert vc.Game([row, column]).solve().status == "optimal"
    assert (matrix @ y.value).max() == pytest.approx((x.value @ matrix).min(), rel=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_one_players_unit_does_not_change_an_attempt_beyond_monotone(seed):
    A, B = np.random.default_rng(seed).normal(size=(2, 12, 13))
    x, y = cp.Variable(12, nonneg=True), cp.Variable(13, nonneg=True)
    row = vc.Player(x, cp.Maximize(x @ (A @ y)), [cp.sum(x) == 1])
    column = vc.Player(y, cp.Maximize(1e-6 * x @ (B @ y)), [total := cp.sum(y) == 1])
    assert vc.Game([row, column]).solve(check=False).status == "optimal"
    assert (A @ y.value).max() == pytest.approx(x.value @ A @ y.value)
    assert (x.value @ B).max() == pytest.approx(x.value @ B @ y.value)
    assert 1e6 * total.dual_value == pytest.approx(x.value @ B @ y.value)
