"""No command loses a file: neither an input, nor one that the user did not name."""

import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import gridlane as gl
from gridlane.cli import COMMANDS
from gridlane.cli.files import TABLES
from gridlane.planning import example

DATA = Path(__file__).parents[2] / "examples/data"
OUTAGES = "from_bus,to_bus\n1,2\n2,3\n"
# Each command line, with the files that it reads without their being named.
LINES = {
    "study valley.raw --against grid.m --outages valley.con --recording case14_simulated_pmus.csv": [
        "valley.sub"
    ],
    "flow grid.m": [],
    "flow feeder/mill_lane.dss": ["feeder/mill_lane_xy.csv"],
    "batch grid.m day.csv": [],
    "contingency valley.raw --outages valley.con --monitor valley.mon": ["valley.sub"],
    "contingency grid.m --outages list.csv --profile day.csv": [],
    "margin grid.m --outages list.csv": [],
    "place grid.m": [],
    "bounds case33bw --linear --sources sources.csv": [],
    "hosting grid.m day.csv": [],
    "opf grid.m --outages list.csv": [],
    "opf grid.m --profile day.csv": [],
    "detect grid.m case14_simulated_pmus.csv": [],
    "plan area --voltage-kv 11": ["area/nodes.csv", "area/corridors.csv", "area/conductors.csv"],
    "dea depots.csv --inputs staff": [],
    "convert grid.m": [],
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)
    gl.save(gl.load("case14"), tmp_path / "grid.m")
    (tmp_path / "list.csv").write_text(OUTAGES)
    (tmp_path / "area").mkdir()
    for name, table in example.tables().items():
        table.to_csv(tmp_path / f"area/{name}.csv", index=False)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def table_names(words):
    return TABLES[
        words[0] + " --profile" * ("--profile" in words) + " .dss" * words[1].endswith(".dss")
    ].split()


def outputs(words):
    """Each way to name an output, with a file that it would write."""
    command = words[0]
    if command == "convert":
        return [(["new.m"], "new.m"), (["--out", "new.mat"], "new.mat")]
    ways = [(["--plot", "new.svg"], "new.svg")]
    ways += [(["--save", "new.m"], "new.m")] * (command in ("place", "opf", "plan"))
    if command == "study":
        return [*ways, (["--out", "new.html"], "new.html")]
    first, *others = table_names(words)
    ways += [(["--out", name], name) for name in ("new.csv", "new.xlsx")]
    ways += [(["--out", "."], f"{first}.csv")]
    return ways + [(["--out", "new.csv"], f"new_{name}.csv") for name in others[:1]]


def test_every_command_is_tried():
    assert {line.split()[0] for line in LINES} == set(COMMANDS)


@pytest.mark.parametrize("line", LINES)
def test_an_output_aimed_at_an_input_is_refused_before_the_study(cli, folder, line):
    draw, words, before = random.Random(line), line.split(), contents(folder)
    for source in [word for word in words if Path(word).is_file()] + LINES[line]:
        for flags, name in outputs(words):
            link = folder / name
            draw.choice([link.symlink_to, link.hardlink_to])(folder / source)
            status, printed, errors = cli(*words, *flags)
            link.unlink()
            assert (status, printed) == (2, ""), (source, flags)
            assert name in errors
            assert contents(folder) == before


@pytest.mark.parametrize(
    "line", [line for line in LINES if line.split()[0] in TABLES.keys() - {"plan", "detect"}]
)
def test_the_guard_knows_the_names_of_the_tables(cli, folder, line):
    words = line.split()
    cli(*words, "--out", "results")
    written = {file.stem for file in folder.glob("results/*.csv")}
    assert written and written <= set(table_names(words))


@pytest.mark.parametrize(
    "line",
    [
        "contingency grid.m --outages outages.csv --out .",
        "contingency grid.m --outages winter_outages.csv --profile day.csv --out winter.csv",
        "contingency grid.m --outages outages.csv --out area/../outages.csv",
        "convert grid.m grid.m",
    ],
)
def test_an_input_is_known_under_any_spelling(cli, folder, line):
    for name in "outages.csv", "winter_outages.csv":
        (folder / name).write_text(OUTAGES)
    before = contents(folder)
    status, _, errors = cli(*line.split())
    assert (status, contents(folder)) == (2, before)
    assert "would destroy the input" in errors


def test_results_may_lie_beside_the_inputs(cli, folder):
    for _ in range(2):
        assert cli("batch", "grid.m", "day.csv", "--out", ".")[0] == 0


@pytest.mark.parametrize(("out", "table"), [("results", "results/{}.csv"), ("run.csv", "run_{}.csv")])
def test_a_second_run_replaces_all_of_the_first_and_nothing_else(cli, folder, out, table):
    assert cli("batch", "grid.m", "day.csv", "--voltages", "--out", out)[0] == 0
    notes, voltages = Path(table.format("notes")), Path(table.format("vm_pu"))
    notes.write_text("mine")
    assert voltages.exists()
    assert cli("batch", "grid.m", "day.csv", "--out", out)[0] == 0
    assert (voltages.exists(), notes.read_text()) == (False, "mine")


def test_a_table_that_is_not_as_gridlane_wrote_it_stays(cli, folder):
    assert cli("flow", "grid.m", "--out", "results")[0] == 0
    (folder / "results/gen.csv").write_text("my remarks")
    (folder / "bus.csv").write_text("my buses")
    before = contents(folder)
    for out, cause in ("results", "gen.csv, but it has been edited"), (".", "bus.csv, but gridlane has no"):
        status, printed, errors = cli("flow", "grid.m", "--out", out)
        assert (status, printed, contents(folder)) == (2, "", before)
        assert cause in errors


def test_an_earlier_result_that_is_read_is_not_cleared_away(cli, folder):
    assert cli("flow", "grid.m", "--out", "results")[0] == 0
    assert (
        "would destroy the input" in cli("dea", "results/bus.csv", "--inputs", "vm_pu", "--out", "results")[2]
    )


def test_the_default_page_replaces_only_a_page_of_gridlane(cli, folder):
    page = folder / "report.html"
    page.write_text("The annual report")
    assert cli("study", "grid.m")[0] == 2
    assert page.read_text() == "The annual report"
    assert cli("study", "grid.m", "--out", page, "--threads", 1)[0] in (0, 1)
    assert "there is no file" in cli("study", "absent.m")[2]  # so the page was no obstacle


@pytest.mark.skipif(sys.platform == "win32", reason="SIGTERM cannot be caught there")
def test_sigterm_leaves_no_scratch_file(tmp_path):
    script = """
import os, signal, pandas as pd
from gridlane.io.tables import write_tables
write = pd.DataFrame.to_csv
pd.DataFrame.to_csv = lambda *a, **k: (write(*a, **k), os.kill(os.getpid(), signal.SIGTERM))
write_tables({"bus": pd.DataFrame({"a": [1]})}, "new/results")
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=120, check=False)
    assert (done.returncode, list(tmp_path.iterdir())) == (128 + signal.SIGTERM, [])


def test_a_replaced_store_keeps_its_permissions_and_has_the_labels(tmp_path):
    da, zarr = pytest.importorskip("dask.array"), pytest.importorskip("zarr")
    net, path = gl.load("case14"), tmp_path / "day.zarr"
    rows = pd.MultiIndex.from_arrays(
        [pd.date_range("2025-01-01", periods=2), [7, 8]], names=["day", "status"]
    )
    reactive = pd.DataFrame([net.load_q_mvar] * 2, rows, net.bus_ids)
    batch = gl.power_flow_batch(net, load_p_mw=da.ones((2, 14)) * net.load_p_mw, load_q_mvar=reactive)
    batch.to_zarr(path)
    path.chmod(0o700)
    batch.to_zarr(path, overwrite=True)
    stored = zarr.open_group(path, mode="r")
    assert pd.to_datetime(stored["day"][:].tolist()).equals(rows.get_level_values(0))
    assert stored["status_label"][:].tolist() == [7, 8]
    assert sys.platform == "win32" or path.stat().st_mode & 0o777 == 0o700
