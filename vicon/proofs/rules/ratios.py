"""Costs with log(k + a / b), such as a rate under interference, as log(k b + a) - log(b).

The game stays the same, but each logarithm is now a function of one linear combination.
"""

from __future__ import annotations

import numpy as np

from vicon.numeric.instance import Instance
from vicon.proofs.bounds.decomposition import Decomposition
from vicon.proofs.bounds.features import columns, select, separate
from vicon.proofs.rules.potentials import with_costs
from vicon.symbolic.forms import ONE, Forms
from vicon.symbolic.graph import KIND


def split(decomposition: Decomposition) -> tuple[Instance, str] | None:
    instance, graph = decomposition.instance, decomposition.instance.space.graph
    assert instance.costs is not None
    nodes = np.unique(decomposition.original_costs.nodes)
    logs = nodes[np.isin(graph["kind"][nodes], [KIND["log"], KIND["log1p"]])]
    affine, terms = separate(graph, Forms.of(graph["u"][logs]))
    rows = np.flatnonzero((terms.counts == 1) & (select(affine, affine.nodes != ONE).counts == 0))
    ratio, coefs = terms.nodes[terms.starts[rows]], terms.coefs[terms.starts[rows]]
    is_product = graph["kind"][ratio] == KIND["mul"]
    top, inverse = np.where(is_product, [graph["u"][ratio], graph["v"][ratio]], [0 * ratio, ratio])
    swapped = graph["kind"][top] == KIND["pow"]
    top, inverse = np.where(swapped, [inverse, top], [top, inverse])
    fits = (graph["kind"][inverse] == KIND["pow"]) & (graph["value"][graph["v"][inverse]] == -1)
    image, scale = (
        decomposition.feature_map.image[inverse],
        decomposition.feature_map.scale[inverse],
    )
    fits &= (scale > 0) & (decomposition.node_bounds[0][image] >= 0)
    if not fits.any():
        return None
    logs, bottom = logs[rows[fits]], Forms.of(graph["u"][inverse[fits]])
    offsets = affine.offsets()[rows[fits]] + (graph["kind"][logs] == KIND["log1p"])
    total = bottom.scale(offsets) + Forms.of(top[fits], coefs[fits])
    differences = graph.apply("log", total) - graph.apply("log", bottom)
    costs = separate(graph, instance.costs)[1]
    replaced = np.isin(costs.nodes, logs)
    costs = select(costs, ~replaced) + differences.combine(columns(select(costs, replaced))[1].T)
    return with_costs(instance, costs), "Write each log(k + a/b) as log(k b + a) - log(b)."
