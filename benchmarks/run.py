"""Time vicon beside its peers, and print the rows of docs/benchmarks.md.

python benchmarks/run.py [GROUP ...]

Each figure is the processor time of a whole job on one thread: a median over rounds in which the
contestants take turns. Every answer is checked, and a first use, which loads modules and compiled
code, is not counted.
"""

from __future__ import annotations

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import re
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cvxpy as cp
import published_step
from finite_games import FiniteGame
from jobs import Cournot, CournotPopulation, MatrixGame, QuadraticGame, RandomNetwork, SparseLcp
from leader_games import LeaderGame
from markets import Batteries, Charging, ChargingLoop, Investment, Ramping, SpatialPrices
from outside import SHARED, Economy, Fisher, QuadraticProgram
from timing import (
    HEADER,
    Row,
    beside_peer,
    compared,
    figure,
    medians,
    ours,
    seconds,
    tenfold,
    theirs,
)

# A name, the model, its size, the size with ten times the variables, and the target.
MARKETS = (
    ("trade between regions", SpatialPrices, 158, 500, 3),
    ("generators with ramps, hours", Ramping, 1680, 16_800, 3),
    ("investment, periods", Investment, 3650, 36_500, 3),
    ("batteries, hours", Batteries, 720, 7200, 3),
    ("charging with `Players`, vehicles", Charging, 1000, 10_000, 2),
    ("charging as a loop, vehicles", ChargingLoop, 1000, 10_000, 5),
)


def markets() -> Iterator[Row]:
    for name, kind, size, _, most in MARKETS:
        kind(20).with_vicon()
        job, twisted = kind(size), kind(size, twist=0.3)
        plain, peer, skew = medians(3, ours(job), theirs(job), ours(twisted), warm=False)
        yield compared(f"{name}, {size:,}", plain, peer, most, "Clarabel")
        yield compared("the same without a potential", skew, plain, 2, "with one")


def growth() -> Iterator[Row]:
    for name, kind, small, large, _ in MARKETS:
        yield from tenfold(name, kind, small, large)


def programs() -> Iterator[Row]:
    rows = [
        beside_peer(path.stem, QuadraticProgram(path), "Clarabel", 3, 30)
        for path in sorted((SHARED / "data" / "qp").glob("*.mat"))
    ]
    if rows:
        rows.sort(key=lambda row: row.ratio)
        middle = rows[len(rows) // 2]
        yield middle._replace(
            job=f"{len(rows)} quadratic programs: the median, {middle.job}", most=4
        )
        yield rows[-1]._replace(job=f"the worst, {rows[-1].job}")


def economies() -> Iterator[Row]:
    if not (SHARED / "cases" / "economies.py").exists():
        return
    yield beside_peer("Fisher market, 50 buyers and 100 goods", Fisher(50, 100), "Clarabel", 3, 5)
    for name, job in (
        ("Choi's pricing game, 14 brands", Economy("choi")),
        ("a market with storage, 168 hours", Economy("storage_market")),
        ("Hobbs's power market, 118 nodes and 12 firms", Economy("hobbs", 118, 12)),
    ):
        yield Row(name, f"{figure(medians(3, ours(job), warm=False)[0])} s")


def network() -> Iterator[Row]:
    RandomNetwork(20).with_vicon()
    for size, rounds in ((10_000, 3), (100_000, 1)):
        job = RandomNetwork(size)
        yield beside_peer(f"random network, {size:,}", job, "a NumPy loop", rounds, 1, warm=False)
    yield from tenfold("strongly monotone random network", SparseLcp, 10_000, 100_000, 3)


def quadratic() -> Iterator[Row]:
    peer = "NashOpt's `dr_daqp`"
    yield beside_peer("dense quadratic game, 200 variables", QuadraticGame(200, 40), peer, 31, 1)
    yield beside_peer("the same, 1,000 variables", QuadraticGame(1000, 100), peer, 5, 0.2)


def cournot() -> Iterator[Row]:
    yield beside_peer("Cournot market, 10 firms", Cournot(10), "NashOpt's `GNEP`", 5, 0.1)
    yield from tenfold("Cournot market as a loop, firms", Cournot, 100, 1000, 3)
    yield from tenfold("Cournot market with `Players`, firms", CournotPopulation, 10_000, 100_000)


def leaders() -> Iterator[Row]:
    LeaderGame(20).with_vicon()
    LeaderGame(15).with_peer()
    rows = [
        beside_peer("", LeaderGame(50, seed), "NashOpt, stopped at 60 s", 1, 0.25, warm=False)
        for seed in range(3)
    ]
    least = max(rows, key=lambda row: row.ratio)
    yield least._replace(job="a leader with 2 numbers over 50 pairs, the worst of 3 games")
    for name, job in (
        ("the same over 200 pairs", LeaderGame(200)),
        ("with a quadratic objective that is not convex", LeaderGame(200, is_revenue=True)),
    ):
        yield Row(name, f"{figure(medians(3, ours(job), warm=False)[0])} s")


def matrix() -> Iterator[Row]:
    MatrixGame(20).with_vicon()
    for name, spread in (("matrix game, 1,000 a side", 0), ("the same, badly scaled", 2)):
        yield beside_peer(name, MatrixGame(1000, spread), "`linprog`", 1, 0.5, warm=False)


def finite() -> Iterator[Row]:
    FiniteGame(3).with_vicon()
    FiniteGame(3).with_peer()
    for name, job in (
        ("all equilibria of a game, 10 by 10", FiniteGame(10)),
        ("the same, 12 by 12", FiniteGame(12)),
        ("the same, 8 by 8 with payoffs of 0 or 1", FiniteGame(8, levels=2)),
    ):
        yield compared(name, *medians(3, ours(job), theirs(job), warm=False), None, "Gambit")
    own = medians(3, ours(FiniteGame(10, levels=2)), warm=False)[0]
    yield Row("the same, 10 by 10 with payoffs of 0 or 1", f"{figure(own)} s")


def step() -> Iterator[Row]:
    own, peer, speed = published_step.timings()
    times = f"{figure(own)} µs", f"{figure(peer)} µs, a NumPy loop"
    yield Row("one published `ir-eg-mm` step", *times, 1 / speed, 1 / published_step.TARGET)


def again() -> Iterator[Row]:
    job = Cournot(100)
    for name, first, second in (("demand", 1.01 * job.demand, job.demand), ("tax", 0.5, 0.0)):
        rounds = []
        for _ in range(16):
            changing, marks = cp.Parameter(), [time.process_time()]
            game, q = job.declare(**{"demand": job.demand, name: changing})
            for changing.value in (first, second):
                assert game.solve(verbose=False).status == "optimal"
                marks.append(time.process_time())
            job.check(q.value)
            rounds.append((marks[2] - marks[1], marks[1] - marks[0]))
        later, whole = map(statistics.median, zip(*rounds[1:], strict=True))
        yield compared(f"100 firms again, with another {name}", later, whole, 0.2, "the first job")


def startup() -> Iterator[Row]:
    readme = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]

    def process(code: str) -> float:
        run = partial(subprocess.run, [sys.executable, "-c", code], capture_output=True)
        return seconds(run, subprocess.CompletedProcess.check_returncode)

    own, bare = medians(7, partial(process, example), partial(process, "import cvxpy, sympy"))
    name = "the README's example in a new process"
    yield compared(name, own, bare, None, "`import cvxpy, sympy`")


GROUPS = (
    markets,
    programs,
    economies,
    network,
    quadratic,
    cournot,
    leaders,
    matrix,
    finite,
    growth,
    step,
    again,
    startup,
)


def main() -> None:
    groups = {group.__name__: group for group in GROUPS}
    if unknown := set(sys.argv[1:]) - set(groups):
        sys.exit(f"No benchmark is called {', '.join(unknown)}. Choose from {', '.join(groups)}.")
    print(HEADER)
    for name in sys.argv[1:] or groups:
        for row in groups[name]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
