"""A road network, drawn by flow."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from vicon.arrays import Array
from vicon.errors import ModelError
from vicon.plot import _canvas as canvas
from vicon.plot._layout import arrange
from vicon.tolerances import DEFAULT_TOL
from vicon.traffic import Assignment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NUMBERED = 30  # links that show their flows as numbers
_MOST_NAMED = 50  # nodes that show their numbers, and whose links show their directions
_SHADES = ["#a6cee3", canvas.BLUE, "#08306b"]
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": "small"}


def network(
    assignment: Assignment,
    positions: Mapping[int, ArrayLike] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A road network whose links are wider and darker the more they carry.

    A link without flow is dashed. Up to 30 links show their flows as numbers, and a larger
    network has a colour bar. Up to 50 nodes are numbered, with those where trips start or end
    in yellow.

    Args:
        assignment: What `traffic.assign` returned.
        positions: `{node: (x, y)}`. By default the nodes are placed by the links between them.
        ax: The axes to draw on; by default those of a new figure.
    """
    canvas.require_axes(ax)
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LinearSegmentedColormap, Normalize

    if not isinstance(assignment, Assignment):
        raise ModelError(
            f"plot.network takes what traffic.assign returns, not {canvas.kind(assignment)}."
        )
    roads, flows = assignment.network, assignment.link_flows
    nodes = np.unique(roads.links)
    links = np.searchsorted(nodes, roads.links)
    if positions is None:
        linked = np.isin(roads.pairs, nodes).all(axis=1)
        pairs = np.searchsorted(nodes, roads.pairs[linked])
        points = arrange(len(nodes), links, pairs, roads.trips[linked])
    else:
        points = _points(nodes, positions)
    arcs, most = _arcs(points, links), flows.max() or 1.0
    used, is_small = flows > DEFAULT_TOL * most, len(nodes) <= _MOST_NAMED
    thin, thick = (1.0, 6.0) if is_small else (0.4, 3.0)

    ax = canvas.axes(ax)
    idle = LineCollection(list(arcs[~used]), colors="0.65", linewidths=thin, linestyles="dashed")
    shades = LinearSegmentedColormap.from_list("flow", _SHADES)
    busy = LineCollection(list(arcs[used]), cmap=shades, norm=Normalize(0, most), label="flow")
    busy.set(array=flows[used], linewidths=thin + (thick - thin) * flows[used] / most)
    ax.add_collection(idle)
    ax.add_collection(busy)
    if is_small:
        _draw_heads(ax, arcs, flows / most, np.where(used[:, None], shades(flows / most), 0.65))
        _draw_nodes(ax, nodes, points, np.isin(nodes, roads.pairs))
    if len(links) <= _MOST_NUMBERED:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none"}
        for arc, flow in zip(arcs[used], flows[used], strict=True):
            number = f"{flow:,.0f}" if flow >= 100 else f"{flow:.3g}"
            ax.text(arc[8, 0], arc[8, 1], number, bbox=box, **_CENTRED)
    else:
        ax.figure.colorbar(busy, ax=ax, label="flow", shrink=0.8)
    margin = 0.07 * (np.ptp(points, axis=0).max() or 1.0)
    low, high = arcs.min(axis=(0, 1)) - margin, arcs.max(axis=(0, 1)) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _points(nodes: Array, positions: Any) -> Array:
    if not isinstance(positions, Mapping):
        raise ModelError(f"positions must be {{node: (x, y)}}, not {canvas.kind(positions)}.")
    points = np.zeros((len(nodes), 2))
    for k, node in enumerate(nodes.tolist()):
        if node not in positions:
            raise ModelError(f"positions lacks node {node}. Give every node, or no positions.")
        try:
            point = np.array(positions[node], float)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (2,) or not np.isfinite(point).all():
            raise ModelError(
                f"the position of node {node} must be two finite numbers, not {positions[node]!r}."
            )
        points[k] = point
    return points


def _arcs(points: Array, links: Array) -> Array:
    """21 points along each link. Links between the same two nodes fan out, keeping right."""
    bundles, bends = defaultdict(list), np.zeros(len(links))
    for k, (tail, head) in enumerate(links.tolist()):
        bundles[min(tail, head), max(tail, head)].append((tail < head, k))
    for bundle in bundles.values():
        for place, (rising, k) in enumerate(sorted(bundle)):
            bends[k] = (place - (len(bundle) - 1) / 2) * (1 if rising else -1)
    tails, heads = points[links[:, 0], None], points[links[:, 1], None]
    right = (heads - tails)[..., ::-1] * [1, -1]
    t = np.linspace(0, 1, 21)[:, None]
    return (1 - t) * tails + t * heads + 0.9 * t * (1 - t) * bends[:, None, None] * right


def _draw_heads(ax: Axes, arcs: Array, shares: Array, colors: Array) -> None:
    """Triangles whose size is in points, like the links' widths. The axes have equal scales."""
    for arc, share, color in zip(arcs, shares, colors, strict=True):
        dx, dy = arc[15] - arc[13]
        marker: Any = (3, 0, np.degrees(np.arctan2(dy, dx)) - 90)
        size = 7 + 9 * share
        ax.plot(*arc[14], marker=marker, markersize=size, color=color[:3], markeredgewidth=0)


def _draw_nodes(ax: Axes, nodes: Array, points: Array, is_zone: Array) -> None:
    for node, (x, y), zone in zip(nodes.tolist(), points, is_zone, strict=True):
        face = "#fbe7a1" if zone else "white"
        box = {"boxstyle": "circle,pad=0.25", "facecolor": face, "edgecolor": "0.3"}
        ax.text(x, y, str(node), bbox=box, zorder=4, **_CENTRED)
