"""Games with states, which each player foresees."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import spsolve

import vicon as vc

COSTS = np.array([1.0, 2.0, 3.0])
LINEAR_DEMANDS = [
    lambda p, total: p == 20 - total,
    lambda p, total: total / 2 == 10 - p / 2,
    lambda p, total: 2 * p + total == 20 + p,  # no formula is found for this one
]


def cournot(equation, **options):
    q, p = cp.Variable(3, nonneg=True, name="q"), cp.Variable(name="p", **options)
    firms = vc.Players(q, maximize=cp.multiply(p - COSTS, q))
    return vc.Game(firms, states={p: equation(p, cp.sum(q))}), q, p


@pytest.mark.parametrize("equation", LINEAR_DEMANDS)
def test_a_price_that_is_a_state_gives_cournots_outputs(equation):
    game, q, p = cournot(equation)
    # Against rivals who make 2 in all, a firm gains (18 - c)² / 4 - (17 - c).
    np.testing.assert_allclose(game.verify({q: 1}).regrets, (18 - COSTS) ** 2 / 4 - 17 + COSTS)
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([p.value, *q.value], [6.5, 5.5, 4.5, 3.5])
    assert game.check_monotonicity().verdict == "strongly_monotone"
    assert game.verify().is_equilibrium
    wrong = game.verify({p: 7})
    assert not wrong.is_equilibrium and wrong.infeasibility > 0.2


@pytest.mark.parametrize(
    "equation",
    [
        lambda p, total: p == 100 / total,
        lambda p, total: p * total == 100,
        lambda p, total: cp.log(p) == np.log(100) - cp.log(total),
    ],
)
def test_a_smooth_price_formula_is_eliminated(equation):
    game, q, p = cournot(equation, nonneg=True)
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([p.value, *q.value], [3, 200 / 9, 100 / 9, 0], atol=1e-6)


def dynamic_game(steps, A):
    """Two players steer one system. Also returns the solution of the stacked conditions."""
    B, Q, R = np.array([[0.005, 0.1], [0.05, 0.02]]), np.array([[1, 0.1], [0.5, 1]]), [1, 2]
    s, u = cp.Variable((steps + 1, 2), name="s"), cp.Variable((2, steps), name="u")
    costs = [cp.sum(s**2 @ Q[i]) + R[i] * cp.sum_squares(u[i]) for i in range(2)]
    game = vc.Game(
        [vc.Player(u[i], cp.Minimize(costs[i])) for i in range(2)],
        states={s: [s[0] == [1, 0], s[1:] == s[:-1] @ A.T + u.T @ B]},
    )
    eye, kron = sparse.eye, sparse.kron
    step = eye(2 * steps + 2) - kron(eye(steps + 1, k=-1), A)
    pushes = [kron(eye(steps + 1, steps, k=-1), b[:, None]) for b in B]
    cares = [-kron(eye(steps + 1), np.diag(q)) for q in Q]
    first = [step, *(b @ b.T / r for b, r in zip(pushes, R, strict=True))]
    matrix = sparse.bmat([first, [cares[0], step.T, None], [cares[1], None, step.T]], "csc")
    path = spsolve(matrix, np.eye(1, matrix.shape[0])[0])[: s.size]
    return game, s, path.reshape(s.shape)


@pytest.mark.parametrize("steps", [20, 2000])
@pytest.mark.parametrize("A", [[[0.9, 0.2], [0, 0.8]], [[1, 0.1], [0, 1]]])
def test_shared_dynamics_give_the_open_loop_nash_equilibrium(steps, A):
    game, s, path = dynamic_game(steps, np.array(A))
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(s.value, path, atol=1e-9)
    assert game.verify().is_equilibrium


@pytest.mark.parametrize("seed", range(8))
def test_the_verdict_is_that_of_the_game_without_its_states(seed):
    rng = np.random.default_rng(seed)
    A, B, care = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.uniform(0, 1, (2, 3)) ** 4
    u, s = cp.Variable(2), cp.Variable(3)
    game = vc.Game(vc.Players(u, minimize=care @ s**2 + u**2 / 100), states={s: A @ s == B @ u})
    S = np.linalg.solve(A, B)
    jacobian = 2 * (care * S.T) @ S + np.eye(2) / 50
    report, least = game.check_monotonicity(), np.linalg.eigvalsh(jacobian + jacobian.T)[0] / 2
    assert report.verdict == ("strongly_monotone" if least > 0 else "not_monotone")
    if least > 0:
        assert report.modulus <= least * (1 + 1e-9)
    else:
        a, b = report.witness
        assert (a[u] - b[u]) @ jacobian @ (a[u] - b[u]) < 0
        np.testing.assert_allclose(a[s], S @ a[u], atol=1e-9)


def test_a_fishery_is_proved_by_its_lagrangian():
    stock, catch = cp.Variable(9, nonneg=True), cp.Variable((2, 8), nonneg=True)

    def grown(s):
        return 1.6 * s - 0.6 * s**2

    fishers = vc.Players(catch, maximize=cp.sum(cp.log(catch), axis=1) + cp.log(stock[-1]))
    dynamics = [stock[0] == 0.5, stock[1:] == grown(stock[:-1]) - cp.sum(catch, axis=0)]
    game = vc.Game(fishers, states={stock: dynamics})
    assert game.solve().status == "optimal"
    # One fisher's problem is convex if fish may be thrown away.
    own, s = cp.Variable(8), cp.Variable(9)
    held = [s[0] == 0.5, s[1:] <= grown(s[:-1]) - own - catch.value[1]]
    cp.Problem(cp.Maximize(cp.sum(cp.log(own)) + cp.log(s[-1])), held).solve(cp.CLARABEL)
    np.testing.assert_allclose(catch.value[0], own.value, rtol=1e-3)


@pytest.mark.parametrize(
    "equation", [lambda s, u: s == u**2, lambda s, u: s + s**3 == 2 * u**2], ids=["formula", "none"]
)
def test_a_cost_that_is_convex_only_without_the_state_is_not_called_optimal(equation):
    u, s = cp.Variable(bounds=[-1, 1]), cp.Variable()
    game = vc.Game([vc.Player(u, cp.Minimize(u**2 / 10 - s))], states={s: equation(s, u)})
    assert game.solve(start={u: 0}).status == "stationary"
    assert u.value == pytest.approx(0, abs=1e-9)
    report = game.verify()
    assert not report.is_equilibrium and report.regrets[0] == pytest.approx(0.9, rel=1e-3)


def test_each_player_may_have_a_state_and_limits_on_it_of_their_own():
    prices = np.array([1.0, 5, 2, 6])
    flow, level = cp.Variable((2, 4), bounds=[-1, 1]), cp.Variable((2, 4), nonneg=True)
    full = level <= np.array([[0.5], [2]])
    stores = vc.Players(flow, minimize=flow @ prices, constraints=[full])
    dynamics = [level[:, 0] == flow[:, 0], level[:, 1:] == level[:, :-1] + flow[:, 1:]]
    assert vc.Game(stores, states={level: dynamics}).solve().status == "optimal"
    np.testing.assert_allclose(flow.value, np.outer([0.5, 1], [1, -1, 1, -1]), atol=1e-8)
    np.testing.assert_allclose(full.dual_value, [[4, 0, 4, 0], [0, 0, 0, 0]], atol=1e-8)


@pytest.mark.parametrize("equation", LINEAR_DEMANDS)
def test_a_floor_on_a_state_has_a_price_and_derivatives(equation):
    q, p, least = cp.Variable(3, nonneg=True), cp.Variable(), cp.Parameter(value=8.0)
    firms, floor = vc.Players(q, maximize=cp.multiply(p - COSTS, q)), p >= least
    result = vc.Game(firms, [floor], states={p: equation(p, cp.sum(q))}).solve()
    # Each firm makes p - c - m for the floor's price m, and all make 20 - p.
    np.testing.assert_allclose([result[floor], *result[q]], [2, 5, 4, 3])
    assert result.derivative(floor, least) == pytest.approx(4 / 3)


def test_equations_that_do_not_fix_the_state_are_refused():
    u, s, b = cp.Variable(name="u"), cp.Variable(2, name="s"), cp.Parameter(value=0.0)
    player = [vc.Player(u, cp.Minimize(u**2 + cp.sum_squares(s)))]
    for equations, cause in [
        ([s[1] == s[0] + u], "initial condition"),
        ([s == u, s[0] == 1], "belongs in shared"),
        ([s[0] == u, s[0] == 1], r"state s\[1\]"),
        ([s[0] + s[1] == u, 0.1 * s[0] + 0.1 * s[1] == 1], "depend on each other"),
        ([s[0] * s[1] == u, 3 * s[0] * s[1] == 1], "depend on each other"),
        ([b * s == u], "coefficient is zero"),
        ([s <= u], "not an equation"),
        (u + np.ones(2), "not an equation"),
    ]:
        with pytest.raises(vc.ModelError, match=cause):
            vc.Game(player, states={s: equations}).solve()
    with pytest.raises(vc.ModelError, match="only a part of s"):
        vc.Game(player, states={s[0]: s[0] == u})


def test_a_root_of_a_state_rules_out_the_choices_that_leave_no_state():
    u, s = cp.Variable(), cp.Variable()
    game = vc.Game([vc.Player(u, cp.Minimize((u + 1) ** 2 + s))], states={s: cp.sqrt(s) == u})
    assert game.verify({u: 0, s: 0}).regrets[0] == pytest.approx(0, abs=1e-9)


def test_the_great_fish_war_starts_inside_its_domain():
    stock, catch = cp.Variable(6), cp.Variable((2, 5), nonneg=True)
    fishers = vc.Players(catch, maximize=cp.sum(cp.log(catch), axis=1) + cp.log(stock[-1]))
    growth = [stock[0] == 0.5, stock[1:] == (stock[:-1] - cp.sum(catch, axis=0)) ** 0.5]
    assert vc.Game(fishers, states={stock: growth}).solve().status == "optimal"
    # In the last year each equates 1 / catch with 0.5 / (the stock that is left).
    np.testing.assert_allclose(catch.value[:, -1], 0.4 * stock.value[-2])


def test_a_demand_curve_with_a_root_is_solved_for_its_price():
    q, p = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    demand = cp.sum(q) == 10 - 2 * cp.sqrt(p)
    game = vc.Game(vc.Players(q, maximize=p * q), states={p: demand})
    # A firm earns q (7.5 - q)² / 4 against the other's 2.5, and no price exists beyond q = 7.5.
    report = game.verify({q: 2.5})
    assert report.is_equilibrium and max(report.regrets) < 1e-9


@pytest.mark.parametrize("equation", [lambda s, p: s == p - 2, lambda s, p: s + s == 2 * p - 4])
def test_a_limit_on_a_state_does_not_keep_a_market_from_clearing(equation):
    q, p, s = (cp.Variable(nonneg=True) for _ in range(3))
    firm = [vc.Player(q, cp.Maximize(s * q - q**2 / 2))]
    game = vc.Game(firm, markets={p: q - 1 + p}, states={s: equation(s, p)})
    assert game.solve().status == "no_equilibrium"


@pytest.mark.parametrize("unit", [1, 1e3, 1e9])
def test_an_aquifer_is_solved_and_proved_unique_in_any_unit(unit):
    def aquifer(stock_of):
        pumped = cp.Variable((3, 30), nonneg=True)
        stock, states = stock_of(1e8 / unit - cp.sum(pumped, axis=0))
        margins = np.array([[0.26], [0.2], [0.16]]) - 0.2 + stock[:-1] * (0.2 * unit / 8e9)
        profits = cp.multiply(margins - pumped * (unit / 1e9), pumped) @ 0.96 ** np.arange(30)
        return vc.Game(vc.Players(pumped, maximize=profits), states=states), pumped

    def as_state(gain):
        stock = cp.Variable(31)
        return stock, {stock: [stock[0] == 8e9 / unit, cp.diff(stock) == gain]}

    game, pumped = aquifer(as_state)
    plain, expected = aquifer(lambda gain: (cp.cumsum(cp.hstack([8e9 / unit, gain])), None))
    assert game.solve().status == plain.solve().status == "optimal"
    np.testing.assert_allclose(pumped.value, expected.value, rtol=1e-7)
    assert game.verify().is_equilibrium and game.equilibria().is_unique
    assert vc.Problem(cp.Maximize(cp.sum_squares(pumped)), game).solve().status == "optimal"


def test_verify_finds_a_deeper_valley_along_a_curved_equation():
    u, s = cp.Variable(bounds=[-2, 2]), cp.Variable()
    player = vc.Player(u, cp.Minimize(cp.abs(s) + (u - 0.1) ** 2 / 10))
    game = vc.Game([player], states={s: s + s == 2 * u**2 - 2})
    # The cost is 0.121 at u = -1 and 0.081 at u = 1.
    report = game.verify({u: -1})
    assert not report.is_equilibrium and report.regrets[0] == pytest.approx(0.04, rel=0.01)
    assert game.verify({u: 1}).is_equilibrium
