"""Whether a given point is an equilibrium, in the light of the players' deviations.

The check of a point shows that x is near a witness at which the first-order conditions hold. Where
a cost is not convex, that leaves room for a better move farther off. A deviation y_i refutes the
point if it gains at the witness, f_i(y_i, w_-i) < f_i(w), by more than rounding and the tolerance
explain. The gain at x itself would not do, since x may have been rounded for print.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.numeric.critical import CLEAR
from vicon.numeric.instance import Instance
from vicon.numeric.operators import Operator


def is_equilibrium(
    game: Instance, residual: float, tol: float, witness: Array, y: Array, deviations: Operator
) -> bool:
    """`residual` is from the check of the point. `deviations` maps y to the f_i(y_i, w_-i)."""
    if not residual <= tol:
        return False
    gains = deviations(witness) - deviations(y)
    noise = CLEAR * (deviations.magnitude(witness) + deviations.magnitude(y))
    # The deviation may use a constraint's tolerance, at the price that the witness pays for it.
    work = np.nan_to_num(np.abs(game.operator(witness) * witness), posinf=0.0)
    explained = tol * game.roles.reduce(np.add, work) / game.roles.weights
    return not (gains > np.nan_to_num(noise, posinf=0.0) + explained).any()
