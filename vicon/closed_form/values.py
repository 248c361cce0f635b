"""The value of one expression at the equilibria, and the parameters for which it has just one.

Each pattern of binding constraints gives values on some cells. The value is not unique where it
changes along a segment of equilibria, or where two patterns give different ones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cache
from itertools import combinations, product
from typing import Any, NamedTuple

import sympy as sp
from sympy.polys.rings import PolyRing

from vicon.closed_form.cells import Cell, meet
from vicon.closed_form.emptiness import NONZERO, ZERO
from vicon.closed_form.patterns import Pattern, Solutions, by_cases, feasible, regular, singular
from vicon.closed_form.polynomials import Factored, Poly, is_arithmetic, times
from vicon.closed_form.setting import domain
from vicon.closed_form.system import System
from vicon.closed_form.tableau import RIGHT

Value = tuple[Factored, ...]  # of each rational part of the expression
Branches = dict[Value, list[Cell]]
_UNDEFINED: Value = (Factored(Fraction(0), frozenset([(None, -1)])),)


class Outcome(NamedTuple):
    branches: Branches  # they hold outside the cells that follow
    ambiguous: list[Cell]  # where the value may not be unique, the open ones first
    undefined: list[Cell]  # where some equilibrium has none, as for 0 / 0


class Equilibria:
    """The solutions of all patterns within some cells. `is_unique` says that none is singular."""

    def __init__(
        self, system: System, patterns: Sequence[Pattern], within: Sequence[Cell], is_unique: bool
    ) -> None:
        self.system, self.is_unique = system, is_unique
        self.solutions = [(p.zeros, s) for p in patterns for s in regular(system, p, within)]
        if not is_unique:
            self.solutions += [(p.zeros, s) for p in patterns for s in singular(system, p, within)]
        self.feasible = cache(lambda solutions, strictly: feasible(system, solutions, strictly))


class Quantity:
    """An expression, as a function `outer` of parts that are rational in the unknowns."""

    def __init__(self, system: System, expression: sp.Expr) -> None:
        self.system, self._unknowns = system, set(system.unknowns)
        self.parts: dict[sp.Expr, sp.Dummy] = {}
        self.outer = self._split(expression)

    def _is_rational(self, node: sp.Expr) -> bool:
        if node.is_Symbol or node.free_symbols.isdisjoint(self._unknowns):
            return True
        return is_arithmetic(node) and all(map(self._is_rational, node.args))

    def _split(self, node: sp.Expr) -> sp.Expr:
        if node.is_Number:
            return node
        if self._is_rational(node):
            return self.parts.setdefault(node, sp.Dummy())
        return node.func(*map(self._split, node.args))

    def outcome(self, equilibria: Equilibria, gives_up: bool = False) -> Outcome:
        """With `gives_up`, it ends at the first open set on which the value is ambiguous."""
        cells = self.system.cells
        branches: Branches = defaultdict(list)
        ambiguous: list[Cell] = []
        for zeros, solutions in equilibria.solutions:
            for value, cell in self._pieces(equilibria, zeros, solutions, set()):
                (ambiguous if value is None else branches[value]).append(cell)
                if value is None and gives_up and cells.is_open(cell):
                    return Outcome({}, [cell], [])
        undefined = branches.pop(_UNDEFINED, [])
        for a, b in () if equilibria.is_unique else combinations(branches, 2):
            pairs = product(branches[a], branches[b])
            if shared := [meet(*pair) for pair in pairs if not cells.are_apart(*pair)]:
                ambiguous += (
                    c for d in self._differences(a, b) for c in cells.where(shared, d, NONZERO)
                )
        ambiguous.sort(key=lambda cell: not cells.is_open(cell))
        return Outcome(dict(branches), ambiguous, undefined)

    def _differences(self, a: Value, b: Value) -> Iterator[Poly]:
        for pair in zip(a, b, strict=True):
            (top, bottom), (other, under) = map(self.system.polynomials.expanded, pair)
            yield times(top, under) - times(other, bottom)

    def _pieces(
        self, equilibria: Equilibria, zeros: frozenset[int], solutions: Solutions, seen: set[Any]
    ) -> Iterator[tuple[Value | None, Cell]]:
        """Cells with the value that these solutions have there, or None if they have several."""
        system, cells = self.system, self.system.cells
        if not (whole := equilibria.feasible(solutions, False)):
            return
        fractions, changes = self._evaluated(solutions)
        steady = cells.where_all(whole, changes, ZERO)
        defined = cells.where_all(steady, (bottom for _, bottom in fractions), NONZERO)
        for base, signs in domain(self.outer):
            for stand_in, fraction in zip(self.parts.values(), fractions, strict=True):
                if stand_in == base:
                    defined = cells.where(defined, times(*fraction), signs)
        if defined:
            value = tuple(system.polynomials.quotient(*fraction) for fraction in fractions)
            yield from ((value, cell) for cell in defined)
        if not equilibria.is_unique:
            yield from ((_UNDEFINED, cell) for cell in cells.without(steady, defined))
        if not cells.without(whole, steady):
            return
        # The free unknowns have room to move, or else some inequality is tight for all of them.
        yield from ((None, c) for c in cells.without(equilibria.feasible(solutions, True), steady))
        for column in (j for pair in system.pairs for j in pair):
            is_moved = solutions.entries.get(column, {}).keys() - {RIGHT}
            key = (fewer := zeros | {column}), frozenset(solutions.cell.items())
            if is_moved and key not in seen:
                seen.add(key)
                for found in by_cases(system, fewer, solutions.cell):
                    yield from self._pieces(equilibria, fewer, found, seen)

    def _evaluated(self, solutions: Solutions) -> tuple[list[tuple[Poly, Poly]], list[Poly]]:
        """Each part as a fraction, and polynomials that all vanish where no part depends on t."""
        system, base, free = self.system, self.system.polynomials.ring, solutions.free
        ring = PolyRing(sp.symbols(f"t:{len(free)}"), base.to_domain()) if free else base
        inputs = {RIGHT: ring.one} | dict(zip(free, ring.gens, strict=False))
        known = {}
        for j, symbol in enumerate(system.unknowns):
            terms = (inputs[k] * coef for k, coef in solutions.entries.get(j, {}).items())
            known[symbol] = sum(terms, ring.zero), ring.one * solutions.divisor
        fractions = [system.polynomials.fraction(part, known, ring) for part in self.parts]
        if not free:
            return fractions, []
        # N(t) / D(t) is constant if N and D are proportional, term by term.
        leading, changes = [], []
        for top, bottom in fractions:
            first = min(bottom, default=None)
            leading.append((top.get(first, base.zero), bottom.get(first, base.zero)))
            changes += (top * leading[-1][1] - bottom * leading[-1][0]).values()
        return leading, changes
