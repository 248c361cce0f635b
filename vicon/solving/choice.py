"""What must hold before a run, and which method fits."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import dense
from vicon.errors import ModelError, NotMonotoneError
from vicon.methods import METHODS
from vicon.methods.method import Method
from vicon.numeric import points
from vicon.numeric.instance import Instance
from vicon.numeric.program import Program
from vicon.proofs.convexity import (
    curvature,
    is_quickly_convex,
    require_convex_costs,
    unproved_players,
)
from vicon.proofs.kinked import verdict_of
from vicon.proofs.logarithms import logarithms_of
from vicon.proofs.monotonicity import monotone_logarithms, structure
from vicon.proofs.refutation.witness import witness_of
from vicon.proofs.weights import find_weights, reweighted, takes_weights
from vicon.solving.task import Task
from vicon.symbolic.constraints import SHARED
from vicon.tolerances import TINY

CONVEX = ("linear", "convex", "strongly_convex")
_LEAST_CURVATURE = 1e-10  # an eigenvalue of a matrix with unit rows that is more than rounding
_UNEVEN = 30  # the ratio of two players' cost scales from which the engines gain by equal ones


def monotone_form(task: Task, check: bool, logarithms: bool = True) -> Task:
    """The task in a monotone form with the same equilibria, if one is found.

    That form has weights, or the `logarithms` of payoffs that are products.
    """
    inner = task.inner
    if not task.structure.monotone:
        coupled = any(r.owner == SHARED for r in inner.feasible.requirements)
        weights = None if coupled or not task.thorough else _rosen_weights(inner)
        if weights is not None:
            what = ("costs", "the game") if inner.roles else ("parts of F", "it")
            remark = " The {} were given weights that make {} monotone.".format(*what)
            task = replace(task, inner=reweighted(inner, weights), remark=remark)
        elif logarithms and (game := _in_logarithms(task, check)) is not None:
            remark = " Payoffs were replaced by their logarithms, which keep the equilibria."
            task = replace(task, inner=game, remark=remark)
        elif check:
            _require_monotone(inner, "the game" if inner.roles else "F")
        if task.inner is inner and not coupled:
            task = replace(task, inner=_with_even_costs(inner))
    if check and task.outer is not None and task.goal is None:
        _require_monotone(task.outer, "the outer game" if task.outer.roles else "the outer F")
    return task


def _rosen_weights(game: Instance) -> tuple[float, ...] | None:
    """They are sought only for a model that is shown not to be monotone without them."""
    if not takes_weights(game) or witness_of(game) is None:
        return None
    return find_weights(game)


def _in_logarithms(task: Task, check: bool) -> Instance | None:
    """The equivalent game, if it is monotone or, without the check, gains convex costs."""
    if (found := logarithms_of(task.inner)) is None or not found.is_equivalent:
        return None
    if task.thorough and (game := monotone_logarithms(task.inner)) is not None:
        return game
    # One cheap proof shows whether the costly ones are worth trying.
    if check or not is_quickly_convex(found.game, 0):
        return None
    gains = unproved_players(task.inner) and not unproved_players(found.game)
    return found.game if gains else None


def _with_even_costs(game: Instance) -> Instance:
    """The game with its players' costs scaled to one size, if their sizes are far apart.

    A cost's size is the greatest |x_j| |F_j(x)| among the player's variables, at a feasible point.
    """
    if len(game.roles) < 2 or game.find_plain or not isinstance(game.operator, Program):
        return game
    terms = np.abs(game.anchor) * game.operator.magnitude(game.anchor)
    sizes = game.roles.reduce(np.maximum, terms)
    is_uneven = np.isfinite(sizes).all() and sizes.max() > _UNEVEN * sizes.min() > 0
    return reweighted(game, (1 / sizes).tolist()) if is_uneven else game


def _require_monotone(instance: Instance, name: str) -> None:
    if structure(instance).monotone:
        return
    report = verdict_of(instance)
    if instance.has_players:
        try:
            require_convex_costs(instance.plain or instance)
        except NotMonotoneError as error:
            lines = [str(error), *_about_logarithms(instance)]
            raise NotMonotoneError("\n  ".join(lines)) from None
    if report.verdict != "not_monotone":
        return
    lines = [
        f"{name} is not monotone, so it may have separate equilibria, and the methods' "
        "guarantees do not apply.",
        "To go on, pass check=False, as in solve(check=False). The answer is still checked.",
    ]
    if instance.roles and _rosen_weights(instance) is not None:
        lines.append(
            "Other weights on the players' costs make it monotone, but with shared constraints "
            "they select another equilibrium. To accept that, declare it with "
            "Game(..., weights=game.check_monotonicity().weights)."
        )
    lines += _about_logarithms(instance)
    meaning = ", with F the players' marginal costs" if instance.roles else ""
    raise NotMonotoneError("\n  ".join([*lines, f"The witness{meaning}: {report.reason}"]))


def _about_logarithms(game: Instance) -> list[str]:
    """The remedy for payoffs that are products, where it would help and was not taken."""
    if (found := logarithms_of(game)) is None or found.is_equivalent or not found.has_factors:
        return []
    if not (structure(found.game).monotone or find_weights(found.game)):
        return []
    return [
        "Some payoffs are products, and the game is monotone in their logarithms: maximise the sum "
        "of cp.log of each factor. That leaves out any equilibrium at which a factor is not "
        "positive, and with shared constraints it selects another one."
    ]


def choose(task: Task, name: str, published: bool) -> Method:
    """The named method if it fits the task, or for "auto" the one that fits best."""
    if task.outer is None:
        best, kind = "eg", "there is no objective to select by"
        fits = {"nothing"}
    else:
        if task.has_objective:
            shape = curvature(task.outer)
            strong, monotone = shape == "strongly_convex", shape in CONVEX
            refuted = shape in ("concave", "nonconvex")
            kind = "the objective is " + ("not convex" if refuted else "not strongly convex")
            if task.outer.roles[0].sign < 0:
                kind = kind.replace("convex", "concave")
        else:
            verdict = "unknown" if task.goal else verdict_of(task.outer).verdict
            strong, monotone, refuted = verdict == "strongly_monotone", True, False
            kind = "the outer level is a VI" + ("" if strong else " that is not strongly monotone")
            kind = "the objective has kinks" if task.goal else kind
        best = "ir-eg-sm" if strong else "ir-eg-mm" if monotone else "ipr-eg"
        fits = {"objective"} if task.has_objective else set()
        if not refuted:
            fits.add("monotone")
            if name == "ir-eg-sm" and (
                strong or _curves(task.goal or task.outer, everywhere=published)
            ):
                fits.add("strongly monotone")
    if name == "auto":
        return METHODS[best]
    if METHODS[name].needs in fits:
        return METHODS[name]
    if METHODS[name].needs == "nothing":
        kind = "it finds any equilibrium, and would ignore the outer level"
    raise ModelError(f'method="{name}" does not fit this problem: {kind}. Use method="{best}".')


def _curves(outer: Instance, everywhere: bool) -> bool:
    """Whether H looks strongly monotone along X, in the variables that it involves or in all."""
    feasible = outer.feasible
    for x in (outer.anchor, *points.scattered(feasible, outer.anchor, 2)):
        if not np.isfinite(value := outer.operator(x)).all():
            continue
        jacobian = outer.operator.jacobian(x)
        reach = jacobian.absolute @ np.ones(len(x))
        index = np.flatnonzero(
            (everywhere | (reach > 0) | (value != 0)) & (feasible.lower < feasible.upper)
        )
        if not reach.any():
            return False
        if len(index) > 2000:
            return bool(reach[index].all())
        matrix, rows = (
            jacobian.part(index).dense(),
            dense(feasible.linear.rows[feasible.linear.equal]),
        )
        rows = rows[np.count_nonzero(rows, axis=1) == np.count_nonzero(rows[:, index], axis=1)]
        unit = 1 / np.sqrt(np.where(reach[index] > 0, reach[index], 1.0))
        rows = rows[:, index] * unit
        rows /= np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TINY)
        symmetric = unit[:, None] * (matrix + matrix.T) * unit + 1e3 * rows.T @ rows
        if np.linalg.eigvalsh(symmetric).min(initial=1.0) <= _LEAST_CURVATURE:
            return False
    return True
