"""Errors speak of what the user wrote, and their advice works."""

import re

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

x, y, z = (cp.Variable(name=name) for name in "xyz")
q = cp.Variable(9, name="q")
A = np.arange(81.0).reshape(9, 9) / 7


def alone(variable, cost, *constraints):
    return vc.Game([vc.Player(variable, cp.Minimize(cost), constraints)])


def message(attempt):
    with pytest.raises(vc.ModelError) as error:
        attempt().solve()
    return str(error.value)


def test_a_variable_without_an_owner_gets_a_line_for_each_thing_it_may_be():
    lines = message(lambda: alone(x, x * z)).splitlines()
    for line, word in zip(
        lines[1:], ["data", "choose=[z]", "states={z", "markets={z"], strict=False
    ):
        assert word in line
    assert len(lines) == 6
    assert "Game" not in message(lambda: vc.VI({x: x + z}))
    assert "made twice" in message(lambda: alone(x, cp.Variable(name="x") ** 2))


def test_a_game_that_is_not_monotone_hears_the_meaning_then_the_remedy_then_the_witness():
    costs = {x: x**2 + 5 * x * y, y: y**2 - 0.1 * x * y}
    players = [vc.Player(own, cp.Minimize(cost)) for own, cost in costs.items()]
    game = vc.Game(players, [x + y <= 1])
    first, second, third, last = message(lambda: game).splitlines()
    assert "separate equilibria" in first and "check=False" in second and "witness" in last
    assert not re.search(r"\bF\b", first + second + third)
    assert "weights=game.check_monotonicity().weights" in third
    weighted = vc.Game(players, [x + y <= 1], weights=game.check_monotonicity().weights)
    assert weighted.solve().status == "optimal"


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: alone(q, cp.sum(q), cp.sum(q) <= -1, A @ q >= 1, q >= 0),
        lambda: alone(q, cp.sum(q), cp.sum_squares(A @ q + x.size) >= 1),
        lambda: alone(q, -cp.sum(cp.square(A @ q - 1))),
        lambda: alone(q, cp.sum(q / A[0])),
        lambda: alone(q, cp.sum(cp.ceil(2 * q + 1))),
        lambda: alone(q, cp.sum(q), [q >= A[0]]),
        lambda: vc.Players(q, minimize=cp.sum(A @ q)),
        lambda: vc.VI({q: A}),
        lambda: vc.VI({q: q}).solve(tol=A),
    ],
)
def test_no_message_shows_cvxpys_nodes_or_a_whole_array(attempt):
    text = message(attempt)
    assert not re.search(r"Promote|Sum\(|None, False|Approx|Variable\(|Constant|\.\.\.\.", text)
    assert not re.search(r"([\d.]+,? +){5}", text)


@pytest.mark.parametrize("centre", [0.1, 0.3, 1 / 3, 0.7])
def test_rounding_is_not_reported_as_a_second_derivative(centre):
    text = message(lambda: alone(x, -((x - centre) ** 4), x >= centre - 1, x <= centre + 1))
    assert float(re.search(r"second derivative (\S+)", text)[1]) < -1e-6


def test_advice_is_left_out_where_it_cannot_help():
    own = cp.Variable(nonneg=True)
    assert "nonneg" not in message(lambda: alone(own, -cp.abs(own - 1), own <= 2))
    assert "constraint" not in message(lambda: alone(x, cp.ceil(x)))
