"""A compiled Newton step for all pairs at once.

Shifts within one pair crawl when two pairs must trade places on a steep link to even out flat
ones. Conjugate gradients on the quadratic model of Beckmann's objective find such joint moves.
The unknowns are the flows that used routes take from their pair's main route.
"""

import numpy as np

from vicon.traffic._jit import kernel
from vicon.traffic._routes import Routes


@kernel
def newton_step(
    routes: Routes,
    pairs: np.ndarray,
    cost: np.ndarray,
    slope: np.ndarray,
    max_steps: int,
    change: np.ndarray,
) -> None:
    """Add to `change`, which starts at zero, a move of the route flows that keeps them feasible."""
    pair_start, link_start, links, flow = routes
    # Unknown j moves flow from main[j] to other[j], along the links start[j]:start[j + 1].
    main = np.empty(len(flow), np.int64)
    other = np.empty(len(flow), np.int64)
    count = room = 0
    for pair in pairs:
        largest = pair_start[pair]
        for route in range(pair_start[pair], pair_start[pair + 1]):
            if flow[route] > flow[largest]:
                largest = route
        for route in range(pair_start[pair], pair_start[pair + 1]):
            if route != largest and flow[route] > 0:
                main[count], other[count] = largest, route
                count += 1
                room += link_start[route + 1] - link_start[route]
                room += link_start[largest + 1] - link_start[largest]
    start = np.zeros(count + 1, np.int64)
    moved = np.empty(room, np.int32)
    signs = np.empty(room)
    residual, weight, direction = np.zeros(count), np.zeros(count), np.zeros(count)
    work = np.zeros(len(cost))
    noise = 0.0
    for j in range(count):
        for place in range(link_start[other[j]], link_start[other[j] + 1]):
            work[links[place]] = 1.0
        for place in range(link_start[main[j]], link_start[main[j] + 1]):
            work[links[place]] -= 1.0
        end, curvature, size = start[j], 0.0, 0.0
        for side in (other[j], main[j]):
            for place in range(link_start[side], link_start[side + 1]):
                link = links[place]
                if work[link]:
                    moved[end], signs[end] = link, work[link]
                    residual[j] -= work[link] * cost[link]
                    curvature += slope[link]
                    size += cost[link]
                    work[link] = 0.0
                    end += 1
        start[j + 1] = end
        # An unknown of weight 0 stays where it is.
        if curvature * flow[main[j]] > 1e-15 * size:
            weight[j] = 1 / curvature
            noise += weight[j] * (1e-16 * size) ** 2

    product = np.zeros(count)
    drain = np.zeros(len(flow))
    previous, goal = np.inf, -1.0
    for _ in range(max_steps):
        norm = 0.0
        for j in range(count):
            norm += weight[j] * residual[j] ** 2
        if goal < 0:
            goal = max(1e-8 * norm, noise)
        if not norm > goal:
            return
        for link in range(len(work)):
            work[link] = 0.0
        descent = 0.0
        for j in range(count):
            direction[j] = weight[j] * residual[j] + norm / previous * direction[j]
            descent += direction[j] * residual[j]
            drain[main[j]] = 0.0
            for place in range(start[j], start[j + 1]):
                work[moved[place]] += signs[place] * direction[j]
        curvature = 0.0
        for link in range(len(work)):
            curvature += slope[link] * work[link] ** 2
            work[link] *= slope[link]
        for j in range(count):
            total = 0.0
            for place in range(start[j], start[j + 1]):
                total += signs[place] * work[moved[place]]
            product[j] = total
            drain[main[j]] += direction[j]
        step, emptied = descent / curvature, -1
        for j in range(count):
            for route, rate in ((other[j], -direction[j]), (main[j], drain[main[j]])):
                if rate > 0 and rate * step > flow[route] + change[route]:
                    step, emptied = max(flow[route] + change[route], 0.0) / rate, route
        if not 0 <= step < np.inf:
            return
        for j in range(count):
            change[other[j]] += step * direction[j]
            change[main[j]] -= step * direction[j]
            residual[j] -= step * product[j]
            if emptied in (other[j], main[j]):
                weight[j] = 0.0
        previous = norm
        if emptied >= 0:
            change[emptied] = -flow[emptied]
            previous = np.inf  # start again from the gradient
