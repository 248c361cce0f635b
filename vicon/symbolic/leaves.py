"""Lending the user's variables and parameters other values for a while."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np

from vicon.arrays import Array, dense, flat
from vicon.errors import ModelError
from vicon.symbolic import trees

_NUDGE = 0.01  # the relative change of a parameter by which a callback is tried


@contextmanager
def restoring(leaves: Iterable[cp.Expression]) -> Iterator[None]:
    """Give variables and parameters their present values back afterwards."""
    before = [(leaf, trees.value_of(leaf)) for leaf in leaves if not is_callback(leaf)]
    try:
        yield
    finally:
        for leaf, value in before:
            leaf.save_value(value, sparse_path=leaf.sparse_idx is not None)


def is_callback(leaf: Any) -> bool:
    """Whether a Python function gives its value. That may read other parameters, unseen."""
    return trees.is_a(leaf, cp.CallbackParam)


def attribute_range(parameter: cp.Parameter) -> tuple[Array, Array]:
    """The least and the greatest value of each entry that the attributes allow."""
    low, high = np.full(parameter.size, -np.inf), np.full(parameter.size, np.inf)
    for end, given in zip((low, high), parameter.bounds or (), strict=False):
        if given is not None and not isinstance(given, cp.Expression):
            end[:] = flat(np.broadcast_to(dense(given), parameter.shape))
    if parameter.is_nonneg():
        low = np.maximum(low, 0)
    if parameter.is_nonpos():
        high = np.minimum(high, 0)
    if parameter.attributes["boolean"] is True:
        low, high = np.maximum(low, 0), np.minimum(high, 1)
    low[is_zero := fixed_zeros(parameter)] = 0
    high[is_zero] = 0
    return low, high


def fixed_zeros(parameter: cp.Parameter) -> Array:
    """A mask of the entries that a diagonal or sparse parameter leaves out."""
    if not parameter.attributes["diag"] and parameter.sparse_idx is None:
        return np.zeros(parameter.size, bool)
    is_kept = np.eye(parameter.shape[-1], dtype=bool)
    if parameter.sparse_idx is not None:
        is_kept = np.zeros(parameter.shape, bool)
        is_kept[tuple(parameter.sparse_idx)] = True
    return ~is_kept.ravel(order="F")


def require_no_callback(
    roots: list[Any], parameter: cp.Parameter, values: Mapping[int, Array]
) -> None:
    """Refuse a derivative in a parameter that moves a `CallbackParam` of these trees."""
    found = trees.parameters([*roots, parameter])
    callbacks = [p for p in found if is_callback(p) and p is not parameter]
    if not callbacks or (start := values.get(parameter.id, trees.value_of(parameter))) is None:
        return
    start = dense(start)
    nudge = _NUDGE * np.random.default_rng(0).uniform(0.5, 1, start.shape)
    nudge = nudge * np.where(start == 0, 1, np.abs(start))
    seen = []
    with restoring(found):
        for other in found:
            if other.id in values and not is_callback(other) and other.sparse_idx is None:
                other.save_value(values[other.id])
        # A callback's own value cannot be moved, so whether another reads it cannot be tried.
        for value in () if is_callback(parameter) else (start, start + nudge, start - nudge):
            parameter.save_value(parameter.project(value))
            seen.append([_tried(callback) for callback in callbacks])
    for k, callback in enumerate(callbacks):
        if not seen or not all(np.array_equal(row[k], seen[0][k]) for row in seen):
            raise ModelError(
                f"the CallbackParam {callback.name()} may depend on {parameter.name()} through a "
                "Python function, which has no derivative. Write it as an expression of "
                f"{parameter.name()}."
            )


def _tried(callback: cp.CallbackParam) -> Array:
    try:
        return dense(callback.value).copy()
    except (ValueError, ArithmeticError):
        return np.array(np.nan)
