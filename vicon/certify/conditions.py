"""The equilibrium conditions of an affine model on a polyhedron, as a system with pairs.

The model is a system G(z) = J z + q over a box. Entry i solves it if G_i is zero, or positive with
z_i on its lower bound, or negative with z_i on its upper one. So a free entry gives an equation,
and an entry with one bound gives a signed row that is paired with that bound. An entry with two
bounds gets a further unknown b >= 0 for the force on the upper one: G_i + b >= 0 is paired with the
lower bound, and b with the upper.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import dense
from vicon.certify.branching import Complementarity
from vicon.certify.inexact import Inexact, identity, image
from vicon.certify.polytope import forgiven
from vicon.linear_program import LinearProgram
from vicon.numeric.jacobian import selection
from vicon.numeric.kkt import System
from vicon.tolerances import ROUNDING


def count_pairs(system: System) -> int:
    lower, upper = system.domain.lower, system.domain.upper
    return int(np.isfinite([lower, upper])[:, lower < upper].sum())


def conditions(system: System) -> Complementarity:
    """In the unknowns (z, b). G must be affine, and the domain a box."""
    lower, upper, operator = system.domain.lower, system.domain.upper, system.operator
    size, moving = len(lower), np.flatnonzero(lower < upper)
    zero = np.zeros(size)
    slopes = image(operator.jacobian(zero), identity(size))[moving]
    offsets = Inexact.of(operator(zero)[None], ROUNDING / 4 * operator.magnitude(zero)[None])
    levels = 0.0 - dense(offsets.value)[0, moving]
    has_lower, has_upper = np.isfinite([lower, upper])[:, moving]
    both = np.flatnonzero(has_lower & has_upper)
    program = LinearProgram.of(
        sparse.hstack([sparse.csr_array(slopes.value), selection(both, len(moving)).T]),
        row_lower=np.where(has_upper & ~has_lower, -np.inf, levels),
        row_upper=np.where(has_lower, np.inf, levels),
        lower=np.r_[lower, np.zeros(len(both))],
        upper=np.r_[upper, np.full(len(both), np.inf)],
    )
    rows = np.flatnonzero(has_lower | has_upper)
    first = np.r_[moving[rows], moving[both]]
    second = np.r_[program.size + rows, size + np.arange(len(both))]
    is_upper = np.r_[np.c_[~has_lower, ~has_lower][rows], np.tile([True, False], (len(both), 1))]
    program = replace(program, rounding=max(ROUNDING, forgiven(slopes)))
    return Complementarity(program, np.c_[first, second], is_upper, has_cost=False)
