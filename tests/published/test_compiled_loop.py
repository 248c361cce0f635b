"""The compiled loop: equal to the interpreted one, cached, and quick to stop."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from best_and_worst import traffic, zero_sum

import vicon as vc
from vicon.backends import jit
from vicon.engines import run
from vicon.engines.run import Gauges, Run
from vicon.interrupts import Clock, Stop
from vicon.numeric.closed_forms import Ball, Product, Slab
from vicon.numeric.program import KernelStep, LinearStep
from vicon.published import loop
from vicon.published.compiled import tape
from vicon.published.recursion import Maps, Schedule
from vicon.symbolic.kernels import KERNELS

ENDLESS = {"accelerate": False, "max_iters": 10**12, "verbose": False}


@pytest.fixture(scope="module")
def compiled():
    zero_sum()[0].solve(accelerate=False, max_iters=10**5, verbose=False)
    assert loop.Loop.loaded is not None
    return loop.Loop.loaded


@pytest.fixture
def both_ways(compiled, monkeypatch):
    def solve(model, method, **options):
        results, calls = [], []

        def counted(arguments):
            calls.append(len(results))
            return compiled(arguments)

        monkeypatch.setattr(loop.Loop, "loaded", counted)
        for worth in (np.inf, -np.inf):
            monkeypatch.setattr(loop, "_WORTH_LOADING", np.inf)
            monkeypatch.setattr(loop, "_WORTH_RECORDING", worth)
            results.append(model.solve(method, accelerate=False, **options))
        assert set(calls) == {1}
        for key in ("iteration", "residual", "value", "step_norm"):
            first, second = (result.history[key][:-1] for result in results)
            np.testing.assert_allclose(second, first, rtol=1e-9, atol=1e-11)
        return results

    return solve


def one_move(compiled, program, product, x, step):
    """project(x - step * program(x)), compiled."""
    x, plan = np.array(x, float), Schedule(step, evaluations=1.0)
    compiled((tape.record(program, product), plan, x.copy(), x, x.copy(), x.copy(), 0.0, 0, 1))
    return x


def operator(size):
    x = cp.Variable(size)
    return vc.VI({x: x})._declaration.instance().operator


def free(size):
    return Product(np.full(size, -np.inf), np.full(size, np.inf), [])


@pytest.mark.parametrize("name", KERNELS)
def test_each_kernel_matches_numpy_inside_and_outside_its_domain(compiled, name):
    points = [-np.inf, -800, -2, -1, -0.3, 0, 1e-300, 0.25, 1, 1.25, 2, 3, 800, np.inf, np.nan]
    u, v = (grid.ravel() for grid in np.meshgrid(points, points))
    kernel, count = KERNELS[name], len(u)
    program, first = operator(2 * count), 1 + 2 * count
    args = [1 + np.arange(count), 1 + count + np.arange(count)][: kernel.arity]
    unused = program.output.matrix[:, :1] * 0
    program.output = LinearStep(first + count, first + 3 * count, unused)
    program.output.matrix.resize((2 * count, first + count))
    program.steps = [KernelStep(first, first + count, kernel, args, []), program.output]
    assert tape.can_record(program, free(2 * count))
    with np.errstate(all="ignore"):
        recorded, x = tape.record(program, free(2 * count)), np.r_[u, v]
        expected = kernel.numeric(*(u, v)[: kernel.arity])
    compiled((recorded, Schedule(1.0, evaluations=1.0), x, x, x, x, 0.0, 0, 1))
    np.testing.assert_allclose(recorded.values[first : first + count], expected, rtol=1e-12)


def test_an_infinite_value_stays_out_of_the_dense_rows_that_do_not_use_it(compiled):
    matrix = np.random.default_rng(0).uniform(1, 2, (40, 40))
    matrix[1:, 0] = 0
    x = cp.Variable(40)
    program = vc.VI({x: matrix @ cp.log(x)}, [x >= 1])._declaration.instance().operator
    point = np.r_[0, np.arange(1, 40)]
    assert tape.Op.DENSE in tape.record(program, free(40)).steps[:, 0]
    expected = np.r_[np.inf, point[1:] - matrix[1:, 1:] @ np.log(point[1:])]
    np.testing.assert_allclose(one_move(compiled, program, free(40), point, 1.0), expected)


def test_random_slabs_and_balls_project_as_their_closed_forms_do(compiled):
    rng, program = np.random.default_rng(1), operator(9)
    for _ in range(500):
        inside, index = rng.integers(-2, 3, 9) * 1.0, rng.permutation(9)
        lower, upper = (inside + sign * rng.choice([0, 1, 2, np.inf], 9) for sign in (-1, 1))
        cut, round_ = index[: rng.integers(2, 7)], index[7:]
        lower[round_], upper[round_] = -np.inf, np.inf
        normal = rng.choice([-1, 1], len(cut)) * 10.0 ** rng.integers(-2, 3, len(cut))
        slab = Slab(cut, normal, normal @ inside[cut], rng.random() < 0.5, lower[cut], upper[cut])
        product = Product(lower, upper, [slab, Ball(round_, inside[round_], rng.choice([0, 3]))])
        point = rng.integers(-4, 5, 9) * rng.choice([1, 0.37, 1e3])
        found = one_move(compiled, program, product, point, 0.0)
        np.testing.assert_allclose(found, product(point), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("eg", {"max_iters": 60}),
        ("ir-eg-mm", {"max_iters": 200}),
        ("ir-eg-sm", {"max_iters": 200}),
        ("ir-eg-sm", {"max_iters": 200, "eta": 0.1}),
        ("ipr-eg", {"max_iters": 3, "outer_step": 0.2}),
        ("isr-cvx", {"max_iters": 15}),
        ("isr-ncvx", {"max_iters": 6}),
    ],
)
def test_each_method_runs_alike_on_a_product_of_every_closed_form(both_ways, method, options):
    rng = np.random.default_rng(2)
    skew, x = rng.normal(size=(40, 40)), cp.Variable(40)
    sets = [x[:9] >= 0, cp.sum(x[:9]) == 1, x[9] - 2 * x[10] <= -1, cp.norm(x[11:15] - 1) <= 0.5]
    sets += [cp.sum_squares(x[15:20]) <= 2, x[20:30] >= -1, x[25:35] <= 0.2]
    vi = vc.VI({x: (skew - skew.T) @ x + rng.normal(size=40)}, sets)
    model = vi if method == "eg" else vc.Problem(cp.Minimize(cp.sum_squares(x - 1)), vi)
    first, second = both_ways(model, method, **options)
    np.testing.assert_allclose(second[x], first[x], rtol=0, atol=1e-11)


def test_a_network_whose_levels_share_powers_runs_alike(both_ways):
    network, h, _, cost = traffic(1.2)
    problem = vc.Problem(cp.Minimize(cp.sum(cost)), network)
    first, second = both_ways(problem, "ir-eg-mm", max_iters=500, step=0.17, eta=0.01)
    np.testing.assert_allclose(second[h], first[h], rtol=0, atol=1e-9)


def test_a_bilevel_vi_runs_alike(both_ways):
    game, x1, x2 = zero_sum()
    extra = cp.Variable(nonneg=True)
    outer = vc.VI({x1: x1 - 30 + extra, x2: x2, extra: extra - x1})
    first, second = both_ways(vc.Problem(outer, game), "ir-eg-mm", max_iters=100)
    assert second[extra] == pytest.approx(first[extra], rel=1e-11)


def test_a_compiled_run_that_overflows_returns_a_finite_point(compiled):
    x = cp.Variable(2)
    with pytest.warns(vc.ConvergenceWarning):
        result = vc.VI({x: cp.hstack([x[1] - 1, -x[0]])}).solve(step=3, **ENDLESS)
    assert result.status == "numerical_error"
    assert np.isfinite(x.value).all()


def test_a_long_run_leaves_the_compiled_loop_only_for_its_records(compiled, monkeypatch):
    calls = []
    monkeypatch.setattr(loop, "_CHUNK_SECONDS", np.inf)
    monkeypatch.setattr(loop.Loop, "loaded", lambda given: calls.append(1) or compiled(given))
    result = zero_sum()[0].solve(accelerate=False, max_iters=10**6, verbose=False)
    assert len(calls) <= 2 * len(result.history["iteration"])


def best_equilibrium():
    game, x1, x2 = zero_sum()
    return vc.Problem(cp.Minimize(x1), game), x1, {"start": {x1: 40, x2: 30}, "eta": 1e-9}


@pytest.mark.parametrize("how", ["time_limit", "callback", "signal"])
def test_a_stopped_run_returns_the_output_of_the_steps_that_it_took(compiled, how):
    problem, x1, options = best_equilibrium()
    began, stops = time.perf_counter(), {"time_limit": 0.3}
    timer = threading.Timer(0.05, signal.raise_signal, [signal.SIGINT])
    if how == "callback":
        stops = {"callback": lambda _: time.perf_counter() - began > 0.3}
    elif how == "signal":
        stops = {
            "callback": lambda so_far: (
                so_far.iterations > 1e5 and timer.ident is None and timer.start()
            )
        }
    with pytest.warns(vc.ConvergenceWarning):
        stopped = problem.solve("ir-eg-mm", **ENDLESS, **options, **stops)
    assert stopped.status == ("time_limit" if how == "time_limit" else "interrupted")
    assert stopped.history["iteration"][-1] == stopped.iterations
    whole = problem.solve("ir-eg-mm", **ENDLESS | {"max_iters": stopped.iterations}, **options)
    assert stopped[x1] == pytest.approx(whole[x1], rel=1e-12)


@pytest.mark.parametrize("order", [30, 1000])
def test_an_endless_inner_run_of_ipr_eg_still_reaches_the_callback(compiled, order):
    problem, _, _ = best_equilibrium()
    seen = []
    with pytest.warns(vc.ConvergenceWarning):
        result = problem.solve(
            "ipr-eg",
            accelerate=False,
            max_iters=4,
            order=order,  # the third outer step takes 2 ** (1.5 * order) inner ones
            callback=lambda so_far: seen.append(so_far.iterations) or seen.count(2) > 1,
        )
    assert (result.status, list(result.history["iteration"])) == ("interrupted", [0, 1, 2])


def silent_run(observer=lambda *_: False, time_limit=None):
    return Run(Clock(time_limit), None, Gauges(1, np.size, np.size), observer, np.zeros(1))


def test_a_step_that_turns_slow_is_not_repeated_past_the_time_limit():
    calls, clock = [], silent_run()

    def F(x):
        calls.append(x)
        clock.time_limit = 0 if len(calls) >= 1000 else None
        return x

    steps = loop.Loop(Maps(F, None, np.copy), free(1), clock, 1e9)
    with pytest.raises(Stop):
        steps.take(Schedule(0.1), loop.State(np.ones(1), np.ones(1)), 10**9)
    assert len(calls) == 1000


def test_history_stays_bounded_however_often_the_observer_is_called(monkeypatch):
    monkeypatch.setattr(run, "_PULSE_SECONDS", -1)
    seen = []
    steps = silent_run(lambda current, _: seen.append(current.rows[-1][0]))
    while steps.iterations < 10**8:
        steps.step(np.zeros(1), max(min(10**4, steps.next_record - steps.iterations), 1))
    assert np.diff(seen).max() == 10**4
    assert len(steps.history()["iteration"]) < 550


def test_the_progress_bar_moves_between_recorded_steps(compiled, monkeypatch):
    from vicon.solving.progress import Progress

    shown, update = [], Progress.update
    monkeypatch.setattr(run, "_PULSE_SECONDS", -1)
    monkeypatch.setattr(loop, "_CHUNK_SECONDS", -1)
    monkeypatch.setattr(
        Progress, "update", lambda p, r: update(p, r) or shown.append(p.bar.state.done)
    )
    result = zero_sum()[0].solve(accelerate=False, max_iters=300)
    assert np.diff(shown).max() <= 2 < np.diff(result.history["iteration"]).max()


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr


def test_numba_waits_for_a_long_run_and_is_then_read_from_the_cache(compiled):
    python("""
import sys, cvxpy as cp, vicon as vc
x = cp.Variable(bounds=[0, 1])
problem = vc.Problem(cp.Minimize(x), vc.VI({x: x}))
problem.solve(accelerate=False, max_iters=1000)
problem.solve("isr-cvx")
assert "numba" not in sys.modules
problem.solve(accelerate=False, max_iters=10**5)
from vicon.published.loop import Loop
assert Loop.loaded.stats.cache_hits and not Loop.loaded.stats.cache_misses
""")


def test_a_short_time_limit_is_not_spent_on_compiling(tmp_path):
    code = """
import warnings, cvxpy as cp, vicon as vc
from vicon.published.loop import Loop
warnings.simplefilter("ignore", vc.ConvergenceWarning)
x = cp.Variable(bounds=[0, 1])
vc.VI({x: x}).solve(
    accelerate=False, max_iters=10**9, time_limit=9, callback=lambda r: r.iterations > 10**4
)
assert Loop.loaded is None
"""
    python(code, NUMBA_CACHE_DIR=str(tmp_path))


def test_ctrl_c_while_numba_is_imported_leaves_it_usable(compiled):
    python("""
import signal, sys, warnings, cvxpy as cp, vicon as vc
from vicon.published.loop import Loop
warnings.simplefilter("ignore", vc.ConvergenceWarning)
signal.signal(signal.SIGINT, signal.default_int_handler)

class Keyboard:
    pressed = False

    def find_spec(self, name, *_):
        if name == "numba.core.decorators" and not self.pressed:
            self.pressed = True
            signal.raise_signal(signal.SIGINT)

sys.meta_path.insert(0, Keyboard())
x = cp.Variable(bounds=[0, 1])
problem = vc.Problem(cp.Minimize(x), vc.VI({x: x - 0.3}))
assert problem.solve(accelerate=False, max_iters=10**5).status == "interrupted"
assert problem.solve(accelerate=False, max_iters=10**5).iterations == 10**5
assert Loop.loaded is not None
""")


def test_a_long_run_works_in_a_thread_and_with_numba_switched_off(monkeypatch):
    monkeypatch.setattr("numba.config.DISABLE_JIT", True)
    monkeypatch.setattr(loop.Loop, "loaded", None)
    monkeypatch.setattr(loop, "_WORTH_LOADING", 0)
    monkeypatch.setattr(loop, "_TRIAL", 0)
    x = cp.Variable(bounds=[0, 1])
    with ThreadPoolExecutor(1) as pool:
        pool.submit(vc.VI({x: x - 0.3}).solve, accelerate=False, max_iters=200).result()
    assert x.value == pytest.approx(0.3)
    assert loop.Loop.loaded is None


def twice(x):
    return 2 * x


@pytest.mark.parametrize("fault", ["no folder", "full disk", "damaged file"])
def test_a_cache_that_cannot_be_used_only_costs_time(fault, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    if fault == "damaged file":
        jit.prepare(twice, (1,), lambda: None)
        for path in tmp_path.rglob("*.nb?"):
            path.write_bytes(b"")
    else:
        monkeypatch.setattr("os.makedirs" if fault == "no folder" else "os.replace", refuse)
    assert jit.prepare(twice, (1,), lambda: None)(4) == 8


def test_compiling_can_be_abandoned_and_taken_up_again(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    clock = Clock(0)
    with pytest.raises(Stop):
        jit.prepare(twice, (1,), clock.check_time)
    assert jit.prepare(twice, (1,), lambda: None)(4) == 8
