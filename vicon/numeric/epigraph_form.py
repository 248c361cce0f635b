"""The conic form of constraints with kinks, norms and running sums; see `symbolic/epigraphs.py`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, Matrix, boundaries
from vicon.backends.conic import Dims
from vicon.numeric.closed_forms import Ball
from vicon.numeric.conic_form import ConicForm, stacked
from vicon.numeric.polyhedron import Polyhedron
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.epigraphs import EpigraphReader
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph
from vicon.symbolic.layout import Layout
from vicon.tolerances import ROUNDING


def affine_map(graph: Graph, forms: Forms, size: int) -> tuple[Matrix, Array]:
    """The sparse matrix and the offset of affine forms in so many variables."""
    forms = graph.inline(forms)
    return forms.without_offsets().matrix(graph["u"], size), forms.offsets()


class EpigraphForm:
    """Constraints over (x, auxiliaries). A row in a single auxiliary becomes its bound."""

    def __init__(
        self, requirements: Sequence[Requirement], layout: Layout, values: Mapping[int, Any]
    ) -> None:
        self.requirements, self._size = requirements, layout.size
        self._reader = reader = EpigraphReader(layout, values)
        self._places = reader.add_all([requirement.constraint for requirement in requirements])

        def read(parts: Sequence[tuple[Forms, Any]]) -> tuple[Matrix, Array]:
            return affine_map(reader.graph, Forms.stack([part for part, _ in parts]), reader.size)

        counts = [len(forms) for forms, _ in reader.rows]
        equal = np.array([is_equality for _, is_equality in reader.rows], bool).repeat(counts)
        matrix, offset = read(reader.rows)
        self.linear = Polyhedron(matrix, -offset, equal, first=layout.size)
        self._cones = read(reader.cones)
        self._sizes = tuple(n for forms, n in reader.cones for _ in range(len(forms) // n))

    @cached_property
    def form(self) -> ConicForm:
        matrix, offset = self._cones
        rows = ConicForm.linear(self.linear, lambda duals: [[duals]])
        cones = ConicForm.free(-matrix, offset, Dims(second_order=self._sizes), lambda y: [[y]])
        both = stacked([rows, cones], matrix.shape[1])
        return replace(both, duals=lambda multipliers: self._duals(*both.duals(multipliers)))

    def _duals(self, rows: list[Array], cones: list[Array]) -> list[list[Any]]:
        found = []
        for requirement, dual in zip(self.requirements, self._places, strict=True):
            values = np.bincount(dual.entries, (cones if dual.in_cones else rows)[0][dual.places])
            constraint = requirement.constraint
            if isinstance(constraint, cp.SOC):
                height, inside = constraint.args
                table = values.reshape(height.size, -1)
                tails = table[:, 1:] if constraint.axis else table[:, 1:].T
                found.append([table[:, 0], tails.reshape(inside.shape)[()]])
            else:
                found.append([values.reshape(constraint.shape, order="F")[()]])
        return found

    @cached_property
    def _meanings(self) -> list[tuple[Matrix, Array, Callable[[Array], Array]]]:
        reader = self._reader
        return [(*affine_map(reader.graph, own, reader.size), f) for own, f in reader.meanings]

    def auxiliaries(self, x: Array) -> Array:
        """The values of the atoms that the auxiliaries stand for. They are feasible if x is."""
        y, known = np.concatenate([x, np.zeros(self._reader.size - len(x))]), len(x)
        for matrix, offset, meaning in self._meanings:
            values = meaning(matrix @ y + offset)
            y[known : known + len(values)] = values
            known += len(values)
        return y[len(x) :]

    def contains(self, x: Array) -> bool:
        y, linear = np.concatenate([x, self.auxiliaries(x)]), self.linear
        (matrix, offset), cones = self._cones, self.form.batch
        slack = matrix @ y + offset
        return bool(
            ((linear.lower <= y) & (y <= linear.upper)).all()
            and (linear.violation(y) <= ROUNDING).all()
            and (cones.least(slack) >= -ROUNDING * cones.greatest(np.abs(slack))).all()
        )

    @cached_property
    def balls(self) -> list[Ball] | None:
        """The constraints as balls, if each is norm(a * x[index] + b) <= number."""
        (matrix, offset), ends = self._cones, boundaries(np.array(self._sizes, int))
        counts = np.ones(len(offset), int)
        counts[ends[:-1]] = 0
        is_plain = matrix.shape[1] == self._size and not len(self.linear.rhs)
        if not is_plain or not np.array_equal(np.diff(matrix.indptr), counts):
            return None
        balls = []
        for head, stop in pairwise(ends):
            own = slice(matrix.indptr[head], matrix.indptr[stop])
            factors = matrix.data[own]
            if not len(factors) or np.ptp(np.abs(factors)) > 0:
                return None
            radius = offset[head] / abs(factors[0])
            balls.append(Ball(matrix.indices[own], -offset[head + 1 : stop] / factors, radius))
        return balls
