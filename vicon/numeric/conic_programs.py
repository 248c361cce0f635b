"""Programs over a set in conic form: its nearest point, its extent, and the search for any point.

Clarabel is accurate only near the origin of its coordinates, and calls a set infeasible that is
merely far away. So each program is posed in shifted and scaled coordinates, which come from the
presolve at first. The answer is checked against the original rows, in its own scales. If it fails,
it becomes the centre of the next round.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vicon.arrays import Array, largest
from vicon.backends import conic, highs
from vicon.linear_program import LinearProgram
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.presolve import natural_scales, tightened
from vicon.numeric.scaled_form import Rotated, ScaledForm, with_bounds_as_rows
from vicon.tolerances import ROUNDING

_ROUNDS = 6
_ZOOM = 1e-3  # the most that a scale shrinks in one round, so that the last error stays in reach
_INSIDE = 1e-9  # the violation of a scaled row that a solver may leave
_NEARLY_INSIDE = 1e-6  # and what is accepted when no round does better
_COARSE = 0.03  # an answer below this share of the scales has lost digits to them


@dataclass(frozen=True, eq=False)
class Proposal:
    """A point y that seems feasible, or multipliers of the rotated rows that say none is."""

    point: Array | None = None
    farkas: Array | None = None


class ConicPrograms:
    """The first `size` unknowns of the form are x."""

    def __init__(self, form: ConicForm, size: int) -> None:
        self.form, self.size = form, size
        whole, self._own_rows = with_bounds_as_rows(form)
        self._rows = Rotated(whole)
        linear = slice(form.linear_count)
        equal = np.arange(form.linear_count) < form.zeros
        rows = form.matrix[linear], form.rhs[linear], equal
        self._lower, self._upper, self._width = tightened(*rows, form.lower, form.upper)

    def _scales(self, centre: Array) -> Array:
        """The scales of the presolve. Bounds enter them only through the widths."""
        rows, own = self._rows, self._own_rows
        slack = (rows.rhs - rows.matrix @ centre)[own]
        terms = (np.abs(rows.rhs) + rows.absolute @ np.abs(centre))[own]
        fails = self.form.fails(self.form.rhs - self.form.matrix @ centre)
        return natural_scales(rows.matrix[own], slack, terms, fails, centre, self._width)[0]

    def _around(self, y: Array, origin: Array, last: Array) -> ScaledForm:
        """The form at a solver's point, in the scales that its way from the origin suggests."""
        way = np.minimum(np.abs(y - origin), np.abs(y))
        # No point can be placed more finely than its own rounding.
        finest = np.maximum(_ZOOM * last, ROUNDING / _INSIDE * np.abs(y))
        return ScaledForm(self._rows, y, np.maximum(way, finest))

    def _minimise(
        self, first: ScaledForm, origin: Array, slope: Array, curvature: float
    ) -> Iterator[ScaledForm]:
        """The form around each answer to min slope @ x + curvature |x - origin|² / 2.

        An answer that is far smaller or larger than the scales of its search is sought again.
        """
        size, scaled, coarse = self.size, first, None
        for _ in range(_ROUNDS):
            cost, squares = np.zeros((2, len(origin)))
            scale = scaled.scale[:size]
            cost[:size] = scale * (slope + curvature * (scaled.centre - origin)[:size])
            squares[:size] = curvature * scale**2
            unit = max(largest(cost), largest(squares)) or 1.0
            answer = scaled.minimise(cost / unit, squares / unit)
            if answer.status not in ("optimal", "unknown") or not np.isfinite(answer.x).all():
                break
            y = np.clip(scaled.point(answer.x), self.form.lower, self.form.upper)
            scaled = self._around(y, origin, scaled.scale)
            is_small = 0 < largest(y[:size]) < _COARSE * largest(scale)
            if answer.status == "optimal" and (is_small or _ZOOM * largest(answer.x) > 1):
                coarse = scaled
            elif answer.status == "optimal":
                yield scaled
        if coarse is not None:
            yield coarse

    def _best(self, answers: Iterable[ScaledForm]) -> Array | None:
        """The first x that is in the set, or else the last that nearly is."""
        near = None
        for scaled in answers:
            if scaled.holds(_INSIDE):
                return scaled.centre[: self.size]
            near = scaled.centre[: self.size] if scaled.holds(_NEARLY_INSIDE) else near
        return near

    def _first_form(self, p: Array) -> tuple[ScaledForm, Array]:
        """The form around the point of the tightened box that is nearest to p, and p as a y."""
        origin = np.concatenate([p, np.zeros(len(self.form.lower) - len(p))])
        centre = np.clip(
            np.clip(origin, self._lower, self._upper), self.form.lower, self.form.upper
        )
        return ScaledForm(self._rows, centre, self._scales(centre)), origin

    def nearest(self, p: Array) -> Array:
        """The projection of p. A failure is tried again from a feasible point."""
        if not np.isfinite(p).all():
            return np.full(len(p), np.nan)
        first, origin = self._first_form(p)
        x = self._best(self._minimise(first, origin, 0 * p, 1.0))
        if x is None and (y := self.point) is not None:
            again = self._around(y, origin, first.scale)
            x = self._best(self._minimise(again, origin, 0 * p, 1.0))
        if x is None:
            raise conic.ProjectionFailed("The conic solver found no projection on the feasible set")
        return x

    def lowest(self, direction: Array) -> Array | None:
        """A point at which direction @ x is least; None if it is unbounded or none was found."""
        if (y := self.point) is None:
            return None
        first, _ = self._first_form(np.zeros(self.size))
        origin, scale = first.centre, np.maximum(first.scale, np.abs(y - first.centre))
        return self._best(self._minimise(ScaledForm(self._rows, y, scale), origin, direction, 0.0))

    @cached_property
    def point(self) -> Array | None:
        """Some feasible y, if one can be found."""
        found = (proposal.point for proposal in self.proposals(certificates=False))
        return next((y for y in found if y is not None), None)

    def central_point(self) -> Array | None:
        """Where an interior-point method ends without an objective, which is well inside."""
        scaled, _ = self._first_form(np.zeros(self.size))
        answer = scaled.any_point()
        return scaled.point(answer.x)[: self.size] if answer.status == "optimal" else None

    def least_violation(self) -> Array:
        """A y that meets the equations, and the other rows as nearly as it can."""
        scaled, _ = self._first_form(np.zeros(self.size))
        y = scaled.point(scaled.least_violation(0).x)
        return (
            np.clip(y, self.form.lower, self.form.upper) if np.isfinite(y).all() else scaled.centre
        )

    def proposals(self, certificates: bool = True) -> Iterator[Proposal]:
        """Would-be proofs that the set is empty, until a point turns up or the rounds run out."""
        form, count = self.form, self.form.linear_count
        if count:
            found = highs.solve(_relaxation(form, count))
            if found.farkas is not None:
                yield Proposal(farkas=np.r_[-found.farkas, np.zeros(len(form.rhs) - count)])
            if found.x is not None and count == len(form.rhs):
                yield Proposal(point=found.x)
                return
        scaled, _ = self._first_form(np.zeros(self.size))
        origin = scaled.centre
        for _ in range(_ROUNDS):
            answer = scaled.any_point()
            if answer.status != "optimal":
                for y in scaled.farkas_vectors(answer) if certificates else ():
                    yield Proposal(farkas=y[self._own_rows])
                answer = scaled.least_violation(self._rows.form.linear_count)
            if answer.status == "infeasible" or not np.isfinite(answer.x).all():
                return
            centre = np.clip(scaled.point(answer.x), form.lower, form.upper)
            scaled = self._around(centre, origin, scaled.scale)
            if scaled.holds(_INSIDE):
                yield Proposal(point=centre)
                return


def completion(form: ConicForm, known: Array) -> Array:
    """Values for the other unknowns, with which the first ones come nearest to being feasible."""
    count = len(known)
    rest = replace(
        form,
        matrix=form.matrix[:, count:],
        rhs=form.rhs - form.matrix[:, :count] @ known,
        lower=form.lower[count:],
        upper=form.upper[count:],
    )
    return ConicPrograms(rest, 0).least_violation()


def _relaxation(form: ConicForm, count: int) -> LinearProgram:
    """The bounds and the first `count` rows, which are linear."""
    rhs = form.rhs[:count]
    return LinearProgram.of(
        form.matrix[:count],
        row_lower=np.where(np.arange(count) < form.zeros, rhs, -np.inf),
        row_upper=rhs,
        lower=form.lower,
        upper=form.upper,
    )
