"""Restating a model changes neither its status nor its answer."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from restatements import WAYS, Planted

seeds, ways = st.integers(0, 10**6), st.sets(st.sampled_from(WAYS))


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(seeds, ways)
def test_a_restated_model_is_solved_with_the_same_answer(seed, ways):
    rng = np.random.default_rng(seed)
    planted = Planted.draw(rng)
    model, _, x, _ = planted.restate(ways, rng)
    result = model.solve(verbose=False)
    assert result.status == "optimal"
    assert planted.error(result[x]) < 1e-6


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(seeds, ways)
def test_verify_tells_the_answer_from_a_point_beside_it(seed, ways):
    rng = np.random.default_rng(seed)
    planted = Planted.draw(rng)
    model, u, _, value = planted.restate(ways, rng)
    assert model.verify({u: value(planted.answer)}).is_equilibrium
    moved = planted.answer + 0.05 * (np.eye(len(planted.q))[0] - np.eye(len(planted.q))[1])
    # Without narrow bounds, `tol` is a share of the base level, which the move does not reach.
    if planted.error(moved) > 1e-3 and not {"base level", "loose bound"} <= ways:
        assert not model.verify({u: value(moved)}).is_equilibrium


@pytest.mark.parametrize("seed", [3098, 3381])
def test_a_large_constant_hides_nothing_behind_multipliers_or_a_zero_entry(seed):
    rng = np.random.default_rng(seed)
    planted = Planted.draw(rng)
    model, _, x, _ = planted.restate({way for way in WAYS if rng.random() < 0.4}, rng)
    result = model.solve(verbose=False)
    assert result.status == "optimal" and planted.error(result[x]) < 1e-7
