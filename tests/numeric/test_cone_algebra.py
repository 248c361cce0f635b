"""The operations on many cones at once, against their definitions."""

import numpy as np
import pytest

from vicon.numeric.cones import Domain
from vicon.numeric.jordan import SecondOrder, Semidefinite

FAMILIES = {
    "second-order": [SecondOrder(size) for size in (3, 1, 2, 40, 5, 9)],
    "semidefinite": [Semidefinite(3), Semidefinite(1)],
    "mixed": [SecondOrder(4), Semidefinite(4), SecondOrder(12)],
}


def domain_of(members):
    """The cones, with one free entry before each."""
    ends = np.cumsum([len(cone.identity) + 1 for cone in members])
    runs = [(c, slice(end - len(c.identity), end)) for c, end in zip(members, ends, strict=True)]
    return Domain(np.full(ends[-1], -np.inf), np.full(ends[-1], np.inf), runs)


@pytest.fixture(params=FAMILIES)
def cones(request):
    return domain_of(FAMILIES[request.param]).batch


def draws(cones, count):
    return np.random.default_rng(0).normal(size=(count, len(cones.entries)))


def inside(cones, v):
    return cones.project(v) + 0.01 * cones.identity


def test_the_projection_splits_a_vector_into_orthogonal_parts_of_the_cone(cones):
    for v in draws(cones, 10):
        plus, minus = cones.project(v), cones.project(-v)
        np.testing.assert_allclose(plus - minus, v, atol=1e-13)
        assert abs(plus @ minus) < 1e-12 and cones.least(plus).min() > -1e-13


def test_the_slope_is_the_derivative_of_the_projection(cones):
    move, *points = draws(cones, 10)
    for v in (*points, 9 * cones.identity + move, move - 9 * cones.identity):
        change = (cones.project(v + 1e-6 * move) - cones.project(v - 1e-6 * move)) / 2e-6
        np.testing.assert_allclose(cones.slope(v) @ move, change, atol=1e-7)


def test_division_undoes_the_jordan_product(cones):
    a, b = draws(cones, 2)
    a = inside(cones, a)
    np.testing.assert_allclose(cones.times(cones.identity, b), b)
    np.testing.assert_allclose(cones.times(a, b), cones.times(b, a))
    np.testing.assert_allclose(cones.divide(cones.times(a, b), a), b, atol=1e-10)


def test_the_longest_step_ends_on_the_boundary(cones):
    point, *directions = draws(cones, 6)
    point = inside(cones, point)
    for direction in directions:
        end = point + cones.longest(point, direction) * direction
        assert cones.least(end).min() == pytest.approx(0, abs=1e-12)
    assert cones.longest(point, cones.identity) == np.inf


def test_the_nesterov_todd_scaling_takes_both_points_to_one(cones):
    distance, slack, v = draws(cones, 3)
    distance, slack = inside(cones, distance), 50 * inside(cones, slack)
    scaling = cones.nesterov_todd(distance, slack)
    np.testing.assert_allclose(scaling.apply(distance), scaling.undo(slack), atol=1e-9)
    np.testing.assert_allclose(scaling.square @ v, scaling.apply(scaling.apply(v)), atol=1e-8)
    assert cones.least(scaling.apply(inside(cones, v))).min() > 0


def test_a_large_cone_has_no_dense_block():
    domain = domain_of([SecondOrder(5000)])
    a, b = (inside(domain.batch, v) for v in draws(domain.batch, 2))
    for matrix in (domain.batch.slope(a - b), domain.batch.nesterov_todd(a, b).square):
        placed = domain.placed(matrix)
        assert placed.base.nnz <= 5000 and placed.left.shape == (5001, 2)
