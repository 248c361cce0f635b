"""Joining the faces that a kink has cut from one convex set of equilibria.

The variable that stands for |x| bends at x = 0, so a segment of equilibria across that point is two
faces. The union of two polyhedra is convex exactly if each segment from a vertex or ray of one to
one of the other stays in the union (Bemporad, Fukuda and Torrisi, Computational Geometry 18, 2001),
that is, if it meets their intersection. The union is then the hull of those vertices and rays.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from vicon.arrays import Array, dense
from vicon.backends import highs
from vicon.certify.faces import polytope_of
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.linear import is_feasible, proves_empty
from vicon.certify.polytope import Polytope
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram
from vicon.selection import reduction
from vicon.selection.projection import Projection, distinct, maximal
from vicon.tolerances import ROUNDING

_ERROR = 1e-11  # of a computed vertex, relative to its distance from the others


@dataclass(frozen=True, eq=False)
class Piece:
    """A maximal convex part of the equilibria."""

    shape: Polytope  # in the user's entries; its hidden ones may be missing
    faces: Sequence[Polytope]  # whose union it is, each with its hidden entries

    @staticmethod
    def of(face: Polytope) -> Piece:
        return Piece(face, [face])

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.shape)


def merged(faces: Sequence[Polytope]) -> list[Piece]:
    """The faces, with any two whose union is convex joined, until there are no more."""
    waiting, done = [Piece.of(face) for face in faces], list[Piece]()
    inside = np.array([piece.projection.inside for piece in waiting])
    while waiting:
        piece = waiting.pop()
        other = next((o for o in done if _can_join(piece.projection, o.projection, inside)), None)
        if other is None:
            done.append(piece)
        else:
            done.remove(other)
            waiting.append(
                Piece(_hull(piece.projection, other.projection), [*piece.faces, *other.faces])
            )
    by_shape = {piece.shape: piece for piece in done}
    return [by_shape[shape] for shape in maximal(list(by_shape))]


def _can_join(first: Projection, second: Projection, inside: Array) -> bool:
    if not 0 < first.face.dimension == second.face.dimension:
        return False
    if not first.may_hold(second.inside[None], inside)[0]:
        return False
    own, others = _generators(first, first.origin), _generators(second, first.origin)
    for a, b in product(own.T, others.T):
        checkpoint()
        # The unknowns are the weights of a and b, and those of the two sets' generators.
        ends, zeros = -np.c_[a, b], np.zeros(own.shape[1] + others.shape[1])
        matrix = np.block([[ends, own, 0 * others], [ends, 0 * own, others], [np.r_[1, 1, zeros]]])
        levels = np.r_[np.zeros(len(matrix) - 1), 1.0]
        program = LinearProgram.of(matrix, row_lower=levels, row_upper=levels, lower=0.0)
        found = highs.solve(program := replace(program, rounding=_ERROR))
        if proves_empty(program, found.farkas):
            return False
        if not is_feasible(program, found.x):
            raise Unproved("rounding hides whether two of its pieces are one")
    return True


def _generators(projection: Projection, origin: Array) -> Array:
    """Columns: each vertex less the origin, above a 1, and each ray above a 0."""
    corners, rays = projection.generators
    corners = distinct(corners)
    ways = Inexact.of(corners - origin, 4 * ROUNDING * (np.abs(corners) + np.abs(origin))).value
    return np.r_[np.c_[dense(ways), np.ones(len(corners))], np.c_[rays, np.zeros(len(rays))]].T


def _hull(first: Projection, second: Projection) -> Polytope:
    """In the user's entries and the generators' weights."""
    origin = first.generators[0][0]
    size, columns = len(origin), np.c_[_generators(first, origin), _generators(second, origin)]
    columns, levels = distinct(columns.T).T, np.r_[-origin, 1.0]
    weights = np.zeros(columns.shape[1])
    program = LinearProgram.of(
        np.c_[-np.eye(size + 1, size), columns],
        row_lower=levels,
        row_upper=levels,
        lower=np.r_[np.full(size, -np.inf), weights],
    )
    weights[np.argmin(np.abs(columns - np.eye(size + 1)[:, -1:]).sum(axis=0))] = 1
    return polytope_of(program, np.r_[origin, weights], size, size, reduction)
