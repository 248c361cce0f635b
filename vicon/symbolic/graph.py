"""The expression graph: inputs, linear nodes and kernels, each stored once.

An expression is a `Forms`: linear combinations of nodes. Every operation takes and returns whole
vectors. A node's level exceeds its arguments', so one level of one kind is one array operation.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vicon.arrays import Array
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.kernels import KERNELS, Kernel

CONSTANT, VARIABLE, PARAMETER, LINEAR = range(4)
KERNEL_OF: dict[int, Kernel] = dict(enumerate(KERNELS.values(), LINEAR + 1))
KIND = {kernel.name: kind for kind, kernel in KERNEL_OF.items()}

# A longer sum becomes a node of its own, so that n uses of a sum of n terms cost n, not n².
_LONG = 16

_NODE = np.dtype(
    [("kind", int), ("level", int), ("u", int), ("v", int), ("varies", bool), ("value", float)]
)


class Graph:
    """Nodes in a table, whose fields are:

    kind: one of the four above, or a key of `KERNEL_OF`.
    u, v: a kernel's arguments. For an input, u is its position among the inputs of its kind.
    varies: whether the node depends on a variable.
    value: the number that the node stands for, or NaN if it is not a plain number.
    """

    def __init__(self) -> None:
        self._table = np.zeros(64, _NODE)
        self._table[ONE]["value"] = 1.0
        self._size = 1
        self._known: dict[tuple[object, ...], int] = {}
        self._definitions: dict[int, tuple[Array, Array]] = {}
        self._inputs = {VARIABLE: 0, PARAMETER: 0}

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, field: str) -> Array:
        return self._table[field][: self._size]

    def _reserve(self, count: int) -> Array:
        self._size += count
        if self._size > len(self._table):
            self._table = np.concatenate([self._table, np.zeros(self._size, _NODE)])
        return self._table[self._size - count : self._size]

    def inputs(self, kind: int, count: int) -> Array:
        """New input nodes."""
        new = self._reserve(count)
        new["kind"], new["varies"], new["value"] = kind, kind == VARIABLE, np.nan
        new["u"] = self._inputs[kind] + np.arange(count)
        self._inputs[kind] += count
        return np.arange(self._size - count, self._size)

    def definitions(self, nodes: Array) -> Forms:
        """What linear nodes stand for."""
        rows = [self._definitions[node] for node in nodes.tolist()]
        return Forms(
            np.cumsum([0, *(len(row[0]) for row in rows)]),
            np.concatenate([np.zeros(0, int), *(row[0] for row in rows)]),
            np.concatenate([np.zeros(0), *(row[1] for row in rows)]),
        )

    def _linear(self, nodes: Array, coefs: Array) -> int:
        node = self._known.setdefault((nodes.tobytes(), coefs.tobytes()), self._size)
        if node == self._size:
            level, varies = self["level"][nodes].max(initial=0) + 1, self["varies"][nodes].any()
            value = np.nan if nodes.any() else coefs.sum()
            self._reserve(1)[0] = (LINEAR, level, 0, 0, varies, value)
            self._definitions[node] = (nodes, coefs)
        return node

    def _intern(self, forms: Forms, rows: Array) -> list[int]:
        bounds = zip(forms.starts[rows].tolist(), forms.starts[rows + 1].tolist(), strict=True)
        return [self._linear(forms.nodes[a:b], forms.coefs[a:b]) for a, b in bounds]

    def factor(self, forms: Forms) -> tuple[Array, Array]:
        """Each row as one node times a number. A constant is a multiple of `ONE`."""
        counts = forms.counts
        nodes, coefs = np.full(len(forms), ONE), (counts > 0).astype(float)
        single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        nodes[single] = forms.nodes[forms.starts[single]]
        coefs[single] = forms.coefs[forms.starts[single]]
        nodes[several] = self._intern(forms, several)
        return nodes, coefs

    def _absorb(self, nodes: Array, coefs: Array) -> Array:
        """Nodes for the multiples coefs * nodes."""
        result = nodes.copy()
        rows = np.flatnonzero(coefs != 1)
        if len(rows):
            pairs = nodes[rows].astype(complex)
            pairs.imag = coefs[rows]  # 1j * inf has the real part NaN
            keys, inverse = np.unique(pairs, return_inverse=True, equal_nan=False)
            forms = Forms.of(keys.real.astype(int), keys.imag)
            result[rows] = np.array(self._intern(forms, np.arange(len(keys))))[inverse]
        return result

    def shorten(self, forms: Forms) -> Forms:
        """The same values, with each long row replaced by one node."""
        long = forms.counts > _LONG
        if not long.any():
            return forms
        rows, short = np.flatnonzero(long), np.flatnonzero(~long)
        parts = Forms.stack([Forms.of(np.array(self._intern(forms, rows))), forms.take(short)])
        return parts.group(np.concatenate([rows, short]), len(forms))

    def _kernels(self, name: str, u: Array, v: Array) -> Array:
        kind, known, first = KIND[name], self._known, self._size
        nodes: list[int] = []
        fresh: list[int] = []
        for row, pair in enumerate(zip(u.tolist(), v.tolist(), strict=True)):
            nodes.append(known.setdefault((kind, *pair), first + len(fresh)))
            if nodes[-1] == first + len(fresh):
                fresh.append(row)
        u, v = u[fresh], v[fresh]
        new = self._reserve(len(fresh))
        new["kind"], new["u"], new["v"], new["value"] = kind, u, v, np.nan
        new["level"] = np.maximum(self["level"][u], self["level"][v]) + 1
        new["varies"] = self["varies"][u] | self["varies"][v]
        return np.array(nodes, dtype=int)

    def apply(self, name: str, *args: Forms) -> Forms:
        """A kernel, entry by entry. Numbers are folded, and powers of one base are merged."""
        factors = [self.factor(arg) for arg in args]
        with np.errstate(all="ignore"):
            if name == "mul":
                return Forms.of(*self._multiply(*factors[0], *factors[1]))
            if name == "pow":
                return Forms.of(*self._power(*factors[0], *factors[1]))
            return Forms.of(*self._fold(name, factors))

    def multiply(self, left: Forms, right: Forms) -> Forms:
        if left.is_constant:
            return right.scale(left.offsets())
        if right.is_constant:
            return left.scale(right.offsets())
        return self.apply("mul", left, right)

    def power(self, base: Forms, exponent: Array | float) -> Forms:
        return self.apply("pow", base, Forms.constant(np.broadcast_to(exponent, len(base))))

    def _fold(self, name: str, factors: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        live = np.logical_or.reduce([nodes != ONE for nodes, _ in factors])
        coefs = np.where(live, 1.0, KERNELS[name].numeric(*(coefs for _, coefs in factors)))
        args = [self._absorb(nodes[live], scales[live]) for nodes, scales in factors]
        nodes = np.full(len(live), ONE)
        nodes[live] = self._kernels(name, args[0], args[-1])
        return nodes, coefs

    def _monomials(self, nodes: Array) -> tuple[Array, Array]:
        """Each node as a base and a numeric exponent."""
        exponents = self["value"][self["v"][nodes]]
        is_power = (self["kind"][nodes] == KIND["pow"]) & ~np.isnan(exponents)
        return np.where(is_power, self["u"][nodes], nodes), np.where(is_power, exponents, 1.0)

    def _power(self, u: Array, a: Array, v: Array, p: Array) -> tuple[Array, Array]:
        """(a u) ** (p v)"""
        numeric, whole = v == ONE, p == np.round(p)
        outside = a**p
        split = numeric & (u != ONE) & (whole | (a > 0)) & (np.abs(np.log(np.abs(outside))) < 300)
        a, outside = np.where(split, 1.0, a), np.where(split, outside, 1.0)
        # (x**2)**0.5 is not x, but every other power of a power is a power.
        base, inner = self._monomials(u)
        merge = split & (whole | (inner % 2 != 0))
        u, p = np.where(merge, base, u), np.where(merge, p * inner, p)
        nodes, coefs = np.where(p == 0, ONE, u), np.where(p == 0, 1.0, a)
        rest = ~(numeric & ((p == 0) | (p == 1)))
        nodes[rest], coefs[rest] = self._fold("pow", [(u[rest], a[rest]), (v[rest], p[rest])])
        return nodes, coefs * outside

    def _multiply(self, u: Array, a: Array, v: Array, b: Array) -> tuple[Array, Array]:
        """(a u) * (b v). Merging x * x**-0.5 gives the product its value at x = 0."""
        nodes, coefs = np.maximum(u, v), np.where((a == 0) | (b == 0), 0.0, a * b)
        (left, p), (right, q) = self._monomials(u), self._monomials(v)
        live = (u != ONE) & (v != ONE)
        same, other = live & (left == right), live & (left != right)
        nodes[other] = self._kernels("mul", np.minimum(u, v)[other], nodes[other])
        if count := int(same.sum()):
            ones = np.ones(count)
            nodes[same] = self._power(left[same], ones, np.full(count, ONE), (p + q)[same])[0]
        return nodes, coefs

    def reachable(self, roots: Array) -> Array:
        """The roots and all that they depend on, in ascending order."""
        seen = np.zeros(len(self), bool)
        front = roots
        while len(front := np.unique(front[~seen[front]])):
            seen[front] = True
            kinds = self["kind"][front]
            kernels = front[kinds > LINEAR]
            children = self.definitions(front[kinds == LINEAR]).nodes
            front = np.concatenate([children, self["u"][kernels], self["v"][kernels]])
        return np.flatnonzero(seen)

    def layers(self, roots: Array) -> Iterator[tuple[int, Array]]:
        """The computed nodes behind the roots as (kind, nodes), arguments first."""
        nodes = self.reachable(roots)
        nodes = nodes[self["kind"][nodes] >= LINEAR]
        keys = self["level"][nodes] * 64 + self["kind"][nodes]
        order = np.argsort(keys, kind="stable")
        for group in np.split(nodes[order], np.flatnonzero(np.diff(keys[order])) + 1):
            if len(group):
                yield int(self["kind"][group[0]]), group

    def arguments(self, kind: int, nodes: Array) -> list[Array]:
        return [self[field][nodes] for field in "uv"[: KERNEL_OF[kind].arity]]

    def inline(self, forms: Forms) -> Forms:
        """The same values, with the linear nodes at the top written out."""
        while (linear := self["kind"][forms.nodes] == LINEAR).any():
            nodes, columns = np.unique(forms.nodes[linear], return_inverse=True)
            rows, size = forms.rows, len(forms)
            weights = Forms.collect(rows[linear], columns, forms.coefs[linear], size)
            inner = self.definitions(nodes).combine(
                weights.matrix(np.arange(len(nodes)), len(nodes))
            )
            rest = Forms.collect(rows[~linear], forms.nodes[~linear], forms.coefs[~linear], size)
            forms = inner + rest
        return forms

    def depends(self, forms: Forms, variables: Array) -> Array:
        """Which rows depend on any of these variable nodes."""
        others = np.setdiff1d(np.flatnonzero(self["kind"] == VARIABLE), variables)
        return self.degrees(forms, others) > 0

    def degrees(self, forms: Forms, frozen: Array | None = None) -> Array:
        """Each row's degree as a polynomial, or inf. Frozen nodes count as constants."""
        live = self["varies"].copy()
        if frozen is not None:
            live[frozen] = False
        degree = 1.0 * (live & (self["kind"] == VARIABLE))

        def highest(rows: Forms) -> Array:
            result = np.zeros(len(rows))
            np.maximum.at(result, rows.rows, degree[rows.nodes])
            return result

        for kind, nodes in self.layers(forms.nodes):
            u, v = self["u"][nodes], self["v"][nodes]
            if kind == LINEAR:
                found = highest(self.definitions(nodes))
            elif kind == KIND["mul"]:
                found = degree[u] + degree[v]
            else:
                p = self["value"][v]
                whole = (kind == KIND["pow"]) & (p > 0) & (p == np.round(p))
                found = np.where(whole, degree[u] * np.where(whole, p, 1), np.inf)
                found[degree[u] + degree[v] == 0] = 0
            degree[nodes] = np.where(live[nodes], found, 0)
        return highest(forms)

    def replay(self, forms: Forms, target: Graph, inputs: Array, images: Forms) -> Forms:
        """Rebuild the forms in another graph, with the images in place of the inputs."""
        image, scale = np.full(len(self), ONE), np.ones(len(self))
        image[inputs], scale[inputs] = target.factor(images)

        def carry(old: Forms) -> Forms:
            coefs = old.coefs * scale[old.nodes]
            return Forms.collect(old.rows, image[old.nodes], coefs, len(old))

        for kind, nodes in self.layers(forms.nodes):
            if kind == LINEAR:
                new = carry(self.definitions(nodes))
            else:
                args = [Forms.of(image[arg], scale[arg]) for arg in self.arguments(kind, nodes)]
                new = target.apply(KERNEL_OF[kind].name, *args)
            image[nodes], scale[nodes] = target.factor(new)
        return carry(forms)
