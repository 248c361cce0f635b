"""Pieces of a set of equilibria, as the user sees them: without the multipliers.

Two faces that differ in their multipliers may be one set in the user's variables, or one may lie in
the other. A convex set of equilibria has the same constraints binding all through its relative
interior, so it lies in the projection of a single face. The maximal convex parts are therefore the
projections that lie in no other, unless there are kinks (`selection/merging.py`).
A projection lies in another if its vertices and rays do.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse

from vicon.arrays import Array, dense
from vicon.backends.highs import Simplex
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.linear import dual_bound, is_feasible, proves_empty
from vicon.certify.polytope import Polytope
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram, equilibrate
from vicon.selection.vertices import corner, skeleton_of

_SAME = 1e-12  # the relative difference up to which two computations of one number agree
_NOISE = 1e-8  # the same, as a share of how much that entry differs between equilibria
_OFF = 1e-6  # a point this far from an affine hull, relative to its size, is plainly not in it


def maximal(faces: Sequence[Polytope]) -> list[Polytope]:
    """Those whose projection lies in no other's, once each, in the order of their inner points."""
    if not faces:
        return []
    shadows = [Projection(face) for face in sorted(faces, key=lambda face: -face.dimension)]
    inside = np.array([shadow.inside for shadow in shadows])
    spread, is_kept = np.ptp(inside, axis=0), np.ones(len(shadows), bool)
    for number, outer in enumerate(shadows):
        checkpoint()
        if is_kept[number]:
            for other in np.flatnonzero(is_kept & outer.may_hold(inside, inside)):
                is_kept[other] = other == number or not outer.covers(shadows[other], spread)
    return [shadows[k].face for k in in_order(inside) if is_kept[k]]


def in_order(points: Array) -> Array:
    """The order of the rows by their first entries, in which rounding decides nothing."""
    return np.lexsort(_ranks(points).T[::-1])


def distinct(points: Array, errors: Array | float = 0.0) -> Array:
    """The rows in that order, without those that repeat another but for rounding or `errors`."""
    return points[np.unique(_ranks(points, errors), axis=0, return_index=True)[1]]


def _ranks(points: Array, errors: Array | float = 0.0) -> Array:
    order = np.argsort(points, axis=0)
    rising, errors = (np.take_along_axis(a, order, axis=0) for a in (points, errors + 0 * points))
    margins = _margin(rising[1:], rising[:-1], np.ptp(points, axis=0)) + errors[1:] + errors[:-1]
    ranks = np.zeros(points.shape, int)
    np.put_along_axis(ranks, order[1:], (np.diff(rising, axis=0) > margins).cumsum(axis=0), axis=0)
    return ranks


def _margin(a: Array, b: Array, spread: Array) -> Array:
    size = np.abs(a) + np.abs(b)
    return _SAME * size + _NOISE * np.minimum(size, spread)


class Projection:
    def __init__(self, face: Polytope) -> None:
        self.face, self.origin = face, face.origin[: face.declared]
        self.directions = face.directions[np.arange(face.declared)]
        self.inside = face.at(face.interior)[: face.declared]

    def may_hold(self, points: Array, typical: Array) -> Array:
        """Which of the points are near the affine hull, in units that suit the typical ones."""
        scale = np.abs(np.vstack([typical, self.origin, self.inside])).max(axis=0)
        scale[scale == 0] = 1.0
        ways = (points - self.origin) / scale
        if self.face.dimension:
            spans = dense(self.directions.value) / scale[:, None]
            spans = spans[:, spans.any(axis=0)]
            basis = linalg.svd(spans / np.abs(spans).max(axis=0), full_matrices=False)[0]
            ways = ways - ways @ basis[:, : self.face.dimension] @ basis[:, : self.face.dimension].T
        return np.asarray(
            np.abs(ways).max(axis=1) <= _OFF * (1 + np.abs(self.origin / scale).max())
        )

    def covers(self, other: Projection, spread: Array) -> bool:
        error = self.face.error + other.face.error
        if other.face.dimension > self.face.dimension or not self._holds(
            other.inside, spread, error
        ):
            return False
        if not other.face.dimension or self._has_rows_of(other, spread):
            return True
        corners, rays = other.generators
        cone = self._program.recession()
        return all(self._holds(x, spread, error) for x in corners) and all(
            self._reaches(cone, ray, _NOISE * np.abs(ray)) for ray in rays
        )

    def _has_rows_of(self, other: Projection, spread: Array) -> bool:
        """A test without vertices, for a face whose coordinates follow from the user's entries.

        The other face is mapped to those coordinates, where each inequality takes one program.
        """
        if self.face.size > self.face.dimension:
            return False
        own = dense(self.directions.value)
        ways = np.c_[other.inside - self.inside, dense(other.directions.value)]
        rows, columns = equilibrate(LinearProgram.of(own))
        inverse = columns[:, None] * np.linalg.pinv(rows[:, None] * own * columns) * rows
        margin = _margin(other.inside, self.inside, spread) + self.face.error + other.face.error
        errors = np.c_[margin, _NOISE * np.abs(ways[:, 1:])]
        mapped = Inexact.of(inverse @ ways, np.abs(inverse) @ errors)
        if (Inexact(ways, errors) + -(self.directions @ mapped)).counts.any():
            return False
        rises = self.face.rows @ mapped
        rates, terms = dense(rises.value), dense(rises.error)
        left = self.face.room - self.face.rows.value @ self.face.interior - rates[:, 0]
        allowed = dense(self.face.slack.error)[:, 0] + terms[:, 0] + _NOISE * np.abs(left)
        face, simplex = other.face, Simplex(other.face.program)
        for rate, most in zip(rates[:, 1:], left + allowed, strict=True):
            program = replace(face.program, cost=-rate)
            if -dual_bound(program, simplex.solve(program).duals) - rate @ face.interior > most:
                return False
        return True

    @cached_property
    def generators(self) -> tuple[Array, Array]:
        """Points and rays, in rows, of which it is the hull."""
        skeleton = skeleton_of(self.face)
        corners = np.array([corner(self.face, vertex) for vertex in skeleton.vertices])
        rays = dense((self.directions @ skeleton.rays).value).T
        return corners[:, : len(self.origin)], rays[rays.any(axis=1)]

    def _holds(self, x: Array, spread: Array, error: Array | float) -> bool:
        margin = _margin(x, self.origin, spread) + error
        if not self.face.dimension:
            return bool((np.abs(x - self.origin) <= margin).all())
        return self._reaches(self._program, x - self.origin, margin)

    def _reaches(self, program: LinearProgram, way: Array, margin: Array) -> bool:
        """Whether some t of the program moves the user's entries by this much."""
        program = replace(
            program,
            row_lower=np.r_[way - margin, program.row_lower[len(way) :]],
            row_upper=np.r_[way + margin, program.row_upper[len(way) :]],
        )
        found = self._simplex.solve(program)
        if not (is_feasible(program, found.x) or proves_empty(program, found.farkas)):
            raise Unproved("rounding hides whether one of its pieces lies in another")
        return found.x is not None

    @cached_property
    def _program(self) -> LinearProgram:
        """The face in t, after a free row for each of the user's entries."""
        base = self.face.program
        program = LinearProgram.of(
            sparse.vstack([sparse.csr_array(self.directions.value), base.matrix]),
            row_upper=np.r_[np.full(len(self.origin), np.inf), base.row_upper],
            lower=base.lower,
            upper=base.upper,
        )
        return replace(program, rounding=base.rounding)

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self._program)
