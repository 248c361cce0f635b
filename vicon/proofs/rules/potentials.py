"""Terms of a game's costs whose pseudo-gradient is monotone by itself.

A term that enters the costs of all players it depends on alike is a potential: its gradient is
monotone if it is convex. A term that some of them pay and the others earn is a saddle function:
its pseudo-gradient is monotone if it is convex for the payers and concave for the others.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import Jacobian
from vicon.numeric.program import Program
from vicon.numeric.sets import linear_map
from vicon.proofs.bounds.decomposition import Decomposition, decomposition_of
from vicon.proofs.bounds.definite import Form
from vicon.proofs.bounds.features import SAME, columns, features_of, select, separate, sole_feature
from vicon.proofs.bounds.region import region_of
from vicon.proofs.bounds.shapes import Shapes
from vicon.symbolic import trees
from vicon.symbolic.dependence import row_owners
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KIND, LINEAR
from vicon.symbolic.reader import Reader, Space

_MOST_GROUPS = 50  # ways to split the players into payers and earners
_MOST_NODES = 50_000


def owners_of(instance: Instance) -> Array:
    return instance.roles.owners(instance.feasible.size)


def _holders(space: Space, holding: sparse.csr_array, roots: Array) -> list[frozenset[int]]:
    """For each root, the players it depends on, given a row of them for each input."""
    graph = space.graph
    found: dict[int, frozenset[int]] = {0: frozenset()}
    for node in graph.reachable(roots).tolist():
        checkpoint()
        kind, u, v = (int(graph[field][node]) for field in ("kind", "u", "v"))
        if kind == LINEAR:
            children = graph.definitions(np.array([node])).nodes.tolist()
            found[node] = _union([found[child] for child in children])
        elif kind > LINEAR:
            found[node] = _union([found[u], found[v]])
        elif node:
            found[node] = frozenset(
                holding.indices[holding.indptr[u] : holding.indptr[u + 1]].tolist()
            )
    return [found[node] for node in roots.tolist()]


def _union(sets: list[frozenset[int]]) -> frozenset[int]:
    """The largest set itself if it holds the others, so that a market's n terms share one."""
    largest = max(sets, key=len)
    is_whole = all(other is largest or other <= largest for other in sets)
    return largest if is_whole else largest.union(*sets)


def holders_of(decomposition: Decomposition, moving: Array, roots: Array) -> list[frozenset[int]]:
    """For each lifted node, the players whose moving variables it depends on."""
    return _holders(
        decomposition.space,
        _involved(decomposition.instance, decomposition.directions, moving),
        roots,
    )


def _signs(players: frozenset[int], row: dict[int, float]) -> tuple[frozenset[int], bool]:
    """Those who pay a term, and whether each of the players pays or earns the same amount."""
    if len(players) > len(row) or not players <= row.keys():
        return frozenset(), False
    sizes = [abs(row[player]) for player in players]
    alike = not sizes or max(sizes) - min(sizes) <= SAME * max(sizes)
    return frozenset(player for player in players if row[player] > 0), alike


def _involved(instance: Instance, directions: sparse.csr_array, moving: Array) -> sparse.csr_array:
    at, shape = np.flatnonzero(moving), (len(moving), len(instance.roles))
    owned = sparse.csr_array((np.ones(len(at)), (at, owners_of(instance)[at])), shape)
    return sparse.csr_array(abs(directions) @ owned)


def _as_dicts(matrix: sparse.csr_array) -> list[dict[int, float]]:
    items = list(zip(matrix.indices.tolist(), matrix.data.tolist(), strict=True))
    return [dict(items[a:b]) for a, b in zip(matrix.indptr, matrix.indptr[1:], strict=False)]


def remainders(decomposition: Decomposition, moving: Array) -> Iterator[tuple[Instance, str]]:
    """The game without such terms. Those in one feature stay at first, for their slopes' sake."""
    instance, owners = decomposition.instance, owners_of(decomposition.instance)
    nodes, paid = columns(decomposition.original_costs)
    if not 0 < len(nodes) <= _MOST_NODES:
        return
    images, scales = decomposition.feature_map.image[nodes], decomposition.feature_map.scale[nodes]
    holders = holders_of(decomposition, moving, images)
    # For each set of players, the terms that must be convex in their variables, with a sign.
    demands: dict[frozenset[int], list[tuple[int, float]]] = defaultdict(list)
    good = np.zeros(len(nodes), bool)
    for k, (players, row) in enumerate(zip(holders, _as_dicts(paid), strict=True)):
        payers, good[k] = _signs(players, row)
        earners = players - payers
        for group, sign in ((payers, 1.0), (earners, -1.0)) if good[k] else ():
            if group:
                demands[group if payers and earners else frozenset()].append((k, sign * scales[k]))
    saddles = np.zeros(len(nodes), bool)
    for number, (group, wanted) in enumerate(demands.items()):
        ks, coefs = np.array([k for k, _ in wanted]), np.array([sign for _, sign in wanted])
        saddles[ks] |= bool(group)
        shapes = Shapes(
            decomposition, moving & np.isin(owners, list(group)) if group else moving, images[ks]
        )
        good[ks] &= number < _MOST_GROUPS and shapes.are_convex(images[ks], coefs)
    coupled = sole_feature(decomposition.space, images)[images] < 0
    matters = np.array([bool(players) for players in holders])
    for chosen in [good & coupled] + [good] * bool((good & ~coupled & matters).any()):
        if (chosen & matters).any():
            shape = "convex"
            if saddles[chosen].any():
                shape += " for those who pay them and concave for those who earn them"
            note = (
                f"Some terms of the costs ({(chosen & matters).sum()} in all) have the same size "
                "for all the players they depend on. By the rules of composition they are "
                f"{shape}, so their pseudo-gradient is monotone."
            )
            yield without(instance, nodes[chosen]), note


def has_convex_terms(decomposition: Decomposition, own: Array) -> bool:
    """Whether each term beyond the quadratic in one player's cost is convex in their variables."""
    owners = owners_of(decomposition.instance)[own]
    if decomposition.instance.costs is None or (owners != owners[:1]).any():
        return False
    terms = decomposition.costs.take(owners[:1])
    moving = np.isin(np.arange(decomposition.size), own)
    return Shapes(decomposition, moving, terms.nodes).are_all_convex(terms.nodes, terms.coefs)


@Derived
def quadratic_part(instance: Instance) -> Instance:
    """The game without the terms of its costs that are beyond the quadratic."""
    decomposition = decomposition_of(instance)
    assert decomposition is not None
    return without(instance, decomposition.original_costs.nodes)


@Derived
def without_plain_quadratics(instance: Instance) -> Instance | None:
    """The game without two kinds of quadratic terms that are monotone at sight.

    One is the square of an affine function that all pay alike, or that its one owner pays. The
    other is a product of affine functions of two players, which one pays and the other earns.
    """
    assert instance.costs is not None
    graph, roles = instance.space.graph, instance.roles
    nodes, paid = columns(separate(graph, instance.costs)[1].scale(roles.weights))
    if not len(nodes):
        return None
    sides = Forms.of(np.concatenate([graph["u"][nodes], graph["v"][nodes]]))
    owners = row_owners(graph, sides, instance.space.inputs, owners_of(instance)).sole
    (first, second), is_affine = owners.reshape(2, -1), graph.degrees(sides).reshape(2, -1) == 1
    one, other = (paid[np.arange(len(nodes)), np.maximum(who, 0)] for who in (first, second))
    least, most = (join.reduceat(paid.data, paid.indptr[:-1]) for join in (np.minimum, np.maximum))

    is_common = (np.diff(paid.indptr) == len(roles)) & (least > 0) & (most - least <= SAME * most)
    is_square = (graph["kind"][nodes] == KIND["pow"]) & (graph["value"][graph["v"][nodes]] == 2)
    is_square &= is_affine[0] & (is_common | ((first >= 0) & (one > 0)))
    is_transfer = (graph["kind"][nodes] == KIND["mul"]) & is_affine.all(axis=0)
    is_transfer &= (first >= 0) & (second >= 0) & (first != second)
    is_transfer &= np.abs(one + other) <= SAME * np.abs(one)
    return without(instance, nodes[fits]) if (fits := is_square | is_transfer).any() else None


def without(instance: Instance, nodes: Array) -> Instance:
    assert instance.costs is not None
    costs = separate(instance.space.graph, instance.costs)[1]  # affine terms leave J alone
    return with_costs(instance, select(costs, ~np.isin(costs.nodes, nodes)))


def with_costs(instance: Instance, costs: Forms) -> Instance:
    graph = instance.space.graph
    weighted = costs.scale(instance.roles.weights)
    forms = gradient(graph, weighted, instance.space.inputs, owners_of(instance))
    other = replace(instance, operator=Program(instance.space, forms), costs=costs, twin=None)
    return region_of.share(instance, other)


class CostTerms:
    """Takes out of a game's costs some of the user's expressions, each a sum of many nodes."""

    def __init__(self, instance: Instance, moving: Array) -> None:
        assert instance.costs is not None
        self._instance, self._reader = instance, Reader(instance.layout)
        self._costs = separate(instance.space.graph, instance.costs)[1].scale(
            instance.roles.weights
        )
        self._holding = _involved(instance, sparse.eye_array(len(moving), format="csr"), moving)
        self._taken = np.zeros(0, int)

    def read(self, expression: cp.Expression) -> Forms:
        instance, forms = self._instance, self._reader.read(expression, "a cost")
        return self._reader.bind(forms, instance.space, instance.layout, instance.values)

    def holders(self, forms: Forms) -> frozenset[int]:
        """The players whose moving variables these depend on."""
        space = self._instance.space
        return frozenset(self._holding[features_of(space, forms.nodes)].indices.tolist())

    def take(self, whole: Forms, signs: dict[int, float]) -> None:
        """Take it if these players' costs hold it with one positive factor, times their signs."""
        graph = self._instance.space.graph
        terms = separate(graph, whole)[1]
        paid = self._costs.take(np.array(list(signs), int)).matrix(
            np.arange(len(graph)), len(graph)
        )
        ratios = paid[:, terms.nodes].toarray() / np.outer(list(signs.values()), terms.coefs)
        is_alike = not ratios.size or (ratios.min() > 0 and np.ptp(ratios) <= SAME * ratios.max())
        # A node that two expressions share cannot count towards both.
        if is_alike and not np.isin(terms.nodes, self._taken).any():
            self._taken = np.concatenate([self._taken, terms.nodes])

    def rest(self) -> Instance | None:
        """The game without what was taken, or None if nothing was."""
        return without(self._instance, self._taken) if len(self._taken) else None


def without_matrix_atoms(instance: Instance, moving: Array) -> tuple[Instance, str] | None:
    """The game without its convex terms in -log_det, tr_inv and matrix_frac of affine arguments.

    The graph holds them as eliminations, in which their convexity can no longer be seen.
    """
    assert instance.costs is not None
    walked = trees.walk(instance.roles.expressions)
    atoms = [node for node in walked if _MATRIX_ATOMS.keys() & set(trees.kinds(node))]
    if not atoms:
        return None
    terms = CostTerms(instance, moving)
    for atom in atoms:
        sign = _MATRIX_ATOMS[type(atom).__name__]
        if any(instance.space.graph.degrees(terms.read(arg)).max() > 1 for arg in atom.args):
            continue
        if sign < 0 or is_semidefinite(instance, atom.args[-1], terms.read(atom.args[-1])):
            whole = terms.read(atom)
            if players := terms.holders(separate(instance.space.graph, whole)[1]):
                terms.take(whole, dict.fromkeys(players, sign))
    note = "The costs' terms in log_det, tr_inv and matrix_frac are convex potentials."
    return None if (rest := terms.rest()) is None else (rest, note)


# The sign under which each is convex. Only log_det is undefined off the definite matrices.
_MATRIX_ATOMS = {"log_det": -1.0, "tr_inv": 1.0, "MatrixFrac": 1.0}


def is_semidefinite(instance: Instance, matrix: cp.Expression, entries: Forms) -> bool:
    """Whether a matrix is semidefinite on X: by declaration, or as a nonnegative mix of such."""
    if matrix.is_psd():
        return True
    reader, graph = Reader(instance.layout), instance.space.graph
    for held in (r.constraint for r in instance.feasible.of_kind("conic")):
        if isinstance(held, cp.PSD) and held.shape == matrix.shape:
            forms = reader.read(held.args[0], "a constraint")
            gap = graph.inline(
                entries - reader.bind(forms, instance.space, instance.layout, instance.values)
            )
            constant = Jacobian(gap.offsets().reshape(matrix.shape))
            if gap.is_constant and Form(constant).is_semidefinite:
                return True
    size, (slopes, offset) = matrix.shape[0], linear_map(instance.space, entries)
    used, lower = np.unique(slopes.indices), instance.feasible.lower
    if not np.isfinite(lower[used]).all() or len(used) > 500:
        return False
    slopes = slopes[:, used].toarray()
    parts = [part.reshape((size, size)) for part in (offset + slopes @ lower[used], *slopes.T)]
    return all(Form(Jacobian(part)).is_semidefinite for part in parts)
