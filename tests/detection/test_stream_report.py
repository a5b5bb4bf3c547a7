"""A recording on its way through the command, the plot and the report."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import gridlane as gl
from gridlane.detection import read_recording
from gridlane.report.stream import stream_section
from support import case, shared

RECORDING = Path(__file__).parents[2] / "examples" / "data" / "case14_simulated_pmus.csv"
LABELS = ["fault at bus 4", "2-4 opens", "2-4 closes", "generator trip at bus 2", "6-13 opens"]


def test_the_command_uses_the_magnitudes(cli, tmp_path):
    status, out, _ = cli("detect", "case14", RECORDING, "--json", "--plot", tmp_path / "stream.png")
    answer = json.loads(out)
    assert (status, answer["outages"], answer["reclosings"]) == (0, [[3], [12]], [[3]])
    assert [row["kind"] for row in answer["tables"]["events"]] == ["trip", "reclose", "trip"]
    assert [(row["kind"], row["bus"]) for row in answer["tables"]["disturbances"]] == [
        ("fault", 4),
        ("generator_trip", 2),
    ]


def test_the_section_and_its_plots_mark_every_finding():
    section = stream_section(case("case14"), RECORDING)
    assert section.state == "trouble"
    assert section.finding.endswith(
        "2 trips, 1 reclosing, 1 fault and 1 generator trip. "
        "At the end, branch 6-13 'Bus 6 LV - Bus 13 LV' is out."
    )
    assert [row["What"] for row in section.tables[0].rows] == [
        "Fault",
        "Trip",
        "Reclosing",
        "Generator trip",
        "Trip",
    ]
    angles, magnitudes, scores = section.result.plot().axes
    assert [text.get_text() for text in angles.texts] == LABELS
    assert np.nanmin([line.get_ydata() for line in magnitudes.lines]) < 0.5
    scores.clear()
    section.result.plot(scores)
    assert [text.get_text() for text in scores.texts] == LABELS


def test_a_quiet_section_tells_of_bad_data_and_an_empty_one_says_so():
    read = read_recording(RECORDING)
    quiet = replace(read, angles_deg=read.angles_deg[:40].copy(), times_s=read.times_s[:40], vm_pu=None)
    assert stream_section(case("case14"), quiet).state == "good"
    quiet.angles_deg[20:, 1] = np.nan
    with pytest.warns(gl.InputWarning, match="bus 4"):
        section = stream_section(case("case14"), quiet)
    assert section.state == "caution" and "missing from the PMU at bus 4" in section.result.warnings[0]
    quiet.angles_deg[:] = np.nan
    with pytest.warns(gl.InputWarning, match="dropped"):
        assert stream_section(case("case14"), quiet).state == "unsolved"


def test_a_real_recording_is_read_with_its_magnitudes():
    """It has no network, so its three phases stand for three buses. The second sags the most."""
    bus = case("case14").bus.copy()
    bus[:, 9] = 0.5
    net, channels = case("case14").replace(bus=bus), {"L1-Ang [Deg]": 4, "L2-Ang [Deg]": 5, "L3-Ang [Deg]": 9}
    read = read_recording(shared("systems/pmu/lbnl_upmu_2017-01-10_sag.csv"), channels=channels, network=net)
    assert read.vm_pu[0] == pytest.approx(np.array([288.80365, 288.96780, 288.82599]) * 3**0.5 / 500)
    found = gl.OutageDetector(net, read.pmu_buses, rate_hz=read.rate_hz).analyze(
        read.angles_deg, read.vm_pu, times_s=read.times_s
    )
    assert not found.events and (found.disturbances[0].kind, found.disturbances[0].bus) == ("fault", 5)
