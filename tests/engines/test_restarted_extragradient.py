"""The restarted extragradient method, on complementarity problems with planted solutions."""

import numpy as np
import pytest
import scipy.sparse as sparse

from vicon.engines import extragradient
from vicon.engines.extragradient import restarted
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine

SIZE = 1500


def links(rng, height, count):
    places = rng.integers(height, size=count), rng.integers(SIZE, size=count)
    return sparse.csr_array((rng.uniform(0.5, 1.5, count), places), (height, SIZE))


def network(rng):
    half = links(rng, SIZE, 3 * SIZE)
    both = half + half.T
    return 0.02 * (sparse.diags_array(both.sum(axis=1) + 1) - both) + half - half.T


def with_rows(rng):
    rows = sparse.hstack([sparse.eye_array(100), links(rng, 100, SIZE)[:, 100:]])
    return Jacobian(sparse.block_array([[network(rng), -rows.T], [rows, None]], format="csr"))


def with_a_total(rng):
    ones = sparse.csr_array(np.ones((1, SIZE)))
    return Jacobian(sparse.csr_array(network(rng)), ones.T / SIZE, ones)


def planted(build, spread=0):
    """A system in a box, in units that differ by up to 10**spread either way, and its solution."""
    rng = np.random.default_rng(0)
    matrix = build(rng)
    size = matrix.shape[0]
    draw, unit = rng.standard_normal(size), 10 ** rng.uniform(-spread, spread, size)
    z = np.clip(draw, 0, 1.5)
    offset = (z - draw - matrix @ z) / unit
    operator = Affine(matrix.scaled(1 / unit, 1 / unit), offset)
    return System(operator, Domain(np.zeros(size), 1.5 * unit), SIZE), z * unit


def last_point(system):
    with np.errstate(all="ignore"):
        return list(restarted(system, np.zeros(len(system.domain.lower)), Clock()))[-1]


@pytest.mark.parametrize("spread", [0, 3])
@pytest.mark.parametrize("build", [lambda rng: Jacobian(network(rng)), with_rows, with_a_total])
def test_the_steps_end_at_rounding_level_and_on_the_bounds(build, spread):
    system, right = planted(build, spread)
    z, upper = last_point(system), system.domain.upper
    np.testing.assert_allclose(z, right, rtol=1e-9)
    is_free = (right > 0) & (right < upper)
    assert (z == right)[~is_free].all()
    assert (np.abs(system.operator(z)) <= 1e-14 * system.operator.magnitude(z))[is_free].all()


def test_the_compiled_steps_reach_the_same_solution(monkeypatch):
    monkeypatch.setattr(extragradient, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(extragradient, "interpreted", None)
    system, right = planted(with_a_total)
    np.testing.assert_allclose(last_point(system), right, rtol=1e-9)


def test_the_steps_give_up_where_there_is_no_solution():
    operator = Affine(Jacobian(sparse.diags_array([1.0, 0.0], format="csr")), -np.ones(2))
    system = System(operator, Domain(np.zeros(2), np.full(2, np.inf)), 2)
    assert np.isfinite(last_point(system)).all()
