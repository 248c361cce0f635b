"""VI(X, F) as a system over a box and cones, with X's other constraints in multipliers.

With X = {x : b - A y in K, c(y) <= 0} for y = (x, auxiliaries), the unknown is z = (y, lam, nu) and

    G(z) = (F(x) + A' lam + c'(y)' nu,  b - A y,  -c(y)),    lam in K*,  nu >= 0.

G is monotone when F is. CVXPY supplies the conic form of what is neither linear nor smooth.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sparse

from vicon.arrays import EPS, Array, Matrix
from vicon.numeric.cones import Domain
from vicon.numeric.conic_form import ConicForm
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.jacobian import Jacobian, selection
from vicon.numeric.operators import Affine, Latest, Operator, Sum
from vicon.numeric.program import Program
from vicon.numeric.sets import ConvexSet
from vicon.symbolic.atoms import inner_product
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.derive import gradient
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import Graph
from vicon.symbolic.reader import Space

_DIFFERENCE_NOISE = 1e-10  # the relative error of a Jacobian from central differences

Part = tuple[float, Operator, Array]


@dataclass(frozen=True, eq=False)
class System:
    """VI(domain, operator). The first `size` entries of z are the user's variables."""

    operator: Operator
    domain: Domain
    size: int
    noise: float = EPS  # the relative error of the Jacobian
    typical: Array | float = 0.0  # the rows' sizes, where more is known than their terms show
    # The last units and energy that `engines.scaling` found, at rest and for a move.
    settled: Latest[tuple[Array, float]] = field(default_factory=Latest, init=False, repr=False)
    moving: Latest[tuple[Array, float]] = field(default_factory=Latest, init=False, repr=False)

    @property
    def is_black_box(self) -> bool:
        """Whether F is a function without a formula."""
        return self.noise > EPS

    def terms(self, z: Array) -> Array:
        """The size of each row's terms. A cone's entries are only as exact as its largest."""
        terms, domain = self.operator.magnitude(z), self.domain
        if domain.cones:
            terms = terms + self.operator.jacobian(z).absolute @ (domain.uniform(abs(z)) - abs(z))
        return domain.uniform(terms)

    def plus(self, weight: float, other: Operator) -> System:
        every = np.arange(len(self.domain.lower))
        total = Sum([(1.0, self.operator, every), (weight, other, every)], len(every))
        return replace(self, operator=total)


def _skew(matrix: Matrix) -> Matrix:
    """[[0, A'], [-A, 0]], in whichever storage multiplies faster."""
    count, primal = matrix.shape
    if (size := count + primal) ** 2 > max(4096, 10 * matrix.nnz):
        return sparse.block_array([[None, matrix.T], [-matrix, None]], format="csr")
    skew, block = np.zeros((size, size)), matrix.toarray()
    skew[:primal, primal:], skew[primal:, :primal] = block.T, -block
    return skew


def constraint_map(graph: Graph, rows: Forms, variables: Array, multipliers: Array) -> Forms:
    """(c'(y)' nu, -c(y)) for the rows c, where y and nu are these nodes of the graph."""
    lagrangian = inner_product(graph, Forms.of(multipliers), rows)
    return Forms.stack([gradient(graph, lagrangian, variables), -rows])


class KKTForm:
    """The part of G that comes from a feasible set, and the domain of z.

    With `box`, z's domain takes those bounds on x, and the set's tighter ones become rows.
    """

    def __init__(self, feasible: ConvexSet, box: tuple[Array, Array] | None = None) -> None:
        self.feasible, n, linear = feasible, feasible.size, feasible.linear
        lower, upper = box or (linear.lower, linear.upper)
        below, above = np.flatnonzero(linear.lower > lower), np.flatnonzero(linear.upper < upper)
        self._bounds = selection(np.concatenate([below, above]), n)
        self._bounds.data[: len(below)] = -1
        rows = sparse.vstack([linear.rows, self._bounds]) if self._bounds.nnz else linear.rows
        self._conic = conic = feasible.conic
        # An exponential or power cone becomes three new variables with smooth rows on them.
        triples = conic.exponentials + len(conic.powers)
        copied = np.arange(len(conic.rhs) - 3 * triples, len(conic.rhs))
        auxiliaries = conic.matrix.shape[1] - n
        matrix = rows
        if len(conic.rhs) or auxiliaries:
            padded = sparse.hstack([rows, sparse.csr_array((rows.shape[0], auxiliaries))])
            blocks = [[padded, None], [conic.matrix, selection(copied, len(conic.rhs)).T]]
            matrix = sparse.block_array(blocks, format="csr")
        rhs = np.concatenate([linear.rhs, -linear.lower[below], linear.upper[above], conic.rhs])
        count, primal = matrix.shape
        curved = len(feasible.smooth) + conic.exponentials + 2 * len(conic.powers)
        self.size, self.primal, self.curved = primal + count + curved, primal, curved
        self.is_polyhedral = not (curved or conic.cones)
        self.linear_rows = primal + np.arange(rows.shape[0])
        self.conic_rows = slice(primal + rows.shape[0], primal + count)
        self._smooth = primal + count + np.arange(len(feasible.smooth))

        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        low[:n], high[:n], low[primal + count :] = lower, upper, 0
        low[n : n + auxiliaries], high[n : n + auxiliaries] = conic.lower[n:], conic.upper[n:]
        low[self.linear_rows] = 0
        low[self.linear_rows[np.flatnonzero(linear.equal)]] = -np.inf
        start = primal + rows.shape[0] + conic.zeros
        low[start : (start := start + conic.orthant)] = 0
        cones = [(cone, slice(start, start := start + len(cone.identity))) for cone in conic.cones]
        triple = np.arange(n + auxiliaries, primal).reshape(-1, 3)
        low[triple[: conic.exponentials, 1:]] = low[triple[conic.exponentials :, :2]] = 0
        self._positive = triple[low[triple] == 0]
        self.domain = Domain(low, high, cones)

        self.matrix, self.rhs = matrix, rhs
        self.parts: list[Part] = [self.rows_part(matrix, rhs)] if count else []
        if curved:
            index = np.concatenate([np.arange(primal), np.arange(primal + count, self.size)])
            self.parts.append((1.0, self._curved(conic, triple, primal, curved), index))

    def rows_part(self, matrix: Matrix, rhs: Array) -> Part:
        """(A' lam, b - A y) over (y, lam)."""
        offset = np.concatenate([np.zeros(self.primal), rhs])
        return 1.0, Affine(Jacobian(_skew(matrix)), offset), np.arange(len(offset))

    def _curved(self, conic: ConicForm, triple: Array, primal: int, count: int) -> Program:
        """(c'(y)' nu, -c(y)) over (y, nu)."""
        space, own = Space(primal + count), self.feasible.space
        graph, x = space.graph, Forms.of(space.inputs[: self.feasible.size])
        rows = [own.graph.replay(self.feasible.smooth, graph, own.inputs, x)]
        r, s, t = (Forms.of(space.inputs[at]) for at in triple[: conic.exponentials].T)
        rows.append(r + graph.apply("rel_entr", s, t))
        r, s, t = (Forms.of(space.inputs[at]) for at in triple[conic.exponentials :].T)
        share = np.array(conic.powers)
        mean = graph.multiply(graph.power(r, share), graph.power(s, 1 - share))
        c = Forms.stack([*rows, t - mean, -t - mean])
        return Program(space, constraint_map(graph, c, *np.split(space.inputs, [primal])))

    def system(self, operator: Operator, noise: float = EPS) -> System:
        n = self.feasible.size
        if self.parts:
            operator = Sum([(1.0, operator, np.arange(n)), *self.parts], self.size)
        return System(operator, self.domain, n, noise)

    def extend(self, x: Array) -> Array:
        """A z for x, at which the constraints' part of G is defined."""
        z = np.concatenate([x, np.zeros(self.size - len(x))])
        z[self._positive] = 1.0
        if (lifted := self.feasible.epigraphs) is not None and len(x) == self.feasible.size:
            own = slice(len(x), len(lifted.linear.lower))
            z[own] = np.clip(lifted.auxiliaries(x), self.domain.lower[own], self.domain.upper[own])
        return z

    def extend_feasibly(self, x: Array) -> Array:
        """A z for a feasible x, whose auxiliaries meet their cones. It may take a conic solve."""
        z, conic = self.extend(x), self._conic
        y = np.concatenate([x, self.feasible.auxiliaries(x)])
        slack = conic.rhs - conic.matrix @ y
        primal = np.concatenate([y, slack[len(slack) - (self.primal - len(y)) :]])
        is_usable = np.isfinite(primal)
        is_usable[self._positive] &= primal[self._positive] > 0
        z[: self.primal] = np.where(is_usable, primal, z[: self.primal])
        return self.domain.project(z)

    def force(self, z: Array) -> Array:
        """The constraints' part of G in the rows of x."""
        return Sum(self.parts, self.size)(z)[: self.feasible.size]

    def duals(self, z: Array, leftover: Array) -> Iterator[tuple[Requirement, list[Any]]]:
        """Each constraint's dual values. `leftover` is G's rows of x, which the bounds take up."""
        feasible, rows, count = self.feasible, z[self.linear_rows], len(self.feasible.linear.rhs)
        linear = feasible.linear.duals(rows[:count], leftover - self._bounds.T @ rows[count:])
        for kind, values in (("linear", linear), ("smooth", z[self._smooth])):
            for requirement in feasible.of_kind(kind):
                own, values = np.split(values, [requirement.constraint.size])
                yield requirement, [own.reshape(requirement.constraint.shape, order="F")[()]]
        yield from zip(
            feasible.of_kind("conic"), self._conic.duals(z[self.conic_rows]), strict=True
        )


@Derived
def kkt_of(instance: Instance) -> KKTForm:
    return KKTForm(instance.feasible)


@Derived
def system_of(instance: Instance) -> System:
    exact = isinstance(instance.operator, Program)
    return kkt_of(instance).system(instance.operator, EPS if exact else _DIFFERENCE_NOISE)
