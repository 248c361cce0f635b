"""Random selections over sets that are known by construction, restated in ways that change nothing.

The equilibria are the points of a box, and perhaps of a ball, with B x = b. CVXPY finds the best of
them from that description. vicon gets only an F whose zeros they are.
"""

import warnings
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc

CHANGES = ("none", "base", "loose", "constant", "units", "scale", "repeated", "noise")
SHAPES = {"linear": lambda u: u, "flat": lambda u: u**3, "steep": lambda u: cp.exp(4 * u) - 1}


@dataclass
class Trial:
    status: str
    excess: float  # of the cost over the least
    violation: float  # of the description of the equilibria

    @property
    def is_right(self):
        return self.status == "optimal" and abs(self.excess) < 2e-6 and self.violation < 2e-6


def trial(seed):
    rng = np.random.default_rng(seed)
    change, n = CHANGES[seed % len(CHANGES)], rng.integers(3, 7)
    shape = SHAPES[rng.choice(["linear", "linear", "flat", "steep"])]
    if change == "constant" and shape is SHAPES["flat"]:
        shape = SHAPES["linear"]  # beside 1e6, a cube is lost to rounding from 5e-4 on
    B, inside = rng.integers(-2, 3, (rng.integers(1, n - 1), n)), rng.integers(0, 3, n)
    row, target, prices = rng.integers(-2, 3, n), rng.normal(1, 2, n), rng.integers(-3, 4, n)
    ball, kind = rng.choice(["none", "none", "smooth", "cone"]), rng.choice(["near", "linear"])
    method = rng.choice(["ir-eg-mm", "ir-eg-sm" if kind == "near" else "ir-eg-mm", "ipr-eg"])
    centre = inside + rng.uniform(-0.5, 0.5, n)

    def cost(x):
        return cp.sum_squares(x - target) if kind == "near" else prices @ x

    def constraints(x):
        held = [x >= 0, cp.sum(x) == inside.sum(), row @ x <= row @ inside + 1]
        held += [cp.sum_squares(x - centre) <= 2.25] if ball == "smooth" else []
        return held + ([cp.SOC(cp.Constant(1.5), x - centre)] if ball == "cone" else [])

    y = cp.Variable(n)
    described = [B @ y == B @ inside, *constraints(y)]
    least = cp.Problem(cp.Minimize(cost(y)), described).solve(cp.CLARABEL)

    u = cp.Variable(n)
    unit = 10.0 ** rng.integers(-4, 5, n) if change == "units" else np.ones(n)
    base = 10.0 ** rng.integers(3, 7) if change == "base" else 0.0
    x = cp.multiply(unit, u) - base
    held, noise = constraints(x), 1 + (change == "noise") * 2e-16 * rng.integers(-1, 2, n)
    force, objective = cp.multiply(noise, B.T @ shape(B @ (x - inside))), cost(x)
    if change == "loose":
        held.append(u <= 10.0 ** rng.integers(4, 9))
    elif change == "constant":
        force, objective = force + 10.0 ** rng.integers(2, 7), objective + 1e5 * cp.sum(x) + 1e6
    elif change == "scale":
        force, objective = (10.0 ** rng.integers(-6, 7) * part for part in (force, objective))
    elif change == "repeated":
        held += [3 * row @ x <= 3 * (row @ inside + 1), 2 * cp.sum(x) == 2 * inside.sum()]
    problem = vc.Problem(cp.Minimize(objective), vc.VI({u: cp.multiply(unit, force)}, held))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.ConvergenceWarning)
        result = problem.solve(str(method), verbose=False)
    if u.value is None:
        return Trial(result.status, np.nan, np.nan)
    y.value = x.value
    violation = max(np.max(constraint.violation()) for constraint in described)
    return Trial(result.status, (cost(y).value - least) / (1 + abs(least)), violation)


@pytest.mark.parametrize("seed", range(16))
def test_a_restated_selection_has_the_same_answer(seed):
    assert trial(seed).is_right
