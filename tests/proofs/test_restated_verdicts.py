"""A verdict depends neither on how a model is stated, nor on a solver's word."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.backends import conic, highs

ELLIPSE = np.array([[2.0, 1], [1, 2]])  # x'Ex <= c reaches sqrt(2 c / 3) in each entry


def positive(x):
    return [x >= 0]


def cubic(x):
    """Its slope 1 - x**2 is negative beyond 1."""
    return x - x**3 / 3


MONOTONE = {
    "flat at a bound": (lambda x: 0.3 * x - x**2 / 2, lambda x: [x >= 0, x <= 0.3]),
    "flat at pi / 2": (cp.nlp.sin, lambda x: [x >= -np.pi / 2, x <= np.pi / 2]),
    "pole on an implied bound": (lambda x: -1 / x, lambda x: [cp.sum(x) == 1, x <= 1]),
    "pole on a row": (lambda x: x + 1 / (1 - cp.sum(x) / 10), lambda x: [x >= 0, cp.sum(x) <= 10]),
    "implied equality": (lambda x: x - 5 * cp.sum(x), lambda x: [cp.sum(x) <= 1, cp.sum(x) >= 1]),
    "inside an ellipse": (cubic, lambda x: [cp.quad_form(x, ELLIPSE) <= 1]),
}
NOT_MONOTONE = {
    "just past a bound": (lambda x: x - x**2 / 2, lambda x: [x >= 0, x <= 1.001]),
    "thin slab": (lambda x: x - 5 * cp.sum(x), lambda x: [cp.sum(x) <= 1.0001, cp.sum(x) >= 1]),
    "outside an ellipse": (cubic, lambda x: [cp.quad_form(x, ELLIPSE) <= 1.6]),
    "in a diamond": (cubic, lambda x: [x[0] + s * x[1] <= 1.1 for s in (1, -1)] + [x[0] >= 0]),
}
WAYS = {
    "base level": {"base": 1e6},
    "units": {"units": (1.7e-5, 1.7e3)},
    "last digit": {"units": (1 + 2.0**-52, 1 - 2.0**-52)},
    "loose bounds": {"bound": 1e8},
}


def verdict(operator, constraints, base=0.0, units=(1.0, 1.0), bound=np.inf):
    y, units = cp.Variable(2), np.array(units)
    x = cp.multiply(units, y) - base
    loose = [x >= -bound, x <= bound] if np.isfinite(bound) else []
    model = vc.VI({y: cp.multiply(units, operator(x))}, constraints(x) + loose)
    return model.check_monotonicity().verdict


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", MONOTONE)
def test_a_restated_model_stays_proved(name, way):
    assert verdict(*MONOTONE[name], **WAYS[way]) in ("monotone", "strongly_monotone")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", ["just past a bound", "thin slab"])
def test_a_restated_model_stays_refuted(name, way):
    assert verdict(*NOT_MONOTONE[name], **WAYS[way]) == "not_monotone"


def test_a_slope_that_is_zero_on_paper_gives_no_modulus():
    assert verdict(*MONOTONE["flat at pi / 2"]) == "monotone"


@pytest.mark.parametrize(
    ("tail", "steepest"),
    [(lambda x: cp.multiply(x, cp.exp(-x)), np.exp(-2)), (lambda x: x / (1 + cp.exp(x)), 0.0998)],
)
def test_decaying_tails_are_bounded_on_an_endless_range(tail, steepest):
    assert verdict(lambda x: x + tail(x), positive) == "strongly_monotone"
    assert verdict(lambda x: 0.98 * steepest * x + tail(x), positive) == "not_monotone"


@pytest.mark.parametrize("factor", [0.0, 0.5, -1.0])
@pytest.mark.parametrize("name", ["thin slab", "outside an ellipse", "in a diamond"])
def test_a_solver_that_errs_proves_nothing(name, factor, monkeypatch):
    linear, curved = highs.solve, conic.solve_standard

    def wrong_linear(*args, **options):
        found = linear(*args, **options)
        if found.duals is None:
            return found
        return replace(found, x=found.x / 2, duals=factor * found.duals - 1)

    def wrong_curved(*args, **options):
        found = curved(*args, **options)
        return replace(found, multipliers=factor * found.multipliers[::-1])

    monkeypatch.setattr(highs, "solve", wrong_linear)
    monkeypatch.setattr(conic, "solve_standard", wrong_curved)
    assert verdict(*NOT_MONOTONE[name]) in ("not_monotone", "unknown")
