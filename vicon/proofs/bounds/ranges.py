"""Proved bounds on a linear function c'x over the feasible set. No solver is believed.

For a polyhedron l <= A x <= u in a box, any multipliers y give c'x = y'(A x) + (c - A'y)'x.
Interval arithmetic bounds the right side, so a wrong y can only weaken the bound (Neumaier and
Shcherbina, Mathematical Programming 99, 2004). HiGHS proposes y.

A curved set is b - A x = s with s in a product of cones. Each vector z of a dual cone gives a cut
z's >= 0, and the cuts enclose the set in a polyhedron. The conic solver only proposes where to cut.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, largest, spans
from vicon.backends import conic, highs
from vicon.interrupts import checkpoint
from vicon.linear_program import LinearProgram
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.intervals import Interval, Sums
from vicon.numeric.jacobian import selection
from vicon.numeric.presolve import propagated
from vicon.numeric.scaled_form import with_bounds_as_rows
from vicon.tolerances import ROUNDING

_INWARDS = EPS**0.625  # how far a proposed z of size 1 is moved into its cone before it is tested
_TILT = 1e-3  # of the objective, for more cuts around an optimum where one leaves a way to infinity
_TILTS = 3
_LOOSE = 1e-4  # a proved bound this near the solver's optimum is not worth a linear program
_WIDEST_CONE = 60  # rows, up to which any cone gets a cut on either side of each
_PROPAGATIONS = 3  # a bound travels from a cone's height to its other rows, and on to the variables


def least_cost(program: LinearProgram, box: Interval) -> float:
    """A lower bound on the program's cost, given a box that holds its feasible points."""
    duals = highs.solve(program).duals
    return -np.inf if duals is None else _dual_bound(program, duals, box)


def _dual_bound(program: LinearProgram, duals: Array, box: Interval) -> float:
    if not np.isfinite(duals).all():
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
    """A polyhedron around a set in conic form, over the form's unknowns and the cones' slacks."""

    def __init__(self, form: ConicForm, box: Interval) -> None:
        """`box` holds the set's first unknowns. The attribute of that name holds them all."""
        self.form, dims = form, form.dims
        self._whole, self._own_rows = with_bounds_as_rows(form)
        triangles = [order * (order + 1) // 2 for order in dims.semidefinite]
        triples = [3] * (dims.exponentials + len(dims.powers))
        self._sizes = np.array([*dims.second_order, *triangles, *triples], int)
        self._cone = np.arange(len(self._sizes)).repeat(self._sizes)  # of each row past the linear
        self._plain_cuts = sparse.vstack(list(self._first_cuts()), format="csr")
        free = np.full(len(self._cone), np.inf)
        lower, upper = np.concatenate([form.lower, -free]), np.concatenate([form.upper, free])
        lower[: len(box[0])], upper[: len(box[0])] = box
        rows = self._rows(-self._plain_cuts)
        rhs = np.concatenate([form.rhs, np.zeros(self._plain_cuts.shape[0])])
        equal = np.concatenate([self._is_equation, np.zeros(self._plain_cuts.shape[0], bool)])
        for _ in range(_PROPAGATIONS):
            checkpoint()
            lower, upper = propagated(rows, rhs, equal, lower, upper, keep_zeros=True)
        self.box = np.minimum(lower, upper), np.maximum(lower, upper)

    def _first_cuts(self) -> Iterator[Matrix]:
        """Those that need no solver. A second-order cone has s[0] >= |s[k]|, at any size."""
        place, count = spans(0 * self._sizes, self._sizes), len(self._cone)
        is_round = self._cone < len(self.form.dims.second_order)
        at = np.flatnonzero(is_round)
        own, heights = selection(at, count), selection(at - place[at], count)
        yield from (heights + own, heights - own)
        inside = self.form.interior[self.form.linear_count :]
        for k in range(min(place[~is_round].max(initial=-1) + 1, _WIDEST_CONE)):
            checkpoint()
            for z in (place == k, inside + (place == k) / 2, inside - (place == k) / 2):
                yield self._cuts(z * (~is_round & (self._sizes > k)[self._cone]), 0.0)[0]

    def least(self, direction: Array, centre: Array) -> float:
        """A lower bound on direction @ x. The solver is accurate near `centre`, its origin."""
        cost, rng = np.zeros(len(centre)), np.random.default_rng(0)
        cost[: len(direction)] = direction
        if (answer := self._optimum(cost, centre)) is None:
            return -np.inf
        fall, z = answer
        cuts, weights = self._cuts(z[self.form.linear_count :], _INWARDS)
        found = _dual_bound(self._program(cost, [cuts]), np.concatenate([-z, weights]), self.box)
        if cost @ centre - found <= (1 + _LOOSE) * fall:
            return found
        # Where the box is endless or wide, only a vertex's multipliers are exact enough.
        held = [self._plain_cuts, cuts]
        if not np.isfinite(better := least_cost(self._program(cost, held), self.box)):
            for tilt in _TILT * largest(cost) * rng.standard_normal((_TILTS, len(cost))):
                answers = (self._optimum(cost + sign * tilt, centre) for sign in (1, -1))
                for _, z in filter(None, answers):
                    held.append(self._cuts(z[self.form.linear_count :], _INWARDS)[0])
            better = least_cost(self._program(cost, held), self.box)
        return max(found, better)

    def _optimum(self, cost: Array, centre: Array) -> tuple[float, Array] | None:
        """How far the solver says the cost falls from the centre, and the rows' multipliers."""
        whole, size = self._whole, largest(cost)
        slack = whole.rhs - whole.matrix @ centre
        answer = conic.solve_standard(whole.matrix, slack, whole.dims, cost / size)
        if answer.status not in ("optimal", "unknown") or not np.isfinite(answer.multipliers).all():
            return None
        return -float(cost @ answer.x), size * answer.multipliers[self._own_rows]

    def _cuts(self, z: Array, inwards: float) -> tuple[Matrix, Array]:
        """A cut for each cone in whose dual its part of z lies, and that part's size."""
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
        kept = np.flatnonzero(is_valid & (sizes > 0))
        return cuts[kept], sizes[kept]

    @property
    def _is_equation(self) -> Array:
        rows = np.arange(len(self.form.rhs))
        return (rows < self.form.zeros) | (rows >= self.form.linear_count)

    def _rows(self, cuts: Matrix) -> Matrix:
        form = self.form
        added = sparse.eye_array(len(form.rhs), len(self._cone), k=-form.linear_count)
        return sparse.block_array([[form.matrix, added], [None, cuts]], format="csr")

    def _program(self, cost: Array, cuts: list[Matrix]) -> LinearProgram:
        rhs, count = self.form.rhs, sum(each.shape[0] for each in cuts)
        return LinearProgram.of(
            self._rows(sparse.vstack(cuts)),
            row_lower=np.concatenate([np.where(self._is_equation, rhs, -np.inf), np.zeros(count)]),
            row_upper=np.concatenate([rhs, np.full(count, np.inf)]),
            lower=self.box[0],
            upper=self.box[1],
            cost=np.concatenate([cost, np.zeros(len(self._cone))]),
        )
