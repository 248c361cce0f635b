"""Gauss-Jordan elimination on polynomials without fractions (Bareiss, 1968).

After each step every entry is a minor of the first matrix, so the division by the pivot before it
is exact. The result is an identity between polynomials: it holds wherever the last pivot is not
zero, also where an earlier one is.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from vicon.closed_form.polynomials import Poly, times
from vicon.proofs.budget import spend

RIGHT = -1  # the column of the right-hand sides


@dataclass(frozen=True, eq=False)
class Tableau:
    """Row i says: pivot * z[basis[i]] + the sum of row[j] * z[j] = row[RIGHT]. Zeros are left out.

    A row that is not in `basis` lacks the first term.
    """

    rows: list[dict[int, Poly]]
    pivot: Poly
    basis: Mapping[int, int]

    @property
    def open_rows(self) -> list[int]:
        return [i for i in range(len(self.rows)) if i not in self.basis]

    def without(self, columns: Iterable[int]) -> Tableau:
        """With these unknowns at zero."""
        gone = set(columns)
        return replace(
            self, rows=[{j: e for j, e in r.items() if j not in gone} for r in self.rows]
        )

    def solved_for(self, column: int) -> Tableau:
        """By the open row with the shortest entry in that column, if there is one."""
        rows = [i for i in self.open_rows if column in self.rows[i]]
        return (
            self.pivoted(min(rows, key=lambda i: len(self.rows[i][column])), column)
            if rows
            else self
        )

    def pivoted(self, at: int, column: int) -> Tableau:
        top, zero = dict(self.rows[at]), self.pivot.ring.zero
        pivot, rows = top.pop(column), []
        for i, row in enumerate(self.rows):
            if i == at or (column not in row and pivot == self.pivot):
                rows.append(top if i == at else row)
                continue
            new = {j: times(entry, pivot) for j, entry in row.items() if j != column}
            for j, entry in top.items() if column in row else ():
                new[j] = new.get(j, zero) - times(row[column], entry)
            rows.append({j: _divided(entry, self.pivot) for j, entry in new.items() if entry})
        return Tableau(rows, pivot, {**self.basis, at: column})


def _divided(poly: Poly, divisor: Poly) -> Poly:
    if len(divisor) == 1:
        spend(len(poly))
        return poly.quo_term(divisor.LT)
    spend(len(poly) * (len(divisor) + len(poly) // 16))
    return poly.exquo(divisor).copy()  # SymPy's quotient keeps the hash of its first terms
