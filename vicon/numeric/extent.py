"""How far the feasible set extends: a box around it, and a bound on its diameter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vicon.arrays import EPS, Array
from vicon.numeric.closed_forms import Ball, Slab
from vicon.numeric.sets import ConvexSet


@dataclass(frozen=True)
class Extent:
    lower: Array
    upper: Array
    diameter: float


def extent(feasible: ConvexSet, inside: Array, may_solve: bool = True) -> Extent:
    """If the constraints do not show the bounds at sight, `may_solve` allows a program for each."""
    lower, upper = feasible.presolved.lower.copy(), feasible.presolved.upper.copy()
    pieces = () if feasible.closed_form is None else feasible.closed_form.pieces
    for piece in pieces:
        if isinstance(piece, Ball):
            lower[piece.index] = piece.centre - piece.radius
            upper[piece.index] = piece.centre + piece.radius
    squares = (upper - lower) ** 2
    for piece in pieces:
        own = (2 * piece.radius) ** 2 if isinstance(piece, Ball) else _squared_width(piece)
        squares[piece.index] = min(squares[piece.index].sum(), own) / len(piece.index)
    diameter = float(np.sqrt(squares.sum()))
    if diameter == np.inf and feasible.closed_form is None and may_solve:
        diameter = feasible.diameter
    return Extent(np.fmax(lower, inside - diameter), np.fmin(upper, inside + diameter), diameter)


def _squared_width(slab: Slab) -> float:
    """A slab lies in a simplex at one corner of its box, if that corner is finite."""
    least = slab.normal * np.where(slab.normal > 0, slab.lower, slab.upper)
    room = slab.level - least.sum() + len(least) * EPS * (np.abs(least).sum() + abs(slab.level))
    return float(2 * (room / np.abs(slab.normal).min()) ** 2)
