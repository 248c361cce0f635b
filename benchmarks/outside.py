"""Jobs on data that is not part of the project: it is read from a folder `shared` beside it."""

from __future__ import annotations

import runpy
from functools import cache
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sparse
from scipy.io import loadmat

import vicon as vc

SHARED = Path(__file__).resolve().parents[2] / "shared"
NO_LIMIT = 1e19


class QuadraticProgram:
    """A problem of Maros and Mészáros (1999), as a game of one player."""

    def __init__(self, path: Path) -> None:
        data = loadmat(path)
        self.P, self.A = (sparse.csr_array(data[key]).astype(float) for key in "PA")
        self.q, self.lower, self.upper = (data[key].astype(float).ravel() for key in "qlu")
        # Clarabel is inaccurate on YAO, whose published optimum holds the file's constant.
        self.best = 197.704 - float(data["r"].item()) if path.stem == "YAO" else None

    def declare(self) -> tuple[cp.Variable, cp.Minimize, list[cp.Constraint]]:
        x, equal = cp.Variable(len(self.q)), self.lower == self.upper
        above, below = ~equal & (self.lower > -NO_LIMIT), ~equal & (self.upper < NO_LIMIT)
        rows = [self.A[equal] @ x == self.lower[equal]] if equal.any() else []
        rows += [self.A[above] @ x >= self.lower[above]] if above.any() else []
        rows += [self.A[below] @ x <= self.upper[below]] if below.any() else []
        return x, cp.Minimize(cp.quad_form(x, self.P, assume_PSD=True) / 2 + self.q @ x), rows

    def with_vicon(self) -> float:
        result = vc.Game([vc.Player(*(parts := self.declare()))]).solve(verbose=False)
        assert result.status == "optimal", result.message
        return float(result[parts[1].args[0]])

    def with_peer(self) -> None:
        value = cp.Problem(*self.declare()[1:]).solve(solver="CLARABEL")
        self.best = value if self.best is None else self.best

    def check(self, value: float | None) -> None:
        if self.best is None:
            self.with_peer()
        if value is not None:
            np.testing.assert_allclose(value, self.best, rtol=1e-5, atol=1e-6)


@cache
def _economies() -> dict[str, Any]:
    return runpy.run_path(str(SHARED / "cases" / "economies.py"))


class Economy:
    """A model from the literature on complementarity, with its own check in NumPy."""

    def __init__(self, name: str, *sizes: int) -> None:
        self.build, self.sizes = _economies()[name], sizes

    def with_vicon(self) -> tuple[Any, list[np.ndarray]]:
        case = self.build(*self.sizes)
        result = case["model"].solve(check=False, start=case["start"], verbose=False)
        assert result.status in ("optimal", "stationary"), result.message
        return case["residual"], [result[variable] for variable in case["variables"]]

    def check(self, answer: tuple[Any, list[np.ndarray]] | None) -> None:
        if answer is not None:
            assert (error := answer[0](*answer[1])) < 1e-5, error


class Fisher(Economy):
    """The peer solves the program of Eisenberg and Gale, on the same random data."""

    def __init__(self, buyers: int, goods: int) -> None:
        super().__init__("fisher", buyers, goods)

    def with_peer(self) -> None:
        rng = np.random.default_rng(0)
        worth, money = rng.uniform(0.1, 1, self.sizes), rng.uniform(1, 5, self.sizes[0])
        x = cp.Variable(self.sizes, nonneg=True)
        welfare = money @ cp.log(cp.sum(cp.multiply(worth, x), axis=1))
        cp.Problem(cp.Maximize(welfare), [supply := cp.sum(x, axis=0) <= 1]).solve("CLARABEL")
        np.testing.assert_allclose(supply.dual_value.sum(), money.sum(), rtol=1e-4)
