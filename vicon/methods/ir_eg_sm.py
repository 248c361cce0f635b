"""IR-EG for a strongly monotone H or a strongly convex objective (the paper's Algorithm 2).

Extragradient steps on F + eta_k * H. The output is the mean of the y with weights eta_k theta_k,
where theta_k = theta_{k-1} / (1 - step eta_k mu_H). Over K steps, eta_k is one of

    diminishing:  1 / (step mu_H (k + 5 L_H / mu_H))
    constant:     (p + 1) ln(K) / (step mu_H K)
    given:        a constant below the threshold that weak sharpness sets
"""

from __future__ import annotations

import math
from functools import partial

from vicon.arrays import Array
from vicon.engines.proximal import select
from vicon.engines.run import Run
from vicon.errors import ModelError
from vicon.methods.method import AT_LEAST_ONE, POSITIVE, SHARPNESS, Method, one_of
from vicon.published import bounds
from vicon.published.recursion import Schedule
from vicon.published.setting import Published, finite


def published(
    problem: Published,
    run: Run,
    step: float | None = None,
    schedule: str | None = None,
    p: float | None = None,
    eta: float | None = None,
    sharpness: float | None = None,
    order: float = 1,
) -> Array:
    if eta is not None and schedule is not None:
        raise ModelError("ir-eg-sm takes either a schedule or a constant eta, not both.")
    if p is not None and schedule != "constant":
        raise ModelError('p belongs to schedule="constant". Add that, or leave p out.')
    inner, outer, mu = problem.lipschitz_F(), problem.lipschitz_H(), problem.modulus_H()
    if not 0 < mu < math.inf:
        raise ModelError(
            "the weights of ir-eg-sm need a modulus of strong convexity or monotonicity that holds "
            'on the whole feasible set, and none was found. Use method="ir-eg-mm".'
        )
    if step is None:
        step = problem.safe_step()
        if eta is not None:
            square, linear = inner**2 + (eta * finite(outer, "L_H", "step")) ** 2, eta * mu
            step = min(step, 1 / (linear + math.sqrt(linear**2 + 2 * square)))
    if eta is not None:
        plan = Schedule(step, eta, modulus=mu)
    elif schedule == "constant":
        count, p = max(problem.iterations, 1), p or 1
        enough = count / math.log(count) if count > 1 else 0.0
        problem.require(5 * (p + 1) * outer / mu, enough, "5 (p + 1) L_H / mu_H <= K / ln(K)")
        plan = Schedule(step, (p + 1) * math.log(count) / (step * mu * count), modulus=mu)
    else:
        plan = Schedule(step, 1 / (step * mu), 1.0, 5 * finite(outer, "L_H", "eta") / mu, mu)
    first = step * plan.eta / plan.shift**plan.decay
    if first * mu >= 1:
        raise ModelError(
            f"step * eta * mu_H is {first * mu:.4g}, and the weights of ir-eg-sm exist only below "
            "1. Lower eta or step, or raise max_iters for the constant schedule."
        )
    problem.require(step * inner, 0.5, "step <= 1 / (2 L_F)")
    problem.require(
        (step * inner) ** 2 + first * mu + (first * outer) ** 2,
        0.5,
        "step² L_F² + step eta mu_H + step² eta² L_H² <= 1/2",
    )
    sharp = bounds.Sharpness(sharpness, order)
    problem.promise(partial(bounds.strongly_monotone, plan, sharp, p, problem.iterations), step)
    return problem.iterate(plan, run, lambda state: state.mean)


SCHEDULE = one_of("diminishing", "constant")
OPTIONS = {"step": POSITIVE, "schedule": SCHEDULE, "p": AT_LEAST_ONE, "eta": POSITIVE} | SHARPNESS
METHOD = Method("ir-eg-sm", "strongly monotone", select, published, OPTIONS)
