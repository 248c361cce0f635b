"""ISR-cvx, the baseline of Facchinei, Pang, Scutari and Lampariello (2014) for a convex objective.

As Samadi and Yousefian describe it: round k takes k + 1 projected gradient steps on

    F(x) + eta_k H(x) + proximal * (x - x_k),    eta_k = eta / (k + 1) ** decay,

and ends at x_{k+1}. They leave the step open. Here it is proximal / (proximal² + L²), with L the
Lipschitz constant of F + eta_k H: the step at which the proved contraction is strongest.
"""

from __future__ import annotations

from collections.abc import Callable

from vicon.arrays import Array
from vicon.engines.run import Run
from vicon.interrupts import Stop
from vicon.methods.method import POSITIVE, Method, number
from vicon.published.loop import State
from vicon.published.recursion import Schedule
from vicon.published.setting import Output, Published, finite

_ROUNDS = 500


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    eta: float | None = None,
    decay: float = 0.5,
    proximal: float | None = None,
) -> Array:
    spring = proximal or default_proximal(problem)
    first = eta or spring / problem.slope_H("eta")
    rounds = _ROUNDS if run.max_iters is None else run.max_iters
    loop = problem.open(run, rounds * (rounds + 1) / 2, with_H=True)

    def round_(k: int, x: Array) -> Array:
        eta = first / (k + 1) ** decay
        length = step or best_step(spring, problem.lipschitz_F() + eta * problem.lipschitz_H())
        return loop.take(Schedule(length, eta, spring=spring, evaluations=1), State(x, x), k + 1).x

    return repeat(problem, run, rounds, round_)


def default_proximal(problem: Published) -> float:
    """L_F / 4."""
    return 1 / (8 * problem.safe_step())


def best_step(modulus: float, lipschitz: float) -> float:
    """For modulus * x plus a monotone map with this Lipschitz constant."""
    return modulus / (modulus**2 + finite(lipschitz, "L_F and L_H", "step") ** 2)


def repeat(
    problem: Published, run: Run, rounds: int, round_: Callable[[int, Array], Array]
) -> Array:
    """A baseline's outer loop."""
    x = problem.start
    for k in range(rounds):
        previous, x = x, round_(k, x)
        problem.report(run, Output(x, k + 1, 1))
        if problem.is_settled(previous, x):
            return x
    if run.max_iters is None:
        raise Stop("iteration_limit", f"The default of max_iters={rounds} was reached.")
    return x


DECAY = number(lambda value: 0 < value <= 1, "a number above 0, and at most 1")
OPTIONS = {"step": POSITIVE, "eta": POSITIVE, "decay": DECAY, "proximal": POSITIVE}
METHOD = Method("isr-cvx", "monotone", None, published, OPTIONS)
