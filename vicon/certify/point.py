"""Whether a point is an equilibrium.

The equilibria are the x parts of the solutions z = (x, multipliers) of the KKT system: G(z) is zero
where z is off its bounds, and presses on a bound where z is on it. The evidence for a point x is a
witness z, and x passes if two things hold.

1. The witness is an exact solution for data that differ from the user's only by rounding. By the
   theorem of Oettli and Prager this is so if each row misses its condition by no more than the
   rounding of its own terms. No scaling enters, so the test is the same in all units.
2. x is within `tol` of the witness, relative to the size of each entry.

The first test is empty where rounding is itself large, so the witness is also refused if rounding
drowns the model there: beside a pole of F, under huge multipliers, or where F has levelled off.
Wrong evidence can therefore fail a good point, but cannot pass a bad one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.certify.cones import follows_asymptote, has_faint_constant, hidden_error
from vicon.certify.level import has_level_row, has_underflowed, is_level_along, level_of
from vicon.numeric.boosts import boosts_of
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System, kkt_of, system_of
from vicon.numeric.poles import pole_orders
from vicon.numeric.slacks import slack_form
from vicon.tolerances import DEFAULT_TOL, NEAREST_TO_POLE, ROUNDING, TINY, VERIFY_TOL

_ROW_ROUNDING = 16 * EPS  # of the data, and of a short row. Long sums add to it.
_STEP_ASIDE = 1e-3  # a relative move that leaves a pole, and changes smooth terms little
_FINEST_SHARE = 1e-3  # of an entry's magnitude; narrow bounds shrink its size no further than this
_BASE_LEVEL = 100  # times an entry's distance from its bound; a greater magnitude is a base level
_CONE_ROUNDING = 8  # a projection on a cone rounds this much more than a sum does


@dataclass(frozen=True, eq=False)
class Evidence:
    """What is handed in for a point. Nothing in it is trusted."""

    z: Array  # the witness
    slacks: Array | None = None  # its value of each sum inside a steep term, as in `SlackForm`
    depths: Array | None = None  # by how much log(s) lies below that of a slack that underflows
    flat: Array | None = None  # directions from z, as rows, in which G seems not to change
    sizes: Array | None = None  # with which its cones were made even, as in `Boosts`


def residual(instance: Instance, x: Array, evidence: Evidence) -> float:
    """The least `tol` at which the evidence shows x to be an equilibrium."""
    system, z = system_of(instance), evidence.z
    if evidence.slacks is not None and (form := slack_form(instance)) is not None:
        system, z = form.system, np.concatenate([z, evidence.slacks, 0 * evidence.slacks])
    hidden = 0.0
    if (boosts := boosts_of(instance)) is not None:
        sizes = np.ones(len(boosts.places)) if evidence.sizes is None else np.abs(evidence.sizes)
        system = system if evidence.sizes is None else boosts.system(system, sizes)
        hidden = min(hidden_error(boosts, z, sizes), 1.0)
    value, terms = system.operator(z), system.terms(z)
    if evidence.depths is not None and evidence.slacks is not None:
        # Beside a pole G grows without end, along its derivative in log(s).
        step = np.zeros(len(z))
        step[len(evidence.z) :][: len(evidence.depths)] = -np.maximum(evidence.depths, 0)
        step *= z * (z <= NEAREST_TO_POLE) * (pole_orders(system) >= 0)
        jacobian = system.operator.jacobian(z)
        value, terms = value + jacobian @ step, terms + jacobian.absolute @ np.abs(step)
    if not (np.isfinite(value).all() and np.isfinite(z).all() and np.isfinite(x).all()):
        return np.inf
    if not all((guard(evidence.z[: len(x)]) < np.inf).all() for guard in instance.guards):
        return np.inf  # log(s) has a derivative where s < 0, but no value
    misses = _misses(system, z, value, terms, _scales(instance, z, len(evidence.z)))
    error, rounding = largest(misses), _ROW_ROUNDING + EPS * np.sqrt(len(z))
    if system.is_black_box:
        # Its terms are hidden and its values may be noisy, so it gets a share of `tol` itself.
        error *= 100
    elif error > rounding:
        # A condition number of up to 1 / tol turns an error of tol² into one of tol.
        error = float(np.sqrt(error))
    is_tight = np.abs(value) <= (error + rounding) * terms
    if error < 1 and (
        _is_beside_pole(instance, z[: len(x)], rounding * terms[: len(x)])
        or _has_huge_multipliers(instance, evidence.z, terms, rounding)
        or _has_levelled_off(instance, system, z, evidence.flat, level_of(largest(misses)))
    ):
        return 1.0
    distance = _distance(system, x, z, np.where(is_tight, terms, 0.0), terms)
    return max(error if error > rounding else min(error, EPS), hidden, distance)


def _scales(instance: Instance, z: Array, count: int) -> Array:
    """For the first `count` entries, the largest of their kind: variables, prices, multipliers."""
    kinds = np.where(np.arange(count) < instance.layout.size, 0, 2)
    if instance.coupling is not None:
        kinds[instance.coupling.prices], kinds[instance.coupling.multipliers] = 1, 2
    return np.array([largest(z[:count][kinds == kind]) for kind in range(3)])[kinds]


def _misses(system: System, z: Array, value: Array, terms: Array, scales: Array) -> Array:
    """By what share of its terms each row misses. The entries that `scales` lacks are slacks."""
    misses = _row_misses(system.domain, z, value, terms)
    # A row in which everything is zero has no terms to measure by. So an entry that is below the
    # rounding of the largest of its kind may be read as zero, if that leaves nothing in the row;
    # and so may a constraint's constant that is as small, such as 0.3 - 0.1 - 0.2.
    operator, size, places = system.operator, system.size, np.arange(len(z))
    count, scale = len(scales), np.r_[scales, np.zeros(len(z) - len(scales))]
    if (
        largest(misses) > 4 * EPS
        and ((system.domain.lower <= z) & (z <= system.domain.upper)).all()
    ):
        cleared, slopes = z * (np.abs(z) > ROUNDING * scale), operator.jacobian(z).absolute
        noise = (
            ROUNDING * (slopes @ (scale * (places < size))) * (places >= size) * (places < count)
        )
        noise[slopes @ np.abs(cleared) > 0] = 0
        left = np.maximum(operator.magnitude(cleared), np.abs(operator(cleared)))
        misses[system.domain.uniform(left - noise) <= 0] = 0
    return misses


def _row_misses(domain: Domain, z: Array, value: Array, terms: Array) -> Array:
    force = value / np.maximum(terms, TINY)
    reach = (_ROW_ROUNDING + EPS * np.sqrt(len(z))) * np.abs(z) + NEAREST_TO_POLE
    on_lower, on_upper = z - domain.lower <= reach, domain.upper - z <= reach
    misses = np.where(np.where(force > 0, on_lower, on_upper), 0.0, np.abs(force))
    misses[(z < domain.lower) | (z > domain.upper)] = 1.0
    if domain.cones:
        # By Moreau's theorem, u and g lie in the cone with u'g = 0 exactly if u = project(u - g).
        at = domain.coned
        u = z[at] / np.maximum(domain.batch.greatest(np.abs(z[at])), TINY)
        misses[at] = np.abs(u - domain.batch.project(u - force[at])) / _CONE_ROUNDING
    return misses


def _is_beside_pole(instance: Instance, x: Array, rounding: Array) -> bool:
    """Whether the rows' rounding would show beside the terms that F has a short way off."""
    operator = instance.operator
    if operator.is_affine:
        return False
    aside = _STEP_ASIDE * x * np.random.default_rng(0).uniform(-1, 1, len(x))
    own = rounding > ROUNDING * operator.magnitude(x)  # the multipliers' terms are judged apart
    for point in (x + aside, x - aside, x + _STEP_ASIDE * (instance.start - x)):
        point = np.clip(point, instance.feasible.lower, instance.feasible.upper)
        terms = np.where(np.isnan(operator(point)), 0.0, operator.magnitude(point))
        if (own := own | (rounding <= DEFAULT_TOL * terms)).all():
            return False
    return True


def _has_huge_multipliers(instance: Instance, z: Array, terms: Array, rounding: float) -> bool:
    """Whether multipliers that cancel each other are so large that F is lost in their rounding.

    F must show either in the largest row or, whatever the units, in the duality gap z'G(z).
    """
    size, terms = instance.layout.size, terms[: len(z)].copy()
    own = instance.operator.magnitude(z[:size])
    if (coupling := instance.coupling) is not None:  # whose F holds multipliers and their rows too
        own = instance.operator.magnitude(
            np.where(np.isin(np.arange(size), coupling.multipliers), 0.0, z[:size])
        )
        for _, index in coupling.parts:
            own[index] = terms[index] = 0
    forces = np.fmin(own, terms[:size])
    if not forces.any() or rounding * largest(terms[:size]) <= VERIFY_TOL * largest(forces):
        return False
    return not rounding * (np.abs(z) @ terms) < VERIFY_TOL * (np.abs(z[:size]) @ forces)


def _has_levelled_off(
    instance: Instance, system: System, z: Array, flat: Array | None, level: float
) -> bool:
    """A G that can level off is taken to have, unless its flat directions are handed in."""
    if has_underflowed(system, z):
        return True
    if system.is_black_box:
        return False
    kkt, box = kkt_of(instance), Domain(instance.feasible.lower, instance.feasible.upper)
    if flat is None:
        return not system.operator.is_affine or has_faint_constant(kkt, z)
    return has_level_row(instance.operator, box, z[: system.size], instance.start, level) or any(
        is_level_along(system, z, way, level) or follows_asymptote(kkt, z, way)
        for way in filter(np.any, flat)
    )


def _distance(system: System, x: Array, z: Array, tight: Array, terms: Array) -> float:
    """The greatest relative difference between x and the witness. `tight` has the rows that bind.

    An entry's size is its magnitude or, if that is greater, the size at which it begins to matter
    in a binding row or in the duality gap. Bounds far from zero make the size smaller.
    """
    size, domain = len(x), system.domain
    if np.array_equal(x, witness := z[:size]):
        return 0.0
    # A row such as t >= x with t = x = 1e-15 holds only what is left of zeros, and sets no size.
    is_small = (np.abs(z) <= DEFAULT_TOL * largest(witness)) & (np.arange(len(z)) < size)
    is_small &= np.abs(z) * terms <= DEFAULT_TOL * largest(z * terms)
    if z[is_small].any():
        tight = np.where(system.operator.magnitude(z * ~is_small) == 0, 0.0, tight)
    weights = np.where(tight > 0, 1 / tight, 0.0)
    matters = 1 / (system.operator.jacobian(z).absolute.T @ weights)[:size]
    if gap := largest(z * terms):
        matters = np.fmin(matters, gap / terms[:size])
    width = np.where(domain.upper > domain.lower, domain.upper - domain.lower, np.inf)[:size]
    matters = np.where(
        np.isfinite(matters) & (gap > 0), matters, np.minimum(matters, largest(witness) or 1.0)
    )
    sizes = np.minimum(np.maximum(np.abs(witness), matters), width)
    if (centre := np.clip(0, domain.lower, domain.upper)).any():
        # A base level is no size. Measured from the bounds, the entries and their rows are smaller.
        slopes, extent = system.operator.jacobian(z).absolute, np.abs(z - centre)
        shifted = np.where(tight > 0, slopes @ extent, 0.0)
        reach = 1 / (slopes.T @ np.where(shifted > 0, 1 / shifted, 0.0))
        reach = np.maximum(extent, np.where(np.isfinite(reach), reach, 0.0))[:size]
        is_based = (centre[:size] != 0) & (reach > 0)
        sizes = np.where(is_based, np.minimum(sizes, _BASE_LEVEL * reach), sizes)
    return largest((x - witness) / np.maximum(sizes, _FINEST_SHARE * np.abs(witness) + TINY))
