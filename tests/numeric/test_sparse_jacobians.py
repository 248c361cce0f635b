"""Sparse Jacobians with aggregates, against the same matrices written out."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse

import vicon as vc
from vicon.numeric.jacobian import Jacobian, assemble

SIDE = 25
SIZE = SIDE * SIDE
POINT = np.random.default_rng(0).uniform(1, 2, SIZE)


def jacobian_of(variable, expression, at=POINT):
    instance = vc.VI({variable: expression}, [variable >= 0.5])._declaration.instance()
    return instance.operator.jacobian(at)


def nested():
    """F = x + (row sum + total ** 2 / 1000) ** 2, where the total adds up the row sums."""
    x = cp.Variable((SIDE, SIDE))
    rows = cp.sum(x, axis=1)
    found = jacobian_of(x, x + cp.square(rows + cp.square(cp.sum(rows)) / 1000)[:, None])
    same_row = np.tile(np.eye(SIDE), (SIDE, SIDE))
    inner = same_row @ POINT + POINT.sum() ** 2 / 1000
    return found, np.eye(SIZE) + 2 * inner[:, None] * (same_row + POINT.sum() / 500)


def test_short_shared_sums_are_aggregates():
    x = cp.Variable((SIDE, SIDE))
    found = jacobian_of(x, cp.sum(x, axis=1)[:, None] + cp.sum(x, axis=0)[None, :])
    assert (found.lifted.rank, len(found.lifted.entries)) == (2 * SIDE, 4 * SIZE)
    ones, eye = np.ones((SIDE, SIDE)), np.eye(SIDE)
    np.testing.assert_array_equal(found.dense(), np.kron(ones, eye) + np.kron(eye, ones))


def test_nested_aggregates_stay_sparse():
    found, right = nested()
    assert len(found.lifted.entries) < 5 * SIZE
    np.testing.assert_allclose(found.dense(), right)
    np.testing.assert_allclose(found @ POINT, right @ POINT)
    np.testing.assert_allclose(found.T @ POINT, right.T @ POINT)
    np.testing.assert_allclose(found.absolute @ POINT, np.abs(right) @ POINT)


def test_a_running_sum_has_few_entries():
    x, at = cp.Variable(3000), np.linspace(1, 2, 3000)
    found = jacobian_of(x, x + cp.cumsum(x), at)
    assert len(found.lifted.entries) < 30 * 3000
    np.testing.assert_allclose(found @ at, at + at.cumsum())
    np.testing.assert_allclose(found.solver()(at + at.cumsum()), at)


@pytest.mark.parametrize("count", [0, 40, 500, SIZE])
def test_a_scaled_face_with_a_diagonal_is_solved(count):
    (found, right), rng = nested(), np.random.default_rng(count)
    rows, columns, diagonal = 10 ** rng.uniform(-1, 1, (3, SIZE))
    index = rng.permutation(SIZE)[:count]
    right = (rows[:, None] * right * columns + np.diag(diagonal))[np.ix_(index, index)]
    scaled, x = found.scaled(rows, columns), POINT[:count]
    for face in (scaled.plus(diagonal).part(index), scaled.part(index).plus(diagonal[index])):
        np.testing.assert_allclose(face.dense(), right)
        np.testing.assert_allclose(face @ x, right @ x)
        np.testing.assert_allclose(face.solver()(right @ x), x, rtol=1e-6)


def test_a_weighted_sum_keeps_each_parts_aggregates():
    (found, right), size = nested(), SIZE + 100
    first, second, extra = np.arange(SIZE), np.arange(100, size), sparse.eye_array(size, k=3)
    total = assemble([(2.0, found, first), (-0.5, found.T, second)], size).plus(extra)
    expected = extra.toarray()
    expected[:SIZE, :SIZE] += 2 * right
    expected[100:, 100:] -= 0.5 * right.T
    assert total.is_sparse
    np.testing.assert_allclose(total.dense(), expected, atol=1e-9)


def test_jacobians_at_all_points_share_one_analysis():
    x = cp.Variable(SIZE)
    operator = vc.VI({x: cp.square(x) * cp.sum(x)})._declaration.instance().operator
    first, second = (operator.jacobian(at) for at in (POINT, POINT * (POINT > 1.5)))
    assert first.lifted.structure is second.scaled(POINT, POINT).lifted.structure


def test_a_dense_matrix_is_not_changed_by_its_solver():
    matrix = np.asfortranarray([[2.0, 1.0], [-1.0, 3.0]])
    solve = Jacobian(matrix).plus(np.array([1.0, 0.0])).solver()
    np.testing.assert_allclose(solve(np.array([4.0, 2.0])), [1, 1])
    assert matrix.tolist() == [[2, 1], [-1, 3]]


@pytest.mark.parametrize("length", [16, 17, 24, 150])
@pytest.mark.parametrize("axis", [0, 1])
def test_long_scans_have_numpys_values(length, axis):
    x = cp.Variable((length, 3) if axis == 0 else (3, length))
    at = np.random.default_rng(0).uniform(0.9, 1.1, x.shape)
    model = vc.VI({x: cp.cumsum(x - 1, axis) + cp.cumprod(x, axis)})
    found = model._declaration.instance().operator(at.ravel("F"))
    np.testing.assert_allclose(found, ((at - 1).cumsum(axis) + at.cumprod(axis)).ravel("F"))


def test_a_jacobian_does_not_depend_on_what_was_asked_before():
    rng = np.random.default_rng(0)
    shares, owned = rng.dirichlet(np.ones(8), 300), rng.uniform(0.5, 2, (300, 8))
    x, p = cp.Variable((300, 8), nonneg=True), cp.Variable(8, nonneg=True)
    utility = cp.sum(cp.multiply(shares, cp.log(x)), axis=1)
    people = vc.Players(x, maximize=utility, constraints=[x @ p <= owned @ p])
    game = vc.Game(people, markets={p: owned.sum(axis=0) - cp.sum(x, axis=0)})
    operator = game._declaration.instance().operator
    point, way = rng.uniform(1, 2, (2, operator.size))
    operator.jacobian(2 * point), operator.magnitude(point)
    change = (operator(point + 1e-6 * way) - operator(point - 1e-6 * way)) / 2e-6
    np.testing.assert_allclose(operator.jacobian(point) @ way, change, rtol=1e-5, atol=1e-7)
    assert game.solve().status == "optimal"
    np.testing.assert_allclose(shares.T @ owned @ p.value, owned.sum(axis=0) * p.value)
