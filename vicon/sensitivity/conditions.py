"""The equations that a solution keeps while a parameter moves a little.

With c(x, p) <= 0 the declared rows that are active, bounds among them, w = (x, lam) solves

    E(w, p) = (F(x, p) + c'(x, p)' lam,  -c(x, p)) = 0.

A row is weak if it is active and its multiplier is zero. All matrices here are scaled: w by `unit`
and E by energy / unit, which keeps a monotone E monotone.
"""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, dense, flat, largest
from vicon.engines.scaling import balance, sizes
from vicon.formulation.declaration import Declaration
from vicon.formulation.kinks import kink_of
from vicon.numeric.cones import Domain
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.kkt import System, constraint_map
from vicon.numeric.operators import Affine
from vicon.numeric.program import Program
from vicon.sensitivity.subject import Solution, Subject, Values, vector
from vicon.sensitivity.unknowns import NotSmooth, Unknowns
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.forms import Forms
from vicon.tolerances import ROUNDING

_ZERO = 1e-9  # a slack or a multiplier below this share of its size
_STEEP = 1e25  # a slope above this stands for an infinite one
SHORT_MOVE = 1e-7  # relative; it crosses a corner at the point, and second order does not show yet
_BENDING = 100 * SHORT_MOVE  # the share of a short move's effect that curvature may add to it
_INSIDE = 10 * SHORT_MOVE  # a cone with this relative slack stays slack under a short move
_STEP_ASIDE = 1e-3  # a relative move that is short, and far above any error
_ROW_ERROR = 100 * _ZERO  # of a row's terms, after slacks and multipliers have been taken for zero
BASIS_NOISE = 1e-11  # of an entry of an orthonormal basis from a singular value decomposition


@dataclass(frozen=True, eq=False)
class Rows:
    """Expressions in the unknowns, and their values and slopes at a point.

    An infinite slope is given as zero. It is harmless where that unknown does not move.
    """

    program: Program
    value: Array
    terms: Array  # the size of the terms behind each value
    slopes: Jacobian
    is_steep: bool

    @staticmethod
    def at(program: Program, point: Array) -> Rows:
        found = program.jacobian(point)
        is_steep = not (found.absolute @ np.ones(len(point)) < _STEEP).all()
        if is_steep:
            whole = sparse.csr_array(found.whole(), copy=True)
            whole.data[~(np.abs(whole.data) < _STEEP)] = 0
            found = Jacobian(whole)
        return Rows(program, program(point), program.magnitude(point), found, is_steep)

    def columns(self, start: int, stop: int) -> Jacobian:
        slopes = self.slopes
        right = None if slopes.right is None else slopes.right[:, start:stop]
        return Jacobian(slopes.base[:, start:stop], slopes.left, right)

    def follow(self, point: Array, move: Array) -> bool:
        """Whether a short move either way changes the values as the slopes say."""
        change, bending = self.slopes @ move, _BENDING * (self.slopes.absolute @ np.abs(move))
        for way in (1, -1):
            end = point + way * move
            # Within rounding of a jump, a value's error is the jump itself, and excuses nothing.
            allowed = bending + ROUNDING * np.fmin(self.terms, 2 * self.program.magnitude(end))
            if not (np.abs(self.program(end) - self.value - way * change) <= allowed).all():
                return False
        return True


class Constraints:
    """A level's declared rows, and which are active at a point."""

    def __init__(self, level: Declaration, plain: Unknowns, point: Array, size: Array) -> None:
        self.level = level
        self._slack = [r for r in level.requirements if _is_slack_cone(r, plain.values)]
        slack = set(map(id, self._slack))
        others = (r for r in level.requirements if id(r) not in slack)
        self.requirements = sorted(others, key=lambda r: r.forms is None)
        counts = [r.constraint.size for r in self.requirements]
        for requirement in self.requirements:
            if requirement.forms is None:
                _require_rows(requirement, plain.values)
        self.starts = np.cumsum([0, *counts])
        self.all = Rows.at(Program(plain.space, self.forms(plain)), point)
        self.reach = self.all.columns(0, len(size)).absolute @ size
        equal = np.repeat(np.array([r.is_equality for r in self.requirements], bool), counts)
        margin = _ZERO * self.reach + ROUNDING * self.all.terms
        self.is_active = np.isfinite(self.all.value) & (equal | (-self.all.value <= margin))
        self.active = np.flatnonzero(self.is_active)
        self.is_equality = equal[self.active]

    def forms(self, unknowns: Unknowns) -> Forms:
        read = Forms.stack([r.forms for r in self.requirements if r.forms is not None])
        others = [_row(r) for r in self.requirements if r.forms is None]
        return Forms.stack([unknowns.carry(self.level.reader, read), unknowns.read(others)])

    def multipliers(self, values: Values) -> Array:
        found = [r.weight * flat(values[_dual(r).id]) for r in self.requirements]
        return np.concatenate([np.zeros(0), *found])[self.active]

    def duals(self, multipliers: Array) -> dict[int, Forms]:
        """Each dual variable in terms of the nodes of the active rows' multipliers."""
        every = Forms.of(multipliers).group(self.active, len(self.is_active))
        spans = zip(self.requirements, self.starts, self.starts[1:], strict=False)
        found = {_dual(r).id: every.take(np.arange(a, b)).scale(1 / r.weight) for r, a, b in spans}
        idle = (dual for r in self._slack for dual in r.constraint.dual_variables)
        return found | {dual.id: Forms.constant(np.zeros(dual.size)) for dual in idle}


def _dual(requirement: Requirement) -> cp.Variable:
    return requirement.constraint.dual_variables[0]


def _is_slack_cone(requirement: Requirement, values: Values) -> bool:
    """Whether this is a second-order or semidefinite constraint that the point is well inside."""
    constraint = requirement.constraint
    if not isinstance(constraint, cp.SOC | cp.constraints.PSD):
        return False
    if any(trees.variables([edge]) for side in constraint.args for edge in side.domain):
        return False
    sides = [dense(side) for side in trees.evaluate(constraint.args, values)]
    if isinstance(constraint, cp.SOC):
        radii = np.linalg.norm(sides[1], axis=constraint.axis if sides[1].ndim == 2 else None)
        return bool((flat(radii) < (1 - _INSIDE) * flat(sides[0])).all())
    eigenvalues = np.linalg.eigvalsh(sides[0] + np.swapaxes(sides[0], -2, -1))
    return bool(eigenvalues.min() > _INSIDE * largest(eigenvalues))


def _row(requirement: Requirement) -> cp.Expression:
    if (form := trees.standard_form(requirement.constraint)) is None:
        raise NotSmooth(f"{trees.describe(requirement.constraint)} is a cone")
    return form[0]


def _require_rows(requirement: Requirement, values: Values) -> None:
    """Refuse the edge of an atom's domain, which is a constraint without a row."""
    for edge in _row(requirement).domain:
        form = trees.standard_form(edge)
        if form is None or (
            trees.variables([edge])
            and not ((gap := trees.evaluate([form[0]], values)[0]) < -_ZERO * largest(gap)).all()
        ):
            text = trees.describe(requirement.constraint)
            raise NotSmooth(f"the point is at the edge of the domain of {text}")


class Conditions:
    """E and the expression, linearised. With `hidden`, x holds the outer level's epigraphs."""

    def __init__(
        self,
        subject: Subject,
        solution: Solution,
        expression: cp.Expression,
        parameter: cp.Parameter,
        hidden: bool = False,
    ) -> None:
        self.subject, self.solution = subject, solution
        inner, values = subject.inner.smooth, solution.values
        self.layout = layout = subject.layout(hidden)
        x, p = vector(layout, values), flat(values[parameter.id])
        others = np.abs(x[inner.layout.size :])
        self._size = np.r_[solution.sizes, np.maximum(others, _STEP_ASIDE * largest(others))]
        # A bound that counts as active holds exactly.
        feasible, held = solution.instance.feasible, x[: inner.layout.size]
        for bound in (feasible.lower, feasible.upper):
            np.copyto(held, bound, where=np.abs(held - bound) <= _ZERO * solution.sizes)
        self._plain = Unknowns(layout, 0, [parameter], values), np.r_[x, p]
        self.rows = rows = self.constraints(inner)
        multipliers = rows.multipliers(values)
        self.point, self.n, self.size = np.r_[x, multipliers, p], len(x), len(x) + len(multipliers)

        self.unknowns = unknowns = Unknowns(layout, len(multipliers), [parameter], values)
        graph, c = unknowns.space.graph, rows.forms(unknowns).take(rows.active)
        own = self.operator(inner).group(np.arange(self.n), self.size)
        self.forms = own + constraint_map(graph, c, unknowns.x, unknowns.multipliers)
        self.equations = self.linearised(self.forms)
        self._scale()
        if any(v.id not in layout.variables for v in trees.variables([expression])):
            unknowns.images |= rows.duals(unknowns.multipliers)
        self.expression = self.linearised(unknowns.read([expression]))
        self._kinked = _kinked(expression)

    def constraints(self, level: Declaration) -> Constraints:
        return Constraints(level, *self._plain, self._size)

    def operator(self, level: Declaration) -> Forms:
        """A level's F, which is zero in the variables that it lacks."""
        forms = self.unknowns.carry(level.reader, level.forms)
        return forms.group(level.layout.within(self.layout), self.n)

    def linearised(self, forms: Forms) -> Rows:
        return Rows.at(Program(self.unknowns.space, forms), self.point)

    def is_smooth(self, level: Declaration) -> bool:
        """Whether the point is clear of the corners of a level's kinks."""
        operator, rest = self.linearised(self.operator(level)), np.zeros(len(self.point) - self.n)
        # One move may run along a corner by chance.
        moves = SHORT_MOVE * self._size * np.random.default_rng(0).standard_normal((3, self.n))
        return all(operator.follow(self.point, np.r_[move, rest]) for move in moves)

    def _scale(self) -> None:
        equations, n, w = self.equations, self.n, self.point[: self.size]
        slopes, whole = equations.columns(0, self.size), np.full(self.size, np.inf)
        system = System(Affine(slopes, equations.terms), Domain(-whole, whole), n)
        unit, energy = balance(system, w)
        # A row's constant term says nothing of how firmly it holds x.
        reach = (slopes.absolute @ np.r_[unit[:n], 0 * unit[n:]])[n:]
        unit[n:] = np.where(reach > 0, energy / reach, unit[n:])
        self.unit, self.force = unit, energy / unit
        self.matrix = slopes.scaled(1 / self.force, unit)
        self.push = equations.columns(self.size, len(self.point)).dense() / self.force[:, None]
        own = sizes(system, w, unit)
        self.is_weak = np.r_[np.zeros(n, bool), ~self.rows.is_equality] & (w <= _ZERO * own)
        allowed = _ROW_ERROR * (equations.terms + slopes.absolute @ own)
        if not (np.abs(equations.value) <= allowed).all():
            raise NotSmooth("a constraint or a cost has a corner at the solution")

    def scaled(self, rows: Rows) -> Array:
        """The slopes in w / unit."""
        return rows.columns(0, self.size).dense() * self.unit

    @property
    def invariants(self) -> Matrix:
        """Scaled rows that are proved to be the same at all equilibria."""
        proved, size = self.solution.proved, self.subject.inner.smooth.layout.size
        rows = selection(np.arange(size), size) if proved.strict else proved.invariants
        if rows is None:
            return np.zeros((0, self.size))
        return np.pad(dense(rows), ((0, 0), (0, self.size - size))) * self.unit

    def is_blind(self, basis: Array, inside: Array) -> bool:
        """Whether the expression is constant along the basis, at the point and a step `inside`.

        A kink is flat on one side and not on the other, so its arguments must be constant too.
        """
        basis = basis * (np.abs(basis) > BASIS_NOISE)
        if not basis.size:
            return True
        step = np.r_[_STEP_ASIDE * self.unit * (basis @ inside), 0 * self.point[self.size :]]
        programs = [self.expression.program]
        if self._kinked:
            programs.append(Program(self.unknowns.space, self.unknowns.read(self._kinked)))
        for rows in (Rows.at(f, self.point + share * step) for f in programs for share in (0, 1)):
            slopes = self.scaled(rows)
            allowed = _ROW_ERROR * np.linalg.norm(slopes, axis=1) + 8 * ROUNDING * rows.terms
            if not (np.linalg.norm(slopes @ basis, axis=1) <= allowed).all():
                return False
        return True

    def holds_along(self, moves: Array, change: Array) -> bool:
        """Whether E, the expression and the active set stay as linearised, for a change of p."""
        move = np.r_[self.unit * (moves @ change), change]
        plain = np.r_[move[: self.n], change]
        rows, held = self.rows, np.flatnonzero(~self.rows.is_equality) + self.n
        return (
            self.equations.follow(self.point, move)
            and self.expression.follow(self.point, move)
            and bool((np.abs(rows.all.slopes @ plain) < -rows.all.value)[~rows.is_active].all())
            and bool((np.abs(move[held]) < self.point[held]).all())
        )


def _kinked(expression: cp.Expression) -> list[cp.Expression]:
    return [arg for node in trees.walk([expression]) if kink_of(node) for arg in node.args]
