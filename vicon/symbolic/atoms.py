"""How each CVXPY atom is read into the graph. A new atom is one entry in `RULES`.

A rule gets the graph, the atom and its arguments, all flattened in Fortran order.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix, flat
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph

Rule = Callable[..., Forms]

_LARGEST_ELIMINATION = 40


class Unsupported(Exception):
    """A rule cannot read this use of its atom; the text says why."""


def _positions(shape: tuple[int, ...], first: int = 0) -> Array:
    return np.arange(first, first + math.prod(shape)).reshape(shape, order="F")


def _rows(positions: Any) -> Array:
    return flat(positions).astype(int)


def _spread(atom: Any, args: tuple[Forms, ...]) -> list[Forms]:
    """The arguments, broadcast to the atom's shape."""
    return [
        forms
        if len(forms) == atom.size
        else forms.take(_rows(np.broadcast_to(_positions(arg.shape), atom.shape)))
        for arg, forms in zip(atom.args, args, strict=True)
    ]


def _rearrange(graph: Graph, atom: Any, *args: Forms) -> Forms:
    """An atom that only moves entries: let it move their numbers, where 0 stands for a zero."""
    firsts = accumulate(map(len, args), initial=1)
    numbers = [_positions(arg.shape, first) for arg, first in zip(atom.args, firsts, strict=False)]
    source = _rows(atom.numeric(numbers)) - 1
    (filled,) = (source >= 0).nonzero()
    moved = Forms.stack(args).take(source[filled])
    return moved if len(filled) == atom.size else moved.group(filled, atom.size)


def _fibres(atom: Any) -> Array:
    """The positions in the first argument: one row for each entry of a reduction's result."""
    positions = _positions(atom.args[0].shape)
    if atom.axis is None or positions.ndim == 0:
        return positions.reshape((1, -1), order="F")
    axes = np.atleast_1d(atom.axis).tolist()
    moved = np.moveaxis(positions, axes, range(-len(axes), 0))
    return moved.reshape((atom.size, -1), order="F")


def _add_up(graph: Graph, forms: Forms, fibres: Array) -> Forms:
    targets = np.repeat(np.arange(len(fibres)), fibres.shape[1])
    return graph.shorten(forms.take(fibres.ravel()).group(targets, len(fibres)))


def _reduce(join: Callable[[Forms, Forms], Forms], forms: Forms, fibres: Array) -> Forms:
    """Fold each fibre with a binary operation, as a balanced tree."""
    while (half := fibres.shape[1] // 2) > 0:
        left, right, odd = fibres[:, :half], fibres[:, half : 2 * half], fibres[:, 2 * half :]
        merged = join(forms.take(left.ravel()), forms.take(right.ravel()))
        fibres = np.hstack([np.arange(left.size).reshape(left.shape), odd + left.size])
        forms = Forms.stack([merged, forms])
    return forms.take(fibres.ravel())


def _scan(graph: Graph, atom: Any, x: Forms, join: Callable[[Forms, Forms], Forms]) -> Forms:
    """A running sum or product, by doubling."""
    positions = _positions(atom.args[0].shape)
    if atom.axis is None or positions.ndim == 0:
        x = x.take(positions.ravel())
        positions = np.arange(len(x))
    else:
        positions = np.moveaxis(positions, atom.axis, 0)
    shift = 1
    while shift < len(positions):
        head, tail = positions[:shift].ravel(), positions[shift:].ravel()
        joined = graph.shorten(join(x.take(positions[:-shift].ravel()), x.take(tail)))
        x = Forms.stack([x.take(head), joined]).group(np.concatenate([head, tail]), len(x))
        shift *= 2
    return x


def _bilinear(graph: Graph, x: Forms, y: Forms, i: Array, j: Array, out: Array, size: int) -> Forms:
    """Add x[i] * y[j] into entry `out`, for index arrays that broadcast together."""
    i, j, out = (index.ravel() for index in np.broadcast_arrays(i, j, out))
    x, y = graph.shorten(x), graph.shorten(y)
    return graph.multiply(x.take(i), y.take(j)).group(out, size)


def _matrix_shapes(atom: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    left, right = (arg.shape for arg in atom.args)
    return (1, *left) if len(left) == 1 else left, (*right, 1) if len(right) == 1 else right


def constant_product(atom: Any, matrix: Matrix, x: Forms, on_left: bool) -> Forms:
    """matrix @ x or x @ matrix, without spelling out a sparse matrix's zeros."""
    left, right = _matrix_shapes(atom)
    matrix = matrix.reshape(left) if on_left else matrix.reshape(right).T
    if (count := right[1] if on_left else left[0]) == 1:
        return x.combine(matrix)
    factors = sparse.eye_array(count), sparse.csr_array(matrix)
    return x.combine(sparse.kron(*(factors if on_left else factors[::-1])))


def _matmul(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    if any(arg.shape == () for arg in atom.args):
        return graph.multiply(*_spread(atom, (x, y)))
    if all(len(arg.shape) == 1 for arg in atom.args):
        return inner_product(graph, graph.shorten(x), graph.shorten(y))
    left, right = _matrix_shapes(atom)
    shape = (*np.broadcast_shapes(left[:-2], right[:-2]), left[-2], right[-1])
    i, j = _positions(left)[..., :, :, None], _positions(right)[..., None, :, :]
    out = _positions(shape)[..., :, None, :]
    return _bilinear(graph, x, y, i, j, out, atom.size)


def _kron(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    i, j = (_positions(arg.shape) for arg in atom.args)
    left, right = np.kron(i, np.ones_like(j)), np.kron(np.ones_like(i), j)
    return graph.multiply(x.take(_rows(left)), y.take(_rows(right)))


def _convolve(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    i, j = np.arange(len(x))[:, None], np.arange(len(y))
    return _bilinear(graph, x, y, i, j, i + j, atom.size)


def _trace(graph: Graph, atom: Any, x: Forms) -> Forms:
    diagonals = np.diagonal(_positions(atom.args[0].shape), axis1=-2, axis2=-1)
    return _add_up(graph, x, diagonals.reshape((atom.size, -1), order="F"))


def _divide(graph: Graph, x: Forms, y: Forms) -> Forms:
    return graph.multiply(x, graph.power(y, -1.0))


def _quad_form(graph: Graph, atom: Any, x: Forms, matrix: Forms) -> Forms:
    n, whole = len(x), np.arange(len(x))
    image = _bilinear(graph, matrix, x, _positions((n, n)), whole, whole[:, None], n)
    return inner_product(graph, x, image)


def inner_product(graph: Graph, x: Forms, y: Forms) -> Forms:
    return graph.multiply(x, y).group(np.zeros(len(x), int), 1)


def _quad_over_lin(graph: Graph, atom: Any, x: Forms, y: Forms) -> Forms:
    squares = _add_up(graph, graph.power(x, 2.0), _fibres(atom))
    return _divide(graph, squares, y.take(np.zeros(atom.size, int)))


def _geo_mean(graph: Graph, atom: Any, x: Forms) -> Forms:
    fibres, weights = _fibres(atom), np.array(atom.p, dtype=float)
    if len(weights) < fibres.shape[1]:
        # CVXPY drops zero weights, and shows which only through its arithmetic.
        ones = np.ones(atom.args[0].shape)
        probes = [np.where(_positions(ones.shape) == k, 0.0, ones) for k in fibres[0]]
        fibres = fibres[:, [flat(atom.numeric([probe]))[0] == 0 for probe in probes]]
    roots = graph.power(x.take(fibres.ravel()), np.tile(weights / weights.sum(), len(fibres)))
    return _reduce(graph.multiply, roots, np.arange(fibres.size).reshape(fibres.shape))


def _pnorm(graph: Graph, atom: Any, x: Forms) -> Forms:
    p = float(atom.original_p)
    if p > 1 and p % 2:
        raise Unsupported(f"a {p:g}-norm has kinks")
    return graph.power(_add_up(graph, graph.power(x, p), _fibres(atom)), 1 / p)


def _eliminate(graph: Graph, matrix: Forms, n: int, right: Forms) -> tuple[Forms, Forms]:
    """Pivots d of the symmetric part S = L diag(d) L', and trace(right' inv(S) right)."""
    if n > _LARGEST_ELIMINATION:
        raise Unsupported(f"it is read for matrices of up to {_LARGEST_ELIMINATION} rows")
    symmetric = (matrix + matrix.take(_rows(_positions((n, n)).T))).scale(0.5)
    work, width = Forms.stack([symmetric, right]), len(right) // n
    pivots, total = [], Forms.constant(0.0)
    for size in range(n, 0, -1):
        at = _positions((size, size + width))
        pivots.append(work.take(at[0, :1]))
        ratios = _divide(graph, work.take(at[0]), work.take(np.zeros(size + width, int)))
        tail = np.arange(size, size + width)
        total += inner_product(graph, ratios.take(tail), work.take(at[0, size:]))
        i, j = np.broadcast_arrays(at[0, 1:size, None], np.arange(1, size + width))
        update = graph.multiply(work.take(_rows(i)), ratios.take(_rows(j)))
        work = work.take(_rows(at[1:, 1:])) - update
    return Forms.stack(pivots), total


def _log_det(graph: Graph, atom: Any, x: Forms) -> Forms:
    pivots, _ = _eliminate(graph, x, atom.args[0].shape[0], Forms.stack([]))
    return graph.apply("log", pivots).group(np.zeros(len(pivots), int), 1)


def _tr_inv(graph: Graph, atom: Any, x: Forms) -> Forms:
    n = atom.args[0].shape[0]
    return _eliminate(graph, x, n, Forms.constant(np.eye(n)))[1]


def _kl_div(graph: Graph, atom: Any, *args: Forms) -> Forms:
    x, y = _spread(atom, args)
    return graph.apply("rel_entr", x, y) - x + y


def _abs(graph: Graph, x: Forms) -> Forms:
    return graph.power(graph.power(x, 2.0), 0.5)


def _greater(graph: Graph, x: Forms, y: Forms, sign: float = 1.0) -> Forms:
    """The greater of two, or with sign -1 the lesser."""
    return graph.shorten((x + y + _abs(graph, x - y).scale(sign)).scale(0.5))


def _extreme(graph: Graph, atom: Any, x: Forms, sign: float = 1.0) -> Forms:
    return _reduce(lambda a, b: _greater(graph, a, b, sign), x, _fibres(atom))


def _any_norm(graph: Graph, atom: Any, x: Forms) -> Forms:
    p = float(atom.original_p)
    return (
        _pnorm(graph, atom, x)
        if p < 1 or p % 2 == 0
        else graph.power(_add_up(graph, graph.power(_abs(graph, x), p), _fibres(atom)), 1 / p)
    )


def _huber(graph: Graph, atom: Any, x: Forms, limit: Forms) -> Forms:
    size = _abs(graph, x)
    inner = _greater(graph, size, limit.take(np.zeros(len(x), int)), -1.0)
    return graph.multiply(inner, size.scale(2.0) - inner)


def _sum_largest(graph: Graph, atom: Any, x: Forms) -> Forms:
    """The least of k t + sum(max(x - t, 0)) over thresholds t, which is at one of the entries."""
    fibres = _fibres(atom)
    count = fibres.shape[1]
    if fibres.size * count > 1e6:
        raise Unsupported("it is read for up to 1,000 entries")
    t, entry = np.broadcast_arrays(fibres[:, :, None], fibres[:, None, :])
    gaps = x.take(entry.ravel()) - x.take(t.ravel())
    excess = _add_up(
        graph, _greater(graph, gaps, gaps.scale(0.0)), np.arange(t.size).reshape(-1, count)
    )
    totals = x.take(fibres.ravel()).scale(float(min(atom.k, count))) + excess
    order = np.arange(fibres.size).reshape(fibres.shape)
    return _reduce(lambda a, b: _greater(graph, a, b, -1.0), totals, order)


def _kernel(name: str) -> Rule:
    return lambda graph, atom, *args: graph.apply(name, *_spread(atom, args))


_MOVES = """index special_index reshape transpose Hstack Vstack Concatenate Promote broadcast_to
    diag_vec diag_mat upper_tri Wrap real conj"""
_ENTRYWISE = "exp log log1p entr rel_entr sin cos tan sinh tanh asinh atanh normcdf"

# Keys are class names; a node takes the rule of its nearest base class.
RULES: dict[str, Rule] = {
    **dict.fromkeys(_MOVES.split(), _rearrange),
    **{name: _kernel(name) for name in _ENTRYWISE.split()},
    "AddExpression": lambda g, atom, *args: g.shorten(Forms.total(_spread(atom, args))),
    "NegExpression": lambda g, atom, x: -x,
    "imag": lambda g, atom, x: x.scale(0.0),
    "Sum": lambda g, atom, x: _add_up(g, x, _fibres(atom)),
    "Trace": _trace,
    "cumsum": lambda g, atom, x: _scan(g, atom, x, Forms.__add__),
    "cumprod": lambda g, atom, x: _scan(g, atom, x, g.multiply),
    "multiply": lambda g, atom, *args: g.multiply(*_spread(atom, args)),
    "DivExpression": lambda g, atom, *args: _divide(g, *_spread(atom, args)),
    "MulExpression": _matmul,
    "kron": _kron,
    "conv": _convolve,
    "convolve": _convolve,
    "Power": lambda g, atom, x, p: g.apply("pow", x, p.take(np.zeros(len(x), int))),
    "xexp": lambda g, atom, x: g.multiply(x, g.apply("exp", x)),
    "logistic": lambda g, atom, x: g.apply("logaddexp", x, x.scale(0.0)),
    "kl_div": _kl_div,
    "log_sum_exp": lambda g, atom, x: _reduce(partial(g.apply, "logaddexp"), x, _fibres(atom)),
    "Prod": lambda g, atom, x: _reduce(g.multiply, x, _fibres(atom)),
    "QuadForm": _quad_form,
    "quad_over_lin": _quad_over_lin,
    "GeoMean": _geo_mean,
    "Pnorm": _pnorm,
    "log_det": _log_det,
    "tr_inv": _tr_inv,
    "MatrixFrac": lambda g, atom, x, p: _eliminate(g, p, atom.args[1].shape[0], x)[1],
}

# Atoms with kinks, which only costs may hold. These rules give their values, and their derivatives
# away from the kinks, for display and for refuting monotonicity. Solving goes through epigraphs.
KINKS: dict[str, Rule] = {
    "abs": lambda g, atom, x: _abs(g, x),
    "maximum": lambda g, atom, *args: reduce(partial(_greater, g), _spread(atom, args)),
    "minimum": lambda g, atom, *args: reduce(partial(_greater, g, sign=-1.0), _spread(atom, args)),
    "max": _extreme,
    "min": partial(_extreme, sign=-1.0),
    "norm1": lambda g, atom, x: _add_up(g, _abs(g, x), _fibres(atom)),
    "norm_inf": lambda g, atom, x: _extreme(g, atom, _abs(g, x)),
    "Pnorm": _any_norm,
    "huber": _huber,
    "sum_largest": _sum_largest,
}

WITH_KINKS = RULES | KINKS


def opaque(graph: Graph, x: Forms) -> Forms:
    """Rows that hold the same variables, and whose terms cannot cancel in a sum."""
    return graph.apply("sin", x.without_offsets())


def _entrywise_outline(graph: Graph, atom: Any, *args: Forms) -> Forms:
    return Forms.total([opaque(graph, x) for x in _spread(atom, args[: len(atom.args)])])


def _whole_outline(graph: Graph, atom: Any, *args: Forms) -> Forms:
    entries = opaque(graph, Forms.stack(args))
    return _add_up(graph, entries, np.arange(len(entries))[None]).take(np.zeros(atom.size, int))


# Rules that keep only which entries depend on which variables. They cover every atom, cheaply.
_COSTLY = ("Power", "Pnorm", "GeoMean", "log_det", "tr_inv", "MatrixFrac")
OUTLINES: dict[str, Rule] = {
    **{name: rule for name, rule in RULES.items() if name not in _COSTLY},
    "cummax": lambda g, atom, x: _scan(g, atom, opaque(g, x), Forms.__add__),
    "Elementwise": _entrywise_outline,
    "AxisAtom": lambda g, atom, x, *rest: _add_up(g, opaque(g, x), _fibres(atom)),
    "Expression": _whole_outline,
}
