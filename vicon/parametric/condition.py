"""For a small affine model, the condition for monotonicity in symbols.

F is monotone exactly if no principal minor of its symmetric Jacobian along X is negative.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import sympy as sp

from vicon.closed_form import writing
from vicon.closed_form.setting import Setting
from vicon.display.formulas import math
from vicon.errors import ModelError
from vicon.formulation.exact import Exact
from vicon.parametric.box import written
from vicon.parametric.family import Family
from vicon.parametric.pencil import Span
from vicon.proofs.budget import OverBudget, budget
from vicon.symbolic import trees
from vicon.symbolic.expand import jacobian
from vicon.symbolic.names import keep_apart, symbols_in

_MOST_VARIABLES = 12
_MOST_DIRECTIONS = 6
_WORK = 300_000  # in products of two terms: under a second
_LONGEST = 240  # characters; a longer condition helps no reader


def condition(family: Family) -> str:
    """A sentence, or nothing if the model is not of that kind or the condition is long."""
    model, dependence = family.declaration, family.dependence
    is_plain = dependence.is_affine_in_x and not model.has_kinks
    if not is_plain or dependence.size > _MOST_VARIABLES or dependence.moves_set.any():
        return ""
    with suppress(OverBudget, ModelError), budget(_WORK):
        keep_apart([*model.parameters, *model.layout.variables.values()])
        exact, x = Exact(model.layout), symbols_in(model.layout)
        hull = family.equalities(family.relevant).toarray()
        rows = sp.Matrix(*hull.shape, [exact.number(entry) for entry in hull.ravel().tolist()])
        if not 0 < len(basis := rows.nullspace()) <= _MOST_DIRECTIONS:
            return ""
        along, whole = sp.Matrix.hstack(*basis), jacobian(exact.forms(model.reader, model.forms), x)
        matrix = (along.T * (whole + whole.T) * along).expand()
        if exact.is_rounded:  # long decimal numbers would say no more than the range itself
            return ""
        setting = Setting(exact, model.parameters, list(matrix))
        cells = setting.cells.simplified(setting.semidefinite(setting.sound, matrix))
        text = writing.in_words(setting, cells)
        if cells and all(cells) and len(text) <= _LONGEST:
            held = trees.parameters(r.constraint for r in model.requirements if r.is_equality)
            scope = "With X as it is now, the" if held else "The"
            return (
                f"{scope} principal minors of {math('J + Jᵀ')} along X give the condition {text}."
            )
    return ""


def inequalities(name: str, spans: Sequence[Span]) -> str:
    """Such as "-0.5 <= b <= 2"."""

    def text(low: float, high: float) -> str:
        first, last = written(low, high)
        if low == high:
            return f"{name} = {first}"
        if np.isinf(high):
            return f"any {name}" if np.isinf(low) else f"{name} >= {first}"
        return f"{first} <= " * bool(np.isfinite(low)) + f"{name} <= {last}"

    return " or ".join(text(*span) for span in spans)
