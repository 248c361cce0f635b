"""Checks of the numbers and arrays that users pass."""

import math
from numbers import Real

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from vicon.errors import ModelError

_SEEN = 100  # pairs, among which names of places are looked for


class EntryError(ModelError):
    """A fault in one link or one pair of zones, which a reader can trace to its line."""

    table: str  # "links" or "pairs"
    row: int


def entry_error(table: str, row: int, message: str) -> EntryError:
    error = EntryError(message)
    error.table, error.row = table, int(row)
    return error


def nonnegative(name: str, value: object, *, finite: bool = True) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if number >= 0 and (math.isfinite(number) or not finite):
            return number
    kind = "a finite number" if finite else "a number"
    raise ModelError(f"{name} must be {kind} that is not negative, not {value!r}.")


def real_array(name: str, values: ArrayLike) -> np.ndarray:
    """A copy of `values` as floats."""
    if isinstance(values, cp.Expression):
        raise ModelError(
            f"{name} holds a CVXPY expression, but a Network takes numbers. To let a leader choose "
            "it, state the routes' costs as a vicon.VI in the routes' flows."
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"it holds {array.dtype.name}")
        return array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"{name} must hold real numbers ({error}).") from None


def per_link(name: str, values: ArrayLike, count: int) -> np.ndarray:
    array = real_array(name, values)
    if array.shape not in ((), (count,)):
        raise ModelError(
            f"{name} must be one number, or one for each of the {count} links, "
            f"but has shape {array.shape}."
        )
    return np.broadcast_to(array, count).copy()


def node_pairs(name: str, values: ArrayLike) -> np.ndarray:
    """A copy of `values` as two columns of node numbers."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ModelError(f"{name} must be pairs of node numbers, but their sizes differ.") from None
    if array.size == 0:
        return np.empty((0, 2), np.int64)
    if array.ndim != 2 or array.shape[1] != 2:
        raise ModelError(f"{name} must be pairs of node numbers, but have shape {array.shape}.")
    if words := [n for n in array[:_SEEN].flat if isinstance(n, str) and n[:1].isalpha()]:
        raise ModelError(
            f"{name} has the node {str(words[0])!r}, but nodes are whole numbers. Number the "
            "places in the links and the demand first, as with dict(zip(places, range(n)))."
        )
    numbers = array if array.dtype.kind in "iu" else real_array(name, array)
    # Past 2**53 a float may already have merged two nodes.
    limit = 2**63 if array.dtype.kind in "iu" else 2**53
    valid = (numbers >= 0) & (numbers < limit) & (numbers == np.round(numbers))
    if not valid.all():
        raise ModelError(
            f"{name} must be pairs of node numbers, which are whole and not negative, "
            f"but hold {array[~valid][0]}."
        )
    return numbers.astype(np.int64)
