"""Every reported bound holds against gaps that are computed here, exactly and independently."""

import math
import pickle
from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import traffic, zero_sum

import vicon as vc

CORNERS = np.array([[11, 10], [11, 50], [60, 10], [60, 50]])
STEP, D, C = 1 / (2 * math.sqrt(0.02)), math.hypot(49, 40) / math.sqrt(2), math.hypot(60, 50)
CASES = [
    ("ir-eg-mm", {}),
    ("ir-eg-mm", {"decay": 0.9}),
    ("ir-eg-mm", {"decay": 0}),
    ("ir-eg-sm", {}),
    ("ir-eg-sm", {"schedule": "constant", "p": 2}),
    ("ir-eg-sm", {"eta": 0.005}),
    ("ir-eg-sm", {"eta": 0.03}),
]


def on_zero_sum(method, sense=cp.Minimize, **options):
    game, x1, x2 = zero_sum()
    problem = vc.Problem(sense((x1**2 + x2**2) / 2), game)
    options = {"step": STEP, "start": {x1: 40, x2: 30}, "verbose": False} | options
    result = problem.solve(method, accelerate=False, **options)
    return result, np.array([x1.value, x2.value])


def zero_sum_gap(x):
    """F(y)'(x - y) is linear in y, as F's matrix is skew."""
    return max(np.array([1 - 0.1 * y[1], 0.1 * y[0]]) @ (x - y) for y in CORNERS)


def horizons(options, first):
    return [first, 3 * first] if "schedule" in options else [1, 2, 7, 60, 2000]


@pytest.mark.parametrize(("method", "options"), CASES)
def test_the_bounds_hold_on_the_zero_sum_game(method, options):
    for K in [*horizons(options, 160), 20_000]:
        result, x = on_zero_sum(method, max_iters=K, sharpness=1.1, **options)
        assert zero_sum_gap(x) <= result.guarantee.inner_gap
        assert x @ x / 2 - 110.5 <= result.guarantee.outer_gap
        assert x[1] - 10 <= result.guarantee.distance


@pytest.mark.parametrize(
    ("method", "options", "theorem", "inner", "outer"),
    [
        (
            "ir-eg-mm",
            {"eta": 0.01},
            "Theorem 2, case 1",
            D**2 / STEP / 400 + math.sqrt(2) * 0.01 * C * D / 0.5 / 20,
            D**2 / (STEP * 0.01) / 20,
        ),
        (
            "ir-eg-sm",
            {},
            "Corollary 2, case 1",
            (D**2 + 2 * math.sqrt(2) * C * D * (0.1 + math.log(40.9))) / STEP / 400,
            4.5 * D**2 / 400,
        ),
        (
            "ir-eg-sm",
            {"schedule": "constant"},
            "Corollary 2, case 2",
            D**2 / STEP / 400**2 + 4 * math.sqrt(2) * C * D / STEP * math.log(400) / 400,
            D**2 / 4 / math.log(400) / 400,
        ),
    ],
)
def test_the_bounds_are_the_printed_ones(method, options, theorem, inner, outer):
    bounds = on_zero_sum(method, max_iters=400, **options)[0].guarantee
    assert (bounds.inner_gap, bounds.outer_gap) == pytest.approx((inner, outer))
    assert (bounds.distance, bounds.residual_mapping) == (None, None)
    constants = [bounds.constants[name] for name in ("K", "L_F", "L_H", "D_X", "C_H")]
    assert constants == pytest.approx([400, 0.1, 1, D, C])
    assert theorem in repr(pickle.loads(pickle.dumps(bounds)))


def test_below_the_threshold_ir_eg_mm_nears_the_equilibria_as_one_over_k():
    bounds = on_zero_sum("ir-eg-mm", max_iters=1000, decay=0, sharpness=1.1)[0].guarantee
    assert "Theorem 2, case 2" in bounds.theorem
    assert bounds.constants["eta"] == pytest.approx(1.1 / (2 * C))
    assert bounds.distance == pytest.approx(2 * D**2 / (STEP * 1.1 * 1000))


def test_the_rate_is_linear_under_weak_sharpness():
    rate, errors, bounds = 1 - STEP * 0.03 / 2, [], []
    for K in (250, 300, 350):
        result, x = on_zero_sum("ir-eg-sm", max_iters=K, eta=0.03, sharpness=1.1)
        assert "case 3" in result.guarantee.theorem
        assert result.guarantee.constants["|H(x*)|"] >= math.hypot(11, 10)
        errors.append(np.linalg.norm(x - [11, 10]))
        bounds.append(result.guarantee.distance)
    for series in (errors, bounds):
        np.testing.assert_allclose(np.diff(np.log(series)) / 50, math.log(rate), rtol=1e-3)


def test_above_the_threshold_no_linear_rate_is_claimed():
    x = cp.Variable(bounds=[0, 10])
    problem = vc.Problem(cp.Minimize((x - 10) ** 2 / 2), vc.VI({x: 1}))
    result = problem.solve(accelerate=False, max_iters=2000, step=1, eta=0.2, sharpness=1)
    assert x.value == pytest.approx(5)
    assert result.guarantee.distance >= 5


def most(matrix, offset, x, y, constraints):
    """The greatest (matrix y + offset)'(x - y)."""
    curved = cp.quad_form(y, cp.psd_wrap((matrix + matrix.T) / 2))
    gain = (matrix.T @ x - offset) @ y + offset @ x - curved
    return cp.Problem(cp.Maximize(gain), constraints).solve(cp.CLARABEL)


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_and_the_measures_hold_on_random_problems(seed):
    """F = M (x - c) with c inside the box, so the equilibria are the box's points with F = 0."""
    rng, n = np.random.default_rng(seed), 5
    basis, skew, root = rng.normal(size=(2, n)), rng.normal(size=(n, n)), rng.normal(size=(n, n))
    M = basis.T @ np.array([[seed % 2, 2], [-2, 0]]) @ basis * 10.0 ** rng.integers(-1, 2)
    c, target = rng.normal(size=n), 3 * rng.normal(size=n)
    lower, upper = c - rng.uniform(0.1, 2, n), c + rng.uniform(0.1, 2, n)
    A = root @ root.T / n + 2 * np.eye(n) + (seed >= 3) * (skew - skew.T)
    x, y = cp.Variable(n), cp.Variable(n)
    box, solves = [y >= lower, y <= upper], [basis @ (y - c) == 0]
    outer = vc.VI({x: A @ (x - target)})
    if seed < 3:
        outer = cp.Minimize(cp.quad_form(x - target, A) / 2)
        least = cp.Problem(cp.Minimize(cp.quad_form(y - target, A) / 2), box + solves).solve(
            cp.CLARABEL
        )
    problem = vc.Problem(outer, vc.VI({x: M @ (x - c)}, [x >= lower, x <= upper]))

    def gaps():
        inner = most(M, -M @ c, x.value, y, box)
        if seed < 3:
            return inner, problem.value - least
        return inner, most(A, -A @ target, x.value, y, box + solves)

    start = {x: np.where(rng.random(n) < 0.5, lower, upper)}
    for method, options in CASES[:6]:
        for K in horizons(options, 1500)[::2]:
            result = problem.solve(method, accelerate=False, max_iters=K, start=start, **options)
            inner, outer = gaps()
            assert inner <= result.guarantee.inner_gap
            assert outer <= result.guarantee.outer_gap
    names = ["inner_gap", "outer_gap"]
    history = problem.solve(accelerate=False, max_iters=2, start=start, measures=names).history
    assert [history[name][-1] for name in names] == pytest.approx(gaps(), rel=1e-5, abs=1e-6)


def residual_mapping(x, outer_step):
    return np.linalg.norm(x - [np.clip(x[0] * (1 + outer_step), 11, 60), 10]) / outer_step


@pytest.mark.parametrize("K", [4, 9, 40])
@pytest.mark.parametrize(("sharpness", "order"), [(1.1, 1), (1.1 / 40**0.5, 1.5)])
def test_the_bounds_of_ipr_eg_hold(K, sharpness, order):
    result, x = on_zero_sum("ipr-eg", cp.Maximize, max_iters=K, sharpness=sharpness, order=order)
    bounds, best = result.guarantee, np.array(list(result.best_iterate.values()))
    assert zero_sum_gap(x) <= bounds.inner_gap
    assert x[1] - 10 <= bounds.distance
    assert residual_mapping(best, K**-0.5) <= bounds.residual_mapping
    assert bounds.outer_gap is None
    if order == 1:
        errors = 12160 * D**2 / STEP * (D**2 / (STEP * 1.21) + 1 / bounds.constants["eta"])
        assert bounds.distance <= 2 * D**2 / (1.1 * STEP * K**2)
        assert bounds.residual_mapping**2 <= (8 * 2939.5 + 2 * C**2 + errors) / math.sqrt(K)


def test_the_printed_infeasibility_bound_of_ipr_eg_is_false_and_the_reported_one_holds():
    x, alpha, K = cp.Variable(bounds=[0, 1]), 1e-6, 40
    problem = vc.Problem(cp.Minimize(0 * x), vc.VI({x: alpha}))
    options = {"step": 1, "sharpness": alpha, "order": 1.01, "start": {x: 1}}
    result = problem.solve("ipr-eg", accelerate=False, max_iters=K, **options)
    printed = 12.5 ** (1 / 1.01) * math.log(K**1.5) / K**1.5
    assert printed < 0.3 < 0.99 < x.value <= result.guarantee.distance


def test_the_best_iterate_is_the_most_stationary_of_the_second_half():
    game, x1, x2 = zero_sum()
    seen = {}
    result = vc.Problem(cp.Maximize((x1**2 + x2**2) / 2), game).solve(
        "ipr-eg",
        accelerate=False,
        max_iters=8,
        outer_step=0.05,
        start={x1: 12, x2: 10},
        measures=["residual_mapping"],
        callback=lambda now: seen.update({now.iterations: np.array([now[x1], now[x2]])}),
    )
    exact = [residual_mapping(x, 0.05) for x in seen.values()]
    np.testing.assert_allclose(result.history["residual_mapping"], exact, rtol=1e-6)
    assert np.argmin(exact[4:8]) == 0
    assert [result.best_iterate[x1], result.best_iterate[x2]] == list(seen[4])


def test_a_stopped_run_has_the_bounds_of_the_steps_that_it_took():
    options = {"schedule": "constant", "callback": lambda result: result.iterations == 5}
    with pytest.warns(vc.ConvergenceWarning):
        result, x = on_zero_sum("ir-eg-sm", max_iters=10**4, **options)
    assert result.guarantee.constants["K"] == 5
    assert 1 < x @ x / 2 - 110.5 <= result.guarantee.outer_gap


@pytest.mark.parametrize(
    ("constraints", "diameter"),
    [
        (lambda x: [x >= 0, cp.sum(x) == 2], math.sqrt(8)),
        (lambda x: [cp.norm(x - 1) <= 3], 6),
        (lambda x: [x <= 1, x[0] + x[1] >= 0, x[1] + x[2] >= 0], math.sqrt(12)),
        (lambda x: [cp.norm(x, 1) <= 1], math.sqrt(12)),
    ],
)
def test_the_diameter_is_bounded_for_sets_other_than_boxes(constraints, diameter):
    x = cp.Variable(3)
    problem = vc.Problem(cp.Minimize(x[0]), vc.VI({x: x}, constraints(x)))
    found = problem.solve(accelerate=False, max_iters=1).guarantee.constants["D_X"]
    assert found == pytest.approx(diameter / math.sqrt(2))


def unproved_cases():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    flat, size = vc.VI({x: 0 * x}), cp.Minimize(x**2)
    network, _, _, cost = traffic(1)
    weighted = vc.Game([vc.Player(x, cp.Minimize(x * y)), vc.Player(y, cp.Maximize(5 * x * y))])
    return [
        (vc.Problem(cp.Minimize(cp.sum(cost)), network), {}, "X is unbounded"),
        (vc.Problem(size, vc.VI({x: cp.sqrt(x)})), {}, "F has no proved Lipschitz"),
        (vc.Problem(size, vc.VI.from_callable(np.copy, x)), {}, "not proved monotone"),
        (vc.Problem(size, weighted), {}, "as declared, is not proved monotone"),
        (vc.Problem(vc.VI({x: x}, [x >= 0.5]), flat), {}, "constraints of its own"),
        (vc.Problem(vc.VI({x: -x}), flat), {"check": False}, "H is not proved monotone"),
        (vc.Problem(size, flat), {"method": "ipr-eg", "outer_step": 0.1}, "sharpness"),
        (vc.Problem(size, flat), {"method": "isr-cvx"}, "no theorem"),
        (vc.Problem(size, flat), {"max_iters": 0}, "no step"),
        (flat, {}, "no theorem"),
        (vc.Problem(cp.Minimize(cp.abs(x - 0.5)), flat), {}, "kinks"),
    ]


@pytest.mark.parametrize("number", range(11))
def test_an_assumption_without_a_proof_is_named(number):
    model, options, words = unproved_cases()[number]
    result = model.solve(**{"accelerate": False, "max_iters": 3} | options)
    assert result.guarantee is None
    assert words in repr(result)
    assert words in result.message


def test_a_broken_condition_leaves_no_guarantee():
    with pytest.warns(vc.ConvergenceWarning):
        result = on_zero_sum("ir-eg-mm", max_iters=5, eta=1)[0]
    assert result.guarantee is None
    assert "eta² L_H²" in repr(result)


def test_a_modulus_that_vanishes_somewhere_is_refused():
    x = cp.Variable()
    problem = vc.Problem(cp.Minimize(cp.exp(x) - x), vc.VI({x: 0 * x}))
    with pytest.raises(vc.ModelError, match="ir-eg-mm"):
        problem.solve("ir-eg-sm", accelerate=False, max_iters=5)


def test_infeasibility_evaluations_and_step_norm_follow_their_definitions():
    x, seen = cp.Variable(2, nonneg=True), []
    M, q = np.array([[1, 2], [-2, 0]]), np.array([-3, 1])
    history = (
        vc.VI({x: M @ x + q})
        .solve(
            accelerate=False,
            max_iters=200,
            step=0.02,
            measures=["infeasibility", "evaluations"],
            callback=lambda result: seen.append(result[x]),
        )
        .history
    )
    phi = [np.sum(np.minimum(M @ p + q, 0) ** 2) + abs(p @ (M @ p + q)) for p in seen[:30]]
    np.testing.assert_allclose(history["infeasibility"][:30], phi)
    moves = np.linalg.norm(np.diff(seen[:30], axis=0), axis=1)
    np.testing.assert_allclose(history["step_norm"][1:30], moves)
    assert history["step_norm"][-1] > 0
    np.testing.assert_array_equal(history["evaluations"], 2 * history["iteration"])


@pytest.mark.parametrize(
    ("measures", "words"),
    [
        (["infeasibility"], "complementarity"),
        (["outer_gap"], "proved convex"),
        (["gap"], "inner_gap"),
        ("inner_gap", "a list"),
    ],
)
def test_a_measure_that_does_not_apply_is_refused(measures, words):
    with pytest.raises(vc.ModelError, match=words):
        on_zero_sum("ipr-eg", cp.Maximize, max_iters=4, measures=measures)


@pytest.mark.parametrize("seed", range(6))
def test_the_bounds_hold_on_weakly_sharp_problems_at_any_scale(seed):
    """F is `push` at the lower corner and skew, so the equilibria are a face at that corner."""
    rng = np.random.default_rng(seed)
    unit, force, weight = 10.0 ** rng.integers(-4, 5, 3)
    lower, pushed = unit * rng.normal(size=3), np.array([True, True, False])
    upper, push = lower + unit * rng.uniform(0.2, 2, 3), force * rng.uniform(0.5, 1, 3) * pushed
    skew = (seed % 3) * force / unit * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    target, alpha = lower + (upper - lower) * rng.choice([-3, 0.5, 4], 3), push[:2].min()
    x, corners = cp.Variable(3, bounds=[lower, upper]), product(*zip(lower, upper, strict=True))
    corners = np.array(list(corners))

    def nearest(point):
        return np.where(pushed, lower, np.clip(point, lower, upper))

    outer = vc.VI({x: weight * (x - target)})
    problem = vc.Problem(outer, vc.VI({x: skew @ (x - lower) + push}))
    threshold = alpha / (2 * weight * np.linalg.norm(nearest(target) - target))
    runs = [("ir-eg-mm", {}), ("ir-eg-mm", {"decay": 0}), ("ir-eg-sm", {})]
    runs += [("ir-eg-sm", {"eta": share * threshold}) for share in (0.9, 2.5)]
    for (method, options), K in product(runs, (1, 30, 600)):
        bounds = problem.solve(
            method, accelerate=False, max_iters=K, start={x: upper}, sharpness=alpha, **options
        ).guarantee
        worst = nearest((x.value + target) / 2)
        assert max((skew @ (y - lower) + push) @ (x.value - y) for y in corners) <= bounds.inner_gap
        assert weight * (worst - target) @ (x.value - worst) <= bounds.outer_gap
        assert np.linalg.norm(x.value - nearest(x.value)) <= bounds.distance
