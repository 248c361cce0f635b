"""The recursion that all the published methods share, with G = F + eta_k * H:

    y = project(x - step * G(x)),    x+ = project(x - step * G(y))

Source: Samadi and Yousefian, "Improved guarantees for optimal Nash equilibrium seeking and bilevel
variational inequalities", arXiv 2307.12511.

`advance` runs as it stands on a `Maps`, and Numba compiles the same source for a tape. Only `move`
and `average` have a compiled form of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from vicon.arrays import Array

Map = Callable[[Array], Array]


class Maps(NamedTuple):
    F: Map
    H: Map | None
    project: Map


class Schedule(NamedTuple):
    """eta_k = eta / (k + shift) ** decay, and how the y are averaged.

    With a modulus mu, y_k has the weight eta_k theta_k, where theta_k = theta_{k-1} / (1 - step
    eta_k mu). With mu = 0 the mean is plain.
    """

    step: float
    eta: float = 0.0
    decay: float = 0.0
    shift: float = 1.0
    modulus: float = 0.0
    spring: float = 0.0  # G gains spring * (x - target)
    evaluations: float = 2.0  # of G in a step; with 1 it is a projected gradient step


def move(
    maps: Maps, plan: Schedule, target: Array, eta: float, x: Array, at: Array, out: Array
) -> None:
    """out = project(x - step * G(at))"""
    force = maps.F(at) if maps.H is None else maps.F(at) + eta * maps.H(at)
    if plan.spring:
        force = force + plan.spring * (at - target)
    out[:] = maps.project(x - plan.step * force)


def average(mean: Array, y: Array, ratio: float) -> None:
    mean += (y - mean) / ratio


def advance(
    maps: Maps,
    plan: Schedule,
    target: Array,
    x: Array,
    y: Array,
    mean: Array,
    ratio: float,
    first: int,
    count: int,
) -> float:
    """Steps `first` to `first + count - 1`, in place.

    `ratio`, which is returned, is the sum of the weights over the last one. The sum and theta
    themselves overflow.
    """
    for k in range(first, first + count):
        eta = plan.eta / (k + plan.shift) ** plan.decay
        if plan.evaluations == 1:
            move(maps, plan, target, eta, x, x, x)
            continue
        move(maps, plan, target, eta, x, x, y)
        move(maps, plan, target, eta, x, y, x)
        if plan.modulus and k:
            previous = ((k + plan.shift) / (k - 1 + plan.shift)) ** plan.decay
            ratio *= previous * (1 - plan.step * eta * plan.modulus)
        ratio += 1
        average(mean, y, ratio)
    return ratio
