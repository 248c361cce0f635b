"""A start that is an equilibrium is returned, and one near an equilibrium leads to it."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

# By hand: two strict equilibria, and the mixed one that makes each player indifferent.
BATTLE = [([1, 0], [1, 0]), ([0, 1], [0, 1]), ([0.6, 0.4], [0.4, 0.6])]


def battle_of_the_sexes(factor=1.0, base=0.0):
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    players = [
        vc.Player(own, cp.Maximize(x @ (factor * np.diag(pay) + base) @ y), [cp.sum(own) == 1])
        for own, pay in ((x, [3, 2]), (y, [2, 3]))
    ]
    return vc.Game(players), x, y


@pytest.mark.parametrize(("factor", "base"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
@pytest.mark.parametrize("offset", [0, 1e-4, 0.05])
def test_each_equilibrium_is_reached_from_nearby(factor, base, offset):
    game, x, y = battle_of_the_sexes(factor, base)
    for row, column in np.array(BATTLE):
        start = {x: row + offset * (0.5 - row), y: column + offset * ([0.3, 0.7] - column)}
        assert game.solve(check=False, start=start).status == "optimal"
        assert np.allclose([x.value, y.value], [row, column], atol=1e-9)


@pytest.mark.parametrize(("row", "column"), BATTLE)
def test_one_strategy_of_an_equilibrium_is_enough(row, column):
    game, x, y = battle_of_the_sexes()
    game.solve(check=False, start={x: row})
    assert np.allclose([x.value, y.value], [row, column], atol=1e-9)


@pytest.mark.parametrize(
    ("operator", "constraint", "point"),
    [
        (lambda u: np.array([1, 1, 2]), lambda u: cp.sum(u) >= 1, [0.9, 0.1, 0]),
        (lambda u: -u, lambda u: cp.norm(u) <= 1, [0.6, 0.8, 0]),
        (lambda u: -u, lambda u: cp.sum_squares(u) <= 1, [0.6, 0.8, 0]),
        (lambda u: 0 * u, lambda u: cp.norm(u, 1) <= 2, [0.3, 1.2, 0.1]),
    ],
)
def test_a_point_of_a_continuum_is_kept_without_its_multipliers(operator, constraint, point):
    u = cp.Variable(3, nonneg=True)
    result = vc.VI({u: operator(u)}, [constraint(u)]).solve(check=False, start={u: point})
    assert result.status == "optimal"
    assert np.allclose(u.value, point, atol=1e-10)


def test_a_continuum_along_a_kink_that_both_players_feel():
    """By hand: at x = y each player's kink outweighs their other term, whatever the level."""
    x, y = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[-2, 2])
    costs = cp.abs(x - y) + 0.3 * x, cp.square(cp.abs(y - x) + 1) + cp.exp(y / 3)
    game = vc.Game([vc.Player(x, cp.Minimize(costs[0])), vc.Player(y, cp.Minimize(costs[1]))])
    assert game.verify({x: 1.3, y: 1.3}).is_equilibrium
    assert not game.verify({x: 1.3, y: 1.2}).is_equilibrium
    for start in ({x: 1.3, y: 1.3}, {x: 1.3}):
        game.solve(check=False, start=start)
        assert np.allclose([x.value, y.value], 1.3, atol=1e-10)


@pytest.mark.parametrize(("near", "level"), [(0.05, 0), (0.45, 0.5), (-0.55, -0.5), (1.9, 2)])
def test_a_game_with_kinks_reaches_even_its_unstable_equilibria(near, level):
    """By hand: the best response to y is 3 y, shrunk by 1 and cut off at 2."""
    x, y = cp.Variable(bounds=[-2, 2]), cp.Variable(bounds=[-2, 2])
    game = vc.Game([vc.Player(v, cp.Minimize(v**2 / 2 - 3 * x * y + cp.abs(v))) for v in (x, y)])
    game.solve(check=False, start={x: near, y: 1.01 * near})
    assert np.allclose([x.value, y.value], level, atol=1e-10)
