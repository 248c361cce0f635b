"""The variational inequality in the flows on the routes that equilibria use.

It knows three things that a plain `VI` cannot: one of its solutions, that the network has other
routes which a planner may want, and which links are too empty for their delay to show.

A route's cost is known to a relative `ROUNDING`. A link's flow is therefore known only to within
the change that alters its delay by that much, which on a nearly empty link can be all of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from vicon.arrays import Array
from vicon.backends.highs import Simplex
from vicon.backends.threads import numerics
from vicon.certify.inexact import Inexact, Unproved, null_space
from vicon.certify.linear import dual_value
from vicon.errors import warn
from vicon.formulation.declaration import Declaration
from vicon.linear_program import LinearProgram
from vicon.model.efficiency import Efficiency
from vicon.model.vi import VI
from vicon.numeric.sets import linear_map
from vicon.selection import advice
from vicon.selection.equilibria import Equilibria
from vicon.tolerances import ROUNDING, VERIFY_TOL
from vicon.traffic._costs import Costs
from vicon.traffic._network import Network
from vicon.traffic._route_set import RouteSet, holds_every_route

_HIDDEN = "Rounding hides the delay on some nearly empty links, and so how trips divide among them."


@dataclass(frozen=True, eq=False)
class Roads:
    network: Network
    costs: Costs
    routes: RouteSet

    @cached_property
    def flows(self) -> Array:
        return np.array([route.flow for route in self.routes.routes])

    @cached_property
    def least_costs(self) -> Array:
        """For each pair."""
        links, pairs = self.routes.link_incidence, self.routes.pair_incidence
        route_costs = links.T @ self.costs.at(links @ self.flows)
        return np.minimum.reduceat(route_costs, pairs.indptr[:-1])

    @cached_property
    def leeway(self) -> Array:
        """How far each link's flow may be from the one found. It is zero where that is negligible.

        An unused link counts only if a used one has leeway, whose trips may belong on it.
        """
        costs, links = self.costs, self.routes.link_incidence
        flows, dearest = links @ self.flows, self.routes.pair_incidence.T @ self.least_costs
        noise = ROUNDING * (links * dearest).max(axis=1).toarray().ravel()
        rises = costs.scale > 0
        with np.errstate(all="ignore"):
            delays = np.maximum(costs.delay(flows) + np.outer([-1, 1], noise), 0)
            ends = costs.capacity * (delays / costs.scale) ** (1 / costs.power)
            leeway = np.where(rises, np.abs(ends - flows).max(axis=0), np.inf)
        is_hidden = rises & (leeway > VERIFY_TOL * flows)
        return np.where(~rises | (is_hidden & (is_hidden & (flows > 0)).any()), leeway, 0.0)

    @cached_property
    def is_blurred(self) -> bool:
        """Whether the flow on a link with leeway can change while the others keep theirs."""
        links, has_leeway = self.routes.link_incidence, self.leeway > 0
        hidden = np.flatnonzero(has_leeway & (self.costs.scale > 0))
        if not len(hidden):
            return False
        kept = sparse.vstack([self.routes.pair_incidence, links[np.flatnonzero(~has_leeway)]])
        try:
            moves = null_space(Inexact.data(kept), advice.pivots)[0]
        except Unproved:
            return True
        return bool((Inexact.data(links[hidden]) @ moves).counts.any())

    @cached_property
    def possible(self) -> LinearProgram:
        """The changes of the route flows that rounding cannot rule out."""
        rises = np.flatnonzero(self.costs.scale > 0)
        room = np.r_[np.zeros(len(self.least_costs)), self.leeway[rises]]
        rows = sparse.vstack([self.routes.pair_incidence, self.routes.link_incidence[rises]])
        return LinearProgram.of(rows, row_lower=-room, row_upper=room, lower=-self.flows)


class RouteVI(VI):
    def __init__(self, flow: cp.Variable, route_costs: cp.Expression, roads: Roads) -> None:
        self._roads = roads
        served = roads.routes.pair_incidence @ flow == roads.network.trips
        super().__init__({flow: route_costs}, [served])

    def _declare(self) -> Declaration:
        declaration, roads = super()._declare(), self._roads
        # A pair with one route has a bound in place of a row, and so no multiplier.
        has_choice = np.diff(roads.routes.pair_incidence.indptr) > 1
        declaration._family.given = np.r_[roads.flows, -roads.least_costs[has_choice]]
        return declaration

    def equilibria(self) -> Equilibria:
        return RouteEquilibria(self._declaration, self._roads)

    def efficiency(self, objective: Any, **options: Any) -> Efficiency:
        """As for any `VI`. It is certified only if the planner has no other routes to use."""
        report = super().efficiency(objective, **options)
        if holds_every_route(self._roads.network, self._roads.routes):
            return report
        reason = (
            "the optimum is over the routes that equilibria use, and the network has others. "
            "traffic.price_of_anarchy(network) counts them all."
        )
        return replace(report, certified=False, _reason=reason)


class RouteEquilibria(Equilibria):
    def __init__(self, model: Declaration, roads: Roads) -> None:
        super().__init__(model, {})
        self._roads = roads

    @property
    def dimension(self) -> int:
        """Hidden flows leave it alone, unless a route that they keep empty may have trips."""
        found, roads = self._set, self._roads
        is_empty = (found.origin == 0) & (found.directions.counts == 0)
        with numerics():
            if is_empty.any() and roads.is_blurred and self._most(1.0 * is_empty[None])[0] > 0:
                warn(f"This dimension is not certified. {_HIDDEN}")
        return found.dimension

    def vertices(self) -> list[dict[cp.Variable, Array]]:
        with numerics():
            if self._roads.is_blurred:
                warn(f"These vertices are not certified. {_HIDDEN}")
        return super().vertices()

    def _doubt(self, expression: cp.Expression, ends: Array) -> str:
        if (doubt := super()._doubt(expression, ends)) or not self._roads.is_blurred:
            return doubt
        space, forms = self._first.task.inner.space, self._read(expression)
        if forms is None or (space.graph.degrees(forms) > 1).any():
            return _HIDDEN
        matrix, offsets = linear_map(space, forms)
        level, flows = matrix @ self._roads.flows + offsets, self._roads.flows
        widest = level + np.array([-self._most(-matrix), self._most(matrix)])
        allowed = VERIFY_TOL * np.maximum(np.abs(ends).max(axis=0), abs(matrix) @ flows)
        return "" if (np.abs(widest - ends) <= allowed).all() else _HIDDEN

    def _most(self, matrix: Any) -> Array:
        """A proved bound on how far each row can rise from the flows found."""
        program, rows = self._roads.possible, sparse.csr_array(matrix)
        each = (replace(program, cost=-rows[[k]].toarray()[0]) for k in range(rows.shape[0]))
        return np.array([-dual_value(one, self._simplex.solve(one).duals)[0] for one in each])

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self._roads.possible)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_simplex"}
