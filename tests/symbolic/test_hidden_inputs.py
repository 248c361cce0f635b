"""Parameters that CVXPY keeps outside a node's arguments, and atoms with more inside them."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import vicon as vc


def test_derivative_in_the_exponent_of_a_power_cone():
    share, (u, v, z) = cp.Parameter(value=0.25), (cp.Variable() for _ in range(3))
    model = vc.VI({z: z - 20, u: u, v: v}, [cp.PowCone3D(u, v, z, share), u == 9, v == 1])
    assert model.solve().derivative(z, share) == pytest.approx(9**0.25 * np.log(9), rel=1e-4)


def test_a_result_keeps_its_own_huber_threshold():
    """The constraint binds at x = 3 / M + M / 2."""
    x, limit = cp.Variable(), cp.Parameter(value=1.0, nonneg=True)
    loss = cp.huber(x, limit)
    model = vc.VI({x: x - 9}, [loss <= 6])
    result = model.solve()
    limit.value = 2.0
    assert model.solve()[x] == pytest.approx(2.5)
    assert result[loss] == pytest.approx(6)
    assert result.derivative(x, limit) == pytest.approx(-2.5, rel=1e-4)


def test_derivative_in_a_bound():
    top = cp.Parameter(value=1.0)
    x = cp.Variable(bounds=[0, 2 * top])
    assert vc.VI({x: x - 9}).solve().derivative(x, top) == pytest.approx(2)


def test_a_derivative_is_refused_only_in_what_a_callback_reads():
    x, p, other = cp.Variable(), cp.Parameter(value=3.0), cp.Parameter(value=1.0)
    cube = cp.CallbackParam(lambda: p.value**3)
    result = vc.VI({x: x - cube - p - 2 * other}).solve()
    with pytest.raises(vc.ModelError, match="CallbackParam"):
        result.derivative(x, p)
    assert result.derivative(x, other) == pytest.approx(2) and p.value == 3
    assert result.derivative(x, cube) == pytest.approx(1)


@pytest.mark.parametrize("in_threads", [False, True])
def test_a_sweep_reaches_the_model_through_a_callback(in_threads):
    x, p = cp.Variable(), cp.Parameter(value=5.0)
    cube = cp.CallbackParam(lambda: p.value**3)
    with ThreadPoolExecutor(2) as pool:
        results = vc.sweep(vc.VI({x: x - cube}), {p: [1.0, 2.0]}, pool if in_threads else None)
    np.testing.assert_allclose([[r[x], r[cube], r[p]] for r in results], [[1, 1, 1], [8, 8, 2]])
    assert p.value == 5


def test_a_perspective_with_a_parameter_inside():
    """c x² / s <= 1 with s = 4 gives x = 2 / sqrt(c)."""
    x, s, c = cp.Variable(), cp.Variable(nonneg=True), cp.Parameter(value=4.0, nonneg=True)
    cost = cp.perspective(c * cp.square(x), s)
    model = vc.VI({x: x - 7, s: s - 9}, [cost <= 1, s <= 4])
    first = model.solve()
    c.value = 1.0
    assert first.status == "optimal" and model.solve()[x] == pytest.approx(2)
    assert (first[x], first[cost]) == pytest.approx((1, 1))
    assert model.verify().is_equilibrium
    assert first.derivative(x, c) == pytest.approx(-1 / 8, rel=1e-4)


@pytest.mark.parametrize(("function", "least"), [(cp.log, 2 * np.e), (lambda x: 2 * x - 1, 2)])
def test_concave_and_affine_perspectives(function, least):
    x, s = cp.Variable(), cp.Variable(nonneg=True)
    result = vc.VI({x: 1, s: 0}, [cp.perspective(function(x), s) >= 2, s == 2]).solve()
    assert result.status == "optimal" and result[x] == pytest.approx(least)


def test_the_support_function_of_a_box_is_the_1_norm():
    x, y = cp.Variable(2), cp.Variable(2)
    size = cp.suppfunc(y, [cp.abs(y) <= 1])(x)
    model = vc.VI({x: x - np.array([3.0, 2.0])}, [size <= 3])
    result = model.solve()
    assert result.status == "optimal" and result[size] == pytest.approx(3) and y.value is None
    np.testing.assert_allclose(result[x], [2, 1], atol=1e-6)
    assert model.verify().is_equilibrium and not model.verify({x: [3, 2]}).is_equilibrium


def test_partial_optimize_is_refused_by_name():
    x, t = cp.Variable(), cp.Variable()
    square = partial_optimize(cp.Problem(cp.Minimize(t), [t >= x**2]), opt_vars=[t])
    with pytest.raises(vc.ModelError, match="partial_optimize"):
        vc.VI({x: x}, [square <= 1])
    with pytest.raises(vc.ModelError, match="PartialProblem"):
        vc.Game([vc.Player(x, cp.Minimize(square))])


@pytest.mark.parametrize(("sign", "attribute"), [(1, "PSD"), (-1, "NSD")])
def test_the_trace_of_a_semidefinite_variable_keeps_its_sign(sign, attribute):
    X = cp.Variable((2, 2), **{attribute: True})
    held = cp.square(sign * cp.trace(X) + cp.sigma_max(X)) <= 1
    result = vc.VI({X: X - sign * np.eye(2)}, [held]).solve()
    np.testing.assert_allclose(result[X], sign * np.eye(2) / 3, atol=1e-6)


# Read as a plain formula, each has the root -2, and no other.
OUTSIDE = {
    "inv_pos": lambda x: -cp.inv_pos(x) - 0.5,
    "of a curve": lambda x: -cp.inv_pos(x**3) - 0.125,
    "quad_over_lin": lambda x: -cp.quad_over_lin(2, x) - 2,
    "harmonic_mean": lambda x: cp.harmonic_mean(cp.hstack([x, x])) + 2,
    "square of a root": lambda x: cp.sqrt(x) ** 2 + 2,
    "tr_inv": lambda x: -cp.tr_inv(x * np.eye(2)) - 1,
}


@pytest.mark.parametrize("name", OUTSIDE)
def test_a_root_outside_a_domain_is_no_solution(name):
    x = cp.Variable(bounds=[-5, -1])
    model = vc.VI({x: OUTSIDE[name](x)})
    with pytest.warns(vc.ConvergenceWarning, match="outside its domain"):
        assert model.solve(check=False).status != "optimal"
    assert not model.verify({x: -2}).is_equilibrium


@pytest.mark.parametrize(
    "formula", [lambda x: -1 / x - 0.5, lambda x: x**3 + 8, lambda x: x**-2 - 0.25]
)
def test_quotients_and_whole_powers_take_either_sign(formula):
    x = cp.Variable(bounds=[-5, -1])
    result = vc.VI({x: formula(x)}).solve()
    assert result.status == "optimal" and result[x] == pytest.approx(-2)


def test_entries_that_nothing_uses_need_not_be_in_the_domain():
    x = cp.Variable(2, bounds=[np.array([1, -5]), np.array([5, -1])])
    result = vc.VI({x[0]: 0.5 - np.array([1, 0]) @ cp.inv_pos(x), x[1]: x[1] + 2}).solve()
    assert result.status == "optimal" and result[x] == pytest.approx([2, -2])
