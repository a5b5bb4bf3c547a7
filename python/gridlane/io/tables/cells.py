"""A grid of cells, from CSV text or a DataFrame."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from gridlane import _core
from gridlane._base.errors import InputError
from gridlane._base.types import Floats, Ints
from gridlane.io import limits

if TYPE_CHECKING:
    import pandas as pd

_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 60


class Kind(IntEnum):
    """The same numbers as FieldKind in cpp/gridlane/io/fields.hpp."""

    EMPTY, TEXT, NUMBER, POINT, COMMA, POINT_OR_GROUP, COMMA_OR_GROUP = range(7)


@dataclass(frozen=True)
class Cells:
    values: Floats
    kinds: NDArray[np.uint8]
    text: Callable[[int, int], str]
    widths: Ints
    """How many fields each row was written with."""
    lines: Ints
    separator: str = ""
    uncalculated: Mapping[tuple[int, int], str] = field(default_factory=dict)
    """A worksheet's formulas that have no stored value: the cell's name by its row and column."""


def _separator(text: bytes) -> str | None:
    """The one that splits most lines into equally many fields."""
    head = re.sub(rb'"[^"]*"', b"x", text[: 2**22]).split(b"\n", _SAMPLE_LINES)[:_SAMPLE_LINES]

    def agreement(separator: str) -> int:
        counts = Counter(line.count(separator.encode()) for line in head)
        return max((lines for count, lines in counts.items() if count), default=0)

    best = max(_SEPARATORS, key=agreement)
    return best if 2 * agreement(best) >= sum(1 for line in head[-5:] if line.strip()) else None


def from_csv(text: bytes) -> Cells:
    if b"\0" in text:
        raise InputError("it is neither text nor an .xlsx workbook")
    if text.startswith(b"```"):
        text = re.sub(rb"(?m)^```\w*$", b"", text)
    if declared := re.match(rb'(?i)"?sep=([\t;|,:])"?(?=\n)', text):
        separator, text = declared[1].decode(), text[declared.end() :]
    elif (separator := _separator(text) or "") == "":
        separator = "\t"
        if re.fullmatch(
            rb"[-+.\deE]+(?: +[-+.\deE]+)+", text[-(2**20) :].strip().rpartition(b"\n")[2].strip()
        ):
            text = re.sub(rb"(?<=\S) ++(?=\S)", b"\t", text)
    if max(text.count(separator.encode()), 10 * text.count(b"\n")) > limits.TABLE_CELLS:
        raise InputError(f"it has more than the limit of {limits.TABLE_CELLS:,} cells")
    values, kinds, starts, widths, lines = _core.files.split_fields(text, separator)
    shape = len(widths), int(widths.max(initial=0))
    if shape[0] * shape[1] > min(limits.TABLE_CELLS, 1000 * len(values) + 10**6):
        raise InputError(f"line {lines[widths.argmax()]} has {shape[1]:,} fields, far more than the others")
    if len(values) != shape[0] * shape[1]:
        written = np.arange(shape[1]) < widths[:, None]
        padded = np.full(shape, np.nan), np.zeros(shape, np.uint8)
        padded[0][written], padded[1][written] = values, kinds
        values, kinds = padded
    first_fields = widths.cumsum() - widths

    def field_text(row: int, column: int) -> str:
        if column >= widths[row]:
            return ""
        index = first_fields[row] + column
        found = text[starts[index] : starts[index + 1] - 1].decode().strip()
        return (
            found[1:-1].replace('""', '"').strip()
            if len(found) > 1 and found[0] == found[-1] == '"'
            else found
        )

    return Cells(values.reshape(shape), kinds.reshape(shape), field_text, widths, lines, separator)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return "" if value != value else repr(float(value)).removesuffix(".0")
    return "" if value is None else str(value).strip()


def from_columns(columns: list[NDArray[Any]], count: int, first_line: int) -> Cells:
    values, kinds = np.empty((count, len(columns))), np.empty((count, len(columns)), np.uint8)
    for index, column in enumerate(columns):
        if column.dtype.kind in "fiu":
            values[:, index] = column
            kinds[:, index] = np.where(np.isfinite(column), Kind.NUMBER, Kind.TEXT * np.isinf(column))
            continue
        quoted = "".join('"' + _as_text(item).replace('"', "'") + '"\n' for item in column)
        values[:, index], kinds[:, index], *_ = _core.files.split_fields(quoted.encode(errors="replace"), ",")
        typed = np.array([isinstance(item, float) for item in column], bool)
        kinds[typed & (kinds[:, index] > Kind.NUMBER), index] = Kind.NUMBER
    widths, lines = np.full(count, len(columns)), np.arange(count) + first_line
    return Cells(values, kinds, lambda row, column: _as_text(columns[column][row]), widths, lines)


def from_frame(frame: pd.DataFrame) -> tuple[Cells, list[str]]:
    """The cells and the headings. An index counts as a column if it is named or holds text or times."""
    series = [column for _, column in frame.items()]
    headings = [_as_text(name) for name in frame.columns]
    if any(frame.index.names) or frame.index.dtype.kind not in "iu":
        levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
        levels = [level for level in levels if level.name is None or level.name not in frame.columns]
        series, headings = levels + series, [_as_text(level.name) for level in levels] + headings
    columns = [
        item.to_numpy()
        if isinstance(item.dtype, np.dtype) and item.dtype.kind in "fiu"
        else np.where(item.isna(), np.array(None), item.astype(object).to_numpy())
        for item in series
    ]
    return from_columns(columns, len(frame), 0), headings
