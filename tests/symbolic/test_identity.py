"""Objects from a pickle are never taken for others that have the same CVXPY id."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import pytest
from outside_data import lacking

import vicon as vc

RELEASED = Path(__file__).resolve().parents[3] / "shared" / "data" / "pickles" / "e9eb892.pickle"

SCRIPT = """
import pickle, sys, cvxpy as cp, vicon as vc
x, p = cp.Variable(name="x"), cp.Parameter(name="p", value=3.0)
limit = x <= 2
player = vc.Player(x, cp.Minimize((x - p) ** 2), [limit])
alone = pickle.dumps(player)
game = vc.Game([player])
result = game.solve()
p.value = 1.0
parts = {"all": (x, p, limit, game, result), "result": result, "leaves": (x, p, limit)}
files = {name: pickle.dumps(part) for name, part in parts.items()} | {"player": alone}
ids = x.id, p.id, limit.dual_variables[0].id
sys.stdout.buffer.write(pickle.dumps((files, ids)))
"""


@pytest.fixture(scope="module")
def foreign():
    """Pickles from another process, and objects of this one with the same ids and names."""
    output = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, check=True).stdout
    files, ids = pickle.loads(output)
    y, q = cp.Variable(name="x"), cp.Parameter(name="p", value=100.0)
    cap = y <= 50
    y.id, q.id, cap.dual_variables[0].id = ids
    return lambda name: pickle.loads(files[name]), y, q, cap


def test_a_stored_result_answers_for_its_own_objects_only(foreign):
    load, y, q, cap = foreign
    x, p, limit, _, result = load("all")
    assert (result[x], result[p], result[limit], result[q]) == pytest.approx((2, 3, 2, 100))
    for other in (y, cap):
        with pytest.raises(vc.ModelError):
            result[other]


def test_objects_that_were_stored_apart_find_each_other(foreign):
    result, leaves = foreign[0]("result"), foreign[0]("leaves")
    assert [result[leaf] for leaf in leaves] == pytest.approx([2, 3, 2])
    again = pickle.loads(pickle.dumps(result))
    assert again[leaves[0]] == pytest.approx(2)


def test_a_new_result_does_not_answer_for_stored_objects(foreign):
    load, y, q, cap = foreign
    model = vc.VI({y: y - q}, [cap])
    result = model.solve()
    for x, p, *_ in (load("all"), load("leaves")):
        assert result[p] == 1
        with pytest.raises(vc.ModelError, match="not part of this model"):
            result[x]
    with pytest.raises(vc.ModelError, match="not in the model"):
        model.verify({load("leaves")[0]: 1})


def test_stored_and_new_objects_mix_in_one_model(foreign):
    load, y, q, _ = foreign
    x, _, _, game, _ = load("all")
    assert vc.Problem(cp.Minimize((x - q) ** 2), game).solve().value == pytest.approx(99**2)
    player = load("player")
    result = vc.Game([player, vc.Player(y, cp.Minimize((y - q) ** 2))]).solve()
    assert (result[player.variables[0]], result[y]) == pytest.approx((2, 100))


def test_copies_in_one_process():
    x = cp.Variable()
    model = vc.VI({x: x - 1})
    assert pickle.loads(pickle.dumps(model.solve()))[x] == pytest.approx(1)
    assert pickle.loads(pickle.dumps(model)).solve()[x] == pytest.approx(1)
    other, y = copy.deepcopy((model, x))
    assert other.solve()[y] == pytest.approx(1)
    with pytest.raises(vc.ModelError):
        model.solve()[y]


@pytest.mark.skipif(
    not RELEASED.is_file(), reason=lacking("objects pickled by an earlier release", "data/pickles")
)
def test_a_released_pickle_does_not_answer_for_new_objects():
    stored = pickle.loads(RELEASED.read_bytes())
    twin = cp.Variable(2, name=stored["q"].name())
    for twin.id in stored["result"]._unmatched:
        with pytest.raises(vc.ModelError, match="not part of this model"):
            stored["result"][twin]
