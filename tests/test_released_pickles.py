"""What users pickled with a released version opens whole."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from outside_data import lacking

SAMPLE = Path(__file__).resolve().parents[2] / "shared" / "data" / "pickles" / "e9eb892.pickle"

RELEASED_NAMES = {
    "vicon.engines.bounds": ["Guarantee"],
    "vicon.errors": ["ConvergenceWarning", "ModelError", "NotMonotoneError"],
    "vicon.model.efficiency": ["Efficiency"],
    "vicon.model.game": ["Game"],
    "vicon.model.player": ["Player"],
    "vicon.model.problem": ["Problem"],
    "vicon.model.vi": ["VI"],
    "vicon.result": ["Result"],
    "vicon.traffic._costs": ["Costs"],
    "vicon.traffic._network": ["Network"],
    "vicon.traffic._result": ["Assignment"],
    "vicon.traffic._routes": ["Routes"],
    "vicon.verify.records": ["Monotonicity", "Verification"],
}


@pytest.mark.parametrize("module", RELEASED_NAMES)
def test_each_class_is_found_where_a_released_pickle_looks_for_it(module):
    for name in RELEASED_NAMES[module]:
        assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == name


@pytest.fixture
def stored():
    if not SAMPLE.is_file():
        pytest.skip(lacking("objects pickled by an earlier release", "data/pickles"))
    return pickle.loads(SAMPLE.read_bytes())


def test_stored_results_and_reports_read(stored):
    q, result = stored["q"], stored["result"]
    assert result.status == "optimal" and result.monotonicity.verdict == "strongly_monotone"
    np.testing.assert_allclose(result[q], [3, 3])
    assert result[stored["limit"]] > 0
    np.testing.assert_allclose(stored["verification"].regrets, [15, 12])
    np.testing.assert_allclose(stored["efficiency"].worst[q], [3, 3])
    assert stored["published"].guarantee.inner_gap > 0
    for name in ("game", "result", "verification", "efficiency", "problem", "published"):
        assert str(stored[name]) and repr(stored[name])


def test_stored_models_solve(stored):
    result = stored["game"].solve()
    assert result.status == "optimal"
    np.testing.assert_allclose(result[stored["q"]], [3, 3])
    np.testing.assert_allclose(result[stored["limit"]], stored["result"][stored["limit"]])
    assert stored["problem"].solve().status == "optimal"
    np.testing.assert_allclose(stored["x"].value, 2)


def test_a_stored_assignment_has_its_vi(stored):
    assert stored["assignment"].vi.solve().status == "optimal"
