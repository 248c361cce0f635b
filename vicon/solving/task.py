"""What is to be solved, at the parameters' present values, and its form for the engines."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.engines.regularised import Candidate
from vicon.errors import ModelError
from vicon.numeric import points
from vicon.numeric.bilevel import Selection
from vicon.numeric.instance import Instance
from vicon.numeric.kkt import KKTForm, System, kkt_of, system_of
from vicon.numeric.operators import Sum
from vicon.numeric.sets import ConvexSet
from vicon.proofs.monotonicity import Structure, quick_structure, structure


@dataclass(frozen=True, eq=False)
class Task:
    """`outer` is a smooth objective, or with `limits` a VI that has those constraints of its own.

    `goal` is the objective as declared, if there is one. With kinks, `outer` is its epigraph game.
    """

    inner: Instance
    outer: Instance | None = None  # over the points that both levels allow
    limits: ConvexSet | None = None
    goal: Instance | None = None
    thorough: bool = True  # if not, the inner level gets only the quick proofs of monotonicity
    remark: str = ""  # for the result's message, if `inner` is not the model as it was declared

    @property
    def structure(self) -> Structure:
        """What is proved about the inner level's solutions."""
        return (structure if self.thorough else quick_structure)(self.inner)

    @property
    def has_objective(self) -> bool:
        return self.outer is not None and self.limits is None

    @property
    def size(self) -> int:
        return self.inner.layout.size

    @cached_property
    def variables(self) -> list[cp.Variable]:
        """The user's own, without those that stand for kinks."""
        levels = (self.inner,) if self.goal or self.outer is None else (self.inner, self.outer)
        held = (variable for level in levels for variable in level.declared)
        return list({variable.id: variable for variable in held}.values())

    @property
    def feasible(self) -> ConvexSet:
        return (self.outer or self.inner).feasible

    @cached_property
    def outer_kkt(self) -> KKTForm | None:
        if self.limits is None:
            return None
        # Bounds on variables that the inner level ignores need no multipliers.
        free, inner = np.isin(np.arange(self.size), self.inner.foreign), self.inner.feasible
        lower = np.where(free, self.limits.lower, inner.lower)
        return KKTForm(self.limits, (lower, np.where(free, self.limits.upper, inner.upper)))

    @cached_property
    def system(self) -> System:
        """The inner level. It is zero in the multipliers of the outer level's constraints."""
        system = system_of(self.inner)
        if self.outer_kkt is None:
            return system
        domain = system.domain.joined(self.outer_kkt.domain, self.size)
        own = np.arange(len(system.domain.lower))
        operator = Sum([(1.0, system.operator, own)], len(domain.lower))
        return replace(system, operator=operator, domain=domain)

    @property
    def outer_index(self) -> Array:
        """Where the outer level's own unknowns stand in z."""
        return np.r_[: self.size, kkt_of(self.inner).size : len(self.system.domain.lower)]

    @cached_property
    def selection(self) -> Selection | None:
        if self.outer is None:
            return None
        operator = self.outer.operator
        if self.outer_kkt is not None:
            operator = self.outer_kkt.system(operator).operator
        outer = Sum([(1.0, operator, self.outer_index)], len(self.system.domain.lower))
        proved = structure(self.inner)
        may_curve = not (proved.monotone or self.inner.operator.is_affine)
        return Selection(
            self.system, outer, kkt_of(self.inner), proved.invariants, may_curve, proved.monotone
        )

    @cached_property
    def proposals(self) -> list[Candidate]:
        """The evidence for the outer level that the engines have handed in, for the last check."""
        return []

    def cost(self, z: Array) -> float:
        """The objective, as something to minimise."""
        assert self.goal is not None
        return float(self.goal.cost_values(z[: self.goal.layout.size])[0])

    def value(self, z: Array) -> float:
        """The objective as declared, or NaN without one."""
        return np.nan if self.goal is None else self.goal.roles[0].sign * self.cost(z)

    def extend(self, z: Array) -> Array:
        """A whole z from x, or from the inner level's z."""
        x, kkt = z[: self.size], kkt_of(self.inner)
        inner = kkt.extend(x) if len(z) < kkt.size else z[: kkt.size]
        if self.outer_kkt is None:
            return inner
        return np.concatenate([inner, self.outer_kkt.extend(x)[self.size :]])

    def require_feasible(self) -> None:
        """Raise a ModelError if no point is feasible. Call it when a first attempt has failed."""
        for level in (self.inner, self.outer):
            if level is not None:
                level.require_feasible()

    def first_point(self, given: Mapping[Any, Any] | None) -> Array:
        """Where accelerated steps begin. On a single level they need no feasible point."""
        return self.inner.start if given is None and self.outer is None else self.start(given)

    def start(self, given: Mapping[Any, Any] | None) -> Array:
        """A feasible x at which both levels are defined, as near to the user's start as can be."""
        self.require_feasible()
        x = (self.outer or self.inner).anchor
        if given is not None:
            wanted = self.inner.layout.vector(given, "start")
            x = np.where(np.isnan(wanted), x, wanted)
        levels = [level for level in (self.inner, self.outer) if level is not None]
        needed = [level.operator for level in levels]
        needed += [guard for level in levels for guard in level.guards]
        if given is None and points.is_defined(needed, x):
            return x
        if (found := points.defined_point(self.feasible, needed, x)) is None:
            raise ModelError(
                "no feasible point was found at which both the model and the objective are finite. "
                "Add constraints that keep them inside their domains, or give start=."
            )
        return found

    def values(self, z: Array) -> dict[int, Array]:
        """The variables' and the parameters' values, by id."""
        outer = dict((self.goal or self.outer or self.inner).values)
        return outer | dict(self.inner.values) | self.inner.layout.values(z[: self.size])
