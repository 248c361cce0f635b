"""The test network of Nguyen and Dupuis (1984)."""

import numpy as np
from numpy.typing import ArrayLike

from vicon.traffic._network import Network

# tail, head, free-flow time, capacity
_LINKS = (
    (1, 5, 7, 750),
    (1, 12, 9, 350),
    (4, 5, 9, 150),
    (4, 9, 12, 750),
    (5, 6, 3, 300),
    (5, 9, 9, 350),
    (6, 7, 5, 750),
    (6, 10, 13, 200),
    (7, 8, 5, 200),
    (7, 11, 9, 250),
    (8, 2, 9, 500),
    (9, 10, 10, 500),
    (9, 13, 9, 550),
    (10, 11, 5, 650),
    (11, 2, 9, 450),
    (11, 3, 8, 250),
    (12, 6, 7, 150),
    (12, 8, 14, 350),
    (13, 3, 11, 550),
)
_DEMAND = {(1, 2): 400, (1, 3): 800, (4, 2): 600, (4, 3): 450}


def nguyen_dupuis(power: ArrayLike = 4.0) -> Network:
    """The Nguyen-Dupuis network: 13 nodes, 19 links, 4 pairs of zones and 25 routes.

    `power` is the exponent of the link times, one number or one for each link.
    """
    table = np.array(_LINKS)
    return Network(
        table[:, :2], _DEMAND, free_flow_time=table[:, 2], capacity=table[:, 3], power=power
    )
