"""A solve proves only what it needs, and heeds its time limit and Ctrl-C while it proves."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon import interrupts
from vicon.proofs import monotonicity, proof, weights


def coordination():
    """The Jacobian [[1, c], [c, 1]] is semidefinite for c <= 1. The origin is an equilibrium."""
    x, c = cp.Variable(2, bounds=[0, 1]), cp.Parameter(value=3.0)
    costs = [x[i] ** 2 / 2 + c * x[0] * x[1] + x[i] for i in range(2)]
    return vc.Game([vc.Player(x[i], cp.Minimize(costs[i])) for i in range(2)]), c


def quartic():
    """The gradient of x**4 + y**4 + 5 x**2 y**2, which is convex, but not by the first rules."""
    x = cp.Variable(2)
    return vc.VI({x: 4 * x**3 + 10 * cp.multiply(x, x[::-1] ** 2) - 14})


def test_without_the_check_the_verdict_waits_until_it_is_read(monkeypatch):
    searched, search = [], monotonicity.witness_of
    monkeypatch.setattr(monotonicity, "witness_of", lambda i: searched.append(i) or search(i))
    game, c = coordination()
    result = game.solve(check=False)
    assert result.status == "optimal" and not searched
    c.value = 0.5
    assert game.solve(check=False).monotonicity.verdict == "strongly_monotone"
    assert result.monotonicity.verdict == "not_monotone" and searched


def test_a_postponed_verdict_is_pickled():
    result = pickle.loads(pickle.dumps(quartic().solve(check=False)))
    assert result.status == "optimal" and result.monotonicity.verdict == "monotone"


@pytest.mark.parametrize(
    ("cause", "status"),
    [(interrupts.Stop("time_limit", "Late."), "time_limit"), (KeyboardInterrupt(), "interrupted")],
)
@pytest.mark.parametrize("after", [0, 1, 3])
def test_a_proof_that_is_cut_off_is_unknown_and_is_not_kept(monkeypatch, cause, status, after):
    calls, model = iter(range(after)), quartic()

    def checkpoint():
        if next(calls, None) is None:
            raise cause

    with monkeypatch.context() as patch, pytest.warns(vc.ConvergenceWarning, match=status):
        patch.setattr(proof, "checkpoint", checkpoint)
        result = model.solve()
    assert (result.status, result.monotonicity.verdict) == (status, "unknown")
    assert "unknown" in str(result) and pickle.loads(pickle.dumps(result)).status == status
    again = model.solve()
    assert (again.status, again.monotonicity.verdict) == ("optimal", "monotone")
    np.testing.assert_allclose(list(again._point().values()), [[1, 1]], atol=1e-6)


def test_a_verdict_read_after_the_time_limit_raises_nothing():
    report = quartic().solve(check=False).monotonicity
    with interrupts.limited(interrupts.Clock(0)):
        assert report.verdict == "unknown"
    assert report.verdict == "monotone"


def test_no_weights_are_tried_for_a_player_who_reacts_to_one_who_does_not(monkeypatch):
    """The Jacobian [[1, 1], [0, 0]] is indefinite under any weights."""
    tried, x = [], cp.Variable(2, bounds=[0, 1])
    monkeypatch.setattr(weights, "_from_shared_terms", lambda *args: tried.append(args) or ())
    costs = [x[0] ** 2 / 2 + x[0] * x[1], x[1]]
    report = vc.Game(
        [vc.Player(x[i], cp.Minimize(costs[i])) for i in range(2)]
    ).check_monotonicity()
    assert (report.verdict, report.weights, tried) == ("not_monotone", None, [])
