import cvxpy as cp
import numpy as np
import pytest
from road_cases import (
    affine,
    assert_routes_serve_the_trips,
    best_known_flows,
    city,
    gap,
    least_costs,
    routes_with_room,
    tangle,
    times,
)
from scipy import sparse

import vicon
from vicon import traffic
from vicon.errors import ConvergenceWarning, ModelError
from vicon.traffic import _route_set

# Zones 1 and 2 share two equal roads from 3 to 4, each of which carries 4 of their 8 trips.
MERGE = affine([(1, 3, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1), (3, 4, 1, 1)], {(1, 4): 3, (2, 4): 5})


def link_flows(route_set):
    return route_set.link_incidence @ np.array([route.flow for route in route_set.routes])


def dimension(route_set):
    matrix = sparse.vstack([route_set.link_incidence, route_set.pair_incidence])
    return len(route_set) - np.linalg.matrix_rank((matrix @ matrix.T).toarray(), hermitian=True)


def over_equilibria(ue, objective, **options):
    """An optimum over the route flows that give the equilibrium's link flows."""
    routes, flow = ue.route_set, ue.route_flow
    same = [
        routes.link_incidence @ flow == link_flows(routes),
        routes.pair_incidence @ flow == ue.network.trips,
    ]
    return cp.Problem(objective, same).solve(**options)


def span(ue, volume):
    senses = cp.Minimize, cp.Maximize
    return [over_equilibria(ue, sense(volume), solver="SCIPY") for sense in senses]


@pytest.mark.parametrize("tol", [1e-2, 1e-11])
def test_sioux_falls_has_770_routes_whatever_the_gap(tol):
    routes = traffic.assign(city("SiouxFalls"), tol=tol).route_set
    assert (len(routes), dimension(routes)) == (770, 213)


def test_sioux_falls_ranges():
    ue = traffic.assign(city("SiouxFalls"))
    found = ue.vi.equilibria()
    assert found.dimension == 213
    assert found.range(ue.flow_on((15, 14), origin=10)) == pytest.approx([0, 4700], abs=1e-5)
    expected = [6445.94601, 10875.40844]
    assert found.range(ue.flow_on((10, 11), origin=10)) == pytest.approx(expected, abs=1e-5)


def test_sioux_falls_largest_entropy():
    ue = traffic.assign(city("SiouxFalls"))
    result = vicon.Problem(cp.Maximize(cp.sum(cp.entr(ue.route_flow))), ue.vi).solve()
    assert (result.status, result.value) == ("optimal", pytest.approx(-2436131.4887, rel=1e-10))
    volumes = [ue.flow_on(link, origin=10).value for link in ((15, 14), (10, 11))]
    assert volumes == pytest.approx([1789.19923, 8424.80960], abs=1e-5)


def test_anaheims_set_has_the_dimension_that_its_incidence_matrices_leave():
    ue = traffic.assign(city("Anaheim"))
    assert ue.vi.equilibria().dimension == dimension(ue.route_set)


def test_anaheim_routes_are_shortest_at_the_best_known_flows():
    network, best = city("Anaheim"), best_known_flows("Anaheim")
    ue = traffic.assign(network)
    routes, cost = ue.route_set, times(network, best)
    least = routes.pair_incidence.T @ least_costs(network, cost)
    np.testing.assert_allclose(routes.link_incidence.T @ cost, least, rtol=1e-12)
    np.testing.assert_allclose(link_flows(routes), best, atol=1e-5)
    assert len(routes) > len(ue.routes)


def test_nguyen_dupuis_has_a_segment_of_equilibria():
    ue = traffic.assign(traffic.nguyen_dupuis(4))
    assert (len(ue.route_set), dimension(ue.route_set)) == (10, 1)
    assert span(ue, ue.flow_on((9, 10), origin=1)) == pytest.approx([0, 25.71758458], abs=1e-6)


@pytest.mark.parametrize("seed", range(25))
def test_the_set_is_what_a_search_of_all_routes_finds(seed):
    network = tangle(seed, powers=[0, 1, 1])
    routes = traffic.assign(network).route_set
    flows = link_flows(routes)
    assert gap(network, flows) < 1e-13
    assert_routes_serve_the_trips(network, routes.routes, flows)
    assert {(r.origin, r.links) for r in routes.routes} == routes_with_room(network, flows)


def test_a_route_that_ties_but_would_slow_down_is_left_out():
    network = affine([(1, 2, 1, 1), (1, 2, 2, 1)], {(1, 2): 1})
    assert [route.links for route in traffic.assign(network).route_set.routes] == [(0,)]


def test_links_of_constant_time_share_their_flow_freely():
    network = affine([(1, 2, 2, 0), (1, 2, 2, 0), (1, 2, 2 + 1e-8, 0)], {(1, 2): 1})
    assert [route.links for route in traffic.assign(network).route_set.routes] == [(0,), (1,)]


def test_delays_that_rounding_hides_lose_no_route():
    network = traffic.Network([(1, 2)] * 2, {(1, 2): 1}, free_flow_time=1, capacity=1e6)
    assert len(traffic.assign(network).route_set) == 2


def test_a_pair_too_small_to_show_in_the_gap_gets_its_routes():
    links = [(1, 2, 1e6, 1), (3, 4, 1, 1e6), (3, 4, 1.5, 1e6)]
    routes = traffic.assign(affine(links, {(1, 2): 1e6, (3, 4): 1e-6})).route_set
    assert link_flows(routes)[1:] == pytest.approx([0.75e-6, 0.25e-6], rel=1e-9, abs=0)


def test_an_unfinished_run_still_gives_the_equilibrium_set():
    with pytest.warns(ConvergenceWarning):
        ue = traffic.assign(MERGE, max_iters=0)
    assert len(ue.route_set) == 4
    assert ue.link_flows.tolist() == [3, 5, 8, 0]


def test_too_many_routes_are_refused(monkeypatch):
    def ladder(rungs):
        links = [(node, node + 1, 1, 1) for node in range(rungs) for _ in range(2)]
        return traffic.assign(affine(links, {(0, rungs): 1}))

    with pytest.raises(ModelError, match="more than 50,000 routes"):
        _ = ladder(60).vi
    monkeypatch.setattr(_route_set, "MAX_ROUTES", 16)
    assert len(ladder(4).route_set) == 16


def test_a_maze_of_free_links_is_refused(monkeypatch):
    monkeypatch.setattr(_route_set, "MAX_ROUTES", 100)
    maze = [(a, b, 0, 0) for a in range(2, 20) for b in range(2, 20)]
    ue = traffic.assign(affine([*maze, (1, 2, 1, 1), (2, 20, 1, 1)], {(1, 20): 1}))
    with pytest.raises(ModelError, match="cycles"):
        _ = ue.route_set


def test_flow_on_counts_the_chosen_trips():
    ue = traffic.assign(MERGE)
    assert ue.flow_on((2, 3)).value == pytest.approx(5)
    assert span(ue, ue.flow_on(2)) == pytest.approx([4, 4])
    assert span(ue, ue.flow_on(2, origin=1)) == pytest.approx([0, 3])
    assert span(ue, ue.flow_on(2, origin=2, destination=4)) == pytest.approx([1, 4])
    assert ue.flow_on(2, destination=3).value == 0


@pytest.mark.parametrize(
    ("link", "zones", "message"),
    [
        ((3, 4), {}, "parallel links .* 2, 3"),
        ((4, 3), {}, "no link from 4 to 3"),
        (4, {}, "position from 0 to 3"),
        ("13", {}, "tail, head"),
        (0, {"origin": 9}, "origin 9 is not a node"),
        (0, {"destination": [4]}, "destination"),
    ],
)
def test_flow_on_names_a_bad_argument(link, zones, message):
    with pytest.raises(ModelError, match=message):
        traffic.assign(MERGE).flow_on(link, **zones)


@pytest.mark.parametrize("objective", ["user", "system"])
def test_the_vi_pairs_route_flows_with_route_costs(objective):
    network = traffic.nguyen_dupuis(np.resize([4, 1, 1.2, 0], 19))
    ue = traffic.assign(network, objective=objective)
    assert isinstance(ue.vi, vicon.VI)
    assert ue.vi is ue.vi
    flow = ue.route_flow.value = np.random.default_rng(0).uniform(1, 500, ue.route_flow.size)
    incidence = ue.route_set.link_incidence
    loads = incidence @ flow
    cost = times(network, loads)
    if objective == "system":
        cost += network.power * (cost - network.free_flow_time)
    np.testing.assert_allclose(ue._route_costs().value, incidence.T @ cost, rtol=1e-13)
