"""`Result.derivative`, against closed forms and finite differences."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import ARCS, DEMAND, paths
from hypothesis import given, settings
from hypothesis import strategies as st

import vicon as vc
from vicon.sensitivity.subject import Subject


def parameter(value, name="p", **attributes):
    return cp.Parameter(np.shape(value), name=name, value=value, **attributes)


def scalars(names):
    return [cp.Variable(name=name) for name in names]


def differences(model, expression, p, step=1e-4):
    """Central differences of fresh solves, in the shape of the derivative."""
    base, columns = np.array(p.value, float), []
    for index in np.ndindex(base.shape):
        ends = []
        for way in (1, -1):
            moved = base.copy()
            moved[index] += way * step
            p.value = moved
            ends.append(model.solve()[expression])
        columns.append((ends[0] - ends[1]) / (2 * step))
    p.value = base
    return np.stack(columns, axis=-1).reshape(np.shape(columns[0]) + base.shape)


def agrees(model, expression, p, step=1e-4):
    found = model.solve().derivative(expression, p)
    expected = differences(model, expression, p, step)
    assert np.shape(found) == expected.shape
    assert np.abs(expected).max() > 1e-4
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def refuses(result, expression, p, words):
    with pytest.raises(vc.ModelError, match=words):
        result.derivative(expression, p)


@pytest.fixture
def solves(monkeypatch):
    """The solves that derivatives take."""
    seen, solved = [], Subject.solved
    monkeypatch.setattr(Subject, "solved", lambda s, values: seen.append(1) or solved(s, values))
    return seen


def cournot(costs, cap=None, weights=None):
    q = cp.Variable(costs.size, nonneg=True, name="q")
    total = cp.sum(q)
    players = [vc.Player(q[i], cp.Maximize(q[i] * (10 - total - costs[i]))) for i in range(q.size)]
    shared = [] if cap is None else [total <= cap]
    return vc.Game(players, shared, weights), q, shared


# Regular solutions


def test_cournot_has_its_closed_form_without_another_solve(solves):
    costs = parameter([1.0, 2.0, 3.0])
    game, q, _ = cournot(costs)
    result = game.solve()
    assert result.derivative(q, costs) == pytest.approx(1 / 4 - np.eye(3), abs=1e-12)
    assert result.derivative(10 - cp.sum(q), costs) == pytest.approx([1 / 4] * 3, abs=1e-12)
    assert not solves


def test_a_firm_that_stays_out_does_not_move():
    costs = parameter([1.0, 2.0, 9.0])
    game, q, _ = cournot(costs)
    expected = np.array([[-2, 1, 0], [1, -2, 0], [0, 0, 0]]) / 3
    assert game.solve().derivative(q, costs) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("limit", "price", "slope"), [(3.0, 4.0, -1.5), (9.0, 0.0, 0.0)])
def test_a_constraint_stands_for_its_price(limit, price, slope):
    cap = parameter(limit)
    game, _, (shared,) = cournot(np.array([1.0, 2.0]), cap)
    result = game.solve()
    assert result[shared] == pytest.approx(price)
    assert result.derivative(shared, cap) == pytest.approx(slope)
    assert isinstance(result.derivative(shared, cap), float)


def test_weights_do_not_scale_a_private_price():
    x, y = scalars("xy")
    p = parameter(1.0)
    own = x <= p
    players = [vc.Player(x, cp.Minimize((x - 5) ** 2), [own]), vc.Player(y, cp.Minimize(y**2))]
    assert vc.Game(players, weights=[7, 1]).solve().derivative(own, p) == pytest.approx(-2)


def test_the_result_keeps_its_own_parameter_values():
    (x,), p = scalars("x"), parameter(2.0)
    model = vc.VI({x: x - p**3})
    result = model.solve()
    p.value = 5.0
    model.solve()
    assert result.derivative(x * p, p) == pytest.approx(4 * 2**3)
    assert (p.value, x.value) == (5, pytest.approx(125))


def test_matrices_keep_their_shapes():
    X, P = cp.Variable((2, 3)), parameter(np.arange(1.0, 7).reshape(3, 2))
    found = vc.VI({X: X - cp.square(P.T)}).solve().derivative(X, P)
    assert found == pytest.approx(np.einsum("il,jk,kl->ijkl", np.eye(2), np.eye(3), 2 * P.value))


def places():
    x, p, b = cp.Variable(2, name="x"), parameter(1.5), np.array([3.0, 4.0])
    bounded, S = cp.Variable(2, bounds=[0, p]), cp.Variable((2, 2), PSD=True)
    M = np.array([[1.0, 2.0], [2.0, -1.0]])
    models = {
        "exponent": vc.VI({x: cp.power(x, p) - b}, [x >= 0.1]),
        "coefficient": vc.VI({x: x - b}, [p * x[0] + x[1] <= 2]),
        "vanishing coefficient": vc.VI({x: x - b}, [(p - 1.5) * x[0] + x[1] <= 2]),
        "equality": vc.VI({x: cp.exp(x) - b}, [cp.sum(x) == p]),
        "ellipse": vc.VI({x: x - b}, [cp.square(x[0]) + 3 * cp.square(x[1]) <= p]),
        "norm": vc.VI({x: x - b}, [cp.norm(x) <= p]),
        "logarithm": vc.VI({x: x + b}, [cp.sum(cp.log(x)) >= p]),
        "function of the parameter": vc.VI({x: x - cp.maximum(p, b - 2)}),
        "redundant rows": vc.VI({x: x - b}, [cp.sum(x) == p, 2 * cp.sum(x) == 2 * p]),
        "corner of a norm": vc.VI({x: x - b * [1, 2]}, [cp.norm1(x) <= p]),
        "cone": vc.VI({x: x - b}, [cp.SOC(p, x)]),
    }
    cases = [pytest.param(model, x, p, id=name) for name, model in models.items()]
    return [
        *cases,
        pytest.param(vc.VI({bounded: bounded - b + 2}), bounded, p, id="bounds"),
        pytest.param(vc.VI({S: S - M - p * np.eye(2)}), S, p, id="semidefinite"),
    ]


@pytest.mark.parametrize(("model", "x", "p"), places())
def test_a_parameter_may_stand_anywhere(model, x, p):
    agrees(model, x, p)


def test_an_infinite_slope_on_a_bound_is_harmless():
    q, p = cp.Variable(2, nonneg=True), parameter(4.0)
    result = vc.VI({q: cp.sqrt(q) + cp.hstack([-p, p])}).solve()
    assert result.derivative(q, p) == pytest.approx([8, 0])
    assert result.derivative(cp.sum(cp.sqrt(q)), p) == pytest.approx(1)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("cost", [1e-6, 1e6])
def test_units_change_nothing(unit, cost):
    (x, y), p = scalars("xy"), parameter(1.0)
    F = {x: cost * unit * (unit * x + y / 2 - 4), y: cost * (y - unit * x / 2 - 3)}
    assert vc.VI(F, [unit * x <= p]).solve().derivative(y, p) == pytest.approx(0.5)
    p.value = 2.0
    refuses(vc.VI(F, [unit * x <= p]).solve(), y, p, "0.5 from below and 0 from above")


def test_a_large_game_needs_no_other_solve(solves):
    q, tax = cp.Variable(2000, nonneg=True), parameter(1.0)
    result = vc.VI({q: q + cp.sum(q) + tax - 10}).solve()
    assert result.derivative(cp.sum(q), tax) == pytest.approx(-2000 / 2001)
    assert not solves


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_random_problems_agree_with_differences(seed):
    rng = np.random.default_rng(seed)
    x, p = cp.Variable(4), parameter(rng.normal(size=2))
    root, skew = rng.normal(size=(2, 4, 4))
    F = (root @ root.T + skew - skew.T) @ x + cp.exp(x) + 3 * rng.normal(size=(4, 2)) @ p
    agrees(vc.VI({x: F}, [x >= -1, cp.sum(x) == p[0] / 4]), x, p, 1e-5)


@pytest.mark.parametrize("radius", [5.0, 1.0])
@pytest.mark.parametrize("base", [0, 2030, 1e5])
def test_a_parameter_with_a_base_level(base, radius):
    """With s = year - base, x = (1, 2) / (1 + s) inside the ball, or (1, 2 + s) scaled onto it."""
    x, year = cp.Variable(2), parameter(float(base))
    s, target = year - base, np.array([1, 2])
    F = x + s * x - target if radius > 3 else x - target - s * np.array([0, 1])
    result = vc.VI({x: F}, [cp.SOC(cp.Constant(radius), x)]).solve()
    expected = -target if radius > 3 else np.array([-2, 1]) / 5**1.5
    assert result.derivative(x, year) == pytest.approx(expected, rel=1e-5)


def test_a_slack_cone_needs_no_other_solve(solves):
    X, p = cp.Variable((2, 2)), parameter(3.0)
    cone = X >> 0
    result = vc.VI({X: X - p * np.eye(2)}, [cone]).solve()
    assert result.derivative(cp.trace(X), p) == pytest.approx(2)
    assert not result.derivative(cone, p).any()
    assert not solves


# Kinks and jumps


def test_a_constraint_that_just_binds_is_a_kink_for_what_it_holds():
    (x, y), p = scalars("xy"), parameter(0.0)
    result = vc.VI({x: x - p, y: y - 2 * p}, [x >= 0]).solve()
    refuses(result, x, p, "x is not differentiable in p at 0: its slope is 0 from below and 1 from")
    assert result.derivative(y, p) == pytest.approx(2)
    assert result.derivative(x**2, p) == pytest.approx(0, abs=1e-9)


def test_a_constraint_that_just_binds_and_stays_so_is_no_kink():
    (x,), p = scalars("x"), parameter(1.0)
    assert vc.VI({x: x - p}, [x <= p]).solve().derivative(x, p) == pytest.approx(1)


def test_two_bounds_that_meet_are_a_kink():
    (x,), p = scalars("x"), parameter(1.0)
    refuses(vc.VI({x: x - 5}, [x <= p, x <= 1]).solve(), x, p, "1 from below and 0 from above")


def test_the_entry_at_fault_is_named():
    x, p = cp.Variable(2, name="x"), parameter([1.0, 0.0])
    result = vc.VI({x: x - p}, [x >= 0]).solve()
    refuses(result, x, p, r"x\[1\] is not differentiable in p\[1\]")
    assert result.derivative(x[0], p) == pytest.approx([1, 0])


def test_a_kink_close_by_is_not_at_the_point():
    (x,), p = scalars("x"), parameter(1 + 1e-6)
    assert vc.VI({x: x - p}, [x >= 1]).solve().derivative(x, p) == pytest.approx(1)


def test_at_the_end_of_its_range_a_parameter_has_one_side():
    (x,), tax = scalars("x"), parameter(0.0, nonneg=True)
    assert vc.VI({x: x - tax}, [x >= 0]).solve().derivative(x, tax) == pytest.approx(1)


def test_kinks_in_the_expression_and_in_the_data_are_seen():
    (x,), p = scalars("x"), parameter(1.0)
    result = vc.VI({x: x - p}).solve()
    refuses(result, cp.abs(x - 1), p, "-1 from below and 1 from above")
    refuses(result, cp.sqrt((x - 1) ** 2), p, "-1 from below and 1 from above")
    refuses(result, cp.sqrt(x - 1), p, "not differentiable")
    assert result.derivative(cp.abs(x - 3), p) == pytest.approx(-1)
    assert result.derivative(cp.maximum(x, p), p) == pytest.approx(1)
    refuses(vc.VI({x: x - cp.pos(p - 1)}).solve(), x, p, "0 from below and 1 from above")


def test_an_infinite_slope_is_refused():
    (x,), p = scalars("x"), parameter(0.0)
    refuses(vc.VI({x: x**3 - p}).solve(), x, p, "no finite slope")


def test_the_edge_of_feasibility_is_refused():
    (x,), p = scalars("x"), parameter(0.0)
    refuses(vc.VI({x: x - 1}, [x >= 0, x <= p]).solve(), x, p, "just below it, no solution")


def test_the_edge_of_a_domain_counts_as_a_constraint():
    (x,), p = scalars("x"), parameter(0.0)
    refuses(vc.VI({x: x - p}, [cp.power(x, 1.5) <= 9]).solve(), x, p, "0 from below and 1 from")


@pytest.mark.parametrize(("value", "slope"), [(0.5, 0.0), (3.0, 1.0), (1.0, None)])
def test_a_cost_with_a_kink_gives_soft_thresholding(value, slope):
    (x,), p = scalars("x"), parameter(value)
    result = vc.Game([vc.Player(x, cp.Minimize((x - p) ** 2 / 2 + cp.abs(x)))]).solve()
    if slope is None:
        refuses(result, x, p, "0 from below and 1 from above")
    else:
        assert result.derivative(x, p) == pytest.approx(slope, abs=1e-9)


# Solutions that are not unique


def segment(p):
    """The solutions are x + y = p with x, y >= 0."""
    x, y = scalars("xy")
    return vc.VI({x: x + y - p, y: x + y - p}, [x >= 0, y >= 0]), x, y


@pytest.mark.parametrize("start", [(1, 1), (0, 2), (2, 0)])
def test_only_what_all_solutions_share_has_a_derivative(start):
    p = parameter(2.0)
    model, x, y = segment(p)
    result = model.solve(start={x: start[0], y: start[1]})
    assert result.derivative((x + y) ** 2, p) == pytest.approx(4)
    for expression in (x, (x - result[x]) ** 2, cp.pos(cp.abs(x - result[x]) - 0.5), (p - 2) * x):
        refuses(result, expression, p, "not unique")


def test_a_tie_that_the_parameter_breaks_is_a_kink_for_the_value():
    (x, y), p = scalars("xy"), parameter(0.0)
    result = vc.VI({x: p, y: y - 3 * p}, [x >= 0, x <= 1]).solve()
    refuses(result, p * x, p, "1 from below and 0 from above")
    refuses(result, x, p, "not unique")
    assert result.derivative(y, p) == pytest.approx(3)


def test_solutions_that_spread_out_nearby_are_refused():
    (x,), p = scalars("x"), parameter(0.0, nonneg=True)
    refuses(vc.VI({x: 0}, [x >= 0, x <= p]).solve(), x, p, "not unique")


def test_prices_that_are_not_unique_are_refused():
    (x,), p = scalars("x"), parameter(1.0)
    first, second = x <= p, 2 * x <= 2 * p
    result = vc.VI({x: x - 5}, [first, second]).solve()
    refuses(result, first, p, "not unique")
    assert result.derivative(x, p) == pytest.approx(1)


def test_a_matrix_game_moves_its_mixed_strategies():
    x, y, p = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), parameter(2.0)
    payment = p * x[0] * y[0] + x[1] * y[1]
    game = vc.Game(
        [
            vc.Player(x, cp.Minimize(payment), [cp.sum(x) == 1]),
            vc.Player(y, cp.Maximize(payment), [cp.sum(y) == 1]),
        ]
    )
    # Each plays the first strategy with probability 1 / (1 + p).
    assert game.solve().derivative(cp.hstack([x[0], payment]), p) == pytest.approx([-1 / 9, 1 / 9])


def roads(demand):
    routes = [path for pair in DEMAND for path in paths(*pair)]
    uses = np.array([[arc in zip(r, r[1:], strict=False) for r in routes] for arc in ARCS], float)
    serves = np.array([[pair == (r[0], r[-1]) for r in routes] for pair in DEMAND], float)
    free_flow, capacity = np.array(list(ARCS.values()), float).T
    h = cp.Variable(len(routes), nonneg=True, name="h")
    flow = uses @ h
    cost = uses.T @ cp.multiply(free_flow, 1 + 0.15 * (flow / capacity) ** 4)
    return vc.VI({h: cost}, [serves @ h == demand]), h, flow


def test_link_flows_have_derivatives_and_route_flows_need_a_selection(solves):
    demand = parameter(np.array(list(DEMAND.values()), float))
    model, h, flow = roads(demand)
    agrees(model, flow, demand, 1e-2)
    assert len(solves) == 4
    refuses(model.solve(), h, demand, "not unique")
    agrees(vc.Problem(cp.Maximize(cp.sum(cp.entr(h))), model), h, demand, 1e-2)
    assert len(solves) == 8


# Problems


@pytest.mark.parametrize("method", ["auto", "ir-eg-sm"])
def test_the_selection_moves_with_both_levels(method, solves):
    p, w = parameter(2.0), parameter(3.0, "w", nonneg=True)
    model, x, y = segment(p)
    objective = w * x**2 + y**2
    result = vc.Problem(cp.Minimize(objective), model).solve(method)
    # x = p / (1 + w), and the value is w p² / (1 + w).
    assert result.derivative(x, p) == pytest.approx(1 / 4, abs=1e-9)
    assert result.derivative(x, w) == pytest.approx(-2 / 16, abs=1e-9)
    assert result.derivative(objective, w) == pytest.approx(4 / 16, abs=1e-9)
    assert len(solves) == 3 * 4


def test_a_set_that_turns_with_the_parameter(solves):
    (x, y), p = scalars("xy"), parameter(2.0)
    gap = x + p * y - 1
    result = vc.Problem(cp.Minimize(x**2 + y**2), vc.VI({x: gap, y: p * gap})).solve()
    # The nearest point of the line is (1, p) / (1 + p²).
    assert result.derivative(cp.hstack([x, y]), p) == pytest.approx([-4 / 25, -3 / 25], abs=1e-9)
    assert len(solves) == 4


def test_a_selection_on_a_curved_boundary():
    x, p = cp.Variable(2), parameter(1.0)
    disc = vc.VI({x: 0}, [cp.sum_squares(x) <= 1])
    result = vc.Problem(cp.Maximize(x[0] + p * x[1]), disc).solve()
    assert result.derivative(x, p) == pytest.approx(np.array([-1, 1]) / 2**1.5)


def test_the_worst_equilibrium_follows_its_vertex():
    p = parameter(2.0)
    model, x, y = segment(p)
    cost = 2 * x**2 + y**2
    assert vc.Problem(cp.Maximize(cost), model).solve().derivative(x, p) == pytest.approx(1)
    report = model.efficiency(cost)
    assert report.worst.derivative(cost, p) == pytest.approx(8)
    assert report.best.derivative(cost, p) == pytest.approx(8 / 3)


def test_vertices_that_tie_are_not_unique():
    p, w = parameter(2.0), parameter(1.0, "w")
    model, x, y = segment(p)
    cost = w * x**2 + y**2
    result = vc.Problem(cp.Maximize(cost), model).solve()
    refuses(result, x, p, "not unique")
    assert result.derivative(cost, p) == pytest.approx(4)
    refuses(result, cost, w, "0 from below and 4 from above")


def test_an_objective_that_leaves_a_choice():
    p = parameter(2.0)
    model, x, y = segment(p)
    result = vc.Problem(cp.Minimize(3 * (x + y)), model).solve()
    refuses(result, x, p, "not unique")
    assert result.derivative(3 * (x + y), p) == pytest.approx(3)


def test_a_selection_that_just_reaches_a_bound_is_a_kink():
    p = parameter(2.0)
    model, x, y = segment(p)
    result = vc.Problem(cp.Minimize((x - 2) ** 2 + y**2), model).solve()
    refuses(result, y, p, "0 from below and 0.5 from above")


def test_an_objective_with_a_kink():
    p = parameter(2.0)
    model, x, y = segment(p)
    result = vc.Problem(cp.Minimize(cp.maximum(x, 3 * y)), model).solve()
    assert result.derivative(x, p) == pytest.approx(3 / 4)
    result = vc.Problem(cp.Minimize(cp.norm(cp.hstack([x, 2 * y]))), model).solve()
    assert result.derivative(x, p) == pytest.approx(4 / 5)


def test_a_bilevel_vi():
    p = parameter(2.0)
    model, x, y = segment(p)
    agrees(vc.Problem(vc.VI({x: 2 * x + y, y: 3 * y - x + cp.sqrt(p)}), model), x, p)
    capped = vc.Problem(vc.VI({x: x, y: y}, [x <= p / 4]), model)
    assert capped.solve().derivative(y, p) == pytest.approx(3 / 4)
    follower = vc.Problem(vc.VI({x: x, y: y - x - p}), vc.VI({x: x - 2 * p}))
    assert follower.solve().derivative(y, p) == pytest.approx(3)


def test_the_solutions_of_a_cvxpy_problem():
    x, p = cp.Variable(2), parameter(3.0)
    fit = cp.Problem(cp.Minimize(cp.abs(x[0] + 2 * x[1] - p)))
    result = vc.Problem(cp.Minimize(cp.sum_squares(x)), fit).solve()
    assert result.derivative(x, p) == pytest.approx([1 / 5, 2 / 5])


# Bad input


def test_bad_input_is_named():
    (x, stranger), p = scalars("xs"), parameter(1.0)
    model = vc.VI({x: x - p})
    result = model.solve()
    refuses(result, 3, p, "takes a CVXPY expression")
    refuses(result, x, x, "in a cp.Parameter")
    refuses(result, x, parameter(1.0, "other"), "other is in neither")
    refuses(result, stranger, p, "s is not part of this model")
    refuses(result, x >= 0, p, "no dual value")
    refuses(result, cp.log(x - 5), p, "not finite")
    refuses(pickle.loads(pickle.dumps(result)), x, p, "pickled")
    p.value = 9.0
    refuses(model.solve(accelerate=False, max_iters=1), x, p, 'status is "iteration_limit"')
    refuses(vc.VI.from_callable(lambda v: v, x, [x >= p]).solve(), x, p, "no formula")
