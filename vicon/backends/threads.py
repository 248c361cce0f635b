"""Keeping two thread pools from fighting for the same cores.

The wheels of NumPy and SciPy each bring an OpenBLAS, whose idle threads spin. Work that alternates
between NumPy's products and SciPy's factorisations then runs slower than on one thread. So NumPy's
pool is cut to one thread for that work, and SciPy's keeps the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _numpys_own() -> list[Any]:
    """The pools that came with NumPy's wheel. A BLAS that both packages share is not one."""
    return [
        pool
        for pool in ThreadpoolController().select(internal_api="openblas").lib_controllers
        if {"numpy", "numpy.libs"} & set(Path(pool.filepath).parts[-3:-1])
    ]


class _Limit:
    """Held by any number of threads. The last to leave puts back what the first found."""

    def __init__(self) -> None:
        self._lock, self._holders = threading.Lock(), 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._before = [pool.num_threads for pool in _numpys_own()]
                for pool in _numpys_own():
                    pool.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                for pool, count in zip(_numpys_own(), self._before, strict=True):
                    pool.set_num_threads(count)


_LIMIT = _Limit()


@contextmanager
def numerics() -> Iterator[None]:
    """The setting of all numerical work: one busy pool, and no warnings on inf or NaN."""
    with _LIMIT, np.errstate(all="ignore"):
        yield
