"""The best equilibrium of an affine model that is not monotone.

A linear or quadratic cost is minimised over the model's conditions by branch and bound. Any other
cost is minimised on each convex piece of the set in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, dense
from vicon.certify import optimum
from vicon.certify.inexact import Inexact, Unproved, identity, image
from vicon.certify.objective import Objective
from vicon.certify.optimum import Minimum
from vicon.certify.polytope import Polytope
from vicon.formulation.declaration import Declaration
from vicon.interrupts import Clock, Stop
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import selection
from vicon.selection.pairs import minimise
from vicon.selection.pieces import conditions_of, require_size
from vicon.selection.search import Found, Search, cut_off
from vicon.tolerances import ROUNDING

MOST_PAIRS = 500
_FAR = 100  # a factor by which the cost's rounding must shrink for the search to be made again
METHOD = "branch-and-bound"


def is_quadratic(goal: Instance) -> bool:
    assert goal.costs is not None
    return bool(goal.space.graph.degrees(goal.costs)[0] <= 2)


def over_conditions(instance: Instance, goal: Instance, known: Array | None, tol: float) -> Found:
    """`known` is an equilibrium with its multipliers. Raises `Unproved` past the size limit."""
    require_size(instance, MOST_PAIRS)
    conditions, size = conditions_of(instance), instance.layout.size
    problem, starts = conditions.problem, [] if known is None else [conditions.point(known)]
    # The cost is expanded about the point that leaves least to cancel.
    origins = [np.zeros(size), instance.start, *(z[:size] for z in starts)]
    origin = min(origins, key=lambda x: abs(goal.cost_values(x)[0]))
    objective = _objective(goal, origin, problem.program.size)
    best = minimise(problem, objective, tol, starts=starts)
    if best.z is not None and best.ray is None and best.ending is None:
        nearer = _objective(goal, best.z[:size], problem.program.size)
        if objective.error(best.z) > max(tol * abs(best.value), _FAR * nearer.error(best.z)):
            objective, best = nearer, minimise(problem, nearer, tol, starts=[best.z])
    if best.ray is not None:
        return Found(Minimum(None, -np.inf, is_proved=True), METHOD)
    bound = best.bound - ROUNDING * goal.cost_values.magnitude(objective.origin[:size])[0]
    if best.z is None:
        least = Minimum(None, np.inf, bound, best.is_proved)
    else:
        at = optimum.at_point(goal, best.z[:size])
        least = Minimum(at.x, at.cost, min(bound, at.bound), best.is_proved)
    return Found(least, METHOD, cut_off(least, best.ending), best.ending or "numerical_error", True)


def _objective(goal: Instance, x: Array, count: int) -> Objective:
    """The cost in all of `count` unknowns, expanded about x."""
    slope = Inexact.of(goal.operator(x)[None], ROUNDING / 4 * goal.operator.magnitude(x)[None])
    matrix = image(goal.operator.jacobian(x), identity(len(x)))
    place = selection(np.arange(len(x)), count)
    matrix = place.T @ sparse.csr_array((matrix + matrix.T).value / 2) @ place
    if not np.isfinite([cost := goal.cost_values(x)[0], abs(matrix).sum()]).all():
        raise Unproved("the objective is not finite")
    return Objective(dense(slope.value)[0] @ place, matrix, cost, x @ place)


def over_pieces(
    pieces: Sequence[Polytope],
    model: Declaration,
    goal: Instance,
    has_kinks: bool,
    clock: Clock,
    tol: float,
) -> Found:
    """The least of the pieces' minima. Raises `Unproved` if a piece gives no point."""
    if not pieces:
        return Found(Minimum(None, np.inf, np.inf, is_proved=True), METHOD)
    each: list[Found] = []
    for piece in pieces:
        search = Search(piece, model, clock, tol)
        try:
            found = search.minimise(goal, has_kinks) or search.locally(goal)
        except Stop as stop:
            if not each:
                raise
            best = min((found.minimum for found in each), key=lambda least: least.cost)
            doubt = "time ran out before all the pieces of the set were searched"
            return Found(Minimum(best.x, best.cost), METHOD, doubt, stop.status, True)
        if found is None or np.isnan(found.minimum.cost):
            raise Unproved("the objective could not be minimised on one of the pieces")
        if found.minimum.cost == -np.inf:
            return replace(found, method=METHOD)
        each.append(replace(found, minimum=optimum.with_error(goal, piece, found.minimum)))
    if (least := optimum.of_pieces([found.minimum for found in each])) is None:
        raise Unproved("the objective has no least value on one of the pieces")
    weakest = min(each, key=lambda found: found.minimum.is_proved)
    return replace(weakest, minimum=least, method=METHOD, has_hidden=True)
