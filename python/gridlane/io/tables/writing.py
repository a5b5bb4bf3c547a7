"""Writing result tables. Text stays text: a spreadsheet never runs it as a formula."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from datetime import datetime
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._types import FilePath
from gridlane.errors import InputError
from gridlane.io.atomic import atomic_path, tentative_folder

if TYPE_CHECKING:
    import pandas as pd

_LOOKS_LIKE_FORMULA = re.compile(r"(?![-+]?\d+\.?\d*\Z)(?:\s*[-=+@]|[\t\r])")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_576, 16_384, 31


def write_tables(tables: Mapping[str, pd.DataFrame], path: FilePath) -> list[Path]:
    """Write the tables, and return the files. A named index is written as a column.

    `x.xlsx` gets one sheet per table. `x.csv` gets the first table, with the others beside it as
    `x_<name>.csv`. Any other path is a folder, which gets `<name>.csv`.
    """
    target = Path(path)
    suffix = table_suffix(target)
    frames = {re.sub(r"[^\w-]+", "_", name): _flat(table) for name, table in tables.items()}
    if suffix == ".xlsx":
        _write_workbook(frames, target)
        return [target]
    if suffix == ".csv":
        files = [target, *(target.with_stem(f"{target.stem}_{name}") for name in list(frames)[1:])]
    else:
        files = [target / f"{name}.csv" for name in frames]
    with ExitStack() as stack:  # no file is replaced until all are written
        if not suffix:
            stack.enter_context(tentative_folder(target))
        for file, frame in zip(files, frames.values(), strict=False):
            _write_csv(frame, stack.enter_context(atomic_path(file)))
    return files[: len(frames)]


def table_suffix(path: Path) -> str:
    """What `write_tables` makes of this path: ".csv", ".xlsx", or "" for a folder."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in (".csv", ".xlsx"):
        return suffix
    if suffix[1:].isalpha():
        raise InputError(f"cannot write {path}: give a folder, or a name that ends in .csv or .xlsx")
    return ""


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=not any(table.index.names), allow_duplicates=True)


def _plain(value: Any) -> Any:
    if isinstance(value, Enum):
        return value.name.lower()
    if isinstance(value, tuple | list | np.ndarray):
        return " ".join(str(_plain(item)) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def _csv_value(value: Any) -> Any:
    value = _plain(value)
    return "'" + value if isinstance(value, str) and _LOOKS_LIKE_FORMULA.match(value) else value


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    for index, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OSU":
            frame.isetitem(index, np.array([_csv_value(item) for item in frame.iloc[:, index]], object))
    frame.columns = [_csv_value(name) for name in frame.columns]
    # With both line-end characters in the terminator, text that holds either is quoted.
    frame.to_csv(path, index=False, errors="replace", lineterminator="\r\n")


def _write_workbook(frames: Mapping[str, pd.DataFrame], path: Path) -> None:
    from zipfile import ZIP_DEFLATED, ZipFile

    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.writer.excel import ExcelWriter

    def cell(sheet: Any, value: Any) -> Any:
        value = _plain(value)
        if value is None or (isinstance(value, int | float) and math.isfinite(value)):
            return value
        if isinstance(value, datetime) and value.tzinfo is None:
            return value
        text = WriteOnlyCell(sheet, _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", str(value)))
        text.data_type = "s"
        return text

    for name, frame in frames.items():
        if len(frame) >= _SHEET_ROWS or frame.shape[1] > _SHEET_COLUMNS:
            raise InputError(f"cannot write {path}: table {name} is too large for a worksheet; write CSV")
    # After Ctrl-C, an archive or a sheet that is left open prints a traceback when it is collected.
    book = openpyxl.Workbook(write_only=True)
    with atomic_path(path) as scratch, ZipFile(scratch, "w", ZIP_DEFLATED) as archive:
        try:
            for name, frame in frames.items():
                sheet = book.create_sheet(name[:_SHEET_NAME])
                sheet.append([cell(sheet, heading) for heading in frame.columns])
                values = frame.astype(object).where(frame.notna(), None)
                for row in values.itertuples(index=False, name=None):
                    sheet.append([cell(sheet, value) for value in row])
            if not frames:
                book.create_sheet()
            ExcelWriter(book, archive).save()
        except BaseException:
            for sheet in book.worksheets:
                with suppress(Exception):
                    sheet.close()
            raise
