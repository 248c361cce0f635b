"""Time `traffic.assign` on TNTP networks, in units of SciPy's Dijkstra from all origins.

python benchmarks/traffic.py FOLDER [NAME ...]

FOLDER holds NAME_net.tntp and NAME_trips.tntp. The run fails if a network misses its budget.
A second table times the questions about all equilibrium route flows, each on a new assignment.
All times are processor times.
"""

import argparse
import sys
import time
import timeit
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from vicon import ModelError, Problem, traffic

GAP = 1e-10
BUDGET_UNITS = {"Anaheim": 300, "Barcelona": 300}
BUDGET_MEGABYTES = 1000


def best_seconds(function, repeat):
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=repeat))


def dijkstra_seconds(network):
    nodes, ends = np.unique(network.links[~network.closed], return_inverse=True)
    times = network.free_flow_time[~network.closed]
    matrix = sparse.csr_matrix((times, tuple(ends.reshape(-1, 2).T)), shape=(len(nodes),) * 2)
    origins = np.flatnonzero(np.isin(nodes, network.pairs[:, 0]))
    return best_seconds(lambda: dijkstra(matrix, indices=origins), 15)


def peak_megabytes():
    try:
        import resource
    except ImportError:  # Windows
        return float("nan")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def read(folder, name):
    return traffic.read_tntp(folder / f"{name}_net.tntp", folder / f"{name}_trips.tntp")


def measure(folder, name):
    """Print a network's row, and return whether it kept to its budgets."""
    network = read(folder, name)
    ue = traffic.assign(network, tol=GAP)  # compiles
    seconds = best_seconds(lambda: traffic.assign(network, tol=GAP, verbose=False), 5)
    units = seconds / dijkstra_seconds(network)
    try:
        route_seconds = best_seconds(lambda: ue.route_set, 1)
        routes = f"{len(ue.route_set):,} in {route_seconds:.2f} s"
    except ModelError:
        routes = "refused"
    peak = peak_megabytes()
    print(
        f"| {name} | {len(network.links):,} | {ue.iterations} | {ue.relative_gap:.0e} "
        f"| {seconds:.3f} | {units:.0f} | {routes} | {peak:.0f} |"
    )
    over = name in BUDGET_UNITS and (units > BUDGET_UNITS[name] or peak > BUDGET_MEGABYTES)
    return ue.status == "optimal" and not over


def timed(function):
    began = time.process_time()
    return function(), time.process_time() - began


def measure_route_flows(folder, name):
    """Print a network's row, and return whether the likeliest flows were proved optimal."""
    network = read(folder, name)
    ue, other = (traffic.assign(network, verbose=False) for _ in range(2))
    found, set_seconds = timed(lambda: ue.vi.equilibria())
    # The trips from one origin on the link that the most routes use.
    link = int(np.argmax(ue.route_set.link_incidence.sum(axis=1)))
    origins = [route.origin for route in ue.route_set.routes if link in route.links]
    trips = ue.flow_on(link, origin=max(set(origins), key=origins.count))
    range_seconds, print_seconds = timed(lambda: found.range(trips))[1], timed(found.__str__)[1]
    likeliest, seconds = timed(
        lambda: Problem(cp.Maximize(cp.sum(cp.entr(other.route_flow))), other.vi).solve()
    )
    print(
        f"| {name} | {found.dimension:,} in {set_seconds:.2f} s | {range_seconds:.2f} s "
        f"| {print_seconds:.2f} s | {seconds:.2f} s |"
    )
    return likeliest.status == "optimal"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=["SiouxFalls", "EMA", "Anaheim", "Barcelona"])
    arguments = parser.parse_args()
    print("| network | links | iterations | gap | seconds | units | route set | peak MB |")
    print("| --- " * 8 + "|")
    missed = [name for name in arguments.names if not measure(arguments.folder, name)]
    print("\n| network | dimension | one range | printing | likeliest route flows |")
    print("| --- " * 5 + "|")
    missed += [name for name in arguments.names if not measure_route_flows(arguments.folder, name)]
    if missed:
        sys.exit(f"Over budget or not converged: {', '.join(missed)}")


if __name__ == "__main__":
    main()
