"""The recursions under accelerate=False, against the paper."""

import math
import re

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import zero_sum

import vicon as vc

STEP = 1 / (2 * math.sqrt(0.02))


def run(method, sense=cp.Minimize, **options):
    game, x1, x2 = zero_sum()
    model = game if method == "eg" else vc.Problem(sense((x1**2 + x2**2) / 2), game)
    options = {"step": STEP, "start": {x1: 40, x2: 30}} | options
    result = model.solve(method, accelerate=False, **options)
    return result, np.array([x1.value, x2.value])


def literal(x, H, etas, mu=0.0, step=STEP):
    """The paper's loop as printed, on the zero-sum game: the last x and the mean of the y."""

    def move(x, at, eta):
        force = np.array([1 - 0.1 * at[1], 0.1 * at[0]]) + eta * H(at)
        return np.clip(x - step * force, [11, 10], [60, 50])

    total, weights, theta = 0.0, 0.0, 1.0
    for eta in etas:
        y = move(x, x, eta)
        x = move(x, y, eta)
        theta /= 1 - step * eta * mu
        weight = eta * theta if mu else 1.0
        total, weights = total + weight * y, weights + weight
    return x, total / weights


@pytest.mark.parametrize(
    ("method", "options", "expected"),
    [
        ("ir-eg-mm", {"max_iters": 1000, "eta": 0.01, "decay": 0.5}, (13.817174396, 10.004797204)),
        ("ir-eg-sm", {"max_iters": 1000, "schedule": "diminishing"}, (11.080512885, 10.0)),
        (
            "ir-eg-sm",
            {"max_iters": 1000, "schedule": "constant", "p": 1},
            (11.000008964, 10.000000064),
        ),
        ("ir-eg-sm", {"max_iters": 20000, "eta": 0.03}, (11, 10)),
        ("ipr-eg", {"max_iters": 10, "sense": cp.Maximize}, (60, 10)),
    ],
)
def test_reference_values_are_reproduced(method, options, expected):
    result, x = run(method, **options)
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-8)
    assert result.iterations == result.history["iteration"][-1] == options["max_iters"]


def test_the_status_tells_whether_the_horizon_sufficed():
    assert run("ir-eg-sm", max_iters=1000)[0].status == "iteration_limit"
    assert run("ir-eg-sm", max_iters=2000, eta=0.03)[0].status == "optimal"
    assert run("ipr-eg", cp.Maximize, max_iters=10)[0].status == "stationary"


def test_an_equilibrium_that_is_not_the_best_is_not_called_optimal():
    game, x1, x2 = zero_sum()
    result = vc.Problem(cp.Minimize(x1**2), game).solve(
        "ir-eg-mm", accelerate=False, max_iters=5, eta=1e-9, start={x1: 40, x2: 10}
    )
    assert result.residual < 1e-8
    assert result.status == "iteration_limit"


def test_plain_extragradient_returns_its_last_iterate():
    expected = literal(np.array([40.0, 30]), lambda x: 0, [0.0] * 2)[0]
    np.testing.assert_allclose(run("eg", max_iters=2)[1], expected)


def test_a_constant_eta_follows_the_printed_loop():
    expected = literal(np.array([40.0, 30]), lambda x: x, [0.02] * 50)[1]
    np.testing.assert_allclose(run("ir-eg-mm", max_iters=50, eta=0.02, decay=0)[1], expected)


@pytest.mark.parametrize("sharpness", [None, 1.1])
def test_ipr_eg_follows_the_printed_loops(sharpness):
    x, diameter = np.array([40.0, 30]), math.hypot(49, 40)
    for k in range(4):
        count, eta = 151, 6 * math.log(151) / (151 * STEP)
        if sharpness:
            eta = sharpness / (2 * diameter + math.hypot(60, 50))
            count = max(1, math.ceil(-2 / math.log(1 - STEP * eta / 2) * math.log(k + 1)))
        target = x + 0.05 * x
        x = literal(x, lambda y, target=target: y - target, [eta] * count, 0.5)[1]
    found = run("ipr-eg", cp.Maximize, max_iters=4, outer_step=0.05, sharpness=sharpness)[1]
    np.testing.assert_allclose(found, x)


def test_a_bilevel_vi_uses_its_whole_modulus():
    game, x1, x2 = zero_sum()
    outer = vc.VI({x1: x1 - 30 + x2, x2: x2 - x1})
    vc.Problem(outer, game).solve(
        "ir-eg-sm", accelerate=False, max_iters=60, step=STEP, start={x1: 40, x2: 30}
    )
    etas = [1 / (STEP * (k + 5 * math.sqrt(2))) for k in range(60)]
    H = lambda x: np.array([x[0] - 30 + x[1], x[1] - x[0]])  # noqa: E731
    np.testing.assert_allclose([x1.value, x2.value], literal(np.array([40.0, 30]), H, etas, 1)[1])


def test_projections_through_cvxpy_give_the_same_run():
    options = {"max_iters": 40, "eta": 0.01}
    through = run("ir-eg-mm", projection="cvxpy", **options)[1]
    np.testing.assert_allclose(through, run("ir-eg-mm", **options)[1], atol=1e-7)


@pytest.mark.parametrize("method", ["ir-eg-mm", "ir-eg-sm", "ipr-eg"])
def test_constants_that_are_left_out_are_derived(method):
    x = run(method, step=None, max_iters=20 if method == "ipr-eg" else 3000)[1]
    np.testing.assert_allclose(x, (11, 10), atol=0.1)


@pytest.mark.parametrize(
    ("method", "options", "condition"),
    [
        ("eg", {"step": 11}, r"step \* L_F < 1"),
        ("ir-eg-mm", {"eta": 1}, "eta² L_H²"),
        ("ir-eg-sm", {"step": 5.5}, r"step <= 1 / \(2 L_F\)"),
        ("ir-eg-sm", {"eta": 0.2}, "step eta mu_H"),
        ("ir-eg-sm", {"schedule": "constant", "max_iters": 70}, r"K / ln\(K\)"),
        ("ipr-eg", {"max_iters": 2}, r"outer_step <= 1 / \(2 L\)"),
    ],
)
def test_a_broken_condition_is_named(method, options, condition):
    with pytest.warns(vc.ConvergenceWarning) as caught:
        run(method, **{"max_iters": 5} | options)
    assert any(re.search(condition, str(warning.message)) for warning in caught)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "option", [{"step": 1e200}, {"eta": 1e-320}, {"schedule": np.ones(2)}, {"sharpness": 0}]
)
def test_an_option_out_of_range_is_refused_by_name(option):
    with pytest.raises(vc.ModelError, match=f"{next(iter(option))} must be"):
        run("ir-eg-sm", max_iters=5, **option)


def test_an_option_in_single_precision_does_not_round_the_schedule():
    etas = [1 / (3 * 0.5 * (k + 10)) for k in range(40)]
    expected = literal(np.array([40.0, 30]), lambda x: x, etas, 0.5, step=3)[1]
    found = run("ir-eg-sm", max_iters=40, step=np.float32(3))[1]
    np.testing.assert_allclose(found, expected, rtol=1e-12)
