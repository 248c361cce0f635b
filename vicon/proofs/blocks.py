"""The feasible set as a product: the finest split of x into blocks that no constraint joins.

On a product of sets, x solves a variational inequality exactly if each block solves its own. So a
positive factor on one block's part of F, even one that varies with x, changes no solution.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.csgraph import connected_components

from vicon.arrays import Array, boundaries
from vicon.numeric.instance import Derived, Instance
from vicon.symbolic import trees
from vicon.symbolic.constraints import Requirement
from vicon.symbolic.layout import Layout, slice_of


@Derived
def blocks_of(instance: Instance) -> Array:
    """The block of each entry of x. A nonlinear constraint joins all the entries that it holds."""
    feasible = instance.feasible
    rows = sparse.csr_array(feasible.linear.rows)
    held = [_entries(instance.layout, r) for r in feasible.of_kind("smooth", "conic")]
    return joined(feasible.size, [*np.split(rows.indices, rows.indptr[1:-1]), *held])


def joined(size: int, sets: Iterable[Array]) -> Array:
    """A label for each entry, shared by those in one set, and counted up in the entries' order."""
    members = [np.zeros(0, int), *sets]
    index, starts = np.concatenate(members), boundaries(np.array(list(map(len, members))))
    firsts = index[starts[:-1].repeat(np.diff(starts))]
    links = sparse.coo_array((np.ones(len(index)), (firsts, index)), (size, size))
    return connected_components(links, directed=False)[1].astype(int)


def _entries(layout: Layout, requirement: Requirement) -> Array:
    found = [np.zeros(0, int)]

    def is_part(node: object) -> bool:
        if (part := slice_of(node)) is not None:
            found.append(layout.index[part[0].id][part[1]])
        return part is not None

    for _ in trees.walk([requirement.constraint], is_part):
        pass
    return np.concatenate(found)
