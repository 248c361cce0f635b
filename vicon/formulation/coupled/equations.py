"""The equations E(x, s) = 0 of the states s, and whether they fix the states.

They do if the Jacobian of E in s is regular. A matching of equations to states shows whether its
pattern allows that, and orders it into a block triangular matrix. Only the diagonal blocks are then
tested in numbers: unstable dynamics give a matrix whose condition number is huge, and which is
regular all the same.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from vicon.arrays import Array, Matrix, largest
from vicon.engines.equilibrium import Solver
from vicon.errors import ModelError
from vicon.formulation.coupled.statement import Statement
from vicon.interrupts import Clock
from vicon.linear_program import LinearProgram, equilibrate
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.kkt import System
from vicon.numeric.program import Program
from vicon.symbolic.dependence import incidence
from vicon.symbolic.reader import Reader
from vicon.tolerances import ROUNDING, VERIFY_TOL

_TRIALS = 3  # random points, at all of which the Jacobian of nonlinear equations must be singular


def residual_of(equation: cp.Constraint) -> cp.Expression:
    """Left minus right, as a vector."""
    return cp.vec(equation.expr, "F")


def matching(pattern: Matrix) -> Array:
    """For each column of a sparse matrix a row of its own that holds it, or -1."""
    return maximum_bipartite_matching(sparse.csr_matrix(pattern), perm_type="row")


class Equations:
    """All the equations of a statement, as they were written.

    Raises:
        ModelError: If their number or their pattern cannot fix the states.
    """

    def __init__(self, statement: Statement) -> None:
        self.layout = layout = statement.layout
        self.places = np.arange(len(statement.owners) + len(statement.prices), layout.size)
        self.reader = reader = Reader(layout)
        self.sources = [
            (residual_of(equation), f"an equation of the state {state.name()}")
            for state, equations in statement.states
            for equation in equations
        ]
        forms, count = reader.read_all(self.sources), len(self.places)
        if len(forms) != count:
            state, given = next(
                (state, given)
                for state, equations in statement.states
                if (given := sum(equation.size for equation in equations)) != state.size
            )
            remedy = "Is an initial condition missing?"
            if given > state.size:
                remedy = "A condition that the players must meet belongs in shared=[...]."
            raise ModelError(
                f"the equations do not fix the state {state.name()}: it needs one for each of its "
                f"{state.size:,} entries, and has {given:,}. {remedy}"
            )
        pattern = incidence(
            reader.graph, forms, reader.inputs[self.places], np.arange(count), count
        )
        if ((rows := matching(pattern)) < 0).any():
            raise self._loose(int(rows.argmin()), "no equation is left that holds it")
        self._forms = forms.take(rows).group(self.places, layout.size)
        self.is_affine = bool((reader.graph.degrees(forms) <= 1).all())

    def bound(self, values: Mapping[int, Any]) -> Program:
        """E as a function of all declared entries, with each equation in its state's row."""
        space = self.reader.space(self.layout)
        return Program(space, self.reader.bind(self._forms, space, self.layout, values))

    def require_regular(self, values: Mapping[int, Any], near: Array) -> None:
        """Raise a ModelError if the Jacobian in the states is singular all around a point."""
        program, rng, loose = self.bound(values), np.random.default_rng(0), None
        chosen = selection(self.places, self.layout.size)
        for _ in range(1 if self.is_affine else _TRIALS):
            x = near + rng.uniform(0, 1, len(near)) * np.where(near == 0, 1.0, 0.1 * near)
            with np.errstate(all="ignore"):
                if not np.isfinite(program(x)).all():
                    return
                matrix = sparse.csr_array(program.jacobian(x).between(chosen, chosen.T).whole())
            if not np.isfinite(matrix.data).all() or (loose := _undetermined(matrix)) is None:
                return
        assert loose is not None
        raise self._loose(loose, "they depend on each other, or a coefficient is zero")

    def _loose(self, entry: int, cause: str) -> ModelError:
        (name,) = self.layout.labelled([self.places[entry]])
        return ModelError(f"the equations do not fix the state {name}: {cause}.")

    def solved(self, values: Mapping[int, Any], x: Array, moves: Array) -> Array:
        """x, with those of its states that `moves` marks set by their equations, if that works."""
        program, moves = self.bound(values), moves & (np.arange(len(x)) >= self.places[0])
        if (np.abs(program(x)) <= ROUNDING * program.magnitude(x))[moves].all():
            return x
        domain = Domain(np.where(moves, -np.inf, x), np.where(moves, np.inf, x))
        found, error = Solver(Clock(), ROUNDING).solve(System(program, domain, len(x)), x)
        return found if error <= VERIFY_TOL else x


def _undetermined(matrix: Matrix) -> int | None:
    """An unknown that a square matrix leaves free, or None if it is regular."""
    matrix.eliminate_zeros()
    if ((rows := matching(matrix)) < 0).any():
        return int(rows.argmin())
    entries = sparse.coo_array(matrix[rows])
    count, block = connected_components(entries, connection="strong")
    if count == len(rows):
        return None
    inside = entries.data * (block[entries.row] == block[entries.col])
    blocks = LinearProgram.of(sparse.csr_array((inside, entries.coords), entries.shape))
    scaled = Jacobian(blocks.matrix).scaled(*equilibrate(blocks))
    image = scaled.solver()(np.random.default_rng(0).uniform(0.5, 1, len(rows)))
    if np.isfinite(image).all() and ROUNDING * largest(image) < 1:
        return None
    is_coupled = np.bincount(block)[block] > 1
    return int(np.argmax(np.nan_to_num(np.abs(image), nan=1.0) * is_coupled))
