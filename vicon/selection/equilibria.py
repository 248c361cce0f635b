"""What `VI.equilibria()` returns."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import suppress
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
from vicon.display.table import MOST_ROWS, Grid, Table, Tabular, points, shown
from vicon.errors import ModelError, warn
from vicon.formulation.declaration import Declaration
from vicon.formulation.levels import declare_objective
from vicon.interrupts import Clock, Stop, limited
from vicon.numeric.jacobian import selection
from vicon.numeric.program import Program
from vicon.numeric.sets import linear_map
from vicon.proofs.kinked import is_strict_game
from vicon.selection import affine
from vicon.selection.choose import Selector
from vicon.selection.explicit import constraints_on, equilibrium_set, leeway_of
from vicon.selection.leeway import is_hidden
from vicon.selection.merging import Piece, merged
from vicon.selection.pieces import NO_EQUILIBRIUM, SEARCH_SECONDS, is_affine, pieces_of
from vicon.selection.projection import distinct, in_order
from vicon.selection.ranges import linear_ends
from vicon.selection.vertices import extreme_points
from vicon.solving import progress
from vicon.solving.choice import monotone_form
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.reader import Reader, UnsupportedAtom

_MOST_COLUMNS = 8
_NO_LIST = (
    "the model is not proved monotone, and is not affine on a polyhedron, so no list of equilibria "
    "can be proved complete"
)


class Equilibria(Tabular):
    """The set of all equilibria, at the values that the parameters had when it was made.

    With shared constraints these are the variational equilibria, unless the game says otherwise.
    Where the set has no explicit description, `range` still gives an estimate, and the other
    members raise `ModelError`.
    """

    _is_piece = False  # whether this is only a part of a model's equilibria

    def __init__(
        self,
        model: Declaration,
        values: Mapping[int, Array],
        check: bool = True,
        time_limit: float | None = None,
    ) -> None:
        self._model, self._values = model, dict(values)
        self._options = Options(time_limit=time_limit, check=check, verbose=False)
        self._first: Outcome | None = None  # the solve from which a convex set was derived
        with numerics():
            self._instance = model.smooth.instance(self._values)
            try:
                with limited(Clock(time_limit)) as clock:
                    self._found: list[Piece] | str = self._search(clock)
            except Unproved as reason:
                self._found = str(reason)
            except Stop as stop:
                if stop.status == "interrupted":
                    raise KeyboardInterrupt from None
                raise ModelError(
                    f"the search for all equilibria was cut off ({stop.status}). {stop.message} "
                    "Give a greater time_limit, or ask Problem(...).solve() for the best one."
                ) from None

    def _search(self, clock: Clock) -> list[Piece]:
        task = Task(self._instance)
        is_monotone = monotone_form(task, self._options.check).structure.monotone
        is_monotone = is_monotone or is_strict_game(task.inner)
        if not is_monotone and is_affine(task.inner):
            return self._all_pieces(clock)
        if not (is_monotone or self._options.check):
            task.require_feasible()
            raise Unproved(_NO_LIST)
        outcome = _uninterrupted(
            attempt(task, Options(check=self._options.check, verbose=False), clock)
        )
        if outcome.is_solved:
            self._first = outcome
            if not is_monotone:
                raise Unproved(_NO_LIST)
            return [Piece.of(equilibrium_set(outcome, clock))]
        result = outcome.result
        if result.status == "numerical_error" and is_affine(task.inner):
            with suppress(Unproved):  # the search needs no first equilibrium
                return self._all_pieces(clock)
        raise ModelError(f"no equilibrium was found ({result.status}). {result.message}")

    def _all_pieces(self, clock: Clock) -> list[Piece]:
        with limited(Clock(SEARCH_SECONDS) if clock.time_limit is None else clock):
            if faces := pieces_of(self._instance):
                coupling = self._instance.coupling
                has_kinks = coupling.players.smooth if coupling else self._model.has_kinks
                return merged(faces) if has_kinks else [Piece.of(face) for face in faces]
        self._instance.require_feasible()
        raise ModelError(f"no equilibrium was found (no_equilibrium). {NO_EQUILIBRIUM}")

    @property
    def _parts(self) -> list[Polytope]:
        return [piece.shape for piece in self._pieces]

    @property
    def _faces(self) -> list[Polytope]:
        return [face for piece in self._pieces for face in piece.faces]

    @property
    def _pieces(self) -> list[Piece]:
        if isinstance(self._found, str):
            raise ModelError(
                f"the set of equilibria is not explicit, because {self._found}. "
                "range(expression) and Problem(...).solve() still work, by iterative methods."
            )
        return self._found

    @cached_property
    def _layout(self) -> Layout:
        """The user's variables. They come before the hidden ones."""
        whole, layout = self._instance.layout, Layout((), self._instance.layout.labels)
        layout.variables = {variable.id: variable for variable in self._instance.declared}
        layout.index = {key: whole.index[key] for key in layout.variables}
        layout.size = len(self._instance.declared_entries)
        return layout

    @property
    def pieces(self) -> list[Equilibria]:
        """The maximal convex parts of the set. They may overlap. A convex set is its only piece."""
        if len(self._parts) == 1:
            return [self]
        pieces = [copy.copy(self) for _ in self._parts]
        for piece, part in zip(pieces, self._pieces, strict=True):
            piece._found, piece._is_piece = [part], True
        return pieces

    @property
    def dimension(self) -> int:
        """The number of independent directions in which a piece's equilibria differ, at most."""
        parts = self._parts
        self._warn_of_leeway("This dimension is")
        return max(part.dimension for part in parts)

    @property
    def is_unique(self) -> bool:
        return self.dimension == 0 and len(self._parts) == 1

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
                values = outer.parameter_values(own) | self._values
                parts = None if isinstance(self._found, str) else self._faces
                selector = Selector(self._model, outer, values, parts)
                outcome = selector.solve(
                    self._options, Clock(self._options.time_limit), self._first
                )
                result = _uninterrupted(outcome).result
                if self._is_piece and result.method != affine.METHOD:  # it may lie in another
                    raise ModelError(
                        f"the range of {trees.describe(expression)} on this piece was not found. "
                        "Optimise over the piece's constraints instead."
                    )
                ends[side, entry] = np.nan if result.value is None else result.value
                if not result._is_certified:
                    doubts.append(result.message)
            if is_hidden(leeway_of(self._instance), self._instance.space, forms):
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
            return leeway_of(self._instance) is not None

    def _warn_of_leeway(self, subject: str) -> None:
        if self._has_leeway:
            warn(f"{subject} not certified. {HIDDEN.capitalize()}.")

    def _affine_ends(self, forms: Forms | None, count: int) -> Array:
        """The proved ends of the entries that are affine or constant on the set; NaN elsewhere."""
        ends, space = np.full((2, count), np.nan), self._instance.space
        if isinstance(self._found, str) or forms is None:
            return ends
        is_linear = space.graph.degrees(forms) <= 1
        matrix, offsets = linear_map(space, forms.take(np.flatnonzero(is_linear)))
        rows, each = Inexact.data(matrix), np.tile(ends, (len(self._faces), 1, 1))
        for part, own in zip(self._faces, each, strict=True):
            if np.isfinite(matrix.data).all():
                own[:, is_linear] = linear_ends(part, rows) + offsets
            if is_linear.all():
                continue
            if (at := np.flatnonzero(~is_linear & (degrees(space, forms, part) == 0))).size:
                values = Program(space, forms.take(at))(part.origin)
                own[:, at] = np.where(np.isfinite(values), values, np.nan)
        return np.array([each[:, 0].min(axis=0), each[:, 1].max(axis=0)])

    def _read(self, expression: cp.Expression) -> Forms | None:
        """None for an expression that only an objective may be, or that is at fault."""
        instance = self._instance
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
        """The extreme equilibria, each as `{variable: value}`; at most 5,000 of each piece.

        A bounded piece is the convex hull of its own. An unbounded one has rays too, and one that
        holds a whole line has no vertices.
        """
        corners, errors = list[Array](), list[Array | float]()
        try:
            with numerics(), progress.bar("vertices"):
                for part in self._parts:
                    own = extreme_points(part) if part.dimension else [part.origin]
                    corners += [x[: self._layout.size] for x in own]
                    errors += [part.error + np.zeros(self._layout.size)] * len(own)
        except TooMany:
            raise ModelError(
                f"this set of dimension {part.dimension} is past the limit of {MOST_VERTICES} "
                "vertices. Use range(expression), or optimise over its constraints."
            ) from None
        except Unproved as reason:
            raise ModelError(f"this set cannot be listed, because {reason}.") from None
        self._warn_of_leeway("These vertices are")
        if not corners:
            return []
        found = np.array(corners)
        found = (
            distinct(found, np.array(errors)) if len(self._parts) > 1 else found[in_order(found)]
        )
        return [self._layout.point(x) for x in found]

    @cached_property
    def constraints(self) -> list[cp.Constraint]:
        """Linear constraints on the model's variables that hold exactly at the equilibria.

        They may bring a further variable of their own, for the multipliers.
        """
        (found, *others), layout = self._parts, self._layout
        if others:
            raise ModelError(
                f"this set has {len(self._parts)} pieces and is not convex, so no linear "
                "constraints describe it. Use the constraints of each of its pieces."
            )
        self._warn_of_leeway("These constraints are")
        order = np.argsort(np.concatenate(list(layout.index.values())))
        x = cp.hstack([cp.vec(variable, "F") for variable in layout.variables.values()])[order]
        return constraints_on(found, x)

    def _table(self) -> Table:
        if isinstance(self._found, str):
            remark = f"{self._found}. range(expression) still gives an estimate."
            return Table("no explicit set of equilibria", remark, {})
        (found, *others), layout = self._parts, self._layout
        if others:
            return self._table_of_pieces()
        remark = f"not certified. {HIDDEN}." if self._has_leeway else ""
        if not found.dimension:
            grid = points("variable", {"value": layout.point(found.origin)})
            title = "one equilibrium" if self._is_piece else "a unique equilibrium"
            return Table(title, remark, {"dimension": 0}, [grid])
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

    def _table_of_pieces(self) -> Table:
        """A row for each piece, with the first entries' values or ranges on it."""
        parts, places = self._parts, np.arange(min(self._layout.size, _MOST_COLUMNS))
        rows = []
        for number, part in enumerate(parts[:MOST_ROWS]):
            pick = Inexact.exact(selection(places, len(part.origin)))
            with numerics():
                ends = [[shown(end) for end in pair] for pair in linear_ends(part, pick).T]
            cells = [low if low == high else f"{low} to {high}" for low, high in ends]
            rows.append([number, part.dimension, *cells])
        titles = ["piece", "dimension", *self._layout.labelled(places)]
        is_finite = not any(part.dimension for part in parts)
        title = (
            f"{len(parts):,} equilibria" if is_finite else f"equilibria in {len(parts):,} pieces"
        )
        facts = {"dimension": max(part.dimension for part in parts)}
        is_cut = len(places) < self._layout.size
        remark = f"the first {len(places)} of {self._layout.size:,} entries are shown." * is_cut
        return Table(title, remark, facts, [Grid(titles, rows, len(parts) - len(rows))])


def _uninterrupted(outcome: Outcome) -> Outcome:
    if outcome.result.status == "interrupted":
        raise KeyboardInterrupt
    return outcome
