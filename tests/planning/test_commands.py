import json

import pandas as pd
import pytest

import gridlane as gl

QUICK = "--routes", 1, "--draws", 5, "--dg-sweep", "0,0.5"


@pytest.fixture
def units(tmp_path):
    path = tmp_path / "units.csv"
    path.write_text("depot,in_staff,income,out_jobs\nsmall,1,5,1\nmiddle,2,5,3\nlarge,4,-5,4\n")
    return path


def test_plan_writes_its_files(cli, tmp_path):
    files = "--out", tmp_path / "plan", "--plot", tmp_path / "map.png", "--save", tmp_path / "town.m"
    status, out, _ = cli("plan", "example", "--serve", "routes", *QUICK, *files)
    assert status == 0
    assert "feeders for 3 of 3 pairs" in out
    assert "no feeder passes: " in out
    assert pd.read_csv(tmp_path / "plan/feeders.csv").route[0].startswith("North > ")
    assert (tmp_path / "map.png").stat().st_size > 10_000
    assert gl.power_flow(gl.load(tmp_path / "town.m")).converged


def test_plan_as_json(cli):
    status, out, _ = cli("plan", "example", *QUICK, "--json", "--transfer-mw", "1.5")
    plan = json.loads(out)
    assert (status, plan["transfer_mw"], plan["feeders"]) == (0, 1.5, 3)
    assert {row["dg_penetration"] for row in plan["tables"]["dg_sweep"]} == {0, 0.5}


def test_no_plan_is_status_1(cli, tmp_path):
    status, out, _ = cli(
        "plan", "example", "--serve", "routes", "--transfer-mw", 99, "--out", tmp_path / "plan.xlsx"
    )
    assert status == 1
    assert "No feeder for North > West: corridor" in out


def test_the_command_serves_every_load_unless_a_limit_stops_it(cli, tmp_path):
    status, out, _ = cli(
        "plan", "example", *QUICK, "--save", tmp_path / "town.m", "--out", tmp_path / "plan.xlsx"
    )
    assert status == 0
    assert "all 12 load nodes are served" in out
    assert gl.load(tmp_path / "town.m").load_p_mw.sum() == pytest.approx(gl.load_area("example").peak_mw)
    status, out, _ = cli("plan", "example", "--no-trunks", "--substation-mva", "North=1,West=1,East=1")
    assert status == 1
    assert "substation capacity: " in out


@pytest.mark.parametrize(
    "flags",
    [
        ["--serve", "some"],
        ["--serve", "routes", "--no-trunks"],
        ["--serve", "routes", "--choose", "dea"],
        ["--discount-rate", 7],
        ["--substation-mva", "North=1,North=2"],
    ],
)
def test_plan_refuses_bad_flags(cli, flags):
    status, _, err = cli("plan", "example", *flags)
    assert status == 2
    assert [flag for flag in flags if str(flag).startswith("--")][-1] in err


def test_dea_finds_columns_by_their_prefix(cli, units):
    status, out, _ = cli("dea", units, "--returns", "variable", "--json")
    scores = json.loads(out)["tables"]["scores"]
    assert status == 0
    assert [row["unit"] for row in scores] == ["small", "middle", "large"]
    assert [row["super_efficiency"] for row in scores] == [pytest.approx(2), pytest.approx(1.5), None]
    assert scores[2]["super_infeasible"]


def test_dea_takes_columns_by_name(cli, units):
    status, out, _ = cli("dea", units, "--inputs", "out_jobs", "--outputs", "in staff")
    assert status == 0
    assert "Inputs: out_jobs. Outputs: in_staff." in out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--inputs", "income"], "line 4, column 'income': '-5' must be zero or more"),
        (["--inputs", "rent"], "no column 'rent'"),
        (["--inputs", ""], "name the input columns"),
        (["--inputs", "out_jobs"], "named twice"),
        (["--orientation", "up"], "orientation must be one of"),
    ],
)
def test_dea_refuses_bad_input(cli, units, options, message):
    status, _, err = cli("dea", units, *options)
    assert status == 2
    assert message in err
