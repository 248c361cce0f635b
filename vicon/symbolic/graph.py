"""The expression graph: inputs, linear nodes and kernels, each stored once.

An expression is a `Forms`: linear combinations of nodes. Every operation takes and returns whole
vectors. A node's level exceeds its arguments', so one level of one kind is one array operation.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vicon.arrays import Array, boundaries, distinct, spans
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.kernels import KERNELS, Kernel

CONSTANT, VARIABLE, PARAMETER, LINEAR = range(4)
KERNEL_OF: dict[int, Kernel] = dict(enumerate(KERNELS.values(), LINEAR + 1))
KIND = {kernel.name: kind for kind, kernel in KERNEL_OF.items()}

# A longer sum becomes a node of its own, so that n uses of a sum of n terms cost n, not n².
_LONG = 16
_OFTEN = 4  # uses of each row, from which that saving is worth the nodes


class _Table(NamedTuple):
    """The nodes, a column for each field. The columns are longer than the number of nodes."""

    kind: Array  # one of the four above, or a key of `KERNEL_OF`
    level: Array
    u: Array  # a kernel's first argument; for an input, its position among those of its kind
    v: Array  # a kernel's last argument
    first: Array  # where a linear node's terms begin in the store of all terms
    terms: Array  # and their number
    varies: Array  # whether the node depends on a variable
    value: Array  # the number that the node stands for, or NaN if it is not a plain number


def _grown(array: Array, size: int) -> Array:
    """The array, with room for at least this many entries."""
    if size <= len(array):
        return array
    larger = np.zeros(2 * size, array.dtype)
    larger[: len(array)] = array
    return larger


class Graph:
    """Nodes in a `_Table`. `graph["kind"]` and the like are its columns."""

    def __init__(self) -> None:
        self._table = _Table(*(np.zeros(64, kind) for kind in (*[int] * 6, bool, float)))
        self._table.value[ONE] = 1.0
        self._size, self._stored = 1, 0
        self._nodes, self._coefs = np.zeros(0, int), np.zeros(0)
        # For each kind, a ticket for each node's key. `_holders` has each ticket's node.
        self._known: dict[int, dict[int, int]] = defaultdict(dict)
        self._holders, self._issued = np.zeros(0, int), 0
        self._inputs = {VARIABLE: 0, PARAMETER: 0}

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, field: str) -> Array:
        return getattr(self._table, field)[: self._size]

    def _append(self, count: int, **fields: Array | float) -> None:
        new = slice(self._size, self._size + count)
        if new.stop > len(self._table.kind):
            self._table = _Table(*(_grown(column, new.stop) for column in self._table))
        for name, values in fields.items():
            getattr(self._table, name)[new] = values
        self._size = new.stop

    def inputs(self, kind: int, count: int) -> Array:
        """New input nodes."""
        positions = self._inputs[kind] + np.arange(count)
        self._append(count, kind=kind, u=positions, varies=kind == VARIABLE, value=np.nan)
        self._inputs[kind] += count
        return np.arange(self._size - count, self._size)

    def definitions(self, nodes: Array) -> Forms:
        """What linear nodes stand for."""
        first, counts = self["first"][nodes], self["terms"][nodes]
        starts = boundaries(counts)
        in_order = len(nodes) and (first - starts[:-1] == first[0]).all()
        terms = slice(first[0], first[0] + starts[-1]) if in_order else spans(first, counts)
        return Forms(starts, self._nodes[terms], self._coefs[terms])

    def _look_up(self, kind: int, keys: Array) -> tuple[Array, Array]:
        """A node for each key, and the rows whose nodes the caller must now append."""
        known, count = self._known[kind], len(keys)
        # A new key takes its row's ticket, and a known one keeps the ticket that it first got.
        tickets = range(self._issued, self._issued + count)
        found = np.fromiter(map(known.setdefault, keys.tolist(), tickets), int, count)
        (fresh,) = (found == np.arange(tickets.start, tickets.stop)).nonzero()
        if len(fresh):
            self._issued += int(fresh[-1]) + 1
            self._holders = _grown(self._holders, self._issued)
            self._holders[found[fresh]] = np.arange(self._size, self._size + len(fresh))
        return self._holders[found], fresh

    def _intern(self, forms: Forms) -> Array:
        """A linear node for each row. No row is empty."""
        found, fresh = self._look_up(LINEAR, forms.hashes())
        self._store(forms, fresh)
        if len(fresh) < len(forms):
            # Different rows may have the same hash. Those that come later get nodes of their own.
            (clashing,) = self.definitions(found).differs(forms).nonzero()
            found[clashing] = np.arange(self._size, self._size + len(clashing))
            self._store(forms, clashing)
        return found

    def _store(self, forms: Forms, fresh: Array) -> None:
        if len(fresh):
            new = forms if len(fresh) == len(forms) else forms.take(fresh)
            starts, stop = new.starts[:-1], self._stored + len(new.nodes)
            self._nodes, self._coefs = _grown(self._nodes, stop), _grown(self._coefs, stop)
            self._nodes[self._stored : stop], self._coefs[self._stored : stop] = (
                new.nodes,
                new.coefs,
            )
            self._append(
                len(new),
                kind=LINEAR,
                level=np.maximum.reduceat(self["level"][new.nodes], starts) + 1,
                first=self._stored + starts,
                terms=new.counts,
                varies=np.logical_or.reduceat(self["varies"][new.nodes], starts),
                value=np.where(new.nodes[new.starts[1:] - 1] == ONE, new.coefs[starts], np.nan),
            )
            self._stored = stop

    def factor(self, forms: Forms) -> tuple[Array, Array]:
        """Each row as one node times a number. A constant is a multiple of `ONE`."""
        counts = forms.counts
        if (counts == 1).all():
            return forms.nodes.copy(), forms.coefs.copy()
        nodes, coefs = np.full(len(forms), ONE), (counts > 0).astype(float)
        single, several = np.flatnonzero(counts == 1), np.flatnonzero(counts > 1)
        nodes[single] = forms.nodes[forms.starts[single]]
        coefs[single] = forms.coefs[forms.starts[single]]
        if len(several):
            nodes[several] = self._intern(
                forms if len(several) == len(forms) else forms.take(several)
            )
        return nodes, coefs

    def as_nodes(self, forms: Forms) -> Forms:
        """The same values, with at most one term in each row."""
        return Forms.of(*self.factor(forms))

    def _absorb(self, nodes: Array, coefs: Array) -> Array:
        """Nodes for the multiples coefs * nodes."""
        result = nodes.copy()
        rows = np.flatnonzero(coefs != 1)
        if len(rows):
            # Zero is the one linear node with a coefficient that vanishes: 0 * ONE.
            terms = np.where(coefs[rows] == 0, ONE, nodes[rows])
            result[rows] = self._intern(Forms(np.arange(len(rows) + 1), terms, coefs[rows] + 0.0))
        return result

    def shorten(self, forms: Forms) -> Forms:
        """The same values, with each long row replaced by one node."""
        long = forms.counts > _LONG
        if not long.any():
            return forms
        if long.all():
            return Forms.of(self._intern(forms))
        rows, short = np.flatnonzero(long), np.flatnonzero(~long)
        parts = Forms.stack([Forms.of(self._intern(forms.take(rows))), forms.take(short)])
        return parts.group(np.concatenate([rows, short]), len(forms))

    def repeat(self, forms: Forms, rows: Array) -> Forms:
        """`forms.take(rows)`. If rows are taken many times over, the long ones become nodes."""
        return (self.shorten(forms) if len(rows) > _OFTEN * len(forms) else forms).take(rows)

    def _kernels(self, name: str, u: Array, v: Array) -> Array:
        kind = KIND[name]
        nodes, fresh = self._look_up(kind, (u << 32) + v)
        if len(fresh):
            u, v = u[fresh], v[fresh]
            level = np.maximum(self["level"][u], self["level"][v]) + 1
            varies = self["varies"][u] | self["varies"][v]
            self._append(len(fresh), kind=kind, u=u, v=v, level=level, varies=varies, value=np.nan)
        return nodes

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
        while len(front):
            front = distinct(front, len(self))
            front = front[~seen[front]]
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
            if linear.all() and (forms.counts == 1).all():
                forms = self.definitions(forms.nodes).scale(forms.coefs)
                continue
            rows, size = forms.rows, len(forms)
            weights = Forms.collect(rows[linear], columns, forms.coefs[linear], size)
            inner = self.definitions(nodes).combine(
                weights.matrix(np.arange(len(nodes)), len(nodes))
            )
            rest = Forms.collect(rows[~linear], forms.nodes[~linear], forms.coefs[~linear], size)
            forms = inner + rest
        return forms

    def summands(self, forms: Forms) -> Array:
        """The nodes that `inline` may leave, without writing a long sum out for each use."""
        nodes = np.unique(forms.nodes)
        while (linear := self["kind"][nodes] == LINEAR).any():
            nodes = np.union1d(nodes[~linear], self.definitions(nodes[linear]).nodes)
        return nodes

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
        """Rebuild the forms in another graph, with the images in place of these nodes."""
        image, scale = np.full(len(self), ONE), np.ones(len(self))
        image[inputs], scale[inputs] = target.factor(images)

        def carry(old: Forms) -> Forms:
            coefs = old.coefs * scale[old.nodes]
            return Forms.collect(old.rows, image[old.nodes], coefs, len(old))

        is_given = np.zeros(len(self), bool)
        is_given[inputs] = True
        for kind, layer in self.layers(forms.nodes):
            if not len(nodes := layer[~is_given[layer]]):
                continue
            if kind == LINEAR:
                new = carry(self.definitions(nodes))
            else:
                args = [Forms.of(image[arg], scale[arg]) for arg in self.arguments(kind, nodes)]
                new = target.apply(KERNEL_OF[kind].name, *args)
            image[nodes], scale[nodes] = target.factor(new)
        return carry(forms)
