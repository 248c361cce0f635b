"""What is claimed about a road network is true, also when a solver is made to go wrong."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from road_cases import affine

import vicon as vc
from vicon import traffic
from vicon.backends import highs
from vicon.linear_program import Solution
from vicon.traffic import _solver

# Zones 1 and 2 share two equal roads from 3 to 4, each of which carries 4 of their 8 trips.
MERGE = affine([(1, 3, 1, 1), (2, 3, 1, 1), (3, 4, 1, 1), (3, 4, 1, 1)], {(1, 4): 3, (2, 4): 5})


def loses_trips(it):
    routes = it.routes._replace(flow=it.routes.flow / 2)
    return it._replace(routes=routes, link_flows=it.link_flows / 2)


def jumps_to_the_destination(it):
    """The trips skip their first links, which leaves a gap below zero."""
    routes = it.routes
    lengths, kept = np.diff(routes.link_start) - 1, np.delete(routes.links, routes.link_start[:-1])
    short = routes.from_sizes(np.diff(routes.pair_start), lengths, kept, routes.flow)
    return it._replace(routes=short, link_flows=it.link_flows * [0, 0, 1, 1])


@pytest.mark.parametrize(
    "lie",
    [
        lambda it: it,
        lambda it: it._replace(link_flows=np.array([3, 5, 4.0, 4.0])),
        loses_trips,
        jumps_to_the_destination,
    ],
)
def test_a_gap_that_the_solver_only_asserts_is_not_optimal(lie, monkeypatch):
    _solver.compile_kernels()
    iterates = _solver.iterates

    def lying(*arguments, **options):
        return (lie(it)._replace(gap=0.0) for it in iterates(*arguments, **options))

    monkeypatch.setattr(_solver, "iterates", lying)
    with pytest.warns(vc.ConvergenceWarning, match="does not confirm"):
        assert traffic.assign(MERGE).status == "numerical_error"


@pytest.mark.parametrize(
    "lie",
    [lambda found: Solution("infeasible"), lambda found: replace(found, x=0 * found.x)],
)
def test_no_route_is_dropped_on_a_solvers_word(lie, monkeypatch):
    """By hand: the routes of zone 1 that cross between the two stretches can be used too."""
    stretches = [(1, 2, 1, 1), (1, 2, 1, 1), (2, 3, 1, 1), (2, 3, 1, 1)]
    ue, solve, asked = traffic.assign(affine(stretches, {(1, 3): 2})), highs.solve, []
    monkeypatch.setattr(highs, "solve", lambda p: (asked.append(p), lie(solve(p)))[1])
    assert (len(ue.route_set), len(asked)) == (4, 1)


def test_efficiency_is_certified_only_over_all_routes():
    """By hand: the planner sends 1/4 on the second road, which no equilibrium uses."""
    ue = traffic.assign(affine([(1, 2, 1, 1), (1, 2, 2.5, 0)], {(1, 2): 1}))
    report = ue.vi.efficiency(ue.flow_on(0) * (1 + ue.flow_on(0)) + 2.5 * ue.flow_on(1))
    assert not report.certified and "price_of_anarchy(network)" in " ".join(str(report).split())
    assert traffic.price_of_anarchy(ue.network) == pytest.approx(2 / 1.9375)

    ue = traffic.assign(affine([(1, 2, 1, 1), (1, 2, 1.5, 0)], {(1, 2): 1}))
    report = ue.vi.efficiency(ue.flow_on(0) * (1 + ue.flow_on(0)) + 1.5 * ue.flow_on(1))
    assert (report.certified, report.price_of_anarchy) == (True, pytest.approx(1.5 / 1.4375))


def test_a_link_that_ties_only_when_empty_stays_empty():
    """By hand: any flow makes the first road slower than the second, whose time is constant."""
    roads = traffic.Network([(1, 2)] * 2, {(1, 2): 5}, free_flow_time=1, capacity=1, b=[1, 0])
    ue = traffic.assign(roads)
    assert [route.links for route in ue.route_set.routes] == [(1,)]
    assert ue.vi.equilibria().range(ue.flow_on(1)) == (5, 5)


@pytest.mark.parametrize("capacity", [3e4, 1e6])
def test_nothing_is_claimed_about_nearly_empty_links(capacity):
    """By hand: the parallel links carry 75 and 25, and the last one all 100."""
    links, capacities = [(1, 2), (1, 2), (2, 3)], [3 * capacity, capacity, 50]
    ue = traffic.assign(
        traffic.Network(links, {(1, 3): 100}, free_flow_time=1, capacity=capacities)
    )
    found = ue.vi.equilibria()
    with pytest.warns(vc.ConvergenceWarning, match="not certified"):
        found.range(ue.flow_on(0))
    with pytest.warns(vc.ConvergenceWarning, match="not certified"):
        _ = found.dimension
    assert "not certified" in str(found)
    assert found.range(ue.flow_on(2)) == pytest.approx((100, 100))
    result = vc.Problem(cp.Minimize(ue.flow_on(0)), ue.vi).solve()
    assert (result.status, result.bound) == ("stationary", None)
