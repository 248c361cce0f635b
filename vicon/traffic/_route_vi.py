"""The variational inequality in the flows on the routes that equilibria use.

It knows three things that a plain `VI` cannot: one of its solutions, that the network has other
routes which a planner may want, and which links are too empty for their delay to show.

A route's cost is known to a relative `ROUNDING`. A link's flow is therefore known only to within
the change that alters its delay by that much, which on a nearly empty link can be all of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from vicon.arrays import Array, Matrix
from vicon.backends.highs import Simplex
from vicon.certify.inexact import Inexact, Unproved, null_space
from vicon.certify.linear import dual_value, is_feasible
from vicon.formulation.declaration import Declaration
from vicon.linear_program import LinearProgram
from vicon.model.efficiency import Efficiency
from vicon.model.vi import VI
from vicon.selection import reduction
from vicon.tolerances import DEFAULT_TOL, ROUNDING, VERIFY_TOL
from vicon.traffic._costs import Costs
from vicon.traffic._network import Network
from vicon.traffic._route_set import RouteSet, holds_every_route


@dataclass(frozen=True, eq=False)
class RouteFlows:
    """An equilibrium on the route set, and the changes of it that rounding cannot rule out."""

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
    def link_leeway(self) -> Array:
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
    def has_leeway(self) -> bool:
        """Whether the flow on a link with leeway can change while the others keep theirs."""
        links, is_loose = self.routes.link_incidence, self.link_leeway > 0
        hidden = np.flatnonzero(is_loose & (self.costs.scale > 0))
        if not len(hidden):
            return False
        kept = sparse.vstack([self.routes.pair_incidence, links[np.flatnonzero(~is_loose)]])
        try:
            moves = null_space(Inexact.data(kept), reduction.pivots)[0]
        except Unproved:
            return True
        return bool((Inexact.data(links[hidden]) @ moves).counts.any())

    def leeway(self) -> RouteFlows | None:
        return self if self.has_leeway else None

    def moves(self, rows: Matrix) -> bool:
        """Whether the links' leeway widens the range of any of these functions of the flows."""
        rises, pairs = np.flatnonzero(self.costs.scale > 0), self.routes.pair_incidence
        matrix = sparse.vstack([pairs, self.routes.link_incidence[rises]])
        levels, most = matrix @ self.flows, pairs.T @ self.network.trips
        exact = LinearProgram.of(matrix, row_lower=levels, row_upper=levels, lower=0.0, upper=most)
        room = np.r_[np.zeros(pairs.shape[0]), self.link_leeway[rises]]
        loose = replace(exact, row_lower=levels - room, row_upper=levels + room)
        solve = partial(Simplex(exact).solve, refine=False)
        for row in sparse.csr_array(rows):
            for cost in np.outer([1, -1], row.toarray()):
                flows, wider = solve(replace(exact, cost=cost)).x, replace(loose, cost=cost)
                if flows is None or not is_feasible(exact, flows, DEFAULT_TOL):
                    flows = self.flows
                gain = cost @ flows - dual_value(wider, solve(wider).duals)[0]
                if gain > VERIFY_TOL * (np.abs(cost) @ np.maximum(flows, self.flows)):
                    return True
        return False


class RouteVI(VI):
    def __init__(self, flow: cp.Variable, route_costs: cp.Expression, roads: RouteFlows) -> None:
        self._roads = roads
        served = roads.routes.pair_incidence @ flow == roads.network.trips
        super().__init__({flow: route_costs}, [served])

    def _declare(self) -> Declaration:
        declaration, roads = super()._declare(), self._roads
        # A pair with one route has a bound in place of a row, and so no multiplier.
        has_choice = np.diff(roads.routes.pair_incidence.indptr) > 1
        declaration._family.given = np.r_[roads.flows, -roads.least_costs[has_choice]]
        declaration._family.leeway = roads.leeway
        return declaration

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
