import numpy as np
import pytest
from scipy import sparse

from vicon import traffic
from vicon.errors import ModelError

GOOD = {"links": [(1, 2), (2, 3)], "demand": {(1, 3): 5}, "free_flow_time": 1, "capacity": 10}


@pytest.mark.parametrize("kind", [list, np.array, sparse.csr_array])
def test_a_demand_matrix_numbers_its_zones_from_one(kind):
    network = traffic.Network(**GOOD | {"demand": kind([[0, 2, 5], [0, 1, 0], [0, 0, 0]])})
    assert network.pairs.tolist() == [[1, 2], [1, 3], [2, 2]]
    assert network.trips.tolist() == [2, 5, 1]


def test_a_network_cannot_change_after_its_checks():
    capacity = np.array([10.0, 20.0])
    network = traffic.Network(**GOOD | {"capacity": capacity})
    capacity[0] = -1
    assert network.capacity.tolist() == [10, 20]
    with pytest.raises(ValueError, match="read-only"):
        network.capacity[0] = -1
    with pytest.raises(AttributeError):
        network.first_thru_node = 3


def test_nguyen_dupuis_has_its_published_size():
    expected = "<Network: 13 nodes, 19 links, 2250 trips between 4 pairs of zones>"
    assert repr(traffic.nguyen_dupuis()) == expected


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": []}, "at least one link"),
        ({"links": [1, 2]}, "pairs of node numbers"),
        ({"links": [(1, 2), (2,)]}, "sizes differ"),
        ({"links": [(1, 2.5), (2, 3)]}, "whole"),
        ({"links": [(1, -2), (2, 3)]}, "not negative"),
        ({"links": [("a", "b")]}, "nodes are whole numbers"),
        ({"capacity": [1, 2, 3]}, "each of the 2 links"),
        ({"capacity": [1, -2]}, "link 2 -> 3 has capacity -2"),
        ({"capacity": 1j}, "capacity must hold real numbers"),
        ({"free_flow_time": [np.nan, 1]}, "link 1 -> 2 has no free_flow_time"),
        ({"b": -0.1}, "b -0.1"),
        ({"power": np.inf}, "power inf"),
        ({"length": -1}, "length -1"),
        ({"demand": {(1, 3): -5}}, "from 1 to 3 are -5"),
        ({"demand": {(1, 3): np.nan}}, "from 1 to 3 are nan"),
        ({"demand": {(1, 3): [1, 2]}}, "one number for each"),
        ({"demand": {1: 5}}, "keys of demand"),
        ({"demand": [[1, 3, 5]]}, "square matrix"),
        ({"demand": {(3, 1): 5}}, "no route for the 5 trips from 3 to 1"),
        ({"demand": {(1, 9): 5}}, "No link touches node 9"),
        ({"first_thru_node": 3}, "may not pass through nodes below 3"),
        ({"first_thru_node": "3"}, "first_thru_node"),
        ({"capacity": [1, 0]}, "closed .1 here, such as 2 -> 3"),
        ({"toll_weight": -1}, "toll_weight"),
    ],
)
def test_a_fault_is_named(change, message):
    with pytest.raises(ModelError, match=message):
        traffic.Network(**GOOD | change)
