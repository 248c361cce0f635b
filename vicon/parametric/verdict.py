"""One verdict on monotonicity for all the values of some parameters.

A box that is neither proved nor refuted is cut in two, and the more doubtful parts are taken
first. A proof covers every part. Single values are checked only to refute.
"""

from __future__ import annotations

import heapq
from collections.abc import Mapping, Sequence
from copy import copy
from itertools import count
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.parametric.box import Box, given_ranges, listed
from vicon.parametric.family import Doubt, Failure, Family, Finding, Proof
from vicon.parametric.subject import subject_of, unset
from vicon.proofs.kinked import verdict_of
from vicon.proofs.report import Monotonicity, argument, later
from vicon.symbolic.labels import NO_LABELS, Labels
from vicon.symbolic.leaves import attribute_range, is_callback

WORK = 300  # in checks of one value: some seconds for a small model
_WORK_WITHOUT_VALUES = 20  # before a parameter that was given no range is asked for its value
_SPLITS_BETWEEN_SEARCHES = 6  # a half is much like its whole, in which a search has just failed
_MOST_SPLITS_IN_VAIN = 6  # once a proof is out of reach, and only a failure can still be found


def check_over(
    declaration: Declaration, over: Any = None, labels: Labels = NO_LABELS
) -> Monotonicity:
    """The verdict for `over`, a user's {parameter: (low, high)}.

    Any other parameter counts at its value. One that has none ranges over all that its attributes
    allow, and is asked for its value unless that makes no difference to the verdict.
    """
    asked = given_ranges({} if over is None else over, declaration.parameters, labels)
    if not asked and (declaration.functions is not None or not unset(declaration, asked)):
        instance = declaration.smooth.instance()
        instance.require_feasible()
        return verdict_of(instance)
    subject = subject_of(declaration, asked)
    family = family_of(declaration, subject.model, asked, WORK if asked else _WORK_WITHOUT_VALUES)
    box = family.relevant
    found = search(family, box)
    if not isinstance(found, Proof):
        require_values(family, asked)
    if isinstance(found, Failure):
        if subject.model is not declaration:  # whose witness holds the states too
            values = {**family.values, **family.box.values(found.p)}
            found = Failure(found.p, verdict_of(declaration.bind(values, declaration.layout)))
        return _refuted(family, found, list(asked)) if found.report.witness else found.report
    _require_sound(family, box)
    if not family.matters.any():
        return _unaffected(family, box.low)
    if isinstance(found, Proof):
        return _proved(family, found)
    return Monotonicity(
        "unknown",
        f"no proof covers all {family.box.describe(list(asked))}, and a search found no value at "
        "which F is not monotone. Narrower ranges may help, and monotone_range shows which values "
        "of one parameter are in doubt.",
    )


def family_of(
    declaration: Declaration,
    model: Declaration,
    asked: Mapping[cp.Parameter, tuple[Array, Array]],
    work: float,
) -> Family:
    """That of `model`, which is the declaration with its states eliminated."""
    if declaration.functions is not None:
        raise ModelError(
            "a VI made by from_callable has no formula, so nothing can be proved for a range of "
            "values. Declare it with VI({...})."
        )
    box = Box.of({**asked, **{p: attribute_range(p) for p in unset(declaration, asked)}})
    others = [p for p in declaration.parameters if p.id not in box.places]
    if callbacks := [p for p in others if is_callback(p)]:
        declaration.parameter_values([p for p in box.parameters if p not in asked])
        raise ModelError(
            f"the CallbackParam {callbacks[0].name()} may depend on {box.parameters[0].name()} "
            "through a Python function, which no proof can see. Write it as an expression."
        )
    return Family(model, box, declaration.parameter_values(others), work)


def require_values(family: Family, asked: Mapping[cp.Parameter, Any]) -> None:
    """Raise if a parameter that has neither a range nor a value may change the verdict."""
    for parameter in unset(family.declaration, asked):
        if family.matters[family.box.places[parameter.id]].any():
            raise ModelError(
                f"the parameter {parameter.name()} has no value, and the verdict may depend on it. "
                f"Set its .value, or give check_monotonicity over={{{parameter.name()}: (low, "
                "high)}."
            )


def _require_sound(family: Family, box: Box) -> None:
    """Raise if F has no meaning at some of the values, or if the set is empty at all of them."""
    faulty = [p for p in (box.centre, box.corner(False), box.corner(True)) if family.is_nan(p)]
    if not family.dependence.moves_set.any() or family.is_empty(box):
        faulty.append(box.centre)
    for p in faulty:
        if isinstance(error := family.report(p), ModelError):
            raise ModelError(f"at {box.describe_point(p, box.parameters)}, {error}")


def search(family: Family, whole: Box, covered: list[Box] | None = None) -> Finding:
    """A proof or a failure, as far as the family's work lasts. `covered` gains the proved parts."""
    covered = [] if covered is None else covered
    proofs: list[Proof] = []
    order, splits_left, is_provable = count(), np.inf, True
    queue = [(0.0, next(order), whole, np.zeros(len(whole.low)))]
    while queue:
        _, _, box, depth = heapq.heappop(queue)
        if box is not whole and (family.work < 0 or splits_left < 0):
            return Doubt()
        found = family.over(box, searches=depth.sum() % _SPLITS_BETWEEN_SEARCHES == 0)
        if isinstance(found, Doubt) and box is whole and box.is_free.any():
            found = _second_look(family, box, found)
        elif isinstance(found, Doubt) and not family.matrices:
            found = family.failure_near(box.centre) or found
        if isinstance(found, Failure):  # a corner need not be symmetric, say
            found = family.failure_near(found.p) or Doubt()
        if isinstance(found, Failure):
            return found
        if isinstance(found, Proof):
            proofs.append(found)
            covered.append(box)
            continue
        halves = _halves(family, box, depth)
        if is_provable and (found.is_final or not halves):
            is_provable, splits_left = False, _MOST_SPLITS_IN_VAIN
        splits_left -= 1
        for half, deeper in halves:
            heapq.heappush(queue, (found.margin, next(order), half, deeper))
    cut = [f"The ranges are cut into {len(proofs)} parts."] * (len(proofs) > 1)
    return Proof.joined(proofs, *cut) if is_provable else Doubt()


def _second_look(family: Family, box: Box, doubt: Doubt) -> Finding:
    """What is tried on the whole box alone: three single values, and for a matrix the rules."""
    for p in (box.centre, box.corner(True), box.corner(False)):
        if failure := family.failure_near(p):
            return failure
    found = family.by_rules(box) if family.matrices else doubt
    return doubt if isinstance(found, Doubt) else found


def _halves(family: Family, box: Box, depth: Array) -> list[tuple[Box, Array]]:
    """Split the entry that has been split least. One in which F is affine needs only its ends."""
    centre, is_finite = box.centre, np.isfinite(box.high - box.low)
    by_ends = family.dependence.is_affine_in & is_finite & box.is_free
    can_split = by_ends | ((box.low < centre) & (centre < box.high))
    if not can_split.any():
        return []
    k = int(np.argmin(np.where(can_split, depth - by_ends / 2, np.inf)))
    low, high, deeper = box.low[k], box.high[k], depth + (np.arange(len(depth)) == k)
    parts = [(low, low), (high, high)] if by_ends[k] else [(low, centre[k]), (centre[k], high)]
    owner = next(p for p in box.parameters if k in range(len(depth))[box.places[p.id]])
    if owner.attributes["integer"] is True or owner.attributes["boolean"] is True:
        parts = [(low, np.floor(centre[k])), (np.floor(centre[k]) + 1, high)]
        parts = [(np.ceil(a), np.floor(b)) for a, b in parts if np.ceil(a) <= np.floor(b)]
    return [(box.narrowed(k, *part), deeper) for part in parts]


def _proved(family: Family, proof: Proof) -> Monotonicity:
    box = family.box
    sentences = [f"this holds for all {box.describe(box.parameters)}.", *proof.arguments]
    sentences += _idle(family)
    modulus = 0.0 if family.declaration.has_kinks else proof.modulus()
    modulus = modulus if modulus < np.inf else 0.0
    return Monotonicity(
        "strongly_monotone" if modulus > 0 else "monotone", " ".join(sentences), modulus
    )


def _idle(family: Family) -> list[str]:
    """A sentence on the parameters that do not matter. One with a single value still may."""
    box = family.box
    idle = box.is_free & ~family.matters
    names = [p.name() for p in box.parameters if idle[box.places[p.id]].all()]
    return [f"The verdict cannot depend on {listed(names)}."] * bool(names)


def _unaffected(family: Family, p: Array) -> Monotonicity:
    """The report at one value, which stands for all."""
    report, names = family.report(p), listed([each.name() for each in family.box.parameters])
    assert isinstance(report, Monotonicity)
    if family.dependence.moves_jacobian.any() and report.verdict != "unknown":
        # The usual argument may speak of the whole Jacobian, which is not the same for all.
        kind = "definite" if report.verdict == "strongly_monotone" else "semidefinite"
        reason = (
            f"F is affine, and the symmetric part of its Jacobian does not depend on {names}. It "
            f"is positive {kind} along X."
        )
        return Monotonicity(report.verdict, reason, report.modulus)
    reason = " ".join([argument(report), *_idle(family)])
    return Monotonicity(report.verdict, reason, report.modulus, _lipschitz(family, report))


def _lipschitz(family: Family, report: Monotonicity) -> float | None:
    """That of one value holds for all if they only add constants to F."""
    is_same = not (family.dependence.moves_jacobian | family.matters).any()
    return later(lambda: report.lipschitz) if is_same else None


def _refuted(family: Family, failure: Failure, asked: Sequence[cp.Parameter]) -> Monotonicity:
    report, values = failure.report, family.box.values(failure.p)
    assert report.witness is not None
    a, b = map(copy, report.witness)  # with their labels
    for point in (a, b):
        point.update({p: values[p.id].copy() for p in asked})
    where = f"with {family.box.describe_point(failure.p, asked)}, " if asked else ""
    lipschitz = _lipschitz(family, report)
    # Weights that repair one Jacobian say nothing about the others.
    weights = None if lipschitz is None else later(lambda: report.weights)
    return Monotonicity("not_monotone", where + argument(report), None, lipschitz, (a, b), weights)
