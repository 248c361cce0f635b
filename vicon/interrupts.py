"""Holding back Ctrl-C during work that cannot be resumed.

A package whose import was interrupted stays broken for the rest of the process.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def deferred() -> Iterator[Callable[[], None]]:
    """A Ctrl-C takes effect when the block ends, or when it calls the function that it is given."""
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
