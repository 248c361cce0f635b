"""Leaders as users state them. The expected values are closed forms or published."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cases import build, problems

import vicon as vc


def declare(case, pessimistic=False):
    chosen = {name: cp.Parameter(name=name) for name in case["leader"]["variables"]}
    model, _, parse = build(case, parameters=chosen)
    held = [parse(text) for text in case["leader"]["constraints"]]
    for name, (low, high) in case["leader"]["variables"].items():
        held += [chosen[name] >= low] + ([] if high is None else [chosen[name] <= high])
    goal = cp.Minimize(parse(case["leader"]["minimize"]))
    return vc.Problem(goal, model, held, choose=chosen.values(), pessimistic=pessimistic)


@pytest.mark.parametrize("case", problems(file="leaders.json"))
def test_published_optima_are_reached(case):
    problem = declare(case)
    result = problem.solve()
    assert result.status == ("optimal" if case["linear_quadratic"] else "stationary")
    assert result.value == pytest.approx(case["value"], rel=1e-8, abs=1e-7)
    assert problem.equilibria.verify().is_equilibrium
    if case["linear_quadratic"]:
        assert 0 <= result.value - result.bound <= 1e-8 * max(1, abs(result.value))
    if "pessimistic_value" in case:
        result = declare(case, pessimistic=True).solve()
        slack = 1e-9 if case["pessimistic_attained"] else 1e-4
        assert result.value == pytest.approx(case["pessimistic_value"], abs=slack)
        assert case["pessimistic_attained"] or result.status == "stationary"


def duopoly(margin=90, **options):
    first, second = cp.Parameter(nonneg=True, name="q1"), cp.Variable(nonneg=True, name="q2")
    price = margin - first - second
    follower = vc.Game([vc.Player(second, cp.Maximize(price * second))])
    return (
        vc.Problem(cp.Maximize(price * first), follower, choose=[first], **options),
        first,
        second,
    )


@pytest.mark.parametrize("pessimistic", [False, True])
def test_stackelberg_duopoly(pessimistic):
    problem, first, second = duopoly(pessimistic=pessimistic)
    result = problem.solve()
    assert (result.status, problem.status) == ("optimal", "optimal")
    np.testing.assert_allclose([first.value, result[first], second.value], [45, 45, 22.5])
    assert 1012.5 <= result.bound <= 1012.5 + 1e-6
    assert problem.equilibria.solve().derivative(second, first) == pytest.approx(-0.5)


def braess():
    routes, toll = cp.Variable(3, nonneg=True), cp.Parameter(nonneg=True, name="toll")
    uses = np.array([[1, 0, 1], [1, 0, 0], [0, 1, 0], [0, 1, 1], [0, 0, 1]])
    links = uses @ routes
    times = cp.multiply([10, 1, 1, 10, 1], links) + np.array([0, 50, 50, 0, 10])
    costs = uses.T @ times + toll * np.array([0, 0, 1])
    return vc.VI({routes: costs}, [cp.sum(routes) == 6]), toll, links @ times, routes


def test_a_toll_undoes_braess_paradox():
    roads, toll, total, routes = braess()
    toll.value = 0
    assert roads.solve()[total] == pytest.approx(552)
    result = vc.Problem(cp.Minimize(total), roads, choose=[toll]).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(498))
    assert toll.value >= 13 - 1e-9
    revenue = vc.Problem(cp.Maximize(toll * routes[2]), roads, choose=[toll]).solve()
    assert (revenue.status, toll.value) == ("optimal", pytest.approx(6.5))


def cournot(costs, count):
    q = cp.Variable(count, nonneg=True, name="q")
    return vc.Game(vc.Players(q, maximize=cp.multiply(100 - cp.sum(q) - costs, q))), q


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm_inf, cp.norm2])
@pytest.mark.parametrize("count", [3, 8])
def test_costs_are_recovered_from_outputs(count, loss):
    true, costs = np.linspace(10, 18, count), cp.Parameter(count, nonneg=True)
    seen = (100 + true.sum()) / (count + 1) - true
    market, q = cournot(costs, count)
    result = vc.Problem(cp.Minimize(loss(q - seen)), market, choose=[costs]).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(costs.value, true, rtol=1e-7)


@pytest.mark.parametrize("count", [4, 60])
def test_a_tax_on_like_firms_raises_most_at_half_the_margin(count):
    tax = cp.Parameter()
    market, q = cournot(10 + tax, count)
    result = vc.Problem(cp.Maximize(tax * cp.sum(q)), market, choose=[tax]).solve()
    assert (result.status, tax.value) == ("optimal", pytest.approx(45))


def test_a_tax_for_each_of_many_firms():
    costs, taxes = np.linspace(10, 30, 12), cp.Parameter(12, nonneg=True)
    market, q = cournot(costs + taxes, 12)
    result = vc.Problem(cp.Maximize(taxes @ q), market, choose=[taxes]).solve()
    y = cp.Variable(12, nonneg=True)
    best = cp.Problem(cp.Maximize((100 - costs) @ y - cp.sum(y) ** 2 - cp.sum_squares(y))).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(best, rel=1e-6))


def test_a_matrix_of_prices_and_a_convex_program_as_follower():
    x, prices = cp.Variable((2, 3), nonneg=True), cp.Parameter((2, 3), bounds=[0, 10])
    worth = np.arange(1.0, 7).reshape(2, 3)
    buyer = cp.Problem(cp.Maximize(cp.sum(cp.multiply(worth - prices, x)) - cp.sum_squares(x) / 2))
    result = vc.Problem(cp.Maximize(cp.sum(cp.multiply(prices, x))), buyer, choose=[prices]).solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(prices.value, worth / 2)


def test_followers_with_kinks_in_costs_and_constraints():
    x, fee = cp.Variable(2), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - np.array([4, -1])) / 2 + fee * cp.norm1(x)
    game = vc.Game([vc.Player(x, cp.Minimize(cost))])
    result = vc.Problem(cp.Maximize(fee * cp.norm1(x)), game, [fee <= 9], choose=[fee]).solve()
    assert (result.value, fee.value) == (pytest.approx(4), pytest.approx(2))
    cap = cp.Parameter(nonneg=True)
    capped = vc.VI({x: x - np.array([4, -1])}, [cp.norm1(x) <= cap])
    result = vc.Problem(cp.Minimize(0.75 * cap - x[0]), capped, choose=[cap]).solve()
    assert (result.status, cap.value) == ("optimal", pytest.approx(3))


def test_a_constraint_that_is_not_convex_is_met_by_the_local_search():
    tax = cp.Parameter(nonneg=True)
    market, q = cournot(10 + tax, 2)
    result = vc.Problem(cp.Minimize(tax), market, [tax * cp.sum(q) >= 1200], choose=[tax]).solve()
    assert (result.status, tax.value) == ("stationary", pytest.approx(30))


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_the_local_search_lands_on_a_kink_in_two_numbers(unit):
    x, p = cp.Variable(2, nonneg=True), cp.Parameter(2)
    a, b = p[0] / unit, p[1] / unit
    model = vc.VI({x: x + x**3 - cp.hstack([a**2 + b**2 - 2, b - 5])})
    result = vc.Problem(cp.Minimize(3 * x[0] - a - b), model, [cp.abs(p) <= 1.3 * unit], choose=[p])
    assert result.solve().status == "stationary"
    np.testing.assert_allclose(p.value / unit, [1, 1], rtol=1e-6)


def test_models_without_a_formula_are_searched_by_differences():
    x, p = cp.Variable(), cp.Parameter(bounds=[0, 5])
    function = vc.VI.from_callable(lambda x: x + x**3 - p.value, x)
    assert (
        vc.Problem(cp.Minimize((x - 1) ** 2), function, choose=[p]).solve().status == "stationary"
    )
    assert p.value == pytest.approx(2, abs=1e-4)


def test_a_ball_whose_radius_is_chosen():
    x, radius = cp.Variable(2), cp.Parameter(nonneg=True)
    model = vc.VI({x: x - np.array([3, 4])}, [cp.norm(x) <= radius])
    result = vc.Problem(cp.Maximize(cp.sum(x) - radius**2 / 2), model, choose=[radius]).solve()
    assert (result.status, radius.value) == ("stationary", pytest.approx(1.4))


def test_a_choice_without_a_bound():
    x, p = cp.Variable(nonneg=True), cp.Parameter(name="subsidy", value=7.0)
    for pessimistic in (False, True):
        problem = vc.Problem(cp.Maximize(x), vc.VI({x: x - p}), choose=[p], pessimistic=pessimistic)
        result = problem.solve()
        assert (result.status, result.value, x.value, p.value) == ("unbounded", np.inf, None, 7)
        assert "subsidy grows" in result.message
    with pytest.raises(vc.ModelError, match="subsidy grows without bound"):
        vc.Problem(cp.Maximize(x), vc.VI({x: x + x**3 - p}), choose=[p]).solve()
    with pytest.raises(vc.ModelError, match="subsidy grows without bound"):
        vc.Problem(cp.Minimize(1 + cp.exp(-x)), vc.VI({x: x - p}), choose=[p]).solve()
    assert p.value == 7
    flat = vc.Problem(cp.Minimize(cp.exp(x)), vc.VI({x: x + p - 3}), choose=[p]).solve()
    assert (flat.status, flat.value) == ("stationary", 1)


def test_no_allowed_choice():
    x, p = cp.Variable(nonneg=True), cp.Parameter(bounds=[0, 1])
    for goal in (x, cp.exp(x)):
        for model, held in ((vc.VI({x: x - p}), [x >= 2]), (vc.VI({x: -1 - p}), [])):
            result = vc.Problem(cp.Minimize(goal), model, held, choose=[p]).solve()
            assert (result.status, result.value, p.value) == ("no_equilibrium", None, None)
    with pytest.warns(vc.ConvergenceWarning, match="there may be one"):
        result = vc.Problem(cp.Minimize(x), vc.VI({x: x**3 - p}), [x >= 2], choose=[p]).solve()
    assert (result.status, p.value) == ("numerical_error", None)


def test_a_stationary_point_of_a_concave_cost_is_no_response():
    x, p = cp.Variable(bounds=[-1, 1]), cp.Parameter(bounds=[-0.5, 0.5], value=0.25)
    game = vc.Game([vc.Player(x, cp.Minimize(p * x - x**2))])
    problem = vc.Problem(cp.Minimize(x**2 + p**2), game, choose=[p])
    with pytest.raises(vc.NotMonotoneError):
        problem.solve()
    assert p.value == 0.25
    result = problem.solve(check=False)
    assert result.status == "stationary" and abs(x.value) == 1


def test_monotonicity_is_judged_at_the_choice():
    x, b = cp.Variable(2, bounds=[0, 1]), cp.Parameter(nonneg=True)
    model = vc.VI({x: x + b * x[::-1] - 1})
    assert vc.Problem(cp.Maximize(b), model, [b <= 0.9], choose=[b]).solve().value == 0.9
    with pytest.raises(vc.NotMonotoneError):
        vc.Problem(cp.Maximize(b), model, [b <= 3], choose=[b]).solve()
    assert b.value == 0.9


def test_a_pessimist_gets_the_worst_response_and_no_claim_on_an_infimum():
    y, price = cp.Variable(bounds=[0, 1]), cp.Parameter(bounds=[0, 3])
    buyer = vc.Game([vc.Player(y, cp.Maximize((2 - price) * y))])
    assert vc.Problem(cp.Maximize(price * y), buyer, choose=[price]).solve().value == 2
    result = vc.Problem(cp.Maximize(price * y), buyer, choose=[price], pessimistic=True).solve()
    assert result.status == "stationary" and "not attained" in result.message
    assert 2 - 1e-4 < result.value == price.value < 2 <= result.bound


def test_limits_and_callbacks_leave_the_best_equilibrium_so_far():
    x, p = cp.Variable(), cp.Parameter(bounds=[0, 5])
    problem = vc.Problem(cp.Minimize((x - 1) ** 2), vc.VI({x: x + x**3 - p}), choose=[p])
    seen = []
    for status, options in (
        ("iteration_limit", {"max_iters": 1, "start": {p: 4}}),
        ("interrupted", {"callback": lambda step: seen.append(step[p]) or True, "start": {p: 4}}),
    ):
        with pytest.warns(vc.ConvergenceWarning):
            assert problem.solve(**options).status == status
        assert x.value + x.value**3 == pytest.approx(p.value) == 4
    assert seen == [4]
    with pytest.warns(vc.ConvergenceWarning):
        assert problem.solve(time_limit=0).status == "time_limit"
    assert p.value == 4


def test_sweeps_pickles_and_display():
    margin = cp.Parameter(name="margin", value=90)
    problem, first, second = duopoly(margin)
    results = vc.sweep(problem, {margin: [60, 120]})
    np.testing.assert_allclose([result[first] for result in results], [30, 60])
    assert first.value is None
    with pytest.raises(vc.ModelError, match="leader's to choose"):
        vc.sweep(problem, {first: [1, 2]})
    copy = pickle.loads(pickle.dumps(problem))
    result = pickle.loads(pickle.dumps(copy.solve()))
    assert result[copy.choose[0]] == copy.choose[0].value == pytest.approx(45)
    assert result.to_dict()["parameters"]["q1"] == pytest.approx(45)
    assert "maximise over q1" in str(problem) and "q1 >= 0" in str(problem)
    assert "chosen" in result._repr_html_()
    with pytest.raises(vc.ModelError, match="choice would move too"):
        results[0].derivative(second, margin)


def test_faults_are_named():
    x, p, other = cp.Variable(name="x"), cp.Parameter(name="p"), cp.Parameter(name="other")
    model, goal = vc.VI({x: x - p}), cp.Minimize(x**2)
    for text, held, options in (
        ("other is not part of the model", [other >= 0], {"choose": [other]}),
        ("x is a variable", [], {"choose": [x]}),
        ("whole cp.Parameter", [], {"choose": [2 * p]}),
        ("declared integer", [], {"choose": [cp.Parameter(integer=True)]}),
        ("variable z, which is not in the model", [cp.Variable(name="z") >= 0], {}),
        ("not a CVXPY constraint", [True], {}),
        ("True or False", [], {"pessimistic": "no"}),
    ):
        with pytest.raises(vc.ModelError, match=text):
            vc.Problem(goal, model, held, **options)
    with pytest.raises(vc.ModelError, match="not a VI"):
        vc.Problem(model, model, choose=[p])
    with pytest.raises(vc.ModelError, match="other has no value"):
        vc.Problem(goal, model, [p <= other], choose=[p]).solve()
    for text, options in (
        ("cannot set a leader's", {"method": "ipr-eg"}),
        ("not chosen", {"start": {other: 1}}),
        ("finite numbers", {"start": {p: [1, 2]}}),
    ):
        with pytest.raises(vc.ModelError, match=text):
            vc.Problem(goal, model, choose=[p]).solve(**options)


def test_followers_with_a_market_a_state_or_generalised_equilibria():
    q, price = cp.Variable(2, nonneg=True), cp.Variable(nonneg=True)
    tax = cp.Parameter(bounds=[0, 100])
    seller = vc.Player(q[0], cp.Maximize((price - tax) * q[0] - q[0] ** 2 / 2))
    buyer = vc.Player(q[1], cp.Maximize((10 - price) * q[1] - q[1] ** 2 / 2))
    firms = vc.Players(q, maximize=(price - 10 - tax) * q)
    rivals = vc.Players(q, minimize=(q - 1) ** 2)
    for game, revenue, most in (
        (vc.Game([seller, buyer], markets={price: q[0] - q[1]}), tax * q[0], 12.5),
        (vc.Game(firms, states={price: [price == 100 - cp.sum(q)]}), tax * cp.sum(q), 1350),
        (vc.Game(rivals, [cp.sum(q) <= tax], variational=False), q[0] - 0.4 * tax, 0.6),
    ):
        result = vc.Problem(cp.Maximize(revenue), game, choose=[tax]).solve()
        assert (result.status, result.value) == ("optimal", pytest.approx(most))
    worst = vc.Problem(cp.Maximize(revenue), game, choose=[tax], pessimistic=True).solve()
    assert (worst.value, tax.value) == (pytest.approx(0.2), pytest.approx(2))


@pytest.mark.parametrize("is_start", [False, True])
def test_a_loose_bound_does_not_blur_the_optimum(is_start):
    tax = cp.Parameter(bounds=[0, 1e12])
    market, q = cournot(np.array([10, 20, 30]) + tax, 3)
    problem = vc.Problem(cp.Maximize(tax * cp.sum(q)), market, choose=[tax])
    result = problem.solve(start={tax: 1e12} if is_start else None)
    assert (result.status, tax.value) == ("optimal", pytest.approx(42.5))
    assert result.bound == pytest.approx(42.5 * 85 / 3)


@pytest.mark.parametrize("other", [1e9, 1e12])
def test_a_small_market_is_not_lost_in_the_rounding_of_a_large_one(other):
    taxes, q = cp.Parameter(2, nonneg=True), cp.Variable(3, nonneg=True)
    slopes = np.array([[1, 0, 0], [0, 2, 1], [0, 1, 2]])
    markets = vc.VI({q: slopes @ q - np.array([other, 1, 0.3]) + np.eye(3, 2) @ taxes})
    goal = cp.Maximize(taxes[1] * q[1])
    result = vc.Problem(goal, markets, [q[0] <= other / 4], choose=[taxes]).solve()
    assert result.value == pytest.approx(1.7**2 / 24)
    assert result.status != "optimal" or result.bound == pytest.approx(result.value)


def test_a_distant_optimum_is_not_taken_for_a_runaway():
    p, x = cp.Parameter(nonneg=True), cp.Variable()
    root = vc.VI({x: x - cp.sqrt(p)})
    assert vc.Problem(cp.Maximize(x - p / 100), root, choose=[p]).solve().value == pytest.approx(25)
    vc.Problem(cp.Maximize(cp.log(1 + x) - p / 1e10), vc.VI({x: x - p}), choose=[p]).solve()
    assert p.value == pytest.approx(1e10, rel=1e-4)


def test_a_capacity_far_above_its_least_value_is_found():
    capacity, flows = cp.Parameter(nonneg=True), cp.Variable(2, nonneg=True)
    times = cp.hstack([1 + 0.15 * flows[0] ** 4 * capacity**-4, 3])
    roads = vc.VI({flows: times}, [cp.sum(flows) == 1000])
    goal = cp.Minimize(times @ flows + capacity / 2)
    vc.Problem(goal, roads, [capacity >= 0.01], choose=[capacity]).solve()
    assert capacity.value == pytest.approx(1000 * 1.2**0.2)


def test_a_pessimist_finds_the_subsidy_at_which_a_bad_equilibrium_vanishes():
    subsidy, a, b = cp.Parameter(bounds=[0, 3]), *(cp.Variable(bounds=[0, 1]) for _ in "ab")
    payoffs = {a: a * (3 * b - 1 + subsidy), b: b * (3 * a - 2)}
    game = vc.Game([vc.Player(own, cp.Maximize(payoff)) for own, payoff in payoffs.items()])
    problem = vc.Problem(
        cp.Maximize(a + b - subsidy / 10), game, choose=[subsidy], pessimistic=True
    )
    result = problem.solve(check=False, max_iters=150)
    assert (result.status, result.value) == ("stationary", pytest.approx(1.9, abs=1e-5))
    assert subsidy.value > 1 and "not attained" in result.message


def test_the_deeper_of_two_valleys_is_the_response():
    """Mirrlees's follower, whose best response leaps from 0.958 to -0.958 as p passes 1."""
    p, y = cp.Parameter(bounds=[1.001, 1.001]), cp.Variable(bounds=[-2, 2])
    payoff = p * cp.exp(-((y + 1) ** 2)) + cp.exp(-((y - 1) ** 2))
    follower = vc.Game([vc.Player(y, cp.Maximize(payoff))])
    vc.Problem(cp.Maximize(y), follower, choose=[p]).solve(check=False, start={y: 1})
    assert y.value == pytest.approx(-0.9575, abs=1e-3)
    assert not follower.verify({y: 0.957457}).is_equilibrium


def test_a_base_level_does_not_keep_a_pessimist_from_the_jump():
    toll, flows = cp.Parameter(nonneg=True), cp.Variable(2, nonneg=True)
    costs = cp.hstack([1 + toll, 5]) + 1e6
    drivers = cp.Problem(cp.Minimize(costs @ flows), [cp.sum(flows) == 1])
    problem = vc.Problem(cp.Maximize(toll * flows[0]), drivers, choose=[toll], pessimistic=True)
    result = problem.solve()
    assert result.status == "stationary" and 4 - 1e-4 < result.value < 4
