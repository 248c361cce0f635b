"""Best responses in a game with kinks, each solved as a game of one player."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.formulation.declaration import Declaration
from vicon.interrupts import Clock
from vicon.numeric.instance import Instance, Role
from vicon.numeric.jacobian import selection
from vicon.numeric.program import Program
from vicon.solving.options import Options
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic.layout import Layout


def kinked_response(
    instance: Instance, number: int, x: Array, inside: Array
) -> tuple[float, Array | None]:
    """A player's regret at x, and x with their best response. `inside` is x made feasible."""
    role, feasible = instance.roles[number], instance.feasible
    assert instance.costs is not None
    cost = Program(instance.space, instance.costs.take(np.array([number])))
    own, rivals = cp.Variable(len(role.index)), inside.copy()
    rivals[role.index] = 0
    whole = selection(role.index, len(x)).T @ own + rivals
    others = {other.title for other in instance.roles} - {role.title}
    binding = [r.constraint for r in feasible.requirements if r.owner not in others]
    expression, *constraints = feasible.copies([role.expression, *binding], whole)
    alone = Declaration(
        Layout([(own, np.arange(own.size))]),
        [(constraint, role.title, 1.0) for constraint in constraints],
        [Role(role.title, np.arange(own.size), type(role.objective)(expression))],
        inside=inside[role.index],
    )
    outcome = attempt(Task(alone.smooth.instance()), Options(check=False, verbose=False), Clock())
    if outcome.x is None:
        return np.inf, None
    best = x.copy()
    best[role.index] = outcome.x[: own.size]
    regret = float(np.nan_to_num(cost(x)[0], nan=np.inf, posinf=np.inf) - cost(best)[0])
    return (regret, best) if regret > 0 else (0.0, best if outcome.is_solved else x)
