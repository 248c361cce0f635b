"""Rosen's weights: multipliers of the players' costs that make a game monotone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vicon.numeric.instance import Instance
from vicon.numeric.program import Program


def reweighted(instance: Instance, weights: Sequence[float]) -> Instance:
    """The game with each player's cost multiplied by a weight, on top of the role's own."""
    key = ("reweighted", *map(float, weights))
    made = instance.cache.setdefault("reweighted", {})
    if key not in made:
        operator = instance.operator
        assert isinstance(operator, Program)
        factors, roles = np.ones(operator.size), []
        for role, weight in zip(instance.roles, weights, strict=True):
            factors[role.index] = weight
            roles.append(replace(role, weight=role.weight * float(weight)))
        scaled = Program(operator.space, operator.forms.scale(factors))
        shared = {name: instance.cache[name] for name in ("region",) if name in instance.cache}
        made[key] = replace(instance, operator=scaled, roles=roles, cache=shared)
    return made[key]
