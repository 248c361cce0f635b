"""`vicon.sweep`, in order and on executors."""

import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from sweep_models import Colliding, Crashing, Market

import vicon as vc


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        # Without a dashboard the scheduler still serves its health page, by default on one port.
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client.get_executor()


@pytest.fixture(params=["serial", "threads", "processes", "dask"])
def executor(request):
    return None if request.param == "serial" else request.getfixturevalue(request.param)


def test_results_speak_of_the_callers_own_objects(executor):
    market, caps = Market(), [2.0, 8.0, 4.0, 4.0]
    results = vc.sweep(market.game, {market.cap: caps}, executor)
    market.cap.value = 100.0
    assert [result.status for result in results] == ["optimal"] * 4
    for result, cap in zip(results, caps, strict=True):
        assert result[market.q] == pytest.approx(Market.outputs(cap))
        assert result[market.cap - cp.sum(market.q)] == pytest.approx(max(cap - 17 / 3, 0))
        assert result[market.limit] == pytest.approx(max(8.5 - 1.5 * cap, 0))
        assert result.derivative(market.q[0], market.cap) == pytest.approx(0.5 * (cap < 17 / 3))
    assert results[0].monotonicity.modulus == pytest.approx(1)


def test_nothing_is_changed_afterwards(executor):
    market = Market()
    problem = vc.Problem(cp.Maximize(market.q[0]), market.game)
    problem.solve()
    results = vc.sweep(problem, {market.cap: [2, 5]}, executor)
    assert [result.value for result in results] == pytest.approx([1.5, 3])
    assert (market.cap.value, problem.value) == (3, pytest.approx(2))
    assert market.q.value == pytest.approx([2, 1])
    assert market.limit.dual_value == pytest.approx(4)


def test_a_failing_point_costs_no_other(executor):
    x, slope = cp.Variable(name="x"), cp.Parameter(name="slope")
    model = vc.VI({x: slope * x - 2})
    with pytest.warns(vc.ConvergenceWarning, match=r"3 of the sweep's 6 .*at 1, 3, 4") as caught:
        results = vc.sweep(model, {slope: [1, -1, 0, [1, 2], np.nan, 4]}, executor)
    assert len(caught) == 1 and caught[0].filename == __file__
    statuses = ["optimal", "error", "no_equilibrium", "error", "error", "optimal"]
    assert [result.status for result in results] == statuses
    assert "NotMonotoneError" in results[1].message and "slope" in results[3].message
    assert [result[x] for result in results] == pytest.approx([2, None, None, None, None, 0.5])
    assert slope.value is None and "not monotone" in str(results[1])


def test_a_point_that_stops_short_warns_the_caller(executor):
    x, p = cp.Variable(), cp.Parameter()
    with pytest.warns(vc.ConvergenceWarning, match="iteration_limit"):
        (result,) = vc.sweep(vc.VI({x: cp.exp(x) - p}), {p: [9]}, executor, max_iters=0)
    assert result.status == "iteration_limit"


def test_a_witness_holds_the_callers_variables(executor):
    x, p = cp.Variable(), cp.Parameter()
    (result,) = vc.sweep(vc.VI({x: p - x}), {p: [2]}, executor, check=False)
    assert next(iter(result.monotonicity.witness[0])) is x


def test_anything_with_solve_will_do(executor):
    market = Market()
    (result,) = vc.sweep(market, {market.cap: [2]}, executor)
    assert result[market.q] == pytest.approx(Market.outputs(2))
    assert result.derivative(market.limit, market.cap) == pytest.approx(-1.5)


def test_a_solved_cvxpy_problem_is_a_model_and_a_level(executor):
    x, p = cp.Variable(2), cp.Parameter(value=1.0)
    program = cp.Problem(cp.Minimize(cp.norm(x[:1] - p, 3)), [x[1] >= x[0]])
    program.solve()
    (result,) = vc.sweep(program, {p: [2]}, executor)
    assert (result.status, result[x[0] * p]) == ("optimal", pytest.approx(4, abs=1e-4))
    program = cp.Problem(cp.Minimize(cp.abs(x[0] - p)), [x[1] >= x[0]])
    program.solve()
    (result,) = vc.sweep(vc.Problem(cp.Minimize(x[1]), program), {p: [2]}, executor)
    assert result[x] == pytest.approx([2, 2])
    assert result.derivative(x, p) == pytest.approx([1, 1])


def test_ids_collide_in_neither_process(processes):
    for _ in range(5000):  # more than the worker has made
        cp.Variable()
    model = Colliding()
    (result,) = vc.sweep(model, {model.p: [2]}, processes)
    assert result[model.x] == pytest.approx(2)
    later = [cp.Parameter(value=-1.0) for _ in range(50)]
    assert [result[parameter] for parameter in later] == [-1] * 50


def test_a_pickled_model_keeps_its_ids_to_itself():
    market = Market()
    code = """if True:
        import pickle, sys, cvxpy
        game = pickle.load(sys.stdin.buffer)
        print(cvxpy.Variable().id, "vicon.traffic" in sys.modules, "vicon.plot" in sys.modules)
        print(sorted({"numba", "matplotlib", "tqdm", "dask", "IPython"} & set(sys.modules)))
        import vicon
        from vicon import traffic
        print(vicon.plot.__name__, traffic.__name__)
    """
    done = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(market.game), capture_output=True
    )
    first, *rest = done.stdout.decode().split()
    assert int(first) > market.limit.id
    # The same fresh process shows what importing vicon costs.
    assert rest == ["False", "False", "[]", "vicon.plot", "vicon.traffic"]


def test_a_deep_expression_travels(processes):
    x, p = cp.Variable(), cp.Parameter()
    F = x - p
    for _ in range(600):
        F = -F
    assert vc.sweep(vc.VI({x: F}), {p: [3]}, processes)[0][x] == pytest.approx(3)


def test_a_worker_that_dies_leaves_the_finished_results():
    market = Crashing()
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with pool, pytest.warns(vc.ConvergenceWarning, match="BrokenProcessPool"):
        first, second = vc.sweep(market, {market.cap: [2, -1]}, pool)
    assert (first[market.q], second.status) == (pytest.approx(Market.outputs(2)), "error")


def test_a_callable_may_read_the_parameter(executor):
    x, p = cp.Variable(), cp.Parameter()
    model = vc.VI.from_callable(lambda v: p.value * v - 2, x, [x >= 0, x <= 9])
    with pytest.warns(vc.ConvergenceWarning, match="not monotone"):
        results = vc.sweep(model, {p: [-1, 1, 4]}, executor)
    assert [result[x] for result in results] == pytest.approx([None, 2, 0.5])


def test_each_point_starts_from_the_last_solution():
    market, starts = Market(), []

    class Watched:
        def solve(self, start=None, **options):
            starts.append(start and start[market.q])
            return market.game.solve(start=start, **options)

    with pytest.warns(vc.ConvergenceWarning):
        vc.sweep(Watched(), {market.cap: [2, -1, 4, 5]})
    assert starts[0] is None
    assert np.array(starts[1:]) == pytest.approx(np.array([[1.5, 0.5], [1.5, 0.5], [2.5, 1.5]]))


def test_published_runs_all_have_the_same_start():
    x, p = cp.Variable(), cp.Parameter()
    options = {"accelerate": False, "max_iters": 1, "step": 0.5, "start": {x: 0}}
    results = vc.sweep(vc.VI({x: x - p}), {p: [0, 4, 4]}, **options)
    assert results[1][x] == results[2][x] < 4


def test_parameters_move_together_and_may_be_arrays():
    x, a, b = cp.Variable(2), cp.Parameter(), cp.Parameter(2)
    values = {a: (k for k in (1, 2)), b: np.array([[1, 2], [6, 8]])}
    results = vc.sweep(vc.VI({x: a * x - b}), values)
    assert np.array([result[x] for result in results]) == pytest.approx(np.array([[1, 2], [3, 4]]))
    assert vc.sweep(vc.VI({x: a * x}), {a: []}) == []


def test_an_interrupt_ends_the_sweep_and_keeps_what_is_done():
    x, p = cp.Variable(), cp.Parameter(value=9.0)

    def F(v):
        if p.value == 2:
            raise KeyboardInterrupt
        return v - p.value

    with pytest.warns(vc.ConvergenceWarning, match="interrupted"):
        results = vc.sweep(vc.VI.from_callable(F, x), {p: [1, 2, 3]})
    assert [result.status for result in results] == ["optimal", "interrupted", "interrupted"]
    assert p.value == 9


def test_a_callback_stops_only_its_own_point():
    x, p = cp.Variable(), cp.Parameter()
    with pytest.warns(vc.ConvergenceWarning, match="callback"):
        results = vc.sweep(vc.VI({x: x - p}), {p: [5, 2]}, callback=lambda r: r[p] == 5)
    assert [result.status for result in results] == ["interrupted", "optimal"]


def test_bad_input_is_refused_at_once(threads):
    market, other = Market(), cp.Parameter(name="other")
    game, cap = market.game, market.cap
    for arguments, options, words in [
        ((3, {cap: [1]}), {}, "a solve method"),
        ((game, [1, 2]), {}, "takes a dict"),
        ((game, {market.q: [1]}), {}, "varies a cp.Parameter"),
        ((game, {cap: 1.0}), {}, "must be a list"),
        ((game, {cap: [1, 2], other: [1]}), {}, "cap has 2, other has 1"),
        ((game, {other: [1]}), {}, "other is not part of this model"),
        ((market, {other: [1]}, threads), {}, "other does not travel"),
        ((game, {cap: [1]}, 4), {}, "executor must be"),
        ((game, {cap: [1]}), {"method": "best"}, "method must be"),
        ((game, {cap: [1]}, threads), {"callback": (k for k in ()).__next__}, "cannot be sent"),
    ]:
        with pytest.raises(vc.ModelError, match=words):
            vc.sweep(*arguments, **options)
