"""Opening a table, and finding its header below whatever stands above it."""

from __future__ import annotations

from collections.abc import Iterable
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np

from gridlane._arguments import choice
from gridlane._summaries import rows_of_data
from gridlane._types import FilePath, Ints
from gridlane.errors import InputError, warn
from gridlane.io.tables.cells import Cells, Kind, from_csv, from_frame
from gridlane.io.tables.headings import name_key, parse_heading
from gridlane.io.tables.spelling import MISSING, meant_as_number
from gridlane.io.tables.table import UNCALCULATED, Table
from gridlane.io.tables.units import unit_of
from gridlane.io.tables.workbooks import from_workbook
from gridlane.io.text import as_utf8, read_bytes

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "FilePath | pd.DataFrame"

_ROWS_SEARCHED = 60


def read_table(
    source: TableSource,
    *,
    expect: Iterable[str] = (),
    sheet: str | None = None,
    any_sheet: bool = False,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Table:
    """Read a CSV file, an .xlsx workbook or a DataFrame. Empty rows and a title above the header are skipped.

    Totals, averages and remarks are left out with a warning.

    `expect` lists column names that may occur, which makes sure of the header row. `sheet` names the
    worksheet (default: the first that holds a table); with `any_sheet`, a file that holds only one table
    need not call it so. `encoding` and `decimal` are detected unless given.
    """
    if decimal is not None:
        choice("decimal", decimal, (".", ","))
    if not isinstance(source, str | PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame):
            raise InputError(f"a table must be a path or a DataFrame, not a {type(source).__name__}")
        cells, headings = from_frame(source)
        rows = _data_rows("the table", "row", cells, headings, np.arange(len(source)))
        return Table("the table", cells, headings, rows, decimal, "row")
    data = read_bytes(source)

    def guessed(name: str) -> None:
        warn(f"{source} is not UTF-8 and was read as {name}; if names look wrong, save it as UTF-8")

    try:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an .xls or a protected workbook; save it as .xlsx or CSV")
        if data.startswith(b"PK\3\4"):
            cells = from_workbook(data, sheet, any_sheet)
        elif sheet is None or any_sheet:
            cells = from_csv(as_utf8(data, encoding, guessed))
        else:
            raise InputError(f"it is no workbook, so it has no sheet {sheet!r}")
        headings, rows = _layout(cells, {_stem(name) for name in expect})
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    row_word = "line" if cells.separator else "row"
    rows = _data_rows(str(source), row_word, cells, headings, rows)
    return Table(str(source), cells, headings, rows, decimal, row_word)


def _stem(heading: str) -> str:
    """The same for one quantity in any unit."""
    parsed = parse_heading(heading[:200])
    return parsed.name if parsed.element is None and parsed.name else name_key(heading)


def _data_rows(source: str, row_word: str, cells: Cells, headings: list[str], rows: Ints) -> Ints:
    if len(rows) < 2 or not cells.kinds.size:
        return rows
    filled = cells.kinds[rows] != Kind.EMPTY
    first = filled.argmax(1)
    label_column = int(np.bincount(first).argmax())
    worded = np.flatnonzero(cells.kinds[rows, first] == Kind.TEXT).tolist()
    labels = np.where(first > label_column, "", "0").tolist()
    repeats = {}
    for row in worded:
        labels[row] = cells.text(rows[row], first[row])
        if [labels[row]] == headings[first[row] : first[row] + 1] and _texts(cells, rows[row]) == headings:
            repeats[row] = "the header again"
    if not worded and all(labels):
        return rows

    def described(row: int) -> bool:
        texts = _texts(cells, rows[row])[first[row] + 1 :]
        return any(
            text.casefold() not in MISSING and not meant_as_number(text) and not unit_of(text)
            for text in texts
        )

    lines = cells.lines[rows]
    numbers = cells.values[rows, label_column + 1 :]
    return rows[rows_of_data(f"{source}: {row_word}", lines, labels, numbers, repeats, described)]


def _texts(cells: Cells, row: int) -> list[str]:
    return [cells.text(row, column) for column in range(cells.widths[row])]


def _header_place(cells: Cells, rows: Ints, expected: set[str]) -> int:
    """Which of `rows` is the header."""
    if expected:
        matches = [len(expected & {_stem(text) for text in _texts(cells, row)}) for row in rows]
        if max(matches) >= min(2, len(expected)):
            return int(np.argmax(matches))
    filled = (cells.kinds[rows] != Kind.EMPTY).sum(1)
    has_numbers = np.array([_has_numbers(cells, row) for row in rows])
    width = np.sort(filled[len(rows) // 2 :])[(len(rows) - len(rows) // 2) // 2]
    # A header may leave the index column without a name.
    full = np.flatnonzero(filled >= (width - 1 if width > 3 else min(width, 2))).tolist()
    header: int = full[0]
    for place in full[1:]:
        if has_numbers[place] or not has_numbers[place + 1 : place + 3].any():
            continue
        above = [text for text in _texts(cells, rows[header]) if text]
        names_groups = place == header + 1 and not has_numbers[header] and len(set(above)) < filled[place]
        follows_details = (
            rows[place] > rows[place - 1] + 1
            and filled[:place].max() <= 2
            and (cells.kinds[rows[:place], 0] == Kind.TEXT).all()
        )
        if (names_groups or follows_details) and not _holds_units(cells, rows[place]):
            header = place
    return header


def _has_numbers(cells: Cells, row: int) -> bool:
    """Also with a unit, or as a formula."""
    return bool(cells.kinds[row].max() >= Kind.NUMBER) or any(map(meant_as_number, _texts(cells, row)))


def _holds_units(cells: Cells, row: int) -> bool:
    if (cells.kinds[row] >= Kind.NUMBER).any():
        return False
    texts = [text for text in _texts(cells, row) if text]
    return all(text == "-" or text[0] + text[-1] in ("()", "[]") or unit_of(text) for text in texts)


def _layout(cells: Cells, expected: set[str]) -> tuple[list[str], Ints]:
    """The headings and the rows of data."""
    rows = np.flatnonzero(cells.kinds.any(1))
    if len(rows) == 0:
        raise InputError("it is empty")
    place = _header_place(cells, rows[:_ROWS_SEARCHED], expected)
    header, above, rows = rows[place], rows[:place], rows[place + 1 :]
    headings = _texts(cells, header)
    if formulas := [name for (row, _), name in cells.uncalculated.items() if row == header]:
        raise InputError(f"the heading in cell {formulas[0]} {UNCALCULATED}")
    for row in [*above, header]:
        numbers = cells.values[row][cells.kinds[row] >= Kind.NUMBER]
        if (numbers % 1).any() if row == header else len(numbers) > 1:
            raise InputError(f"line {cells.lines[row]} holds data, but no row above it names all the columns")
    if len(rows) > 1 and _holds_units(cells, rows[0]) and _has_numbers(cells, rows[1]):
        for column, heading in enumerate(headings):
            unit = cells.text(rows[0], column).strip("()[]")
            stated = parse_heading(heading).unit
            repeats = stated is not None and (unit_of(unit) == stated or stated.symbol.endswith(f"/{unit}"))
            if heading and unit.strip("-") and not repeats:
                headings[column] = f"{heading} [{unit}]"
        rows = rows[1:]
    if len(rows) == 0:
        raise InputError(f"it has no rows of data below its header (line {cells.lines[header]})")
    too_long = cells.kinds[rows, len(headings) :].any(1)
    if too_long.any():
        row = rows[too_long.argmax()]
        raise InputError(
            f"line {cells.lines[row]} has {cells.widths[row]} fields, but the header (line "
            f"{cells.lines[header]}) has {len(headings)}; a value that holds the separator needs quotes"
        )
    return headings, rows
