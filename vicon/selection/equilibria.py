"""What `VI.equilibria()` returns."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.backends.threads import numerics
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.optimum import degrees
from vicon.certify.polytope import Polytope
from vicon.certify.status import HIDDEN
from vicon.certify.vertices import MOST_VERTICES, TooMany
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, points
from vicon.errors import ModelError, warn
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock
from vicon.numeric.jacobian import selection
from vicon.numeric.program import Program
from vicon.numeric.sets import linear_map
from vicon.selection.choose import Selector
from vicon.selection.explicit import constraints_on, equilibrium_set, leeway_of
from vicon.selection.leeway import is_hidden
from vicon.selection.ranges import linear_ends
from vicon.selection.vertices import extreme_points
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.reader import Reader, UnsupportedAtom


class Equilibria(Tabular):
    """The set of all equilibria, at the values that the parameters had when it was made.

    With shared constraints these are the variational equilibria. Where the set has no explicit
    description, `range` still gives an estimate, and the other members raise `ModelError`.
    """

    def __init__(self, model: Declaration, values: Mapping[int, Array]) -> None:
        self._model, self._values = model, dict(values)
        with numerics():
            task = Task(model.smooth.instance(self._values))
            self._first = outcome = _uninterrupted(attempt(task, Options(verbose=False), Clock()))
            if not outcome.is_solved:
                result = outcome.result
                raise ModelError(f"no equilibrium was found ({result.status}). {result.message}")
            try:
                self._found: Polytope | str = equilibrium_set(outcome, Clock())
            except Unproved as reason:
                self._found = str(reason)

    @property
    def _set(self) -> Polytope:
        if isinstance(self._found, str):
            raise ModelError(
                f"the set of equilibria is not explicit, because {self._found}. "
                "range(expression) and Problem(...).solve() still work, by iterative methods."
            )
        return self._found

    @property
    def dimension(self) -> int:
        """The number of independent directions along which equilibria differ."""
        found = self._set
        self._warn_of_leeway("This dimension is")
        return found.dimension

    @property
    def is_unique(self) -> bool:
        return self.dimension == 0

    def range(self, expression: cp.Expression) -> tuple[float, float] | tuple[Array, Array]:
        """The least and the greatest value over all equilibria, which may be infinite.

        For an expression with several entries these are two arrays. A `ConvergenceWarning` says
        when the ends are not certified; the true range may then be wider.
        """
        if not isinstance(expression, cp.Expression):
            raise ModelError(f"range takes a CVXPY expression, not {trees.describe(expression)}.")
        with numerics():
            forms = self._read(expression)
            try:
                ends = self._affine_ends(forms, expression.size)
            except Unproved:
                ends = np.full((2, expression.size), np.nan)
            entries, doubts = cp.vec(expression, "F"), []
            for side, entry in np.argwhere(np.isnan(ends)):
                objective = (cp.Minimize, cp.Maximize)[side](entries[entry])
                outer = declare_objective(self._model, objective)
                own = [p for p in outer.parameters if p.id not in self._values]
                selector = Selector(self._model, outer, outer.parameter_values(own) | self._values)
                outcome = selector.solve(Options(verbose=False), Clock(), self._first)
                result = _uninterrupted(outcome).result
                ends[side, entry] = np.nan if result.value is None else result.value
                if not result._is_certified:
                    doubts.append(result.message)
            if is_hidden(leeway_of(self._first.task.inner), self._first.task.inner.space, forms):
                doubts.insert(0, f"{HIDDEN.capitalize()}.")
        if isinstance(self._found, str):
            doubts.insert(0, f"The set of equilibria is not explicit, because {self._found}.")
        if doubts:
            warn(f"This range is not certified. {doubts[0]}")
        if not expression.shape:
            return float(ends[0, 0]), float(ends[1, 0])
        low, high = (end.reshape(expression.shape, order="F") for end in ends)
        return low, high

    @property
    def _has_leeway(self) -> bool:
        with numerics():
            return leeway_of(self._first.task.inner) is not None

    def _warn_of_leeway(self, subject: str) -> None:
        if self._has_leeway:
            warn(f"{subject} not certified. {HIDDEN.capitalize()}.")

    def _affine_ends(self, forms: Forms | None, count: int) -> Array:
        """The proved ends of the entries that are affine or constant on the set; NaN elsewhere."""
        ends, instance = np.full((2, count), np.nan), self._first.task.inner
        if isinstance(found := self._found, str) or forms is None:
            return ends
        space = instance.space
        is_affine = space.graph.degrees(forms) <= 1
        matrix, offsets = linear_map(space, forms.take(np.flatnonzero(is_affine)))
        if np.isfinite(matrix.data).all():
            ends[:, is_affine] = linear_ends(found, Inexact.data(matrix)) + offsets
        if (at := np.flatnonzero(~is_affine & (degrees(space, forms, found) == 0))).size:
            values = Program(space, forms.take(at))(found.origin)
            ends[:, at] = np.where(np.isfinite(values), values, np.nan)
        return ends

    def _read(self, expression: cp.Expression) -> Forms | None:
        """None for an expression that only an objective may be, or that is at fault."""
        instance = self._first.task.inner
        given = {p.id: trees.value_of(p) for p in trees.parameters([expression])} | self._values
        if any(value is None for value in given.values()):
            return None
        reader = Reader(instance.layout)
        try:
            forms = reader.read(expression, "the expression")
        except (ModelError, UnsupportedAtom):
            return None
        return reader.bind(forms, instance.space, instance.layout, given)

    def vertices(self) -> list[dict[cp.Variable, Array]]:
        """The extreme equilibria, each as `{variable: value}`; at most 5,000.

        A bounded set is their convex hull. An unbounded one has rays too, and a set that holds a
        whole line has no vertices.
        """
        found, layout = self._set, self._model.layout
        try:
            with numerics():
                corners = np.array(extreme_points(found) if found.dimension else [found.origin])
        except TooMany:
            raise ModelError(
                f"this set of dimension {found.dimension} is past the limit of {MOST_VERTICES} "
                "vertices. Use range(expression), or optimise over its constraints."
            ) from None
        except Unproved as reason:
            raise ModelError(f"this set cannot be listed, because {reason}.") from None
        self._warn_of_leeway("These vertices are")
        if not len(corners):
            return []
        corners = corners[:, : layout.size]
        # Single precision, so that rounding does not decide the order.
        order = np.lexsort((corners - corners.min(axis=0)).astype(np.float32).T[::-1])
        return [layout.point(x) for x in corners[order]]

    @cached_property
    def constraints(self) -> list[cp.Constraint]:
        """Linear constraints on the model's variables that hold exactly at the equilibria.

        They may bring a further variable of their own, for the multipliers.
        """
        found, layout = self._set, self._model.layout
        self._warn_of_leeway("These constraints are")
        order = np.argsort(np.concatenate(list(layout.index.values())))
        x = cp.hstack([cp.vec(variable, "F") for variable in layout.variables.values()])[order]
        return constraints_on(found, x)

    def _table(self) -> Table:
        if isinstance(found := self._found, str):
            remark = f"{found}. range(expression) still gives an estimate."
            return Table("no explicit set of equilibria", remark, {})
        layout = self._model.layout
        remark = f"not certified. {HIDDEN.capitalize()}." if self._has_leeway else ""
        if not found.dimension:
            grid = points("variable", {"value": layout.point(found.origin)})
            return Table("a unique equilibrium", remark, {"dimension": 0}, [grid])
        # Those that differ come first, where there is no room for all.
        order = np.argsort(~np.isin(np.arange(layout.size), found.free), kind="stable")
        places = np.sort(order[:MOST_ROWS])
        with numerics():
            ends = linear_ends(found, Inexact.exact(selection(places, len(found.origin))))
        rows = [
            [name, *pair]
            for name, pair in zip(layout.labelled(places), ends.T.tolist(), strict=True)
        ]
        facts = {
            "dimension": found.dimension,
            "entries that differ": f"{len(found.free):,} of {layout.size:,}",
        }
        grid = Grid(["entry", "least", "greatest"], rows, layout.size - len(rows))
        return Table("a set of equilibria", remark, facts, [grid])


def _uninterrupted(outcome: Outcome) -> Outcome:
    if outcome.result.status == "interrupted":
        raise KeyboardInterrupt
    return outcome
