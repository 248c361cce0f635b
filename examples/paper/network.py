"""E1, E2 and E3: the best and the worst equilibrium of the Nguyen-Dupuis network."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
from best_and_worst import traffic
from drawing import BLUE, GREEN, ORANGE, curve, default_path, panels, save
from traces import Trace, default_solve, trace

import vicon as vc
from vicon.traffic import assign, nguyen_dupuis

ETAS, DECAYS, PROXIMALS = (0.001, 0.01, 0.1), (0.25, 0.5, 0.75), (0.1, 1.0)
PULLS = (0.01, 0.1, 1.0)  # the eta of isr-ncvx
# L_F for exponent 1. With 1.2 no L_H is finite, and steps from its estimate would be arbitrary.
LIPSCHITZ = 2.86
STEP = 1 / (2 * LIPSCHITZ)
BUDGETS = (5_000, 50_000, 500_000)  # of evaluations
# Each comes to just over the last budget.
STEPS = {"ir-eg-mm": 250_250, "isr-cvx": 1000, "ipr-eg": 208, "isr-ncvx": 144}
ROWS = {"step_norm": "step length", "infeasibility": "infeasibility φ", "error": "vehicles off"}
LINES = dict(zip(DECAYS, ("-", "--", ":"), strict=True))


def at(run: Trace, name: str, budget: int) -> float:
    """A measure at this many evaluations, on its curve as drawn."""
    return np.exp(np.interp(np.log(budget), np.log(run["evaluations"]), np.log(run[name])))


class Experiment:
    """Three rows of measures, and a column for each of three values of eta."""

    def __init__(self, name: str, exponent: float, sense: type, etas: tuple[float, ...]) -> None:
        network, _, self.flow, cost = traffic(exponent)
        self.name, self.problem = name, vc.Problem(sense(cp.sum(cost)), network)
        variables = [constraint.variables()[0] for constraint in network.constraints]
        self.start = {variable: np.zeros(variable.shape) for variable in variables}
        self.exact = assign(nguyen_dupuis(power=exponent), tol=1e-13).link_flows

        def infeasibility(result: vc.Result) -> float:
            there = {variable: result[variable] for variable in variables}
            options = {"accelerate": False, "max_iters": 0, "measures": ["infeasibility"]}
            return network.solve(start=there, **options).history["infeasibility"][0]

        counts, results = default_solve(self.problem, start=self.start)
        phis, errors = list(map(infeasibility, results)), list(map(self.error, results))
        print(
            f"\n{name}: default solve {results[-1].status}, value {results[-1].value:.8f}, "
            f"φ {phis[-1]:.1e}, {errors[-1]:.1e} vehicles off, {counts[-1]} evaluations"
        )
        aim = "best" if sense is cp.Minimize else "worst"
        title = f"{name}: the {aim} equilibrium, exponent {exponent}"
        self.figure, self.axes = panels(3, 3, title, sharex=True, sharey="row")
        for row, label in zip(self.axes, ROWS.values(), strict=True):
            row[0].set_ylabel(label)
        for column, eta in zip(self.axes.T, etas, strict=True):
            column[0].set_title(f"eta = {eta}")
            default_path(column[1], counts, phis)
            default_path(column[2], counts, errors)

    def error(self, result: vc.Result) -> float:
        return float(np.abs(result[self.flow] - self.exact).max())

    def run(self, method: str, **options: Any) -> Trace:
        options |= {"start": self.start, "max_iters": STEPS[method]}
        return trace(self.problem, method, self.error, ["infeasibility"], **options)

    def draw(self, column: int, run: Trace, **style: Any) -> None:
        for panel, name in zip(self.axes[:, column], ROWS, strict=True):
            curve(panel, run["evaluations"], run[name], **style)

    def baselines(
        self, method: str, column: int, eta: float, decay: float, **options: Any
    ) -> Iterator[Trace]:
        """Run and draw the method for each proximal weight."""
        for colour, proximal in zip((ORANGE, GREEN), PROXIMALS, strict=True):
            if method == "isr-cvx":  # the derived step of isr-ncvx does not involve L_H
                options["step"] = proximal / (proximal**2 + LIPSCHITZ**2)
            run = self.run(method, eta=eta, decay=decay, proximal=proximal, **options)
            label = f"{method}, decay {decay}, proximal {proximal}"
            self.draw(column, run, color=colour, linestyle=LINES[decay], label=label)
            yield run

    def finish(self, folder: Path, pairs: list[tuple[Trace, Trace]]) -> np.ndarray:
        """Save the figure, compare each (paper's method, baseline), and return the last table."""
        legend = self.axes[1, 0].get_legend_handles_labels()
        self.figure.legend(*legend, loc="outside lower center", ncols=4, fontsize=8)
        save(self.figure, folder / f"{self.name.lower()}.png")
        for budget in BUDGETS:
            print(f"  after {budget} evaluations")
            table = np.array(
                [[[at(run, name, budget) for run in pair] for pair in pairs] for name in ROWS]
            )
            for label, (ours, theirs) in zip(ROWS.values(), table.transpose(0, 2, 1), strict=True):
                print(
                    f"    {label:16} smaller in {(ours < theirs).sum():2} of {len(pairs)}: "
                    f"{ours.min():.2g} to {ours.max():.2g}, against {theirs.min():.2g} to "
                    f"{theirs.max():.2g}"
                )
        return table


def best(name: str, exponent: float, folder: Path) -> np.ndarray:
    experiment, pairs = Experiment(name, exponent, cp.Minimize, ETAS), []
    for (column, eta), decay in product(enumerate(ETAS), DECAYS):
        ours = experiment.run("ir-eg-mm", step=STEP, eta=eta, decay=decay)
        label = f"ir-eg-mm, decay {decay}"
        experiment.draw(column, ours, color=BLUE, linestyle=LINES[decay], label=label)
        pairs += [(ours, theirs) for theirs in experiment.baselines("isr-cvx", column, eta, decay)]
    return experiment.finish(folder, pairs)


def sensitivity(linear: np.ndarray, curved: np.ndarray) -> None:
    print("\nMedian factor by which a measure differs between E1 and E2: ir-eg-mm, isr-cvx")
    factors = np.exp(np.median(np.abs(np.log(curved / linear)), axis=1))
    for label, (ours, theirs) in zip(ROWS.values(), factors, strict=True):
        print(f"  {label:16} {ours:.2f}, {theirs:.2f}")


def worst(folder: Path) -> None:
    """The line search's options are not varied: on a concave cost it always takes the full step."""
    experiment, pairs = Experiment("E3", 1.2, cp.Maximize, PULLS), []
    ours, outer_step = experiment.run("ipr-eg", step=STEP), STEPS["ipr-eg"] ** -0.5
    for column, eta in enumerate(PULLS):
        experiment.draw(column, ours, color=BLUE, label="ipr-eg")
        for decay in DECAYS:
            baselines = experiment.baselines("isr-ncvx", column, eta, decay, outer_step=outer_step)
            pairs += [(ours, theirs) for theirs in baselines]
    experiment.finish(folder, pairs)
