"""Writing result tables. Text stays text: a spreadsheet never runs it as a formula."""

from __future__ import annotations

import hashlib
import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from datetime import datetime
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.signals import exit_on_sigterm
from gridlane._base.types import FilePath
from gridlane.io.atomic import atomic_path, tentative_folder
from gridlane.io.tables.workbooks import CREATOR

if TYPE_CHECKING:
    import pandas as pd

_LOOKS_LIKE_FORMULA = re.compile(r"(?![-+]?\d+\.?\d*\Z)(?:\s*[-=+@]|[\t\r])")
_NOT_IN_XML = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_SHEET_ROWS, _SHEET_COLUMNS, _SHEET_NAME = 1_048_576, 16_384, 31


def write_tables(tables: Mapping[str, pd.DataFrame], path: FilePath) -> list[Path]:
    """Write the tables, and return the files. A named index is written as a column.

    `x.xlsx` gets one sheet per table. `x.csv` gets the first table, with the others beside it as
    `x_<name>.csv`. Any other path is a folder, which gets `<name>.csv`. The tables of an earlier run go,
    and no other file is replaced but the one that `path` names.
    """
    target = Path(path)
    frames = {re.sub(r"[^\w-]+", "_", name): _flat(table) for name, table in tables.items()}
    if table_suffix(target) == ".xlsx":
        _write_workbook(frames, target)
        return [target]
    files, manifest = table_files(target, frames), Manifest(target)
    manifest.require_own(files)
    earlier = manifest.files()
    with exit_on_sigterm(), ExitStack() as stack:  # no file is replaced until all are written
        if not table_suffix(target):
            stack.enter_context(tentative_folder(target))
        scratches = {file: stack.enter_context(atomic_path(file)) for file in files}
        for scratch, frame in zip(scratches.values(), frames.values(), strict=True):
            _write_csv(frame, scratch)
        scratches.pop(target, None)
        if scratches:
            manifest.write(scratches, stack.enter_context(atomic_path(manifest.path)))
    for stale in {*earlier, *([] if scratches else [manifest.path])} - {*files}:
        stale.unlink(missing_ok=True)
    return files


def table_files(path: Path, names: Iterable[str]) -> list[Path]:
    """Where `write_tables` puts the tables of these names."""
    suffix = table_suffix(path)
    if suffix == ".xlsx":
        return [path]
    if suffix == ".csv":
        return [path.with_stem(f"{path.stem}_{name}") if k else path for k, name in enumerate(names)]
    return [path / f"{name}.csv" for name in names]


class Manifest:
    """A hidden list of the files that `write_tables` made for a path without being given their names.

    With their checksums, it tells an earlier run's tables from the user's files and from edited tables.
    """

    def __init__(self, target: Path) -> None:
        self._target = target
        self.path = (
            target.with_name(f".{target.name}.gridlane") if table_suffix(target) else target / ".gridlane"
        )
        self._checksums: dict[str, str] = {}
        with suppress(OSError, ValueError):
            lines = self.path.read_text(encoding="utf-8").splitlines()
            self._checksums = {name: checksum for checksum, name in (line.split("  ", 1) for line in lines)}

    def files(self) -> list[Path]:
        """Those that are still there."""
        return [file for file in sorted(self.path.parent.glob("*")) if file.name in self._checksums]

    def require_own(self, files: Iterable[Path]) -> None:
        """Refuse unless these files and the earlier ones are absent, or as gridlane wrote them."""
        for file in [*files, *self.files()]:
            if file == self._target or not os.path.lexists(file):
                continue
            known = self._checksums.get(file.name)
            if known is None or not file.is_file() or known != _checksum(file):
                cause = "gridlane has no record of writing it" if known is None else "it has been edited"
                raise InputError(
                    f"the results would replace {file}, but {cause}; move it, or give the results another "
                    "name or folder"
                )

    def write(self, contents: Mapping[Path, Path], scratch: Path) -> None:
        """`contents` has the scratch file that is about to become each file."""
        lines = [f"{_checksum(content)}  {file.name}\n" for file, content in contents.items()]
        scratch.write_text("".join(lines), encoding="utf-8", errors="replace")


def _checksum(file: Path) -> str:
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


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
    book.properties.creator = CREATOR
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
