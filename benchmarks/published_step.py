"""One published ir-eg-mm step on Nguyen-Dupuis with exponent 1.2, against a NumPy loop.

python benchmarks/published_step.py

vicon's time is that of a whole job over its steps: declaring, deriving, solving and checking.
Numba is loaded beforehand. The run fails if the two disagree, or if the ratio misses its target.
"""

from __future__ import annotations

import statistics
import sys
import time
from itertools import pairwise
from pathlib import Path

import cvxpy as cp
import numpy as np

import vicon as vc

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from best_and_worst import ARCS, DEMAND, paths, traffic  # noqa: E402

TARGET = 15
STEP, ETA = 0.17, 0.01
LONG, SHORT, ROUNDS = 2_000_000, 50_000, 5


def with_vicon(steps: int) -> np.ndarray:
    network, h, _, cost = traffic(1.2)
    problem = vc.Problem(cp.Minimize(cp.sum(cost)), network)
    options = {"step": STEP, "eta": ETA, "verbose": False}
    return problem.solve("ir-eg-mm", accelerate=False, max_iters=steps, **options)[h]


def by_hand(steps: int) -> np.ndarray:
    """F and the gradient share their products and their ratio of flow to capacity."""
    routes = [(pair, set(pairwise(path))) for pair in DEMAND for path in paths(*pair)]
    uses = np.array([[arc in arcs for _, arcs in routes] for arc in ARCS], float)
    serves = np.array([[pair == own for own, _ in routes] for pair in DEMAND], float)
    free_flow, capacity = np.array(list(ARCS.values()), float).T
    demand, count = np.array(list(DEMAND.values()), float), len(routes)
    slope = uses.sum(axis=1) * free_flow * 0.15 * 1.2 / capacity

    def force(x: np.ndarray, eta: float) -> np.ndarray:
        h, u = x[:count], x[count:]
        load = uses @ h / capacity
        arcs = free_flow * (1 + 0.15 * load**1.2) + eta * slope * load**0.2
        return np.concatenate([arcs @ uses - u @ serves, serves @ h - demand])

    x = mean = np.ones(count + len(DEMAND))
    for k in range(steps):
        eta = ETA / (k + 1) ** 0.5
        y = np.maximum(x - STEP * force(x, eta), 0)
        x = np.maximum(x - STEP * force(y, eta), 0)
        mean = mean + (y - mean) / (k + 1)
    return mean[:count]


def timings() -> tuple[float, float, float]:
    """The medians of vicon's and of NumPy's microseconds a step, and of their ratio."""
    np.testing.assert_allclose(with_vicon(SHORT), by_hand(SHORT), rtol=0, atol=1e-6)
    rounds = []
    for _ in range(ROUNDS):
        times = []
        for solve, steps in ((with_vicon, LONG), (by_hand, SHORT)):
            began = time.process_time()
            solve(steps)
            times.append(1e6 * (time.process_time() - began) / steps)
        rounds.append((*times, times[1] / times[0]))
    ours, theirs, ratio = map(statistics.median, zip(*rounds, strict=True))
    return ours, theirs, ratio


def measure() -> float:
    """The median of NumPy's time a step over vicon's, once both have given the same point."""
    return timings()[2]


if __name__ == "__main__":
    ours, theirs, ratio = timings()
    print(f"vicon {ours:.2f} µs a step, NumPy {theirs:.1f} µs: {ratio:.1f}x (target {TARGET}x)")
    sys.exit(ratio < TARGET)
