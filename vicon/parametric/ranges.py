"""The report of `monotone_range`, and the choice of how to find it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vicon.arrays import flat
from vicon.display.formulas import plain
from vicon.display.table import Table, Tabular
from vicon.errors import ModelError
from vicon.formulation.declaration import Declaration
from vicon.parametric.box import listed, own_parameter, span
from vicon.parametric.condition import condition, inequalities
from vicon.parametric.family import Family, Proof
from vicon.parametric.narrowing import Narrowing, remainder
from vicon.parametric.pencil import Pencil, Span
from vicon.parametric.subject import PARTLY, subject_of
from vicon.parametric.verdict import WORK, family_of, require_values, search
from vicon.symbolic import trees
from vicon.symbolic.leaves import attribute_range

_BY_PENCIL = (
    "F is affine with a Jacobian J = A + {b} B, so the range is one interval, whose ends are "
    "generalised eigenvalues of the symmetric parts of A and B along X."
)
_BY_NARROWING = (
    "each proved range has a proof for all its values, and each refuted one a pair of points that "
    "fails all over it."
)


@dataclass(frozen=True, eq=False, repr=False)
class MonotoneRange(Tabular):
    """The values of one parameter for which F is monotone. What is in neither list is unknown.

    Attributes:
        proved: Sorted pairs `(low, high)`. F is monotone from `low` to `high`, both included.
        refuted: Sorted pairs. F is not monotone between `low` and `high`, nor at `low` if they
            are equal.
        reason: The argument. For a small affine model it states the condition in symbols.
    """

    proved: list[Span]
    refuted: list[Span]
    reason: str
    _name: str = field(default="")
    _whole: Span = field(default=(-np.inf, np.inf))
    _marked: str = field(default="")  # the reason, with its formulas marked

    @property
    def _unknown(self) -> list[Span]:
        """The gaps that are wide enough to show in print."""
        gaps = remainder(self._whole, sorted(self.proved + self.refuted))
        return [(low, high) for low, high in gaps if span(low, low) != span(high, high)]

    def _table(self) -> Table:
        def text(spans: list[Span], ends: str = "") -> str:
            shown = [span(*each) for each in spans]
            if ends:  # an end is left out, unless the parameter's own range stops there
                shown = [
                    (s[0] if low in (self._whole[0], high) else ends[0])
                    + s[1:-1]
                    + (s[-1] if high in (self._whole[1], low) else ends[1])
                    for s, (low, high) in zip(shown, spans, strict=True)
                ]
            return listed(shown)

        facts = {
            "proved": text(self.proved) or "none",
            "refuted": text(self.refuted, "()") or "none",
        }
        facts |= {"unknown": text(self._unknown, "()")} if self._unknown else {}
        return Table(f"monotone range of {self._name}", self._marked or self.reason, facts)


def monotone_range(declaration: Declaration, given: Any, remark: str = "") -> MonotoneRange:
    """`remark` is a last sentence for the reason."""
    parameter = own_parameter(given, declaration.parameters, "monotone_range")
    name = parameter.name()
    if parameter.size != 1:
        raise ModelError(
            f"monotone_range takes a scalar parameter, and {name} has shape {parameter.shape}. Use "
            f"check_monotonicity(over={{{name}: (low, high)}}), or scale it by a scalar parameter."
        )
    asked = {parameter: attribute_range(parameter)}
    subject = subject_of(declaration, asked)
    family = family_of(declaration, subject.model, asked, WORK)
    whole, value = (float(family.box.low[0]), float(family.box.high[0])), trees.value_of(parameter)
    scale = 1.0 if value is None else abs(float(flat(value)[0]))
    scale = scale if 0 < scale < np.inf else 1.0
    refuted: list[Span]
    if family.matters[1:].any():  # other parameters, which have no value
        if not isinstance(search(family, family.relevant), Proof):
            require_values(family, asked)
        proved, refuted, reason = [whole], [], "one proof holds for all values."
    elif not family.matters[0]:
        proved, refuted, reason = _unaffected(family, whole)
    else:
        proved, refuted, reason = _found(family, whole, scale)
    if refuted and not subject.is_whole:
        refuted, reason = [], f"{reason} Nothing is refuted, because {PARTLY}"
    if parameter.attributes["integer"] is True or parameter.attributes["boolean"] is True:
        reason += f" {name} counts as a real number here."
    reason = f"{reason} {remark}".strip()
    proved, refuted = ([(float(a), float(b)) for a, b in spans] for spans in (proved, refuted))
    return MonotoneRange(proved, refuted, plain(reason), name, whole, reason)


def _unaffected(family: Family, whole: Span) -> tuple[list[Span], list[Span], str]:
    if isinstance(report := family.report(family.relevant.low), ModelError):
        raise report
    is_proved, name = report.modulus is not None, family.box.parameters[0].name()
    reason = f'the verdict is "{report.verdict}" for every value that {name} may have.'
    return [whole] * is_proved, [whole] * (report.witness is not None), reason


def _found(family: Family, whole: Span, scale: float) -> tuple[list[Span], list[Span], str]:
    dependence, name = family.dependence, family.box.parameters[0].name()
    is_pencil = dependence.is_affine_in_x and dependence.is_affine_in[0]
    if is_pencil and not family.declaration.has_kinks:
        proved, refuted = Pencil(family, scale).ranges()
        reason = _BY_PENCIL.format(b=name)
        if not remainder(whole, sorted(proved + refuted)):
            found = f"exactly for {inequalities(name, proved)}" if proved else f"for no {name}"
            reason = f"F is monotone {found}. {reason}"
    else:
        narrowing = Narrowing(family, scale)
        (proved, refuted), reason = narrowing.ranges(), _BY_NARROWING
        if fault := narrowing.fault():
            if not proved and not refuted and narrowing.is_always_faulty:
                raise ModelError(fault)
            reason += f" Values without a sound model are in neither list: {fault.splitlines()[0]}"
    # A curved set may be flat unseen, and the condition is then more than is needed.
    is_sharp = refuted or all(r.kind == "linear" for r in family.declaration.requirements)
    return proved, refuted, f"{reason} {condition(family) if is_sharp else ''}".strip()
