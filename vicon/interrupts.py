"""Stopping work early: time limits, and holding back Ctrl-C during work that cannot be resumed.

A solve runs inside `limited(clock)`. Any long loop below it, in whatever layer, calls `checkpoint`,
which raises `Stop` once the time is up. Outside solvers are given `remaining()` as their own limit.
"""

from __future__ import annotations

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from vicon.arrays import Array


class Stop(Exception):
    """Ends a run with a status."""

    def __init__(self, status: str, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


def as_stop(cause: BaseException) -> Stop:
    """A `Stop` as it is, or the one that stands for Ctrl-C."""
    return cause if isinstance(cause, Stop) else Stop("interrupted", "The run was interrupted.")


class Clock:
    """Where inner work reports. It enforces the time limit, and keeps nothing."""

    def __init__(self, time_limit: float | None = None, started: float | None = None) -> None:
        self.time_limit = time_limit
        self.started = time.perf_counter() if started is None else started

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def remaining(self) -> float:
        return np.inf if self.time_limit is None else self.time_limit - self.seconds

    def check_time(self) -> None:
        if self.remaining <= 0:
            raise self.expiry()

    def expiry(self) -> Stop:
        return Stop("time_limit", f"The time limit of {self.time_limit:g} s was reached.")

    def step(self, z: Array) -> None:
        self.check_time()

    def inner(self) -> Clock:
        return Clock(self.time_limit, self.started)


_clock: ContextVar[Clock | None] = ContextVar("clock", default=None)


@contextmanager
def limited(clock: Clock) -> Iterator[Clock]:
    """Make this the clock that `checkpoint` and `remaining` read, in this thread."""
    token = _clock.set(clock)
    try:
        yield clock
    finally:
        _clock.reset(token)


def checkpoint() -> None:
    """Raise `Stop` if the time limit of the present work has passed."""
    if (clock := _clock.get()) is not None:
        clock.check_time()


def remaining() -> float:
    """The seconds left for the present work, which may be infinite."""
    clock = _clock.get()
    return np.inf if clock is None else clock.remaining


@contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """A Ctrl-C takes effect when the block ends, or when it calls the function that it is given.

    A package whose import was interrupted stays broken for the rest of the process.
    """
    handler = signal.getsignal(signal.SIGINT)
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield lambda: None
        return
    held: dict[int, Any] = {}  # the frame at which the signal arrived

    def release() -> None:
        if held:
            handler(*held.popitem())

    signal.signal(signal.SIGINT, held.__setitem__)
    try:
        yield release
    finally:
        signal.signal(signal.SIGINT, handler)
        release()
