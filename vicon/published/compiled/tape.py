"""A program and a closed-form set as flat arrays. Nothing here imports Numba."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.numeric.closed_forms import Ball, Product, Slab
from vicon.numeric.program import KernelStep, LinearStep, Program

_DENSE_ENTRIES = 1000


class Op(IntEnum):
    """What a step of a tape does. From MUL on, these are the kernels' names."""

    SPARSE = 0
    DENSE = 1
    MUL = 2
    POW = 3
    EXP = 4
    LOG = 5
    LOG1P = 6
    ENTR = 7
    REL_ENTR = 8
    LOGADDEXP = 9
    SIN = 10
    COS = 11
    TAN = 12
    SINH = 13
    COSH = 14
    TANH = 15
    ASINH = 16
    ATANH = 17
    NORMCDF = 18


class Shape(IntEnum):
    PLANE = 0  # a box cut by a hyperplane
    HALF_SPACE = 1
    BALL = 2


class Tape(NamedTuple):
    """A row (op, start, stop, at, weights_at) of `steps` fills values[start:stop].

    From `places[at]` on, a sparse step has the ends of its rows and then their columns, a dense one
    the number of its columns and then those, and a kernel the places (result, u, v) of each entry.
    """

    steps: Array
    places: Array
    weights: Array
    values: Array  # [1, x, nodes, F, and perhaps H]
    lower: Array
    upper: Array
    pieces: Array  # rows (shape, start, stop), which are ranges of the next three
    members: Array
    vectors: Array  # normals and centres
    free: Array  # work space
    levels: Array  # a level or a radius for each piece


def can_record(program: Program, product: Product) -> bool:
    """Whether the loop knows every step and piece."""
    return all(isinstance(piece, Slab | Ball) for piece in product.pieces) and all(
        isinstance(step, LinearStep) or step.kernel.name.upper() in Op.__members__
        for step in program.steps
    )


def record(program: Program, product: Product) -> Tape:
    steps, index, weights = [], [], []
    at = weights_at = 0
    values = program.values(np.ones(program.size))
    for step in program.steps:
        if isinstance(step, KernelStep):
            # Powers of one base come together, rising, so that each can build on the last.
            u, v = step.args[0], step.args[-1]
            order = np.lexsort((values[v], u))
            op, numbers = Op[step.kernel.name.upper()], np.zeros(0)
            places = np.column_stack([step.start + order, u[order], v[order]]).ravel()
        else:
            op, places, numbers = _linear(step.matrix)
        steps.append((op, step.start, step.stop, at, weights_at))
        index.append(places)
        weights.append(numbers)
        at, weights_at = at + len(places), weights_at + len(numbers)
    return Tape(
        np.array(steps, np.int64),
        np.concatenate(index).astype(np.uint32),
        np.concatenate(weights, dtype=float),
        values,
        *_pieces(product),
    )


def _linear(matrix: Matrix) -> tuple[Op, Array, Array]:
    matrix = sparse.csr_array(matrix)
    used = np.unique(matrix.indices)
    if matrix.nnz >= max(_DENSE_ENTRIES, matrix.shape[0] * len(used) / 4):
        return Op.DENSE, np.r_[len(used), used], matrix[:, used].toarray().ravel(order="F")
    return Op.SPARSE, np.r_[matrix.indptr[1:], matrix.indices], matrix.data


def _pieces(product: Product) -> tuple[Array, ...]:
    rows, levels, start = [], [], 0
    members, vectors = [np.zeros(0, int)], [np.zeros(0)]
    for piece in product.pieces:
        if isinstance(piece, Ball):
            shape, vector, level = Shape.BALL, piece.centre, piece.radius
        else:
            shape = Shape.PLANE if piece.equal else Shape.HALF_SPACE
            vector, level = piece.normal, piece.level
        rows.append((shape, start, start := start + len(piece.index)))
        members.append(piece.index)
        vectors.append(vector)
        levels.append(level)
    return (
        np.array(product.lower, float),
        np.array(product.upper, float),
        np.array(rows, np.int64).reshape(-1, 3),
        np.concatenate(members).astype(np.uint32),
        np.concatenate(vectors, dtype=float),
        np.zeros(start, bool),
        np.array(levels, float),
    )
