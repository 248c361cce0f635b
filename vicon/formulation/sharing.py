"""A copy of a shared kink for each player of a population, without a loop over them.

In `costs + cp.pos(total - cap)` the kink is one number that CVXPY broadcasts to all players. Moving
the broadcast inside, to `cp.pos(total - cap, repeated n times)`, gives each player an entry of
their own. Terms that this does not cover stay as they are, and are later taken player by player.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp

from vicon.formulation.kinks import Survey
from vicon.symbolic import trees

_ENTRYWISE = {"Elementwise", "AddExpression", "NegExpression", "multiply", "DivExpression"}
_REDUCTIONS = {"Sum": cp.sum, "max": cp.max, "min": cp.min, "norm1": cp.norm1}


class _NotCovered(Exception):
    pass


def with_own_kinks(costs: cp.Expression, survey: Survey) -> cp.Expression:
    """The same vector of costs, with the kinks that it broadcasts repeated for each entry."""
    count = costs.size

    def rows(node: Any, shape: tuple[int, ...]) -> cp.Expression:
        """The node, broadcast to a scalar's or a vector's shape, once for each player."""
        kinds = trees.kinds(node)
        if id(node) not in survey.holds:
            return cp.broadcast_to(node, (count, *shape))
        if "Promote" in kinds or node.shape != shape:
            inner = node.args[0] if "Promote" in kinds else node
            if inner.shape or len(shape) != 1:
                raise _NotCovered
            return cp.broadcast_to(rows(inner, ())[:, None], (count, *shape))
        if not _ENTRYWISE.isdisjoint(kinds):
            return node.copy([rows(arg, shape) for arg in node.args])
        if shape or any(arg.ndim != 1 for arg in node.args):
            raise _NotCovered
        args = [rows(arg, arg.shape) for arg in node.args]
        if type(node) is cp.MulExpression:
            return cp.sum(cp.multiply(*args), axis=1)
        if "Pnorm" in kinds and node.original_p == 2:
            return cp.norm(args[0], 2, axis=1)
        if kinds[0] not in _REDUCTIONS:
            raise _NotCovered
        return _REDUCTIONS[kinds[0]](args[0], axis=1)

    def replace(node: Any) -> cp.Expression | None:
        if id(node) not in survey.holds:
            return node
        try:
            if node.shape == (count,) and "Promote" in trees.kinds(node):
                return rows(node.args[0], ())
            if node.shape == (count,) and type(node) is cp.MulExpression:
                matrix, vector = node.args
                if vector.ndim == 1 and id(vector) in survey.holds and trees.variables([matrix]):
                    return cp.sum(cp.multiply(matrix, rows(vector, vector.shape)), axis=1)
        except (_NotCovered, RecursionError):
            pass
        return None

    return trees.substitute([costs], replace)[0]
