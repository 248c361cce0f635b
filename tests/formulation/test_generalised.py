"""Generalised Nash equilibria, in which each player has their own price on a shared constraint."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc


def harker(**options):
    """The equilibria are (5, 9) and the segment from (9, 6) to (10, 5) (Harker, 1991)."""
    x = cp.Variable(2, bounds=[0, 10], name="x")
    costs = x**2 + cp.multiply([8 / 3, 5 / 4], x[0] * x[1]) - cp.multiply([34, 24.25], x)
    cap = cp.sum(x) <= 15
    return vc.Game(vc.Players(x, minimize=costs), [cap], **options), x, cap


def test_verify_accepts_every_generalised_equilibrium_and_no_other_point():
    game, x, _ = harker(variational=False)
    for point in ([5, 9], [9, 6], [9.5, 5.5], [10, 5]):
        assert game.verify({x: point}).is_equilibrium
    for point in ([8, 7], [9.5, 5.4], [10, 10]):
        assert not game.verify({x: point}).is_equilibrium
    np.testing.assert_allclose(game.verify({x: [8, 7]}).regrets, [1 / 9, 0], atol=1e-9)
    variational, x, _ = harker()
    assert not variational.verify({x: [9.5, 5.5]}).is_equilibrium


@pytest.mark.parametrize("weights", [None, [3, 0.1]])
def test_a_start_is_kept_and_each_player_has_a_price(weights):
    game, x, cap = harker(variational=False, weights=weights)
    result = game.solve(start={x: [9.5, 5.5]})
    assert result.status == "optimal"
    np.testing.assert_allclose(x.value, [9.5, 5.5])
    np.testing.assert_allclose(result[cap], [34 - 19 - 8 / 3 * 5.5, 24.25 - 11 - 5 / 4 * 9.5])
    np.testing.assert_array_equal(cap.dual_value, result[cap])


def test_the_prices_of_a_matrix_constraint_have_a_leading_axis_of_players():
    x, y = cp.Variable((2, 3)), cp.Variable()
    cap = x <= np.arange(6).reshape(2, 3)
    players = [vc.Player(y, cp.Minimize(y**2)), vc.Player(x, cp.Minimize(cp.sum_squares(x - 9)))]
    result = vc.Game(players, [cap], variational=False).solve()
    np.testing.assert_allclose(result[cap], [np.zeros((2, 3)), 18 - 2 * np.arange(6).reshape(2, 3)])


@pytest.mark.parametrize(
    "near",
    [
        lambda x, y: cp.norm(x - y) <= 1,
        lambda x, y: cp.sum_squares(x - y) <= 1,
        lambda x, y: cp.abs(x - y) <= 0.5**0.5,
        lambda x, y: cp.SOC(cp.Constant(1), x - y),
    ],
)
def test_a_private_constraint_binds_only_its_player(near):
    x, y = cp.Variable(2), cp.Variable(2)
    follower = vc.Player(x, cp.Minimize(cp.sum_squares(x - 2)), [near(x, y)])
    players = [follower, vc.Player(y, cp.Minimize(cp.sum_squares(y + 1)))]
    game = vc.Game(players, variational=False)
    assert game.solve().status == "optimal"
    np.testing.assert_allclose([*x.value, *y.value], [0.5**0.5 - 1] * 2 + [-1] * 2)
    assert game.verify({x: 0, y: 0}).regrets[1] == pytest.approx(2)
    with pytest.raises(vc.ModelError, match="variational=False"):
        vc.Game(players)


def test_a_constraint_need_be_convex_only_in_the_players_own_variables():
    x = cp.Variable(2, nonneg=True)

    def game(constraint):
        first = vc.Player(x[0], cp.Minimize((x[0] - 5) ** 2), [constraint])
        return vc.Game([first, vc.Player(x[1], cp.Minimize((x[1] - 2) ** 2))], variational=False)

    assert game(x[1] * x[0] ** 2 <= 8).solve().status == "optimal"
    np.testing.assert_allclose(x.value, [2, 2])
    with pytest.raises(vc.ModelError, match="not convex in a player's own variables"):
        game(x[1] * x[0] ** 2 >= 8)
    with pytest.raises(vc.ModelError, match="must be smooth"):
        game(x[1] * cp.abs(x[0] - 1) <= 8)


def test_constraints_that_clash_and_a_game_without_equilibrium_are_told_apart():
    x, y = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    players = [vc.Player(x, cp.Minimize(x)), vc.Player(y, cp.Maximize(y))]
    with pytest.raises(vc.ModelError, match="feasible set is empty"):
        vc.Game(players, [x + y >= 3], variational=False).solve()
    # The second player goes to 1, which leaves the first no choice at all.
    players[0] = vc.Player(x, cp.Minimize(x), [x >= 2 * y])
    assert vc.Game(players, variational=False).solve().status == "no_equilibrium"


def test_the_plane_shows_every_piece_of_the_set():
    from matplotlib.figure import Figure

    ax = vc.plot.plane(harker(variational=False)[0], ax=Figure().subplots())
    drawn = [line.get_xydata() for line in ax.lines if line.get_color() == "black"]
    found = sorted(sorted(points.round(4).tolist()) for points in drawn)
    assert found == [[[5, 9]], [[9, 6], [10, 5]]]


def test_such_a_game_cannot_be_an_outer_level():
    game, x, _ = harker(variational=False)
    with pytest.raises(vc.ModelError, match="outer level cannot"):
        vc.Problem(game, vc.VI({x: 0}))


@pytest.mark.parametrize(
    ("objective", "best"),
    [(lambda x, y: (x - 0.8) ** 2, [0.8, 0.6]), (lambda x, y: -2 * x - y, [0.8**0.5, 0.2**0.5])],
)
def test_a_selection_follows_an_arc_of_equilibria(objective, best):
    x, y = cp.Variable(), cp.Variable()
    players = [vc.Player(v, cp.Minimize((v - 2) ** 2)) for v in (x, y)]
    game = vc.Game(players, [x**2 + y**2 <= 1], variational=False)
    assert vc.Problem(cp.Minimize(objective(x, y)), game).solve().status == "stationary"
    np.testing.assert_allclose([x.value, y.value], best, atol=1e-7)


def test_a_named_method_stops_only_at_a_local_optimum_of_the_set():
    x = cp.Variable(2)
    players = vc.Players(x, minimize=(x - [1, 0.5]) ** 2)
    game = vc.Game(players, [cp.sum(x) <= 1], variational=False)
    vc.Problem(cp.Minimize((x[0] - 0.9) ** 2), game).solve("ipr-eg")
    np.testing.assert_allclose(x.value, [0.9, 0.1], atol=1e-7)


def test_a_cone_may_hold_a_variable_with_no_effect():
    x, y = cp.Variable(2), cp.Variable(2)
    players = [vc.Player(v, cp.Minimize(cp.sum_squares(v - 1))) for v in (x, y)]
    vc.Game(players, [cp.SOC(cp.Constant(1), x + np.zeros((2, 2)) @ y)], variational=False).solve()
    np.testing.assert_allclose([*x.value, *y.value], [0.5**0.5] * 2 + [1, 1])


def test_a_huge_variable_hides_no_broken_constraint_on_small_ones():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable()
    aims = {x: 2e-6, y: 1e-6, z: 1e9}
    players = [vc.Player(v, cp.Minimize((v - aim) ** 2)) for v, aim in aims.items()]
    assert not vc.Game(players, [x <= y], variational=False).verify(aims).is_equilibrium
