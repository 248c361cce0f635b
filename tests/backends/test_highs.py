"""The door to HiGHS, and the checks of what comes through it."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import vicon
from vicon.backends import highs
from vicon.certify.linear import dual_bound, is_feasible, is_ray, proves_empty
from vicon.interrupts import Clock, Stop, limited
from vicon.linear_program import LinearProgram


def whole_program(rng):
    count, size = rng.integers(1, 7, 2)
    level, start = rng.integers(-3, 4, count), rng.integers(-3, 2, size)
    return LinearProgram.of(
        rng.integers(-3, 4, (count, size)) * (rng.random((count, size)) < 0.7),
        row_lower=level - rng.choice([0, 2, np.inf, np.inf], count),
        row_upper=level + rng.choice([0, 0, 3, np.inf], count),
        lower=start - rng.choice([0, 0, np.inf], size),
        upper=start + rng.choice([4, np.inf], size),
        cost=rng.integers(-2, 3, size),
    )


def plain_answer(program):
    """The least cost from SciPy, which is reliable on small whole numbers."""
    rows = LinearConstraint(program.matrix, program.row_lower, program.row_upper)
    given = {"constraints": rows, "bounds": Bounds(program.lower, program.upper)}
    if milp(0 * program.cost, **given).status:
        return np.inf
    found = milp(program.cost, **given)
    return -np.inf if found.status else found.fun


def check_in_other_units(seed):
    rng = np.random.default_rng(seed)
    plain = whole_program(rng)
    least = plain_answer(plain)
    rows, units = (10 ** rng.uniform(-12, 12, n) for n in plain.matrix.shape)
    loose = 1e8 if np.isfinite(least) and seed % 2 else np.inf
    program = LinearProgram.of(
        rows[:, None] * plain.matrix.toarray() * units,
        row_lower=rows * plain.row_lower,
        row_upper=rows * plain.row_upper,
        lower=np.maximum(plain.lower, -loose) / units,
        upper=np.minimum(plain.upper, loose) / units,
        cost=plain.cost * units,
    )
    found = highs.solve(program)
    if least == np.inf:
        assert proves_empty(program, found.farkas)
        return
    assert is_feasible(program, found.x)
    if least == -np.inf:
        assert is_ray(program, found.ray)
    else:
        assert least - 1e-9 <= dual_bound(program, found.duals) <= least + 1e-12


def test_evidence_passes_the_check_in_any_units():
    for seed in range(150):
        check_in_other_units(seed)


def test_no_vector_proves_what_is_false():
    rng = np.random.default_rng(0)
    for _ in range(100):
        program = whole_program(rng)
        least = plain_answer(program)
        for _ in range(10):
            duals, ray = (1.0 * rng.integers(-1, 2, n) for n in program.matrix.shape)
            assert dual_bound(program, duals) <= least
            assert least == np.inf or not proves_empty(program, duals)
            assert np.isinf(least) or not is_ray(program, ray)


@pytest.mark.parametrize("small", [1e-10, 1e-16])
def test_a_small_entry_is_not_dropped(small):
    program = LinearProgram.of(
        np.array([[1, small], [1, -1]]), row_upper=[1, 0], lower=0, cost=[0, -1]
    )
    assert dual_bound(program, highs.solve(program).duals) == pytest.approx(-1 / small)
    assert not is_ray(program, np.array([0.0, 1.0]))


def test_a_huge_limit_is_not_infinite():
    program = LinearProgram.of(np.array([[1, -1]]), row_lower=1, upper=1e30, cost=[0, -1])
    assert highs.solve(program).x[1] == pytest.approx(1e30)


def test_a_small_cost_counts_beside_a_large_one():
    program = LinearProgram.of(np.array([[1, 1]]), row_upper=5, lower=0, cost=[1, -1e-14])
    assert highs.solve(program).x == pytest.approx([0, 5])


def test_a_warm_program_follows_its_costs_and_limits():
    program = LinearProgram.of(np.ones((1, 3)), row_lower=1, row_upper=1, lower=0)
    simplex = highs.Simplex(program)
    for corner in np.eye(3):
        assert simplex.solve(replace(program, cost=-corner)).x == pytest.approx(corner)
    tight = replace(program, upper=np.full(3, 0.25))
    assert proves_empty(tight, simplex.solve(tight).farkas)


def test_the_time_limit_stops_a_program():
    with limited(Clock(0.0)), pytest.raises(Stop):
        highs.solve(LinearProgram.of(np.ones((1, 2)), row_lower=1))


def test_no_other_module_reaches_highs():
    root, callers = Path(vicon.__file__).parent, set()
    for path in root.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = {getattr(node, field, None) for field in ("name", "module", "attr")}
            if names & {"highspy", "linprog", "milp", "HIGHS"}:
                callers.add(path.relative_to(root).as_posix())
    assert callers == {"backends/highs.py"}
