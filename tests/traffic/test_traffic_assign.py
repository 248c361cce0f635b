import json
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from road_cases import (
    affine,
    assert_routes_serve_the_trips,
    best_known_flows,
    city,
    gap,
    grid,
    shared,
    tangle,
    times,
)

from vicon import traffic
from vicon.backends import jit
from vicon.errors import ConvergenceWarning, ModelError
from vicon.solving import progress
from vicon.traffic import _assign, _solver

TWO_ROADS = affine([(1, 2, 1, 1), (1, 2, 2, 0)], {(1, 2): 3}, toll=[2, 0], length=[0, 4])


@pytest.mark.parametrize(
    ("name", "beckmann", "flow_tolerance"),
    [
        ("SiouxFalls", 4231335.287107, 1e-6),
        ("Anaheim", 1286032.171096, 1e-3),
        ("Barcelona", 1265654.92203176, 1e-3),
    ],
)
def test_cities_reach_their_best_known_flows(name, beckmann, flow_tolerance):
    network, best = city(name), best_known_flows(name)
    ue = traffic.assign(network, tol=1e-11)
    assert ue.status == "optimal"
    assert ue.relative_gap <= 1e-11
    assert ue.beckmann == pytest.approx(beckmann, rel=1e-9)
    assert abs(ue.link_flows - best)[network.b > 0].max() <= flow_tolerance * best.max()
    assert_routes_serve_the_trips(network, ue.routes, ue.link_flows)


def test_every_braess_route_costs_92():
    ue = traffic.assign(city("Braess"), tol=1e-11)
    assert [ue.link_times[list(route.links)].sum() for route in ue.routes] == pytest.approx(
        [92] * 3
    )
    assert ue.total_time == pytest.approx(552)
    assert traffic.assign(ue.network, objective="system").total_time == pytest.approx(498)


def test_sioux_falls_price_of_anarchy():
    network = city("SiouxFalls")
    assert traffic.assign(network, tol=1e-11).total_time == pytest.approx(7480225.3449, rel=1e-8)
    assert traffic.assign(network, objective="system").total_time == pytest.approx(7194256, abs=1)
    assert traffic.price_of_anarchy(network) == pytest.approx(1.03975, abs=5e-6)


@pytest.mark.parametrize(
    ("power", "equilibrium", "optimum"),
    [(1, 88815.851698, 88324.162), (1.2, 89680.620742, 89117.852), (4, 107311.166563, 105735.704)],
)
def test_nguyen_dupuis_total_times(power, equilibrium, optimum):
    network = traffic.nguyen_dupuis(power)
    assert traffic.assign(network, tol=1e-13).total_time == pytest.approx(equilibrium, abs=1e-5)
    assert traffic.assign(network, objective="system").total_time == pytest.approx(
        optimum, abs=1e-3
    )


def test_nguyen_dupuis_link_flows():
    case = json.loads(shared("cases/nguyen_dupuis.json").read_text())
    for power, known in case["equilibria"].items():
        ue = traffic.assign(traffic.nguyen_dupuis(float(power)), tol=1e-13)
        assert ue.network.links.tolist() == case["arcs"]
        np.testing.assert_allclose(ue.link_flows, known["arc_flows"], atol=1e-6)


@pytest.mark.parametrize("powers", [[1], [0, 1, 2, 4], [0.1, 0.5, 1, 4, 16.83]])
def test_awkward_networks_reach_equilibrium(powers):
    for seed in range(60):
        network = tangle(seed, powers)
        ue = traffic.assign(network, tol=1e-12)
        assert gap(network, ue.link_flows) <= 1.01e-12
        assert_routes_serve_the_trips(network, ue.routes, ue.link_flows)


def test_a_jammed_grid_reaches_equilibrium():
    # Shifts within single pairs crawl here, so the limit holds only if the joint steps work.
    network = grid(side=20, zones=80, load=40, seed=3)
    ue = traffic.assign(network, tol=1e-12, max_iters=55)
    assert gap(network, ue.link_flows) <= 1.01e-12
    np.testing.assert_allclose(ue.link_times, times(network, ue.link_flows), rtol=1e-14)


def test_long_routes_outgrow_the_first_buffer():
    nodes = range(1, 201)
    network = affine([(n, n + 1, 1, 0) for n in nodes], {(n, 201): 1 for n in nodes})
    assert traffic.assign(network).link_flows.tolist() == list(nodes)


@pytest.mark.parametrize(("trips", "minutes"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_units_do_not_matter(trips, minutes):
    network = traffic.Network(
        [(1, 2), (1, 2)],
        {(1, 2): 3 * trips},
        free_flow_time=[minutes, 17 * minutes],
        capacity=trips,
        b=[1, 0],
    )
    assert traffic.assign(network).link_flows / trips == pytest.approx([2, 1])


def test_routes_do_not_pass_through_zones():
    links, demand = [(1, 2, 1, 0), (2, 3, 1, 0), (1, 3, 9, 0)], {(1, 3): 5, (1, 2): 1, (2, 3): 2}
    assert traffic.assign(affine(links, demand)).link_flows.tolist() == [6, 7, 0]
    assert traffic.assign(affine(links, demand, first_thru_node=3)).link_flows.tolist() == [1, 2, 5]


def test_weights_move_trips_but_are_not_time():
    assert traffic.assign(TWO_ROADS).link_flows == pytest.approx([1, 2])
    assert traffic.assign(TWO_ROADS, distance_weight=0.25).link_flows == pytest.approx([2, 1])
    tolled = traffic.assign(TWO_ROADS, toll_weight=0.25)
    assert tolled.link_flows == pytest.approx([0.5, 2.5])
    assert (tolled.total_time, tolled.total_cost) == pytest.approx((5.75, 6))
    assert tolled.beckmann == pytest.approx(5.875)


def test_pigou_has_price_of_anarchy_four_thirds():
    network = affine([(1, 2, 1e-12, 1), (1, 2, 1, 0)], {(1, 2): 1})
    assert traffic.price_of_anarchy(network) == pytest.approx(4 / 3)


def test_closed_links_carry_nothing():
    network = traffic.Network(
        [(1, 2)] * 4, {(1, 2): 7}, free_flow_time=[np.inf, 1, 0, 5], capacity=[1, 0, 0, 0],
        b=[0, 1, 1, 0],
    )  # fmt: skip
    ue = traffic.assign(network)
    assert ue.link_flows.tolist() == [0, 0, 0, 7]
    assert ue.link_times.tolist() == [np.inf, np.inf, np.inf, 5]
    assert ue.total_time == 35


@pytest.mark.parametrize("demand", [{}, {(1, 1): 4}])
def test_no_travel_is_an_equilibrium(demand):
    network = affine([(1, 2, 1, 1)], demand)
    ue = traffic.assign(network)
    assert (ue.status, ue.relative_gap, ue.total_time) == ("optimal", 0, 0)
    assert traffic.price_of_anarchy(network) == 1


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iters": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_run_that_stops_short_says_so_and_serves_every_trip(limit, status):
    network = grid(side=6, zones=10, load=300, seed=0)
    with pytest.warns(ConvergenceWarning, match=status):
        ue = traffic.assign(network, **limit)
    assert ue.status == status
    assert ue.relative_gap == pytest.approx(gap(network, ue.link_flows), rel=1e-9)
    assert_routes_serve_the_trips(network, ue.routes, ue.link_flows)


def test_a_gap_that_rounding_holds_up_ends_the_run(monkeypatch):
    real = _solver.iterates

    def stuck(*args, **options):
        return (step._replace(gap=max(step.gap, 1e-15)) for step in real(*args, **options))

    _solver.compile_kernels()
    monkeypatch.setattr(_solver, "iterates", stuck)
    with pytest.warns(ConvergenceWarning, match="numerical_error"):
        assert traffic.assign(TWO_ROADS, tol=0).link_flows == pytest.approx([1, 2])


def test_ctrl_c_in_the_middle_of_a_sweep_keeps_the_best_flows(monkeypatch):
    network = grid(side=6, zones=10, load=300, seed=0)
    with pytest.warns(ConvergenceWarning):
        expected = traffic.assign(network, max_iters=0)

    def interrupted(routes, *_):
        routes.flow[:] = np.nan
        raise KeyboardInterrupt

    monkeypatch.setattr(_solver, "sweep", interrupted)
    with pytest.warns(ConvergenceWarning, match="interrupted"):
        ue = traffic.assign(network)
    assert ue.status == "interrupted"
    assert ue.relative_gap == expected.relative_gap
    assert_routes_serve_the_trips(network, ue.routes, ue.link_flows)
    with pytest.warns(ConvergenceWarning), pytest.raises(KeyboardInterrupt):
        traffic.price_of_anarchy(network)


@pytest.mark.parametrize("verbose", [None, True, False])
def test_a_long_run_shows_a_bar_or_a_log_or_nothing(verbose, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_BAR_AFTER_SECONDS", 0)
    monkeypatch.setattr(progress, "_on_terminal", lambda: True)
    drawn, show, build = threading.Event(), progress._Terminal.show, _assign.build_graph
    monkeypatch.setattr(progress._Terminal, "show", lambda *line: (show(*line), drawn.set()))
    patience = 60 if verbose is None else 0.2
    monkeypatch.setattr(_assign, "build_graph", lambda net: (drawn.wait(patience), build(net))[1])
    traffic.assign(TWO_ROADS, verbose=verbose)
    out, err = capsys.readouterr()
    assert ("gap" in out, "assign" in err) == (verbose is True, verbose is None)
    assert not (out and err) and bool(out or err) == (verbose is not False)


@pytest.mark.parametrize(
    "option",
    [
        {"objective": "selfish"},
        {"tol": -1},
        {"tol": float("nan")},
        {"tol": "1e-8"},
        {"max_iters": 2.5},
        {"time_limit": -1},
        {"toll_weight": -1},
        {"distance_weight": float("inf")},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ModelError, match=next(iter(option))):
        traffic.assign(TWO_ROADS, **option)


def test_costs_that_cannot_be_balanced_are_refused():
    with pytest.raises(ModelError, match="takes a traffic.Network"):
        traffic.assign("net.tntp")
    with pytest.raises(ModelError, match="link 1 -> 2 has a negative cost"):
        traffic.assign(affine([(1, 2, 1, 1)], {(1, 2): 1}, toll=-2), toll_weight=1)
    with pytest.raises(ModelError, match="overflows"):
        traffic.assign(
            traffic.Network([(1, 2)], {(1, 2): 1e9}, free_flow_time=1, capacity=1, power=99)
        )


def test_a_result_pickles_and_shows():
    ue = pickle.loads(pickle.dumps(traffic.assign(TWO_ROADS)))
    assert len(ue.route_set) == 2
    assert "status=optimal" in repr(ue)
    assert "<td>optimal</td>" in ue._repr_html_()


def test_numba_is_not_imported_until_it_is_needed():
    code = "import sys, vicon.traffic as t; t.nguyen_dupuis(); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_kernels_compile_where_nothing_can_be_cached():
    scope = {}
    exec("def twice(x): return 2 * x", scope)  # no file, so no cache folder
    assert jit.kernel(scope["twice"])(4) == 8
