"""The verdict on monotonicity for any instance, also for one with hidden variables."""

from __future__ import annotations

from vicon.numeric.instance import Derived, Instance
from vicon.proofs.convexity import unproved_players
from vicon.proofs.monotonicity import Monotonicity, check_monotonicity, structure
from vicon.proofs.report import Point, argument, later
from vicon.symbolic import trees


def verdict_of(instance: Instance) -> Monotonicity:
    """A proof carries over from the smooth form. A witness does not: it is sought in the game."""
    if instance.coupling is not None and not instance.coupling.is_direct:
        return _of_coupled(instance)
    if instance.find_plain is None:
        return check_monotonicity(instance)
    if structure(instance).monotone:
        lead = (
            "F is set-valued at the kinks of the costs. It is monotone because the game is, in "
            "which each kink is an epigraph with its multipliers"
        )
        reason = later(lambda: f"{lead}: {argument(check_monotonicity(instance))}", f"{lead}.")
        return Monotonicity("monotone", reason, 0.0)
    report = check_monotonicity(instance.find_plain())
    if report.verdict == "not_monotone":
        return Monotonicity("not_monotone", argument(report), witness=report.witness)
    reason = "The costs have kinks. No rule proves their epigraph form, and no witness was found."
    return Monotonicity("unknown", reason)


@Derived
def _of_coupled(instance: Instance) -> Monotonicity:
    """The verdict on the game with its states eliminated, and without its hidden multipliers."""
    coupling = instance.coupling
    assert coupling is not None
    if (eliminated := coupling.eliminated()) is None:
        reason = "the states cannot be eliminated: their equations are neither affine nor formulas."
        return Monotonicity("unknown", reason)
    game = eliminated.instance
    report = verdict_of(game.smooth() if game.smooth else game)
    if report.witness is not None and not eliminated.is_whole:
        reason = (
            "some constraints, such as budgets, are not convex in all variables together. Without "
            "them F is not monotone, and no rule or search takes them into account."
        )
        return Monotonicity("unknown", reason)
    if not eliminated.is_whole and report.verdict == "unknown":
        # Its own reason may speak of the equilibria of a game that lacks some constraints.
        return Monotonicity("unknown", "no rule proves that F is monotone, and none refutes it.")

    def with_states(point: Point) -> Point:
        values = {variable.id: value for variable, value in point.items()} | dict(game.values)
        states = trees.evaluate([image for _, image in eliminated.states], values)
        values |= {state.id: s for (state, _), s in zip(eliminated.states, states, strict=True)}
        return {variable: values[key] for key, variable in coupling.layout.variables.items()}

    note, pair = " The states are eliminated from F." * bool(eliminated.states), report.witness
    has_shifts = game.layout.size > len(coupling.roles.places) + len(coupling.prices)
    return Monotonicity(
        later(lambda: report.verdict, "unknown"),
        later(lambda: argument(report) + note, ""),
        later(lambda: report.modulus),
        later(lambda: None if has_shifts else report.lipschitz),
        None if pair is None else (with_states(pair[0]), with_states(pair[1])),
        later(
            lambda: (
                None
                if len(coupling.prices) or not report.weights
                else report.weights[: len(coupling.roles)]
            )
        ),
    )


@Derived
def is_strict_game(instance: Instance) -> bool:
    """Whether it holds the conditions of a coupled game that has at most one equilibrium.

    Those conditions are rarely monotone themselves, but the eliminated game may be strictly so.
    """
    coupling = instance.coupling
    eliminated = coupling.eliminated() if coupling and coupling.is_variational else None
    if eliminated is None or not eliminated.is_whole or eliminated.instance.smooth is not None:
        return False
    return structure(eliminated.instance).strict and not unproved_players(instance)
