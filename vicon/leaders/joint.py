"""Both levels' conditions in one space, in which the chosen parameters are unknowns too.

With the followers' constraints c(x, p) <= 0 and their multipliers lam, the unknown is
w = (x, lam, p). An equilibrium at p that the leader's constraints allow satisfies

    F(x, p) + c'(x, p)' lam = 0,    0 <= lam  complementary to  -c(x, p) >= 0,    g(x, p) <= 0.

Rows of c and g may be equations, and such a row's multiplier is free. Here x goes on past the
followers' own entries, with a variable for each maximum: see maxima.py.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, flat
from vicon.errors import ModelError
from vicon.leaders.leader import Leader, Row, row_of
from vicon.leaders.maxima import Maxima
from vicon.numeric.program import Program
from vicon.numeric.sets import linear_map
from vicon.sensitivity.unknowns import NotSmooth, Unknowns
from vicon.symbolic import trees
from vicon.symbolic.atoms import inner_product
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.leaves import is_callback
from vicon.symbolic.reader import Space

MOST_PAIRS = 2000  # beyond so many, neither global search has a prospect of ending


class Block(NamedTuple):
    """Rows that are at most zero, or zero where `is_equality`."""

    forms: Forms
    is_equality: Array

    @staticmethod
    def stack(parts: list[tuple[Forms, bool]]) -> Block:
        marks = np.array([is_equality for _, is_equality in parts], bool)
        counts = np.array([len(forms) for forms, _ in parts], int)
        return Block(Forms.stack([forms for forms, _ in parts]), marks.repeat(counts))


class Joint:
    """`stationarity`, `held` (c), `limits` (g) and `cost` are forms over w.

    What has no formula, such as a semidefinite cone, is left out, and `is_complete` is then False.
    The rows that remain still hold at every allowed equilibrium.
    """

    def __init__(self, leader: Leader, values: Mapping[int, Array]) -> None:
        self.leader, model = leader, leader.followers.smooth
        self._is_opaque = bool(leader.chosen) and any(map(is_callback, leader.parameters))
        self.is_complete, self._has_domains = not self._is_opaque, False
        maxima = Maxima(leader.chosen)
        conic = self._conic_rows(maxima)
        cost = leader.expression
        # A distance has the same minima as its square, which is smooth and may be quadratic.
        self.is_squared = leader.sign > 0 and isinstance(cost, cp.Pnorm) and cost.original_p == 2
        cost = cp.sum_squares(cost.args[0]) if self.is_squared else leader.sign * cost
        cost = maxima.rewritten(cost, True)
        limits = [(maxima.rewritten(g, True), is_equality) for g, is_equality in leader.rows]
        self._maxima = maxima.found
        layout = model.layout.extended(maximum.variable for maximum in self._maxima)
        self._plain = plain = Unknowns(layout, 0, leader.chosen, values)

        exact = [maximum for maximum in self._maxima if maximum.is_exact]
        own = conic + [(row, False) for maximum in self._maxima for row in maximum.rows]
        held = Block.stack(self._declared_rows() + [(self._read(g), equal) for g, equal in own])
        # The last rows are those of the exact maxima. Each acts on its own variable alone.
        bounded = [layout.index[maximum.variable.id][maximum.entries] for maximum in exact]
        owners = np.concatenate([np.full(len(held.forms) - sum(map(len, bounded)), -1), *bounded])
        is_kept = plain.space.graph.inline(held.forms).offsets() != -np.inf  # as x <= inf is not
        held = Block(held.forms.take(np.flatnonzero(is_kept)), held.is_equality[is_kept])
        self._bounded = owners[is_kept & (owners >= 0)]
        # How many entries of x, and how many rows of c, are the model's own.
        self.own_size = layout.size - sum(maximum.variable.size for maximum in exact)
        self.own_rows = len(held.forms) - len(self._bounded)
        forces = [Forms.constant(np.full(m.variable.size, m.is_exact)) for m in self._maxima]
        operator = Forms.stack([self._operator(), *forces])
        read = Block.stack([(self._read(g), is_equality) for g, is_equality in limits])
        objective = self._read(cost)

        n, m = layout.size, len(held.forms)
        self.size = n + m + leader.size
        self.x, self.multipliers, self.p = np.split(np.arange(self.size), [n, n + m])
        self.space = Space(self.size)
        self.held = Block(self._carried(held.forms), held.is_equality)
        self.limits = Block(self._carried(read.forms), read.is_equality)
        self.cost, self.operator = self._carried(objective), self._carried(operator)

    def _conic_rows(self, maxima: Maxima) -> list[Row]:
        """The followers' constraints that the model keeps as cones, as rows where possible."""
        rows = []
        for requirement in self.leader.followers.smooth.requirements:
            if requirement.kind == "conic":
                try:
                    expression, is_equality = row_of(requirement.constraint)
                except ModelError:
                    self.is_complete = False
                    continue
                rows.append((maxima.rewritten(expression, False), is_equality))
        written = [row for row, _ in rows] + [row for m in maxima.found for row in m.rows]
        self._has_domains = not all(row.is_affine() for row in written)
        return rows

    def _declared_rows(self) -> list[tuple[Forms, bool]]:
        model = self.leader.followers.smooth
        parts = [(r.rows.forms, r.is_equality) for r in model.requirements if r.kind != "conic"]
        parts += [(r.domain, False) for r in model.requirements if r.domain is not None]
        if not self._is_opaque:
            with suppress(NotSmooth):
                block = Block.stack(parts)
                forms = self._plain.carry(model.reader, block.forms)
                kinds = (False, True)
                return [(forms.take(np.flatnonzero(block.is_equality == k)), k) for k in kinds]
        self.is_complete = False
        return []

    def _operator(self) -> Forms:
        model = self.leader.followers.smooth
        if model.functions is None and not self._is_opaque:
            with suppress(NotSmooth):
                return self._plain.carry(model.reader, model.forms)
        self.is_complete = False
        return Forms.constant(np.zeros(model.layout.size))

    def _read(self, expression: cp.Expression) -> Forms:
        """Its entries, or zeros if it has no formula."""
        if not (self._is_opaque and any(map(is_callback, trees.parameters([expression])))):
            with suppress(NotSmooth):
                return self._plain.read([expression])
        self.is_complete = False
        return Forms.constant(np.zeros(expression.size))

    def _carried(self, forms: Forms) -> Forms:
        old, images = self._plain.space, Forms.of(self.space.inputs[np.r_[self.x, self.p]])
        return old.graph.replay(forms, self.space.graph, old.inputs, images)

    @cached_property
    def stationarity(self) -> Forms:
        """F + c' lam"""
        inputs, size, graph = self.space.inputs, len(self.x), self.space.graph
        own, others = np.split(inputs[self.multipliers], [self.own_rows])
        total = self.operator - Forms.of(others).group(self._bounded, size)
        if not len(own):
            return total
        weighted = inner_product(graph, Forms.of(own), self.held.forms.part(0, len(own)))
        forces = gradient(graph, weighted, inputs[: self.own_size])
        return total + forces.group(np.arange(self.own_size), size)

    @cached_property
    def program(self) -> Program:
        """The cost, g, c and the stationarity rows, in that order."""
        parts = [self.cost, self.limits.forms, self.held.forms, self.stationarity]
        return Program(self.space, Forms.stack(parts))

    @cached_property
    def places(self) -> list[Array]:
        """Where g, c and the stationarity rows stand among the rows of `program`."""
        ends = np.cumsum([1, len(self.limits.forms), len(self.multipliers), len(self.x)])
        return np.split(np.arange(ends[-1]), ends[:-1])[1:]

    def degrees(self, forms: Forms) -> Array:
        return self.space.graph.degrees(forms)

    @cached_property
    def is_affine(self) -> bool:
        """Whether the followers' conditions are affine in x and p together."""
        forms = Forms.stack([self.operator, self.held.forms])
        return self.is_complete and not self._has_domains and bool(all(self.degrees(forms) <= 1))

    @cached_property
    def obstacle(self) -> str | None:
        """What keeps the global search from applying, if anything does."""
        if not self.is_complete:
            return "some part of the problem has no formula that can be differentiated"
        own = Forms.stack([self.operator, self.held.forms.part(0, self.own_rows)])
        if self._has_domains or (self.degrees(own) > 1).any():
            both = " and the chosen parameters together" if self.leader.chosen else ""
            return f"the equilibrium conditions are not affine in the variables{both}"
        if not self.is_affine:
            return "the objective or a constraint has a kink between pieces that are not linear"
        if (self.degrees(self.limits.forms) > 1).any():
            return "a constraint of the Problem is not linear"
        if self.degrees(self.cost)[0] > 2:
            return "the objective is neither linear nor quadratic"
        if (pairs := int((~self.held.is_equality).sum())) > MOST_PAIRS:
            return f"it has {pairs:,} complementary pairs, and at most {MOST_PAIRS:,} are searched"
        return None

    def linear(self, block: Block) -> tuple[Matrix, Array, Array]:
        """A block's affine rows as a matrix over w, with their lower and upper limits."""
        rows = np.flatnonzero(self.degrees(block.forms) <= 1)
        matrix, offset = linear_map(self.space, block.forms.take(rows))
        return (
            sparse.csr_array(matrix),
            np.where(block.is_equality[rows], -offset, -np.inf),
            -offset,
        )

    @cached_property
    def cost_gradient(self) -> Program:
        return Program(self.space, gradient(self.space.graph, self.cost, self.space.inputs))

    def point(self, x: Array, p: Array, values: Mapping[int, Array]) -> Array:
        """The w for an equilibrium, with zero for the multipliers."""
        hidden = trees.evaluate([maximum.value for maximum in self._maxima], values)
        return np.concatenate([x, *map(flat, hidden), np.zeros(len(self.multipliers)), p])
