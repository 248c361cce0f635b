"""What `VI.equilibria()` returns."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy.optimize import nnls

from vicon.arrays import Array
from vicon.backends.threads import numerics
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, points
from vicon.errors import ModelError, warn
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock
from vicon.selection.choose import Selector, equilibrium_set
from vicon.selection.explicit import ExplicitSet, NotExplicit
from vicon.selection.vertices import MOST_VERTICES, generators
from vicon.solving.options import Options
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees


class Equilibria(Tabular):
    """The set of all equilibria, at the values that the parameters had when it was made.

    With shared constraints these are the variational equilibria. Where the set has no explicit
    description, `range` still gives an estimate, and the other members raise `ModelError`.
    """

    def __init__(self, model: Declaration, values: Mapping[int, Array]) -> None:
        self._model, self._values = model, dict(values)
        with numerics():
            task = Task(model.smooth.instance(self._values))
            outcome = attempt(task, Options(verbose=False), Clock())
            if not outcome.is_solved:
                result = outcome.result
                raise ModelError(f"no equilibrium was found ({result.status}). {result.message}")
            try:
                self._found: ExplicitSet | str = equilibrium_set(outcome)
            except NotExplicit as reason:
                self._found = str(reason)

    @property
    def _set(self) -> ExplicitSet:
        if isinstance(self._found, str):
            raise ModelError(
                f"the set of equilibria is not explicit, because {self._found}. "
                "range(expression) and Problem(...).solve() still work, by iterative methods."
            )
        return self._found

    @property
    def dimension(self) -> int:
        """The number of independent directions along which equilibria differ."""
        return self._set.dimension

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
        entries, ends, doubts = cp.vec(expression, "F"), np.zeros((2, expression.size)), []
        for entry in range(expression.size):
            for side, sense in enumerate((cp.Minimize, cp.Maximize)):
                outer = declare_objective(self._model, sense(entries[entry]))
                own = [p for p in outer.parameters if p.id not in self._values]
                values = outer.parameter_values(own) | self._values
                with numerics():
                    selector = Selector(self._model, outer, values)
                    result = selector.solve(Options(verbose=False), Clock()).result
                ends[side, entry] = np.nan if result.value is None else result.value
                if not result._is_certified:
                    doubts.append(result.message)
        if isinstance(self._found, str):
            doubts = [f"The set of equilibria is not explicit, because {self._found}."]
        if doubts:
            warn(f"This range is not certified. {doubts[0]}")
        if not expression.shape:
            return float(ends[0, 0]), float(ends[1, 0])
        low, high = (end.reshape(expression.shape, order="F") for end in ends)
        return low, high

    def vertices(self) -> list[dict[cp.Variable, Array]]:
        """The extreme equilibria, each as `{variable: value}`; at most 5,000.

        A bounded set is their convex hull. An unbounded one has rays too, and a set that holds a
        whole line has no vertices.
        """
        found = self._set
        if not found.dimension:
            return [self._model.layout.point(found.origin.copy())]
        if (hull := generators(found.polytope, Clock())) is None:
            raise ModelError(
                f"this set of dimension {found.dimension} is past the limit of {MOST_VERTICES} "
                "vertices. Use range(expression), or optimise over its constraints."
            )
        seen = found.polytope.basis[found.free].T
        if np.abs(hull.lines @ seen).max(initial=0) > 1e-9:
            return []
        corners = hull.points
        if found.dimension < found.polytope.size:
            corners = corners[_extreme(corners @ seen, hull.rays @ seen)]
        points = sorted(
            (found.point(t) for t in corners), key=lambda x: tuple(np.round(x / found.unit, 9))
        )
        return [self._model.layout.point(x) for x in points]

    @cached_property
    def constraints(self) -> list[cp.Constraint]:
        """Linear constraints on the model's variables that hold exactly at the equilibria.

        They may bring a further variable of their own, for the multipliers.
        """
        found, layout = self._set, self._model.layout
        order = np.argsort(np.concatenate(list(layout.index.values())))
        x = cp.hstack([cp.vec(variable, "F") for variable in layout.variables.values()])[order]
        fixed = np.setdiff1d(np.arange(layout.size), found.free)
        constraints = [x[fixed] == found.origin[fixed]] if len(fixed) else []
        if len(found.free):
            constraints += found.describe(x[found.free], np.zeros(found.polytope.size))[0]
        return constraints

    def _table(self) -> Table:
        if isinstance(found := self._found, str):
            remark = f"{found}. range(expression) still gives an estimate."
            return Table("no explicit set of equilibria", remark, {})
        layout = self._model.layout
        if not found.dimension:
            grid = points("variable", {"value": layout.point(found.origin)})
            return Table("a unique equilibrium", "", {"dimension": 0}, [grid])
        # Those that differ come first, where there is no room for all.
        order = np.argsort(~np.isin(np.arange(layout.size), found.free), kind="stable")
        places = np.sort(order[:MOST_ROWS])
        rows = [
            [name, *(_end(found, place, sign) for sign in (-1, 1))]
            for name, place in zip(layout.names(places), places, strict=True)
        ]
        facts = {
            "dimension": found.dimension,
            "entries that differ": f"{len(found.free):,} of {layout.size:,}",
        }
        grid = Grid(["entry", "least", "greatest"], rows, layout.size - len(rows))
        return Table("a set of equilibria", "", facts, [grid])


def _end(found: ExplicitSet, place: int, sign: int) -> float:
    """The greatest value of one entry over the set, or with sign -1 the least."""
    t = found.polytope.lowest(-sign * found.directions[place])
    return sign * np.inf if t is None else float(found.point(t)[place])


def _extreme(points: Array, rays: Array) -> list[int]:
    """The points that stay extreme once the multipliers are projected away."""
    points = points / (np.abs(points).max() or 1.0)
    rays = rays[np.linalg.norm(rays, axis=1) > 1e-9]
    kept = list(range(len(points)))
    for number in range(len(points)):
        others = [k for k in kept if k != number]
        columns = np.vstack(
            [np.c_[points[others], np.ones(len(others))], np.c_[rays, np.zeros(len(rays))]]
        )
        if others and nnls(columns.T, np.r_[points[number], 1.0])[1] < 1e-9:
            kept = others
    return kept
