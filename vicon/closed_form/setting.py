"""Where the algebra takes place: polynomials in a model's parameters, and cells of their values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import combinations

import cvxpy as cp
import numpy as np
import sympy as sp

from vicon.arrays import EPS
from vicon.closed_form.cells import Cell, Cells, meet
from vicon.closed_form.emptiness import ANY, NONNEGATIVE, NONZERO, POSITIVE, flipped
from vicon.closed_form.polynomials import Poly, Polynomials, generators, times
from vicon.closed_form.tableau import Tableau
from vicon.formulation.exact import Exact, parameter_entries
from vicon.proofs.budget import OverBudget
from vicon.symbolic.leaves import attribute_range

SINGULAR = 1000 * EPS  # the least singular value of a balanced matrix that rounding cannot explain
_MOST_MINOR_ROWS = 8  # of a matrix with parameters, all of whose principal minors are needed


class Setting:
    """For expressions in parameters and `unknowns`. Those in `data` have values where `sound`."""

    def __init__(
        self,
        exact: Exact,
        parameters: Sequence[cp.Parameter],
        data: Sequence[sp.Expr],
        others: Sequence[sp.Expr] = (),
        unknowns: Sequence[sp.Symbol] = (),
    ) -> None:
        self.exact = exact
        limits = dict.fromkeys(limit for entry in data for limit in domain(entry))
        parts = generators([*data, *others, *(base for base, _ in limits)], set(unknowns))
        self.polynomials = Polynomials(parts)
        self.cells = self._cells(parameters)
        self.sound: list[Cell] = [{}]
        for base, signs in limits:
            self.sound = self.where(self.sound, base, signs)

    def semidefinite(self, cells: list[Cell], matrix: sp.Matrix) -> list[Cell]:
        """The parts of some cells in which a symmetric matrix has no negative principal minor."""
        for block in matrix.connected_components():
            part = matrix.extract(block, block)
            if all(entry.is_Rational for entry in part):
                # The characteristic polynomial's signs must alternate. Rounded data get some room.
                room = sp.Rational(SINGULAR * self.exact.is_rounded) * sp.diag(*part.diagonal())
                if any(c * (-1) ** k < 0 for k, c in enumerate((part + room).to_DM().charpoly())):
                    return []
                continue
            if len(block) > _MOST_MINOR_ROWS:
                raise OverBudget
            for count in range(1, len(block) + 1):
                for rows in map(list, combinations(range(len(block)), count)):
                    minor = self.determinant(part.extract(rows, rows))
                    cells = self.cells.where(cells, minor, NONNEGATIVE)
                cells = self.cells.simplified(cells)
        return cells

    def determinant(self, matrix: sp.Matrix) -> Poly:
        """A polynomial with its sign."""
        rows: list[dict[int, Poly]] = []
        sign = self.polynomials.ring.one
        for entries in matrix.tolist():
            row, factor = self.cleared(entries)
            rows, sign = [*rows, row], times(sign, factor)
        tableau = Tableau(rows, self.polynomials.ring.one, {})
        tableau = reduce(Tableau.solved_for, range(len(rows)), tableau)
        if tableau.open_rows:
            return self.polynomials.ring.zero
        return times(sign, tableau.pivot) * parity([tableau.basis[i] for i in range(len(rows))])

    def cleared(self, entries: Sequence[sp.Expr]) -> tuple[dict[int, Poly], Poly]:
        """A row times its common denominator, and that denominator."""
        parts = {j: self.polynomials.fraction(e) for j, e in enumerate(entries) if e != 0}
        bottoms = {bottom for _, bottom in parts.values()}
        common = reduce(lambda a, b: a.lcm(b), bottoms, self.polynomials.ring.one)
        row = {j: times(top, common.exquo(bottom)) for j, (top, bottom) in parts.items()}
        return {j: entry for j, entry in row.items() if entry}, common

    def where(self, cells: list[Cell], expression: sp.Expr, signs: int) -> list[Cell]:
        return self.cells.where(cells, times(*self.polynomials.fraction(expression)), signs)

    def _cells(self, parameters: Sequence[cp.Parameter]) -> Cells:
        polynomials, ranges, signed = self.polynomials, {}, {}
        for parameter in parameters:
            is_strict = bool(parameter.attributes["pos"] or parameter.attributes["neg"])
            for entry, low, high in zip(
                parameter_entries(parameter), *attribute_range(parameter), strict=True
            ):
                ranges[entry] = low, high, is_strict
                facts = {"nonnegative": low >= 0, "nonpositive": high <= 0, "nonzero": is_strict}
                signed[entry] = sp.Dummy(
                    real=True, **{k: True for k, holds in facts.items() if holds}
                )
        for part in polynomials.parts:
            if part not in ranges:
                known = part.xreplace(signed)
                is_root = part.is_Pow and part.exp.is_Rational  # where it has a value at all
                low = 0.0 if known.is_nonnegative or is_root else -np.inf
                ranges[part] = low, np.inf, bool(known.is_positive)
        assumed: Cell = {}
        for part, generator in polynomials.generators.items():
            low, high, is_strict = ranges[part]
            for end, side in ((low, 1), (high, -1)):
                if np.isfinite(end):
                    edge = self.exact.number(float(end))
                    signs = POSITIVE if is_strict and end == 0 else NONNEGATIVE
                    poly = generator * int(edge.q) - int(edge.p)
                    assumed = meet(assumed, {poly: signs if side > 0 else flipped(signs)})
        lows, highs, _ = np.array([ranges[part] for part in polynomials.parts]).T
        return Cells(polynomials, {p: s for p, s in assumed.items() if s != ANY}, lows, highs)


def parity(order: Sequence[int]) -> int:
    """The sign of the permutation that sorts distinct numbers."""
    return (-1) ** sum(a > b for a, b in combinations(order, 2))


def domain(expression: sp.Expr) -> Iterator[tuple[sp.Expr, int]]:
    """The signs that the arguments of its divisions, roots and logarithms must have."""
    for node in sp.ordered(expression.atoms(sp.Pow, sp.log)):
        base = node.args[0]
        if isinstance(node, sp.log) or not (node.exp.is_Integer or node.exp.is_positive):
            yield base, POSITIVE
        elif not node.exp.is_Integer:
            yield base, NONNEGATIVE
        elif node.exp < 0:
            yield base, NONZERO
