"""The theorems' bounds after K steps, as formulas. Their assumptions are the caller's to prove.

Numbers are those of Samadi and Yousefian, arXiv 2307.12511. D is D_X, with D² half the squared
diameter of X, and C is C_H, the greatest norm of H on X.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields

from vicon.display.table import Table, Tabular
from vicon.published.recursion import Schedule
from vicon.tolerances import ROUNDING


@dataclass(frozen=True, repr=False)
class Guarantee(Tabular):
    """Upper bounds that a theorem proves for a published run. None marks one that it does not give.

    Attributes:
        theorem: The theorem and its case.
        constants: The values that went into the bounds, by their names in the theorem.
        inner_gap: On the greatest F(y)'(x - y) over all feasible y.
        outer_gap: On the greatest H(y)'(x - y) over all equilibria y, and for an objective also
            on how much worse its value is than the optimum.
        distance: On the distance to the equilibria, if `sharpness` is true.
        residual_mapping: On the norm of the residual mapping at `Result.best_iterate`, likewise.
    """

    theorem: str
    constants: Mapping[str, float]
    inner_gap: float
    outer_gap: float | None = None
    distance: float | None = None
    residual_mapping: float | None = None

    def _bounds(self) -> dict[str, str]:
        bounds = ((field.name, getattr(self, field.name)) for field in fields(self)[2:])
        return {name: f"at most {value:.6g}" for name, value in bounds if value is not None}

    def _table(self) -> Table:
        used = ", ".join(f"{name} = {value:.6g}" for name, value in self.constants.items())
        return Table(self.theorem, "", self._bounds() | {"constants": used})


@dataclass(frozen=True)
class Facts:
    """Proved constants, and what is known at the run's output x."""

    K: int
    L_F: float
    L_H: float
    D: float
    C: float
    has_objective: bool
    gap: float  # at least the inner gap at x
    force: float  # |F(x)|
    slope: float  # |H(x)|
    # The theorems hold in exact arithmetic. No bound is reported below the effect of these:
    step_error: float  # of one iterate
    mean_error: float

    def constants(self, **others: float | None) -> dict[str, float]:
        own = {"K": self.K, "L_F": self.L_F, "L_H": self.L_H, "D_X": self.D, "C_H": self.C}
        return own | {name: value for name, value in others.items() if value is not None}

    def floor(self, rate: float, slope: float) -> float:
        """Rounding's share in a bound of the form D² / rate, on a measure with this slope."""
        return 2 * self.D * self.step_error / rate + slope * self.mean_error

    def inner(self, bound: float, step: float) -> float:
        return max(bound, self.floor(step, self.force + 2 * self.D * self.L_F))


Theorem = Callable[[Facts], Guarantee]


@dataclass(frozen=True)
class Sharpness:
    """The user's word that F(y)'(x - y) >= alpha dist(x) ** order for every equilibrium y."""

    alpha: float | None
    order: float

    @property
    def linear(self) -> float | None:
        return self.alpha if self.order == 1 else None

    @property
    def constants(self) -> dict[str, float]:
        return {} if self.alpha is None else {"alpha": self.alpha, "M": self.order}

    def distance(self, gap: float) -> float | None:
        """Lemma 2 (iii)."""
        return None if self.alpha is None else (gap / self.alpha) ** (1 / self.order)


def _below_threshold(at: Facts, step: float, alpha: float, share: float) -> float:
    """The distance at a constant eta <= alpha / (2 |H(x*)|), with |x_0 - x*|² <= 2 D²."""
    return max(2 * at.D**2 * share / (step * alpha), at.floor(step * alpha, 1.0))


def monotone(plan: Schedule, sharp: Sharpness, at: Facts) -> Guarantee:
    """ir-eg-mm. By Theorem 1, the formulas of Theorem 2 hold for every K >= 1, and for b = 0."""
    step, eta, b, K, D = plan.step, plan.eta, plan.decay, at.K, at.D
    inner = at.inner(D**2 / (step * K) + math.sqrt(2) * eta * at.C * D / ((1 - b) * K**b), step)
    outer = max(D**2 / (step * eta * K ** (1 - b)), at.floor(step * eta / K**b, at.C))
    name, distance = "Theorem 2, case 1" if b else "Theorem 1", sharp.distance(inner)
    if not b and (alpha := sharp.linear) and 2 * eta * at.C <= alpha * (1 + ROUNDING):
        name = "Theorem 2, case 2"
        distance = min(inner / alpha, _below_threshold(at, step, alpha, 1 / K))
    name += ", with Corollary 1" * at.has_objective
    constants = at.constants(step=step, eta=eta, decay=b, **sharp.constants)
    return Guarantee(f"{name} (ir-eg-mm)", constants, inner, outer, distance)


def strongly_monotone(
    plan: Schedule, sharp: Sharpness, p: float | None, horizon: int, at: Facts
) -> Guarantee:
    """ir-eg-sm. `p` is given for the constant schedule, which is tuned to `horizon` steps."""
    step, eta, mu, K, D = plan.step, plan.eta, plan.modulus, at.K, at.D
    source = "Corollary 2" if at.has_objective else "Theorem 4"
    if plan.decay:
        name, shift, eta = f"{source}, case 1", plan.shift, eta / (K - 1 + plan.shift)
        harmonic = 1 / shift + math.log((K + shift - 1) / shift)
        inner = (D**2 + math.sqrt(2) * at.C * D * harmonic / mu) / (step * K)
        outer = D**2 * (5 * at.L_H - mu) / K
    else:
        name, share = "Theorem 3", math.exp(K * math.log1p(-step * eta * mu))
        if p is not None and horizon == K:
            name, share = f"{source}, case 2", K ** -(p + 1.0)
        inner, outer = _constant_gap(at, step, eta, at.C, share), D**2 * share / (step * eta)
    inner, outer = at.inner(inner, step), max(outer, at.floor(step * eta, at.C))
    distance, solution_slope = sharp.distance(inner), None
    if not plan.decay and (alpha := sharp.linear):
        slope = _solution_slope(at, mu, outer, min(inner, at.gap) / alpha)
        if 2 * eta * slope <= alpha:
            name, solution_slope = f"{source}, case 3", slope
            distance = min(inner / alpha, _below_threshold(at, step, alpha, share))
    constants = at.constants(
        mu_H=mu, step=step, eta=None if plan.decay else eta, p=p, **sharp.constants
    )
    if solution_slope is not None:
        constants["|H(x*)|"] = solution_slope
    return Guarantee(f"{name} (ir-eg-sm)", constants, inner, outer, distance)


def _constant_gap(at: Facts, step: float, eta: float, steepest: float, share: float) -> float:
    """Theorem 3 (ii) for a constant eta, where share >= (1 - step eta mu_H) ** K."""
    return at.D**2 * share / step + math.sqrt(2) * steepest * at.D * eta


def _solution_slope(at: Facts, mu: float, outer: float, distance: float) -> float:
    """A bound on |H(x*)|, from how near the output x is known to be to x*.

    Let p be the equilibrium nearest to x, and y the midpoint of p and x*. Then
    outer >= H(y)'(x - y) >= mu |p - x*|² / 4 - C distance.
    """
    radius = distance + 2 * math.sqrt((outer + at.C * distance) / mu)
    return min(at.C, at.slope + at.L_H * radius)


@dataclass(frozen=True)
class Projections:
    """The inner runs of ipr-eg. `constant` is its eta under a known threshold, or else 0."""

    step: float
    outer_step: float
    smoothness: float  # L, which the bounds divide by: positive, and at least L_H
    order: float
    constant: float

    def at(self, k: int) -> tuple[int, float]:
        """T_k and eta_k."""
        if eta := self.constant:
            return max(math.ceil(-2 / math.log1p(-self.step * eta / 2) * math.log(k + 1)), 1), eta
        power = min(1.5 * self.order, 62 / math.log2(max(k, 2)))  # no run outlasts 2 ** 62 steps
        count = max(math.ceil(k**power), 151)
        return count, 6 * math.log(count) / (self.step * count)


def nonconvex(plan: Projections, sharp: Sharpness, horizon: int, at: Facts) -> Guarantee:
    """ipr-eg: Theorem 5, from the inequalities of its proof, before they are rounded up.

    Its (1-i) is false as printed, where 25 D² stands outside the division by alpha * step.
    """
    step, outer_step, K, D = plan.step, plan.outer_step, at.K, at.D
    diameter = math.sqrt(2) * D
    steepest = diameter + outer_step * at.C  # of the H of a projection

    def errors(k: int) -> tuple[float, float, float]:
        """After outer step k: the inner gap, the distance, and the projection's outer gap."""
        count, eta = plan.at(k)
        share = (1 - step * eta / 2) ** count
        gap = at.inner(_constant_gap(at, step, eta, steepest, share), step)
        distance = sharp.distance(gap)
        assert sharp.alpha is not None and distance is not None
        if plan.constant:
            distance = min(distance, _below_threshold(at, step, sharp.alpha, share))
        excess = max(D**2 * share / (step * eta), at.floor(step * eta, steepest))
        return gap, distance, excess

    gap, distance, _ = errors(K - 1)
    residual = None
    if horizon == K >= 2:
        # Proposition 1, averaged over the second half. Its errors are greatest at the first step.
        # The proof bounds the length of the step too, so this holds where that is shortest.
        first, smoothness = K // 2, plan.smoothness
        before, (_, after, excess) = errors(first - 1)[1], errors(first)
        miss = 2 * (excess + (before + outer_step * at.C) * after)  # Lemma 2 (ii)
        residual = math.sqrt(
            4 * at.C * diameter / (outer_step * (K - first))
            + smoothness * outer_step * at.C**2
            + 80 * (miss + before**2) / (smoothness * outer_step**3)
        )
    constants = at.constants(
        step=step, outer_step=outer_step, eta=plan.constant or None, **sharp.constants
    )
    name = f"Theorem 5, case {2 if plan.constant else 1} (ipr-eg)"
    return Guarantee(name, constants, gap, None, distance, residual)
