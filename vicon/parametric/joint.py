"""The parameters as further unknowns, which take any value in their box but do not move.

F(., p) is monotone for every p if v'J(x, p)v >= 0 at all pairs (x, p), for the directions v that
change x alone. The rules prove just that for one player's variables, with the rivals' standing
still. Here x plays that player, and p the rivals.

The pairs (x, p) must lie in a convex set. A constraint that is convex in both stays as it is. Any
other is relaxed or left out, since what is monotone on a set is so on its parts.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.numeric import points
from vicon.numeric.instance import Instance
from vicon.numeric.intervals import Enclosure
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet
from vicon.parametric.box import Box
from vicon.parametric.coefficients import Functions, linear_terms
from vicon.parametric.dependence import Dependence
from vicon.proofs.bounds.decomposition import decomposition_of
from vicon.proofs.bounds.region import Region, region_of
from vicon.proofs.lower_bound import LowerBound
from vicon.proofs.proof import prove
from vicon.proofs.refutation.witness import Witness, search_of
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.forms import ONE, Forms


def jointly_convex(constraint: cp.Constraint, stand_ins: dict[int, Any]) -> cp.Constraint | None:
    """The constraint with variables in place of parameters, by id, if it is then convex."""

    def swapped(node: Any) -> Any:
        return stand_ins.get(node.id) if trees.is_a(node, cp.Parameter) else None

    try:
        (copy,) = trees.substitute([constraint], swapped)
    except (TypeError, ValueError):  # an exponent or the like, which must be a constant
        return None
    is_kept = not any(p.id in stand_ins for p in trees.parameters([copy]))
    return copy if is_kept and copy.is_dcp() and all(map(trees.keeps_meaning, copy.args)) else None


class Joint:
    """The model over (x, unknowns), for the parameters in one box."""

    def __init__(self, dependence: Dependence, box: Box) -> None:
        self.dependence, self.box, self.size = dependence, box, dependence.size
        self.low, self.high = dependence.bounds(box)
        self.moving = np.arange(self.size)
        # With a parameter's own id, a variable gives it its value in the user's expressions.
        self.stand_ins = {
            p.id: cp.Variable(p.shape, name=p.name(), var_id=p.id) for p in box.parameters
        }
        self.is_exact = True  # until a constraint is relaxed

    @cached_property
    def declaration(self) -> Declaration:
        """The set of the pairs (x, p), with no F."""
        model = self.dependence.declaration
        unknowns = [*self.stand_ins.values()]
        unknowns += [cp.Variable(node.size) for node in self.dependence.functions]
        everything = cp.hstack([cp.vec(unknown, "F") for unknown in unknowns])
        held = [everything >= self.low, everything <= self.high]
        fixed = self.box.values(self.box.low)
        images = {
            key: unknown
            if self.box.is_free[self.box.places[key]].any()
            else cp.Constant(fixed[key])
            for key, unknown in self.stand_ins.items()
        }
        layout = model.layout.extended(unknowns)
        # A variable's own bounds may hold parameters, so a plain twin takes its place.
        twins = {
            key: cp.Variable(v.shape, name=v.name(), var_id=key)
            for key, v in model.layout.variables.items()
            if any(p.id in images for p in trees.parameters([v]))
        }
        layout.variables |= twins
        for requirement in model.requirements:
            (constraint,) = trees.substitute(
                [requirement.constraint],
                lambda node: twins.get(node.id) if trees.is_a(node, cp.Variable) else None,
            )
            if (kept := jointly_convex(constraint, images)) is not None:
                held.append(kept)
            else:
                self.is_exact = False
                held += self._relaxed(requirement, layout.variables)
        zero = [(cp.Constant(np.zeros(layout.size)), np.arange(layout.size))]
        return Declaration(layout, [(c, "the model", 1.0) for c in held], parts=zero)

    def _relaxed(self, requirement: Requirement, variables: dict[int, Any]) -> list[cp.Constraint]:
        """For linear rows a(p)'x + c(p) <= 0, those that hold with each term at its least."""
        dependence, layout = self.dependence, self.dependence.declaration.layout
        if requirement.kind != "linear":
            return []
        rows = dependence.read(requirement.rows.forms)
        rows = Forms.stack([rows, -rows]) if requirement.is_equality else rows
        if (terms := linear_terms(dependence, rows)) is None:
            return []
        keys, place = np.unique(terms.row * (self.size + 1) + terms.column, return_inverse=True)
        entries = Forms.collect(place, terms.node, terms.coef, len(keys))
        if (ends := Functions(dependence, entries).bounds(self.box)) is None:
            return []
        (row, column), (low, high) = np.divmod(keys, self.size + 1), ends
        signs = np.append(self._signs, 1)[column]  # the last column holds the constants
        least = np.where((signs > 0) | (low == high), low, np.where(signs < 0, high, np.nan))
        matrix = sparse.csr_array((least, (row, column)), (len(rows), self.size + 1))
        matrix = matrix[np.setdiff1d(np.arange(len(rows)), row[~np.isfinite(least)])]
        x = cp.hstack([*(cp.vec(variables[key], "F") for key in layout.index), 1])
        order = np.concatenate([*layout.index.values(), [self.size]])
        return [matrix[:, order] @ x <= 0] if matrix.shape[0] else []

    @cached_property
    def _signs(self) -> Array:
        """1 or -1 for the entries of x to which the constraints without p give a sign; else 0."""
        dependence, model = self.dependence, self.dependence.declaration
        held = [r for r in model.requirements if not dependence.holds_free(r.constraint)]
        values = {**dependence.values, **self.box.values(self.box.centre)}
        space = model.reader.space(model.layout)
        low, high = Region(ConvexSet(held, model.reader, space, model.layout, values)).box
        return np.where(low >= 0, 1, np.where(high <= 0, -1, 0))

    @cached_property
    def _set(self) -> Instance:
        # A rule that asked for the value of one of these parameters would learn nothing.
        unset = self.box.values(np.where(self.box.is_free, np.nan, self.box.low))
        return self.declaration.bind({**self.dependence.values, **unset}, self.declaration.layout)

    @property
    def region(self) -> Region:
        return region_of(self._set)

    def require_points(self) -> None:
        self._set.require_points()

    def _placed(self, forms: Forms) -> Forms:
        space, is_free = self._set.space, self.low < self.high
        x, unknowns = np.split(space.inputs, [self.size])
        unknown = Forms.of(np.where(is_free, unknowns, ONE), np.where(is_free, 1.0, self.low))
        return self.dependence.rebuilt(forms, space.graph, Forms.of(x), unknown)

    @cached_property
    def instance(self) -> Instance:
        dependence, model, base = self.dependence, self.dependence.declaration, self._set
        rows = self._placed(dependence.F).group(self.moving, base.layout.size)
        needed = [Program(base.space, rows)]
        costs = None if dependence.costs is None else self._placed(dependence.costs)
        needed += [] if costs is None else [Program(base.space, costs)]
        found = replace(
            base,
            operator=needed[0],
            find_anchor=cache(partial(_anchor, base.feasible, needed)),
            roles=model.roles,
            costs=costs,
            parts=(),
            foreign=np.arange(self.size, base.layout.size),
        )
        return region_of.share(base, found)

    def _has_plain_powers(self) -> bool:
        """Whether no negative number is raised to a power that is whole for some p in the box."""
        dependence, graph = self.dependence, self.dependence.graph
        costs = [] if dependence.costs is None else [dependence.costs]
        if not (powers := dependence.powers(Forms.stack([dependence.F, *costs]))):
            return True
        nodes, space = np.concatenate(powers), self._set.space
        args = self._placed(Forms.of(np.concatenate([graph["u"][nodes], graph["v"][nodes]])))
        roots, factors = space.graph.factor(args)
        box = (end[:, None] for end in self.region.box)
        ends = np.hstack([end[roots] for end in Enclosure(space, roots)(*box)]) * factors[:, None]
        bases, exponents = np.split(np.sort(ends, axis=1), 2)
        return bool(((bases[:, 0] >= 0) | (np.ceil(exponents[:, 0]) > exponents[:, 1])).all())

    def proof(self) -> LowerBound | None:
        if not self._has_plain_powers():
            return None
        decomposition = decomposition_of(self.instance)
        assert decomposition is not None
        return prove(decomposition, self.moving)

    def witness(self, thorough: bool) -> Witness | None:
        """Two points (x, p) with the same p. They may lie outside a set that was relaxed."""
        search = search_of(self.instance, self.moving)
        return search.result if thorough else search.quick_result


def _anchor(feasible: ConvexSet, needed: list[Program]) -> Array:
    if (found := points.defined_point(feasible, needed, None)) is None:
        raise ModelError("F is not finite at any feasible point tried.")
    return found
