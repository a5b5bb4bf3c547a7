"""A newcomer's mistakes on the command line."""

import json
import subprocess
import sys

import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        *((f"{command} missing --plot p.jpg", "must end in .png") for command in ("study", "bounds", "dea")),
        *((f"{command} missing --out t.json", ".csv or .xlsx") for command in ("flow", "batch", "detect")),
        *((f"{command} missing --save n.txt", ".mat or .raw") for command in ("place", "opf", "plan")),
        ("contingency missing --out no/t.csv", "there is no folder no"),
        ("margin missing --out --json", "a file name is missing"),
        ("margin case14 --stop-at top", "--stop-at must be one of"),
        ("contingency case14 --branches 3+", "on each side"),
        ("detect case14 --place 1", "--place must be at least 2"),
    ],
)
def test_is_refused_before_any_work(cli, tmp_path, line, words):
    status, out, err = cli(*line.split())
    assert (status, out) == (2, "")
    assert words in err
    assert not any(tmp_path.iterdir())


def test_the_plot_may_go_into_the_new_folder_of_the_tables(cli, tmp_path):
    assert cli("batch", "case14", "--samples", 3, "--out", "a/b", "--plot", "a/b/p.svg")[0] == 0
    assert {path.name for path in (tmp_path / "a/b").glob("[!.]*")} == {"scenarios.csv", "p.svg"}


def test_a_percentage_for_a_share_is_refused(cli):
    status, _, err = cli("margin", "case24_ieee_rts", "--max-loading", 80)
    assert status == 2 and "for 80 %, write 0.8" in err
    assert cli("margin", "case24_ieee_rts", "--max-loading", 80, "--ignore", "percent")[0] == 0
    assert cli("margin", "case24_ieee_rts", "--max-loading", 1.2, "--vm-min-pu", "own")[2] == ""


def test_placed_pmus_are_shown_beside_their_trial(cli):
    _, out, err = cli("detect", "case14", "--place", 13, "--simulate", "--json")
    assert "13 PMUs" in err
    assert json.loads(out)["tables"]["events"]


def test_outages_say_what_they_cannot_judge(cli):
    assert "No branch has a rating" in cli("contingency", "case14", "--dc")[1]
    assert "No branch has a rating" not in cli("contingency", "case24_ieee_rts", "--dc")[1]
    assert cli("margin", "case14", "--branches", "12,13")[1].count("splits the grid") == 1


def test_a_power_flow_imports_no_reader_and_no_large_library(monkeypatch):
    monkeypatch.undo()
    code = "import sys; from gridlane import load, power_flow; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not modules & {"scipy", "pandas", "matplotlib", "gridlane.io.matlab", "gridlane.io.psse"}
