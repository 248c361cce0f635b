"""Many small minimisations at once: each block of y has a cost and constraints of its own.

The players' best responses have this form, and so has the dual gap, with one block. If the costs
are convex, their gradients make one monotone system, which is solved like any equilibrium. If that
has no solution, a pull weight * (y - x) gives it one, and a block whose solution runs away as the
weight falls has no minimum. Costs that are not convex get samples, followed by projected gradient
steps with the step lengths of Barzilai and Borwein, all blocks side by side.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from vicon.arrays import Array
from vicon.certify.deviation import is_minimum
from vicon.engines.equilibrium import Solver
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock, checkpoint
from vicon.numeric.cones import Domain
from vicon.numeric.kkt import KKTForm, System
from vicon.numeric.operators import Operator, Sum, blend, pull
from vicon.tolerances import DEFAULT_TOL, VERIFY_TOL

_PULLS = (1e-6, 1e-9)  # in scaled units
_ENDLESS = 1e12  # lengths, beyond which a cost that still falls is taken to have no minimum
_STILL_FALLING = 1e-2  # the share of the whole gain that the last stretch must have added
_WORK = 20_000  # unknowns times projections, where each projection is a solve
_MOST_STEPS = 40
_MOST_VALLEYS = 4  # samples of a set that is not convex, from which steps are taken
_REACHES = (1.0, 1.0, 10.0, 0.1, 1.0, 1e3)  # of the samples, in lengths
_SHARES = np.r_[np.linspace(1, 0, 16, endpoint=False), 0.999, 0.01]  # of the way to a sample


@dataclass(frozen=True, eq=False)
class Blocks:
    """The product of the blocks' feasible sets.

    It is the set of `kkt`, cut by tighter bounds and by `rows`, a KKT map of (y, multipliers).
    Blocks that `kkt` couples take `turns`, in each of which the other entries stay at `inside`.
    """

    kkt: KKTForm
    owners: Array  # the block of each entry
    inside: Array  # a feasible y
    lower: Array
    upper: Array
    rows: tuple[Operator, Array] | None = None  # with the lower bounds of its multipliers
    turns: Sequence[Array] = ()
    is_convex: bool = True  # if not, the way between two feasible points may leave the set

    @property
    def is_box(self) -> bool:
        return self.rows is None and self.kkt.size == len(self.owners)

    def system(self, operator: Operator, moves: Array | bool = True) -> tuple[System, Array]:
        """The KKT system of an operator on the set, and a point to start from."""
        system, z, size = self.kkt.system(operator), self.kkt.extend(self.inside), len(self.owners)
        lower, upper = (np.where(moves, bound, self.inside) for bound in (self.lower, self.upper))
        extra = np.zeros(0) if self.rows is None else self.rows[1]
        domain = system.domain.joined(
            Domain(np.r_[lower, extra], np.r_[upper, np.inf + np.ones(len(extra))]), size
        )
        whole = system.operator
        if self.rows is not None:
            index = np.r_[:size, len(z) : len(z) + len(extra)]
            parts = [(1.0, whole, np.arange(len(z))), (1.0, self.rows[0], index)]
            whole = Sum(parts, len(domain.lower))
        return System(whole, domain, size), domain.project(np.r_[z, np.zeros(len(extra))])

    def solve(self, operator: Operator) -> tuple[Array, bool]:
        """The solution of the VI, and whether it was found."""
        y, is_solved = self.inside, True
        for moves in self.turns or [np.ones(len(y), bool)]:
            system, start = self.system(operator, moves)
            z = Solver(Clock()).solve(system, start, is_warm=False)[0]
            y, is_solved = np.where(moves, z[: len(y)], y), is_solved and is_minimum(system, z)
        return y, is_solved

    def project(self, target: Array, lengths: Array) -> Array:
        """The nearest point in units of the lengths, or `inside` if none is found."""
        if self.is_box:
            return np.clip(target, self.lower, self.upper)
        # Steps from `inside` would stay on its own branch of a set that is not convex.
        is_local = not (self.is_convex or self.turns)
        near = replace(self, inside=np.clip(target, self.lower, self.upper)) if is_local else self
        y, is_solved = near.solve(pull(target, lengths**-2.0))
        return y if is_solved else self.inside

    def total(self, values: Array) -> Array:
        return np.bincount(self.owners, values)


@dataclass(frozen=True, eq=False)
class Minima:
    """A feasible y, with the cost of each block. A cost without a lower bound is -inf."""

    y: Array
    costs: Array
    is_solved: bool = False  # whether the first-order conditions hold in all other blocks

    def best(self, other: Minima, owners: Array) -> Minima:
        is_better = other.costs < self.costs
        y = np.where(is_better[owners], other.y, self.y)
        return replace(self, y=y, costs=np.where(is_better, other.costs, self.costs))


Costs = Callable[[Array], Array]


def evaluated(costs: Costs, y: Array, is_solved: bool = False) -> Minima:
    found = costs(y)
    return Minima(y, np.where(np.isnan(found), np.inf, found), is_solved)


def stiffness(system: System, z: Array) -> Array:
    """For each variable, the weight of a pull that is as strong as the system's own terms."""
    scaling = Scaling.balanced(system, z)
    return (scaling.force / scaling.unit)[: system.size]


def pulled(blocks: Blocks, gradient: Operator, weights: Array) -> tuple[Array, bool]:
    """The solution when a pull towards `inside` is added."""
    return blocks.solve(blend(len(weights), (1.0, gradient), (1.0, pull(blocks.inside, weights))))


def minimise_convex(blocks: Blocks, gradient: Operator, costs: Costs) -> Minima:
    """The blocks' minima. Unless the result `is_solved`, its y need not be feasible."""
    first = evaluated(costs, *blocks.solve(gradient))
    if first.is_solved:
        return first
    unit = stiffness(*blocks.system(gradient))
    near, far = (evaluated(costs, *pulled(blocks, gradient, w * unit)) for w in _PULLS)
    if not (near.is_solved and far.is_solved):
        return first
    # A thousandth of the pull lets even a logarithm go thirty times as far.
    before, after = (blocks.total(np.abs(m.y - blocks.inside)) for m in (near, far))
    gain = np.nan_to_num(costs(blocks.inside) - far.costs, posinf=0.0)
    is_endless = (after > 5 * before) & (near.costs - far.costs > _STILL_FALLING * np.abs(gain))
    return replace(far, costs=np.where(is_endless, -np.inf, far.costs))


def search(
    blocks: Blocks, gradient: Callable[[Array], Array], costs: Costs, hint: Array | None = None
) -> Minima:
    """The best points found from `inside`, from samples, and on the way to a hint."""
    x, owners, rng = blocks.inside, blocks.owners, np.random.default_rng(0)
    width = np.where(blocks.upper > blocks.lower, blocks.upper - blocks.lower, np.inf)
    lengths = np.minimum(width, np.maximum(np.abs(x), 1.0))
    solves = (
        _MOST_STEPS if blocks.is_box else int(np.clip(_WORK // blocks.kkt.size, 2, _MOST_STEPS))
    )
    ways = [reach * lengths * rng.standard_normal(len(x)) for reach in _REACHES[: solves // 2]]
    ways[1:2] = [np.where(np.isfinite(width), width * np.sign(way), way) for way in ways[1:2]]
    targets = [x + sign * way for way in ways for sign in (1, -1)] + (
        [] if hint is None else [hint]
    )
    here = sampled = evaluated(costs, x)
    beyond = Minima(x, np.full(len(here.costs), np.inf))  # the best sample past a ridge
    ends = []
    for target in targets:
        end, shares = blocks.project(target, lengths), _SHARES if blocks.is_convex else np.ones(1)
        line, ridge = [evaluated(costs, x + share * (end - x)) for share in shares], here.costs
        ends.append(line[0])
        for sample in line:
            sampled = sampled.best(sample, owners)
        for sample in (line[k] for k in shares.argsort()):
            is_past = np.maximum(sample.costs, here.costs) < ridge - DEFAULT_TOL * np.abs(ridge)
            beyond = beyond.best(Minima(sample.y, np.where(is_past, sample.costs, np.inf)), owners)
            ridge = np.maximum(ridge, sample.costs)
    found = _projected_gradient(blocks, gradient, costs, sampled, lengths, solves)
    if (np.isfinite(beyond.costs) & (beyond.costs > sampled.costs)).any():
        # Another valley may be deeper, though none of its samples is.
        other = evaluated(costs, beyond.y)
        other = _projected_gradient(blocks, gradient, costs, other, lengths, solves)
        found = found.best(other, owners)
    for start in () if blocks.is_convex else ends[:_MOST_VALLEYS]:
        # Without segments no ridge can be seen, so any sample may lie in another valley.
        other = _projected_gradient(blocks, gradient, costs, start, lengths, solves)
        found = found.best(other, owners)
    if np.array_equal(sampled.y, x):
        return found
    return found.best(_projected_gradient(blocks, gradient, costs, here, lengths, solves), owners)


def _projected_gradient(
    blocks: Blocks,
    gradient: Callable[[Array], Array],
    costs: Costs,
    best: Minima,
    lengths: Array,
    steps: int,
) -> Minima:
    owners, first = blocks.owners, best

    def scaled_gradient(y: Array) -> Array:
        return np.nan_to_num(gradient(y) * lengths, posinf=0.0, neginf=0.0)

    def norms(values: Array) -> Array:
        return np.sqrt(blocks.total(values**2))

    slope = scaled_gradient(best.y)
    rate, is_endless = 1 / norms(slope), np.zeros(len(best.costs), bool)
    for _ in range(steps):
        checkpoint()
        rate = np.where(np.isfinite(rate) & ~is_endless, rate, 0.0)
        trial = evaluated(costs, blocks.project(best.y - rate[owners] * slope * lengths, lengths))
        move, is_better = (trial.y - best.y) / lengths, trial.costs < best.costs
        if (norms(move) <= DEFAULT_TOL).all():
            break
        is_falling = best.costs - trial.costs > _STILL_FALLING * (first.costs - trial.costs)
        is_endless |= is_better & is_falling & (norms((trial.y - first.y) / lengths) > _ENDLESS)
        best, before = best.best(trial, owners), slope
        slope = scaled_gradient(best.y)
        bending = blocks.total(move * (slope - before))
        secant = np.where(
            bending > 0, np.minimum(norms(move) ** 2 / bending, 100 * rate), 10 * rate
        )
        # No target lies so far outside the set that its projection is lost to rounding.
        reach = (1 + norms((best.y - first.y) / lengths)) / (VERIFY_TOL * norms(slope))
        rate = np.minimum(np.where(is_better, secant, rate / 4), reach)
    return replace(best, costs=np.where(is_endless, -np.inf, best.costs))
