"""A set is called empty only with a checked certificate, and truly empty ones get one."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.backends import conic, highs
from vicon.certify.emptiness import proves_empty


def matrix_of(x):
    return cp.bmat([[x[0], x[2]], [x[2], x[1]]])


def instance_of(x, constraints):
    with np.errstate(all="ignore"):
        return vc.VI({x: x}, constraints)._declaration.instance()


def is_called_empty(x, constraints):
    try:
        instance_of(x, constraints).require_feasible()
    except vc.ModelError as error:
        return "the feasible set is empty" in str(error)
    return False


# Each set is empty exactly if the factor r is above 1, whatever the unit k.
BORDERLINE = {
    "rows": lambda x, k, r: [x[0] + x[1] >= r * k, x[0] + x[2] <= k, x[1] <= x[2]],
    "one-norm": lambda x, k, r: [cp.norm1(x) <= k, cp.sum(x) >= r * k],
    "ball": lambda x, k, r: [cp.norm(x) <= k, x[0] + x[1] >= np.sqrt(2) * r * k],
    "squares": lambda x, k, r: [cp.sum_squares(x) <= k**2, x[0] + x[1] >= np.sqrt(2) * r * k],
    "exp": lambda x, k, r: [cp.sum(cp.exp(x)) <= 3 * k / r, cp.sum(x) >= 3 * np.log(k)],
    "log": lambda x, k, r: [cp.sum(cp.log(x)) >= 3 * np.log(r * k), cp.sum(x) <= 3 * k],
    "reciprocal": lambda x, k, r: [cp.inv_pos(x) <= 1 / (r * k), cp.sum(x) <= 3 * k],
    "power": lambda x, k, r: [cp.PowCone3D(*x, 0.5), x[2] >= r * k, x[0] + x[1] <= 2 * k],
    "matrix": lambda x, k, r: [matrix_of(x) >> 0, x[2] >= r * k, x[0] + x[1] <= 2 * k],
}


@pytest.mark.parametrize("unit", [1e-5, 1, 1e8])
@pytest.mark.parametrize("name", BORDERLINE)
def test_a_set_is_called_empty_just_past_the_border(name, unit):
    x = cp.Variable(3)
    assert is_called_empty(x, BORDERLINE[name](x, unit, 1.001))
    assert not is_called_empty(x, BORDERLINE[name](x, unit, 0.999))


@pytest.mark.parametrize("name", ["rows", "one-norm", "ball", "log"])
def test_a_solve_names_the_constraints_that_clash(name):
    x, y = cp.Variable(3), cp.Variable(name="bystander")
    constraints = BORDERLINE[name](x, 10, 1.5)
    with pytest.raises(vc.ModelError, match="the feasible set is empty") as caught:
        vc.VI({x: x, y: y}, [y <= 1, *constraints, cp.exp(y) <= 5]).solve(verbose=False)
    assert "bystander" not in str(caught.value)
    assert len(str(caught.value).splitlines()) == len(constraints) + 2


@pytest.mark.parametrize(
    "use",
    [
        lambda model, x: model.check_monotonicity(),
        lambda model, x: model.verify({x: np.zeros(3)}),
        lambda model, x: model.equilibria(),
        lambda model, x: model.solve("eg", accelerate=False, max_iters=5),
        lambda model, x: vc.Problem(cp.Minimize(x[0]), model).solve(),
    ],
)
def test_every_use_of_an_empty_model_says_so(use):
    x = cp.Variable(3)
    with pytest.raises(vc.ModelError, match="the feasible set is empty"):
        use(vc.VI({x: x}, BORDERLINE["rows"](x, 1, 2)), x)


def test_limits_on_a_long_running_sum_that_cross():
    x = cp.Variable(300, bounds=[0, 1])
    assert is_called_empty(x, [cp.cumsum(x) >= 2, cp.cumsum(x) <= 1])
    assert is_called_empty(x, [cp.cumsum(x)[-1] >= 300.001, cp.cumsum(x) >= 0])


@pytest.mark.parametrize("name", BORDERLINE)
def test_solvers_that_say_infeasible_are_not_believed(name, monkeypatch):
    rng = np.random.default_rng(0)

    def conic_liar(matrix, rhs, *rest):
        return conic.Answer("infeasible", np.zeros(matrix.shape[1]), rng.uniform(size=len(rhs)))

    def linear_liar(program):
        return highs.Solution("infeasible", farkas=-rng.uniform(size=program.matrix.shape[0]))

    monkeypatch.setattr(conic, "solve_standard", conic_liar)
    monkeypatch.setattr(highs, "solve", linear_liar)
    monkeypatch.setattr("vicon.numeric.nearest.Nearest.__call__", lambda self, p: None)
    x = cp.Variable(3)
    assert not is_called_empty(x, BORDERLINE[name](x, 5, 0.9))


@pytest.mark.parametrize("name", BORDERLINE)
def test_the_certificate_of_an_empty_set_fails_on_its_neighbour(name):
    x = cp.Variable(3)
    empty, full = (
        instance_of(x, BORDERLINE[name](x, 2, r)).feasible.programs for r in (1.01, 0.99)
    )
    with np.errstate(all="ignore"):
        offers = (p.farkas for p in empty.proposals() if p.farkas is not None)
        farkas = next(y for y in offers if proves_empty(empty.form, y))
    assert not proves_empty(full.form, farkas)
    assert not proves_empty(empty.form, -farkas)


@pytest.mark.parametrize(
    "dims",
    [
        conic.Dims(second_order=(3,)),
        conic.Dims(semidefinite=(2,)),
        conic.Dims(exponentials=1),
        conic.Dims(powers=(0.3,)),
    ],
)
def test_no_vector_separates_a_point_of_a_cone_from_that_cone(dims):
    """The forms have no unknown, so only the test of the dual cone stands in the way."""
    x, rng = cp.Variable(3), np.random.default_rng(0)
    form = instance_of(x, [cp.SOC(x[0], x[1:])]).feasible.conic
    verdicts = {True: [], False: []}
    for point in rng.normal(size=(40, 3)):
        fixed = replace(form, matrix=0 * form.matrix, rhs=point, dims=dims)
        with np.errstate(all="ignore"):
            found = any(proves_empty(fixed, y) for y in rng.normal(size=(25, 3)))
            verdicts[not fixed.fails(point).any()].append(found)
    assert verdicts[True] and not any(verdicts[True]) and any(verdicts[False])


def restated(rng, is_empty):
    """A random set with a known point or Farkas vector, in other units and at a base level."""
    n, m = rng.integers(2, 6), rng.integers(2, 6)
    rows, inside = rng.integers(-3, 4, (m, n)) * 1.0, rng.uniform(0, 2, n)
    rows[:, 0] += rows[:, 0] == 0
    rhs = rows @ inside + rng.choice([0, 1], m) * rng.uniform(0, 1, m)
    weights = rng.uniform(0.5, 2, m)
    gap = 10 ** rng.uniform(-3, 0) * (1 if is_empty else -1)
    level = weights @ (rhs if is_empty else rows @ inside) + gap
    rows, rhs = np.vstack([rows, -weights @ rows]), np.r_[rhs, -level]
    units = 10.0 ** rng.integers(-6, 7, n if rng.random() < 0.5 else 1) * np.ones(n)
    base = rng.choice([0, 1e3, 1e6]) * units
    y = cp.Variable(n)
    x, factors = (y - base) / units, 10.0 ** rng.integers(-4, 5, m + 1)
    order = np.r_[rng.permutation(m + 1), 0]
    held = [(factors[:, None] * rows)[order] @ x <= (factors * rhs)[order]]
    held += [x >= -rng.choice([1, 1e8]), x <= rng.choice([3, 1e8])][: rng.integers(3)]
    extras = [[], [cp.norm(x - inside) <= 1], [cp.norm1(x - inside) <= 1], [cp.exp(x[0]) <= 9]]
    return y, held + extras[rng.integers(4)]


@pytest.mark.parametrize("is_empty", [True, False])
def test_restating_a_set_does_not_change_whether_it_is_empty(is_empty):
    for seed in range(25):
        assert is_called_empty(*restated(np.random.default_rng(seed), is_empty)) == is_empty, seed
