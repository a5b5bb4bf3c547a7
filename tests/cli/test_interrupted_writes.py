"""Ctrl-C while a command writes leaves the folder as it was."""

import gc
import shutil

import pandas as pd
import pytest
from matplotlib.figure import Figure
from openpyxl.worksheet._write_only import WriteOnlyWorksheet

pytestmark = pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")


@pytest.mark.parametrize(
    ("option", "name", "owner", "function", "calls"),
    [
        ("--out", "old.csv", pd.DataFrame, "to_csv", 2),
        ("--out", "new/tables", pd.DataFrame, "to_csv", 2),
        ("--out", "old.xlsx", WriteOnlyWorksheet, "append", 20),
        ("--out", "old.xlsx", shutil, "copyfileobj", 1),  # a sheet goes into the archive
        ("--plot", "old.svg", Figure, "savefig", 1),
    ],
)
def test_nothing_is_left(cli, tmp_path, monkeypatch, option, name, owner, function, calls):
    before = dict.fromkeys(("old.csv", "old.xlsx", "old.svg"), b"yesterday's")
    for file, content in before.items():
        (tmp_path / file).write_bytes(content)
    original, done = getattr(owner, function), []

    def interrupted(*arguments, **options):
        done.append(original(*arguments, **options))
        if len(done) == calls:
            raise KeyboardInterrupt

    monkeypatch.setattr(owner, function, interrupted)
    status, _, err = cli("flow", "case14", option, tmp_path / name)
    gc.collect()
    assert (status, err.strip()) == (130, "")
    assert {path.name: path.is_file() and path.read_bytes() for path in tmp_path.iterdir()} == before
