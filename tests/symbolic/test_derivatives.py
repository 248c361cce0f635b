"""F and its Jacobian against finite differences of CVXPY's own values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import vicon as vc

RNG = np.random.default_rng(0)
A = RNG.normal(size=(3, 3))
B = RNG.normal(size=(2, 3))
S = sparse.csr_array(np.array([[1.0, 0, 2], [0, 0, -1], [0, 3, 0]]))


def differences(function, x, step=1e-5):
    columns = [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    return np.array(columns).T


def assign(variables, x):
    for variable in variables:
        variable.value = x[: variable.size].reshape(variable.shape, order="F")
        x = x[variable.size :]


def check_game(variables, costs, x):
    game = vc.Game([vc.Player(v, cp.Minimize(c)) for v, c in zip(variables, costs, strict=True)])
    declaration = game._declaration
    owners = np.repeat(np.arange(len(variables)), [v.size for v in variables])

    def values(point):
        assign(variables, point)
        return np.array([float(np.squeeze(cost.value)) for cost in costs])

    with np.errstate(all="ignore"):
        operator = declaration.instance().operator
    expected = differences(values, x)[owners, np.arange(len(x))]
    slopes = differences(operator, x)
    noise = 1e-9 * np.abs(values(x)).max()
    np.testing.assert_allclose(operator(x), expected, atol=noise + 1e-5 * (1 + abs(expected).max()))
    np.testing.assert_allclose(
        operator.jacobian(x).dense(), slopes, atol=1e-5 * (1 + abs(slopes).max())
    )
    return game, operator


def spd(X):
    return X @ X.T + np.eye(2)


ATOMS = {
    "index": lambda x, X: cp.hstack(
        [x[0], x[::-1], x[[0, 0, 2]], x[np.array([True, False, True])]]
    ),
    "matrix index": lambda x, X: X[1, 1:] + X[:, 0] + X[[0, 1], [2, 0]],
    "reshape": lambda x, X: cp.reshape(X, (3, 2), order="C") + cp.reshape(X, (3, 2), order="F"),
    "transpose": lambda x, X: X.T @ B,
    "stacks": lambda x, X: cp.bmat([[X, X], [cp.vstack([x, x]), B]]),
    "concatenate": lambda x, X: cp.concatenate([X, X**2], axis=1),
    "three axes": lambda x, X: cp.sum(cp.stack([X, X**2], axis=2), axis=(0, 2)),
    "batched product": lambda x, X: cp.stack([X, X**2]) @ A,
    "broadcast": lambda x, X: cp.multiply(X, x) + X[:, :1] + x[0],
    "diag": lambda x, X: cp.diag(x, k=1)[:3, :3] + cp.diag(cp.diag(X.T @ X)),
    "upper_tri": lambda x, X: cp.reshape(cp.upper_tri(cp.outer(x, X[0])), 3, order="F"),
    "trace": lambda x, X: cp.trace(X.T @ B) + cp.trace(cp.outer(x, x)),
    "sum": lambda x, X: cp.sum(X, axis=0) + cp.sum(cp.sum(X, axis=1, keepdims=True)) + cp.mean(x),
    "cumsum": lambda x, X: cp.cumsum(X, axis=1) + cp.cumsum(X, axis=0) + cp.cumsum(x),
    "cumsum of all": lambda x, X: cp.cumsum(X, axis=None),
    "cumprod": lambda x, X: cp.cumprod(X, axis=1),
    "diff": lambda x, X: cp.diff(X, axis=1),
    "kron": lambda x, X: cp.kron(B, X) + cp.kron(X, B),
    "convolve": lambda x, X: cp.convolve(np.array([1.0, -2.0]), x),
    "einsum": lambda x, X: cp.einsum("ij,j->i", X, x),
    "partial_trace": lambda x, X: cp.partial_trace(cp.kron(np.eye(2), X.T @ X), (2, 3), 0),
    "dense": lambda x, X: A @ x + x @ A + (X @ A)[0] + B[:, 0] @ X + x @ A[0],
    "sparse": lambda x, X: S @ x + x @ S + (X @ S)[0] + cp.multiply(S, cp.outer(x, x))[0],
    "bilinear": lambda x, X: X @ x + x @ (A @ x),
    "quotient": lambda x, X: X / x / (x[0] + X[1, 1]) / 3,
    "powers": lambda x, X: x**1.2345678 + (-x) ** 3 + (2 * x) ** -2 + cp.sqrt(x) + x**0 + x**1,
    "power of power": lambda x, X: ((x - 3) ** 2) ** 0.5 + cp.multiply(x, cp.sqrt(x)) ** 2,
    "exponential": lambda x, X: cp.exp(x) + cp.xexp(x) + cp.logistic(x) + 2**x,
    "logarithm": lambda x, X: cp.log(x) + cp.log1p(x) + cp.entr(x),
    "divergence": lambda x, X: cp.kl_div(X, x) + cp.rel_entr(x, X) + cp.kl_div(x, 2),
    "log_sum_exp": lambda x, X: cp.log_sum_exp(X, axis=0) + cp.log_sum_exp(X),
    "quad_form": lambda x, X: cp.quad_form(x, A @ A.T) + cp.quad_form(x, S + S.T),
    "squares": lambda x, X: cp.sum_squares(X, axis=0) + cp.quad_over_lin(X, x[0]) + cp.var(x),
    "geo_mean": lambda x, X: cp.geo_mean(x) + cp.geo_mean(x, [1, 0, 3]) + cp.geo_mean(X, axis=0),
    "means": lambda x, X: cp.harmonic_mean(x) + cp.pnorm(x, 0.5) + cp.inv_prod(x),
    "prod": lambda x, X: cp.prod(X, axis=0) + cp.prod(x),
    "squared norm": lambda x, X: cp.norm(x - 1) ** 2 + cp.norm(X, "fro") ** 2,
    "log_det": lambda x, X: cp.log_det(X.T @ X + cp.diag(x**2 + 1)),
    "inverses": lambda x, X: cp.tr_inv(spd(X)) + cp.matrix_frac(x[:2], spd(X)),
    "trigonometric": lambda x, X: cp.nlp.sin(x) + cp.nlp.cos(x) + cp.nlp.tan(x),
    "hyperbolic": lambda x, X: cp.nlp.sinh(x) + cp.nlp.tanh(x) + cp.nlp.asinh(x) + cp.nlp.atanh(x),
    "normcdf": lambda x, X: cp.nlp.normcdf(x),
    "nonsmooth data": lambda x, X: x * cp.max(cp.Parameter(3, value=A[0])) + cp.abs(A[1]),
    "parameters": lambda x, X: cp.Parameter((2, 3), value=B) @ x ** cp.Parameter(value=1.5),
}


@pytest.mark.filterwarnings("ignore::UserWarning:cvxpy")
@pytest.mark.parametrize("name", ATOMS)
def test_each_atom_has_the_derivatives_of_its_cvxpy_value(name):
    rng = np.random.default_rng(1)
    x, X = cp.Variable(3, name="x"), cp.Variable((2, 3), name="X")
    term = ATOMS[name](x, X)
    mixed = cp.sum(cp.multiply(rng.normal(size=term.shape), term))
    check_game([x, X], [mixed * x[0], mixed * X[0, 0]], rng.uniform(0.3, 0.8, 9))


UNARY = [
    *(cp.nlp.sin, cp.nlp.tanh, cp.logistic, cp.cumsum),
    lambda e: cp.exp(cp.nlp.cos(e)),
    lambda e: cp.log(1 + e**2),
    lambda e: (1 + e**2) ** 0.37,
    lambda e: cp.nlp.tanh(e) ** 3,
    lambda e: cp.entr(cp.logistic(e) + 0.1),
    lambda e: A @ e / 2,
    lambda e: S @ e / 3,
    lambda e: e[::-1] - 0.5,
    lambda e: e * cp.nlp.sin(cp.sum(e)),
    lambda e: e - cp.log_sum_exp(e),
]
BINARY = [
    cp.multiply,
    lambda a, b: a + b,
    lambda a, b: a - 2 * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: a * (b @ np.ones(3)) / 3,
    lambda a, b: cp.kl_div(1 + a**2, 1 + b**2),
]
TREES = st.recursive(
    st.integers(0, 1),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=6,
)


def grow(tree, leaves):
    return leaves[tree] if isinstance(tree, int) else tree[0](*(grow(t, leaves) for t in tree[1:]))


@settings(max_examples=80, derandomize=True, deadline=None)
@given(TREES, TREES, st.integers(0, 1000))
def test_random_trees_have_the_derivatives_of_their_cvxpy_values(first, second, seed):
    variables = [cp.Variable(3, name="a"), cp.Variable(3, name="b")]
    shared = grow(first, variables)
    costs = [cp.sum(shared), shared @ grow(second, variables)]
    check_game(variables, costs, np.random.default_rng(seed).uniform(-1, 1, 6))


def test_symbolic_matrices_agree_with_the_numbers():
    x, y = cp.Variable(2, name="x"), cp.Variable(name="y")
    costs = [cp.log_sum_exp(x) * y + cp.sum(cp.entr(x)), y / cp.sum(x) + cp.logistic(y * x[0])]
    point = np.array([0.4, 0.9, 0.7])
    game, operator = check_game([x, y], costs, point)
    at = dict(zip(map(sp.Symbol, ["x[0]", "x[1]", "y"]), point, strict=True))
    np.testing.assert_allclose(np.array(game.operator().subs(at), float).ravel(), operator(point))
    np.testing.assert_allclose(
        np.array(game.jacobian().subs(at), float), operator.jacobian(point).dense()
    )


def test_a_large_aggregative_jacobian_stays_factored():
    n = 500
    q = cp.Variable(n, nonneg=True)
    game = vc.Game(
        [vc.Player(q[i], cp.Maximize(q[i] * cp.sum(q) ** -0.5 - q[i] ** 2)) for i in range(n)]
    )
    x = np.random.default_rng(0).uniform(1, 2, n)
    operator, total = game._declaration.instance().operator, x.sum()
    np.testing.assert_allclose(operator(x), 2 * x - total**-0.5 + 0.5 * x * total**-1.5)
    jacobian = operator.jacobian(x)
    coupling = 0.5 * total**-1.5 - 0.75 * x * total**-2.5
    np.testing.assert_allclose(
        jacobian.dense(), (2 + 0.5 * total**-1.5) * np.eye(n) + coupling[:, None]
    )
    assert jacobian.base.nnz == n


def test_log_sum_exp_does_not_overflow():
    x = cp.Variable(2)
    operator = (
        vc.Game([vc.Player(x, cp.Minimize(cp.log_sum_exp(x)))])._declaration.instance().operator
    )
    np.testing.assert_allclose(operator(np.array([2000.0, 2000.0])), [0.5, 0.5])
