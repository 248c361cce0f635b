"""The feasible set of a linear program as a `Polytope`, from one of its points.

The equations are eliminated, and so are the inequalities that no point leaves, as for the solutions
of a monotone system in `certify/solution_set.py`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, dense
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.linear import is_feasible
from vicon.certify.polytope import NO_ENTRY, Polytope
from vicon.certify.solution_set import Displacements, Reducer
from vicon.linear_program import LinearProgram, equilibrate
from vicon.tolerances import HUGE, ROUNDING

_MOST_DENSE = 1e6  # entries in equations whose inverse is formed
_MOST_ERROR = 1e-3  # the relative error of a face's data beyond which it is not described
_ERROR_SHARE = 1 / 4  # of ROUNDING, by which an equation of a refined point may fail


def polytope_of(
    program: LinearProgram, z: Array, size: int, declared: int, reducer: Reducer
) -> Polytope:
    """The set in the first `size` unknowns, of which the first `declared` are the user's."""
    if not is_feasible(program, z := np.clip(z, program.lower, program.upper)):
        raise Unproved("no point of it is known accurately enough")
    can_move, is_equation = program.lower < program.upper, program.row_lower == program.row_upper
    matrix, moves = Inexact.data(program.matrix), Displacements.of(can_move)
    growth = program.rounding / ROUNDING  # of the data's errors, beyond those of plain numbers
    matrix = Inexact(matrix.value, growth * matrix.error)
    moves = moves.meeting(matrix[is_equation] @ moves.basis, reducer)
    values, terms = program.coefficients.times(z)
    is_solved = can_move & ~np.isin(np.arange(program.size), moves.coordinates)
    gaps = np.minimum(values - program.row_lower, program.row_upper - values)
    is_off = (program.lower < z) & (z < program.upper)
    # The equations place the whole face, and all the tight rows place z on it.
    sizes = np.abs(z) + np.maximum(
        _sensitivity(program, terms, is_equation, is_solved),
        _sensitivity(program, terms, gaps <= program.rounding * terms, is_off),
    )
    error = program.rounding * sizes[:declared]
    if not len(moves.coordinates):
        return replace(Polytope.point(z[:size], declared), error=error)
    values = np.r_[z, values]
    terms = growth * np.r_[sizes, program.coefficients.times(sizes)[1]]
    rows = Inexact.stack([moves.basis, matrix @ moves.basis])
    entries = np.r_[np.arange(program.size), np.full(len(is_equation), NO_ENTRY)]
    at = np.flatnonzero(np.r_[can_move, ~is_equation])
    low, high = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    for signed, slack in ((-rows[at], (values - low)[at]), (rows[at], (high - values)[at])):
        slack = np.where(slack <= ROUNDING * terms[at], 0.0, slack)
        moves = moves.cut(signed, slack, terms[at] + slack, slack == 0, entries[at])
    moves = moves.tightened(reducer)
    face = moves.polytope(z, program.lower, program.upper, np.abs(z), size, declared, reducer)
    if face.dimension and _is_blurred(face):
        raise Unproved("rounding hides the shape of one of its pieces")
    return replace(face, error=error)


def _is_blurred(face: Polytope) -> bool:
    """Whether the errors of the inequalities are large beside the face's extent along the axes."""
    rows = sparse.coo_array(abs(face.rows.value))
    rows.eliminate_zeros()
    reach = np.zeros(face.size)
    np.maximum.at(reach, rows.col, face.room[rows.row] / rows.data)
    spans = face.room + rows @ np.where(reach > 0, reach, HUGE / np.maximum(rows.sum(), 1))
    is_hidden = dense(face.slack.error)[:, 0] > _MOST_ERROR * spans
    return bool(is_hidden.any()) or face.rows.relative_error > _MOST_ERROR


def _sensitivity(program: LinearProgram, terms: Array, rows: Array, columns: Array) -> Array:
    """How far these rows let these unknowns move, for a relative change of the rows' terms."""
    found = np.zeros(program.size)
    if 0 < rows.sum() * columns.sum() <= _MOST_DENSE:
        matrix = program.matrix[rows][:, columns]
        scales, units = equilibrate(LinearProgram.of(matrix))
        inverse = np.abs(np.linalg.pinv(scales[:, None] * dense(matrix) * units))
        inverse[inverse <= ROUNDING * inverse.max(axis=1, keepdims=True)] = 0
        found[columns] = _ERROR_SHARE * units * (inverse @ (scales * terms[rows]))
    return found
