"""Games and variational inequalities, in CVXPY's terms."""

from importlib import import_module
from typing import TYPE_CHECKING

from vicon import _moved  # noqa: F401 (it serves pickles)
from vicon.errors import ConvergenceWarning, ModelError, NotMonotoneError
from vicon.model.game import Game
from vicon.model.player import Player
from vicon.model.players import Players
from vicon.model.problem import Problem
from vicon.model.vi import VI
from vicon.result import Result
from vicon.sweeping.frame import to_pandas
from vicon.sweeping.sweep import sweep
from vicon.symbolic.names import symbol

if TYPE_CHECKING:
    from vicon import plot, traffic

__version__ = "0.1.0"

__all__ = [
    "VI",
    "ConvergenceWarning",
    "Game",
    "ModelError",
    "NotMonotoneError",
    "Player",
    "Players",
    "Problem",
    "Result",
    "plot",
    "sweep",
    "symbol",
    "to_pandas",
    "traffic",
]


def __getattr__(name: str) -> object:
    """`plot` and `traffic` load on first use."""
    if name in ("plot", "traffic"):
        return import_module(f"vicon.{name}")
    raise AttributeError(f"module 'vicon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
