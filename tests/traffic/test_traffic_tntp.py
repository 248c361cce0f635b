import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from road_cases import city

from vicon import traffic
from vicon.errors import ModelError

HEADER = "~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\tspeed\ttoll\ttype\t;"
NET = f"""<NUMBER OF ZONES> 2
<NUMBER OF NODES> 3
<FIRST THRU NODE> 3
<NUMBER OF LINKS> 4
<END OF METADATA>
{HEADER}
\t1\t3\t100\t7\t2.5\t0.15\t4\t60\t11\t1\t;
\t3\t2\t200\t8\t3.5\t0.25\t16.83\t60\t12\t1\t;
\t2\t3\t300\t9\t4.5\t0.35\t2\t60\t13\t1\t;
\t3\t1\t400\t6\t5.5\t0.45\t1\t60\t14\t1\t;
"""
TRIPS = """<NUMBER OF ZONES> 2
<TOTAL OD FLOW> 60.5
<END OF METADATA>
Origin 1
 1 : 0.0; 2 : 20.25;
Origin 2
 1 : 30.0; 2 : 10.25;
"""
EXPECTED = {
    "links": [[1, 3], [3, 2], [2, 3], [3, 1]],
    "capacity": [100, 200, 300, 400],
    "length": [7, 8, 9, 6],
    "free_flow_time": [2.5, 3.5, 4.5, 5.5],
    "b": [0.15, 0.25, 0.35, 0.45],
    "power": [4, 16.83, 2, 1],
    "toll": [11, 12, 13, 14],
    "pairs": [[1, 2], [2, 1], [2, 2]],
    "trips": [20.25, 30, 10.25],
    "first_thru_node": 3,
}
NO_TOLLS = {"toll": [np.nan] * 4}


def read(folder, net=NET, trips=TRIPS, encoding="utf-8"):
    for name, text in (("net", net), ("trips", trips)):
        data = text if isinstance(text, bytes) else text.encode(encoding)
        (folder / f"{name}.tntp").write_bytes(data)
    return traffic.read_tntp(folder / "net.tntp", str(folder / "trips.tntp"))


def edited(*changes):
    """Both files after each (old, new) replacement."""
    texts = NET, TRIPS
    for old, new in changes:
        assert any(old in text for text in texts)
        texts = [text.replace(old, new) for text in texts]
    return texts


def check(network, expected):
    for name, values in expected.items():
        np.testing.assert_array_equal(getattr(network, name), values, err_msg=name)


QUIRKS = {
    "none": ([], {}),
    "no first thru node": ([("<FIRST THRU NODE> 3\n", "")], {"first_thru_node": 0}),
    "no header": ([(HEADER, "")], {}),
    "no end of metadata": ([("<END OF METADATA>", "")], {}),
    "no counts": ([("<NUMBER OF LINKS> 4", ""), ("<TOTAL OD FLOW> 60.5", "")], {}),
    "glued semicolon": ([("\t;", ";")], {}),
    "no semicolon": ([(";", "")], {}),
    "decimals for whole numbers": ([("\t3\t", "\t3.0\t"), ("> 4", "> 4.0"), ("2 :", "2.00 :")], {}),
    "rounded total": ([("60.5", "60.53")], {}),
    "whole total": ([("60.5", "60")], {}),
    "exponent in total": ([("60.5", "6.05e+001")], {}),
    "origin with no trips": ([("Origin 2", "Origin 3\n\nOrigin 2")], {}),
    "zone counts differ": ([("2\n<TOTAL", "7\n<TOTAL")], {}),
    "fewer nodes than declared": ([("NODES> 3", "NODES> 30")], {}),
    "crlf": ([("\n", "\r\n")], {}),
    "cr": ([("\n", "\r")], {}),
    "blank lines": ([("\n", "\n \t\n\n")], {}),
    "spaces": ([("\t", "  ")], {}),
    "doubled tabs": ([("\t", "\t\t")], {}),
    "other case": ([("FIRST THRU NODE", "First thru node"), ("Origin", "ORIGIN")], {}),
    "semicolon after a tag": ([("LINKS> 4", "LINKS> 4 ;")], {}),
    "unknown tag": ([("<END", "<LOCATION> 1 2 3\n<END")], {}),
    "text after metadata": ([("METADATA>", "METADATA> made in 2016\nAnd a second line")], {}),
    "header after metadata": ([("METADATA>\n~", "METADATA> ~")], {}),
    "comments": ([("Origin 2", "~ 1 : 9;\nOrigin 2 ~ north"), ("1\t;", "1\t; ~ 2 lanes")], {}),
    "one line of trips": ([("1\n 1 :", "1 1 :"), (";\nOrigin", "; Origin")], {}),
    "empty length": ([("\t8\t", "\t\t")], {"length": [7, np.nan, 9, 6]}),
    "empty speeds": ([("\t60\t", "\t\t")], {}),
    "empty speeds, no header": ([("\t60\t", "\t\t"), (HEADER, "")], {}),
    "empty last field": ([("12\t1\t;", "12\t\t;")], {}),
    "other columns 9 and 10": ([("toll\ttype", "critical_speed\tlanes")], NO_TOLLS),
    "spaced header": ([("toll\ttype", "Critical Speed\tLanes"), ("_", " "), ("\t", " ")], NO_TOLLS),
    "units in header": ([("capacity", "Capacity (veh/h)"), ("toll", "Toll [$]")], {}),
    "columns in another order": (
        [("capacity\tlength", "length\tcapacity")],
        {"capacity": EXPECTED["length"], "length": EXPECTED["capacity"]},
    ),
    "seven columns": ([(f"\t60\t{toll}\t1", "") for toll in EXPECTED["toll"]], NO_TOLLS),
    "weights": (
        [("<NUMBER OF LINKS", "<TOLL FACTOR> 0.02\n<DISTANCE FACTOR> 0.04\n<NUMBER OF LINKS")],
        {"toll_weight": 0.02, "distance_weight": 0.04},
    ),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_a_quirk_reads_correctly(quirk, tmp_path):
    changes, differences = QUIRKS[quirk]
    check(read(tmp_path, *edited(*changes)), EXPECTED | differences)


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp1250"]
)
def test_encodings(encoding, tmp_path):
    texts = edited(("<END", "~ München… 1 2 3\n<END"))
    check(read(tmp_path, *texts, encoding), EXPECTED)


def test_odd_links_are_kept_in_order(tmp_path):
    odd = [
        "1 3 0 1 1 0.15 4",  # parallel, and of no capacity
        "1 3 9 0 inf 0.15 4",
        "1\t3\t0\t0\t\t0.15\t4",  # closed, so it needs no time
        "3 2146237932 9 1 0 0.15 4",  # a dead end of no time
    ]
    net = NET.replace("LINKS> 4", "LINKS> 8") + "".join(f"{row} 0 0 1 ;\n" for row in odd)
    network = read(tmp_path, net)
    assert network.closed.tolist() == [False] * 4 + [True] * 3 + [False]
    assert traffic.assign(network).link_flows.tolist() == [20.25, 20.25, 30, 30, 0, 0, 0, 0]


def test_a_column_of_another_meaning_is_never_weighed_as_toll(tmp_path):
    network = read(tmp_path, *edited(("toll", "lanes")))
    with pytest.raises(ModelError, match="no finite toll"):
        traffic.assign(network, toll_weight=1)


def test_the_files_weights_apply_unless_others_are_given(tmp_path):
    network = read(tmp_path, trips="<TOLL FACTOR> 2\n" + TRIPS)
    ue, unweighted = traffic.assign(network), traffic.assign(network, toll_weight=0)
    assert ue.total_cost - ue.total_time == pytest.approx(2 * (20.25 * 23 + 30 * 27))
    assert unweighted.total_cost == unweighted.total_time


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("LINKS> 4", "LINKS> 5", "net.tntp, line 4: .* is 5, but 4 links .* cut off"),
        ("LINKS> 4", "LINKS> 3", "net.tntp, line 4: .* is 3, but 4 links"),
        ("LINKS> 4", "LINKS> many", "net.tntp, line 4: .*'many'"),
        ("LINKS> 4", "LINKS> 4\n<NUMBER OF LINKS> 5", "net.tntp, line 5: .* value on line 4"),
        ("NODE> 3", "NODE 3", "net.tntp, line 3: the tag"),
        ("\t2\t3\t300", "stray words\n\t2\t3\t300", "net.tntp, line 9: .*'stray'"),
        ("\t8\t", " ", "net.tntp, line 8: the line has 9 fields"),
        ("\t8\t", "\t8\t8\t", "net.tntp, line 8: the line has 11 fields"),
        ("\t3\t2\t", "\t\t2\t", "net.tntp, line 8: the line has 9 fields"),
        ("\t200\t", "\t\t", "net.tntp, line 8: link 3 -> 2 has no capacity"),
        ("\t3.5\t", "\t\t", "net.tntp, line 8: link 3 -> 2 has no free_flow_time"),
        ("\t200\t", "\t-200\t", "net.tntp, line 8: .*capacity -200"),
        ("3.5", "3,5", "net.tntp, line 8: .*'3,5'.* point"),
        ("3.5", "nan", "net.tntp, line 8: .*not a number"),
        ("\t3\t2\t", "\t3.5\t2\t", "net.tntp, line 8: .*whole number"),
        ("\t3\t2\t", "\t1e300\t2\t", "net.tntp, line 8: .*whole number"),
        ("\tb\t", "\tpower\t", "net.tntp, line 6: the header does not show"),
        ("\t200\t", "\t0\t", "trips.tntp, line 5: .*no route .* from 1 to 2.* closed"),
        ("NODE> 3", "NODE> 4", "trips.tntp, line 5: .*no route .* from 1 to 2"),
        ("2 : 10.25", "9 : 10.25", "trips.tntp, line 7: .*No link touches node 9"),
        ("30.0", "-30.0", "trips.tntp, line 7: the demand from 2 to 1 is '-30.0'"),
        ("30.0", "inf", "trips.tntp, line 7: .*finite"),
        ("30.0", "3 0.0", "trips.tntp, line 7: expected 'destination : trips;'"),
        ("2 : 10.25", "1 : 10.25", "trips.tntp, line 7: .*from 2 to 1 are given twice"),
        ("Origin 1\n", "", "trips.tntp, line 4: expected 'Origin'"),
        ("60.5", "70.5", "trips.tntp, line 2: .* add up to 60.5.* cut off"),
        ("60.5", "50.5", "trips.tntp, line 2: .* add up to 60.5"),
    ],
)
def test_a_fault_is_traced_to_its_line(old, new, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, *edited((old, new)))


@pytest.mark.parametrize(
    ("net", "trips", "message"),
    [
        (TRIPS, NET, "net.tntp, line 4: .*swapped"),
        (NET, NET, "trips.tntp, line 4: .*swapped"),
        ("", TRIPS, "net.tntp, line 1: no links"),
        (NET, "", "trips.tntp, line 1: no 'Origin'"),
        (b"\x1f\x8b\x08\x00", TRIPS, "net.tntp, line 1: .*archive"),
        (NET.encode("utf-16")[:-1], TRIPS, "net.tntp, line 10: .*cut off"),
        (NET, TRIPS.replace("<TOTAL OD FLOW> 60.5", "")[:-3], "trips.tntp, line 7: .*cut off"),
        ("<TOLL FACTOR> 1\n" + NET, "<TOLL FACTOR> 2\n" + TRIPS, "trips.tntp, line 1: .*net.tntp"),
    ],
    ids=range(8),
)
def test_the_wrong_file_is_named(net, trips, message, tmp_path):
    with pytest.raises(ModelError, match=message):
        read(tmp_path, net, trips)


def test_a_cut_that_loses_only_a_few_trips_is_not_silent(tmp_path):
    trips = "<TOTAL OD FLOW> 1000002\nOrigin 1\n2 : 1000000;\nOrigin 2\n1 : 2;\n"
    assert read(tmp_path, trips=trips).trips.sum() == 1000002
    for end in ("Origin 2", "1 : 2;"):
        with pytest.warns(UserWarning, match="trips.tntp, line 1: .* may be cut off"):
            read(tmp_path, trips=trips[: trips.index(end)])
    assert read(tmp_path, trips=trips.replace("1000002", "1000004")).trips.sum() == 1000002


def test_a_cut_at_any_place_is_refused_or_loses_nothing(tmp_path):
    trips = TRIPS.replace("60.5", "60.50")
    cuts = [(NET[:end], trips) for end in range(len(NET))]
    cuts += [(NET, trips[:end]) for end in range(len(trips))]
    for texts in cuts:
        try:
            network = read(tmp_path, *texts)
        except ModelError as error:
            assert ".tntp, line " in str(error)
        else:
            check(network, EXPECTED)


def test_memory_follows_the_content(tmp_path):
    huge = str(9 * 10**18)
    texts = edited(("ZONES> 2", f"ZONES> {huge}"), ("S> 3", f"S> {huge}"), ("\t3\t", f"\t{huge}\t"))
    tracemalloc.start()
    try:
        network = read(tmp_path, *texts)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1e6
    assert traffic.assign(network).routes[0].nodes == (1, int(huge), 2)


@pytest.mark.parametrize(
    ("name", "links", "trips"),
    [("Braess", 5, 6), ("SiouxFalls", 76, 360600), ("Anaheim", 914, 104694.4)],
)
def test_cities_read_whole(name, links, trips):
    assert (len(city(name).links), city(name).trips.sum()) == pytest.approx((links, trips))


@st.composite
def written_networks(draw):
    """The expected arrays, the two files in some style, and their encoding."""
    nodes = draw(st.lists(st.integers(0, 2**63 - 1), min_size=2, max_size=5, unique=True))
    pair = st.tuples(st.sampled_from(nodes), st.sampled_from(nodes))
    ring = list(zip(nodes, nodes[1:] + nodes[:1], strict=True))
    links = draw(st.permutations(ring + draw(st.lists(pair, max_size=4))))
    amount = st.floats(1e-30, 1e12)
    rows = [draw(st.tuples(*[amount] * 7)) for _ in links]
    demand = draw(st.dictionaries(pair, amount | st.just(0.0), max_size=8))
    gap = draw(st.sampled_from(["\t", " ", "   ", " \t"]))
    end = draw(st.sampled_from([";", f"{gap};", "", gap]))
    newline = draw(st.sampled_from(["\n", "\r\n", "\n\n", "\n~ note\n"]))
    case = draw(st.sampled_from([str, str.lower, str.upper, str.title]))
    real = draw(st.sampled_from([repr, "{:.17e}".format]))
    whole = draw(st.sampled_from([str, "{}.0".format]))

    net = [f"<NUMBER OF LINKS>{gap}{whole(len(links))}", "<END OF METADATA>"]
    net += draw(st.sampled_from([[], [HEADER.replace("\t", gap)]]))
    for ends, row in zip(links, rows, strict=True):
        net.append(gap.join([*map(whole, ends), *map(real, row), "1"]) + end)
    trips = [f"<TOTAL OD FLOW> {sum(demand.values()):.6g}", "<END OF METADATA>"]
    for origin in nodes:
        own = [f"{whole(d)}{gap}:{real(v)}{end}" for (o, d), v in demand.items() if o == origin]
        trips += [f"Origin{gap}{whole(origin)}", draw(st.sampled_from([gap, newline])).join(own)]

    names = "capacity", "length", "free_flow_time", "b", "power", "speed", "toll"
    expected = {name: column for name, *column in zip(names, *rows, strict=True) if name != "speed"}
    pairs = sorted(ends for ends in demand if demand[ends])
    expected |= {"links": links, "pairs": np.reshape(pairs, (-1, 2))}
    expected["trips"] = [demand[ends] for ends in pairs]
    texts = [case(newline.join(lines) + newline) for lines in (net, trips)]
    return expected, texts, draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(written_networks())
def test_what_is_written_reads_back(tmp_path_factory, case):
    expected, texts, encoding = case
    check(read(tmp_path_factory.mktemp("tntp"), *texts, encoding), expected)
