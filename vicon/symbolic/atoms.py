"""How each CVXPY atom is read into the graph. A new atom is one entry in `RULES`.

A rule gets the graph, the atom and its arguments, all flattened in Fortran order. For the atoms
that batches.py lists, it may get many at once as one `Stacked` atom.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, boundaries, flat, is_sparse
from vicon.symbolic import trees
from vicon.symbolic.axes import (
    Stacked,
    add_up,
    as_rows,
    fibres_of,
    fold,
    positions,
    repeated,
    scan,
    spread,
)
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph
from vicon.symbolic.layout import numbered

Rule = Callable[..., Forms]

_LARGEST_ELIMINATION = 40


class Unsupported(Exception):
    """A rule cannot read this use of its atom; the text says why."""


def sources_of(atom: Any) -> Array:
    """Where an atom that only moves entries takes each from, among those of all its arguments.

    The atom itself is made to move the entries' numbers. A zero that it fills in has -1.
    """
    if len(atom.args) == 1 and trees.is_slice(atom):
        return as_rows(trees.moved(atom, [numbered(atom.args[0].shape)]))
    firsts = accumulate((arg.size for arg in atom.args), initial=1)
    numbers = [positions(arg.shape, first) for arg, first in zip(atom.args, firsts, strict=False)]
    return flat(atom.numeric(numbers)).astype(int) - 1


def rearrange(graph: Graph, atom: Any, *args: Forms) -> Forms:
    is_stacked = isinstance(atom, Stacked)
    source, count = (
        sources_of(atom.first if is_stacked else atom),
        atom.shape[-1] if is_stacked else 1,
    )
    sizes = np.array([len(x) for x in args]) // count
    starts = boundaries(sizes)
    arg = starts.searchsorted(source.clip(0), "right") - 1
    places = (source + (count - 1) * starts[arg] + np.arange(count)[:, None] * sizes[arg]).ravel()
    (filled,) = np.tile(source >= 0, count).nonzero()
    moved = graph.repeat(Forms.stack(args), places[filled])
    return moved if len(filled) == len(places) else moved.group(filled, len(places))


def _bilinear(graph: Graph, x: Forms, y: Forms, i: Array, j: Array, out: Array, size: int) -> Forms:
    """Add x[i] * y[j] into entry `out`, for index arrays that broadcast together."""
    i, j, out = (index.ravel() for index in np.broadcast_arrays(i, j, out))
    x, y = graph.shorten(x), graph.shorten(y)
    return graph.multiply(x.take(i), y.take(j)).group(out, size)


def matrix_shapes(atom: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    left, right = (arg.shape for arg in atom.args)
    return (1, *left) if len(left) == 1 else left, (*right, 1) if len(right) == 1 else right


def constant_product(
    matrices: Sequence[Matrix], x: Forms, takes: Array, width: int, on_left: bool
) -> Forms:
    """Each matrix times one of the matrices in x, without spelling out any zeros.

    Matrix k takes number takes[k] of those in x, which have `width` columns. If it is not
    `on_left`, they have `width` rows instead, and it is given as its transpose.
    """
    height, inner = matrices[0].shape
    is_dense = not any(map(is_sparse, matrices))
    if width == 1 and len(x) == inner and (is_dense or len(matrices) == 1):
        return x.combine(matrices[0] if len(matrices) == 1 else np.concatenate(matrices))
    stacked = (
        np.concatenate(matrices)
        if is_dense
        else sparse.vstack(list(map(sparse.coo_array, matrices)))
    )
    entries, line = sparse.coo_array(stacked), np.arange(width)[:, None]
    (number, i), j = np.divmod(entries.row.astype(int), height), entries.col.astype(int)
    i, j = (
        (i + line * height, j + line * inner) if on_left else (i * width + line, j * width + line)
    )
    places = (i + number * height * width).ravel(), (j + takes[number] * inner * width).ravel()
    shape = (len(matrices) * height * width, len(x))
    return x.combine(sparse.csr_array((np.tile(entries.data, width), places), shape))


def _matmul(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    if any(arg.shape == () for arg in atom.args):
        return graph.multiply(*spread(atom, (x, y)))
    if isinstance(atom, Stacked) or all(len(arg.shape) == 1 for arg in atom.args):
        return inner_product(graph, graph.shorten(x), graph.shorten(y), atom.size)
    left, right = matrix_shapes(atom)
    shape = (*np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1])
    i, j = positions(left)[..., :, :, None], positions(right)[..., None, :, :]
    out = positions(shape)[..., :, None, :]
    return _bilinear(graph, x, y, i, j, out, atom.size)


def _kron(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    i, j = (positions(arg.shape) for arg in atom.args)
    left, right = np.kron(i, np.ones_like(j)), np.kron(np.ones_like(i), j)
    return graph.multiply(x.take(as_rows(left)), y.take(as_rows(right)))


def _convolve(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    i, j = np.arange(len(x))[:, None], np.arange(len(y))
    return _bilinear(graph, x, y, i, j, i + j, atom.size)


def _trace(graph: Graph, atom: Any, x: Forms) -> Forms:
    diagonals = np.diagonal(positions(atom.args[0].shape), axis1=-2, axis2=-1)
    return add_up(graph, x, diagonals.reshape((atom.size, -1), order="F"))


def _divide(graph: Graph, x: Forms, y: Forms) -> Forms:
    return graph.multiply(x, graph.power(y, -1.0))


def _quad_form(graph: Graph, atom: Any, x: Forms, matrix: Forms) -> Forms:
    n, whole = len(x), np.arange(len(x))
    image = _bilinear(graph, matrix, x, positions((n, n)), whole, whole[:, None], n)
    return inner_product(graph, x, image)


def inner_product(graph: Graph, x: Forms, y: Forms, count: int = 1) -> Forms:
    """Of two vectors, or of `count` pairs of vectors that stand one after another."""
    return graph.multiply(x, y).group(np.arange(count).repeat(len(x) // count), count)


def _quad_over_lin(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    squares = add_up(graph, graph.power(x, 2.0), fibres_of(atom))
    return _divide(graph, squares, repeated(y, atom.size))


def _geo_mean(graph: Graph, atom: Any, x: Forms) -> Forms:
    fibres, weights = fibres_of(atom), np.array(atom.p, dtype=float)
    if len(weights) < fibres.shape[1]:
        # CVXPY drops zero weights, and shows which only through its arithmetic.
        ones = np.ones(atom.args[0].shape)
        probes = [np.where(positions(ones.shape) == k, 0.0, ones) for k in fibres[0]]
        fibres = fibres[:, [flat(atom.numeric([probe]))[0] == 0 for probe in probes]]
    roots = graph.power(x.take(fibres.ravel()), np.tile(weights / weights.sum(), len(fibres)))
    return fold(graph.multiply, roots, np.arange(fibres.size).reshape(fibres.shape))


def _pnorm(graph: Graph, atom: Any, x: Forms) -> Forms:
    p = float(atom.original_p)
    if p > 1 and p % 2:
        raise Unsupported(f"a {p:g}-norm has kinks")
    return graph.power(add_up(graph, graph.power(x, p), fibres_of(atom)), 1 / p)


def _eliminate(graph: Graph, matrix: Forms, n: int, right: Forms) -> tuple[Forms, Forms]:
    """Pivots d of the symmetric part S = L diag(d) L', and trace(right' inv(S) right)."""
    if n > _LARGEST_ELIMINATION:
        raise Unsupported(f"it is read for matrices of up to {_LARGEST_ELIMINATION} rows")
    symmetric = (matrix + matrix.take(as_rows(positions((n, n)).T))).scale(0.5)
    work, width = Forms.stack([symmetric, right]), len(right) // n
    pivots, total = [], Forms.constant(0.0)
    for size in range(n, 0, -1):
        at = positions((size, size + width))
        pivots.append(work.take(at[0, :1]))
        ratios = _divide(graph, work.take(at[0]), work.take(np.zeros(size + width, int)))
        tail = np.arange(size, size + width)
        total += inner_product(graph, ratios.take(tail), work.take(at[0, size:]))
        i, j = np.broadcast_arrays(at[0, 1:size, None], np.arange(1, size + width))
        update = graph.multiply(work.take(as_rows(i)), ratios.take(as_rows(j)))
        work = work.take(as_rows(at[1:, 1:])) - update
    return Forms.stack(pivots), total


def _log_det(graph: Graph, atom: Any, x: Forms) -> Forms:
    pivots, _ = _eliminate(graph, x, atom.args[0].shape[0], Forms.stack([]))
    return graph.apply("log", pivots).group(np.zeros(len(pivots), int), 1)


def _tr_inv(graph: Graph, atom: Any, x: Forms) -> Forms:
    n = atom.args[0].shape[0]
    return _eliminate(graph, x, n, Forms.constant(np.eye(n)))[1]


def _kl_div(graph: Graph, atom: Any, *args: Forms) -> Forms:
    x, y = spread(atom, args)
    return graph.apply("rel_entr", x, y) - x + y


def _kernel(name: str) -> Rule:
    return lambda graph, atom, *args: graph.apply(name, *spread(atom, args))


_MOVES = """index special_index reshape transpose Hstack Vstack Concatenate Promote broadcast_to
    diag_vec diag_mat upper_tri Wrap real conj"""
_ENTRYWISE = "exp log log1p entr rel_entr sin cos tan sinh tanh asinh atanh normcdf"

# Keys are class names; a node takes the rule of its nearest base class.
RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVES.split(), rearrange),
    **{name: _kernel(name) for name in _ENTRYWISE.split()},
    "AddExpression": lambda g, atom, *args: g.shorten(Forms.total(spread(atom, args))),
    "NegExpression": lambda g, atom, x: -x,
    "imag": lambda g, atom, x: x.scale(0.0),
    "Sum": lambda g, atom, x: add_up(g, x, fibres_of(atom)),
    "Trace": _trace,
    "cumsum": lambda g, atom, x: scan(g, atom, x, Forms.__add__),
    "cumprod": lambda g, atom, x: scan(g, atom, x, g.multiply),
    "multiply": lambda g, atom, *args: g.multiply(*spread(atom, args)),
    "DivExpression": lambda g, atom, *args: _divide(g, *spread(atom, args)),
    "MulExpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "Power": lambda g, atom, x, p: g.apply("pow", x, repeated(p, len(x))),
    "xexp": lambda g, atom, x: g.multiply(x, g.apply("exp", x)),
    "logistic": lambda g, atom, x: g.apply("logaddexp", x, x.scale(0.0)),
    "kl_div": _kl_div,
    "log_sum_exp": lambda g, atom, x: fold(partial(g.apply, "logaddexp"), x, fibres_of(atom)),
    "Prod": lambda g, atom, x: fold(g.multiply, x, fibres_of(atom)),
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "GeoMean": _geo_mean,
    "Pnorm": _pnorm,
    "log_det": _log_det,
    "tr_inv": _tr_inv,
    "MatrixFrac": lambda g, atom, x, p: _eliminate(g, p, atom.args[1].shape[0], x)[1],
}
