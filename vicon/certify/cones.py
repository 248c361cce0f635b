"""What the rounding of an uneven cone can hide from the check of a point.

A cone's rows are checked to the rounding of its largest entry. That is enough if the slack s and
the multiplier m meet at their large entries, so that the terms of s'm = 0 are as large as their
rounding suggests. Otherwise the error is greater by the ratio of the two. Without a multiplier only
s matters, and it must lie in the cone once its diagonal is made even.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.numeric.boosts import Boosts
from vicon.tolerances import ROUNDING


def hidden_error(boosts: Boosts, z: Array, used: Array) -> float:
    """The relative error that may be left in z, a solution of the system with the sizes `used`."""
    greatest, sizes = boosts.cones.greatest, boosts.sizes(z)
    slack = boosts.is_diagonal * sizes / used
    multiplier = boosts.is_diagonal * np.abs(boosts.unrotated(z[boosts.places]))
    ratio = greatest(slack) * greatest(multiplier) / greatest(slack * multiplier)
    inside = boosts.cones.least(boosts.unrotated(boosts.weights(sizes) * boosts.slack(z)))
    return largest(np.where(greatest(multiplier) > 0, ROUNDING * ratio, np.minimum(inside, 0)))
