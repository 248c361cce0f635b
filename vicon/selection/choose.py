"""Selecting an equilibrium: globally where the set is explicit, and from several starts if not."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.engines.multipliers import certify, completed
from vicon.formulation.declaration import Declaration
from vicon.formulation.kinks import branches
from vicon.formulation.levels import declare_objective, two_levels
from vicon.interrupts import Clock, Stop
from vicon.numeric import points
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.program import Program
from vicon.proofs.convexity import curvature
from vicon.selection.explicit import ExplicitSet, NotExplicit, explicit_set
from vicon.selection.polytope import SolverFailed
from vicon.selection.search import Found, Search
from vicon.solving.choice import CONVEX, choose, monotone_form
from vicon.solving.options import Options
from vicon.solving.solve import INFINITE, Outcome, attempt, pointless
from vicon.solving.task import Task
from vicon.solving.verdict import judge
from vicon.symbolic import trees

_STARTS = 6


@dataclass
class _KnownSet:
    found: ExplicitSet | NotExplicit | None = None


@Derived
def _known_set(instance: Instance) -> _KnownSet:
    return _KnownSet()


def equilibrium_set(outcome: Outcome) -> ExplicitSet:
    """The explicit set around a solved outcome's point. Raises `NotExplicit`."""
    inner = outcome.task.inner
    known = _known_set(inner)
    if known.found is None:
        assert outcome.x is not None
        monotone = monotone_form(Task(inner), check=False).inner
        z, error = outcome.z, outcome.result.residual
        if monotone is not inner or z is None or error > 1e-13:
            z, error = certify(monotone, outcome.x, Clock())
            error = certify(monotone, z[: len(outcome.x)], Clock())[1] if error > 1e-11 else error
        try:
            if error > 1e-10:
                raise NotExplicit("no equilibrium is known accurately enough")
            known.found = explicit_set(monotone, z, (inner.plain or inner).layout.size)
        except (NotExplicit, SolverFailed) as reason:
            known.found = NotExplicit(str(reason))
    if isinstance(found := known.found, NotExplicit):
        raise NotExplicit(str(found))
    return found


class Selector:
    """One objective over one model's equilibria, at given values of the parameters."""

    def __init__(self, inner: Declaration, outer: Declaration, values: Mapping[int, Any]) -> None:
        self.inner, self.outer, self.values = inner, outer, values
        self.instance = inner.smooth.instance(values)
        self.goal = outer.place(self.instance.feasible, values)
        role = outer.roles[0]
        self.cost = role.expression if role.sign > 0 else -role.expression

    def solve(self, options: Options, clock: Clock) -> Outcome:
        if options.method != "auto" or not options.accelerate:
            return self._iterate(options, clock)
        # The options must be valid for the method that may follow.
        options.of(choose(Task(self.instance, self.goal, goal=self.goal), "auto", False))
        first = attempt(Task(self.instance, goal=self.goal), options, clock)
        if not first.is_solved:
            return self._unselected(first, first.result.status, first.result.message)
        try:
            found = self._globally(first, options, clock)
        except Stop as stop:
            return self._unselected(first, stop.status, stop.message)
        except KeyboardInterrupt:
            return self._unselected(first, "interrupted", "The run was interrupted.")
        if found is not None and (outcome := self._conclude(first, found, options, clock)):
            return outcome
        outcome = self._iterate(options, clock)
        if outcome.result.method != "ipr-eg" or outcome.result.status != "stationary":
            return outcome
        return self._restarted(outcome, options, clock)

    def _unselected(self, first: Outcome, status: str, message: str) -> Outcome:
        if first.is_solved:
            message += " The point is an equilibrium, but not yet the selected one."
        return replace(first, result=replace(first.result, status=status, message=message))

    def _globally(self, first: Outcome, options: Options, clock: Clock) -> Found | None:
        try:
            equilibria = equilibrium_set(first)
            if not equilibria.dimension:
                return Found(equilibria.origin, np.nan, "unique")
            return Search(equilibria, self.instance.feasible, clock, options.tol).minimise(
                self.cost
            )
        except (NotExplicit, SolverFailed):
            return self._over_all_points(options, clock)

    def _over_all_points(self, options: Options, clock: Clock) -> Found | None:
        """Where F is zero, as for a planner, a convex cost is one program over the feasible set."""
        operator, model = self.instance.operator, self.inner.smooth
        if not isinstance(operator, Program) or len(operator.forms.nodes):
            return None
        if self.outer.has_kinks and any(epigraph.wrong for epigraph in self.outer.epigraphs):
            return None
        if not self.outer.has_kinks and curvature(self.goal) not in CONVEX:
            return None
        held = [(r.constraint, r.owner, 1.0) for r in model.requirements if not r.implied]
        program = Declaration(model.layout, held, self.outer.roles).smooth.instance(self.values)
        quiet = Options(tol=min(options.tol, 1e-8), check=False, verbose=False)
        outcome = attempt(Task(program), quiet, clock)
        if outcome.result.status == "interrupted":
            raise KeyboardInterrupt
        if outcome.result.status != "optimal":
            return None
        return Found(_point(outcome)[: model.layout.size], np.nan, "convex")

    def _conclude(
        self, first: Outcome, found: Found, options: Options, clock: Clock
    ) -> Outcome | None:
        """The outcome at a point from the global search, if the check finds it an equilibrium."""
        task = first.task
        first = replace(first, result=replace(first.result, method=found.method))
        if found.x is None:
            message = "There is no optimum: the equilibria keep improving along a ray."
            return pointless(first, "unbounded", message, found.cost)
        if found.cost == -np.inf:
            return pointless(first, "unbounded", INFINITE)
        assert first.x is not None
        if np.array_equal(found.x, first.x[: len(found.x)]):
            x, z, residual = first.x, first.z, first.result.residual
        else:
            x = completed(task.inner, found.x, Clock())
            verdict = judge(task, x, options.tol, Clock(), first.x, bare=True)
            if verdict.status is None:
                return None
            z, residual = verdict.z, verdict.residual
        status, message = "optimal", "The point is an equilibrium, and is optimal over all of them."
        if found.doubt:
            status, message = found.status, f"The point is an equilibrium, but {found.doubt}."
        values = task.values(x)
        value = float(trees.evaluate([self.goal.roles[0].expression], values)[0].item())
        steps = first.result.iterations + 1
        row = (steps, clock.seconds, residual, value, float(np.linalg.norm(x - first.x)))
        history = {
            k: np.append(v, new)
            for (k, v), new in zip(first.result.history.items(), row, strict=True)
        }
        result = replace(
            first.result,
            status=status,
            message=message,
            value=value,
            residual=residual,
            iterations=steps,
            history=history,
            _values=values,
            _path=[*first.result._path, values] if first.result._path else (),
        )
        return Outcome(task, result, x, z)

    def _iterate(self, options: Options, clock: Clock) -> Outcome:
        """A named method's run. Kinks that bend the wrong way are taken piece by piece."""
        if self.outer.has_kinks and options.accelerate and (pieces := branches(self.cost)):
            if options.method not in ("auto", "ipr-eg"):
                choose(Task(self.instance, self.goal, goal=self.goal), options.method, False)
            return self._piecewise(pieces, options, clock)
        if self.outer.smooth is self.outer:
            return attempt(Task(self.instance, self.goal, goal=self.goal), options, clock)
        levels = two_levels(self.inner.smooth, self.outer.smooth, self.values)
        return attempt(Task(*levels, goal=self.goal), options, clock)

    def _piecewise(self, pieces: list[cp.Expression], options: Options, clock: Clock) -> Outcome:
        task, outcomes = Task(self.instance, goal=self.goal), []
        for piece in pieces:
            outer = declare_objective(self.inner, cp.Minimize(piece))
            outcome = Selector(self.inner, outer, self.values).solve(options, clock)
            if outcome.x is None:
                value = outcome.result.value
                value = None if value is None else self.goal.roles[0].sign * value
                return replace(outcome, task=task, result=replace(outcome.result, value=value))
            outcomes.append(outcome)
            if outcome.result.status in ("time_limit", "interrupted"):
                break
        solved = [outcome for outcome in outcomes if outcome.is_solved] or outcomes
        best = min(solved, key=lambda outcome: task.cost(_point(outcome)))
        weakest = max(
            outcomes, key=lambda o: (not o.is_solved, o.result.status != "optimal")
        ).result
        history = best.result.history | {
            "value": self.goal.roles[0].sign * best.result.history["value"]
        }
        result = replace(
            best.result,
            status=weakest.status,
            message=weakest.message,
            value=task.value(_point(best)),
            history=history,
        )
        return replace(best, result=result)

    def _restarted(self, best: Outcome, options: Options, clock: Clock) -> Outcome:
        """The best of ipr-eg's runs from several starts."""
        if curvature(self.goal) in CONVEX and best.result.monotonicity.verdict != "unknown":
            return best
        task, layout = best.task, self.instance.layout
        starts = 1
        for x in points.scattered(self.instance.feasible, self.goal.anchor, _STARTS):
            other = self._iterate(replace(options, start=layout.point(x), verbose=False), clock)
            if other.result.status == "unbounded":
                return other
            if other.result.status in ("time_limit", "interrupted"):
                break
            starts += 1
            if other.is_solved and task.cost(_point(other)) < task.cost(_point(best)):
                best = other
        message = f"{best.result.message} It is the best from {starts} starts."
        return replace(best, result=replace(best.result, message=message))


def _point(outcome: Outcome) -> Array:
    assert outcome.x is not None
    return outcome.x
