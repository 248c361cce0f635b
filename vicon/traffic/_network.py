"""A road network and its trips."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from vicon.errors import ModelError, warn
from vicon.traffic._checks import entry_error, node_pairs, nonnegative, per_link, real_array
from vicon.traffic._frames import in_order_of, is_pandas, link_ends, read_demand
from vicon.traffic._graph import build_graph, unreachable
from vicon.traffic._unroutable import explain, tally


@dataclass(frozen=True)
class TripTable:
    """Demand as arrays, which a city's millions of pairs need in place of a dictionary."""

    pairs: np.ndarray
    trips: np.ndarray


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Network:
    """Directed links, and the trips to be made on them.

    A link's time is ``free_flow_time * (1 + b * (flow / capacity) ** power)``.

    Args:
        links: A (tail, head) pair of node numbers for each link. Links may be parallel.
        demand: ``{(origin, destination): trips}``, or a square matrix for the zones 1, 2, ..., n. A
            DataFrame (origins by destinations) or a Series indexed by pairs is read by its labels,
            and NaN in it is no trips.
        free_flow_time: The time on an empty link. This and the next five are one number for each
            link, or one for all.
        capacity: The flow at which the delay is `b` times the free-flow time.
        b: The size of the delay.
        power: How steeply the delay rises.
        length: NaN stands for an unknown length.
        toll: NaN stands for an unknown toll.
        first_thru_node: A node with a lower number may start or end a route, but never lie inside
            one.
        toll_weight: The time that a unit of toll is worth, unless `assign` is given another.
        distance_weight: The same for a unit of length.
        drop_unroutable: Whether to leave out the trips that no route serves, with a warning. By
            default they are refused.

    Attributes:
        pairs: The (origin, destination) pairs that have trips, sorted.
        trips: Their trips.
        closed: Which links can carry nothing: those of infinite free-flow time, and those of zero
            capacity with positive `b` and `power`.

    The other parameters, apart from `demand` and `drop_unroutable`, are attributes too. All are
    read-only.
    """

    links: np.ndarray
    free_flow_time: np.ndarray
    capacity: np.ndarray
    b: np.ndarray
    power: np.ndarray
    length: np.ndarray
    toll: np.ndarray
    closed: np.ndarray
    pairs: np.ndarray
    trips: np.ndarray
    first_thru_node: int
    toll_weight: float
    distance_weight: float
    _dropped = TripTable(np.zeros((0, 2), np.int64), np.zeros(0))

    def __init__(
        self,
        links: ArrayLike,
        demand: Mapping[tuple[int, int], float] | ArrayLike | TripTable,
        *,
        free_flow_time: ArrayLike,
        capacity: ArrayLike,
        b: ArrayLike = 0.15,
        power: ArrayLike = 4.0,
        length: ArrayLike = 0.0,
        toll: ArrayLike = 0.0,
        first_thru_node: int = 0,
        toll_weight: float = 0.0,
        distance_weight: float = 0.0,
        drop_unroutable: bool = False,
    ) -> None:
        ends = node_pairs("links", link_ends(links))
        if not len(ends):
            raise ModelError("a network needs at least one link.")
        if not isinstance(first_thru_node, Integral):
            raise ModelError(f"first_thru_node must be a node number, not {first_thru_node!r}.")
        given = {
            "free_flow_time": free_flow_time,
            "capacity": capacity,
            "b": b,
            "power": power,
            "length": length,
            "toll": toll,
        }
        columns = {
            name: per_link(name, in_order_of(links, ends, name, values), len(ends))
            for name, values in given.items()
        }
        closed = np.isposinf(columns["free_flow_time"]) | (
            (columns["capacity"] == 0) & (columns["b"] > 0) & (columns["power"] > 0)
        )
        _check_links(ends, columns, closed)
        table = _trip_table(demand, ends)
        rows = _rows_with_trips(table)
        arrays = {"links": ends, "pairs": table.pairs[rows], "trips": table.trips[rows]}
        self._keep(arrays | columns | {"closed": closed})
        vars(self).update(
            first_thru_node=int(first_thru_node),
            toll_weight=nonnegative("toll_weight", toll_weight),
            distance_weight=nonnegative("distance_weight", distance_weight),
        )
        if (lost := unreachable(build_graph(self))).any():
            pair, count = int(lost.argmax()), tally(self, lost)
            if not drop_unroutable:
                message = (
                    f"{explain(self, pair)}\n  In all, no route serves {count}. To go on without "
                    "them, pass drop_unroutable=True."
                )
                raise entry_error("pairs", rows[pair], message)
            warn(f"No route serves {count}. network.dropped lists what is left out.", UserWarning)
            vars(self)["_dropped"] = TripTable(self.pairs[lost], self.trips[lost])
            self._keep({"pairs": self.pairs[~lost], "trips": self.trips[~lost]})

    def _keep(self, arrays: dict[str, np.ndarray]) -> None:
        for name, array in arrays.items():
            array.flags.writeable = False
            vars(self)[name] = array

    @property
    def dropped(self) -> dict[tuple[int, int], float]:
        """The trips that `drop_unroutable` left out, as ``{(origin, destination): trips}``."""
        entries = zip(self._dropped.pairs.tolist(), self._dropped.trips.tolist(), strict=True)
        return {(origin, destination): trips for (origin, destination), trips in entries}

    def __repr__(self) -> str:
        closed = f" ({self.closed.sum()} closed)" if self.closed.any() else ""
        return (
            f"<Network: {len(np.unique(self.links))} nodes, {len(self.links)} links{closed}, "
            f"{self.trips.sum():.10g} trips between {len(self.pairs)} pairs of zones>"
        )


def _check_links(links: np.ndarray, columns: dict[str, np.ndarray], closed: np.ndarray) -> None:
    time, b, power = columns["free_flow_time"], columns["b"], columns["power"]
    capacity, is_constant = columns["capacity"], (time == 0) | (b == 0) | (power == 0)
    rules = {
        "free_flow_time": ((time >= 0) | (closed & np.isnan(time)), "zero or more"),
        "capacity": ((capacity >= 0) | (is_constant & np.isnan(capacity)), "zero or more"),
        "b": (np.isfinite(b) & (b >= 0), "finite, and zero or more"),
        "power": (np.isfinite(power) & (power >= 0), "finite, and zero or more"),
        "length": (~(columns["length"] < 0), "zero or more"),
    }
    for name, (valid, rule) in rules.items():
        if not valid.all():
            row = int(np.argmin(valid))
            value = columns[name][row]
            fault = f"no {name}" if np.isnan(value) else f"{name} {value:g}, which must be {rule}"
            if np.isnan(value) and name == "free_flow_time":
                fault += ". For a connector that takes no time, write 0"
            raise entry_error("links", row, f"link {links[row, 0]} -> {links[row, 1]} has {fault}.")


def _trip_table(
    demand: Mapping[tuple[int, int], float] | ArrayLike | TripTable, links: np.ndarray
) -> TripTable:
    if isinstance(demand, TripTable):
        return demand
    if is_pandas(demand, "DataFrame") or is_pandas(demand, "Series"):
        return TripTable(*read_demand(demand, links))
    if isinstance(demand, Mapping):
        trips = real_array("demand", list(demand.values()))
        if trips.ndim != 1:
            raise ModelError("demand must give one number for each (origin, destination) pair.")
        return TripTable(node_pairs("the keys of demand", list(demand)), trips)
    matrix = demand if sparse.issparse(demand) else real_array("demand", demand)
    shape = np.shape(matrix)
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ModelError(
            "demand must be {(origin, destination): trips}, or a square matrix for the zones "
            f"1, 2, ..., n, but has shape {shape}."
        )
    entries = sparse.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    pairs = np.column_stack([entries.row, entries.col]).astype(np.int64) + 1
    return TripTable(pairs, real_array("demand", entries.data))


def _rows_with_trips(table: TripTable) -> np.ndarray:
    """Check the table, and return its rows with positive trips in the order of their pairs."""
    rows = np.lexsort(table.pairs.T[::-1])
    repeats = rows[1:][(np.diff(table.pairs[rows], axis=0) == 0).all(axis=1)]
    invalid = np.flatnonzero(~(np.isfinite(table.trips) & (table.trips >= 0)))
    for faulty, fault in (
        (invalid, "are {:g}, but demand must be finite and not negative"),
        (repeats, "are given twice; keep one entry, with their sum if both count"),
    ):
        if faulty.size:
            row = faulty.min()
            origin, destination = table.pairs[row]
            cause = fault.format(table.trips[row])
            raise entry_error("pairs", row, f"the trips from {origin} to {destination} {cause}.")
    return rows[table.trips[rows] > 0]
