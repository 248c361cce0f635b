"""Every route that some equilibrium uses.

All equilibria put the same flow on each link whose cost rises. So, given one, another route is
used by some equilibrium exactly when it ties for the shortest and flow can move on to it, from
used routes only, without changing those link flows. The second test is a linear program whose
data are 0 and ±1, so that it does not inherit the rounding error of the flows.

Where rounding or a missing dual proof leaves doubt, a route is kept: a spare route does not change
the equilibria of the variational inequality, but a missing one would.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from vicon.arrays import largest
from vicon.backends import highs
from vicon.certify.linear import dual_bound
from vicon.errors import ModelError
from vicon.linear_program import LinearProgram
from vicon.tolerances import ROUNDING, TINY
from vicon.traffic._costs import Costs
from vicon.traffic._graph import Graph, build_graph
from vicon.traffic._network import Network
from vicon.traffic._routes import Route, Routes

if TYPE_CHECKING:
    from vicon.traffic._solver import Iterate

MAX_ROUTES = 50_000
_PATIENCE, _MAX_ITERATIONS = 50, 500
# The share of its cost by which a used route may stay dearer than the shortest, before and after
# patience runs out. Costs of very different sizes can put the first out of reach.
_SETTLED, _STALLED = 1e-13, 1e-11
# A tie, as a share of the dearest pair's cost: its errors reach the others through shared links.
_TIE = 1e-10
# The share of a pair's trips below which a route's flow is taken for rounding error.
_TRACE = 1e-11


@dataclass(frozen=True, repr=False, eq=False)
class RouteSet:
    """Every route that some equilibrium uses, sorted by origin, destination and links.

    Attributes:
        routes: The routes. Their flows, some of them zero, are one equilibrium.
        link_incidence: A sparse matrix that turns route flows into the flows on `Network.links`.
        pair_incidence: One that turns them into the trips of `Network.pairs`.
    """

    routes: tuple[Route, ...]
    link_incidence: sparse.csr_array
    pair_incidence: sparse.csr_array

    def __len__(self) -> int:
        return len(self.routes)

    def __repr__(self) -> str:
        return f"<RouteSet: {len(self)} routes for {self.pair_incidence.shape[0]} pairs of zones>"


def find_route_set(network: Network, costs: Costs, start: Routes) -> RouteSet:
    from vicon.traffic._ties import tied_routes, too_many_routes  # imports Numba

    if not len(network.pairs):
        raise ModelError("the network has no trips, so there are no routes.")
    if len(network.pairs) > MAX_ROUTES:
        raise too_many_routes(MAX_ROUTES)
    graph = build_graph(network)
    solution, accuracy = _settle(graph, costs, start)
    known = solution.routes
    flows = known.incidence(len(network.links)) @ known.flow
    tie = _TIE * solution.shortest.max()
    resolution = 10 * accuracy * solution.shortest.max()
    allowed = _free_links(costs, flows, resolution) | (flows > 0)
    ties = tied_routes(graph, costs.at(solution.link_flows), allowed, tie, known, MAX_ROUTES)
    ties = _off_faint_links(ties, graph, costs, tie)
    flows = ties.incidence(len(flows)) @ ties.flow
    routes = ties.select(_can_carry_flow(ties, ~_free_links(costs, flows, resolution)))
    return RouteSet(
        routes.records(network),
        routes.incidence(len(network.links)).tocsr(),
        routes.pair_incidence(),
    )


def _settle(graph: Graph, costs: Costs, start: Routes) -> tuple[Iterate, float]:
    """Solve on until no used route is dearer than rounding explains, and say by what share.

    A small gap is not enough: it says little about routes with few trips.
    """
    from vicon.traffic._solver import iterates, polished

    run = islice(iterates(graph, costs, start, thorough=True), _MAX_ITERATIONS)
    for iteration, current in enumerate(run):
        used = _without_traces(current.routes, graph)
        route_costs = used.incidence(len(costs.fixed)).T @ costs.at(current.link_flows)
        excess = route_costs - current.shortest[used.pair_of_route()]
        share = _SETTLED if iteration < _PATIENCE else _STALLED
        if (excess <= share * route_costs).all():
            return current._replace(routes=_without_traces(polished(used, costs), graph)), share
    raise ModelError(
        f"the routes that equilibria use cannot be told from the rest: after {_MAX_ITERATIONS} "
        f"more iterations a used route is still {excess.max():.1e} dearer than the shortest."
    )


def _cleared(routes: Routes, graph: Graph) -> Routes:
    """The other routes of a pair take over its traces, so that all its trips are still served."""
    pair = routes.pair_of_route()
    flow = np.where(routes.flow > _TRACE * graph.trips[pair], routes.flow, 0.0)
    return routes._replace(flow=flow * (graph.trips / np.bincount(pair, flow))[pair])


def _without_traces(routes: Routes, graph: Graph) -> Routes:
    routes = _cleared(routes, graph)
    return routes.select(routes.flow > 0)


def _off_faint_links(routes: Routes, graph: Graph, costs: Costs, tie: float) -> Routes:
    """The flows with as little as can be on links whose delay is below `tie`, if that is no worse.

    A link that ties for the shortest when empty keeps 1e-4 of its capacity in the solver, since
    the fourth power of that is lost in rounding. The true flow on it is zero.
    """
    links, pairs = routes.incidence(len(costs.fixed)).tocsr(), routes.pair_incidence()
    flows, rises = links @ routes.flow, costs.scale > 0
    is_faint = rises & (flows > 0) & (costs.delay(flows) <= tie)
    if not is_faint.any():
        return routes
    program = LinearProgram.of(
        sparse.vstack([links[rises], pairs]),
        row_lower=np.r_[np.where(is_faint, -np.inf, 0.0)[rises], np.zeros(pairs.shape[0])],
        row_upper=0.0,
        lower=-routes.flow,
        cost=links.T @ is_faint,
    )
    if (change := highs.solve(program, refine=False).x) is None:
        return routes

    def excess(candidate: Routes) -> float:
        cost = links.T @ costs.at(links @ candidate.flow)
        least = pairs.T @ np.minimum.reduceat(cost, routes.pair_start[:-1])
        return largest(((cost - least) / np.maximum(cost, TINY))[candidate.flow > 0])

    moved = _cleared(routes._replace(flow=routes.flow + change), graph)
    has_gained = (links @ moved.flow < flows / 2).any()
    return moved if has_gained and excess(moved) <= max(excess(routes), ROUNDING / 4) else routes


def holds_every_route(network: Network, found: RouteSet) -> bool:
    from vicon.traffic._ties import tied_routes  # imports Numba

    graph, known = build_graph(network), Routes.none(len(network.pairs))
    try:
        # At no cost, all routes tie.
        tied_routes(graph, np.zeros(len(network.links)), ~network.closed, 1.0, known, len(found))
    except ModelError:
        return False
    return True


def _free_links(costs: Costs, flows: np.ndarray, resolution: float) -> np.ndarray:
    """The links whose flow may differ between equilibria, for all that rounding can show."""
    constant = costs.scale == 0
    faint = ~constant & (costs.delay(flows) <= resolution)
    # If a used link's delay is lost in rounding, its trips may belong on an unused one.
    return constant | faint if (faint & (flows > 0)).any() else constant


def _can_carry_flow(routes: Routes, pinned: np.ndarray) -> np.ndarray:
    """Which routes have flow, or can gain some while the `pinned` links keep theirs."""
    used = routes.flow > 0
    if used.all():
        return used
    # A column is the change on the links when a route takes one trip from a used route of its pair.
    incidence = routes.incidence(len(pinned))[np.flatnonzero(pinned)].tocsc()
    donors = np.flatnonzero(used)[np.searchsorted(np.flatnonzero(used), routes.pair_start[:-1])]
    moves = (incidence - incidence[:, donors[routes.pair_of_route()]]).tocsc()
    moves.eliminate_zeros()
    moves.sort_indices()
    # Many pairs choose between the same two stretches of road: keep one column for each choice.
    signed = (moves.indices + 1) * moves.data
    firsts: dict[bytes, int] = {}
    first_alike = [
        firsts.setdefault(signed[begin:end].tobytes(), route)
        for route, (begin, end) in enumerate(zip(moves.indptr, moves.indptr[1:], strict=False))
    ]
    distinct, kind = np.unique(first_alike, return_inverse=True)
    reversible = np.bincount(kind, used) > 0
    return _can_be_positive(moves[:, distinct], reversible)[kind]


def _can_be_positive(matrix: sparse.csc_array, reversible: np.ndarray) -> np.ndarray:
    """The entries that are `reversible` or positive in some z with matrix @ z = 0.

    Only the `reversible` entries of z may be negative. Such z form a cone, so one of them is at
    least 1 wherever any is positive. Split z = s + t with 0 <= t <= 1, and maximise the sum of t.
    """
    doubtful = np.flatnonzero(~reversible)
    if not doubtful.size:
        return reversible
    is_t = np.arange(len(reversible) + len(doubtful)) >= len(reversible)
    lower = np.concatenate([np.where(reversible, -np.inf, 0.0), np.zeros(len(doubtful))])
    program = LinearProgram.of(
        sparse.hstack([matrix, matrix[:, doubtful]]),
        row_lower=0.0,
        row_upper=0.0,
        lower=lower,
        upper=np.where(is_t, 1.0, np.inf),
        cost=-1.0 * is_t,
    )
    found, positive = highs.solve(program), np.ones(len(reversible), bool)
    if found.x is None:
        return positive
    # An entry is dropped only if the duals prove that no t can reach 1 there.
    is_zero = is_t & (found.x < 0.5)
    if dual_bound(replace(program, cost=-1.0 * is_zero), found.duals) > -1:
        positive[doubtful] = ~is_zero[is_t]
    return positive
