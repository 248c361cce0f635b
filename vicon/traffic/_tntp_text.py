"""What both TNTP files share: encodings, tags, comments and numbers."""

import codecs
import csv
import math
import os
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path

from vicon.errors import ModelError

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d{1,4})?|inf|infinity)", re.I | re.A)
_TAG = re.compile(r"<([^<>]*)>(.*)")
_FEWEST_FIELDS = 7  # that a link has
_SAMPLED_LINES = 200  # in which a table's separator is sought
_TRIPS = re.compile(r"origin\s*:?\s*[-+\d]|[-+\d.]+\s*:", re.I)
# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TntpFile:
    """A file sorted into tags, the comments above its data, and numbered lines of data."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ModelError(f"a TNTP file is given by its path, not by a {type(path).__name__}.")
        self.path = os.fspath(path)
        self.comments: list[tuple[int, str]] = []
        self.data: list[tuple[int, str]] = []
        self._tags: dict[str, list[tuple[int, str]]] = {}
        # Not splitlines, which also breaks at characters that a code page's comment may hold.
        lines = re.split(r"\r*\n|\r", self._decode(Path(path).read_bytes()).rstrip("\x1a"))
        for line, text in enumerate(_with_tabs([text.lstrip("\ufeff") for text in lines]), 1):
            self._sort(line, text)
        self.last_line = self.data[-1][0] if self.data else len(lines)
        self._ends_in_data = bool(self.data) and self.last_line == len(lines)

    def _decode(self, raw: bytes) -> str:
        encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
        if encoding is None and raw[:2].count(0) == 1:
            encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
        try:
            text = raw.decode(encoding or "utf-8")
        except UnicodeDecodeError as error:
            if encoding:
                line = raw[: error.start].decode(encoding).count("\n") + 1
                raise self.error(line, f"the {encoding} text is cut off or damaged.") from None
            # Code pages agree on ASCII, and only comments hold anything else.
            text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
        if "\0" in text:
            line = text.count("\n", 0, text.index("\0")) + 1
            raise self.error(line, "this is not text. If the file is an archive, unpack it.")
        return text

    def _sort(self, line: int, text: str) -> None:
        if tag := _TAG.match(text.strip()):
            name = " ".join(tag[1].replace("_", " ").upper().split()).replace("THROUGH", "THRU")
            value = tag[2].partition("~")[0].strip().strip(";").strip()
            self._tags.setdefault(name, []).append((line, value))
            if name != "END OF METADATA":
                return
            text = tag[2]
        elif text.lstrip().startswith("<"):
            raise self.error(line, f"the tag {quote(text)} lacks its '>'.")
        content, _, comment = text.partition("~")
        if content.strip() and (self.data or _is_data(content)):
            self.data.append((line, content))
        elif not self.data:
            self.comments.append((line, content if content.strip() else comment))

    def error(self, line: int, cause: str) -> ModelError:
        return ModelError(f"{self.path}, line {line}: {cause}")

    def holds_trips(self) -> bool:
        return bool(self.data) and bool(_TRIPS.match(self.data[0][1].strip()))

    def stops_mid_line(self) -> bool:
        """Whether the file ends without the ';' that closes its earlier data, or a line break."""
        if not self._ends_in_data or self.data[-1][1].rstrip().endswith(";"):
            return False
        return any(text.rstrip().endswith(";") for _, text in self.data)

    def tag(self, name: str) -> tuple[int, str] | None:
        """A tag's line and value."""
        found = self._tags.get(name, [])
        for line, value in found:
            if value != found[0][1]:
                raise self.error(line, f"<{name}> has another value on line {found[0][0]}.")
        return found[0] if found else None

    def number(self, line: int, text: str, what: str) -> float:
        if not _NUMBER.fullmatch(text):
            hint = " Write decimals with a point, and no separators." if "," in text else ""
            raise self.error(line, f"{what} is {quote(text)}, which is not a number.{hint}")
        return float(text)

    def amount(self, line: int, text: str, what: str) -> float:
        value = self.number(line, text, what)
        if not 0 <= value < math.inf:
            raise self.error(line, f"{what} is {quote(text)}, but must be finite and not negative.")
        return value

    def whole(self, line: int, text: str, what: str) -> int:
        if len(text) < 19 and text.isascii() and text.isdigit():
            return int(text)
        self.amount(line, text, what)
        value = Decimal(text)
        if value >= 2**63 or value != int(value):
            raise self.error(line, f"{what} is {quote(text)}, not a whole number below 2**63.")
        return int(value)


def _with_tabs(lines: list[str]) -> Iterable[str]:
    """The lines of a table that a spreadsheet has saved, with tabs between fields and no quotes."""
    sample = [text for text in lines[:_SAMPLED_LINES] if _is_data(text.partition("~")[0])]
    for separator in ";|,":
        if 2 * sum(_is_row(_cells(text, separator)) for text in sample) > len(sample):
            return (_joined(_cells(text, separator), separator) for text in lines)
    return (text.replace('"', "") for text in lines)


def _cells(text: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    except csv.Error:  # a field too long to be a number
        cells = [text]
    return [cell.strip() for cell in cells]


def _is_row(cells: list[str]) -> bool:
    """With decimal commas, or trips that end in semicolons, the pieces hold spaces or colons."""
    words = "\0".join(cells).partition("~")[0].rstrip("; \t\0").split("\0")
    is_plain = all(len(word.split()) <= 1 and ":" not in word for word in words)
    return is_plain and sum(map(bool, words)) >= _FEWEST_FIELDS


def _joined(cells: list[str], separator: str) -> str:
    """Between semicolons, an empty last cell is the mark that closes a line."""
    if not any(cells):
        return ""
    return "\t".join(cells) + ";" * (separator == ";" and not cells[-1])


def quote(text: str) -> str:
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _is_data(text: str) -> bool:
    """Tell the first line of data from a title or a header that lacks its '~'."""
    words = re.findall(r"[^\s;,|]+", text)
    numbers = sum(bool(re.match(r"[\"'+.-]*[0-9]", word)) for word in words)
    return bool(_TRIPS.match(text.strip())) or 2 * numbers > len(words)
