"""Terms g(s(x)) * h(x) of an operator, in which h is a multiple c of the gradient of s.

They are the gradient of c G(s), where G' = g, and so are monotone if that is convex. Softmax,
x / sqrt(1 + |x|²) and x exp(|x|²) are of this kind.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from functools import reduce

import numpy as np

from vicon.display.formulas import marked
from vicon.proofs.bounds.algebra import Algebra, Poly, algebra_of, combine
from vicon.proofs.bounds.features import SEVERAL, select, sole_feature
from vicon.proofs.bounds.shapes import Shapes
from vicon.proofs.lower_bound import LowerBound
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KIND, LINEAR, Graph

_MOST_GROUPS = 200
_MOST_NODES = 20_000


def apply(bound: LowerBound) -> None:
    decomposition, graph, terms = bound.decomposition, bound.decomposition.graph, bound.terms
    if len(nodes := np.unique(terms.nodes)) > _MOST_NODES:
        return
    coupled = sole_feature(decomposition.space, nodes) == SEVERAL
    factors = {node: _factors(graph, node) for node in nodes[coupled[nodes]].tolist()}
    uses = Counter(factor for found in factors.values() for factor in found if coupled[factor])
    groups: dict[int, list[int]] = defaultdict(list)
    for node, found in factors.items():
        if shared := [factor for factor in found if coupled[factor]]:
            groups[max(shared, key=lambda factor: (uses[factor], factor))].append(node)
    proved = 0
    for outer, members in groups.items() if len(groups) <= _MOST_GROUPS else ():
        algebra, part = algebra_of(decomposition), select(terms, np.isin(terms.nodes, members))
        rows: dict[int, list[tuple[float, Poly]]] = defaultdict(list)
        for row, node, coef in zip(
            part.rows.tolist(), part.nodes.tolist(), part.coefs.tolist(), strict=True
        ):
            rest = list(factors[node])
            rest.remove(outer)
            rows[row].append(
                (coef, reduce(algebra.times, algebra.nodes(np.array(rest, int)), {(): 1.0}))
            )
        if not _add_bound(
            bound, algebra, outer, {row: combine(*found) for row, found in rows.items()}
        ):
            break
        bound.terms = select(bound.terms, ~np.isin(bound.terms.nodes, members))
        proved += 1
    if proved:
        bound.notes.append(
            marked(
                "F has terms $g(s(x)) grad s(x)$, the gradient of $G(s(x))$ for $G' = g$, and that "
                "function is convex by the rules of composition."
            )
        )


def _factors(graph: Graph, node: int) -> list[int]:
    found, stack = [], [node]
    while stack:
        if graph["kind"][node := stack.pop()] == KIND["mul"]:
            stack += [int(graph["u"][node]), int(graph["v"][node])]
        else:
            found.append(node)
    return found


def _add_bound(bound: LowerBound, algebra: Algebra, outer: int, cofactors: dict[int, Poly]) -> bool:
    decomposition, graph = bound.decomposition, bound.decomposition.graph
    kind, inner, p = graph["kind"][outer], int(graph["u"][outer]), 1.0
    if kind == KIND["pow"]:
        p = float(graph["value"][graph["v"][outer]])
    elif kind == LINEAR:
        inner = outer
    elif kind != KIND["exp"]:
        return False
    cofactors = {row: _plain(algebra, poly) for row, poly in cofactors.items()}
    if not (scale := _ratio(bound, algebra, inner, cofactors)):
        return False
    s = Forms.of(np.array([inner]))
    if kind == KIND["exp"]:
        potential = graph.apply("exp", s)
    elif p == -1:
        potential = graph.apply("log", s)
        if algebra.range(inner)[0] < 0:
            return False
    else:
        potential = graph.power(s, p + 1).scale(1 / (p + 1))
    shapes = Shapes(decomposition, bound.subspace.moving, np.append(potential.nodes, inner))
    if not shapes.are_convex(potential.nodes, scale * potential.coefs).all():
        return False
    # With g rising, the Hessian is at least g's least value times that of c s.
    floor, rising = algebra.range(outer)[0], p == 1 or (p > 0 and algebra.range(inner)[0] >= 0)
    if rising and scale > 0 and floor > 0 and shapes.are_convex(s.nodes, s.coefs).all():
        _add_if_affine(bound, algebra, cofactors, floor)
    return True


def _add_if_affine(
    bound: LowerBound, algebra: Algebra, cofactors: dict[int, Poly], floor: float
) -> None:
    terms = [(row, m, coef) for row, poly in cofactors.items() for m, coef in poly.items() if m]
    if terms and all(algebra.is_linear(m) for _, m, _ in terms):
        rows, monomials, coefs = zip(*terms, strict=True)
        variables = [min(algebra.features(monomial[0][0])) for monomial in monomials]
        bound.add_on_axes(np.array(rows), np.array(variables), floor * np.array(coefs))


def _plain(algebra: Algebra, poly: Poly) -> Poly:
    return algebra.in_variables(algebra.opened(poly, highest=1), highest=1)


def _ratio(bound: LowerBound, algebra: Algebra, inner: int, cofactors: dict[int, Poly]) -> float:
    """The c for which the cofactors are c times the gradient of a node; 0 if there is none."""
    directions, moving = bound.decomposition.directions, bound.subspace.moving
    parts: dict[int, list[tuple[float, Poly]]] = defaultdict(list)
    for feature, slope in algebra.gradient(algebra.nodes(np.array([inner]))[0]).items():
        at = slice(*directions.indptr[feature : feature + 2])
        for row, coef in zip(
            directions.indices[at].tolist(), directions.data[at].tolist(), strict=True
        ):
            if moving[row]:
                parts[row].append((coef, slope))
    slopes = {row: _plain(algebra, combine(*found)) for row, found in parts.items()}
    pairs = ((row, monomial) for row, poly in slopes.items() for monomial in poly)
    if (first := next(pairs, None)) is None:
        return 0.0
    row, monomial = first
    scale = cofactors.get(row, {}).get(monomial, 0.0) / slopes[row][monomial]
    rows = slopes.keys() | cofactors.keys()
    differs = any(combine((1, cofactors.get(k, {})), (-scale, slopes.get(k, {}))) for k in rows)
    return 0.0 if differs else scale
