"""Road networks, their equilibrium, and every equilibrium route flow."""

from vicon.traffic._assign import assign, price_of_anarchy
from vicon.traffic._network import Network
from vicon.traffic._nguyen_dupuis import nguyen_dupuis
from vicon.traffic._result import Assignment
from vicon.traffic._route_set import RouteSet
from vicon.traffic._routes import Route
from vicon.traffic._tntp import read_tntp

__all__ = [
    "Assignment",
    "Network",
    "Route",
    "RouteSet",
    "assign",
    "nguyen_dupuis",
    "price_of_anarchy",
    "read_tntp",
]
