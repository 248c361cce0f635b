"""Choices to start from, spread over what the linear constraints of both levels allow."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.backends import highs
from vicon.certify.linear import proves_empty
from vicon.leaders.joint import Joint
from vicon.linear_program import LinearProgram
from vicon.numeric.jacobian import selection
from vicon.numeric.operators import STEEPEST
from vicon.numeric.polyhedron import Polyhedron

_DECADES = (-2.0, 1.5)  # around a number's natural size, over which it is sampled if it has room
_FAR_DECADES = range(2, 8)
_MOST_MEASURED = 20  # chosen numbers, up to which two linear programs find the range of each
_BATCH = 8  # samples that share out each number's range evenly


class Region:
    """The (x, p) that meet the linear constraints. It holds every allowed equilibrium."""

    def __init__(self, joint: Joint) -> None:
        self.joint = joint
        parts = [joint.linear(block) for block in (joint.held, joint.limits)]
        columns = np.r_[joint.x, joint.p]
        matrix = sparse.vstack([part[0] for part in parts], "csr")[:, columns]
        low, high = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        self._polyhedron = rows = Polyhedron(sparse.csr_array(matrix), high, low == high)
        self._p = np.arange(len(joint.x), len(columns))
        self._program = LinearProgram.of(
            rows.rows,
            row_lower=np.where(rows.equal, rows.rhs, -np.inf),
            row_upper=rows.rhs,
            lower=rows.lower,
            upper=rows.upper,
        )

    def is_empty(self) -> bool:
        """Whether it is proved to be."""
        program = self._program
        if self._polyhedron.has_impossible_row or (program.lower > program.upper).any():
            return True
        return proves_empty(program, highs.solve(program).farkas)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Those that are declared for p."""
        return self._program.lower[self._p], self._program.upper[self._p]

    @property
    def signs(self) -> Array:
        """For each entry of x, 1 or -1 if its bounds give it that sign, and else 0."""
        lower, upper = self._program.lower[self.joint.x], self._program.upper[self.joint.x]
        return np.select([lower >= 0, upper <= 0], [1, -1], 0)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The range of each chosen number."""
        program, ends = self._program, np.array(self.bounds)
        if program.matrix.nnz and len(self._p) <= _MOST_MEASURED:
            simplex = highs.Simplex(program)
            for side, sign in enumerate((1, -1)):
                for entry, column in enumerate(self._p.tolist()):
                    cost = sign * np.eye(1, program.size, column)[0]
                    found = simplex.solve(replace(program, cost=cost))
                    if found.status == "optimal" and found.x is not None:
                        ends[side, entry] = found.x[column]
        return ends.min(axis=0), ends.max(axis=0)

    @cached_property
    def base(self) -> Array:
        """The corner of the box that is nearest to zero."""
        return np.clip(0.0, *self.box)

    @cached_property
    def origin(self) -> Array:
        """A w within the declared bounds, with the base as its choice."""
        joint, w = self.joint, np.zeros(self.joint.size)
        w[joint.x] = np.clip(1.0, self._program.lower, self._program.upper)[joint.x]
        w[joint.p] = self.base
        return w

    @cached_property
    def scale(self) -> Array:
        """For each chosen number, a change that matters: it is at most the number's range.

        It is the change that would double the other terms of a typical row which holds the number.
        """
        joint, w, (low, high) = self.joint, self.origin, self.box
        found = np.ones(len(low))
        with np.errstate(all="ignore"):
            slopes = joint.program.jacobian(w).between(
                selection(np.r_[joint.places[1], joint.places[2]], len(joint.program.forms)),
                selection(joint.p, joint.size).T,
            )
            terms = joint.program.magnitude(w)[np.r_[joint.places[1], joint.places[2]]]
            for entry, column in enumerate(slopes.dense().T):
                # An infinite slope, as of a square root at zero, tells nothing of the scale.
                logs = np.log(terms / np.abs(column) * (np.abs(column) < np.sqrt(STEEPEST)))
                if np.isfinite(logs).any():
                    found[entry] = np.exp(np.median(logs[np.isfinite(logs)]))
        return np.minimum(found, high - low)

    def length(self, p: Array) -> Array:
        """A long step from p in each chosen number."""
        low, high = self.box
        return np.minimum(np.maximum(np.abs(p - self.base), self.scale), high - low)

    @cached_property
    def _projection(self) -> tuple[LinearProgram, highs.Simplex]:
        """The program in (x, p, above, below) that minimises above + below, with p between."""
        base, count = self._program, len(self._p)
        eye, zeros = sparse.eye_array(count), np.zeros(2 * count)
        program = LinearProgram.of(
            sparse.block_array(
                [[base.matrix, None, None], [selection(self._p, base.size), -eye, eye]]
            ),
            lower=np.r_[base.lower, zeros],
            upper=np.r_[base.upper, zeros + np.inf],
            cost=np.r_[base.cost, np.tile(1 / np.where(self.scale > 0, self.scale, 1.0), 2)],
        )
        return program, highs.Simplex(program)

    def nearest(self, p: Array) -> Array:
        """A choice in the region that is near p."""
        base, p = self._program, np.clip(p, *self.bounds)
        if not base.matrix[:, self._p].nnz:
            return p
        program, simplex = self._projection
        low, high = np.r_[base.row_lower, p], np.r_[base.row_upper, p]
        found = simplex.solve(replace(program, row_lower=low, row_upper=high))
        return p if found.x is None else found.x[self._p]

    def first(self, start: Array) -> Array:
        """The choice nearest to a user's start, whose NaN entries are left open."""
        return self.nearest(np.where(np.isnan(start), self.base, start))

    def far_samples(self) -> Iterator[Array]:
        """A choice in each decade past those of `samples`, where there is no bound.

        The scale is measured at the base, and the choices that matter may be far greater, as a
        capacity is beside its least value.
        """
        low, high = self.box
        way = np.select([np.isinf(high), np.isinf(low)], [1.0, -1.0], 0.0)
        for decade in _FAR_DECADES if way.any() else ():
            yield self.nearest(self.base + way * self.scale * 10.0**decade)

    def samples(self) -> Iterator[Array]:
        """The box's ends and middle, and then Latin hypercubes without end.

        A bound may be far looser than the choices that matter, so every other hypercube is laid
        over the decades around each number's scale.
        """
        (low, high), base, rng = self.box, self.base, np.random.default_rng(0)
        is_finite = np.isfinite(high - low)
        way = np.where(high > base, 1.0, -1.0)
        yield self.nearest(base)
        for share in (0.5, 1.0):
            yield self.nearest(np.where(is_finite, low + share * (high - low), base + way * share))
        while True:
            for is_even in (True, False):
                strata = rng.permuted(np.tile(np.arange(_BATCH), (len(low), 1)), axis=1).T
                for share in (strata + rng.uniform(size=strata.shape)) / _BATCH:
                    signs = rng.choice([-1.0, 1.0], len(low))
                    signs = np.where((low < base) & (base < high), signs, way)
                    near = base + signs * self.scale * 10 ** np.interp(share, (0, 1), _DECADES)
                    is_spread = is_finite & (is_even | (near < low) | (near > high))
                    yield self.nearest(np.where(is_spread, low + share * (high - low), near))
