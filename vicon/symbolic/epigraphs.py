"""Constraints with kinks, norms and running sums, as sparse rows over auxiliary unknowns.

In a constraint that follows CVXPY's rules, a convex atom may be replaced by any upper bound on it:

    max(a, b), |a|       by t, with t >= each piece
    norm(a)              by t, with (t, a) in a second-order cone
    sum_largest(a, k)    by k t + sum(s), with s >= a - t and s >= 0
    cumsum(a)            by s, with s[i] = s[i - 1] + a[i]

CVXPY does the same, and does it for all other atoms. These few are read here because models hold
them once for each player, where CVXPY's compiler takes longer than the solve.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array
from vicon.symbolic import atoms, trees
from vicon.symbolic.axes import as_rows, fibres_of, positions
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import VARIABLE, Graph
from vicon.symbolic.layout import Layout
from vicon.symbolic.piecewise import (
    EXTREMES,
    Pieces,
    branches,
    broadcast,
    name_among,
    pieces,
    reduced_into,
)
from vicon.symbolic.reader import Reader

_WHERE = "a constraint"  # their faults were reported, with their owners, when they were classified
_LIFTED = {*EXTREMES, "norm1", "Pnorm", "sum_largest", "cumsum"}


@dataclass(frozen=True, eq=False)
class Dual:
    """Where the dual value of a constraint stands among the multipliers."""

    in_cones: bool  # or else in the linear rows
    places: Array
    entries: Array  # the entry of the dual value that each of those adds to


def can_lift(constraint: cp.Constraint) -> bool:
    """Whether an `EpigraphReader` can read the constraint."""

    def is_known(node: Any) -> bool:
        if (name := name_among(node, _LIFTED)) == "cumsum":
            return node.args[0].ndim == 1 or (node.args[0].ndim > 1 and node.axis is not None)
        if name is not None:
            return name != "Pnorm" or node.original_p == 2
        return name_among(node, atoms.RULES) is not None and node.is_atom_affine()

    if not constraint.size or not (trees.standard_form(constraint) or type(constraint) is cp.SOC):
        return False
    nodes = trees.walk(constraint.args, lambda node: node.is_constant())
    return all(type(node) is cp.Variable or is_known(node) for node in nodes)


class EpigraphReader(Reader):
    """Reads constraints, at given values of the parameters, into rows and second-order cones.

    The auxiliaries are further variables of the graph, which come after those of the layout.
    """

    def __init__(self, layout: Layout, values: Mapping[int, Any]) -> None:
        super().__init__(layout)
        self.rules = self.rules | {name: partial(self._extreme, name) for name in EXTREMES}
        self.rules |= {"norm1": self._one_norm, "Pnorm": self._norm}
        self.rules |= {"cumsum": self._running_sum, "sum_largest": self._sum_largest}
        self._values, self.size = values, layout.size
        self.rows: list[tuple[Forms, bool]] = []  # g <= 0, or if True g == 0
        self.cones: list[tuple[Forms, int]] = []  # vectors of one size, one after another
        # For each run of auxiliaries: forms in earlier unknowns, and their values from those.
        self.meanings: list[tuple[Forms, Callable[[Array], Array]]] = []
        self._row_count = self._cone_count = 0

    def add_all(self, constraints: Sequence[cp.Constraint]) -> list[Dual]:
        """Like constraints are read together, and equal atoms share their auxiliaries."""
        parts = [_parts(constraint) for constraint in constraints]
        self.announce([(part, _WHERE) for own in parts for part in own])
        found: dict[int, Dual] = {}
        alike: dict[tuple[Any, ...], list[int]] = defaultdict(list)
        for number, (constraint, own) in enumerate(zip(constraints, parts, strict=True)):
            form = trees.standard_form(constraint)
            if form is not None and len(own) == 2 and own is constraint.args:
                alike[form[1], *(self.batches[side][0] for side in own)].append(number)
            else:
                found[number] = self._add(constraint)
        for (is_equality, *_), numbers in alike.items():
            left, right = ([(parts[k][side], _WHERE) for k in numbers] for side in (0, 1))
            rows = self._add_rows(self.differences(left, right), is_equality)
            for number, own_rows in zip(numbers, rows.reshape(len(numbers), -1), strict=True):
                found[number] = Dual(False, own_rows, np.arange(len(own_rows)))
        return [found[number] for number in range(len(constraints))]

    def _add(self, constraint: cp.Constraint) -> Dual:
        read = partial(self.read, where=_WHERE, infinite=True)
        if (form := trees.standard_form(constraint)) is None:
            (height, inside), shape = map(read, constraint.args), constraint.args[1].shape
            owners = broadcast((len(height), 1) if constraint.axis else shape[1:], shape)
            places = self._add_cones(height, inside, owners).ravel()
            return Dual(True, places, np.arange(len(places)))
        expression, is_equality = form
        if _is_bounded_norm(constraint):
            norm, limit = constraint.args
            height = read(limit).take(broadcast(limit.shape, norm.shape))
            if np.isfinite(height.coefs).all():
                places = self._add_cones(height, read(norm.args[0]), reduced_into(norm))
                return Dual(True, places[:, 0], np.arange(len(places)))
        found = pieces(self, expression, _WHERE) or Pieces.single(
            read(expression), expression.shape
        )
        return Dual(False, self._add_rows(found.forms, is_equality), found.entries)

    def _slot(self, node: cp.Expression) -> Forms:
        return Forms.constant(trees.evaluate([node], self._values)[0])

    def _extreme(self, name: str, graph: Graph, atom: Any, *args: Forms) -> Forms:
        whole = [
            Pieces.single(forms, arg.shape) for forms, arg in zip(args, atom.args, strict=True)
        ]
        return self._beyond(branches(name, atom, whole), EXTREMES[name])

    def _one_norm(self, graph: Graph, atom: Any, x: Forms) -> Forms:
        both = Pieces(Forms.stack([x, -x]), np.tile(np.arange(len(x)), 2), (len(x),))
        return self._beyond(both, 1).group(reduced_into(atom), atom.size)

    def _beyond(self, found: Pieces, sign: int) -> Forms:
        """Auxiliaries above all their pieces, or with sign -1 below them."""
        count = len(found.counts)

        def meaning(values: Array) -> Array:
            greatest = np.full(count, -np.inf)
            np.maximum.at(greatest, found.entries, sign * values)
            return sign * greatest

        bound = self._auxiliaries(count, found.forms, meaning)
        self._add_rows((found.forms - bound.take(found.entries)).scale(sign), False)
        return bound

    def _norm(self, graph: Graph, atom: Any, x: Forms) -> Forms:
        owners = reduced_into(atom)
        bound = self._auxiliaries(atom.size, x, lambda v: np.sqrt(np.bincount(owners, v * v)))
        self._add_cones(bound, x, owners)
        return bound

    def _running_sum(self, graph: Graph, atom: Any, x: Forms) -> Forms:
        if x.is_constant:
            return atoms.RULES["cumsum"](graph, atom, x)
        shape, axis = atom.args[0].shape, 0 if atom.axis is None else int(np.ravel(atom.axis)[0])
        lines = np.moveaxis(positions(shape), axis, 0)
        sums = self._auxiliaries(
            len(x), x, lambda v: v.reshape(shape, order="F").cumsum(axis).ravel(order="F")
        )
        earlier = sums.take(as_rows(lines[:-1])).group(as_rows(lines[1:]), len(x))
        self._add_rows(Forms.total([earlier, x, -sums]), True)
        return sums

    def _sum_largest(self, graph: Graph, atom: Any, x: Forms) -> Forms:
        owners, fibres, count = reduced_into(atom), fibres_of(atom), atom.size
        if atom.k >= fibres.shape[1]:
            return x.group(owners, count)

        def meaning(values: Array) -> Array:
            threshold = np.sort(values[fibres])[:, -1 - int(atom.k)]
            return np.concatenate([threshold, np.maximum(values - threshold[owners], 0)])

        both = self._auxiliaries(count + len(x), x, meaning)
        threshold, excess = both.part(0, count), both.part(count, len(both))
        self._add_rows(Forms.stack([x - threshold.take(owners) - excess, -excess]), False)
        return threshold.scale(float(atom.k)) + excess.group(owners, count)

    def _auxiliaries(self, count: int, forms: Forms, meaning: Callable[[Array], Array]) -> Forms:
        self.meanings.append((forms, meaning))
        self.size += count
        return Forms.of(self.graph.inputs(VARIABLE, count))

    def _add_rows(self, forms: Forms, is_equality: bool) -> Array:
        self.rows.append((forms, is_equality))
        self._row_count += len(forms)
        return np.arange(self._row_count - len(forms), self._row_count)

    def _add_cones(self, heights: Forms, inside: Forms, owners: Array) -> Array:
        """Cone i holds heights[i] and the entries with owners == i. Returns a row for each."""
        order = np.concatenate([np.arange(len(heights)), owners]).argsort(kind="stable")
        self.cones.append((Forms.stack([heights, inside]).take(order), len(order) // len(heights)))
        self._cone_count += len(order)
        return np.arange(self._cone_count - len(order), self._cone_count).reshape(len(heights), -1)


def _is_bounded_norm(constraint: cp.Constraint) -> bool:
    """Whether it is norm(a) <= b, whose cone can take b in place of an auxiliary."""
    norm = constraint.args[0]
    is_norm = len(constraint.args) == 2 and trees.is_a(norm, cp.Pnorm) and not norm.is_constant()
    return is_norm and norm.shape == constraint.shape


def _parts(constraint: cp.Constraint) -> list[cp.Expression]:
    """The expressions that are sure to be read. Any other atom would leave an idle auxiliary."""
    sides = constraint.args
    if type(constraint) is not cp.SOC and _is_bounded_norm(constraint):
        return [sides[0].args[0], sides[1]]
    if name_among(sides[0], ("abs", "norm_inf")) and sides[0].args[0].is_affine():
        return [sides[0].args[0], *sides[1:]]  # it has plain rows over a running sum
    return sides
