"""Games and variational inequalities, in CVXPY's terms."""

from vicon import traffic
from vicon.errors import ConvergenceWarning, ModelError, NotMonotoneError
from vicon.model.game import Game
from vicon.model.player import Player
from vicon.model.problem import Problem
from vicon.model.vi import VI
from vicon.result import Result

__all__ = [
    "VI",
    "ConvergenceWarning",
    "Game",
    "ModelError",
    "NotMonotoneError",
    "Player",
    "Problem",
    "Result",
    "traffic",
]
