"""E1, E2 and E3: the best and the worst equilibrium of the Nguyen-Dupuis network."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from best_and_worst import traffic
from drawing import BLUE, GREEN, ORANGE, curve, panels, save, star
from traces import Trace, default_solve, trace

import vicon as vc

ETAS, DECAYS, PROXIMALS = (0.001, 0.01, 0.1), (0.25, 0.5, 0.75), (0.1, 1.0)
PULLS, ARMIJOS, BACKTRACKS = (0.01, 0.1, 1.0), (1e-4, 0.1, 0.9), (0.3, 0.7)
# Each comes to just over 500,000 evaluations.
STEPS = {"ir-eg-mm": 250_250, "isr-cvx": 1000, "ipr-eg": 208, "isr-ncvx": 144}
ROWS = {"step_norm": "step length", "infeasibility": "infeasibility φ", "error": "vehicles off"}
LINES = ("-", "--", ":")


class Experiment:
    """Three rows of measures, and a column for each of three values of eta."""

    def __init__(self, name: str, exponent: float, sense: type, etas: tuple[float, ...]) -> None:
        network, _, self.flow, cost = traffic(exponent)
        self.name, self.problem = name, vc.Problem(sense(cp.sum(cost)), network)
        variables = [constraint.variables()[0] for constraint in network.constraints]
        self.start = {variable: np.zeros(variable.shape) for variable in variables}
        self.exact, count = default_solve(self.problem, start=self.start)
        there = {variable: self.exact[variable] for variable in variables}
        phi = network.solve(accelerate=False, max_iters=0, start=there, measures=["infeasibility"])
        infeasibility = phi.history["infeasibility"][0]
        print(
            f"\n{name}: default solve {self.exact.status}, value {self.exact.value:.8f}, "
            f"φ {infeasibility:.1e}, {count} evaluations"
        )
        aim = "best" if sense is cp.Minimize else "worst"
        title = f"{name}: the {aim} equilibrium, exponent {exponent}"
        self.figure, self.axes = panels(3, 3, title, sharex=True, sharey="row")
        for row, label in zip(self.axes, ROWS.values(), strict=True):
            row[0].set_ylabel(label)
        for column, eta in zip(self.axes.T, etas, strict=True):
            column[0].set_title(f"eta = {eta}")
            star(column[1], count, infeasibility)

    def run(self, method: str, **options: Any) -> Trace:
        def error(result: vc.Result) -> float:
            return float(np.abs(result[self.flow] - self.exact[self.flow]).max())

        options |= {"start": self.start, "max_iters": STEPS[method]}
        return trace(self.problem, method, error, ["infeasibility"], **options)

    def draw(self, column: int, run: Trace, **style: Any) -> None:
        for panel, name in zip(self.axes[:, column], ROWS, strict=True):
            curve(panel, run["evaluations"], run[name], **style)

    def finish(self, folder: Path, pairs: list[tuple[Trace, Trace]]) -> np.ndarray:
        """Save the figure, and compare the last points of (the paper's method, the baseline)."""
        legend = self.axes[1, 0].get_legend_handles_labels()
        self.figure.legend(*legend, loc="outside lower center", ncols=4, fontsize=8)
        save(self.figure, folder / f"{self.name.lower()}.png")
        last = np.array([[[run[name][-1] for run in pair] for pair in pairs] for name in ROWS])
        print(f"  evaluations: {[int(run['evaluations'][-1]) for run in pairs[0]]}")
        for label, (ours, theirs) in zip(ROWS.values(), last.transpose(0, 2, 1), strict=True):
            print(
                f"  {label:16} smaller in {(ours < theirs).sum():2} of {len(pairs)}: "
                f"{ours.min():.2g} to {ours.max():.2g}, against {theirs.min():.2g} to "
                f"{theirs.max():.2g}"
            )
        return last


def best(name: str, exponent: float, folder: Path) -> np.ndarray:
    experiment, pairs = Experiment(name, exponent, cp.Minimize, ETAS), []
    for (column, eta), (line, decay) in product(enumerate(ETAS), zip(LINES, DECAYS, strict=True)):
        ours = experiment.run("ir-eg-mm", eta=eta, decay=decay)
        experiment.draw(column, ours, color=BLUE, linestyle=line, label=f"ir-eg-mm, decay {decay}")
        for colour, proximal in zip((ORANGE, GREEN), PROXIMALS, strict=True):
            theirs = experiment.run("isr-cvx", eta=eta, decay=decay, proximal=proximal)
            label = f"isr-cvx, decay {decay}, proximal {proximal}"
            experiment.draw(column, theirs, color=colour, linestyle=line, label=label)
            pairs.append((ours, theirs))
    return experiment.finish(folder, pairs)


def sensitivity(linear: np.ndarray, curved: np.ndarray) -> None:
    print("\nMedian factor by which a measure differs between E1 and E2: ir-eg-mm, isr-cvx")
    factors = np.exp(np.median(np.abs(np.log(curved / linear)), axis=1))
    for label, (ours, theirs) in zip(ROWS.values(), factors, strict=True):
        print(f"  {label:16} {ours:.2f}, {theirs:.2f}")


def worst(folder: Path) -> None:
    experiment, pairs = Experiment("E3", 1.2, cp.Maximize, PULLS), []
    ours, outer_step = experiment.run("ipr-eg"), STEPS["ipr-eg"] ** -0.5
    for column, eta in enumerate(PULLS):
        experiment.draw(column, ours, color=BLUE, label="ipr-eg")
        for (line, armijo), (colour, backtrack) in product(
            zip(LINES, ARMIJOS, strict=True), zip((ORANGE, GREEN), BACKTRACKS, strict=True)
        ):
            options = {"eta": eta, "armijo": armijo, "backtrack": backtrack}
            theirs = experiment.run("isr-ncvx", outer_step=outer_step, **options)
            label = f"isr-ncvx, armijo {armijo:g}, backtrack {backtrack}"
            experiment.draw(column, theirs, color=colour, linestyle=line, label=label)
            pairs.append((ours, theirs))
    experiment.finish(folder, pairs)
