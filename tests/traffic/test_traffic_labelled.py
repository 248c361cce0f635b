"""Links and demand from pandas, trips without a route, and tables with other separators."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from test_traffic_tntp import EXPECTED, NET, TRIPS, check, edited, read

from vicon import traffic
from vicon.errors import ModelError

RING = {"links": [(1, 2), (2, 3), (3, 1)], "free_flow_time": 1, "capacity": 10}
ROWS = pd.DataFrame({"origin": [3, 1, 1], "destination": [2, 3, 2], "trips": [7.0, 5, 2]})
SERIES = ROWS.set_index(["origin", "destination"]).trips
MATRIX = [[0, 2, 5], [0, 0, 0], [0, 7, 0]]
BACKWARDS = pd.DataFrame(MATRIX, [1, 2, 3], [1, 2, 3]).iloc[::-1, ::-1]

DEMANDS = {
    "zones backwards": BACKWARDS,
    "from a CSV file": pd.read_csv(io.StringIO(BACKWARDS.to_csv()), index_col=0),
    "only some zones, with NaN": SERIES.unstack(),
    "nullable": SERIES.unstack().astype("Int64"),
    "destinations by origins, named so": SERIES.unstack("origin"),
    "series": SERIES,
    "series with the destination first": SERIES.swaplevel(),
    "series of tuples": SERIES.set_axis(SERIES.index.to_flat_index()),
    "one column": SERIES.to_frame(),
    "a bare matrix": pd.DataFrame(MATRIX),
}


@pytest.mark.parametrize("kind", DEMANDS)
def test_demand_is_read_by_label(kind):
    network = traffic.Network(demand=DEMANDS[kind], **RING)
    assert network.pairs.tolist() == [[1, 2], [1, 3], [3, 2]]
    assert network.trips.tolist() == [2, 5, 7]


@pytest.mark.parametrize(
    ("demand", "message"),
    [
        (ROWS, "'origin' in its columns(?s:.*)set_index"),
        (pd.DataFrame(ROWS.to_numpy()), "default labels"),
        (pd.DataFrame(MATRIX, columns=[3, 2, 1]), "default labels"),
        (pd.DataFrame(MATRIX, [1, 2, 2], [1, 2, 3]), "two rows for zone 2"),
        (pd.DataFrame(MATRIX, list("abc"), [1, 2, 3]), "'a' in its index"),
        (ROWS.trips, "indexed by .origin, destination."),
        (pd.concat([SERIES, SERIES]), "given twice"),
        (-SERIES, "not negative"),
    ],
)
def test_ambiguous_demand_is_refused(demand, message):
    with pytest.raises(ModelError, match=message):
        traffic.Network(demand=demand, **RING)


def test_default_labels_are_ambiguous_where_a_node_is_zero():
    roads = RING | {"links": [(0, 1), (1, 2), (2, 3), (3, 0)]}
    with pytest.raises(ModelError, match="default labels"):
        traffic.Network(demand=pd.DataFrame(MATRIX), **roads)
    network = traffic.Network(demand=pd.DataFrame(MATRIX, [0, 1, 2], [0, 1, 2]), **roads)
    assert network.pairs.tolist() == [[0, 1], [0, 2], [2, 1]]


def test_a_table_of_links_gives_a_table_of_flows():
    links = pd.DataFrame({"head": [2, 3, 1], "tail": [1, 2, 3], "time": [3.0, 2, 1]})
    capacity = pd.Series({(3, 1): 7.0, (1, 2): 14, (2, 3): 5})
    network = traffic.Network(
        links[["head", "tail"]], SERIES, free_flow_time=links.time.sort_values(), capacity=capacity
    )
    table = traffic.assign(network).to_pandas()
    assert table[["tail", "head", "flow"]].to_numpy().tolist() == [[1, 2, 14], [2, 3, 5], [3, 1, 7]]
    np.testing.assert_allclose(table.time, 1.15 * links.time)


def test_trips_without_a_route_are_counted_or_dropped(tmp_path):
    given = RING | {"demand": {(1, 3): 100, (1, 9): 0.5, (8, 2): 2}}
    with pytest.raises(ModelError, match="2 pairs of zones with 2.5 of the 102.5.*drop_unroutable"):
        traffic.Network(**given)
    with pytest.warns(UserWarning, match="2 pairs of zones with 2.5 ") as caught:
        network = traffic.Network(**given, drop_unroutable=True)
    assert caught[0].filename == __file__
    assert pickle.loads(pickle.dumps(network)).dropped == {(1, 9): 0.5, (8, 2): 2}
    assert traffic.assign(network).link_flows.tolist() == [100, 100, 0]
    assert read(tmp_path).dropped == {}
    (tmp_path / "trips.tntp").write_text(TRIPS.replace("2 : 10.25", "9 : 10.25"))
    with pytest.warns(UserWarning, match="1 pair of zones"):
        network = traffic.read_tntp(*sorted(tmp_path.iterdir()), drop_unroutable=True)
    assert network.dropped == {(2, 9): 10.25}


@pytest.mark.parametrize("time", ["0", ""])
def test_the_advice_for_a_connector_works(time, tmp_path):
    old = "\t200\t8\t3.5\t0.25"
    with pytest.raises(ModelError, match="3 -> 2.*set both its b and its free_flow_time to 0"):
        read(tmp_path, *edited((old, f"\t0\t8\t{time}\t0.25")))
    for capacity in ("0", ""):
        network = read(tmp_path, *edited((old, f"\t{capacity}\t8\t0\t0")))
        assert traffic.assign(network).link_flows[1] == 20.25


def test_a_closed_link_that_would_not_help_is_not_blamed():
    with pytest.raises(ModelError, match="one way") as error:
        traffic.Network([(1, 2), (2, 3)], {(3, 1): 1}, free_flow_time=1, capacity=[0, 1])
    assert "closed" not in str(error.value)


@pytest.mark.parametrize("separator", [",", ", ", ";", "|", "\t"])
@pytest.mark.parametrize("quoted", [False, True])
@pytest.mark.parametrize("end", ["\t;", ";", ""])
def test_other_separators_read_like_tabs(separator, quoted, end, tmp_path):
    net = NET.replace("capacity\tlength", "length\tcapacity").replace("\t;", end)
    net = re.sub(r"(?<=\t)[\w.]+", r'"\g<0>"', net) if quoted else net
    swapped = {"capacity": EXPECTED["length"], "length": EXPECTED["capacity"]}
    check(read(tmp_path, net.replace("\t", separator)), EXPECTED | swapped)


def test_an_unknown_separator_is_named(tmp_path):
    with pytest.raises(ModelError, match="holds '/'"):
        read(tmp_path, re.sub(r"(?<=\d)\t(?=\d)", "/", NET))


def test_a_column_whose_labels_fit_only_in_part_is_refused():
    def times(links, keys):
        column = pd.Series([3.0, 2, 1], pd.Index(keys))
        return traffic.Network(links, {(1, 2): 1}, free_flow_time=column, capacity=1).free_flow_time

    ring, parallel = RING["links"], [(1, 2), (1, 2), (2, 3)]
    assert times(ring, [("3", "1"), ("2", "3"), ("1", "2")]).tolist() == [1, 2, 3]
    assert times(parallel, parallel).tolist() == [3, 2, 1]
    assert times(pd.DataFrame(ring), [1, 2, 3]).tolist() == [3, 2, 1]
    with pytest.raises(ModelError, match=r"lacks the link \(3, 1\)"):
        times(ring, [(1, 3), (2, 3), (1, 2)])
    with pytest.raises(ModelError, match="lacks the link 'b'"):
        times(pd.DataFrame(ring, list("abc")), list("cBa"))
    with pytest.raises(ModelError, match="cannot tell all links apart"):
        times(parallel, parallel[::-1])
