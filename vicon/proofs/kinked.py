"""The verdict on monotonicity for any instance, also the smooth form of a game with kinks."""

from __future__ import annotations

from vicon.numeric.instance import Instance
from vicon.proofs.monotonicity import Monotonicity, check_monotonicity, structure
from vicon.proofs.report import later


def verdict_of(instance: Instance) -> Monotonicity:
    """A proof carries over from the smooth form. A witness does not: it is sought in the game."""
    if instance.find_plain is None:
        return check_monotonicity(instance)
    if structure(instance).monotone:
        lead = (
            "F is set-valued at the kinks of the costs. It is monotone because the game is, in "
            "which each kink is an epigraph with its multipliers"
        )
        reason = later(lambda: f"{lead}: {check_monotonicity(instance).reason}", f"{lead}.")
        return Monotonicity("monotone", reason, 0.0)
    report = check_monotonicity(instance.find_plain())
    if report.verdict == "not_monotone":
        return Monotonicity("not_monotone", report.reason, witness=report.witness)
    reason = "The costs have kinks. No rule proves their epigraph form, and no witness was found."
    return Monotonicity("unknown", reason)
