"""Problems from the literature and from the paper, solved with default options."""

import cases
import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import traffic, zero_sum

import vicon as vc


def assert_solves(case, x):
    """The known solution, or where there are many, the complementarity conditions."""
    if case["unique"]:
        scale = np.abs(case["solution"]).max()
        np.testing.assert_allclose(x, case["solution"], rtol=1e-7, atol=1e-7 * scale)
        return
    model, variables, parse = cases.build(case)
    for variable, value in zip(variables, x, strict=True):
        variable.value = value
    assert max(np.max(c.violation()) for c in model.constraints) < 1e-7
    if case["kind"] == "game":
        assert x[1] == pytest.approx(10)
        return
    force = np.array([getattr(f := parse(text), "value", f) for text in case["operator"]], float)
    # Every column's bound is 0, so no feasible move within the unit box may go downhill.
    y = cp.hstack(variables)
    best = cp.Problem(cp.Minimize(force @ (y - x)), [*model.constraints, cp.abs(y - x) <= 1])
    assert best.solve(solver=cp.HIGHS) > -1e-6


@pytest.mark.parametrize("case", cases.problems(lambda case: case["monotone"]))
def test_monotone_problems_are_solved_from_the_default_start(case):
    model, variables, _ = cases.build(case)
    result = model.solve()
    assert result.status == "optimal"
    assert_solves(case, np.array([v.value for v in variables]))


@pytest.mark.parametrize("change", ["costs 1e6", "costs 1e-6", "units 1e6", "units 1e-6", "mixed"])
@pytest.mark.parametrize("case", cases.problems(lambda case: case["monotone"]))
def test_units_change_neither_status_nor_digits(case, change):
    count = len(case["variables"])
    what, _, factor = change.partition(" ")
    units = np.full(count, float(factor) if what == "units" else 1.0)
    if what == "mixed":
        units = 10.0 ** np.random.default_rng(0).integers(-4, 5, count)
    model, variables, _ = cases.build(case, float(factor) if what == "costs" else 1.0, units)
    assert model.solve().status == "optimal"
    assert_solves(case, units * np.array([v.value for v in variables]))


@pytest.mark.parametrize("case", cases.problems(lambda case: not case["monotone"]))
def test_problems_that_are_not_monotone_are_refused_unless_unchecked(case):
    model, variables, _ = cases.build(case)
    with pytest.raises(vc.NotMonotoneError, match="check=False"):
        model.solve()
    assert model.solve(check=False).status == "optimal"
    x = np.array([v.value for v in variables])
    known = np.array([case["solution"], *case.get("other_solutions", [])])
    assert np.abs(known - x).max(axis=1).min() < 1e-7


@pytest.mark.parametrize("projection", ["auto", "cvxpy"])
@pytest.mark.parametrize(
    ("method", "sense", "point", "status"),
    [
        ("ir-eg-mm", cp.Minimize, (11, 10), "optimal"),
        ("IR-EG-SM", cp.Minimize, (11, 10), "optimal"),
        ("ipr-eg", cp.Minimize, (11, 10), "optimal"),
        ("ipr-eg", cp.Maximize, (60, 10), "stationary"),
    ],
)
def test_zero_sum_game_has_the_papers_best_and_worst(method, sense, point, status, projection):
    game, x1, x2 = zero_sum()
    problem = vc.Problem(sense((x1**2 + x2**2) / 2), game)
    result = problem.solve(method=method, projection=projection)
    assert (x1.value, x2.value) == pytest.approx(point, rel=1e-9)
    assert (result.status, problem.status, result.method) == (status, status, method.lower())
    assert result.value == problem.value == pytest.approx((point[0] ** 2 + 100) / 2)


@pytest.mark.parametrize(
    ("exponent", "sense", "method", "total"),
    [
        (1, cp.Minimize, "ir-eg-mm", 1072.00590782),
        (1.2, cp.Minimize, "ir-eg-mm", 1080.00259148),
        (1.2, cp.Maximize, "ipr-eg", 1080.00259148),
    ],
    ids=["E1", "E2", "E3"],
)
def test_the_papers_traffic_experiments_reach_the_known_flows(exponent, sense, method, total):
    network, _, flow, cost = traffic(exponent)
    result = vc.Problem(sense(cp.sum(cost)), network).solve(method=method)
    assert result.status == "optimal" or (sense is cp.Maximize and result.status == "stationary")
    assert result.value == pytest.approx(total, rel=1e-9)
    known = cases.nguyen_dupuis()["equilibria"][str(exponent)]["arc_flows"]
    np.testing.assert_allclose(flow.value, known, atol=1e-9 * max(known))


@pytest.mark.parametrize(
    ("sense", "method", "value"),
    [
        (cp.Minimize, "ir-eg-mm", 410683.6721),
        (cp.Minimize, "ir-eg-sm", 410683.6721),
        (cp.Minimize, "auto", 410683.6721),
        (cp.Maximize, "ipr-eg", 412065.51087),
    ],
)
def test_the_ends_of_the_traffic_segment_are_found(sense, method, value):
    network, h, _, _ = traffic(4)
    result = vc.Problem(sense(cp.sum_squares(h) / 2), network).solve(method=method)
    assert result.value == pytest.approx(value, rel=1e-9)
    assert result.status == ("optimal" if sense is cp.Minimize else "stationary")


@pytest.mark.parametrize("method", ["ir-eg-mm", "ir-eg-sm", "ipr-eg", "auto"])
def test_an_optimum_inside_the_traffic_segment_is_met(method):
    network, h, _, _ = traffic(4)
    result = vc.Problem(cp.Minimize((h[10] - 10) ** 2), network).solve(method=method)
    assert result.status == "optimal"
    assert h.value[[10, 23]] == pytest.approx([10, 25.71758458 - 10], rel=1e-8)


@pytest.mark.parametrize("case", cases.problems(lambda case: "selection" in case))
def test_named_methods_reach_the_known_selections(case):
    model, _, parse = cases.build(case)
    metric, known = parse(case["selection"]["metric"]), case["selection"]
    best = vc.Problem(cp.Minimize(metric), model).solve(method="ir-eg-mm")
    assert (best.status, best.value) == ("optimal", pytest.approx(known["best"], rel=1e-8))
    worst = vc.Problem(cp.Maximize(metric), model).solve(method="ipr-eg")
    assert worst.status in ("optimal", "stationary")
    assert worst.value == pytest.approx(known["worst"], rel=1e-8)


def test_a_market_share_is_greatest_at_the_corner_of_an_unbounded_face():
    q, signs = cp.Variable(3, nonneg=True), np.array([1, 1, -1])
    share = vc.Problem(cp.Maximize(q[0] / cp.sum(q)), vc.VI({q: signs * (signs @ q - 1)}))
    assert share.solve("ipr-eg").status == "stationary"
    np.testing.assert_allclose(q.value, [1, 0, 0], atol=1e-8)
