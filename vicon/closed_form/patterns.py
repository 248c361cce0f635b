"""The solutions of the equilibrium conditions, for each set of binding constraints.

With y_i = 0 or s_i = 0 chosen for each inequality, the conditions are a square linear system. Where
its determinant is not zero it has one solution, which counts if no y_i or s_i is negative. Where
it is zero, the elimination is done case by case, and leaves some unknowns t free. Whether any t
meets the inequalities is decided by eliminating those too (Fourier and Motzkin).

If all the determinants have one sign, there is exactly one equilibrium whenever the set has a point
(Robinson, Normal maps induced by linear transformations, 1992), and no case is singular.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from vicon.closed_form.cells import Cell
from vicon.closed_form.emptiness import NEGATIVE, NONNEGATIVE, NONZERO, POSITIVE, ZERO
from vicon.closed_form.polynomials import Poly, times
from vicon.closed_form.setting import parity
from vicon.closed_form.system import System, is_nearly_singular
from vicon.closed_form.tableau import RIGHT, Tableau
from vicon.errors import ModelError

MOST_PATTERNS = 512

Affine = dict[int, Poly]  # the coefficient of each free unknown, and the constant under RIGHT
Inequality = tuple[Affine, bool]  # a function that is not negative, and whether it is positive
_PRIME = 2**61 - 1


@dataclass(frozen=True, eq=False)
class Pattern:
    """`zeros` has the column of y_i or s_i for each i. The tableau is solved for the others."""

    zeros: frozenset[int]
    tableau: Tableau
    orientation: int  # the sign that makes the last pivot a principal minor; 0 if it is singular


@dataclass(frozen=True, eq=False)
class Solutions:
    """In the cell, z[j] = entries[j](t) / divisor solves the equations for any free unknowns t."""

    cell: Cell
    entries: dict[int, Affine]
    divisor: Poly

    @property
    def free(self) -> list[int]:
        return sorted({j for entry in self.entries.values() for j in entry} - {RIGHT})


def patterns(system: System) -> list[Pattern]:
    """All that are needed, with the fewest binding constraints first."""
    chosen, found = _binding_sets(system), []
    paired = {column for pair in system.pairs for column in pair}
    first = [j for j in range(len(system.unknowns)) if j not in paired]
    place = {
        column: k for k, pair in enumerate(system.pairs, len(system.unknowns)) for column in pair
    }

    def branch(tableau: Tableau, sets: list[frozenset[int]], zeros: list[int]) -> None:
        if (k := len(zeros)) == len(system.pairs):
            order = [place.get(j, j) for _, j in sorted(tableau.basis.items())]
            sign = 0 if tableau.open_rows else parity(order) * (-1) ** len(sets[0])
            found.append((len(sets[0]), Pattern(frozenset(zeros), tableau, sign)))
            return
        for binds in (False, True):
            kept, zero = system.pairs[k][:: 1 if binds else -1]
            if some := [each for each in sets if (k in each) == binds]:
                branch(tableau.without([zero]).solved_for(kept), some, [*zeros, zero])

    branch(reduce(Tableau.solved_for, first, system.tableau), chosen, [])
    result = [pattern for _, pattern in sorted(found, key=lambda pair: pair[0])]
    if system.exact.is_rounded:
        _require_clear(system, result)
    return result


def _binding_sets(system: System) -> list[frozenset[int]]:
    """The sets of inequalities with independent normals: some multipliers need no others.

    Independence for general parameters is that at one random point, modulo a large prime. If a
    multiplier itself is asked for, all sets count.
    """
    rng = np.random.default_rng(0)
    point = rng.integers(1, _PRIME, len(system.polynomials.parts)).tolist()
    rows = system.tableau.rows[system.size :]
    normals = [
        [int(row[j](*point)) % _PRIME if j in row else 0 for j in range(system.size)]
        for row in rows
    ]
    general = [y - system.size for y, _ in system.pairs]
    basis: list[list[int]] = []
    for k, row in enumerate(rows):
        if k not in general and all(e.is_ground for j, e in row.items() if j != RIGHT):
            basis += filter(any, [_reduced(normals[k], basis)])
    sets: list[tuple[frozenset[int], list[list[int]]]] = [(frozenset(), basis)]
    for number, k in enumerate(general):
        for old, basis in list(sets):
            if any(rest := _reduced(normals[k], basis)) or system.has_prices:
                sets.append((old | {number}, [*basis, *filter(any, [rest])]))
        if len(sets) > MOST_PATTERNS:
            raise ModelError(
                f"the model's {len(general)} inequalities can bind in more than {MOST_PATTERNS} "
                "ways, which is the most that a formula is found for. Leave out those that you "
                "know to be slack, such as nonneg=True, or use sweep."
            )
    return [binding for binding, _ in sets]


def _reduced(row: list[int], basis: list[list[int]]) -> list[int]:
    for other in basis:
        j = next(j for j, entry in enumerate(other) if entry)
        if row[j]:
            row = [(a * other[j] - b * row[j]) % _PRIME for a, b in zip(row, other, strict=True)]
    return row


def _require_clear(system: System, found: Sequence[Pattern]) -> None:
    """Exact arithmetic would take a matrix that only rounding made regular at its word."""
    ordinary = np.abs(np.log(np.abs(system.cells.samples))).max(axis=1).argsort()[:2]
    matrices = [system.values(sample) for sample in ordinary]
    for pattern in found:
        rows, columns = list(pattern.tableau.basis), list(pattern.tableau.basis.values())
        if all(is_nearly_singular(matrix[np.ix_(rows, columns)]) for matrix in matrices):
            raise ModelError(
                "the model's matrix is singular up to the rounding of its data, so the value may "
                "not be unique. Give the data as whole or short decimal numbers."
            )


def one_to_one(system: System, found: Sequence[Pattern]) -> list[Cell]:
    """Where all the determinants have the same sign."""
    if system.has_prices or not all(pattern.orientation for pattern in found):
        return []
    minors = list(dict.fromkeys(p.tableau.pivot * p.orientation for p in found))
    cells = system.cells
    start = cells.where(system.sound, minors[0], NONZERO)
    return cells.where_all(start, (times(minors[0], minor) for minor in minors[1:]), POSITIVE)


def regular(system: System, pattern: Pattern, within: Sequence[Cell]) -> list[Solutions]:
    """The pattern's one solution, where its determinant is not zero."""
    cells = (
        system.cells.where(within, pattern.tableau.pivot, NONZERO) if pattern.orientation else []
    )
    return [_solutions(pattern.tableau, cell, []) for cell in cells]


def singular(system: System, pattern: Pattern, within: Sequence[Cell]) -> list[Solutions]:
    """Its solutions elsewhere. By Cramer's rule, there are none unless the numerators vanish."""
    tableau = pattern.tableau
    rows = range(len(tableau.rows)) if pattern.orientation else tableau.open_rows
    needed = [tableau.pivot] * bool(pattern.orientation)
    needed += [tableau.rows[i][RIGHT] for i in rows if RIGHT in tableau.rows[i]]
    cells = system.cells.where_all(within, needed, ZERO)
    return [found for cell in cells for found in by_cases(system, pattern.zeros, cell)]


def by_cases(system: System, zeros: frozenset[int], cell: Cell) -> Iterator[Solutions]:
    """The solutions with these unknowns at zero. Each pivot is a case: it is zero, or it is not."""
    cells, stack = system.cells, [(system.tableau.without(zeros), cell)]
    while stack:
        tableau, cell = stack.pop()
        entries = [(i, j) for i in tableau.open_rows for j in tableau.rows[i] if j != RIGHT]
        rest = [cell]
        for i, j in sorted(entries, key=lambda at: _size(tableau.rows[at[0]][at[1]])):
            if parts := cells.where(rest, tableau.rows[i][j], NONZERO):
                pivoted = tableau.pivoted(i, j)
                stack += [(pivoted, part) for part in parts]
                if not (rest := cells.where(rest, tableau.rows[i][j], ZERO)):
                    break
        sides = (tableau.rows[i][RIGHT] for i in tableau.open_rows if RIGHT in tableau.rows[i])
        free = set(range(len(system.unknowns))) - zeros - set(tableau.basis.values())
        yield from (_solutions(tableau, c, free) for c in cells.where_all(rest, sides, ZERO))


def _size(poly: Poly) -> tuple[bool, int]:
    return not poly.is_ground, len(poly)


def _solutions(tableau: Tableau, cell: Cell, free: Sequence[int] | set[int]) -> Solutions:
    entries = {
        column: {j: entry if j == RIGHT else -entry for j, entry in tableau.rows[i].items()}
        for i, column in tableau.basis.items()
    }
    return Solutions(cell, entries | {j: {j: tableau.pivot} for j in free}, tableau.pivot)


def feasible(system: System, solutions: Solutions, strictly: bool = False) -> list[Cell]:
    """Where some t leaves no y_i or s_i negative; with `strictly`, those that t moves positive."""
    signed = [solutions.entries[j] for pair in system.pairs for j in pair if j in solutions.entries]
    found = []
    for sign, signs in ((1, POSITIVE), (-1, NEGATIVE)) if signed else ((1, NONZERO),):
        rows = [
            ({j: sign * coef for j, coef in row.items()}, strictly and bool(row.keys() - {RIGHT}))
            for row in signed
        ]
        for cell in system.cells.where([solutions.cell], solutions.divisor, signs):
            found += _projected(system, cell, rows)
    return found


def _projected(system: System, cell: Cell, rows: list[Inequality]) -> list[Cell]:
    cells, found, zero = system.cells, [cell], system.polynomials.ring.zero
    for row, is_strict in rows:
        if not row.keys() - {RIGHT}:
            found = cells.where(found, row.get(RIGHT, zero), POSITIVE if is_strict else NONNEGATIVE)
    if not found or not (rows := [each for each in rows if each[0].keys() - {RIGHT}]):
        return found
    free = [j for row, _ in rows for j in row if j != RIGHT]
    t = min(free, key=free.count)
    cases: list[tuple[Cell, list[int]]] = [(part, []) for part in found]
    for row, _ in rows:
        cases = [
            (part, [*signs, sign])
            for old, signs in cases
            for sign in (POSITIVE, NEGATIVE, ZERO)
            for part in cells.where([old], row.get(t, zero), sign)
        ]
    found = []
    for part, signs in cases:
        below, above, others = (
            [each for each, own in zip(rows, signs, strict=True) if own == sign]
            for sign in (POSITIVE, NEGATIVE, ZERO)
        )
        rest = [({j: c for j, c in row.items() if j != t}, is_strict) for row, is_strict in others]
        for (a, first), (b, second) in product(below, above):
            sums = {j: times(b.get(j, zero), a[t]) - times(a.get(j, zero), b[t]) for j in a | b}
            rest.append(({j: c for j, c in sums.items() if c}, first or second))
        found += _projected(system, part, rest)
    return found
