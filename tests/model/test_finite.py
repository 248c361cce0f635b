"""Finite games from tables of payoffs."""

import pickle
from functools import reduce

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

DILEMMA = np.array([[3, 0], [5, 1]])


def strategies(game):
    return [player.variables[0].value for player in game.players]


def test_the_prisoners_dilemma_solves_with_no_option():
    game = vc.Game.from_payoffs(DILEMMA, DILEMMA.T, names=["Ann", "Bob"])
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(strategies(game), [[0, 1], [0, 1]], atol=1e-9)
    assert pickle.loads(pickle.dumps(game)).solve().status == "optimal"
    with pytest.raises(vc.NotMonotoneError):
        game.solve(check=True)


@pytest.mark.parametrize("shape", [(4,), (2, 3), (3, 2, 4), (2, 2, 3, 2)])
def test_no_pure_deviation_gains(shape):
    tables = np.random.default_rng(len(shape)).normal(size=(len(shape), *shape))
    game = vc.Game.from_payoffs(*tables)
    assert game.solve().status == "optimal"
    found = strategies(game)
    for i, table in enumerate(tables):
        rivals = found[:i] + found[i + 1 :]
        pure = reduce(lambda t, x: t @ x, rivals[::-1], np.moveaxis(table, i, 0))
        assert pure.max() <= pure @ found[i] + 1e-8


def test_a_table_may_hold_parameters():
    a = cp.Parameter(value=3.0)
    table = cp.bmat([[a, 0], [0, 1]])
    game = vc.Game.from_payoffs(table, -table)
    game.solve()
    np.testing.assert_allclose(strategies(game), [[0.25, 0.75]] * 2, atol=1e-9)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ((), "got none"),
        ((DILEMMA,), "pass A and -A"),
        ((DILEMMA, np.ones((2, 3))), r"table 2 has shape \(2, 3\)"),
        ((DILEMMA, [[1, 2], [3]]), "table 2 is not a full array"),
        ((DILEMMA, [["a", "b"], ["c", "d"]]), "table 2 is not a full array"),
        ((DILEMMA * 1j, DILEMMA), "real numbers"),
        ((DILEMMA, DILEMMA * np.nan), "missing or infinite"),
        ((DILEMMA, cp.Variable((2, 2))), "holds a variable"),
    ],
)
def test_bad_tables_are_refused(tables, cause):
    with pytest.raises(vc.ModelError, match=cause):
        vc.Game.from_payoffs(*tables)


def test_a_large_base_level_changes_only_the_payoffs():
    table = np.array([[3, 0], [0, 1]])
    game = vc.Game.from_payoffs(table + 1e9, 1e9 - table)
    np.testing.assert_allclose(game.solve().objectives - 1e9, [0.75, -0.75], atol=1e-6)
    np.testing.assert_allclose(strategies(game), [[0.25, 0.75]] * 2, atol=1e-12)
    assert len(game.equilibria().vertices()) == 1
