"""Convexity of costs and objectives, and the constants from which steps are derived."""

import cvxpy as cp
import numpy as np
import pytest
import zoo

import vicon as vc
from vicon.proofs.constants import lipschitz, modulus
from vicon.proofs.convexity import curvature, require_convex_costs, unproved_costs


def complaint(model):
    with pytest.raises(vc.NotMonotoneError) as error:
        require_convex_costs(zoo.instance(model))
    return str(error.value)


def test_the_error_names_the_player_the_term_and_the_remedy():
    q1, q2 = cp.Variable(name="q1", nonneg=True), cp.Variable(name="q2", nonneg=True)
    bad = -cp.sqrt(q1) * q2**2
    text = complaint(
        vc.Game(
            [
                vc.Player(q1, cp.Minimize(q1**2), name="firm 1"),
                vc.Player(q2, cp.Minimize(cp.exp(-q2) + 3 * q2 + bad), name="firm 2"),
            ]
        )
    )
    assert 'the cost of player "firm 2" is not convex in its own variable q2' in text
    assert "sqrt(q1)" in text and "exp" not in text and "cp.Maximize" in text


def test_a_root_is_refused_with_its_second_derivative():
    text = complaint(zoo.alone((), cp.sqrt, zoo.positive))
    second, at = (float(text.split(key)[1].split()[0].rstrip(".")) for key in ("derivative", "x ="))
    assert second == pytest.approx(-0.25 * at**-1.5, rel=1e-3)


def test_a_convex_payoff_is_called_a_payoff():
    x = cp.Variable(2)
    text = complaint(vc.Game([vc.Player(x, cp.Maximize(cp.sum(x**2 + x)), [x >= 0, x <= 1])]))
    assert "payoff of player 1 is not concave" in text and "cp.Minimize" in text


@pytest.mark.parametrize(
    "model",
    [
        zoo.NOT_MONOTONE["bimatrix game"],
        zoo.NOT_MONOTONE["Tullock with unequal prizes"],
        lambda: zoo.game(3, lambda q, i: q[i] - q[i] ** 0.7 / cp.sum(q**0.7)),
        lambda: zoo.contest(20, lambda q: q**0.7, prize=lambda i: 1 + i),
        lambda: zoo.game(8, lambda q, i: q[i] - cp.log(1 + q[i] / (1 + 3 * q[i - 1]))),
        lambda: zoo.game(3, lambda q, i: cp.exp(q[i] - 5 * q[i - 1]) + q[i - 1] * q[i] ** 3),
        lambda: zoo.duel(
            (8, 8), lambda x, y: (cp.log_sum_exp(x + 9 * y), -cp.geo_mean(y) * x[0]), zoo.positive
        ),
    ],
)
def test_costs_are_proved_convex_without_monotonicity(model):
    instance = zoo.instance(model())
    assert unproved_costs(instance) == []
    require_convex_costs(instance)


def test_only_the_player_at_fault_is_unproved():
    model = zoo.game(3, lambda q, i: q[i] ** (2 + (i == 1)), lambda q, i: [q[i] >= -1])
    assert unproved_costs(zoo.instance(model)) == ["player 2"]


@pytest.mark.parametrize(
    ("cost", "constraints", "shape"),
    [
        (lambda x: cp.sum(x), zoo.positive, "linear"),
        (lambda x: cp.sum_squares(x) / 2, zoo.positive, "strongly_convex"),
        (lambda x: -cp.sum(cp.entr(x)), zoo.simplex, "strongly_convex"),
        (lambda x: cp.sum_squares(x) + cp.log_sum_exp(x), zoo.positive, "strongly_convex"),
        (lambda x: x[0] ** 2, zoo.positive, "convex"),
        (lambda x: cp.sum(x**3), zoo.positive, "convex"),
        (lambda x: cp.log_sum_exp(x), zoo.positive, "convex"),
        (lambda x: -cp.sum_squares(x), zoo.positive, "concave"),
        (lambda x: cp.geo_mean(x), zoo.positive, "concave"),
        (lambda x: cp.sum(x**3), zoo.box(-2, -1), "concave"),
        (lambda x: cp.sum(x**3), zoo.box(-1, 1), "nonconvex"),
        (lambda x: x[0] * x[1], zoo.positive, "nonconvex"),
    ],
)
def test_curvature(cost, constraints, shape):
    assert curvature(zoo.instance(zoo.alone(3, cost, constraints))) == shape


def test_affine_constants_are_tight():
    game = zoo.instance(zoo.duel(((), ()), lambda x, y: 20 - 0.1 * x * y + x, zoo.box(10, 50)))
    assert lipschitz(game) == (pytest.approx(0.1, rel=1e-12), True)
    assert modulus(game) == (0, True)
    for size in (2, 5000):
        square = zoo.instance(zoo.alone(size, lambda x: cp.sum_squares(x) / 2))
        assert lipschitz(square) == (pytest.approx(1, rel=1e-12), True)
        assert modulus(square) == (pytest.approx(1, rel=1e-12), True)
    matrix = zoo.GRAM + np.eye(8) + zoo.SKEW
    affine = zoo.instance(zoo.vi(8, lambda x: matrix @ x))
    assert lipschitz(affine)[0] == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-12)
    assert modulus(affine)[0] == pytest.approx(np.linalg.eigvalsh(zoo.GRAM)[0] + 1, rel=1e-12)


@pytest.mark.parametrize("size", [6, 4000])
def test_the_modulus_is_taken_along_the_set(size):
    found, proved = modulus(zoo.instance(zoo.vi(size, lambda x: x - 5 * cp.sum(x), zoo.simplex)))
    assert proved and 0.98 <= found <= 1


def test_nonlinear_constants_bound_the_slopes():
    instance = zoo.instance(zoo.vi(3, cp.exp, zoo.box(0, 2)))
    assert modulus(instance) == (pytest.approx(1), True)
    assert lipschitz(instance) == (pytest.approx(np.exp(2)), True)
    sigmoid, proved = lipschitz(zoo.instance(zoo.vi(3, lambda x: 1 / (1 + cp.exp(-x)))))
    assert proved and 0.25 <= sigmoid <= 0.5


def test_convex_costs_leave_a_market_strongly_monotone():
    # For a lone firm at Q = 3, the revenue's part of the slope is -10 / e**3 and the cost's is 4.
    model = zoo.cournot(5, lambda total: 10 * cp.exp(-total), lambda q, i: 2 * q**2)
    found, proved = modulus(zoo.instance(model))
    assert proved and 1 <= found <= 4 - 10 / np.e**3


def test_constants_without_a_proof_are_estimates():
    assert not lipschitz(zoo.instance(zoo.vi(3, lambda x: x**3)))[1]
    instance = zoo.instance(vc.VI.from_callable(lambda v: [2, 3] * v, cp.Variable(2)))
    assert lipschitz(instance) == (pytest.approx(3), False)
    assert modulus(instance) == (pytest.approx(2), False)
