"""Whether rounding hides where the equilibria lie.

A set of equilibria is exact for data that differ from the user's by rounding. That says little if
such data have quite another set. Two roads with times 1 + (x / 3e6)^4 and 1 + (y / 1e6)^4 share
100 trips as 75 to 25, yet in floating point both take the time 1 however the trips divide.

So a second exact solution is sought outside the set, along the direction in which G is flattest.
If there is one, no claim is made about a function that tells the two apart. A road network knows
its own leeway, and is asked instead.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import EPS, Array, Matrix, largest
from vicon.certify.active_set import active_set
from vicon.certify.polytope import Polytope
from vicon.engines.scaling import flat_directions
from vicon.numeric.instance import Leeway
from vicon.numeric.kkt import System
from vicon.numeric.sets import linear_map
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Space
from vicon.tolerances import ROUNDING, VERIFY_TOL

# A relative step that stays within ROUNDING means an error of VERIFY_TOL from the last digit alone.
_SHORTEST_STEP = VERIFY_TOL * ROUNDING / EPS


@dataclass(frozen=True, eq=False)
class _SecondSolution:
    x: Array
    step: Array  # from x, which is in the set, to an exact solution that is not

    def moves(self, rows: Matrix) -> bool:
        return bool((np.abs(rows @ self.step) > VERIFY_TOL * (abs(rows) @ np.abs(self.x))).any())


def second_solution(system: System, z: Array, polytope: Polytope) -> Leeway | None:
    """`z` is a solution in the set. An affine G cannot level off, so none is sought for it."""
    if system.operator.is_affine or system.is_black_box:
        return None
    start = np.random.default_rng(0).standard_normal((1, len(z)))
    (flat,) = flat_directions(system, z, start, held=polytope.coordinates)
    size, step = system.size, None
    if not (share := largest((flat / np.where(z != 0, z, 1.0))[: polytope.declared])):
        return None
    for length in np.geomspace(_SHORTEST_STEP, 0.5, 5) / share:
        exact = [
            s * flat for s in (length, -length) if active_set(system, z + s * flat, 1).is_exact
        ]
        if not exact:
            break
        step = exact[0]
    return None if step is None else _SecondSolution(z[:size], step[:size])


def is_hidden(leeway: Leeway | None, space: Space, forms: Forms | None) -> bool:
    """Whether the leeway can change these functions' ranges. Only linear ones are told apart."""
    if leeway is None:
        return False
    if forms is None or (space.graph.degrees(forms) > 1).any():
        return True
    return leeway.moves(linear_map(space, forms)[0])
