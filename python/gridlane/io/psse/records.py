"""The lines of a RAW file, split into fields."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice, zip_longest

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.types import Bools, Floats

# A comma or blanks part fields, and two commas leave one out. A quote closes only before a separator,
# since names such as 'O'HARE' occur.
_FIELD = re.compile(r"""(?:([^\s,/'"][^\s,/]*|'.*?'(?![^\s,/])|".*?"(?![^\s,/])|['"/].*)\s*,?|,)\s*""")
# Most lines have only commas between their fields, and are split faster.
_PLAIN = re.compile(r"(?: *+(?:[-+.0-9A-Za-z]++|'[^',]*+') *+,)*+ *+(?:[-+.0-9A-Za-z]++|'[^',]*+')")
_CLOSING = re.compile(r"\s*0\s*(/.*)")
_LARGEST = 1e30


class Lines:
    """Hands out the records of a file, past its comments."""

    def __init__(self, text: str) -> None:
        self._lines = text.rstrip().split("\n")
        self.number = 0
        """Of the line handed out last, from 1."""
        self.comment = ""

    def verbatim(self, count: int) -> tuple[str, ...]:
        self.number += count
        return tuple(line.rstrip() for line in self._lines[self.number - count : self.number])

    def next(self, *, keep_blank: bool = False) -> list[str] | None:
        """The next record's fields, with their quotes. None at the end of the file."""
        while self.number < len(self._lines):
            line = self._lines[self.number].strip()
            self.number += 1
            if _PLAIN.fullmatch(line):
                self.comment = ""
                return list(map(str.strip, line.split(",")))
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

    def last(self) -> str:
        return self._lines[self.number - 1].strip()

    def peek(self) -> list[str]:
        number, comment, fields = self.number, self.comment, self.next()
        self.number, self.comment = number, comment
        return fields or []

    def next_comment(self) -> str:
        """That of the next line which closes a section and has one."""
        closing = filter(None, map(_CLOSING.match, islice(self._lines, self.number, None)))
        return next((found[1] for found in closing), "")


def number(text: str) -> float:
    """NaN if it is none. Fortran may write 1.5D-3."""
    try:
        return float(text.strip("'\"").lower().replace("d", "e"))
    except ValueError:
        return math.nan


def is_quoted(text: str) -> bool:
    return text.startswith(("'", '"'))


def unquoted(text: str) -> str:
    return (text[1:].removesuffix(text[0]) if text and text[0] in "'\"" else text).strip()


@dataclass
class Records:
    """Lines of one layout, read by the names that the format gives their fields."""

    section: str
    layout: list[str]
    rows: list[tuple[str, ...]] = field(default_factory=list)
    """Tuples, which the garbage collector soon passes over. Lists would make reading a quarter slower."""
    lines: list[int] = field(default_factory=list)
    spelling: list[str] | None = None
    """What a RAWX table calls the fields of the layout. `lines` are then its rows."""
    _columns: list[tuple[str, ...]] | None = field(default=None, init=False)

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, fields: Sequence[str], line: int) -> None:
        self.rows.append(tuple(fields))
        self.lines.append(line)
        self._columns = None

    def put(self, rows: Iterable[int], name: str, texts: Iterable[str]) -> None:
        if name not in self.layout:
            self.layout = [*self.layout, name]
            self.spelling = self.spelling and [*self.spelling, name]
            self.rows = [fields[: len(self.layout) - 1] for fields in self.rows]
        place = self.layout.index(name)
        for row, text in zip(rows, texts, strict=True):
            fields = list(self.rows[row])
            fields[place : place + 1] = *[""] * (place - len(fields)), text
            self.rows[row] = tuple(fields)
        self._columns = None

    def subset(self, rows: Iterable[int]) -> Records:
        rows = list(rows)
        return replace(self, rows=[self.rows[k] for k in rows], lines=[self.lines[k] for k in rows])

    def where(self, mask: Bools) -> Records:
        return self.subset(np.flatnonzero(mask).tolist())

    def fields(self, name: str) -> Sequence[str]:
        """As written; "" where the field is left out, or is not in this version."""
        if name not in self.layout:
            return [""] * len(self)
        if self._columns is None:
            self._columns = list(islice(zip_longest(*self.rows, fillvalue=""), len(self.layout)))
        place = self.layout.index(name)
        return self._columns[place] if place < len(self._columns) else [""] * len(self)

    def text(self, name: str) -> list[str]:
        fields = self.fields(name)
        return list(map({text: unquoted(text) for text in set(fields)}.__getitem__, fields))

    def identifiers(self, name: str = "ID") -> list[str]:
        """Of circuits, units and loads. Their blanks mean nothing, and the default is 1."""
        fields = self.fields(name)
        known = {text: "".join(unquoted(text).split()) or "1" for text in set(fields)}
        return list(map(known.__getitem__, fields))

    def numbers_or_nan(self, name: str, default: float | Floats | None = None) -> Floats:
        """`default` fills in where the field is left out."""
        values = self._values(name, default)
        return np.where(abs(values) < _LARGEST, values, np.nan)

    def numbers(self, name: str, default: float | Floats | None = None) -> Floats:
        """As `numbers_or_nan`, but anything else than a number is refused."""
        values = self._values(name, default)
        if len(values) and not abs(values).max() < _LARGEST:
            self.refuse(~(abs(values) < _LARGEST), name, "but must be a number")
        return values

    def limits(self, name: str, default: float) -> Floats:
        """As `numbers`, but a huge value such as the largest double is no limit."""
        values = self._values(name, default)
        self.refuse(np.isnan(values), name, "but must be a number")
        return np.where(abs(values) < _LARGEST, values, np.copysign(np.inf, values))

    def _values(self, name: str, default: float | Floats | None) -> Floats:
        fields, fill = self.fields(name), math.nan if default is None else default
        if not any(fields):
            return np.full(len(fields), fill, float)
        try:
            return np.fromiter(map(float, fields), float, len(fields))
        except ValueError:
            values = np.array([number(text) if text else math.nan for text in fields])
            return np.where([not text for text in fields], fill, values)

    def codes(self, name: str, default: int, allowed: range) -> Floats:
        values = self.numbers(name, default)
        known = values == values.round().clip(allowed[0], allowed[-1])
        self.refuse(~known, name, f"but must be from {allowed[0]} to {allowed[-1]}")
        return values

    def in_service(self) -> Bools:
        return self.numbers("STAT", 1) != 0

    def place(self, row: int) -> str:
        if self.spelling is None:
            return f"line {self.lines[row]}"
        return f"row {self.lines[row]} of {self.section!r}"

    def refuse(self, bad: Bools | np.bool_, name: str, cause: str) -> None:
        if not bad.any():
            return
        row = int(bad.argmax())
        found = self.fields(name)[row][:40] or "left out"
        if self.spelling is None:
            raise InputError(f"{self.place(row)}, {self.section} data: {name} is {found}, {cause}")
        name = self.spelling[self.layout.index(name)] if name in self.layout else name
        raise InputError(f"{self.place(row)}: {name} is {found}, {cause}")
