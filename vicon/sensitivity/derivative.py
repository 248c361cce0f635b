"""The derivative of an expression at a solution, or the reason why there is none.

At a regular solution the implicit function theorem gives it, and nothing is solved again. At any
other, the expression must be the same at all solutions, there and nearby, and the linearised answer
must agree with solves on both sides. Where the linearised conditions give no answer, those solves
give the slopes from the left and from the right, which must be equal.
"""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from vicon.arrays import EPS, Array, dense, flat, largest
from vicon.backends.threads import numerics
from vicon.errors import ModelError
from vicon.formulation.coupled import conditions as coupled
from vicon.sensitivity.conditions import SHORT_MOVE, Conditions
from vicon.sensitivity.implicit import Face, Moves, SelectedFace, regular_moves
from vicon.sensitivity.subject import Solution, Subject, Unsolved, Values
from vicon.sensitivity.unknowns import NotSmooth
from vicon.solving import progress
from vicon.symbolic import trees
from vicon.symbolic.labels import entry_name
from vicon.symbolic.writing import formula

_STEPS = (1e-3, 3e-5, 1e-6)  # relative to the parameter's scale; the first that settles is used
_AGREEMENT = 1e-5  # between two slopes
_MOST_ENTRIES = 50_000_000
_SOLVER_ERROR = 1e-11  # relative: rounding, times a moderate condition number
_SELECTION_ERROR = 1e-9  # a selection's conditions are conditioned worse
_CONFIRMING_STEP = 1e-4  # at which a second order formula errs by far less than the agreement
_RANGE = 1e3  # the factor by which a parameter's scale may differ from its value, or at zero from 1
_STEEPEST = 1e5  # by at most this factor, a solution that moves fast shortens the steps
_PROBE = 1e-2  # a relative change of the solution that shows how the expression responds


def derivative(
    subject: Subject, values: Values, expression: cp.Expression, parameter: cp.Parameter
) -> Array:
    if any(level.functions is not None for level in subject.levels):
        raise ModelError(
            "a VI made by from_callable has no formula to differentiate. Declare it with VI({...})."
        )
    used = [p for level in subject.levels for p in level.parameters]
    if not any(p is parameter for p in (*used, *trees.parameters([expression]))):
        raise ModelError(
            f"the parameter {parameter.name()} is in neither the model nor the expression."
        )
    rows = max(expression.size, *(level.layout.size for level in subject.levels))
    if rows * parameter.size > _MOST_ENTRIES:
        raise ModelError(
            f"this derivative needs a table of {rows:,} by {parameter.size:,} entries. The limit "
            f"is {_MOST_ENTRIES:,}. Declare the change of interest with a scalar parameter t, as "
            "in data + t * direction."
        )
    if _in_unknowns(subject, expression) is expression:
        trees.evaluate([expression], values)  # which names a stranger, or a missing value
    values = {**values, parameter.id: dense(trees.evaluate([parameter], values)[0])}
    if not np.isfinite(values[parameter.id]).all():
        raise ModelError(f"the parameter {parameter.name()} has an infinite value.")
    with numerics(), progress.bar("derivative"):
        table = _Question(subject, values, expression, parameter).answer()
    return table.reshape(_in_unknowns(subject, expression).shape + parameter.shape, order="F") + 0.0


def _in_unknowns(subject: Subject, expression: cp.Expression) -> cp.Expression:
    """A coupled game's hidden variables give some of its dual values."""
    duals = subject.inner.duals if isinstance(subject.inner, coupled.Conditions) else ()
    return next((value for dual, value in duals if dual is expression), expression)


def _scale(p: Array, natural: Array) -> Array:
    """For steps in p: its own size, or more where that would not show above the solver's error."""
    # Where all terms vanish, `natural` is only that error. Where p hardly matters, it is huge.
    at_zero = np.clip(np.where(np.isfinite(natural), natural, 1.0), 1 / _RANGE, _RANGE)
    own = np.clip(np.where(np.isfinite(natural), 0.1 * natural, 0.0), np.abs(p), _RANGE * np.abs(p))
    return np.where(np.abs(p) <= _SELECTION_ERROR * np.minimum(natural, 1), at_zero, own)


class _Question:
    def __init__(
        self, subject: Subject, values: Values, expression: cp.Expression, parameter: cp.Parameter
    ) -> None:
        self.subject, self.parameter = subject, parameter
        self.expression = _in_unknowns(subject, expression)
        known = any(
            v is expression for level in subject.levels for v in level.layout.variables.values()
        )
        is_price = isinstance(expression, cp.Variable) and not known
        self.name = "the dual value" if is_price else formula(expression).text
        self.p = flat(values[parameter.id])
        self.scale = np.where(self.p == 0, 1.0, np.abs(self.p))
        self.error = _SOLVER_ERROR if subject.outer is None else _SELECTION_ERROR
        # A step in which the error could pass for a slope is of no use.
        self.steps = [step for step in _STEPS if self.error < 5 * _AGREEMENT * step]
        try:
            self.base = subject.at(values)
        except Unsolved as reason:
            raise ModelError(f"a derivative needs an accurate solution, but {reason}.") from None
        self.value = self._value(self.base.values)
        if not np.isfinite(self.value).all():
            if np.isnan(self.value).any() and self._is_defined_within_error():
                raise ModelError(
                    f"{self.name} is not differentiable at the solution, which lies on the edge of "
                    "its domain."
                )
            raise ModelError(f"{self.name} is not finite at the solution.")

    def _is_defined_within_error(self) -> bool:
        base, layout = self.base, self.base.instance.layout
        errors = self.error * base.sizes * np.random.default_rng(0).uniform(size=layout.size)
        beside = (layout.values(base.z[: layout.size] + sign * errors) for sign in (1, -1))
        return any(np.isfinite(self._value({**base.values, **other})).all() for other in beside)

    def _value(self, values: Values) -> Array:
        return flat(trees.evaluate([self.expression], values)[0])

    def answer(self) -> Array:
        """A row for each entry of the expression, and a column for each of the parameter."""
        table, is_known = np.zeros((len(self.value), len(self.p))), np.zeros(len(self.p), bool)
        if (found := self._examine(self.base)) is not None:
            at, moves, is_regular = found
            own = at.expression.columns(at.size, len(at.point)).dense()
            table = at.expression.columns(0, at.size) @ (at.unit[:, None] * moves.table) + own
            is_known = moves.is_valid & np.isfinite(table).all(axis=0)
            # The change of each entry that would change the equations by their own size.
            natural = 1 / np.abs(at.push).max(axis=0, initial=0)
            change = SHORT_MOVE * np.minimum(self.scale, natural) * self._direction()
            is_plain = is_regular and not (at.expression.is_steep or self.subject.is_bilevel)
            if is_plain and is_known.all() and at.holds_along(moves.table, change):
                return table
            self.scale = _scale(self.p, natural)
        for rival in self.subject.rivals(self.base):
            if (np.abs(self._value(rival) - self.value) > 1e2 * self._noise).any():
                raise self._not_unique("")
        if is_known.any() and not self._is_confirmed(np.where(is_known, table, 0), is_known):
            is_known[:] = False
        for entry in np.flatnonzero(~is_known).tolist():
            table[:, entry] = self._from_both_sides(entry)
        return table

    def _direction(self) -> Array:
        rng = np.random.default_rng(0)
        return rng.uniform(0.5, 1, len(self.p)) * rng.choice([-1, 1], len(self.p))

    def _examine(
        self, solution: Solution, where: str = ""
    ) -> tuple[Conditions, Moves, bool] | None:
        """The conditions, their moves and whether they are regular; None if they are not smooth.

        Raises unless the expression has one value on all solutions.
        """
        subject, question = self.subject, (self.expression, self.parameter)
        try:
            at = Conditions(subject, solution, *question)
            if (moves := regular_moves(at)) is not None:
                return at, moves, True
            face = Face(at)
            if subject.outer is not None and not face.is_unique:
                outer = subject.outer
                if outer.smooth is not outer and not at.is_smooth(outer):
                    outer = outer.smooth
                    at = Conditions(subject, subject.with_hidden(solution), *question, hidden=True)
                face = SelectedFace(at, outer)
            if not (face.is_unique or self._is_unique_anyway(solution)):
                raise self._not_unique(where)
            return at, face.moves(), False
        except (NotSmooth, Unsolved) as reason:
            if self._is_unique_anyway(solution):
                return None
            raise ModelError(
                f"the derivative of {self.name} cannot be settled{where}: {reason}, and the "
                "solution is not proved unique. vicon.sweep shows how the solution moves."
            ) from None

    def _is_unique_anyway(self, solution: Solution) -> bool:
        """Whether the expression is the objective, or F is strictly monotone in its variables."""
        if self.expression is self.subject.objective:
            return True
        own = self.subject.inner.layout.variables
        held = trees.variables([self.expression])
        return not held or (all(v.id in own for v in held) and solution.proved.strict)

    def _not_unique(self, where: str) -> ModelError:
        remedy = (
            "Select one with a Problem"
            if self.subject.outer is None
            else "Add a strictly convex term to what selects"
        )
        return ModelError(
            f"{self.name} has no derivative in {self.parameter.name()}: the solution is not unique"
            f"{where}, as far as its conditions show, and the expression depends on which one is "
            f"taken. {remedy}, or differentiate what all solutions share."
        )

    @cached_property
    def _noise(self) -> Array:
        """What the solver's error does to the expression."""
        base, rng = self.base, np.random.default_rng(0)
        sizes = base.instance.layout.values(base.sizes)
        forces = largest(base.instance.operator.magnitude(base.z[: len(base.sizes)]))
        for variable in trees.variables([self.expression]):
            if variable.id not in sizes:  # a dual value, or the outer level's variable
                own = largest(base.values[variable.id])
                sizes[variable.id] = np.full(variable.shape, own or forces or 1.0)
        changes = [np.zeros(len(self.value))]
        for _ in range(4):
            shifts = {key: size * rng.uniform(0, _PROBE, size.shape) for key, size in sizes.items()}
            moved = {key: base.values[key] + shift for key, shift in shifts.items()}
            changes.append(np.abs(self._value({**base.values, **moved}) - self.value))
        spread = np.nan_to_num(np.fmax.reduce(changes), posinf=0)
        return self.error / _PROBE * spread + 16 * EPS * np.abs(self.value)

    def _is_allowed(self, change: Array) -> Array:
        """Which entries stay within the parameter's declared sign and bounds."""
        parameter, p = self.parameter, self.p + change
        low, high = parameter.get_bounds()
        return (p >= flat(low)) & (p <= flat(high))

    def _solved(self, change: Array) -> Solution:
        p = (self.p + change).reshape(self.parameter.shape, order="F")
        return self.subject.solved({**self.base.values, self.parameter.id: p})

    def _moved(self, change: Array, where: str = "") -> Array:
        """The change of the expression after a change of p. With `where`, it must be unique."""
        solution = self._solved(change)
        if where:
            self._examine(solution, where)
        return self._value(solution.values) - self.value

    def _agree(self, a: Array, b: Array, step: float, size: Array | float = 0.0) -> Array:
        return np.abs(a - b) <= _AGREEMENT * (np.abs(a) + size) + self._noise / step

    def _is_confirmed(self, table: Array, entries: Array) -> bool:
        """Whether solves on both sides, in a random direction, show the same slopes."""
        step, near = _CONFIRMING_STEP, f" at nearby values of {self.parameter.name()}"
        for way in (1, -1):
            direction = way * entries * self.scale * self._direction()
            direction = np.where(self._is_allowed(2 * step * direction), direction, -direction)
            try:
                first, second = (
                    self._moved(step * direction),
                    self._moved(2 * step * direction, near),
                )
            except Unsolved:
                return False
            slope, size = (4 * first - second) / (2 * step), np.abs(table) @ np.abs(direction)
            if not self._agree(table @ direction, slope, step, size).all():
                return False
        return True

    def _steepness(self, direction: Array) -> float:
        """The solution's relative change per unit of a direction of p, if that is far above 1.

        It is so where p has a base level, as a year has. Such a value is no scale for a step.
        """
        change, base = self.steps[-1] * direction, self.base
        change = change if self._is_allowed(change).all() else -change
        try:
            moved = self._solved(change) if self._is_allowed(change).all() else base
        except Unsolved:
            return 1.0
        size = len(base.sizes)
        ratio = largest((moved.z - base.z)[:size] / base.sizes) / self.steps[-1]
        return min(ratio, _STEEPEST) if ratio > 10 else 1.0

    def _from_both_sides(self, entry: int) -> Array:
        is_entry = np.arange(len(self.p)) == entry
        self.scale[entry] /= self._steepness(self.scale * is_entry)
        unit = self.scale * is_entry
        name = entry_name(self.parameter.name(), self.parameter.shape, entry)
        start = f"is not differentiable in {name} at {self.p[entry]:.9g}:"
        sides = []
        for way, side in ((-1, "below"), (1, "above")):
            steps = [step for step in self.steps if self._is_allowed(4 * way * step * unit)[entry]]
            if steps:
                try:
                    slope, step = self._one_side(way * unit, steps, f" just {side} this value")
                except Unsolved as reason:
                    raise ModelError(f"{self.name} {start} just {side} it, {reason}.") from None
                sides.append((way * slope, step))
        if not sides:
            raise ModelError(f"{self.name} {start} the parameter's bounds leave it no room.")
        (left, a), (right, b) = sides[0], sides[-1]
        for k in np.flatnonzero(~self._agree(left, right, min(a, b)))[:1]:
            slopes = [
                0.0 if abs(s[k]) <= self._noise[k] / min(a, b) else s[k] / self.scale[entry]
                for s in (left, right)
            ]
            whole = f"({self.name})" if self.expression.args else self.name
            which = (
                entry_name(whole, self.expression.shape, k) if self.value.size > 1 else self.name
            )
            raise ModelError(
                f"{which} {start} its slope is {slopes[0]:.6g} from below and {slopes[1]:.6g} "
                "from above."
            )
        return (a * left + b * right) / (a + b) / self.scale[entry]

    def _one_side(self, direction: Array, steps: list[float], where: str) -> tuple[Array, float]:
        """The slope in a direction, and the step at which two difference formulas agreed on it."""
        reason = "the expression jumps or has no finite slope"
        for step in steps:
            try:
                one, two = (self._moved(k * step * direction) for k in (1, 2))
                four = self._moved(4 * step * direction)
            except Unsolved as failure:
                reason = f"no solution was found ({failure})"
                continue
            reason = "the expression jumps or has no finite slope"
            fine, coarse = (4 * one - two) / (2 * step), (4 * two - four) / (4 * step)
            if self._agree(fine, coarse, step).all():
                self._moved(step * direction, where)
                return (4 * fine - coarse) / 3, step
        raise Unsolved(reason)
