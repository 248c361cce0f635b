"""Sums of squares: v'S(x)v = sum of g(x) |L m(x, v)|², over g = 1 and the atoms' slacks.

CVXPY finds Gram matrices only to a tolerance, so their factors L are then refined by Newton's
method. The proof counts only if the identity then holds to rounding.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array, Matrix
from vicon.backends import conic
from vicon.proofs.bounds.algebra import Algebra, Monomial, Poly, atoms_of, coefficients, combine
from vicon.proofs.bounds.features import SAME

_MOST_ATOMS = 6
_MOST_ROWS = 60  # of the largest Gram matrix
_MOST_GROWTH = 1e4  # of the terms, and so of their rounding
# These only steer the search for the factors, whose identity is then checked to rounding.
_SOLVER_ERROR = 1e-6  # in the Gram matrices, whose largest entries are about 1
_RANK_CUTS = (_SOLVER_ERROR, _SOLVER_ERROR**0.5)  # a degenerate program keeps half the digits
_NEAR = 1e-2  # the residual within which Newton's method is expected to converge
_SINGULAR = 1e-9  # of its Jacobian's singular values: factors are fixed only up to rotations

Basis = list[Monomial]  # each holds one entry of v, as an atom with a negative number


def is_semidefinite(algebra: Algebra, matrix: list[list[Poly]]) -> bool:
    size = len(matrix)
    if _opens_safely(algebra, [entry for row in matrix for entry in row]):
        matrix = [[algebra.opened(entry) for entry in row] for row in matrix]
    parts = [
        (1.0, algebra.times(entry, {algebra.merge(_entry(i), _entry(j)): 1.0}))
        for i, row in enumerate(matrix)
        for j, entry in enumerate(row)
    ]
    form = algebra.in_variables(combine(*parts))
    atoms = [atom for atom in atoms_of([form]) if atom > 0]
    if len(atoms) > _MOST_ATOMS or any(p % 1 or p < 0 for m in form for _, p in m):
        return False
    if not form:
        return True
    degree = int(max(sum(p for _, p in monomial) for monomial in form)) - 2
    if degree > 8:
        return False
    whole = _pruned(algebra, _basis(algebra, atoms, size, degree // 2), form)
    if _certify(algebra, form, [({(): 1.0}, whole)]):
        return True
    slacks = _slacks(algebra, atoms)
    one: Poly = {(): 1.0}
    blocks = [
        (slack, _basis(algebra, atoms, size, (degree + degree % 2 - order) // 2))
        for order, slack in [(0, one), *slacks]
    ]
    return bool(slacks) and _certify(algebra, form, blocks)


def _opens_safely(algebra: Algebra, polys: list[Poly]) -> bool:
    """Whether multiplying out the sums leaves the terms of a like size where the sums vanish."""
    decomposition = algebra.decomposition
    features, marks, _ = decomposition.breakpoints(shifted_only=True)
    rows, x = decomposition.directions[features].toarray(), decomposition.instance.anchor
    z = decomposition.directions @ (x + np.linalg.lstsq(rows, marks - rows @ x, rcond=None)[0])
    after = algebra.sizes([algebra.opened(poly) for poly in polys], z)
    return bool(after.sum() <= _MOST_GROWTH * algebra.sizes(polys, z).sum())


def _entry(index: int) -> Monomial:
    return ((-1 - index, 1.0),)


def _basis(algebra: Algebra, atoms: list[int], size: int, degree: int) -> Basis:
    products = [
        tuple((atom, float(chosen.count(atom))) for atom in sorted(set(chosen)))
        for count in range(degree + 1)
        for chosen in combinations_with_replacement(atoms, count)
    ]
    return [algebra.merge(_entry(i), product) for i in range(size) for product in products]


def _pruned(algebra: Algebra, basis: Basis, form: Poly) -> Basis:
    """Without the monomials whose square nothing else can produce or cancel."""
    while len(basis) <= 4 * _MOST_ROWS:
        crossed = {algebra.merge(a, b) for k, a in enumerate(basis) for b in basis[:k]}
        kept = [m for m in basis if (square := algebra.merge(m, m)) in form or square in crossed]
        if len(kept) == len(basis):
            break
        basis = kept
    return basis


def _slacks(algebra: Algebra, atoms: list[int]) -> list[tuple[int, Poly]]:
    """(degree, polynomial) for some polynomials that are not negative on X."""
    found = []
    for atom in atoms:
        low, high = algebra.range(atom)
        sides = [
            combine((sign, {((atom, 1.0),): 1.0}), (-sign * end, {(): 1.0}))
            for sign, end in ((1, low), (-1, high))
            if np.isfinite(end)
        ]
        found += [(1, side) for side in sides]
        if len(sides) == 2:
            found.append((2, algebra.times(*sides)))
    return found


def _certify(algebra: Algebra, form: Poly, blocks: list[tuple[Poly, Basis]]) -> bool:
    blocks = [(slack, basis) for slack, basis in blocks if basis]
    sizes = [len(basis) for _, basis in blocks]
    if not blocks or sum(size**2 for size in sizes) > _MOST_ROWS**2:
        return False
    products = [
        algebra.times(slack, {algebra.merge(a, b): 1.0})
        for slack, basis in blocks
        for a in basis
        for b in basis
    ]
    monomials, table = coefficients([form, *products])
    target, system = table[[0]].toarray()[0], sparse.csr_array(table[1:].T)
    if not np.diff(system.indptr).all():
        return False
    # In the units in which the form's coefficients are most alike.
    atoms = atoms_of([monomials])
    powers = np.array([[dict(monomial).get(atom, 0.0) for atom in atoms] for monomial in monomials])
    given = target != 0
    rows = np.exp(
        -powers @ np.linalg.lstsq(powers[given], np.log(np.abs(target[given])), rcond=None)[0]
    )
    system, target = sparse.diags_array(rows) @ system, rows * target
    ends = np.cumsum([0, *(size**2 for size in sizes)])
    norms = np.sqrt(system.power(2).sum(axis=0))
    units = [
        norms[a : b : size + 1] ** -0.5 for a, b, size in zip(ends, ends[1:], sizes, strict=False)
    ]
    system = system @ sparse.diags_array(np.concatenate([np.outer(d, d).ravel() for d in units]))
    # With a margin the program has an interior. Clarabel can crash on one that barely has none.
    margin = cp.Variable()
    grams = [cp.Variable((size, size), PSD=True) + margin * np.eye(size) for size in sizes]
    stacked = cp.hstack([cp.vec(gram, order="C") for gram in grams])
    target = target / np.abs(target).max()
    problem = cp.Problem(cp.Maximize(margin), [system @ stacked == target, margin <= 1])
    if conic.solve(problem) != cp.OPTIMAL or margin.value < -_SOLVER_ERROR:
        return False
    found = [np.array(gram.value) for gram in grams]
    return any(_refine(sparse.csc_array(system), target, found, cut) for cut in _RANK_CUTS)


def _refine(system: Matrix, target: Array, grams: list[Array], cut: float) -> bool:
    """Whether the Gram matrices, without their eigenvalues below the cut, can be made exact."""
    largest, factors = max(gram.diagonal().max() for gram in grams), []
    for gram in grams:
        alive = gram.diagonal() > cut * largest
        values, vectors = np.linalg.eigh(gram * np.outer(alive, alive))
        keep = values > cut * largest
        factors.append(alive[:, None] * vectors[:, keep] * np.sqrt(values[keep]))
    ends = np.cumsum([0, *(gram.size for gram in grams)])
    for _ in range(12):
        lengths = [np.linalg.norm(factor, axis=1) for factor in factors]
        residual = system @ np.concatenate([(f @ f.T).ravel() for f in factors]) - target
        sizes = abs(system) @ np.concatenate([np.outer(d, d).ravel() for d in lengths])
        if (np.abs(residual) <= SAME * sizes).all():
            return True
        slopes = [
            2 * system[:, a:b] @ sparse.kron(sparse.diags_array(1.0 * (d > 0)), f, format="csr")
            for a, b, f, d in zip(ends, ends[1:], factors, lengths, strict=False)
            if f.size
        ]
        if not slopes or not np.abs(residual).max() < _NEAR * largest:
            return False
        step = np.linalg.lstsq(sparse.hstack(slopes).toarray(), residual, rcond=_SINGULAR)[0]
        pieces = np.split(step, np.cumsum([f.size for f in factors])[:-1])
        factors = [
            (f - piece.reshape(f.shape)) * (d > 0)[:, None]
            for f, piece, d in zip(factors, pieces, lengths, strict=True)
        ]
    return False
