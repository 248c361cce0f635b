"""The scripts behind `make paper`, on a short budget."""

import importlib
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest


@pytest.fixture
def network(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "paper")
    return importlib.import_module("network")


def test_each_method_gets_the_same_budget(network):
    """The counts follow from the recursions' definitions."""
    steps = network.STEPS
    counts = [
        2 * steps["ir-eg-mm"],
        sum(range(steps["isr-cvx"] + 1)),
        2 * np.maximum(np.ceil(np.arange(steps["ipr-eg"]) ** 1.5), 151).sum(),
        sum(sum(range(k + 2)) for k in range(steps["isr-ncvx"])),
    ]
    assert all(1 <= count / network.BUDGETS[-1] <= 1.02 for count in counts)


def test_an_experiment_draws_the_default_path_to_the_equilibrium(network, monkeypatch):
    monkeypatch.setattr(network, "STEPS", {"isr-cvx": 4})
    experiment = network.Experiment("E1", 1, cp.Minimize, network.ETAS)
    counts, errors = experiment.axes[2, 0].lines[0].get_data()
    assert counts[0] > 0 and (np.diff(counts) > 0).all()
    assert errors[0] > 100 and errors[-1] < 1e-6
    for run in experiment.baselines("isr-cvx", 0, 0.01, 0.5):
        assert list(run["evaluations"]) == [1, 3, 6, 10]
