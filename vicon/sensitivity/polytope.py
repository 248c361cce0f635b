"""Polyhedra given around a known point, and the linear algebra that finds their true dimension."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vicon.arrays import EPS, Array, Matrix, dense, largest
from vicon.backends import highs
from vicon.backends.threads import interruptible
from vicon.linear_program import LinearProgram

_NOISE = (1e-12, 1e-6)  # of a basis: at first, and at most after ill-conditioned restrictions
_QUICK = 500  # rows or columns, up to which a decomposition takes a fraction of a second
_MOST_REACH = 1e6  # of a linear program's variables, so that its tolerance of 1e-7 opens no row


class SolverFailed(ArithmeticError):
    """A linear program that must have an answer got none."""


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """With a whole basis on the right. A large one heeds Ctrl-C."""
    work = partial(np.linalg.svd, matrix, full_matrices=len(matrix) < matrix.shape[1])
    left, values, right = interruptible(work).value if max(matrix.shape) > _QUICK else work()
    return left, values, right


def lowest(cost: Array, rows: Array, rhs: Array, bounds: object = (None, None)) -> Array | None:
    """The least point of cost @ t over rows @ t <= rhs, which holds 0; None if it is unbounded."""
    if not largest(cost):
        return np.zeros(len(cost))
    lower, upper = np.array(bounds, float).T
    lower, upper = (
        np.where(np.isnan(lower), -np.inf, lower),
        np.where(np.isnan(upper), np.inf, upper),
    )
    found = _program(LinearProgram.of(rows, row_upper=rhs, lower=lower, upper=upper, cost=cost))
    return None if found is None else found[0]


def _program(program: LinearProgram) -> tuple[Array, Array] | None:
    found = highs.solve(program, refine=False)
    if found.status == "unbounded":
        return None
    if found.x is None or found.duals is None:
        raise SolverFailed(f"a linear program ended as {found.status}")
    return found.x, found.duals


@dataclass(frozen=True, eq=False)
class Polytope:
    """The displacements basis @ t with rows @ t <= slack. The point t = 0 is one of them.

    The basis is orthonormal and the rows have length 1. `noise` bounds the basis's own error.
    `tags` tells for each row where it came from.
    """

    basis: Array
    rows: Array
    slack: Array
    tags: Array
    noise: float = _NOISE[0]

    @staticmethod
    def spanning(basis: Array) -> Polytope:
        return Polytope(basis, np.zeros((0, basis.shape[1])), np.zeros(0), np.zeros(0, int))

    @property
    def size(self) -> int:
        return self.basis.shape[1]

    def image(self, matrix: Matrix) -> tuple[Array, Array]:
        """A map of displacements as a map of t, with rows that are only noise set to zero."""
        lengths = np.sqrt(dense((matrix * matrix).sum(axis=1))).ravel()
        image = dense(matrix @ self.basis)
        image[np.linalg.norm(image, axis=1) <= self.noise * lengths] = 0
        return image, np.where(lengths > 0, lengths, 1.0)

    def cut(self, matrix: Matrix, slack: Array, tags: Array | int = -1) -> Polytope:
        """Add the inequalities matrix @ displacement <= slack."""
        image = self.image(matrix)[0]
        lengths = np.linalg.norm(image, axis=1)
        keep = (lengths > 0) & np.isfinite(slack)
        return replace(
            self,
            rows=np.vstack([self.rows, image[keep] / lengths[keep, None]]),
            slack=np.concatenate([self.slack, slack[keep] / lengths[keep]]),
            tags=np.concatenate([self.tags, np.broadcast_to(tags, len(keep))[keep]]),
        )

    def flatten(self, matrix: Matrix) -> Polytope:
        """Add the equalities matrix @ displacement = 0."""
        image, lengths = self.image(matrix)
        return self.restrict(image / lengths[:, None])

    def restrict(self, rows: Array) -> Polytope:
        """Add the equalities rows @ t = 0, whose entries have errors of about `noise`."""
        rows = rows[rows.any(axis=1)]
        if not rows.size:
            return self
        _, values, right = svd(rows)
        rank = int((values > 10 * self.noise * max(1.0, values[0])).sum())
        if not rank:
            return self
        null = right[rank:].T
        noise = min(max(self.noise, 100 * EPS * max(1.0, values[0]) / values[rank - 1]), _NOISE[1])
        turned = self.rows @ null
        lengths = np.linalg.norm(turned, axis=1)
        keep = lengths > 10 * noise
        rows, slack = turned[keep] / lengths[keep, None], self.slack[keep] / lengths[keep]
        return Polytope(self.basis @ null, rows, slack, self.tags[keep], noise)

    def tighten(self) -> Polytope:
        """Turn into equalities the rows that no point leaves, so that an interior remains."""
        tight = self.rows[self.slack == 0]
        if not tight.size:
            return self
        count = len(tight)
        cost = np.concatenate([np.zeros(self.size), -np.ones(count)])
        # A row that opens by less than the noise over this reach is closed.
        reach = min(1 / (1000 * self.noise), _MOST_REACH)
        bounds = [(-reach, reach)] * self.size + [(0, 1)] * count
        found = lowest(cost, np.hstack([tight, np.eye(count)]), np.zeros(count), bounds)
        assert found is not None
        closed = found[self.size :] < 0.5
        return self.restrict(tight[closed]) if closed.any() else self

    def centre(self) -> Array:
        """A point well inside: the centre of a largest ball, of radius at most 1."""
        rows = np.hstack([self.rows, np.ones((len(self.rows), 1))])
        cost = np.concatenate([np.zeros(self.size), [-1]])
        found = lowest(cost, rows, self.slack, [(None, None)] * self.size + [(0, 1)])
        assert found is not None
        return found[:-1]
