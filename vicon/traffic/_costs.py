"""Link costs in one form: ``fixed + scale * (flow / capacity) ** power``."""

from typing import NamedTuple

import numpy as np

from vicon.errors import ModelError
from vicon.traffic._network import Network


class Costs(NamedTuple):
    """Finite throughout. A link of constant cost has scale 0, and capacity and power 1."""

    fixed: np.ndarray
    scale: np.ndarray
    capacity: np.ndarray
    power: np.ndarray

    def delay(self, flows: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.scale * (flows / self.capacity) ** self.power

    def at(self, flows: np.ndarray) -> np.ndarray:
        return self.fixed + self.delay(flows)

    def integral(self, flows: np.ndarray) -> float:
        return float(flows @ (self.fixed + self.delay(flows) / (self.power + 1)))

    def marginal(self) -> "Costs":
        """The derivative of flow times cost, whose equilibrium is the system optimum."""
        return self._replace(scale=self.scale * (self.power + 1))


def link_costs(network: Network, toll_weight: float = 0.0, distance_weight: float = 0.0) -> Costs:
    """Time plus weighted toll and length. Closed links, which no search enters, cost 0."""
    time = np.where(network.closed, 0.0, network.free_flow_time)
    rising = (time * network.b > 0) & (network.power > 0) & np.isfinite(network.capacity)
    fixed = np.where(network.power == 0, time * (1 + network.b), time)
    for name, option, weight, values in (
        ("toll", "toll_weight", toll_weight, network.toll),
        ("length", "distance_weight", distance_weight, network.length),
    ):
        if weight:
            values = np.where(network.closed, 0.0, values)
            _refuse(network, ~np.isfinite(values), f"has no finite {name} for {option} to weigh")
            fixed = fixed + weight * values
    _refuse(network, fixed < 0, "has a negative cost: its subsidy outweighs its free-flow time")
    return Costs(
        fixed=fixed,
        scale=np.where(rising, time * network.b, 0.0),
        capacity=np.where(rising, network.capacity, 1.0),
        power=np.where(rising, network.power, 1.0),
    )


def _refuse(network: Network, faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        tail, head = network.links[np.argmax(faulty)]
        raise ModelError(f"link {tail} -> {head} {cause}.")
