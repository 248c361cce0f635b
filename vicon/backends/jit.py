"""Compilation with Numba. Importing this module imports Numba, so do it only when it will pay.

Kernels return only numbers, and write arrays in place: a Ctrl-C that arrives while Numba wraps a
returned array surfaces as a SystemError. Numba's cache watches only a kernel's own file. So a
kernel calls only kernels of that file, or else holds the other files' `fingerprint` in its closure,
which is part of the key.
"""

from __future__ import annotations

import hashlib
import threading
from collections.abc import Callable
from contextlib import suppress
from types import ModuleType
from typing import Any, TypeVar

from vicon import interrupts

with interrupts.deferred():
    import numba
    from numba.core import event
    from numba.core.caching import FunctionCache
    from numba.extending import overload as overload
    from numba.extending import register_jitable as register_jitable

F = TypeVar("F", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    """Numba's cache on disk, except that a damaged file or a full disk only costs a compilation."""

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()  # an empty index, which the new code then fills
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):
            super().save_overload(*entry)


def kernel(function: F) -> F:
    """Compile on first call, and keep the code on disk if any cache folder can be written."""
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    with suppress(RuntimeError):  # no folder
        compiled._cache = _ForgivingCache(function)  # as `cache=True` does with Numba's own class
    return compiled


def fingerprint(*modules: ModuleType) -> int:
    """A number that changes with the modules' files."""
    text = b"".join(module.__loader__.get_data(module.__file__) for module in modules)  # type: ignore[union-attr]
    return int.from_bytes(hashlib.sha256(text).digest()[:7])


class _Abandon(BaseException):
    """Carries an exception out of the compiler, which would rewrap an `Exception`."""


class _Pauses(event.Listener):
    def __init__(self, pause: Callable[[], None]) -> None:
        self.pause, self.thread = pause, threading.get_ident()

    def on_start(self, _: Any) -> None:
        if threading.get_ident() == self.thread:
            try:
                self.pause()
            except Exception as error:
                raise _Abandon(error) from None

    on_end = on_start


def prepare(function: F, example: tuple[Any, ...], pause: Callable[[], None]) -> F | None:
    """The kernel for arguments like `example`, from the cache or else compiled now.

    `pause` is called between the compiler's passes, and what it raises abandons the work.
    There is no kernel if the user has switched Numba off.
    """
    if numba.config.DISABLE_JIT:
        return None
    compiled: Any = kernel(function)
    try:
        with event.install_listener("numba:run_pass", _Pauses(pause)):
            compiled.compile(tuple(map(numba.typeof, example)))
    except _Abandon as abandoned:
        raise abandoned.args[0] from None
    return compiled
