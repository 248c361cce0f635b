"""What the rounding of an uneven cone can hide from the check of a point.

A cone's rows are checked to the rounding of its largest entry. That is enough if the slack s and
the multiplier m meet at their large entries, so that the terms of s'm = 0 are as large as their
rounding suggests. Otherwise the error is greater by the ratio of the two. Without a multiplier only
s matters, and it must lie in the cone once its diagonal is made even.

A constant can also be lost beside a large entry: at x = 1e8, t = x passes for t = norm([1, x]). The
only lines on the boundary of a second-order cone are its rays. So a direction that seems flat, and
makes such a cone grow while one of its entries stays, follows an asymptote and holds no solution.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.numeric.boosts import Boosts
from vicon.numeric.kkt import KKTForm
from vicon.tolerances import ROUNDING

_EVEN_ENOUGH = 100 * ROUNDING  # an error that counts as the rounding of an ordinary cone
_FAINT = 1e-3  # of a cone's first entry; the square of a smaller share may be lost
_GROWING = 1e-3  # the least relative growth of a cone that is more than a direction's error


def hidden_error(boosts: Boosts, z: Array, used: Array) -> float:
    """The relative error that may be left in z, a solution of the system with the sizes `used`."""
    greatest, sizes = boosts.cones.greatest, boosts.sizes(z)
    slack = boosts.is_diagonal * sizes / used
    multiplier = boosts.is_diagonal * np.abs(boosts.unrotated(z[boosts.places]))
    ratio = greatest(slack) * greatest(multiplier) / greatest(slack * multiplier)
    inside = boosts.cones.least(boosts.unrotated(boosts.weights(sizes) * boosts.slack(z)))
    error = largest(np.where(greatest(multiplier) > 0, ROUNDING * ratio, np.minimum(inside, 0)))
    return 0.0 if error <= _EVEN_ENOUGH else error


def hidden_in_selection(kkt: KKTForm, z: Array, d: Array) -> float:
    """The same for a selection, in which the cones also bear the outer level's multipliers d."""
    if not kkt.domain.cones:
        return 0.0
    boosts, outer = Boosts(kkt), z.copy()
    outer[boosts.places], even = d[boosts.places], np.ones(len(boosts.places))
    return min(max(hidden_error(boosts, z, even), hidden_error(boosts, outer, even)), 1.0)


def _faint_constants(kkt: KKTForm, z: Array) -> Array:
    """Which entries of second-order cones with a multiplier are faint, and hold a constant."""
    form = kkt.feasible.conic
    at, y, greatest = form.batch.entries, z[: form.matrix.shape[1]], form.batch.greatest
    slack, constants = np.abs(form.rhs - form.matrix @ y)[at], np.abs(form.rhs[at])
    is_priced = greatest(np.abs(z[kkt.conic_rows][at])) > 0
    is_round = np.arange(len(at)) < sum(form.dims.second_order)
    is_constant = (constants > 0) & (slack > constants / 2)
    return is_round & is_priced & is_constant & (slack < _FAINT * greatest(slack))


def has_faint_constant(kkt: KKTForm, z: Array) -> bool:
    return bool(kkt.domain.cones and _faint_constants(kkt, z).any())


def follows_asymptote(kkt: KKTForm, z: Array, flat: Array) -> bool:
    if not has_faint_constant(kkt, z):
        return False
    form, count = kkt.feasible.conic, kkt.feasible.conic.matrix.shape[1]
    at, greatest = form.batch.entries, form.batch.greatest
    slack = np.abs(form.rhs - form.matrix @ z[:count])[at]
    change = np.abs(form.matrix @ flat[:count])[at]
    growth = greatest(change) / greatest(slack)
    stays = (growth > _GROWING) & (change < growth * slack / 2)
    return bool((_faint_constants(kkt, z) & stays).any())
