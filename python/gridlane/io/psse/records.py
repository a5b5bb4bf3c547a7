"""The lines of a RAW file, split into fields."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from gridlane._types import Bools, Floats
from gridlane.errors import InputError

# A comma or blanks part fields, and two commas leave one out. A quote closes only before a separator,
# since names such as 'O'HARE' occur.
_FIELD = re.compile(r"""(?:([^\s,/'"][^\s,/]*|'.*?'(?![^\s,/])|".*?"(?![^\s,/])|['"/].*)\s*,?|,)\s*""")
_LARGEST = 1e30


class Lines:
    """Hands out the records of a file, past its comments."""

    def __init__(self, text: str) -> None:
        self._lines = text.rstrip().split("\n")
        self.number = 0
        """Of the line handed out last, from 1."""
        self.comment = ""

    def skip(self, count: int) -> None:
        self.number += count

    def next(self, *, keep_blank: bool = False) -> list[str] | None:
        """The next record's fields, with their quotes. None at the end of the file."""
        while self.number < len(self._lines):
            line = self._lines[self.number].strip()
            self.number += 1
            if line.startswith("@!"):
                continue
            fields: list[str] = _FIELD.findall(line)
            self.comment = fields.pop() if fields and fields[-1].startswith("/") else ""
            last = fields[-1] if fields else ""
            if last.startswith(("'", '"')) and last.count(last[0]) == 1 and "," in last:
                raise InputError(f"line {self.number}: a quote is never closed")
            if fields or (keep_blank and not self.comment):
                return fields
        return None

    def peek(self) -> list[str]:
        number, comment, fields = self.number, self.comment, self.next()
        self.number, self.comment = number, comment
        return fields or []


def number(text: str) -> float:
    """NaN if it is none. Fortran may write 1.5D-3."""
    try:
        return float(text.strip("'\"").lower().replace("d", "e"))
    except ValueError:
        return math.nan


@dataclass
class Records:
    """Lines of one layout, read by the names that the format gives their fields."""

    section: str
    layout: list[str]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, fields: list[str], line: int) -> None:
        self.rows.append(fields)
        self.lines.append(line)

    def subset(self, rows: Iterable[int]) -> Records:
        rows = list(rows)
        return Records(self.section, self.layout, [self.rows[k] for k in rows], [self.lines[k] for k in rows])

    def _fields(self, name: str) -> list[str]:
        if name not in self.layout:
            return [""] * len(self)
        place = self.layout.index(name)
        return [row[place] if place < len(row) else "" for row in self.rows]

    def text(self, name: str) -> list[str]:
        return [
            (text[1:].removesuffix(text[0]) if text[:1] in "'\"" and text else text).strip()
            for text in self._fields(name)
        ]

    def numbers(self, name: str, default: float | Floats | None = None) -> Floats:
        """`default` fills in where the field is left out, or is not in this version."""
        fields = self._fields(name)
        try:
            values = np.array(list(map(float, fields)))
        except ValueError:
            values = np.array([number(text) if text else math.nan for text in fields])
            omitted = np.array([not text for text in fields])
            if default is not None:
                values = np.where(omitted, default, values)
        self.refuse(~(abs(values) < _LARGEST), name, "but must be a number")
        return values

    def codes(self, name: str, default: int, allowed: range) -> Floats:
        values = self.numbers(name, default)
        self.refuse(~np.isin(values, allowed), name, f"but must be from {allowed[0]} to {allowed[-1]}")
        return values

    def in_service(self) -> Bools:
        return self.numbers("STAT", 1) != 0

    def refuse(self, bad: Bools, name: str, cause: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            found = self._fields(name)[row][:40] or "left out"
            raise InputError(f"line {self.lines[row]}, {self.section} data: {name} is {found}, {cause}")
