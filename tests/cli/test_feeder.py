"""The commands on an OpenDSS script."""

import json

import numpy as np
import pandas as pd
import pytest

import gridlane as gl
from feeders import EXAMPLE, loaded, variant
from gridlane.cli import main

pytest.importorskip("dss")


@pytest.fixture
def summary(capsys):
    def run(command, *flags):
        assert main([command, str(EXAMPLE), *map(str, flags), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def test_flow(summary, tmp_path):
    figures = summary("flow", "--no-taps", "--out", tmp_path / "out", "--plot", tmp_path / "profile.png")
    flow = gl.power_flow(loaded(), taps=False)
    assert figures["loss_mw"] == pytest.approx(flow.loss_mw)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out/node.csv")["vm_pu"], flow.vm_pu)


def test_batch_of_shapes_and_of_draws(summary):
    day = gl.time_series(loaded(), steps=48, step_s=1800)
    assert summary("batch", "--steps", 48, "--step-s", 1800)["loss_mwh"] == pytest.approx(day.loss_mwh)
    assert summary("batch", "--samples", 20, "--spread", 0)["mean_loss_mw"] == pytest.approx(
        gl.power_flow(loaded()).loss_mw
    )


def test_batch_and_hosting_of_a_table(summary, tmp_path):
    (table := tmp_path / "day.csv").write_text(
        "hour;load_scale;P_Mill (kW);gen_farm\n1;0,5;300;0,1\n2;0,8;600;0,7\n"
    )
    feeder = loaded()
    scales = np.where(np.array(feeder.load_names) == "mill", [[1 / 3], [2 / 3]], [[0.5], [0.8]])
    rows = {
        "load_p_mw": scales * feeder.load_p_mw,
        "load_q_mvar": scales * feeder.load_q_mvar,
        "gen_p_mw": [[0.1], [0.7]],
    }
    assert summary("batch", table)["mean_loss_mw"] == pytest.approx(
        gl.power_flow_batch(feeder, **rows).loss_mw.mean()
    )
    assert summary("batch", table, "--step-s", 900)["loss_mwh"] == pytest.approx(
        gl.time_series(feeder, **rows, step_s=900).loss_mwh
    )
    room = gl.hosting_capacity(feeder, ["farm", "creek.2"], **rows)
    assert summary("hosting", table, "--buses", "farm,creek.2")["min_p_mw"] == pytest.approx(room.p_mw.min())


def test_bounds(summary, tmp_path):
    (table := tmp_path / "sources.csv").write_text("node,p_kw\ncreek.2,50\nCreek.2,30\n")
    bounds = gl.voltage_bounds(loaded(), p_mw={"creek.2": 0.08, "gen.farm": 0.4})
    assert summary("bounds", "--sources", table, "--percent", 50)["min_vm_pu"] == pytest.approx(
        bounds.vm_min_pu.min()
    )


def test_study_writes_a_page_with_each_section(summary, tmp_path):
    summary("study", "--out", tmp_path / "page.html")
    page, flow = (tmp_path / "page.html").read_text(encoding="utf-8"), gl.power_flow(loaded())
    assert all(title in page for title in ("Time series", "Voltage bounds", "Hosting capacity"))
    assert f"{flow.vm_pu.min():.3f} p.u. at node {flow.feeder.node_names[flow.vm_pu.argmin()]}" in page


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["flow", "--dc"], "--dc cannot be used"),
        (["flow", "--distributed-slack"], "--distributed-slack cannot be used"),
        (["batch", "--steps", "3", "--samples", "3"], "no random draws"),
        (["bounds", "--percent", "5", "--samples", "9"], "--samples cannot be used"),
        (["contingency"], "unbalanced feeder"),
    ],
)
def test_what_does_not_apply_is_refused(arguments, cause, capsys):
    assert main([arguments[0], str(EXAMPLE), *arguments[1:]]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())


def test_output_never_replaces_a_file_of_the_script(tmp_path):
    (xy := tmp_path / "xy.csv").write_text("farm,1,2\n")
    script = variant(tmp_path, "buscoords ../xy.csv")
    assert main(["hosting", str(script), "--out", str(xy)]) == 2
    assert xy.read_text() == "farm,1,2\n"
