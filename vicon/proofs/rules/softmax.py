"""Exponentials of a log-sum-exp, written out: exp(u + c log(sum exp(v))) = exp(u) (sum exp(v))^c.

Users write a softmax as exp(x - log_sum_exp(x)), because that cannot overflow. The rules know it as
a quotient, in which the shares' common denominator can be seen.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vicon.arrays import Array
from vicon.numeric.instance import Derived, Instance
from vicon.numeric.program import Program
from vicon.proofs.bounds.features import select
from vicon.proofs.bounds.region import region_of
from vicon.proofs.rules.potentials import with_costs
from vicon.symbolic.forms import Forms
from vicon.symbolic.graph import KIND, Graph

NOTE = "Each exp(u - log_sum_exp(v)) is read as exp(u) / sum(exp(v))."


@Derived
def as_quotients(instance: Instance) -> Instance | None:
    """The same model with such terms written out, or None if it has none."""
    operator, space = instance.operator, instance.space
    assert isinstance(operator, Program)
    graph, written = space.graph, operator.forms if instance.costs is None else instance.costs
    used = graph.reachable(written.nodes)
    if not (graph["kind"][used] == KIND["logaddexp"]).any():
        return None
    nodes = used[graph["kind"][used] == KIND["exp"]]
    exponents = graph.inline(Forms.of(graph["u"][nodes]))
    is_soft = graph["kind"][exponents.nodes] == KIND["logaddexp"]
    soft = select(exponents, is_soft)
    if not len(at := np.flatnonzero(soft.counts == 1)):
        return None
    soft, rest = soft.take(at), select(exponents, ~is_soft).take(at)
    roots, which = np.unique(soft.nodes, return_inverse=True)
    totals = graph.as_nodes(_sums_of_exponentials(graph, roots)).take(which)
    images = graph.multiply(graph.apply("exp", rest), graph.power(totals, soft.coefs))
    inputs = np.concatenate([space.inputs, nodes[at]])
    forms = graph.replay(written, graph, inputs, Forms.stack([Forms.of(space.inputs), images]))
    if instance.costs is not None:
        return with_costs(instance, forms)
    return region_of.share(instance, replace(instance, operator=Program(space, forms), twin=None))


def _sums_of_exponentials(graph: Graph, roots: Array) -> Forms:
    """exp of each root. A log-sum-exp is a tree of nodes log(exp(u) + exp(v))."""
    rows, nodes = np.arange(len(roots)), roots
    while (forks := graph["kind"][nodes] == KIND["logaddexp"]).any():
        rows = np.concatenate([rows[~forks], rows[forks], rows[forks]])
        nodes = np.concatenate([nodes[~forks], *(graph[side][nodes[forks]] for side in "uv")])
    return graph.apply("exp", graph.inline(Forms.of(nodes))).group(rows, len(roots))
