"""Timing jobs in processor seconds, and the rows of the table that reports them."""

from __future__ import annotations

import multiprocessing
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, NamedTuple


class Row(NamedTuple):
    """`ours` and `other` are figures with their units. The ratio is the first over the second."""

    job: str
    ours: str
    other: str = ""
    ratio: float | None = None
    most: float | None = None  # the target for the ratio

    def __str__(self) -> str:
        ratio = "" if self.ratio is None else figure(self.ratio)
        target = "" if self.most is None else figure(self.most)
        if self.ratio is not None and self.most is not None and self.ratio > self.most:
            ratio = f"**{ratio}**"
        return f"| {self.job} | {self.ours} | {self.other} | {ratio} | {target} |"


HEADER = "| job | vicon | beside | ratio | target |\n" + "| --- " * 5 + "|"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.5 else f"{value:.2g}"


def processor_time() -> float:
    """Of this process and of the children that it has waited for."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def seconds(work: Callable[[], Any], check: Callable[[Any], None]) -> float:
    began = processor_time()
    answer = work()
    taken = processor_time() - began
    check(answer)
    return taken


def ours(job: Any) -> Callable[[], float]:
    return partial(seconds, job.with_vicon, job.check)


def theirs(job: Any) -> Callable[[], float]:
    return partial(seconds, job.with_peer, job.check)


def medians(rounds: int, *contestants: Callable[[], float], warm: bool = True) -> list[float]:
    table = [[timed() for timed in contestants] for _ in range(rounds + warm)]
    return [statistics.median(column) for column in zip(*table[warm:], strict=True)]


def compared(name: str, first: float, second: float, most: float | None, peer: str) -> Row:
    return Row(name, f"{figure(first)} s", f"{figure(second)} s, {peer}", first / second, most)


def beside_peer(name: str, job: Any, peer: str, rounds: int, most: float, warm: bool = True) -> Row:
    return compared(name, *medians(rounds, ours(job), theirs(job), warm=warm), most, peer)


def _peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def _alone(kind: type, size: int, rounds: int) -> tuple[float, float, float]:
    """Seconds, the megabytes by which the job raises the process's peak, and that peak."""
    kind(20).with_vicon()
    job, before = kind(size), _peak_megabytes()
    times = [seconds(job.with_vicon, lambda answer: None)]
    peak = _peak_megabytes()
    times += [seconds(job.with_vicon, lambda answer: None) for _ in range(rounds - 1)]
    return statistics.median(times), peak - before, peak


def tenfold(name: str, kind: type, small: int, large: int, rounds: int = 1) -> Iterator[Row]:
    """Each size in a new process. Only the status is checked."""
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        short, less, _ = pool.submit(_alone, kind, small, 3).result()
        long, more, peak = pool.submit(_alone, kind, large, rounds).result()
    yield compared(f"{name}, {large:,}", long, short, 15, f"for {small:,}")
    grown = f"{figure(more)} MB (process: {figure(peak)})"
    yield Row("its memory", grown, f"{figure(less)} MB", more / less, 15)
