"""Sets of parameter values, as unions of cells. A cell gives signs to irreducible polynomials.

A cell is dropped only when it is proved empty. One that is kept may be empty all the same, which
costs a needless branch or condition, but never a wrong one. Sample points only save proofs that
would fail.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from vicon.arrays import Array
from vicon.closed_form.emptiness import (
    ANY,
    NEGATIVE,
    NONZERO,
    POSITIVE,
    ZERO,
    clash,
    clash_on_a_line,
    flipped,
    sign_of,
    sole_generator,
)
from vicon.closed_form.polynomials import Poly, Polynomials, degree, times
from vicon.proofs.budget import spend

Cell = Mapping[Poly, int]  # the signs that each polynomial may have

_SAMPLES = 3000
_MOST_CASES = 3  # conditions f != 0 whose two signs are tried one by one
_CLEAR = 1e-9  # of its terms; the sign of a smaller value at a sample is not trusted


class Cells:
    """Every cell lies within `assumed`, the signs that the parameters' attributes give."""

    def __init__(self, polynomials: Polynomials, assumed: Cell, low: Array, high: Array) -> None:
        """`low` and `high` are the generators' ranges."""
        self.polynomials, self.assumed = polynomials, assumed
        rng = np.random.default_rng(0)
        spread = rng.choice([0.5, 1.5, 7.0], (_SAMPLES, 1))
        sizes = np.exp(spread * rng.standard_normal((_SAMPLES, len(low))))
        free = sizes * rng.choice([-1, 1], sizes.shape, p=[0.3, 0.7])
        inside = low + (high - low) * rng.random(sizes.shape)
        one_sided = np.where(np.isfinite(low), low + sizes, high - sizes)
        self.samples = np.where(
            np.isfinite(inside), inside, np.where(np.isfinite(one_sided), one_sided, free)
        )
        self._signs: dict[Poly, Array] = {}
        self._empty: dict[frozenset[tuple[Poly, int]], bool] = {}

    def sample_signs(self, poly: Poly) -> Array:
        """Its sign at each sample, or 0 where that is in doubt."""
        if poly not in self._signs:
            spend(20 * len(poly))
            size = max(abs(int(coef)) for coef in poly.values())
            terms = np.array([np.full(_SAMPLES, int(coef) / size) for coef in poly.values()])
            for term, monomial in zip(terms, poly, strict=True):
                for k in np.flatnonzero(monomial):
                    term *= self.samples[:, k] ** monomial[k]
            value, noise = terms.sum(axis=0), _CLEAR * np.abs(terms).sum(axis=0)
            self._signs[poly] = (POSITIVE * (value > noise) + (value < -noise)).astype(np.uint8)
        return self._signs[poly]

    def inside(self, cell: Cell) -> Array:
        """A mask of the samples that lie in the cell."""
        spend(2 + 2 * len(cell))
        found = np.ones(_SAMPLES, bool)
        for poly, signs in cell.items():
            found &= self.sample_signs(poly) & signs > 0
        return found

    def is_empty(self, cell: Cell) -> bool:
        """Whether it is proved empty."""
        if (key := frozenset(cell.items())) not in self._empty:
            whole = meet(cell, self.assumed)
            self._empty[key] = not self.inside(cell).any() and self._is_contradictory(whole)
        return self._empty[key]

    def _is_contradictory(self, cell: Cell, cases: int = _MOST_CASES) -> bool:
        if not all(cell.values()):
            return True
        if (rest := self._without_an_equation(cell)) is not None:
            return all(self._is_contradictory(part, cases) for part in rest)
        lines: dict[int | None, dict[Poly, int]] = defaultdict(dict)
        for poly, signs in cell.items():
            lines[sole_generator(poly)][poly] = signs
        for k, line in lines.items():
            is_plain = len(line) == 1 and degree(next(iter(line))) == 1
            if k is not None and not is_plain and clash_on_a_line(line, k):
                return True
        if None not in lines:
            return False
        if clash(cell):
            return True
        either = next((poly for poly, signs in cell.items() if signs == NONZERO), None)
        if either is None or not cases:
            return False
        halves = ({**cell, either: sign} for sign in (NEGATIVE, POSITIVE))
        return all(self._is_contradictory(half, cases - 1) for half in halves)

    def _without_an_equation(self, cell: Cell) -> list[Cell] | None:
        """Cells in one generator fewer, if an equation c v + r = 0 with c != 0 gives that one."""
        for equation in (poly for poly, signs in cell.items() if signs == ZERO):
            for k in (k for k, power in enumerate(equation.degrees()) if power == 1):
                factors = self.polynomials.factored(slope := equation.coeff_wrt(k, 1)).powers
                if any(cell.get(factor, ANY) & ZERO for factor, _ in factors):
                    continue
                found: list[Cell] = [{p: s for p, s in cell.items() if not p.degrees()[k]}]
                for poly, signs in cell.items():
                    if poly.degrees()[k]:
                        image = _substituted(poly, k, -equation.coeff_wrt(k, 0), slope)
                        found = [part for old in found for part in self._cases(old, image, signs)]
                return found
        return None

    def _cases(self, cell: Cell, poly: Poly, signs: int, prunes: bool = False) -> list[Cell]:
        number, powers = self.polynomials.factored(poly)
        if not number:
            return [cell] if signs & ZERO else []
        # Each case has the signs that the product of the remaining factors must have.
        cases, done = [(cell, signs if number > 0 else flipped(signs))], []
        factors = sorted(powers, key=lambda pair: (pair[1] % 2, len(pair[0]), str(pair[0])))
        for number_left, (factor, power) in zip(range(len(factors), 0, -1), factors, strict=True):
            spend(len(cases))
            before, cases = cases, []
            for old, wanted in before:
                if number_left == 1 and power % 2:
                    options = [(wanted, ANY)]
                elif power % 2 and flipped(wanted) != wanted:
                    options = [(POSITIVE, wanted), (NEGATIVE, flipped(wanted))]
                else:
                    options = [(NONZERO, wanted)]
                if wanted & ZERO and options[0][1] != ANY:
                    options.append((ZERO, ANY))
                for own, rest in options:
                    new = meet(old, {factor: own})
                    if new[factor] and not (prunes and self.is_empty(new)):
                        (done.append(new) if rest == ANY else cases.append((new, rest)))
        return done + [old for old, wanted in cases if wanted & sign_of(1)]

    def where(self, cells: Iterable[Cell], poly: Poly, signs: int) -> list[Cell]:
        """The parts of some cells in which a polynomial has one of these signs."""
        return [part for cell in cells for part in self._cases(cell, poly, signs, prunes=True)]

    def where_all(self, cells: Sequence[Cell], polys: Iterable[Poly], signs: int) -> list[Cell]:
        found = list(cells)
        for poly in polys:
            found = self.where(found, poly, signs)
        return found

    def without(self, cells: Sequence[Cell], others: Iterable[Cell]) -> list[Cell]:
        found = list(cells)
        for other in others:
            found = [part for cell in found for part in self._difference(cell, other)]
        return found

    def _difference(self, cell: Cell, other: Cell) -> list[Cell]:
        if self.are_apart(cell, other):
            return [cell]
        found: list[Cell] = []
        for poly, signs in other.items():
            outside = meet(cell, {poly: ANY - signs})
            if outside[poly] and not self.is_empty(outside):
                found.append(outside)
            cell = meet(cell, {poly: signs})
        return found

    def are_apart(self, cell: Cell, other: Cell) -> bool:
        spend(len(other))
        both = meet(cell, other)
        return not all(both.values()) or self.is_empty(both)

    def is_open(self, cell: Cell) -> bool:
        """Whether it may have an interior."""
        inner = interior(cell)
        return all(inner.values()) and not self.is_empty(inner)

    def is_covered(self, cell: Cell, others: Sequence[Cell], covered: Array) -> bool:
        """Whether it is proved to lie in their union, which holds the samples `covered`."""
        if (self.inside(cell) & ~covered).any():
            return False
        return self.is_empty(cell) or not self.without([cell], others)

    def covered(self, cells: Iterable[Cell]) -> Array:
        """The samples in a union, with those at which one of its signs is in doubt."""
        found = np.zeros(_SAMPLES, bool)
        for cell in cells:
            found |= self.inside(cell) | ~self.inside(dict.fromkeys(cell, NONZERO))
        return found

    def simplified(self, cells: Sequence[Cell]) -> list[Cell]:
        """The same union, with each condition as weak as it can be, and no cell to spare."""
        todo = sorted(cells, key=lambda cell: not self.is_open(cell))
        covered = self.covered(cells)
        found: list[Cell] = []
        while todo:
            cell, *todo = todo
            if found and self.is_covered(cell, found, self.covered(found)):
                continue
            for poly in sorted(cell, key=lambda poly: (-degree(poly), -len(poly), str(poly))):
                for more in dict.fromkeys((ANY - cell[poly], ZERO & ~cell[poly])):
                    if more and self.is_covered({**cell, poly: more}, [*found, *todo], covered):
                        cell = {**cell, poly: cell[poly] | more}
                        break
                cell = {poly: signs for poly, signs in cell.items() if signs != ANY}
            found = [old for old in found if self.without([old], [cell])] + [cell]
        return found


def meet(cell: Cell, other: Cell) -> dict[Poly, int]:
    return {**cell, **{poly: signs & cell.get(poly, ANY) for poly, signs in other.items()}}


def interior(cell: Cell) -> Cell:
    return {poly: signs & NONZERO for poly, signs in cell.items()}


def _substituted(poly: Poly, k: int, top: Poly, bottom: Poly) -> Poly:
    """With top / bottom for generator k, times an even power of the bottom."""
    found, weight, highest = poly.ring.zero, poly.ring.one, poly.degrees()[k]
    for power in range(highest + highest % 2, -1, -1):
        found = times(found, top) + times(poly.coeff_wrt(k, power), weight)
        weight = times(weight, bottom)
    return found
