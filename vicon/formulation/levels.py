"""Putting an outer level on top of a model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.formulation.declaration import Declaration
from vicon.numeric.instance import OBJECTIVE, Instance, Role
from vicon.numeric.sets import ConvexSet


def declare_objective(inner: Declaration, objective: cp.Minimize | cp.Maximize) -> Declaration:
    layout = inner.smooth.layout
    return Declaration(layout, None, roles=[Role(OBJECTIVE, np.arange(layout.size), objective)])


def two_levels(
    inner: Declaration, outer: Declaration, values: Mapping[int, Any]
) -> tuple[Instance, Instance, ConvexSet]:
    """A bilevel VI on one x: the inner level, the outer one, and the outer level's own set."""
    layout = inner.layout.extended(outer.layout.variables.values())
    same = layout.size == inner.layout.size
    instance = inner.instance(values) if same else inner.bind(values, layout)
    limits = ConvexSet(outer.requirements, outer.reader, instance.space, layout, values)
    declared = [r for r in (*inner.requirements, *outer.requirements) if not r.implied]
    both = Declaration(layout, [(r.constraint, r.owner, r.weight) for r in declared])
    return instance, outer.place(both.feasible(values, layout), values), limits
