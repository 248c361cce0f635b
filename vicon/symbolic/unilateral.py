"""Expressions as one player sees them: in their own variables, with the rivals' held at a point.

Row i, f_i(x), becomes f_i(y_i, x_-i), where y_i are the variables of the row's player. A node that
holds one player's variables is rebuilt once. A node that holds several players' is rebuilt for each
player who needs it, and a sum among those becomes its value at x plus the change in that player's
terms. So n costs that each hold the total of n outputs take work in proportion to n, not n².
"""

from __future__ import annotations

import numpy as np

from vicon.arrays import Array, spans
from vicon.symbolic.dependence import NOBODY, SEVERAL, node_owners
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KERNEL_OF, LINEAR
from vicon.symbolic.reader import Space


class Unilateral:
    """Rebuilds forms of one space in another, whose first inputs are y.

    `owners` has the player of each input, and `values` the value at x of each node that is needed.
    """

    def __init__(self, space: Space, owners: Array, values: Array, target: Space) -> None:
        self.space, self.owners, self.target = space, owners, target
        self.count = int(owners.max()) + 1
        # A term that is undefined at x must not spoil a sum from which it is taken out again.
        self.values = np.where(np.isfinite(values), values, 0.0)

    def __call__(self, forms: Forms, rows: Array, players: Array) -> Forms:
        """Each of these rows as its player sees it. The pairs come in ascending order."""
        graph, inputs = self.space.graph, self.space.inputs
        layers = list(graph.layers(forms.nodes))
        self._owner = owner = node_owners(graph, layers, inputs, self.owners).sole

        # Downwards, find the pairs of a shared node and a player, as node * count + player.
        wanted, needs = self._shared_terms(forms, rows, players), []
        for kind, nodes in reversed(layers):
            is_here = np.isin(wanted // self.count, nodes)
            keys, wanted = np.unique(wanted[is_here]), wanted[~is_here]
            at, who = np.divmod(keys, self.count)
            if kind == LINEAR:
                distinct, which = np.unique(at, return_inverse=True)
                found = [self._shared_terms(graph.definitions(distinct), which, who)]
            else:
                arguments = graph.arguments(kind, at)
                found = [(a * self.count + who)[owner[a] == SEVERAL] for a in arguments]
            wanted = np.concatenate([wanted, *found])
            needs.append((kind, keys))

        # Upwards, build them. A node of one player has the key of that pair too.
        own = graph.reachable(forms.nodes)
        own = own[owner[own] >= 0]
        y = Forms.of(self.target.inputs[: len(inputs)])
        built = graph.replay(Forms.of(own), self.target.graph, inputs, y)
        self._keys = np.sort(
            np.concatenate([own * self.count + owner[own], *(k for _, k in needs)])
        )
        self._nodes, self._coefs = np.full(len(self._keys), ONE), np.zeros(len(self._keys))
        self._store(own * self.count + owner[own], built)
        for kind, keys in reversed(needs):
            at, who = np.divmod(keys, self.count)
            if len(keys) and kind == LINEAR:
                distinct, which = np.unique(at, return_inverse=True)
                self._store(keys, self._sums(graph.definitions(distinct), which, who))
            elif len(keys):
                seen = [Forms.of(*self._seen(a, who)) for a in graph.arguments(kind, at)]
                self._store(keys, self.target.graph.apply(KERNEL_OF[kind].name, *seen))
        return self._sums(forms, rows, players)

    def _store(self, keys: Array, forms: Forms) -> None:
        if len(keys):
            at = self._keys.searchsorted(keys)
            self._nodes[at], self._coefs[at] = self.target.graph.factor(forms)

    def _seen(self, nodes: Array, players: Array) -> tuple[Array, Array]:
        """Each node as its player sees it: a node of the target, times a number."""
        is_live = (self._owner[nodes] == SEVERAL) | (self._owner[nodes] == players)
        at = self._keys.searchsorted((nodes * self.count + players)[is_live])
        images, coefs = np.full(len(nodes), ONE), self.values[nodes]
        images[is_live], coefs[is_live] = self._nodes[at], self._coefs[at]
        return images, coefs

    def _live_terms(self, sums: Forms, rows: Array, players: Array) -> tuple[Array, Array]:
        """The pairs' numbers, each with a term of its row that holds its player's variables."""
        holder, term_rows = self._owner[sums.nodes], sums.rows
        keys = rows * self.count + players
        private = np.flatnonzero(holder > NOBODY)
        wanted = term_rows[private] * self.count + holder[private]
        found = keys.searchsorted(wanted)
        is_met = np.r_[keys, -1][found] == wanted
        shared = np.flatnonzero(holder == SEVERAL)
        first, last = (rows.searchsorted(term_rows[shared] + step) for step in (0, 1))
        pairs = np.concatenate([found[is_met], spans(first, last - first)])
        return pairs, np.concatenate([private[is_met], shared.repeat(last - first)])

    def _shared_terms(self, sums: Forms, rows: Array, players: Array) -> Array:
        pairs, terms = self._live_terms(sums, rows, players)
        nodes = sums.nodes[terms]
        return (nodes * self.count + players[pairs])[self._owner[nodes] == SEVERAL]

    def _sums(self, sums: Forms, rows: Array, players: Array) -> Forms:
        pairs, terms = self._live_terms(sums, rows, players)
        at_x, size = sums.coefs * self.values[sums.nodes], len(rows)
        # The rest of a sum is its total less the live terms, of which the constant is none.
        varies = self._owner[sums.nodes] != NOBODY
        total, fixed = (np.bincount(sums.rows, at_x * v, len(sums)) for v in (varies, ~varies))
        rest = total[rows] - np.bincount(pairs, at_x[terms], size)
        rest[
            np.bincount(pairs, minlength=size) == np.bincount(sums.rows, varies, len(sums))[rows]
        ] = 0
        images, coefs = self._seen(sums.nodes[terms], players[pairs])
        live = Forms.collect(pairs, images, coefs * sums.coefs[terms], size)
        return live + Forms.constant(rest + fixed[rows])
