"""Proved bounds on a linear function c'x over the feasible set. No solver is believed.

For a polyhedron l <= A x <= u in a box, any multipliers y give c'x = y'(A x) + (c - A'y)'x.
Interval arithmetic bounds the right side, so a wrong y can only weaken the bound (Neumaier and
Shcherbina, Mathematical Programming 99, 2004). HiGHS proposes y.

A curved set is b - A x = s with s in a product of cones. Each vector z of a dual cone gives a cut
z's >= 0, and the cuts enclose the set in a polyhedron. The conic solver only proposes where to cut.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, largest, spans
from vicon.backends import conic, highs
from vicon.linear_program import LinearProgram
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.intervals import Interval, Sums
from vicon.numeric.scaled_form import with_bounds_as_rows
from vicon.tolerances import ROUNDING

_INWARDS = EPS**0.625  # how far a proposed z of size 1 is moved into its cone before it is tested
_TILT = 1e-3  # of the objective, for more cuts around an optimum where one leaves a way to infinity
_TILTS = 3
_WIDEST_CONE = 200  # rows, up to which a cone gets a cut on either side of each


def least_cost(program: LinearProgram, box: Interval) -> float:
    """A lower bound on the program's cost, given a box that holds its feasible points."""
    duals = highs.solve(program).duals
    if duals is None or not np.isfinite(duals).all():
        return -np.inf
    duals = program.admissible(duals)
    # A free variable needs c - A'y = 0, which holds only up to the rounding of the data.
    pull, sizes = program.coefficients.transposed_times(duals)
    reduced = program.cost - pull
    error = ROUNDING * (sizes + np.abs(program.cost))
    keep = np.abs(reduced) > error
    weights = np.concatenate([duals, reduced * keep, -error * (keep & (pull != 0))])
    far = np.abs(np.where(reduced > 0, *box))
    ends = zip((program.row_lower, program.row_upper), box, strict=True)
    return float(Sums(weights[None])(*(np.concatenate([*end, far]) for end in ends))[0][0])


class OuterPolyhedron:
    """A polyhedron around a set in conic form, which gains cuts with each question."""

    def __init__(self, form: ConicForm, centre: Array) -> None:
        """The solver works around `centre`, since it is accurate only near its origin."""
        self.form, self.centre = form, centre
        self._whole, self._own_rows = with_bounds_as_rows(form)
        dims = form.dims
        triangles = [order * (order + 1) // 2 for order in dims.semidefinite]
        triples = [3] * (dims.exponentials + len(dims.powers))
        self._sizes = np.array([*dims.second_order, *triangles, *triples], int)
        self._cone = np.arange(len(self._sizes)).repeat(self._sizes)  # of each row past the linear
        self._cuts: list[Matrix] = [sparse.csr_array((0, len(self._cone)))]
        place = spans(0 * self._sizes, self._sizes)
        inside = form.interior[form.linear_count :]
        for k in range(min(self._sizes.max(initial=0), _WIDEST_CONE)):
            for z in (place == k, inside + (place == k) / 2, inside - (place == k) / 2):
                self._cut(z * (self._sizes > k)[self._cone], 0.0)

    def least(self, direction: Array, box: Interval) -> float:
        """A lower bound on direction @ x, given a box that holds the set."""
        cost, rng = np.zeros(len(self.centre)), np.random.default_rng(0)
        cost[: len(direction)] = direction
        if not self._cut_at_optimum(cost):
            return self._bound(cost, box)
        if np.isfinite(found := self._bound(cost, box)):
            return found
        for tilt in _TILT * largest(cost) * rng.standard_normal((_TILTS, len(cost))):
            self._cut_at_optimum(cost + tilt)
            self._cut_at_optimum(cost - tilt)
        return self._bound(cost, box)

    def _cut_at_optimum(self, cost: Array) -> bool:
        whole = self._whole
        slack = whole.rhs - whole.matrix @ self.centre
        answer = conic.solve_standard(whole.matrix, slack, whole.dims, cost / largest(cost))
        if answer.status not in ("optimal", "unknown") or not np.isfinite(answer.multipliers).all():
            return False
        self._cut(answer.multipliers[self._own_rows][self.form.linear_count :], _INWARDS)
        return True

    def _cut(self, z: Array, inwards: float) -> None:
        """Add a cut for each cone in whose dual its part of z lies."""
        form, count, cone = self.form, self.form.linear_count, self._cone
        sizes = np.bincount(cone, np.abs(z), len(self._sizes))
        z = z / np.where(sizes > 0, sizes, 1.0)[cone] + inwards * form.interior[count:]
        # The other cones are their own duals. These two are linear images of theirs.
        image, (exponential, power) = np.concatenate([np.zeros(count), z]), form.triples
        u, v, w = image[exponential]
        image[exponential] = u - v, -u, w
        image[power[:2]] /= np.array([form.powers, 1 - np.array(form.powers)])
        is_valid = np.bincount(cone, form.fails(image)[count:], len(sizes)) == 0
        cuts = sparse.csr_array((z, (cone, np.arange(len(z)))), (len(sizes), len(z)))
        self._cuts.append(cuts[np.flatnonzero(is_valid & (sizes > 0))])

    def _bound(self, cost: Array, box: Interval) -> float:
        """By the linear program in the form's unknowns and the cones' slacks."""
        form, slacks, cuts = self.form, len(self._cone), sparse.vstack(self._cuts)
        added = sparse.eye_array(len(form.rhs), slacks, k=-form.linear_count)
        row_lower, free = form.rhs.copy(), np.full(slacks, np.inf)
        row_lower[form.zeros : form.linear_count] = -np.inf
        lower, upper = np.concatenate([form.lower, -free]), np.concatenate([form.upper, free])
        size = len(box[0])
        lower[:size], upper[:size] = box
        program = LinearProgram.of(
            sparse.block_array([[form.matrix, added], [None, cuts]]),
            row_lower=np.concatenate([row_lower, np.zeros(cuts.shape[0])]),
            row_upper=np.concatenate([form.rhs, np.full(cuts.shape[0], np.inf)]),
            lower=lower,
            upper=upper,
        )
        return least_cost(
            replace(program, cost=np.concatenate([cost, np.zeros(slacks)])), (lower, upper)
        )
