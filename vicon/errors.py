"""The errors and warnings that users can catch."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


class ModelError(ValueError):
    """A fault in a model, or a request that does not fit it."""


class NotMonotoneError(ModelError):
    """The operator was shown not to be monotone."""


class ConvergenceWarning(UserWarning):
    """A run stopped short of its tolerance, or its parameters break a theorem's condition."""


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect the messages of `warn`. Unlike `warnings.catch_warnings`, it is safe in threads."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """A warning, attributed to the first caller outside this package."""
    if (held := _held.get()) is not None:
        held.append(message)
        return
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
