"""A normal form for graph expressions, in which equal terms cancel and powers merge.

A polynomial here is a sum of products of real powers of atoms. An atom is a node that is not
multiplied out: a feature, a function's value, or a sum under a power. Every atom's derivative is
SymPy's derivative of its kernel.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import scipy.sparse as sparse
import sympy as sp

from vicon.arrays import Array
from vicon.interrupts import checkpoint
from vicon.numeric import intervals
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.intervals import Interval
from vicon.proofs.bounds.decomposition import Decomposition, decomposition_of
from vicon.proofs.bounds.features import CLEARLY, NONE, SAME, SAME_EXPONENT
from vicon.proofs.budget import spend
from vicon.symbolic.derive import emit
from vicon.symbolic.expand import expand
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, KIND, LINEAR, VARIABLE
from vicon.symbolic.kernels import U, V, W
from vicon.tolerances import HUGE, TINY

Monomial = tuple[tuple[int, float], ...]  # (atom, exponent), by ascending atom
Poly = dict[Monomial, Any]  # the coefficients are all floats, or all fractions

_MOST_PRODUCTS = 3000  # of terms, in one multiplication
_MOST_TERMS = 40_000  # of a polynomial; one pass over them takes some tenths of a second
_MOST_WORK = 40_000  # products, beyond an allowance for each node of the model
_HIGHEST_EXPANDED = 12
_FRACTION_COST = 3  # of a product of exact terms, beside one of floats


class TooLarge(Exception):
    """A symbolic computation passed its budget."""


def collect(terms: Iterable[tuple[Monomial, float]]) -> Poly:
    """Add up terms. A float that cancels to rounding is zero; fractions stay exact."""
    sums: Poly = {}
    sizes: Poly = {}
    for monomial, coef in terms:
        sums[monomial] = sums.get(monomial, 0) + coef
        if not isinstance(coef, Fraction):
            sizes[monomial] = sizes.get(monomial, 0.0) + abs(coef)
    if not all(size == 0 or TINY < size < HUGE for size in sizes.values()):
        raise TooLarge
    return {m: c for m, c in sums.items() if c and (m not in sizes or abs(c) > SAME * sizes[m])}


def exact(poly: Poly) -> Poly:
    return {monomial: Fraction(coef) for monomial, coef in poly.items()}


def combine(*parts: tuple[Any, Poly]) -> Poly:
    """A linear combination."""
    return collect((m, weight * coef) for weight, poly in parts for m, coef in poly.items())


def atoms_of(polys: Iterable[Iterable[Monomial]]) -> list[int]:
    return sorted({atom for poly in polys for monomial in poly for atom, _ in monomial})


@Derived
def instance_algebra(instance: Instance) -> Algebra:
    decomposition = decomposition_of(instance)
    assert decomposition is not None
    return Algebra(decomposition)


def algebra_of(decomposition: Decomposition) -> Algebra:
    """The model's algebra, with a fresh budget."""
    algebra = instance_algebra(decomposition.instance)
    algebra.work = _MOST_WORK + 30 * len(decomposition.roots)
    return algebra


class Algebra:
    def __init__(self, decomposition: Decomposition) -> None:
        self.decomposition, self.graph, self.work = decomposition, decomposition.graph, 0
        self.sums: dict[int, Poly] = {}  # what the atoms that are sums stand for
        self._polys: dict[int, Poly] = {ONE: {(): 1.0}}
        self._by_pattern: dict[tuple[Monomial, ...], list[int]] = defaultdict(list)
        self._functions: dict[tuple[object, ...], int] = {}  # by kind and arguments
        self._gradients: dict[int, dict[int, Poly]] = {}
        self._features: dict[int, frozenset[int]] = {}
        self._exponents: dict[float, float] = {}
        self._ranges: dict[int, tuple[float, float]] = {}
        self._ranges_from = decomposition.node_bounds

    def exponent(self, p: float) -> float:
        """One number for exponents that differ by rounding, as p - 1 - 1 and p - 2 do."""
        if abs(p - round(p)) < SAME_EXPONENT:
            return float(round(p))
        known = self._exponents.setdefault(round(p, 10), p)
        return known if abs(known - p) < SAME_EXPONENT else p

    def merge(self, a: Monomial, b: Monomial) -> Monomial:
        if not a or not b:
            return a or b
        powers = dict(a)
        for atom, p in b:
            powers[atom] = self.exponent(powers[atom] + p) if atom in powers else p
        return tuple(sorted(item for item in powers.items() if item[1]))

    def times(self, a: Poly, b: Poly) -> Poly:
        self.work -= len(a) * len(b)
        most = _MOST_PRODUCTS if min(len(a), len(b)) > 1 else _MOST_TERMS
        if self.work < 0 or len(a) * len(b) > most:
            raise TooLarge
        is_exact = isinstance(next(iter(a.values()), 0), Fraction)
        spend(1 + len(a) * len(b) * (_FRACTION_COST if is_exact else 1))
        return collect((self.merge(m, n), c * d) for m, c in a.items() for n, d in b.items())

    def raised(self, poly: Poly, count: int) -> Poly:
        if count > _HIGHEST_EXPANDED:
            raise TooLarge
        return reduce(self.times, [poly] * count, {(): 1})

    def range(self, atom: int) -> tuple[float, float]:
        if self._ranges_from is not self.decomposition.node_bounds:
            self._ranges, self._ranges_from = {}, self.decomposition.node_bounds
        if atom not in self._ranges:
            low, high = self._ranges_from
            if atom >= len(low) or (low[atom], high[atom]) == (-np.inf, np.inf):
                low, high = self.decomposition.bounds(np.array([atom]))
            self._ranges[atom] = float(low[atom]), float(high[atom])
        return self._ranges[atom]

    def rows(self, forms: Forms) -> list[Poly]:
        self.nodes(np.unique(forms.nodes))
        return self._rows(forms)

    def _rows(self, forms: Forms) -> list[Poly]:
        pairs = zip(forms.coefs.tolist(), forms.nodes.tolist(), strict=True)
        parts, starts = [(coef, self._polys[node]) for coef, node in pairs], forms.starts.tolist()
        return [combine(*parts[a:b]) for a, b in zip(starts, starts[1:], strict=False)]

    def nodes(self, nodes: Array) -> list[Poly]:
        """Each node in normal form."""
        if any(node not in self._polys for node in nodes.tolist()):
            graph = self.graph
            used = graph.reachable(nodes)
            fields = (graph[field][used].tolist() for field in ("kind", "u", "v"))
            for node, kind, u, v in zip(used.tolist(), *fields, strict=True):
                if node not in self._polys:
                    checkpoint()
                    self._polys[node] = self._convert(node, kind, u, v)
        return [self._polys[node] for node in nodes.tolist()]

    def _convert(self, node: int, kind: int, u: int, v: int) -> Poly:
        if kind == VARIABLE:
            return {((node, 1.0),): 1.0}
        if kind == LINEAR:
            return self._rows(self.graph.definitions(np.array([node])))[0]
        if kind == KIND["mul"]:
            return self.times(self._factor(u, v), self._factor(v, u))
        if kind != KIND["pow"] or np.isnan(p := self.graph["value"][v]):
            key = (kind, *(frozenset(self._polys[arg].items()) for arg in (u, v)))
            return {((self._functions.setdefault(key, node), 1.0),): 1.0}
        p, base = self.exponent(float(p)), self._polys[u]
        if not base:
            raise TooLarge
        monomial, coef = next(iter(base.items()))
        plain = p % 1 == 0 or (coef > 0 and all(self.range(a)[0] >= 0 for a, _ in monomial))
        if len(base) > 1 or not plain:
            atom, coef = self._sum_atom(u, base, p)
            monomial = ((atom, 1.0),)
        powers = tuple((atom, self.exponent(q * p)) for atom, q in monomial)
        return collect([(powers, float(np.float64(coef) ** p))])

    def _factor(self, node: int, other: int) -> Poly:
        """A factor z - a stays whole if the other depends on z too, and z can be near a.

        Multiplied out in floats, (z - 100)(z - 101)(z - 102) has terms whose rounding hides what
        happens between the roots.
        """
        if (feature := self._cancelling(poly := self._polys[node])) == NONE:
            return poly
        repeated = any(feature in self.features(atom) for atom in atoms_of([self._polys[other]]))
        if not (repeated or self._has_close_root(poly)):
            return poly
        atom, ratio = self._sum_atom(node, poly, 1.0)
        return {((atom, 1.0),): ratio}

    def _cancelling(self, poly: Poly) -> int:
        """The feature z if this is a multiple of z - a and z comes near a; else NONE."""
        if len(poly) != 2 or () not in poly or not self.is_linear(monomial := max(poly)):
            return NONE
        ends = np.array(self.range(monomial[0][0])) * (-poly[monomial] / poly[()])
        return int(self.graph["u"][monomial[0][0]]) if ends.max() > 0.5 and ends.min() < 2 else NONE

    def _has_close_root(self, poly: Poly) -> bool:
        """Whether this is such a z - a, in a model that also has z - b with b near a."""
        if (feature := self._cancelling(poly)) == NONE:
            return False
        _, features, slopes, offsets = self.decomposition.affine_nodes
        ratios = (offsets / slopes)[features == feature] * (poly[max(poly)] / poly[()])
        return bool(((ratios > 0.5) & (ratios < 2) & (np.abs(ratios - 1) > SAME)).any())

    def _sum_atom(self, node: int, poly: Poly, p: float) -> tuple[int, float]:
        """An atom of which the sum is a multiple, and the factor."""
        twins, first = self._by_pattern[tuple(sorted(poly))], min(poly)
        for atom in twins[:50]:
            ratio = poly[first] / self.sums[atom][first]
            if (ratio > 0 or p % 1 == 0) and not combine((1, poly), (-ratio, self.sums[atom])):
                return atom, ratio
        twins.append(node)
        self.sums[node] = poly
        return node, 1.0

    def features(self, atom: int) -> frozenset[int]:
        if atom not in self._features:
            graph = self.graph
            used = graph.reachable(np.array([atom])) if graph["level"][atom] else np.array([atom])
            self._features[atom] = frozenset(
                graph["u"][used[graph["kind"][used] == VARIABLE]].tolist()
            )
        return self._features[atom]

    def is_feature(self, atom: int) -> bool:
        return bool(self.graph["kind"][atom] == VARIABLE)

    def is_linear(self, monomial: Monomial) -> bool:
        return len(monomial) == 1 and monomial[0][1] == 1 and self.is_feature(monomial[0][0])

    def gradient(self, poly: Poly) -> dict[int, Poly]:
        """The derivative in each feature."""
        parts: dict[int, list[tuple[float, Poly]]] = defaultdict(list)
        for monomial, coef in poly.items():
            for atom, p in monomial:
                rest = {self.merge(monomial, ((atom, -1.0),)): 1.0}
                for feature, inner in self._atom_gradient(atom).items():
                    parts[feature].append((coef * p, self.times(rest, inner)))
        return {feature: total for feature, found in parts.items() if (total := combine(*found))}

    def _atom_gradient(self, atom: int) -> dict[int, Poly]:
        if atom not in self._gradients:
            graph, at = self.graph, np.array([atom])
            kind = int(graph["kind"][atom])
            found: dict[int, Poly]
            if kind == VARIABLE:
                found = {int(graph["u"][atom]): {(): 1.0}}
            elif atom in self.sums and self.sums[atom] != {((atom, 1.0),): 1.0}:
                found = self.gradient(self.sums[atom])
            else:
                args, found = graph.arguments(kind, at), {}
                for arg, partial in zip(args, KERNEL_OF[kind].partials, strict=True):
                    if inner := self.gradient(self.nodes(arg)[0]):
                        (slope,) = self.rows(emit(graph, partial, {U: args[0], V: args[-1], W: at}))
                        for feature, poly in inner.items():
                            term = self.times(slope, poly)
                            found[feature] = combine((1, found.get(feature, {})), (1, term))
            self._gradients[atom] = found
        return self._gradients[atom]

    def substitute(self, poly: Poly, image: Callable[[int, float], Poly | None]) -> Poly:
        """Replace the whole part of each positive power p of an atom, where image(atom, p) says."""
        terms: list[tuple[Monomial, float]] = []
        for monomial, coef in poly.items():
            kept, factors = [], []
            for atom, p in monomial:
                if p >= 1 and (new := image(atom, p)) is not None:
                    factors.append(
                        self.raised(exact(new) if isinstance(coef, Fraction) else new, int(p))
                    )
                    p = self.exponent(p % 1)
                if p:
                    kept.append((atom, p))
            terms.extend(reduce(self.times, factors, {tuple(kept): coef}).items())
        return collect(terms)

    def opened(self, poly: Poly, highest: float = _HIGHEST_EXPANDED) -> Poly:
        """With the sums multiplied out, under whole powers up to `highest`."""
        rounds = not isinstance(next(iter(poly.values()), 0), Fraction)

        def image(atom: int, p: float) -> Poly | None:
            found = self.sums.get(atom) if p % 1 == 0 and p <= highest else None
            return None if found is None or (rounds and self._has_close_root(found)) else found

        return self.substitute(poly, image) if self.sums else poly

    def in_variables(self, poly: Poly, highest: float = _HIGHEST_EXPANDED) -> Poly:
        """With the features multiplied out as sums of x's entries, under powers up to `highest`."""
        directions, inputs = self.decomposition.directions, self.decomposition.space.inputs

        def image(atom: int, p: float) -> Poly | None:
            feature = int(self.graph["u"][atom])
            if p > highest or not self.is_feature(atom) or feature < self.decomposition.size:
                return None
            at = slice(*directions.indptr[feature : feature + 2])
            if at.stop - at.start > _MOST_TERMS:
                raise TooLarge
            pairs = zip(
                inputs[directions.indices[at]].tolist(), directions.data[at].tolist(), strict=True
            )
            return {((node, 1.0),): coef for node, coef in pairs}

        return self.substitute(poly, image)

    def forms(self, monomials: Sequence[Monomial]) -> Forms:
        """The monomials as graph nodes."""
        atoms, powers = _padded(monomials)
        factors = [self.graph.power(Forms.of(a), p) for a, p in zip(atoms, powers, strict=True)]
        return reduce(self.graph.multiply, factors)

    def bounds(self, polys: Sequence[Poly]) -> Interval:
        """Each polynomial's range over X, term by term."""
        table = Table(self, polys)
        ends = np.array([self.range(atom) for atom in table.atoms.tolist()])
        low, high = table(ends[:, :1], ends[:, 1:])
        return low[:, 0], high[:, 0]

    def majorant(self, monomial: Monomial) -> tuple[float, Monomial] | None:
        """A factor and a monomial whose product bounds this one's magnitude, if it holds a share.

        In a sum S of terms that are not negative, each term c t has t / S <= 1 / c. Intervals miss
        that when t is an exponential, which ranges over many orders of magnitude.
        """
        powers = dict(monomial)
        for total, q in monomial:
            terms = self.sums.get(total, {}) if q < 0 else {}
            if not all(
                c > 0 and all(self.range(a)[0] >= 0 for a, _ in m) for m, c in terms.items()
            ):
                continue
            for term, coef in terms.items():
                part = term[0][0] if len(term) == 1 and term[0][1] == 1 else ONE
                if (p := min(powers.get(part, 0.0), -q)) > 0 and self.is_exponential(part):
                    rest = self.merge(monomial, tuple(sorted([(part, -p), (total, p)])))
                    return float(np.float64(coef) ** -p) * (1 + SAME), rest
        return None

    def _terms_at(self, polys: Sequence[Poly], features: Array) -> list[Array]:
        monomials, matrix = coefficients(polys)
        atoms, powers = _padded(monomials)
        z = features[:, None]
        at = intervals.Enclosure(self.decomposition.space, atoms.ravel())(z, z)[0][:, 0]
        return np.split(
            matrix.data * (at[atoms] ** powers).prod(axis=0)[matrix.indices], matrix.indptr[1:-1]
        )

    def sizes(self, polys: Sequence[Poly], features: Array) -> Array:
        """The sum of the magnitudes of each polynomial's terms, at values of the features."""
        return np.array([np.abs(terms).sum() for terms in self._terms_at(polys, features)])

    def is_somewhere_positive(self, poly: Poly) -> bool:
        """Whether it is clearly positive at one point inside the features' ranges."""
        (terms,) = self._terms_at([poly], self.decomposition.inner_point)
        return bool(terms.sum() > CLEARLY * np.abs(terms).sum())

    def is_exponential(self, atom: int) -> bool:
        return bool(self.graph["kind"][atom] == KIND["exp"])

    def text(self, poly: Poly, name: str) -> str:
        """A polynomial in one feature, which goes by `name`."""
        monomials, matrix = coefficients([poly])
        inputs = dict.fromkeys(self.decomposition.space.inputs.tolist(), sp.Symbol(name))
        (found,) = expand(self.graph, self.forms(monomials).combine(matrix), inputs)
        return str(found.xreplace({t: sp.Float(f"{t:.4g}", 4) for t in found.atoms(sp.Float)}))


def _padded(monomials: Sequence[Monomial]) -> tuple[Array, Array]:
    """Arrays of atoms and of exponents, with a column for each monomial."""
    width = max([1, *map(len, monomials)])
    filled = [[*monomial, *[(ONE, 1.0)] * (width - len(monomial))] for monomial in monomials]
    table = np.array(filled, dtype=float).reshape((len(monomials), width, 2))
    return table[:, :, 0].T.astype(int), table[:, :, 1].T


def coefficients(polys: Sequence[Poly]) -> tuple[list[Monomial], sparse.csr_array]:
    """The distinct monomials, and a matrix with a row for each polynomial."""
    column: dict[Monomial, int] = {}
    places = [column.setdefault(monomial, len(column)) for poly in polys for monomial in poly]
    data = np.array([coef for poly in polys for coef in poly.values()], dtype=float)
    parts = (data, np.array(places, dtype=int), np.cumsum([0, *map(len, polys)]))
    return list(column), sparse.csr_array(parts, (len(polys), len(column)))


class Table:
    """Polynomials as arrays, to bound them over many boxes at once."""

    def __init__(self, algebra: Algebra, polys: Sequence[Poly]) -> None:
        monomials, matrix = coefficients(polys)
        majorants = {k: found for k, m in enumerate(monomials) if (found := algebra.majorant(m))}
        self._with_shares = np.array(list(majorants), int)
        self._factors = np.array([factor for factor, _ in majorants.values()])[:, None]
        atoms, self._powers = _padded([*monomials, *(rest for _, rest in majorants.values())])
        self.atoms, self.size = np.union1d(atoms, [ONE]), atoms.size + matrix.nnz
        self._places, self._sums = np.searchsorted(self.atoms, atoms), intervals.Sums(matrix)

    def __call__(self, low: Array, high: Array, logs: Interval | None = None) -> Interval:
        """From bounds on `atoms`, and perhaps on log |atoms|, with a column for each box."""
        factors = [
            intervals.power((low[at], high[at]), p[:, None])
            for at, p in zip(self._places, self._powers, strict=True)
        ]
        least, most = reduce(intervals.multiply, factors)
        if logs is not None:
            terms = [
                intervals.multiply((logs[0][at], logs[1][at]), (p[:, None],) * 2)
                for at, p in zip(self._places, self._powers, strict=True)
            ]
            least, most = intervals.capped((least, most), reduce(intervals.add, terms))
        if count := len(at := self._with_shares):
            cap = self._factors * np.maximum(-least[-count:], most[-count:])
            least[at], most[at] = np.clip(least[at], -cap, cap), np.clip(most[at], -cap, cap)
        return self._sums(least, most)
