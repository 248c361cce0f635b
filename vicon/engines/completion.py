"""The hidden unknowns h, such as subgradients and multipliers, that go with a given point x.

A proximal step from x finds them if it stays at x. But where each player has prices of their own on
one kink or one constraint, the step has many solutions, and most move along a continuum of
equilibria. So the step is made monotone. With B the Jacobian of the rows of x in h, it solves

    G_x(x, h) + weight * d = 0,    G_h(x, h) - B' d = 0,

as a variational inequality in x + d and h, linearised in h. Its d is unique, and is zero exactly
if some h makes x a solution.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, largest
from vicon.engines.equilibrium import Solver
from vicon.engines.scaling import Scaling
from vicon.interrupts import Clock
from vicon.numeric.jacobian import assemble
from vicon.numeric.kkt import System
from vicon.numeric.operators import Affine, pull
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_LINEARISATIONS = 4  # in h, from a proximal step's values, unless G is affine


def with_hidden(system: System, z: Array, given: Array, clock: Clock) -> Array:
    """The end of a step from the `given` entries of z, with all other entries solved for."""
    scaling, every = Scaling.balanced(system, z), np.arange(len(z))
    is_given = np.isin(every, given)
    stiffness = is_given * scaling.force / scaling.unit

    def moved(point: Array) -> float:
        return largest(((point - z) / scaling.unit)[given])

    best = found = Solver(clock).solve(system.plus(1.0, pull(z, stiffness)), z, is_warm=False)[0]
    known, hidden = (sparse.diags_array(1.0 * at, format="csr") for at in (is_given, ~is_given))
    for _ in range(1 if system.operator.is_affine else _LINEARISATIONS):
        origin = np.where(is_given, z, found)
        if moved(best) <= ROUNDING or not np.isfinite(value := system.operator(origin)).all():
            break
        jacobian = system.operator.jacobian(origin)
        parts = [(1.0, jacobian.between(rows, hidden), every) for rows in (known, hidden)]
        matrix = assemble([*parts, (-1.0, parts[0][1].T, every)], len(z)).plus(stiffness)
        step = System(Affine(matrix, value, origin), system.domain, system.size)
        found, error = Solver(clock).solve(step, origin)
        if error > DEFAULT_TOL:
            break
        best = min(found, best, key=moved)
    return best
