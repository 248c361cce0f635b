"""Models that are far from monotone. Each answer is checked in plain NumPy."""

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.engines.equilibrium import Solver


@pytest.fixture
def homotopy_alone(monkeypatch):
    """The other attempts often succeed by luck, and would hide a fault in the homotopy."""

    def search(solver, system, start, is_warm):
        return solver._along_homotopy(system, start, seed=0)

    monkeypatch.setattr(Solver, "_without_monotonicity", search)


@pytest.mark.usefixtures("homotopy_alone")
@pytest.mark.parametrize("shape", [(30, 30), (5, 5, 5), (3, 3, 3, 3)])
@pytest.mark.parametrize(("seed", "levels"), [(0, 10**6), (1, 10**6), (2, 3)])
def test_the_homotopy_solves_finite_games(shape, seed, levels):
    tables = np.random.default_rng(seed).integers(0, levels, (len(shape), *shape))
    game = vc.Game.from_payoffs(*tables)
    assert game.solve(check=False).status == "optimal"
    mixes = [player.variables[0].value for player in game.players]
    for i, table in enumerate(tables):
        payoffs = np.moveaxis(table, i, 0)
        for mix in reversed(mixes[:i] + mixes[i + 1 :]):
            payoffs = payoffs @ mix
        assert mixes[i].min() >= 0
        assert np.isclose(mixes[i].sum(), 1)
        assert payoffs.max() - payoffs @ mixes[i] <= 1e-9 * levels


@pytest.mark.usefixtures("homotopy_alone")
@pytest.mark.parametrize("seed", range(3))
def test_the_homotopy_passes_through_cones(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(12)
    matrix, offset = rng.normal(size=(12, 12)), rng.normal(size=12)
    balls = [cp.norm(x[i : i + 3]) <= 1 for i in range(0, 12, 3)]
    assert vc.VI({x: matrix @ x + offset}, balls).solve(check=False).status == "optimal"
    step = (x.value - matrix @ x.value - offset).reshape(4, 3)
    projected = step / np.maximum(np.linalg.norm(step, axis=1, keepdims=True), 1)
    assert np.allclose(projected.ravel(), x.value, atol=1e-8)


@pytest.mark.usefixtures("homotopy_alone")
def test_the_homotopy_solves_an_economy_without_a_numeraire():
    """Scarf (1960): price adjustment circles the one equilibrium, at which all prices are equal."""
    p = cp.Variable(3, nonneg=True)
    demand = [p[i] / (p[i] + p[(i + 1) % 3]) for i in range(3)]
    model = vc.VI({p: cp.hstack([1 - demand[i] - demand[i - 1] for i in range(3)])})
    assert model.solve(check=False).status == "optimal"
    assert np.allclose(p.value / p.value.sum(), 1 / 3)


def test_a_large_indefinite_model_with_a_cubic_term():
    rng, x = np.random.default_rng(5), cp.Variable(80)
    matrix, offset = rng.normal(size=(80, 80)), rng.normal(size=80)
    model = vc.VI({x: matrix @ x + offset + cp.multiply(x, cp.square(x))})
    assert model.solve(check=False, verbose=False).status == "optimal"
    assert np.allclose(matrix @ x.value + offset + x.value**3, 0, atol=1e-8)


@pytest.mark.parametrize("n", [200, 400])
def test_lubricated_rollers_from_the_default_start(n):
    """Kostreva (1984): the oil's pressure p is positive only where its flux is constant."""
    dx, middles = 5 / n, np.arange(n + 1) + 0.5
    weights, r = np.r_[0.5, np.ones(n - 1), 0.5], (np.arange(n + 1) - middles[:, None]) * dx
    bend = weights * r * np.log(np.abs(r)) / np.pi @ (np.eye(n + 1, n) - np.eye(n + 1, n, -2))
    p, offset = cp.Variable(n, nonneg=True), cp.Variable()
    film, wide = (middles * dx - 3) ** 2 + 1 + offset + bend @ p, cp.hstack([0, p, 0])
    leak = cp.multiply(film**3, cp.multiply(cp.diff(wide), cp.exp(-1.416 * (wide[1:] + wide[:-1]))))
    outflow, load = cp.diff(6.057 * film - leak / dx) / dx, 2 * dx / np.pi * (weights[1:] @ p)
    result = vc.VI({p: outflow, offset: 1 - load}).solve(check=False, verbose=False)
    assert result.status == "optimal"
    assert np.isclose(load.value, 1)
    assert np.allclose(np.minimum(p.value, outflow.value), 0, atol=1e-7)
