"""Threads: waiting for a long compiled call, and keeping two pools from fighting for the cores.

The wheels of NumPy and SciPy each bring an OpenBLAS, whose idle threads spin. Work that alternates
between NumPy's products and SciPy's factorisations then runs slower than on one thread. So NumPy's
pool is cut to one thread for that work, and SciPy's keeps the cores.
"""

from __future__ import annotations

import atexit
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from vicon.interrupts import checkpoint

T = TypeVar("T")

_POLL = 0.05  # seconds between looks at the clock while waiting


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


class Held(Generic[T]):
    """What a worker thread made. That thread also destroys it, when this handle is dropped.

    SciPy keeps its record of SuperLU's memory by thread, and frees it in no other.
    """

    def __init__(self, box: list[T]) -> None:
        self._box = box

    @property
    def value(self) -> T:
        return self._box[0]


class _Worker(threading.Thread):
    def __init__(self, run: Callable[[], None], dropped: threading.Event) -> None:
        super().__init__(target=run, name="vicon-factors", daemon=True)
        self.dropped = dropped


@atexit.register
def _end_workers() -> None:
    """Python may crash, or exit with an error, if it ends while a worker runs or holds factors."""
    for worker in threading.enumerate():
        if isinstance(worker, _Worker):
            worker.dropped.set()
            worker.join()


def interruptible(work: Callable[[], T]) -> Held[T]:
    """Run a compiled call that releases the interpreter, and heed Ctrl-C and the time limit.

    The call itself cannot be stopped. If it is abandoned, it ends in the background.
    """
    box: list[T] = []
    errors: list[Exception] = []
    finished, dropped = threading.Event(), threading.Event()

    def run() -> None:
        try:
            box.append(work())
        except Exception as error:
            errors.append(error)
        finished.set()
        dropped.wait()
        box.clear()

    checkpoint()
    held = Held(box)
    weakref.finalize(held, dropped.set).atexit = False
    _Worker(run, dropped).start()
    while not finished.wait(_POLL):
        checkpoint()
    if errors:
        raise errors.pop()
    return held
