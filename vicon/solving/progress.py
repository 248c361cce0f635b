"""What a solve shows while it works: a log, a progress bar, or nothing.

A timer thread draws the bar, so it also appears during work that takes no steps: a proof, a
compilation, a global search. Runs only leave their latest state for it.
"""

from __future__ import annotations

import shutil
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple

from vicon.engines.run import Run

_BAR_AFTER_SECONDS = 2.0
_REDRAW_SECONDS = 0.2


class State(NamedTuple):
    title: str
    done: int = 0
    total: int | None = None
    note: str = ""


class Bar:
    def __init__(self, title: str, unit: str) -> None:
        self.title, self.state, self.unit = title, State(title), unit
        self.done, self._started = threading.Event(), time.perf_counter()

    def draw(self) -> None:
        """Wait, then redraw until the work is done, and leave nothing behind."""
        if self.done.wait(_BAR_AFTER_SECONDS):
            return
        from tqdm import tqdm  # slow to import, and short runs never need it

        screen = _Cell() if _in_notebook() else _Terminal()
        while not self.done.is_set():
            title, done, total, note = self.state
            layout = None if done or total else "{desc}: {elapsed}"
            screen.show(
                tqdm.format_meter(
                    done,
                    total,
                    time.perf_counter() - self._started,
                    ncols=screen.width,
                    prefix=title,
                    ascii=screen.is_ascii,
                    unit=self.unit,
                    bar_format=layout,
                    postfix=note,
                )
            )
            self.done.wait(_REDRAW_SECONDS)
        screen.show("")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _on_terminal() -> bool:
    """In a file or a pipe, each frame of the bar would stay."""
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # there is no such stream, or it is closed
        return False


class _Terminal:
    def __init__(self) -> None:
        self.width = min(shutil.get_terminal_size().columns - 1, 100)
        self.is_ascii = "utf" not in str(getattr(sys.stderr, "encoding", "")).lower()

    def show(self, line: str) -> None:
        print(f"\r{line:{self.width}}\r", end="", file=sys.stderr, flush=True)


class _Cell:
    """One output that is replaced in place. It needs no widgets, and a saved notebook is clean."""

    width, is_ascii = 100, False

    def __init__(self) -> None:
        display = sys.modules["IPython.display"].display
        self._handle: Any = display({"text/plain": ""}, raw=True, display_id=True)

    def show(self, line: str) -> None:
        self._handle.update({"text/plain": line}, raw=True)


_current: ContextVar[Bar | None] = ContextVar("bar", default=None)


@contextmanager
def bar(title: str, verbose: bool | None = None, unit: str = "it") -> Iterator[Bar]:
    """A bar for the work inside, if that takes long. Of nested bars, the outermost is drawn."""
    own = Bar(title, unit)
    is_drawn = verbose is None and _current.get() is None and (_in_notebook() or _on_terminal())
    # The copied context tells a Jupyter kernel which cell the output belongs to.
    thread = threading.Thread(target=copy_context().run, args=(own.draw,), daemon=True)
    token = _current.set(own)
    try:
        if is_drawn:
            thread.start()
        yield own
    finally:
        own.done.set()
        _current.reset(token)
        if thread.is_alive():
            thread.join()


def report(state: State) -> None:
    """Show this on the bar of the present work, if it has one."""
    if (current := _current.get()) is not None:
        current.state = state


class Progress:
    """One run's reports: to the log if verbose=True, and to the bar of the solve that it serves."""

    def __init__(self, verbose: bool | None, method: str, size: int) -> None:
        self.verbose, self.method, self.bar = verbose, method, _current.get()
        self._logged = -1.0
        if verbose:
            print(f"vicon: {method} on {size} variables")
            print(f"{'iteration':>10} {'seconds':>9} {'residual':>10} {'value':>16} {'step':>10}")

    def update(self, run: Run) -> None:
        iteration, seconds, residual, value, step = run.rows[-1][:5]
        if self.verbose and not run.is_provisional and iteration > self._logged:
            self._logged = iteration
            shown = "" if value != value else f"{value:.9g}"
            print(f"{iteration:>10} {seconds:>9.3f} {residual:>10.2e} {shown:>16} {step:>10.2e}")
        elif self.verbose is None and self.bar is not None:
            note = f"residual {residual:.1e}"
            self.bar.state = State(self.method, int(iteration), run.max_iters, note)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.state = State(self.bar.title)
