"""Time vicon beside its peers, and print the table of docs/benchmarks.md.

python benchmarks/run.py [quadratic cournot matrix step sparse again startup]

Each figure is a median over rounds in which the contestants take turns. Every answer is checked,
and a first round, which loads modules and compiled code, is not counted.
"""

from __future__ import annotations

import multiprocessing
import re
import resource
import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import cvxpy as cp
import published_step
from jobs import Cournot, MatrixGame, QuadraticGame, SparseLcp

Row = tuple[str, str, str, str, bool]  # job, times, ratio, target, whether it is met


def seconds(work: Callable[[], Any], check: Callable[[Any], None]) -> float:
    began = time.perf_counter()
    answer = work()
    taken = time.perf_counter() - began
    check(answer)
    return taken


def medians(rounds: int, *contestants: Callable[[], float], warm: bool = True) -> list[float]:
    table = [[timed() for timed in contestants] for _ in range(rounds + warm)]
    return [statistics.median(column) for column in zip(*table[warm:], strict=True)]


def beside_peer(name: str, job: Any, rounds: int, target: float, warm: bool = True) -> Row:
    timed = (partial(seconds, work, job.check) for work in (job.with_vicon, job.with_peer))
    ours, theirs = medians(rounds, *timed, warm=warm)
    ratio = theirs / ours
    return (
        name,
        f"{ours:.3g} s, peer {theirs:.3g} s",
        f"{ratio:.1f}x",
        f"{target}x",
        ratio >= target,
    )


def memory(kind: type, size: int) -> tuple[float, float]:
    """Megabytes at the peak: what the job allocates through Python, and the whole process."""
    kind(10).with_vicon()
    job = kind(size)
    tracemalloc.start()
    job.with_vicon()
    process = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return tracemalloc.get_traced_memory()[1] / 1e6, process / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def tenfold(name: str, kind: type, size: int, rounds: int) -> Iterator[Row]:
    name = f"{name}, {size:,} and {10 * size:,}"
    jobs = kind(size), kind(10 * size)
    small, large = medians(rounds, *(partial(seconds, j.with_vicon, j.check) for j in jobs))
    ratio = large / small
    yield (
        f"{name}: time",
        f"{small:.3g} s, {large:.3g} s",
        f"{ratio:.1f}x",
        "at most 15x",
        ratio <= 15,
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        (small, _), (large, process) = (
            pool.submit(memory, kind, n).result() for n in (size, 10 * size)
        )
    ratio, sizes = large / small, f"{small:.3g} MB, {large:.3g} MB; process {process:.0f} MB"
    yield (
        f"{name}: memory",
        sizes,
        f"{ratio:.1f}x",
        "at most 15x, 2 GB",
        ratio <= 15 and process < 2000,
    )


def quadratic() -> Iterator[Row]:
    yield beside_peer("quadratic game, 200 variables", QuadraticGame(200, 40), 31, 1)
    yield beside_peer("quadratic game, 1,000 variables", QuadraticGame(1000, 100), 5, 5)


def cournot() -> Iterator[Row]:
    yield beside_peer("Cournot, 10 firms", Cournot(10), 5, 10)
    yield from tenfold("Cournot", Cournot, 100, 3)


def matrix() -> Iterator[Row]:
    MatrixGame(20).with_vicon()
    yield beside_peer("matrix game, 1,000 a side", MatrixGame(1000), 3, 2, warm=False)
    yield beside_peer("the same, badly scaled", MatrixGame(1000, spread=2), 3, 2, warm=False)


def step() -> Iterator[Row]:
    ours, theirs, ratio = published_step.timings()
    times = f"{ours:.2g} µs, NumPy {theirs:.2g} µs"
    yield "one published `ir-eg-mm` step", times, f"{ratio:.1f}x", "15x", ratio >= 15


def sparse() -> Iterator[Row]:
    yield from tenfold("sparse LCP", SparseLcp, 10_000, 3)


def again() -> Iterator[Row]:
    job = Cournot(100)
    for name, first, second in (("demand", 1.01 * job.demand, job.demand), ("tax", 0.5, 0.0)):
        rounds = []
        for _ in range(16):
            changing, marks = cp.Parameter(), [time.perf_counter()]
            game, q = job.declare(**{"demand": job.demand, name: changing})
            marks.append(time.perf_counter())
            for changing.value in (first, second):
                assert game.solve(verbose=False).status == "optimal"
                marks.append(time.perf_counter())
            job.check(q.value)
            rounds.append((marks[2] - marks[0], marks[2] - marks[1], marks[3] - marks[2]))
        whole, alone, later = map(statistics.median, zip(*rounds[1:], strict=True))
        times = f"{later:.3g} s, first job {whole:.3g} s (its `solve` {alone:.3g} s)"
        ratio = whole / later
        yield f"solving again with another {name}", times, f"{ratio:.1f}x", "5x", ratio >= 5


def startup() -> Iterator[Row]:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def process(code: str) -> float:
        run = partial(subprocess.run, [sys.executable, "-c", code], capture_output=True)
        return seconds(run, subprocess.CompletedProcess.check_returncode)

    ours, bare = medians(7, partial(process, example), partial(process, "import cvxpy, sympy"))
    times, extra = f"{ours:.3g} s, imports alone {bare:.3g} s", ours - bare
    yield "the README's example in a new process", times, f"+{extra:.2f} s", "+1 s", extra <= 1


def main() -> None:
    groups = {g.__name__: g for g in (quadratic, cournot, matrix, step, sparse, again, startup)}
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(groups)}.")
    print("| job | medians | ratio | target | met |\n" + "| --- " * 5 + "|")
    for name in sys.argv[1:] or groups:
        for *cells, met in groups[name]():
            print(f"| {' | '.join(cells)} | {'yes' if met else 'no'} |", flush=True)


if __name__ == "__main__":
    main()
