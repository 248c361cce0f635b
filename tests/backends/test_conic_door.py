"""The door to the conic solvers: limits, Ctrl-C and warnings."""

import signal
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import vicon as vc
from vicon.backends import conic
from vicon.interrupts import Clock, Stop, limited


class Countdown(Clock):
    """Calls a function at its fourth reading, which comes from inside the solver."""

    def __init__(self, action):
        super().__init__()
        self.action, self.readings = action, 0

    def check_time(self):
        self.readings += 1
        if self.readings == 4:
            self.action()


def run_out():
    raise Stop("time_limit", "The time is up.")


@pytest.mark.parametrize(
    ("action", "raised"),
    [(run_out, Stop), (lambda: signal.raise_signal(signal.SIGINT), KeyboardInterrupt)],
)
def test_a_running_solver_stops_within_a_step(action, raised):
    x = cp.Variable(20)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.log_sum_exp(-x) <= 1])
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with limited(Countdown(action)) as clock, pytest.raises(raised):
            conic.solve(problem)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert clock.readings == 4 and x.value is None


def test_one_threads_quiet_leaves_the_others_their_warnings():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        with conic.quietly():
            warnings.warn("hidden", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=["beside"])
            other.start()
            other.join()
        warnings.warn("after", stacklevel=1)
    assert [str(warning.message) for warning in seen] == ["beside", "after"]


def test_warnings_stay_on_after_a_sweep_in_threads():
    x, level = cp.Variable(3), cp.Parameter(value=1.0)
    model = vc.VI({x: x - level * np.arange(3)}, [cp.sum(x**3) <= 1])
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        with ThreadPoolExecutor(4) as pool:
            vc.sweep(model, {level: np.linspace(1, 3, 12)}, pool, verbose=False)
        warnings.warn("still heard", stacklevel=1)
    assert [str(warning.message) for warning in seen] == ["still heard"]
