"""The text files that a script names: columns of numbers, and the buses' coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gridlane._base.errors import InputError
from gridlane.io.opendss.words import Word, lines_of, words_of
from gridlane.io.tables.spelling import MISSING, spelled_number

_FIELD = rb"""(?>"[^"\n]*"|'[^'\n]*'|[^ \t,;\r\n]*)"""
_BARE = rb"[-+]?+(?>\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+"
_NUMBER = rb"""(?>%s|"%s"|'%s')""" % (_BARE, _BARE, _BARE)
_SEPARATOR = rb"(?>[ \t]*,[ \t]*|[ \t]+)"
_LINE_END = rb"(?:(?:[ \t,!]|//)[^\r\n]*+)?+\r*+\n"
_DECIMAL_COMMAS = re.compile(rb"(?:-?[01](?:,\d+)?\r?\n)++")
_MOST_COLUMNS = 10**6


def array_layout(words: Sequence[Word]) -> tuple[range, bool]:
    """Of (file=day.csv, col=2, header=yes): the column, counted from 0, and whether there is a header."""
    given = {word.name[:1]: word.value.lower() for word in words}
    if not "file".startswith(words[0].name):
        return range(0), False
    column = given.get("c", "1")
    if not (column.isdecimal() and 1 <= int(column) <= _MOST_COLUMNS):
        raise InputError(f"col={column} is not the number of a column")
    return range(int(column) - 1, int(column)), given.get("h", "no").startswith(("y", "t"))


def check_numbers(path: Path, data: bytes, columns: range, header: bool, points: float | None) -> None:
    """The engine takes an empty cell for 0, and 0,38 for two numbers, so a file is checked before it reads.

    Lines after the first `points` do not count.
    """
    text = (data.partition(b"\n")[2] if header else data).rstrip(b" \t\r\n\x1a,") + b"\n"
    skipped = b"(?:%s%s){%d}" % (_FIELD, _SEPARATOR, columns.start)
    line = rb"[ \t]*+" + skipped + _SEPARATOR.join([_NUMBER] * len(columns)) + _LINE_END
    good = re.match(b"(?:%s)*+" % line, text)
    end = good.end() if good else 0
    if columns == range(1) and b"," in text and _DECIMAL_COMMAS.fullmatch(text):
        end = text.rfind(b"\n", 0, text.index(b",")) + 1
    rows = text.count(b"\n", 0, end)
    if end == len(text) or (points and rows >= points):
        return
    found = text[end : end + 60].partition(b"\n")[0].strip().decode(errors="replace")
    place = f"column {columns.stop}" if len(columns) == 1 else f"each of its first {len(columns)} columns"
    raise InputError(
        f"{path}, line {rows + 1 + header}: {found!r} needs a number in {place}. OpenDSS reads only plain "
        "CSV, with decimal points and no byte-order mark, empty row or semicolon. A heading needs header=yes"
    )


def place_buses(circuit: Any, path: Path, y_first: bool) -> None:
    """Each line has a bus and two coordinates. Those that name no bus, such as a heading, are passed over."""
    for number, line in lines_of(path):
        if re.match(r"[^,!]*;", line):
            cells = [Word("", cell.strip()) for cell in line.split(";")]
        else:
            cells = words_of(line.replace("=", " "))
        if len(cells) < 3 or circuit.SetActiveBus(cells[0].value) < 0:
            continue
        texts = [cell.text.strip("\"'") for cell in cells[1:3]]
        if any(text.casefold() in MISSING for text in texts):
            continue
        first, second = map(spelled_number, texts)
        if first is None or second is None:
            raise InputError(f"{path}, line {number}: {line[:60]!r} needs two numbers after the bus")
        circuit.ActiveBus.x, circuit.ActiveBus.y = (second[0], first[0]) if y_first else (first[0], second[0])
