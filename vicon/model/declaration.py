"""A model read into a graph, once, and bound to its parameters' values for each solve."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import Array, dense
from vicon.errors import ModelError
from vicon.numeric import points
from vicon.numeric.instance import Instance, Role
from vicon.numeric.operators import BlackBox, Operator, Sum
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet
from vicon.symbolic import expand, trees
from vicon.symbolic.constraints import Requirement, classify, implied_by
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import LINEAR
from vicon.symbolic.layout import Layout, entry_name
from vicon.symbolic.reader import Reader, Space, require_numbers

Function = Callable[[Array], Any]

OBJECTIVE = "the objective"  # the title of the role that selects

MOST_SYMBOLIC_ROWS = 2000  # of operator()
MOST_SYMBOLIC_COLUMNS = 200  # of jacobian()
MOST_SYMBOLIC_TERMS = 100_000


class Declaration:
    """F is given by exactly one of `roles` (a game), `parts` (a VI) and `functions` (a callable).

    `constraints` holds (constraint, owner, the weight of the owner's cost). It is None for an
    objective, which takes its set from another declaration.
    """

    def __init__(
        self,
        layout: Layout,
        constraints: Iterable[tuple[cp.Constraint, str, float]] | None,
        roles: Sequence[Role] = (),
        parts: Sequence[tuple[cp.Expression, Array]] = (),
        functions: tuple[Function, Function | None] | None = None,
    ) -> None:
        self.layout, self.roles, self.parts, self.functions = layout, roles, parts, functions
        self.reader = reader = Reader(layout)
        implied = [
            classify(reader, constraint, f"the attributes of {variable.name()}", implied=True)
            for variable in (() if constraints is None else layout.variables.values())
            for constraint in implied_by(variable)
        ]
        # Each expression of F with its name in messages.
        self.sources = [
            (role.expression, OBJECTIVE if role.title == OBJECTIVE else f"the cost of {role.title}")
            for role in roles
        ]
        names = layout.names([index[0] for _, index in parts])
        self.sources += [(e, f"F at {name}") for (e, _), name in zip(parts, names, strict=True)]
        self.rows = Forms.stack([reader.read(*source) for source in self.sources])
        self.costs = self.rows.scale(np.array([role.sign for role in roles])) if roles else None
        self.requirements = [classify(reader, *item) for item in constraints or ()] + implied
        self.parameters = trees.parameters(root for root, _ in self._roots())
        self._instance: Instance | None = None

    def _roots(self) -> list[tuple[Any, str]]:
        held = [(r.constraint, f"a constraint of {r.owner}") for r in self.requirements]
        return self.sources + held

    @cached_property
    def forms(self) -> Forms:
        """F, with parameters as symbols."""
        if self.functions is not None:
            raise ModelError(
                "a VI made by from_callable has no formula. Declare it with VI({...})."
            )
        if self.costs is None:
            return self.rows
        owners = np.zeros(self.layout.size, int)
        for number, role in enumerate(self.roles):
            owners[role.index] = number
        weighted = self.costs.scale(np.array([role.weight for role in self.roles]))
        return gradient(self.reader.graph, weighted, self.reader.inputs, owners)

    def parameter_values(self) -> dict[int, Array]:
        values = {}
        for parameter in self.parameters:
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

    def instance(self) -> Instance:
        """The model at its parameters' present values; the same object while they stay."""
        values, last = self.parameter_values(), self._instance
        if last is None or not same_values(values, last.values):
            self._instance = last = self.bind(values, self.layout)
        return last

    def bind(self, values: Mapping[int, Any], layout: Layout) -> Instance:
        """The model over a layout that may hold more variables. F is zero in those."""
        return self.place(self.feasible(values, layout), values)

    def feasible(self, values: Mapping[int, Any], layout: Layout) -> ConvexSet:
        feasible = ConvexSet(self.requirements, self.reader, Space(layout.size), layout, values)
        if feasible.is_empty:
            raise _empty(feasible)
        return feasible

    def place(self, feasible: ConvexSet, values: Mapping[int, Any]) -> Instance:
        """The model's operator over a given set, in that set's space."""
        space, layout = feasible.space, feasible.layout
        place = self.layout.within(layout)
        operator: Operator
        if self.functions is None:
            forms = self.reader.bind(self.forms, space, layout, values)
            operator = Program(space, forms.group(place, layout.size))
        else:
            (variable,) = self.layout.variables.values()
            bounds = feasible.lower[place], feasible.upper[place]
            box = BlackBox(*self.functions, variable.shape, *bounds)
            operator = Sum([(1.0, box, place)], layout.size)
        costs = None if self.costs is None else self.reader.bind(self.costs, space, layout, values)
        # log(x) has the derivative 1 / x, which is finite where the cost is not.
        needed = [operator] if costs is None else [operator, Program(space, costs)]
        middle = points.centre(feasible.lower, feasible.upper)
        anchor = points.defined_point(feasible, needed, middle)
        if anchor is None:
            raise self._undefined(layout.values(feasible.project(middle)) | dict(values))
        roles = [Role(r.title, place[r.index], r.objective, r.weight) for r in self.roles]
        parts = [(expression, place[index]) for expression, index in self.parts]
        return Instance(layout, space, values, feasible, operator, anchor, roles, costs, parts)

    def _undefined(self, values: Mapping[int, Any]) -> ModelError:
        remedy = "at any feasible point tried. Add constraints that keep it inside its domain."
        for expression, where in self.sources:
            nodes = list(trees.walk([expression]))
            for node, value in zip(nodes, trees.evaluate(nodes, values), strict=True):
                if not np.isfinite(value).all():
                    term = trees.describe(node)
                    return ModelError(f"{where} has the term {term}, which is not finite {remedy}")
        return ModelError(f"F is not finite {remedy}")

    def symbolic(self) -> tuple[list[sp.Expr], list[sp.Symbol]]:
        """F's entries and x's entries in SymPy."""
        forms, graph, size = self.forms, self.reader.graph, self.layout.size
        used = graph.reachable(forms.nodes)
        terms = len(forms.nodes) + len(graph.definitions(used[graph["kind"][used] == LINEAR]).nodes)
        if size > MOST_SYMBOLIC_ROWS or terms > MOST_SYMBOLIC_TERMS:
            raise ModelError(
                f"F has {size} entries and {terms} terms; formulas are written out up to "
                f"{MOST_SYMBOLIC_ROWS} entries and {MOST_SYMBOLIC_TERMS} terms. solve() and "
                "check_monotonicity() need no formula, and work at any size."
            )
        names, nodes = self.layout.names(), [self.reader.inputs]
        for slot, inputs in self.reader.slots:
            text = slot.name() if isinstance(slot, cp.Parameter) else trees.describe(slot)
            names += [entry_name(text, slot.shape, k) for k in range(slot.size)]
            nodes.append(inputs)
        symbols = expand.symbols(names)
        inputs_of = dict(zip(np.concatenate(nodes).tolist(), symbols, strict=True))
        return expand.expand(graph, forms, inputs_of), symbols[:size]


def same_values(values: Mapping[int, Array], others: Mapping[int, Array]) -> bool:
    return all(np.array_equal(value, others[key]) for key, value in values.items())


def _empty(feasible: ConvexSet) -> ModelError:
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
