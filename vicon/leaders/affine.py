"""The global optimum, where both levels are affine and the cost is linear or quadratic.

The conditions of joint.py are then a linear system with complementary pairs, which the branch and
bound of `selection/pairs.py` searches. A strongly monotone model with few chosen numbers has far
fewer pieces than that search has leaves, and walk.py visits them all instead.

Multiplying the stationarity rows by x, with c = A x + B p + c0 and lam' c = 0, gives an identity
at every equilibrium:

    x' F(x, p) - lam' (B p + c0) = 0.

Adding a multiple of it to the cost changes no value. That turns a revenue, toll times flow, into a
convex cost. For a linear program the identity is the zero duality gap, and a linear bound on it
becomes a row.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix, dense, largest
from vicon.certify.branching import Complementarity
from vicon.certify.covering import Covering, Reduced, Rows
from vicon.certify.inexact import Unproved
from vicon.certify.objective import Objective
from vicon.certify.pairs import Optimum, is_sharp
from vicon.interrupts import Stop, as_stop
from vicon.leaders.joint import Block, Joint
from vicon.leaders.responses import MET, Responder, Response
from vicon.leaders.starts import Region
from vicon.leaders.walk import walk
from vicon.linear_program import LinearProgram
from vicon.numeric.jacobian import selection
from vicon.numeric.sets import linear_map
from vicon.selection.affine import METHOD
from vicon.selection.pairs import minimise
from vicon.tolerances import ROUNDING

MOST_WALKED = 3  # chosen numbers; the count of pieces grows as the pairs to this power
_FAR = 100  # times the least choice's response, up to which an optimum's own size counts
_MOST_DENSE = 2000  # variables or rows, up to which dense matrices of them are formed
_FEW_PAIRS = 6  # so few are searched sooner than the followers could respond to a choice
_ACTIVE = 1e-8  # a slack below this share of its terms, in a hint for the search
_TIE = 8  # another piece that ties with the best one may have this many times its error

# The optimum with the cost expanded about a point, and the size of that expansion's terms there.
Search = Callable[[Array], tuple[Optimum, float]]


@dataclass(frozen=True, eq=False)
class Linear:
    """The rows lower <= matrix @ w <= upper."""

    matrix: Matrix
    lower: Array
    upper: Array


class AffineProblem:
    """Rows of the leader's that are not linear are left out."""

    def __init__(self, joint: Joint, region: Region, respond: Responder) -> None:
        self.joint, self.region, self.respond = joint, region, respond
        self.held, self.limits = (Linear(*joint.linear(b)) for b in (joint.held, joint.limits))
        rows = Block(joint.operator, np.ones(len(joint.x), bool))
        self.operator, _, offset = joint.linear(rows)
        self.offset = -offset
        self.pairs = int((~joint.held.is_equality).sum())

    def any_point(self) -> Optimum:
        return minimise(
            self._system, Objective(np.zeros(self.joint.size)), self.respond.options.tol
        )

    def optimum(self, first: Response | None) -> Optimum:
        """`first` is any response."""
        start = self.region.origin if first is None else self._hint(first)
        if self.pairs and 0 < len(self.joint.p) <= MOST_WALKED:
            with suppress(Unproved):
                found = self._recentred(self._walked, *self._walked(start))
                if not self._is_blurred(found):
                    return found
        first_try = self._branched(self._origin(start), [] if first is None else [start])
        found = self._recentred(lambda w: self._branched(w, [w]), *first_try)
        return replace(found, is_proved=False) if self._is_blurred(found) else found

    def _is_blurred(self, found: Optimum) -> bool:
        """Whether a search has forgiven itself a wider gap than the optimum's own terms explain.

        Its errors grow with the largest numbers that it has met, such as a loose bound on a choice.
        So the entries' sizes are taken from the response to the least choice. An optimum that lies
        far beyond it has either a value as large as its terms, or one that is lost between them.
        """
        tol, w = self.respond.options.tol, found.z
        if w is None or not found.is_proved or found.ray is not None:
            return False
        if found.value - found.bound <= tol * abs(found.value):
            return False
        sizes, base = np.zeros(len(w)), self.region.origin
        sizes[self.joint.p] = self.region.scale
        if (least := self.respond(self.region.nearest(self.region.base))) is not None:
            base = self.joint.point(least.x, least.p, least.values)
        if (known := least or self.respond.best) is not None:
            sizes[: len(known.x)] = known.sizes
        moves = np.maximum(np.abs(w - base), sizes * (least is None))
        sizes, rows = np.maximum(sizes, np.minimum(np.abs(w), _FAR * sizes)), abs(self.held.matrix)
        # The variable for a maximum is as large as the terms of its pieces.
        maxima = self.joint.x[self.joint.leader.followers.smooth.layout.size :]
        if len(maxima):
            sizes[maxima] = dense((rows[:, maxima] * (rows @ sizes)[:, None]).max(axis=0)).ravel()
        return not is_sharp(found, self._expansion(w), sizes, moves, tol)

    def _recentred(self, search: Search, found: Optimum, terms: float) -> Optimum:
        """The search is made again about its optimum, if the cost's terms have cancelled there."""
        if found.z is None or found.ray is not None or found.ending:
            return found
        if ROUNDING * terms <= self.respond.options.tol * abs(found.value) / _TIE:
            return found
        again = search(found.z)[0]
        is_better = again.value < found.value - _TIE * ROUNDING * terms
        return again if again.is_proved or again.ending or is_better else found

    def _branched(self, origin: Array, starts: list[Array]) -> tuple[Optimum, float]:
        self.respond.method = METHOD
        objective = self._expansion(origin)
        if not (objective.is_linear or origin.any()):
            objective = self._convexified(objective)

        def propose(w: Array) -> Array | None:
            found = self.respond(self.region.nearest(w[self.joint.p]))
            return None if found is None else self._hint(found)

        is_worth = self.pairs > _FEW_PAIRS and len(self.joint.p)
        tol = self.respond.options.tol
        found = minimise(self._system, objective, tol, propose if is_worth else None, starts)
        return found, 0.0 if found.z is None else float(objective.magnitude(found.z)[0])

    def sharpened(self, w: Array) -> Array:
        """w with the rows that it all but meets met to rounding, by the least relative change.

        An optimum often lies where the followers' set is about to vanish. A choice that is off by
        the search's own error would leave them none.
        """
        joint, rows = self.joint, (self.held, self.limits)
        matrix = sparse.vstack([part.matrix for part in rows], "csr")
        limits, sizes = np.concatenate([part.upper for part in rows]), np.abs(w)
        sizes[joint.p] = np.maximum(sizes[joint.p], self.region.scale)
        if (known := self.respond.best) is not None:
            sizes[: len(known.x)] = np.maximum(sizes[: len(known.x)], known.sizes)
        gaps, terms = limits - matrix @ w, abs(matrix) @ sizes + np.abs(limits)
        active = np.flatnonzero((gaps <= MET * terms) & (terms > 0) & (terms < np.inf))
        moved = np.unique(matrix[active].indices)
        if not 0 < len(moved) <= _MOST_DENSE or not np.isin(joint.p, moved).any():
            return w
        block = dense(matrix[active][:, moved]) * sizes[moved] / terms[active, None]
        step, w = np.linalg.lstsq(block, gaps[active] / terms[active])[0], w.copy()
        if largest(step) <= _ACTIVE:
            w[moved] += step * sizes[moved]
            w[moved] *= np.abs(w[moved]) > EPS * sizes[moved]
        return w

    def _hint(self, response: Response) -> Array:
        """Its w, with a multiplier of 1 for each active row."""
        w, held = self.joint.point(response.x, response.p, response.values), self.held
        terms = abs(held.matrix) @ np.abs(w) + np.abs(held.upper)
        w[self.joint.multipliers] = held.upper - held.matrix @ w <= _ACTIVE * terms
        return w

    @cached_property
    def _curvature(self) -> Matrix:
        matrix = sparse.csr_array(linear_map(self.joint.space, self.joint.cost_gradient.forms)[0])
        return (matrix + matrix.T) / 2

    def _expansion(self, origin: Array) -> Objective:
        gradient = self.joint.cost_gradient
        slope = gradient(origin)
        slope[np.abs(slope) <= ROUNDING / 4 * gradient.magnitude(origin)] = 0
        return Objective(slope, self._curvature, self.joint.program(origin)[0], origin)

    def _origin(self, start: Array) -> Array:
        """Zero, or the cost's stationary point if its terms are smaller about that one."""
        zero, curved = np.zeros(len(start)), np.unique(self._curvature.indices)
        plain = self._expansion(zero)
        if not plain.constant or not 0 < len(curved) <= _MOST_DENSE:
            return zero
        centre, block = zero.copy(), dense(self._curvature[curved][:, curved])
        unit = np.abs(block).max(axis=0) ** -0.5
        steps = np.linalg.lstsq(block * unit * unit[:, None], -plain.slope[curved] * unit)[0]
        centre[curved] = unit * steps
        is_better = self._expansion(centre).magnitude(start) <= plain.magnitude(start)
        return centre if is_better else zero

    @cached_property
    def _identity(self) -> Objective:
        joint, size = self.joint, self.joint.size
        own, rows = slice(joint.own_size), slice(joint.own_rows)
        places = joint.x[own], joint.multipliers[rows], joint.p
        x, prices, p = (selection(at, size) for at in places)
        half = x.T @ self.operator[own] - prices.T @ self.held.matrix[rows] @ p.T @ p
        slope = x.T @ self.offset[own] + prices.T @ self.held.upper[rows]
        return Objective(slope, _sum(half, half.T))

    def _convexified(self, objective: Objective) -> Objective:
        """The cost plus the multiple of the identity that removes its products of x and p."""
        identity, x, p = self._identity, self.joint.x, self.joint.p
        own, other = objective.matrix[x][:, p], identity.matrix[x][:, p]
        if not (own.count_nonzero() and other.count_nonzero()):
            return objective
        weight = -(own * other).sum() / (other * other).sum()
        matrix = _sum(objective.matrix, weight * identity.matrix)
        if weight <= 0 or matrix[np.r_[x, self.joint.multipliers]][:, p].count_nonzero():
            return objective
        slope = dense(_sum(objective.slope[None], weight * identity.slope[None]))[0]
        return Objective(slope, matrix, objective.constant)

    def _gap_row(self) -> Array | None:
        """A linear function of w that never exceeds the identity, if its only products are with p.

        Each is a multiplier, or an entry of x of known sign, times a linear function of p. The
        bounds on p limit that function (Kleinert and others, Optimization Letters 15, 2021).
        """
        joint, identity, (low, high) = self.joint, self._identity, self.region.bounds
        others = np.r_[joint.x, joint.multipliers]
        if identity.matrix[others][:, others].count_nonzero():
            return None
        factors = sparse.coo_array(identity.matrix[others][:, joint.p])
        signs = np.r_[self.region.signs, ~joint.held.is_equality][factors.row]
        terms = factors.data * np.where(
            signs * factors.data > 0, low[factors.col], high[factors.col]
        )
        if not (signs.all() and np.isfinite(terms).all()):
            return None
        rounding = ROUNDING * signs * (np.abs(terms) + np.abs(identity.slope[factors.row]))
        return identity.slope + np.bincount(
            factors.row, terms - rounding * (terms != 0), joint.size
        )

    @cached_property
    def _system(self) -> Complementarity:
        joint, held, limits, size = self.joint, self.held, self.limits, self.joint.size
        stationarity = Block(joint.stationarity, np.ones(len(joint.x), bool))
        parts = [held, limits, Linear(*joint.linear(stationarity))]
        if (row := self._gap_row()) is not None:
            gap = sparse.csr_array(row[None])
            parts.append(Linear(gap, np.full(1, -np.inf), np.zeros(1)))
        matrix = sparse.vstack([part.matrix for part in parts], "csr")
        matrix.eliminate_zeros()
        low, high = (
            np.concatenate([p.lower for p in parts]),
            np.concatenate([p.upper for p in parts]),
        )

        # An inequality in one unknown becomes a bound, if no other is tighter.
        single = np.flatnonzero((np.diff(matrix.indptr) == 1) & (low == -np.inf))
        column, entry = matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        level, is_upper = high[single] / entry + 0.0, entry > 0
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        paired = np.flatnonzero(~joint.held.is_equality)
        lower[joint.multipliers[paired]] = 0
        np.maximum.at(lower, column[~is_upper], level[~is_upper])
        np.minimum.at(upper, column[is_upper], level[is_upper])
        is_crossed = lower > upper  # perhaps by rounding, which only a row forgives
        is_bound = (level == np.where(is_upper, upper[column], lower[column])) & ~is_crossed[column]
        lower[is_crossed], upper[is_crossed] = -np.inf, np.inf
        is_row = ~np.isin(np.arange(len(high)), single[is_bound]) & (high < np.inf)
        places, sides = size + np.cumsum(is_row) - 1, np.ones(len(high), bool)
        places[single[is_bound]], sides[single[is_bound]] = column[is_bound], is_upper[is_bound]
        program = LinearProgram.of(
            matrix[is_row], row_lower=low[is_row], row_upper=high[is_row], lower=lower, upper=upper
        )
        pairs = np.c_[places[paired], joint.multipliers[paired]]
        return Complementarity(program, pairs, np.c_[sides[paired], np.zeros(len(paired), bool)])

    @property
    def _unit(self) -> Array:
        return np.where(self.region.scale > 0, self.region.scale, 1.0)

    def _rows(self, rows: Linear, origin: Array) -> Rows:
        """Over x - origin and v = ((p - origin) / unit, 1)."""
        finite = np.flatnonzero(rows.upper < np.inf)
        matrix, upper, joint = rows.matrix[finite], rows.upper[finite], self.joint
        by_choice = np.c_[dense(matrix[:, joint.p]) * self._unit, matrix @ origin - upper]
        terms = abs(matrix) @ np.abs(origin) + np.abs(upper)
        return Rows(dense(matrix[:, joint.x]), by_choice, terms, rows.lower[finite] == upper)

    def _reduced(self, origin: Array) -> Reduced:
        if max(len(self.joint.x), len(self.joint.multipliers)) > _MOST_DENSE:
            raise Unproved("the model is too large for dense factors")
        operator = self._rows(Linear(self.operator, -self.offset, -self.offset), origin)
        return Reduced(operator.by_x, operator.by_choice, self._rows(self.held, origin))

    def is_strongly_monotone(self) -> bool:
        """Whether it is shown to be, which makes the response to every choice unique."""
        try:
            self._reduced(self.region.origin)
        except Unproved:
            return False
        return True

    def _walked(self, origin: Array) -> tuple[Optimum, float]:
        joint, model, cost = self.joint, self._reduced(origin), self._expansion(origin)
        places, unit = np.r_[joint.x, joint.p], np.r_[np.ones(len(joint.x)), self._unit]
        curvature = dense(cost.matrix[places][:, places]) * unit * unit[:, None]
        box = (np.array(self.region.bounds) - origin[joint.p]) / self._unit
        limits = self._rows(self.limits, origin)
        covering = Covering(model, limits, cost.slope[places] * unit, curvature, box)
        self.respond.method, ending = "pieces", None
        try:
            walk(covering)
        except (Stop, KeyboardInterrupt) as cause:
            ending = as_stop(cause).status
        if covering.point is None:
            return Optimum(None, np.inf, covering.bound, not ending, ending=ending), 0.0
        move = np.zeros(joint.size)
        move[places] = covering.point * unit
        value, rounding = cost.constant + covering.value, ROUNDING * abs(cost.constant)
        allowed = _TIE * covering.error + self.respond.options.tol * min(
            abs(value), abs(covering.value)
        )
        if not (ending or covering.value - covering.bound <= allowed):
            raise Unproved("the pieces are known too roughly")
        bound = cost.constant + covering.bound - rounding
        found = Optimum(origin + move, value, bound, not ending, ending=ending)
        return found, float(cost.magnitude(origin + move)[0])


def _sum(first: Matrix, second: Matrix) -> Matrix:
    """With zero where the two cancel to rounding."""
    first, second = sparse.csr_array(first), sparse.csr_array(second)
    total = first + second
    total = sparse.csr_array(total * (abs(total) > ROUNDING / 4 * (abs(first) + abs(second))))
    total.eliminate_zeros()
    return total
