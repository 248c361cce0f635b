"""Variances, the stable softmax and the conical delay function, each with its near misses."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

PROVED = ("monotone", "strongly_monotone")
LOADINGS = np.random.default_rng(0).normal(size=(5, 5))


def robust_portfolio(risk, size=5, declared=True, constrained=False, share=1.0):
    w, cov = cp.Variable(size), cp.Variable((size, size), PSD=declared, symmetric=not declared)
    held = [cp.abs(cov - 0.02 * np.eye(size) - 0.01) <= 0.018] + [cov >> 0] * constrained
    investor = vc.Player(w, cp.Minimize(risk(w, cov)), [cp.sum(w) == 1])
    return vc.Game([investor, vc.Player(cov, cp.Maximize(share * risk(w, cov)), held)]), w


def variance(w, cov):
    return w @ (cov @ w)


@pytest.mark.parametrize(
    "options", [{"size": 4}, {"size": 12}, {"declared": False, "constrained": True}]
)
def test_the_worst_variance_is_least_at_equal_shares(options):
    game, w = robust_portfolio(variance, **options)
    assert game.check_monotonicity().verdict == "monotone"
    assert game.solve(verbose=False).status == "optimal"
    assert np.allclose(w.value, 1 / w.size)


@pytest.mark.parametrize(
    ("risk", "verdict"),
    [
        (lambda w, cov: 0.5 * w.T @ cov @ w, "monotone"),
        (lambda w, cov: (w - 0.1) @ (cov + np.eye(5)) @ (w - 0.1), "monotone"),
        (lambda w, cov: w @ LOADINGS @ cov @ LOADINGS.T @ w, "monotone"),
        (lambda w, cov: -w @ cov @ w, "not_monotone"),
        (lambda w, cov: w @ LOADINGS @ cov @ w, "not_monotone"),
        (lambda w, cov: w @ (cov - 0.001 * np.eye(5)) @ w, "not_monotone"),
    ],
)
def test_other_quadratic_forms(risk, verdict):
    assert robust_portfolio(risk)[0].check_monotonicity().verdict == verdict


@pytest.mark.parametrize("options", [{"declared": False}, {"share": 2.0}])
def test_a_variance_needs_a_semidefinite_matrix_and_one_amount_for_both(options):
    assert robust_portfolio(variance, **options)[0].check_monotonicity().verdict == "not_monotone"


def softmax(x):
    return cp.exp(x - cp.log_sum_exp(x))


@pytest.mark.parametrize(
    ("operator", "is_monotone"),
    [
        (softmax, True),
        (lambda x: LOADINGS.T @ softmax(LOADINGS @ x), True),
        (lambda x: x - 100 * cp.exp(-2 * x - cp.log_sum_exp(cp.hstack([0, -2 * x]))), True),
        (lambda x: cp.multiply([1, 1, 1, 1, 1.5], softmax(x)), False),
        (lambda x: cp.exp(x - 1.1 * cp.log_sum_exp(x)), False),
        (lambda x: 0.4 * x - softmax(x), False),
    ],
)
def test_the_stable_softmax(operator, is_monotone):
    x = cp.Variable(5)
    verdict = vc.VI({x: operator(x)}).check_monotonicity().verdict
    assert verdict in (PROVED if is_monotone else ("not_monotone",))


@pytest.mark.parametrize(("tilt", "is_monotone"), [(1, True), (0.95, False)])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_conical_delay_function(unit, tilt, is_monotone):
    """Spiess (1990). With a tilt below 1, the delay falls at first."""
    rng, flow = np.random.default_rng(0), cp.Variable(20, nonneg=True)
    alpha, capacity = rng.uniform(2, 10, 20), unit * rng.uniform(1, 3, 20)
    beta, spare = (2 * alpha - 1) / (2 * alpha - 2), cp.multiply(alpha, 1 - flow / capacity)
    delay = 2 + cp.sqrt(cp.square(spare) + beta**2) - tilt * spare - beta
    verdict = vc.VI({flow: delay}).check_monotonicity().verdict
    assert verdict == ("strongly_monotone" if is_monotone else "not_monotone")


@pytest.mark.parametrize(("slope", "verdict"), [(1, "monotone"), (1 - 1e-9, "not_monotone")])
def test_a_smoothed_kink_on_the_whole_line(slope, verdict):
    y = cp.Variable(20)
    assert vc.VI({y: slope * y + cp.sqrt(y**2 + 1e-4)}).check_monotonicity().verdict == verdict


def test_a_point_outside_a_cone_by_rounding_refutes_nothing():
    w, S = cp.Variable(2), cp.Variable((2, 2), PSD=True)
    risk = (w + 1) @ S @ (w + 1)
    investor = vc.Player(w, cp.Minimize(risk), [cp.abs(w) <= 1])
    game = vc.Game([investor, vc.Player(S, cp.Maximize(risk), [cp.trace(S) <= 1])])
    assert game.check_monotonicity().verdict != "not_monotone"
