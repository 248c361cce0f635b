"""isr-cvx and isr-ncvx."""

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import zero_sum

import vicon as vc


@pytest.mark.parametrize("start", [None, (40, 30), (11, 50), (60, 50)])
@pytest.mark.parametrize(
    ("method", "sense", "expected", "status"),
    [
        ("isr-cvx", cp.Minimize, (11, 10), "optimal"),
        ("isr-ncvx", cp.Minimize, (11, 10), "optimal"),
        ("ISR-ncvx", cp.Maximize, (60, 10), "stationary"),
    ],
)
def test_default_options_solve_the_zero_sum_game(method, sense, expected, status, start):
    game, x1, x2 = zero_sum()
    start = start and {x1: start[0], x2: start[1]}
    result = vc.Problem(sense((x1**2 + x2**2) / 2), game).solve(method, start=start)
    assert (x1.value, x2.value) == pytest.approx(expected, abs=1e-8)
    assert result.status in (status, "optimal")


def test_isr_cvx_refuses_the_worst_equilibrium_and_names_another_method():
    game, x1, x2 = zero_sum()
    with pytest.raises(vc.ModelError, match="does not fit"):
        vc.Problem(cp.Maximize(x1**2 + x2**2), game).solve("isr-cvx")


def test_isr_cvx_follows_its_description():
    x = np.array([40.0, 30])
    for k in range(6):
        anchor, eta = x, 0.01 / (k + 1) ** 0.7
        for _ in range(k + 1):
            force = np.array([1 - 0.1 * x[1], 0.1 * x[0]]) + eta * x + 0.3 * (x - anchor)
            x = np.clip(x - 0.3 / (0.09 + (0.1 + eta) ** 2) * force, [11, 10], [60, 50])
    game, x1, x2 = zero_sum()
    options = {"eta": 0.01, "decay": 0.7, "proximal": 0.3, "measures": ["evaluations"]}
    result = vc.Problem(cp.Minimize((x1**2 + x2**2) / 2), game).solve(
        "isr-cvx", accelerate=False, max_iters=6, start={x1: 40, x2: 30}, **options
    )
    np.testing.assert_allclose([x1.value, x2.value], x)
    assert list(result.history["evaluations"]) == [0, 1, 3, 6, 10, 15, 21]


def test_the_line_search_tames_an_outer_step_that_is_too_long():
    game, x1, _ = zero_sum()
    vc.Problem(cp.Minimize((x1 - 30) ** 2), game).solve(
        "isr-ncvx", accelerate=False, max_iters=60, outer_step=5, armijo=0.3, backtrack=0.3
    )
    assert x1.value == pytest.approx(30, abs=1e-3)


@pytest.mark.parametrize("method", ["isr-cvx", "isr-ncvx"])
def test_without_sharpness_the_default_horizon_gets_near_and_says_so(method):
    x = cp.Variable(2, bounds=[-5, 5])
    line = vc.VI({x: cp.hstack([cp.sum(x) - 2] * 2)})
    with pytest.warns(vc.ConvergenceWarning, match="max_iters"):
        vc.Problem(cp.Minimize(cp.sum_squares(x - np.array([3, 1]))), line).solve(method)
    np.testing.assert_allclose(x.value, [2, 0], atol=0.05)
