"""Pictures of models and results. Each function draws on `ax`, or on a new figure, and returns it.

Matplotlib is imported at the first call, so this package imports without it.
"""

from vicon.plot._convergence import convergence
from vicon.plot._monotonicity import monotonicity
from vicon.plot._network import network
from vicon.plot._plane import plane
from vicon.plot._sweep import sweep

__all__ = ["convergence", "monotonicity", "network", "plane", "sweep"]
