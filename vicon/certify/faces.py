"""The feasible set of a linear program as a `Polytope`, from one of its points.

The equations are eliminated, and so are the inequalities that no point leaves, as for the solutions
of a monotone system in `certify/solution_set.py`.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import EPS, Array
from vicon.certify.inexact import Inexact, Unproved
from vicon.certify.linear import is_feasible
from vicon.certify.polytope import NO_ENTRY, Polytope
from vicon.certify.solution_set import Displacements, Reducer
from vicon.linear_program import LinearProgram


def polytope_of(
    program: LinearProgram, z: Array, size: int, declared: int, reducer: Reducer
) -> Polytope:
    """The set in the first `size` unknowns, of which the first `declared` are the user's."""
    if not is_feasible(program, z):
        raise Unproved("no point of it is known accurately enough")
    can_move, is_equation = program.lower < program.upper, program.row_lower == program.row_upper
    matrix, moves = Inexact.data(program.matrix), Displacements.of(can_move)
    moves = moves.meeting(matrix[is_equation] @ moves.basis, reducer)
    if not len(moves.coordinates):
        return Polytope.point(z[:size], declared)
    values, terms = program.coefficients.times(z)
    noise = (program.rounding + EPS * program.coefficients.row_counts) * terms
    noise, values = np.r_[program.rounding * np.abs(z), noise], np.r_[z, values]
    terms, rows = np.r_[np.abs(z), terms], Inexact.stack([moves.basis, matrix @ moves.basis])
    entries = np.r_[np.arange(program.size), np.full(len(is_equation), NO_ENTRY)]
    at = np.flatnonzero(np.r_[can_move, ~is_equation])
    low, high = np.r_[program.lower, program.row_lower], np.r_[program.upper, program.row_upper]
    for signed, slack in ((-rows[at], (values - low)[at]), (rows[at], (high - values)[at])):
        slack = np.where(slack <= noise[at], 0.0, slack)
        moves = moves.cut(signed, slack, terms[at] + slack, slack == 0, entries[at])
    moves = moves.tightened(reducer)
    return moves.polytope(z, program.lower, program.upper, np.abs(z), size, declared, reducer)
