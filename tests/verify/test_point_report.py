"""The report on a point that came from anywhere."""

import pickle

import cases
import cvxpy as cp
import numpy as np
import pytest
import zoo

import vicon as vc
from vicon.verify.report import verify


def report(model, *x, **options):
    return verify(zoo.instance(model), np.hstack(x).astype(float), **options)


def only(point):
    (value,) = point.values()
    return value


@pytest.mark.parametrize("case", cases.problems())
def test_rounded_solutions_pass_and_moved_ones_fail(case):
    model, variables, _ = cases.build(case)
    solution, layout = case["solution"], zoo.instance(model).layout
    x = layout.vector({v: float(f"{t:.9g}") for v, t in zip(variables, solution, strict=True)}, "")
    found = report(model, x)
    assert found.is_equilibrium and found.infeasibility < 1e-6
    assert not case["monotone"] or abs(found.dual_gap) < 1e-3
    assert case["kind"] != "game" or max(found.regrets) < 1e-5
    assert not report(model, x + 0.02 * (1 + np.abs(x))).is_equilibrium


@pytest.mark.parametrize("scale", [1, 1e6, 1e-6])
def test_a_matrix_games_regrets_add_up_to_its_dual_gap(scale):
    payment, uniform = scale * zoo.A, np.full(8, 1 / 8)
    found = report(zoo.duel((8, 8), lambda x, y: x @ (payment @ y), zoo.simplex), uniform, uniform)
    rows, columns, value = payment @ uniform, uniform @ payment, payment.mean()
    assert not found.is_equilibrium and found.infeasibility == 0
    assert found.regrets == pytest.approx((value - rows.min(), columns.max() - value), rel=1e-8)
    assert only(found.best_responses[0]) == pytest.approx(np.eye(8)[rows.argmin()], abs=1e-7)
    assert found.dual_gap == pytest.approx(columns.max() - rows.min(), rel=1e-8)
    assert found.dual_gap_is == "exact"


def test_cournot_best_responses_ignore_the_weights():
    model = zoo.cournot(2, lambda total: 10 - total, lambda q, i: q)
    found = report(vc.Game(model.players, weights=[5, 1]), 1, 2)
    assert only(found.best_responses[0]) == pytest.approx([3.5, 2])
    assert found.regrets == pytest.approx((2.5**2, 2**2))


def test_tullock_best_responses():
    found = report(zoo.game(2, lambda q, i: q[i] - q[i] / cp.sum(q)), 0.5, 0.09)
    assert only(found.best_responses[0])[0] == pytest.approx(0.3 - 0.09)
    assert found.dual_gap > 0 and found.dual_gap_is == "lower bound"


def test_the_dual_gap_of_a_strongly_monotone_map():
    # The greatest y'(x - y) is |x|**2 / 4.
    assert report(zoo.vi(2, lambda x: x), 3, 4).dual_gap == pytest.approx(25 / 4)
    on_simplex = zoo.vi(2, lambda x: x - 5 * cp.sum(x), zoo.simplex)
    assert report(on_simplex, 1, 0).dual_gap == pytest.approx(1 / 8)
    assert report(zoo.vi(1, lambda x: x**3), 4).dual_gap == pytest.approx(27)


def test_an_endless_gain_is_infinite():
    found = report(zoo.duel((1, 2), lambda x, y: x[0] * cp.sum(y)), 1, 1, 1)
    assert found.regrets == (np.inf, np.inf) and found.best_responses == (None, None)
    assert found.dual_gap == np.inf and not found.is_equilibrium


@pytest.mark.parametrize("error", [1e-15, 1e-8])
def test_an_indifferent_player_gains_nothing_endless_from_rounding(error):
    # The Lagrangian of the least |x|**2 with x = 1, whose multiplier is -2.
    model = zoo.duel((2, 2), lambda x, y: cp.sum_squares(x) + y @ (x - 1))
    found = report(model, 1 + error, 1 - error, -2, -2)
    assert found.is_equilibrium and max(found.regrets) < 10 * error
    assert report(model, 1.1, 1, -2, -2).regrets[1] == np.inf


def test_a_large_models_dual_gap_is_bounded_from_below():
    # Each entry's greatest y**3 (x - y) is 27 x**4 / 256.
    x = np.resize([4.0, -4.0, 0.0], 600)
    found = report(zoo.vi(600, lambda x: x**3), x)
    assert found.dual_gap_is == "lower bound" and 0.5 * 400 * 27 < found.dual_gap <= 400 * 27


@pytest.mark.parametrize("size", [1, 3])
def test_a_stationary_point_from_which_a_player_gains_is_no_equilibrium(size):
    found = report(zoo.alone(size, lambda x: -cp.sum_squares(x), zoo.box(-1, 1)), np.zeros(size))
    assert found.residual <= 1e-6 and not found.is_equilibrium
    assert found.regrets == pytest.approx((size,))


def test_a_local_minimum_is_no_equilibrium():
    model = zoo.alone((), lambda x: 3 * x**4 + 4 * x**3 - 12 * x**2)
    assert report(model, -2).is_equilibrium
    found = report(model, 1)
    assert not found.is_equilibrium and found.regrets == pytest.approx((27,))


def test_a_generalised_equilibrium_that_is_not_variational_has_no_regret():
    model = zoo.game(2, lambda q, i: (q[i] - 1) ** 2, shared=lambda q: [cp.sum(q) <= 1])
    found = report(model, 0.2, 0.8)
    assert not found.is_equilibrium and found.regrets == pytest.approx((0, 0), abs=1e-12)


def test_best_responses_under_cones_and_entropy():
    target = np.array([3.0, 4.0])
    model = zoo.duel(
        (2, 2), lambda x, y: (-x @ y, cp.sum_squares(y - target)), lambda x: [cp.norm(x) <= 1]
    )
    found = report(model, 1, 0, 0, 2)
    assert found.infeasibility == pytest.approx(1)
    assert only(found.best_responses[0]) == pytest.approx([0, 1], abs=1e-5)
    assert only(found.best_responses[1]) == pytest.approx(target / 5, abs=1e-5)
    costs = np.array([0.0, 1.0, 2.0])
    found = report(zoo.alone(3, lambda x: costs @ x - cp.sum(cp.entr(x)), zoo.simplex), 1, 0, 0)
    assert found.regrets[0] == pytest.approx(np.log(np.exp(-costs).sum()))


def test_points_outside_the_set_or_the_domain_get_a_report():
    model = zoo.game(2, lambda q, i: q[i] - cp.log(q[i]), shared=lambda q: [cp.sum(q) <= 3])
    found = report(model, -1, 9)
    assert not found.is_equilibrium and found.infeasibility == pytest.approx(5)
    assert found.regrets[0] == np.inf
    assert repr(pickle.loads(pickle.dumps(found))).startswith("not an equilibrium")
    assert not report(zoo.game(2, lambda q, i: q[i] - q[i] / cp.sum(q)), 0, 0).is_equilibrium


def test_a_callable_has_no_regrets():
    x = cp.Variable(2)
    model = vc.VI.from_callable(lambda v: v - 1, x, [x >= 0])
    assert report(model, 1, 1).is_equilibrium and report(model, 1, 1).regrets is None
    assert report(model, 3, 1).dual_gap == pytest.approx(1)
