"""Random selections over sets that are known by construction, restated in ways that change nothing.

The equilibria are a slice B x = b of a convex set, a face of such a slice, or the best strategies
of a matrix game. CVXPY finds the best of them from that description. vicon gets only an F.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog

import vicon as vc
from vicon.engines.proximal import first_equilibrium
from vicon.engines.regularised import Metric, limit_step
from vicon.methods import METHODS as NAMED
from vicon.numeric.operators import blend

CHANGES = ("none", "base", "loose", "constant", "units", "scale", "repeated", "noise")
SHAPES = {"linear": lambda u: u, "flat": lambda u: u**3, "steep": lambda u: cp.exp(4 * u) - 1}
COSTS = {
    "near": lambda x, target, prices: cp.sum_squares(x - target),
    "linear": lambda x, target, prices: prices @ x,
    "partial": lambda x, target, prices: (x[0] - target[0]) ** 2 + prices[1] * x[1],
    "norm1": lambda x, target, prices: cp.norm1(x - np.round(target)),
    "norm2": lambda x, target, prices: cp.norm2(x - target),
    "max": lambda x, target, prices: cp.max(cp.multiply(prices, x)),
    "entropy": lambda x, target, prices: prices @ x - cp.sum(cp.entr(x)),
    "outer VI": None,
}
METHODS = {"near": ["ir-eg-sm", "ipr-eg"], "linear": ["ipr-eg"], "entropy": ["ipr-eg"]}


@dataclass
class Planted:
    """A model over x >= 0 with sum(x) == total, and a description of its equilibria."""

    name: str
    size: int
    total: float
    force: Callable
    constraints: Callable
    described: Callable


def sliced(rng, change):
    n, shape = rng.integers(3, 7), rng.choice(["linear", "linear", "flat", "steep"])
    if change == "constant" and shape == "flat":
        shape = "linear"  # beside 1e6, a cube is lost to rounding from 5e-4 on
    B, inside = rng.integers(-2, 3, (rng.integers(1, n - 1), n)), rng.integers(0, 3, n)
    inside[0] += 1
    row, centre = rng.integers(-2, 3, n), inside + rng.uniform(-0.4, 0.4, n)
    ball = rng.choice(["none", "none", "smooth", "cone", "one-norm", "semidefinite"])
    pressed = (inside == 0) * rng.integers(0, 2, n)

    def constraints(x):
        held = [row @ x <= row @ inside + 1]
        if ball == "semidefinite":
            off = x[:3] - centre[:3]
            return [*held, cp.bmat([[1 + off[0], off[1]], [off[1], 1 + off[2]]]) >> 0]
        held += [cp.sum_squares(x - centre) <= 2.25] if ball == "smooth" else []
        held += [cp.norm1(x - inside) <= 2] if ball == "one-norm" else []
        return held + ([cp.SOC(cp.Constant(1.5), x - centre)] if ball == "cone" else [])

    def force(x):
        return B.T @ SHAPES[shape](B @ (x - inside)) + pressed

    def described(x):
        return [B @ x == B @ inside, pressed @ x == 0]

    return Planted(f"{shape}, {ball}", n, inside.sum(), force, constraints, described)


def matrix_game(rng):
    m, n = rng.integers(2, 6, 2)
    A = rng.integers(-1, 2, (m, 2)) @ rng.integers(-1, 2, (2, n))
    bounds = [(0, None)] * m + [(None, None)]
    rows, simplex = np.c_[A.T, -np.ones(n)], [np.r_[np.ones(m), 0]]
    value = linprog(np.r_[np.zeros(m), 1], rows, np.zeros(n), simplex, [1], bounds).fun
    return Planted(
        "matrix game",
        m + n,
        2,
        lambda x: cp.hstack([A @ x[m:], -A.T @ x[:m]]),
        lambda x: [cp.sum(x[:m]) == 1],
        lambda x: [A.T @ x[:m] <= value, A @ x[m:] >= value],
    )


@dataclass
class Trial:
    about: str
    status: str
    excess: float  # of the cost over the least, or the gap of an outer VI
    violation: float  # of the description of the equilibria

    @property
    def is_right(self):
        return self.status == "optimal" and self.excess < 2e-6 and self.violation < 2e-6


def trial(seed):
    rng, change = np.random.default_rng(seed), CHANGES[seed % len(CHANGES)]
    model = matrix_game(rng) if rng.random() < 0.25 else sliced(rng, change)
    n, kind = model.size, rng.choice(list(COSTS))
    method = str(rng.choice(["auto", "ir-eg-mm", "ir-eg-mm", *METHODS.get(kind, [])]))
    target, prices, twist = rng.normal(1, 2, n), rng.integers(-3, 4, n), rng.integers(-1, 2, (n, n))
    turn = twist - twist.T + np.diag(rng.integers(0, 2, n))

    u = cp.Variable(n)
    unit = 10.0 ** rng.integers(-4, 5, n) if change == "units" else np.ones(n)
    base = 10.0 ** rng.integers(3, 7) if change == "base" and kind != "entropy" else 0.0
    x, noise = cp.multiply(unit, u) - base, 1 + (change == "noise") * 2e-16 * rng.integers(-1, 2, n)
    held = [x >= 0, cp.sum(x) == model.total, *model.constraints(x)]
    force = cp.multiply(noise, model.force(x))
    goal = turn @ x + prices if kind == "outer VI" else COSTS[kind](x, target, prices)
    if change == "loose":
        held.append(u <= 10.0 ** rng.integers(4, 9))
    elif change == "constant":
        force = force + 10.0 ** rng.integers(2, 7)
        goal = goal + 1e5 if kind == "outer VI" else goal + 1e5 * cp.sum(x) + 1e6
    elif change == "scale":
        force, goal = (10.0 ** rng.integers(-6, 7) * part for part in (force, goal))
    elif change == "repeated":
        held += [2 * cp.sum(x) == 2 * model.total, model.constraints(x)[0]]
    outer = vc.VI({u: cp.multiply(unit, goal)}) if kind == "outer VI" else cp.Minimize(goal)
    problem = vc.Problem(outer, vc.VI({u: cp.multiply(unit, force)}, held))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vc.ConvergenceWarning)
        result = problem.solve(method, verbose=False)
    about = f"{model.name}, {kind}, {method}"
    if u.value is None:
        return Trial(about, result.status, np.nan, np.nan)

    y, found = cp.Variable(n), np.maximum(x.value, 0)
    described = [y >= 0, cp.sum(y) == model.total, *model.constraints(y), *model.described(y)]
    cost = (turn @ found + prices) @ y if kind == "outer VI" else COSTS[kind](y, target, prices)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        least = cp.Problem(cp.Minimize(cost), described).solve(cp.CLARABEL)
        if kind == "entropy":  # entries that must vanish come out at -1e-10
            y.value = np.maximum(y.value, 0)
            least = cost.value
    y.value = found
    violation = max(np.max(constraint.violation()) for constraint in described)
    return Trial(about, result.status, (cost.value - least) / (1 + abs(least)), violation)


@pytest.mark.parametrize("seed", [*range(32), 171, 220, 606])
def test_a_restated_selection_has_the_same_answer(seed):
    assert trial(seed).is_right


def misled(monkeypatch, seed):
    """A trial whose engine solves a slightly tilted problem, and hands in that one's evidence."""

    def engine(job):
        problem, size = job.selection, job.selection.inner.size
        here = first_equilibrium(job)
        metric, rng = Metric(problem, here.z), np.random.default_rng(seed)
        target = here.z + metric.unit * rng.standard_normal(len(here.z)) * (
            np.arange(len(here.z)) < size
        )
        tilted = blend(
            len(target),
            (1.0, problem.outer),
            (1.0, metric.pull(target, 10.0 ** -rng.integers(1, 6))),
        )
        found = limit_step(here, tilted, job.solver) or here
        job.is_selected(found)
        return found.z

    for name in ("ir-eg-mm", "ir-eg-sm", "ipr-eg"):
        monkeypatch.setitem(NAMED, name, replace(NAMED[name], accelerated=engine))
    return trial(seed)


@pytest.mark.parametrize("seed", range(16))
def test_a_nearby_wrong_point_is_never_called_optimal(monkeypatch, seed):
    found = misled(monkeypatch, seed)
    assert found.is_right or found.status == "numerical_error"
