"""The zero-sum example: the best and the worst equilibrium, and the bounds beside the truth."""

from __future__ import annotations

import math
from functools import partial
from itertools import product
from pathlib import Path

import cvxpy as cp
import numpy as np
from best_and_worst import zero_sum
from drawing import BLUE, GREEN, ORANGE, curve, default_path, panels, save
from traces import default_solve, trace

import vicon as vc

STEP = 1 / (2 * math.sqrt(0.02))  # the paper's: 1 / (2 |A|_F)
SHARPNESS = 1.1
ROUNDING = 1e-12  # a curve that never exceeds this is zero, which a logarithmic axis cannot show
# For about 3,000 evaluations each.
BEST = [
    ("ir-eg-mm", BLUE, {"max_iters": 1500, "step": STEP, "eta": 0.01}),
    ("ir-eg-sm", GREEN, {"max_iters": 1500, "step": STEP, "schedule": "constant"}),
    ("isr-cvx", ORANGE, {"max_iters": 77}),
]
WORST = [
    ("ipr-eg", BLUE, {"max_iters": 10, "step": STEP}),
    ("isr-ncvx", ORANGE, {"max_iters": 26}),
]


def distance(offset: cp.Expression, result: vc.Result) -> float:
    return float(np.linalg.norm(result[offset]))


def inner_gap(x1: float, x2: float) -> float:
    """F(y)'(x - y) is linear in y, so it is greatest at a corner."""
    corners = product((11, 60), (10, 50))
    return max((1 - y2 / 10) * (x1 - y1) + y1 / 10 * (x2 - y2) for y1, y2 in corners)


def selection(folder: Path) -> None:
    figure, axes = panels(1, 2, "Zero-sum game, from (40, 30)", sharey=True)
    axes[0].set_ylabel("distance to the answer")
    for panel, sense, answer, runs in [
        (axes[0], cp.Minimize, (11, 10), BEST),
        (axes[1], cp.Maximize, (60, 10), WORST),
    ]:
        game, x1, x2 = zero_sum()
        problem, start = vc.Problem(sense((x1**2 + x2**2) / 2), game), {x1: 40, x2: 30}
        error = partial(distance, cp.hstack([x1, x2]) - np.array(answer))
        for method, colour, options in runs:
            run = trace(problem, method, error, start=start, **options)
            curve(panel, run["evaluations"], run["error"], color=colour, label=method)
            reached = run["evaluations"][run["error"] <= 1e-3][:1]
            print(
                f"{method:9} {run['error'][-1]:8.1e} from {answer} after "
                f"{run['evaluations'][-1]:.0f} evaluations; within 1e-3 after {reached}"
            )
        counts, results = default_solve(problem, start=start)
        default_path(panel, counts, [error(result) for result in results])
        print(f"default   {error(results[-1]):8.1e} from {answer} after {counts[-1]} evaluations")
        panel.set_title(f"{'best' if sense is cp.Minimize else 'worst'} equilibrium {answer}")
        panel.legend(fontsize=8, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.2))
    save(figure, folder / "zero_sum.png")


def guarantees(folder: Path) -> None:
    figure, axes = panels(1, 3, "Zero-sum game: the truth (solid) and its bound (dashed)")
    game, x1, x2 = zero_sum()
    problem = vc.Problem(cp.Minimize((x1**2 + x2**2) / 2), game)
    common = {"accelerate": False, "step": STEP, "start": {x1: 40, x2: 30}, "sharpness": SHARPNESS}
    for panel, method, title, options, longest in [
        (axes[0], "ir-eg-mm", "eta = 0.01", {"eta": 0.01}, 10**5),
        (axes[1], "ir-eg-sm", "diminishing", {}, 10**5),
        (axes[2], "ir-eg-sm", "constant eta = 0.03", {"eta": 0.03}, 800),
    ]:
        horizons = np.unique(np.geomspace(1, longest, 40).astype(int))
        rows = []
        for steps in horizons:
            result = problem.solve(method, max_iters=steps, verbose=False, **common, **options)
            bounds = result.guarantee
            assert bounds is not None and result.value is not None
            truth = (inner_gap(result[x1], result[x2]), result.value - 110.5, result[x2] - 10)
            rows.append((truth, (bounds.inner_gap, bounds.outer_gap, bounds.distance)))
        truths, limits = np.array(rows).transpose(1, 2, 0)
        assert (truths <= limits).all()
        names = ("inner gap", "outer gap", "distance")
        vanishing = []
        for truth, limit, name, colour in zip(
            truths, limits, names, (BLUE, ORANGE, GREEN), strict=True
        ):
            if truth.max() > ROUNDING:
                curve(panel, 2 * horizons, truth, color=colour, label=name)
            else:
                vanishing.append(name)
            curve(panel, 2 * horizons, limit, color=colour, linestyle="--")
        if vanishing:
            note = f"The true {' and '.join(vanishing)}\nare 0 from the first step."
            panel.text(0.04, 0.05, note, transform=panel.transAxes, fontsize=8)
        panel.set_title(f"{method}, {title}")
    axes[2].set_xscale("linear")
    axes[0].legend(fontsize=8)
    save(figure, folder / "guarantees.png")
