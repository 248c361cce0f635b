"""Compilation with Numba.

Kernels return only numbers, and write arrays in place: a Ctrl-C that arrives while Numba wraps a
returned array surfaces as a SystemError. A kernel calls only kernels of its own file, because
Numba's cache does not notice changes in other files.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first call, and keep the code on disk if any cache folder can be written."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        return numba.njit(function, nogil=True, error_model="numpy")
