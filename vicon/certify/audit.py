"""The derived model at a point, against the user's own expressions in CVXPY's arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, flat, largest
from vicon.numeric.instance import Family, Instance
from vicon.numeric.operators import Operator
from vicon.symbolic import trees
from vicon.symbolic.domains import evaluated
from vicon.tolerances import HUGE, VERIFY_TOL

Values = dict[int, Array]

_AGREEMENT = 1e-7  # of the terms; CVXPY's formulas for some atoms lose half their digits
_LAST_DIGITS = 1e-12  # a relative change of x that stands for its rounding in a long formula

# One walk over the user's trees serves all values of the parameters. The key names the constraints.
_AUDITS: WeakKeyDictionary[Family, dict[tuple[int, ...], _Audit]] = WeakKeyDictionary()


def disagreement(instance: Instance, x: Array, tol: float, size: float | None = None) -> str | None:
    """Where the two contradict each other, or a constraint fails by more than `tol` times `size`.

    That is by default the largest entry of x, leaving out a coupled game's multipliers.
    """
    held = [r.constraint for r in instance.feasible.requirements if not r.implied]
    audits = _AUDITS.setdefault(instance.family, {})
    if (key := tuple(map(id, held))) not in audits:
        audits[key] = _Audit(instance, held)
    audit, values = audits[key], instance.layout.values(x) | dict(instance.values)
    if size is None:
        size = largest(x if instance.coupling is None else x[: instance.coupling.layout.size])
    found, fault = evaluated(audit.declared, values, tol * size)
    if not fault and (coupling := instance.coupling) is not None:
        players = coupling.players
        fault = disagreement(players, coupling.to_players(x)[: players.layout.size], tol, size)
    return (
        fault
        or _misread(instance, x, found, audit.declared)
        or audit.broken(values, size, max(tol, VERIFY_TOL))
    )


def _parts(instance: Instance) -> Sequence[tuple[cp.Expression, Array]]:
    return instance.parts if instance.coupling is None else instance.coupling.parts


class _Audit:
    def __init__(self, instance: Instance, constraints: list[cp.Constraint]) -> None:
        declared = instance.roles.expressions + [e for e, _ in _parts(instance)]
        self.declared = trees.Evaluation(declared)
        self.constraints = constraints  # kept, so that no other objects take their ids
        self.forms = [(c, *form) for c in constraints if (form := trees.standard_form(c))]
        self.gaps = trees.Evaluation([expression for _, expression, _ in self.forms])

    def broken(self, values: Values, size: float, tol: float) -> str | None:
        for (constraint, expression, equal), gap in zip(self.forms, self.gaps(values), strict=True):
            gap = np.abs(gap) if equal else gap
            if not (gap > tol * size).any():
                continue
            sides = sum(map(np.abs, trees.evaluate(constraint.args, values)))
            # The terms may be large and cancel. Compare with what a small change of x does.
            moved = [
                {key: v * (1 + tol * rng.standard_normal(v.shape)) for key, v in values.items()}
                for rng in map(np.random.default_rng, range(3))
            ]
            changes = [np.abs(trees.evaluate([expression], other)[0]) for other in moved]
            sway = sum(np.abs(change - np.abs(gap)) for change in changes)
            if (gap > tol * size + np.maximum(tol * sides, sway)).any():
                return f"the constraint {trees.describe(constraint)} does not hold"
        return None


def _misread(
    instance: Instance, x: Array, found: list[Array], declared: trees.Evaluation
) -> str | None:
    if not found:
        return None
    own = np.concatenate(list(map(flat, found)))
    derived: Operator
    if instance.roles:
        name, derived, where = "a cost", instance.cost_values, np.arange(len(own))
        own *= instance.roles.signs
    else:
        name, derived = "F", instance.operator
        where = np.concatenate([index for _, index in _parts(instance)])
    value = derived(x)
    excess = np.abs(own - value[where]) - _AGREEMENT * derived.magnitude(x)[where] - 1 / HUGE
    if not (excess > 0).any():
        return None
    sway = np.fmax(_sway(derived, x, value)[where], _parameters_sway(instance, x, declared))
    if (excess > sway).any():
        return f"{name} has another value in CVXPY than in the derived model"
    return None


def _sway(operator: Operator, x: Array, value: Array) -> Array:
    """What a change of x in its last digits does. At u = 0, no slope shows that u**2 feels it."""
    changes = _LAST_DIGITS * np.random.default_rng(0).standard_normal((3, len(x)))
    return np.fmax.reduce([0 * value, *(np.abs(operator(x + x * r) - value) for r in changes)])


def _parameters_sway(instance: Instance, x: Array, declared: trees.Evaluation) -> Array:
    """The same for the parameters. Their terms may cancel, and only their sum is derived."""
    point, rng, found = instance.layout.values(x), np.random.default_rng(0), []
    for change in (0, _LAST_DIGITS, _LAST_DIGITS, _LAST_DIGITS):
        given = instance.values.items()
        moved = {key: v * (1 + change * rng.standard_normal(np.shape(v))) for key, v in given}
        found.append(np.concatenate(list(map(flat, declared(point | moved)))))
    return np.fmax.reduce(np.abs(np.array(found) - found[0]))
