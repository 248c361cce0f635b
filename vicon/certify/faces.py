"""The feasible set of a linear program as a `Polytope`, from one of its points.

The equations are eliminated, and so are the inequalities that no point leaves, as for the solutions
of a monotone system in `certify/solution_set.py`.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, Matrix, dense
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.linear import is_feasible
from vicon.certify.polytope import NO_ENTRY, Polytope
from vicon.certify.solution_set import Displacements, Reducer
from vicon.linear_program import LinearProgram, equilibrate
from vicon.tolerances import ROUNDING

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
    if not len(moves.coordinates):
        return Polytope.point(z[:size], declared)
    values, terms = program.coefficients.times(z)
    is_solved = can_move & ~np.isin(np.arange(program.size), moves.coordinates)
    sizes = np.abs(z)
    sizes[is_solved] += _sensitivity(program.matrix[is_equation][:, is_solved], terms[is_equation])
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
    spans = face.room + abs(face.rows.value) @ np.abs(face.interior)
    is_blurred = dense(face.slack.error)[:, 0] > _MOST_ERROR * spans
    if is_blurred.any() or face.rows.relative_error > _MOST_ERROR:
        raise Unproved("rounding hides the shape of one of its pieces")
    return face


def _sensitivity(equations: Matrix, terms: Array) -> Array:
    """How far the unknowns that the equations fix can move for a relative change of their terms."""
    if not 0 < equations.shape[0] * equations.shape[1] <= _MOST_DENSE:
        return np.zeros(equations.shape[1])
    rows, columns = equilibrate(LinearProgram.of(equations))
    inverse = np.linalg.pinv(rows[:, None] * dense(equations) * columns)
    inverse[np.abs(inverse) <= ROUNDING * np.abs(inverse).max(axis=1, keepdims=True)] = 0
    return columns * (np.abs(inverse) @ (rows * terms)) * _ERROR_SHARE
