"""Better proposals for a game with markets, states or generalised equilibria.

Its conditions are rarely monotone, even where the game is. A solution of the game with its states
eliminated, at common prices for the shared constraints, is then the surest candidate. And where
prices count only up to a factor, the engines leave them at an arbitrary level, which is replaced by
one that people can read. The checker decides on both, as on any other point.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.interrupts import Clock
from vicon.numeric.instance import Instance
from vicon.proofs.monotonicity import quick_structure
from vicon.solving.evidence import check_bare
from vicon.tolerances import DEFAULT_TOL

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


def normalised(instance: Instance, z: Array, total: float, clock: Clock) -> Array | None:
    """The same equilibrium with prices that add up to `total`, if their level is free."""
    coupling = instance.coupling
    if coupling is None or not total or not (level := np.abs(z[coupling.prices]).sum()):
        return None

    def scaled(x: Array, factor: float) -> Array:
        x, size = x.copy(), coupling.layout.size
        x[coupling.prices] *= factor
        x[:size] = coupling.with_states(x[:size], np.ones(size, bool))
        return x

    # Without the multipliers' terms, each row must keep its value or follow the prices.
    size, operator = coupling.layout.size, instance.operator
    x = scaled(instance.start * (np.arange(instance.layout.size) < size), 1.0)
    here, there, terms = operator(x), operator(scaled(x, _FACTOR)), operator.magnitude(x)
    misses = np.minimum(np.abs(there - here), np.abs(there - _FACTOR * here))
    if (misses > DEFAULT_TOL * terms).any():
        return None
    checked = check_bare(instance, scaled(z, total / level)[:size], clock)
    return checked.z if checked.residual <= DEFAULT_TOL else None
