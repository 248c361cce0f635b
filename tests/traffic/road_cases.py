"""Networks for the traffic tests, and checks that share no code with the solver."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from outside_data import lacking
from scipy.optimize import linprog

from vicon import traffic

SHARED = Path(__file__).resolve().parents[3] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(lacking("a published road network, as in TransportationNetworks", name))
    return SHARED / name


@cache
def city(name):
    folder = shared("data/tntp")
    return traffic.read_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")


def best_known_flows(name):
    return np.loadtxt(shared(f"data/tntp/{name}_flow.tntp"), skiprows=1)[:, 2]


def affine(links, demand, **options):
    """A network from (tail, head, time at no flow, slope) rows."""
    rows = np.array(links, float)
    time, slope = rows[:, 2], rows[:, 3]
    b = np.divide(slope, time, out=np.zeros(len(rows)), where=slope > 0)
    return traffic.Network(
        rows[:, :2], demand, free_flow_time=time, capacity=1, b=b, power=1, **options
    )


def grid(side, zones, load, seed):
    """A square of two-way streets, with trips between random corners."""
    rng = np.random.default_rng(seed)
    node = np.arange(side * side).reshape(side, side) + 1
    links = [
        ends
        for row in (*node, *node.T)
        for a, b in zip(row, row[1:], strict=False)
        for ends in ((a, b), (b, a))
    ]
    chosen = rng.choice(node.ravel(), zones, replace=False)
    return traffic.Network(
        links,
        {(a, b): load * rng.exponential() for a in chosen for b in chosen},
        free_flow_time=rng.uniform(1, 3, len(links)),
        capacity=rng.uniform(300, 3000, len(links)),
    )


def tangle(seed, powers):
    """A small network full of ties, with parallel, constant and free links and end-only nodes."""
    rng = np.random.default_rng(seed)
    ring = [(node, (node - 2) % 4 + 3) for node in range(3, 7)]
    spokes = [(1, 3), (4, 1), (2, 5), (6, 2)]
    links = np.vstack([ring, spokes, rng.integers(1, 7, (rng.integers(4, 12), 2))])
    count = len(links)
    return traffic.Network(
        links,
        rng.integers(1, 6, (6, 6)) * (rng.random((6, 6)) < 0.3) + np.eye(6, k=1),
        free_flow_time=rng.choice([0, 1, 1, 2, 3], count),
        capacity=rng.choice([1, 2, 4], count),
        b=rng.choice([0, 0.5, 1], count),
        power=rng.choice(powers, count),
        first_thru_node=int(rng.integers(1, 4)),
    )


def times(network, flows):
    return network.free_flow_time * (1 + network.b * (flows / network.capacity) ** network.power)


def least_costs(network, cost):
    """Each pair's least route cost, by Floyd and Warshall's method."""
    nodes = np.unique(network.links)
    distance = np.where(np.eye(len(nodes)), 0.0, np.inf)
    np.minimum.at(distance, tuple(np.searchsorted(nodes, network.links.T)), cost)
    for via in np.flatnonzero(nodes >= network.first_thru_node):
        distance = np.minimum(distance, distance[:, [via]] + distance[[via]])
    return distance[tuple(np.searchsorted(nodes, network.pairs.T))]


def gap(network, flows):
    cost = times(network, flows)
    total = flows @ cost
    return (total - network.trips @ least_costs(network, cost)) / total if total else 0.0


def assert_routes_serve_the_trips(network, routes, link_flows):
    served, loaded = {}, np.zeros(len(network.links))
    for route in routes:
        steps = list(zip(route.nodes, route.nodes[1:], strict=False))
        assert [tuple(network.links[link]) for link in route.links] == steps
        assert len(set(route.nodes)) == len(route.nodes)
        assert all(node >= network.first_thru_node for node in route.nodes[1:-1])
        assert route.flow >= 0
        pair = route.origin, route.destination
        served[pair] = served.get(pair, 0) + route.flow
        loaded[list(route.links)] += route.flow
    assert sorted(served) == [tuple(pair) for pair in network.pairs]
    np.testing.assert_allclose([served[pair] for pair in sorted(served)], network.trips, rtol=1e-10)
    np.testing.assert_allclose(loaded, link_flows, rtol=1e-10, atol=1e-10)


def all_routes(network, origin, destination, visited=()):
    if origin == destination:
        yield ()
    elif not visited or origin >= network.first_thru_node:
        for link, (tail, head) in enumerate(network.links.tolist()):
            if tail == origin and head not in (*visited, origin):
                for rest in all_routes(network, head, destination, (*visited, origin)):
                    yield (link, *rest)


def routes_with_room(network, flows):
    """The (origin, links) of the routes that can carry flow, by one linear programme each."""
    cost = times(network, flows)
    least = least_costs(network, cost)
    routes = [
        (pair, links)
        for pair, ends in enumerate(network.pairs.tolist())
        for links in all_routes(network, *ends)
        if cost[list(links)].sum() <= least[pair] * (1 + 1e-9)
    ]
    rising = np.flatnonzero(network.free_flow_time * network.b * network.power > 0)
    rows = [[link in links for _, links in routes] for link in rising]
    rows += [[pair == own for own, _ in routes] for pair in range(len(network.pairs))]
    sides = np.concatenate([flows[rising], network.trips])
    return {
        (network.pairs[pair, 0], links)
        for (pair, links), unit in zip(routes, np.eye(len(routes)), strict=True)
        if -linprog(-unit, A_eq=np.array(rows, float), b_eq=sides).fun > 1e-7
    }
