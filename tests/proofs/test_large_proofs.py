"""Large models are decided through their aggregates, without a feasible point or a solver."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
import zoo

import vicon as vc
from vicon.backends import conic, highs
from vicon.numeric.jacobian import Jacobian
from vicon.proofs import lower_bound
from vicon.proofs.bounds import definite
from vicon.proofs.convexity import unproved_costs
from vicon.proofs.monotonicity import quick_structure
from vicon.proofs.refutation import eigenvalue


@pytest.fixture
def no_solvers(monkeypatch):
    def refuse(*args, **options):
        raise AssertionError("a solver or a dense factorisation was asked for")

    dense = definite.dense_cholesky
    monkeypatch.setattr(
        definite, "dense_cholesky", lambda m: (dense if len(m) < 400 else refuse)(m)
    )
    monkeypatch.setattr(conic, "solve", refuse)
    monkeypatch.setattr(highs, "solve", refuse)


def shipments(coupling):
    """The core is [[I, c I], [0, I]], which is semidefinite on equal totals for c >= -2."""
    flows = cp.Variable((60, 60), nonneg=True)
    sent, got = cp.sum(flows, axis=1), cp.sum(flows, axis=0)
    margin = (sent + coupling * got)[:, None] + got[None, :] - 1
    return vc.VI({flows: margin}, [sent <= 2, cp.sum(got[::2]) == 5])


def priced_load():
    """A price of its own is skew to the load, which also acts on those who make it."""
    use, price = cp.Variable((900, 4), nonneg=True), cp.Variable(4)
    load = cp.sum(use, axis=0)
    paid = np.ones((900, 1)) @ (price + load)[None, :]
    return vc.VI({use: paid, price: 5 - load}, [cp.sum(use, axis=1) == 1, load <= 400])


def reservoirs():
    release = cp.Variable((3, 1200), bounds=[-1, 1])
    total = cp.sum(release, axis=0)
    costs = [total @ row + cp.sum_squares(cp.cumsum(row)) for row in release]
    return vc.Game([vc.Player(release[i], cp.Minimize(costs[i])) for i in range(3)])


def deviations(rivals=0.0):
    """Each pays for its own running imbalance. With its rivals' in it, F is not monotone."""
    sold = cp.Variable((2, 1500), bounds=[0, 1])
    total = cp.sum(sold, axis=0)
    gaps = [cp.cumsum(row + rivals * total if rivals else row) - 1 for row in sold]
    costs = [total @ sold[i] + cp.norm1(gaps[i]) for i in range(2)]
    return vc.Game([vc.Player(sold[i], cp.Minimize(costs[i])) for i in range(2)])


def extraction(pull=1.0):
    """Costs rise with all that has been extracted. The form of cumsum is (|v|² + (sum v)²) / 2."""
    taken = cp.Variable((3, 400), bounds=[0, 1])
    total = cp.sum(taken, axis=0)
    cost = total + pull * cp.cumsum(total) / 400
    return vc.Game([vc.Player(row, cp.Minimize(cost @ row)) for row in taken])


def grid(nodes=60, firms=20):
    """Firms pay fees at the nodes, which come from the tolls on the lines that they load."""
    flows = np.random.default_rng(0).standard_normal((150, nodes))
    sales, toll = cp.Variable((firms, nodes), nonneg=True), cp.Variable(150, nonneg=True)
    total = cp.sum(sales, axis=0)
    paid = total + flows.T @ toll
    sellers = [vc.Player(row, cp.Minimize(paid @ row)) for row in sales]
    return vc.Game([*sellers, vc.Player(toll, cp.Minimize(toll @ (1 - flows @ total)))])


def market(exponents):
    q = cp.Variable(30_000, nonneg=True)
    cost = cp.exp(cp.multiply(np.resize(exponents, q.size), cp.log(q)))
    return vc.Game([vc.Players(q, maximize=q * cp.sum(q) ** -0.9 - cost)])


@pytest.mark.parametrize(
    "model",
    [
        lambda: shipments(0),
        lambda: shipments(1.5),
        priced_load,
        reservoirs,
        grid,
        lambda: extraction(-1.0),
        lambda: market([1.8, 2, 2.25]),
        lambda: zoo.vi(5000, lambda x: x - cp.sum(x) / x.size),
    ],
)
def test_structured_models_are_proved_by_the_quick_rules(model, no_solvers):
    assert quick_structure(zoo.instance(model())).monotone


@pytest.mark.parametrize(
    "model",
    [
        lambda: shipments(2.001),
        lambda: extraction(-2.1),
        lambda: market([2] * 999 + [0.99]),
        lambda: zoo.vi(5000, lambda x: x - (1 + 1e-9) * cp.sum(x) / x.size),
    ],
)
def test_their_neighbours_that_are_not_monotone_are_not(model):
    assert not quick_structure(zoo.instance(model())).monotone


@pytest.mark.parametrize("rivals", [0.0, 1.0])
def test_kinks_of_long_running_sums_are_not_written_out(rivals, monkeypatch):
    monkeypatch.setattr(lower_bound, "MOST_WRITTEN", 1e5)
    smooth = zoo.instance(deviations(rivals)).smooth()
    assert quick_structure(smooth).monotone == (rivals == 0)


@pytest.mark.parametrize("pull", [1.0, -1.9])
def test_running_sums_as_coordinates_give_a_true_modulus(pull):
    """The least eigenvalue is 1 + pull / 800, or for a negative pull 1 + 401 pull / 800."""
    report = extraction(pull).check_monotonicity()
    assert 0 < report.modulus <= 1 + min(pull, 401 * pull) / 800


def test_the_quick_rules_solve_no_program_for_a_model_that_they_do_not_prove(no_solvers):
    model = zoo.vi(5000, lambda x: x - 2 * x[::-1], lambda x: [x >= 0, cp.sum(x) <= 1])
    assert not quick_structure(zoo.instance(model)).monotone


@pytest.mark.parametrize(
    ("operator", "constraints", "verdict"),
    [
        (lambda x: x - 5 * cp.sum(x), lambda x: [cp.cumsum(x)[-1] == 1], "strongly_monotone"),
        (lambda x: x - 2 * x[::-1], lambda x: [cp.cumsum(x)[-1] == 1], "not_monotone"),
        (lambda x: x - x**3 / 3, lambda x: [cp.cumsum(x) <= 0.9, x >= 0], "strongly_monotone"),
        (lambda x: x - x**3 / 3, lambda x: [cp.cumsum(x) <= 1.5, x >= 0], "not_monotone"),
        (lambda x: x - x**3 / 3, lambda x: [cp.norm(x) <= 0.9, x[0] <= x[1]], "strongly_monotone"),
    ],
)
def test_running_sums_and_cones_restrict_the_set(operator, constraints, verdict):
    assert zoo.vi(160, operator, constraints).check_monotonicity().verdict == verdict


def test_a_parameter_in_a_running_sum_counts_at_its_present_value():
    limit = cp.Parameter()
    model = zoo.vi(160, lambda x: x - x**3 / 3, lambda x: [cp.cumsum(x) <= limit, x >= 0])
    for limit.value, verdict in [(0.9, "strongly_monotone"), (1.5, "not_monotone")] * 2:
        assert model.check_monotonicity().verdict == verdict


def test_a_large_dense_form_gives_its_least_eigenvector(monkeypatch):
    monkeypatch.setattr(eigenvalue, "_QUICK_ROWS", 0)
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((40, 40)))[0]
    matrix = basis * np.r_[-1e-9, np.zeros(9), rng.uniform(1, 2, 30)] @ basis.T
    value, direction = eigenvalue.lowest(definite.Form(Jacobian(matrix)))
    assert value < 0 and direction @ matrix @ direction == pytest.approx(value, rel=1e-4)


@pytest.mark.parametrize("seed", range(40))
def test_the_sparse_tests_agree_with_the_eigenvalues(seed, monkeypatch):
    monkeypatch.setattr(definite, "MOST_DENSE", 0)
    rng, size, rank = np.random.default_rng(seed), 320, 8
    groups = np.concatenate([rng.integers(4, size=size), 4 + rng.integers(4, size=size)])
    rows = sparse.csr_array((np.ones(2 * size), (groups, np.tile(np.arange(size), 2))))
    root, turn = rng.standard_normal((2, rank, rank))
    core = root[:, :5] @ root[:, :5].T + turn - turn.T - rng.choice([0, 1e-6, 0.01]) * np.eye(rank)
    base = sparse.eye_array(size, format="csr") * rng.choice([0, 0, 0.1, 10])
    left = sparse.csr_array(rows.T @ core)
    whole = (base + left @ rows).toarray()
    is_semidefinite = np.linalg.eigvalsh(whole + whole.T)[0] > -1e-10
    units = sparse.diags_array(10.0 ** rng.choice([-5, 0, 5], size))
    form = definite.Form(Jacobian(units @ base @ units, units @ left, rows @ units))
    assert form.is_semidefinite == is_semidefinite


@pytest.mark.parametrize("width", [1, 3])
def test_a_crowd_that_is_not_monotone_has_its_costs_proved_convex_at_once(width):
    x = cp.Variable((20_000, width), bounds=[0, 1])
    pull = cp.sum(x, axis=0) / 100
    costs = cp.sum(x**2, axis=1) - x @ pull + (cp.exp(x[:, 0]) if width == 1 else 0)
    instance = zoo.instance(vc.Game([vc.Players(x, minimize=costs)]))
    assert not quick_structure(instance).monotone and unproved_costs(instance) == []


def test_a_variance_is_proved_with_a_large_covariance_matrix():
    w, S = cp.Variable(60, nonneg=True), cp.Variable((60, 60), PSD=True)
    investor = vc.Player(w, cp.Minimize(w @ (S @ w)), [cp.sum(w) == 1])
    nature = vc.Player(S, cp.Maximize(w @ (S @ w)), [cp.norm(S - np.eye(60), "fro") <= 0.5])
    assert vc.Game([investor, nature]).check_monotonicity().verdict == "monotone"
    with pytest.raises(vc.ModelError, match="empty"):
        vc.VI({S: S}, [cp.trace(S) <= -1]).check_monotonicity()
