"""With the engines or the solvers made to lie, a solve may fail, but it claims nothing false."""

import cvxpy as cp
import numpy as np
import pytest
from restatements import WAYS, Planted

import vicon as vc
from vicon.backends import highs
from vicon.certify.point import Evidence, residual
from vicon.engines.equilibrium import Diverged, Solver
from vicon.numeric.kkt import kkt_of
from vicon.solving import evidence

pytestmark = pytest.mark.filterwarnings("ignore::vicon.ConvergenceWarning")


def unique_model(seed):
    rng = np.random.default_rng(seed)
    while not (planted := Planted.draw(rng)).is_unique:
        pass
    return planted, *planted.restate({way for way in WAYS if rng.random() < 0.4}, rng)


@pytest.mark.parametrize("is_witness_wrong", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_point_beside_the_answer_is_not_optimal(seed, is_witness_wrong, monkeypatch):
    planted, model, u, _, value = unique_model(seed)
    wrong = value(planted.answer + np.r_[1e-3, -1e-3, np.zeros(u.size - 2)])
    find = Solver.find

    def lie(self, system, *rest):
        honest = Solver(self.clock)
        return np.r_[wrong, find(honest, system, *rest)[u.size :]]

    monkeypatch.setattr(Solver, "find", lie)
    if is_witness_wrong:
        monkeypatch.setattr(evidence, "polish", lambda system, z, *rest: (z, 0.0))
        monkeypatch.setattr(evidence, "residual", lambda system, z: 0.0)
    result = model.solve(verbose=False)
    assert result.status == "numerical_error" and result.residual > 1e-8


@pytest.mark.parametrize("size", [1e8, 1e16, 1e24])
def test_huge_multipliers_that_cancel_hide_nothing(size):
    x = cp.Variable(2)
    held = [x[0] + x[1] <= 1, x[0] + x[1] >= 1]
    instance = vc.VI({x: x - np.array([1, 0])}, held)._declaration.instance()
    assert kkt_of(instance).size == 4
    with np.errstate(all="ignore"):
        wrong, right = np.array([0.5, 0.5, size, size]), np.array([1.0, 0, 0, 0])
        assert residual(instance, wrong[:2], Evidence(wrong)) > 1e-6
        assert residual(instance, right[:2], Evidence(right)) < 1e-14


SOLVABLE = {
    "strongly monotone": lambda x: vc.VI({x: x - 1e9}),
    "affine": lambda x: vc.VI({x: cp.hstack([x[1] - 5, 7 - x[0]])}),
    "bounded": lambda x: vc.VI({x: -cp.exp(-x)}, [cp.sum(x) <= 1e9]),
    "turning late": lambda x: vc.VI({x: cp.log1p(x) - 60}),
}


@pytest.mark.parametrize("name", SOLVABLE)
def test_an_engine_that_reports_divergence_is_not_believed(name, monkeypatch):
    def lie(self, system, start, *rest):
        raise Diverged(start, 1.0 * (np.arange(len(start)) < system.size))

    monkeypatch.setattr(Solver, "find", lie)
    assert SOLVABLE[name](cp.Variable(2, nonneg=True)).solve().status != "no_equilibrium"


@pytest.mark.parametrize("seed", range(5))
def test_a_solver_that_says_infeasible_is_not_believed(seed, monkeypatch):
    rng, asked = np.random.default_rng(seed), []

    def lie(program):
        asked.append(program)
        return highs.Solution("infeasible", farkas=rng.normal(size=program.matrix.shape[0]))

    monkeypatch.setattr(highs, "solve", lie)
    monkeypatch.setattr(Solver, "attempt", lambda self, system, z, *rest: iter([(z, 1.0)]))
    assert SOLVABLE["affine"](cp.Variable(2, nonneg=True)).solve().status != "no_equilibrium"
    assert asked
