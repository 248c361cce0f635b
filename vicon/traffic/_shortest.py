"""Compiled shortest routes, and their entry into the solver's set of routes."""

import numpy as np

from vicon.backends.jit import kernel
from vicon.traffic._graph import Graph
from vicon.traffic._routes import Routes


@kernel
def grow_tree(
    graph: Graph, cost: np.ndarray, origin: int, distance: np.ndarray, last_link: np.ndarray
) -> None:
    """Dijkstra's method: fill in each node's distance, and the link by which it is reached."""
    out_start, out_links, head = graph.out_start, graph.out_links, graph.head
    for node in range(len(distance)):
        distance[node] = np.inf
    # A binary heap that keeps stale entries. Each link adds at most one.
    keys = np.empty(len(out_links) + 2)
    nodes = np.empty(len(out_links) + 2, np.int64)
    distance[origin] = keys[0] = 0.0
    nodes[0] = origin
    size = 1
    while size:
        key, node = keys[0], nodes[0]
        size -= 1
        hole, child = 0, 1
        while child < size:
            child += keys[child + 1] < keys[child]
            if keys[child] >= keys[size]:
                break
            keys[hole], nodes[hole] = keys[child], nodes[child]
            hole, child = child, 2 * child + 1
        keys[hole], nodes[hole] = keys[size], nodes[size]
        if key > distance[node]:
            continue
        for place in range(out_start[node], out_start[node + 1]):
            link = out_links[place]
            reached, through = head[link], key + cost[link]
            if through < distance[reached]:
                distance[reached], last_link[reached] = through, link
                if reached >= graph.first_thru:
                    hole = size
                    size += 1
                    while hole and keys[(hole - 1) >> 1] > through:
                        parent = (hole - 1) >> 1
                        keys[hole], nodes[hole] = keys[parent], nodes[parent]
                        hole = parent
                    keys[hole], nodes[hole] = through, reached


@kernel
def renew_routes(
    graph: Graph,
    cost: np.ndarray,
    first: int,
    last: int,
    old: Routes,
    new: Routes,
    shortest: np.ndarray,
) -> int:
    """Copy the used routes of origins first:last to `new`, with any that is shorter than them.

    `shortest` gets each pair's least cost. Returns the first origin that was not done, which is
    before `last` if `new.links` is full. `new` has room for one more route a pair than `old`.
    """
    distance = np.empty(len(graph.out_start) - 1)
    last_link = np.empty(len(distance), np.int64)
    tail, links, old_links = graph.tail, new.links, old.links
    for index in range(first, last):
        origin = graph.origins[index]
        grow_tree(graph, cost, origin, distance, last_link)
        for pair in range(graph.origin_start[index], graph.origin_start[index + 1]):
            routes = old.pair_start[pair], old.pair_start[pair + 1]
            count = new.pair_start[pair]
            end = new.link_start[count]
            needed = old.link_start[routes[1]] - old.link_start[routes[0]] + len(distance)
            if end + needed > len(links):
                return index
            least, carried = np.inf, 0.0
            for route in range(routes[0], routes[1]):
                if old.flow[route] > 0:
                    # Summed in Dijkstra's order, so a known route never seems shorter than itself.
                    total = 0.0
                    for place in range(old.link_start[route], old.link_start[route + 1]):
                        links[end] = old_links[place]
                        total += cost[old_links[place]]
                        end += 1
                    least = min(least, total)
                    carried += old.flow[route]
                    new.flow[count] = old.flow[route]
                    count += 1
                    new.link_start[count] = end
            # Rounding in many shifts must not add up to lost trips.
            for route in range(new.pair_start[pair], count):
                new.flow[route] *= graph.trips[pair] / carried
            node = graph.destination[pair]
            shortest[pair] = distance[node]
            if distance[node] < least:
                start = end
                while node != origin:
                    links[end] = last_link[node]
                    node = tail[last_link[node]]
                    end += 1
                for step in range((end - start) // 2):
                    left, right = start + step, end - 1 - step
                    links[left], links[right] = links[right], links[left]
                new.flow[count] = 0.0 if carried else graph.trips[pair]
                count += 1
                new.link_start[count] = end
            new.pair_start[pair + 1] = count
    return last


@kernel
def load_links(routes: Routes, link_flows: np.ndarray) -> None:
    """Add each route's flow to its links."""
    links = routes.links
    for route in range(len(routes.flow)):
        flow = routes.flow[route]
        for place in range(routes.link_start[route], routes.link_start[route + 1]):
            link_flows[links[place]] += flow
