"""Errors that take some work to trace to their cause."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.errors import ModelError
from vicon.numeric.sets import ConvexSet
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement


def undefined(
    sources: Sequence[tuple[cp.Expression, str]], values: Mapping[int, Any]
) -> ModelError:
    remedy = "at any feasible point tried. Add constraints that keep it inside its domain."
    for expression, where in sources:
        nodes = list(trees.walk([expression]))
        for node, value in zip(nodes, trees.evaluate(nodes, values), strict=True):
            if not np.isfinite(value).all():
                term = trees.describe(node)
                return ModelError(f"{where} has the term {term}, which is not finite {remedy}")
    return ModelError(f"F is not finite {remedy}")


def empty(feasible: ConvexSet) -> ModelError:
    """Name the owners and, where they are few, the smallest group of clashing constraints."""
    suspects: list[Requirement] = list(feasible.requirements)
    chunk, trials = len(suspects) // 2, 0
    while chunk and trials < 60:
        start = 0
        while start < len(suspects) and trials < 60:
            rest = suspects[:start] + suspects[start + chunk :]
            trials += 1
            if rest and feasible.subset(rest).is_empty:
                suspects = rest
            else:
                start += chunk
        chunk = 0 if chunk == 1 else (chunk + 1) // 2
    owners = list(dict.fromkeys(r.owner for r in suspects))
    lines = [f"  {trees.describe(r.constraint)}   ({r.owner})" for r in suspects[:8]]
    return ModelError(
        f"the feasible set is empty: no point meets the constraints of {' and '.join(owners[:4])}."
        + "".join(f"\n{line}" for line in lines)
        + ("\n  ..." if len(suspects) > 8 else "")
        + "\n  Relax or remove one of them."
    )
