"""Gathering the evidence for a point, and handing it to the checker.

The witness is what Newton steps make of the point: a solution to rounding, with its multipliers and
the slacks inside its steep terms. Nothing here decides anything; `certify/point.py` does.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, largest
from vicon.certify import point
from vicon.certify.cones import has_faint_constant, hidden_error
from vicon.certify.level import is_level_along, level_of
from vicon.certify.point import Evidence
from vicon.engines.completion import with_hidden
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling, flat_directions, inward, residual
from vicon.interrupts import Clock
from vicon.numeric.boosts import boosts_of
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import selection
from vicon.numeric.kkt import System, kkt_of, system_of
from vicon.numeric.operators import Affine, pull
from vicon.numeric.slacks import SlackForm, slack_form
from vicon.solving.multipliers import with_multipliers
from vicon.tolerances import DEFAULT_TOL, NEAREST_TO_POLE, ROUNDING

_MOST_NUDGES = 5
_SLIGHT = 1e-3  # the share below which an entry is small beside the largest, or a move beside it
_MOST_BOOSTS = 3  # each corrects the sizes by up to sixteen digits


@dataclass(frozen=True, eq=False)
class Checked:
    z: Array  # the witness, without its slacks
    residual: float  # the least `tol` at which the checker accepts the point
    slacks: Array | None = None  # of the witness, where its steep terms need them
    is_level: bool = False  # whether G has levelled off along some line through the witness


@dataclass(frozen=True, eq=False)
class _Witness:
    system: System
    w: Array
    error: float  # by the engines' measure
    sizes: Array | None = None  # with which the system's cones were made even


def check(instance: Instance, z: Array, clock: Clock, x: Array | None = None) -> Checked:
    """The checker's word on x, by default z's own, given a guess z with multipliers.

    Hidden entries that x lacks are the witness's. The guess may go on with the further unknowns
    of the instance's `SlackForm`.
    """
    return _best(instance, z, clock, z[: instance.layout.size] if x is None else x)


def check_witness(instance: Instance, z: Array, clock: Clock) -> Checked:
    """The checker's word on the witness itself, however far from the guess it lies."""
    return _best(instance, z, clock, None)


def _best(instance: Instance, z: Array, clock: Clock, x: Array | None) -> Checked:
    plain, form, found = system_of(instance), slack_form(instance), []
    guesses: list[tuple[SlackForm | None, Array]] = [(None, z)]
    if form is not None:
        w = form.extend(z) if len(z) == kkt_of(instance).size else z
        guesses = [(form, w), (None, form.split(w)[0] if w is z else z)]
    for form, guess in guesses:
        for witness in _witnesses(instance, plain if form is None else form.relaxed, guess, clock):
            found.append(_judged(instance, form, witness, x))
        if witness.error <= DEFAULT_TOL and min(checked.residual for checked in found) < 1:
            break
    return min(found, key=lambda checked: checked.residual)


def _witnesses(instance: Instance, system: System, w: Array, clock: Clock) -> Iterator[_Witness]:
    """What Newton steps make of w, and then the same with uneven cones made even."""
    if (error := residual(system, w)) > ROUNDING + EPS * np.sqrt(len(w)):
        w, error = polish(system, w, clock, DEFAULT_TOL)
    yield _Witness(system, w, error)
    if (boosts := boosts_of(instance)) is None:
        return
    sizes = np.ones(len(boosts.places))
    for _ in range(_MOST_BOOSTS):
        if not (hidden := hidden_error(boosts, w, sizes)) > 0 or not np.isfinite(error):
            return
        before, sizes = sizes, boosts.sizes(w)
        even, w = boosts.system(system, sizes), boosts.moved(w, before, sizes)
        if hidden <= DEFAULT_TOL:
            w, error = polish(even, w, clock, DEFAULT_TOL)
        else:
            w, error = Solver(clock.inner()).solve(even, w)
        yield _Witness(even, w, error, sizes)


def _judged(
    instance: Instance, form: SlackForm | None, witness: _Witness, x: Array | None
) -> Checked:
    w, sizes = witness.w, witness.sizes
    flat = _flat(instance, witness.system, w) if witness.error < 1 else None
    sideways = [] if flat is None else filter(np.any, flat[1:])
    is_level = any(is_level_along(witness.system, w, way, level_of(0.0)) for way in sideways)
    flat = None if flat is None else flat[:1]
    evidence = Evidence(w, flat=flat, sizes=sizes)
    if form is not None:
        own, slacks = form.split(w)
        evidence = Evidence(off_the_edge(form, own), slacks, _depths(form, w), flat, sizes)
    z = evidence.z
    whole = z[: instance.layout.size] if x is None else np.r_[x, z[len(x) : instance.layout.size]]
    error = point.residual(instance, whole, evidence)
    if sizes is not None and (boosts := boosts_of(instance)) is not None:
        z = boosts.moved(z, sizes, np.ones(len(sizes)))
    return Checked(z, error, evidence.slacks, is_level)


def _depths(form: SlackForm, w: Array) -> Array | None:
    """How far below the smallest number each slack must lie, for F alone to do the work of nu."""
    size, count = form.repeats.shape
    s, nu = np.split(w[size:], [count])
    if not len(
        at := np.flatnonzero((s <= NEAREST_TO_POLE) & (nu > 0) & (form.repeats.sum(axis=0) == 0))
    ):
        return None
    jacobian, rows = (
        form.system.operator.jacobian(w),
        selection(np.arange(form.system.size), len(w)),
    )
    by_slack, by_price = (
        sparse.csr_array(jacobian.between(rows, selection(size + first + at, len(w)).T).whole())
        for first in (0, count)
    )
    depths = np.zeros(count)
    depths[at] = (
        -nu[at] * (by_price * by_price).sum(axis=0) / (s[at] * (by_price * by_slack).sum(axis=0))
    )
    return depths


def _flat(instance: Instance, system: System, z: Array) -> Array | None:
    """The directions in which z may be a solution only by rounding, if that can happen at all.

    An affine G cannot level off. Only far from the start can its constants be lost to rounding.
    The first direction is that of z itself, along which iterates run away from any solution. The
    second is random, and may show that a solution is only roughly placed. A model that knows its
    own leeway, as a road network does, needs no second.
    """
    if system.is_black_box:
        return None
    if system.operator.is_affine and not has_faint_constant(kkt_of(instance), z):
        near, far = (instance.operator.magnitude(x) for x in (instance.start, z[: system.size]))
        if not ((ROUNDING * far > DEFAULT_TOL * near) & (near > 0)).any():
            return None
    starts = np.array([np.where(z < 0, -1.0, 1.0), np.random.default_rng(0).uniform(-1, 1, len(z))])
    flat = flat_directions(system, z, starts[:1] if instance.family.leeway else starts)
    # An entry that is all but zero may double, and still be in its place.
    x = z[: system.size]
    is_sizable = np.abs(x) > _SLIGHT * largest(x)
    flat[1:] *= (is_sizable & (np.abs(flat[-1, : len(x)]) > _SLIGHT * np.abs(x))).any()
    return flat


def off_the_edge(form: SlackForm, z: Array) -> Array:
    """z with x moved in its last digits, until each slack is positive in any order of summing."""
    z, size, domain = z.copy(), form.system.size, form.system.domain
    for _ in range(_MOST_NUDGES):
        x = z[:size]
        margin = 3 * EPS * form.sums.magnitude(x)
        if not (lack := np.where(form.sums(x) < margin / 2, margin - form.sums(x), 0.0)).any():
            break
        slopes = form.sums.jacobian(x)
        wanted = slopes.T @ lack
        room = np.where(wanted > 0, domain.upper[:size] - x, x - domain.lower[:size])
        weights = np.abs(x) * (room > 0)
        reach = slopes.absolute @ (weights * (slopes.absolute.T @ (1.0 * (lack > 0))))
        move = weights * (slopes.T @ np.where(reach > 0, lack / reach, 0.0))
        z[:size] = np.clip(x + move, domain.lower[:size], domain.upper[:size])
    return z


def check_bare(instance: Instance, x: Array, clock: Clock) -> Checked:
    """The checker's word on a point that comes without multipliers."""
    given, x, feasible = x, completed(instance, x, clock), instance.feasible
    inside = np.clip(x, feasible.lower, feasible.upper)
    if not np.isfinite(instance.operator(inside)).all():
        # F may be undefined on a bound, or on the edge of a steep term.
        box, touching = Domain(feasible.lower, feasible.upper), inside == feasible.lower
        depth = ROUNDING**2 * np.abs(instance.start)
        inside = np.where(touching | (inside == box.upper), inward(box, inside, depth), inside)
        if (form := slack_form(instance)) is not None:
            inside = off_the_edge(form, inside)
        if not np.isfinite(instance.operator(inside)).all():
            return Checked(kkt_of(instance).extend(x), np.inf)
    return check(instance, _with_multipliers(instance, inside, clock), clock, given)


def _with_multipliers(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by the multipliers of a projected step from it: at an equilibrium, its own.

    Beside a pole, F(x) has lost its digits. The step is then a proximal one, and finds the slacks.
    """
    kkt, size, form = kkt_of(instance), len(x), slack_form(instance)
    z = kkt.extend(x)
    if kkt.size == size and form is None:
        return z
    system, force = system_of(instance), instance.operator(x)
    # A steep term's slope says nothing of how long a step should be, so F counts as constant.
    if form is not None:
        system = kkt.system(Affine(pull(x, 0 * x).matrix, force))
    scaling = Scaling.balanced(system, z, system.operator(z))
    stiffness = (scaling.force / scaling.unit)[:size]
    if form is None:
        step = kkt.system(Affine(pull(x, stiffness).matrix, force, x))
        return np.concatenate([x, Solver(clock).solve(step, z, is_warm=False)[0][size:]])
    w = form.extend(z)
    step = form.relaxed.plus(1.0, pull(w, np.r_[stiffness, np.zeros(len(w) - size)]))
    found, error = Solver(clock).solve(step, w)
    if not error <= DEFAULT_TOL:
        found = Solver(clock).solve(step, form.extend(kkt.extend(instance.anchor)), False)[0]
    return found


def completed(instance: Instance, x: Array, clock: Clock) -> Array:
    """x, followed by a game's hidden variables, from a proximal step."""
    size = instance.layout.size
    if len(x) == size:
        return x
    if instance.coupling is not None:
        return with_multipliers(instance.coupling, x, clock)
    system, z = system_of(instance), kkt_of(instance).extend(np.r_[x, instance.start[len(x) :]])
    return np.r_[x, with_hidden(system, z, np.arange(len(x)), clock)[len(x) : size]]


def force_on_bounds(instance: Instance, z: Array) -> Array:
    """G's rows of x at a solution z. Steep terms read the slacks of its witness."""
    size, form = instance.layout.size, slack_form(instance)
    if form is not None and (found := check(instance, z, Clock())).slacks is not None:
        return form.system.operator(np.concatenate([found.z, found.slacks, 0 * found.slacks]))[
            :size
        ]
    return instance.operator(z[:size]) + kkt_of(instance).force(z)


def residual_at(instance: Instance, x: Array) -> float:
    """The relative distance from x to an equilibrium, whatever the units."""
    return check_bare(instance.smooth() if instance.smooth else instance, x, Clock()).residual
