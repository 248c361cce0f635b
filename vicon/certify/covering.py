"""A proof of a leader's optimum that covers all the choices with affine pieces of the response.

If F is affine and strongly monotone, each choice has at most one equilibrium. With the choice u
written as v = (u, 1), eliminating x leaves a complementarity problem in the multipliers:

    x = X v + Y lam,    0 <= lam  complementary to  s = R v + W lam >= 0.

The evidence for a piece is a linear map lam(v), and the rows that it holds at s = 0. Where it
satisfies the conditions at a cell's vertices and rays, it does so on the whole cell. There the
leader's cost is a quadratic in at most three numbers, whose least value is found face by face. The
evidence that a part has no equilibrium is a Farkas vector.

The covering starts from all the choices, and cuts each cell itself into the part that the evidence
settles and parts that stay open. A search cannot drop a cell, so it may fail to finish, but it
cannot overlook a piece. Signs are read to a relative accuracy that follows F's condition number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from itertools import combinations

import numpy as np

from vicon.arrays import EPS, Array, largest
from vicon.certify.inexact import Unproved
from vicon.numeric.cells import Cell, orthants
from vicon.tolerances import DEFAULT_TOL, ROUNDING

_WORST_CONDITION = 1e6  # of the scaled F; beyond it the elimination would keep too few digits
_LEAST_ERROR = 16 * ROUNDING  # relative; it leaves room for the rounding of a run of pivots
_MOST_GENERATORS = 40  # of a cell whose faces are listed


@dataclass(frozen=True, eq=False)
class Rows:
    """The affine functions by_x @ x + by_choice @ v, each at most zero or else equal to it."""

    by_x: Array
    by_choice: Array
    terms: Array  # the size of the terms behind each constant
    is_equality: Array

    def take(self, rows: Array, unit: Array) -> tuple[Array, Array, Array]:
        """Some of them, over x / unit and of length 1: by x, by v, and the rounding of those."""
        by_x, noise = self.by_x[rows] * unit, ROUNDING * np.abs(self.by_choice[rows])
        noise[:, -1] = ROUNDING * self.terms[rows]
        lengths = np.linalg.norm(by_x, axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        return by_x / lengths, self.by_choice[rows] / lengths, noise / lengths


class Reduced:
    """X, Y, R and W, with x in `unit`s and W's diagonal at 1. Raises `Unproved` if there are none.

    F is `matrix @ x + push @ v`.
    """

    def __init__(self, matrix: Array, push: Array, held: Rows) -> None:
        diagonal = np.diag(matrix)
        self.unit = unit = np.where(diagonal > 0, diagonal, largest(diagonal) or 1.0) ** -0.5
        matrix, push = unit[:, None] * matrix * unit, unit[:, None] * push
        fixed, fixed_noise, null = _solutions(*held.take(held.is_equality, unit))
        along = null.T @ matrix @ null
        least = np.linalg.eigvalsh(along + along.T).min(initial=np.inf) / 2
        size = np.sqrt(np.linalg.norm(matrix, 1) * np.linalg.norm(matrix, np.inf))
        if not least * _WORST_CONDITION > size:
            raise Unproved("F is not strongly monotone")
        self.error = _LEAST_ERROR + EPS * size / least
        inverse = null @ np.linalg.solve(along, null.T)
        self.X = fixed - inverse @ (matrix @ fixed + push)
        terms = np.abs(inverse) @ (np.abs(matrix) @ np.abs(fixed) + np.abs(push)) + np.abs(fixed)
        self.x_noise = self.error * terms.max(axis=0) + fixed_noise

        rows, rest, noise = held.take(~held.is_equality, unit)
        self.normals = rows @ null
        rows_that_move = np.linalg.norm(self.normals, axis=1) > self.error
        self.normals[~rows_that_move] = 0
        moves = -inverse @ rows.T * rows_that_move
        scale = np.where(rows_that_move, -(rows.T * moves).sum(axis=0), 1.0) ** -0.5
        self.Y, self.normals = moves * scale, self.normals * scale[:, None]
        self.W = -(scale * rows_that_move)[:, None] * (rows @ self.Y)
        self.R = -scale[:, None] * (rows @ self.X + rest)
        self.r_noise = scale[:, None] * (noise + np.outer(rows.any(axis=1), self.x_noise))


def _solutions(rows: Array, rest: Array, noise: Array) -> tuple[Array, Array, Array]:
    """The solutions of rows @ x + rest @ v = 0: one for each v, its error, and the null space."""
    if not len(rows):
        return np.zeros((rows.shape[1], rest.shape[1])), noise.sum(axis=0), np.eye(rows.shape[1])
    left, values, right = np.linalg.svd(rows)
    rank = int((values > ROUNDING * values[0]).sum())
    error = np.linalg.norm(noise, axis=0)
    is_solvable = (np.abs(left[:, rank:].T @ rest) <= error).all()
    if not (rank and is_solvable and values[rank - 1] * _WORST_CONDITION > values[0]):
        raise Unproved("the equations restrict the choice itself")
    fixed = -right[:rank].T @ (left[:, :rank].T @ rest / values[:rank, None])
    return fixed, error / values[rank - 1], right[rank:].T


class Covering:
    """The cost is slope @ d + d @ curvature @ d / 2 in d = (x, u). `limits` are the leader's."""

    def __init__(
        self, model: Reduced, limits: Rows, slope: Array, curvature: Array, box: Array
    ) -> None:
        self.model = model
        unit = np.r_[model.unit, np.ones(box.shape[1])]
        self._slope = slope * unit
        self._curvature = curvature * unit * unit[:, None] if curvature.any() else None
        every = np.r_[: len(limits.terms), np.flatnonzero(limits.is_equality)]
        signs = np.where(np.arange(len(every)) < len(limits.terms), -1.0, 1.0)[:, None]
        by_x, by_choice, noise = limits.take(every, model.unit)
        has_x = by_x.any(axis=1)
        self._limits = (signs * by_x)[has_x], (signs * by_choice)[has_x], noise[has_x]
        cells = (_clip(cell, (signs * by_choice)[~has_x], noise[~has_x]) for cell in orthants(*box))
        self._open = [inside for inside, _ in cells if inside is not None]
        self._sizes = largest(model.W), largest(model.Y)
        self.point: Array | None = None  # the best d
        self.value = self._bound = np.inf
        self.error = 0.0  # of the value

    @property
    def cell(self) -> Cell | None:
        """The open cell for which evidence is wanted next."""
        return self._open[-1] if self._open else None

    @property
    def bound(self) -> float:
        return -np.inf if self._open else self._bound

    def noise(self, prices: Array) -> Array:
        """The error of the slacks and the multipliers, as a map of |v|."""
        return self.model.r_noise + self.model.error * self._sizes[0] * np.abs(prices).sum(axis=0)

    def exclude(self, farkas: Array) -> bool:
        """Cut off the part of the cell where farkas @ s < 0. False if that shows nothing."""
        model = self.model
        allowed = model.error * largest(model.normals) * farkas.sum()
        if (farkas < 0).any() or not largest(farkas @ model.normals) <= allowed:
            return False
        row, noise = (farkas @ model.R)[None], (farkas @ model.r_noise)[None]
        inside, outside = _clip(self._open[-1], row, noise)
        if outside:
            self._open[-1:] = [] if inside is None else [inside]
        return bool(outside)

    def cover(self, is_held: Array, prices: Array, within: Array) -> bool:
        """Settle the part of the cell where lam = prices @ v. False if there is no such part.

        `within` is a v in that part, which only guides the order of the cuts.
        """
        model, prices = self.model, prices * is_held[:, None]
        slacks, noise = model.R + model.W @ prices, self.noise(prices)
        if not (np.abs(slacks[is_held]) <= noise[is_held]).all():
            return False
        rows = np.where(is_held[:, None], prices, slacks)
        inside, outside = _clip(self._open[-1], rows, noise, within)
        if inside is None:
            return False
        moves = model.X + model.Y @ prices
        error = model.x_noise + model.error * self._sizes[1] * np.abs(prices).sum(axis=0)
        terms = model.x_noise / model.error + np.abs(moves).max(axis=0)
        if ((error - DEFAULT_TOL * terms) @ np.abs(inside.generators) > 0).any():
            return False  # its multipliers are so large that they cancel the digits of x
        by_x, by_choice, own = self._limits
        if len(by_x):
            inside = _clip(inside, by_x @ moves + by_choice, own + error)[0]
        if inside is not None:
            self._minimise(inside.generators, moves, error)
        self._open[-1:] = outside
        return True

    def _minimise(self, generators: Array, moves: Array, error: Array) -> None:
        """With weights a >= 0 on the generators, of which the vertices' sum to 1, the cost is
        a' B a. So it is at least B's least entry between vertices, if no ray lowers it.
        """
        is_vertex, errors, size = generators[-1], error @ np.abs(generators), len(moves)
        d = np.concatenate([moves @ generators, generators[:-1]])
        if not is_vertex.all():  # far along a ray, the rounding of an entry at rest would count
            d[:size][np.abs(d[:size]) <= errors * (1 - is_vertex)] = 0
        slopes = self._slope[:, None] * is_vertex
        gradients = slopes if self._curvature is None else slopes + self._curvature @ d
        half = d.T @ (slopes + gradients) / 4
        doubt = errors[:, None] * np.sqrt((gradients[:size] ** 2).sum(axis=0))
        doubt = (doubt + ROUNDING * np.abs(d).T @ (np.abs(slopes) + np.abs(gradients))) / 2
        table, doubt = half + half.T, doubt + doubt.T
        lower, between = table - doubt, np.outer(is_vertex, is_vertex) > 0
        if not between.all():
            is_level = ~between & (np.abs(table) <= doubt)
            lower[is_level] = table[is_level] = 0
            _require_bounded(lower, is_vertex > 0)
        if (lower[~between] >= 0).all() and lower[between].min() >= self.value:
            return
        weights = _least(lower, is_vertex, self._curvature is not None)
        self._bound = min(self._bound, weights @ lower @ weights)
        weights = _least(table, is_vertex, self._curvature is not None)
        value, error = weights @ table @ weights, weights @ doubt @ weights
        if value + error < self.value + self.error:  # far out, a gain may be all rounding
            self.value, self.error = value, error
            self.point = d @ weights * np.r_[self.model.unit, np.ones(len(d) - size)]


def _clip(
    cell: Cell, rows: Array, noise: Array, within: Array | None = None
) -> tuple[Cell | None, list[Cell]]:
    """The part of a cell where rows @ v >= 0, and cells that hold the rest.

    Given a point `within` the first part, it is cut only along its own facets, which are the rows
    that a line from that point meets first. A part that is only a face of the cell then counts as
    none.
    """
    outside: list[Cell] = []
    for _ in range(_MOST_GENERATORS + 2 * len(rows)):
        values, allowed = rows @ cell.generators, noise @ np.abs(cell.generators)
        if not len(broken := np.nonzero((values < -allowed).any(axis=1))[0]):
            return cell, outside
        rows, noise, values, allowed = rows[broken], noise[broken], values[broken], allowed[broken]
        depths = np.where(values < -allowed, values, 0.0).min(axis=1)
        row = int(depths.argmin() if within is None else (rows @ within / depths).argmax())
        own = values[row] * (np.abs(values[row]) > allowed[row])
        inside, rest = cell.cut(own)
        outside += [] if rest is None else [rest]
        if inside is None or (within is not None and own.max() <= 0):
            return None, outside
        cell = inside
    raise Unproved("a cell could not be cut to the accuracy of its rows")


def _require_bounded(table: Array, is_vertex: Array) -> None:
    """Raise `Unproved` unless the cost rises along the rays that it is linear on, and bends up."""
    is_flat = ~is_vertex & (np.diag(table) == 0)
    bends = table[np.ix_(~is_vertex & ~is_flat, ~is_vertex & ~is_flat)]
    bends = np.minimum(bends, 0) + np.diag(np.maximum(np.diag(bends), 0))
    if (table[is_flat] < 0).any() or np.linalg.eigvalsh(bends).min(initial=1.0) <= 0:
        raise Unproved("the objective may improve without bound")


@cache
def _subsets(count: int, size: int) -> Array:
    return np.array(list(combinations(range(count), size)), int).reshape(-1, size)


def _least(table: Array, is_vertex: Array, is_curved: bool) -> Array:
    """The weights that minimise a' table a.

    A minimum lies in a simplex of at most four generators (Carathéodory), and is stationary on the
    smallest such. There the system below is regular, or a smaller simplex would do as well.
    """
    count = len(table)
    if count > _MOST_GENERATORS:
        raise Unproved("a cell has too many vertices")
    found = [np.eye(count)[is_vertex > 0]]
    scale = np.abs(np.diag(table)) + np.abs(table[is_vertex > 0]).min(axis=0)
    scale = np.where(scale > 0, scale, largest(table) or 1.0) ** -0.5
    scaled, sums = table * scale * scale[:, None], is_vertex * scale / largest(is_vertex * scale)
    for size in range(2, min(count, 4) + 1) if is_curved else ():
        faces = _subsets(count, size)
        systems = np.zeros((len(faces), size + 1, size + 1))
        systems[:, :size, :size] = scaled[faces[:, :, None], faces[:, None, :]]
        systems[:, size, :size] = systems[:, :size, size] = sums[faces]
        is_regular = np.linalg.slogdet(systems)[0] != 0
        faces, last = faces[is_regular], np.eye(size + 1)[size]
        own = np.linalg.solve(systems[is_regular], last)[:, :size] * scale[faces]
        weights = np.zeros((len(faces), count))
        np.put_along_axis(weights, faces, own, axis=1)
        weights = weights[(own >= 0).all(axis=1) & (weights @ is_vertex > 0)]
        found.append(weights / (weights @ is_vertex)[:, None])
    weights = np.concatenate(found)
    return weights[np.nanargmin((weights @ table * weights).sum(axis=1))]
