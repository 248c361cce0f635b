"""Route generation: find shorter routes, balance the flows on the known ones, and repeat.

The equilibrium's link flows minimise Beckmann's objective, the sum of each link's cost integrated
up to its flow. Each round adds every pair's shortest route to those that it uses, and then lowers
the objective over the known routes, by shifts within a pair and by Newton steps for all pairs.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from vicon.errors import ModelError
from vicon.traffic._costs import Costs, link_costs
from vicon.traffic._graph import Graph, build_graph
from vicon.traffic._newton import newton_step
from vicon.traffic._nguyen_dupuis import nguyen_dupuis
from vicon.traffic._routes import Routes
from vicon.traffic._shift import Loads, strip_shared_links, sweep, update_costs
from vicon.traffic._shortest import load_links, renew_routes

# Links visited in one compiled call, between which Ctrl-C and the clock are heard.
_LINKS_PER_SEARCH = 2_000_000
_LINKS_PER_NEWTON_STEP = 100_000_000
# Balancing ends at this share of the gap, since the routes not yet found hold the rest.
_BALANCE_TO = 0.01
_ROUNDS = 5
_SWEEPS = 6
_NEWTON_STEPS = 200
_POLISHING_STEPS = 10


class Iterate(NamedTuple):
    """Flows that serve every trip, and their gap. Later iterations leave the arrays alone."""

    routes: Routes
    link_flows: np.ndarray
    shortest: np.ndarray  # each pair's least route cost
    gap: float


def iterates(
    graph: Graph,
    costs: Costs,
    start: Routes | None = None,
    tick: Callable[[], None] = lambda: None,
    thorough: bool = False,
) -> Iterator[Iterate]:
    """Ever better flows, without end. `tick` is called often, and may raise to stop the run.

    `thorough` also balances the pairs that are too small to show in the gap.
    """
    routes = start
    if routes is None:
        routes, _ = _renew(graph, costs.fixed, Routes.none(len(graph.trips)), tick)
    while True:
        flows = _link_flows(routes, len(costs.fixed))
        loads = Loads(flows.copy(), np.empty_like(flows), np.empty_like(flows))
        update_costs(costs, loads)
        total = _total_cost(loads)
        renewed, shortest = _renew(graph, loads.cost, routes, tick)
        excess = max(total - float(np.sum(graph.trips * shortest)), 0.0)
        yield Iterate(routes, flows, shortest, excess / total if total else 0.0)
        routes = renewed
        _balance(routes, costs, loads, 0.0 if thorough else _BALANCE_TO * excess, tick)


def polished(routes: Routes, costs: Costs) -> Routes:
    """After Newton steps alone, which tie the used routes' costs and put no flow on others."""
    routes = routes._replace(flow=routes.flow.copy())
    for _ in range(_POLISHING_STEPS):
        flows = _link_flows(routes, len(costs.fixed))
        loads = Loads(flows, np.empty_like(flows), np.empty_like(flows))
        update_costs(costs, loads)
        _move_jointly(routes, costs, loads)
    return routes


@cache
def compile_kernels() -> None:
    """Compile every kernel, or load it from disk, by a short run that calls them all."""
    network = nguyen_dupuis()
    graph, costs = build_graph(network), link_costs(network)
    run = iterates(graph, costs)
    routes = [next(run) for _ in range(2)][-1].routes
    newton_step(routes, costs.fixed, costs.scale, 1)


def _link_flows(routes: Routes, link_count: int) -> np.ndarray:
    flows = np.zeros(link_count)
    load_links(routes, flows)
    return flows


def _total_cost(loads: Loads) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        terms = loads.flow * loads.cost
        total = float(np.sum(terms))
        if np.isfinite(total + np.sum(loads.cost)):
            return total
    link = np.argmax(terms)
    raise ModelError(
        f"the cost of the link at position {link} overflows at a flow of {loads.flow[link]:g}. "
        "Check its power, and that capacities and demand have the same unit."
    )


def _renew(
    graph: Graph, cost: np.ndarray, old: Routes, tick: Callable[[], None]
) -> tuple[Routes, np.ndarray]:
    """The used routes and any shorter ones, in new arrays, and each pair's least cost."""
    pairs, origins = len(graph.trips), len(graph.origins)
    most = len(old.flow) + pairs
    new = Routes(
        pair_start=np.zeros(pairs + 1, np.int64),
        link_start=np.zeros(most + 1, np.int64),
        links=np.empty(len(old.links) * 3 // 2 + 16 * pairs + len(graph.out_start), np.int32),
        flow=np.empty(most),
    )
    shortest = np.empty(pairs)
    done = 0
    while done < origins:
        tick()
        last = min(done + 1 + _LINKS_PER_SEARCH // len(cost), origins)
        done = renew_routes(graph, cost, done, last, old, new, shortest)
        if done < last:
            new = new._replace(links=np.concatenate([new.links, np.empty_like(new.links)]))
    count = new.pair_start[-1]
    links = new.links[: new.link_start[count]]
    return Routes(new.pair_start, new.link_start[: count + 1], links, new.flow[:count]), shortest


def _balance(
    routes: Routes, costs: Costs, loads: Loads, goal: float, tick: Callable[[], None]
) -> None:
    """Move flow in place until flow times excess cost, over the known routes, sums to `goal`."""
    pairs = np.flatnonzero(np.diff(routes.pair_start) > 1)
    link_start, links = np.zeros_like(routes.link_start), np.empty_like(routes.links)
    strip_shared_links(routes, pairs, len(loads.flow), link_start, links)
    choices = routes._replace(link_start=link_start, links=links[: link_start[-1]])
    ignore = 0.1 * goal / max(len(pairs), 1)
    for turn in range(_ROUNDS):
        if turn:
            _move_jointly(choices, costs, loads)
        for _ in range(_SWEEPS):
            tick()
            # A shift hides the excess of later pairs on the same roads, even if another then
            # undoes it. So a sweep that shifts nothing must confirm that the goal is met.
            if all(sweep(choices, pairs, costs, loads, skip) <= goal for skip in (ignore, np.inf)):
                return


def _move_jointly(routes: Routes, costs: Costs, loads: Loads) -> None:
    """Take a Newton step, shortened until Beckmann's objective falls."""
    steps = min(_NEWTON_STEPS, 1 + _LINKS_PER_NEWTON_STEP // (1 + len(routes.links)))
    change = newton_step(routes, loads.cost, loads.slope, steps)
    direction = _link_flows(routes._replace(flow=change), len(loads.flow))
    descent = -(loads.cost @ direction)
    if not descent > 0:
        return
    for step in 0.5 ** np.arange(12):
        flows = np.maximum(loads.flow + step * direction, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            # Slopes, because near the solution rounding hides any change in the objective itself.
            ascent = costs.at(flows) @ direction
        if ascent <= 0.5 * descent:
            np.maximum(routes.flow + step * change, 0.0, out=routes.flow)
            loads.flow[:] = flows
            update_costs(costs, loads)
            return
