"""What `solve` promises, apart from the numbers: results, limits, parameters, bilevel forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import sympy as sp
from best_and_worst import traffic, zero_sum

import vicon as vc


def cournot(firms, intercept=10.0):
    q = cp.Variable(firms, nonneg=True, name="q")
    profits = [q[i] * (intercept - cp.sum(q)) - q[i] for i in range(firms)]
    return [vc.Player(q[i], cp.Maximize(profits[i])) for i in range(firms)], q


def test_the_pseudo_gradient_is_in_the_users_names():
    game, _, _ = zero_sum()
    x1, x2 = sp.symbols("x1 x2")
    assert game.pseudo_gradient() == sp.Matrix([1 - 0.1 * x2, 0.1 * x1])
    assert game.jacobian() == sp.Matrix([[0, -0.1], [0.1, 0]])


def test_entries_follow_the_order_of_declaration():
    q, a = cp.Variable(2, name="q"), cp.Parameter(name="a")
    game = vc.Game([vc.Player(q[i], cp.Minimize(a * q[i] ** (i + 2))) for i in (1, 0)])
    assert str(list(game.operator())) == "[3*a*q[1]**2, 2*a*q[0]]"


def test_a_new_parameter_value_derives_nothing_anew(monkeypatch):
    intercept = cp.Parameter(value=10.0)
    players, q = cournot(2, intercept)
    game = vc.Game(players)
    first = game.solve()
    monkeypatch.setattr("vicon.formulation.declaration.gradient", pytest.fail)
    intercept.value = 16.0
    game.solve()
    assert q.value == pytest.approx([5, 5])
    assert first[q] == pytest.approx([3, 3])
    assert first[intercept - cp.sum(q)] == pytest.approx(4)


def test_parameters_may_be_bounds_exponents_and_matrices():
    cap, power, M = (
        cp.Parameter(value=1.0),
        cp.Parameter(value=3.0),
        cp.Parameter((2, 2), value=np.eye(2)),
    )
    x = cp.Variable(2, bounds=[0, cap])
    vi = vc.VI({x: M @ x**power - 8})
    assert vi.solve()[x] == pytest.approx([1, 1])
    cap.value, M.value = 100.0, np.diag([1.0, 8.0])
    assert vi.solve()[x] == pytest.approx([2, 1])
    power.value = 0.5
    assert vi.solve()[x] == pytest.approx([64, 1])


def test_a_cost_of_two_thousand_terms():
    x, data = cp.Variable(), np.linspace(0, 1, 2000) ** 2
    vc.Game([vc.Player(x, cp.Minimize(sum((x - d) ** 2 for d in data)))]).solve()
    assert x.value == pytest.approx(data.mean())


def test_a_tree_too_deep_for_cvxpy():
    x = cp.Variable()
    wealth = x
    for _ in range(400):
        wealth = 1.001 * wealth + 1
    result = vc.VI({x: wealth}).solve()
    assert x.value == pytest.approx(-1000 * (1 - 1.001**-400))
    assert result[wealth] == pytest.approx(0, abs=1e-9)


def test_a_shared_cap_has_one_price_and_weights_split_it():
    players, q = cournot(2)
    cap = cp.sum(q) <= 4
    vc.Game(players, [cap]).solve()
    assert (*q.value, cap.dual_value) == pytest.approx((2, 2, 3))
    vc.Game(players, [cap], weights=[1, 1.5]).solve()
    assert (*q.value, cap.dual_value) == pytest.approx((1.4, 2.6, 3.6))


def test_a_private_price_is_in_the_players_own_units():
    x, y = cp.Variable(), cp.Variable()
    bound, line = x >= 1, 2 * y == 2
    players = [vc.Player(x, cp.Minimize(x**2), [bound]), vc.Player(y, cp.Minimize(3 * y), [line])]
    vc.Game(players, weights=[5, 7]).solve()
    assert (bound.dual_value, line.dual_value) == pytest.approx((2, -1.5))


def test_weights_that_make_a_game_monotone_are_used_without_shared_constraints():
    x, y = cp.Variable(), cp.Variable(2)
    line = cp.sum(y) == 1
    players = [
        vc.Player(x, cp.Minimize(x**2 / 2 + 10 * x * y[0] - 11 * x)),
        vc.Player(y, cp.Minimize(cp.sum_squares(y) / 2 - x * y[0]), [line]),
    ]
    result = vc.Game(players).solve()
    assert (result.status, result.monotonicity.verdict) == ("optimal", "not_monotone")
    assert (x.value, *y.value, line.dual_value) == pytest.approx((1, 1, 0, 0), abs=1e-9)
    with pytest.raises(vc.NotMonotoneError, match="weights"):
        vc.Game(players, [x + y[0] <= 1]).solve()


@pytest.mark.parametrize("jacobian", [None, lambda v: np.diag(np.exp(v).ravel("F"))])
def test_a_callable_is_solved(jacobian):
    X, target = cp.Variable((2, 2)), np.array([[0.5, 2], [3, 4]])
    result = vc.VI.from_callable(lambda v: np.exp(v) - target, X, [X >= 0], jacobian).solve()
    assert (result.status, result.monotonicity.verdict) == ("optimal", "unknown")
    np.testing.assert_allclose(X.value, np.maximum(np.log(target), 0))


def test_a_selection_over_a_callable_is_only_stationary():
    x = cp.Variable(2, nonneg=True)
    vi = vc.VI.from_callable(lambda v: np.full(2, np.sinh(v.sum() - 1)), x)
    result = vc.Problem(cp.Minimize(x[0] ** 2 + 3 * x[1] ** 2), vi).solve()
    assert result.status == "stationary"
    assert "not proved monotone" in result.message
    assert x.value == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm", "ir-eg-sm"])
def test_a_bilevel_vi(method):
    game, x1, x2 = zero_sum()
    result = vc.Problem(vc.VI({x1: x1 - 30 + x2, x2: x2 - x1}), game).solve(method)
    assert (result.status, result.value) == ("optimal", None)
    assert (x1.value, x2.value) == pytest.approx((20, 10))


def test_a_merely_monotone_outer_vi():
    x = cp.Variable(3)
    outer = vc.VI({x: cp.hstack([x[1] - 2, 1 - x[0], 5])})
    assert vc.Problem(outer, vc.VI({x: cp.hstack([0, 0, x[2] - 3])})).solve().status == "optimal"
    assert x.value == pytest.approx([1, 2, 3])


def test_the_outer_levels_constraints_bind_without_moving_the_equilibria():
    x, y, w = cp.Variable(), cp.Variable(), cp.Variable()
    cap = w <= 2
    outer = vc.Game(
        [
            vc.Player(y, cp.Minimize((y - 1) ** 2)),
            vc.Player([x, w], cp.Minimize((w - 3) ** 2), [x >= 0, cap]),
        ]
    )
    assert vc.Problem(outer, vc.VI({x: y, y: -x})).solve().status == "optimal"
    assert (x.value, y.value, w.value, cap.dual_value) == pytest.approx((0, 0, 2, 2), abs=1e-9)


@pytest.mark.parametrize(
    ("objective", "method"),
    [
        (lambda v: cp.Maximize(v), "ir-eg-mm"),
        (lambda v: cp.Maximize(v), "auto"),
        (lambda v: cp.Maximize(v**2), "ipr-eg"),
        (lambda v: cp.Maximize(v**2), "auto"),
        (lambda v: cp.Maximize(cp.log(1 + v)), "ir-eg-mm"),
        (lambda v: cp.Minimize(cp.exp(-v)), "auto"),
    ],
)
def test_an_objective_without_an_optimum_is_unbounded(objective, method):
    x = cp.Variable(2, nonneg=True)
    vi = vc.VI({x: cp.hstack([x[0] - x[1], x[1] - x[0]])})
    assert vc.Problem(objective(x[0]), vi).solve(method).status == "unbounded"


@pytest.mark.parametrize("method", ["ir-eg-mm", "ipr-eg", "auto"])
def test_a_distant_optimum_is_not_unbounded(method):
    x = cp.Variable(2, nonneg=True)
    vi = vc.VI({x: cp.hstack([x[0] - x[1], x[1] - x[0]])}, [x[1] <= 1e10])
    result = vc.Problem(cp.Maximize(x[0]), vi).solve(method)
    assert (result.status, result.value) == ("optimal", pytest.approx(1e10))


def test_ipr_eg_records_its_outer_steps():
    game, x1, x2 = zero_sum()
    seen = []
    result = vc.Problem(cp.Maximize(x1**2), game).solve(
        "ipr-eg", start={x1: 12, x2: 30}, callback=lambda r: seen.append((r[x1], r[x2]))
    )
    history = result.history
    assert list(history) == ["iteration", "seconds", "residual", "value", "step_norm"]
    assert list(history["iteration"]) == list(range(result.iterations + 1))
    assert result.iterations >= 2
    assert (np.diff(history["value"]) > 0).all()
    assert [point[1] for point in seen[1:]] == pytest.approx([10] * result.iterations)


def test_ipr_eg_is_local():
    game, x1, x2 = zero_sum()
    result = vc.Problem(cp.Maximize((x1 - 25) ** 2), game).solve("ipr-eg", start={x1: 15, x2: 10})
    assert (result.status, x1.value) == ("stationary", pytest.approx(11))


def interrupt(result):
    if result.iterations == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iters": 3}, "iteration_limit"),
        ({"time_limit": 0}, "time_limit"),
        ({"callback": lambda result: result.iterations == 3}, "interrupted"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_a_run_that_stops_short_warns_and_returns_its_point(options, status):
    network, h, _, _ = traffic(4)
    with pytest.warns(vc.ConvergenceWarning, match=status):
        result = vc.Problem(cp.Minimize(cp.sum_squares(h)), network).solve("ir-eg-mm", **options)
    assert result.status == status
    assert result.residual > 1e-8
    assert result.iterations <= 3
    np.testing.assert_array_equal(h.value, result[h])


def test_verbose_logs_and_the_default_is_quiet(capsys):
    zero_sum()[0].solve()
    assert capsys.readouterr() == ("", "")
    zero_sum()[0].solve(verbose=True)
    assert "optimal" in capsys.readouterr().out


def test_a_solved_model_and_its_result_pickle():
    network, h, _, _ = traffic(4)
    problem = vc.Problem(cp.Minimize(cp.sum_squares(h) / 2), network)
    result = problem.solve()
    assert pickle.loads(pickle.dumps(result))[h] == pytest.approx(h.value)
    assert pickle.loads(pickle.dumps(problem)).solve().value == pytest.approx(410683.6721)


@pytest.mark.parametrize(
    ("seed", "method"), list(enumerate(["ir-eg-mm", "ir-eg-sm", "ipr-eg"] * 9))
)
def test_selection_among_least_squares_solutions_matches_cvxpy(seed, method):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 9)
    B, inside = rng.integers(-2, 3, (rng.integers(1, n), n)), rng.integers(0, 3, n)
    unit, target = 10.0 ** rng.integers(-3, 4, n), rng.normal(size=n)
    y = cp.Variable(n)
    cp.Problem(cp.Minimize(cp.sum_squares(y - target)), [B @ y == B @ inside, y >= 0]).solve(
        cp.SCS, eps=1e-11
    )
    x = cp.Variable(n, nonneg=True)
    own = cp.multiply(unit, x)
    game = vc.Game([vc.Player(x, cp.Minimize(cp.sum_squares(B @ (own - inside))))])
    result = vc.Problem(cp.Minimize(cp.sum_squares(own - target)), game).solve(method)
    assert result.status == "optimal"
    np.testing.assert_allclose(own.value, y.value, atol=1e-7)


def test_a_changed_parameter_is_solved_from_the_last_solution():
    x, level = cp.Variable(3), cp.Parameter(3, value=[2.0, 10, -1])
    vi = vc.VI({x: x**3 + x - level}, [x >= 0])
    cold = vi.solve()
    level.value = [2.1**3 + 2.1, 10, -1]
    warm = vi.solve()
    assert warm.status == "optimal" and warm.iterations < cold.iterations / 2
    np.testing.assert_allclose(x.value, [2.1, 2, 0], atol=1e-12)


def test_among_many_equilibria_the_answer_does_not_depend_on_earlier_solves():
    x, total = cp.Variable(2), cp.Parameter(value=1.0)

    def model():
        return vc.VI({x: (cp.sum(x) - total) * np.ones(2)}, [x >= 0])

    used = model()
    used.solve(start={x: [1.0, 0]})
    total.value = 2.0
    np.testing.assert_array_equal(used.solve()[x], model().solve()[x])


@pytest.mark.parametrize("part", [lambda X: X.T, lambda X: cp.vec(X, "C")])
def test_a_players_constraint_may_rearrange_the_variable(part):
    X = cp.Variable((2, 2))
    vc.Game([vc.Player(X, cp.Minimize(cp.sum_squares(X - 2)), [part(X) <= 1])]).solve()
    np.testing.assert_allclose(X.value, 1)


def test_a_result_keeps_the_threshold_that_huber_had():
    x, threshold = cp.Variable(), cp.Parameter(nonneg=True, value=1.0)
    result = vc.Game([vc.Player(x, cp.Minimize(cp.huber(x, threshold)), [x >= 3])]).solve()
    threshold.value = 0.5
    assert result[cp.huber(x, threshold)] == pytest.approx(2 * 3 - 1)


def test_a_constraint_that_is_listed_twice_gets_its_whole_price():
    x = cp.Variable()
    floor = x >= 1
    vc.Game([vc.Player(x, cp.Minimize(x**2), [floor])], shared=[floor]).solve()
    assert floor.dual_value == pytest.approx(2)


def test_a_callable_that_reads_changing_data_is_judged_afresh():
    x, data = cp.Variable(), {"slope": 1.0, "root": 2.0}
    vi = vc.VI.from_callable(lambda u: data["slope"] * (u - data["root"]), x, [x >= -9, x <= 9])
    vi.solve()
    data["root"] = 3.0
    assert not vi.verify().is_equilibrium
    assert vi.solve(start={x: 2.0})[x] == pytest.approx(3)
    data["slope"] = -1.0
    assert vi.check_monotonicity().verdict == "not_monotone"
