"""What `assign` returns."""

from dataclasses import dataclass
from functools import cached_property
from html import escape
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.display.exports import pandas
from vicon.errors import ModelError
from vicon.model.vi import VI
from vicon.traffic._costs import Costs
from vicon.traffic._network import Network
from vicon.traffic._route_set import RouteSet, find_route_set
from vicon.traffic._route_vi import RouteFlows, RouteVI
from vicon.traffic._routes import Route, Routes


@dataclass(frozen=True, repr=False, eq=False)
class Assignment:
    """Flows on a network, as made by `assign`.

    Attributes:
        network: As given to `assign`.
        objective: Likewise.
        status: ``"optimal"`` if the gap is within the tolerance. Otherwise ``"iteration_limit"``,
            ``"time_limit"``, ``"interrupted"`` or ``"numerical_error"``.
        iterations: The rounds of route generation.
        relative_gap: The gap of these flows.
        link_flows: In the order of the network's links.
        link_times: In the same order. A closed link's time is infinite.
        total_time: The sum of the times of all trips.
        total_cost: The same with weighted tolls and lengths.
        beckmann: The sum of each link's cost integrated up to its flow, which is least at
            equilibrium.
    """

    network: Network
    objective: str
    status: str
    iterations: int
    relative_gap: float
    link_flows: np.ndarray
    link_times: np.ndarray
    total_time: float
    total_cost: float
    beckmann: float
    _costs: Costs  # those that the flows balance: marginal ones for the system optimum
    _routes: Routes

    @cached_property
    def routes(self) -> tuple[Route, ...]:
        """The routes that carry these flows. Other equilibria may use others: see `route_set`."""
        return self._routes.select(self._routes.flow > 0).records(self.network)

    @cached_property
    def route_set(self) -> RouteSet:
        """Every route that some equilibrium uses, in the order of `route_flow`.

        Raises `ModelError` if more than 50,000 routes tie for the shortest.
        """
        return find_route_set(self.network, self._costs, self._routes)

    @cached_property
    def route_flow(self) -> cp.Variable:
        """The flow on each route of `route_set`. Its value starts at one equilibrium."""
        flows = np.array([route.flow for route in self.route_set.routes])
        return cp.Variable(len(flows), name="route_flow", nonneg=True, value=flows)

    @cached_property
    def vi(self) -> VI:
        """The variational inequality in `route_flow` whose solutions are the equilibria."""
        roads = RouteFlows(self.network, self._costs, self.route_set)
        return RouteVI(self.route_flow, self._route_costs(), roads)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each link, in the network's order.

        Its columns are `tail`, `head`, `flow`, `time`, `free_flow_time` and `capacity`.
        """
        network = self.network
        columns = {
            "tail": network.links[:, 0],
            "head": network.links[:, 1],
            "flow": self.link_flows,
            "time": self.link_times,
            "free_flow_time": network.free_flow_time,
            "capacity": network.capacity,
        }
        return pandas().DataFrame(columns, copy=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle holds a plain `VI`, which is built again when it is next read."""
        vars(self).update({name: value for name, value in state.items() if type(value) is not VI})

    def _route_costs(self) -> cp.Expression:
        """A'c(Ah), with one term for each distinct power."""
        incidence = self.route_set.link_incidence
        fixed, scale, capacity, power = self._costs
        rising = (scale > 0) & (incidence.sum(axis=1) > 0)
        total = cp.Constant(incidence.T @ fixed)
        for exponent in np.unique(power[rising]).tolist():
            links = np.flatnonzero(rising & (power == exponent))
            load = cp.multiply(1 / capacity[links], incidence[links] @ self.route_flow)
            growth = load if exponent == 1 else cp.power(load, exponent, approx=False)
            total = total + incidence[links].T @ cp.multiply(scale[links], growth)
        return total

    def flow_on(
        self,
        link: tuple[int, int] | int,
        *,
        origin: int | None = None,
        destination: int | None = None,
    ) -> cp.Expression:
        """The trips on a link, as a linear expression in `route_flow`.

        `link` is a (tail, head) pair, or a position in `Network.links`, which tells parallel
        links apart. `origin` and `destination` count only the trips from or to that zone.
        """
        position = self._position(link)
        pairs = self.network.pairs
        chosen = np.ones(len(pairs), bool)
        for column, (name, zone) in enumerate(
            {"origin": origin, "destination": destination}.items()
        ):
            if zone is not None:
                if not (isinstance(zone, Real) and zone in self.network.links):
                    raise ModelError(f"{name} {zone!r} is not a node of the network.")
                chosen &= pairs[:, column] == zone
        on_link = self.route_set.link_incidence[[position]].toarray()[0]
        return (on_link * (self.route_set.pair_incidence.T @ chosen)) @ self.route_flow

    def _position(self, link: tuple[int, int] | int) -> int:
        links = self.network.links
        if isinstance(link, Integral) and 0 <= int(link) < len(links):
            return int(link)
        if not isinstance(link, tuple | list | np.ndarray) or np.shape(link) != (2,):
            raise ModelError(
                f"a link is a (tail, head) pair or a position from 0 to {len(links) - 1}, "
                f"not {link!r}."
            )
        tail, head = link
        found = np.flatnonzero((links[:, 0] == tail) & (links[:, 1] == head)).tolist()
        if not found:
            raise ModelError(f"the network has no link from {tail} to {head}.")
        if len(found) > 1:
            raise ModelError(
                f"{len(found)} parallel links lead from {tail} to {head}. "
                f"Give one by its position: {', '.join(map(str, found))}."
            )
        return found[0]

    def _summary(self) -> dict[str, str]:
        return {
            "objective": self.objective,
            "status": self.status,
            "iterations": str(self.iterations),
            "relative_gap": f"{self.relative_gap:.2e}",
            "total_time": f"{self.total_time:.10g}",
        }

    def __repr__(self) -> str:
        return f"<Assignment: {', '.join(map('='.join, self._summary().items()))}>"

    def _repr_html_(self) -> str:
        rows = (f"<tr><th>{k}</th><td>{escape(v)}</td></tr>" for k, v in self._summary().items())
        return f"<table>{''.join(rows)}</table>"
