"""Whether there is no equilibrium.

At a solution of the KKT system, G_i >= 0 wherever z_i has no upper bound, and G_i <= 0 wherever it
has no lower one. For an affine G these signs are a linear program. A Farkas vector for it proves
that there is no solution. If it is feasible and G is monotone, there is one (Cottle, Pang and
Stone, The Linear Complementarity Problem, Theorem 3.1.2).

For other systems there is only the observation that the iterates diverge. It counts if they follow
a ray on which the force never turns back, however far the ray is followed.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.linear_program import LinearProgram
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System
from vicon.tolerances import VERIFY_TOL

_LENGTHS = 10.0 ** np.r_[0:20:2, 20:101:10]  # multiples of the way at which a ray is sampled
_ASTRAY = 1e-2  # of a row's terms; iterates give their direction to about two digits


def sign_conditions(system: System) -> LinearProgram | None:
    """The signs that a solution needs, over z and G's aggregates; None unless they are linear."""
    domain, size = system.domain, len(system.domain.lower)
    if not system.operator.is_affine or domain.cones:
        return None
    jacobian, offset = system.operator.jacobian(np.zeros(size)), system.operator(np.zeros(size))
    matrix, count = jacobian.base, 0 if jacobian.left is None else jacobian.left.shape[1]
    if count:
        blocks = [[matrix, jacobian.left], [jacobian.right, -sparse.eye_array(count)]]
        matrix = sparse.block_array(blocks)
    zeros, free = np.zeros(count), np.full(count, np.inf)
    return LinearProgram.of(
        matrix,
        row_lower=np.r_[np.where(domain.upper == np.inf, -offset, -np.inf), zeros],
        row_upper=np.r_[np.where(domain.lower == -np.inf, -offset, np.inf), zeros],
        lower=np.r_[domain.lower, -free],
        upper=np.r_[domain.upper, free],
    )


def runs_away(instance: Instance, system: System, z: Array, way: Array) -> bool:
    """Whether nothing stops a point that goes on from z in this direction: no row, F or G.

    The direction comes from iterates, so a force below `VERIFY_TOL` of its terms is taken as none.
    """
    size, domain = system.size, system.domain
    ahead = np.where(way > 0, domain.upper, domain.lower)
    if not way[instance.declared_entries].any() or np.isfinite(ahead[way != 0]).any():
        return False
    for length in _LENGTHS:
        far = domain.project(z + length * way)
        if (instance.feasible.linear.violation(far[:size]) > _ASTRAY).any():
            return False
        for operator, count in ((instance.operator, size), (system.operator, len(z))):
            point, moving = far[:count], np.flatnonzero(way[:count])
            against = way[moving] @ operator(point)[moving]
            terms = np.abs(way[moving]) @ operator.magnitude(point)[moving]
            if against > VERIFY_TOL * terms or against == np.inf:
                return False
    return True
