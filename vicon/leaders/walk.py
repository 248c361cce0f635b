"""Walking from piece to piece of a strongly monotone affine response, by principal pivots.

A tableau expresses the free one of each pair (multiplier, slack) by those that are held at zero.
For a point inside the next open cell, a pair whose free member is negative changes roles, until
none is. Neighbouring pieces differ in one pair, so that takes few pivots. If the worst pair does
not lead there soon, the first one is taken, which cannot cycle (the criss-cross method of Klafszky
and Terlaky, 1992). `certify/covering.py` checks each piece, and keeps the open cells.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.blas import dger

from vicon.arrays import Array
from vicon.backends.factors import dense_factors
from vicon.certify.covering import Covering
from vicon.certify.inexact import Unproved
from vicon.interrupts import checkpoint
from vicon.numeric.cells import Cell
from vicon.solving import progress

_DEPENDENT = 1e-10  # a pivot below this, on a diagonal of ones, marks a row that the held ones fix
_STRICTER = 16  # than the check reads signs, so that the piece found does hold the point
_TRIES = 6  # points in one cell, each from fresh factors, before the walk gives up
_GREEDY, _MOST_PIVOTS = 3, 50  # for each pair: pivots on the worst one, and in all


class _Tableau:
    def __init__(self, covering: Covering) -> None:
        self.covering, self.count = covering, len(covering.model.W)
        self.is_held = np.zeros(self.count, bool)
        self.refresh()

    def refresh(self) -> None:
        """Compute it anew, without the rounding that the pivots have left."""
        model, held = self.covering.model, np.flatnonzero(self.is_held)
        table = np.hstack([model.W, model.R])
        right = -table[held]
        right[:, held] = np.eye(len(held))
        prices = dense_factors(model.W[np.ix_(held, held)])(right)
        if not np.isfinite(prices).all():
            self.is_held[:] = False
        else:
            table[:, held] = 0
            table += model.W[:, held] @ prices
            table[held] = prices
        self.table = np.asfortranarray(table)

    @property
    def prices(self) -> Array:
        return self.table[:, self.count :] * self.is_held[:, None]

    def _pivot(self, pair: int) -> None:
        table = self.table
        pivot = table[pair, pair]
        column, row = table[:, pair] / pivot, table[pair].copy()
        dger(-1.0, column, row, a=table, overwrite_a=True)
        table[:, pair], table[pair] = column, -row / pivot
        table[pair, pair] = 1 / pivot
        self.is_held[pair] ^= True

    def move_to(self, v: Array) -> Array | None:
        """Pivot to the piece that holds v. If there is none, return a Farkas vector."""
        table, count = self.table, self.count
        allowed = self.covering.noise(self.prices) @ np.abs(v) / _STRICTER
        for step in range(_MOST_PIVOTS * count):
            values = table[:, count:] @ v + allowed
            pair = int(values.argmin() if step < _GREEDY * count else (values < 0).argmax())
            if values[pair] >= 0:
                break
            if not (self.is_held[pair] or table[pair, pair] > _DEPENDENT):
                shares = table[pair, :count] * self.is_held
                shares[np.abs(shares) <= _DEPENDENT] = 0
                if shares.max() <= 0:
                    return np.eye(1, count, pair)[0] - shares
                # The row takes the place of a held one.
                self._pivot(
                    int(shares.argmax() if step < _GREEDY * count else (shares > 0).argmax())
                )
            self._pivot(pair)
            checkpoint()
        return None


def walk(covering: Covering) -> None:
    """Close every cell, or raise `Unproved`."""
    tableau, rng, cells = _Tableau(covering), np.random.default_rng(0), 0
    while (cell := covering.cell) is not None:
        checkpoint()
        for attempt in range(_TRIES):
            farkas = tableau.move_to(point := _inside(cell, rng, attempt))
            if farkas is not None and covering.exclude(farkas):
                break
            if farkas is None and covering.cover(tableau.is_held, tableau.prices, point):
                break
            tableau.refresh()
        else:
            raise Unproved("a piece of the response is too thin or too ill-conditioned")
        cells += 1
        progress.report(progress.State("pieces", cells))


def _inside(cell: Cell, rng: np.random.Generator, attempt: int) -> Array:
    """A random point of the cell, which with each attempt leans more to one vertex."""
    generators = cell.generators
    weights = np.power(0.5 + rng.random(len(cell.planes)), 1 + 4 * attempt)
    if not generators[-1].all():
        weights[generators[-1] == 0] *= np.abs(generators).max()
    point = generators @ weights
    return point / point[-1]
