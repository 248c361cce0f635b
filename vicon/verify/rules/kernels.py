"""Functions of one feature, each acting along that feature: F = ... + A' phi(A x).

Their Jacobian is A' diag(phi') A, which is at least A' diag(m) A if each slope is at least m.
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array
from vicon.numeric.program import Program
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.verify.anatomy import Anatomy
from vicon.verify.ledger import Ledger
from vicon.verify.lifting import NONE, columns, match, select, sole_feature


def apply(ledger: Ledger) -> None:
    anatomy, view = ledger.anatomy, ledger.view
    nodes, placed = columns(ledger.terms)
    feature = sole_feature(anatomy.space, nodes)[nodes]
    axis = np.where(feature >= 0, view.axis[feature], NONE)
    still = (feature >= 0) & (axis == NONE)
    along, scale = match(placed, view.axes)
    fits = (axis != NONE) & (along == axis)
    features, row = np.unique(feature[fits], return_inverse=True)
    if len(features):
        coefs = scale[fits] * view.factor[feature[fits]]
        functions = Forms.collect(row, nodes[fits], coefs, len(features))
        inputs = anatomy.space.inputs[features]
        slopes = gradient(anatomy.graph, functions, inputs, np.arange(len(features)))
        least = anatomy.range_of(slopes)[0]
        bounded = np.isfinite(least)
        fits[fits] = bounded[row]
        strict = bounded & _exceed(anatomy, slopes, least)
        axes = view.axis[features]
        ledger.enter(axes[bounded], axes[bounded], least[bounded])
        ledger.strict += axes[strict].tolist()
        if bounded.any():
            ledger.notes.append(_note(anatomy, features[bounded], least[bounded]))
    ledger.terms = select(ledger.terms, ~np.isin(ledger.terms.nodes, nodes[fits | still]))


def _exceed(anatomy: Anatomy, slopes: Forms, least: Array) -> Array:
    """The slopes that are above their bounds somewhere, and so, being analytic, nearly always."""
    found = np.zeros(len(slopes), bool)
    if not anatomy.is_analytic:
        return found
    program, anchor = Program(anatomy.space, slopes), anatomy.directions @ anatomy.instance.anchor
    for reach in (0.37, -0.61, 1e3, -1e3, 1e-4, 1e7, -1e7, 1e-8):
        z = np.clip(anchor + reach * (1 + np.abs(anchor)), anatomy.low, anatomy.high)
        for point in (z, 0.7 * z + 0.3 * anchor):
            found |= program(point) - least > 1e-10 * (program.magnitude(point) + np.abs(least))
            if found.all():
                return found
    return found


def _note(anatomy: Anatomy, features: Array, least: Array) -> str:
    k = int(np.argmin(least))
    feature = int(features[k])
    span = f"[{anatomy.low[feature]:.6g}, {anatomy.high[feature]:.6g}]"
    count = "one term" if len(features) == 1 else f"{len(features)} terms"
    return (
        f"F has {count} of the form a phi(a'x), with the Jacobian phi'(a'x) a a'. Each slope "
        f"phi' is bounded below on the range of a'x over X; the least bound is {least[k] + 0:.6g}, "
        f"for a'x = {anatomy.name(feature)} in {span}."
    )
