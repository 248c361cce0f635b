"""Newton steps that finish a conic solver's answer.

On a curved boundary, an interior-point method that ends with the gap g has x only to about sqrt(g).
The program min c'x + x'Hx / 2 with b - A x in K has the optimality conditions

    z = project(z - M z - (c, b)),    z = (x, y),    M = [[H, A'], [-A, 0]],

where y is projected on the dual cone. That equation is semismooth, so from such an answer Newton's
method solves it to rounding in two or three steps.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, largest
from vicon.backends.conic import LARGE_SEMIDEFINITE, Answer
from vicon.interrupts import checkpoint
from vicon.numeric.cones import Domain
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.jacobian import ALWAYS_DENSE, Jacobian
from vicon.tolerances import ROUNDING

_MOST_STEPS = 4
_PROXIMITY = 1e-10  # on the diagonal of M, for the auxiliaries and multipliers that are not unique


def finished(form: ConicForm, cost: Array, curvature: Array, answer: Answer) -> Answer:
    """The answer after the steps that lower its residual. The form has no bounds."""
    if not form.cones or form.exponentials or form.powers:
        return answer
    if max(form.dims.semidefinite, default=0) > LARGE_SEMIDEFINITE:
        return answer  # a step would cost as much as one of an interior-point method
    size, count = len(cost), len(cost) + len(form.rhs)
    lower = np.full(count, -np.inf)
    lower[size + form.zeros : size + form.linear_count] = 0
    runs = [(cone, slice(at.start + size, at.stop + size)) for cone, at in form.batch]
    domain, offset = Domain(lower, np.full(count, np.inf), runs), np.concatenate([cost, form.rhs])
    matrix = _saddle(form.matrix, curvature)
    z, least = np.concatenate([answer.x, answer.multipliers]), np.inf
    for _ in range(_MOST_STEPS + 1):
        checkpoint()
        target = z - matrix @ z - offset
        gap = z - domain.project(target)
        if not largest(gap) < least:
            break
        least, answer = largest(gap), replace(answer, x=z[:size], multipliers=z[size:])
        if least <= ROUNDING:
            break
        moves = 1.0 * (target > lower)
        moves[domain.coned] = 0
        slope = domain.placed(domain.batch.slope(target[domain.coned])).plus(moves)
        z = z - _newton_matrix(slope, matrix).solver()(gap)
    return answer


def _saddle(rows: Matrix, curvature: Array) -> Matrix:
    if sum(rows.shape) > ALWAYS_DENSE:
        return sparse.block_array([[sparse.diags_array(curvature), rows.T], [-rows, None]]).tocsr()
    rows = rows.toarray()
    return np.block([[np.diag(curvature), rows.T], [-rows, np.zeros((len(rows),) * 2)]])


def _newton_matrix(slope: Jacobian, matrix: Matrix) -> Jacobian:
    """I + slope (M - I), with the proximal term."""
    if not sparse.issparse(matrix):
        identity = np.eye(len(matrix))
        return Jacobian(identity + slope.dense() @ (matrix - (1 - _PROXIMITY) * identity))
    identity = sparse.eye_array(matrix.shape[0], format="csr")
    return slope.between(identity, matrix - (1 - _PROXIMITY) * identity).plus(identity)
