"""A Newton step for all pairs at once.

Shifts within one pair crawl when two pairs must trade places on a steep link to even out flat
ones. Conjugate gradients on the quadratic model of Beckmann's objective find such joint moves.

An unknown is the flow that moves from one stretch of road to another. Many pairs choose between
the same two stretches. They share one unknown, in proportion to what each can move, or else the
smallest of them would cut every step short.
"""

import numpy as np

from vicon.arrays import EPS
from vicon.backends.jit import kernel
from vicon.traffic._routes import Routes

_GAIN = 1e-8  # conjugate gradients end at this share of the first squared residual


def newton_step(routes: Routes, cost: np.ndarray, slope: np.ndarray, max_steps: int) -> np.ndarray:
    """A change of the route flows that keeps them feasible."""
    flow, pair = routes.flow, routes.pair_of_route()
    # Each pair's other used routes trade flow with its largest, and may take equal parts of it.
    largest = np.flatnonzero(flow == np.maximum.reduceat(flow, routes.pair_start[:-1])[pair])
    main = largest[np.searchsorted(largest, routes.pair_start[:-1])][pair]
    other = np.flatnonzero((flow > 0) & (main != np.arange(len(flow))))
    main = main[other]
    can_give, can_take = flow[other], flow[main] / np.bincount(main)[main]

    # Sums of random labels tell the stretches apart. A collision could only spoil the direction,
    # which the caller's line search judges.
    labels = np.random.default_rng(0).integers(2**63, size=len(cost))
    route_label = np.diff(np.concatenate([[0], np.cumsum(labels[routes.links])])[routes.link_start])
    difference = route_label[other] - route_label[main]
    _, first, unknown = np.unique(abs(difference), return_index=True, return_inverse=True)
    along = difference == difference[first][unknown]
    room_up, room_down = np.where(along, can_take, can_give), np.where(along, can_give, can_take)
    upper, lower = np.bincount(unknown, room_up), -np.bincount(unknown, room_down)

    move = np.zeros(len(first))
    if len(move):
        _minimise(routes, other[first], main[first], cost, slope, lower, upper, max_steps, move)
    share = np.where(move > 0, move / upper, -move / lower)[unknown]
    gain = np.where(along, share, -share) * np.where(share > 0, room_up, room_down)
    change = np.zeros(len(flow))
    change[other] = gain
    np.subtract.at(change, main, gain)
    return change


@kernel
def _minimise(
    routes: Routes,
    gains: np.ndarray,
    loses: np.ndarray,
    cost: np.ndarray,
    slope: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    max_steps: int,
    move: np.ndarray,
) -> None:
    """Improve `move` within its bounds. move[j] goes from route loses[j] to route gains[j]."""
    link_start, links, count = routes.link_start, routes.links, len(move)
    room = 0
    for j in range(count):
        for side in (gains[j], loses[j]):
            room += link_start[side + 1] - link_start[side]
    # Unknown j changes the links moved[start[j]:start[j + 1]], by these signs.
    start = np.zeros(count + 1, np.int64)
    moved, signs = np.empty(room, np.int32), np.empty(room)
    residual, weight, direction = np.zeros(count), np.zeros(count), np.zeros(count)
    work = np.zeros(len(cost))
    noise = 0.0
    for j in range(count):
        for side, sign in ((gains[j], 1.0), (loses[j], -1.0)):
            for place in range(link_start[side], link_start[side + 1]):
                work[links[place]] += sign
        end, curvature, size = start[j], 0.0, 0.0
        for side in (gains[j], loses[j]):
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
        # The weights precondition, and slow the unknowns near a bound, where conjugate gradients
        # must start again. An unknown of weight 0 stays where it is.
        if curvature * (upper[j] - lower[j]) > 4 * EPS * size:
            weight[j] = min(upper[j], -lower[j]) / curvature
            noise += weight[j] * (EPS / 2 * size) ** 2

    previous, goal = np.inf, -1.0
    for _ in range(max_steps):
        norm = 0.0
        for j in range(count):
            norm += weight[j] * residual[j] ** 2
        if goal < 0:
            goal = max(_GAIN * norm, noise)
        if not norm > goal:
            return
        for link in range(len(work)):
            work[link] = 0.0
        descent = curvature = 0.0
        for j in range(count):
            direction[j] = weight[j] * residual[j] + norm / previous * direction[j]
            descent += direction[j] * residual[j]
            for place in range(start[j], start[j + 1]):
                work[moved[place]] += signs[place] * direction[j]
        for link in range(len(work)):
            curvature += slope[link] * work[link] ** 2
            work[link] *= slope[link]
        step, blocked = descent / curvature, -1
        for j in range(count):
            if direction[j]:
                reach = ((upper[j] if direction[j] > 0 else lower[j]) - move[j]) / direction[j]
                if reach < step:
                    step, blocked = max(reach, 0.0), j
        if not 0 <= step < np.inf:
            return
        for j in range(count):
            move[j] = min(max(move[j] + step * direction[j], lower[j]), upper[j])
            total = 0.0
            for place in range(start[j], start[j + 1]):
                total += signs[place] * work[moved[place]]
            residual[j] -= step * total
        previous = norm
        if blocked >= 0:
            move[blocked] = upper[blocked] if direction[blocked] > 0 else lower[blocked]
            weight[blocked] = 0.0
            previous = np.inf  # start again from the gradient
