"""The vertices and rays of a set of equilibria, by a walk along its edges.

From one vertex, each edge is followed to the first row that it meets, as in a pivot of the simplex
method. `certify/vertices.py` checks each vertex, and that no edge is left with a loose end.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
import scipy.linalg as linalg

from vicon.arrays import EPS, Array, dense
from vicon.backends import highs
from vicon.certify.inexact import Inexact, Unproved, null_space
from vicon.certify.polytope import NO_ENTRY, Polytope
from vicon.certify.vertices import (
    MOST_VERTICES,
    Skeleton,
    TooMany,
    Vertex,
    hull_program,
    is_extreme,
    skeleton,
    vertex,
)
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram, equilibrate
from vicon.selection import reduction

_MOST_ENTRIES = 3e7  # in the tables of all the vertices' edges


def skeleton_of(polytope: Polytope) -> Skeleton:
    """Raises `TooMany`, or `Unproved` if rounding hides a vertex."""
    if polytope.size * polytope.rows.shape[0] * (polytope.size + 1) > _MOST_ENTRIES:
        raise TooMany
    lines, along = null_space(polytope.rows, reduction.pivots)
    section = np.setdiff1d(np.arange(polytope.size), along)
    rows, slack = polytope.rows.columns(section), polytope.slack
    rows = Inexact(dense(rows.value), dense(rows.error))
    return skeleton(_walk(rows, slack), section, lines)


def _walk(rows: Inexact, slack: Inexact) -> list[Vertex]:
    count, size = rows.shape
    program = LinearProgram.of(rows.value, row_upper=dense(slack.value)[:, 0])
    scales, units = equilibrate(program)
    scaled = scales[:, None] * rows.value * units

    def meeting(tight: Array) -> Vertex | None:
        """The vertex on these rows."""
        if len(tight) > size:
            tight = tight[linalg.qr(scaled[tight].T, mode="r", pivoting=True)[1][:size]]
        try:
            inverse = units[:, None] * np.linalg.inv(scaled[tight]) * scales[tight]
        except np.linalg.LinAlgError:
            return None
        return vertex(rows, slack, tight, inverse)

    # A random positive mixture of the slacks is least at just one vertex.
    weights = np.random.default_rng(0).uniform(1, 2, count) * scales
    duals = highs.solve(replace(program, cost=-weights @ rows.value)).duals
    if duals is None or (first := meeting(np.flatnonzero(duals))) is None:
        raise Unproved("rounding hides its vertices")
    found, ends = [first], Counter(first.edge_names)
    names = {first.name}
    for here in found:
        for edge, name in enumerate(here.edge_names):
            if ends[name] > 1 or here.is_endless[edge]:
                continue
            checkpoint()
            rates = here.rates[:, edge]
            along = np.flatnonzero((rates == 0) & (here.slack == 0))
            steps = np.where(rates > 0, here.slack / rates, np.inf)
            # From far away, rounding can hide which row is met first.
            nearest = np.flatnonzero(steps <= steps.min() * (1 + np.sqrt(EPS)))
            tries = (meeting(np.r_[along, row]) for row in nearest[np.argsort(steps[nearest])])
            if (there := next(filter(None, tries), None)) is None or there.name in names:
                raise Unproved("rounding hides its vertices")
            found.append(there)
            names.add(there.name)
            ends.update(there.edge_names)
            if len(found) > min(MOST_VERTICES, _MOST_ENTRIES / (1 + count * size)):
                raise TooMany
    return found


def extreme_points(polytope: Polytope) -> list[Array]:
    """The vertices in the user's entries of x, once the multipliers are projected away."""
    found = skeleton_of(polytope)
    if polytope.dimension == polytope.size:
        kept = [] if found.has_lines else list(range(len(found.vertices)))
    else:
        kept = list(range(len(found.vertices)))
        for number in range(len(found.vertices)):
            others = [k for k in kept if k != number]
            program = hull_program(polytope, found, number, others)
            if not is_extreme(program, highs.solve(program)):
                kept = others
    return [corner(polytope, found.vertices[k]) for k in kept]


def corner(polytope: Polytope, found: Vertex) -> Array:
    """The vertex as an x, exactly on each bound that is tight there."""
    x, at = polytope.at(found.t), polytope.entries[found.slack == 0]
    at = at[(at != NO_ENTRY) & (at < len(x))]
    lower, upper = polytope.lower[at], polytope.upper[at]
    x[at] = np.where(x[at] - lower <= upper - x[at], lower, upper)
    return x
