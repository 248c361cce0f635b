"""Errors that take some work to trace to their cause."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.certify.emptiness import is_contradictory, proves_empty
from vicon.errors import ModelError
from vicon.interrupts import Stop
from vicon.numeric.sets import ConvexSet
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement

# The search for fewer clashing constraints tests so many subsets, with so many variables in all.
_MOST_TRIALS, _MOST_TRIAL_VARIABLES = 60, 1_000_000


def undefined(
    sources: Sequence[tuple[cp.Expression, str]], values: Mapping[int, Any]
) -> ModelError:
    remedy = "at any feasible point tried. The constraints must leave room inside its domain."
    for expression, where in sources:
        nodes = list(trees.walk([expression]))
        for node, value in zip(nodes, trees.evaluate(nodes, values), strict=True):
            if not np.isfinite(value).all():
                term = trees.describe(node)
                return ModelError(f"{where} has the term {term}, which is not finite {remedy}")
    is_game = any(not where.startswith("F at") for _, where in sources)
    return ModelError(f"{'the slope of a cost' if is_game else 'F'} is not finite {remedy}")


def require_consistent(feasible: ConvexSet) -> None:
    """Raise a ModelError if the set is empty at sight."""
    if _is_contradictory(feasible):
        raise _empty(feasible, list(feasible.requirements), _is_contradictory)


def require_points(feasible: ConvexSet) -> None:
    """Raise a ModelError if the set can be proved empty. Without a proof, nothing is said."""
    require_consistent(feasible)
    if (farkas := _certificate(feasible)) is None:
        return
    # The constraints that the certificate uses have dual values, apart from the domains of atoms.
    held = [r for kind in ("linear", "conic", "smooth") for r in feasible.of_kind(kind)]
    form = feasible.programs.form
    duals = dict(zip(held, form.duals(form.rotation @ farkas), strict=True))
    used = [r for r in feasible.requirements if any(np.any(value) for value in duals[r])]
    is_enough = used and _is_empty(feasible.subset(used))
    raise _empty(feasible, used if is_enough else list(feasible.requirements), _is_empty)


def _is_contradictory(feasible: ConvexSet) -> bool:
    own = feasible.epigraphs
    return is_contradictory(feasible.linear) or bool(own and is_contradictory(own.linear))


def _certificate(feasible: ConvexSet) -> Array | None:
    """A checked Farkas vector for the set's conic form."""
    if feasible.likely_point is None:
        for proposal in feasible.programs.proposals():
            if proposal.farkas is not None and proves_empty(
                feasible.programs.form, proposal.farkas
            ):
                return proposal.farkas
    return None


def _is_empty(feasible: ConvexSet) -> bool:
    return _is_contradictory(feasible) or _certificate(feasible) is not None


def _fewer(
    feasible: ConvexSet, suspects: list[Requirement], is_empty: Callable[[ConvexSet], bool]
) -> list[Requirement]:
    """Leave out ever smaller runs of the constraints, as long as the rest are proved to clash."""
    chunk, trials = len(suspects) // 2, min(_MOST_TRIALS, _MOST_TRIAL_VARIABLES // feasible.size)
    while chunk and trials:
        start = 0
        while start < len(suspects) and trials:
            rest, trials = suspects[:start] + suspects[start + chunk :], trials - 1
            try:
                if rest and is_empty(feasible.subset(rest)):
                    suspects = rest
                else:
                    start += chunk
            except Stop:  # the time is up, but the set is known to be empty
                return suspects
        chunk = 0 if chunk == 1 else (chunk + 1) // 2
    return suspects


def _empty(
    feasible: ConvexSet, suspects: list[Requirement], is_empty: Callable[[ConvexSet], bool]
) -> ModelError:
    """Name the owners and, where they are few, the smallest group of clashing constraints."""
    suspects = _fewer(feasible, suspects, is_empty)
    owners = list(dict.fromkeys(r.owner for r in suspects))
    lines = [f"  {trees.describe(r.constraint)}   ({r.owner})" for r in suspects[:8]]
    return ModelError(
        f"the feasible set is empty: no point meets the constraints of {' and '.join(owners[:4])}."
        + "".join(f"\n{line}" for line in lines)
        + ("\n  ..." if len(suspects) > 8 else "")
        + "\n  Relax or remove one of them."
    )
