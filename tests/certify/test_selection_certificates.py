"""The claims about a selection hold whatever its engine returns, and with flat or steep terms."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.engines.rays import Runaway
from vicon.engines.regularised import Candidate
from vicon.interrupts import Stop
from vicon.methods import METHODS

quiet = pytest.mark.filterwarnings("ignore::vicon.ConvergenceWarning")


def sabotage(monkeypatch, engine):
    monkeypatch.setitem(METHODS, "ir-eg-mm", replace(METHODS["ir-eg-mm"], accelerated=engine))


def forge(monkeypatch, z, multipliers):
    """Let the engine hand in z with these multipliers, and find no other evidence."""

    def engine(job):
        here = Candidate.at(job.selection, np.array(z))
        job.is_selected(replace(here, w=np.r_[z, multipliers]))
        return here.z

    sabotage(monkeypatch, engine)
    monkeypatch.setattr("vicon.solving.selected.limit_step", lambda *_, **__: None)


def segment(base=0.0, unit=1.0, constant=0.0):
    """The equilibria are x0 + x1 = 2 in a square, and (0.5, 1.5) is nearest to (1, 2)."""
    u = cp.Variable(2, bounds=[base / unit, (base + 2) / unit])
    x = unit * u - base
    cost = cp.sum_squares(x - np.array([1, 2])) + constant * cp.sum(x)
    return vc.Problem(cp.Minimize(cost), vc.VI({u: (cp.sum(x) - 2) * np.ones(2)})), u


@quiet
@pytest.mark.parametrize("shift", [0, 1e-4, -0.5, 1.5])
@pytest.mark.parametrize(
    ("base", "unit", "constant"), [(0, 1, 0), (1e6, 1, 0), (0, 1e-7, 0), (0, 1e7, 0), (0, 1, 1e7)]
)
def test_only_the_best_equilibrium_is_called_optimal(monkeypatch, shift, base, unit, constant):
    sabotage(monkeypatch, lambda job: (base + np.array([0.5 + shift, 1.5 - shift])) / unit)
    status = segment(base, unit, constant)[0].solve("ir-eg-mm").status
    assert status == ("numerical_error" if shift else "optimal")


@quiet
@pytest.mark.parametrize("junk", [1e8, 1e17, 1e40, np.nan])
def test_a_huge_certificate_hides_nothing_in_its_rounding(monkeypatch, junk):
    forge(monkeypatch, [1.0, 1.0], junk * np.array([1.0, -1.0]))
    assert segment()[0].solve("ir-eg-mm").status == "numerical_error"


def test_a_true_certificate_passes_whoever_hands_it_in(monkeypatch):
    forge(monkeypatch, [0.5, 1.5], [0.5, 0.5])
    assert segment()[0].solve("ir-eg-mm").status == "optimal"


@quiet
@pytest.mark.parametrize("noise", [0, 2e-16, -2e-16])
def test_a_slope_that_only_rounding_makes_holds_no_variable(monkeypatch, noise):
    """The equilibria are x = 1 with any y, so the greatest y is 1."""
    sabotage(monkeypatch, lambda job: np.array([1 + noise, 0.0]))
    x, y = cp.Variable(), cp.Variable(bounds=[0, 1])
    model = vc.VI({x: 2 * (x - 1) * y + (x - 1) ** 3, y: -((x - 1) ** 2)})
    assert vc.Problem(cp.Maximize(y), model).solve("ir-eg-mm").status == "numerical_error"


@quiet
@pytest.mark.parametrize("noise", [1e-17, -1e-17])
def test_a_coefficient_that_should_have_cancelled_holds_no_variable(monkeypatch, noise):
    """But for the noise, the equilibria are (t, t, 0), and t = 1 is not the best."""
    x, at = cp.Variable(3, nonneg=True), np.array([1.0, 1, 0])
    M = np.array([[1, -1, noise], [-1, 1, 0], [noise, 0, 1]])
    forge(monkeypatch, at, np.r_[np.sign(noise) * np.array([-0.5, 0.5]), 2 / abs(noise)])
    problem = vc.Problem(cp.Minimize(-np.sign(noise) * (x[0] + x[1])), vc.VI({x: M @ (x - at)}))
    assert problem.solve("ir-eg-mm").status == "numerical_error"


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm"])
def test_an_objective_with_a_kink_leaves_its_saddle(method):
    x, y = cp.Variable(), cp.Variable()
    disc = vc.VI({x: 0, y: 0}, [x**2 + y**2 <= 1])
    assert vc.Problem(cp.Minimize(cp.abs(x) - y**2), disc).solve(method).value == pytest.approx(-1)


def test_gradient_steps_leave_a_saddle_that_is_steep_one_way():
    x = cp.Variable(3, bounds=[-1, 1])
    cost = 30 * x[0] ** 2 + 10 * x[1] ** 2 - x[2] ** 2
    assert vc.Problem(cp.Minimize(cost), vc.VI({x: 0})).solve("ipr-eg").value == pytest.approx(-1)


@quiet
def test_a_certificate_may_not_treat_an_inequality_as_an_equation(monkeypatch):
    x = cp.Variable(2)
    problem = vc.Problem(cp.Minimize(cp.sum(x)), vc.VI({x: 0}, [x >= 0, cp.sum(x) <= 2]))
    forge(monkeypatch, [1.0, 1.0, 0.0], [0, 0, -1.0])
    assert problem.solve("ir-eg-mm").status == "numerical_error"


@quiet
@pytest.mark.parametrize(
    ("cost", "limit"),
    [
        (lambda x: -x[0], lambda x: [x[0] + 1e-10 * x[1] <= 1e12]),
        (lambda x: -x[0], lambda x: [x[0] <= 1e30]),
        (lambda x: (x[0] - 1e20) ** 2, lambda x: []),
        (lambda x: x[0] - x[1], lambda x: []),
    ],
)
@pytest.mark.parametrize("way", [None, (1.0, 1.0), (1.0, 1.0 + 1e-9), (0.0, 1.0)])
def test_an_engine_that_cries_unbounded_is_not_believed(monkeypatch, cost, limit, way):
    def engine(job):
        z = 0 * job.start
        raise Stop("unbounded", "") if way is None else Runaway(z, np.r_[way, z[2:]])

    sabotage(monkeypatch, engine)
    x = cp.Variable(2, nonneg=True)
    diagonal = vc.VI({x: cp.hstack([x[0] - x[1], x[1] - x[0]])}, limit(x))
    assert vc.Problem(cp.Minimize(cost(x)), diagonal).solve("ir-eg-mm").status != "unbounded"


@quiet
@pytest.mark.parametrize("cost", [lambda x: cp.exp(-x), lambda x: cp.logistic(x) - x])
def test_an_objective_that_has_levelled_off_is_not_at_its_optimum(monkeypatch, cost):
    sabotage(monkeypatch, lambda job: np.array([800.0]))
    x = cp.Variable(nonneg=True)
    problem = vc.Problem(cp.Minimize(cost(x)), vc.VI({x: 0}))
    assert problem.solve("ir-eg-mm").status == "numerical_error"


@quiet
def test_a_steep_objective_hides_no_error_beside_its_pole(monkeypatch):
    """The capacity is full and the margins tie at (7.5, 2.5)."""
    sabotage(monkeypatch, lambda job: np.array([5.1, 4.9 - 1e-14, 0]))
    x = cp.Variable(2, nonneg=True)
    left = 10 - cp.sum(x)
    profit = np.array([100, 90]) @ x - cp.sum_squares(x) + cp.entr(left)
    problem = vc.Problem(cp.Maximize(profit), vc.VI({x: 0}, [left >= 0]))
    assert problem.solve("ir-eg-mm").status == "numerical_error"


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm", "ipr-eg"])
@pytest.mark.parametrize(("power", "weights"), [(3, (1, 2)), (3, (-1, 0)), (5, (2, -1))])
def test_a_flat_map_on_a_disc_has_its_chord_for_equilibria(method, power, weights):
    x, y = cp.Variable(), cp.Variable()
    model = vc.VI({x: (x - y) ** power, y: -((x - y) ** power)}, [x**2 + y**2 <= 1])
    result = vc.Problem(cp.Minimize(weights[0] * x + weights[1] * y), model).solve(method)
    assert result.status == "optimal"
    assert (x.value, y.value) == pytest.approx([-np.sign(sum(weights)) / 2**0.5] * 2, rel=1e-10)


@pytest.mark.parametrize("method", ["ir-eg-mm", "ipr-eg"])
@pytest.mark.parametrize("best", [0, 0.7])
def test_a_flat_objective_is_minimised_to_full_accuracy(method, best):
    x = cp.Variable(3, bounds=[-1, 2])
    model = vc.VI({x: (x[0] + x[1] - 1) * np.array([1, 1, 0])})
    result = vc.Problem(cp.Minimize((x[0] - best) ** 4 + (x[2] - 1) ** 2), model).solve(method)
    assert result.status == "optimal"
    assert x.value == pytest.approx([best, 1 - best, 1], abs=1e-8)


def test_a_ray_is_found_where_the_multipliers_grow_along_it():
    x = cp.Variable(3, nonneg=True)
    model = vc.VI({x: cp.hstack([x[2], -x[2], x[1] - x[0]])}, [x[1] <= x[0]])
    assert vc.Problem(cp.Maximize(x[2] - x[0]), model).solve("ir-eg-mm").status == "unbounded"


@pytest.mark.parametrize("method", ["auto", "ir-eg-mm"])
def test_a_ray_is_found_in_a_cone(method):
    x = cp.Variable(3)
    model = vc.VI({x: cp.hstack([0, x[1] - 1, 0])}, [cp.norm(x[1:]) <= x[0]])
    assert vc.Problem(cp.Maximize(2 * x[2] - x[0]), model).solve(method).status == "unbounded"


@pytest.mark.parametrize("method", ["auto", "ir-eg-sm", "ipr-eg"])
@pytest.mark.parametrize("margin", [2, 30, 200, 1000])
def test_equilibria_on_a_steep_edge_are_selected_from(method, margin):
    """The slack is exp(-1 - margin). The third good has a cost of its own, and stays at 1."""
    x = cp.Variable(3, nonneg=True)
    left = 10 - cp.sum(x)
    profit = margin * cp.sum(x) + cp.entr(left) - (x[2] - 1) ** 2
    game = vc.Game([vc.Player(x, cp.Maximize(profit), [left >= 0])])
    result = vc.Problem(cp.Minimize(cp.sum_squares(x - np.array([1, 2, 4]))), game).solve(method)
    assert result.status == "optimal" and np.isfinite(profit.value)
    slack = np.exp(-1.0 - margin)
    assert x.value == pytest.approx([4 - slack / 2, 5 - slack / 2, 1], rel=1e-8)


@pytest.mark.parametrize("method", ["ir-eg-mm", "ipr-eg"])
def test_equilibria_on_a_curve_are_followed(method):
    x, target = cp.Variable(2), np.array([2.0, 1.0])
    circle = vc.VI({x: (cp.sum_squares(x) - 1) * x}, [x >= 0.1])
    result = vc.Problem(cp.Minimize(cp.sum_squares(x - target)), circle).solve(method, check=False)
    assert result.status == "stationary"
    assert x.value == pytest.approx(target / 5**0.5, rel=1e-7)
