"""Like expressions that are read at once have the values that CVXPY gives each."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse

import vicon as vc
from vicon.numeric.program import Program
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader

# Each takes a player's own (3, 4) matrix, a vector of 4 that all share, and the player's data.
LIKE = {
    "broadcast": lambda A, y, D: cp.multiply(A, y) + D[:, :1] - y / D[0],
    "powers": lambda A, y, D: A ** float(D[0, 0]) + cp.square(y),
    "entrywise": lambda A, y, D: cp.rel_entr(A, D) + cp.logistic(A) + cp.kl_div(y, A[0]),
    "sums": lambda A, y, D: cp.sum(A, axis=0) + cp.sum(A, axis=-1, keepdims=True) + cp.sum(A),
    "squares": lambda A, y, D: cp.quad_over_lin(A, D[0, 0] + y[0]) + cp.sum_squares(A, axis=1),
    "folds": lambda A, y, D: cp.prod(A, axis=0) + cp.log_sum_exp(A) + cp.pnorm(A[1], 0.5),
    "scans": lambda A, y, D: cp.cumsum(A, axis=1) + cp.cumsum(A, axis=0) + cp.cumprod(A[0]),
    "flat scan": lambda A, y, D: cp.cumsum(A, axis=None),
    "left product": lambda A, y, D: D.T @ A + D[0] @ y + (D @ y)[0] + (D @ A[0])[1],
    "right product": lambda A, y, D: A @ D.T + A[0] @ D.T + A @ D[0],
    "sparse": lambda A, y, D: sparse.csr_array(D * (D > 1.4)) @ A.T + sparse.csc_array(D) @ y,
    "bilinear": lambda A, y, D: A[0] @ y + A @ y + (A @ A.T)[0],
    "quadratic": lambda A, y, D: (
        cp.quad_form(A[0], D.T @ D) + cp.quad_form(y, cp.psd_wrap(D.T @ D))
    ),
    "slices": lambda A, y, D: A[int(D[0, 0] > 1.5), ::-1] + A[[0, 2], [1, int(2 * D[0, 1])]][0],
    "stacks": lambda A, y, D: cp.vstack([y, A, D]).T + cp.hstack([A[0], y[:3]]),
    "reshapes": lambda A, y, D: cp.reshape(A, (2, 6), "C") - cp.reshape(A, (2, 6), "F"),
    "one by one": lambda A, y, D: (
        cp.diag(A[0], 1) + cp.geo_mean(A[1], np.rint(3 * D[0])) + cp.trace(A[:, 1:])
    ),
    "kinks": lambda A, y, D: cp.maximum(A, y, D) + cp.huber(A - 1, D[0, 0] - 1) + cp.min(A, axis=0),
    "norms": lambda A, y, D: cp.norm1(A - D) + cp.norm(A - D, "inf", axis=0) + cp.pnorm(A[0], 3),
    "largest": lambda A, y, D: cp.sum_largest(A, 2.5) + cp.sum_smallest(A, 2, axis=1),
}


def read_values(expressions, variables):
    rng = np.random.default_rng(1)
    for variable in variables:
        variable.value = rng.uniform(0.5, 2, variable.shape)
    layout = Layout((v, np.arange(v.size)) for v in variables)
    reader = Reader(layout, kinks=True)
    forms = reader.read_all([(expression, "here") for expression in expressions])
    x = np.concatenate([v.value.ravel("F") for v in variables])
    return reader, forms, Program(reader.space(layout), forms)(x)


@pytest.mark.parametrize("name", LIKE)
def test_a_batch_has_each_members_value(name):
    own, y = [cp.Variable((3, 4)) for _ in range(3)], cp.Variable(4)
    data = np.random.default_rng(0).uniform(1, 2, (4, 3, 4))
    expressions = [LIKE[name](own[k], y, D) for k, D in zip((2, 0, 1, 0), data, strict=True)]
    found = read_values(expressions, [*own, y])[2]
    np.testing.assert_allclose(found, np.concatenate([np.ravel(e.value, "F") for e in expressions]))


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 16, 17, 64, 65, 100, 1500])
def test_running_sums_and_sums_of_the_largest_at_any_length(size):
    x, k = cp.Variable((2, size)), max(size / 3, 1)
    found = read_values([cp.cumsum(x, axis=1), cp.sum_largest(x[0], k)], [x])[2]
    np.testing.assert_allclose(found[:-1], x.value.cumsum(axis=1).ravel("F"))
    shares = np.clip(k - np.arange(size), 0, 1)
    np.testing.assert_allclose(found[-1], np.sort(x.value[0])[::-1] @ shares)


def test_a_running_sum_has_a_few_terms_for_each_entry():
    x = cp.Variable(20_000)
    reader, forms, _ = read_values([cp.cumsum(x)], [x])
    assert len(forms.nodes) + reader.graph["terms"].sum() < 10 * x.size


def test_a_total_that_each_player_writes_anew_is_read_once():
    q = cp.Variable(50)
    totals = [cp.sum(q) / 2 for _ in range(50)]
    reader = read_values(totals, [q])[0]
    assert len({reader.batches[total] for total in totals}) == 1


def test_rows_with_equal_hashes_stay_apart(monkeypatch):
    monkeypatch.setattr(Forms, "hashes", lambda forms: np.zeros(len(forms), int))
    x = cp.Variable(4)
    expression = cp.exp(x + x[::-1] / 2) + cp.log(cp.cumsum(x))
    np.testing.assert_allclose(read_values([expression], [x])[2], expression.value)


@pytest.mark.parametrize(
    ("costs", "limits", "message"),
    [
        ([1, np.nan, 1], [1, 1, 1], "the cost of player 2 holds NaN"),
        ([1, 1, 0], [1, 1, 1], "the cost of player 3 has the term"),
        ([1, 1, 1], [1, np.nan, np.inf], "a constraint of player 2 holds NaN"),
    ],
)
def test_a_fault_in_a_batch_names_its_own_player(costs, limits, message):
    q = cp.Variable(3)
    players = [vc.Player(q[i], cp.Minimize(q[i] / costs[i]), [q[i] <= limits[i]]) for i in range(3)]
    with pytest.raises(vc.ModelError, match=message):
        vc.Game(players)


def test_cvar_over_thousands_of_scenarios():
    """The worst tenth of the losses r x, for r from 0 to 2, has the mean 1.9 x."""
    x, rates = cp.Variable(nonneg=True), (np.arange(1200) + 0.5) / 600
    result = vc.Game([vc.Player(x, cp.Minimize(cp.cvar(rates * x, 0.9) + (x - 3) ** 2))]).solve()
    assert result.status == "optimal" and result[x] == pytest.approx(3 - 0.95)
