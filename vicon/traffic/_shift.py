"""Compiled shifts of flow between the known routes of one pair of zones at a time.

Each dearer route gives flow to the pair's cheapest, until their costs nearly meet or it has none
left. This is coordinate descent on Beckmann's objective.
"""

from typing import NamedTuple

import numpy as np

from vicon.arrays import EPS
from vicon.backends.jit import kernel
from vicon.traffic._costs import Costs
from vicon.traffic._routes import Routes


class Loads(NamedTuple):
    """Each link's flow, its cost there, and the slope of its cost."""

    flow: np.ndarray
    cost: np.ndarray
    slope: np.ndarray


@kernel
def strip_shared_links(
    routes: Routes, pairs: np.ndarray, link_count: int, link_start: np.ndarray, links: np.ndarray
) -> None:
    """Write the routes of `pairs` without the links that all of a pair's routes follow.

    Other routes are left empty.
    """
    users = np.zeros(link_count, np.int64)
    end = done = 0
    for pair in pairs:
        first, last = routes.pair_start[pair], routes.pair_start[pair + 1]
        for route in range(done, first):
            link_start[route + 1] = end
        for place in range(routes.link_start[first], routes.link_start[last]):
            users[routes.links[place]] += 1
        for route in range(first, last):
            for place in range(routes.link_start[route], routes.link_start[route + 1]):
                if users[routes.links[place]] < last - first:
                    links[end] = routes.links[place]
                    end += 1
            link_start[route + 1] = end
        for place in range(routes.link_start[first], routes.link_start[last]):
            users[routes.links[place]] = 0
        done = last
    for route in range(done, len(routes.flow)):
        link_start[route + 1] = end


@kernel
def _delay(flow: float, scale: float, capacity: float, power: float) -> tuple[float, float]:
    """The delay and its slope. An infinite slope, at flow 0, is given as 0."""
    ratio = flow / capacity
    if power == 1.0:
        return scale * ratio, scale / capacity
    if flow <= 0.0:
        return 0.0, 0.0
    delay = scale * ((ratio * ratio) * (ratio * ratio) if power == 4.0 else ratio**power)
    return delay, power * delay / flow


@kernel
def update_costs(costs: Costs, loads: Loads) -> None:
    for link in range(len(loads.flow)):
        delay, loads.slope[link] = _delay(
            loads.flow[link], costs.scale[link], costs.capacity[link], costs.power[link]
        )
        loads.cost[link] = costs.fixed[link] + delay


@kernel
def sweep(routes: Routes, pairs: np.ndarray, costs: Costs, loads: Loads, ignore: float) -> float:
    """Balance each pair once, but for routes whose flow times excess cost is at most `ignore`.

    Returns the sum of flow times excess cost, as each route was met.
    """
    pair_start, link_start, links, flow = routes
    fixed, scale, capacity, power = costs
    load, cost, slope = loads
    # +1 for the links that gain flow in a shift, -1 for those that lose it.
    sign = np.zeros(len(load), np.int8)
    changed = np.empty(len(load), np.int64)
    before = np.empty(len(load))
    excess = 0.0
    for pair in pairs:
        best, least = -1, np.inf
        for route in range(pair_start[pair], pair_start[pair + 1]):
            total = 0.0
            for place in range(link_start[route], link_start[route + 1]):
                total += cost[links[place]]
            if best < 0 or total < least:
                best, least = route, total
        for route in range(pair_start[pair], pair_start[pair + 1]):
            if route == best or flow[route] == 0.0:
                continue
            for place in range(link_start[best], link_start[best + 1]):
                sign[links[place]] = 1
            for place in range(link_start[route], link_start[route + 1]):
                sign[links[place]] -= 1
            count, saving, curvature = 0, 0.0, 0.0
            for side in (route, best):
                for place in range(link_start[side], link_start[side + 1]):
                    link = links[place]
                    if sign[link]:
                        changed[count], before[count] = link, load[link]
                        count += 1
                        saving -= sign[link] * cost[link]
                        curvature += slope[link]
            excess += flow[route] * max(saving, 0.0)
            if flow[route] * saving > ignore:
                # Newton's method for the shift at which the saving vanishes, kept in a bracket.
                shift, low, high, enough = 0.0, 0.0, np.inf, 0.25 * saving
                for _ in range(60):
                    target = min(shift + saving / curvature, flow[route])
                    if not low < target < high:
                        target = 0.5 * (low + min(high, flow[route]))
                    shift, saving, curvature, size = target, 0.0, 0.0, 0.0
                    for index in range(count):
                        link = changed[index]
                        load[link] = max(before[index] + sign[link] * shift, 0.0)
                        delay, slope[link] = _delay(
                            load[link], scale[link], capacity[link], power[link]
                        )
                        cost[link] = fixed[link] + delay
                        saving -= sign[link] * cost[link]
                        curvature += slope[link]
                        size += cost[link]
                    if abs(saving) < max(enough, 4 * EPS * size):
                        break
                    if not saving > 0:
                        high = shift
                    elif shift < flow[route]:
                        low = shift
                    else:
                        break
                flow[route] -= shift
                flow[best] += shift
            for index in range(count):
                sign[changed[index]] = 0
    return excess
