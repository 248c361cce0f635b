"""A `Problem` with constraints, a leader or a pessimist: which way it is solved.

With nothing chosen, one equilibrium is found first. What is then known decides:

    the only equilibrium        it meets the constraints or it does not
    an explicit set of them     a selection from that set, cut by convex constraints
    affine conditions           the global search of a leader who has nothing to choose
    monotone, convex objective  the regularised method, with multipliers for the constraints
    anything else               the local search
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.certify import optimum
from vicon.certify.inexact import Unproved
from vicon.certify.polytope import Polytope
from vicon.errors import ModelError, held_warnings
from vicon.formulation.declaration import Declaration
from vicon.formulation.faults import require_points
from vicon.formulation.levels import declare_objective, two_levels
from vicon.interrupts import Clock, Stop, as_stop, limited
from vicon.leaders.leader import Leader, values_of
from vicon.leaders.responses import Selection
from vicon.leaders.search import NONE_MEETS, LeaderSearch
from vicon.proofs.convexity import curvature
from vicon.selection.bilevel import solve_bilevel
from vicon.selection.choose import Selector
from vicon.selection.explicit import constraints_on, equilibrium_set, leeway_of
from vicon.solving.choice import CONVEX, monotone_form
from vicon.solving.options import Options
from vicon.solving.outcome import Outcome, pointless, unstarted
from vicon.solving.solve import attempt
from vicon.solving.task import Task
from vicon.symbolic import trees


def solve_for(leader: Leader, options: Options, clock: Clock) -> Outcome:
    if not leader.chosen:
        return _select(_opposite(leader) if leader.is_pessimistic else leader, options, clock)
    if options.method != "auto" or not options.accelerate or options.method_options:
        raise ModelError(
            "the named methods and their options select among the equilibria of one model, and "
            "cannot set a leader's parameters. Leave out method=, accelerate= and those options."
        )
    return LeaderSearch(leader, options, clock, _selection(leader, options)).outcome()


def solve_outer_vi(
    inner: Declaration,
    outer: Declaration,
    constraints: tuple[cp.Constraint, ...],
    options: Options,
    clock: Clock,
) -> Outcome:
    """A VI over the equilibria that meet the constraints."""
    values = inner.parameter_values() | outer.parameter_values()
    values |= values_of(trees.parameters(constraints))
    return _regularised(inner, outer, constraints, values, options, clock)


def _opposite(leader: Leader) -> Leader:
    """One who wants what this leader fears."""
    sense = cp.Maximize if leader.sign > 0 else cp.Minimize
    goal = declare_objective(leader.followers, sense(leader.expression))
    return replace(leader, goal=goal, is_pessimistic=False)


def _selection(leader: Leader, options: Options) -> Selection:
    """What picks the equilibrium that counts, once the choice is made."""
    held = [constraint for constraint in leader.constraints if trees.variables([constraint])]
    at_choice = replace(leader, constraints=held, chosen=())
    at_choice = _opposite(at_choice) if leader.is_pessimistic else at_choice
    quiet = Options(tol=options.tol, check=False, verbose=False, projection=options.projection)

    def selected(values: Mapping[int, Array], clock: Clock) -> Outcome | None:
        if monotone_form(Task(leader.followers.smooth.instance(values)), False).structure.strict:
            return None
        with held_warnings():
            return _select(at_choice, quiet, clock)

    return selected


def _select(leader: Leader, options: Options, clock: Clock) -> Outcome:
    """The best equilibrium that meets the constraints, with nothing to choose."""
    inner, values = leader.followers, leader.given_values()
    selector = Selector(inner, leader.goal, values)
    if not leader.constraints:
        return selector.solve(options, clock)
    if options.method != "auto" or not options.accelerate:
        return _bounded(selector, leader, options, clock)
    task = Task(selector.instance, goal=selector.goal)
    search = LeaderSearch(leader, replace(options, check=False), clock, None)
    try:
        with limited(clock):
            task.require_feasible()
            is_monotone = monotone_form(task, options.check).structure.monotone
    except (Stop, KeyboardInterrupt) as cause:
        return unstarted(task, options, cause)
    if not is_monotone and search.joint.obstacle is None:
        return search.outcome()
    first = attempt(task, replace(options, callback=None), clock)
    if first.result.status in ("no_equilibrium", "time_limit", "interrupted"):
        return first
    try:
        with limited(clock), np.errstate(all="ignore"):
            found = _with_structure(selector, search, first) if first.is_solved else None
    except (Stop, KeyboardInterrupt) as cause:
        stop = as_stop(cause)
        message = f"{stop.message} The point is an equilibrium, but may not meet the constraints."
        return replace(first, result=replace(first.result, status=stop.status, message=message))
    return search.outcome() if found is None else found


def _with_structure(selector: Selector, search: LeaderSearch, first: Outcome) -> Outcome | None:
    """The outcome, if the model is monotone and that settles the problem."""
    leader, options, clock = search.leader, search.options, search.clock
    if not monotone_form(Task(selector.instance), check=False).structure.monotone:
        return None
    is_convex = all(constraint.is_dcp() for constraint in leader.constraints)
    try:
        polytope = equilibrium_set(first, clock)
    except Unproved:
        polytope = None
    if (
        polytope is not None
        and first.result.status == "optimal"
        and not leeway_of(first.task.inner)
    ):
        if not polytope.dimension:
            found = search.respond.at(first)
            if found is not None and found.violation:
                return pointless(first, "no_equilibrium", NONE_MEETS)
            return None if found is None else selector.solve(options, clock, first)
        if is_convex and (outcome := _within(polytope, search)) is not None:
            return outcome
    if search.joint.obstacle is None:
        return None
    free = selector.solve(replace(options, callback=None), clock, first)
    if free.result.status == "interrupted":
        raise KeyboardInterrupt
    if (
        free.result.status == "optimal"
        and (found := search.respond.at(free))
        and not found.violation
    ):
        return free
    if is_convex and (leader.goal.has_kinks or curvature(selector.goal) in CONVEX):
        outcome = _bounded(selector, leader, options, clock)
        if outcome.result.status not in ("numerical_error", "stationary"):
            return outcome
    return None


def _within(polytope: Polytope, search: LeaderSearch) -> Outcome | None:
    """The selection from the explicit set cut by the constraints, if it is proved."""
    leader, layout = search.leader, search.leader.followers.layout
    stacked = cp.hstack([cp.vec(variable, "F") for variable in layout.variables.values()])
    x = stacked[np.concatenate(list(layout.index.values())).argsort()]
    held = [*constraints_on(polytope, x), *leader.constraints]
    whole = layout.extended(trees.variables(held))
    zero = [(cp.Constant(np.zeros(whole.size)), np.arange(whole.size))]
    sense = cp.Minimize if leader.sign > 0 else cp.Maximize
    quiet = Options(tol=search.options.tol, check=False, verbose=False)
    try:
        model = Declaration(whole, [(c, "the Problem", 1.0) for c in held], parts=zero)
        goal = declare_objective(model, sense(leader.expression))
        found = Selector(model, goal, search.respond.given).solve(quiet, search.clock)
    except ModelError:  # the set may be empty only by the rounding of its description
        return None
    result = found.result
    if result.status == "interrupted":
        raise KeyboardInterrupt
    if result.status == "unbounded":
        return replace(found, task=Task(search.respond.instance(np.zeros(0))[0]))
    if result.status != "optimal" or found.x is None:
        return None
    search.respond.method = result.method
    response = search.respond(np.zeros(0), found.x[: layout.size])
    if response is None or response.violation or response.doubt is not None:
        return None
    cost = leader.sign * (result.value or 0.0)
    if abs(response.cost - cost) > search.options.tol * abs(cost) + response.noise:
        return None
    own = search.respond.result(response, "optimal", result.message)
    return Outcome(response.task, replace(own, bound=result.bound), response.x, response.z)


def _bounded(selector: Selector, leader: Leader, options: Options, clock: Clock) -> Outcome:
    """The regularised method on an objective, with the bound that it proves."""
    levels = leader.followers, leader.goal, tuple(leader.constraints)
    outcome = _regularised(*levels, selector.values, options, clock, selector)
    if outcome.result.status != "optimal" or outcome.x is None:
        return outcome
    least = optimum.of_convex(selector.goal, outcome.x[: selector.goal.layout.size], options.tol)
    return replace(outcome, result=replace(outcome.result, bound=leader.sign * least.bound))


def _regularised(
    inner: Declaration,
    outer: Declaration,
    constraints: tuple[cp.Constraint, ...],
    values: Mapping[int, Array],
    options: Options,
    clock: Clock,
    selector: Selector | None = None,
) -> Outcome:
    """The constraints get multipliers on the outer level, so they must be convex."""
    for constraint in constraints:
        if not constraint.is_dcp():
            raise ModelError(
                f"the constraint {trees.describe(constraint)} of the Problem is not convex by "
                "CVXPY's rules (DCP), as a named method or a VI for the objective needs it to be."
            )
    plain = Task(*two_levels(inner.smooth, outer.smooth, values))
    plain.require_feasible()
    layout = plain.inner.layout
    held = [r.constraint for r in plain.feasible.requirements if not r.implied]
    every = Declaration(layout, [(c, "the Problem", 1.0) for c in (*held, *constraints)])
    try:
        require_points(every.feasible(values, layout))
    except ModelError:  # raised only on a checked certificate of emptiness
        stop = Stop("no_equilibrium", NONE_MEETS)
        return pointless(unstarted(plain, options, stop), stop.status, stop.message)
    levels = two_levels(inner.smooth, outer.smooth, values, constraints)
    task = Task(*levels, goal=None if selector is None else selector.goal)
    return solve_bilevel(task, options, clock)
