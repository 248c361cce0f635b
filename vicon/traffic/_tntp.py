"""Reading a network from its two TNTP files."""

import os
from typing import Any

from vicon.traffic._checks import EntryError
from vicon.traffic._network import Network
from vicon.traffic._tntp_links import read_links
from vicon.traffic._tntp_text import TntpFile
from vicon.traffic._tntp_trips import read_trips

_SWAPPED = "read_tntp takes the network file, then the trips file. Are the two swapped?"


def read_tntp(
    network_file: str | os.PathLike[str],
    trips_file: str | os.PathLike[str],
    *,
    drop_unroutable: bool = False,
) -> Network:
    """Read a network and its trips from TNTP files. The links keep the file's order.

    With `drop_unroutable`, trips that no route serves are left out, as in `Network`.

    Raises:
        ModelError: If a file is broken or ambiguous, or some trips have no route. The message gives
            the file, the line and the cause.

    Warns:
        UserWarning: If the trips end early and fall short of their total by so little that it may
            be rounding.
    """
    net, trips = TntpFile(network_file), TntpFile(trips_file)
    if net.holds_trips():
        raise net.error(net.data[0][0], f"this file holds trips, not links. {_SWAPPED}")
    if not trips.holds_trips() and (tag := trips.tag("NUMBER OF LINKS")):
        raise trips.error(tag[0], f"this file holds links, not trips. {_SWAPPED}")
    links, columns = read_links(net)
    table, trip_lines = read_trips(trips)
    options: dict[str, Any] = {**columns}
    if tag := net.tag("FIRST THRU NODE"):
        options["first_thru_node"] = net.whole(*tag, "<FIRST THRU NODE>")
    for option, name in (("toll_weight", "TOLL FACTOR"), ("distance_weight", "DISTANCE FACTOR")):
        for file in (net, trips):
            if tag := file.tag(name):
                weight = file.amount(*tag, f"<{name}>")
                if options.setdefault(option, weight) != weight:
                    raise file.error(tag[0], f"<{name}> has another value in {net.path}.")
    try:
        return Network(links, table, drop_unroutable=drop_unroutable, **options)
    except EntryError as error:
        if error.table == "links":
            raise net.error(net.data[error.row][0], str(error)) from None
        raise trips.error(trip_lines[error.row], str(error)) from None
