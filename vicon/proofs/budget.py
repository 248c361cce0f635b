"""A limit on the work of one attempt at a proof.

Work is counted in products of two terms, which take some microseconds each. It is not counted in
seconds, so a verdict does not depend on the machine's speed.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from math import inf

from vicon.interrupts import checkpoint

_left: ContextVar[float] = ContextVar("work left", default=inf)
_spent: ContextVar[float] = ContextVar("work done", default=0.0)


class OverBudget(Exception):
    """The present attempt has used all the work that it was given."""


@contextmanager
def budget(work: float) -> Iterator[None]:
    token = _left.set(work)
    try:
        yield
    finally:
        _left.reset(token)


def spent() -> float:
    """All the work so far, of which only differences mean anything."""
    return _spent.get()


def spend(work: float) -> None:
    """Count some work, and heed the time limit of the solve."""
    checkpoint()
    _spent.set(_spent.get() + work)
    _left.set(left := _left.get() - work)
    if left < 0:
        raise OverBudget
