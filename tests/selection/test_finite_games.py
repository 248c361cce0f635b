"""All equilibria of two-player games, against brute force over supports."""

from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc


def corners(payoffs):
    """Each mixed strategy, over the columns, that a support and as many best responses fix.

    With it come the strategies that it leaves unplayed, and the rival's best responses to it.
    """
    (m, n), found = payoffs.shape, {}
    for size in range(1, min(m, n) + 1):
        rows, columns = (np.array(list(combinations(range(k), size))) for k in (m, n))
        rows, columns = rows.repeat(len(columns), axis=0), np.tile(columns, (len(rows), 1))
        systems = np.ones((len(rows), size + 1, size + 1))
        systems[:, :-1, :-1], systems[:, -1, -1] = payoffs[rows[..., None], columns[:, None]], 0
        is_regular = np.abs(np.linalg.det(systems)) > 1e-9
        solved = np.linalg.solve(systems[is_regular], np.eye(size + 1)[-1])
        mixed = np.zeros((len(solved), n))
        np.put_along_axis(mixed, columns[is_regular], solved[:, :-1], axis=1)
        losses = -solved[:, -1:] - mixed @ payoffs.T
        for k in np.flatnonzero(np.c_[mixed, losses].min(axis=1) > -1e-9):
            unplayed, best = mixed[k] < 1e-9, losses[k] < 1e-9
            found[unplayed.tobytes() + best.tobytes()] = mixed[k], unplayed, best
    return map(np.array, zip(*found.values(), strict=True))


def brute_force(A, B):
    """The extreme equilibria of each maximal Nash subset."""
    (xs, x_unplayed, best_to_x), (ys, y_unplayed, best_to_y) = corners(B.T), corners(A)
    fits = (1 * ~x_unplayed) @ ~best_to_y.T + (1 * ~best_to_x) @ ~y_unplayed.T == 0
    partners = {frozenset(np.flatnonzero(row)) for row in fits if row.any()}
    while more := {a & b for a in partners for b in partners if a & b} - partners:
        partners |= more
    return {
        named(np.r_[x, ys[j]] for x in xs[fits[:, list(own)].all(axis=1)] for j in own)
        for own in partners
    }


def named(points):
    return frozenset(tuple(np.round(point + np.pi, 7)) for point in points)


def listed(found):
    points = [np.concatenate(list(vertex.values())) for vertex in found.vertices()]
    assert len(named(points)) == len(points)
    return named(points)


def random_game(seed):
    rng = np.random.default_rng(seed)
    shape = (2, 10, 10) if seed < 3 else (2, *rng.integers(1, 7, 2))
    if seed % 3 == 0:
        return rng.normal(size=shape)
    return rng.integers(0, rng.choice([2, 3, 5]), shape).astype(float)


def restated(tables, seed):
    """In other units and from other base levels, which change no equilibrium."""
    rng = np.random.default_rng(seed)
    return [(table + rng.choice([0, -7, 1e4])) * 10.0 ** rng.integers(-6, 7) for table in tables]


@pytest.mark.parametrize("seed", range(24))
def test_the_pieces_are_the_maximal_nash_subsets(seed):
    A, B = random_game(seed)
    expected = brute_force(A, B)
    found = vc.Game.from_payoffs(*restated((A, B), seed)).equilibria()
    assert listed(found) == frozenset().union(*expected)
    assert sorted(map(sorted, map(listed, found.pieces))) == sorted(map(sorted, expected))


@pytest.mark.parametrize("seed", range(4, 10))
def test_the_best_and_worst_welfare_lie_at_extreme_equilibria(seed):
    A, B = random_game(seed)
    game = vc.Game.from_payoffs(A, B)
    x, y = (player.variables[0] for player in game.players)
    points = np.array([point for piece in brute_force(A, B) for point in piece]) - np.pi
    values = np.einsum("ki,ij,kj->k", points[:, : len(A)], A + B, points[:, len(A) :])
    for sense, value in ((cp.Minimize, values.min()), (cp.Maximize, values.max())):
        result = vc.Problem(sense(x @ (A + B) @ y), game).solve()
        assert result.status == "optimal"
        assert (result.value, result.bound) == pytest.approx((value, value), abs=1e-5)


def test_the_battle_of_the_sexes():
    game = vc.Game.from_payoffs(np.diag([3, 2]), np.diag([2, 3]))
    x, y = (player.variables[0] for player in game.players)
    found = game.equilibria()
    assert [vertex[x][0] for vertex in found.vertices()] == pytest.approx([0, 0.6, 1])
    assert (found.dimension, found.is_unique, len(found.pieces)) == (0, False, 3)
    assert found.range(x @ np.diag([3, 2]) @ y) == pytest.approx((1.2, 3))
    assert found.pieces[1].range(cp.exp(y[0])) == pytest.approx((np.exp(0.4),) * 2)
    assert str(found).startswith("3 equilibria")
    report = game.efficiency(cp.Maximize(5 * x @ y))
    assert (report.price_of_anarchy, report.certified) == (pytest.approx(5 / 2.4), True)
    with pytest.raises(vc.ModelError, match="3 pieces"):
        _ = found.constraints
    with pytest.raises(vc.NotMonotoneError):
        game.equilibria(check=True)


def test_a_large_game_is_refused_and_a_time_limit_holds():
    tables = np.random.default_rng(0).normal(size=(2, 51, 51))
    with pytest.raises(vc.ModelError, match="102 bounds and inequalities are past the limit"):
        vc.Game.from_payoffs(*tables).equilibria().vertices()
    with pytest.raises(vc.ModelError, match="time_limit"):
        vc.Game.from_payoffs(*tables[:, 1:, 1:]).equilibria(time_limit=0.2)


def test_a_lone_chooser_among_payoffs_with_a_high_base_level():
    game = vc.Game.from_payoffs(np.zeros((1, 5)), 1e6 + np.array([[0.3, 1.2, -0.4, 1.1, 0.9]]))
    y = game.players[1].variables[0]
    assert game.equilibria().range(y[1]) == pytest.approx((1, 1))
    result = vc.Problem(cp.Minimize(y[1]), game).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(1))
