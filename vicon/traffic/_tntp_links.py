"""The table of links in a TNTP network file."""

import math
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from vicon.traffic._tntp_text import TntpFile

# The standard columns in order, each with the names that headers give it.
_NAMES = {
    "tail": r"(init|initial|from|tail|start|a)[ _]?node|init|tail|from",
    "head": r"(term|terminal|to|head|end|b)[ _]?node|term|head|to",
    "capacity": r"capacity|cap",
    "length": r"length|distance",
    "free_flow_time": r"free[ _-]?flow([ _]?travel)?[ _]?time|ff[ _]?time|fftt?|ftime",
    "b": r"b|alpha",
    "power": r"power|beta",
    "speed": r"speed([ _]?limit)?",
    "toll": r"tolls?",
    "type": r"(link[ _]?)?type",
}
_STANDARD = list(_NAMES)
_REQUIRED = _STANDARD[:7]
_ANY_NAME = re.compile(rf"(?:{'|'.join(_NAMES.values())})(?!\S)|\S+")


class _Header(NamedTuple):
    line: int
    names: list[str | None]  # None for a column of another meaning


def read_links(file: TntpFile) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The links' ends, and their other columns by `Network`'s names. Empty fields are NaN."""
    _check_count(file)
    header = _find_header(file)
    rows = _split_rows(file, len(header.names) if header else len(_STANDARD))
    places = _places(file, header, len(rows[0]))
    if file.stops_mid_line() and len(rows[0]) - 1 in places.values():
        raise file.error(file.last_line, "the line lacks its ';', so the file may be cut off.")
    links = np.empty((len(rows), 2), np.int64)
    columns = {name: np.full(len(rows), math.nan) for name in [*_REQUIRED[2:], "toll"]}
    for index, ((line, _), row) in enumerate(zip(file.data, rows, strict=True)):
        links[index] = [file.whole(line, row[places[end]], f"the {end}") for end in _REQUIRED[:2]]
        for name, column in columns.items():
            if name in places and row[places[name]]:
                column[index] = file.number(line, row[places[name]], name)
    return links, columns


def _check_count(file: TntpFile) -> None:
    found = len(file.data)
    if not found:
        raise file.error(file.last_line, "no links were found. Is this a whole TNTP network file?")
    if tag := file.tag("NUMBER OF LINKS"):
        declared = file.whole(*tag, "<NUMBER OF LINKS>")
        if declared != found:
            if declared < found:
                # A stray line is the likelier cause, and the more useful one to name.
                for line, text in file.data:
                    file.whole(line, text.split()[0], "the tail")
            hint = " The file may be cut off." if found < declared else ""
            raise file.error(
                tag[0],
                f"<NUMBER OF LINKS> is {declared}, but {found} links follow, "
                f"up to line {file.last_line}.{hint}",
            )


def _find_header(file: TntpFile) -> _Header | None:
    """The last comment above the links that names most of the required columns."""
    for line, comment in reversed(file.comments):
        text = re.sub(r"\([^()]*\)|\[[^\[\]]*\]|[~;\"]", "", comment.lower()).strip()
        by_tabs = [" ".join(field.split()) for field in text.split("\t") if field.strip()]
        by_words = [match[0] for match in _ANY_NAME.finditer(" ".join(text.split()))]
        names = max(
            ([_meaning(word) for word in words] for words in (by_tabs, by_words)), key=_known
        )
        if _known(names) >= 5 and 2 * _known(names) >= len(names[:14]):
            return _Header(line, names)
    return None


def _meaning(word: str) -> str | None:
    return next((name for name, pattern in _NAMES.items() if re.fullmatch(pattern, word)), None)


def _known(names: list[str | None]) -> int:
    return len(set(_REQUIRED).intersection(names))


def _split_rows(file: TntpFile, expected: int) -> list[list[str]]:
    """Every line's fields, equally many: the expected number, or else what most lines have."""
    texts = [text for _, text in file.data]
    width = expected
    rows = [_fields(text, width) for text in texts]
    if 2 * rows.count(None) > len(rows):
        width = Counter(len(_tab_fields(text)[0]) for text in texts).most_common(1)[0][0]
        rows = [_fields(text, width) for text in texts]
    for (line, text), row in zip(file.data, rows, strict=True):
        if row is None or width < len(_REQUIRED):
            count = len(_tab_fields(text)[0])
            hint = " The file may be cut off." if line == file.last_line and count < width else ""
            marks = re.findall(r"(?<=\d)[^\w\s.+-](?=\s*\d)", text)
            if marks and count < len(_REQUIRED):
                hint += f" It holds {marks[0]!r}: part all fields by tabs, commas or semicolons."
            raise file.error(
                line,
                f"the line has {count} fields, where a link needs "
                f"{max(width, len(_REQUIRED))}.{hint}",
            )
    return [row for row in rows if row is not None]


def _fields(text: str, width: int) -> list[str] | None:
    fields, spare = _tab_fields(text)
    if len(fields) <= width <= len(fields) + spare:
        return fields + [""] * (width - len(fields))
    # Repeated tabs that only line the columns up.
    words = [field for field in fields if field]
    return words if len(words) == width else None


def _tab_fields(text: str) -> tuple[list[str], int]:
    """The fields, with '' between two tabs, and how many more empty ones may end the line."""
    closed = text.rstrip().endswith(";")
    body = text.rstrip().removesuffix(";") if closed else text
    fields = [word for part in body.strip().split("\t") for word in part.split() or [""]]
    trailing_tabs = body[len(body.rstrip()) :].count("\t")
    return fields, max(trailing_tabs - closed, 0)


def _places(file: TntpFile, header: _Header | None, width: int) -> dict[str, int]:
    """The position of each column that is read."""
    names = header.names if header else _STANDARD
    places = {}
    for name in [*_REQUIRED, "toll"]:
        standard = _STANDARD.index(name)
        place = names.index(name) if name in names else None
        if place is None and name in _REQUIRED and not any(names[standard : standard + 1]):
            place = standard
        unclear = names.count(name) > 1 or (place not in (None, standard) and len(names) != width)
        if header and (unclear or (place is None and name in _REQUIRED)):
            raise file.error(
                header.line,
                f"the header does not show which of the {width} columns is {name}. "
                f"The standard columns are {', '.join(_STANDARD)}.",
            )
        if place is not None and place < width:
            places[name] = place
    return places
