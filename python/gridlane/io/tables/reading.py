"""Opening a table, and finding its header below whatever stands above it."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from gridlane._base.errors import InputError, listed
from gridlane._base.summaries import rows_of_data
from gridlane._base.types import FilePath, Ints
from gridlane._base.unmodelled import unmodelled
from gridlane.io.tables.cells import Cells, Kind, from_csv, from_frame
from gridlane.io.tables.headings import name_key, names_an_input, parse_heading
from gridlane.io.tables.spelling import MISSING, meant_as_number
from gridlane.io.tables.table import UNCALCULATED, Table
from gridlane.io.tables.units import unit_of
from gridlane.io.tables.workbooks import from_workbook
from gridlane.io.text import as_utf8, read_bytes

if TYPE_CHECKING:
    import pandas as pd

TableSource: TypeAlias = "FilePath | pd.DataFrame"

_ROWS_SEARCHED = 60
_NO_UNITS = ("", "no", "nr", "id", "number")


def read_table(
    source: TableSource,
    *,
    expect: Iterable[str] = (),
    sheet: str | None = None,
    any_sheet: bool = False,
) -> Table:
    """Read a CSV file, an .xlsx workbook or a DataFrame. Empty rows and a title above the header are skipped.

    Totals, averages and remarks are left out with a warning.

    `expect` lists column names that may occur, which makes sure of the header row. `sheet` names the
    worksheet (default: the one that holds such a table); with `any_sheet`, a file that holds only one table
    need not call it so.
    """
    if not isinstance(source, str | PathLike):
        import pandas as pd

        if not isinstance(source, pd.DataFrame):
            raise InputError(f"a table must be a path or a DataFrame, not a {type(source).__name__}")
        cells, headings = from_frame(source)
        rows = _data_rows("the table", "row", cells, headings, np.arange(len(source)))
        return Table("the table", cells, headings, rows, "row")
    data, expected = read_bytes(source), {_stem(name) for name in expect}
    try:
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an .xls or a protected workbook; save it as .xlsx or CSV")
        if data.startswith(b"PK\3\4"):
            cells, others = _table_sheet(from_workbook(data, sheet, any_sheet), expected)
        elif sheet is None or any_sheet:
            cells, others = from_csv(as_utf8(data)), ""
        else:
            raise InputError(f"it is no workbook, so it has no sheet {sheet!r}")
        headings, rows = _layout(cells, expected)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    if others:
        unmodelled("sheets", f"{source}: {others}")
    row_word = "line" if cells.separator else "row"
    rows = _data_rows(str(source), row_word, cells, headings, rows)
    return Table(str(source), cells, headings, rows, row_word)


def _table_sheet(sheets: dict[str, Cells], expected: set[str]) -> tuple[Cells, str]:
    """The sheet to read, and a sentence on any others that hold such data. Covers and notes do not."""
    stems, with_inputs = {}, set()
    for title, cells in sheets.items() if len(sheets) > 1 else ():
        with suppress(InputError):
            headings, rows = _layout(cells, expected)
            numeric = 2 * (cells.kinds[rows] >= Kind.NUMBER).sum(0) > len(rows)
            if numeric.any() or sum(map(bool, headings)) > 1:
                stems[title] = {_stem(heading) for heading in headings if heading}
            if any(
                names_an_input(text) and numbers for text, numbers in zip(headings, numeric, strict=False)
            ):
                with_inputs.add(title)
    wide = [title for title, cells in sheets.items() if ((cells.kinds > 0).sum(1) > 1).sum() > 1]
    fitting = [title for title in stems if len(stems[title] & expected) >= min(2, len(stems[title]))]
    first = next(iter(fitting + wide + list(stems) + list(sheets)))
    own = stems.pop(first, set())
    others = [
        repr(title)
        for title, found in stems.items()
        if title in with_inputs or len(found & (own | expected)) >= min(2, len(found))
    ]
    sentence = f"only sheet {first!r} is read, but there are data in {listed(others)} too; put them in one"
    return sheets[first], sentence if others else ""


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
    """Beside a known unit, any word may stand above a column of numbers."""
    if (cells.kinds[row] >= Kind.NUMBER).any():
        return False
    above_numbers = cells.kinds[row + 1 : row + 3].max(0, initial=0) >= Kind.NUMBER
    texts = [(text, above) for text, above in zip(_texts(cells, row), above_numbers, strict=False) if text]
    lenient = any(above and unit_of(text) for text, above in texts)
    return all(
        text == "-" or text[0] + text[-1] in ("()", "[]") or unit_of(text) or (lenient and above)
        for text, above in texts
    )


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
            if heading and (unit_of(unit) or name_key(unit) not in _NO_UNITS) and not repeats:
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
