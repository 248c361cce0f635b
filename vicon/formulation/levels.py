"""Putting an outer level on top of a model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.formulation.declaration import Declaration
from vicon.numeric.instance import OBJECTIVE, Instance, Role
from vicon.numeric.sets import ConvexSet


def declare_objective(inner: Declaration, objective: cp.Minimize | cp.Maximize) -> Declaration:
    layout = inner.smooth.layout
    return Declaration(layout, None, roles=[Role(OBJECTIVE, np.arange(layout.size), objective)])


def two_levels(
    inner: Declaration,
    outer: Declaration,
    values: Mapping[int, Any],
    further: Sequence[cp.Constraint] = (),
) -> tuple[Instance, Instance, ConvexSet]:
    """A bilevel VI on one x: the inner level, the outer one, and the outer level's own set.

    The `further` constraints join that set, and may hold the variables of either level.
    """
    layout = inner.layout.extended(outer.layout.variables.values())
    same = layout.size == inner.layout.size
    instance = inner.instance(values) if same else inner.bind(values, layout)
    own = outer
    if further:
        own = Declaration(layout, _held(outer) + [(c, "the Problem", 1.0) for c in further])
    limits = ConvexSet(own.requirements, own.reader, instance.space, layout, values)
    both = Declaration(layout, _held(inner) + _held(own))
    return instance, outer.place(both.feasible(values, layout), values), limits


def _held(level: Declaration) -> list[tuple[cp.Constraint, str, float | Array]]:
    return [(r.constraint, r.owner, r.weight) for r in level.requirements if not r.implied]
