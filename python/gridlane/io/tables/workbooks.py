"""The cells of a worksheet, as the person who sees it in a spreadsheet reads them."""

import io
import re
import warnings
import zipfile
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane.io import limits
from gridlane.io.tables.cells import Cells, from_columns

CREATOR = "gridlane"
PROFILE = "profile"
"""Among the tables of a result, the one that another study reads."""
_PER_CENT_FORMAT = re.compile(r'(?:[^"\\%]|"[^"]*"|\\.)*%')
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ />]")
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(?:1|true)"')

Rows = list[list[Any]]
Places = dict[tuple[int, int], str]


def from_workbook(data: bytes, sheet: str | None, any_sheet: bool) -> dict[str, Cells]:
    """The sheet of this name, or else every visible one that is not empty; by their titles."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which do not matter
            sheets = _sheets(data, sheet, any_sheet)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from None
    filled = {title: cells for title, cells in sheets.items() if cells.kinds.any()}
    if not filled:
        raise InputError("it is empty")
    return filled


def _cells(rows: Rows, formulas: Places) -> Cells:
    grid = np.empty((len(rows), max(map(len, rows), default=0)), object)
    for index, row in enumerate(rows):
        grid[index, : len(row)] = row
    return replace(from_columns(list(grid.T), len(rows), 1), uncalculated=formulas)


def _sheets(data: bytes, sheet: str | None, any_sheet: bool) -> dict[str, Cells]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(item.file_size for item in archive.infolist()) > limits.FILE_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.FILE_BYTES:,} bytes")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    if sheet is None and book.properties.creator == CREATOR and PROFILE in book.sheetnames:
        sheet = PROFILE
    named = [item for item in book.worksheets if item.title.strip().casefold() == (sheet or "").casefold()]
    if sheet is not None and not named and not any_sheet:
        raise InputError(f"it has no sheet {sheet!r}, only {', '.join(book.sheetnames)}")

    def mentions(pattern: re.Pattern[bytes], part: str) -> bool:
        return any(pattern.search(archive.read(name)) for name in archive.namelist() if part in name)

    written = None
    if mentions(_FORMULA_TAG, "worksheets/"):
        written = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    sheets = {}
    for worksheet in named or [item for item in book.worksheets if item.sheet_state == "visible"]:
        rows = _values(worksheet)
        formulas = {}
        if written is not None:
            formulas = _mark_uncalculated(rows, written[worksheet.title], mentions(_RECALCULATE, "workbook"))
        sheets[worksheet.title] = _cells(rows, formulas)
    return sheets


def _values(worksheet: Any) -> Rows:
    worksheet.reset_dimensions()  # some programs write a wrong size
    rows, width = [], 20
    for row in worksheet.iter_rows():
        rows.append([_shown(cell) for cell in row])
        width = max(width, len(row))
        if len(rows) * width > limits.MATRIX_ELEMENTS:
            raise InputError(f"its sheet has more than the limit of {limits.MATRIX_ELEMENTS:,} cells")
    return rows


def _shown(cell: Any) -> Any:
    """A cell that shows 80% holds 0.8, which a heading in per cent would scale a second time."""
    value = cell.value
    if value is None:
        return "" if cell.data_type == "str" else None  # the former is a formula's empty result
    if cell.data_type == "n" and "%" in cell.number_format and _PER_CENT_FORMAT.match(cell.number_format):
        percent = Decimal(repr(value)).scaleb(2)
        return f"{percent:f}{'0' * (percent.as_tuple().exponent == -3)}%"  # 1.250 might be read as 1250
    return value


def _mark_uncalculated(rows: Rows, written: Any, recalculate: bool) -> Places:
    """Puts its own text into each formula without a stored value, and returns their names, such as B3."""
    written.reset_dimensions()
    formulas = {
        (row, column): cell
        for row, cells in enumerate(written.iter_rows())
        for column, cell in enumerate(cells)
        if cell.data_type == "f"
    }
    # XlsxWriter stores 0 for every formula, and asks the spreadsheet to calculate them on opening.
    all_zero = recalculate and all(rows[row][column] in (0, None, "0%") for row, column in formulas)
    places = {}
    for (row, column), cell in formulas.items():
        if all_zero or rows[row][column] is None:
            rows[row][column] = str(getattr(cell.value, "text", cell.value))
            places[row, column] = cell.coordinate
    return places
