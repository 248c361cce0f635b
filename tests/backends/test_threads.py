"""The limit on NumPy's threads lasts only as long as vicon works."""

import cvxpy as cp
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import vicon as vc


def counts():
    return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}


def test_the_pools_are_put_back_after_a_nested_solve_and_an_error():
    x, during = cp.Variable(), {}

    def callback(result):
        vc.VI({x: x}).solve()
        during.update(counts())
        raise RuntimeError

    with threadpool_limits(2):
        before = counts()
        with pytest.raises(RuntimeError):
            vc.VI({x: x - 1}).solve(callback=callback)
        assert counts() == before
    assert during == {path: 1 if "numpy.libs" in path else n for path, n in before.items()}
