"""Games and variational inequalities, in CVXPY's terms."""

from vicon.errors import ConvergenceWarning, ModelError, NotMonotoneError
from vicon.model.game import Game
from vicon.model.player import Player
from vicon.model.vi import VI

__all__ = ["VI", "ConvergenceWarning", "Game", "ModelError", "NotMonotoneError", "Player"]
