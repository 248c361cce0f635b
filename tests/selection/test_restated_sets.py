"""No way of stating a model changes its set of equilibria, or an optimum over it."""

import cvxpy as cp
import numpy as np
import pytest
from restated import CHANGES, larger_questions, small_questions, trial

import vicon as vc


@pytest.mark.parametrize("questions", [small_questions, larger_questions])
@pytest.mark.parametrize(("seed", "change"), list(enumerate(CHANGES * 2)))
def test_one_change_leaves_every_answer(seed, change, questions):
    assert set(trial(seed, [change], questions).values()) == {"right"}


@pytest.mark.parametrize(
    ("seed", "changes"),
    [
        pytest.param(24, CHANGES, id="a slack that is zero to rounding"),
        pytest.param(51, CHANGES, id="bounds that differ in the last digit"),
        pytest.param(187, None, id="a small force among payoffs of 1e8"),
        pytest.param(544, None, id="a vertex that misses its equations in the last digits"),
        pytest.param(847, ["constant", "noise"], id="errors that cancel with the constant"),
    ],
)
def test_several_changes_at_once(seed, changes):
    assert set(trial(seed, changes).values()) == {"right"}


def test_a_set_is_not_described_from_a_point_far_out_in_it():
    """By hand: the equilibria are the ray x = (0.1, 0) + s (1, 0.3), here entered at s = 1e13."""
    x = cp.Variable(2, nonneg=True)
    vi = vc.VI({x: 0}, [0.3 * (x[0] - 0.1) == x[1]])
    far = vi.solve(start={x: [1e13, 3e12]})
    assert far[x][0] > 1e12
    result = vc.Problem(cp.Minimize(x[0]), vi).solve(start={x: far[x]})
    assert result.status == "optimal"
    assert (result.value, result.bound) == pytest.approx((0.1, 0.1), rel=1e-9)


def two_roads(capacity):
    """By hand: the times tie when the 100 trips divide as the capacities do, 75 to 25."""
    h = cp.Variable(2, nonneg=True)
    return vc.VI({h: 1 + (h / np.array([3 * capacity, capacity])) ** 4}, [cp.sum(h) == 100]), h


def test_a_delay_that_shows_settles_the_flows():
    vi, h = two_roads(100)
    assert vi.equilibria().range(h[0]) == pytest.approx((75, 75))
    assert vc.Problem(cp.Maximize(h[0]), vi).solve().bound == pytest.approx(75)


@pytest.mark.parametrize("capacity", [1e5, 1e7])
def test_nothing_is_claimed_about_flows_that_rounding_hides(capacity):
    vi, h = two_roads(capacity)
    found = vi.equilibria()
    for claim in (lambda: found.range(h[0]), found.vertices, lambda: found.constraints):
        with pytest.warns(vc.ConvergenceWarning, match="not certified. .* rounding hides"):
            claim()
    assert found.range(cp.sum(h)) == pytest.approx((100, 100))
    result = vc.Problem(cp.Maximize(h[0]), vi).solve()
    assert (result.status, result.bound) == ("stationary", None)
    assert not vi.efficiency(h[0]).certified
