"""The certified best and worst equilibrium, and the prices of stability and anarchy."""

from itertools import product

import cases
import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import traffic, zero_sum

import vicon as vc
from vicon.interrupts import Clock
from vicon.selection import branching


def certified(objective, model, **options):
    result = vc.Problem(objective, model).solve(**options)
    assert result.status == "optimal", result.message
    return result.value


@pytest.mark.parametrize("case", cases.problems(lambda case: "selection" in case))
def test_the_known_selections_are_certified(case):
    model, _, parse = cases.build(case)
    metric, known = parse(case["selection"]["metric"]), case["selection"]
    assert certified(cp.Minimize(metric), model) == pytest.approx(known["best"], rel=1e-9)
    assert certified(cp.Maximize(metric), model) == pytest.approx(known["worst"], rel=1e-9)


def test_auto_finds_the_worst_where_ipr_eg_is_local():
    game, x1, x2 = zero_sum()
    value = certified(cp.Maximize((x1 - 25) ** 2), game, start={x1: 15, x2: 10})
    assert (value, x1.value) == pytest.approx((1225, 60))


def test_what_all_equilibria_share_counts_as_constant():
    network, h, _, cost = traffic(4)
    assert certified(cp.Maximize(h @ cost), network) == pytest.approx(107311.166563)
    assert certified(cp.Maximize(cp.sum_squares(h) / 2), network) == pytest.approx(412065.51087)
    certified(cp.Maximize(cp.sum(cp.entr(h))), network)
    assert h.value[10] * h.value[24] == pytest.approx(h.value[11] * h.value[23])


def least_on_box(Q, c):
    """The least of a quadratic on [0, 1]^n, over the stationary points of all faces."""
    values = []
    for face in product([0.0, 1.0, np.nan], repeat=len(c)):
        free, x = np.isnan(face), np.nan_to_num(face)
        x[free] = np.linalg.solve(Q[np.ix_(free, free)], -(c + Q @ x)[free])
        if ((x >= 0) & (x <= 1)).all():
            values.append(x @ Q @ x / 2 + c @ x)
    return min(values)


@pytest.mark.parametrize(("seed", "scale"), list(enumerate([1, 1e6, 1e-6] * 5)))
def test_indefinite_quadratics_agree_with_brute_force(seed, scale):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 6)
    Q, c, unit = rng.normal(size=(n, n)), rng.normal(size=n), 10.0 ** rng.integers(-3, 4, n)
    x = cp.Variable(n)
    y = cp.multiply(unit, x)
    value = certified(cp.Minimize(scale * (y @ (Q @ y) + c @ y)), vc.VI({x: 0}, [y >= 0, y <= 1]))
    assert value / scale == pytest.approx(least_on_box(Q + Q.T, c), abs=1e-8)


def test_a_concave_quadratic_with_too_many_vertices_is_branched_on():
    x, target = cp.Variable(25, bounds=[0, 1]), np.linspace(0.1, 0.8, 25)
    value = certified(cp.Maximize(cp.sum_squares(x - target)), vc.VI({x: 0}))
    assert value == pytest.approx((np.maximum(target, 1 - target) ** 2).sum())


def test_branch_and_bound_reports_its_gap_when_time_runs_out(monkeypatch):
    """The time runs out at the third node, however fast the machine is."""
    clocks = iter([Clock(), Clock()])
    monkeypatch.setattr("vicon.selection.search.BRANCHING_SECONDS", np.inf)
    monkeypatch.setattr(branching, "checkpoint", lambda: next(clocks, Clock(0)).check_time())
    x, Q = cp.Variable(30, bounds=[0, 1]), np.random.default_rng(0).normal(size=(30, 30))
    result = vc.Problem(cp.Minimize(x @ (Q @ x)), vc.VI({x: 0})).solve()
    assert result.status == "stationary"
    assert f"ran out of time with a gap of {result.value - result.bound:.6g}" in result.message
    assert np.minimum(Q, 0).sum() <= result.bound < result.value


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (lambda x: x[0] * x[1] - x[0], -np.inf),
        (lambda x: x[0] ** 2 - 3 * x[0] * x[1], -2.25),
        (lambda x: x[0] * x[1] - x[1] ** 2, -1),
        (lambda x: -cp.sqrt(x[0] + 1), -np.inf),
        (lambda x: cp.log(x[0] + 1) - x[1], -1),
        (lambda x: -(x[0] ** 4), -np.inf),
    ],
)
def test_objectives_over_an_unbounded_strip(objective, value):
    x = cp.Variable(2, nonneg=True)
    result = vc.Problem(cp.Minimize(objective(x)), vc.VI({x: 0}, [x[1] <= 1])).solve()
    assert result.status == ("unbounded" if np.isinf(value) else "optimal")
    assert result.value == pytest.approx(value)


def test_other_objectives_get_several_starts():
    game, x1, _ = zero_sum()
    result = vc.Problem(cp.Maximize(x1 * cp.nlp.sin(x1 / 6)), game).solve()
    grid = np.linspace(11, 60, 100_001)
    assert (result.status, result.method) == ("stationary", "ipr-eg")
    assert result.value == pytest.approx((grid * np.sin(grid / 6)).max())


def test_braess():
    h = cp.Variable(3, nonneg=True)
    first, last = 10 * (h[0] + h[2]), 10 * (h[1] + h[2])
    cost = cp.hstack([first + 50 + h[0], 50 + h[1] + last, first + 10 + h[2] + last])
    report = vc.VI({h: cost}, [cp.sum(h) == 6]).efficiency(cp.Minimize(h @ cost))
    assert (report.worst.value, report.optimum) == pytest.approx((552, 498))
    assert report.price_of_anarchy == report.price_of_stability == pytest.approx(552 / 498)
    assert report.certified
    assert h.value is None


def test_one_ctrl_c_ends_all_the_searches_of_an_efficiency(monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(branching, "checkpoint", interrupt)
    x = cp.Variable(2, bounds=[0, 1])
    with pytest.raises(KeyboardInterrupt):
        vc.VI({x: 0}).efficiency(x[0] * x[1] - x[0] / 2)


def test_pigou():
    h = cp.Variable(2, nonneg=True)
    cost = cp.hstack([1, h[1]])
    report = vc.VI({h: cost}, [cp.sum(h) == 1]).efficiency(h @ cost)
    assert (report.price_of_anarchy, report.certified) == (pytest.approx(4 / 3), True)


def test_prices_are_at_least_one_for_a_welfare_and_none_unless_positive():
    game, x1, x2 = zero_sum()
    report = game.efficiency(cp.Maximize(x1 + x2))
    assert (report.price_of_stability, report.price_of_anarchy) == pytest.approx(
        (110 / 70, 110 / 21)
    )
    report = game.efficiency(cp.Maximize(x1 - 20))
    assert (report.price_of_stability, report.price_of_anarchy) == (None, None)


def test_the_welfare_measures_over_a_segment():
    """The equilibria are a + b = 1, c = 1, with costs 1 + b, 1 + 2a and 1.2."""
    a, b, c = (cp.Variable(bounds=[0, 1]) for _ in range(3))
    miss = (a + b - 1) ** 2
    game = vc.Game(
        [
            vc.Player(a, cp.Minimize(miss + 1 + b)),
            vc.Player(b, cp.Minimize(miss + 1 + 2 * a)),
            vc.Player(c, cp.Maximize(c - 2.2)),
        ]
    )
    expected = [
        (game.utilitarian(), 4.2 / 3, 5.2 / 3),
        (game.egalitarian(), 5 / 3, 3),
        (game.risk_averse(0), 4.2 / 3, 5.2 / 3),
        (game.risk_averse(1 / 3), 1.55, 2.1),
        (game.risk_averse(0.5), (1.9 + 0.6) / 1.5, (3 + 0.6) / 1.5),
    ]
    for measure, best, worst in expected:
        report = game.efficiency(measure)
        assert (report.best.value, report.worst.value) == pytest.approx((best, worst))
        assert report.certified


def test_welfare_measures_of_costs_that_are_not_dcp():
    game, x1, _ = zero_sum()
    report = game.efficiency(game.egalitarian())
    assert (report.best.value, report.worst.value) == pytest.approx((20, 20))
    assert report.best.status == report.worst.status == "optimal"
    assert report.optimum == pytest.approx(0, abs=1e-8)


def test_welfare_in_a_market_with_one_equilibrium():
    q = cp.Variable(2, bounds=[0, 10])
    game = vc.Game([vc.Player(q[i], cp.Maximize(q[i] * (9 - cp.sum(q)))) for i in range(2)])
    for measure in (game.utilitarian(), game.egalitarian(), game.risk_averse(0.25)):
        report = game.efficiency(cp.Maximize(-measure))
        assert report.price_of_anarchy == pytest.approx(9 / 8)


def test_with_no_force_a_convex_cost_is_one_program_over_a_curved_set():
    x, y = cp.Variable(), cp.Variable()
    cone = vc.VI({x: 0, y: 0}, [cp.norm(cp.hstack([x, 1])) <= y, cp.abs(x) <= y])
    result = vc.Problem(cp.Minimize(y - 0.999 * x), cone).solve()
    assert (result.status, result.method) == ("optimal", "convex")
    assert result.value == pytest.approx(np.sqrt(1 - 0.999**2))
