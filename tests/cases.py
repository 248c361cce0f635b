"""The problems of ../shared/cases, for the tests that skip without that folder."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from outside_data import lacking

import vicon as vc

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "cases"
NO_CASES = lacking("published problems with verified answers", "cases")


def problems(keep=lambda case: True, file="problems.json"):
    """Parameters for a test: each kept case, or one skip."""
    if not FOLDER.is_dir():
        return [pytest.param(None, marks=pytest.mark.skip(reason=NO_CASES))]
    cases = json.loads((FOLDER / file).read_text())
    return [pytest.param(case, id=case["name"]) for case in cases if keep(case)]


def nguyen_dupuis():
    if not FOLDER.is_dir():
        pytest.skip(NO_CASES)
    return json.loads((FOLDER / "nguyen_dupuis.json").read_text())


def build(case, cost_scale=1.0, units=None, parameters=None, **options):
    """The model, its variables, and a function from a formula to an expression.

    With `units`, variable i holds the original quantity divided by units[i].
    """
    names = list(case["variables"])
    units = dict(zip(names, np.ones(len(names)) if units is None else units, strict=True))
    variables = {name: cp.Variable(name=name) for name in names}
    scope = {name: v if units[name] == 1 else units[name] * v for name, v in variables.items()}
    scope |= {"exp": cp.exp, "log": cp.log, "sqrt": cp.sqrt} | (parameters or {})

    def parse(text):
        return eval(text, {"__builtins__": {}}, scope)

    def bounds(name):
        low, high = case["variables"][name]
        found = [] if low is None else [scope[name] >= low]
        return found if high is None else [*found, scope[name] <= high]

    if case["kind"] == "game":
        players = [
            vc.Player(
                [variables[name] for name in player["controls"]],
                cp.Minimize(cost_scale * parse(player["cost"])),
                [c for name in player["controls"] for c in bounds(name)]
                + [parse(text) for text in player["constraints"]],
            )
            for player in case["players"]
        ]
        model = vc.Game(players, [parse(text) for text in case["shared"]], **options)
    else:
        pairs = zip(names, case["operator"], strict=True)
        model = vc.VI(
            {variables[name]: cost_scale * units[name] * parse(text) for name, text in pairs},
            [c for name in names for c in bounds(name)] + [parse(t) for t in case["constraints"]],
        )
    return model, list(variables.values()), parse


def matrix_game(A, B=None):
    """The row player maximises x'Ay, and the column player x'By, by default -x'Ay."""
    A = np.array(A, float)
    x, y = cp.Variable(A.shape[0], name="x"), cp.Variable(A.shape[1], name="y")
    second = cp.Minimize(x @ (A @ y)) if B is None else cp.Maximize(x @ (B @ y))
    row = vc.Player(x, cp.Maximize(x @ (A @ y)), [x >= 0, cp.sum(x) == 1])
    return vc.Game([row, vc.Player(y, second, [y >= 0, cp.sum(y) == 1])]), x, y
