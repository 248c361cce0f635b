"""The demand in a TNTP trips file."""

import math
import re
import warnings
from array import array
from collections import Counter

import numpy as np

from vicon.traffic._network import TripTable
from vicon.traffic._tntp_text import TntpFile, quote

_ORIGIN = re.compile(r"\s*origin\s*:?\s*([^\s:;]+)[\s:;]*", re.I)
_ENTRY = re.compile(r"\s*([^\s:;]+)\s*:\s*([^\s:;]+)(?:[\s;]+|$)")
# The shares by which a whole file's trips may fall short of its total, or exceed it, beyond what
# the written digits explain. Some published totals were rounded more coarsely.
_MOST_SHORTFALL, _MOST_SURPLUS = 1e-5, 1e-4
_SUMMED = 1e-9  # the share that summing millions of entries in double precision may lose


def read_trips(file: TntpFile) -> tuple[TripTable, np.ndarray]:
    """Every entry in the file's order, and the line of each."""
    entries, trips = array("q"), array("d")
    last_digits: Counter[int] = Counter()
    origin = None
    for line, text in file.data:
        position = 0
        while position < len(text):
            if match := _ORIGIN.match(text, position):
                origin = file.whole(line, match[1], "the origin")
            elif (match := _ENTRY.match(text, position)) and origin is not None:
                destination = file.whole(line, match[1], "the destination")
                entries.extend((origin, destination, line))
                trips.append(
                    file.amount(line, match[2], f"the demand from {origin} to {destination}")
                )
                last_digits[_last_digit(match[2])] += trips[-1] > 0
            elif text[position:].strip().strip(";"):
                wanted = "'Origin' and a zone" if origin is None else "'destination : trips;'"
                hint = " The file may be cut off." if line == file.last_line else ""
                raise file.error(line, f"expected {wanted}, not {quote(text[position:])}.{hint}")
            else:
                break
            position = match.end()
    if origin is None:
        raise file.error(file.last_line, "no 'Origin' was found. Is this a whole TNTP trips file?")
    table = np.array(entries, np.int64).reshape(-1, 3)
    _check_total(file, sum(trips), last_digits, _ends_at_last_pair(origin, table[:, :2]))
    return TripTable(table[:, :2], np.array(trips)), table[:, 2]


def _last_digit(number: str) -> int:
    """The power of ten of the last digit written: -2 for 1.25, and 1 for 1.36148e+006."""
    digits, _, exponent = number.lower().partition("e")
    return min(int(exponent or 0) - len(digits.partition(".")[2]), 100)


def _ends_at_last_pair(origin: int, pairs: np.ndarray) -> bool:
    """Whether the last origin is the highest zone, and has an entry for the zone below it."""
    zones = np.unique(np.r_[pairs.ravel(), origin])
    reached = pairs[pairs[:, 0] == origin, 1].max(initial=-1)
    return bool(origin == zones[-1] and reached >= zones[-2:][0])


def _check_total(file: TntpFile, found: float, last_digits: Counter[int], is_full: bool) -> None:
    """Compare the entries' sum with the declared total, the only sign of most cut-off files.

    A shortfall that rounding could explain gives a warning, unless the table `is_full`.
    """
    tag = file.tag("TOTAL OD FLOW")
    if tag is None:
        if file.stops_mid_line():
            raise file.error(file.last_line, "the line lacks its ';', so the file may be cut off.")
        return
    declared = file.amount(*tag, "<TOTAL OD FLOW>")
    allowed = written = 0.5 * 10.0 ** _last_digit(tag[1]) + _SUMMED * declared
    if not file.stops_mid_line():
        # The total may have been taken before the entries were rounded. Their errors are
        # independent, so four standard deviations bound the sum of many.
        worst = sum(count * 10.0**digit / 2 for digit, count in last_digits.items())
        variance = sum(count * 100.0**digit / 12 for digit, count in last_digits.items())
        floor = (_MOST_SHORTFALL if found < declared else _MOST_SURPLUS) * declared
        allowed += max(min(worst, 4 * math.sqrt(variance)), floor)
    hint = "The file may be cut off. If it is whole" if found < declared else "If they are right"
    error = file.error(
        tag[0],
        f"<TOTAL OD FLOW> is {tag[1]}, but the trips up to line {file.last_line} add up to "
        f"{found:.10g}. {hint}, correct or delete the tag.",
    )
    if abs(found - declared) > allowed:
        raise error
    if declared - found > written and not is_full:
        warnings.warn(str(error), stacklevel=4)
