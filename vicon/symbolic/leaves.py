"""Lending the user's variables and parameters other values for a while."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import cvxpy as cp

from vicon.symbolic import trees


@contextmanager
def restoring(leaves: Iterable[cp.Expression]) -> Iterator[None]:
    """Give variables and parameters their present values back afterwards."""
    before = [(leaf, trees.value_of(leaf)) for leaf in leaves]
    try:
        yield
    finally:
        for leaf, value in before:
            leaf.save_value(value, sparse_path=leaf.sparse_idx is not None)
