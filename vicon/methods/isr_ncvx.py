"""ISR-ncvx, the baseline of Facchinei, Pang, Scutari and Lampariello (2014) for any smooth f.

Samadi and Yousefian describe three loops, with isr-cvx for inexact projections on the equilibria
and a line search with two parameters. Here outer step k is

    p = k + 1 rounds of isr-cvx from x, with H(y) = y - (x - outer_step * grad f(x)),
    x+ = x + t (p - x),

where t is the first of 1, backtrack, backtrack², ... at which f falls by `armijo` times what its
slope predicts.
"""

from __future__ import annotations

from vicon.arrays import EPS, Array
from vicon.engines.run import Run
from vicon.methods import isr_cvx
from vicon.methods.method import POSITIVE, Method, number
from vicon.published.loop import State
from vicon.published.recursion import Schedule
from vicon.published.setting import Published

_OUTER_STEPS = 100
_ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve: the customary value


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    eta: float | None = None,
    decay: float = 0.5,
    proximal: float | None = None,
    outer_step: float | None = None,
    armijo: float = _ARMIJO,
    backtrack: float = 0.5,
) -> Array:
    spring = proximal or isr_cvx.default_proximal(problem)
    reach = outer_step or 1 / problem.slope_H("outer_step")
    steps = _OUTER_STEPS if run.max_iters is None else run.max_iters
    loop = problem.open(run, steps * (steps + 1) * (steps + 2) / 6, with_H=False)

    def project(target: Array, x: Array, rounds: int) -> Array:
        for j in range(rounds):
            # The pulls towards the target and towards the last point add up to one.
            weight = (eta or spring) / (j + 1) ** decay
            total = spring + weight
            length = step or isr_cvx.best_step(total, problem.lipschitz_F())
            plan = Schedule(length, spring=total, evaluations=1)
            x = loop.take(plan, State(x, x), j + 1, x + weight / total * (target - x)).x
        return x

    def outer(k: int, x: Array) -> Array:
        gradient = problem.H(x)
        full = project(x - reach * gradient, x, k + 1)
        slope, cost = float(gradient @ (full - x)), problem.cost(x)
        point, share = full, 1.0
        # From a point that is no equilibrium the way may lead uphill, and must be taken in full.
        while -share * slope > 4 * EPS * abs(cost) and share > EPS:
            if problem.cost(point) <= cost + armijo * share * slope:
                break
            share *= backtrack
            point = x + share * (full - x)
        return point

    return isr_cvx.repeat(problem, run, steps, outer)


SHARE = number(lambda value: 0 < value < 1, "a number between 0 and 1")
OPTIONS = isr_cvx.OPTIONS | {"outer_step": POSITIVE, "armijo": SHARE, "backtrack": SHARE}
METHOD = Method("isr-ncvx", "objective", None, published, OPTIONS)
