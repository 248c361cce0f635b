"""Running the solver for users: options, limits, progress and Ctrl-C."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from numbers import Integral
from typing import TYPE_CHECKING, Literal

from vicon.arrays import EPS
from vicon.errors import ConvergenceWarning, ModelError
from vicon.solving import progress
from vicon.tolerances import ROUNDING
from vicon.traffic._certificate import is_equilibrium
from vicon.traffic._checks import nonnegative
from vicon.traffic._costs import Costs, link_costs
from vicon.traffic._graph import Graph, build_graph
from vicon.traffic._network import Network
from vicon.traffic._result import Assignment

if TYPE_CHECKING:
    from vicon.traffic._solver import Iterate

# Iterations without a better gap after which a run gives up, above and at the level of rounding.
_PATIENCE, _PATIENCE_AT_ROUNDING = 200, 10


def assign(
    network: Network,
    *,
    objective: Literal["user", "system"] = "user",
    tol: float = 1e-10,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    max_iters: int | None = None,
    time_limit: float | None = None,
    verbose: bool | None = None,
) -> Assignment:
    """Assign a network's trips to routes.

    Args:
        objective: ``"user"`` for the equilibrium, in which no trip has a cheaper route, or
            ``"system"`` for the flows of least total cost.
        tol: The relative gap to reach: (total cost - shortest-route cost) / total cost. For the
            system optimum it is taken in marginal costs.
        toll_weight: A link costs its time plus this multiple of its toll. By default the network's
            own, which is 0 unless it was given another.
        distance_weight: The same for its length.
        max_iters: Stop after this many iterations.
        time_limit: Stop after this many seconds, compilation aside. Every trip is given a route
            first.
        verbose: True prints a log and False nothing. By default a bar appears after two seconds.

    Warns:
        ConvergenceWarning: If a limit, Ctrl-C or rounding stops the run short of `tol`. The flows
            with the least gap so far are returned.
    """
    if not isinstance(network, Network):
        raise ModelError(f"assign takes a traffic.Network, not a {type(network).__name__}.")
    if objective not in ("user", "system"):
        raise ModelError(f"objective must be 'user' or 'system', not {objective!r}.")
    if max_iters is not None and not (isinstance(max_iters, Integral) and max_iters >= 0):
        raise ModelError(f"max_iters must be a whole number, zero or more, not {max_iters!r}.")
    tol = nonnegative("tol", tol)
    limit = math.inf if time_limit is None else nonnegative("time_limit", time_limit, finite=False)
    costs = link_costs(
        network,
        network.toll_weight if toll_weight is None else nonnegative("toll_weight", toll_weight),
        network.distance_weight
        if distance_weight is None
        else nonnegative("distance_weight", distance_weight),
    )
    balanced = costs.marginal() if objective == "system" else costs
    with progress.bar("assign", verbose, "%") as bar:

        def report(iteration: int, gap: float) -> None:
            digits = math.log(max(gap, tol, EPS)) / math.log(min(max(tol, EPS), 0.5))
            note = f"iteration {iteration}, gap {gap:.1e}"
            bar.state = progress.State("assign", int(100 * min(max(digits, 0), 1)), 100, note)
            if verbose:
                print(f"assign: {note}")

        graph = build_graph(network)
        best, status, iterations = _run(graph, balanced, tol, max_iters, limit, report)
    if status != "optimal":
        fault = f"short of {tol:g}" if best.gap > tol else "which its check does not confirm"
        warnings.warn(
            f"assign stopped at relative gap {best.gap:.2e}, {fault} ({status}). "
            "The best flows so far are returned.",
            ConvergenceWarning,
            stacklevel=2,
        )
    times = link_costs(network).at(best.link_flows)
    total_time = float(best.link_flows @ times)
    times[network.closed] = math.inf
    return Assignment(
        network=network,
        objective=objective,
        status=status,
        iterations=iterations,
        relative_gap=best.gap,
        link_flows=best.link_flows,
        link_times=times,
        total_time=total_time,
        total_cost=float(best.link_flows @ costs.at(best.link_flows)),
        beckmann=costs.integral(best.link_flows),
        _costs=balanced,
        _routes=best.routes,
    )


def price_of_anarchy(
    network: Network,
    *,
    tol: float = 1e-10,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    verbose: bool | None = None,
) -> float:
    """The total cost at equilibrium over the least possible. The options are `assign`'s.

    Tolls count as costs here. To treat them as transfers, compare the total travel times of
    `assign(network, toll_weight=w)` and `assign(network, objective="system", toll_weight=0)`.
    """
    totals = []
    for objective in ("user", "system"):
        result = assign(
            network,
            objective=objective,
            tol=tol,
            toll_weight=toll_weight,
            distance_weight=distance_weight,
            verbose=verbose,
        )
        if result.status == "interrupted":
            raise KeyboardInterrupt  # a bare ratio cannot show that it is unfinished
        totals.append(result.total_cost)
    # The equilibrium's flows are possible too, so only a gap can make them seem the cheaper.
    return totals[0] / min(totals) if min(totals) else 1.0


class _OutOfTime(Exception):
    pass


def _run(
    graph: Graph,
    costs: Costs,
    tol: float,
    max_iters: int | None,
    seconds: float,
    report: Callable[[int, float], None],
) -> tuple[Iterate, str, int]:
    """The best iterate, why the run stopped, and its number of iterations."""
    from vicon.traffic import _solver  # imports Numba

    _solver.compile_kernels()
    deadline = time.monotonic() + seconds
    best: Iterate | None = None

    def tick() -> None:
        if best is not None and time.monotonic() >= deadline:
            raise _OutOfTime

    iteration = improved = 0
    try:
        for iteration, current in enumerate(_solver.iterates(graph, costs, tick=tick)):
            if best is None or current.gap < best.gap:
                best, improved = current, iteration
            report(iteration, best.gap)
            if best.gap <= tol:
                holds = is_equilibrium(graph, costs, best.routes, best.link_flows, tol)
                return best, "optimal" if holds else "numerical_error", iteration
            if iteration == max_iters:
                return best, "iteration_limit", iteration
            if iteration - improved > (_PATIENCE if best.gap > ROUNDING else _PATIENCE_AT_ROUNDING):
                return best, "numerical_error", iteration
    except (KeyboardInterrupt, _OutOfTime) as stop:
        if best is None:
            raise
        return best, "time_limit" if isinstance(stop, _OutOfTime) else "interrupted", iteration
    raise AssertionError("the iterates have no end")
