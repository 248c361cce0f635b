"""Rosen's weights: multipliers of the players' costs that make a game monotone.

In a VI, the blocks of variables that no constraint joins take the place of the players.

Candidates come from ratios, where a game is a potential or a zero-sum game up to its players'
units, from diagonal dominance, and otherwise from a semidefinite program. Only a proof for the
weighted model counts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.linalg as linalg
import scipy.sparse as sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from vicon.arrays import EPS, Array, Matrix, dense
from vicon.backends import conic
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.program import Program
from vicon.proofs.blocks import blocks_of, joined
from vicon.proofs.bounds.decomposition import decomposition_of
from vicon.proofs.bounds.definite import MOST_DENSE, balance, diagonal, row_basis
from vicon.proofs.bounds.features import CLEARLY, SEVERAL, columns, sole_feature
from vicon.proofs.bounds.region import region_of
from vicon.proofs.proof import proof_of
from vicon.proofs.refutation.sampling import Sampler, sampler_of
from vicon.proofs.rules.potentials import owners_of

_MOST_SEMIDEFINITE = 30  # rows of a matrix inequality; beyond, eigenvectors cut the weights' set
_MOST_CUT_ROUNDS = 30
_MOST_CUT_ENTRIES = 1e5  # of the linear program over the weights
_CUTS = 20  # from each matrix in a round
_NOISE = 512 * EPS  # an entry of a balanced matrix below this is rounding
_LAST_DIGITS = 8 * EPS  # a weight this near a short decimal number is taken to be that number
_LEAST_WEIGHT = 1e-6  # beside a mean of 1; it keeps the semidefinite program's weights positive
_SOLVER_ERROR = 1e-6  # in that program's least eigenvalue, which only proposes a candidate


@Derived
def _reweightings(instance: Instance) -> dict[tuple[float, ...], Instance]:
    """The reweighted games made so far, by their weights, so that each keeps its proofs."""
    return {}


def reweighted(instance: Instance, weights: Sequence[float]) -> Instance:
    """The model with a weight on each player's cost, on top of the role's own.

    A VI takes a weight for each entry of F.
    """
    key = tuple(map(float, weights))
    made = _reweightings(instance)
    if key not in made:
        operator = instance.operator
        assert isinstance(operator, Program)
        if instance.roles:
            factors, roles = np.ones(operator.size), instance.roles.reweighted(np.array(key))
            factors[roles.places] = np.repeat(key, roles.counts)
            other = replace(instance, roles=roles)
        else:
            factors = np.array(key)
            parts = [
                (cp.multiply(factors[index].reshape(part.shape, order="F"), part), index)
                for part, index in instance.parts
            ]
            other = replace(instance, parts=parts, family=replace(instance.family))
        scaled = Program(operator.space, operator.forms.scale(factors))
        made[key] = region_of.share(instance, replace(other, operator=scaled, twin=None))
    return made[key]


def takes_weights(instance: Instance) -> bool:
    """Whether this is a smooth game of several players, or a VI with a formula."""
    is_declared = bool(instance.parts) and not instance.has_players
    return (len(instance.roles) > 1 or is_declared) and not instance.find_plain


@Derived
def find_weights(instance: Instance) -> tuple[float, ...] | None:
    """Weights under which the model is proved monotone, or None if none are found."""
    if not takes_weights(instance):
        return None
    if instance.roles:
        return _search(instance, owners_of(instance), np.arange(len(instance.roles)))
    blocks = blocks_of(instance)
    members = np.split(blocks.argsort(kind="stable"), np.bincount(blocks).cumsum())
    # One weight for each part as it was declared is the easiest to read, so it is tried first.
    parts = joined(len(blocks), [*members, *(index for _, index in instance.parts)])
    for owners in [parts] * bool(0 < parts.max() < blocks.max()) + [blocks] * bool(blocks.max()):
        if (found := _search(instance, owners, owners)) is not None:
            return found
    return None


def _search(instance: Instance, owners: Array, spread: Array) -> tuple[float, ...] | None:
    """Each of the `owners` gets one weight. `spread` lists them as `reweighted` takes them."""
    tried = [np.ones(len(spread))]
    for found in _candidates(instance, owners):
        weights = found / found[0]
        if not (np.isfinite(weights) & (weights > 0)).all():
            continue
        short = _rounded(weights, 12)
        weights = np.where(np.abs(short - weights) < _LAST_DIGITS * weights, short, weights)[spread]
        if not any(np.array_equal(weights, other) for other in tried):
            tried.append(weights)
            if proof_of(reweighted(instance, weights.tolist())) is not None:
                return tuple(weights.tolist())
            _reweightings(instance).pop(tuple(weights.tolist()))
    return None


def _rounded(weights: Array, digits: int) -> Array:
    return np.array([float(f"{weight:.{digits}g}") for weight in weights])


def _candidates(instance: Instance, owners: Array) -> Iterator[Array]:
    sampler = sampler_of(instance)
    if sampler.size <= MOST_DENSE and _is_one_sided(sampler):
        return
    yield from _from_shared_terms(instance, owners)
    if instance.roles:
        yield from _from_prizes(instance)
    elif owners.max() + 1 == sampler.size:
        yield from _from_dominance(instance)
    count = 1 if instance.operator.is_affine else 6
    jacobians = list(filter(None, map(sampler.jacobian, sampler.points(count, farthest=2))))
    if not jacobians:
        return
    if sampler.size > MOST_DENSE:
        sizes = _block_norms(jacobians[0].base, owners)
        yield _ratios(sizes)[0]
        return
    hull = sampler.region.hull
    units = balance(jacobians[0].absolute, hull)
    rows = dense(hull) * units
    private = np.array([len(set(owners[row != 0])) == 1 for row in rows], dtype=bool)
    # A player's own equalities commute with the weights, so they can be projected out at once.
    across = np.eye(len(units))
    for owner in np.unique(owners[rows[private].any(axis=0)]):
        own = np.flatnonzero(owners == owner)
        normals = row_basis(rows[private][:, own])
        across[np.ix_(own, own)] -= normals @ normals.T
    matrices = [j.scaled(units, units).dense() for j in jacobians]
    matrices = [across @ matrix @ across if private.any() else matrix for matrix in matrices]
    sizes = _block_norms(matrices[0], owners)
    sizes.data[sizes.data < _NOISE] = 0
    yield _ratios(sizes)[0]

    # Where the diagonal is zero, the row and the column must cancel, which ties the weights.
    flat = np.abs(matrices[0].diagonal()) < _NOISE
    tied = _block_norms(matrices[0] * (flat[:, None] | flat), owners)
    tied.data[tied.data < _NOISE] = 0
    base, groups = _ratios(tied)
    if groups.max() > 0 and np.isfinite(matrices).all():
        basis = linalg.null_space(row_basis(rows).T) if len(rows) else np.eye(len(units))
        scaled = [base[owners, None] * matrix for matrix in matrices]
        if (found := _optimised(scaled, groups[owners], basis)) is not None:
            yield base * _rounded(found / found[0], 2)[groups]
            yield base * found[groups]


def _is_one_sided(sampler: Sampler) -> bool:
    """Whether the signs in the Jacobian at one point leave no hope for any weights.

    No diagonal entry may be negative. Where one is zero, its row and its column must cancel, so
    their entries need opposite signs. Variables in an equality are left out, as they move together.
    """
    if (jacobian := sampler.jacobian(sampler.centre)) is None:
        return False
    hull = sampler.region.hull
    free = np.flatnonzero(np.bincount(hull.indices, minlength=sampler.size) == 0)
    units = balance(jacobian.absolute, hull)
    matrix = jacobian.scaled(units, units).dense()[np.ix_(free, free)]
    flat = matrix.diagonal() == 0
    rows, columns = matrix[flat], matrix.T[flat]
    is_alone = (np.maximum(np.abs(rows), np.abs(columns)) > CLEARLY) & (rows * columns >= 0)
    return bool(is_alone.any() or (matrix.diagonal() < -CLEARLY).any())


def _from_shared_terms(instance: Instance, owners: Array) -> Iterator[Array]:
    """Weights under which a function of a total acts along that total, as a price does."""
    decomposition = decomposition_of(instance)
    if decomposition is None or decomposition.is_affine:
        return
    nodes, placed = columns(decomposition.terms)
    features = sole_feature(decomposition.space, nodes)[nodes]
    shared = np.flatnonzero(features >= decomposition.size)
    for k in shared[np.argsort(-np.diff(placed.indptr)[shared], kind="stable")][:2].tolist():
        ratios = np.abs(decomposition.directions[[features[k]]].toarray() / placed[[k]].toarray())[
            0
        ]
        weights, known = np.ones(owners.max() + 1), np.isfinite(ratios) & (ratios > 0)
        weights[owners[known]] = ratios[known]
        yield weights


def _from_prizes(instance: Instance) -> Iterator[Array]:
    """Weights that give each player's largest coupled term one size, as equal prizes do."""
    decomposition = decomposition_of(instance)
    if decomposition is not None and not decomposition.is_affine:
        costs, prizes = decomposition.costs, np.zeros(len(instance.roles))
        coupled = sole_feature(decomposition.space, costs.nodes)[costs.nodes] == SEVERAL
        np.maximum.at(prizes, costs.rows[coupled], np.abs(costs.coefs[coupled]))
        yield 1 / prizes


def _from_dominance(instance: Instance) -> Iterator[Array]:
    """Weights for the rows of an affine part M that is an H-matrix, as in optimal stopping.

    Let C have the diagonal of M, and -|M| elsewhere. If u = inv(C) 1 and v = inv(C') 1 are
    positive, then W = diag(v / u) has (W C + C' W) u > 0. So W M + M' W is diagonally dominant in
    the units u, and positive definite (Berman and Plemmons, 1979). Each row is first divided by its
    diagonal entry.
    """
    decomposition = decomposition_of(instance)
    assert decomposition is not None
    own = diagonal(decomposition.linear)
    if (own > 0).all():
        ones = np.ones(len(own))
        comparison = decomposition.linear.absolute.scaled(-1 / own, ones).plus(2 * ones)
        u, v = comparison.solver()(ones), comparison.T.solver()(ones)
        if (u > 0).all() and (v > 0).all():
            weights = v / u / own
            yield _rounded(weights / weights[0], 2)
            yield weights


def _block_norms(matrix: Matrix, owners: Array) -> Matrix:
    """The Frobenius norm of each pair of players' block."""
    member = sparse.csr_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
    return sparse.csr_array(member @ (matrix * matrix) @ member.T).sqrt()


def _ratios(sizes: Matrix) -> tuple[Array, Array]:
    """Weights with w[i] sizes[i, j] = w[j] sizes[j, i] along a spanning forest, and its trees."""
    links = sparse.csr_array(sizes.multiply(sizes.T) > 0)
    count, groups = connected_components(links, directed=False)
    weights = np.ones(len(groups))
    for root in np.unique(groups, return_index=True)[1][np.bincount(groups, minlength=count) > 1]:
        order, parents = breadth_first_order(links, root, directed=False)
        children = order[1:]
        steps = sizes[parents[children], children] / sizes[children, parents[children]]
        for child, step in zip(children.tolist(), dense(steps).tolist(), strict=True):
            weights[child] = weights[parents[child]] * step
    return weights, groups


def _optimised(matrices: list[Array], groups: Array, basis: Array) -> Array | None:
    """Weights for groups of rows that make the least eigenvalue on a basis greatest."""
    count = groups.max() + 1
    member = 1.0 * (groups[:, None] == np.arange(count))
    # Start from the weights under which the rows and the columns of a matrix are alike in size.
    squares, start = member.T @ matrices[0] ** 2 @ member + _NOISE, np.ones(count)
    for _ in range(50):
        start *= ((squares.T @ start / start) / (start * (squares @ (1 / start)))) ** 0.25
    root = np.sqrt(start)[groups]
    if basis.shape[1] < len(basis):
        basis = linalg.orth(root[:, None] * basis)
    matrices = [root[:, None] * matrix / root for matrix in matrices]
    # Directions on which every weighting vanishes would pin the least eigenvalue at zero.
    own = np.sum([np.abs(matrix.diagonal()) for matrix in matrices], axis=0)
    if basis.shape[1] == len(basis):
        basis = basis[:, own > _NOISE] / np.sqrt(own[own > _NOISE])
    if not basis.size:
        return None
    images = [matrix @ basis / (np.abs(basis.T @ matrix @ basis).max() or 1) for matrix in matrices]
    if not np.isfinite(images).all():
        return None
    w, least = cp.Variable(count), cp.Variable()
    constraints, size = [cp.sum(w) == count, w >= _LEAST_WEIGHT, least <= 1e3], basis.shape[1]
    if size <= _MOST_SEMIDEFINITE:
        for image in images:
            parts = np.einsum("ki,kj,kg->ijg", basis, image, member, optimize=True)
            parts = (parts + parts.transpose((1, 0, 2))).reshape((size * size, count))
            constraints.append(
                cp.reshape(parts @ w, (size, size), order="C") >> least * np.eye(size)
            )
        solved = conic.solve(cp.Problem(cp.Maximize(least), constraints)) == cp.OPTIMAL
        return start * w.value if solved and least.value > -_SOLVER_ERROR else None
    weights = np.ones(count)
    for number in range(1, 1 + (_MOST_CUT_ROUNDS if size <= 500 else 3)):
        worst = np.inf
        for image in images:
            checkpoint()
            weighted = basis.T @ (weights[groups, None] * image)
            values, vectors = linalg.eigh(weighted + weighted.T, subset_by_index=(0, _CUTS - 1))
            worst = min(worst, values[0])
            constraints.append(2 * ((basis @ vectors) * (image @ vectors)).T @ member @ w >= least)
        if worst > 0:
            return start * weights
        if number * len(images) * _CUTS * count > _MOST_CUT_ENTRIES:
            break
        # The level method: the nearest weights that the cuts rate half as high as their best.
        if (
            conic.solve(cp.Problem(cp.Maximize(least), constraints)) != cp.OPTIMAL
            or least.value <= 0
        ):
            return None
        level = [least == least.value / 2, *constraints]
        if conic.solve(cp.Problem(cp.Minimize(cp.sum_squares(w - weights)), level)) != cp.OPTIMAL:
            return None
        weights = np.array(w.value)
    return None
