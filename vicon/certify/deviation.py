"""Whether a given point is an equilibrium, in the light of the players' deviations.

The check of a point shows that x is near a witness at which the first-order conditions hold. Where
a cost is not convex, that leaves room for a better move farther off. A deviation y_i refutes the
point if it gains at the witness, f_i(y_i, w_-i) < f_i(w), by more than rounding and the tolerance
explain. The gain at x itself would not do, since x may have been rounded for print.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, largest
from vicon.numeric.critical import CLEAR, Contact, row_errors
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System, system_of
from vicon.numeric.operators import Operator
from vicon.tolerances import DEFAULT_TOL, ROUNDING


def is_minimum(system: System, z: Array) -> bool:
    """Whether z meets the optimality conditions of the players' own problems.

    A row may miss by a share of its own terms, or by the rounding of the entries that it holds.
    """
    size, errors = system.size, row_errors(system, z)
    if not np.isfinite(errors).all():
        return False
    scales = np.r_[np.full(size, largest(z[:size])), np.zeros(len(z) - size)]
    noise = ROUNDING * (system.operator.jacobian(z).absolute @ scales) * (np.arange(len(z)) >= size)
    misses = errors * system.domain.uniform(system.operator.magnitude(z))
    return bool(((errors <= DEFAULT_TOL) | (misses <= system.domain.uniform(noise))).all())


def is_equilibrium(
    game: Instance, residual: float, tol: float, z: Array, y: Array, deviations: Operator
) -> bool:
    """`residual` and the whole witness z are from the check of the point.

    `deviations` maps y to the costs f_i(y_i, w_-i), where w is the witness's x.
    """
    if not residual <= tol:
        return False
    witness = z[: len(y)]
    gains = deviations(witness) - deviations(y)
    noise = CLEAR * (deviations.magnitude(witness) + deviations.magnitude(y))
    # The deviation may use a constraint's tolerance, at the price that the witness pays for it.
    smooth = game.smooth() if game.smooth else game
    sizes, force = Contact(system_of(smooth), z).sizes, smooth.operator(z[: smooth.layout.size])
    work = np.abs(force[: len(y)]) * (tol * np.abs(witness) + CLEAR * sizes[: len(y)])
    explained = game.roles.reduce(np.add, np.nan_to_num(work, posinf=0.0)) / game.roles.weights
    return not (gains > np.nan_to_num(noise, posinf=0.0) + explained).any()
