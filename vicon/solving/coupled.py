"""Better proposals for a game with markets, states or generalised equilibria.

Its conditions are rarely monotone, even where the game is. A solution of the game with its states
eliminated, at common prices for the shared constraints, is then the surest candidate. And where
prices count only up to a factor, their level is held during the run, and is then replaced by one
that people can read. The checker decides on these points as on any other.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.engines.equilibrium import Solver
from vicon.interrupts import Clock
from vicon.numeric.cones import Domain
from vicon.numeric.instance import Coupling, Derived, Instance
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.kkt import system_of
from vicon.numeric.operators import Affine
from vicon.proofs.monotonicity import quick_structure
from vicon.solving.evidence import check_bare
from vicon.tolerances import DEFAULT_TOL, HUGE

_FACTOR = 2.0  # by which prices are scaled in the test of homogeneity; it causes no rounding


def monotone_part(instance: Instance) -> Instance | None:
    """The eliminated game, if it is proved monotone and its solutions are equilibria."""
    coupling = instance.coupling
    if coupling is None or not coupling.has_plain_form or quick_structure(instance).monotone:
        return None
    if (eliminated := coupling.eliminated()) is None or not eliminated.is_whole:
        return None
    game = eliminated.instance.smooth() if eliminated.instance.smooth else eliminated.instance
    return game if quick_structure(game).monotone else None


def lifted(instance: Instance, found: Array, clock: Clock) -> Array:
    """A solution of `monotone_part`, with its states and multipliers."""
    coupling = instance.coupling
    assert coupling is not None
    x, count = instance.start[: coupling.layout.size].copy(), len(coupling.roles.places)
    x[: count + len(coupling.prices)] = found[: count + len(coupling.prices)]
    return check_bare(instance, coupling.with_states(x, np.ones(len(x), bool)), clock).z


def _scaled(coupling: Coupling, x: Array, factor: float) -> Array:
    """x with its prices multiplied, and with states that follow."""
    x, size = x.copy(), coupling.layout.size
    x[coupling.prices] *= factor
    x[:size] = coupling.with_states(x[:size], np.ones(size, bool))
    return x


@Derived
def has_free_level(instance: Instance) -> bool:
    """Whether the prices seem to count only up to a factor. It is a hint, and never a claim."""
    coupling, feasible, operator = instance.coupling, instance.feasible, instance.operator
    if coupling is None or not len(prices := coupling.prices):
        return False
    bounds = np.r_[feasible.lower[prices], feasible.upper[prices]]
    if bounds[np.isfinite(bounds)].any():
        return False
    # Without the multipliers' terms, each row must keep its value or follow the prices.
    x = instance.start * (np.arange(instance.layout.size) < coupling.layout.size)
    x[prices] += x[prices] == 0
    x, doubled = _scaled(coupling, x, 1.0), _scaled(coupling, x, _FACTOR)
    rows = feasible.linear.rows
    pairs = [(operator(x), operator(doubled), operator.magnitude(x))]
    pairs += [(*(rows @ y - feasible.linear.rhs for y in (x, doubled)), abs(rows) @ np.abs(x))]
    return not any(
        (np.minimum(abs(there - here), abs(there - _FACTOR * here)) > DEFAULT_TOL * terms).any()
        for here, there, terms in pairs
    )


def at_fixed_level(instance: Instance, start: Array, solver: Solver) -> Iterator[Array]:
    """Candidates for an economy whose price level is free.

    Newton steps would take all its prices to zero. So each excess supply gets the further term
    (its size) (the level - 1), which by Walras's law vanishes at a solution. The run starts from
    the players' responses to prices at which all the goods' endowments are worth the same.
    """
    assert instance.coupling is not None
    system, prices, z = system_of(instance), instance.coupling.prices, start.copy()
    idle = z[: system.size] * (np.arange(system.size) >= len(instance.coupling.roles.places))
    sizes = instance.operator.magnitude(idle)[prices]
    is_endowed = (sizes > 0) & (sizes < HUGE)
    sizes = np.where(is_endowed, sizes, np.median(sizes[is_endowed]) if is_endowed.any() else 1.0)
    z[prices] = np.where(system.domain.upper[prices] > 0, 1, -1) / sizes
    lower, upper = system.domain.lower.copy(), system.domain.upper.copy()
    lower[prices] = upper[prices] = z[prices]
    responses = replace(system, domain=Domain(lower, upper, system.domain.cones))
    tries = solver.attempt(responses, z, is_warm=False)
    z = next((point for point, error in tries if error <= solver.tol), z)
    spread = selection(prices, len(z))
    force, level = sizes @ spread, 1 / (len(prices) * z[prices]) @ spread
    thin = sparse.csr_array(force[:, None]), sparse.csr_array(level[None])
    pull = Affine(Jacobian(sparse.csr_array((len(z), len(z))), *thin), -force)
    for point, error in solver.attempt(system.plus(1.0, pull), z, is_warm=False):
        if error <= solver.tol:
            yield point


def normalised(instance: Instance, z: Array, total: float, clock: Clock) -> Array | None:
    """The same equilibrium with prices that add up to `total`, if their level is free."""
    coupling = instance.coupling
    if coupling is None or not (has_free_level(instance) and z[coupling.prices].any()):
        return None
    x = _scaled(coupling, z, total / np.abs(z[coupling.prices]).sum())
    checked = check_bare(instance, x[: coupling.layout.size], clock)
    return checked.z if checked.residual <= DEFAULT_TOL else None
