"""From a user's start to the equilibrium that it points at.

A start gives x, or a part of it. Newton steps converge to any regular solution nearby, stable or
not, but only if they also have its multipliers and know which of its constraints bind. A proximal
step from x supplies both, as the solution z of the system

    G(z) + weight * (z - x),

whose second term acts only on the entries that were given. At an equilibrium it stays at x. Near
one, it lands on the right face for a range of weights, and that range depends on the model. So
ever weaker weights are tried, until a step nears a solution already found, or goes farther.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from vicon.arrays import Array
from vicon.engines.completion import with_hidden
from vicon.engines.equilibrium import Solver
from vicon.engines.newton import polish
from vicon.engines.scaling import Scaling, residual
from vicon.interrupts import Clock
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import System, kkt_of, system_of
from vicon.numeric.operators import pull
from vicon.solving.evidence import check_bare
from vicon.tolerances import DEFAULT_TOL, VERIFY_TOL

# In scaled units, where the first outweighs the Jacobian. The last are for forces that are small
# beside their terms, as where a large constant is added to all payoffs.
_WEIGHTS = 4 * 8.0 ** -np.arange(12)
_ARRIVED = 0.5  # of the way to a solution; steps that have no more left are on their way to it


def indicated_solution(
    instance: Instance, given: Mapping[Any, Any], feasible: Array, monotone: bool, clock: Clock
) -> Array | None:
    """The solution, with its multipliers, that is the start or else the nearest one found.

    `feasible` is the start after its move to a feasible point. A monotone model has no second
    isolated solution to be kept from, so there only an equilibrium itself counts.
    """
    wanted, system = instance.layout.vector(given, "start"), system_of(instance)
    is_given, declared = ~np.isnan(wanted), len(instance.declared_entries)
    # Values that were left out had to be guessed, and must not move those that were given.
    x = feasible if is_given.all() else np.where(is_given, wanted, feasible)
    z = system.domain.project(kkt_of(instance).extend(x))
    if not np.isfinite(system.operator(z)).all():
        z = kkt_of(instance).extend(feasible)
    is_given[list(instance.foreign)] = True
    start = _Start(system, z, np.flatnonzero(is_given), clock)
    if not is_given[:declared].all():
        x = np.where(is_given, x, with_hidden(system, z, start.given, clock)[: len(x)])
    if instance.coupling is not None:
        x = instance.coupling.with_states(x[:declared], ~is_given[:declared])
    checked = check_bare(instance, x[:declared], clock)
    if checked.residual <= VERIFY_TOL:
        return checked.z
    if monotone:
        return None
    found = [checked.z] if residual(system, checked.z) <= DEFAULT_TOL else []
    for step in start.proximal_steps():
        if found and start.has_passed(step, min(found, key=start.distance)):
            break
        solution, error = polish(system, step, clock, DEFAULT_TOL)
        found += [solution] if error <= DEFAULT_TOL else []
    return min(found, key=start.distance, default=None)


class _Start:
    """A point z of which only the entries `given` count."""

    def __init__(self, system: System, z: Array, given: Array, clock: Clock) -> None:
        self.system, self.z, self.given, self.clock = system, z, given, clock
        self.scaling = Scaling.balanced(self.system, z)

    def distance(self, z: Array) -> float:
        return self._length(z - self.z)

    def _length(self, move: Array) -> float:
        return float(np.linalg.norm((move / self.scaling.unit)[self.given]))

    def has_passed(self, step: Array, solution: Array) -> bool:
        """Whether a step has gone farther than the solution, or most of the way to it."""
        far = self.distance(solution)
        return self.distance(step) >= far or self._length(step - solution) <= _ARRIVED * far

    def proximal_steps(self) -> Iterator[Array]:
        """Ever longer ones. They end when one fails, or when they have come to rest."""
        stiffness = np.zeros(len(self.z))
        stiffness[self.given] = (self.scaling.force / self.scaling.unit)[self.given]
        spring, z, before = pull(self.z, stiffness), self.z, -np.inf
        for weight in _WEIGHTS:
            pulled = self.system.plus(weight, spring)
            z, error = Solver(self.clock).solve(
                pulled,
                z,
            )
            if error > DEFAULT_TOL or np.isclose(self.distance(z), before, DEFAULT_TOL, 0):
                return
            before = self.distance(z)
            yield z
