"""The constraints that are neither linear nor smooth, in the standard form of conic solvers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.backends import conic
from vicon.numeric.jordan import Cone, SecondOrder, Semidefinite

if TYPE_CHECKING:
    from vicon.numeric.sets import ConvexSet


@dataclass(frozen=True, eq=False)
class ConicForm:
    """rhs - matrix @ y in zeros x orthant x cones x exponential cones x power cones.

    The unknown y is x, followed by auxiliaries.
    """

    matrix: Matrix
    rhs: Array
    zeros: int = 0
    orthant: int = 0
    cones: tuple[Cone, ...] = ()
    exponentials: int = 0
    powers: tuple[float, ...] = ()
    # From the rows' multipliers to each conic constraint's dual values.
    duals: Callable[[Array], list[list[Any]]] = lambda multipliers: []


def conic_form(feasible: ConvexSet) -> ConicForm:
    if not (held := [r.constraint for r in feasible.of_kind("conic")]):
        return ConicForm(sparse.csr_array((0, feasible.size)), np.zeros(0))
    x = cp.Variable(feasible.size)
    found = conic.Compiled(x, feasible.copies(held, x))
    dims = found.dims
    cones = (*map(SecondOrder, dims.soc), *map(Semidefinite, dims.psd))
    return ConicForm(
        found.matrix,
        found.rhs,
        dims.zero,
        dims.nonneg,
        cones,
        dims.exp,
        tuple(dims.p3d),
        found.duals,
    )
