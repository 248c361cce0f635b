"""A large matrix J = S + L R, rewritten as a sparse matrix plus a small form in its aggregates.

The rows of R are aggregates, such as the total that each market receives, and L says how they act
on F. In most models they act along aggregates again: a market's price is paid by the flows that
make up its total. Then L R = A' C A for a matrix A of aggregates, and

    v'Jv = v'Sv + (A v)' C (A v).

The core C has a row for each aggregate, however many variables there are. If S and C are both
semidefinite, so is J, and no product that could fill in has been formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.interrupts import checkpoint
from vicon.numeric.jacobian import Jacobian, LiftedJacobian
from vicon.proofs.bounds.features import NONE, match, parallel, pruned
from vicon.tolerances import ROUNDING

MOST_AGGREGATES = 2000  # whose Gram matrix is written out; its factors then take about a second
MOST_WRITTEN = 1e7  # entries of R, which take some seconds to work with
_FILL = 30  # how many times the entries that are stored a product may have, if it is formed
_SMALL_PRODUCT = 1e6  # entries, which are always affordable
_FULL_ROW = 300  # entries in the mean row of a product, beyond which it is too costly to factor
# A basis row keeps this squared distance from the others' span. Nearer rows would cancel, and
# rounding in the core would then be large beside J.
_INDEPENDENT = 1e-4
_SPURIOUS = EPS**0.5  # a least-squares coefficient this small beside the others is taken for zero


@dataclass(frozen=True, eq=False)
class Split:
    """base + aggregates' core aggregates"""

    base: Matrix
    aggregates: Matrix
    core: Matrix


def written_size(matrix: Jacobian) -> float:
    """A bound on the entries of R once aggregates of aggregates are written in the variables."""
    if not isinstance(matrix, LiftedJacobian) or (lifted := matrix.lifted).depth <= 1:
        return 0.0
    height, width = lifted.shape
    defining = lifted.rows >= height
    rows, columns = lifted.rows[defining] - height, lifted.columns[defining]
    lengths = np.ones(width + lifted.rank)
    for _ in range(lifted.depth):
        lengths[width:] = np.minimum(np.bincount(rows, lengths[columns], lifted.rank), width)
    return float(lengths[width:].sum())


def splits(
    base: Matrix, left: Matrix, right: Matrix, equalities: Matrix, units: Array
) -> Iterator[Split]:
    """Ways to write base + left @ right on the null space of the equalities, the cheapest first.

    `units` are the variables' natural sizes, in which aggregates are compared.
    """
    right, acting = sparse.csr_array(right), sparse.csr_array(left.T)
    varies = (np.diff(right.indptr) > 0) & (np.diff(acting.indptr) > 0)
    if equalities.shape[0]:
        varies &= (match(right, equalities)[0] == NONE) & (match(acting, equalities)[0] == NONE)
    if not varies.all():
        right, acting = right[np.flatnonzero(varies)], acting[np.flatnonzero(varies)]
    yield (split := _by_parallel_rows(base, acting, right))
    budget = _SMALL_PRODUCT + _FILL * (base.nnz + right.nnz + acting.nnz)
    if 2 * split.aggregates.shape[0] <= right.shape[0]:  # most of them have cancelled already
        right, acting = split.aggregates, sparse.csr_array(split.core @ split.aggregates)
    # The form of L R is also that of R'L', so either factor may supply the basis.
    for first, second in sorted([(right, acting), (acting, right)], key=lambda pair: pair[0].nnz):
        checkpoint()
        if (found := _on_basis(base, second, first, units, budget)) is not None:
            yield found
    if _entries(acting, right) <= min(budget, _SMALL_PRODUCT + _FULL_ROW * base.shape[0]):
        yield Split(base + acting.T @ right, right[:0], sparse.csr_array((0, 0)))


def _entries(acting: Matrix, rows: Matrix) -> float:
    """A bound on the entries of acting' rows."""
    return float(np.diff(acting.indptr).astype(float) @ np.diff(rows.indptr))


def _by_parallel_rows(base: Matrix, acting: Matrix, rows: Matrix) -> Split:
    """A holds the distinct directions among the rows of both factors.

    A total that sets a price and also loads a line acts on two groups of variables. Its row of
    L' is then parallel to no aggregate, but its part in each group may be.
    """
    count = rows.shape[0]

    def split(parts: Matrix, source: Array) -> tuple[Split, bool]:
        both = sparse.vstack([rows, parts], format="csr")
        first, factor = parallel(both)
        kept, place = np.unique(first, return_inverse=True)
        own, acts = (
            sparse.csr_array((factor[at], (index, place[at])), (count, len(kept)))
            for at, index in ((slice(count), np.arange(count)), (slice(count, None), source))
        )
        return _split(base, both[kept], acts, own), bool((first < count).all())

    whole, is_matched = split(acting, np.arange(count))
    if is_matched or len((found := _by_groups(acting, rows))[1]) == count:
        return whole
    return min(whole, split(*found)[0], key=lambda each: each.aggregates.shape[0])


def _by_groups(acting: Matrix, rows: Matrix) -> tuple[Matrix, Array]:
    """The parts of each acting row in the groups of variables that `rows` link, and their rows."""
    count, size = rows.shape
    starts = np.concatenate([np.zeros(size, int), rows.indptr])
    links = sparse.csr_array((rows.data, rows.indices, starts), (size + count,) * 2)
    groups = 1 + connected_components(links, directed=False)[1][:size]
    groups[np.bincount(rows.indices, minlength=size) == 0] = 0
    entries, width = sparse.coo_array(acting), size + count + 1
    keys, part = np.unique(
        entries.row.astype(int) * width + groups[entries.col], return_inverse=True
    )
    return sparse.csr_array((entries.data, (part, entries.col)), (len(keys), size)), keys // width


def _split(base: Matrix, aggregates: Matrix, acting: Matrix, rows: Matrix) -> Split:
    """With the symmetric part of acting' rows as the core, and only the aggregates that it uses."""
    core = pruned(sparse.vstack([acting, rows]).T, sparse.vstack([rows, acting])) / 2
    used = np.flatnonzero(np.diff(core.indptr))
    return Split(base, aggregates[used], core[used][:, used])


def _on_basis(
    base: Matrix, acting: Matrix, rows: Matrix, units: Array, budget: float
) -> Split | None:
    """A holds independent rows. With rows = U A and acting = T A + E, the core is T'U.

    What is left over, E' rows, joins the base if it is sparse enough.
    """
    if not rows.shape[0]:
        return None
    scaling = sparse.diags_array(units)
    rows, acting = sparse.csr_array(rows @ scaling), sparse.csr_array(acting @ scaling)
    first, factor = parallel(rows)
    distinct, place = np.unique(first, return_inverse=True)
    if (basis := _Basis.of(rows[distinct], budget)) is None:
        return None
    others = np.setdiff1d(np.arange(len(distinct)), basis.chosen)
    own, acts = basis.express(rows[distinct[others]], budget), basis.express(acting, budget)
    if own is None or own[1].nnz or acts is None or _entries(acts[1], rows) > budget:
        return None
    weights = sparse.vstack([sparse.eye_array(len(basis.chosen)), own[0]], format="csr")
    weights = sparse.diags_array(factor) @ weights[np.argsort(np.r_[basis.chosen, others])[place]]
    back = sparse.diags_array(1 / units)
    rest = (acts[1] @ back).T @ (rows @ back)
    return _split(base + rest, sparse.csr_array(basis.rows @ back), acts[0], weights)


@dataclass(frozen=True, eq=False)
class _Basis:
    """Independent rows, and the Cholesky factor of their cosines unless they are disjoint."""

    chosen: Array
    rows: Matrix
    lengths: Array
    factor: Array | None

    @staticmethod
    def of(rows: Matrix, budget: float) -> _Basis | None:
        lengths = np.sqrt(rows.power(2).sum(axis=1))
        sharing = np.bincount(rows.indices).astype(float)
        if sharing.max() == 1:
            return _Basis(np.arange(len(lengths)), rows, lengths, None)
        if len(lengths) > MOST_AGGREGATES or sharing @ sharing > budget:
            return None
        cosines = dense(rows @ rows.T) / np.outer(lengths, lengths)
        factor, order, rank, _ = dpstrf(cosines, tol=_INDEPENDENT, lower=True)
        chosen = order[:rank] - 1
        basis = _Basis(chosen, rows[chosen], lengths[chosen], np.tril(factor[:rank, :rank]))
        return basis if rank else None

    def _fit(self, targets: Matrix) -> Matrix:
        """The least-squares weights of the rows for each target."""
        products = sparse.csr_array(targets @ self.rows.T)
        if self.factor is None or not products.nnz:
            return sparse.csr_array(products @ sparse.diags_array(self.lengths**-2))
        checkpoint()
        cosines = (dense(products) / self.lengths).T
        found = linalg.cho_solve((self.factor, True), cosines, check_finite=False).T
        found[np.abs(found) < _SPURIOUS * np.abs(found).max(axis=1, keepdims=True)] = 0
        return sparse.csr_array(found / self.lengths)

    def express(self, targets: Matrix, budget: float) -> tuple[Matrix, Matrix] | None:
        """T and E with targets = T rows + E, where E has no entry that is mere rounding."""
        sharing = np.bincount(self.rows.indices, minlength=self.rows.shape[1])
        if sharing[targets.indices].sum() > budget:
            return None
        weights = self._fit(targets)
        if np.diff(self.rows.indptr)[weights.indices].sum() > budget:
            return None
        # One step of refinement undoes the rounding of the long sums in the normal equations.
        weights = weights + self._fit(targets - weights @ self.rows).multiply(weights != 0)
        rest = sparse.csr_array(targets - weights @ self.rows)
        beyond = abs(rest) > (ROUNDING * abs(weights)) @ abs(self.rows)
        return weights, sparse.csr_array(rest.multiply(beyond))
