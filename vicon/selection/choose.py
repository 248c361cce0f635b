"""Selecting an equilibrium: globally where the set is explicit, and from several starts if not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.certify import optimum
from vicon.certify.conditions import count_pairs
from vicon.certify.inexact import Unproved
from vicon.certify.optimum import Minimum
from vicon.certify.polytope import Polytope
from vicon.certify.status import HIDDEN, after_search
from vicon.formulation.declaration import Declaration
from vicon.formulation.kinks import branches
from vicon.formulation.levels import declare_objective, two_levels
from vicon.interrupts import Clock, Stop, limited
from vicon.numeric import points
from vicon.numeric.program import Program
from vicon.proofs.convexity import curvature
from vicon.proofs.kinked import is_strict_game
from vicon.selection import affine
from vicon.selection.exact_point import sharpened
from vicon.selection.explicit import equilibrium_set, leeway_of
from vicon.selection.leeway import is_hidden
from vicon.selection.pieces import NO_EQUILIBRIUM, SEARCH_SECONDS, is_affine, pieces_of
from vicon.selection.search import Found, Search, cost_of
from vicon.selection.starts import GRACE_SECONDS, HURRIED, from_several_starts, no_worse_than
from vicon.solving.choice import CONVEX, choose, monotone_form
from vicon.solving.evidence import check, completed
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, pointless, unstarted
from vicon.solving.solve import INFINITE, attempt
from vicon.solving.task import Task
from vicon.solving.verdict import Verdict, judge, missing_proofs
from vicon.symbolic import trees
from vicon.tolerances import DEFAULT_TOL

_STARTS = 6
_FEW_PAIRS, _FEW_STEPS = 30, 100  # a search over so few pairs is quicker than more steps than these
_RAY = "There is no optimum: the equilibria keep improving along a ray."


class Selector:
    """One objective over one model's equilibria, at given values of the parameters.

    `pieces` are the convex parts to choose from, of an affine model that is not monotone.
    """

    def __init__(
        self,
        inner: Declaration,
        outer: Declaration,
        values: Mapping[int, Any],
        pieces: Sequence[Polytope] | None = None,
    ) -> None:
        self.pieces = pieces
        self.inner, self.outer, self.values = inner, outer, values
        self.instance = inner.smooth.instance(values)
        self.goal = outer.place(self.instance.feasible, values)
        self.cost = cost_of(outer.roles[0])

    def solve(self, options: Options, clock: Clock, first: Outcome | None = None) -> Outcome:
        """`first` is a solved outcome of the model without the objective, if one is at hand."""
        outcome = self._select(options, clock, first)
        if options.accelerate and (start := self._whole_start(options)) is not None:
            task = Task(self.instance, goal=self.goal)
            outcome = no_worse_than(start, task, outcome, options.tol)
        if outcome.x is None or outcome.result.bound is None:
            return outcome
        status, message = "stationary", f"The point is an equilibrium, but {HIDDEN}."
        try:
            with limited(Clock(max(clock.remaining, GRACE_SECONDS))):
                if not is_hidden(leeway_of(self.instance), self.goal.space, self.goal.costs):
                    return outcome
        except Stop:
            status, message = "time_limit", "No time was left to check the optimum."
        except KeyboardInterrupt:
            status, message = "interrupted", "The run was interrupted."
        result = replace(outcome.result, bound=None)
        if outcome.is_solved:
            result = replace(result, status=status, message=message)
        return replace(outcome, result=result)

    def _whole_start(self, options: Options) -> Array | None:
        """The user's entries of x, if the start gives them all. States may be left out."""
        if options.start is None:
            return None
        instance, size = self.instance, len(self.instance.declared_entries)
        x = instance.layout.vector(options.start, "start")[:size]
        if not (is_missing := np.isnan(x)).any():
            return x
        if instance.coupling is None:
            return None
        return instance.coupling.with_states(
            np.where(is_missing, instance.start[:size], x), is_missing
        )

    def _select(self, options: Options, clock: Clock, first: Outcome | None) -> Outcome:
        if options.method != "auto" or not options.accelerate:
            return self._iterate(options, clock)
        # The options must be valid for the method that may follow.
        if options.method_options:
            options.of(choose(Task(self.instance, self.goal, goal=self.goal), "auto", False))
        task = Task(self.instance, goal=self.goal)
        try:
            with limited(clock):
                is_monotone = monotone_form(task, options.check).structure.monotone
                is_monotone = is_monotone or is_strict_game(self.instance)
        except (Stop, KeyboardInterrupt) as cause:
            return unstarted(task, options, cause)
        has_pieces = not is_monotone and is_affine(self.instance)
        if has_pieces and (outcome := self.among_pieces(task, options, clock)) is not None:
            return outcome
        first = attempt(task, options, clock) if first is None else replace(first, task=task)
        if not (is_monotone or options.check) and first.result.status not in HURRIED:
            return from_several_starts(task, first, self._iterate, options, clock)
        if not first.is_solved:
            # The complete search needs no first equilibrium.
            can_search = is_monotone and first.result.status == "numerical_error"
            if (
                can_search
                and is_affine(self.instance)
                and (outcome := self.among_pieces(task, options, clock, first))
            ):
                return outcome
            return self._unselected(first, first.result.status, first.result.message)
        try:
            with limited(clock):
                found = self._globally(first, options, clock)
            if found is not None and (outcome := self._conclude(first, found, options, clock)):
                return outcome
        except Stop as stop:
            return self._unselected(first, stop.status, stop.message)
        except KeyboardInterrupt:
            return self._unselected(first, "interrupted", "The run was interrupted.")
        return self._locally(options, clock)

    def among_pieces(
        self, task: Task, options: Options, clock: Clock, first: Outcome | None = None
    ) -> Outcome | None:
        """The global search of an affine model that is not monotone, if it can be made."""
        is_small = count_pairs(task.system) <= _FEW_PAIRS and options.max_iters is None
        first = first or attempt(
            task, replace(options, max_iters=_FEW_STEPS) if is_small else options, clock
        )
        if first.result.status in HURRIED:
            return first
        inner, goal, has_kinks = self.instance, self.goal, self.outer.has_kinks
        pieces = self.pieces or pieces_of.known(inner)
        try:
            with limited(Clock(SEARCH_SECONDS) if clock.time_limit is None else clock) as allowed:
                is_quadratic = not has_kinks and affine.is_quadratic(goal)
                if pieces is None and is_quadratic and not missing_proofs(task):
                    known = first.z if first.is_solved else None
                    found = affine.over_conditions(inner, goal, known, options.tol)
                else:
                    pieces = pieces_of(inner) if pieces is None else pieces
                    found = affine.over_pieces(
                        pieces, self.inner, goal, has_kinks, allowed, options.tol
                    )
            return self._conclude(first, found, options, clock)
        except Unproved:
            return None
        except Stop as stop:
            is_own_limit = stop.status == "time_limit" and clock.time_limit is None
            return None if is_own_limit else self._unselected(first, stop.status, stop.message)
        except KeyboardInterrupt:
            return self._unselected(first, "interrupted", "The run was interrupted.")

    def _locally(self, options: Options, clock: Clock) -> Outcome:
        outcome = self._iterate(options, clock)
        is_local = outcome.result.method == "ipr-eg" or self.outer.has_kinks
        if not (is_local and outcome.result.status == "stationary"):
            return outcome
        return self._restarted(outcome, options, clock)

    def _unselected(self, first: Outcome, status: str, message: str) -> Outcome:
        if first.is_solved:
            message += " The point is an equilibrium, but not yet the selected one."
        return replace(first, result=replace(first.result, status=status, message=message))

    def _globally(self, first: Outcome, options: Options, clock: Clock) -> Found | None:
        try:
            polytope = equilibrium_set(first, clock)
        except Unproved:
            return self._over_all_points(options, clock)
        if not polytope.dimension:
            x = polytope.origin
            return Found(optimum.of_convex(self.goal, x, first.result.residual), "unique")
        search = Search(polytope, self.inner, clock, options.tol)
        try:
            return search.minimise(self.goal, self.outer.has_kinks)
        except Unproved:
            return None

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
        quiet = Options(tol=min(options.tol, DEFAULT_TOL), check=False, verbose=False)
        outcome = attempt(Task(program), quiet, clock)
        if outcome.result.status == "interrupted":
            raise KeyboardInterrupt
        if outcome.result.status != "optimal":
            return None
        x = _point(outcome)[: model.layout.size]
        return Found(optimum.of_convex(self.goal, x, outcome.result.residual), "convex")

    def _conclude(
        self, first: Outcome, found: Found, options: Options, clock: Clock
    ) -> Outcome | None:
        """The outcome at a point from the global search, if the check finds it an equilibrium."""
        task, least = first.task, found.minimum
        first = replace(first, result=replace(first.result, method=found.method))
        if least.x is None and least.cost == np.inf:
            return self._without_point(first, found)
        if least.x is None:
            return self._without_optimum(first, least, _RAY)
        if least.cost == -np.inf:
            return self._without_optimum(first, least, INFINITE)
        if first.is_solved and first.x is not None and np.array_equal(least.x, first.x):
            x, z, residual = first.x, first.z, first.result.residual
        else:
            with limited(Clock(max(clock.remaining, GRACE_SECONDS))) as grace:
                x = least.x if found.has_hidden else least.x[: self.inner.layout.size]
                x = completed(task.inner, x, grace)
                verdict = _judged(x, first, options.tol, grace)
            if verdict.status is None:
                clock.check_time()
                return None
            z, residual = verdict.z, verdict.residual
        status, message = after_search(least, found.status, found.doubt)
        values = task.values(x)
        value = float(trees.evaluate([self.goal.roles[0].expression], values)[0].item())
        steps = first.result.iterations + 1
        moved = np.nan if first.x is None else float(np.linalg.norm(x - first.x))
        row = (steps, clock.seconds, residual, value, moved)
        history = {
            k: np.append(v, new)
            for (k, v), new in zip(first.result.history.items(), row, strict=True)
        }
        result = replace(
            first.result,
            status=status,
            message=message,
            value=value,
            bound=self._declared(least.bound) if least.bound > -np.inf else None,
            residual=residual,
            iterations=steps,
            history=history,
            _values=values,
            _path=[*first.result._path, values] if first.result._path else (),
        )
        return Outcome(task, result, x, z)

    def _without_point(self, first: Outcome, found: Found) -> Outcome | None:
        """The outcome of a search that has found no equilibrium."""
        least = found.minimum
        if least.is_proved:
            # A point that passed to within `tol` is no proof against it, but leaves a doubt.
            is_doubtful = first.result.status == "optimal"
            return None if is_doubtful else pointless(first, "no_equilibrium", NO_EQUILIBRIUM)
        if found.status not in HURRIED:
            return None
        outcome = self._unselected(first, found.status, f"The {found.doubt}.")
        bound = self._declared(least.bound) if least.bound > -np.inf else None
        return replace(outcome, result=replace(outcome.result, bound=bound))

    def _declared(self, cost: float) -> float:
        """A cost as a value of the user's objective."""
        return float(self.goal.roles[0].sign * cost)

    def _without_optimum(self, outcome: Outcome, least: Minimum, message: str) -> Outcome:
        outcome = pointless(outcome, "unbounded", message, least.cost)
        bound = self._declared(least.cost) if least.is_proved else None
        return replace(outcome, result=replace(outcome.result, bound=bound))

    def _iterate(self, options: Options, clock: Clock) -> Outcome:
        """A named method's run, with the bound that it proves."""
        outcome = self._run(options, clock)
        result = outcome.result
        if result.status == "optimal" and result.bound is None:
            x = _point(outcome)[: self.goal.layout.size]
            bound = optimum.of_convex(self.goal, x, options.tol).bound
            return replace(outcome, result=replace(result, bound=self._declared(bound)))
        if result.status == "unbounded" and np.isinf(result.value or 0.0):
            return replace(outcome, result=replace(result, bound=result.value))
        return outcome

    def _run(self, options: Options, clock: Clock) -> Outcome:
        """Kinks that bend the wrong way are taken piece by piece."""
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
                result = outcome.result
                value, bound = (
                    None if v is None else self._declared(v) for v in (result.value, result.bound)
                )
                return replace(outcome, task=task, result=replace(result, value=value, bound=bound))
            outcomes.append(outcome)
            if outcome.result.status in ("time_limit", "interrupted"):
                break
        solved = [outcome for outcome in outcomes if outcome.is_solved] or outcomes
        best = min(solved, key=lambda outcome: task.cost(_point(outcome)))
        weakest = max(
            outcomes, key=lambda o: (not o.is_solved, o.result.status != "optimal")
        ).result
        bounds = [o.result.bound for o in outcomes if o.result.bound is not None]
        history = best.result.history | {
            "value": self.goal.roles[0].sign * best.result.history["value"]
        }
        result = replace(
            best.result,
            status=weakest.status,
            message=weakest.message,
            value=task.value(_point(best)),
            bound=self._declared(min(bounds)) if len(bounds) == len(pieces) else None,
            history=history,
        )
        return replace(best, result=result)

    def _restarted(self, best: Outcome, options: Options, clock: Clock) -> Outcome:
        """The best of the runs from several starts."""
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


def _judged(x: Array, first: Outcome, tol: float, clock: Clock) -> Verdict:
    """The check of a second equilibrium. The multipliers of the first often serve for it too."""
    task = first.task
    if first.z is not None and first.is_solved:
        z = np.r_[x, first.z[len(x) :]]
        witness = z if task.system.domain.cones else sharpened(task.system, z)
        known = check(task.inner, witness, clock, x)
        if known.residual <= tol:
            return judge(task, z, tol, clock, False, known)
    return judge(task, x, tol, clock, bare=True)


def _point(outcome: Outcome) -> Array:
    assert outcome.x is not None
    return outcome.x
