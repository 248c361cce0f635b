"""Convex kinks, solved exactly through their epigraphs.

A kink max_j p_j(x) becomes a hidden variable t that its player owns, and the cost gains the term
sum_j y_j (p_j(x) - t). The prices y >= 0 belong to a hidden opponent, who maximises that term. At
an equilibrium t is the kink's value and y picks a subgradient. Each player has prices of their own,
so the pieces may hold rivals' variables, and need not be DCP. This is exact wherever the cost does
not fall as the kink rises.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.symbolic import trees
from vicon.symbolic.kink_rules import KINKS

_CONCAVE = ("minimum", "min")
_ELEMENTWISE = ("abs", "maximum", "minimum", "huber")
_MOST_BRANCHES = 256


def kink_of(node: Any) -> str | None:
    return next(filter(KINKS.__contains__, trees.kinds(node)), None)


def _is_smooth_power(node: Any) -> bool:
    """The square of a Euclidean norm, or a higher power."""
    if not (trees.is_a(node, cp.Power) and isinstance(node.args[0], cp.Pnorm)):
        return False
    return node.args[0].original_p == 2 and isinstance(node.p, cp.Constant) and node.p.value >= 2


def _is_kink(node: Any) -> bool:
    return kink_of(node) is not None and (not isinstance(node, cp.Pnorm) or node.original_p > 1)


class Survey:
    """By id, the nodes that vary and those that hold a kink. Costs that share terms share one."""

    def __init__(self) -> None:
        self._seen: dict[int, Any] = {}
        self.varies: set[int] = set()
        self.holds: set[int] = set()

    def finds_kinks(self, costs: list[cp.Expression]) -> bool:
        classes = set(map(type, trees.walk(costs)))
        if all(KINKS.keys().isdisjoint(trees.kinds_of(kind)) for kind in classes):
            return False
        self.add(costs)
        return not self.holds.isdisjoint(map(id, costs))

    def add(self, costs: list[cp.Expression]) -> None:
        for node in trees.walk(costs, lambda node: id(node) in self._seen):
            self._seen[id(node)] = node
            if trees.is_a(node, cp.Variable) or not self.varies.isdisjoint(map(id, node.args)):
                self.varies.add(id(node))
            inside = node.args[0].args if _is_smooth_power(node) else node.args
            kink = id(node) in self.varies and _is_kink(node)
            if kink or not self.holds.isdisjoint(map(id, inside)):
                self.holds.add(id(node))


class Kinks:
    """A walk over a cost's kinks, which knows how the cost moves with each.

    `visit(node, arguments, slope, additive)` returns a kink's replacement, or None to keep it.
    `slope` is 1 if the cost rises with the kink, -1 if it falls, and 0 if that is unknown.
    `additive` says that the cost is the kink times a constant, plus the rest.
    """

    def __init__(self, cost: cp.Expression, survey: Survey | None = None) -> None:
        self.cost, survey = cost, survey or Survey()
        survey.add([cost])
        self._holds, self._varies = survey.holds, survey.varies

    def __bool__(self) -> bool:
        return id(self.cost) in self._holds

    def rewrite(self, visit: Callable[[Any, list[Any], int, bool], Any]) -> cp.Expression:
        memo: dict[tuple[int, int, bool], cp.Expression] = {}

        def new(node: Any, slope: int, additive: bool) -> cp.Expression:
            if id(node) not in self._holds:
                return node
            if (key := (id(node), slope, additive)) not in memo:
                varying = [id(arg) in self._varies for arg in node.args]
                linear = additive and trees.is_linear_in(node, varying)
                args = [
                    new(arg, slope * self._direction(node, k), linear)
                    if id(arg) in self._holds
                    else arg
                    for k, arg in enumerate(node.args)
                ]
                found = visit(node, args, slope, additive) if _is_kink(node) else None
                same = all(a is b for a, b in zip(args, node.args, strict=True))
                memo[key] = (
                    found if found is not None else node if same else trees.rebuilt(node, args)
                )
            return memo[key]

        try:
            return new(self.cost, 1, True)
        except RecursionError:
            raise ModelError("a kink is nested too deeply in a cost. Vectorise it.") from None

    @staticmethod
    def _direction(node: Any, k: int) -> int:
        # CVXPY takes x**3 for nonnegative, and its directions rest on such signs.
        if "AddExpression" not in trees.kinds(node) and any(
            not trees.keeps_meaning(arg) and (arg.is_nonneg() or arg.is_nonpos())
            for arg in node.args
        ):
            unsigned = [
                cp.Variable(a.shape) if not trees.keeps_meaning(a) else a for a in node.args
            ]
            node = node.copy(unsigned)
        return 1 if node.is_incr(k) else -1 if node.is_decr(k) else 0


def bend(node: Any) -> int:
    """1 for a convex kink, and -1 for a concave one."""
    return -1 if kink_of(node) in _CONCAVE else 1


class Members(Protocol):
    """What an epigraph must know of the players whose costs it rewrites."""

    def __len__(self) -> int: ...

    def users(self, node: Any, slope: int, additive: bool) -> Array:
        """For each entry of a kink, the one member whose cost holds it, or a negative number."""

    def depends(self, expression: cp.Expression, members: Array, exactly: bool) -> Array:
        """Which entries may depend on the variables of the member who is given for each."""


class Epigraph:
    """A cost, or the vector of a group's costs, with its kinks replaced.

    Kinks that bend the wrong way stay as they are, and are listed in `wrong`.
    """

    def __init__(self, cost: cp.Expression, members: Members, survey: Survey) -> None:
        self.own: list[cp.Variable] = []
        self.prices: list[cp.Variable] = []
        self.holders: dict[int, Array] = {}  # by hidden variable: the member of each entry
        self.constraints: list[tuple[cp.Constraint, Array]] = []  # with the member of each row
        self.pieces: list[cp.Expression] = []  # the cost is convex if these and `rest` are
        self.wrong: list[tuple[cp.Expression, int]] = []
        self._terms: list[cp.Expression] = []
        self._members = members
        self._kink: Any = None  # the one that is being replaced,
        self._users = np.zeros((), int)  # and the member of each of its entries
        self.rest = Kinks(cost, survey).rewrite(self._replace)
        # The term sum_j y_j (p_j(x) - t), which the player pays to the hidden opponent.
        self.payment = sum(self._terms[1:], self._terms[0]) if self._terms else None

    def _replace(self, node: Any, args: list[Any], slope: int, additive: bool) -> Any:
        kind, users = kink_of(node), self._members.users(node, slope, additive)
        self._kink, self._users = node, users
        shape = node.shape if kind in _ELEMENTWISE else node.args[0].shape
        members, is_wrong = self._spread(shape), slope != bend(node)
        masks = [self._members.depends(arg, members, exactly=is_wrong) for arg in node.args]
        if not (mask := np.logical_or.reduce(masks)).any():
            # A term in rivals' variables alone is no concern of this player's.
            return cp.Constant(np.zeros(node.shape)) if additive else None
        if is_wrong:
            self.wrong.append((node, slope))
            return None
        if additive and (kind in _ELEMENTWISE or kind == "norm1") and not mask.all():
            args = [cp.multiply(1.0 * mask, arg) for arg in args]
        self._users = np.maximum(users, 0)
        return _REPLACEMENTS[str(kind)](self, node, *args)

    def _spread(self, shape: tuple[int, ...]) -> Array:
        """The member of each entry of an array that is shaped like the kink or its argument."""
        if shape == self._users.shape:
            return self._users
        return np.broadcast_to(self._users.reshape(_kept(self._kink), order="F"), shape)

    def _hidden(self, shape: tuple[int, ...], nonneg: bool, name: str) -> cp.Variable:
        variable = cp.Variable(shape, nonneg=nonneg, name=name)
        self.holders[variable.id] = self._spread(shape).ravel(order="F")
        return variable

    def variable(self, shape: tuple[int, ...], nonneg: bool = False) -> cp.Variable:
        self.own.append(self._hidden(shape, nonneg, "kink"))
        return self.own[-1]

    def price(self, shape: tuple[int, ...], nonneg: bool = True) -> cp.Variable:
        self.prices.append(self._hidden(shape, nonneg, "price"))
        return self.prices[-1]

    def payments(self, price: cp.Variable, amounts: cp.Expression) -> cp.Expression:
        """The sum of prices times amounts, for each member."""
        paid, count = cp.multiply(price, amounts), len(self._members)
        if count == 1:
            return cp.sum(paid)
        entries = (np.ones(price.size), (self.holders[price.id], np.arange(price.size)))
        return cp.Constant(sparse.csr_array(entries, (count, price.size))) @ cp.vec(paid, "F")

    def envelope(
        self, pieces: Sequence[Any], shape: tuple[int, ...], sign: int = 1, nonneg: bool = False
    ) -> cp.Variable:
        """A variable above all the pieces, or with sign -1 below them."""
        level = self.variable(shape, nonneg)
        for piece in pieces:
            if nonneg and sign > 0 and isinstance(piece, cp.Constant) and piece.is_nonpos():
                continue  # a second price for the same floor would leave both undetermined
            gap = piece - level if sign > 0 else level - piece
            self._terms.append(self.payments(self.price(gap.shape), gap))
            self.pieces.append(sign * piece)
        return level

    def absolute(self, u: cp.Expression) -> cp.Variable:
        return self.envelope([u, -u], u.shape, nonneg=True)

    def reduced(self, node: Any, pieces: Sequence[Any], nonneg: bool = False) -> cp.Expression:
        level = self.envelope(pieces, _kept(node), bend(node), nonneg)
        return cp.reshape(level, node.shape, order="F")

    def norm(self, node: Any, u: cp.Expression) -> cp.Expression:
        level, height = self.variable(node.shape, nonneg=True), self.price(node.shape)
        direction, p = self.price(u.shape, nonneg=False), node.original_p
        dual = cp.pnorm(direction, p / (p - 1), axis=node.axis, keepdims=node.keepdims)
        self.constraints.append((dual <= height, self.holders[height.id]))
        self._terms.append(self.payments(direction, u) - self.payments(height, level))
        self.pieces += [u, -u]
        return level

    def huber(self, node: Any, u: cp.Expression) -> cp.Expression:
        inner = self.variable(u.shape)
        return inner**2 + 2 * cp.multiply(node.M, self.absolute(u - inner))

    def sum_largest(self, node: Any, u: cp.Expression) -> cp.Expression:
        threshold = self.variable(_kept(node))
        excess = self.envelope([u - threshold], u.shape, nonneg=True)
        return node.k * cp.reshape(threshold, node.shape, order="F") + _sum_like(node, excess)


def _kept(node: Any) -> tuple[int, ...]:
    """A reduction's shape with the reduced axes kept, to broadcast against its argument."""
    return (
        ()
        if node.axis is None
        else np.empty(node.args[0].shape).sum(node.axis, keepdims=True).shape
    )


def _sum_like(node: Any, u: cp.Expression) -> cp.Expression:
    return cp.sum(u, axis=node.axis, keepdims=node.keepdims) if u.shape else u


def _has_floor(args: Sequence[Any]) -> bool:
    return any(trees.keeps_meaning(arg) and arg.is_nonneg() for arg in args)


_REPLACEMENTS: dict[str, Callable[..., cp.Expression]] = {
    "abs": lambda e, node, u: e.absolute(u),
    "maximum": lambda e, node, *args: e.envelope(args, node.shape, nonneg=_has_floor(args)),
    "minimum": lambda e, node, *args: e.envelope(
        args, node.shape, -1, all(_has_floor([a]) for a in args)
    ),
    "max": lambda e, node, u: e.reduced(node, [u], _has_floor([u])),
    "min": lambda e, node, u: e.reduced(node, [u], _has_floor([u])),
    "norm1": lambda e, node, u: _sum_like(node, e.absolute(u)),
    "norm_inf": lambda e, node, u: e.reduced(node, [u, -u], nonneg=True),
    "Pnorm": Epigraph.norm,
    "huber": Epigraph.huber,
    "sum_largest": Epigraph.sum_largest,
}


def branches(cost: cp.Expression) -> list[cp.Expression] | None:
    """Costs whose pointwise least is this one, by choosing a piece of each kink that bends down.

    None if there is no such kink, or if the choices are too many.
    """
    choices: dict[int, list[cp.Expression]] = {}

    def survey(node: Any, args: list[Any], slope: int, additive: bool) -> None:
        if additive and slope == -bend(node) and (found := _choices(node)) is not None:
            choices[id(node)] = found

    kinks = Kinks(cost)
    kinks.rewrite(survey)
    if not choices or np.prod([float(len(found)) for found in choices.values()]) > _MOST_BRANCHES:
        return None

    def branch(picked: dict[int, cp.Expression]) -> cp.Expression:
        return kinks.rewrite(
            lambda node, args, slope, additive: (
                picked.get(id(node)) if additive and slope == -bend(node) else None
            )
        )

    picks = itertools.product(*choices.values())
    return [branch(dict(zip(choices, pick, strict=True))) for pick in picks]


def _choices(node: Any) -> list[cp.Expression] | None:
    """Every way to take one piece in each entry of a kink."""
    kind, u = kink_of(node), node.args[0]
    if kind in ("abs", "norm1", "maximum", "minimum"):
        pieces = node.args if kind in ("maximum", "minimum") else [u, -u]
        shape = np.broadcast_shapes(*(piece.shape for piece in pieces))
        if len(pieces) ** min(size := int(np.prod(shape)), _MOST_BRANCHES) > _MOST_BRANCHES:
            return None
        found = []
        for pick in itertools.product(range(len(pieces)), repeat=size):
            masks = [1.0 * (np.reshape(pick, shape) == k) for k in range(len(pieces))]
            mixed = cp.sum([cp.multiply(*pair) for pair in zip(masks, pieces, strict=True)])
            found.append(_sum_like(node, mixed) if kind == "norm1" else mixed)
        return found
    if kind in ("Pnorm", "huber") or node.size > 1:
        return None
    entries = cp.vec(cp.hstack([cp.vec(u, "F"), -cp.vec(u, "F")]) if kind == "norm_inf" else u, "F")
    count = min(node.k, entries.size) if kind == "sum_largest" else 1
    whole, weights = int(count), []
    for chosen in itertools.combinations(range(entries.size), whole):
        # A fractional count also takes that share of one more entry.
        for extra in [None] if count == whole else set(range(entries.size)) - set(chosen):
            weights.append(np.bincount(chosen, minlength=entries.size).astype(float))
            if extra is not None:
                weights[-1][extra] = count - whole
        if len(weights) > _MOST_BRANCHES:
            return None
    return [cp.reshape(row @ entries, node.shape, order="F") for row in weights]
