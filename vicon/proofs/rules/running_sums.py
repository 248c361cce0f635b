"""Affine models with running sums, in the coordinates in which those are single entries.

A term in cumsum(x) fills a triangle of the Jacobian J. Put x = D y, where D takes the differences
of neighbouring entries. Then cumsum(x) is y, and D'JD is banded. Since D is invertible, J is
definite exactly if D'JD is. Only a definite matrix counts here: D shrinks smooth directions, so an
allowance for rounding in y would be far too generous in x.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Instance
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.lifted import Lifted
from vicon.proofs.bounds.definite import Form
from vicon.proofs.lower_bound import LowerBound
from vicon.symbolic import trees

_FILL = 30  # times the stored entries; with more, the sums have not collapsed
_SHARES = (1 / 8, 1 / 512)  # of J's diagonal, which are tried as the lower bound


def apply(bound: LowerBound) -> bool:
    """Replace a bound that is J itself by a share of J's diagonal, if that is shown to hold."""
    moving = np.flatnonzero(bound.subspace.moving)
    if (differences := _differences(bound.decomposition.instance)) is None:
        return False
    lifted, differences = bound.linear.lifted.part(moving), differences[moving][:, moving]
    if (found := _congruent(lifted, differences)) is None:
        return False
    matrix, sizes = found
    is_curved = abs(matrix + matrix.T) @ np.ones(len(moving)) > 0
    direct = (lifted.rows == lifted.columns) & (lifted.rows < len(moving))
    own = np.bincount(lifted.rows[direct], lifted.entries[direct], len(moving))
    own = np.maximum(own, 0.0) * is_curved
    squares = differences.T @ sparse.diags_array(own) @ differences
    keep = np.flatnonzero(is_curved | (squares.diagonal() > 0))
    for share in _SHARES:
        rest, terms = (
            sparse.csr_array(m)[keep][:, keep] for m in (matrix - share * squares, sizes)
        )
        if Form(Jacobian(rest), sizes=Jacobian(terms)).is_definite:
            floor = sparse.csr_array((share * own, (moving, moving)), bound.linear.shape)
            bound.start_over(Jacobian(floor))
            bound.close("With running sums as coordinates, the Jacobian is banded and definite.")
            return True
    return False


def _differences(instance: Instance) -> Matrix | None:
    """D, along each variable's first axis that is as long as one of the model's running sums."""
    written = [part for part, _ in instance.parts] or instance.roles.expressions
    sums = [node for node in trees.walk(written) if type(node) is cp.cumsum and node.shape]
    lengths = {node.shape[node.axis or 0] for node in sums}
    pairs: list[Array] = []
    for key, variable in instance.layout.variables.items():
        if axes := [axis for axis, length in enumerate(variable.shape) if length in lengths]:
            places = instance.layout.index[key].reshape(variable.shape, order="F")
            places = np.moveaxis(places, axes[0], 0)
            pairs.append(np.array([places[1:].ravel(), places[:-1].ravel()]))
    if not pairs:
        return None
    (later, earlier), size = np.hstack(pairs), instance.layout.size
    lags = sparse.csr_array((np.ones(len(later)), (later, earlier)), (size, size))
    return sparse.eye_array(size, format="csr") - lags


def _congruent(lifted: Lifted, differences: Matrix) -> tuple[Matrix, Matrix] | None:
    """D'JD and the sizes of its terms, with the aggregates written in y; None if it fills in."""
    size, most = lifted.shape[0], _FILL * len(lifted.entries)
    shape = (size + lifted.rank,) * 2
    whole = sparse.csr_array((lifted.entries, (lifted.rows, lifted.columns)), shape)
    values = sparse.vstack([differences, sparse.csr_array((lifted.rank, size))], format="csr")
    for _ in range(lifted.depth):
        checkpoint()
        values = sparse.vstack([differences, whole[size:] @ values], format="csr")
        if values.nnz > most:
            return None
    top = whole[:size]
    if np.diff(values.indptr)[top.indices].sum() > most:
        return None
    return differences.T @ (top @ values), abs(differences.T) @ (abs(top) @ abs(values))
