"""The range of one parameter. Each end is worked out by hand, or by SciPy's eigenvalues."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.sparse.linalg import eigsh

import vicon as vc

INF = np.inf


def assert_ranges(found, proved, refuted, rtol=1e-11):
    for spans, expected in ((found.proved, proved), (found.refuted, refuted)):
        assert len(spans) == len(expected)
        assert np.allclose(spans, expected, rtol=rtol, atol=rtol * 1e-3)


@pytest.mark.parametrize("count", [5, 2000])
def test_a_network_game_is_monotone_between_the_inverse_eigenvalues(count):
    W = sparse.random_array((count, count), density=3 / count, random_state=count)
    W = W + W.T
    x, b = cp.Variable(count, nonneg=True), cp.Parameter(name="b")
    low, high = 1 / eigsh(W, 2, which="BE", v0=np.arange(count) + 1.0)[0]
    found = vc.VI({x: x - 1 - b * (W @ x)}).monotone_range(b)
    assert_ranges(found, [(low, high)], [(-INF, low), (high, INF)])
    assert "monotone exactly for" in found.reason and b.value is None


def test_a_market_that_is_too_large_to_write_out():
    q, b = cp.Variable(20_000, nonneg=True), cp.Parameter()
    game = vc.Game(vc.Players(q, maximize=(9 - b * cp.sum(q)) * q - q**2))
    end = -2 / 20_001  # J = (b + 2) I + b 11'
    assert_ranges(game.monotone_range(b), [(end, INF)], [(-INF, end)])


@pytest.mark.parametrize(
    ("rows", "proved", "refuted"),
    [
        (lambda b: [[0, b - 0.3], [b - 0.3, 1]], [(0.3, 0.3)], [(-INF, 0.3), (0.3, INF)]),
        (lambda b: [[b - 1, b], [b, b - 1]], [], [(-INF, INF)]),
        (lambda b: [[b, b], [b, b]], [(0, INF)], [(-INF, 0)]),
        (lambda b: [[1, b], [-b, 0]], [(-INF, INF)], []),
        (lambda b: [[1e-12, b], [0, 1e6]], [(-2e-3, 2e-3)], [(-INF, -2e-3), (2e-3, INF)]),
        (lambda b: [[1, 0], [0, 1 / b]], [(0, INF)], [(-INF, 0)]),
        (lambda b: [[1, b], [b, b**2]], [(-INF, INF)], []),
        (lambda b: [[2, b], [b, 1 / b]], [(0, 2 ** (1 / 3))], [(-INF, 0), (2 ** (1 / 3), INF)]),
    ],
)
def test_singular_matrices_odd_units_and_poles(rows, proved, refuted):
    x, b = cp.Variable(2), cp.Parameter()
    assert_ranges(vc.VI({x: cp.bmat(rows(b)) @ x}).monotone_range(b), proved, refuted)


def test_only_directions_along_the_set_and_values_within_the_attributes_count():
    x, b = cp.Variable(3, nonneg=True), cp.Parameter(bounds=[-2, 5])
    model = vc.VI({x: (1 - b) * x - 7 * b * cp.sum(x)}, [cp.sum(x) == 1])
    assert_ranges(model.monotone_range(b), [(-2, 1)], [(1, 5)])


def test_the_reason_states_the_condition_in_symbols_and_names_stay_text():
    p, own = cp.Variable(2), cp.Parameter(pos=True, value=1.5, name="own")
    cross = cp.Parameter(nonneg=True, name="<g>")
    game = vc.Game(vc.Players(p, maximize=cp.multiply(p, 10 - own * p + cross * p[::-1])))
    found = game.monotone_range(cross)
    assert_ranges(found, [(0, 3)], [(3, INF)])
    assert "condition <g> <= 2*own." in found.reason
    assert "&lt;g&gt;" in found._repr_html_() and "<g>" not in found._repr_html_()
    assert "proved:  [0, 3]\n  refuted: (3, inf)" in str(pickle.loads(pickle.dumps(found)))


def test_a_nonlinear_model_is_narrowed_down():
    x, c = cp.Variable(2), cp.Parameter()
    cost = cp.sum(x**4) + c * x[0] ** 2 * x[1] ** 2  # convex for 0 <= c <= 6
    found = vc.Game([vc.Player(x, cp.Minimize(cost))]).monotone_range(c)
    assert found.proved == [(0, 6)]
    assert_ranges(found, [(0, 6)], [(-INF, 0), (6, INF)], 1e-4)


def test_an_exponent():
    q, e = cp.Variable(3, nonneg=True), cp.Parameter(bounds=[0.2, 4])
    found = vc.Game(vc.Players(q, maximize=q / cp.power(cp.sum(q), e) - q)).monotone_range(e)
    assert_ranges(found, [(0.2, 1)], [(1, 4)], 1e-4)
    assert found.refuted[0][0] >= 1


def test_a_capacity_and_a_demand():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(bounds=[-1, 3], name="t")
    found = vc.VI({x: x - x**3 / 3}, [x <= t]).monotone_range(t)
    assert_ranges(found, [(0, 1)], [(1, 3)], 1e-4)
    assert "empty" in found.reason
    found = vc.VI({x: x - x**3 / 3}, [cp.sum(x) == t]).monotone_range(t)
    assert_ranges(found, [(0, 2**0.5)], [(2**0.5, 3)], 1e-4)  # the slope is 2 - |x|² along X


def test_games_with_states_markets_and_kinks():
    q, p, a, d = cp.Variable(2, nonneg=True), cp.Variable(), cp.Parameter(), cp.Parameter()
    firms = vc.Players(q, maximize=p * q - d * q**2)
    foreseen = vc.Game(firms, states={p: p == a - cp.sum(q)})  # J = (1 + 2 d) I + 11'
    assert_ranges(foreseen.monotone_range(d), [(-0.5, INF)], [(-INF, -0.5)])
    assert {q, p, d} == set(foreseen.check_monotonicity(over={d: (-1, 0)}).witness[0])
    taken = vc.Game(firms, markets={p: cp.sum(q) - a + p})
    assert_ranges(taken.monotone_range(d), [(0, INF)], [(-INF, 0)])
    kinked = vc.Game(vc.Players(q, maximize=(a - cp.sum(q)) * q - cp.abs(q - 1) - d * q**2))
    assert_ranges(kinked.monotone_range(d), [(-0.5, INF)], [(-INF, -0.5)])


def test_dynamics_may_hold_an_initial_stock_without_a_value_but_not_a_rate():
    stock, u, v = cp.Variable(3), cp.Variable(2), cp.Variable(2)
    first, rate, d = cp.Parameter(), cp.Parameter(value=0.9, name="rate"), cp.Parameter()
    game = vc.Game(
        [vc.Player(w, cp.Minimize(cp.sum_squares(stock) + d * cp.sum_squares(w))) for w in (u, v)],
        states={stock: [stock[0] == first, stock[1:] == rate * stock[:-1] + u + v]},
    )
    assert_ranges(game.monotone_range(d), [(0, INF)], [(-INF, 0)])  # u = -v moves no stock
    with pytest.raises(vc.ModelError, match="rate is in the equations of a state"):
        game.monotone_range(rate)


def test_faulty_requests_are_explained():
    x, b, c = cp.Variable(2), cp.Parameter(name="b"), cp.Parameter(2, name="c")
    model = vc.VI({x: cp.multiply(b + c, x)})
    for asked, words in [(c, "scalar"), (c[0], "whole"), (x, "whole"), (b, "c has no value")]:
        with pytest.raises(vc.ModelError, match=words):
            model.monotone_range(asked)


def test_a_narrow_range_far_from_zero_is_written_with_enough_digits():
    x, b = cp.Variable(2, name="x"), cp.Parameter(name="b")
    report = vc.VI({x: x + (b - 1e9) * x[::-1]}).monotone_range(b)
    assert "exactly for 999999999 <= b <= 1000000001." in report.reason
    assert "J + J'" in report.reason and "<math>" in report._repr_html_()


def test_the_factor_of_a_kink_decides_what_is_refuted():
    u, v, t = cp.Variable(name="u"), cp.Variable(name="v"), cp.Parameter(name="t", nonneg=True)
    follower = vc.Player(u, cp.Minimize(u**2 + t * cp.pos(u - v) ** 2))
    game = vc.Game([follower, vc.Player(v, cp.Minimize(v**2))])
    # Where u > v the Jacobian is [[2 + 2t, -2t], [0, 2]], which is semidefinite if t² <= 4 + 4t.
    ((low, high),) = game.monotone_range(t).refuted
    assert 2 + 8**0.5 <= low < 5 and high == np.inf
    with pytest.raises(vc.ModelError, match="t has no value"):
        game.check_monotonicity()
