"""A model's expressions in SymPy with exact numbers, for algebra and not only for display."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from math import floor, isfinite, log10
from typing import Any

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import EPS
from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.symbolic.axes import fibres_of, positions
from vicon.symbolic.expand import expand
from vicon.symbolic.forms import Forms
from vicon.symbolic.layout import Layout
from vicon.symbolic.leaves import fixed_zeros, is_callback
from vicon.symbolic.names import symbols_in, symbols_of
from vicon.symbolic.reader import Reader

_SHORT = 12  # digits, up to which a decimal number is taken as it was typed
_LARGEST_DIVISOR = 100_000
_SAME = 4 * EPS  # what reading a model does to its numbers: 3 * 0.1 is not the float 0.3

_ENTRYWISE: dict[str, Callable[..., sp.Expr]] = {
    "abs": sp.Abs,
    "maximum": sp.Max,
    "minimum": sp.Min,
}
_ALONG_AXIS: dict[str, Callable[..., sp.Expr]] = {
    "max": sp.Max,
    "min": sp.Min,
    "norm1": lambda *entries: sp.Add(*map(sp.Abs, entries)),
    "norm_inf": lambda *entries: sp.Max(*map(sp.Abs, entries)),
}


class Exact:
    """Writes expressions over one layout. `is_rounded` tells whether a number had many digits."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.is_rounded = layout, False

    def number(self, value: float) -> sp.Expr:
        """The short decimal number or the simple fraction that a float stands for, if any."""
        if not isfinite(value) or value == int(value) and abs(value) < 2**53:
            return sp.Integer(int(value)) if isfinite(value) else sp.Float(value)
        size, binary = Fraction(10) ** floor(log10(abs(value))), Fraction(value)
        for found in (
            Fraction(f"{value:.{_SHORT}g}"),
            binary.limit_denominator(_LARGEST_DIVISOR),
            (binary / size).limit_denominator(_LARGEST_DIVISOR) * size,
        ):
            if abs(found - binary) <= _SAME * abs(binary):
                return sp.Rational(found.numerator, found.denominator)
        self.is_rounded = True
        return sp.Rational(repr(value))

    def forms(
        self, reader: Reader, forms: Forms, known: dict[int, list[sp.Expr]] | None = None
    ) -> list[sp.Expr]:
        """Rows of a reader's graph. `known` has the entries of some parameters, by id."""
        inputs = dict(zip(reader.inputs.tolist(), symbols_in(reader.layout), strict=True))
        used = reader.graph.reachable(forms.nodes)
        for slot, nodes in reader.slots:
            if np.isin(nodes, used).any():
                given = (known or {}).get(getattr(slot, "id", -1))
                inputs |= zip(nodes.tolist(), given or self._slot(slot), strict=True)
        return expand(reader.graph, forms, inputs, self.number)

    def _slot(self, node: cp.Expression) -> list[sp.Expr]:
        if trees.is_a(node, cp.Parameter):
            return parameter_entries(node)
        if _kink(node) is None:
            raise ModelError(f"the term {trees.describe(node)} has no formula in SymPy.")
        return self.expression(node)

    def expression(self, expression: cp.Expression) -> list[sp.Expr]:
        """The entries of a user's expression, in Fortran order."""
        known: dict[int, list[sp.Expr]] = {}

        def without_kinks(node: Any) -> cp.Expression | None:
            if (name := _kink(node)) is None:
                return None
            stand_in = cp.Parameter(node.shape)
            known[stand_in.id] = self._kinked(node, name)
            return stand_in

        (smooth,) = trees.substitute([expression], without_kinks)
        reader = Reader(self.layout)
        return self.forms(reader, reader.read(smooth, "the expression"), known)

    def _kinked(self, node: cp.Expression, name: str) -> list[sp.Expr]:
        args = [self.expression(arg) for arg in node.args]
        if name in _ALONG_AXIS:
            return [_ALONG_AXIS[name](*(args[0][k] for k in row)) for row in fibres_of(node)]
        places = [np.broadcast_to(positions(arg.shape), node.shape).ravel("F") for arg in node.args]
        return [
            _ENTRYWISE[name](*(entries[k] for entries, k in zip(args, row, strict=True)))
            for row in zip(*places, strict=True)
        ]


def _kink(node: Any) -> str | None:
    return next((kind for kind in trees.kinds(node) if kind in _ENTRYWISE | _ALONG_AXIS), None)


def parameter_entries(parameter: cp.Parameter) -> list[sp.Expr]:
    """Its symbols. A symmetric matrix uses those above the diagonal, and a fixed zero is 0."""
    if parameter.is_complex() or is_callback(parameter):
        kind = "complex" if parameter.is_complex() else "set by a callback"
        raise ModelError(f"the parameter {parameter.name()} is {kind}, so it has no real symbol.")
    symbols, places = symbols_of(parameter), positions(parameter.shape)
    if parameter.ndim == 2 and parameter.size > 1 and parameter.is_symmetric():
        places = np.maximum(places, places.T)
    pairs = zip(places.ravel("F").tolist(), fixed_zeros(parameter), strict=True)
    return [sp.S.Zero if zero else symbols[k] for k, zero in pairs]
