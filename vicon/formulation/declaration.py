"""A model read into a graph, once, and bound to its parameters' values for each solve."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense
from vicon.errors import ModelError
from vicon.formulation import faults
from vicon.formulation.kinks import Epigraph, Survey
from vicon.formulation.ownership import assigned
from vicon.formulation.smoothing import SmoothGame
from vicon.numeric import points
from vicon.numeric.instance import OBJECTIVE, Family, Instance
from vicon.numeric.operators import BlackBox, Opaque, Operator, Sum
from vicon.numeric.program import Program
from vicon.numeric.roles import Group, Role, Roles
from vicon.numeric.sets import ConvexSet, centre
from vicon.symbolic import trees
from vicon.symbolic.constraints import implied_by
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, require_numbers
from vicon.symbolic.requirements import Held, classify_all

Function = Callable[[Array], Any]


class Declaration:
    """F is given by exactly one of `roles` (a game), `parts` (a VI) and `functions` (a callable).

    `constraints` holds (constraint, owner, the weight of the owner's cost), beside those that the
    groups among the roles bring. It is None for an objective, which takes its set from another
    declaration. `inside` is a feasible x, if one is known. `plain` is the declaration with kinks
    of which this one is the smooth form. `names` are what messages call the parts. The variables
    whose ids are in `unbound` are free of their attributes.
    """

    def __init__(
        self,
        layout: Layout,
        constraints: Iterable[tuple[cp.Constraint, str, float | Array]] | None,
        roles: Sequence[Role | Group] = (),
        parts: Sequence[tuple[cp.Expression, Array]] = (),
        functions: tuple[Function, Function | None] | None = None,
        inside: Array | None = None,
        plain: Declaration | None = None,
        names: Sequence[str] | None = None,
        unbound: Collection[int] = (),
    ) -> None:
        self.inside, self.plain, self.has_set = inside, plain, constraints is not None
        self._survey = Survey()
        self.roles = roles if isinstance(roles, Roles) else Roles(roles)
        groups = self.roles.groups
        self.has_kinks = self._survey.finds_kinks(self.roles.expressions)
        self.layout, self.parts, self.functions = layout, parts, functions
        self.reader = reader = Reader(layout, kinks=self.has_kinks)
        attributes = [
            (constraint, f"the attributes of {variable.name()}", 1.0)
            for variable in (() if constraints is None else layout.variables.values())
            if variable.id not in unbound
            for constraint in implied_by(variable)
        ]
        implied = classify_all(reader, attributes, implied=True)
        # Each expression of F with its name in messages.
        self.sources = [
            (g.expression, OBJECTIVE if g.title == OBJECTIVE else f"the cost of {g.title}")
            for g in groups
        ]
        if names is None:
            names = [f"F at {name}" for name in layout.labelled([index[0] for _, index in parts])]
        self.sources += [(e, name) for (e, _), name in zip(parts, names, strict=True)]
        # Where a smooth form does the solving, the costs with kinks are read only on demand.
        if not self.has_kinks or plain is not None:
            self.rows  # noqa: B018 (faults show at once)
        held = [(c, g.title, g.weights[0]) for g in groups for c in g.constraints]
        own, others = classify_all(reader, held), classify_all(reader, list(constraints or ()))
        self.requirements = assigned(own, self.roles, reader) + others + implied
        self.parameters = trees.parameters(root for root, _ in self._roots())
        self._instance: Instance | None = None
        self._family = Family()
        self.declared: list[cp.Variable] = list((plain or self).layout.variables.values())
        self.epigraphs: list[Epigraph] = []
        self.smooth = self._without_kinks() if self.has_kinks and plain is None else self

    def _without_kinks(self) -> Declaration:
        """The game in which each convex kink is an epigraph."""
        game = SmoothGame(self.roles, self.layout, self._survey)
        self.epigraphs = game.epigraphs
        if not game.opponents and self.roles.title(0) == OBJECTIVE:
            return self
        groups, held = game.players + game.opponents, self.stated + game.held
        return Declaration(game.layout, held, groups, inside=self.inside, plain=self)

    def _roots(self) -> list[tuple[Any, str]]:
        held = [(r.constraint, f"a constraint of {r.owner}") for r in self.requirements]
        return self.sources + held

    @cached_property
    def rows(self) -> Forms:
        """The entries of the sources."""
        return self.reader.read_all(self.sources)

    @cached_property
    def costs(self) -> Forms | None:
        return self.rows.scale(self.roles.signs) if self.roles else None

    @cached_property
    def forms(self) -> Forms:
        """F, with parameters as symbols."""
        if self.functions is not None:
            raise ModelError(
                "a VI made by from_callable has no formula. Declare it with VI({...})."
            )
        if self.costs is None:
            return self.rows
        weighted, owners = self.costs.scale(self.roles.weights), self.roles.owners(self.layout.size)
        return gradient(self.reader.graph, weighted, self.reader.inputs, owners)

    @cached_property
    def _shifts(self) -> set[int]:
        """The ids of the parameters that only add to F: they leave its Jacobian and X alone."""
        if self.functions is not None or self.has_kinks or self.plain is not None:
            return set()
        graph = self.reader.graph
        terms = graph.summands(self.forms)
        if self.costs is not None:  # whose other terms may have a domain
            own = graph.summands(self.costs)
            terms = np.r_[terms, own[graph.degrees(Forms.of(own)) > 2]]
        inside = np.zeros(len(graph), bool)
        inside[graph.reachable(terms[graph["varies"][terms]])] = True
        held = [slot for slot, nodes in self.reader.slots if inside[nodes].any()]
        held += [requirement.constraint for requirement in self.requirements]
        return {p.id for p in self.parameters} - {p.id for p in trees.parameters(held)}

    def parameter_values(self, only: Sequence[cp.Parameter] | None = None) -> dict[int, Array]:
        values = {}
        for parameter in self.parameters if only is None else only:
            if (value := trees.value_of(parameter)) is None:
                where = next(
                    where
                    for root, where in self._roots()
                    if any(p is parameter for p in trees.parameters([root]))
                )
                raise ModelError(
                    f"the parameter {parameter.name()}, in {where}, has no value. "
                    "Set its .value before solving."
                )
            require_numbers(value, f"the parameter {parameter.name()}", infinite=True)
            values[parameter.id] = dense(value).copy()
        return values

    def instance(self, values: Mapping[int, Any] | None = None) -> Instance:
        """The model at its parameters' values; the same object while they stay.

        A callable may read anything, so nothing is kept about it from one call to the next.
        """
        values = self.parameter_values() if values is None else values
        values, last = {p.id: values[p.id] for p in (self.plain or self).parameters}, self._instance
        if last is None or self.functions is not None or not same_values(values, last.values):
            new = self.bind(values, self.layout)
            if last is not None:
                changed = {k for k, v in values.items() if not np.array_equal(v, last.values[k])}
                twin = (last.twin or last) if changed and changed <= self._shifts else None
                new = replace(new, guess=self._family.solution, twin=twin)
            self._instance = new
            return new
        return last

    def bind(self, values: Mapping[int, Any], layout: Layout) -> Instance:
        """The model over a layout that may hold more variables. F is zero in those."""
        return self.place(self.feasible(values, layout), values)

    def feasible(self, values: Mapping[int, Any], layout: Layout) -> ConvexSet:
        self.rows  # noqa: B018 (which space serves depends on the parameters that they hold)
        feasible = ConvexSet(
            self.requirements, self.reader, self.reader.space(layout), layout, values
        )
        if self.inside is None:
            faults.require_consistent(feasible)
        return feasible

    def place(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Instance:
        """The model's operator over a given set, in that set's space."""
        space, layout = feasible.space, feasible.layout
        place = self.layout.within(layout)
        operator: Operator
        if self.functions is None:
            forms = self.reader.bind(self.forms, space, layout, values)
            operator = Program(space, forms.group(place, layout.size))
            operator = Opaque(operator) if self.has_kinks else operator
        else:
            (variable,) = self.layout.variables.values()
            bounds = feasible.lower[place], feasible.upper[place]
            box = BlackBox(*self.functions, variable.shape, *bounds)
            operator = Sum([(1.0, box, place)], layout.size)
        costs = None if self.costs is None else self.reader.bind(self.costs, space, layout, values)
        parts = [(expression, place[index]) for expression, index in self.parts]
        plain = partial(self.plain.instance, values) if self.plain and self.plain.has_set else None
        smooth = None if self.smooth is self else partial(self.smooth.instance, values)
        domain = self._domain(feasible, values)
        return Instance(
            layout=layout,
            space=space,
            values=values,
            feasible=feasible,
            operator=operator,
            find_anchor=cache(partial(self._anchor, feasible, values, operator, domain or costs)),
            require_points=cache(partial(self._require_points, feasible)),
            roles=self.roles.placed(place),
            costs=costs,
            parts=parts,
            find_plain=plain,
            smooth=smooth,
            declared=self.declared,
            domain=domain,
            family=self._family,
            foreign=np.flatnonzero(np.bincount(place, minlength=layout.size) == 0),
        )

    def _domain(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Forms | None:
        """See `Instance.domain`."""
        return None

    @property
    def written(self) -> Declaration:
        """The model whose F the user means, where this one only holds its conditions."""
        return self

    def planner(self) -> Declaration:
        """The VI with F = 0 on the same set. Every feasible point is one of its equilibria."""
        size = self.layout.size
        zero = [(cp.Constant(np.zeros(size)), np.arange(size))]
        return Declaration(self.layout, self.stated, parts=zero)

    @property
    def stated(self) -> list[Held]:
        """The constraints, without those that the variables' attributes imply."""
        return [(r.constraint, r.owner, r.weight) for r in self.requirements if not r.implied]

    def _require_points(self, feasible: ConvexSet) -> None:
        if self.inside is None:
            faults.require_points(feasible)

    def _anchor(
        self,
        feasible: ConvexSet,
        values: Mapping[int, Any],
        operator: Operator,
        costs: Forms | None,
    ) -> Array:
        """A feasible point at which F and the costs are finite."""
        # log(x) has the derivative 1 / x, which is finite where the cost is not.
        needed = [operator] if costs is None else [operator, Program(feasible.space, costs)]
        near = None
        if self.inside is not None:
            near = np.r_[self.inside, centre(feasible.lower, feasible.upper)[len(self.inside) :]]
        # With kinks, F may be undefined on all of a thin set, and the smooth form does not mind.
        anchor = points.defined_point(feasible, needed, near)
        if anchor is None and self.has_kinks:
            anchor = points.defined_point(feasible, needed[1:], near)
        if anchor is None:
            raise faults.undefined(
                self.sources, feasible.layout.values(feasible.middle) | dict(values)
            )
        return anchor


def same_values(values: Mapping[int, Array], others: Mapping[int, Array]) -> bool:
    return all(np.array_equal(value, others[key]) for key, value in values.items())
