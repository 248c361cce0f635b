"""Terms a' S a of a game's costs, in which the matrix S is a variable and semidefinite on X.

With a and S affine in x, such a term is convex in a and linear in S. If those who move a all pay it
and those who move S all earn it, it is a saddle function, and its pseudo-gradient is monotone. The
worst variance of a portfolio is of this kind. The graph holds it as many products, none of them
convex, so it is recognised in the user's expressions.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import matmul

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.display.formulas import marked
from vicon.numeric.instance import Instance
from vicon.proofs.bounds.features import parallel
from vicon.proofs.rules.potentials import CostTerms, is_semidefinite
from vicon.symbolic import trees

NOTE = marked(
    "Terms $aᵀSa$ of the costs, with a semidefinite variable $S$, are convex in $a$ for those who "
    "pay them and linear in $S$ for those who earn them. So they are monotone."
)


def remainder(instance: Instance, own: Array | None) -> Instance | None:
    """The game without such terms, or None if it has none. `own` lists the entries that move."""
    if instance.costs is None or not (forms := list(_quadratic_forms(instance))):
        return None
    every = np.arange(instance.feasible.size)
    terms = CostTerms(instance, np.isin(every, every if own is None else own))
    for whole, left, matrix, right in forms:
        sides, entries = (terms.read(left), terms.read(right)), terms.read(matrix)
        if any(instance.space.graph.degrees(own).max() > 1 for own in (*sides, entries)):
            continue
        # Each side as one row, so that a factor between them shows.
        width = len(instance.space.graph)
        rows = [side.matrix(np.arange(width), width).reshape((1, -1)) for side in sides]
        first, factor = parallel(sparse.vstack(rows, format="csr"))
        if first[1] != 0 or not is_semidefinite(instance, matrix, entries):
            continue
        payers, earners = terms.holders(sides[0]), terms.holders(entries)
        sign = float(np.sign(factor[1]))
        if not payers & earners:
            signs = dict.fromkeys(payers, sign) | dict.fromkeys(earners, -sign)
            terms.take(terms.read(whole), signs if payers else {})
    return terms.rest()


def _quadratic_forms(instance: Instance) -> Iterator[tuple[cp.Expression, ...]]:
    """Each scalar product left @ S @ right with variables in all three, however it is bracketed."""
    if not any(isinstance(r.constraint, cp.PSD) for r in instance.feasible.of_kind("conic")):
        return
    for node in trees.walk(instance.roles.expressions):
        factors = _factors(node) if node.size == 1 else []
        for k, matrix in enumerate(factors[1:-1], 1):
            if matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] and not matrix.is_constant():
                left = reduce(matmul, factors[:k])
                right = reduce(lambda product, each: each @ product, factors[:k:-1])
                if left.size == right.size == matrix.shape[0]:
                    yield node, left, matrix, right


def _factors(node: cp.Expression) -> list[cp.Expression]:
    is_product = trees.kinds(node)[:1] == ("MulExpression",) and all(a.ndim for a in node.args)
    return [factor for arg in node.args for factor in _factors(arg)] if is_product else [node]
